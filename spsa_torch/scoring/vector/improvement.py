"""How much a better policy could still save on a vector problem, from fresh simulation alone.

A step of policy iteration, with fitted advantages, gives challengers. They then run beside the policy on common random
numbers. The fitted advantages along a challenger's paths sum to what it should save (Kakade and Langford,
"Approximately Optimal Approximate Reinforcement Learning", 2002), which noise makes too high. What it does save is too
low. The gap lies between the two. One step gets only part of the way from a poor policy, so a challenger that proves
far better takes the policy's place, and is challenged in turn. If even the most cautious challenger falls far short of
its promise, the fitted values are wrong, and the same samples are fitted again under a strong discount. The fit
that keeps more of its promise stands. In a box, unless the step has shown the gap to be small, linear corrections of
the actions are tried too, which need no values.

In a trap no single change pays. A server that has given up a full queue gains nothing by serving one job there, and nor
does a walker by one step towards a distant reward. So a policy that seems to be trapped first meets the best policy
of a coarse model, and one that survives the step of policy iteration meets constant actions. The coarse model is
also the last resort where the trial is too noisy to prove one step's saving, as for an option that is exercised early.

A small estimate is withheld where it cannot be believed: if the policy seems trapped, if a constant action was still
ahead when the budget ended, if the policy's paths had not settled by then, or if even the most cautious challenger has
done much harm.
"""

import contextlib
from collections.abc import Sequence

import torch

from spsa_torch.algorithms.savings import LARGE_ESTIMATE, LARGE_SAVING, Costs, saving_between
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, NotFiniteError, Paths
from spsa_torch.optim import Box
from spsa_torch.scoring.vector.challengers import (
    SURE_SAVING,
    Challenger,
    NoTrialError,
    affords,
    constant_actions,
    detour,
    greedy_trial,
    improvement_step,
)
from spsa_torch.scoring.vector.corrections import linear_corrections
from spsa_torch.scoring.vector.visits import Subject

# Of the budget. Only a sure saving is followed by another round, so constant actions may take the later ones' shares.
_PILOT_SHARE, _ROUNDS, _ROUNDS_IN_A_TRAP = 0.04, (0.66, 0.15, 0.15), (0.46, 0.3, 0.2)
_PLAINLY_SMALL = 0.01
_WILD = 0.3  # a fit that overstates a saving by this share of the cost says nothing of the gap
_MOST_REPEATED = 0.3
_RETRIAL_SHARE = 0.65  # of what the first round has left


@torch.no_grad()
def estimate_gap(
    dynamics: Dynamics, actor: Actor, budget: int, seed: int, settled: Paths | None = None
) -> float | None:
    """From at most about `budget` transitions. None if they cannot tell whether the gap is large.

    `settled` are states that long paths have reached under the policy. Without them, paths begin at the start.
    """
    generator, subject = stream(seed, "improvement"), Subject(dynamics, actor, settled)
    try:
        trapped = affords(subject, budget, 2) and subject.may_be_trapped(generator)
        if trapped or not dynamics.average:
            subject = subject.with_span(int(_PILOT_SHARE * budget), generator)
        budgets = [int(share * budget) for share in (_ROUNDS_IN_A_TRAP if trapped else _ROUNDS)]
        if trapped and (winner := _winner([detour(subject, budgets.pop(0), generator)])):
            return _large_gap(subject, winner, budgets, generator)
        first = improvement_step(subject, budgets.pop(0), generator)
    except (NoTrialError, NotFiniteError):
        return None
    left, ahead, winner = sum(budgets), list[Challenger](), _winner(first.challengers)
    if isinstance(dynamics.problem.actions, Box) and (winner or not _is_plainly_small(first.challengers)):
        found, spent = linear_corrections(
            subject, winner.actor if winner else actor, first.own, left, generator
        )
        if corrected := _winner(found):
            return max(_large_gap(subject, each, [], generator) for each in (corrected, winner or corrected))
        budgets, left = [each * (left - spent) // left for each in budgets], left - spent
    if winner:
        return _large_gap(subject, winner, budgets, generator)
    retrial = int(_RETRIAL_SHARE * left)
    with contextlib.suppress(NotFiniteError):
        if not _is_noisy(first.challengers):
            ahead, spent = constant_actions(subject, first, left, generator)
            left, retrial = left - spent, min(retrial, left - spent)
    if winner := _winner(ahead):
        return _large_gap(subject, winner, [], generator)
    with contextlib.suppress(NoTrialError, NotFiniteError):
        if _has_misled(first.challengers) and affords(subject, 2 * retrial, 1 + len(first.challengers)):
            second = greedy_trial(subject, first.fitted.short_sighted(), first.own, retrial, generator)
            left -= retrial
            if winner := _winner(second.challengers):
                return _large_gap(subject, winner, [left], generator)
            first = min(first, second, key=lambda each: each.challengers[-1].shortfall)
        if _is_noisy(first.challengers) and (winner := _winner([detour(subject, left, generator)])):
            return _large_gap(subject, winner, [], generator)
    gap = _small_gap(first.challengers, ahead)
    backfired = first.challengers[-1].measured.at_least(-2) < -LARGE_SAVING
    doubtful = trapped or subject.unsettled or ahead or backfired
    return None if doubtful and (gap or 0.0) <= LARGE_ESTIMATE else gap


def _is_plainly_small(challengers: list[Challenger]) -> bool:
    gap = _small_gap(challengers)
    return gap is not None and gap < _PLAINLY_SMALL and not _has_misled(challengers)


def _has_misled(challengers: list[Challenger]) -> bool:
    """Noise cannot explain the most cautious challenger's shortfall, so a large one shows that the values are wrong."""
    return challengers[-1].shortfall > LARGE_SAVING


def _is_noisy(challengers: list[Challenger]) -> bool:
    return not any(map(_is_precise, challengers[:-1]))


def _is_precise(challenger: Challenger) -> bool:
    """Whether its trial would have shown a large saving."""
    return 2 * challenger.measured.error <= LARGE_SAVING


def _small_gap(challengers: list[Challenger], others: Sequence[Challenger] = ()) -> float | None:
    """By the challengers whose two savings tell anything. The most cautious one makes too few moves for that.

    It is at least what any of them, or of the `others`, has proved.
    """
    *bold, cautious = challengers
    told = [(saving, each) for each in bold if (saving := _likely_saving(each, cautious)) is not None]
    shares = [*told, *((each.proved, each) for each in (*challengers, *others))]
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


def _large_gap(subject: Subject, winner: Challenger, budgets: list[int], generator: torch.Generator) -> float:
    """What `winner` saves, and then what its own challengers do. The next round may refute one of those."""
    cost = winner.expected.own
    left, surely = _less(cost, winner, winner.measured.share), False
    before = left
    for budget in budgets:
        average = subject.dynamics.average
        subject = subject._replace(actor=winner.actor, settled=winner.ends if average else None)
        try:
            found = improvement_step(subject, budget, generator, short_sighted=average)
        except (NoTrialError, NotFiniteError):
            break
        if average:  # its paths go on from the last round's, and so show what took long to come
            low, high = found.trial.bounds()
            if low > winner.expected.own:
                return Costs(cost, before).gap
            before = left = min(left, high)
        winner = max(found.challengers, key=lambda each: each.proved)
        surely = winner.measured.at_least(2) > 0
        left = _less(left, winner, winner.measured.share if surely else max(winner.proved, 0.0))
        if not surely:
            break
    if surely:  # the budget has ended before the savings have, so the last one is taken to come once more
        left -= min(winner.measured.share, _MOST_REPEATED) * abs(left)
    return Costs(cost, left).gap


def _less(left: float, challenger: Challenger, saving: float) -> float:
    """If a round finds the policy dearer than the last one `left` it, part of its saving has been counted."""
    own, scale = challenger.expected.own, challenger.measured.costs.scale
    return left - saving * scale * (left / own if 0 < left < own else 1.0)


def _winner(challengers: list[Challenger]) -> Challenger | None:
    """The best of those that have surely saved enough for another round to be worth while."""
    sure = [each for each in challengers if each.measured.at_least(2) > SURE_SAVING]
    return max(sure, key=lambda each: each.proved, default=None)
