"""A run from its first call to its last, and each phase's share of the budget."""

import contextlib
from typing import NamedTuple

import numpy as np

from spsa_torch.tuning.experiment import Experiment, OutOfCallsError
from spsa_torch.tuning.feasibility import fall_back, meet_constraints
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.search import ParameterSearch
from spsa_torch.tuning.selection import select

_CHECK_AND_STEP = 9  # calls: three at the start, and the smallest step
_CALLS_FOR_ENTRY = 40  # in the first steps


class Scoring(NamedTuple):
    winner: list[Call]
    start: list[Call]
    """On the first of the winner's seeds. There are none if the winner is the start."""


def run_phases(experiment: Experiment) -> Scoring:
    """The shares are of ``experiment.budget`` as it stands at each step, for a limit on the time may change it."""
    experiment.near_best = experiment.measure("check", np.tile(experiment.leg.start, (3, 1)), [0, 0, 1])
    with contextlib.suppress(OutOfCallsError):
        search = _search(experiment)
        (meet_constraints if experiment.goal.sides else select)(experiment, search)
    if not experiment.shown_feasible:
        fall_back(experiment)
    return _score(experiment)


def _search(experiment: Experiment) -> ParameterSearch:
    search = ParameterSearch(experiment)
    search.survey()
    # The first steps show whether there is noise and whether a constraint binds, which the shares depend on.
    search.run(lambda: experiment.budget - _first_calls(experiment.budget, experiment.space.size))
    # Perhaps only the start has no noise, as when nothing is ordered there.
    if not experiment.noisy and search.steps:
        again = search.steps[-1][-min(experiment.leg.batch, 16) :]
        experiment.compare("check", np.array([call.point for call in again]), 1)
    search.run(lambda: sum(experiment.scoring_calls) + _calls_after_search(experiment, search))
    return search


def _first_calls(budget: int, entries: int) -> int:
    """A twentieth to a tenth of the budget, or more of a small one, of which a tenth would not pay for a step."""
    usual = min(max(budget // 20, _CALLS_FOR_ENTRY * entries), budget // 10)
    return max(usual, min(int(0.35 * budget), 40), _CHECK_AND_STEP)


def _calls_after_search(experiment: Experiment, search: ParameterSearch) -> int:
    budget, whole = experiment.budget, int(experiment.space.whole.sum())
    if experiment.goal.sides:
        # The margin from a bound, and so what the answer loses, falls only with the root of the later calls.
        return budget if experiment.has_noisy_constraint and search.multipliers.binding else budget // 2
    if experiment.noisy:
        return int((0.15 if whole else 0.06) * budget)
    return min(2 + 6 * whole, max(2, int(0.15 * budget)))


def _score(experiment: Experiment) -> Scoring:
    """The calls come on fresh seeds and decide nothing, so their intervals are not flattered by the choice."""
    if not _works(experiment):
        fallback = experiment.lowest or next((call for call in experiment.calls[::-1] if call.outputs), None)
        experiment.best, experiment.shown_feasible = fallback.point if fallback else experiment.best, False
    best, start = experiment.best, experiment.space.start
    count, paired = experiment.scoring_calls
    paired = 0 if np.array_equal(best, start) else min(paired, experiment.left // 2)
    count = experiment.left - paired if experiment.varying else min(count, experiment.left - paired)
    # Pair by pair, so that the first calls can stand for all if the time runs out.
    streams = np.sort(np.r_[:count, :paired])
    at_start = np.append(False, streams[1:] == streams[:-1])
    calls = experiment.measure("score", np.where(at_start[:, None], start, best), streams)
    return Scoring(
        *([call for call, kind in zip(calls, at_start, strict=False) if kind == k] for k in (0, 1))
    )


def _works(experiment: Experiment) -> bool:
    """An answer that has never been called may lie where the calls fail. If any have, it gets two tries."""
    if experiment.was_called_at(experiment.best) or all(call.outputs for call in experiment.calls):
        return True
    tries = range(min(2, experiment.left - 2))
    return any(experiment.measure("check", experiment.best[None], [0])[0].outputs for _ in tries)
