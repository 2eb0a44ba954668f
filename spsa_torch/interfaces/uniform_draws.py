"""A context that stratifies the numbers which a simulator draws from `samplers`, `torch.rand` or `torch.randn`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from spsa_torch.interfaces.randomness import uniforms

_NORMAL = (torch.randn, torch.randn_like)
_DRAWS = (uniforms, torch.rand, torch.rand_like, *_NORMAL)
_BELOW_ONE = 1 - 1e-10  # by more than rounding takes from a sum with the number of a row


class Stratified(torch.overrides.TorchFunctionMode):
    """A Latin hypercube for each run of equal `labels`, of which every row of the simulator's batch has one.

    The n rows of a run get one number from each n-th of the interval, in a random order. So every row has the
    distribution that it had, but their mean is far less noisy: see McKay, Beckman and Conover (1979). Equal draws stay
    equal, which keeps common random numbers. A draw is left alone unless it comes from `generator`, and just one of its
    dimensions fits the batch. So is one that would take a row's stratified numbers beyond `width`.
    """

    def __init__(self, labels: np.ndarray, generator: torch.Generator, width: float = math.inf) -> None:
        super().__init__()
        self._generator, self._width = generator, width
        self.has_acted = False
        firsts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
        sizes = np.diff(np.append(firsts, len(labels)))
        self.firsts, self.sizes = firsts.repeat(sizes), sizes.repeat(sizes)
        self._done: dict[tuple[Any, ...], Tensor] = {}  # each action repeats the same draws

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        drawn = func(*args, **(kwargs := kwargs or {}))
        if func in _DRAWS and any(each is self._generator for each in (*args, *kwargs.values())):
            self._rearrange(torch.as_tensor(drawn).detach(), func in _NORMAL)
        return drawn

    def shorten(self, rows: int) -> None:
        """From now on the batch has only its first `rows`, which end with a run. They keep their numbers.

        That needs the rows to be a draw's first dimension. Any other draw now takes different numbers from the
        generator, and leaves its old ones to the next draw, so it is made anew.
        """
        if rows < len(self.sizes):
            for key in [key for key in self._done if key[0]]:
                self._width += key[0].numel() * key[1].numel()
                del self._done[key]
        self.firsts, self.sizes = self.firsts[:rows], self.sizes[:rows]

    def _rearrange(self, numbers: Tensor, normal: bool) -> None:
        shape, rows = numbers.shape, len(self.sizes)
        if shape.count(rows) != 1 or not numbers.numel() or numbers.is_complex():
            return
        axis, width = shape.index(rows), numbers.numel() // rows
        key = shape[:axis], shape[axis + 1 :], numbers.dtype, *numbers.flatten()[:2].tolist()
        if key not in self._done:
            if width > self._width:
                return
            self._width, self.has_acted = self._width - width, True
            drawn = numbers.cpu().double().numpy()
            drawn = scipy.special.ndtr(drawn).clip(max=_BELOW_ONE) if normal else drawn
            # A permutation in each run.
            strata = (self.firsts + drawn.swapaxes(axis, -1)).argsort(-1) - self.firsts
            within = np.random.default_rng(int(drawn.flat[0] * 2**53)).random(shape).swapaxes(axis, -1)
            spread = torch.from_numpy(((strata + within) / self.sizes).swapaxes(axis, -1))
            if normal:
                self._done[key] = torch.special.ndtri(spread.clamp(1 - _BELOW_ONE, _BELOW_ONE))
            else:
                self._done[key] = spread.clamp_max(1 - torch.finfo(numbers.dtype).eps / 2)
        numbers.copy_(self._done[key].narrow(axis, 0, rows))
