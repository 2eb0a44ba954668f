"""How much a better policy could still save on a vector problem, from fresh simulation alone.

Two searches propose challengers, which then run beside the policy on common random numbers. The first looks far ahead
in a coarse model, and the second is a step of policy iteration. A challenger that surely saves much takes the policy's
place, one more step follows, and the savings add up.

If there is none, the gap is small, and the step of policy iteration measures it. The fitted advantages along a
challenger's paths sum to what it should save (Kakade and Langford, "Approximately Optimal Approximate Reinforcement
Learning", 2002), which noise makes too high. What it does save is too low. The gap lies between the two. That estimate
is withheld if the policy seems trapped, if its paths have not settled, or if even the most cautious challenger has
done much harm.
"""

import math
from collections.abc import Callable, Sequence

import torch

from spsa_torch._errors import InputError
from spsa_torch.algorithms.savings import LARGE_ESTIMATE, LARGE_SAVING, Costs, saving_between
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.scoring.vector.challengers import SURE_SAVING, Challenger, improvement_step, look_ahead
from spsa_torch.scoring.vector.visits import Subject
from spsa_torch.scoring.vector.work import Metered, OutOfWorkError

_FAR_SHARE, _NEAR_SHARE, _LAST_SHARE = 0.25, 0.8, 0.95  # of what is left, for each search in turn
_WILD = 0.3  # a fit that overstates a saving by this share of the cost says nothing of the gap


@torch.no_grad()
def estimate_gap(
    dynamics: Dynamics,
    actor: Actor,
    budget: int,
    seed: int,
    settled: Paths | None = None,
    work: float = math.inf,
) -> float | None:
    """From at most about `budget` transitions and so much `work`. None if they cannot tell whether the gap is large.

    `settled` are states that long paths have reached under the policy. Without them, paths begin at the start.
    """
    generator, winners = stream(seed, "improvement"), list[Challenger]()
    try:
        subject = Subject(Metered(dynamics.problem, budget, work), actor, settled).with_span(generator)
    except InputError:
        return None

    def attempt(search: Callable[..., list[Challenger]], share: float) -> list[Challenger]:
        nonlocal subject
        try:
            found = search(subject, share, generator)
        except (OutOfWorkError, InputError):  # the simulator need not hold where the policy never goes
            return []
        if sure := [each for each in found if each.measured.at_least(2) > SURE_SAVING]:
            winners.append(max(sure, key=lambda each: each.proved))
            subject = subject.succeeded_by(winners[-1].actor, winners[-1].ends)
        return found

    far, near = attempt(look_ahead, _FAR_SHARE), attempt(improvement_step, _NEAR_SHARE)
    if winners:
        last = attempt(improvement_step, _LAST_SHARE) or near
        return _large_gap(winners, unfinished=any(each is winners[-1] for each in last))
    if not near:
        return None
    gap, backfired = _small_gap(near, far), near[-1].measured.at_least(-2) < -LARGE_SAVING
    return None if (subject.doubtful or backfired) and (gap or 0.0) <= LARGE_ESTIMATE else gap


def _large_gap(winners: list[Challenger], unfinished: bool) -> float:
    """Each has saved on the one before. If the budget has ended before the savings, half of the last comes again."""
    cost = left = winners[0].expected.own
    for each in winners:
        own, other = each.measured.costs
        # If a trial finds its policy dearer than the last one left it, part of its saving has been counted.
        left -= (own - other) * (left / own if 0 < left < own else 1.0)
    if unfinished:
        left -= winners[-1].measured.share / 2 * abs(left)
    return Costs(cost, left).gap


def _is_precise(challenger: Challenger) -> bool:
    """Whether its trial would have shown a large saving."""
    return 2 * challenger.measured.error <= LARGE_SAVING


def _small_gap(challengers: list[Challenger], others: Sequence[Challenger] = ()) -> float | None:
    """By the challengers whose two savings tell anything. The most cautious one makes too few moves for that.

    It is at least what any of them has proved, and what any of the `others` has surely saved.
    """
    *bold, cautious = challengers
    told = [(saving, each) for each in bold if (saving := _likely_saving(each, cautious)) is not None]
    shares = [*told, *((each.proved, each) for each in challengers)]
    shares += [(each.measured.at_least(2), each) for each in others]
    saved = max(0.0, *(share * each.measured.costs.scale for share, each in shares))
    cost, precise = cautious.expected.own, any(_is_precise(each) for _, each in told)
    return Costs(cost, cost - saved).gap if precise or saved >= LARGE_ESTIMATE * abs(cost) > 0 else None


def _likely_saving(challenger: Challenger, cautious: Challenger) -> float | None:
    """Between the fitted saving and the measured one, once both are rid of what errors can explain."""
    hoped, (found, error) = challenger.expected.saving, (challenger.measured.share, challenger.measured.error)
    if hoped - found >= _WILD:
        return None
    # The cautious challenger shares the values' errors. Half of what it promised in vain, or lost, is put down to them.
    lost = max(-cautious.measured.at_least(-1), 0.0)
    hoped, found = max(hoped - (cautious.shortfall - lost) / 2, 0.0), found + lost / 2
    # Before the trial, any saving between −hoped and hoped was as likely as another: a variance of hoped²/3.
    found *= hoped**2 / (hoped**2 + 3 * error**2 or 1.0)
    return saving_between(Costs(1.0, 1 - hoped), Costs(1.0, 1 - found))
