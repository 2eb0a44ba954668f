"""How far pairs of paths are followed."""

import math

from torch import nn

_BEYOND_WINDOW, _BEYOND_ROLLOUT = 0.6, 0.2  # the shares of a pair's value that each may leave to the critic
_SHORTEST_WINDOW, _LONGEST_WINDOW, _UPDATES_PER_WINDOW_STEP = 2, 8, 50
_LONGEST_ROLLOUT, _UPDATES_PER_ROLLOUT = 8, 30  # a rollout of H steps waits for H² times as many updates
_SLOW = 0.97  # a system mixes slowly if more than this share of a pair's value outlasts a step
_PERIOD = 16  # updates between two changes


class Lengths(nn.Module):
    """The actor's rollout (H) and the critic's window. Both follow how fast a pair's difference in value fades.

    The rollout trades the critic's bias for noise and time, so it grows only as the run gets long. In a system that
    mixes slowly it would add the noise and leave the bias, so there it is 0.
    """

    def __init__(self, rollout: int | None) -> None:
        super().__init__()
        self.fixed, self.rollout, self.window = rollout is not None, rollout or 0, _SHORTEST_WINDOW
        self.remainder = _BEYOND_WINDOW
        """The running mean of the share of a pair's value that lies beyond the window."""

    @property
    def slow(self) -> bool:
        return self.remainder > _SLOW**self.window

    def adapt(self, remainder: float, updates: int, age: int) -> None:
        remainder = 1.0 if math.isnan(remainder) else remainder  # the pairs' values have overflowed
        self.remainder += (min(max(remainder, 0.0), 1.0) - self.remainder) / 8
        if updates % _PERIOD:
            return
        if not self.fixed:
            decay = -math.log(min(max(self.remainder, 1e-3), 0.999)) / self.window
            needed = 1 + math.ceil(-math.log(_BEYOND_ROLLOUT) / decay)
            affordable = min(math.isqrt(updates // _UPDATES_PER_ROLLOUT), _LONGEST_ROLLOUT)
            self.rollout = 0 if self.slow else min(needed, affordable)
        longest = min(_SHORTEST_WINDOW + age // _UPDATES_PER_WINDOW_STEP, _LONGEST_WINDOW)
        change = 1 if self.remainder > _BEYOND_WINDOW else -1
        self.window = min(max(self.window + change, _SHORTEST_WINDOW), longest)

    def get_extra_state(self) -> tuple[int, int, float]:
        return self.rollout, self.window, self.remainder

    def set_extra_state(self, state: tuple[int, int, float]) -> None:
        self.rollout, self.window, self.remainder = state
