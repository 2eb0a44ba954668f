"""The augmented Lagrangian that the search minimises, and the slower recursion of its multipliers.

With g the excess of an output over its bound, τ the running root mean square of g, and u = g/τ, a call's loss is

    f + Σ w · τ · max(0, 1 + u)² / 2,    w = λ · exp(ū),

where ū is a running mean of u. After each step, log λ moves by a falling gain times that step's mean of u, so λ comes
to rest where the constraint's mean meets its bound. The factor exp(ū) damps the swings about that point. No rule
depends on the units of f or of g.
"""

import numpy as np

_MEMORY = 0.85  # of the running means, per step
_FAR = 0.85  # a ū beyond which the breach is nearly all of g, so that the objective has to wait
_SLACK = -0.6  # a ū below which a constraint plays no part
# λ stays within this factor of the ratio of f's and g's spreads, lest it take long to come back.
_RANGE = 30.0


class Multipliers:
    def __init__(self, count: int) -> None:
        self.level = np.zeros(count)
        """ū, from about −1 for a constraint that is slack to 1 for one that is broken."""
        self._multipliers = np.zeros(count)  # zero until the output is seen to respond
        self._squares = np.zeros(count)
        self._spreads = np.zeros(1 + count)  # the mean squares of the differences within a step
        self._responses = np.zeros(1 + count)  # the latest of those that was not zero
        self._steps = 0

    @property
    def far(self) -> np.ndarray:
        """Which constraints are broken by far."""
        return self.level > _FAR

    @property
    def binding(self) -> bool:
        """Whether the calls come near any constraint's bound."""
        return bool(self.level.max() > _SLACK)

    def losses(self, rows: np.ndarray, central: np.ndarray) -> np.ndarray:
        """The losses of a step's calls, from their rows (calls, 1 + sides). It moves the multipliers too.

        They follow the `central` calls alone, since the mean over wide probes may never come within the bound.
        """
        worked = np.isfinite(rows[:, 0])
        measured, near = rows[worked], rows[worked & central if (worked & central).any() else worked]
        if not self.level.size or not len(measured):
            return rows[:, 0]
        self._steps += 1
        rate = max(1 - _MEMORY, 1 / self._steps)
        spreads = (measured - measured[0]).var(0)  # so that a constant gives zero, without rounding errors
        self._responses = np.where(spreads > 0, spreads, self._responses)
        # While a chance does not respond its spread must not fade away, for λ would grow without limit.
        spreads = np.where(spreads > 0, spreads, self._responses / _RANGE)
        self._spreads += rate * (_tempered(spreads, self._spreads) - self._spreads)
        self._squares += rate * (_tempered(np.square(measured[:, 1:]).mean(0), self._squares) - self._squares)
        scales = np.sqrt(self._squares) + np.finfo(float).tiny
        breach = np.clip(near[:, 1:].mean(0) / scales, -3, 3)
        self.level += rate * (breach - self.level)

        # A constant objective leaves only the constraints to meet, and then any common factor will do.
        responds = self._spreads[1:] > 1e-24 * self._squares
        ratios = np.sqrt((self._spreads[0] or 1.0) / np.where(responds, self._spreads[1:], np.inf))
        moved = self._multipliers * np.exp(0.3 * (1 + self._steps / 20) ** -0.6 * breach)
        self._multipliers = np.clip(np.where(moved > 0, moved, ratios), ratios / _RANGE, ratios * _RANGE)

        hinge = np.maximum(1 + rows[:, 1:] / scales, 0)
        # Linear far out, where a queue explodes.
        penalties = np.where(hinge < 3, hinge**2 / 2, 3 * hinge - 4.5)
        penalty = penalties @ (self._multipliers * np.exp(self.level) * scales)
        return penalty if self.far.any() else rows[:, 0] + penalty


def _tempered(square: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """One wild probe must not set the scale for many steps."""
    return np.where(mean > 0, np.minimum(square, 25 * mean), square)
