"""The ranks that ``torchrun`` starts. Rank 0 runs the job, and the others do what it asks of them.

So only rank 0 reads the config, keeps the state and decides when to stop, and no two ranks can disagree.
"""

import contextlib
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from spsa_torch._errors import DivergedError, InputError, RankError
from spsa_torch.runtime.launch import restart_count
from spsa_torch.runtime.signals import StopRequest, deferred_signals

T = TypeVar("T")

_START = timedelta(minutes=5)  # for all ranks to arrive
_SILENCE = timedelta(seconds=30)  # after which a rank counts as lost
_GRACE = 10.0  # seconds for the others to stop by themselves then
_BEAT = 0.2
_LOST = "a rank has died or stopped answering: the last checkpoint is whole, so go on with --resume"


class _Reply(NamedTuple):
    value: Any = None
    error: BaseException | None = None


class Cluster:
    """One rank's end of the connection. `local` holds what a rank keeps from one call to the next."""

    def __init__(self, stop: StopRequest, local: dict[str, Any]) -> None:
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self.stop, self.local = stop, local
        # A call may take any time. It is the heartbeat that notices a silent rank.
        self._calls = dist.new_group(backend="gloo", timeout=timedelta(days=365))
        self._beats = dist.new_group(backend="gloo", timeout=_SILENCE)
        self._done = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def call(self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        """From rank 0: ``function(cluster, *arguments[r])`` on each rank r, all at the same time."""
        self._scatter([None, *((function, own) for own in arguments[1:])])
        try:
            value = function(self, *arguments[0])
        except Exception:
            self._gather(None)  # the others are about to answer
            raise
        replies = self._gather(None)[1:]
        for reply in replies:
            if reply.error is not None:
                raise reply.error
        return [value, *(reply.value for reply in replies)]

    def lead(self, job: Callable[[], T]) -> T:
        try:
            value = job()
        except (Exception, SystemExit) as error:
            self._dismiss(_Reply(error=self._portable(error)))
            raise
        self._dismiss(_Reply(value))
        return value

    def follow(self) -> Any:
        """Answer calls until rank 0's job ends, and then end as it did."""
        while not isinstance(order := self._scatter(None), _Reply):
            function, arguments = order
            try:
                reply = _Reply(function(self, *arguments))
            except Exception as error:
                if not isinstance(error, InputError | DivergedError):
                    traceback.print_exc()
                reply = _Reply(error=self._portable(error))
            self._gather(reply)
        if order.error is not None:
            raise order.error
        return order.value

    def leave(self) -> None:
        self._done.set()
        self._heart.join(_GRACE)
        if self.stop.failure is None and not self._heart.is_alive():
            for group in (self._calls, self._beats):
                dist.destroy_process_group(group)
            # A group joins its threads only when it is freed, and one that outlives the interpreter aborts the process.
            del group, self._calls, self._beats

    def _portable(self, error: BaseException) -> BaseException:
        """An error that another rank can unpickle."""
        if isinstance(error, DivergedError | RankError | SystemExit):
            return error
        if isinstance(error, InputError):
            return InputError(f"on rank {self.rank}: {error}")
        return RankError(f"rank {self.rank} failed with {type(error).__name__}: {error}")

    def _dismiss(self, farewell: _Reply) -> None:
        with contextlib.suppress(RankError):
            self._scatter([farewell] * self.size)

    def _scatter(self, orders: list[Any] | None) -> Any:
        order = [None]
        with self._connection():
            dist.scatter_object_list(order, orders, src=0, group=self._calls)
        return order[0]

    def _gather(self, reply: _Reply | None) -> list[Any]:
        replies = [None] * self.size
        with self._connection():
            dist.gather_object(reply, replies if self.rank == 0 else None, dst=0, group=self._calls)
        return replies

    @contextlib.contextmanager
    def _connection(self) -> Iterator[None]:
        if self.stop.failure is not None:
            raise RankError(_LOST)
        try:
            yield
        except RuntimeError:
            self.stop.failure = _LOST
            raise RankError(_LOST) from None

    def _beat(self) -> None:
        """Pass a signal on to all ranks, and see that they are all there, until all are done."""
        busy = True
        while busy:
            self._done.wait(_BEAT)
            news = torch.tensor([self.stop.signal or 0, not self._done.is_set()])
            try:
                dist.all_reduce(news, dist.ReduceOp.MAX, self._beats)
            except RuntimeError:
                self._abandon()
                return
            signal, busy = news.tolist()
            self.stop.signal = self.stop.signal or signal or None

    def _abandon(self) -> None:
        self.stop.failure = _LOST
        if not self._done.wait(_GRACE):  # stuck in a call, or in a long scoring
            print(f"error: {_LOST}", file=sys.stderr, flush=True)
            os._exit(1)


def together(job: Callable[[StopRequest, Cluster], T], local: dict[str, Any]) -> T:
    """Run `job` on rank 0. Every rank returns its result, or raises its error."""
    if not dist.is_initialized():
        try:
            store, rank, size = next(dist.rendezvous("env://", timeout=_START))
            # The store outlives a restart, and still holds the addresses of the ranks that have died.
            store = dist.PrefixStore(f"attempt-{restart_count()}", store)
            dist.init_process_group("gloo", timeout=_START, store=store, rank=rank, world_size=size)
        except ValueError as error:
            raise InputError(f"cannot join the other ranks: {error}") from None
        except RuntimeError as error:
            raise RankError(f"cannot reach the other ranks: {str(error).splitlines()[0]}") from None
    with deferred_signals() as stop:
        cluster = Cluster(stop, local)
        try:
            return cluster.lead(lambda: job(stop, cluster)) if cluster.rank == 0 else cluster.follow()
        finally:
            cluster.leave()
