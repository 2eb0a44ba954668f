import errno
import os
import signal
import time

import pytest

from spsa_torch import config, fit
from spsa_torch.problems import building
from spsa_torch.problems.vector.lost_sales import LostSales
from spsa_torch.runtime import folder
from spsa_torch.runtime.signals import deferred_signals
from spsa_torch.scoring.tabular.scorer import TabularScorer
from spsa_torch.training import callbacks, checkpoints
from spsa_torch.training.run import Run
from tests.processes import SMALL, finish, read_json, start, train
from tests.tabular import Repair
from tests.training.simulators import faulty_config, monitoring


@pytest.fixture(scope="module")
def unbroken():
    return fit(Repair(), "aca2", budget=8e4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -signal.SIGKILL)]
)
def test_a_signal_and_a_resume_give_the_unbroken_policy(tmp_path, monkeypatch, unbroken, name, status):
    monkeypatch.setattr(callbacks.Checkpoints, "INTERVAL", 0.0)
    arguments, orders = faulty_config(tmp_path, name, after=150)
    run = tmp_path / "run"
    assert finish(start(tmp_path / "log", train, *arguments, "--out", run)) == status
    if name != "SIGKILL":
        assert read_json(run)["status"] == "interrupted"
        assert 0 < read_json(run)["transitions"] < unbroken.transitions
        assert f"--resume {run} --allow-import" in (tmp_path / "log").read_text()
    orders.unlink()
    assert train("--resume", run, "--allow-import") == 0
    assert read_json(run)["policy"] == unbroken.policy
    assert read_json(run)["values"] == unbroken.values


@pytest.mark.slow
def test_a_run_killed_before_its_first_checkpoint_resumes_from_its_config(tmp_path):
    (tmp_path / "config.yaml").write_text("problem: {buffer: 10}\nbudget: 1e5\nseed: 3")
    assert train("--resume", tmp_path) == 0
    assert read_json(tmp_path)["policy"] == fit(options={"problem.buffer": 10}, budget=1e5, seed=3).policy


@pytest.mark.slow
def test_a_larger_budget_goes_on_and_a_smaller_one_is_refused(tmp_path, capsys):
    assert train(*SMALL, "--out", tmp_path) == 0
    first = read_json(tmp_path)
    assert train("--resume", tmp_path, "--budget", "1e3") == 2
    assert "already simulated" in capsys.readouterr().err
    assert read_json(tmp_path) == first
    assert train("--resume", tmp_path, "--budget", "2e5") == 0
    assert 1.9e5 < read_json(tmp_path)["transitions"] <= 2e5


@pytest.mark.slow
def test_a_budget_raised_in_the_folders_config_is_not_ignored(tmp_path):
    assert train(*SMALL, "--out", tmp_path) == 0
    config = tmp_path / "config.yaml"
    config.write_text(config.read_text().replace("budget: 100000", "budget: 2e5"))
    assert train("--resume", tmp_path) == 0
    assert 1.9e5 < read_json(tmp_path)["transitions"] <= 2e5


@pytest.mark.slow
def test_divergence_keeps_the_last_good_checkpoint(tmp_path, capsys):
    arguments, _ = faulty_config(tmp_path, "nan")
    assert train(*arguments, "--out", tmp_path / "run") == 1
    result = read_json(tmp_path / "run")
    assert result["status"] == "diverged"
    assert "diverged at update" in capsys.readouterr().out
    assert checkpoints.load_policy(tmp_path / "run").table() == result["policy"]
    assert all(0 <= action <= 1 for (action,) in result["policy"])


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder.write(tmp_path / "file", "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        folder.write(tmp_path / "file", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]


def test_a_fingerprint_sees_a_changed_table_but_not_its_last_bits():
    def fingerprint(shift):
        problem = Repair()
        problem.start += shift
        return building.fingerprint(problem)

    assert fingerprint(0.0) == fingerprint(1e-15) != fingerprint(1e-5)
    assert building.fingerprint(building.shipped_problem("flow_control", {})) == ""


@pytest.mark.slow
@pytest.mark.parametrize("phase", ["score", "estimate_gap"])
def test_ctrl_c_cuts_the_final_scoring_short_and_a_resumed_run_repeats_it(
    tmp_path, monkeypatch, unbroken, phase
):
    original, waited = getattr(TabularScorer, phase), []

    def interrupted(scorer, *arguments):
        if not scorer.hurried:
            signal.raise_signal(signal.SIGINT)
            waited.append(phase)
        return original(scorer, *arguments)

    with monkeypatch.context() as patch, deferred_signals() as outer:  # which hears what `fit` passes on
        patch.setattr(TabularScorer, phase, interrupted)
        result = fit(Repair(), "aca2", budget=8e4, out=tmp_path)
    assert (waited, outer.signal) == ([], signal.SIGINT)
    assert (read_json(tmp_path)["status"], result.policy) == ("interrupted", unbroken.policy)
    resumed = fit(Repair(), out=tmp_path, resume=True)
    assert (resumed.status, resumed.estimated_gap) == ("finished", unbroken.estimated_gap)


class Stalling(Repair):
    """Hears Ctrl-C in one call, and then takes half a minute over it."""

    def __init__(self, call, in_monitor):
        super().__init__()
        self.calls_left, self.in_monitor, self.waited = call, in_monitor, False

    def forward(self, state, action, generator):
        self.calls_left -= monitoring() == self.in_monitor
        if self.calls_left == 0:
            self.calls_left = -1
            signal.raise_signal(signal.SIGINT)
            for _ in range(3000):
                time.sleep(0.01)
            self.waited = True
        return super().forward(state, action, generator)


@pytest.mark.slow
@pytest.mark.parametrize(("call", "in_monitor"), [(300, False), (5, True)])
def test_ctrl_c_abandons_a_long_step_and_a_resumed_run_repeats_it(tmp_path, unbroken, call, in_monitor):
    problem = Stalling(call, in_monitor)
    with deferred_signals() as outer:
        result = fit(problem, "aca2", budget=8e4, out=tmp_path)
    assert (result.status, outer.signal, problem.waited) == ("interrupted", signal.SIGINT, False)
    assert fit(problem, out=tmp_path, resume=True).policy == unbroken.policy


@pytest.mark.slow
def test_an_interrupted_run_waits_for_no_baseline(monkeypatch):
    monkeypatch.setattr(LostSales, "tuned_heuristics", lambda _: pytest.fail("the baselines were tuned"))
    result = Run(config.load("stock/lost-sales")).result("interrupted", [])
    assert not any(name.startswith("baseline/") for name in result.metrics)
