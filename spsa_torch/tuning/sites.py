"""The points that are called on independent seeds under constraints, and what can be concluded from them."""

import numpy as np
import scipy.special

from spsa_torch.tuning.cloud import TO_BOUND
from spsa_torch.tuning.experiment import Experiment
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.kriging import Kriging
from spsa_torch.tuning.minimising import cheapest
from spsa_torch.tuning.missed_seeds import MissedSeeds
from spsa_torch.tuning.surface import Surface

_BESIDE = 0.25  # of the probes' width
_LESS_SURE = 1.1  # the most by which a point beside a site may multiply its standard errors
_TRIAL = 6  # calls at a new point, where calls may fail
# Standard errors that are added to the cost, so that a move must gain more than the surface's error.
_CAUTION = 0.5
_DISTRUST = 2.0  # more of them, once the model has misjudged the cost, as beside a pole
_POLE = 3.0  # a surprise in the loss, over its errors and its change from probe to probe
_OPTIMISM = 2.0  # standard errors that are taken off a noisy cost at first, where parameters are whole
# Levels of one-sided tests. A verdict takes the second, or for a chance at least the first. The margin from a
# probability's bound widens until a miss by half a percentage point is ruled out at the third, as long as it costs
# no more than a small share of the objective.
_LEVELS = 0.95, 0.975, 0.9995
_NEAR_MISS, _AFFORDABLE = 0.005, 0.014


def among_many(count: int) -> float:
    """The standard errors in a margin that holds for `count` points at once: Bonferroni's correction."""
    return float(-scipy.special.ndtri((1 - _LEVELS[1]) / count))


class Sites:
    """Nothing can be proposed or concluded until the calls of one `sample` have worked."""

    _points: np.ndarray  # in the order of `rows`
    _model: Kriging
    _two_valued: np.ndarray  # a mask of the columns
    _noise: np.ndarray  # the variance of one call in each column, at its bound
    _quantiles: np.ndarray  # of the `_LEVELS`
    _affordable: np.ndarray  # the standard errors of each constraint that a margin may cost

    def __init__(self, experiment: Experiment, surface: Surface) -> None:
        self.experiment, self.surface = experiment, surface
        self.rows: dict[bytes, np.ndarray] = {}
        """Of the calls that worked, by their point, in the surface's columns. The latest point comes last."""
        self._all_columns: dict[bytes, np.ndarray] = {}
        self._failing: list[np.ndarray] = []
        self._missed = MissedSeeds(experiment)
        self._to_bound = 1.0  # the share of the way that a proposal may go

    @property
    def any_broken(self) -> bool:
        """Whether any call has broken a bound. If none has, what is lacking is more of the same calls."""
        return any((rows[:, 1:] > 0).any() for rows in self.rows.values())

    def sample(self, point: np.ndarray, count: int) -> bool:
        """Returns whether it is a site now. If any calls have failed before, a few go first to see if they work."""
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
        if self.rows and self._is_at_pole(point, rows[:, 0].mean()):
            # Such a site would spoil the model, and might be the only one that is shown feasible.
            self._to_bound = TO_BOUND
            return False
        experiment.near_best = calls
        self._all_columns[key] = np.vstack([self._all_columns.pop(key, rows[:0]), rows])
        self.adopt(self.surface)
        return True

    def probe_missed_seeds(self) -> None:
        """Those of the latest calls that `sample` has made."""
        if self._missed.probe(self.surface, self._model, self.experiment.near_best):
            self.adopt(self.surface)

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
        self._model = Kriging(surface, self._points, means, variances / counts[:, None], self._missed.slopes)
        errors = self._model.predict(surface.cloud.z(self._points[-1:]))[1][0, 1:]
        lengths = np.linalg.norm(surface.slopes()[0], axis=1) + 1e-100
        # The cost of one standard error of each constraint, by the end. The ratio of the slopes is its multiplier.
        prices = self._errors_after(self.experiment.spare, errors) * lengths[0] / lengths[1:]
        self._affordable = _AFFORDABLE * abs(surface.levels[0]) / (prices + 1e-100)

    def propose(self, calls_left: int, progress: float) -> tuple[np.ndarray, bool]:
        """The next point, and whether it is expected to prove feasible."""
        space = self.experiment.space
        lattice = (space.whole | (space.low == space.high)).all()
        # A neighbour can only be judged by calling it, so at first it gets the benefit of the doubt.
        benefit = max(0, 1 - 2 * progress)
        optimism = _OPTIMISM * (space.whole.any() and self._noise[0] > 0)
        caution = _CAUTION * min(1, progress if lattice else 2 * progress)
        distrust = _DISTRUST * self._model.misjudged_loss
        if lattice:  # the other half may be needed for a safer neighbour
            calls_left //= 2

        def outlook(z: np.ndarray) -> np.ndarray:
            means, errors = self._model.predict(z)
            doubt = errors[:, 1:]
            margins = self._margins(np.maximum(self._errors_after(calls_left, doubt), progress**4 * doubt))
            if lattice:
                means[:, 1:] -= benefit * doubt
            means[:, 0] -= optimism * benefit * errors[:, 0]
            means[:, 1:] += margins + 1e-6
            means[:, 0] += caution * (errors[:, 0] + doubt.mean(1)) + distrust * errors[:, 0]
            return np.hstack([means + self._avoidance(z), self.surface.beyond_edge(z)])

        point = cheapest(self.surface.cloud, outlook, self._points[::-1], progress < 0.6, self._to_bound)
        return point, outlook(self.surface.cloud.z(point[None]))[0, 1:].max() <= 1e-3

    def adjoins(self, point: np.ndarray, tested: float) -> bool:
        """Whether a site is so near that the surface's shape hardly matters between them, or adds to the errors.

        It must be the nearer, the smaller the share of the usual rounds that have `tested` the model.
        """
        cloud = self.surface.cloud
        z = cloud.z(np.vstack([self._points, point]))
        errors = self._model.predict(z)[1][:, 1:]
        near = np.square(cloud.u(z[:-1] - z[-1])).mean(1) < tested * _BESIDE**2
        near &= self._within_limits(z[-1])
        return bool((near & (errors[-1] <= _LESS_SURE * errors[:-1]).all(1)).any())

    def winner(self, untried: list[np.ndarray]) -> tuple[np.ndarray, bool]:
        """The cheapest point that has its margins, or else the site that comes nearest to it.

        Returns also whether it is shown to be feasible, for which a narrower margin may do.
        """
        points = np.vstack([self._points, *untried])
        cost, excess, lacking = self._verdicts(points)
        # An untried point wins only if it is shown feasible, for `fall_back` needs the answer's own calls.
        excess[len(self._points) :] = np.where(excess[len(self._points) :] > 0, np.inf, 0)
        best = np.lexsort([cost, lacking.clip(0), excess.clip(0)])[0]
        return points[best], bool(excess[best] <= 0)

    def _is_at_pole(self, point: np.ndarray, loss: float) -> bool:
        """Whether a step has gone nearer to a bound than a probe may, and found a far higher loss than expected."""
        cloud = self.surface.cloud
        z = cloud.z(point[None])
        mean, error = (each[0, 0] for each in self._model.predict(z))
        noise = self._noise[0] ** 0.5 / self.surface.scales[0]
        surprise = loss / self.surface.scales[0] - mean
        return bool(
            surprise > _POLE * (error + noise + 1)
            and self._to_bound == 1
            and not self._within_limits(z[0]).any()
        )

    def _within_limits(self, z: np.ndarray) -> np.ndarray:
        """A mask of the sites from which `z` is no further towards a bound than a probe may go."""
        low, high = self.surface.cloud.limits(self.surface.cloud.z(self._points), TO_BOUND)
        return np.asarray(((low - 1e-6 <= z) & (z <= high + 1e-6)).all(1))

    def _verdicts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's cost, and the most that it passes a bound: with the verdict's margins, and with the widest."""
        means, errors = self._model.predict(self.surface.cloud.z(points))
        wanted = self._margins(errors[:, 1:])
        needed = np.minimum(wanted, self._quantiles[1] * errors[:, 1:])
        excess = means[:, 1:] + needed
        # A chance that has always held has no finite log-odds, so it takes the score test.
        everywhere, seeds = np.vstack([*self.rows.values()]), self.surface.clean_seeds
        clean = np.where((seeds > 0) & (everywhere <= 0).all(0), seeds + len(everywhere), 0)
        # Where other calls have failed, one site of many may owe its record to luck.
        quantiles = np.maximum(self._quantiles[1], among_many(len(self.rows)) * (everywhere > 0).any(0))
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
        return means[:, 0] + _CAUTION * errors[:, 0], excess.max(1), (excess + wanted - needed).max(1)

    def _errors_after(self, calls: int, errors: np.ndarray) -> np.ndarray:
        """The constraints' standard errors at a point, after so many more calls there."""
        noise = self._noise[1:] / self.surface.scales[1:] ** 2 + 1e-300
        return errors * np.sqrt(noise / (noise + calls * errors**2))

    def _margins(self, errors: np.ndarray) -> np.ndarray:
        """For the constraints' standard errors (points, sides), in the surface's units."""
        for_chance, usual, rare = self._quantiles
        near_miss = (
            _NEAR_MISS * np.array([link.high - link.low for link in self.surface.links]) / self.surface.scales
        )
        least = np.where(self._two_valued, for_chance, usual)
        return np.clip(
            rare * errors - near_miss[1:], least[1:] * errors, np.maximum(usual, self._affordable) * errors
        )

    def _avoidance(self, z: np.ndarray) -> np.ndarray | float:
        """A hill on each point where the calls fail."""
        if not self._failing:
            return 0.0
        distances = np.square(z[:, None] - self.surface.cloud.z(np.array(self._failing))).sum(-1)
        return 10 * np.exp(-2 * distances).sum(1, keepdims=True) * (np.arange(len(self._noise)) == 0)
