"""The search: `AutoSPSA`'s steps, each on one seed."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch

from spsa_torch.optim import AutoSPSA, Box, Integers, NonFiniteLossError, Simplex
from spsa_torch.optim._threads import torch_threads
from spsa_torch.tuning.experiment import Experiment
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.multipliers import Multipliers
from spsa_torch.tuning.space import Space

_FEWEST_STEPS = 10  # that a budget must allow, however many workers there are
_PATIENCE = 3  # steps on a plateau
_POOL_PROBES = 8  # the fewest of a step for several workers, and of a survey
_FEWEST_PROBES, _USUAL_PROBES = 6, 10  # of the optimizer's steps


class ParameterSearch:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.space = experiment, experiment.space
        self.multipliers = Multipliers(len(experiment.goal.sides))
        self.steps: list[list[Call]] = []
        self.path = [experiment.leg.start]
        """The optimizer's answers so far."""
        self._spread = 0.0  # of the losses within a step
        self._found_slope, self._stuck_steps, self._overshot = False, 0, False
        self._start(experiment.leg.start)

    def run(self, reserve: Callable[[], int]) -> None:
        """Step for as long as that leaves `reserve()` calls, or until a step has overshot a constraint."""
        experiment = self.experiment
        while not self._overshot and len(asked := self._ask()) <= experiment.left - reserve():
            points, distances = zip(*map(self.space.feasible, self.space.points(asked)), strict=True)
            calls = experiment.measure("search", np.array(points), [0] * len(points))
            self.steps.append(calls)
            rows = np.where(experiment.live_columns, experiment.rows(calls), -1)
            offsets = np.square((asked - asked.mean(0)) / (asked.std(0) + 1e-300)).sum(1)
            losses = self.multipliers.losses(rows, offsets <= np.median(offsets))
            self._tell(losses + self._outside_penalty(asked, np.array(distances), losses))
            self.path.append(self.space.feasible(self.space.points(_joined(self._tensors, ())))[0])
            experiment.best, experiment.near_best = self.path[-1], calls
            if self._is_lost(rows):
                # Beyond a probability's rise no multiplier brings it back, so the refinement takes over.
                self._overshot = bool(self.multipliers.far.any()) and experiment.lowest is not None
                count = min(self._sample_size, (experiment.left - reserve()) // 2)
                if not self._overshot and count > 1 and (point := self._best_of_sample(count)) is not None:
                    self._jump(point)

    def _is_lost(self, rows: np.ndarray) -> bool:
        """Whether there is no slope to follow: since the start, or for a constraint that is broken by far."""
        rows = rows[np.isfinite(rows[:, 0])]
        flat = (rows == rows[:1]).all(0)
        self._found_slope |= not flat.all()
        stuck = not self._found_slope or (flat[1:] & self.multipliers.far).any()
        self._stuck_steps = self._stuck_steps + 1 if stuck else 0
        return bool(stuck and (self._stuck_steps % _PATIENCE == 0 or not len(rows)))

    def safe_end(self) -> tuple[np.ndarray, list[Call]]:
        """The answer and its later probes, unless the search has ended far outside a constraint.

        Then it is the step around which the calls kept within the constraints most often, and latest.
        """
        experiment = self.experiment
        if not self.steps or self.multipliers.level.max() <= 0.5:
            # Under noise, probes that start too wide are soon narrowed, while narrow ones see nothing.
            steps = self.steps if experiment.has_noisy_constraint else self.steps[-4:]
            return experiment.best, [
                call for step in steps[len(steps) // 4 :] for call in step
            ] or experiment.calls
        kept = [(experiment.rows(step)[:, 1:] <= 0).all(1).mean() for step in self.steps]
        smoothed = np.convolve(kept, [1, 2, 1])[1:-1]
        step = self.steps[len(kept) - 1 - int(smoothed[::-1].argmax())]
        return experiment.space.middle([call.point for call in step]), step

    def late_calls(self) -> list[Call]:
        return [call for step in self.steps[len(self.steps) // 2 :] for call in step]

    def survey(self) -> None:
        """Begin from another point within the bounds, if a small sample has one that plainly beats the start."""
        experiment, space = self.experiment, self.space
        count = min(self._sample_size, experiment.budget // 10)
        # Under constraints a lower loss is no reason to move, but a start where the calls fail is.
        stays = experiment.goal.sides and any(call.outputs for call in experiment.calls)
        if count < _POOL_PROBES or stays or not np.isfinite([space.low, space.high]).all():
            return
        if (point := self._best_of_sample(count)) is not None:
            losses = experiment.compare("search", np.array([self.path[-1], point]), 2)
            here, there = np.nan_to_num(losses, nan=np.inf)
            if (there < here).all():
                self._jump(point)

    @property
    def _sample_size(self) -> int:
        batch = self.experiment.leg.batch
        return math.ceil(max(16, 2 * self.space.size) / batch) * batch

    def _best_of_sample(self, count: int) -> np.ndarray | None:
        """Of a Latin hypercube on one seed, unless none beats the present point. Without bounds it grows with time."""
        experiment, space = self.experiment, self.space
        random = np.random.default_rng([experiment.search_seed, len(self.steps)])
        shares = (random.random((count - 1, space.size)).argsort(0) + 0.5) / (count - 1)
        here, reach = (
            space.coordinates(self.path[-1]),
            space.units * 3.0 ** min(self._stuck_steps // _PATIENCE, 10),
        )
        low = np.maximum(space.coordinates(space.low), here - reach)
        high = np.minimum(space.coordinates(space.high), here + reach)
        points = [
            self.path[-1],
            *(space.feasible(each)[0] for each in space.points(low + shares * (high - low))),
        ]
        rows = np.nan_to_num(
            experiment.rows(experiment.measure("search", np.array(points), [0] * count)), nan=np.inf
        )
        excess = rows[:, 1:].clip(0).max(1, initial=0)
        # Of points that all break a constraint alike, the cheapest is no nearer to meeting it.
        best = int(np.lexsort([np.where(excess > 0, 0, rows[:, 0]), excess])[0])
        return points[best] if best else None

    def _jump(self, point: np.ndarray) -> None:
        self.experiment.best = point
        self.path.append(point)
        self.multipliers.level[:] = 0
        self._start(point)

    def _start(self, point: np.ndarray) -> None:
        seed = self.experiment.search_seed + len(self.steps)
        self._tensors, self._optimizer = _optimizer(self.space, point, seed, self._pairs())

    def _pairs(self) -> int | None:
        """Of a step. Any number suits one or two workers, so the optimizer chooses it unless the budget is small."""
        multiple = math.lcm(2, self.experiment.leg.batch)
        most = self.experiment.budget // _FEWEST_STEPS
        if multiple == 2:
            return max(most, _FEWEST_PROBES) // 2 if most < _USUAL_PROBES else None
        return max(_POOL_PROBES, min(math.ceil(_POOL_PROBES / multiple) * multiple, most)) // 2

    def _ask(self) -> np.ndarray:
        with _quietly():
            probes = self._optimizer.ask()
        return _joined(probes, (len(probes[0]),))

    def _tell(self, losses: np.ndarray) -> None:
        try:
            with _quietly():
                self._optimizer.tell(losses)
        except NonFiniteLossError:  # when to give up over failures is the experiment's to decide
            self._start(self.path[-1])

    def _outside_penalty(self, asked: np.ndarray, distances: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """A probe beyond an inequality is called at the nearest point within it, so out there the loss is level.

        This mild penalty keeps the search near enough to the face to notice if the optimum lies inside after all.
        """
        if not self.space.inequalities or not np.isfinite(losses).any():
            return distances
        self._spread = float(np.nanstd(losses)) or self._spread
        free = self.space.units > 0
        reach = (asked[:, free] / self.space.units[free]).var(0).sum() or 1.0
        return 0.5 * (self._spread or 1.0) * distances**2 / reach


def _optimizer(
    space: Space, point: np.ndarray, seed: int, directions: int | None
) -> tuple[list[torch.Tensor], AutoSPSA]:
    start, low, high = (torch.from_numpy(space.coordinates(each)) for each in (point, space.low, space.high))
    tensors, groups = [], []
    for variable in space.variables.values():
        entries = variable.entries
        kind = Integers if variable.whole and not variable.log else Box
        constraint = Simplex() if variable.shares else kind(low[entries], high[entries])
        tensors.append(start[entries].clone())
        # The optimizer would guess one size for all that have no bounds, but each name has its own unit.
        size = float(start[entries].square().mean().sqrt())
        unbounded = bool((high - low)[entries].isinf().all())
        scale = max(size, math.sqrt(size), 4.0 * variable.whole) if unbounded and size else None
        groups.append({"params": tensors[-1:], "constraint": constraint, "scale": scale})
    return tensors, AutoSPSA(groups, directions_per_step=directions, distributed=False, seed=seed)


def _joined(tensors: list[torch.Tensor], shape: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([tensor.numpy().reshape(*shape, -1) for tensor in tensors], -1)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The optimizer's warnings advise on arguments that `tune` does not have. One thread makes its sums repeatable."""
    with torch_threads(1), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        yield
