"""The pairs of paths on which the critic is trained."""

import torch
from torch import Tensor, nn

from spsa_torch.algorithms.vector.rollouts import Bundle, uniform
from spsa_torch.interfaces.vector_dynamics import Paths

_LIFE = 8  # updates, on average


class RunningPairs(nn.Module):
    """Pairs run on from one update to the next until they meet, and new ones take their places.

    So they are a sample of one Markov chain, which temporal differences need in order to be stable. With new pairs
    alone, the critic would be asked about differences that it is never trained on.
    """

    def __init__(self) -> None:
        super().__init__()
        self._parts: list[Tensor] = []  # the factors, the states and perhaps the periods

    def topped_up(self, new: Bundle, size: int, generator: torch.Generator) -> Bundle:
        """The running pairs, and as many of `new` as `size` leaves room for, all with no cost so far."""
        room = size - (self._parts[0].shape[1] if self._parts else 0)
        new = new.take(uniform(new.factor[0], generator).argsort()[:room])
        new = Bundle.at(new.paths, new.factor)
        if not self._parts:
            return new
        factor, *arguments = (part.to(new.factor.device) for part in self._parts)
        return Bundle.cat([new, Bundle.at(Paths(*arguments), factor)])

    def keep(self, pairs: Bundle, fit: Tensor, generator: torch.Generator) -> None:
        """Let most of those that are `fit` run on."""
        kept = pairs.take((fit & (uniform(fit, generator) > 1 / _LIFE)).nonzero()[:, 0])
        self._parts = [kept.factor / kept.factor.amax(0), *kept.paths.arguments] if kept.size else []

    def clear(self) -> None:
        self._parts = []

    def get_extra_state(self) -> list[Tensor]:
        return self._parts

    def set_extra_state(self, state: list[Tensor]) -> None:
        self._parts = state
