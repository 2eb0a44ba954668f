"""The chance that several conditions hold at once, each of which depends on one entry, as when all stocks must suffice.

A quadratic shares out its curvature among the entries, so it is slow to find one that has room to spare. In a product
of logistic curves, one for each entry, such an entry's curve is level. The product also holds far from the centre, so
it can learn from the early, wide probes.
"""

import numpy as np
import scipy.special

# The normal priors of each curve's log-odds at the centre, and of its slope for each unit of z.
_LEVEL, _LEVEL_SPREAD, _SLOPE_SPREAD = 5.0, 6.0, 3.0
_ITERATIONS, _HALVINGS = 25, 6
_SETTLED = 0.01  # a gain in the log-posterior that ends the fit
_NEVER = 1e-4  # the least chance of either outcome, lest one call outweigh all the others


def log_likelihood(chances: np.ndarray, held: np.ndarray, weights: np.ndarray) -> float:
    return float(weights @ np.log(np.where(held, chances, 1 - chances).clip(_NEVER)))


class JointChance:
    """Fitted by Fisher scoring to whether the calls at `z` (calls, entries) `held`, as if they were independent.

    The fit starts from curves that rise in the directions `signs`.
    """

    def __init__(self, z: np.ndarray, held: np.ndarray, weights: np.ndarray, signs: np.ndarray) -> None:
        size = len(signs)
        prior_mean = np.repeat([_LEVEL, 0.0], size)
        precisions = np.repeat([_LEVEL_SPREAD, _SLOPE_SPREAD], size) ** -2

        def log_posterior(curves: np.ndarray) -> float:
            fit = log_likelihood(_factors(curves, z).prod(1), held, weights)
            return fit - float(precisions @ np.square(curves - prior_mean)) / 2

        curves = np.append(np.full(size, 2 + np.log(size)), signs)
        reached = log_posterior(curves)
        for _ in range(_ITERATIONS):
            factors = _factors(curves, z)
            chances = factors.prod(1).clip(max=1 - _NEVER)
            design = np.hstack([1 - factors, (1 - factors) * z])  # the derivatives of the chances' logarithms
            weighted = design.T * weights * (chances > _NEVER) / (1 - chances)
            step = np.linalg.solve(
                weighted * chances @ design + np.diag(precisions),
                weighted @ (held - chances) - precisions * (curves - prior_mean),
            )
            before = reached
            for trial in curves + 0.5 ** np.arange(_HALVINGS)[:, None] * step:
                if (value := log_posterior(trial)) > reached:
                    curves, reached = trial, value
                    break
            if reached - before < _SETTLED:
                break
        self._curves = curves

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(_factors(self._curves, z).prod(1))


def _factors(curves: np.ndarray, z: np.ndarray) -> np.ndarray:
    levels, slopes = curves.reshape(2, -1)
    return np.asarray(scipy.special.expit(levels + slopes * z))
