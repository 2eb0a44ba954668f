"""The check of policy search's estimate against autograd through a linear-quadratic model.

An environment cannot be differentiated, so the check brings its own model. It plays the method's own probes of its
own network. Autograd differentiates the mean cost of other paths, simulated apart from the method.
"""

from typing import Any

import torch
from torch import Tensor

from spsa_torch.algorithms.search.method import PolicySearch, paired_differences
from spsa_torch.interfaces.randomness import stream
from spsa_torch.optim import Box
from spsa_torch.optim._verdict import CrossCheck, compare
from spsa_torch.options.search import PolicySearchOptions
from spsa_torch.policies.controllers import ProductNetwork
from spsa_torch.scoring.gradcheck.base import GradientCheck
from spsa_torch.scoring.gradcheck.vector import LinearQuadratic

_STEPS, _PATHS, _BOUND, _MOST_SAMPLES = 4, 50_000, 50.0, 300
_OPTIONS = PolicySearchOptions(pairs=512, width=2, perturbation=1e-4, paths=2, steps=_STEPS)


class SearchCheck(GradientCheck[Any, Any]):
    def thorough(self) -> list[CrossCheck]:
        problem, generator = LinearQuadratic(Box([-_BOUND] * 2, _BOUND)), stream(self.seed, "gradcheck")
        method = PolicySearch(problem, _OPTIONS, self.seed, None)
        method.step()  # it standardises the observations
        network = method.controller
        assert isinstance(network, ProductNetwork)
        network.moments[1:] = torch.tensor([[0.1], [1.5]])
        method.weights += torch.randn(len(method.weights), generator=generator) / (2 * _BOUND)
        method.stage, weights = "descend", method.weights.clone()

        def sample() -> Tensor:
            method.weights.copy_(weights)
            costs = method.player.play(network, method.plan(0.0)).costs
            assert costs is not None
            method.move(paired_differences(costs), 1.0)
            return weights - method.weights

        title = "SPSA's gradient in a network's weights, on a linear-quadratic model"
        target = _gradient(problem, network, weights, generator)
        return [compare(title, sample, target, most_samples=_MOST_SAMPLES, bias=0.01 * target)]


@torch.enable_grad()
def _gradient(
    problem: LinearQuadratic, network: ProductNetwork, weights: Tensor, generator: torch.Generator
) -> Tensor:
    weights = weights.clone().requires_grad_()
    act, state = network.continuous(weights[None]), problem.initial_state(_PATHS, generator)
    total = torch.zeros(())
    for step in range(_STEPS):
        state, cost = problem(state, act(state[None], None)[0], generator)
        total = total + (problem.discount or 1) ** step * cost.mean()
    return torch.autograd.grad(total, weights)[0]
