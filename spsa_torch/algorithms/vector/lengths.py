"""How far pairs of paths are followed."""

import math

from torch import Tensor, nn

from spsa_torch.algorithms.vector.stage import Stage

_BEYOND_WINDOW, _BEYOND_ROLLOUT = 0.6, 0.2  # the shares of a pair's value that each may leave to the critic
_SHORTEST_WINDOW, _LONGEST_WINDOW, _UPDATES_PER_WINDOW_STEP = 2, 8, 50
_LONGEST_ROLLOUT, _UPDATES_PER_ROLLOUT = 8, 30  # a rollout of H steps waits for H² times as many updates
SLOW_FADING = 0.03  # a system mixes slowly if a pair's value fades by less than this share in a step
_PERIOD = 16  # updates between two changes
SURVEY_STEPS, LONGEST_DELAY = 32, 28
_RISE, _NOTABLE, _STANDARD_ERRORS = 2.0, 0.2, 3.0  # see `find_delay`


class Lengths(nn.Module):
    """The actor's rollout (H) and the critic's window. Both follow how fast a pair's difference in value fades.

    The rollout trades the critic's bias for noise and time, so it grows only as the run gets long. In a system that
    mixes slowly it would add the noise and leave the bias, so there it is 0. Where an action's costs come with a
    delay, as after a lead time, the window spans that, and the rollout is counted from its end.
    """

    def __init__(self, rollout: int | None) -> None:
        super().__init__()
        self.fixed, self.rollout, self.window = rollout is not None, rollout or 0, _SHORTEST_WINDOW
        self.remainder = _BEYOND_WINDOW
        """The running mean of the share of a pair's value that lies beyond the window."""
        self.delay = 0

    @property
    def slow(self) -> bool:
        return self.fading < SLOW_FADING

    @property
    def fading(self) -> float:
        """The rate at which a pair's difference in value fades, for each step."""
        return -math.log(min(max(self.remainder, 1e-3), 0.999)) / self.window

    def find_delay(self, differences: Tensor) -> None:
        """From some pairs' differences in cost at each step (steps, n): the last step at which their size leaps.

        It must surely double there, and be a notable share of its largest, which rules out an unstable system's
        steady growth. What the critic's shortest window spans is no delay.
        """
        if len(differences) <= _SHORTEST_WINDOW:  # the pairs have met
            return
        sizes = differences.abs().nan_to_num(0.0, 0.0)
        sizes = sizes / sizes.max().clamp_min(1e-300)
        rises, means = sizes[1:] - _RISE * sizes[:-1], sizes.mean(1)
        sure = rises.mean(1) > _STANDARD_ERRORS * rises.std(1, correction=0) / math.sqrt(sizes.shape[1])
        leaps = 1 + (sure & (means[1:] > _NOTABLE * means.max())).nonzero()[:, 0]
        delays = (step for step in leaps.tolist() if _SHORTEST_WINDOW < step <= LONGEST_DELAY)
        self.delay = max(delays, default=0)
        if self.fixed and self.rollout < self.delay:  # the critic must then be trained within the delay too
            self.delay = 0
        self._set_rollout(0)
        self.window = max(self.window, self.delay)

    def adapt(self, remainder: float, updates: int, stage: Stage) -> None:
        remainder = 1.0 if math.isnan(remainder) else remainder  # the pairs' values have overflowed
        self.remainder += (min(max(remainder, 0.0), 1.0) - self.remainder) / 8
        if updates % round(_PERIOD / stage.haste):
            return
        needed = 1 + math.ceil(-math.log(_BEYOND_ROLLOUT) / self.fading)
        affordable = min(math.isqrt(int(updates * stage.haste) // _UPDATES_PER_ROLLOUT), _LONGEST_ROLLOUT)
        self._set_rollout(0 if self.slow else min(needed, affordable))
        grown = int(stage.age * stage.haste) // _UPDATES_PER_WINDOW_STEP
        longest = min(_SHORTEST_WINDOW + grown, _LONGEST_WINDOW)
        change = 1 if self.remainder > _BEYOND_WINDOW else -1
        self.window = max(min(self.window + change, longest), _SHORTEST_WINDOW, self.delay)

    def _set_rollout(self, steps: int) -> None:
        if not self.fixed:
            self.rollout = self.delay + max(steps, self.delay // 2)

    def get_extra_state(self) -> tuple[int, int, float, int]:
        return self.rollout, self.window, self.remainder, self.delay

    def set_extra_state(self, state: tuple[int, int, float, int]) -> None:
        self.rollout, self.window, self.remainder, self.delay = state
