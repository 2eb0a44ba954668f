"""How much a better policy could still save on a vector problem, from fresh simulation alone.

A step of policy iteration, with fitted advantages, gives challengers. They then run beside the policy on common random
numbers. The fitted advantages along a challenger's paths sum to what it should save (Kakade and Langford,
"Approximately Optimal Approximate Reinforcement Learning", 2002), which noise makes too high. What it does save is too
low. The gap lies between the two. One step gets only part of the way from a poor policy, so a challenger that proves
far better takes the policy's place, and is challenged in turn.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.tabular.gap import LARGE_ESTIMATE, Costs, saving_between
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, NotFiniteError, Paths
from spsa_torch.scoring.vector.advantages import Advantages, transitions_per_state
from spsa_torch.scoring.vector.moves import Moves
from spsa_torch.scoring.vector.simulation import first_paths

_ROUNDS = (0.7, 0.15, 0.15)  # shares of the budget. Only a large saving is followed by another round.
_LARGE_SAVING = 0.05
_VISITS_SHARE, _TRIAL_SHARE = 0.12, 0.3  # of a round's budget
_CAUTION = (0.0, 1.0, 3.0)  # each challenger makes the moves whose gain exceeds so many standard errors
_MOST_STRAYING = 0.5  # a path's chance of a random move in a step
_FEWEST_STATES, _FEWEST_PATHS = 100, 16
_SHORTEST, _LONGEST = 50, 200  # steps of a path, without a horizon


class Challenger(NamedTuple):
    actor: Actor
    expected: Costs
    """By the fitted advantages."""
    measured: Costs
    error: float
    """The standard error of the measured saving."""

    @property
    def proved(self) -> float:
        """A saving that it has at least."""
        return self.measured.saving - self.error


@torch.no_grad()
def estimate_gap(
    dynamics: Dynamics, actor: Actor, budget: int, seed: int, settled: Paths | None = None
) -> float | None:
    """From at most about `budget` transitions. None if they cannot tell whether the gap is large.

    `settled` are states that long paths have reached under the policy. Without them, paths begin at the start.
    """
    cost, saved = None, 0.0
    for number, share in enumerate(_ROUNDS):
        generator = stream(seed, f"improvement {number}")
        if not (challengers := _challengers(dynamics, actor, settled, int(share * budget), generator)):
            break
        bold, best = challengers[0], max(challengers, key=lambda each: each.proved)
        cost = bold.measured.own if cost is None else cost
        # If this round finds the policy dearer than the last one left it, part of its saving has been counted.
        left, own, scale = cost - saved, best.measured.own, best.measured.scale
        scale *= left / own if 0 < left < own else 1.0
        if best.proved - best.error > _LARGE_SAVING:
            actor, saved = best.actor, saved + best.measured.saving * scale
            continue
        # A later round is small, so its noise would swamp what the earlier ones have proved.
        between = 0.0 if number else saving_between(bold.expected, bold.measured)
        saved += max((between or 0.0) * bold.expected.scale, best.proved * scale)
        if (between is None or 2 * bold.error > _LARGE_SAVING) and saved < LARGE_ESTIMATE * abs(cost):
            return None
        break
    return None if cost is None else Costs(cost, cost - saved).gap


def _challengers(
    dynamics: Dynamics, actor: Actor, settled: Paths | None, budget: int, generator: torch.Generator
) -> list[Challenger]:
    """The boldest comes first. There are none if the budget is too small, or if some move sets off an explosion."""
    if budget < 2 * _FEWEST_PATHS * (1 + len(_CAUTION)) * (dynamics.problem.horizon or _SHORTEST):
        return []
    try:
        moves, own, strayed = _visits(dynamics, actor, settled, int(_VISITS_SHARE * budget), generator)
        count = int((1 - _VISITS_SHARE - _TRIAL_SHARE) * budget) // transitions_per_state(moves)
        if count < _FEWEST_STATES:
            return []
        fitted = Advantages(
            dynamics, actor, moves, _drawn(Paths.cat([own, strayed]), count, generator), generator
        )
        found = _trial(fitted, own, int(_TRIAL_SHARE * budget), generator)
    except NotFiniteError:
        return []
    return found if all(math.isfinite(each.proved + each.expected.saving) for each in found) else []


def _visits(
    dynamics: Dynamics, actor: Actor, settled: Paths | None, budget: int, generator: torch.Generator
) -> tuple[Moves, Paths, Paths]:
    """The moves, the states of paths that follow the policy, and those of paths that stray from it now and then."""
    steps = dynamics.problem.horizon or min(max(budget // 256, _SHORTEST), _LONGEST)
    count = max(budget // (2 * steps), _FEWEST_PATHS // 2)
    first = (
        first_paths(dynamics, count, generator)[0] if settled is None else _drawn(settled, count, generator)
    )

    def follow(paths: Paths, actor: Actor) -> Paths:
        seen = []
        for _ in range(steps):
            seen.append(paths)
            step = dynamics.step(paths, actor(paths), generator)
            paths, ended = (
                step.paths,
                torch.rand(count, generator=generator).to(step.discount) >= step.discount,
            )
            if ended.any():  # so that states are seen as often as the discount weighs them
                paths = dynamics.start(count, generator).where(ended, paths)
        return Paths.cat(seen[steps // 4 :] if dynamics.average else seen)

    def stray(paths: Paths) -> Tensor:
        numbers = torch.randint(len(moves), (count,), generator=generator)
        straying = torch.rand(count, generator=generator) < chances
        return moves.apply(paths, actor(paths), numbers.where(straying, -1))

    own, chances = follow(first, actor), _MOST_STRAYING * torch.linspace(0, 1, count + 1)[1:] ** 2
    some = _drawn(own, 2048, generator)
    moves = Moves(dynamics, some, actor(some), generator)
    return moves, own, follow(first, stray)


def _trial(fitted: Advantages, usual: Paths, budget: int, generator: torch.Generator) -> list[Challenger]:
    """Paths that are cut short are completed by the policy's fitted values, and their saving is extrapolated."""
    dynamics, copies = fitted.dynamics, 1 + len(_CAUTION)
    steps = dynamics.problem.horizon or min(max(budget // 1024, _SHORTEST), _LONGEST)
    count = max(budget // (copies * steps), _FEWEST_PATHS)
    first = _drawn(usual, count, generator) if dynamics.average else dynamics.start(count, generator)
    paths, caution = Paths.cat([first] * copies), torch.tensor([math.inf, *_CAUTION]).repeat_interleave(count)
    total, time, promised = torch.zeros(3, copies * count, dtype=torch.float64)
    weight = torch.ones_like(total)
    for _ in range(steps):
        action, gain = _improved(fitted, paths, caution[:, None])
        step = dynamics.step(paths, action, generator, copies)
        total, promised = total + weight * step.cost.cpu(), promised + weight * gain
        paths, time, weight = step.paths, time + step.duration.cpu(), weight * step.discount.cpu()
        if not weight.any():
            break
    total, time, promised, weight, rest = (
        part.view(copies, count) for part in (total, time, promised, weight, weight * fitted.values(paths))
    )
    covered = time.mean(1) if dynamics.average else (1 - weight.mean(1)).clamp_min(1 / steps)
    cost = total[0].mean() / covered[0] if dynamics.average else (total + rest)[0].mean()
    net = total + rest - cost * time * dynamics.average
    savings = (net[0] - net) / covered[:, None]

    def challenger(k: int) -> Challenger:
        expected, measured = (
            Costs(float(cost), float(cost - saving))
            for saving in (promised[k].mean() / covered[k], savings[k].mean())
        )
        error = float(savings[k].std()) / math.sqrt(count) / measured.scale
        return Challenger(
            lambda paths: _improved(fitted, paths, _CAUTION[k - 1])[0], expected, measured, error
        )

    return [challenger(k) for k in range(1, copies)]


def _improved(fitted: Advantages, paths: Paths, caution: Tensor | float) -> tuple[Tensor, Tensor]:
    """A challenger's actions, and what they should save."""
    gains, errors = fitted.gains(paths)
    action, made = fitted.moves.best(paths, fitted.actor(paths), (gains - caution * errors).nan_to_num(0.0))
    return action, (gains * made).sum(1)


def _drawn(paths: Paths, count: int, generator: torch.Generator) -> Paths:
    return paths.take(torch.randint(len(paths.state), (count,), generator=generator))
