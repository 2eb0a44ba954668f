"""How many calls a limit on the time leaves room for."""

import bisect
import math
import time

_WATCHING = 0.05  # the share of the time that passes before the pace is trusted
_SAFETY = 0.9  # the share of the remaining time that is planned for


class Pace:
    def __init__(self, seconds: float | None) -> None:
        self._began, self._seconds = time.monotonic(), seconds or math.inf
        self._times: list[float] = []
        self._counts: list[int] = []

    @property
    def is_over(self) -> bool:
        return time.monotonic() > self._began + self._seconds

    def affordable(self, made: int) -> float | None:
        """The count that the calls will reach in time, given that it is `made` now. None while that is unknown.

        It goes by the later half of the time so far, since the first calls often wait for imports or a compiler.
        """
        if math.isinf(self._seconds):
            return math.inf
        now = time.monotonic() - self._began
        self._times.append(now)
        self._counts.append(made)
        earlier = max(0, bisect.bisect_right(self._times, (self._times[0] + now) / 2) - 1)
        if now < _WATCHING * self._seconds or made == self._counts[earlier] or now == self._times[earlier]:
            return None
        rate = (made - self._counts[earlier]) / (now - self._times[earlier])
        return made + _SAFETY * rate * max(0, self._seconds - now)
