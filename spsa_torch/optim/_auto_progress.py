"""The sequential test by which AutoSPSA compares its parameters with the best ones so far."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

_LONGEST = 60  # comparisons that an undecided test remembers
_PATIENCE = 40  # comparisons without any gain on the start, after which the run counts as stalled
_SETBACKS = 4  # in a row, after which it does too


@dataclass
class ProgressTest:
    """A paired t-test. The two losses of a comparison come from one step, so they may share their noise."""

    current: list[float] = field(default_factory=list)
    best: list[float] = field(default_factory=list)
    comparisons: int = 0
    improvements: int = 0
    setbacks: int = 0  # since the last improvement

    @property
    def stalled(self) -> bool:
        """Whether the start has still not been beaten, after a fair number of tries."""
        return not self.improvements and (self.comparisons >= _PATIENCE or self.setbacks >= _SETBACKS)

    @property
    def behind(self) -> bool:
        """Whether the comparisons of the undecided test favour the best point.

        The start is the safe choice, and needs one standard error. A later point needs three, since so few
        comparisons say less than the steps since then do.
        """
        mean, error, _ = self._statistics() if len(self.best) > 1 else (0.0, 0.0, 0.0)
        return mean > (3 if self.improvements else 1) * error

    def record(self, current: float, best: float, fewest: int = 2) -> Literal["better", "worse", None]:
        """Add a comparison. From `fewest` on there may be a verdict on the parameters, which begins a new test."""
        if not (math.isfinite(current) and math.isfinite(best)):
            return None
        self.comparisons += 1
        longest = max(_LONGEST, fewest)
        self.current, self.best = [*self.current, current][-longest:], [*self.best, best][-longest:]
        count = len(self.best)
        if count < fewest:
            return None
        mean, error, error_of_best = self._statistics()
        # The thresholds follow Student's t at about 10% and 0.5%: a wrong fallback costs more than a wrong record.
        if mean < -(1.5 + 2 / count) * error:
            self.improve()
            return "better"
        # A run that has gone astray has erratic losses, so it is also judged by the noise at the best point alone.
        astray = count > 2 and min(np.subtract(self.current, self.best)[-3:]) > 4 * error_of_best * math.sqrt(
            count
        )
        if astray or mean > (2.7 + 16 / (count - 1) ** 2) * error:
            self.setbacks += 1
            self.current, self.best = [], []
            return "worse"
        return None

    def improve(self) -> None:
        """Note a new best point, and begin a new test."""
        self.improvements, self.setbacks = self.improvements + 1, 0
        self.current, self.best = [], []

    def _statistics(self) -> tuple[float, float, float]:
        """The mean difference, its standard error, and that of the losses at the best point."""
        differences = np.subtract(self.current, self.best)
        return float(differences.mean()), _standard_error(differences), _standard_error(np.array(self.best))


def _standard_error(values: np.ndarray) -> float:
    return math.hypot(*(values - values.mean())) / math.sqrt(len(values) * (len(values) - 1))
