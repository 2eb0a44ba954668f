"""The check of the coupled actor's estimate against autograd through a linear-quadratic model.

A user's simulator need not be differentiable, so the check brings its own. It runs the method's own probes,
rollouts and loss. Autograd differentiates the same rollouts' mean cost through their first action.
"""

from typing import Any

import torch
from torch import Tensor

from spsa_torch.algorithms.vector.probes import closeness, draw_probes, surrogate_loss
from spsa_torch.algorithms.vector.rollouts import Bundle, Rollouts, draw_seed
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Paths
from spsa_torch.optim import Box
from spsa_torch.optim._verdict import CrossCheck, compare
from spsa_torch.policies.vector_networks import OwnPolicy, PolicyLayout, blank_layer
from spsa_torch.scoring.gradcheck.base import GradientCheck

_STATES, _LATER_STEPS, _REPEATS, _MOST_SAMPLES = 256, 3, 400, 300


class LinearQuadratic(VectorSimulator):
    """s′ = As + Bu + noise, at a cost of |s′|² + |u|². With `Choices`, u is one of two fixed vectors."""

    def __init__(self, actions: Box | Choices) -> None:
        super().__init__(actions, discount=0.9)
        self.drift = torch.tensor([[0.9, 0.4, 0.0], [0.0, 0.8, 0.3], [0.1, 0.0, 0.7]], dtype=torch.float64)
        self.push = torch.tensor([[0.0, 0.2], [1.0, 0.0], [0.3, 0.8]], dtype=torch.float64)

    def initial_state(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randn(count, 3, generator=generator, dtype=torch.float64)

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        force = action if action.is_floating_point() else (action[:, None] - 0.3).expand(-1, 2).double()
        after = state @ self.drift.T + force @ self.push.T + 0.3 * self.initial_state(len(state), generator)
        return after, after.square().sum(1) + force.square().sum(1)


class CoupledCheck(GradientCheck[Any, Any]):
    def thorough(self) -> list[CrossCheck]:
        return [
            self._check("SPSA's slope in the action, on a linear-quadratic model", Box([-50, -50], 50)),
            self._check("The softmax's gradient for two choices, on the same model", Choices(2)),
        ]

    def _check(self, title: str, actions: Box | Choices) -> CrossCheck:
        problem, generator = LinearQuadratic(actions), stream(self.seed, "gradcheck")
        rollouts, layer = Rollouts(problem), blank_layer(3, 2)
        torch.nn.init.normal_(layer.weight, std=0.3, generator=generator)
        policy = OwnPolicy(PolicyLayout.of(actions, 3, None, 0), layer)
        pool = Paths(problem.initial_state(_STATES, generator))

        def sample() -> Tensor:
            with torch.no_grad():
                outputs = policy.outputs(pool.state, None, None)
            probes = draw_probes(policy, outputs, _STATES, policy.unit / 2, 0.0, generator)
            assert probes is not None
            origins = pool.take(probes.rows)
            first, _ = rollouts.run(Bundle.copies_of(origins, 2), probes.actions, 1, draw_seed(generator))
            cost = rollouts.run(first, [policy], _LATER_STEPS, draw_seed(generator))[0].cost
            outputs = policy.outputs(pool.state, None, None)
            loss = surrogate_loss(policy, outputs, probes, cost[0] - cost[1], 0.0)
            return torch.autograd.grad(loss, layer.weight)[0].double()

        objective = _objective(problem, policy, pool.state.repeat(_REPEATS, 1), draw_seed(generator))
        target = torch.autograd.grad(objective, layer.weight)[0].double()
        return compare(title, sample, target, most_samples=_MOST_SAMPLES)


def _objective(problem: LinearQuadratic, policy: OwnPolicy, states: Tensor, seed: int) -> Tensor:
    """The mean cost, as a function of the weights that choose the first action."""
    held = {name: weight.detach() for name, weight in policy.named_parameters()}

    def total(action: Tensor) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        state, cost = problem(states, action, generator)
        for step in range(1, 1 + _LATER_STEPS):
            action = torch.func.functional_call(policy, held, (state, None, None))
            state, later = problem(state, action, generator)
            cost = cost + 0.9**step * later
        return cost

    scores, level = policy.outputs(states, None, None)
    if level is not None:
        return total(level).mean()
    costs = torch.stack([total(torch.full((len(states),), choice)) for choice in (0, 1)], 1)
    # Drawing states in proportion to 4·p·(1 − p) scales the gradient by a number that Adam divides out.
    scale = closeness(scores[:, 0].diff().detach(), 0.0).mean() / 4
    return (scores[:, 0].softmax(1) * costs).sum(1).mean() / scale
