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
        self._interrupts, self._cuts_short = 0, False

    def __bool__(self) -> bool:
        return self.signal is not None or self.failure is not None

    def receive(self, number: int, frame: FrameType | None) -> None:
        self.signal = self.signal or number
        self._interrupts += number == signal.SIGINT
        if self._interrupts > 1:
            raise KeyboardInterrupt
        if self._cuts_short:
            self._cuts_short = False
            raise _CutShort

    @contextlib.contextmanager
    def cutting_short(self, allowed: bool = True) -> Iterator[None]:
        """For work that changes no state. A signal ends it at once, and the code after the block goes on."""
        with contextlib.suppress(_CutShort):
            try:
                self._cuts_short = allowed
                yield
            finally:
                self._cuts_short = False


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
