"""Limits on time, with a clock that the simulator advances, so that nothing depends on this machine's speed."""

import time

import pytest
import torch

from spsa_torch import InputError, fit
from tests.processes import SMALL, read_json, train
from tests.tabular import Repair


class Slow(Repair):
    """A transition takes 0.1 ms of the clock."""

    now = 0.0

    def forward(self, state, action, generator):
        Slow.now += 1e-4 * len(state)
        return super().forward(state, action, generator)


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: Slow.now)


@pytest.mark.slow
def test_seconds_alone_become_the_budget_that_fills_them():
    result = fit(Slow(), seconds=10)
    assert (result.status, result.seconds) == ("finished", pytest.approx(9, rel=0.03))
    assert result.updates >= 95  # the blocks were shortened for it, as for any small budget


@pytest.mark.slow
def test_the_nearer_of_two_limits_ends_the_run():
    assert fit(Slow(), seconds=3, budget=1e7).seconds == pytest.approx(3, abs=0.3)
    assert fit(Slow(), seconds=100, budget=2e4).transitions == pytest.approx(2e4, rel=0.03)


@pytest.mark.slow
def test_a_resumed_run_takes_a_longer_time_or_a_budget_in_its_place(tmp_path):
    def go_on(**limits):
        return fit(Slow(), out=tmp_path, resume=True, **limits)

    first = fit(Slow(), seconds=1, budget=1e5, out=tmp_path)
    with pytest.raises(InputError, match="already trained"):
        go_on(seconds=0.5)
    assert go_on().transitions == first.transitions
    assert go_on(seconds=2).seconds == pytest.approx(2, abs=0.1)
    assert go_on(budget=4e4).transitions == pytest.approx(4e4, rel=0.03)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--seconds", "0"], "seconds should be greater than 0"),
        (["--device", "cuda"], "compiled for the CPU"),
        (["--device", "gpu"], "unknown device 'gpu'"),
        (["--start", "nowhere"], "nowhere"),
    ],
)
def test_a_bad_limit_device_or_start_is_refused_and_leaves_no_folder(tmp_path, capsys, flags, message):
    assert train(*SMALL, *flags, "--out", tmp_path / "run") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_commands_time_limit_is_stored_with_the_run(tmp_path, monkeypatch):
    monkeypatch.undo()
    assert train(*SMALL, "--seconds", 1000, "--device", torch.device("cpu"), "--out", tmp_path) == 0
    assert "seconds: 1000" in (tmp_path / "config.yaml").read_text()
    assert read_json(tmp_path)["transitions"] > 9e4
