"""Two gloo processes on loopback, with the variables that torchrun sets."""

import os
import signal
import socket
from datetime import timedelta

import pytest

from spsa_torch import InputError, fit
from spsa_torch.runtime import cluster
from spsa_torch.training import callbacks
from tests.processes import finish, read_json, start, train
from tests.tabular import Repair
from tests.training.simulators import faulty_config

pytestmark = pytest.mark.slow  # each starts several ranks


def start_ranks(folder, function, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": "2",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    return [
        start(folder / f"rank-{rank}", function, *arguments, environment=shared | {"RANK": str(rank)})
        for rank in range(2)
    ]


def on_two_ranks(folder, function, *arguments):
    return [finish(process) for process in start_ranks(folder, function, *arguments)]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    assert on_two_ranks(folder, train, *faulty_config(folder)[0], "--out", folder / "run") == [0, 0]
    return folder


def test_a_shared_run_learns_and_only_rank_0_speaks_and_writes(unbroken):
    assert read_json(unbroken / "run")["gap"] < 0.01
    assert "finished" in (unbroken / "rank-0").read_text()
    assert (unbroken / "rank-1").read_text() == ""
    assert len(list((unbroken / "run").glob("events.*"))) == 1


@pytest.mark.parametrize(
    ("order", "rank", "statuses"),
    [
        ("SIGKILL", 1, [1, -signal.SIGKILL]),
        ("SIGKILL", 0, [-signal.SIGKILL, 1]),
        ("raise", 1, [1, 1]),
    ],
)
def test_when_a_rank_fails_the_other_stops_and_the_run_resumes(
    tmp_path, monkeypatch, unbroken, order, rank, statuses
):
    monkeypatch.setattr(callbacks.Checkpoints, "INTERVAL", 0.0)
    arguments, orders = faulty_config(tmp_path, order, rank=rank, after=150)
    assert on_two_ranks(tmp_path, train, *arguments, "--out", tmp_path / "run") == statuses
    assert ("a bug in" if order == "raise" else "--resume") in (tmp_path / f"rank-{1 - rank}").read_text()
    orders.unlink()
    assert on_two_ranks(tmp_path, train, "--resume", tmp_path / "run", "--allow-import") == [0, 0]
    assert read_json(tmp_path / "run")["policy"] == read_json(unbroken / "run")["policy"]


def test_a_rank_that_falls_silent_counts_as_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_SILENCE", timedelta(seconds=2))
    monkeypatch.setattr(cluster, "_GRACE", 0.2)
    first, second = start_ranks(
        tmp_path, train, *faulty_config(tmp_path, "SIGSTOP", rank=1)[0], "--out", tmp_path / "run"
    )
    try:
        assert finish(first) == 1
    finally:
        second.kill()
    assert "stopped answering" in (tmp_path / "rank-0").read_text()


def test_a_signal_to_any_rank_stops_all_after_a_checkpoint(tmp_path):
    arguments, _ = faulty_config(tmp_path, "SIGTERM", rank=1)
    assert on_two_ranks(tmp_path, train, *arguments, "--budget", "1e9", "--out", tmp_path / "run") == [
        143,
        143,
    ]
    assert read_json(tmp_path / "run")["status"] == "interrupted"


def test_ranks_share_the_replications(tmp_path):
    home = tmp_path / "set"
    assert on_two_ranks(tmp_path, train, *faulty_config(tmp_path)[0], "--seeds", 2, "--out", home) == [0, 0]
    assert read_json(home, "summary.json")["costs"] == [
        fit(Repair(), budget=8e4, seed=k).cost for k in range(2)
    ]
    assert all(next((home / f"seed-{k}").glob("events.*")).stat().st_size > 10**4 for k in range(2))


def test_bad_input_is_reported_once(tmp_path):
    assert on_two_ranks(tmp_path, train, "parking/regenerative", "--out", tmp_path / "run") == [2, 2]
    assert "--seeds" in (tmp_path / "rank-0").read_text()
    assert (tmp_path / "rank-1").read_text() == ""


def test_fit_returns_the_shared_result_on_every_rank(tmp_path, unbroken):
    def script():
        rank = int(os.environ["RANK"])
        assert fit(Repair(), budget=8e4).policy == read_json(unbroken / "run")["policy"]
        with pytest.raises(InputError, match="distributed=False"):
            fit(Repair(), budget=8e4, seed=rank)
        assert fit(Repair(), budget=8e3, seed=rank, distributed=False).seed == rank
        return 0

    assert on_two_ranks(tmp_path, script) == [0, 0], (tmp_path / "rank-1").read_text()
