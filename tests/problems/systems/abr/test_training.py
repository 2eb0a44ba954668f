import csv
import math

import pytest
import torch

from spsa_torch import config, load_policy
from spsa_torch.training.run import Run
from tests.processes import read_json, train


def trained(name, **overrides):
    run = Run(config.load(name, overrides))
    run.algorithm.advance(math.inf)
    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "best", "gap"),
    [
        ("five-level", 1.7462, 0.005),
        ("eleven-level", 1.7245, 0.01),
        ("learn-target", 0.2066, 0.015),
        ("kiefer-wolfowitz", 1.7462, 0.005),
        ("cyclic-kiefer-wolfowitz", 1.7462, 0.005),
    ],
)
def test_a_tuned_config_ends_near_the_best_cost(name, best, gap):
    run = trained(f"abr/{name}")
    assert run.algorithm.transitions <= 2e7
    assert best - 1e-4 < run.cost() < best * (1 + gap)


def test_an_open_loop_whose_box_is_mostly_unstable_is_not_lost():
    overrides = {"problem.traffic_rates": 0.7, "problem.max_last_rate": 3, "algorithm.updates": 300}
    run = trained("abr/open-loop", budget=4e6, **overrides)
    assert run.cost() == pytest.approx(6.5639, rel=0.01)  # the best M/M/1 queue


def test_the_published_spsa_runs_150_blocks_and_ends_near_the_best_cost():
    run = trained("paper/abr/five-level")
    assert (run.algorithm.updates, run.algorithm.transitions) == (150, 6_841_442)
    assert run.cost() < 1.85


@pytest.mark.slow
@pytest.mark.parametrize("name", ["abr/five-level", "abr/learn-target", "paper/abr/kiefer-wolfowitz"])
def test_the_estimate_passes_the_cross_check(name):
    (check,) = Run(config.load(name)).gradient_check.thorough()
    assert check.verdict == "PASS"


@pytest.mark.slow
def test_a_run_without_a_exact_model_writes_an_interval_each_sources_throughput_and_its_levels(tmp_path):
    assert train("abr/two-sources", "--budget", 1e6, "--algorithm.updates", 100, "--out", tmp_path) == 0
    result = read_json(tmp_path)
    low, high = result["cost_interval"]
    assert (result["cost_method"], result["optimum"]) == ("simulated", None)
    assert 4.2 < low < result["cost"] < high < 5
    metrics = result["metrics"]
    near, far = metrics["source_throughputs"]
    assert near == pytest.approx(far, rel=1e-2)
    assert near + far + 0.1 == pytest.approx(1 - metrics["idle_probability"], abs=0.01)  # what comes, leaves
    with (tmp_path / "policy.csv").open() as file:
        levels = list(csv.DictReader(file))
    assert [level["first_queue"] for level in levels] == ["0", "8", "9", "12", "13"]
    assert [float(level["rate"]) for level in levels] == result["policy"]
    assert load_policy(tmp_path)(torch.tensor([0, 8, 10, 12, 400])).tolist() == result["policy"]
