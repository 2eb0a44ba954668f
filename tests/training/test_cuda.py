"""The vector family on a GPU, beside the exact optimum."""

import itertools
import os
import subprocess
import sys

import pytest
import torch
from lightning.pytorch import Callback

from spsa_torch import (
    Box,
    InputError,
    NumpySimulator,
    VectorFunctionSimulator,
    check_simulator,
    evaluate,
    fit,
    load_policy,
    tune,
)
from spsa_torch.envs import VectorSimulatorEnv
from spsa_torch.problems.building import shipped_problem
from tests.algorithms.vector.known import Offers, OneState, OwnPlant, Plant, column
from tests.closed_forms import Corridor, Regulator, Replacement, feedback
from tests.processes import read_json

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("stock/lost-sales", {"problem.lead_time": 2}),
        ("stock/dual-sourcing", {}),
        ("network/criss-cross", {}),
    ],
)
def test_a_run_learns_on_the_gpu_and_goes_on_there_and_on_the_cpu(name, options, tmp_path):
    first = fit(name, device="cuda", budget=2e6, options=options, out=tmp_path)
    assert (first.status, first.gap < 0.1) == ("finished", True)
    assert all(not weight.is_cuda for weight in load_policy(tmp_path).state_dict().values())
    for device, budget in [("cuda", 2.2e6), ("cpu", 2.4e6)]:
        later = fit(out=tmp_path, resume=True, budget=budget, device=device)
        assert (later.transitions > budget - 2e5, later.gap < 0.1) == (True, True)


def test_a_rule_costs_the_same_on_either_device():
    def order_up_to(state):
        return (16 - state.sum(1, keepdim=True)).clamp(0, 8).double()

    problem = shipped_problem("lost_sales", {"lead_time": 8})
    on_cpu, on_gpu = (evaluate(problem.to(device), order_up_to, budget=2e5) for device in ("cpu", "cuda"))
    assert on_gpu.cost == pytest.approx(on_cpu.cost, rel=0.03)


def steer(position, push, rng):
    return 0.9 * position + push + rng.normal(size=position.shape), (position**2 + push**2).sum(-1)


def renewal(age, life):
    """Replacing a part at `age` costs 1, and its failure 5. The best age is 1/2, at a cost of 8 a unit of time."""
    return torch.where(life < age[:, 0], 5.0, 1.0), torch.minimum(life, age[:, 0])


STEERED = (0.81 + (0.81**2 + 4) ** 0.5) / 2  # the root of the Riccati equation p² − 0.81·p − 1 = 0


@pytest.mark.parametrize(
    ("make", "optimum", "settings"),
    [
        (Plant, 1.9522, {}),
        (OwnPlant, 1.9522, {}),
        (Offers, -0.7417, {}),
        (lambda: OneState(Box(0.05, 1), renewal), 8, {}),
        (
            lambda: Regulator(0.9, discount=0.9),
            Regulator(0.9, discount=0.9).cost(0.511),
            {"start": feedback(0.2)},
        ),
        (lambda: NumpySimulator(steer, [0], Box(-9, 9)), STEERED, {}),
        (lambda: VectorFunctionSimulator(steer, [0], Box(-9, 9)), STEERED, {"budget": 1e5}),
        (Offers, -0.7417, {"algorithm": "policy-search"}),
    ],
)
def test_a_users_problem_is_learned_reported_and_loaded(make, optimum, settings, tmp_path):
    result = fit(make(), device="cuda", out=tmp_path, **{"budget": 4e5} | settings)
    assert "<svg" in (report := (tmp_path / "report.html").read_text()) or "<img" in report
    for device, policy in itertools.product(("cpu", "cuda"), (result, load_policy(tmp_path))):
        assert evaluate(make().to(device), policy, budget=5e4).cost == pytest.approx(optimum, rel=0.06)


def test_a_problem_that_is_on_the_gpu_stays_there():
    result = fit(problem := Plant().cuda(), budget=2e4)
    assert problem.device.type == result.policy_module(column(1.0)).device.type == "cuda"


@pytest.mark.parametrize("make", [Plant, Offers])
def test_a_stopped_run_ends_as_an_unbroken_one(make, tmp_path):
    class Stop(Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = True

    unbroken = fit(make(), device="cuda", budget=5e4)
    stopped = fit(make(), device="cuda", budget=5e4, out=tmp_path, callbacks=[Stop()])
    resumed = fit(make(), out=tmp_path, resume=True)
    assert stopped.transitions < resumed.transitions
    weights = (each.policy_module.state_dict() for each in (unbroken, resumed))
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_a_policy_exports_and_plays_in_an_environment():
    policy = fit(problem := Offers(), device="cuda", budget=2e4).policy_module
    states, periods = problem.initial_state(50, torch.Generator("cuda")), torch.arange(50, device="cuda") % 4
    exported = torch.export.export(policy, (states, periods)).module()
    assert torch.equal(exported(states, periods), policy(states, periods))
    env = VectorSimulatorEnv(problem)
    offer = env.reset(seed=0)[0][0]
    assert env.step(1)[1:3] == (pytest.approx(offer), True)


@pytest.mark.parametrize("make", [Corridor, Replacement])
def test_code_that_was_written_for_the_cpu_gets_one_message(make):
    with pytest.raises(InputError, match=r"does not run on cuda:0: give device=self\.device"):
        fit(make(), device="cuda", budget=1e4)


def test_a_draw_from_the_gpus_global_generator_is_noticed():
    rare = OneState(Box(0, 1), lambda action, _: (1.0 * (torch.rand_like(action[:, 0]) < 1e-12),))
    with pytest.warns(UserWarning, match="global generator"):
        check_simulator(rare.cuda())


def test_the_seed_fixes_the_score_of_a_rule_that_draws():
    before = torch.cuda.get_rng_state()
    first, second = (evaluate(Regulator(0.5).cuda(), torch.randn_like, budget=1e4).cost for _ in range(2))
    assert first == second
    assert torch.equal(before, torch.cuda.get_rng_state())


def command(*arguments, launcher=()):
    words = [sys.executable, *launcher, "-m", "spsa_torch.train", *map(str, arguments)]
    subprocess.run(words, check=True, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"})


def test_several_seeds_run_and_resume(tmp_path):
    command("stock/dual-sourcing", "--device", "cuda", "--seeds", 2, "--budget", 1e5, "--out", tmp_path)
    command("--resume", tmp_path, "--budget", 2e5)
    assert all(read_json(tmp_path / f"seed-{seed}")["transitions"] > 1.5e5 for seed in (0, 1))


def test_two_ranks_share_one_gpu(tmp_path):
    torchrun = ["-m", "torch.distributed.run", "--master-addr=127.0.0.1", "--nproc-per-node=2"]
    command("network/criss-cross", "--device", "cuda", "--budget", 5e5, "--out", tmp_path, launcher=torchrun)
    assert read_json(tmp_path)["gap"] < 0.1


@pytest.mark.parametrize("held", ["cpu", "cuda"])
def test_the_workers_of_tune_can_use_the_gpu(held):
    target = torch.tensor(0.3, device=held)
    result = tune(lambda p, seed: float((target.cuda() - p["x"]) ** 2), {"x": Box(0, 1)}, 60, workers=2)
    assert result.best["x"] == pytest.approx(0.3, abs=0.02)
    assert not any(call["error"] for call in result.history)
