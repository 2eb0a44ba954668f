"""Calls of one function: in this process, on processes of their own, or on any `Executor`.

A caller takes jobs by `submit` while it has `room`, and hands back the finished ones from `collect`.
"""

import concurrent.futures
import contextlib
import multiprocessing.connection
import os
import pickle
import signal
import sys
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from spsa_torch.runtime.workers import CONTEXT, SPAWNING, become_worker, cores

_PATIENCE = 0.1  # seconds that `collect` waits, and so how soon a request to stop is seen
_NO_CUDA_IN_A_FORK = ("CUDA in forked subprocess", "CUDA error: initialization error")


class Ending(NamedTuple):
    """How a call ended."""

    value: Any
    error: str | None
    """The traceback, or what else went wrong."""
    seconds: float


class _Job(NamedTuple):
    key: int
    arguments: tuple
    began: float


class Caller(ABC):
    @property
    @abstractmethod
    def room(self) -> bool:
        """Whether a job that was submitted now would start at once."""

    @abstractmethod
    def submit(self, key: int, arguments: tuple) -> None: ...

    @abstractmethod
    def collect(self) -> list[tuple[int, Ending]]:
        """The jobs that have ended. It waits a moment for one, and may return none."""

    @abstractmethod
    def close(self) -> None:
        """Abandon the jobs under way."""


class InProcess(Caller):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._jobs: list[tuple[int, tuple]] = []

    @property
    def room(self) -> bool:
        return not self._jobs

    def submit(self, key: int, arguments: tuple) -> None:
        self._jobs.append((key, arguments))

    def collect(self) -> list[tuple[int, Ending]]:
        key, arguments = self._jobs.pop()
        return [(key, _attempt(self._function, arguments))]

    def close(self) -> None:
        self._jobs.clear()


class OnProcesses(Caller):
    """A worker that dies or passes the time limit fails its own job and no other, and a new one takes its place.

    If a call shows that the function needs a GPU, which a fork cannot use, it is made again in a spawned process.
    """

    def __init__(self, function: Callable[..., Any], count: int, timeout: float | None) -> None:
        self._function, self._count, self._timeout = _Portable(function), count, timeout
        self._workers: dict[Connection, Any] = {}
        self._busy: dict[Connection, _Job] = {}
        self._context = CONTEXT
        self._forks: set[Connection] = set()
        self._eager = count if CONTEXT.get_start_method() == "fork" else 0

    @property
    def room(self) -> bool:
        return len(self._busy) < self._count

    def submit(self, key: int, arguments: tuple) -> None:
        while True:
            line = next((line for line in self._workers if line not in self._busy), None) or self._start()
            try:
                line.send(arguments)
            except OSError:  # it died while it was idle, through no job's fault
                self._end(line)
            else:
                self._busy[line] = _Job(key, arguments, time.monotonic())
                return

    def collect(self) -> list[tuple[int, Ending]]:
        while len(self._workers) < self._eager:  # while the first calls run, and not when a full batch waits
            self._start()
        self._eager = 0
        patience = min(_PATIENCE, self._timeout or _PATIENCE)
        ready: list[Any] = multiprocessing.connection.wait(list(self._busy), patience)
        # A line that is not ready may still have passed the time limit, or be held open by a dead worker's child.
        overdue = time.monotonic() - patience
        lines = [line for line, job in self._busy.items() if line in ready or job.began < overdue]
        endings = [(line, self._ending(line, line in ready)) for line in lines]
        ended = {line: (self._busy.pop(line), ending) for line, ending in endings if ending is not None}
        lacking = [line for line in ended if line in self._forks and self._needs_spawning(ended[line][1])]
        again = [ended.pop(line)[0] for line in lacking]
        if again:
            self._context = SPAWNING
        if self._context is SPAWNING:
            for line in self._forks & (self._workers.keys() - self._busy.keys()):
                self._end(line)
        for job in again:
            self.submit(job.key, job.arguments)
        return [(job.key, ending) for job, ending in ended.values()]

    def close(self) -> None:
        for line in self._workers:
            self._kill(line)
        for line in list(self._workers):
            self._end(line)

    def _needs_spawning(self, ending: Ending) -> bool:
        """A function that cannot be pickled cannot reach a spawned worker, so its error stands."""
        if not any(sign in (ending.error or "") for sign in _NO_CUDA_IN_A_FORK):
            return False
        try:
            return bool(pickle.dumps(self._function))
        except (pickle.PicklingError, TypeError):
            return False

    def _ending(self, line: Connection, ready: bool) -> Ending | None:
        seconds, alive = time.monotonic() - self._busy[line].began, ready or self._workers[line].is_alive()
        if ready or line.poll():
            with contextlib.suppress(EOFError, OSError):
                return line.recv()
            self._workers[line].join(1)
        elif alive:
            if self._timeout is None or seconds <= self._timeout:
                return None
            self._end(line)
            return _too_slow(self._timeout, seconds)
        return Ending(None, f"its process died, with status {self._end(line)}", seconds)

    def _start(self) -> Connection:
        if getattr(multiprocessing.current_process(), "_inheriting", False):
            # Its parent names the remedy.
            raise ChildProcessError("a spawned worker is running its script again")
        line, far_end = self._context.Pipe()
        forked = self._context.get_start_method() == "fork"
        threads = 1 if forked else max(1, cores() // self._count)  # OpenMP's threads do not survive a fork
        worker = self._context.Process(target=_answer, args=(self._function, far_end, threads, forked))
        worker.start()
        far_end.close()
        self._workers[line] = worker
        if forked:
            self._forks.add(line)
        else:
            try:
                line.recv()  # its imports take seconds, which are not the call's
            except EOFError:
                raise ChildProcessError(
                    'a worker failed to start: in a script, put the work under `if __name__ == "__main__":`'
                ) from None
        return line

    def _kill(self, line: Connection) -> None:
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self._workers[line].pid, signal.SIGKILL)  # with the programs that it has started
        self._workers[line].kill()

    def _end(self, line: Connection) -> int:
        self._kill(line)
        worker = self._workers.pop(line)
        self._forks.discard(line)
        worker.join()
        line.close()
        return worker.exitcode


class OnExecutor(Caller):
    """An executor cannot end a call, so one that passes the time limit is given up but keeps its worker."""

    def __init__(
        self, function: Callable[..., Any], executor: Executor, count: int, timeout: float | None
    ) -> None:
        self._function, self._executor, self._count, self._timeout = (
            _Portable(function),
            executor,
            count,
            timeout,
        )
        self._busy: dict[Future, tuple[int, float]] = {}
        self._given_up: list[Future] = []

    @property
    def room(self) -> bool:
        self._given_up = [future for future in self._given_up if not future.done()]
        return len(self._busy) < max(1, self._count - len(self._given_up))

    def submit(self, key: int, arguments: tuple) -> None:
        # The key makes each task unlike every other, so that Dask does not answer one from its cache.
        self._busy[self._executor.submit(_attempt, self._function, arguments, key)] = key, time.monotonic()

    def collect(self) -> list[tuple[int, Ending]]:
        patience = min(_PATIENCE, self._timeout or _PATIENCE)
        concurrent.futures.wait(self._busy, patience, concurrent.futures.FIRST_COMPLETED)
        endings = [(future, self._ending(future)) for future in self._busy]
        return [(self._busy.pop(future)[0], ending) for future, ending in endings if ending is not None]

    def close(self) -> None:
        for future in self._busy:
            future.cancel()

    def _ending(self, future: Future) -> Ending | None:
        seconds = time.monotonic() - self._busy[future][1]
        if future.done():
            try:
                return future.result()
            except BrokenExecutor:
                raise
            except Exception as error:  # such as Dask's KilledWorker
                return Ending(None, "".join(traceback.format_exception(error)), seconds)
        if self._timeout is None or seconds <= self._timeout:
            return None
        if not future.cancel():
            self._given_up.append(future)
        return _too_slow(self._timeout, seconds)


def executor_width(executor: Executor) -> int:
    """How many jobs an executor runs at once. There is no public way to ask, so this knows Python's and Dask's."""
    client = getattr(executor, "_client", None)
    threads = sum(client.nthreads().values()) if client is not None and hasattr(client, "nthreads") else 0
    return getattr(executor, "_max_workers", 0) or threads or cores()


class _Portable:
    """A function that is pickled with its code if need be, as one from a notebook must be."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self._function),)


def _attempt(function: Callable[..., Any], arguments: tuple, key: int | None = None) -> Ending:
    began = time.monotonic()
    try:
        value, error = function(*arguments), None
    except (Exception, SystemExit):
        value, error = None, traceback.format_exc()
    return Ending(value, error, time.monotonic() - began)


def _too_slow(timeout: float, seconds: float) -> Ending:
    return Ending(None, f"it passed the time limit of {timeout:g} s", seconds)


def _answer(function: Callable[..., Any], line: Connection, threads: int, forked: bool) -> None:
    if hasattr(os, "setsid"):
        os.setsid()
    become_worker()
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(threads)
        torch.default_generator.seed()
    if numpy := sys.modules.get("numpy"):
        numpy.random.seed()  # or all forks would draw the same numbers from the global generators
    if not forked:
        line.send(None)
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            ending = _attempt(function, line.recv())
            sys.stdout.flush()
            line.send(ending)
