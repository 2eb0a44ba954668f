"""Horizons, total costs and durations, learned and solved, against closed forms and plain loops."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from spsa_torch import (
    Choices,
    FunctionSimulator,
    Grid,
    InputError,
    TupleStates,
    exact,
    fit,
    load_mdp,
    load_policy,
)
from tests.learners import learn, prepare
from tests.tabular import AgeReplacement, Repair, Season, Table

PRICES = [1.0, 2.0, 3.0, 4.0, 6.0]


def best_revenue(seats, periods, discount=1.0):
    values, chances = np.zeros(seats + 1), 0.6 * np.exp(-np.array(PRICES) / 2)
    for _ in range(periods):
        values *= discount
        values[1:] += (chances * (PRICES - np.diff(values)[:, None])).max(1)
    return values[-1]


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("solver", [exact.policy_iteration, exact.value_iteration])
def test_the_solvers_take_a_horizon(solver, discount):
    season = Season(4, 30, Grid(PRICES), discount=discount)
    best = solver(season)
    assert best.cost == pytest.approx(-best_revenue(4, 30, discount or 1))
    assert exact.evaluate_policy(season, actions=best.actions).cost == pytest.approx(best.cost)
    assert exact.evaluate_policy(season, actions=torch.full((5,), 2.0)).cost > best.cost


@pytest.mark.slow
def test_a_season_is_learned_by_default_and_its_policy_takes_the_period(tmp_path):
    result = fit(Season(4, 200, Grid(PRICES)), budget=3e5, out=tmp_path)
    assert result.cost == pytest.approx(-best_revenue(4, 200), rel=0.005)
    policy = load_policy(tmp_path)
    assert (policy(1, 0).item(), policy(4, 199).item()) == (
        6,
        2,
    )  # dear while seats are short, myopic at the end
    assert result.policy[4][199] == [2]
    assert (tmp_path / "policy.csv").read_text().splitlines()[:2] == ["state,period,action", "0,0,1.0"]


@pytest.mark.slow
def test_age_replacement_ends_at_the_least_cost_per_unit_of_time():
    best = scipy.optimize.minimize_scalar(
        lambda age: (5 - 4 * math.exp(-(age**2))) / (math.pi**0.5 / 2 * math.erf(age)), bounds=(0.05, 3)
    )
    result = learn(AgeReplacement(), "fitted-model", 10**6, points=30)
    assert result.optimum == pytest.approx(best.fun)
    assert result.cost == pytest.approx(best.fun, rel=0.005)


@pytest.mark.parametrize(("discount", "cost"), [(None, 5 / 4), (0.5, 5 / (1 - 0.5**4)), (0.1, 2 / 0.9)])
def test_a_file_s_durations_count_in_the_average_and_in_the_discount(tmp_path, discount, cost):
    (path := tmp_path / "trips.csv").write_text(
        "state,action,next_state,probability,cost,duration\nhome,short,home,1,2,1\nhome,long,home,1,5,4\n"
    )
    trips, cost = load_mdp(path, discount=discount, duration="duration"), min(cost, 2 / (1 - (discount or 0)))
    assert exact.policy_iteration(trips).cost == pytest.approx(cost)
    assert exact.value_iteration(trips).cost == pytest.approx(cost)
    assert learn(trips, "fitted-model", 100).cost == pytest.approx(cost)


def test_a_plain_function_may_give_durations_and_is_scored_per_unit_of_time():
    def step(state, action, rng):
        return state, 2.0 + 3 * action, rng.exponential(1 + 3 * action)

    result = fit(FunctionSimulator(step, TupleStates(place=1), Choices(2)), budget=1e4)
    assert result.policy_module((0,)) == 1
    assert result.cost == pytest.approx(5 / 4, rel=0.05)


def errand(**settings):
    """In state 0: wait for ever at 1 a step, or try at 3 a step, which ends with a chance of a half."""
    return Table(
        [[[1, 0], [0.5, 0.5]], [[0, 1], [0, 1]]],
        [[1, 3], [0, 0]],
        start=[1, 0],
        terminal=[False, True],
        **settings,
    )


def test_a_total_cost_is_finite_only_for_a_policy_that_ends():
    problem = errand(discount=1)
    assert exact.policy_iteration(problem).cost == pytest.approx(6, rel=1e-12)
    assert exact.value_iteration(problem).cost == pytest.approx(6)
    assert exact.evaluate_policy(problem, actions=[0, 0]).cost == math.inf
    for method in ("rpafa2", "fitted-model"):
        assert learn(problem, method, 10**4).cost == pytest.approx(6, rel=0.005)
    with pytest.raises(InputError, match="no policy is sure to end"):
        exact.policy_iteration(errand(discount=1, feasible=[[True, False], [True, True]]))


@pytest.mark.parametrize(("make", "what"), [(Season, "a horizon"), (AgeReplacement, "durations")])
def test_another_method_names_the_one_that_takes_the_problem(make, what):
    with pytest.raises(InputError, match=f"aca2 cannot take a problem with {what}: use fitted-model"):
        prepare(make(), "aca2")


def test_a_subclass_s_own_attribute_horizon_sets_none():
    problem = Repair(Choices(3))
    before, problem.horizon = exact.policy_iteration(problem).cost, 3
    assert exact.policy_iteration(problem).cost == before
    assert prepare(problem, "rpafa2", 10**4).score().cost > before
