"""The choice of the answer under constraints: the cheapest point whose intervals lie within their bounds.

After the `Refinement` it goes in rounds. Each calls the function at one point, on independent seeds, and updates the
`Surface`. The next point is the cheapest on the surface that would be shown to be feasible if all of the calls that are
left were spent on it. So the margin is as small as the budget allows, and whole numbers near a bound are tried while
there is time to fall back. If the surface has no such point its shape may be wrong, which calls at one point cannot
mend, so early on the rounds alternate with more probes.
"""

import collections
import math

import numpy as np
import scipy.special

from spsa_torch.tuning.experiment import Experiment
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.minimising import cheapest
from spsa_torch.tuning.refinement import Refinement
from spsa_torch.tuning.search import ParameterSearch
from spsa_torch.tuning.surface import Surface

_ROUNDS = 20
_FEWEST_CALLS = 5  # in a round, if there is noise
_PROBING = 2  # rounds' worth of calls that go to more probes at a time
_BESIDE = 0.25  # of the probes' width
_TRIAL = 6  # calls at a new point, where calls may fail
# Standard errors that are added to the cost, so that a move must gain more than the surface's error.
_CAUTION = 0.5
_OPTIMISM = 2.0  # standard errors that are taken off a noisy cost at first, where parameters are whole
# A margin is that of a one-sided test at the first level. It widens, at most to the second, until the third holds for
# missing a probability by no more than half a percentage point.
_LEVELS = 0.95, 0.975, 0.997
_NEAR_MISS = 0.005


def meet_constraints(experiment: Experiment, search: ParameterSearch) -> None:
    """Set ``experiment.best`` and ``experiment.shown_feasible``."""
    if not any(call.outputs for call in experiment.calls):
        return
    refinement = Refinement(experiment, search)
    # To fall back on: where the search has safely ended, and the start if its first calls kept within the bounds.
    held = (experiment.rows(experiment.calls[:3])[:, 1:] <= 0).all()
    safest, surface = experiment.best, refinement.run()
    fallbacks = [safest, experiment.leg.start][: 1 + held]
    batch = experiment.leg.batch if 4 * experiment.leg.batch <= experiment.spare else 1
    least = math.ceil((_FEWEST_CALLS if experiment.has_noisy_constraint else 2) / batch) * batch
    point, sites, done = experiment.best, _Sites(experiment, surface), 0
    while rounds_left := min(_ROUNDS - done, experiment.spare // least):
        count = experiment.spare // rounds_left
        worked = sites.sample(point, count if rounds_left == 1 else count // batch * batch)
        progress, done = (done + 1) / (done + rounds_left), done + 1
        if not sites.rows:  # nothing works here
            point = refinement.working_point() if done == 1 else safest
            continue
        point, within_reach = sites.propose(experiment.spare, progress)
        # A last proposal beside a site needs no calls of its own, unless calls can settle the matter exactly.
        trusted = rounds_left == 1 and experiment.has_noisy_constraint and sites.adjoins(point)
        experiment.best, experiment.shown_feasible = sites.winner([point] * trusted)
        if not worked:
            point = experiment.best
        elif not within_reach and sites.any_broken and progress <= 0.5 and rounds_left > 2 * _PROBING:
            sites.adopt(refinement.probe_again(point, _PROBING * (count // batch * batch)))
            point, done = sites.propose(experiment.spare, progress)[0], done + _PROBING
        elif not within_reach and progress >= 0.5:
            point = next((each for each in fallbacks if (each + 0.0).tobytes() not in sites.rows), point)


def fall_back(experiment: Experiment) -> None:
    """Where the surface shows nothing to be feasible, let the points' own calls choose ``experiment.best``.

    The answer has the surface behind it, which pools all the calls, and another point has only its own. So the least
    upper confidence bound wins only if it lies below the answer's mean, or if the answer is shown to break a bound.
    The bounds hold for all the points at once, since some of many will have been lucky.
    """
    if not experiment.has_noisy_constraint:
        experiment.best = experiment.lowest.point if experiment.lowest else experiment.best
        return
    by_seed: dict[bytes, dict[int, Call]] = collections.defaultdict(dict)
    for call in experiment.calls:
        if call.outputs and call.phase != "search":
            by_seed[call.point.tobytes()][call.seed] = call
    excesses = {
        key: experiment.rows(list(calls.values()))[:, experiment.live_columns][:, 1:]
        for key, calls in by_seed.items()
        if len(calls) > 1
    }
    if not excesses:
        return
    noise = np.vstack([rows - rows.mean(0) for rows in excesses.values()]).std(0) + 1e-100
    means = {key: (rows.mean(0) / noise).max(initial=-np.inf) for key, rows in excesses.items()}
    margins = {key: _among_many(len(excesses)) / math.sqrt(len(rows)) for key, rows in excesses.items()}
    safest = min(excesses, key=lambda key: means[key] + margins[key])
    own = (experiment.best + 0.0).tobytes()
    if own not in means or means[own] > np.clip(means[safest] + margins[safest], 0, margins[own]):
        experiment.best = np.frombuffer(safest).copy()


def _among_many(count: int) -> float:
    """The standard errors in a margin that holds for `count` points at once: Bonferroni's correction."""
    return float(-scipy.special.ndtri((1 - _LEVELS[1]) / count))


class _Sites:
    """The points that have been called in this phase, and what can be concluded from them."""

    def __init__(self, experiment: Experiment, surface: Surface) -> None:
        self.experiment, self.surface = experiment, surface
        self.rows: dict[bytes, np.ndarray] = {}
        """Of the calls that worked, by their point, in the surface's columns. The latest point comes last."""
        self._all_columns: dict[bytes, np.ndarray] = {}
        self._failing: list[np.ndarray] = []

    @property
    def any_broken(self) -> bool:
        """Whether any call has broken a bound. If none has, what is lacking is more of the same calls."""
        return any((rows[:, 1:] > 0).any() for rows in self.rows.values())

    def sample(self, point: np.ndarray, count: int) -> bool:
        """Returns whether the calls work there. If any have failed before, a few go first to find that out."""
        experiment, key = self.experiment, (point + 0.0).tobytes()
        usual = np.mean([call.outputs is not None for call in experiment.calls])
        calls: list[Call] = []
        trial = min(count, _TRIAL) if usual < 1 and key not in self.rows else count
        for size in (trial, count - trial):
            if 0 < size <= experiment.spare and (not calls or any(call.outputs for call in calls)):
                calls += experiment.measure("select", np.tile(point, (size, 1)), range(size))
        rows = experiment.rows([call for call in calls if call.outputs])
        if len(rows) < max(2, usual * count / 2):
            self._failing.append(point)
            return False
        experiment.near_best = calls
        self._all_columns[key] = np.vstack([self._all_columns.pop(key, rows[:0]), rows])
        self.adopt(self.surface)
        return True

    def adopt(self, surface: Surface) -> None:
        """Condition `surface` on the sites, and go by it from now on."""
        self.surface, links = surface, surface.links
        self.rows = {key: rows[:, surface.columns] for key, rows in self._all_columns.items()}
        self._two_valued = np.array([link.two_valued for link in links])
        self._points = np.array([np.frombuffer(key) for key in self.rows])
        counts = np.array([len(rows) for rows in self.rows.values()])
        means = np.array([rows.mean(0) for rows in self.rows.values()])
        own = np.array([(rows - rows[0]).var(0, ddof=1) for rows in self.rows.values()])
        for k, link in enumerate(links):  # as it would be at the bound
            own[:, k] /= link.mean_and_slope(link.predictor(means[:, k]))[1]
        # A skewed output's sample variance rises with its mean, so weights from it would bias the level. The sites
        # share one variance, but for those far noisier than the rest.
        typical = np.median(np.repeat(own, counts, 0), 0)
        typical = np.where(typical > 0, typical, counts @ own / counts.sum())
        wild = own > 9 * typical
        pooled = np.average(own, 0, weights=~wild * counts[:, None])
        known = self._two_valued
        self._noise = np.where(known, [-link.low * link.high for link in links], pooled)
        variances = np.where(wild & ~known, own, self._noise)
        self._quantiles = scipy.special.stdtrit(counts.sum() - len(counts), _LEVELS)
        self.surface.condition(self._points, means, variances / counts[:, None])

    def propose(self, calls_left: int, progress: float) -> tuple[np.ndarray, bool]:
        """The next point, and whether it is expected to prove feasible."""
        space = self.experiment.space
        lattice = (space.whole | (space.low == space.high)).all()
        noise = self._noise[1:] / self.surface.scales[1:] ** 2
        # A neighbour can only be judged by calling it, so at first it gets the benefit of the doubt.
        benefit = max(0, 1 - 2 * progress)
        optimism = _OPTIMISM * (space.whole.any() and self._noise[0] > 0)
        if lattice:  # the other half may be needed for a safer neighbour
            calls_left //= 2

        def outlook(z: np.ndarray) -> np.ndarray:
            means, errors = self.surface.predict(z)
            doubt = errors[:, 1:]
            final = doubt * np.sqrt((noise + 1e-300) / (noise + 1e-300 + calls_left * doubt**2))
            margins = self._margins(np.maximum(final, progress**4 * doubt))
            if lattice:
                means[:, 1:] -= benefit * doubt
            means[:, 0] -= optimism * benefit * errors[:, 0]
            means[:, 1:] += margins + 1e-6
            means[:, 0] += (
                _CAUTION * min(1, progress if lattice else 2 * progress) * (errors[:, 0] + doubt.mean(1))
            )
            return np.hstack([means + self._avoidance(z), self.surface.beyond_edge(z)])

        point = cheapest(self.surface.cloud, outlook, self._points[::-1], round_again=progress < 0.6)
        return point, outlook(self.surface.cloud.z(point[None]))[0, 1:].max() <= 1e-3

    def adjoins(self, point: np.ndarray) -> bool:
        """Whether a site is so near that the surface's shape hardly matters between them."""
        cloud = self.surface.cloud
        return bool(np.square(cloud.u(cloud.z(self._points) - cloud.z(point))).mean(1).min() < _BESIDE**2)

    def winner(self, untried: list[np.ndarray]) -> tuple[np.ndarray, bool]:
        """The cheapest point that is shown to be feasible, or else the site that comes nearest to it; and which."""
        points = np.vstack([self._points, *untried])
        cost, excess = self._verdicts(points)
        # An untried point wins only if it is shown feasible, for `fall_back` needs the answer's own calls.
        excess[len(self._points) :] = np.where(excess[len(self._points) :] > 0, np.inf, 0)
        best = np.lexsort([cost, excess.clip(0)])[0]
        return points[best], bool(excess[best] <= 0)

    def _verdicts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cost, and the most that the end of one of its intervals passes its bound."""
        means, errors = self.surface.predict(self.surface.cloud.z(points))
        excess = means[:, 1:] + self._margins(errors[:, 1:])
        # A chance that has always held has no finite log-odds, so it takes the score test.
        everywhere, seeds = np.vstack([*self.rows.values()]), self.surface.clean_seeds
        clean = np.where((seeds > 0) & (everywhere <= 0).all(0), seeds + len(everywhere), 0)
        # Where other calls have failed, one site of many may owe its record to luck.
        quantiles = np.maximum(self._quantiles[1], _among_many(len(self.rows)) * (everywhere > 0).any(0))
        by_score = (everywhere[0] + quantiles * np.sqrt(self._noise / clean.clip(1))) / self.surface.scales
        excess = np.where((self._two_valued & (clean > 0))[1:], by_score[1:], excess)
        for k, point in enumerate(points):
            if (rows := self.rows.get((point + 0.0).tobytes())) is not None:
                margins = quantiles * np.sqrt(self._noise / np.maximum(len(rows), clean))
                direct = ((rows[0] + margins) / self.surface.scales)[1:]
                unanimous = (self._two_valued & (rows <= 0).all(0))[1:]
                excess[k] = np.where(unanimous, np.minimum(direct, excess[k]), excess[k])
                if len(rows) >= len(everywhere) / 4:  # its own calls must not speak against it
                    excess[k] = np.maximum(excess[k], (rows.mean(0) / self.surface.scales)[1:])
                # An output without noise is known exactly, even on its bound.
                excess[k] = np.where(self._noise[1:] == 0, direct, excess[k])
        return means[:, 0] + _CAUTION * errors[:, 0], excess.max(1)

    def _margins(self, errors: np.ndarray) -> np.ndarray:
        """For the constraints' standard errors (points, sides), in the surface's units."""
        least, most, rare = self._quantiles
        ranges = [link.high - link.low if link.two_valued else 0.0 for link in self.surface.links]
        near_miss = (_NEAR_MISS * np.array(ranges) / self.surface.scales)[1:]
        return np.clip(rare * errors - near_miss, least * errors, most * errors)

    def _avoidance(self, z: np.ndarray) -> np.ndarray | float:
        """A hill on each point where the calls fail."""
        if not self._failing:
            return 0.0
        distances = np.square(z[:, None] - self.surface.cloud.z(np.array(self._failing))).sum(-1)
        return 10 * np.exp(-2 * distances).sum(1, keepdims=True) * (np.arange(len(self._noise)) == 0)
