"""How much a policy could still save, from what a challenger saves on it. It serves tables and vectors alike.

What a challenger saves in the model that it was fitted to is too high, since it was fitted to that model's noise too.
What it saves on fresh samples is too low, since noise has kept it from the true optimum. The gap lies between the two,
and `saving_between` says where.
"""

import math
from typing import NamedTuple

LARGE_ESTIMATE = 0.015
"""Above this an estimate deserves a note. Noise alone often reaches 1% on a small budget."""

LARGE_SAVING = 0.05
"""No estimate is small if this share of the cost may be hidden from it."""

VAGUE = 0.1
"""Two savings that differ by more than this share of the cost cannot show that the gap is small."""

_FRESH_WEIGHT = 0.25  # about the fresh samples' share of all
_ROUNDING = 1e-9


class Costs(NamedTuple):
    """Of a policy and of a challenger, in one model or simulation."""

    own: float
    challenger: float

    @property
    def scale(self) -> float:
        return max(abs(self.own), abs(self.challenger), 1e-300)

    @property
    def saving(self) -> float:
        """A share of the larger cost, so that two models count alike however large their costs."""
        return (self.own - self.challenger) / self.scale

    @property
    def gap(self) -> float:
        """The saving as a share of the challenger's cost."""
        saved = self.own - self.challenger
        return saved and (saved / abs(self.challenger) if self.challenger else math.inf)


def saving_between(
    hopeful: Costs, fresh: Costs, scant: bool = False, noise_share: float = 1.0
) -> float | None:
    """From the costs in the challenger's own model, and on fresh samples. None if they are too far apart to tell.

    From `scant` draws of each action, they are if they differ at all.

    With savings H and F, the estimate is H·exp(F/H − 1). Where the two are close that is F, which the challenger has
    proved. Where noise of size b gives H = gap + b and F = gap − b, as it does to second order, the estimate stays
    within a quarter of the gap until b is four times the gap. From noise alone it is b/7, and since no
    gap is negative, an F below −H counts as −H. Only chance makes F the larger, and the estimate is then a weighted
    mean of the two.

    A policy that was learned from over seven times the challenger's samples has suffered less than b/7 from noise. The
    ratio of the samples is then the `noise_share`, and the exponent is stretched so that noise alone gives that of b.
    """
    high, low = hopeful.saving, fresh.saving
    stretch = max(-math.log(noise_share) / 2, 1.0)
    saving = high * math.exp(stretch * (min(max(low / high, -1), 1) - 1)) if high > _ROUNDING else 0.0
    if low > high > _ROUNDING:
        saving += _FRESH_WEIGHT * (low - high)
    return None if saving < LARGE_ESTIMATE and high - low > (_ROUNDING if scant else VAGUE) else saving
