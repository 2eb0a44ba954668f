"""The estimated gap in a box, where fitted values fail or mislead."""

import pytest
import torch

from spsa_torch import Box, VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.scoring.vector.corrections import Feedback, linear_corrections
from spsa_torch.scoring.vector.improvement import estimate_gap
from spsa_torch.scoring.vector.visits import Subject
from tests.scoring.vector.test_improvement import Crew


class Docking(VectorSimulator):
    """Come to rest at 0 in 20 steps, from far away. The state is the place, the speed and the period."""

    drift, push = torch.tensor([[1.0, 1], [0, 1]]).double(), torch.tensor([0.5, 1]).double()

    def __init__(self):
        super().__init__(Box(-100, 100), horizon=20)
        values, gains = 30 * torch.eye(2).double(), []
        for _ in range(20):  # Riccati's recursion
            gains.insert(0, -self.push @ values @ self.drift / (1 + self.push @ values @ self.push))
            values = self.drift.T @ values @ (self.drift + self.push.outer(gains[0]))
        self.gains = torch.stack(gains)

    def initial_state(self, count, generator):
        state = torch.zeros(count, 3, dtype=torch.float64)
        state[:, 0] = 200 + 40 * torch.randn(count, generator=generator)
        return state

    def forward(self, state, action, generator):
        after = state[:, :2] @ self.drift.T + action * self.push
        after += 0.2 * torch.randn(after.shape, generator=generator)
        fine = 30 * after.square().sum(1) * (state[:, 2] == 19)
        return torch.cat([after, state[:, 2:] + 1], 1), action[:, 0] ** 2 + fine

    def actor(self, strength, bias):
        return lambda paths: strength * (paths.state[:, :2] * self.gains[paths.period]).sum(1, True) + bias

    def cost(self, actor):
        dynamics, generator = Dynamics(self), torch.Generator().manual_seed(0)
        steps = dynamics.rollout(dynamics.start(4000, generator), actor, 20, generator)
        return float(sum(step.cost.mean() for step in steps))


@pytest.mark.slow
@pytest.mark.parametrize(("strength", "bias"), [(0.85, 0.0), (1.0, 0.5)])
def test_a_fine_at_the_horizon_does_not_hide_the_gap(strength, bias):
    problem = Docking()
    actor = problem.actor(strength, bias)
    truth = problem.cost(actor) / problem.cost(problem.actor(1.0, 0.0)) - 1
    assert truth > 0.1
    for seed in range(3):
        assert truth / 2 < estimate_gap(Dynamics(problem), actor, 2 * 10**5, seed) < 1.2 * truth


@pytest.mark.slow
def test_a_correction_that_only_puts_off_its_costs_saves_nothing():
    def actor(paths):  # sending the crew home saves most of the cost for a hundred steps
        return (paths.state > 0) * (8 + paths.state / 8).round().clamp(max=12)

    dynamics, generator = Dynamics(Crew(0.1)), torch.Generator().manual_seed(0)
    *_, last = dynamics.rollout(dynamics.start(64, generator), actor, 600, generator)
    subject = Subject(dynamics, actor, last.paths)
    (challenger,), spent = linear_corrections(subject, actor, last.paths, 10**5, generator)
    assert challenger.measured.share < 0
    assert spent <= 10**5


def test_feedback_leaves_out_what_is_constant_or_repeated_and_keeps_to_the_box():
    entry = torch.linspace(-1, 1, 101, dtype=torch.float64)
    paths = Paths(torch.stack([entry, 1e6 * entry, 0 * entry], 1))
    feedback = Feedback(lambda paths: paths.state[:, :1], Box(-1.0, 1.0), paths)
    assert feedback.features == 2
    shifted = feedback(torch.tensor([[0.5], [0.0]]).double(), paths)
    assert shifted[:, 0].tolist() == pytest.approx((entry + 0.5).clamp(max=1).tolist())
