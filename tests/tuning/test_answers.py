"""The answers and their intervals, against closed forms."""

import collections
import math
import random
import warnings
from statistics import NormalDist

import numpy as np
import pytest
import scipy.stats

from spsa_torch import Box, Inequality, Integers, LogScale, Shares, tune
from spsa_torch.reporting.intervals import share_interval, skewed_mean_interval
from tests.tuning.simulators import BOWL, bowl


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No parameters were found")
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("budget", [20, 26, 28, 30, 35])
def test_a_small_budget_takes_a_step_and_does_not_leave_a_feasible_start_far_behind(budget, noise):
    def run(p, seed):
        wait = (4 / p["a"] + 2 / p["b"]) * np.random.default_rng(seed).normal(1, noise)
        return {"cost": 2 * p["a"] + p["b"], "wait": wait}

    space, start = {"a": Box(1, 30), "b": Box(1, 30)}, {"a": 20, "b": 20}
    for seed in range(5):
        result = tune(run, space, budget, start=start, constraints={"wait": Box(-math.inf, 1)}, seed=seed)
        assert any(call["phase"] == "search" for call in result.history)
        assert 4 / result.best["a"] + 2 / result.best["b"] <= 1 + noise


def test_under_constraints_too_a_start_where_the_calls_fail_is_left():
    def run(p, seed):
        return (
            {"cost": p["a"], "level": np.random.default_rng(seed).normal(p["a"], 0.1)} if p["a"] < 4 else None
        )

    with pytest.warns(RuntimeWarning, match="calls failed"):
        result = tune(run, {"a": Box(0, 10)}, 200, constraints={"level": Box(1, math.inf)})
    assert result.best["a"] == pytest.approx(1.05, abs=0.05)


@pytest.mark.slow
def test_an_answer_that_a_rare_penalty_makes_far_worse_than_the_start_has_a_warning():
    def run(p, seed):
        return p["a"] + 1000 * (np.random.default_rng(seed).exponential() > p["a"])

    with warnings.catch_warnings(action="ignore"):
        results = [tune(run, {"a": Box(0, 20)}, 200, seed=seed) for seed in range(8)]
    far_worse = [result for result in results if 1000 * math.exp(-result.best["a"]) > 150]
    assert far_worse
    for result in far_worse:
        assert any("start scored better" in note for note in result.notes)
        assert result.gain_interval[0] < 0


def test_an_answer_at_which_all_scoring_calls_fail_is_an_error():
    def run(p, seed):
        return p["a"] if np.random.default_rng(seed).normal(5) < p["a"] else math.inf

    with pytest.raises(RuntimeError, match="calls at the answer failed"):
        tune(run, {"a": Box(0, 10)}, 200, start={"a": 9})


def test_a_noisy_optimum_is_found_and_scored_on_fresh_seeds():
    result = tune(bowl, BOWL, 400)
    assert result.best == {"x": pytest.approx(1, abs=0.4), "n": 7}
    assert (result.status, result.calls, result.notes) == ("finished", 400, [])

    seeds = collections.defaultdict(list)
    for call in result.history:
        seeds[call["phase"]].append(call["seed"])
    assert not set(seeds["score"]) & {*seeds["check"], *seeds["search"], *seeds["select"]}
    assert min(collections.Counter(seeds["search"]).values()) >= 2

    scored = [call for call in result.history if call["phase"] == "score"]
    costs = {call["seed"]: call["outputs"]["cost"] for call in scored if call["parameters"] == result.best}
    gains = [
        call["outputs"]["cost"] - costs[call["seed"]] for call in scored if call["parameters"] != result.best
    ]
    assert (result.cost, result.gain) == pytest.approx((np.mean([*costs.values()]), np.mean(gains)))
    assert result.cost_interval == pytest.approx(skewed_mean_interval(np.array([*costs.values()]))[1])
    assert result.gain_interval == pytest.approx(skewed_mean_interval(np.array(gains))[1])


def test_an_interval_is_students_for_a_symmetric_sample_and_keeps_its_rate_for_skewed_ones():
    symmetric = np.arange(10.0)
    expected = scipy.stats.ttest_1samp(symmetric, 0).confidence_interval()
    assert skewed_mean_interval(symmetric)[1] == pytest.approx(expected)
    shortages = (np.random.default_rng(0).exponential(size=(2000, 20)) - 1).clip(
        0
    )  # Student's covers 86% of these
    low, high = np.array([skewed_mean_interval(sample)[1] for sample in shortages]).T
    assert 0.93 < np.mean((low < 1 / math.e) & (high > 1 / math.e)) < 0.975


def test_every_kind_of_parameter_mixes_and_can_be_maximised():
    def run(p, seed):
        assert p["mix"].min() >= 0
        assert p["mix"].sum() == pytest.approx(1)
        misses = [
            math.log10(p["rate"]) + 4,
            math.log2(p["width"] / 8),
            *(p["n"] - [2, 5]),
            *3 * (p["mix"] - shares),
        ]
        return {"profit": 10 - np.square(misses).sum(), "label": "text is no output"}

    shares = [0.2, 0.5, 0.3]
    space = {"rate": LogScale(1e-6, 1), "width": LogScale(1, 512, whole=True), "n": Integers([0, 0], 9)}
    result = tune(run, space | {"mix": Shares(3)}, 600, objective="profit", maximize=True)
    assert (result.failures, result.best["width"], result.best["n"].tolist()) == (0, 8, [2, 5])
    assert result.cost == pytest.approx(10, abs=0.05)
    assert result.gain > 0
    assert "no noise" in result.notes[0]


@pytest.mark.parametrize(("target", "answer"), [([8, 6], [6, 4]), ([2, 3], [2, 3])])
def test_an_inequality_holds_in_every_call_whether_or_not_it_binds(target, answer):
    def run(p, seed):
        return np.square(p["x"] - target).sum() + random.Random(seed).random()

    result = tune(run, {"x": Box([0, 0], 20)}, 300, inequalities=[Inequality({"x": 1}, high=10)])
    assert all(sum(call["parameters"]["x"]) <= 10 for call in result.history)
    assert result.best["x"] == pytest.approx(answer, abs=0.1)


def stock(p, seed):
    return {"cost": p["stock"], "served": random.Random(seed).gauss(100, 10) <= p["stock"]}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "start"), [(Box, 10), (Integers, 190)])
def test_a_chance_constraint_is_met_with_a_small_margin_from_either_plateau(kind, start):
    result = tune(
        stock, {"stock": kind(0, 200)}, 1200, start={"stock": start}, constraints={"served": Box(0.9, 1)}
    )
    assert result.feasible
    assert 0.895 < NormalDist(100, 10).cdf(result.best["stock"]) < 0.96


@pytest.mark.slow
def test_stocks_that_must_all_suffice_are_found_in_a_box_far_wider_than_their_demands_vary():
    mean = np.array([50.0, 80, 30, 100])

    def run(p, seed):
        served = (np.random.default_rng(seed).normal(mean, mean / 10) <= p["x"]).all()
        return {"cost": (p["x"] / mean).sum(), "served": served}

    result = tune(run, {"x": Box([0] * 4, 400)}, 2000, constraints={"served": Box(0.8, 1)})
    assert result.feasible
    assert scipy.stats.norm.cdf(result.best["x"], mean, mean / 10).prod() > 0.795
    assert result.cost < 1.02 * 4 * NormalDist(1, 0.1).inv_cdf(0.8**0.25)


@pytest.mark.slow
def test_a_stock_that_starts_with_much_to_spare_is_brought_down_to_the_others():
    def run(p, seed):
        return {
            "cost": p["x"].sum(),
            "served": (np.random.default_rng(seed).normal(20, 4, 6) <= p["x"]).all(),
        }

    space, start = {"x": Box([0] * 6, 100)}, {"x": [30, 30, 30, 30, 90, 90]}
    costs = [
        tune(run, space, 3000, start=start, constraints={"served": Box(0.9, 1)}, seed=seed).cost
        for seed in range(15)
    ]
    assert np.median(costs) < 1.02 * 6 * NormalDist(20, 4).inv_cdf(0.9 ** (1 / 6))


@pytest.mark.slow
def test_one_point_of_many_whose_calls_all_hold_by_luck_does_not_outweigh_the_others():
    demand, runs_with_luck = NormalDist(100, 10), 0
    for seed in range(8):
        counts, lucky = collections.Counter(), []

        def run(p, seed, counts=counts, lucky=lucky):
            counts[p["stock"]] += 1
            if not lucky and counts[p["stock"]] == 4 and demand.cdf(p["stock"]) < 0.945:
                lucky.append(p["stock"])
            return stock(p, seed) | ({"served": True} if p["stock"] in lucky else {})

        result = tune(run, {"stock": Box(0, 300)}, 3000, constraints={"served": Box(0.95, 1)}, seed=seed)
        runs_with_luck += len(lucky)
        assert demand.cdf(result.best["stock"]) > 0.945
    assert runs_with_luck


@pytest.mark.slow
def test_a_chance_that_jumps_from_never_to_always_is_shown_to_hold_just_beyond_the_jump():
    def run(p, seed):
        return {"cost": p["x"], "served": p["x"] >= 37}

    result = tune(run, {"x": Box(0, 100)}, 3000, constraints={"served": Box(0.95, 1)})
    assert result.feasible
    assert 37 <= result.best["x"] < 37.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*calls failed")
def test_a_constrained_answer_keeps_clear_of_where_the_calls_fail():
    def run(p, seed):
        served = random.Random(seed).gauss(1, 1) < p["y"]
        return {"cost": (p["x"] - 2) ** 2 + p["y"], "served": served} if p["x"] < 1 else None

    result = tune(run, {"x": Box(-5, 5), "y": Box(0, 10)}, 1000, constraints={"served": Box(0.9, 1)})
    assert result.feasible
    assert 0.8 < result.best["x"] < 1
    assert 2.25 < result.best["y"] < 2.7  # the 90% quantile is 2.28


@pytest.mark.parametrize("budget", [40, 60, 100])
def test_a_small_budget_under_a_constraint_still_searches(budget):
    def run(p, seed):
        noise = random.Random(seed).gauss(0, 0.1)
        return {"cost": (p["speed"] - 1.5) ** 2 + p["hands"] + noise, "done": p["hands"] + noise}

    space = {"speed": Box(0, 5), "hands": Integers(1, 6)}
    result = tune(run, space, budget, constraints={"done": Box(2.5, 100)})
    assert result.feasible
    assert result.best == {"speed": pytest.approx(1.5, abs=0.3), "hands": 3}


@pytest.mark.parametrize("miss", [0, 1])
def test_a_chance_that_does_not_bind_leaves_the_optimum_alone_and_is_shown_to_hold(miss):
    def run(p, seed):
        draw = random.Random(seed)
        return {
            "cost": (p["x"] - draw.gauss(1, 0.5)) ** 2,
            "served": not miss or p["x"] > draw.gauss(-3, 0.5),
        }

    result = tune(run, {"x": Box(-9, 5)}, 300, constraints={"served": Box(0.9, 1)})
    assert result.feasible
    assert result.best["x"] == pytest.approx(1, abs=0.25)


def test_constraints_without_noise_are_met_exactly():
    def run(p, seed):
        return {"cost": -p["a"] - 2 * p["b"], "radius": math.hypot(p["a"], p["b"]), "b": p["b"]}

    limits = {"radius": Box(-math.inf, 5), "b": Box(0, 4)}
    result = tune(run, {"a": Box(0, 10), "b": Box(0, 10)}, 400, constraints=limits)
    assert result.feasible
    assert math.hypot(*result.best.values()) <= 5
    assert result.best == pytest.approx({"a": 3, "b": 4}, abs=0.02)


def test_a_constraint_that_cannot_be_met_is_reported():
    with pytest.warns(RuntimeWarning, match="No parameters were found.*served ≥ 0.9"):
        result = tune(stock, {"stock": Box(0, 105)}, 300, constraints={"served": Box(0.9, math.inf)})
    assert not result.feasible


@pytest.mark.parametrize("budget", [100, 600, 1500])
def test_a_rare_event_that_has_not_come_in_too_few_calls_is_not_ruled_out(budget):
    """An event with a chance of 1e-3 stays away for 1,500 calls in 22% of runs."""

    def run(p, seed):
        return {"cost": p["x"] ** 2, "outage": 0}

    with pytest.warns(RuntimeWarning, match="No parameters were found"):
        assert not tune(run, {"x": Box(-1, 2)}, budget, constraints={"outage": Box(-math.inf, 1e-3)}).feasible


def test_a_function_that_ignores_its_seed_is_noticed_at_once():
    draw = random.Random(0)
    with pytest.warns(RuntimeWarning, match="ignores its seed"):
        result = tune(lambda p, seed: draw.random(), BOWL, 100, callback=lambda so_far: so_far.notes)
    assert result.calls == 3


@pytest.mark.parametrize("budget", [30, 50])
@pytest.mark.filterwarnings("ignore:The start scored better")
def test_noise_that_shows_only_after_the_budget_is_shared_out_is_still_scored(budget):
    def run(p, seed):
        return np.square(p["x"] - 1).sum() + random.Random(seed).gauss() * p["x"].sum()

    result = tune(run, {"x": Box([-5] * 4, 5)}, budget)
    assert result.calls == budget
    assert result.cost_interval[0] < result.cost_interval[1]


def test_noise_is_noticed_although_the_start_has_none():
    def profit(p, seed):
        return 2 * min(p["order"], random.Random(seed).expovariate(1)) - p["order"]

    result = tune(profit, {"order": Box(0, 5)}, 300, start={"order": 0}, maximize=True)
    assert result.notes == []
    assert result.best["order"] == pytest.approx(math.log(2), abs=0.45)


@pytest.mark.parametrize("hits", [0, 3, 20])
def test_a_probability_has_wilsons_interval(hits):
    expected = scipy.stats.binomtest(hits, 20).proportion_ci(method="wilson")
    assert share_interval(hits / 20, 20) == pytest.approx(expected, abs=1e-12)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("budget", "batch"), [(20, 1), (33, 16), (70, 5)])
@pytest.mark.parametrize("constraints", [None, {"load": Box(-math.inf, 1)}])
def test_a_tiny_budget_is_kept_to_with_fixed_entries_failures_and_wide_batches(budget, batch, constraints):
    def run(p, seed):
        assert p["fixed"][0] == 2
        return {"cost": bowl(p, seed) if p["x"] < 0.5 else math.nan, "load": p["x"] + seed % 3}

    result = tune(run, BOWL | {"fixed": Box([2, 0], [2, 1])}, budget, batch=batch, constraints=constraints)
    assert (result.status, result.calls) == ("finished", budget)
    assert result.best["x"] < 0.5
    assert not any("Assertion" in (call["error"] or "") for call in result.history)


def test_a_budget_that_leaves_no_room_for_a_search_says_so():
    def run(p, seed):
        return {"cost": p["x"], "done": p["x"] + random.Random(seed).gauss(0, 0.1)}

    with pytest.warns(RuntimeWarning, match="did not pay for one step"):
        tune(run, {"x": Box(0, 10)}, 20, constraints={"done": Box(2, 100)}, batch=4)
