"""Three ways to find a policy that may be better than a given one. Each ends in a trial on fresh paths."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.savings import Costs
from spsa_torch.interfaces.vector_dynamics import Actor, Paths
from spsa_torch.scoring.vector.advantages import TRANSITIONS_TO_FOLLOW, Advantages
from spsa_torch.scoring.vector.aggregation import best_moves, spread_evenly
from spsa_torch.scoring.vector.trial import Saving, Trial
from spsa_torch.scoring.vector.visits import FEWEST_PATHS, LONG, LONGEST, SHORTEST, Subject, drawn

# Shares of the budget for the policy's own states, for those of straying paths, for the fit and for the trial.
_STEP_SHARES, _DETOUR_SHARES = (0.06, 0.06, 0.58, 0.3), (0.025, 0.125, 0.45, 0.4)
_CAUTION = (0.0, 1.0, 3.0)  # each challenger makes the moves whose gain exceeds so many standard errors
_FEWEST_STATES, _USUAL_PATHS = 100, 192
_LONGEST_HOLD = 12
_MOST_CONSTANTS, _FIRST_TRY = 6, 6400  # transitions of each

SURE_SAVING = 0.025
"""A challenger that has surely saved this share is challenged in turn."""


class NoTrialError(Exception):
    """The budget is too small, or the savings are not finite."""


class Challenger(NamedTuple):
    actor: Actor
    ends: Paths
    """Where its paths in the trial have ended."""
    expected: Costs
    measured: Saving

    @property
    def proved(self) -> float:
        """A saving that it has at least."""
        return self.measured.at_least(1)

    @property
    def shortfall(self) -> float:
        """By how much at least it has saved less than it should have."""
        return max(self.expected.saving - self.measured.at_least(-1), 0.0)


class Improvement(NamedTuple):
    challengers: list[Challenger]
    """The boldest comes first."""
    trial: Trial
    fitted: Advantages
    own: Paths
    """States of the policy."""


def affords(subject: Subject, budget: int, copies: int) -> bool:
    """Whether the shortest trial of so many policies takes at most half of `budget`."""
    dynamics = subject.dynamics
    steps = dynamics.problem.horizon or max(SHORTEST, 0 if dynamics.average else subject.span)
    return budget >= 2 * FEWEST_PATHS * copies * steps


def improvement_step(
    subject: Subject, budget: int, generator: torch.Generator, short_sighted: bool = False
) -> Improvement:
    """A step of policy iteration, with fitted advantages."""
    dynamics, actor = subject.dynamics, subject.actor
    if not affords(subject, budget, 1 + len(_CAUTION)):
        raise NoTrialError
    for_own, for_strayed, for_fit, for_trial = (int(share * budget) for share in _STEP_SHARES)
    moves, own = subject.moves_and_states(for_own, generator)
    tries = 1 + len(moves)
    if for_fit // (tries + TRANSITIONS_TO_FOLLOW) < _FEWEST_STATES:
        raise NoTrialError
    # Trying the moves gets at least a third of the fit's transitions, and following the policy from there the rest.
    count = for_fit // (tries + min(2 * tries, TRANSITIONS_TO_FOLLOW))
    strayed = subject.strayed_states(moves, for_strayed, generator)
    tried = moves.try_all(drawn(Paths.cat([own, strayed]), count, generator), actor, generator)
    fitted = Advantages(dynamics, actor, moves, tried, for_fit - count * tries, generator)
    return greedy_trial(
        subject, fitted.short_sighted() if short_sighted else fitted, own, for_trial, generator
    )


def greedy_trial(
    subject: Subject, fitted: Advantages, own: Paths, budget: int, generator: torch.Generator
) -> Improvement:
    """Of the challengers that make the moves which pay by `fitted`. `own` are states of the policy."""
    copies = 1 + len(_CAUTION)

    def act(paths: Paths) -> tuple[Tensor, Tensor]:
        caution = torch.tensor([math.inf, *_CAUTION]).repeat_interleave(len(paths.state) // copies)
        return _improved(fitted, caution[:, None], paths)

    steps = subject.trial_length(budget // copies, _USUAL_PATHS)
    trial = Trial(subject.dynamics, own, act, copies, steps, budget, generator)
    challengers = [
        Challenger(
            partial(_improved_action, fitted, caution),
            trial.ends[k],
            trial.expected(k),
            trial.measured(k, fitted.values),
        )
        for k, caution in enumerate(_CAUTION, 1)
    ]
    if not all(math.isfinite(each.measured.error + each.expected.saving) for each in challengers):
        raise NoTrialError
    return Improvement(challengers, trial, fitted, own)


def detour(subject: Subject, budget: int, generator: torch.Generator) -> Challenger:
    """A coarse model's best policy. It runs from the start, since it may avoid a trap and yet not find the way out."""
    if not affords(subject, budget, 5):
        raise NoTrialError
    for_own, for_strayed, for_fit, for_trial = (int(share * budget) for share in _DETOUR_SHARES)
    actor, (moves, _) = subject.actor, subject.moves_and_states(for_own, generator)
    strayed = subject.strayed_states(moves, for_strayed, generator, _LONGEST_HOLD)
    origins = spread_evenly(strayed, max(for_fit // (1 + len(moves)), 1), generator)
    numbers = best_moves(moves, moves.try_all(origins, actor, generator))

    def challenger(paths: Paths) -> Tensor:
        return moves.apply(paths, actor(paths), numbers(paths))

    def act(paths: Paths) -> tuple[Tensor, float]:
        own = torch.arange(len(paths.state)) < len(paths.state) // 2
        return moves.apply(paths, actor(paths), numbers(paths).masked_fill(own, -1)), 0.0

    steps = subject.trial_length(for_trial // 2, FEWEST_PATHS)
    trial = Trial(subject.dynamics, None, act, 2, steps, for_trial, generator)
    return Challenger(challenger, trial.ends[1], trial.expected(1), trial.plain(1))


def constant_actions(
    subject: Subject, step: Improvement, budget: int, generator: torch.Generator
) -> tuple[list[Challenger], int]:
    """Each holds one part of the action at one value. Of many, those run that `step` has found least harmful.

    On short paths a constant may only put off its costs, or escape a rare loss. So the paths of those that seem to
    save are doubled in length, for as long as they do. Returns those that are still ahead, and the transitions spent.
    """
    dynamics, fitted = subject.dynamics, step.fitted
    steps = dynamics.problem.horizon or max(min(subject.span, LONG), 2 * SHORTEST)
    moves, some = fitted.moves, drawn(step.own, 256, generator)
    action = subject.actor(some)
    worthwhile = (moves.kept.cpu() == 0) & moves.changes(some, action).any(0)
    order = fitted.gains(some, action)[0].mean(0).argsort(descending=True, stable=True)
    most = min(budget // (FEWEST_PATHS * steps), 1 + _MOST_CONSTANTS)
    numbers = [-1, *order[worthwhile[order]].tolist()][:most]
    if (copies := len(numbers)) < 2:
        return [], 0

    def moved(numbers: list[int], paths: Paths) -> Tensor:
        by_path = torch.tensor(numbers).repeat_interleave(len(paths.state) // len(numbers))
        return moves.apply(paths, subject.actor(paths), by_path)

    def act(paths: Paths) -> tuple[Tensor, float]:
        return moved([numbers[k] for k in going], paths), 0.0

    going, first = [*range(copies)], min(budget // 3, _FIRST_TRY * copies)
    trial = Trial(dynamics, step.own, act, copies, steps, first, generator)
    while ahead := [k for k in going[1:] if trial.plain(k).at_least(1) > SURE_SAVING]:
        going = [0, *ahead]
        more = min(
            trial.steps, LONGEST - trial.steps, (budget - trial.transitions) // (trial.count * len(going))
        )
        if 2 * more < trial.steps or all(map(trial.has_ended, ahead)):
            break
        trial.go_on(act, going, more)
    challengers = [
        Challenger(
            partial(moved, [numbers[k]]),
            trial.ends[k],
            trial.expected(k),
            trial.plain(k) if trial.has_ended(k) else trial.measured(k, fitted.values),
        )
        for k in ahead
    ]
    return challengers, trial.transitions


def _improved(fitted: Advantages, caution: Tensor | float, paths: Paths) -> tuple[Tensor, Tensor]:
    """A challenger's actions, and what they should save."""
    own = fitted.actor(paths)
    gains, errors = fitted.gains(paths, own)
    action, made = fitted.moves.best(paths, own, (gains - caution * errors).nan_to_num(0.0))
    return action, (gains * made).sum(1)


def _improved_action(fitted: Advantages, caution: float, paths: Paths) -> Tensor:
    return _improved(fitted, caution, paths)[0]
