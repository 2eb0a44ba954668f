import pytest
import torch

from spsa_torch import config
from spsa_torch.exact.model import exact_model_of
from spsa_torch.training.run import Run
from tests.learners import finish, flow, learn, prepare


def optimal_values(run):
    return exact_model_of(run.problem).optimum().values.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("period", [5, 15])
def test_spsa_value_iteration_finds_the_policy_and_every_value(period):
    run = Run(config.load("discounted/spsa-vi", {"problem.period": period}))
    result = finish(run)
    assert result.transitions <= 1e7
    assert result.gap < 1e-3
    assert result.values == pytest.approx(optimal_values(run), rel=0.01)


@pytest.mark.slow
def test_a_discount_near_one_gets_more_updates_within_the_same_budget():
    run = prepare(flow(buffer=10, discount=0.99), "spsa-vi", 2e6)
    result = finish(run)
    assert result.updates >= 1500
    assert result.gap < 5e-3
    assert result.values == pytest.approx(optimal_values(run), rel=0.01)


@pytest.mark.slow
def test_the_published_recursions_stop_on_err_v_near_the_values():
    run = Run(config.load("paper/discounted/spsa-vi"))
    result = finish(run)
    assert run.algorithm.converged
    assert result.metrics["err_V"] <= 0.1
    assert result.values == pytest.approx(optimal_values(run), rel=0.05)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-8])
def test_the_bellman_residual_bounds_the_error_of_classical_value_iteration(tolerance):
    run = prepare(flow(buffer=20, actions=9, discount=0.95), "classical-vi", residual_tolerance=tolerance)
    values = torch.tensor(finish(run).values, dtype=torch.float64)
    error = (values - torch.tensor(optimal_values(run), dtype=torch.float64)).abs().max()
    assert run.algorithm.converged
    assert 0.1 * tolerance < error / values.max() <= tolerance


def test_a_hot_boltzmann_law_overstates_the_values():
    problem = flow(buffer=20, actions=9, discount=0.9)
    optimal = exact_model_of(problem).optimum().values
    cold, hot = (
        torch.tensor(learn(problem, "boltzmann-vi", updates=300, temperature=temperature).values)
        for temperature in (1e-3, 1.0)
    )
    assert (cold / optimal - 1).abs().max() < 0.02
    assert (hot / optimal).min() > 1.2
