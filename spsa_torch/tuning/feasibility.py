"""The choice of the answer under constraints: the cheapest point whose intervals lie within their bounds.

After the `Refinement` it goes in rounds. Each calls the function at one point, on independent seeds, and calls the
seeds that miss a chance again nearby. The next point is the cheapest on the model that would be shown to be feasible if
all of the calls that are left were spent on it. So the margin is as small as the budget allows, and whole numbers near
a bound are tried while there is time to fall back. If the model has no such point its shape may be wrong, which calls
at one point cannot mend, so early on the rounds alternate with more probes.
"""

import collections
import math

import numpy as np

from spsa_torch.tuning.experiment import Experiment
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.refinement import Refinement
from spsa_torch.tuning.search import ParameterSearch
from spsa_torch.tuning.sites import Sites, among_many

_ROUNDS = 20
_FEWEST_CALLS = 5  # in a round, if there is noise
_PROBING = 2  # rounds' worth of calls that go to more probes at a time
_SLOPES_UNTIL = 0.8  # the share of the rounds that measure slopes too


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
    point, sites, done = experiment.best, Sites(experiment, surface), 0
    while rounds_left := min(_ROUNDS - done, experiment.spare // least):
        count = experiment.spare // rounds_left
        worked = sites.sample(point, count if rounds_left == 1 else count // batch * batch)
        progress, done = (done + 1) / (done + rounds_left), done + 1
        if not sites.rows:  # nothing works here
            point = refinement.working_point() if done == 1 else safest
            continue
        if worked and progress <= _SLOPES_UNTIL:
            sites.probe_missed_seeds()
        point, within_reach = sites.propose(experiment.spare, progress)
        # A last proposal beside a site needs no calls of its own, unless calls can settle the matter exactly.
        trusted = (
            rounds_left == 1 and experiment.has_noisy_constraint and sites.adjoins(point, done / _ROUNDS)
        )
        experiment.best, experiment.shown_feasible = sites.winner([point] * trusted)
        if not worked:
            point = experiment.best
        elif not within_reach and sites.any_broken and progress <= 0.5 and rounds_left > 2 * _PROBING:
            sites.adopt(refinement.probe_again(point, _PROBING * (count // batch * batch)))
            point, done = sites.propose(experiment.spare, progress)[0], done + _PROBING
        elif not within_reach and progress >= 0.5:
            point = next((each for each in fallbacks if (each + 0.0).tobytes() not in sites.rows), point)
    if not experiment.noisy and not experiment.has_noisy_constraint and experiment.lowest is not None:
        experiment.best, experiment.shown_feasible = experiment.lowest.point, True  # no model is needed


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
    seen = set()  # a seed that is called again in the selection has been picked for its outcome
    for call in experiment.calls:
        if call.outputs and call.phase != "search" and (call.phase != "select" or call.seed not in seen):
            by_seed[call.point.tobytes()][call.seed] = call
        seen.add(call.seed)
    excesses = {
        key: experiment.rows(list(calls.values()))[:, experiment.live_columns][:, 1:]
        for key, calls in by_seed.items()
        if len(calls) > 1
    }
    if not excesses:
        return
    noise = np.vstack([rows - rows.mean(0) for rows in excesses.values()]).std(0) + 1e-100
    means = {key: (rows.mean(0) / noise).max(initial=-np.inf) for key, rows in excesses.items()}
    margins = {key: among_many(len(excesses)) / math.sqrt(len(rows)) for key, rows in excesses.items()}
    safest = min(excesses, key=lambda key: means[key] + margins[key])
    own = (experiment.best + 0.0).tobytes()
    if own not in means or means[own] > np.clip(means[safest] + margins[safest], 0, margins[own]):
        experiment.best = np.frombuffer(safest).copy()
