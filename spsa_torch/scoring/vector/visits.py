"""The states in which the estimate of a gap tries its moves: the policy's own, and those that detours reach."""

from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.savings import Costs
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.scoring.vector.moves import Moves
from spsa_torch.scoring.vector.simulation import first_paths

FEWEST_PATHS = 16
SHORTEST, _USUAL_LONGEST, LONG, LONGEST = 50, 200, 300, 2000  # steps of a path, without a horizon
_WEIGHT_LEFT = 0.3  # after the span
_CHEAPER = 0.2  # a share of the settled cost
_MOST_STRAYING = 0.5  # the share of its steps in which a path makes a random move


class Subject(NamedTuple):
    """A policy whose gap is sought, and what is known of where it goes."""

    dynamics: Dynamics
    actor: Actor
    settled: Paths | None
    """States that long paths have reached under it, each as often as its cost counts."""
    span: int = 0
    """The steps from the start within which most of the cost falls, or in which the paths settle."""
    passed: Paths | None = None
    """States on the way there, if it is long."""
    unsettled: bool = False
    """Whether the budget has cut the span short, while the paths still reached new states."""

    @property
    def slow(self) -> bool:
        """Whether its paths still reach new states after hundreds of steps, at a time whose costs count."""
        return self.span > LONG

    def with_span(self, budget: int, generator: torch.Generator) -> "Subject":
        """After a few long paths from the start. They go on while they have weight left and still reach new states."""
        dynamics, count = self.dynamics, FEWEST_PATHS
        if dynamics.problem.horizon or budget // count <= SHORTEST:
            return self
        seen, weights = [dynamics.start(count, generator)], [torch.ones(count, dtype=torch.float64)]
        unsettled = False
        for step in dynamics.rollout(seen[0], self.actor, min(budget // count, LONGEST), generator):
            seen.append(step.paths)
            weights.append(weights[-1] * step.discount.cpu())
            if weights[-1].mean() < _WEIGHT_LEFT:
                break
            if len(seen) % LONG == 0:
                earlier = Paths.cat(seen[: -LONG // 2])
                if not _lie_outside(step.paths.state, earlier.state):
                    break
        else:
            unsettled = _lie_outside(seen[-1].state, Paths.cat(seen[: len(seen) // 2]).state)
        if len(seen) <= SHORTEST:  # the usual paths see enough
            return self
        rows = torch.multinomial(torch.cat(weights), 1024, replacement=True, generator=generator)
        passed = Paths.cat(seen).take(rows)
        settled = self.settled if dynamics.average else passed
        return self._replace(settled=settled, span=len(seen) - 1, passed=passed, unsettled=unsettled)

    def may_be_trapped(self, generator: torch.Generator) -> bool:
        """Whether paths from the start stay long in states unlike the settled ones, and much cheaper."""
        dynamics, count = self.dynamics, FEWEST_PATHS
        if not dynamics.average or self.settled is None:
            return False
        both = Paths.cat([first_paths(dynamics, count, generator)[0], drawn(self.settled, count, generator)])
        late = list(dynamics.rollout(both, self.actor, SHORTEST, generator, 2))[SHORTEST // 2 :]
        state, cost, duration = (
            torch.stack(part).unflatten(1, (2, count))
            for part in zip(*((s.paths.state, s.cost, s.duration) for s in late), strict=True)
        )
        early, settled = (cost.sum((0, 2)) / duration.sum((0, 2))).tolist()
        usual = torch.cat([state[:, 1].flatten(0, 1), self.settled.state])
        return Costs(settled, early).saving > _CHEAPER and _lie_outside(state[:, 0].flatten(0, 1), usual)

    def moves_and_states(self, budget: int, generator: torch.Generator) -> tuple[Moves, Paths]:
        """The moves to try, and the states of paths that follow the policy."""
        first, steps = self._first(budget, generator)
        own = self._follow(first, self.actor, steps, generator)
        some = drawn(own, 2048, generator)
        return Moves(self.dynamics, some, self.actor(some), generator), own

    def path_length(self, budget: int, usual_paths: int) -> int:
        """The steps of paths that share `budget`."""
        return self.dynamics.problem.horizon or min(max(budget // usual_paths, SHORTEST), _USUAL_LONGEST)

    def trial_length(self, budget: int, usual_paths: int) -> int:
        """As `path_length`, but over the whole span if `budget` allows. A slow policy gets as long again to settle."""
        wanted = min(self.span * (1 + self.slow), budget // FEWEST_PATHS, LONGEST)
        return max(self.path_length(budget, usual_paths), wanted)

    def strayed_states(
        self, moves: Moves, budget: int, generator: torch.Generator, longest_hold: int = 1
    ) -> Paths:
        """Of paths that make a random move now and then.

        With a `longest_hold`, they keep to a move for up to about so many steps, and half of them begin at the start
        or on the way from it. Both reach states that the policy has left for good.
        """
        first, steps = self._first(budget, generator)
        count = len(first.state)
        holds, held = longest_hold ** torch.rand(count, generator=generator), torch.full((count,), -1)
        chances = torch.stack([_MOST_STRAYING * torch.linspace(0, 1, count + 1)[1:] ** 2, 1 / holds])
        if longest_hold > 1:
            anew = torch.arange(count, device=first.state.device) % 2 == 0
            early = (
                drawn(self.passed, count, generator) if self.passed else self.dynamics.start(count, generator)
            )
            first, chances[0] = early.where(anew, first), _MOST_STRAYING

        def stray(paths: Paths) -> Tensor:
            straying, changing = torch.rand(2, count, generator=generator) < chances
            held[changing] = torch.randint(len(moves), (count,), generator=generator).where(straying, -1)[
                changing
            ]
            return moves.apply(paths, self.actor(paths), held)

        return self._follow(first, stray, steps, generator)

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


def _lie_outside(states: Tensor, others: Tensor) -> bool:
    """Whether most of `states` lie outside the range of the `others`."""
    low, high = others.aminmax(dim=0)
    return bool(((states < low) | (states > high)).any(1).double().mean() > 0.5)


def drawn(paths: Paths, count: int, generator: torch.Generator) -> Paths:
    return paths.take(torch.randint(len(paths.state), (count,), generator=generator))
