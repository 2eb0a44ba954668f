"""Follows copies of a batch of paths on common random numbers, and totals their costs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.policies.vector_networks import Choose, Decider


class Bundle(NamedTuple):
    """Several copies of n paths. Row ``k·n + i`` of `paths` is copy k of path i, and the tensors are (copies, n)."""

    paths: Paths
    factor: Tensor
    """The discount on all later costs, which is 0 where a path has ended."""
    cost: Tensor
    """The discounted cost so far. It is infinite where a path has overflowed."""
    duration: Tensor

    @classmethod
    def at(cls, paths: Paths, factor: Tensor) -> "Bundle":
        return cls(paths, factor, torch.zeros_like(factor), torch.zeros_like(factor))

    @classmethod
    def copies_of(cls, paths: Paths, copies: int) -> "Bundle":
        factor = paths.state.new_ones(copies, len(paths.state), dtype=torch.float64)
        return cls.at(Paths.cat([paths] * copies), factor)

    @property
    def size(self) -> int:
        return self.factor.shape[1]

    def take(self, columns: Tensor) -> "Bundle":
        rows = torch.cat([columns + copy * self.size for copy in range(len(self.factor))])
        paths = Paths(*(part.index_select(0, rows) for part in self.paths.arguments))
        return Bundle(
            paths, *(part.reshape(-1).index_select(0, rows).view(len(part), -1) for part in self[1:])
        )

    @staticmethod
    def cat(bundles: Sequence["Bundle"]) -> "Bundle":
        copies = len(bundles[0].factor)
        paths = [
            each.paths.take(slice(k * each.size, (k + 1) * each.size))
            for k in range(copies)
            for each in bundles
        ]
        return Bundle(
            Paths.cat(paths),
            *(torch.cat(parts, 1) for parts in zip(*(each[1:] for each in bundles), strict=True)),
        )

    def running(self) -> Tensor:
        """For one copy: a mask (n,) of the paths that have not ended."""
        return self.factor[0] > 0

    def apart(self) -> Tensor:
        """For two copies: a mask (n,) of the pairs whose later costs can still differ."""
        one, other = self.paths.state.tensor_split(2)
        return ((one != other).any(1) & (self.factor[0] > 0)) | (self.factor[0] != self.factor[1])


class Rollouts:
    """All of the method's simulation goes through `run`. `training.sharing` shares it among ranks."""

    def __init__(self, problem: VectorSimulator) -> None:
        self.dynamics = Dynamics(problem)
        self._lenient = Dynamics(problem, allow_overflow=True)

    def inputs(self, paths: Paths) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """What a `Decider` is called with."""
        return self.dynamics.observe(paths.state), paths.period, self.dynamics.feasible(paths.state)

    @torch.no_grad()
    def run(
        self, bundle: Bundle, control: Tensor | Sequence[Decider], steps: int, seed: int, strict: bool = False
    ) -> tuple[Bundle, int]:
        """Advance the paths by `steps` steps, or until all have ended. The number of steps taken comes back too.

        Args:
            bundle: Where they stand.
            control: An action for each row, which is held; or one policy for all copies; or a policy for each.
            steps: How many.
            seed: Fixes the random numbers.
            strict: Refuse a cost or a state that is not finite. Otherwise it ends its path, at an infinite cost,
                since a policy on trial may well be unstable.
        """
        dynamics, generator = self.dynamics if strict else self._lenient, torch.Generator().manual_seed(seed)
        paths, copies = bundle.paths, len(bundle.factor)
        factor, cost, duration = (part.reshape(-1) for part in bundle[1:])
        rules, taken = [] if isinstance(control, Tensor) else [policy.frozen() for policy in control], 0
        while taken < steps:
            taken += 1
            action = control if isinstance(control, Tensor) else self._actions(paths, rules)
            step = dynamics.step(paths, action, generator, copies)
            if not strict:
                step, cost = step.ending_overflows(paths, factor, cost)
            cost, duration = cost.addcmul(factor, step.cost), duration.addcmul(factor, step.duration)
            paths, factor = step.paths, factor * step.discount
            if dynamics.can_end and not factor.any():
                break
        return Bundle(paths, *(part.view(copies, -1) for part in (factor, cost, duration))), taken

    def _actions(self, paths: Paths, policies: Sequence[Choose]) -> Tensor:
        if len(policies) == 1:
            return policies[0](*self.inputs(paths))
        size = len(paths.state) // len(policies)
        shares = (paths.take(slice(k * size, (k + 1) * size)) for k in range(len(policies)))
        return torch.cat([policy(*self.inputs(own)) for policy, own in zip(policies, shares, strict=True)])


Simulate = Callable[..., Bundle]
"""`Rollouts.run`, without its seed."""


def trace(
    first: Bundle, policy: Decider, length: int, simulate: Simulate, wanted: Callable[[Bundle], Tensor]
) -> list[Bundle]:
    """`first`, and the paths after each further step with that step's costs alone, while any of them is `wanted`."""
    trail = [first]
    while len(trail) < length and wanted(trail[-1]).any():
        trail.append(simulate(Bundle.at(trail[-1].paths, trail[-1].factor), [policy], 1))
    return trail


def draw_seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device="cpu"))


def uniform(like: Tensor, generator: torch.Generator, *shape: int) -> Tensor:
    """Numbers in [0, 1) on the device of `like`. They are drawn on the CPU, so a run can resume on any device."""
    return torch.rand(shape or like.shape, generator=generator, device="cpu", dtype=torch.float32).to(
        like.device
    )
