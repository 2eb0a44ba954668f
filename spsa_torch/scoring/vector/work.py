"""Counts the work of estimating a gap, so that it stays under a quarter of a run's without a look at the clock.

The unit is one transition of the estimate, with its share of the least squares. The other prices are measured ratios
of times, for simulators that are quick. With a slow one, the limit on the transitions is the one that counts.
"""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths, Step
from spsa_torch.scoring.vector.basis import entries_of

_CALL = 160  # of the simulator and a policy, however few the paths
# So many entries of the state and the period double a transition's price, since the least squares have more features.
_ENTRIES = 8
_TABULATED = 0.3  # the factor on that price for a table
_CHALLENGER = 1.5  # the factor on all prices for each challenger that acts on top of the policy
# What the rest of a run takes: to check and score it, for a transition of training, and for an update.
_RUN, _TRAINED, _UPDATE = 5.7e5, 0.5, 5400
# A third of that would make a quarter of the whole, but true prices differ by half among problems.
_SHARE = 0.21


class OutOfWorkError(Exception):
    """Too little is left for a search."""


def allowed_work(trained: int, updates: int) -> float:
    """After a training of so many transitions and updates."""
    return _SHARE * (_RUN + _TRAINED * trained + _UPDATE * updates)


def allowed_search(trained: int) -> int:
    """Transitions for the searches, whose least squares take about as long for each as a long training does."""
    return 2 * 10**5 + trained // 12


@contextlib.contextmanager
def straying() -> Iterator[None]:
    """Around the user's code, which need not hold where the policy never goes. Any failure becomes an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError("the problem fails where the estimate of the gap has strayed") from error


class Metered(Dynamics):
    """Takes each step off the `transitions` and the `work` that are left."""

    def __init__(self, problem: VectorSimulator, transitions: int, work: float = math.inf) -> None:
        super().__init__(problem)
        self.transitions, self.work = transitions, work
        self._price = 1 + entries_of(self.start(2, torch.Generator())).shape[1] / _ENTRIES

    def transitions_for(self, share: float, calls: int) -> float:
        """How many a `share` of what is left pays for, beside so many calls of the simulator."""
        return min(share * self.transitions, (share * self.work - _CALL * calls) / self._price)

    def steps_left(self, paths: int, copies: int) -> int:
        """For so many copies of so many paths."""
        return int(min(self.transitions / paths, self.work / (_CALL + self._price * paths)) / copies)

    @contextlib.contextmanager
    def tabulating(self) -> Iterator[None]:
        """Meanwhile a transition needs neither a policy nor least squares."""
        usual, self._price = self._price, _TABULATED * self._price
        try:
            yield
        finally:
            self._price = usual

    def add_challenger(self) -> None:
        self.work /= _CHALLENGER

    def step(self, paths: Paths, action: Tensor, generator: torch.Generator, copies: int = 1) -> Step:
        self.transitions -= len(action)
        self.work -= _CALL * copies + self._price * len(action)
        with straying():
            return super().step(paths, action, generator, copies)

    def feasible(self, state: Tensor) -> Tensor | None:
        with straying():
            return super().feasible(state)
