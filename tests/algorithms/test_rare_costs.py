"""A loss that strikes in few blocks counts at its mean, in every family's default method."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli

from spsa_torch import Box, Choices, Episodic, System, samplers
from spsa_torch.algorithms.rare_costs import OutlyingGradients
from spsa_torch.algorithms.tabular.outliers import find_outliers
from spsa_torch.algorithms.tabular.step_factors import StepFactors
from spsa_torch.interfaces.tabular import Transitions
from tests.learners import flow, prepare
from tests.rare_events import wrecks
from tests.tabular import Insurance, Precaution


def learned(problem, method, budget, **options):
    run = prepare(problem, method, budget, **options)
    run.algorithm.advance(math.inf)
    return run


def insured_cost(cover, generator):
    """Full cover costs 1, and none 5.5 on average."""
    loss = 5000 * (samplers.uniform(len(cover), generator=generator) < 1e-3)
    return cover + (1 - cover) * (0.5 + loss)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("actions", "method", "budget"), [(Choices(2), "rpafa2", 4e5), (Box(0.0, 1.0), "aca2", 5e5)]
)
def test_a_table_insures_against_a_rare_loss(actions, method, budget):
    policy = learned(Insurance(1e-3, actions), method, budget).policy().table()
    assert min(row[-1] for row in policy) > 0.998  # within 1% of the least cost


@pytest.mark.slow
def test_states_that_each_meet_a_loss_only_a_few_times_learn_from_each_other():
    problem = Precaution(50, 1e-3)
    assert problem.gap(learned(problem, "aca2", 5e6).policy()) < 0.01


def test_normalized_steps_alone_do_not():
    policy = learned(Insurance(1e-3), "rpafa2", 2e5, rare_costs=False).policy().table()
    assert min(row[-1] for row in policy) < 0.5


class Cover(System):
    copies = 1

    def __init__(self):
        super().__init__(Box([0.0], [1.0]), memory=1)

    def initial_state(self, copies, generator):
        return torch.zeros(copies)

    def run(self, state, parameters, periods, generator):
        return state, insured_cost(parameters.expand(periods), generator)[None]


@pytest.mark.slow
def test_a_system_insures_against_a_rare_loss():
    covers = [
        learned(Cover(), "spsa", 6e4, updates=400, rare_costs=on).policy().table()[0] for on in (True, False)
    ]
    assert covers[0] > 0.9 > 0.5 > covers[1]


class Odds(nn.Module):
    def __init__(self):
        super().__init__()
        self.logit = nn.Parameter(torch.zeros(()))

    def forward(self, state):
        return Bernoulli(logits=self.logit.expand(len(state)), validate_args=False)


class Voyage(Episodic):
    def make_policy(self):
        return Odds()

    def start(self, count, generator):
        return torch.zeros(count)

    def forward(self, state, action, generator):
        return state, insured_cost(action, generator), torch.ones(len(state), dtype=torch.bool)


@pytest.mark.slow
def test_an_episodic_policy_leans_to_insuring():
    assert learned(Voyage(), "regenerative", 5e4).policy().table()[0] > 1


@pytest.mark.parametrize("chance", [1e-5, 1e-6])
def test_a_conditioned_chain_insures_against_a_rare_wreck(chance):
    run = learned(wrecks(chance), "twisted-actor-critic", 1e7)
    assert run.policy().probabilities[:2, 1].min() > 0.895  # exploration keeps it below 0.9


def test_the_usual_block_s_gradient_takes_on_the_mean_of_the_outlying_ones():
    evener, gradients = OutlyingGradients(1, 1), torch.full((1000, 1, 1), 0.5, dtype=torch.float64)
    gradients[25::50] -= 250
    evened = torch.cat([evener.evened(gradient, 10, update) for update, gradient in enumerate(gradients)])
    usual = evened[500:][gradients[500:, 0] > 0]
    assert usual.tolist() == pytest.approx([0.5 - 250 / 50] * 490, abs=1)


def test_only_a_draw_far_from_all_the_others_is_an_outlier():
    cost = torch.randn(2, 50, 100, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    cost[1, 7, 3], cost[0, 9, 0] = 1e4, -1e3
    cost[0, 20, :30] = 1e4  # too frequent to be rare
    block = Transitions(torch.zeros(cost.shape, dtype=torch.int64), cost)
    outliers = find_outliers(block, torch.zeros(1, dtype=torch.float64), 1.0, None, np.empty((50, 2)))
    assert np.transpose(outliers.places).tolist() == [[1, 7, 3], [0, 9, 0]]
    assert outliers.excess == pytest.approx([1e4, -1e3], abs=60)


def test_many_components_leave_the_plateau_on_which_they_start():
    run = learned(flow(sources=7, buffer=10, period=2), "aca2", 4e5)
    assert run.cost() < 1.03 * run.optimum.cost


def test_a_step_that_a_bound_cuts_off_is_shortened_no_more_than_one_away_from_it():
    before = torch.tensor([[0.02, 0.02, 0.005]], dtype=torch.float64)
    weight = torch.tensor([[0.12, 0.0, 0.0]], dtype=torch.float64)  # after steps of +0.1, −0.1 and −0.1
    StepFactors(before, Box(0.0, 1.0), 0.1).shorten(before, weight, 1.0, 0.1)
    assert weight[0].tolist() == pytest.approx([0.03, 0.01, 0])
