"""Corrects a `Surface` by later calls: means on independent seeds, and slopes.

That is stochastic kriging (Ankenman, Nelson and Staum, "Stochastic kriging for simulation metamodeling", 2010), with
the quadratic as its prior. The means fix the level, and both correct the shape where they lie.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.spatial

from spsa_torch.tuning.surface import Surface

_LENGTH = 2.0  # probes' widths in each coordinate, over which the quadratic's error is correlated
_BIAS = 0.3  # of the level that the probes give, over the change from probe to probe
_MISFIT = 0.03, 0.4  # the least and the most of that error, over the change from probe to probe
_GROWTH, _EVIDENCE = 3.0, 2.0  # a factor on that error, and the gain in the log-likelihood that calls for it
_ITERATIONS = 8
_STEP = 0.1  # of the central differences, in u


class Slopes(NamedTuple):
    """Independent measurements of how much a chance's log-odds change between two places."""

    column: int
    """Of `Experiment.rows`."""
    ends: np.ndarray
    """The coordinates (measurements, 2, entries). A change is from the second to the first."""
    changes: np.ndarray
    variances: np.ndarray


class Kriging:
    """`means` (points, columns) are of independent calls, and `variances` are theirs if they lay at the bounds."""

    def __init__(
        self,
        surface: Surface,
        points: np.ndarray,
        means: np.ndarray,
        variances: np.ndarray,
        slopes: Sequence[Slopes] = (),
    ) -> None:
        self._surface, z = surface, surface.cloud.z(points)
        self._columns = [
            _Column(surface, k, z, means[:, k], variances[:, k], [s for s in slopes if s.column == column])
            for k, column in enumerate(surface.columns)
        ]

    @property
    def misjudged_loss(self) -> bool:
        """Whether the loss has strayed far more from its quadratic than the probes let one expect."""
        return self._columns[0].refuted

    def predict(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means (points, columns) in the surface's units, and their standard errors."""
        u, features = self._surface.cloud.u(z), self._surface.features(z)
        means, errors = np.stack([column.predict(u, features) for column in self._columns], -1)
        return means, errors

    def gradients(self, z: np.ndarray) -> np.ndarray:
        """(columns, entries): in u, at one point."""
        cloud = self._surface.cloud
        steps = _STEP * cloud.from_u(np.eye(cloud.size))
        return (self.predict(z + steps)[0] - self.predict(z - steps)[0]).T / (2 * _STEP)


class _Column:
    """A Gaussian process for one output. Each observation is a weighted sum of its values at some places."""

    def __init__(
        self,
        surface: Surface,
        k: int,
        sites: np.ndarray,
        means: np.ndarray,
        variances: np.ndarray,
        slopes: list[Slopes],
    ) -> None:
        cloud, link, scale = surface.cloud, surface.links[k], surface.scales[k]
        self._coefficients, self._covariance = surface.coefficients[k], surface.covariances[k].copy()
        least = 1.0 if surface.flat[k] else float(np.clip(3 * surface.noises[k], *_MISFIT))
        slopes = slopes if link.two_valued else []
        ends = [(each.ends.reshape(-1, len(cloud.origin)) - cloud.origin) / cloud.units for each in slopes]
        z, count = np.vstack([sites, *ends]), len(sites)
        self._sums = scipy.linalg.block_diag(np.eye(count), np.kron(np.eye((len(z) - count) // 2), [1, -1]))
        self._places, features = cloud.u(z), surface.features(z)
        self._features = self._sums @ features
        prior = self._features @ self._coefficients
        # A mean may lie at an end of its range, where the predictor is not finite.
        estimates = link.predictor(means * (1 - 0.01 * (variances > 0))) / scale
        # The probes' width biases their level, and by as much as the latest calls find.
        surprise = 0 if link.two_valued else estimates[-1] - prior[count - 1]
        self._covariance[0, 0] += _BIAS**2 + surprise**2
        fitted = self._features @ self._covariance @ self._features.T
        misfit = self._sums @ self._correlations(self._places)

        # Each mean is linearised about the model's own estimate of it, again and again: Laplace's approximation.
        for iteration in range(_ITERATIONS if link.rate else 1):
            expected, rates = link.mean_and_slope(estimates * scale)
            observed = np.hstack(
                [estimates + (means - expected) / rates / scale, *(s.changes for s in slopes)]
            )
            noise = np.hstack([variances / rates / scale**2, *(each.variances for each in slopes)])
            if not iteration:
                self._misfit = _likely_misfit(least, misfit, fitted + np.diag(noise), observed - prior)
                covariance = fitted + self._misfit**2 * misfit
            root = _root(covariance + np.diag(noise))
            weights = scipy.linalg.cho_solve((root, True), observed - prior)
            change = (prior + covariance @ weights)[:count] - estimates
            estimates = estimates + change / np.maximum(1, np.abs(change) * surface.rates[k] / 2)
        self.refuted = self._misfit > least
        self._whitening = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
        self._innovations = (observed - prior) @ self._whitening

    def predict(self, u: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitened = self._with_observations(u, features) @ self._whitening
        variances = ((features @ self._covariance) * features).sum(1) + self._misfit**2
        return (
            features @ self._coefficients + whitened @ self._innovations,
            np.sqrt((variances - np.square(whitened).sum(1)).clip(0)),
        )

    def _with_observations(self, u: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The covariances (points, observations), from the quadratic's coefficients and from its misfit."""
        return features @ self._covariance @ self._features.T + self._misfit**2 * self._correlations(u)

    def _correlations(self, u: np.ndarray) -> np.ndarray:
        """Of the misfit, by Matérn's kernel."""
        r = scipy.spatial.distance.cdist(u, self._places) * (5 / u.shape[1]) ** 0.5 / _LENGTH
        return (1 + r + r**2 / 3) * np.exp(-r) @ self._sums.T


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance + np.diag(1e-12 * covariance.diagonal()))


def _likely_misfit(least: float, correlations: np.ndarray, rest: np.ndarray, errors: np.ndarray) -> float:
    """It grows from `least` for as long as that makes the quadratic's `errors` far likelier, as beside a pole."""

    def log_likelihood(misfit: float) -> float:
        root = _root(rest + misfit**2 * correlations)
        scores = scipy.linalg.solve_triangular(root, errors, lower=True)
        return -scores @ scores / 2 - np.log(root.diagonal()).sum()

    misfit, reached = least, log_likelihood(least)
    while (larger := log_likelihood(_GROWTH * misfit)) > reached + _EVIDENCE:
        misfit, reached = _GROWTH * misfit, larger
    return misfit
