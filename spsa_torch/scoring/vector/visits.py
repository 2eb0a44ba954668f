"""The states in which the estimate of a gap tries its moves: the policy's own, and those that detours reach."""

from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.savings import Costs
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.scoring.vector.moves import Moves
from spsa_torch.scoring.vector.simulation import first_paths

FEWEST_PATHS = 16
SHORTEST, _USUAL_LONGEST, _LONGEST = 50, 200, 300  # steps of a path, without a horizon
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
    """The steps from the start within which most of a discounted or total cost falls."""

    def with_span(self, budget: int, generator: torch.Generator) -> "Subject":
        """After a few long paths from the start, unless the aim is an average or there is a horizon."""
        dynamics, count, steps = self.dynamics, FEWEST_PATHS, min(budget // FEWEST_PATHS, _LONGEST)
        if dynamics.average or dynamics.problem.horizon or steps <= SHORTEST:
            return self
        seen, weights = [dynamics.start(count, generator)], [torch.ones(count, dtype=torch.float64)]
        for step in dynamics.rollout(seen[0], self.actor, steps, generator):
            seen.append(step.paths)
            weights.append(weights[-1] * step.discount.cpu())
            if weights[-1].mean() < _WEIGHT_LEFT:
                break
        if len(seen) <= SHORTEST:  # the usual paths see enough
            return self
        rows = torch.multinomial(torch.cat(weights), 1024, replacement=True, generator=generator)
        return self._replace(settled=Paths.cat(seen).take(rows), span=len(seen) - 1)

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
        low, high = torch.cat([state[:, 1].flatten(0, 1), self.settled.state]).aminmax(dim=0)
        outside = ((state[:, 0] < low) | (state[:, 0] > high)).any(2)
        return Costs(settled, early).saving > _CHEAPER and bool(outside.double().mean() > 0.5)

    def moves_and_states(self, budget: int, generator: torch.Generator) -> tuple[Moves, Paths]:
        """The moves to try, and the states of paths that follow the policy."""
        first, steps = self._first(budget, generator)
        own = self._follow(first, self.actor, steps, generator)
        some = drawn(own, 2048, generator)
        return Moves(self.dynamics, some, self.actor(some), generator), own

    def path_length(self, budget: int, usual_paths: int, whole_span: bool = False) -> int:
        """The steps of paths that share `budget`."""
        usual = min(max(budget // usual_paths, SHORTEST), _USUAL_LONGEST)
        return self.dynamics.problem.horizon or max(
            usual, min(self.span * whole_span, budget // FEWEST_PATHS)
        )

    def strayed_states(
        self, moves: Moves, budget: int, generator: torch.Generator, longest_hold: int = 1
    ) -> Paths:
        """Of paths that make a random move now and then.

        With a `longest_hold`, they keep to a move for up to about so many steps, and half of them begin at the start.
        Both reach states that the policy has left for good.
        """
        first, steps = self._first(budget, generator)
        count = len(first.state)
        holds, held = longest_hold ** torch.rand(count, generator=generator), torch.full((count,), -1)
        chances = torch.stack([_MOST_STRAYING * torch.linspace(0, 1, count + 1)[1:] ** 2, 1 / holds])
        if longest_hold > 1:
            anew = torch.arange(count, device=first.state.device) % 2 == 0
            first, chances[0] = self.dynamics.start(count, generator).where(anew, first), _MOST_STRAYING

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


def drawn(paths: Paths, count: int, generator: torch.Generator) -> Paths:
    return paths.take(torch.randint(len(paths.state), (count,), generator=generator))
