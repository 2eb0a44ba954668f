"""AutoSPSA in few dimensions: Newton steps on a local model, within the region that the probes cover.

A step measures the centre and one more point near it, and pairs ``centre ± shape @ u`` for orthogonal unit
vectors u. The recent measurements are fitted by `LocalModel`. The centre then takes a regularised Newton step, the
shape turns towards the inverse square root of the Hessian, and its width moves to where the model's misfit is a
small share of the noise. The answer is a running average of the centres.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from spsa_torch.optim import _auto_model as terms
from spsa_torch.optim._auto_compass import CompassSearch
from spsa_torch.optim._auto_history import History, no_rows
from spsa_torch.optim._auto_model import LocalModel
from spsa_torch.optim._auto_progress import ProgressTest
from spsa_torch.optim._auto_space import FlatParameters
from spsa_torch.optim._auto_steps import candidate_steps, kept_inside

# Widths are per entry, as an rms, in the entries' units. Lengths are in z, where a probe lies at a distance of 1.
FIRST_WIDTH = 0.17
_WIDEST = 1e5  # to which probes that have met nothing but noise search
_BLIND_WIDTH = 2.0  # beyond which the centre waits for such probes to find something
_WIDEST_STAIR = 1.0  # beyond which ties are more likely a rare event's than a staircase's
_IDLE_WIDTH = 30.0  # for entries that the loss ignores, in units or in the narrowest entry's widths

_WIDE = 2.5  # the length of a step's last pair, which shows the misfit long before it harms the others
_LONGEST_STEP = 4.0
_RECOVERY = 1.2  # the factor by which the longest step grows back, after one that ended where the loss fails
_NOISE_DAMPING = 0.8  # the least curvature that a step assumes, over the standard error of |g|
_SETTLING = 10.0  # averaged steps, after which that least curvature grows as the root of their number
_CAUTION = 1.0  # standard deviations of the misfit that are charged to a candidate step

# The width aims at a misfit whose variance, over the noise's, is this multiple of the dimension over the directions
# so far. Noise averages out as a run goes on, and a bias does not.
_MISFIT = 0.3
_QUARTIC_HARM = 0.4  # what a symmetric misfit counts for, since it does not bias a difference
_SLOPE_NOISE_GAIN = 0.1  # what slope noise counts for, since wider probes do not average it away
_SCATTER_HARM = 0.01  # what errors that the probes themselves cause count for as misfit
# Probes have passed the range of the loss if they see this multiple of the noise, and wide ones not that of theirs.
_LEVELLING_OFF = 1.5
_FEW_STEPS = 6  # after which the noise at the centre is known to a factor of two
_LEAST_SIGNAL = 1.0  # the variance of the model's terms that the width keeps up, over that of the noise
_WIDTH_PER_STEP = 0.5  # the least width, over the recent steps' length
_COVERAGE = 0.5  # the least width, over the standard error of the minimiser
# A setback shows a bias that the fit cannot see. So it cuts the misfit and the signal that the width aims at by this
# factor, and each new best point gives half of that back.
_DISTRUST = 4.0
# The power of a ratio of variances by which the width changes; 1/6 would mend a cubic at once, and above 1/4 a
# quartic makes the width swing ever more widely.
_WIDTH_RATE = 0.2
_FASTEST = 2.0  # the largest factor by which a step changes the width
# The share of the Hessian's anisotropy that 2·dimension measurements take out of the shape.
_SHAPE_RATE = 0.45

_ROOM = 0.3  # the width that an entry may have, over its distance from a bound
_LEAST_ROOM = 0.15  # the share of its width that an entry keeps on a bound
_RETREAT = 0.9  # the factor by which a step narrows probes that have no room, or have passed that range

_AVERAGING = 3.0  # the answer averages about the last 1/3 of the steps that the model has forgotten
_LAG = 12.0  # steps, about as many as the model remembers
_JUMP_CAUTION = 2.0  # times chi-squared's 97% quantile, since that test is repeated at every step
_CLIFF = 1e6  # times the typical difference of losses, beyond which a loss is a penalty and counts as failed
_LARGEST = 1e305  # beyond which a loss counts as infinite, since sums of such losses would be
_STANDSTILL = 4  # comparisons in a row without a new best point, after which the model has done what it can


@dataclass
class TrustRegion:
    """The state of a run. `probes` says where to measure, and `observe` takes the losses."""

    centre: np.ndarray
    previous: np.ndarray  # the centre before the last step
    answer: np.ndarray
    best: np.ndarray  # the last answer that `progress` has found better than the best before it
    shape: np.ndarray
    progress: ProgressTest = field(default_factory=ProgressTest)
    history: History = field(default_factory=History)
    variances: np.ndarray = field(default_factory=terms.FIRST_VARIANCES.copy)
    # In the parameters' coordinates and the history's unit.
    hessian: np.ndarray = field(default_factory=no_rows)
    # How far a loss lies from that at the centre, as a running mean: at the centre again, at a probe, at a wide one.
    departures: np.ndarray = field(default_factory=lambda: np.zeros(3))
    step_count: int = 0
    drawn: int = 0  # directions
    step_length: float = 1.0  # a running mean
    longest_step: float = _LONGEST_STEP
    averaged: float = 0.0  # steps
    lead: np.ndarray = field(default_factory=no_rows)  # of the answer on the average of the centres
    trust: float = 1.0  # see `_DISTRUST`
    widest: float = _WIDEST
    stair_width: float = 0.0  # below which probes have lately tied with the centre
    found_signal: bool = False
    exact: bool = True  # whether a point's measurements within one step have always been equal
    deterministic: bool = True  # whether those of the best point have been equal in different steps too
    best_loss: float = math.nan
    standstill: int = 0  # comparisons since the model last found a better point
    has_stood_still: bool = False
    last_failure: int = -100  # the last step with a loss that was not finite

    @classmethod
    def start(cls, point: np.ndarray, shape: np.ndarray) -> "TrustRegion":
        return cls(point, point, point, point, shape)

    @property
    def blind(self) -> bool:
        """Whether probes of every width have been tried, and have met nothing but noise."""
        return not self.found_signal and self.widest < _WIDEST

    @property
    def recommended(self) -> np.ndarray:
        """The answer, until a loss without noise has long been no better there than at the best point.

        From then on it is the best point. The answer has not been measured, and at a wall it often lies beyond.
        """
        return self.best if self.has_stood_still and self._noiseless else self.answer

    @property
    def search_is_due(self) -> bool:
        """Whether to try a compass search: at a standstill, and again whenever that has lasted twice as long."""
        return self._stands_still and self.step_count % 4 == 2 and self.standstill.bit_count() == 1

    def pair_count(self, dimension: int, pairs: int | None) -> int:
        """Beside the central one. Few at first, since the width is adapted once a step; then more share a fit."""
        if pairs:
            return pairs - 1
        # Under common random numbers, a second pair in one direction would only repeat the first.
        fewest, most = (2, 4) if self.step_count < 30 or self.exact else (3, 6)
        return min(max(dimension, fewest), most)

    def conclude(self, search: CompassSearch) -> None:
        """Go on from what a search has found. If the loss has shown noise, that must still pass the progress test."""
        if not search.lowest < self.best_loss:
            self.progress.setbacks += search.finished
        elif self.deterministic:
            self._restart_at(search.best)
            self.best, self.best_loss = search.best, search.lowest
            self.progress.improve()
        else:
            self.answer = search.best

    def shift(self, distance: np.ndarray) -> None:
        """Follow parameters that something else has moved. There is no going back past such a move."""
        moved = self.recommended + distance
        self.centre = self.previous = moved + (self.centre - self.answer)
        self.best = self.answer = moved
        self.progress.current, self.progress.best = [], []
        self.best_loss, self.standstill, self.has_stood_still = math.nan, 0, False

    def probe_shape(self, space: FlatParameters) -> np.ndarray:
        """The shape, narrowed for the entries that are near a bound, as in an interior-point method."""
        widths = _widths(self.shape)
        narrowed = np.maximum(self._room(space), _LEAST_ROOM * widths).clip(max=widths)
        return self.shape * (np.maximum(narrowed, space.resolution(self.centre)) / widths)[:, None]

    def probes(self, space: FlatParameters, pairs: int | None, seed: int) -> np.ndarray:
        """Two points near the centre, and then opposite pairs, of which the last is wide."""
        count = self.pair_count(space.dimension, pairs)
        # In every other step the wide pair lies on the line of the first, which measures the misfit directly.
        fresh = count - (self.step_count % 2 == 0)
        rows = [_direction(seed, space.dimension, self.drawn + k % fresh) for k in range(count)]
        lengths = np.append(np.linspace(1.1, 0.9, count - 1), _WIDE)
        reach = lengths[:, None] * rows @ self.probe_shape(space).T
        outer = kept_inside(space, self.centre, np.stack([reach, -reach], 1).reshape(2 * count, -1))
        if self._comparing:
            central = [self.answer, self.best]
        elif self.found_signal and self.step_count % 4 != 2:  # the last step's result
            central = [self.centre, self.previous]
        else:  # the noise alone
            central = [self.centre, self.centre]
        return space.rounded(np.vstack([space.project(np.array(central)), self.centre + outer]))

    def observe(
        self,
        space: FlatParameters,
        probes: np.ndarray,
        losses: np.ndarray,
        lr: np.ndarray | None,
        tilt: np.ndarray | None,
    ) -> None:
        """Learn from the losses at the probes, and take `lr` times a step, unless that is None.

        `tilt` is a gradient to add to the model's.
        """
        comparing, usable = self._comparing, self._usable(losses)
        self.drawn += len(probes) // 2 - 1 - (self.step_count % 2 == 0)
        self.step_count += 1
        if usable[:2].all() and np.array_equal(probes[0], probes[1]):
            self.exact &= bool(losses[0] == losses[1])
        if comparing and lr is not None and usable[:2].all() and not self._keeps_ground(space, *losses[:2]):
            return
        if not usable.all() and not self._survives(usable, comparing):
            return
        if not len(self.history) and usable.all() and _overshoot(losses) and self._width(space) > 1 / _WIDEST:
            self.shape, self.step_count = self.shape / 8, 0
            return
        shape = self.probe_shape(space)
        to_z = np.linalg.inv(shape)
        factor = self.history.add(probes[usable], losses[usable], self.step_count, self.centre, to_z)
        self.variances = self.variances * factor**2
        forgetting = self.history.forget(self.centre, to_z)
        if not self.history.losses[-3 * len(probes) :].any():  # a plateau
            self._resize(_FASTEST)
            self._limit_widths(space)
            return

        reach = np.linalg.norm(shape, axis=1)
        sample = self.history.around(self.centre, to_z, reach)
        # Without independent noise a rare jump is no outlier, but part of the mean.
        model = LocalModel(sample, self.variances, self.history.outliers, 12.0 if self.exact else 5.0)
        self.variances, self.history.outliers = model.variances, model.outliers
        if not comparing and usable.all() and not self.history.outliers[-len(probes) :].any():
            self._note_departures(losses, repeated=np.array_equal(probes[0], probes[1]))
        hessian = model.hessian(shape / reach[:, None])
        self.hessian = to_z.T @ hessian @ to_z
        curvatures, axes = np.linalg.eigh(hessian)
        error = math.sqrt((self._noise + self._misfit) / len(self.history))  # of a curvature, roughly
        curvatures = np.abs(curvatures).clip(error)

        width = self._width(space)
        self._look_for_signal(width)
        if lr is not None and (self.found_signal or width <= _BLIND_WIDTH):
            extra = np.zeros(space.dimension) if tilt is None else tilt @ shape / self.history.unit
            # A measurement takes part in many steps, so a gradient that is only noise must move the centre slowly.
            # As in AdaGrad, it moves ever more slowly for as long as the answer finds no reason to catch up.
            patience = math.sqrt(1 + self.averaged / _SETTLING)
            damped = curvatures.clip(_NOISE_DAMPING * patience * self._gradient_error)
            steps = candidate_steps(space, self.centre, shape, model.gradient + extra, damped, axes)
            self._move(space, model, steps, to_z, reach, extra, lr, forgetting, usable[0] and not comparing)
        self._reshape(curvatures + 4 * error, axes, len(probes))
        # On a staircase, probes that often stay on the centre's own stair are too narrow.
        tied = self.exact and np.mean(losses[2:] == losses[0]) >= 0.3
        self._adapt_width(space, curvatures.mean(), tied)

    @property
    def _comparing(self) -> bool:
        return self.step_count % 4 == 1

    @property
    def _noiseless(self) -> bool:
        return self.exact and self.deterministic

    @property
    def _stands_still(self) -> bool:
        return self._noiseless and self.standstill >= _STANDSTILL

    @property
    def _noise(self) -> float:
        return self.variances[terms.NOISE] + self.variances[terms.SLOPE_NOISE]

    @property
    def _pure_error(self) -> float:
        """The part of the model's noise that repeats at the centre confirm. The probes themselves cause the rest."""
        if self.exact:
            return 0.0
        # A few repeats say little about heavy tails.
        if not self.departures[0] or self.history.outliers.any():
            return self.variances[terms.NOISE]
        bound = self.departures[0] / self.history.unit * (1 + _FEW_STEPS / self.step_count)
        return min(self.variances[terms.NOISE], bound**2)

    @property
    def _gradient_error(self) -> float:
        """The length of the error in g that the noise leaves."""
        return len(self.centre) * math.sqrt(self._noise / len(self.history))

    @property
    def _misfit(self) -> float:
        variances = self.variances
        return variances[terms.CUBIC] + variances[terms.REMAINDER] + _QUARTIC_HARM * variances[terms.QUARTIC]

    @property
    def _levels_off(self) -> bool:
        """Whether the probes see more than noise and the wide ones hardly more. The model takes that for noise."""
        noise, plain, wide = self.departures
        return bool(plain > _LEVELLING_OFF * noise and wide < _LEVELLING_OFF * plain)

    def _note_departures(self, losses: np.ndarray, repeated: bool) -> None:
        sizes = np.abs(losses - losses[0])
        latest = np.array([sizes[1], sizes[2:-2].mean(), sizes[-2:].mean()])
        weights = np.maximum(1 / self.step_count, [0.15, 0.25, 0.25]) * [repeated, 1, 1]
        self.departures = self.departures + weights * (latest - self.departures)

    def _room(self, space: FlatParameters) -> np.ndarray:
        return _ROOM * np.minimum(self.centre - space.low, space.high - self.centre)

    def _width(self, space: FlatParameters) -> float:
        return math.exp(np.log(_widths(self.shape) / space.units).mean())

    def _usable(self, losses: np.ndarray) -> np.ndarray:
        """Which losses are finite, and no penalty that stands for infinity."""
        usable = finite = np.abs(losses) < _LARGEST
        if usable.any():
            # All of a step's probes may have met a penalty, unless one of them is at the best point.
            lowest = min([losses[usable].min(), *([] if self._comparing else self.progress.best[-1:])])
            with np.errstate(all="ignore"):
                excess = losses - lowest
                unit = self.history.unit or _CLIFF * excess[excess > 0].min(initial=math.inf)
                # A mere shift of the level, as from one minibatch to the next, is no penalty.
                usable = finite & (excess < _CLIFF * max(unit, abs(lowest)))
        if self._comparing:  # after fast progress the best point so far may lie that much higher
            usable[1] = finite[1]
        return usable

    def _keeps_ground(self, space: FlatParameters, at_answer: float, at_best: float) -> bool:
        """Compare the answer with the best point, and fall back to that if the answer is worse."""
        verdict = self.progress.record(float(at_answer), float(at_best))
        repeated = bool(at_best == self.best_loss)
        self.deterministic &= repeated or math.isnan(self.best_loss)
        self.best_loss, self.standstill = float(at_best), self.standstill + 1
        if verdict is None and repeated and self._noiseless and at_answer < at_best:
            verdict = "better"  # without noise, one comparison is proof
            self.progress.improve()
        if verdict == "better":
            self.best_loss, self.standstill = float(at_answer), 0
            self.trust = min(self.trust * math.sqrt(_DISTRUST), 1.0)
            # A move that has paid off shows the problem's scale, even if no single step sees more than noise.
            moved = math.sqrt(np.square((self.answer - self.best) / space.units).mean())
            self.best, self.widest = self.answer, max(self.widest, self.found_signal * moved / 2)
        elif verdict == "worse":
            self.trust = max(self.trust / _DISTRUST, _DISTRUST**-3)
            self._fall_back(self.best)
        self.has_stood_still |= self.standstill >= _STANDSTILL
        return verdict != "worse"

    def _survives(self, usable: np.ndarray, comparing: bool) -> bool:
        """React to failed probes. Returns whether the rest are worth a fit."""
        self.last_failure = self.step_count
        if not usable[0] and usable.mean() < 0.5:
            self._fall_back(self.previous if usable[1] and not comparing else self.best)
            self.longest_step = min(self.longest_step, self.step_length) / 2
            return False
        # Failures at random strike the central probes as often as the others, and so cancel here.
        self._resize(math.exp(1.5 * (usable[2:].mean() - usable[:2].mean())))
        return usable.sum() > 2

    def _restart_at(self, point: np.ndarray) -> None:
        self.centre = self.previous = self.answer = point
        self.averaged = 0.0

    def _fall_back(self, point: np.ndarray) -> None:
        self._restart_at(point)
        self._resize(1 / _FASTEST)

    def _look_for_signal(self, width: float) -> None:
        """Let the probes grow only somewhat past the widest ones that have seen more than noise."""
        latest = self.history.losses[self.history.steps == self.step_count]
        if self.step_count > 2 and np.square(latest).mean() > 5 * self.variances[terms.NOISE]:
            self.widest = max(self.widest * self.found_signal, 1.5 * _WIDE * width)
            self.found_signal = True
        elif not self.found_signal and width > _WIDEST / 2:
            self.widest = FIRST_WIDTH
            self._fall_back(self.best)  # the steps so far have followed noise
        elif self.found_signal and self.departures[2] < _LEVELLING_OFF * self.departures[0]:
            # Even the wide probes see only noise now, so that signal may have been chance.
            self.widest = max(self.widest, min(1.2 * width, _WIDEST))

    def _move(
        self,
        space: FlatParameters,
        model: LocalModel,
        steps: np.ndarray,
        to_z: np.ndarray,
        reach: np.ndarray,
        tilt: np.ndarray,
        lr: np.ndarray,
        forgetting: bool,
        centre_measured: bool,
    ) -> None:
        """Take the best of the candidate steps, as in cubic regularisation, and let the answer follow."""
        lengths = np.linalg.norm(steps @ to_z.T, axis=1)
        moves = np.vstack([steps / (lengths / self.longest_step).clip(1)[:, None], self.answer - self.centre])
        lengths, in_z = lengths.clip(max=self.longest_step), moves @ to_z.T
        predicted = model.predict(in_z, moves / reach) + in_z @ tilt
        chosen = np.argmin(predicted[:-1] + _CAUTION * math.sqrt(self._misfit) * lengths**3)
        self.previous, self.centre = self.centre, space.project(self.centre + lr * moves[chosen])
        self.step_length = (self.step_length + lengths[chosen]) / 2
        self.longest_step = min(_RECOVERY * self.longest_step, _LONGEST_STEP)

        # The model already averages what it remembers. And where the centre is better than the answer by more
        # than noise explains (a chi-squared test), the older centres only hold the answer back.
        quantile = _JUMP_CAUTION * (space.dimension + 2 * math.sqrt(space.dimension) + 2)
        chance = quantile * model.slope_error * np.square(in_z[-1] - in_z[chosen]).sum()
        gain = max(predicted[-1] - predicted[chosen], 0.0) ** 2
        weight = _AVERAGING / (_AVERAGING + self.averaged + forgetting)
        weight = max(weight, 1 - chance / gain) if gain > chance else weight
        was_averaging, self.averaged = self.averaged > 0, _AVERAGING / weight - _AVERAGING
        # Near a region where the loss fails, follow only centres that have been measured.
        measured = self.previous if centre_measured else self.answer
        target = measured if self.step_count - self.last_failure < 10 else self.centre
        average = self.answer - self.lead if was_averaging else self.answer
        average = average + weight * (target - average)
        # Few of the averaged centres have seen the latest measurements, so the last one counts for more.
        self.lead = _LAG / (_LAG + self.averaged) * (target - average)
        self.answer = average + self.lead

    def _reshape(self, curvatures: np.ndarray, axes: np.ndarray, measurements: int) -> None:
        """Shorten the probes where the loss curves most, and lengthen them where it curves least."""
        logs = np.log(curvatures + 0.1 * curvatures.mean())
        rate = _SHAPE_RATE * min(1, measurements / (2 * len(axes) + 2))
        self.shape = self.shape @ (axes * np.exp(-rate / 2 * (logs - logs.mean()))) @ axes.T

    def _adapt_width(self, space: FlatParameters, curvature: float, tied: bool) -> None:
        """Wide probes drown noise, so they are as wide as the model fits, unless something needs them wider."""
        variances = self.variances
        noise = self._pure_error
        misfit = self._misfit + _SCATTER_HARM * (variances[terms.NOISE] - noise)
        noise += _SLOPE_NOISE_GAIN * variances[terms.SLOPE_NOISE]
        tolerated = self.trust * _MISFIT * (len(self.centre) + 2) / (self.drawn + 12)
        for_fit = (tolerated * noise / misfit) ** _WIDTH_RATE
        for_coverage = min(
            math.sqrt(_COVERAGE * self._gradient_error / (curvature + _WIDE * misfit**0.5)), 1.3
        )
        for_steps = _WIDTH_PER_STEP * self.step_length
        signal = variances[: terms.SLOPE_NOISE].sum() + variances[terms.REMAINDER]
        for_signal = (self.trust * _LEAST_SIGNAL * variances[terms.NOISE] / signal) ** 0.25
        width = self._width(space)
        self.stair_width = max(0.95 * self.stair_width, min(1.5 * width, _WIDEST_STAIR) if tied else 0.0)
        for_ties = self.stair_width / width
        needed = max(for_steps, for_ties, 0.0 if self.found_signal else for_signal)
        # Probes that a bound clips would hide their own misfit, so there they widen only when they must.
        widths = _widths(self.shape)
        roomy = np.maximum(self._room(space), np.minimum(widths, FIRST_WIDTH * space.units))
        roomy = np.maximum(roomy, widths * min(max(needed, _RETREAT), _FASTEST))
        factor = max(for_fit, for_coverage, for_signal, needed)
        if self._levels_off:  # this can be chance, so it only undoes growth
            factor = min(factor, max(_RETREAT, FIRST_WIDTH / width, for_ties))
        self._resize(min(max(factor, 1 / _FASTEST), _FASTEST))
        self._limit_widths(space, roomy)

    def _resize(self, factor: float) -> None:
        """Scale the probes, and with them the terms' variances."""
        self.shape = self.shape * factor
        self.step_length /= factor
        powers = 2.0 * terms.DEGREES
        if factor > 1:
            # A variance that the data only bound from above would otherwise soon halt the growth.
            powers *= np.where((terms.DEGREES > 2) | (not self.found_signal), 0.75, 1)
        self.variances = self.variances * factor**powers

    def _limit_widths(self, space: FlatParameters, widest: np.ndarray | float = math.inf) -> None:
        self._resize(min(1.0, self.widest / self._width(space)))
        widths, units = _widths(self.shape), np.maximum(space.units, 1)
        widest = np.minimum(widest, _IDLE_WIDTH * units * max(1, (widths / units).min()))
        widest = np.minimum(widest, (space.high - space.low) / 2).clip(max=1e12 * units)
        narrowest = np.maximum(space.resolution(self.centre), 1e-16 * space.units)
        self.shape = self.shape * (np.maximum(np.minimum(widths, widest), narrowest) / widths)[:, None]


def _overshoot(losses: np.ndarray) -> bool:
    """Whether probes have missed the whole dip: all lie about equally far above the centre, the wide ones too."""
    rises = losses[2:] - losses[:2].mean()
    return bool(rises.min() > 3 * max(np.ptp(rises), np.ptp(losses[:2])))


def _widths(shape: np.ndarray) -> np.ndarray:
    """The rms of each entry over all directions."""
    return np.linalg.norm(shape, axis=1) / math.sqrt(len(shape))


def _direction(seed: int, dimension: int, number: int) -> np.ndarray:
    """The rows of one random orthogonal matrix after another."""
    return _orthogonal(seed, dimension, number // dimension)[number % dimension]


@lru_cache(maxsize=4)
def _orthogonal(seed: int, dimension: int, lap: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng([seed, lap]).standard_normal((dimension, dimension))).Q.T
