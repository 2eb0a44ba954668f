import itertools

import numpy as np
import pytest
import torch

from spsa_torch import Box, Choices, Grid, InputError, Simulator
from spsa_torch.exact import evaluate_policy, policy_iteration, value_iteration
from spsa_torch.problems.building import shipped_problem
from tests.tabular import Repair


class Table(Simulator):
    def __init__(self, matrices, costs, **settings):
        super().__init__(len(costs), Choices(len(matrices)), **settings)
        self.matrices, self.costs = torch.as_tensor(matrices).double(), torch.as_tensor(costs).double()

    def law(self, action):
        state = torch.arange(self.states)
        return self.matrices[action, state], self.costs[state, action]


def brute_force(matrices, costs, discount):
    """The least mean cost over all deterministic policies, from powers of their lazy chains."""
    state, found = np.arange(len(costs)), []
    for action in itertools.product(range(len(matrices)), repeat=len(costs)):
        matrix, cost, eye = matrices[action, state], costs[state, action], np.eye(len(costs))
        if discount:
            found.append(np.linalg.solve(eye - discount * matrix, cost).mean())
        else:
            found.append((np.linalg.matrix_power((eye + matrix) / 2, 2**16) @ cost).mean())
    return min(found)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("seed", range(8))
def test_both_solvers_find_the_best_of_all_policies(seed, discount):
    """Most of these policies split the chain, or make it periodic; the first action keeps it connected."""
    random, eye = np.random.default_rng(seed), np.eye(5)
    matrices = np.stack([np.roll(eye, 1, 1), eye, eye[random.integers(5, size=(2, 5))].mean(0)])
    costs = random.normal(size=(5, 3))
    problem, best = Table(matrices, costs, discount=discount), brute_force(matrices, costs, discount)
    for solution in (policy_iteration(problem), value_iteration(problem, tolerance=1e-7)):
        assert solution.converged
        assert solution.cost == pytest.approx(best, rel=1e-6)
        assert float(evaluate_policy(problem, actions=solution.actions).cost) == pytest.approx(best, rel=1e-6)


def test_a_cheaper_class_is_found_through_an_unlikely_door():
    problem = Table(np.array([np.eye(2), [[1 - 1e-7, 1e-7], [1, 0]]]), [[2, 3], [1, 3]])
    assert policy_iteration(problem).cost == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [None, 0.9])
def test_the_optimum_in_a_box_is_a_stationary_point_below_a_fine_grid(discount):
    solution = policy_iteration(problem := Repair(discount=discount))
    grid = policy_iteration(Repair(Grid(torch.linspace(0, 1, 101)), discount=discount))
    assert grid.cost * (1 - 1e-3) < solution.cost <= grid.cost
    actions = solution.actions.clone().requires_grad_()
    evaluate_policy(problem, actions=actions).cost.backward()
    assert (actions - problem.actions.project(actions - actions.grad)).abs().max() < 1e-4


def test_a_policy_s_cost_passes_gradcheck():
    boxed, finite = Repair(), Repair(Choices(3), discount=0.8, terminal=torch.arange(8) == 7)
    scores = torch.randn(8, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def costs(scores):
        return (
            *evaluate_policy(boxed, actions=scores[:, 0].sigmoid()),
            *evaluate_policy(finite, probabilities=scores.softmax(1)),
        )

    assert torch.autograd.gradcheck(costs, scores.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("solver", [policy_iteration, value_iteration])
def test_a_solver_says_when_it_stops_at_its_cap(solver):
    with pytest.warns(RuntimeWarning, match="stopped at max_iterations"):
        solution = solver(Repair(Choices(3)), max_iterations=1)
    assert not solution.converged
    assert solution.residual > 0.1


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({}, "either actions or probabilities"),
        ({"actions": [0] * 7}, r"shape \(8,\)"),
        ({"actions": [0] * 7 + [2]}, "state 7 does not allow"),
        ({"actions": [1] * 8}, "state 0 does not allow"),
        ({"probabilities": [[0.5, 0.5]] * 8}, "state 0 needs a distribution over its feasible actions"),
    ],
)
def test_a_policy_that_is_none_is_refused(policy, message):
    with pytest.raises(InputError, match=message):
        evaluate_policy(Repair(Choices(2), feasible=[[True, state > 0] for state in range(8)]), **policy)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (Simulator(3, Box(0, 1)), "needs a Simulator with a method `law`"),
        (Table([[[1.0]], [[0.9]]], [[0, 0]]), "action 1 .* sums to 0.9"),
        (Table([[[1.5, -0.5], [0, 1]]], [[0], [0]]), "negative entry"),
        (Table([[[1.0]]], [[np.nan]]), "the cost is nan"),
        (Table([[[0.5, 0.5]]], [[0]]), r"the transition matrix \(1, 1\)"),
    ],
)
def test_a_law_that_is_none_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        policy_iteration(problem)


@pytest.mark.slow
@pytest.mark.parametrize("rest", [1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize(
    "make", [Repair, lambda discount: shipped_problem("flow_control", {"discount": discount})]
)
def test_near_a_discount_of_one_the_cost_a_step_is_the_average_cost(make, rest):
    average = policy_iteration(make(discount=None)).cost
    assert rest * policy_iteration(make(discount=1 - rest)).cost == pytest.approx(average, rel=1e-4)
    with pytest.raises(InputError, match="too near to 1"):
        policy_iteration(make(discount=1 - 1e-13))
