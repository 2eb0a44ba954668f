import math

import numpy as np
import pytest
import torch

from spsa_torch import config, load_policy
from spsa_torch.algorithms.blocks import GrowingBlocks
from spsa_torch.algorithms.episodic.descent import ProjectedDescent
from spsa_torch.commands import gradcheck
from spsa_torch.commands.parsing import run_command
from spsa_torch.optim import PowerLaw
from spsa_torch.training.run import Run
from tests.processes import read_json, train

RULES = pytest.mark.parametrize("rule", ["regenerative", "every-step", "two-timescale"])
SMALL = {"problem.spaces": 12, "problem.free_probability": 0.3, "problem.garage_cost": 20}


def trained(name, **overrides):
    run = Run(config.load(name, overrides))
    run.algorithm.advance(math.inf)
    return run


@pytest.mark.slow
@RULES
@pytest.mark.parametrize(
    ("lot", "gap"),
    [
        ({}, 0.001),
        ({"problem.spaces": 1000, "problem.free_probability": 0.01, "problem.garage_cost": 500}, 0.005),
    ],
)
def test_a_tuned_rule_ends_near_the_optimum(rule, lot, gap):
    result = trained(f"parking/{rule}", **lot).result("finished", [])
    assert result.transitions == 3e7
    assert 0 <= result.gap < gap


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "threshold"), [("regenerative", 36.2), ("every-step", 45), ("two-timescale", 36.2)]
)
def test_a_published_rule_ends_where_it_is_known_to(rule, threshold):
    ends = [trained(f"paper/parking/{rule}", seed=seed).algorithm.policy().threshold for seed in range(5)]
    assert np.median(ends) == pytest.approx(threshold, rel=0.15 if rule == "every-step" else 0.05)


@RULES
@pytest.mark.parametrize("home", ["parking", "paper/parking"])
def test_the_kernel_equals_equation_20_with_the_torch_paths_update(home, rule):
    plain = {
        "algorithm.baseline": False,
        "algorithm.average_offers": False,
        "algorithm.estimator": "modified",
    }
    algorithm = Run(config.load(f"{home}/{rule}", SMALL | plain)).algorithm
    compiled, gain = algorithm.descent, algorithm.gain
    descent = ProjectedDescent(compiled.point, compiled.box, compiled.unit, compiled.options)
    draws, blocks = (
        np.random.default_rng(0).random(500),
        GrowingBlocks(gain, PowerLaw(9 * gain(0), 0.5)).take(500),
    )
    algorithm.source.advance(draws, blocks)

    space, trace, costs, estimate = 12, 0.0, 0.0, 0.0
    for epoch, draw in enumerate(draws):
        q = (draw < 0.3) / (1 + math.exp(space - float(descent.point))) if space else 1.0
        parks, cost = space == 0 or draw < 0.3 * q, space or 20
        costs += q * cost
        term = q * (1 - q) * cost + q * cost * trace + parks * (1 - q) * costs
        trace, estimate = trace + parks - q, estimate + term
        if rule != "regenerative":
            descent.add(torch.tensor([term], dtype=torch.float64), gain(epoch))
        elif parks:
            descent.add(torch.tensor([estimate], dtype=torch.float64), gain(descent.cycles))
        if rule != "two-timescale" or epoch + 1 in blocks.ends:
            descent.move()
        space -= 1
        if parks:
            descent.end_cycle()
            space, trace, costs, estimate = 12, 0.0, 0.0, 0.0
    assert descent.cycles > 32
    assert float(compiled.result()) == pytest.approx(float(descent.result()), rel=1e-9)
    for name, value in descent.named_buffers(recurse=False):
        assert float(compiled.get_buffer(name)) == pytest.approx(float(value), rel=1e-9), name


@pytest.mark.slow
@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize(("estimator", "mean"), [("marbach", -0.0414616), ("modified", 0.7978543)])
def test_at_35_the_estimators_have_their_known_means(estimator, mean, averaged):
    options = {"algorithm.estimator": estimator, "algorithm.average_offers": averaged}
    algorithm = Run(config.load("parking/regenerative", options)).algorithm
    estimate = algorithm.gradient_sampler(torch.tensor([35.0], dtype=torch.float64), 0)
    samples = torch.cat([estimate() for _ in range(400)])
    error = float(samples.std()) / 400**0.5
    assert (
        abs(float(samples.mean()) - mean) < 4 * error < (0.02 if averaged and estimator == "marbach" else 0.1)
    )


@pytest.mark.slow
@RULES
@pytest.mark.parametrize(
    ("estimator", "status", "verdict"), [("marbach", 0, "PASS"), ("modified", 1, "FAIL")]
)
def test_gradcheck_catches_the_published_estimator(rule, estimator, status, verdict, capsys):
    assert run_command(gradcheck.command, [f"parking/{rule}", "--algorithm.estimator", estimator]) == status
    assert verdict in capsys.readouterr().out


@pytest.mark.slow
def test_a_run_reports_both_costs_and_draws_its_path_on_the_cost_curve(tmp_path):
    assert train("parking/two-timescale", "--budget", 3e6, "--out", tmp_path) == 0
    result = read_json(tmp_path)
    assert result["policy"] == pytest.approx([35.8], abs=2)
    assert (result["optimum"], result["optimum_method"]) == (pytest.approx(35.8456912), "exact")
    assert result["metrics"]["best_hard_cost"] == pytest.approx(35.7639227)
    assert "The cost of a threshold" in (tmp_path / "report.html").read_text()
    assert load_policy(tmp_path)(torch.tensor([[5, 1], [5, 0], [90, 1]])).tolist() == [1, 0, 0]
