"""When a search has stalled, and which of several is the best.

In the first half of a run, a search that stalls is scored and put aside, and another begins. At half time the best of
them gets the rest. A search that keeps improving is not interrupted, unless it is the first and began too wide.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

_LAST_START, _DECISION = 0.4, 0.5  # shares of the run
_SHORTEST_BLOCK = 20  # updates, over which the policy's cost is averaged; later a third of the search's age
_PATIENCE = 2  # blocks in a row that set no record


@dataclass
class Restarts:
    seed: int
    """Of the episodes on which every search is scored."""
    allowed: bool = True
    count: int = 0
    best: dict[str, Tensor] = field(default_factory=dict)
    best_cost: float = math.inf
    best_width: float = 0.0
    # Of the present search:
    block: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The number of costs in this block, their mean, and their sum of squared deviations."""
    block_end: int = _SHORTEST_BLOCK
    record: float = math.inf
    failures: int = 0

    @property
    def undecided(self) -> bool:
        """Whether a search has been put aside, and may still be the best."""
        return self.allowed and bool(self.best)

    def search_ends(self, costs: np.ndarray, age: int, progress: float, too_wide: bool = False) -> bool:
        """Take in the policy's latest costs."""
        if progress >= _LAST_START or not self.allowed:
            return self.undecided and progress >= _DECISION
        count, mean, squares = self.block
        for cost in costs.clip(-1e100, 1e100).tolist():
            count, offset = count + 1, cost - mean
            mean += offset / count
            squares += offset * (cost - mean)
        self.block = count, mean, squares
        if age >= self.block_end:
            improved = mean + math.sqrt(squares) / count < self.record  # by a standard error
            self.record, self.failures = min(mean, self.record), 0 if improved else self.failures + 1
            self.block, self.block_end = (0.0, 0.0, 0.0), age + max(_SHORTEST_BLOCK, age // 3)
        return self.failures >= _PATIENCE or (too_wide and not self.count)

    def offer(self, cost: float, state: dict[str, Tensor], width: float) -> bool:
        """Keep a search that has ended, if it is the best so far."""
        if better := cost < self.best_cost or not self.best:
            self.best = {name: tensor.to("cpu", copy=True) for name, tensor in state.items()}
            self.best_cost, self.best_width = cost, width
        return better

    def go_on(self, progress: float) -> bool:
        """Whether there is time for another search. If so, it counts as begun."""
        self.allowed = progress < _LAST_START
        self.count += self.allowed
        self.block, self.block_end, self.record, self.failures = (0.0, 0.0, 0.0), _SHORTEST_BLOCK, math.inf, 0
        return self.allowed
