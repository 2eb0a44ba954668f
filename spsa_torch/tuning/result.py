"""What `tune` returns, and the statistics behind it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spsa_torch.reporting.intervals import Interval, share_interval, skewed_mean_interval
from spsa_torch.reporting.strict_json import json_text
from spsa_torch.tuning.experiment import Experiment
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.phases import Scoring

FORMAT = 1

IGNORES_SEED = (
    "Two calls with the same parameters and seed gave different outputs, so the function ignores its seed for some of "
    "its random numbers. Draw them all from the seed, and far fewer calls will be needed."
)
NO_NOISE = (
    "Different seeds gave the same outputs, so the function has no noise. If it should have, it uses a fixed seed of "
    "its own, and the answer fits that seed alone."
)


@dataclasses.dataclass(frozen=True)
class TuneResult:
    """What `tune` found. The intervals are at 95%, from calls that had no part in choosing `best`.

    >>> import random
    >>> from spsa_torch import Integers, tune
    >>> def run(p, seed):
    ...     return (p["stock"] - random.Random(seed).gauss(7, 1)) ** 2
    >>> result = tune(run, {"stock": Integers(0, 30)}, 300)
    >>> result.status, result.best, result.gain_interval[0] > 0
    ('finished', {'stock': 7}, True)
    """

    status: str
    """``finished``; ``interrupted``, ``out of time`` or ``stopped``; or, for a callback, ``running``."""
    best: dict[str, Any]
    cost: float | None
    """The objective's mean at `best`. In a run that is not finished it is a rough figure from the latest calls."""
    cost_interval: Interval | None
    outputs: dict[str, float]
    """The mean of every output."""
    intervals: dict[str, Interval]
    gain: float | None
    """How much better the objective's mean is than at the start, on common seeds."""
    gain_interval: Interval | None
    feasible: bool
    """Whether `best` is shown to meet each constraint with 95% confidence. True if there are none."""
    calls: int
    failures: int
    notes: list[str]
    seed: int
    history: list[dict[str, Any]] = dataclasses.field(repr=False, compare=False)
    """Each call's ``number``, ``phase``, ``seed``, ``parameters``, ``outputs``, ``error`` and ``seconds``. A callback
    gets those of the latest batch."""

    def to_json(self) -> str:
        """The text of ``result.json``, which leaves out the history."""
        fields = {name: value for name, value in vars(self).items() if name != "history"}
        return json_text({"format": FORMAT} | fields)


def rough_figures(experiment: Experiment) -> dict[str, Any]:
    """The fields of a result that has not been scored."""
    best, calls = experiment.best, experiment.near_best
    exact = not experiment.noisy and not experiment.goal.sides and experiment.lowest is not None
    if exact and experiment.lowest is not None:
        best, calls = experiment.lowest.point, [experiment.lowest]
    outputs = {name: float(values.mean()) for name, values in _samples(calls).items()}
    return {
        "best": experiment.space.named(best),
        "cost": outputs.get(experiment.goal.objective),
        "cost_interval": None,
        "outputs": outputs,
        "intervals": {},
        "gain": None,
        "gain_interval": None,
        "feasible": not experiment.goal.sides,
    }


def scored_figures(experiment: Experiment, scoring: Scoring) -> tuple[dict[str, Any], list[str]]:
    """The fields of a finished result, and warnings about it."""
    goal, samples = experiment.goal, _samples(scoring.winner)
    chances = experiment.varying | {side.name for side in goal.sides if 0 < side.bound < 1}
    intervals = {
        name: _interval(values, name in chances) for name, values in samples.items() if len(values) > 1
    }
    outputs = {name: float(values[0] + (values - values[0]).mean()) for name, values in samples.items()}
    gain, gain_interval = _gain(experiment, scoring)
    warnings = [
        f"The output {name!r} is random, but took one value in all of the scoring calls, so its interval is too narrow."
        for name in goal.needed
        if name in experiment.varying and name in intervals and intervals[name][0] == intervals[name][1]
    ]

    # The calls that chose the winner are many, and their verdict stands unless the fresh ones refute it.
    unmet = []
    for side in goal.sides:
        ends = sorted(
            side.sign * (end - side.bound) for end in intervals.get(side.name, (-math.inf, math.inf))
        )
        confirmed = ends[1] <= 0 and (ends[0] < ends[1] or side.name not in experiment.varying)
        if not confirmed and not (experiment.shown_feasible and ends[0] <= 0):
            unmet.append(str(side))
    if unmet:
        warnings.append(
            f"No parameters were found that meet the constraints with 95% confidence. The answer is the nearest to it, "
            f"and is not shown to meet {' and '.join(unmet)}."
        )
    elif gain is not None and gain < 0 and not goal.sides:
        warnings.append("The start scored better than the answer: keep it, or raise the budget.")
    if not any(call.phase == "search" for call in experiment.calls) and not experiment.leg.first:
        warnings.append("The budget did not pay for one step of the search: raise it.")
    figures = {
        "best": experiment.space.named(experiment.best),
        "cost": outputs.get(goal.objective),
        "cost_interval": intervals.get(goal.objective),
        "outputs": outputs,
        "intervals": intervals,
        "gain": gain,
        "gain_interval": gain_interval,
        "feasible": not unmet,
    }
    return figures, warnings


def _samples(calls: Sequence[Call]) -> dict[str, np.ndarray]:
    """The finite values of each output."""
    samples: dict[str, list[float]] = {}
    for call in calls:
        for name, value in (call.outputs or {}).items():
            if math.isfinite(value):
                samples.setdefault(name, []).append(value)
    return {name: np.array(values) for name, values in samples.items()}


def _interval(values: np.ndarray, may_be_chance: bool) -> Interval:
    if may_be_chance and np.isin(values, (0, 1)).all():
        return share_interval(float(values.mean()), len(values))
    return skewed_mean_interval(values)[1]


def _gain(experiment: Experiment, scoring: Scoring) -> tuple[float | None, Interval | None]:
    if not scoring.start:
        return 0.0, (0.0, 0.0)
    start, winner = (experiment.rows(calls)[:, 0] for calls in (scoring.start, scoring.winner))
    gains = start - winner[: len(start)]
    if np.ptp(start) == np.ptp(gains) == 0:  # the pairs show no noise, but the winner's other calls may
        gains = start[0] - winner
    gains = gains[np.isfinite(gains)]
    return skewed_mean_interval(gains) if len(gains) > 1 else (None, None)
