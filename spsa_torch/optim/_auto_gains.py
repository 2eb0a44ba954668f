"""How AutoSPSA reads its losses: how wide to probe, and how far to step. Plain numbers, no tensors.

Along a direction u, with the centre at x and the probes' size c, a pair of losses gives two numbers:

    slope  (y(x + cu) − y(x − cu)) / 2          what SPSA uses
    rise   (y(x + cu) + y(x − cu)) / 2 − y(x)   the curvature, which SPSA throws away

On a parabola the best step is ``−cu · slope / (2 · rise)``, and the gain is the share of it that is taken.
Every rule here depends on ratios of differences of losses, so the loss's unit and level do not matter.
The factors in the rules were fitted on the benchmarks' design problems, and then rounded.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

WIDE = 4.0  # sizes, at which a check also probes its first direction
FIRST_SIZE = 0.04
_CHECK_PERIOD = 16  # directions, once the run has settled
_PLATEAU = 32  # directions in a row without a slope
_NOTHING = 1e-280  # a slope too small to divide by
_OUTLIER, _CLIFF = 6.0, 1e6  # times the running rms
# While nothing but noise has been seen: the size beyond which the centre waits and the probes search, the size
# at which they give up, and the one to which they then return.
_SEARCH_FROM, _SEARCH_TO, _BLIND_SIZE = 0.5, 1e5, 0.12
_SIGHTINGS = 3  # in a row, to be sure of a signal
_BAD_LUCK = 5  # steps in a row that random failures may spoil


class Pair(NamedTuple):
    """Half the difference, and the mean, of the losses at two opposite probes."""

    slope: float
    level: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.level)


_FAILED = Pair(math.nan, math.nan)


class Move(NamedTuple):
    """The centre goes `along` times its lead further, and by `rate` · size · slope against each direction."""

    rate: float
    slopes: list[float]
    along: float
    averaging: float
    """The share of its lead by which the average then follows."""


@dataclass
class Gains:
    """The running estimates of one run. Lengths are in the parameters' units, as rms over coordinates."""

    dimension: int
    directions: int  # of a step
    largest_size: float
    size: float = FIRST_SIZE
    gain: float = 0.5
    slope: float = 0.0  # rms
    rise: float = 0.0
    noise: float = 0.0  # of a slope; what the probes of a step share is not in it
    lead: float = 0.0  # how far the centre is from the average; known only before a check
    descent: float = 0.0  # the slope along the lead if all the slopes that led there were true and lasting
    steps: int = 0
    checks: int = 0
    unchecked: int = 0  # directions since the last check
    travelled: int = 0  # directions along which the centre has moved
    flat: int = 0  # directions in a row without a slope
    sightings: int = 0
    searched: bool = False  # whether probes of all sizes have been tried without a sighting
    flaky: bool = False  # whether the loss fails at random, rather than in a region
    stumbles: int = 0  # spoilt steps in a row
    penalty: float = math.inf  # the level of a pair that lies wholly beyond the last cliff

    @property
    def checking(self) -> bool:
        """Whether the next step is a check. Every other one is at first, and then they thin out."""
        return self.checks == 0 or self.unchecked >= min(_CHECK_PERIOD, self.steps * self.directions / 8)

    @property
    def near(self) -> float:
        """The multiple of the size at which a check probes near the centre; nearer while that size is a guess."""
        return 1 / 16 if self.checks else 1e-4

    @property
    def stretch(self) -> float:
        """The multiple of the lead that is as long as a probe."""
        return self.size / self.lead

    @property
    def rate(self) -> float:
        """The gain over the curvature. Where that is small or negative, a step is a fraction of a probe."""
        return self.gain / self._curvature if self.slope > 0 else 0.0

    def screened(self, pair: Pair, largest: float) -> Pair:
        """The pair, or a failed one if it has met a cliff, so that a huge penalty acts as an infinite one."""
        steepest = min(largest, _CLIFF * math.hypot(self.slope, self.rise)) if self.slope > 0 else largest
        if steepest <= abs(pair.slope) < math.inf:
            self.penalty = pair.level + abs(pair.slope)
            return _FAILED
        if self.stumbles >= _BAD_LUCK:  # a level that narrower probes do not leave is a plateau
            self.penalty = math.inf
        return _FAILED if pair.slope == 0 and math.isclose(pair.level, self.penalty) else pair

    def observe(self, pairs: Sequence[Pair], check: Sequence[Pair], moving: bool) -> Move:
        """Learn from a step's pairs and, if it was a check, from its near, wide and (if any) lead pair."""
        stay = Move(0.0, [0.0] * len(pairs), 0.0, 0.0)
        if not usable(pairs, check):
            slope, kept = self.slope, self.stumble(pairs, check)
            if kept == 0:  # in case it is the loss that has changed
                self.slope = 2 * slope
            return stay._replace(along=kept - 1)
        self.stumbles = 0
        if self.checks == 0 and _overshoots(pairs[0], *check[:2]):
            self._resize(1 / 8)
            return stay
        self.steps += 1
        self.unchecked = 0 if check else self.unchecked + len(pairs)
        self._measure_slope(pairs, max(1 / self.steps, 0.08 * len(pairs), self._forgetting if check else 0.0))
        if not check:
            return self._move(pairs, 0.0) if moving and not self._searching else stay
        near, wide, *leading = check
        level = near.level - (pairs[0].level - near.level) * self.near**2 / (1 - self.near**2)
        curved = self.rise > 2 * self.noise  # as known beforehand, so that this step's noise cannot feign it
        self._measure_curve(pairs, near, level)
        first, wide = Pair(pairs[0].slope, pairs[0].level - level), Pair(wide.slope, wide.level - level)
        if self.sightings < _SIGHTINGS:
            seen = max(math.hypot(*wide), math.hypot(self.slope, self.rise)) > 4 * self.noise
            self.sightings = self.sightings + 1 if seen and self.checks >= 3 else 0  # once the noise is known
        vote = self._vote(first, wide, curved)
        growth = 0.8 if self._searching and not self.sightings else vote * self._pace
        self.checks += 1
        along = self._follow(leading[0], level) if leading else 0.0
        move = self._move(pairs, along) if moving and not self._searching else stay
        self._resize(math.exp(growth))
        return move

    def stumble(self, pairs: Sequence[Pair], check: Sequence[Pair]) -> float:
        """Learn from a step whose pairs are not `usable`. Returns the share of the lead to keep."""
        failed = [not pair.finite for pair in (*pairs, *check)]
        if check:
            self.unchecked = 0
            # A region cannot fail between two points that are sound, if it is anything like convex.
            near, wide = failed[len(pairs) : len(pairs) + 2]
            self.flaky |= (near and not failed[0]) or (failed[0] and not wide)
        self.stumbles += 1
        # Where a step is a single pair, only a run of failures tells a region from chance.
        share = sum(failed) / len(failed) if len(failed) > 1 else min(1.0, self.stumbles / _BAD_LUCK)
        if self.flaky and share < 1:
            return 1.0
        self._resize(math.exp(-share))
        self.descent *= 1 - share
        return 1 - share

    @property
    def _searching(self) -> bool:
        return self.sightings < _SIGHTINGS and self.size > _SEARCH_FROM

    @property
    def _curvature(self) -> float:
        return max(2 * self.rise, 3 * self.slope)

    @property
    def _pace(self) -> float:
        """By how much a vote of one changes the logarithm of the size."""
        return max(0.12, 0.5 / (1 + self.checks / 20))

    @property
    def _forgetting(self) -> float:
        """A check's weight in the running estimates, which must keep up with the size."""
        return min(1.0, 6 * self._pace)

    def _measure_slope(self, pairs: Sequence[Pair], weight: float) -> None:
        slope = math.hypot(*(pair.slope for pair in pairs)) / math.sqrt(len(pairs))
        slope = slope if slope > _NOTHING else 0.0
        self.flat = 0 if slope else self.flat + len(pairs)
        if self.flat >= _PLATEAU:  # an rms that went on fading would take its far edge for an outlier
            self.slope = self.noise = 0.0
        else:
            self.slope = _blend(self.slope, min(slope, _OUTLIER * self.slope or slope), weight)

    def _measure_curve(self, pairs: Sequence[Pair], near: Pair, level: float) -> None:
        noise = abs(near.slope - self.near * pairs[0].slope)
        self.noise = min(_blend(self.noise, noise, max(0.35, 1 / (1 + self.checks))), _OUTLIER * self.slope)
        surprise = sum(pair.level - level for pair in pairs) / len(pairs) - self.rise
        limit = 2 * (abs(self.rise) + self.slope) if self.checks else math.inf
        self.rise += self._forgetting * _clip(surprise, -limit, limit)

    def _vote(self, first: Pair, wide: Pair, curved: bool) -> float:
        """How many paces the probes should grow, given two pairs on one line, with levels above the centre's.

        They should be as wide as the loss is a parabola up to its noise, since the noise then matters least;
        and in any case some steps long, so that they do not shrink to nothing at a kink.
        """
        if self.slope == 0:  # a plateau, or the very bottom
            return -1.0 if first.level > 0 else 1.0
        if self.rise > 1000 * self.slope:  # wider probes would add only rounding errors
            return -1.0
        for_steps = 1 - max(self.rise, 0) / self.slope / (1.5 * self.gain**1.5)
        if not wide.finite:
            return 0.0 if for_steps > 0 else -0.4
        misfit = math.hypot(wide.slope / WIDE - first.slope, 0.25 * (wide.level / WIDE**2 - first.level))
        for_fit = 2.5 * (1 - misfit / (2 * self.noise + 0.01 * self.slope))
        on_a_plane = for_steps > 0 and max(misfit, self.noise) < 0.2 * self.slope
        vote = 2.5 if on_a_plane else _clip(max(for_fit, for_steps), -1, 1)
        return min(vote, self._ceiling(first, wide, curved))

    def _ceiling(self, first: Pair, wide: Pair, curved: bool) -> float:
        """The highest vote allowed. Where the loss levels off, as a periodic one does, width loses the signal."""
        if math.hypot(*first) > 7 * self.noise and math.hypot(*wide) < 1.4 * math.hypot(*first):
            return -0.5
        if not (curved and self.rise > 0):
            return math.inf
        # The wide pair rises 16 times as much on a parabola, and 4 times on a cone.
        error = 1.5 * self.noise + 0.1 * math.hypot(self.slope, self.rise)
        return max(1.5 + (wide.level - 2.5 * first.level) / error, -2.0)

    def _follow(self, leading: Pair, level: float) -> float:
        """Adapt the gain to the slope along the lead, and return how far to go on along it."""
        if not (leading.finite and self.descent > 0 and self.slope > 0):
            return 0.0
        # Descent that is still there was real, and could have been faster; an ascent means noise or overshoot.
        lasting = -leading.slope / self.stretch / self.descent
        # Among many dimensions the harm of a noisy step shows late, so they need more evidence.
        lasting -= self.gain * min(0.4, 0.015 * math.sqrt(self.dimension))
        curvature = max(2 * (leading.level - level) + 2 * self.noise, 0.075 * self._curvature)
        along = _clip(-0.8 * self.gain * leading.slope / curvature, -1, 1) * self.stretch
        self.gain = min(1.0, self.gain * math.exp(_clip(lasting, -0.5, 0.5)))
        return _clip(along, -1, 1)

    def _move(self, pairs: Sequence[Pair], along: float) -> Move:
        self.travelled += len(pairs)
        # A small gain hides the slow directions that need a larger one, so it may fall only so fast.
        least = 0.8 * min(1.0, math.sqrt(70 / self.dimension)) * (1 + self.travelled / 15) ** -1.5
        self.gain = max(self.gain, least)
        slopes = [_clip(pair.slope, -2 * self.slope, 2 * self.slope) for pair in pairs]
        averaging = 1 / (1 + self.travelled / (12 * len(pairs)))
        rate = self.rate
        descent = (1 + along) * self.descent + sum(rate * slope * slope for slope in slopes)
        self.descent = (1 - averaging) * descent
        return Move(rate, slopes, along, averaging)

    def _resize(self, factor: float) -> None:
        largest = self.largest_size
        if self.sightings < _SIGHTINGS:
            self.searched |= self.size > _SEARCH_TO
            largest = min(largest, _BLIND_SIZE) if self.searched else largest
        factor = _clip(factor * self.size, 1e-30, largest) / self.size
        self.size *= factor
        self.rise *= factor**2
        if self.slope > self.noise:
            share = self.noise / self.slope
            self.slope *= math.hypot(share, factor * math.sqrt(1 - share**2))


def usable(pairs: Sequence[Pair], check: Sequence[Pair]) -> bool:
    """Whether all pairs are finite but those of a check that go far afield."""
    return all(pair.finite for pair in (*pairs, *check[:1]))


def _overshoots(first: Pair, near: Pair, wide: Pair) -> bool:
    """Whether the probes have missed the whole dip."""
    rise = first.level - near.level
    return rise > 7 * math.hypot(near.slope, first.slope) and wide.level - near.level < 1.4 * rise


def _blend(rms: float, value: float, weight: float) -> float:
    """A running root mean square. It forms no square, which could overflow."""
    return math.hypot(math.sqrt(1 - weight) * rms, math.sqrt(weight) * value)


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
