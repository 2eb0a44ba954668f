"""The gains of AutoSPSA in many dimensions: how wide to probe, and how far to step. Numbers only, no tensors.

Along a direction u of signs, with the centre at x and the probes' width c, a pair of losses gives

    difference  D = (y(x + cu) − y(x − cu)) / 2          ≈ c g·u
    curvature   S = (y(x + cu) + y(x − cu)) / 2 − y(x)   ≈ c² uᵀHu / 2, whose mean is c² tr(H) / 2

The step along u is ``−gain · c · D / (2 S)``, with S as a running mean. That is SPSA with the step size
gain / tr(H), which is stable for any gain below 2. Such steps are mostly a random walk, which is harmless only as
far as the loss is a parabola. So a step is also limited as in AdaGrad-Norm (Ward, Wu and Bottou, "AdaGrad
Stepsizes", 2019), with the distance at which the loss stops being a parabola for the problem's diameter.

In a large model that walk soon makes up most of the way from the start, so two rules rescale the way itself. While
the limit binds, the way shrinks, as in dual averaging (Nesterov, "Primal-Dual Subgradient Methods for Convex
Problems", 2009): old, long steps come to weigh less than new ones. And the checks measure the loss along the way, which
shows in hindsight whether the steps were too long or too short (Cutkosky, Defazio and Mehta, "Mechanic: A Learning Rate
Tuner", 2023).

Every rule compares differences of losses with one another, so the loss's unit and level do not matter.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

NEAR, WIDE = 1 / 16, 3.0  # widths, at which a check probes its first direction again
FIRST_WIDTH = 0.03  # in the parameters' units
_WIDEST = 1e5  # to which probes that have met nothing but noise search
_BLIND_WIDTH = 2.0  # beyond which the centre waits for such probes to find something
_FEWEST_CHECKS = 5  # before the noise is known well enough to tell a signal from it
_CHECK_PERIOD = 32  # directions, once the run has settled

# The width aims at this ratio of S to the rms of D. Narrow probes suit a smooth loss, and wide ones smooth a staircase.
_SMOOTH_RATIO, _ROUGH_RATIO = 0.4, 1.5
# A staircase is smoothed far more at first, so that the run does not settle on the first part of it that pays.
_COARSE_RATIO, _ANNEALING = 6.5, 1500  # directions, after which the ratio is halfway down
_MISFIT = 2.2  # times the noise, up to which the probes widen in any case
# A wide pair that sees less than this multiple of what the first sees has passed the loss's range.
_LEVELLING_OFF = 1.5
# A loss is smooth if the wide pair's misfit is so many times the near pair's. That misfit is then kept to a share of D.
_SMOOTH, _MOST_MISFIT = 10.0, 1.0
# That multiple is 128 for a cubic, about 16 among kinks, and about 1 in noise. Among kinks narrower probes do not lower
# S / D, and the run would come to rest short of the minimum. So the width falls no faster than a power of the checks.
_KINKS, _KINKED_DECAY = (5.0, 60.0), 0.5
_LEAST_PACE = 0.15  # the change of the width's logarithm that a check can still make late in a run

_FIRST_GAIN, _LEAST_GAIN = 0.5, 0.02
_PROGRESS_WEIGHT = 0.3  # the share of the gain on the best point that the centre's own noise may cost
_DIAMETER = 5.0  # in distances at which the loss stops being a parabola
# The first steps are as short as those after so many directions. Longer ones would scramble a network's weights
# before the gradient has been measured, in ways that the loss on the training data does not show.
_HEAD_START_PER_ENTRY, _LEAST_HEAD_START, _MOST_HEAD_START = 0.25, 280, 1400
# A way from the start that is over this multiple of the present steps' random walk is progress, and shrinks less.
_WALK_MARGIN = 2.0
_CLIP = 3.0  # a difference counts for at most this many times their rms
_AVERAGING = 8.0  # the parameters average about the last 1/8 of the centres
_CLIFF = 1e6  # times the rms of the differences, beyond which a pair has met a penalty and counts as failed
_LONGEST_RESCALING = 30.0  # widths, by which a check may move the centre, before `_pace` damps that
_LEAST_LINE_CURVATURE = 0.03  # that the search along a line assumes, over the mean of all directions
_BAD_LUCK = 3  # steps in a row that may fail before the probes narrow


class Pair(NamedTuple):
    """Half the difference, and the mean, of the losses at two opposite probes."""

    difference: float
    level: float

    @property
    def usable(self) -> bool:
        return math.isfinite(self.level)


_FAILED = Pair(math.nan, math.nan)


@dataclass
class Gains:
    """The running estimates of one run. Those of losses are an rms, unless they can be negative."""

    dimension: int
    largest_width: float  # that the constraints and the formats allow
    extent: float  # of the constraints
    width: float = FIRST_WIDTH
    gain: float = _FIRST_GAIN
    difference: float = 0.0
    curvature: float = 0.0
    # From the checks:
    noise: float = 0.0  # by how much the near pair's difference departs from a straight line
    ties: float = 0.0  # the share of near pairs with equal losses, as on a staircase
    misfit: float = 0.0  # the same for the wide pair
    curvature_misfit: float = 0.0
    checked_difference: float = 0.0
    curvature_spread: float = 0.0  # of S between directions, over its mean
    first_size: float = 0.0  # of D and S together, for the first pair
    wide_size: float = 0.0
    advantage: float = 0.0  # see `adapt_gain`
    lead: float = 0.0  # the length of the line that the checks search, in widths; known only before a check
    outward_difference: float = 0.0  # D and S along the way from the start
    outward_curvature: float = 0.0
    widest: float = _WIDEST
    found_signal: bool = False
    directions: int = 0
    unchecked: int = 0  # directions since the last check
    checks: int = 0
    failures: int = 0  # steps in a row

    @property
    def checking(self) -> bool:
        """Whether the next step is a check. All are at first, and then they thin out."""
        return self.unchecked >= min(_CHECK_PERIOD, self.directions // 8)

    @property
    def blind(self) -> bool:
        """Whether probes of every width have been tried, and have met nothing but noise."""
        return not self.found_signal and self.widest < _WIDEST

    @property
    def settling(self) -> bool:
        """Whether the checks are still thinning out."""
        return self.directions // 8 < _CHECK_PERIOD

    @property
    def stretch(self) -> float:
        """The multiple of the line that the checks search that is as long as a probe."""
        return 1 / self.lead if self.lead > 1 / _CLIFF**2 else 0.0

    @property
    def _step_curvature(self) -> float:
        return max(2 * self.curvature, _SMOOTH_RATIO * self.difference)

    @property
    def _pace(self) -> float:
        """The step size of what the checks adapt: the gain's logarithm, and the length of the way from the start."""
        return 1 / (4 + 0.2 * self.checks)

    @property
    def _age(self) -> float:
        head_start = min(max(_HEAD_START_PER_ENTRY * self.dimension, _LEAST_HEAD_START), _MOST_HEAD_START)
        return max(self.directions, head_start)

    def screened(self, pairs: Sequence[Pair]) -> list[Pair]:
        """A step's pairs, with NaN for those that have met a penalty or a loss that is not finite."""
        finite = [pair for pair in pairs if pair.usable] or [_FAILED]
        floor = statistics.median_low(pair.level for pair in finite)
        sizes = [abs(pair.difference) + max(pair.level - floor, 0.0) for pair in pairs]
        if self.difference:
            usual = math.hypot(self.difference, self.curvature)
        else:
            usual = statistics.median(abs(pair.difference) + abs(pair.level - floor) for pair in finite)
        cliff = _CLIFF * usual or math.inf
        return [pair if size < cliff else _FAILED for pair, size in zip(pairs, sizes, strict=True)]

    def rate(self, count: int = 1) -> float:
        """The step along each of `count` directions, in widths, per unit of its difference."""
        if not self.difference or (self.width > _BLIND_WIDTH and not self.found_signal):
            return 0.0
        newton = self.gain / self._step_curvature
        # Steps that are taken together add up along the Hessian's largest eigenvector. Its share of the trace is at
        # least 1 / dimension, and shows in how much the curvature varies between directions.
        share = max(1 / self.dimension, min(self.curvature_spread / math.sqrt(2), 1.0))
        newton /= max(1.0, self.gain * (count - 1) * share / 1.5)
        return min(newton, self._longest_rate())

    def averaging(self, count: int) -> float:
        """The share of the way to the centre that the parameters go after a step of `count` directions."""
        return min(1.0, count / (1 + self.directions / _AVERAGING))

    def clipped(self, difference: float) -> float:
        return _clip(difference, _CLIP * self.difference)

    def observe(self, pairs: Sequence[Pair]) -> None:
        """Learn from the usable pairs along a step's directions."""
        self.failures = 0
        for pair in pairs:
            self.directions += 1
            size = min(abs(pair.difference), 2 * _CLIP * self.difference or math.inf)
            weight = max(1 / self.directions, 0.3 if self.checks < 15 and len(pairs) == 1 else 0.08)
            self.difference = _blend(self.difference, size, weight)
        if self.difference < 1e-280:  # too small to divide by
            self.difference = 0.0
        self.unchecked += len(pairs)

    def check(self, pairs: Sequence[Pair], near: Pair, wide: Pair) -> tuple[float, float]:
        """Learn from a check. Returns the loss at the centre, and the factor for `resize` after the step."""
        self.unchecked, self.checks = 0, self.checks + 1
        pace = max(_LEAST_PACE, 1 / (1 + self.checks / 8))
        weight = max(1 / self.checks, min(1.0, 1.5 * pace))  # the estimates must keep up with the width
        first = pairs[0]
        centre = near.level - (first.level - near.level) * NEAR**2 / (1 - NEAR**2)
        curvatures = [pair.level - centre for pair in pairs]
        mean = sum(curvatures) / len(pairs)
        self.curvature += weight * (mean - self.curvature)
        if len(pairs) > 1 and self.curvature > 0:
            spread = math.hypot(*(each - mean for each in curvatures)) / math.sqrt(len(pairs) - 1)
            self.curvature_spread = _blend(self.curvature_spread, min(spread / self.curvature, 2.0), weight)
        self.noise = _blend(self.noise, near.difference - NEAR * first.difference, max(1 / self.checks, 0.2))
        self.ties += max(1 / self.checks, 0.05) * ((near.difference == 0) - self.ties)
        if not wide.usable:
            return centre, math.exp(-pace / 2)
        wide_curvature = wide.level - centre
        self.misfit = _blend(self.misfit, wide.difference / WIDE - first.difference, weight)
        self.curvature_misfit = _blend(
            self.curvature_misfit, wide_curvature / WIDE**2 - curvatures[0], weight
        )
        self.checked_difference = _blend(self.checked_difference, first.difference, weight)
        self.first_size = _blend(self.first_size, math.hypot(first.difference, curvatures[0]), weight)
        self.wide_size = _blend(self.wide_size, math.hypot(wide.difference, wide_curvature), weight)
        if self.checks > _FEWEST_CHECKS and self.wide_size > max(
            4 * self.noise, _LEVELLING_OFF * self.first_size
        ):
            self.widest, self.found_signal = WIDE * self.width, True
        elif not self.found_signal and self.width > _WIDEST / 2:
            self.widest = 4 * FIRST_WIDTH
        elif self.found_signal and self.wide_size < 2 * self.noise:  # that signal has sunk into the noise
            self.widest *= math.exp(pace / 2)
        return centre, math.exp(pace * self._width_vote(pace))

    def extrapolation(self, pair: Pair, at_centre: float) -> float:
        """A Newton step along the line from the average to the centre, as a share of the distance between them."""
        curvature = max(
            2 * (pair.level - at_centre + self.noise), _LEAST_LINE_CURVATURE * self._step_curvature
        )
        if not (pair.usable and self.rate() and curvature > 0):
            return 0.0
        return _clip(_clip(-self.gain * pair.difference / curvature, 1.0) * self.stretch, 1.0)

    def rescaling(self, pair: Pair, at_centre: float) -> float:
        """The share by which to lengthen the way from the start: a damped Newton step along it, or less in noise."""
        if not (pair.usable and self.rate() and self.stretch):
            return 0.0
        weight = max(1 / self.checks, 0.2)
        self.outward_difference = _blend(self.outward_difference, pair.difference, weight)
        self.outward_curvature += weight * (pair.level - at_centre - self.outward_curvature)
        longest = min(1.0, _LONGEST_RESCALING * self.stretch)
        scale = max(self.outward_difference / longest, 2 * self.outward_curvature / self.stretch)
        return -self._pace * _clip(pair.difference / scale, 2.0) if scale else 0.0

    def shrinkage(self, count: int) -> float:
        """The share of the way from the start that is given up for `count` directions."""
        if not (rate := self.rate()):
            return 0.0
        walk = _WALK_MARGIN * rate * self.difference * math.sqrt(self._age)
        return count / self._age * min(rate / self._longest_rate(), walk * self.stretch) ** 2

    def excess_curvatures(self, pairs: Sequence[Pair]) -> np.ndarray:
        """How far each pair lay above the others, over S. Where S is small or noisy, the result is shrunk."""
        levels = np.array([pair.level - pairs[0].level for pair in pairs])
        typical = math.hypot(self.curvature, _SMOOTH_RATIO * self.difference, _CLIP * self.noise)
        return (levels - levels.mean()) / (typical or math.inf)

    def adapt_gain(self, at_centre: float, at_average: float, at_best: float) -> None:
        """Raise the gain while the average gains far more on the best point than the centre loses by its noise."""
        advantage = _PROGRESS_WEIGHT * (at_best - at_average) - (at_centre - at_average)
        if not self.difference / _CLIFF < abs(advantage) < _CLIFF * self.difference:  # rounding, or a penalty
            return
        self.advantage = _blend(self.advantage, advantage, max(1 / self.checks, 0.2))
        change = self._pace * _clip(advantage / self.advantage, 1.0)
        self.gain = min(max(self.gain * math.exp(change), _LEAST_GAIN), 1.0)

    def fail(self) -> bool:
        """Note a step without a usable pair. Returns whether chance is no explanation, and the probes have narrowed."""
        self.failures += 1
        if self.failures < _BAD_LUCK and self.directions:
            return False
        self.resize(0.5)
        return True

    def back_off(self) -> None:
        """After losing ground."""
        self.gain = max(self.gain / 2, _LEAST_GAIN)
        self.resize(0.5)

    def resize(self, factor: float) -> None:
        factor = min(max(factor * self.width, 1e-30), self.largest_width, self.widest) / self.width
        self.width *= factor
        self.curvature *= factor**2
        if self.difference > self.noise:
            share = self.noise / self.difference
            self.difference *= math.hypot(share, factor * math.sqrt(1 - share**2))

    def _longest_rate(self) -> float:
        return _DIAMETER / math.sqrt(self._age) * self._parabolic_distance() / self.difference

    def _parabolic_distance(self) -> float:
        """In widths: where the cubic term, which the wide pair measures, catches up with the linear one."""
        to_bounds = self.extent / (_DIAMETER * self.width)  # a bound ends a parabola too
        if not (self.misfit and self.checked_difference):
            return to_bounds
        beyond_noise = math.sqrt(max(1 - 2 * min(self.noise / self.misfit, 1.0) ** 2, 0.1))
        return min(to_bounds, math.sqrt(self.checked_difference / (beyond_noise * self.misfit)))

    def _width_vote(self, pace: float) -> float:
        """From −1, for narrower probes, to 1, for wider ones. Times `pace`, it changes the width's logarithm."""
        if not self.difference:  # a plateau, or the very bottom
            return -1.0 if self.curvature > 0 else 1.0
        # On a staircase a difference grows as the root of the width, so the near pair's is a quarter of the first's.
        roughness = min(1.0, self.noise / self.difference / math.sqrt(NEAR) + self.ties)
        rough = _ROUGH_RATIO + (_COARSE_RATIO - _ROUGH_RATIO) / (1 + self.directions / _ANNEALING)
        ratio = _SMOOTH_RATIO + roughness * (rough - _SMOOTH_RATIO)
        vote = 1 - max(self.curvature, 0.0) / (ratio * self.difference)
        kinked = _KINKS[0] * self.noise < self.misfit < _KINKS[1] * self.noise
        if kinked and self.directions > self.dimension:  # a run cannot reach many kinks sooner
            vote = max(vote, -_KINKED_DECAY / (pace * self.checks))
        if _CLIFF * self.noise > self.difference > self.curvature / _CLIFF:  # or the noise is only rounding
            # A symmetric misfit does not bias a difference, and counts for less. Pure noise gives a full vote.
            misfit = math.hypot(self.misfit, 0.3 * self.curvature_misfit)
            vote = max(vote, min(1.0, _MISFIT - misfit / self.noise))
        if self.misfit > _SMOOTH * self.noise and self.ties < 0.1 and self.checked_difference:
            vote = min(vote, 1 - self.misfit / (_MOST_MISFIT * self.checked_difference))
        if self.first_size > 3 * self.noise and self.wide_size < _LEVELLING_OFF * self.first_size:
            vote = min(vote, -0.5)
        return max(vote, -1.0)


def _blend(rms: float, value: float, weight: float) -> float:
    """A running root mean square. It forms no square, which could overflow."""
    return math.hypot(math.sqrt(1 - weight) * rms, math.sqrt(weight) * value)


def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
