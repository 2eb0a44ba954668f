"""A context that stratifies the uniform numbers which a user's simulator draws from `samplers` or `torch.rand`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spsa_torch.interfaces.randomness import uniforms


class Stratified(torch.overrides.TorchFunctionMode):
    """A Latin hypercube for each run of equal `labels`, of which every row of the simulator's batch has one.

    The n rows of a run get one number from each n-th of the interval, in a random order. So every row has the
    distribution that it had, but their mean is far less noisy: see McKay, Beckman and Conover (1979). Equal draws stay
    equal, which keeps common random numbers. A draw is left alone unless it comes from `generator`, and just one of its
    dimensions fits the batch.
    """

    def __init__(self, labels: np.ndarray, generator: torch.Generator) -> None:
        super().__init__()
        self._generator = generator
        firsts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
        sizes = np.diff(np.append(firsts, len(labels)))
        self.firsts, self.sizes = firsts.repeat(sizes), sizes.repeat(sizes)
        self._done: dict[tuple[Any, ...], Tensor] = {}  # each action repeats the same draws

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        drawn = func(*args, **(kwargs := kwargs or {}))
        if func in (uniforms, torch.rand, torch.rand_like) and any(
            each is self._generator for each in (*args, *kwargs.values())
        ):
            numbers = torch.as_tensor(drawn).detach()
            below_one = 1 - torch.finfo(numbers.dtype).eps / 2
            numbers.copy_(self._rearranged(numbers.cpu().double()).clamp_max(below_one))
        return drawn

    def _rearranged(self, numbers: Tensor) -> Tensor:
        if numbers.shape.count(len(self.sizes)) != 1 or not numbers.numel():
            return numbers
        key = numbers.shape, float(numbers.flatten()[0]), float(numbers.sum())
        if key not in self._done:
            axis, drawn = numbers.shape.index(len(self.sizes)), numbers.numpy()
            # A permutation in each run.
            strata = (self.firsts + drawn.swapaxes(axis, -1)).argsort(-1) - self.firsts
            within = np.random.default_rng(int(key[1] * 2**53)).random(drawn.shape).swapaxes(axis, -1)
            self._done[key] = torch.from_numpy(((strata + within) / self.sizes).swapaxes(axis, -1))
        return self._done[key]
