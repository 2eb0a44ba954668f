import math
import sys
import warnings

import numpy as np
import pytest
import torch

from spsa_torch.optim import Box, Integers, minimize


def bowl(x):
    return ((x - 3) ** 2).sum()


@pytest.mark.parametrize(
    ("x0", "kind", "dtype"),
    [
        ([0, 1], np.ndarray, np.float64),
        (np.ones((2, 2), np.float32), np.ndarray, np.float64),
        (torch.ones(3, requires_grad=True), torch.Tensor, torch.float32),
        (torch.tensor([0, 1]), torch.Tensor, torch.float64),
    ],
)
def test_the_function_and_the_result_have_the_kind_of_the_start(x0, kind, dtype):
    def function(x):
        assert (type(x), x.dtype, x.shape) == (kind, dtype, np.shape(x0))
        return bowl(x)

    result = minimize(function, x0, 100, seed=0)
    assert function(result.x) < 1e-4
    assert result.loss == pytest.approx(float(bowl(result.x)))


def test_a_number_gives_a_number():
    result = minimize(lambda x: math.cosh(x - 3), 0, 300, seed=0)
    assert isinstance(result.x, float)
    assert result.x == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize("budget", [15, 16, 27, 100, 1e2 + 1])
@pytest.mark.parametrize("size", [1, 5, 300])
def test_it_spends_exactly_its_budget(budget, size):
    calls = []
    result = minimize(lambda x: calls.append(x) or bowl(x), np.zeros(size), budget)
    assert len(calls) == result.evaluations == budget
    assert np.array_equal(calls[-1], result.x)


def test_neither_the_start_nor_the_run_is_harmed_by_a_function_that_writes_to_its_argument():
    def careless(x):
        x -= 3
        return x @ x

    x0 = np.zeros(3)
    assert minimize(careless, x0, 100, seed=0).x == pytest.approx(minimize(bowl, x0, 100, seed=0).x)
    assert not x0.any()


@pytest.mark.parametrize(("constraint", "best"), [(Box(0, 2), 2), (Integers(0, 9), 3)], ids=repr)
def test_every_call_keeps_the_constraint(constraint, best):
    def function(x):
        constraint.check(torch.from_numpy(x))
        return bowl(x)

    assert minimize(function, [0, 1], 300, constraint=constraint, seed=0).x == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize("enabled", [True, False])
def test_the_function_runs_in_the_grad_mode_of_the_caller(enabled):
    modes = set()
    with torch.set_grad_enabled(enabled):
        minimize(lambda x: modes.add(torch.is_grad_enabled()) or bowl(x), [0.0], 30, seed=0)
    assert modes == {enabled}


def test_with_budget_to_spare_it_leaves_a_local_minimum():
    def two_wells(x):
        return (x**2 - 1) ** 2 + 0.3 * x

    assert minimize(two_wells, 1.0, 100, seed=0).x == pytest.approx(0.960, abs=0.01)
    assert minimize(two_wells, 1.0, 1000, seed=0).x == pytest.approx(-1.036, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((1.0, [0.0], 100), TypeError, "callable"),
        ((bowl, "zero", 100), TypeError, "real numbers"),
        ((bowl, [1j], 100), TypeError, "real numbers"),
        ((bowl, [], 100), ValueError, "nothing to optimise"),
        ((bowl, [math.nan], 100), ValueError, "start is not finite"),
        ((lambda x: x, [0.0, 1.0], 100), ValueError, r"one number, got shape \(2,\)"),
        ((lambda x: None, [0.0], 100), TypeError, "must return the loss"),
        *[((bowl, [0.0], budget), ValueError, "budget") for budget in (14, 99.5, math.inf, math.nan, "100")],
    ],
)
def test_a_mistake_is_named(arguments, error, cause):
    with pytest.raises(error, match=cause):
        minimize(*arguments)


@pytest.mark.parametrize(("noise", "budget"), [(0, 40), (0.5, 100)])
def test_a_short_run_among_many_dips_does_not_end_above_a_good_start(noise, budget):
    def rastrigin(x):
        return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))

    x0, rng = np.array([1.02, -1.02, 2.02]), np.random.default_rng(0)
    for seed in range(4):
        with warnings.catch_warnings(record=True, action="always") as caught:
            end = minimize(
                lambda x: rastrigin(x) + noise * rng.normal(), x0, budget, constraint=Box(-5, 5), seed=seed
            ).x
        assert rastrigin(end) <= rastrigin(x0) + 4 * noise
        assert any("has stalled" in str(each.message) for each in caught) == np.array_equal(end, x0)


@pytest.mark.filterwarnings("ignore:AutoSPSA has stalled")
@pytest.mark.parametrize("beyond", [sys.float_info.max, 1e200, -1e200])
def test_losses_near_the_end_of_the_range_of_floats_do_not_overflow(beyond):
    def loss(x):
        return np.sum((x - [3, -2, 5]) ** 2) if x[0] < 1.1 else beyond

    for seed in range(3):
        assert loss(minimize(loss, [1, 1, 1], 200, seed=seed).x) <= loss(np.ones(3))
