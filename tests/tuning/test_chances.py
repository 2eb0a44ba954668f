"""How the calls under a chance constraint are spent, and what is answered if nothing is shown to be feasible."""

import functools
import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize
from scipy.stats import norm

from spsa_torch import Box, Integers, Shares, tune
from spsa_torch.tuning.feasibility import fall_back
from spsa_torch.tuning.journal import Call
from tests.tuning.simulators import calls

pytestmark = pytest.mark.filterwarnings("ignore:No parameters were found", "ignore:The run ended early")

STOCKS, SERVED = {"x": Box([0] * 4, 60)}, {"served": Box(0.8, math.inf)}


def stocks(p, seed):
    return {"cost": p["x"].sum(), "served": (np.random.default_rng(seed).normal(20, 4, 4) <= p["x"]).all()}


def follow_ups(result):
    """The calls on a seed that other seeds have come after."""
    seen, found = set(), []
    for seed, group in itertools.groupby(result.history, lambda call: call["seed"]):
        found += list(group) if seed in seen else []
        seen.add(seed)
    return found


@pytest.mark.parametrize("kind", [Box, Integers])
def test_only_seeds_that_have_missed_are_called_again(kind):
    result = tune(stocks, {"x": kind([0] * 4, 60)}, 800, constraints=SERVED)
    first = {call["seed"]: call["outputs"]["served"] for call in result.history[::-1]}
    again = follow_ups(result)
    assert len(again) > 40
    assert not any(first[call["seed"]] for call in again)
    assert 0.3 < np.mean([call["outputs"]["served"] for call in again]) < 0.7


@pytest.mark.parametrize(("space", "level"), [(STOCKS, 0.3), ({"x": Shares(2)}, 0.8)])
def test_no_seed_is_called_again_if_misses_are_common_or_the_level_set_is_a_point(space, level):
    def run(p, seed):
        return {
            "cost": p["x"][0],
            "served": np.random.default_rng(seed).random() < 1 - math.exp(-3 * p["x"][0]),
        }

    assert not follow_ups(tune(run, space, 600, constraints={"served": Box(level, 1)}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*calls failed")
@pytest.mark.parametrize("seed", range(3))
def test_calls_that_fail_just_on_the_safe_side_of_a_chance_do_not_stop_the_run(seed):
    def run(p, seed):
        served = np.random.default_rng(seed).normal(15, 2) <= p["x"].sum()
        return (
            None
            if p["x"].sum() > 18
            else {"cost": p["x"] @ [1, 1.2, 1.4] + p["x"] @ p["x"], "served": served}
        )

    result = tune(run, {"x": Box([0] * 3, 10)}, 3000, constraints={"served": Box(0.9, 1)}, seed=seed)
    assert norm.ppf(0.895, 15, 2) < result.best["x"].sum() <= 18


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*calls failed")
@pytest.mark.parametrize("seed", range(3))
def test_a_function_that_fails_on_a_fifth_of_its_seeds_is_not_stopped_by_bad_luck(seed):
    """Its first call works. One whose first three seeds all fail cannot be told from one that is broken."""
    made = itertools.count()

    def run(p, seed):
        draw = np.random.default_rng(seed)
        fails = (next(made) > 0) & (draw.random() < 0.2)
        return None if fails else np.square(p["x"] - draw.normal(3, 0.1, 2)).sum()

    assert tune(run, {"x": Box([0, 0], 10)}, 3000, seed=seed).best["x"] == pytest.approx([3, 3], abs=0.1)


def test_a_small_budget_puts_an_answer_right_on_its_bound():
    def run(p, seed):
        return {"cost": p["x"] @ [1, 2, 3], "made": p["x"].sum()}

    result = tune(run, {"x": Box([0] * 3, [6, 10, 10])}, 100, constraints={"made": Box(8, math.inf)})
    assert result.best["x"][[0, 2]] == pytest.approx([6, 0], abs=1e-9)


def test_seeds_are_called_again_in_whole_batches():
    sizes = []

    def note(so_far):
        if so_far.history[0]["phase"] == "select":
            sizes.append(len(so_far.history))

    assert follow_ups(tune(stocks, STOCKS, 1000, constraints=SERVED, batch=16, callback=note))
    assert {size % 16 for size in sizes[:-1]} == {0}


@pytest.mark.slow
def test_releases_whose_running_total_must_cover_the_demand_are_shared_out_well():
    """Wide probes alone end about 2% above the cheapest point that has the same chance."""
    prices, mean = np.array([2.0, 1.7, 1.3, 1]), np.array([30.0, 75, 100, 140])

    def run(p, seed):
        demand = np.random.default_rng(seed).normal(mean, 6)
        return {"cost": prices @ p["x"], "served": (demand <= np.cumsum(p["x"])).all()}

    def log_chance(x):
        return norm.logcdf(np.cumsum(x), mean, 6).sum()

    excesses = []
    for seed in range(5):
        x = tune(run, {"x": Box([0] * 4, 120)}, 3000, constraints={"served": Box(0.9, 1)}, seed=seed).best[
            "x"
        ]
        as_safe = NonlinearConstraint(log_chance, log_chance(x), 0)
        excesses.append(prices @ x / minimize(lambda x: prices @ x, x, constraints=as_safe).fun - 1)
        assert math.exp(log_chance(x)) > 0.895
    assert np.median(excesses) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(("fixed_cost", "least", "most"), [(1000, 2.2, 3.2), (-100, 1.5, 2.3)])
def test_the_margin_is_wider_where_it_costs_little(fixed_cost, least, most):
    """The demands are a low-discrepancy sequence, so the margin is not blurred by chance."""
    counts = itertools.count()
    demand = functools.cache(lambda seed: norm.ppf((0.5 + next(counts) * (5**0.5 - 1) / 2) % 1, 100, 20))
    result = tune(
        lambda p, seed: {"cost": fixed_cost + p["x"], "served": demand(seed) <= p["x"]},
        {"x": Box(0, 300)},
        3000,
        constraints=SERVED,
    )
    error = math.sqrt(0.8 * 0.2 / sum(call["phase"] == "select" for call in result.history))
    assert least < (norm.cdf(result.best["x"], 100, 20) - 0.8) / error < most


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_cost_with_a_pole_at_each_lower_bound_is_brought_near_its_least(seed):
    """Ten tasks in a row, which cost more the shorter they are. The first five share a limit on their mean time."""

    def run(p, seed):
        times = np.random.default_rng(seed).exponential(p["x"])
        return {"cost": times.sum() + (1 / p["x"]).sum(), "early": times[:5].sum()}

    space, limit = {"x": Box([0.01] * 10, 100)}, {"early": Box(-math.inf, 4)}
    x = tune(run, space, 5000, start={"x": 8}, constraints=limit, seed=seed).best["x"]
    assert x[:5].sum() < 4.05
    assert (x + 1 / x).sum() < 1.05 * (5 * (0.8 + 1 / 0.8) + 5 * 2)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("seed", range(3))
def test_the_answer_keeps_off_a_steep_pole_that_the_model_does_not_see(noise, seed):
    """The least cost is 17.2, in a corner that is a 10⁻⁷th of the box. On a bound the cost is 10⁹."""

    def run(p, seed):
        error = np.random.default_rng(seed).normal(1, noise)
        return {"cost": error * (1 / p["x"]).sum(), "used": error * p["x"] @ [1, 2, 3]}

    result = tune(run, {"x": Box([1e-9] * 3, 60)}, 500, constraints={"used": Box(-math.inf, 1)}, seed=seed)
    assert result.cost < (1e4 if noise else 2 * 17.2)
    if not noise:
        assert result.cost == min(c["outputs"]["cost"] for c in result.history if c["outputs"]["used"] <= 1)


@pytest.mark.slow
def test_seeds_are_called_again_alike_with_workers_and_after_a_stop_among_those_calls(tmp_path):
    unbroken = tune(stocks, STOCKS, 800, constraints=SERVED, batch=2)
    middle = follow_ups(unbroken)[4]["number"]
    arguments = {"constraints": SERVED, "out": tmp_path, "workers": 2}
    assert tune(stocks, STOCKS, 800, callback=lambda so_far: so_far.calls > middle, **arguments).calls < 800
    np.testing.assert_equal(calls(tune(stocks, STOCKS, 800, resume=True, **arguments)), calls(unbroken))


@pytest.mark.parametrize(("chance", "probes_again"), [(0.8, True), (1, False)])
def test_a_bound_out_of_reach_brings_more_probes_unless_every_call_keeps_to_it(chance, probes_again):
    def run(p, seed):
        return {"cost": p["x"] @ [1, 2, 3], "served": np.random.default_rng(seed).random() < chance}

    result = tune(run, {"x": Shares(3)}, 600, constraints={"served": Box(0.999, 1)})
    phases = [call["phase"] for call in result.history]
    assert ("search" in phases[phases.index("select") :]) == probes_again
    assert (result.calls, result.feasible) == (600, False)


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        ([(370, 400), *[(74, 80)] * 18, (79, 80)], 0),  # the last is as lucky as one of twenty may be
        ([(370, 400), *[(74, 80)] * 18, (400, 400)], 19),
        ([(10, 20), (4, 4)], 1),  # the answer is refuted
        ([(385, 400), (400, 400)], 0),  # the answer keeps to the bound on average
        ([(0, 0), (60, 80), (76, 80)], 2),  # the answer has never been called
    ],
)
def test_an_answer_that_is_not_shown_feasible_gives_way_to_evidence_and_not_to_luck(records, expected):
    """A record is a point's calls that held, and all its calls. The first is the answer's, and 95% must hold."""
    made = [
        Call(
            0,
            "select",
            1000 * point + seed,
            np.array([point + 0.0]),
            {"served": float(seed < held)},
            None,
            0.0,
        )
        for point, (held, count) in enumerate(records)
        for seed in range(count)
    ]
    experiment = SimpleNamespace(
        has_noisy_constraint=True,
        calls=made,
        best=np.zeros(1),
        live_columns=np.ones(2, bool),
        rows=lambda some: np.array([[0, 0.95 - call.outputs["served"]] for call in some]),
    )
    fall_back(experiment)
    assert experiment.best == [expected]
