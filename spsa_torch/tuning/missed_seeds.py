"""The slopes of a chance, from further calls on the seeds that have missed it.

Where 90% of the calls hold, two nearby probes on one seed nearly always agree, and so tell nothing. A seed that has
missed at a point is one of the few whose outcome changes near it. On such a seed about half of the probes hold, if they
are a little safer than the point, and opposite probes often differ. The log-odds of a miss then have about the slope of
the logarithm of those probes' share of misses. That also holds if the function ignores its seed, with more noise.

The probes lie along the chance's level set. Across it these seeds would give the slope further out in the tail, so that
is left to the `Surface`. The other outputs are not used, since their means on these seeds are biased.
"""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spsa_torch.tuning.cloud import Cloud
from spsa_torch.tuning.experiment import Experiment
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.kriging import Kriging, Slopes
from spsa_torch.tuning.links import Link
from spsa_torch.tuning.surface import Surface

_SELDOM = 0.35  # the largest share of misses
_WIDTH = 0.7  # of the surface's probes
_PAIRS = 3  # on each seed
_SHARE_EACH, _SHARE = 0.12, 0.6  # the most probes for each call at the point: for a slope, and in all
_FARTHEST = 2.0  # of the surface's probes' widths, for the shift to the safe side
_FEWEST_WORKING = 0.25  # a share of the pairs, below which no more are made
_MEMORY = 0.7  # of the counts, per round
_UNSEEN = 0.05  # a direction counts if the probes have moved along it by this share of their width


def is_seldom_missed(link: Link) -> bool:
    """Whether it is a chance whose bound allows so few misses that their seeds are worth picking out."""
    return link.two_valued and -link.low < _SELDOM * (link.high - link.low)


@dataclass
class _Chance:
    """What the probes of one constraint have shown. The counts begin with a few pairs' worth of usual figures."""

    shift: float = 0.7
    """To the safe side, in log-odds."""
    pairs: float = 4.0
    differing: float = 1.2
    misses: float = 4.0
    waiting: list[int] = field(default_factory=list)
    """A seed for each pair that may still be probed, the latest first."""
    allowed: float = 0.0
    """The pairs that the budget has room for."""

    def record(self, missed: np.ndarray) -> None:
        """Takes (pairs, 2)."""
        self.shift = max(self.shift + (missed.sum() + 1) / (missed.size + 2) - 0.5, 0)
        self.pairs = _MEMORY * self.pairs + len(missed)
        self.differing = _MEMORY * self.differing + max((missed[:, 0] != missed[:, 1]).sum(), 0.5)
        self.misses = _MEMORY * self.misses + max(missed.sum(), 0.5)


class MissedSeeds:
    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._random = np.random.default_rng([experiment.search_seed, 1])
        self._chances: dict[int, _Chance] = collections.defaultdict(_Chance)
        self.slopes: list[Slopes] = []

    def probe(self, surface: Surface, model: Kriging, calls: Sequence[Call]) -> bool:
        """On the seeds of `calls` at one point, as far as that fills whole batches. Returns whether any worked."""
        if not any(map(is_seldom_missed, surface.links)):
            return False
        experiment, cloud, before = self._experiment, surface.cloud, len(self.slopes)
        seeds, missed = np.array([call.seed for call in calls]), experiment.rows(calls) > 0
        z = cloud.z(calls[0].point)
        chances = [
            (int(column), gradient)
            for column, link, gradient in zip(surface.columns, surface.links, model.gradients(z), strict=True)
            if is_seldom_missed(link) and missed[:, column].any() and gradient.any()
        ]
        multiple = math.lcm(2, experiment.leg.batch) // 2
        slopes = cloud.size - 1 - cloud.space.polytope.equal.sum() // 2  # along a level set
        for column, gradient in chances:
            chance = self._chances[column]
            chance.waiting = seeds[missed[:, column]].tolist() * _PAIRS + chance.waiting[: 2 * multiple]
            chance.allowed += min(_SHARE_EACH * slopes, _SHARE) * len(calls) / 2 / len(chances)
            pairs = (
                int(np.clip(chance.allowed, 0, min(len(chance.waiting), experiment.spare / 4)))
                // multiple
                * multiple
            )
            if pairs > 1:
                self._measure(cloud, column, z, gradient, chance.waiting[:pairs])
                chance.waiting, chance.allowed = chance.waiting[pairs:], chance.allowed - pairs
        return len(self.slopes) > before

    def _measure(
        self, cloud: Cloud, column: int, z: np.ndarray, gradient: np.ndarray, seeds: list[int]
    ) -> None:
        """A pair of opposite probes on each of the `seeds`."""
        experiment, chance = self._experiment, self._chances[column]
        length = float(np.linalg.norm(gradient))
        normal = gradient / length
        u = _WIDTH * cloud.directions(len(seeds), self._random)
        u -= np.outer(u @ normal, normal)
        u = np.stack([u, -u], 1).reshape(-1, cloud.size) - min(chance.shift / length, _FARTHEST) * normal
        points = cloud.probes(z, u, gradient[None])
        calls = experiment.measure_on("select", points, np.repeat(seeds, 2).tolist(), may_fail=True)
        excesses = experiment.rows(calls)[:, column].reshape(-1, 2)
        worked = np.isfinite(excesses).all(1)
        if worked.mean() < _FEWEST_WORKING:  # the safe side may be where the calls fail
            chance.allowed = -math.inf
            return
        missed, places = excesses[worked] > 0, cloud.u(cloud.z(points)).reshape(len(seeds), 2, -1)[worked]
        chance.record(missed)

        # Rounding and bounds move a probe across the level set too. What that may explain is taken out.
        spans = places[:, 0] - places[:, 1]
        across = spans @ normal
        spans -= np.outer(across, normal)
        spans -= np.outer(across, across @ spans) / (across @ across + 1e-6)
        # Least squares give independent estimates along the principal axes.
        mixtures, sizes, axes = np.linalg.svd(spans / (2 * _WIDTH), full_matrices=False)
        seen = sizes > _UNSEEN
        gains = 2 * chance.pairs / chance.misses / sizes[seen]
        ends = places.mean((0, 1)) + _WIDTH * np.stack([axes[seen], -axes[seen]], 1)
        self.slopes.append(
            Slopes(
                column,
                cloud.origin + cloud.units * cloud.from_u(ends),
                gains * (missed @ [1, -1] @ mixtures[:, seen]),
                gains**2 * chance.differing / chance.pairs,
            )
        )
