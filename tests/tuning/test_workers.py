import contextlib
import multiprocessing
import os
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from spsa_torch import tune
from spsa_torch.runtime import callers
from tests.tuning.simulators import BOWL, bowl, calls

pytestmark = pytest.mark.filterwarnings("ignore:.*calls failed")


@contextlib.contextmanager
def dask():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor()


def forks():
    return ProcessPoolExecutor(4, multiprocessing.get_context("fork"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "pool", [lambda: contextlib.nullcontext(4), lambda: ThreadPoolExecutor(4), forks, dask]
)
def test_the_result_depends_on_the_batch_and_not_on_the_workers(pool):
    def unpunctual(p, seed):  # local, like a notebook's, so that pickle cannot find it by name
        time.sleep(0.004 * random.SystemRandom().random())
        return bowl(p, seed)

    alone = tune(bowl, BOWL, 60, batch=4, seed=1)
    with pool() as workers:
        shared = tune(unpunctual, BOWL, 60, workers=workers, seed=1)
    assert shared == alone
    assert calls(shared) == calls(alone)


def test_a_spawned_worker_gets_a_function_that_has_no_name(monkeypatch):
    monkeypatch.setattr(callers, "CONTEXT", multiprocessing.get_context("spawn"))
    with contextlib.closing(callers.OnProcesses(lambda x: 2 * x, 1, None)) as caller:
        caller.submit(7, (21,))
        while not (ended := caller.collect()):
            pass
    assert [(key, ending.value) for key, ending in ended] == [(7, 42)]


@pytest.mark.slow
def test_calls_that_a_fork_cannot_make_on_a_gpu_are_made_again_in_spawned_workers():
    def doubled(x):
        if "Fork" in type(multiprocessing.current_process()).__name__:
            raise RuntimeError("Cannot re-initialize CUDA in forked subprocess.")
        return 2 * x

    with contextlib.closing(callers.OnProcesses(doubled, 2, None)) as caller:
        caller.submit(0, (10,))
        caller.submit(1, (21,))
        ended = []
        while len(ended) < 2:
            ended += caller.collect()
    assert sorted((key, ending.value) for key, ending in ended) == [(0, 20), (1, 42)]


def test_forked_workers_do_not_repeat_each_others_global_random_numbers():
    np.random.seed(0)
    with pytest.warns(RuntimeWarning, match="ignores its seed"):
        result = tune(lambda p, seed: np.random.random(), BOWL, 20, workers=3)
    assert len({call["outputs"]["cost"] for call in result.history}) == 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fail", "error", "workers"),
    [
        (lambda: 1 / 0, "ZeroDivisionError", 1),
        (lambda: float("nan"), "'cost' is nan", 1),
        (lambda: None, "returned None", 1),
        (lambda: sys.exit(3), "SystemExit", 1),
        (lambda: os._exit(9), "died, with status 9", 2),
    ],
)
def test_a_failure_is_recorded_and_the_run_goes_on(fail, error, workers):
    def unlucky(p, seed):
        return random.Random(f"{p}{seed}").random() < 0.05

    result = tune(lambda p, seed: fail() if unlucky(p, seed) else bowl(p, seed), BOWL, 200, workers=workers)
    failed = [call for call in result.history if call["error"]]
    assert failed == [call for call in result.history if unlucky(call["parameters"], call["seed"])]
    assert result.failures == len(failed) > 0
    assert all(error in call["error"] for call in failed)
    assert result.best == {"x": pytest.approx(1, abs=0.7), "n": 7}


def test_a_call_past_the_time_limit_is_ended_with_the_program_that_it_started(tmp_path):
    marker = tmp_path / "pid"

    def run(p, seed):
        if p["n"] != 10 and not marker.exists():
            program = subprocess.Popen(["sleep", "600"])
            marker.write_text(str(program.pid))
            program.wait()
        return bowl(p, seed)

    result = tune(run, BOWL, 40, timeout=1)
    assert [call["error"] for call in result.history if call["error"]] == ["it passed the time limit of 1 s"]
    status = Path("/proc", marker.read_text(), "stat")
    assert not status.exists() or status.read_text().split()[2] == "Z"


def test_an_executors_call_past_the_time_limit_is_given_up():
    first, release = threading.Lock(), threading.Event()

    def run(p, seed):
        return release.wait() if first.acquire(blocking=False) else bowl(p, seed)

    with ThreadPoolExecutor(2) as pool:
        try:
            result = tune(run, BOWL, 40, workers=pool, timeout=1)
        finally:
            release.set()
    assert (result.status, result.failures) == ("finished", 1)


def test_a_broken_executor_stops_the_run():
    with forks() as pool, pytest.raises(RuntimeError, match="executor is broken"):
        tune(lambda p, seed: os._exit(1), BOWL, 40, workers=pool)
