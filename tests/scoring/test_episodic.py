import numpy as np
import pytest
import torch
from torch import nn

from spsa_torch import Episodic, fit


class Shifted(nn.Module):
    def __init__(self, shift):
        super().__init__()
        self.weight, self.shift = nn.Parameter(torch.zeros((), dtype=torch.float64)), shift

    def forward(self, state):
        return torch.distributions.Normal((self.weight + self.shift).expand(len(state)), 0.1)


class Aim(Episodic):
    """Each policy that it makes has another fixed shift."""

    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng(3)

    def make_policy(self):
        return Shifted(self.rng.normal())

    def start(self, count, generator):
        return torch.zeros(count, 1)

    def forward(self, state, action, generator):
        return state, (action - 1) ** 2, torch.ones(len(state), dtype=torch.bool)


class KnownAim(Aim):
    def exact_cost(self, policy):
        return (policy.weight + policy.shift - 1) ** 2 + 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Aim, KnownAim])
def test_the_module_that_is_scored_is_the_one_that_was_trained(kind):
    result = fit(kind(), budget=1e4)
    assert result.cost == pytest.approx(KnownAim().exact_cost(result.policy_module.module).item(), rel=0.1)
