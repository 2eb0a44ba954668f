"""What a problem is, and the usual ways of measuring a function with noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import njit
from numba.extending import is_jitted

Value = Callable[[np.ndarray], float]


@dataclass(frozen=True, eq=False)
class Problem:
    """`sample(x, w)` is one measurement, given `draws` standard normals; `value` is free of noise.

    `best` is the minimum of `value`, or a bound below it. If `shared`, the measurements of one step see
    the same draws, as with a minibatch. `bounds` are the lower and the upper bound of every entry.
    """

    name: str
    x0: np.ndarray
    value: Value
    sample: Callable[[np.ndarray, np.ndarray], float]
    draws: int
    best: float = 0.0
    shared: bool = False
    bounds: tuple[float, float] | None = None

    def noisy(self, x: np.ndarray, rng: np.random.Generator) -> float:
        return self.sample(x, rng.standard_normal(self.draws))

    def gap(self, x: np.ndarray) -> float:
        """The share of the start's excess loss that is left at `x`."""
        return (self.value(x) - self.best) / (self.value(self.x0) - self.best)


def measured(
    name: str,
    x0: np.ndarray,
    value: Value,
    best: float = 0.0,
    *,
    noise: float = 0.0,
    relative: float = 0.0,
    heavy: bool = False,
) -> Problem:
    """`value` with errors of `noise` times the start's excess, and of `relative` times itself.

    `heavy` makes the first kind Student's t with two degrees of freedom, which has no variance.
    """
    x0 = np.array(x0, dtype=float)
    spread = noise * (value(x0) - best)

    def sample(x: np.ndarray, w: np.ndarray) -> float:
        error = w[0] / np.sqrt((w[2] ** 2 + w[3] ** 2) / 2) if heavy else w[0]
        return value(x) * (1 + relative * w[1]) + spread * error

    return Problem(name, x0, value, njit(sample) if is_jitted(value) else sample, 4, best)


def scenario_mean(sample: Callable[[np.ndarray, np.ndarray], float], draws: int, seed: int) -> Value:
    """The mean of a compiled `sample` on 2000 fixed scenarios. With 200, a true optimum can show a gap of 0.005."""
    scenarios = np.random.default_rng(seed).standard_normal((2000, draws))

    @njit
    def value(x: np.ndarray) -> float:
        total = 0.0
        for w in scenarios:
            total += sample(x, w)
        return total / len(scenarios)

    return value


def stretched(rng: np.random.Generator, size: int, condition: float) -> np.ndarray:
    """A matrix M for which MᵀM has random axes and this condition number."""
    axes = np.linalg.qr(rng.standard_normal((size, size)))[0]
    return np.ascontiguousarray(np.geomspace(1, condition**-0.5, size)[:, None] * axes)
