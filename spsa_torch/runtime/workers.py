"""Processes for independent jobs, which do not outlive the one that started them."""

import contextlib
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from spsa_torch.runtime.signals import StopRequest

# Called with a job, the request to stop, and a function that takes the share of the job that is done.
Work = Callable[[Any, StopRequest, Callable[[float], None]], Any]

# A fork inherits the imports, which take longer than most runs do.
CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
# A fork cannot use a GPU if its parent has so much as asked whether there is one.
SPAWNING: Any = multiprocessing.get_context("spawn")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def become_worker() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def follow() -> None:
        multiprocessing.connection.wait([parent.sentinel])
        if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
            os.killpg(0, signal.SIGKILL)  # it leads a group, of itself and the programs that it has started
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


@contextlib.contextmanager
def worker_pool() -> Iterator[Executor]:
    """A worker for each core. Leaving abandons the jobs under way."""
    before = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(cores(), CONTEXT, become_worker)
    executor.submit(int).result()  # fork now, before the caller starts threads
    try:
        yield executor
    finally:
        workers = set(multiprocessing.active_children()) - before
        executor.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.kill()


class News(NamedTuple):
    job: Any
    share: float = 1.0
    """How much of the job is done."""
    result: Any = None
    """Set once it has ended; a `ChildProcessError` if its process died."""


def work_apart(work: Work, jobs: Sequence[Any], stop: StopRequest, on_gpu: bool = False) -> Iterator[News]:
    """Do the jobs on all cores. A job that kills its process harms no other.

    After `stop`, no job starts, and those under way are asked to stop too.
    """
    context, waiting = SPAWNING if on_gpu else CONTEXT, list(reversed(jobs))
    workers: dict[Connection, Any] = {}
    busy: dict[Connection, Any] = {}
    stopping = context.RawValue("b", 0)  # not a signal, which on Windows kills before a worker can save
    try:
        while busy or (waiting and not stop):
            while waiting and not stop and len(busy) < cores():
                line = next((line for line in workers if line not in busy), None)
                if line is None:
                    line, far_end = context.Pipe()
                    workers[line] = context.Process(target=_serve, args=(work, far_end, stopping))
                    workers[line].start()
                    far_end.close()
                busy[line] = waiting.pop()
                line.send(busy[line])
            stopping.value = bool(stop)
            ready = multiprocessing.connection.wait(list(busy), timeout=0.1)
            for line in [line for line in busy if line in ready]:
                try:
                    news = line.recv()
                except (EOFError, OSError):
                    workers[line].join()
                    death = ChildProcessError(f"its process died, with status {workers.pop(line).exitcode}")
                    news = News(busy[line], result=death)
                if news.result is not None:
                    del busy[line]
                yield news
    finally:
        for worker in workers.values():
            worker.kill()
            worker.join()


class _SharedStop(StopRequest):
    """A worker's request to stop, which its parent can make too."""

    def __init__(self, stopping: Any) -> None:
        super().__init__()
        self._stopping = stopping

    def __bool__(self) -> bool:
        return bool(self._stopping.value) or super().__bool__()


def _serve(work: Work, line: Connection, stopping: Any) -> None:
    become_worker()
    stop = _SharedStop(stopping)
    signal.signal(signal.SIGTERM, stop.receive)
    while True:
        job = line.recv()
        result = work(job, stop, lambda share: line.send(News(job, share)))  # noqa: B023
        sys.stdout.flush()
        line.send(News(job, result=result))
