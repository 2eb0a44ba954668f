"""What Lightning, Slurm, TensorBoard and torchrun expect of a run."""

import shutil
import socket
import subprocess
import sys

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.plugins.hparams import metadata

from spsa_torch import InputError, fit
from tests.processes import SMALL, read_json, train

QUEUE = {"problem.buffer": 10}


def test_a_callback_sees_the_scores_and_can_stop_the_run_and_a_logger_gets_them(tmp_path):
    class GoodEnough(Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop |= bool(trainer.callback_metrics.get("policy/gap", 1) < 0.05)

    logger = CSVLogger(tmp_path, name="", version="")
    result = fit(options=QUEUE, callbacks=[GoodEnough()], logger=logger)
    assert (result.status, result.gap < 0.05) == ("interrupted", True)
    assert "policy/gap" in (tmp_path / "metrics.csv").read_text()


@pytest.mark.parametrize("given", [{"callbacks": [print]}, {"callbacks": 3}, {"logger": "logs"}])
def test_what_is_no_callback_or_logger_is_refused_by_name(given):
    with pytest.raises(InputError, match=f"{next(iter(given))} takes one or several"):
        fit(options=QUEUE, **given)


@pytest.mark.slow
def test_under_slurm_another_jobs_checkpoint_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.save({"state_dict": {"stranger": torch.ones(1)}}, "hpc_ckpt_1.ckpt")
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    assert fit(options=QUEUE, budget=1e5).status == "finished"


@pytest.mark.slow
def test_after_a_resume_tensorboard_has_each_point_once_and_the_budget_that_was_used(tmp_path):
    run = tmp_path / "run"
    fit(options=QUEUE, budget=1e5, out=run)
    shutil.copy(run / "checkpoint.ckpt", tmp_path)
    fit(budget=9e5, out=run, resume=True)
    shutil.copy(tmp_path / "checkpoint.ckpt", run)  # as if that run had been killed before it saved
    result = fit(budget=2e5, out=run, resume=True)
    events = [event for path in run.glob("events.*") for event in LegacyEventFileLoader(str(path)).Load()]
    values = [(event.step, value) for event in events for value in event.summary.value]
    steps = [step for step, value in values if value.tag == "gains/actor"]
    assert steps == sorted(set(steps))
    assert (steps[0] < 1e4, steps[-1]) == (True, result.transitions)
    assert [step for step, value in values if value.tag == "final/cost"] == [result.transitions]
    (start,) = (value for _, value in values if value.tag == metadata.SESSION_START_INFO_TAG)
    session = metadata.parse_session_start_info_plugin_data(start.metadata.plugin_data.content)
    assert session.hparams["budget"].number_value == 2e5


@pytest.mark.slow
@pytest.mark.parametrize("out", [["--out", "run"], []])
def test_a_restart_goes_on_with_its_own_run_and_with_no_other(tmp_path, monkeypatch, out):
    monkeypatch.chdir(tmp_path)
    assert train(*SMALL, *out) == 0
    (home,) = (path.parent for path in tmp_path.rglob("result.json"))
    first = read_json(home)
    monkeypatch.setenv("TORCHELASTIC_RESTART_COUNT", "1")
    assert train(*SMALL, *out) == 0
    assert [read_json(path.parent) for path in tmp_path.rglob("result.json")] == [first]
    assert train(*SMALL, *out, "--seed", 1) == (2 if out else 0)
    assert read_json(home) == first


WALK = """
import os, torch
from spsa_torch import Choices, Simulator

class Walk(Simulator):
    def __init__(self):
        super().__init__(4, Choices(2), discount=0.9)

    def forward(self, state, action, generator):
        if os.environ["TORCHELASTIC_RESTART_COUNT"] == "0" and os.path.exists("run/checkpoint.ckpt"):
            open("died", "w").close()
            os._exit(9)
        return torch.randint(4, state.shape, generator=generator), (state + action).double()
"""


@pytest.mark.slow
def test_ranks_that_torchrun_restarts_go_on(tmp_path):
    (tmp_path / "walk.py").write_text(WALK)
    (tmp_path / "walk.yaml").write_text('problem: {name: "walk.py:Walk"}\nalgorithm: rpafa2\nbudget: 5000\n')
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    arguments = (
        f"-m torch.distributed.run --master-addr 127.0.0.1 --master-port {port} --nproc-per-node 2 "
        "--max-restarts 1 -m spsa_torch.train walk.yaml --allow-import --out run"
    )
    subprocess.run([sys.executable, *arguments.split()], cwd=tmp_path, check=True, timeout=400)
    assert (tmp_path / "died").exists()
    assert read_json(tmp_path / "run")["status"] == "finished"
