"""The choice of the answer where no output is constrained: the search's own, an earlier one, or a neighbour."""

import math

import numpy as np

from spsa_torch.tuning.cloud import Cloud
from spsa_torch.tuning.experiment import Experiment
from spsa_torch.tuning.search import ParameterSearch
from spsa_torch.tuning.surface import ProbedPoints, Surface

_LEAD = 1.5  # standard errors by which a challenger must be ahead, for the search's answer rests on far more calls
_MOST_CALLS = 3000  # of the search, by which the neighbours are ranked
_CALLS_EACH = 4  # the fewest calls for each candidate that make a race worth running


def select(experiment: Experiment, search: ParameterSearch) -> None:
    """Set ``experiment.best``."""
    if not experiment.noisy and experiment.lowest is not None and experiment.spare:
        # The best call may owe its place to noise that has not shown so far.
        experiment.compare(
            "select", _distinct([experiment.lowest.point, experiment.best])[: experiment.spare], 1
        )
    whole = experiment.space.whole.any()
    surface = _surface(experiment, search) if whole else None
    path = search.path
    others = [path[0], experiment.space.middle(path[len(path) // 2 :]), path[len(path) // 2]]
    if experiment.lowest is not None:
        others.insert(0, experiment.lowest.point)
    while True:
        if not experiment.noisy and experiment.lowest is not None:
            experiment.best, experiment.near_best = experiment.lowest.point, [experiment.lowest]
        incumbent, calls = experiment.best, experiment.spare
        neighbours = [] if surface is None else _ranked_neighbours(surface, incumbent)
        if experiment.noisy:
            calls = calls * 2 // 3 if whole and calls > 12 * _CALLS_EACH else calls
            field = _distinct([incumbent, *neighbours[:2], *others, *neighbours[2:]])[: calls // _CALLS_EACH]
            if len(field) < 2:
                return
            _race(experiment, field, calls)
            others = [incumbent]
            if not np.array_equal(experiment.best, incumbent):  # the same move again may do as well
                others.append(experiment.space.feasible(_beyond(experiment, incumbent))[0])
        else:
            untried = [point for point in neighbours if not experiment.was_called_at(point)]
            if not untried or calls < 1:
                return
            experiment.compare("select", np.array(untried[: min(calls, experiment.space.size)]), 1)


def _surface(experiment: Experiment, search: ParameterSearch) -> Surface | None:
    probes = ProbedPoints(experiment, search.late_calls()[-_MOST_CALLS:] or experiment.calls)
    if not len(probes.rows):
        return None
    return Surface(probes, Cloud.about(experiment.space, experiment.best, probes.coordinates))


def _race(experiment: Experiment, field: np.ndarray, calls: int) -> None:
    """Successive halving on common seeds. The incumbent, which comes first, stays in until the end."""
    losses = np.empty((len(field), 0))
    for rounds_left in range(math.ceil(math.log2(len(field))), 0, -1):
        count = min(max(2, calls // rounds_left // len(field)), calls // len(field))
        if count:
            calls -= count * len(field)
            losses = np.hstack([losses, experiment.compare("select", field, count)])
        order = 1 + np.argsort(_differences(losses)[0], kind="stable")
        kept = [0, *order[: max(1, math.ceil(len(field) / 2) - 1)]]
        field, losses = field[kept], losses[kept]
    mean, error = _differences(losses)
    winner = field[int(mean[0] < -_LEAD * error[0])]
    latest = experiment.calls[-2 * losses.shape[1] :]
    experiment.best = winner
    experiment.near_best = [
        call for call in latest if np.array_equal(call.point, winner)
    ] or experiment.near_best


def _differences(losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each challenger's mean lies above the incumbent's, and the standard error of that.

    A point where most calls fail loses to any where most work.
    """
    paired = np.ma.masked_invalid(losses[1:] - losses[0])
    counts = paired.count(1)
    means = np.where(counts > 1, paired.mean(1).filled(0), np.inf)
    errors = paired.std(1).filled(0) / np.sqrt(np.maximum(counts - 1, 1))
    works = np.isfinite(losses).mean(1) >= 0.5
    return np.where(works[1:], means if works[0] else -np.inf, np.inf), errors


def _ranked_neighbours(surface: Surface, point: np.ndarray) -> list[np.ndarray]:
    neighbours = surface.cloud.space.neighbours(point)
    return list(neighbours[np.argsort(surface.quadratic(surface.cloud.z(neighbours))[:, 0], kind="stable")])


def _beyond(experiment: Experiment, earlier: np.ndarray) -> np.ndarray:
    space = experiment.space
    doubled = np.clip(2 * experiment.best - earlier, space.low, space.high)
    return np.where(space.whole, doubled, experiment.best)


def _distinct(points: list[np.ndarray]) -> np.ndarray:
    return np.array(list({(point + 0.0).tobytes(): point for point in points}.values()))
