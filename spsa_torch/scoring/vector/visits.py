"""The states in which the estimate of a gap tries its moves: the policy's own, and those that straying paths reach."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.savings import Costs
from spsa_torch.interfaces.vector_dynamics import Actor, Paths
from spsa_torch.scoring.vector.moves import Moves
from spsa_torch.scoring.vector.simulation import first_paths
from spsa_torch.scoring.vector.work import Metered

FEWEST_PATHS = 16
SHORTEST, LONG, _USUAL_LONGEST, LONGEST = 50, 100, 200, 2000  # steps of a path, without a horizon
_WEIGHT_LEFT = 0.3  # after the span
_SPANS = 3  # in a life
_CHEAPER = 0.2  # a share of the settled cost
_LOOK_BACK = 150  # steps
_PILOT_SHARE = 0.3  # of the steps that are left, at most
_WHOLE_SHARE = 0.5  # the same, for paths up to a far horizon
_WHOLE_PATHS, _WHOLE_PASSES = 24, 10  # about the least that the searches take, of paths up to the horizon
_LUMP = 10  # times the mean cost of a period
_MOST_STRAYING = 0.5  # the share of its steps in which a path makes a random move
_STUBBORN = 1 / 3  # the share of the exploring paths that keep to a move for over SHORTEST steps


class Whole(NamedTuple):
    """The means of a policy's paths up to the horizon, which scale what is saved in windows of them."""

    cost: float
    steps: float
    """Each counts with its discount."""


class Subject(NamedTuple):
    """A policy whose gap is sought, and what is known of where it goes."""

    dynamics: Metered
    actor: Actor
    settled: Paths | None
    """States that long paths have reached under it, each as often as its cost counts."""
    span: int = 0
    """The steps from the start within which most of the cost falls, or in which the paths settle."""
    passed: Paths | None = None
    """States on the way there, if it is long."""
    doubtful: bool = False
    """Whether it may be in a trap, or its paths had not settled when the work for them ended."""
    life: int = LONGEST
    """The steps after which next to no weight is left."""
    whole: Whole | None = None
    """Set if the horizon is too far for whole paths. Windows then begin in the `settled` states, of all periods."""

    @property
    def periods(self) -> int | None:
        """The horizon, if paths run up to it."""
        return None if self.whole else self.dynamics.problem.horizon

    def with_span(self, generator: torch.Generator) -> "Subject":
        """After a few paths from the start. They go on while they have weight left, and lie outside the usual states.

        Those are the states of as many settled paths or, without them, their own of a while before.
        """
        dynamics, count, settled = self.dynamics, FEWEST_PATHS, self.settled
        if horizon := dynamics.problem.horizon:
            affordable = dynamics.steps_left(_WHOLE_PATHS, _WHOLE_PASSES) >= horizon
            return self if affordable or horizon <= LONG else self._in_windows(horizon, generator)
        seen, weights = [first_paths(dynamics, count, generator)[0]], [torch.ones(count, dtype=torch.float64)]
        usual = [drawn(settled, count, generator)] if settled else []
        steps = min(int(_PILOT_SHARE * dynamics.steps_left(count * (1 + len(usual)), 1)), LONGEST)
        rollout = dynamics.rollout(Paths.cat(seen + usual), self.actor, steps, generator)
        sums, doubtful, life = torch.zeros(()), False, LONGEST
        for done, step in enumerate(rollout, 1):
            seen.append(step.paths.take(slice(count)))
            usual.append(step.paths.take(slice(count, None)))
            weights.append(weights[-1] * step.discount[:count].cpu())
            sums = sums + torch.stack([step.cost, step.duration]).view(2, -1, count).sum(2).cpu()
            if weights[-1].mean() < _WEIGHT_LEFT:
                life = _SPANS * (done + 1)
                break
            if done % SHORTEST == 0:
                others = [settled, *usual] if settled else seen[: max(done // 2, done - _LOOK_BACK)]
                if not _lie_outside(seen[-1], others):
                    break
        else:
            doubtful = True
        if len(seen) <= 1 + SHORTEST:  # the usual paths see enough
            return self._replace(doubtful=doubtful, life=life)
        early, *late = (sums[0] / sums[1]).tolist()
        doubtful |= any(Costs(cost, early).saving > _CHEAPER for cost in late)
        rows = torch.multinomial(torch.cat(weights), 1024, replacement=True, generator=generator)
        passed = Paths.cat(seen).take(rows)
        return self._replace(
            settled=settled if dynamics.average else passed,
            span=len(seen) - 1,
            passed=passed,
            doubtful=doubtful,
        )

    def _in_windows(self, horizon: int, generator: torch.Generator) -> "Subject":
        """After a few whole paths. Windows would seldom hold a period that bears much of the cost, such as a fine."""
        dynamics, count = self.dynamics, FEWEST_PATHS
        if horizon > _WHOLE_SHARE * dynamics.steps_left(count, 1):
            return self
        seen, weights = [dynamics.start(count, generator)], [torch.ones(count, dtype=torch.float64)]
        costs = []
        for step in dynamics.rollout(seen[0], self.actor, horizon, generator):
            costs.append((weights[-1] * step.cost.cpu()).mean())
            seen.append(step.paths)
            weights.append(weights[-1] * step.discount.cpu())
        cost, weight = torch.stack(costs), torch.cat(weights)
        passed = Paths.cat(seen).take(torch.multinomial(weight, 4096, replacement=True, generator=generator))
        whole = Whole(float(cost.sum()), float(weight.sum()) / count)
        doubtful = bool(cost.abs().max() > _LUMP * cost.abs().sum() / whole.steps)
        return self._replace(settled=passed, passed=passed, whole=whole, doubtful=doubtful)

    def succeeded_by(self, actor: Actor, ends: Paths) -> "Subject":
        """The same for a challenger, whose paths in a trial have reached these `ends`."""
        self.dynamics.add_challenger()
        return self._replace(
            actor=actor, settled=ends if self.dynamics.average else self.passed, life=LONGEST
        )

    def moves_and_states(self, budget: int, generator: torch.Generator) -> tuple[Moves, Paths]:
        """The moves to try, and the states of paths that follow the policy."""
        first, steps = self._first(budget, generator)
        own = self._follow(first, self.actor, steps, generator)
        some = drawn(own, 2048, generator)
        return Moves(self.dynamics, some, self.actor(some), generator), own

    def path_length(self, budget: int, usual_paths: int) -> int:
        """The steps of paths that share `budget`."""
        return self.periods or min(max(budget // usual_paths, SHORTEST), _USUAL_LONGEST)

    def strayed_states(self, moves: Moves, budget: int, generator: torch.Generator) -> Paths:
        """Of paths that make a random move now and then, each at a rate of its own."""
        first, steps = self._first(budget, generator)
        chances = _MOST_STRAYING * torch.linspace(0, 1, len(first.state) + 1)[1:] ** 2
        straying = self._straying(moves, chances, torch.tensor(1), generator)
        return self._follow(first, straying, steps, generator)

    def explored_states(self, moves: Moves, budget: int, generator: torch.Generator) -> Paths:
        """Of paths that keep to a random move for a while, and so reach states that the policy never does.

        Half of them begin at the start, or on the way from it, which the policy may have left for good.
        """
        dynamics, steps = self.dynamics, self.dynamics.problem.horizon or LONG
        count = max(budget // steps, FEWEST_PATHS)
        first = drawn(self.passed, count, generator) if self.passed else dynamics.start(count, generator)
        if self.settled:
            anew = torch.arange(count, device=first.state.device) % 2 == 0
            first = first.where(anew, drawn(self.settled, count, generator))
        holds = (SHORTEST ** torch.linspace(0, 1 / (1 - _STUBBORN), count)).long()
        straying = self._straying(moves, torch.full((count,), _MOST_STRAYING), holds, generator)
        explored = self._follow(first, straying, steps, generator)
        return Paths.cat([first, explored, self.passed or first])

    def _straying(self, moves: Moves, chances: Tensor, holds: Tensor, generator: torch.Generator) -> Actor:
        """Each path thinks again after its `holds` steps, and then with its `chances` takes to a random move.

        They begin with all the moves in turn, so that none is left untried by chance.
        """
        count, steps = len(chances), itertools.count(1)
        held = torch.arange(count) % len(moves)

        def stray(paths: Paths) -> Tensor:
            nonlocal held
            action = moves.apply(paths, self.actor(paths), held)
            straying = torch.rand(count, generator=generator)
            move = torch.randint(len(moves), (count,), generator=generator).where(straying < chances, -1)
            held = move.where(next(steps) % holds == 0, held)
            return action

        return stray

    def _first(self, budget: int, generator: torch.Generator) -> tuple[Paths, int]:
        steps = self.path_length(budget, 128)
        count = max(budget // steps, FEWEST_PATHS // 2)
        if self.settled is None:
            return first_paths(self.dynamics, count, generator)[0], steps
        return drawn(self.settled, count, generator), steps

    def _follow(self, paths: Paths, actor: Actor, steps: int, generator: torch.Generator) -> Paths:
        dynamics, count, seen = self.dynamics, len(paths.state), []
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


def _lie_outside(paths: Paths, others: list[Paths]) -> bool:
    """Whether most of `paths` lie outside the range of the `others`."""
    low, high = Paths.cat(others).state.aminmax(dim=0)
    return bool(((paths.state < low) | (paths.state > high)).any(1).double().mean() > 0.5)


def drawn(paths: Paths, count: int, generator: torch.Generator) -> Paths:
    return paths.take(torch.randint(len(paths.state), (count,), generator=generator))
