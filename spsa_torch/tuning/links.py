"""The scale on which a constrained output is modelled: the link function of a generalised linear model.

A probability is level on both sides of its rise, and a waiting time is level near zero, so no quadratic fits them.
Their log-odds and their logarithm are nearly linear.
"""

from typing import NamedTuple

import numpy as np

from spsa_torch.tuning.goal import Side

_LARGEST = 25.0  # log-odds or logarithm


class Link(NamedTuple):
    """Maps a predictor t to the mean of an output's excess over its bound. At the bound both are 0, with slope 1.

    With two ends it is the logit, with one the logarithm, and with none the identity.
    """

    low: float = -np.inf
    high: float = np.inf
    two_valued: bool = False
    """Whether the output takes only the values at its ends, so that its mean fixes its variance."""

    @property
    def rate(self) -> float:
        """The log-odds, or the logarithm, for each unit of t."""
        return 1 / self.high - 1 / self.low

    def mean_and_slope(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope is also the variance of a call, as a multiple of that at the bound."""
        if not self.rate:
            return t, np.ones_like(t)
        odds = np.exp(np.clip(self.rate * t, -_LARGEST, _LARGEST))
        denominator = odds / self.high - 1 / self.low
        return (odds - 1) / denominator, odds * (self.rate / denominator) ** 2

    def predictor(self, means: np.ndarray) -> np.ndarray:
        """The inverse. An end is taken for a mean that lies a millionth of the way from it to the bound."""
        if not self.rate:
            return means
        below, above = (np.maximum(1 - means / end, 1e-6) for end in (self.low, self.high))
        return np.log(below / above) / self.rate


def choose_link(side: Side, excesses: np.ndarray) -> Link:
    """From the range of the values that the output has taken."""
    values = np.unique(excesses)
    if len(values) == 2 and values[0] < 0 < values[1]:
        return Link(values[0], values[1], True)
    ends = side.sign * (np.array([0.0, 1.0]) - side.bound)
    low, high = sorted(ends)
    if low < 0 < high and low <= values[0] and values[-1] <= high:
        return Link(low, high, bool(np.isin(values, ends).all()))
    if ends[0] < 0 and values[0] >= ends[0]:  # the output keeps the sign of its bound
        return Link(low=ends[0])
    return Link(high=ends[0]) if ends[0] > 0 and values[-1] <= ends[0] else Link()
