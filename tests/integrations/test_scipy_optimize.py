import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, basinhopping, minimize

from spsa_torch.integrations.scipy_optimize import scipy_method

BEST = np.array([0.5, -2.0, 3.0])


def bowl(x, best=BEST):
    return ((x - best) ** 2).sum()


def solve(function=bowl, x0=(1.0, 1.0, 1.0), options=None, **arguments):
    options = {"maxfev": 400, "seed": 0} | (options or {})
    return minimize(function, x0, method=scipy_method, options=options, **arguments)


def recording():
    seen = []

    def function(x):
        seen.append(x.copy())
        value = bowl(x)
        x[:] = math.nan  # which must not reach the run
        return value

    return function, seen


def test_it_passes_args_and_returns_scipys_result():
    x0 = np.ones(3)
    result = solve(x0=x0, args=(-BEST,))
    assert isinstance(result, OptimizeResult)
    assert result.x == pytest.approx(-BEST, abs=0.02)
    assert result.fun == pytest.approx(bowl(result.x, -BEST))
    assert (result.success, result.status) == (True, 0)
    assert x0.tolist() == [1, 1, 1]


@pytest.mark.parametrize(("maxfev", "calls"), [(41, 41), (1e2, 100), (None, 600)])
def test_it_makes_and_reports_just_the_calls_of_its_budget(maxfev, calls):
    function, seen = recording()
    assert solve(function, options={"maxfev": maxfev}).nfev == len(seen) == calls


@pytest.mark.parametrize(
    "bounds", [[(None, 0.25), (-1, None), (1, 1)], Bounds([-np.inf, -1, 1], [0.25, np.inf, 1])]
)
def test_bounds_hold_in_every_call_and_the_answer_is_that_of_lbfgsb(bounds):
    function, seen = recording()
    with pytest.warns(OptimizeWarning, match="outside the bounds") as caught:
        result = solve(function, bounds=bounds)
    assert caught[0].filename == __file__
    assert result.x == pytest.approx(minimize(bowl, np.ones(3), bounds=bounds).x, abs=0.05)
    assert all(x[0] <= 0.25 and x[1] >= -1 and x[2] == 1 for x in seen)


def test_both_forms_of_callback_see_each_step():
    points, results = [], []
    first = solve(callback=points.append, options={"maxiter": 5})
    second = solve(
        callback=lambda intermediate_result: results.append(intermediate_result), options={"maxiter": 5}
    )
    assert [result.nit for result in results] == [1, 2, 3, 4, 5]
    np.testing.assert_array_equal(points, [result.x for result in results])
    assert [result.fun for result in results] == [bowl(x) for x in points]
    assert (first.fun, first.nit) == (second.fun, second.nit) == (bowl(points[-1]), 5)
    assert not np.array_equal(points[0], points[-1])


def test_a_callback_that_costs_calls_stays_within_the_budget():
    assert [
        solve(callback=lambda intermediate_result: 0, options={"maxfev": n}).nfev for n in range(30, 45)
    ] == list(range(30, 45))


def stop_on_point(x):
    if bowl(x) < 1:
        raise StopIteration


def stop_on_result(intermediate_result):
    stop_on_point(intermediate_result.x)


@pytest.mark.parametrize("callback", [stop_on_point, stop_on_result])
def test_stop_iteration_ends_the_run_as_it_ends_nelder_mead(callback):
    ours, theirs = (
        solve(callback=callback),
        minimize(bowl, np.ones(3), method="Nelder-Mead", callback=callback),
    )
    assert (ours.success, ours.status, ours.message) == (theirs.success, theirs.status, theirs.message)
    assert ours.fun == bowl(ours.x) < 1
    assert ours.nfev < 400


def test_the_value_reported_is_not_the_luckiest_one():
    noise = np.random.default_rng(0)
    results = [
        solve(lambda x: bowl(x) + noise.normal(), options={"maxfev": 60, "seed": k}) for k in range(20)
    ]
    assert abs(np.mean([result.fun - bowl(result.x) for result in results])) < 0.6


@pytest.mark.filterwarnings("ignore:a loss is not finite")
@pytest.mark.parametrize("maxfev", [30, 1000])
def test_a_function_that_is_never_finite_is_no_success(maxfev):
    result = solve(lambda x: math.nan, options={"maxfev": maxfev})
    assert (result.success, result.status) == (False, 3)
    assert "not finite" in result.message


def test_the_function_may_use_autograd_and_return_a_tensor():
    def function(x):
        weight = torch.ones(1, requires_grad=True)
        (weight @ weight).backward()
        return weight * (x[0] - weight.grad) ** 2

    assert solve(function, 1).x == pytest.approx([2], abs=0.01)


def test_it_serves_as_the_local_method_of_basinhopping():
    local = {"method": scipy_method, "options": {"maxfev": 150, "seed": 0}}
    assert basinhopping(bowl, np.ones(3), niter=1, minimizer_kwargs=local, seed=0).fun < 0.01


@pytest.mark.parametrize(
    ("arguments", "category", "cause"),
    [
        ({"jac": lambda x: x}, RuntimeWarning, "jac is ignored"),
        ({"tol": 1e-3}, OptimizeWarning, "no tolerance"),
        ({"options": {"maxfevs": 3}}, OptimizeWarning, "did you mean 'maxfev'"),
    ],
)
def test_what_is_ignored_is_named(arguments, category, cause):
    with pytest.warns(category, match=cause):
        solve(**arguments)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"constraints": {"type": "ineq", "fun": bowl}}, "no constraints"),
        ({"bounds": [(0, 1)] * 2}, "each of the 3 entries"),
        ({"bounds": (0, 1)}, "each of the 3 entries"),
        ({"bounds": [(2, 1)] * 3}, "low ≤ high"),
        ({"x0": [0, math.nan, 0]}, "finite real numbers"),
        ({"function": lambda x: x}, "one real number"),
        ({"function": lambda x: None}, "one real number, got None"),
        ({"options": {"maxfev": 1}}, "maxfev must be at least"),
        ({"options": {"maxiter": 2.5}}, "maxiter must be a positive whole number"),
    ],
)
def test_a_mistake_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        solve(**arguments)


@pytest.mark.slow
def test_qiskits_vqe_finds_the_ground_state():
    pytest.importorskip("qiskit_algorithms")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/qiskit_vqe.py"))
    hamiltonian = example["ising_chain"](2)
    _, energy = example["find_ground_state"](hamiltonian, layers=1, evaluations=300)
    assert energy == pytest.approx(-math.sqrt(5), abs=0.05)
