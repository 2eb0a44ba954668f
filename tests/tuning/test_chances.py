"""How the calls under a chance constraint are spent, and what is answered if nothing is shown to be feasible."""

import collections
import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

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
def test_only_seeds_with_both_outcomes_are_called_again_and_at_new_points(kind):
    result, earlier = (
        tune(stocks, {"x": kind([0] * 4, 60)}, 800, constraints=SERVED),
        collections.defaultdict(dict),
    )
    numbers = {call["number"] for call in follow_ups(result)}
    assert len(numbers) > 10
    for call in result.history:
        point, outcomes = tuple(call["parameters"]["x"]), earlier[call["seed"]]
        if call["number"] in numbers:
            assert set(outcomes.values()) == {0, 1}
            assert point not in outcomes
        outcomes[point] = call["outputs"]["served"]


@pytest.mark.slow
def test_a_function_that_ignores_its_seed_has_hardly_any_seed_called_again():
    draws = itertools.count()
    with pytest.warns(RuntimeWarning, match="ignores its seed"):
        result = tune(
            lambda p, seed: stocks(p, draw := next(draws)) | {"cost": p["x"].sum() + draw % 2 / 1000},
            STOCKS,
            3000,
            constraints=SERVED,
        )
    assert len(follow_ups(result)) < len(follow_ups(tune(stocks, STOCKS, 3000, constraints=SERVED))) / 5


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
        Call(0, "select", seed, np.array([point + 0.0]), {"served": float(seed < held)}, None, 0.0)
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
