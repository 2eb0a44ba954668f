"""The checks of the tabular methods' gradient estimators."""

import dataclasses

import pytest
import torch

from spsa_torch import config
from spsa_torch.config import registry
from spsa_torch.training.run import Run
from tests.learners import flow, prepare, repair

CONFIGS = [name for name in registry.shipped_configs() if name.split("/")[-2] in ("flow", "discounted")]


@pytest.mark.slow
@pytest.mark.parametrize("name", CONFIGS)
def test_every_estimator_passes_and_would_fail_if_flipped_doubled_or_halved(name):
    checks = Run(config.load(name)).gradient_check.thorough()
    assert [check.verdict for check in checks] == ["PASS", "PASS"]
    for factor in (-1, 2, 0.5):
        for check in checks:
            wrong = {
                "estimate": factor * check.estimate,
                "standard_error": abs(factor) * check.standard_error,
            }
            assert dataclasses.replace(check, **wrong).verdict == "FAIL"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flow/aca2", "flow/rpafa2", "flow/ac4", "discounted/boltzmann-vi"])
@pytest.mark.parametrize("fault", ["cost", "next state"])
def test_a_simulator_that_departs_from_its_exact_model_fails(name, fault):
    run = Run(config.load(name))
    sample = run.algorithm.sampler.sample

    def faulty(*arguments):
        outcome = sample(*arguments)
        if fault == "cost":
            return outcome._replace(cost=2 * outcome.cost)
        return outcome._replace(next_state=outcome.next_state // 2)

    run.algorithm.sampler.sample = faulty
    assert run.gradient_check.thorough()[0].verdict == "FAIL"


@pytest.mark.slow
def test_the_shared_critics_target_is_the_slope_of_the_look_ahead():
    run = prepare(flow(buffer=8), "aca2")
    model, rates = run.scorer.model, run.algorithm.actor.check_weight()
    lookahead = model.lookahead(model.evaluate(model.chain(rates)).values)
    slope = (lookahead(rates + 1e-5) - lookahead(rates - 1e-5)) / 2e-5
    torch.testing.assert_close(run.gradient_check.thorough()[0].target[:, 0], slope, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["aca2", "dpafa2", "rpafa2", "ac5"])
def test_a_users_problem_with_a_terminal_state_passes(method):
    problem = repair(method, discount=0.9, terminal=torch.arange(8) == 7)
    assert {check.verdict for check in prepare(problem, method).gradient_check.thorough()} == {"PASS"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flow/aca2", "paper/flow/aca1", "flow/rpafa2"])
def test_the_running_check_leaves_the_run_as_it_was(name):
    checked, plain = Run(config.load(name)), Run(config.load(name))
    for _ in range(3):
        checked.algorithm.step()
        assert checked.gradient_check.running().estimate.isfinite().all()
        plain.algorithm.step()
    assert checked.algorithm.policy().table() == plain.algorithm.policy().table()
