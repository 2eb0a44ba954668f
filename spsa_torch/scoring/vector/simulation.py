"""Paths that follow one rule, and that notice when they explode."""

from collections.abc import Iterator

import torch

from spsa_torch._errors import InputError
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths, Step
from spsa_torch.problems.vector.network import Network

FEWEST_PATHS = 32
LARGEST_TOTAL = 1e100
"""A sum of costs beyond this has exploded, even if it is still finite."""
EXPLODED = "The system is unstable under this policy: its state or its cost grew until it overflowed."


def first_paths(dynamics: Dynamics, count: int, generator: torch.Generator) -> tuple[Paths, torch.Tensor]:
    """As `Dynamics.start_with_mask`, but the long run of a queueing network begins nearly settled."""
    paths, live = dynamics.start_with_mask(count, generator)
    if isinstance(problem := dynamics.problem, Network) and dynamics.average:
        paths = Paths(problem.settled_state(count, generator))
    return paths, live


class Simulation:
    """Simulations with the same seed see common random numbers, for as long as they hold as many paths."""

    def __init__(self, dynamics: Dynamics, actor: Actor, seed: int) -> None:
        self.dynamics, self.actor, self.seed = dynamics, actor, seed
        self.exploded = False

    def restart(self, count: int, batch: int = 0) -> torch.Tensor:
        """Begin `count` new paths. Returns the mask of those whose first state is not terminal."""
        self.generator = stream(self.seed, f"paths {batch}")
        self.paths: Paths
        self.paths, live = first_paths(self.dynamics, count, self.generator)
        self._scale = 1 + float(self.paths.state.double().abs().max())
        return live

    def steps(self, count: int) -> Iterator[Step]:
        """As `Dynamics.rollout`. What fails on states that have grown a billionfold is nobody's mistake."""
        cost = torch.zeros(())
        try:
            for step in self.dynamics.rollout(
                self.paths, self.actor, 0 if self.exploded else count, self.generator
            ):
                self.paths, cost = step.paths, step.cost
                yield step
        except InputError:
            if self.paths.state.double().abs().max() < 1e9 * self._scale and cost.abs().max() < 1e25:
                raise
            self.exploded = True
