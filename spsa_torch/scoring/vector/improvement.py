"""How much a better policy could still save on a vector problem, from fresh simulation alone.

A problem with few states and actions is a table, and gets a table's estimate. For any other, two searches propose
challengers, which then run beside the policy on common random numbers. The first looks far ahead in a coarse model,
and the second is a step of policy iteration. A challenger that surely saves much takes the policy's place, a further
step follows, and the savings add up.

A table whose list of states is cut off cannot see beyond it, so the first search follows if it has found little.

The last step measures what is left. The fitted advantages along a challenger's paths sum to what it should save
(Kakade and Langford, "Approximately Optimal Approximate Reinforcement Learning", 2002), which noise makes too high.
What it does save is too low. The gap lies between the two. A small estimate is withheld if the policy seems trapped,
if its paths have not settled, if the coarse model promises much and its policy is no worse, or if even the most
cautious challenger has done much harm.
"""

import contextlib
import math
import statistics
from collections.abc import Callable

import torch

from spsa_torch._errors import DivergedError, InputError
from spsa_torch.algorithms.savings import LARGE_ESTIMATE, LARGE_SAVING, VAGUE, Costs, saving_between
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.scoring.vector.challengers import Challenger, improvement_step, look_ahead
from spsa_torch.scoring.vector.table import table_gap
from spsa_torch.scoring.vector.visits import Subject
from spsa_torch.scoring.vector.work import Metered, OutOfWorkError, allowed_search, straying

_FAR_SHARE, _NEAR_SHARE, _LAST_SHARE = 0.25, 0.8, 0.95  # of what is left, for each search in turn
_WILD = 1.0  # a fit that promises this share of the cost, and saves nothing, says nothing of the gap


@torch.no_grad()
def estimate_gap(
    dynamics: Dynamics,
    actor: Actor,
    budget: int,
    seed: int,
    settled: Paths | None = None,
    work: float = math.inf,
    trained: int | None = None,
) -> float | None:
    """From at most about `budget` transitions and so much `work`. None if they cannot tell whether the gap is large.

    `settled` are states that long paths have reached under the policy. Without them, paths begin at the start.
    The transitions that the policy was `trained` on limit those of the searches, and say how much noise it has met.
    """
    metered, actor = Metered(dynamics.problem, budget, work), straying()(actor)
    subject, generator, table = Subject(metered, actor, settled), stream(seed, "improvement"), None
    # The simulator need not hold where the policy never goes.
    with contextlib.suppress(InputError, DivergedError):
        table = table_gap(metered, actor, stream(seed, "table"))
    if trained:
        most = allowed_search(trained) * (_FAR_SHARE if table else 1)
        metered.transitions = min(metered.transitions, int(most))
    if table:
        return (_far_gap(subject, generator) or table.gap) if table.may_hide_more else table.gap
    return searched_gap(subject, generator, max(metered.transitions, 1) / trained if trained else 1.0)


def _far_gap(subject: Subject, generator: torch.Generator) -> float | None:
    """By a look far ahead alone, if its challenger surely saves much."""
    try:
        (challenger,) = look_ahead(subject.with_span(generator), _NEAR_SHARE, generator)
    except (OutOfWorkError, InputError):
        return None
    saving = max(challenger.measured.share, _promised(challenger))
    return _less(challenger.expected.own, saving).gap if challenger.is_sure else None


@torch.no_grad()
def searched_gap(subject: Subject, generator: torch.Generator, noise_share: float = 1.0) -> float | None:
    """By the two searches. `noise_share` is as in `saving_between`."""
    winners = list[Challenger]()
    try:
        subject = subject.with_span(generator)
    except InputError:
        return None

    def attempt(search: Callable[..., list[Challenger]], share: float) -> list[Challenger]:
        nonlocal subject
        try:
            found = search(subject, share, generator)
        except (OutOfWorkError, InputError):  # the simulator need not hold where the policy never goes
            return []
        if sure := [each for each in found if each.is_sure]:
            winners.append(max(sure, key=lambda each: each.proved))
            subject = subject.succeeded_by(winners[-1].actor, winners[-1].ends)
        return found

    far, last = attempt(look_ahead, _FAR_SHARE), attempt(improvement_step, _NEAR_SHARE)
    if winners and _holds(last, winners[-1]):
        last = attempt(improvement_step, _LAST_SHARE) or last
    if winners:
        costs = _after(winners, last, noise_share)
    elif last and (saving := _step_saving(last, noise_share)) is not None:
        costs = _less(last[-1].expected.own, max([saving, *map(_far_saving, far)]))
        backfired = last[-1].measured.at_least(-2) < -LARGE_SAVING
        if costs.gap <= LARGE_ESTIMATE:
            hinted = any(each.expected.saving > VAGUE and each.measured.share > 0 for each in far)
            return None if subject.doubtful or backfired or hinted else costs.gap
    elif far and (far_saving := _far_saving(far[0])) > LARGE_SAVING:
        costs = _less(far[0].expected.own, far_saving)
    else:
        return None
    # The gap is large. If even a coarse chain's policy is a match for this one, the chain's promise counts too.
    matches = [each for each in far if each.measured.at_least(-1) >= 0 and _is_precise(each)]
    return max([costs.gap, *(_less(costs.own, _promised(each)).gap for each in matches)])


def _far_saving(challenger: Challenger) -> float:
    """A coarse chain's policy seldom beats a good one. If it does, and has promised much, there is more to be had."""
    if challenger.proved > 0 and challenger.expected.saving > VAGUE:
        return _promised(challenger)
    return challenger.measured.at_least(3)


def _promised(challenger: Challenger) -> float:
    return _between(challenger.expected.saving, challenger.measured.share) or 0.0


def _after(winners: list[Challenger], last: list[Challenger], noise_share: float = 1.0) -> Costs:
    """The policy's cost and the best one. Each winner has saved on the one before, and the `last` step tells the rest.

    If that step had a winner too, the budget has ended before the savings, and at least half of the last comes again.
    """
    cost = left = winners[0].expected.own
    for each in winners:
        own, other = each.measured.costs
        # If a trial finds its policy dearer than the last one left it, part of its saving has been counted.
        left -= (own - other) * (left / own if 0 < left < own else 1.0)
    rest = (_step_saving(last, noise_share) or 0.0) if last else 0.0
    if _holds(last, winners[-1]):
        rest = max(rest - winners[-1].measured.share, winners[-1].measured.share / 2)
    return Costs(cost, _less(left, rest).challenger)


def _step_saving(challengers: list[Challenger], noise_share: float = 1.0) -> float | None:
    """The mean of what the bold challengers tell, or what any has proved. The cautious one makes too few moves to tell.

    None if it is small, and yet they have promised a large one that their trial is too noisy to rule out.
    """
    *bold, cautious = challengers
    told = [
        (saving, each) for each in bold if (saving := _likely_saving(each, cautious, noise_share)) is not None
    ]
    likely = statistics.fmean([saving for saving, _ in told] or [0.0])
    saving = max(likely, *(each.proved for each in challengers))
    clear = any(_is_precise(each) or each.expected.saving < LARGE_SAVING for _, each in told)
    return saving if clear or saving >= LARGE_ESTIMATE else None


def _likely_saving(challenger: Challenger, cautious: Challenger, noise_share: float) -> float | None:
    """Between the fitted saving and the measured one, once both are rid of what errors can explain."""
    hoped, found, error = challenger.expected.saving, challenger.measured.share, challenger.measured.error
    if (hoped >= _WILD or error > VAGUE) and challenger.proved <= 0:
        return None
    # The cautious challenger shares the values' errors. Half of what it promised in vain is put down to them.
    hoped = max(hoped - min(cautious.shortfall, cautious.expected.saving) / 2, 0.0)
    # Before the trial, any saving between −hoped and hoped was as likely as another: a variance of hoped²/3.
    return _between(hoped, found * hoped**2 / (hoped**2 + 3 * error**2 or 1.0), noise_share)


def _between(hoped: float, found: float, noise_share: float = 1.0) -> float | None:
    return saving_between(Costs(1.0, 1 - hoped), Costs(1.0, 1 - found), noise_share=noise_share)


def _is_precise(challenger: Challenger) -> bool:
    """Whether its trial would have shown a large saving."""
    return 2 * challenger.measured.error <= LARGE_SAVING


def _holds(challengers: list[Challenger], one: Challenger) -> bool:
    return any(each is one for each in challengers)


def _less(cost: float, share: float) -> Costs:
    return Costs(cost, cost - share * abs(cost))
