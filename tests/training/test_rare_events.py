import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from spsa_torch import InputError, config, fit, load_policy, rare_event_probability
from spsa_torch.exact.twist import condition
from spsa_torch.training.run import Run
from tests.processes import read_json, train

COIN = [[0.5, 0.5], [0.5, 0.5]]


@pytest.mark.slow
def test_a_run_beats_the_myopic_policy_and_fills_its_folder(tmp_path):
    assert train("routing/a", "--budget", "5e6", "--out", tmp_path) == 0
    result = read_json(tmp_path)
    metrics, policy = result["metrics"], np.array(result["policy"])
    assert result["optimum"] - 1e-6 <= result["cost"] <= 5.10
    assert metrics["zeta"] == pytest.approx(metrics["exact_zeta"], rel=0.01)
    assert metrics["rate"] == pytest.approx(metrics["exact_rate"], rel=0.01)
    assert metrics["probability"] == pytest.approx(metrics["exact_probability"], rel=0.1, abs=0)
    assert np.ptp(metrics["probability_interval"]) <= 0.1 * metrics["probability"]
    assert result["values"][2 * 11 + 2] == pytest.approx(math.exp(0.25 * metrics["zeta"] - metrics["rate"]))
    # With link 2 full, flows go to link 1, which comes first.
    assert policy[1 * 11 + 10] == pytest.approx([0.9, 0.1], abs=0.01)
    assert load_policy(tmp_path).table() == result["policy"]
    assert "The value function" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["--problem.threshold", "10"], "impossible: no path can exceed a threshold of 10"),
        (["--problem.level", "1.2"], "no path can reach a level of 1.2"),
        (["--problem.level", "1"], "the most that any path can reach"),
        (["--problem.arrival_probability", "0"], "impossible"),
        (["--problem.arrivals", "bernoulli", "--problem.horizon", "7"], "no path of 7 steps"),
    ],
)
def test_an_impossible_event_exits_2_with_the_reason(arguments, reason, tmp_path, capsys):
    assert train("routing/a", *arguments, "--out", tmp_path / "run") == 2
    assert reason in capsys.readouterr().err


def test_an_event_that_is_not_rare_has_no_twist_and_says_so():
    result = fit("routing/a", budget=5e5, options={"problem.level": 0.001})
    assert (result.metrics["zeta"], result.metrics["rate"]) == (0, 0)
    assert result.cost == pytest.approx(result.metrics["plain_cost"])
    assert "not rare" in result.notes[0]


@pytest.mark.slow
def test_a_probability_below_1e_minus_30_is_found():
    metrics = fit("routing/a", budget=3e6, options={"problem.arrivals": "bernoulli"}).metrics
    assert 0 < metrics["exact_probability"] < 1e-30
    assert metrics["probability"] == pytest.approx(metrics["exact_probability"], rel=0.1, abs=0)


@pytest.mark.slow
def test_a_twist_that_was_never_learned_is_pointed_out():
    options = {"problem.arrivals": "bernoulli", "probability_budget": 1e5}
    result = fit("paper/routing/a", budget=1e5, options=options)
    assert result.metrics["probability"] is None
    assert "probability_budget" in result.notes[0]
    assert "has not settled" in result.notes[1]


@pytest.mark.slow
def test_the_example_trains_on_a_problem_of_its_own(tmp_path):
    machine = runpy.run_path(Path(__file__).parents[2] / "examples" / "rare_downtime.py")["Machine"]()
    result = fit(machine, budget=2e6, out=tmp_path)
    assert result.gap < 0.01
    assert result.metrics["zeta"] > 1
    assert result.policy[-1] == [0, 0, 1]


@pytest.mark.parametrize("matrix", [COIN, scipy.sparse.csr_array(COIN)])
def test_a_coins_tail_is_binomial(matrix):
    found = rare_event_probability(matrix, [0, 1], 0.9, horizon=200, budget=10**7)
    assert found.converged
    assert found.probability == pytest.approx(scipy.stats.binom.sf(179, 199, 0.5), rel=0.1, abs=0)
    assert found.zeta == pytest.approx(math.log(9), rel=0.01)


def test_a_probability_that_underflows_keeps_its_logarithm():
    found = rare_event_probability([[1, 1e-20], [1, 1e-20]], [0, 1], 0.5, horizon=60)
    assert found.probability == 0
    assert found.log_probability == pytest.approx(math.log(math.comb(59, 30)) + 30 * math.log(1e-20), abs=0.1)


@pytest.mark.parametrize(
    ("matrix", "event", "level", "start", "expected"),
    [
        (COIN, [0, 1], 1, 1, 2.0**-99),  # every toss
        ([[1 - 1e-12, 1e-12], [0, 1]], [0, 1], 0.5, 0, 50e-12),  # an early failure for good
        ([[0.5, 0.25, 0.25], [0, 1, 0], [0, 0, 1]], [1, 0, 0], 0.5, 0, 2.0**-49),  # a long survival
        ([[0, 1], [1, 0]], [1, 0], 0.5, 0, 1.0),
    ],
)
def test_chains_without_a_long_run_twist_still_get_their_probability(matrix, event, level, start, expected):
    found = rare_event_probability(matrix, event, level, horizon=100, start=start, budget=2 * 10**6)
    assert found.probability == pytest.approx(expected, rel=0.1, abs=0)


def test_a_small_budget_is_kept_and_admitted():
    found = rare_event_probability(COIN, [0, 1], 0.9, horizon=200, budget=50_000)
    assert found.transitions <= 50_000
    assert not found.converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": [[0.5, 0.5]]}, "square matrix"),
        ({"transitions": [[0.5, 0.4], [0, 1]]}, "from state 0 sum to 0.9"),
        ({"level": 1}, "impossible"),
        ({"precision": 5}, "precision"),
        ({"budget": -1}, "budget"),
        ({"seed": "one"}, "seed"),
    ],
)
def test_bad_input_to_the_probability_is_named(change, message):
    with pytest.raises(InputError, match=message):
        rare_event_probability(**{"transitions": COIN, "event": [0, 1], "level": 0.9, "horizon": 20} | change)


def test_the_interval_of_an_almost_sure_event_is_not_a_point():
    low, high = rare_event_probability(COIN, [0, 1], 0.05, horizon=20, budget=10**6).interval
    assert low < 1 - 2**-19 < high


@pytest.mark.slow
def test_zeta_settles_where_the_chain_mostly_stays_in_one_state():
    run = Run(config.load("routing/a", {"problem.arrival_probability": 0.1, "budget": 10**7}))
    run.algorithm.advance(math.inf)
    exact = condition(run.problem, run.algorithm.probabilities())
    assert run.algorithm.twist().zeta == pytest.approx(float(exact.zeta), rel=0.005)
    assert run.algorithm.twist().rate == pytest.approx(float(exact.rate), rel=0.01)


@pytest.mark.slow
def test_the_optimum_is_no_worse_than_the_learned_policy():
    run = Run(config.load("routing/a", {"problem.departure_probabilities": [1, 1], "budget": 3 * 10**6}))
    from_uniform = run.optimum.cost
    run.algorithm.advance(math.inf)
    result = run.result("finished", [])
    assert result.optimum <= result.cost < from_uniform


@pytest.mark.slow
def test_an_interval_far_from_the_exact_probability_is_pointed_out():
    result = fit("paper/routing/a", budget=1e6, options={"problem.level": 0.9})
    assert result.metrics["probability_interval"][1] < result.metrics["exact_probability"] / 2
    assert "far from the exact value" in result.notes[-2]
    assert "more than the best one" in result.notes[-1]
