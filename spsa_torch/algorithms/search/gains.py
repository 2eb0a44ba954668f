"""The probes' width c and the step η.

Wide probes see past local optima, and narrow ones find the last few per cent. So a search begins as wide as it can,
and a ceiling on c then falls with the budget. Below the ceiling, c follows the success rule of Rechenberg,
"Evolutionsstrategie" (1973): it shrinks while too few probes do better than the policy itself. Noise alone would make
half of them succeed, so the rule never shrinks c to where the differences are only noise.
"""

import math
from dataclasses import dataclass

import numpy as np

WIDEST, _OWN_WIDEST = 4.0, 0.5
_LADDER, _RUNGS = 4.0, 3  # the ratio between the first widths that are tried, and their number
_TOO_WIDE = 8
_FIRST_SUCCESSES, _SUCCESSES = 0.12, 0.3
_ADAPTATION = 0.4  # of log c, for each unit by which the share of successes is off
_HOLD = 0.15  # the share of a search before its gains begin to fall
_LAST_WIDTH, _LAST_STEP = 0.15, 0.3  # as shares of the first
_STEP = 0.5  # each weight's root mean square move in an update, as a share of c
_MOST_WIDENING = 1e4
_COMPRESSION = 0.7  # the power of a difference, so that one failed episode does not set the whole step
_MEMORY = 30  # updates


@dataclass
class SearchGains:
    given: float | None
    """The first width, if the user has chosen it."""
    own: bool = False
    """Whether the first weights are the user's. They may be good, and a wide probe would only undo that."""
    first: float = 0.0
    ceiling: float = 0.0
    current: float = 0.0
    unmoved: bool = True
    """Whether no pair has differed yet: a flat start."""
    rung: int = 0
    born: float = 0.0
    """The run's progress when this search began."""
    successes: float = math.nan
    mean_square: float = 0.0

    def __post_init__(self) -> None:
        if not self.first:
            self.first = self.ceiling = self.current = self.given or (_OWN_WIDEST if self.own else WIDEST)

    def width(self, progress: float) -> float:
        return min(self.current, self.ceiling * _LAST_WIDTH ** self._cooling(progress))

    @property
    def began_too_wide(self) -> bool:
        """Whether wide probes have had to shrink so far that the weights are mostly their random walk."""
        return not self.given and self.first > _OWN_WIDEST and self.current < self.first / _TOO_WIDE

    def step(self, progress: float, pairs: int, weights: int) -> float:
        """The estimate's entries are about 1/√pairs from noise, and 1/√weights from the gradient."""
        return _STEP * math.sqrt(min(pairs, weights)) * _LAST_STEP ** self._cooling(progress)

    def window(self, progress: float) -> float:
        """Over about how many updates the weights are averaged."""
        return 3 + 6 * self._cooling(progress)

    def normalised(self, differences: np.ndarray, robust: bool) -> np.ndarray:
        """Over their root mean square. Only a slow one, of the differences as they are, weighs rare events in full."""
        if robust:
            differences = np.sign(differences) * np.abs(differences) ** _COMPRESSION
        square, memory = float(np.mean(differences**2)), 1 if robust or not self.mean_square else _MEMORY
        self.mean_square = square / memory + self.mean_square * (1 - 1 / memory)
        return differences / (math.sqrt(self.mean_square) or 1.0)

    def try_first_width(self, successes: float) -> bool:
        """Go down the ladder until some probes succeed. Returns whether the first width is settled.

        One batch beside a start that does nothing is weak evidence, so c may later climb back by a rung.
        """
        self.rung += 1
        if not self.given and successes < _FIRST_SUCCESSES and self.rung < _RUNGS:
            self.current /= _LADDER
            return False
        self.first, self.ceiling = self.current, min(self.ceiling, self.current * _LADDER)
        return True

    def adapt(self, successes: float, flat: bool, progress: float) -> None:
        """`flat` says that no pair differed. The ceiling gives way to a flat start, and at first to a user's module."""
        self.unmoved &= flat
        successes = _SUCCESSES if math.isnan(successes) else successes
        self.current = self.width(progress) * (
            2 if flat else math.exp(_ADAPTATION * (successes - _SUCCESSES))
        )
        if not self.given and (self.unmoved or (self.own and not self._cooling(progress))):
            self.current = min(self.current, _MOST_WIDENING * self.first if self.own else 2 * WIDEST)
            self.ceiling = max(self.ceiling, self.current)
        self.successes = successes

    def jumped(self, size: float) -> None:
        """A jump has led to weights of this size. It may have ended a flat start, and the probes' widening."""
        self.unmoved, self.current = False, min(self.current, _OWN_WIDEST * size)

    def restart(self, progress: float, count: int) -> None:
        """New searches take turns: narrower than the first, much wider, and as wide."""
        self.resume(progress, self.given or (self.first, self.first / _LADDER, 2 * WIDEST)[count % 3])

    def resume(self, progress: float, width: float) -> None:
        self.born, self.ceiling, self.current = progress, width, width

    def _cooling(self, progress: float) -> float:
        """From 0, while the gains are held, to 1 at the end of the run."""
        lived = (progress - self.born) / max(1 - self.born, 1e-9)
        return min(max((lived - _HOLD) / (1 - _HOLD), 0.0), 1.0)
