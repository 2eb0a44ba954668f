"""Ctrl-C and SIGTERM as requests to stop where the state is whole."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


class _CutShort(BaseException):
    """No `Exception`, so that a user's code lets it through."""


class StopRequest:
    def __init__(self) -> None:
        self.signal: int | None = None
        self.failure: str | None = None  # the reason, if it is no signal
        self._interrupts = 0
        self._patience: float | None = None  # None outside the work that may be cut short
        self._timer: threading.Timer | None = None
        self._overdue = False

    def __bool__(self) -> bool:
        return self.signal is not None or self.failure is not None

    def receive(self, number: int, frame: FrameType | None) -> None:
        overdue, self._overdue = self._overdue, False
        self.signal = self.signal or number
        self._interrupts += number == signal.SIGINT and not overdue
        if self._interrupts > 1:
            raise KeyboardInterrupt
        if self._patience is None:
            return
        if overdue or not self._patience:
            self._patience = None
            raise _CutShort
        if self._timer is None:
            self._timer = threading.Timer(self._patience, self._repeat, [number])
            self._timer.start()

    @contextlib.contextmanager
    def cutting_short(self, allowed: bool = True, patience: float = 0.0) -> Iterator[None]:
        """A signal ends the work at any point, unless it ends within `patience` seconds. The code after it goes on."""
        with contextlib.suppress(_CutShort):
            try:
                self._patience = patience if allowed else None
                yield
            finally:
                self._patience = None
                if self._timer is not None:
                    self._timer.cancel()
                    self._timer.join()
                    self._timer = None

    def _repeat(self, number: int) -> None:
        """Only a signal's handler can raise an exception in the main thread."""
        self._overdue = True
        signal.raise_signal(number)


@contextlib.contextmanager
def deferred_signals() -> Iterator[StopRequest]:
    """Note the signals instead of dying of them. A second Ctrl-C interrupts at once."""
    request = StopRequest()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, request.receive) for number in numbers}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
