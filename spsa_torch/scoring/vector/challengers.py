"""Two searches for a policy that is better than a given one. Each ends in a trial on fresh paths."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.savings import Costs
from spsa_torch.interfaces.vector_dynamics import Actor, NotFiniteError, Paths
from spsa_torch.scoring.vector.advantages import Advantages
from spsa_torch.scoring.vector.chain import CoarseChain
from spsa_torch.scoring.vector.trial import Saving, Trial
from spsa_torch.scoring.vector.values import TRANSITIONS_TO_FOLLOW
from spsa_torch.scoring.vector.visits import FEWEST_PATHS, LONG, LONGEST, SHORTEST, Subject, drawn
from spsa_torch.scoring.vector.work import OutOfWorkError

# Shares of a search's budget: for the policy's states, for those of straying paths and for the trial. The rest fits.
_STEP_SHARES, _CHAIN_SHARES = (0.06, 0.06, 0.3), (0.04, 0.16, 0.3)
_CAUTION = (0.0, 1.0, 3.0)  # each challenger makes the moves whose gain exceeds so many standard errors
_FEWEST_STATES, _USUAL_PATHS = 100, 192
_SURE_SAVING = 0.025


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
    def is_sure(self) -> bool:
        """Whether it has surely saved enough to take the policy's place."""
        return self.measured.at_least(2) > _SURE_SAVING

    @property
    def shortfall(self) -> float:
        """By how much at least it has saved less than it should have."""
        return max(self.expected.saving - self.measured.at_least(-1), 0.0)


def improvement_step(subject: Subject, share: float, generator: torch.Generator) -> list[Challenger]:
    """A step of policy iteration, on a `share` of what is left. The boldest challenger comes first."""
    dynamics, actor, copies = subject.dynamics, subject.actor, 1 + len(_CAUTION)
    shortest = subject.periods or SHORTEST
    budget = dynamics.transitions_for(share, (2 + copies) * shortest)
    for_own, for_strayed, for_trial = (int(each * budget) for each in _STEP_SHARES)
    for_trial = max(for_trial, FEWEST_PATHS * copies * shortest)
    for_fit = int(budget) - for_own - for_strayed - for_trial
    if budget < 2 * for_trial:
        raise OutOfWorkError
    moves, own = subject.moves_and_states(for_own, generator)
    tries = 1 + len(moves)
    if for_fit // (tries + TRANSITIONS_TO_FOLLOW) < _FEWEST_STATES:
        raise OutOfWorkError
    # Trying the moves gets at least a third of the fit's transitions, and following the policy from there the rest.
    count = for_fit // (tries + min(2 * tries, TRANSITIONS_TO_FOLLOW))
    strayed = subject.strayed_states(moves, for_strayed, generator)
    tried = moves.try_all(drawn(Paths.cat([own, strayed]), count, generator), actor, generator)
    fitted = Advantages(dynamics, actor, moves, tried, for_fit - count * tries, generator)

    def act(paths: Paths) -> tuple[Tensor, Tensor]:
        caution = torch.tensor([math.inf, *_CAUTION]).repeat_interleave(len(paths.state) // copies)
        return _improved(fitted, caution[:, None], paths)

    span = 0 if dynamics.average else min(subject.span, dynamics.steps_left(FEWEST_PATHS, copies))
    steps = min(max(subject.path_length(for_trial // copies, _USUAL_PATHS), span), subject.life)
    trial = Trial(dynamics, own, act, copies, steps, for_trial, generator, subject.whole)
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
        raise NotFiniteError("a challenger's saving is not finite")
    return challengers


def look_ahead(subject: Subject, share: float, generator: torch.Generator) -> list[Challenger]:
    """The best policy of a chain that approximates the problem, on a `share` of what is left, or more if it is ahead.

    It runs from the start, since it may avoid a trap and yet not find the way out. On short paths it may only put off
    its costs, so their length is doubled for as long as its saving is large and shrinks.
    """
    dynamics = subject.dynamics
    shortest = dynamics.problem.horizon or LONG
    budget = dynamics.transitions_for(share, 3 * shortest)
    for_own, for_strayed, for_trial = (int(each * budget) for each in _CHAIN_SHARES)
    for_fit = int(budget) - for_own - for_strayed - for_trial
    if subject.whole or budget < 4 * FEWEST_PATHS * shortest:
        raise OutOfWorkError
    moves = subject.moves_and_states(for_own, generator)[0]
    chain = CoarseChain(
        subject.actor, moves, subject.explored_states(moves, for_strayed, generator), for_fit, generator
    )

    def act(paths: Paths) -> tuple[Tensor, float]:
        return chain.best_action(paths, unchanged=len(paths.state) // 2), 0.0

    trial = Trial(dynamics, None, act, 2, max(subject.span, shortest), for_trial, generator)
    before, saving = math.inf, trial.plain(1)
    while saving.at_least(1) > _SURE_SAVING and saving.at_least(-1) < before:
        trial.thin(max(trial.count // 2, FEWEST_PATHS))
        more = min(trial.steps, LONGEST - trial.steps, dynamics.steps_left(trial.count, 2))
        if trial.has_ended or 2 * more < trial.steps:
            break
        trial.go_on(act, more)
        later = trial.plain(1)  # its fewer paths may have missed a rare loss, and so seem precise
        before, saving = saving.share, Saving(later.costs, max(later.error, saving.error))
    hoped = chain.saving(dynamics.start(_USUAL_PATHS, generator)) * abs(trial.cost)
    return [Challenger(chain.best_action, trial.ends[1], Costs(trial.cost, trial.cost - hoped), saving)]


def _improved(fitted: Advantages, caution: Tensor | float, paths: Paths) -> tuple[Tensor, Tensor]:
    """A challenger's actions, and what they should save."""
    own = fitted.actor(paths)
    gains, errors = fitted.gains(paths, own)
    action, made = fitted.moves.best(paths, own, (gains - caution * errors).nan_to_num(0.0))
    return action, (gains * made).sum(1)


def _improved_action(fitted: Advantages, caution: float, paths: Paths) -> Tensor:
    return _improved(fitted, caution, paths)[0]
