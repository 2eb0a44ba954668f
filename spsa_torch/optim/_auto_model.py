"""A local model of the loss: a Taylor polynomial around the centre, fitted by Bayesian regression.

In coordinates z in which the centre is 0 and a probe lies at a distance of about 1, a measured loss is

    y = level of its step + g·z + ½ zᵀHz + cubic and quartic terms + noise.

Every term has independent normal coefficients, with a variance of its own. The variances are estimated by maximum
likelihood (MacKay, "Bayesian Interpolation", 1992). A term that the data do not support is thus shrunk away, and the
variances tell noise from misfit. That goes for the levels too: what the probes of a step share (a seed, a minibatch,
a drifting penalty) cancels, and where they share nothing, the way that the centre has come shows the slope as well.
The regression is solved in its dual form, as a Gaussian process with polynomial kernels, so its cost depends on the
number of measurements and hardly on the dimension.
"""

from typing import NamedTuple

import numpy as np
import torch

from spsa_torch.optim._threads import torch_threads

# The terms. A variance is that of the term's contribution to a loss at a distance of 1.
SLOPE = 0  # g
MEAN_CURVATURE = 1  # the part of H that is a multiple of the identity
AXIS_CURVATURE = 2  # the part of H that wrong units of single parameters would cause
CROSS_CURVATURE = 3  # the rest of H
CUBIC = 4
QUARTIC = 5  # a multiple of |z|⁴, which shows a cone or a loss that levels off
SLOPE_NOISE = 6  # an error in g that a step's probes share, as they do under common random numbers
LEVEL = 7  # an error in the loss that a step's probes share
NOISE = 8  # independent errors of one size
REMAINDER = 9  # independent errors that grow as |z|³, by which far measurements count for less

DEGREES = np.array([1, 2, 2, 2, 3, 4, 1, 0, 0, 3])
"""The power of the probes' width with which each term grows."""
FIRST_VARIANCES = np.array([1, 0.5, 0.1, 0.1, 0.005, 0.005, 0.001, 1, 0.1, 0.005])
"""Where the estimates start, for losses whose typical difference is 1."""

_INERTIA = 0.5  # degrees of freedom for which a variance's last estimate counts
_LEAST_SHARE = 3e-5  # of the noise, below which no variance falls, so that it can come back
_LEAST_SLOPE = 6.0  # the slope's least variance, over its error's: 6/7 of an estimate is always believed
# Few measurements cannot show that H differs between directions, and a model that takes it for the same in all creeps
# along the flat ones. So the two other parts of H together keep this share of the mean curvature's variance.
_LEAST_ANISOTROPY = 0.08
_FREE_LEVEL = 100.0  # the variance of a level that is left free, over that of the rest of a step's losses
_FAR_APART = 30.0  # times the largest difference within a step, beyond which all levels are left free
_JITTER = 1e-10  # of a step's variance, for the Cholesky factorisation
_GROSS = 20.0  # standard deviations, beyond which an outlier's influence falls again


class Measurements(NamedTuple):
    """Measurements, with a row for each."""

    points: np.ndarray
    """z."""
    on_axes: np.ndarray
    """The same points along the parameters' own axes, each over the probes' reach on that axis."""
    offsets: np.ndarray
    """In z, from the centre of the point's own step."""
    steps: np.ndarray
    losses: np.ndarray
    """Less their step's median."""
    levels: np.ndarray
    """That median, less the last step's."""


class LocalModel:
    """The posterior mean of the polynomial, and the new estimates of the variances.

    Args:
        sample: the measurements.
        variances: the last estimates, which a few fixed-point iterations improve.
        outliers: the extra variance that each measurement has been given for lying far off the model.
        tolerance: the standard deviations beyond which a residual counts as an outlier, as in Huber's loss.
    """

    def __init__(
        self, sample: Measurements, variances: np.ndarray, outliers: np.ndarray, tolerance: float
    ) -> None:
        self._sample = sample
        count, dimension = sample.points.shape
        same_step = sample.steps[:, None] == sample.steps
        kernels = np.empty((NOISE, count, count))
        _polynomial_kernels(sample.points, sample.on_axes, sample, kernels)
        np.multiply(sample.offsets @ sample.offsets.T, same_step, out=kernels[SLOPE_NOISE])
        # Levels that dwarf the differences say nothing about them, and would only spoil the factorisation.
        linked = bool(np.abs(sample.levels).max() < _FAR_APART * np.abs(sample.losses).max())
        losses = sample.losses + sample.levels if linked else sample.losses
        np.multiply(same_step, linked, out=kernels[LEVEL])
        if not linked:
            variances = np.where(np.arange(len(variances)) == LEVEL, _FREE_LEVEL, variances)
        flat = kernels.reshape(NOISE, -1)
        diagonals = np.stack([np.ones(count), np.square(sample.points).sum(1) ** 3])
        step_means = same_step / same_step.sum(1, keepdims=True)

        for _ in range(4 if count < 60 else 2):
            covariance = (variances[:NOISE] @ flat).reshape(count, count)
            errors = variances[NOISE:] @ diagonals
            of_step = step_means @ (covariance.diagonal() + errors)
            covariance += _FREE_LEVEL * (of_step[-1] if linked else same_step * of_step)
            covariance.flat[:: count + 1] += errors + outliers + _JITTER * of_step
            precision = _inverse(covariance)
            weights = precision @ losses
            self._weights, self._prior = weights, variances

            # At the likelihood's maximum, what a term explains equals the degrees of freedom that it uses.
            explained = (kernels.reshape(-1, count) @ weights).reshape(NOISE, count) @ weights
            explained = variances * np.append(explained, diagonals @ weights**2)
            freedom = variances * np.append(flat @ precision.ravel("K"), diagonals @ precision.diagonal())
            factors = (explained.clip(0) + _INERTIA) / (freedom.clip(0) + _INERTIA)
            variances = variances * factors
            noise = variances[SLOPE_NOISE] + variances[NOISE]
            variances = variances.clip(_LEAST_SHARE * (noise + variances[REMAINDER]))
            least = _LEAST_ANISOTROPY * variances[MEAN_CURVATURE] - variances[AXIS_CURVATURE]
            variances[CROSS_CURVATURE] = max(variances[CROSS_CURVATURE], least)
            # The centre is where the slope was last estimated as zero, so the likelihood alone would never move it.
            variances[SLOPE] = max(variances[SLOPE], _LEAST_SLOPE * noise * dimension / count)

            residuals = np.abs(weights / precision.diagonal())  # each with its own measurement left out
            expected = (1 / precision.diagonal() - outliers).clip(_JITTER * of_step)
            inflated = np.max([expected, residuals * expected**0.5 / tolerance, (residuals / _GROSS) ** 2], 0)
            surprise, outliers = (inflated / (expected + outliers)).max(), inflated - expected
            if surprise < 3 and factors.min() > 0.5 and factors.max() < 2:
                break
        self.variances, self.outliers = variances, outliers
        # A step measures the slope noise once along each of its directions, however many probes lie there.
        along_each = min(count / (2 * dimension), 1 + np.count_nonzero(np.diff(sample.steps)))
        independent = variances[NOISE] + variances[REMAINDER]
        self.slope_error = independent * dimension / count + variances[SLOPE_NOISE] / along_each
        """The variance of an entry of `gradient`, roughly."""

    @property
    def gradient(self) -> np.ndarray:
        return self._prior[SLOPE] * self._weights @ self._sample.points

    def hessian(self, to_axes: np.ndarray) -> np.ndarray:
        """`to_axes` is the matrix that turns a point into its `on_axes`."""
        points, weights, prior = self._sample.points, self._weights, self._prior
        dimension = points.shape[1]
        along_axes = _axis_factor(dimension) * weights @ np.square(self._sample.on_axes)
        return 2 * (
            prior[MEAN_CURVATURE] * (weights @ np.square(points).sum(1)) * np.eye(dimension)
            + prior[AXIS_CURVATURE] * (to_axes.T * along_axes) @ to_axes
            + prior[CROSS_CURVATURE] * (points.T * weights) @ points
        )

    def predict(self, points: np.ndarray, on_axes: np.ndarray) -> np.ndarray:
        """The loss at these points, less that at the centre."""
        kernels = np.empty((SLOPE_NOISE, len(points), len(self._weights)))
        _polynomial_kernels(points, on_axes, self._sample, kernels)
        return self._prior[:SLOPE_NOISE] @ (kernels @ self._weights)


def _polynomial_kernels(
    points: np.ndarray, on_axes: np.ndarray, sample: Measurements, out: np.ndarray
) -> None:
    """Write each polynomial term's covariance between `points` and the sample's into `out`."""
    inner = np.matmul(points, sample.points.T, out=out[SLOPE])
    radial = np.outer(np.square(points).sum(1), np.square(sample.points).sum(1), out=out[MEAN_CURVATURE])
    squares = _axis_factor(points.shape[1]) * np.square(on_axes)
    np.matmul(squares, np.square(sample.on_axes).T, out=out[AXIS_CURVATURE])
    np.multiply(inner, inner, out=out[CROSS_CURVATURE])
    np.multiply(inner, out[CROSS_CURVATURE], out=out[CUBIC])
    np.multiply(radial, radial, out=out[QUARTIC])


def _axis_factor(dimension: int) -> float:
    """One over the mean of Σzᵢ⁴ on the unit sphere."""
    return (dimension + 2) / 3


@torch_threads(1)  # the last bits depend on the number of threads, and all ranks must take the same step
def _inverse(covariance: np.ndarray) -> np.ndarray:
    """By Cholesky's method, which NumPy lacks. Where rounding has spoilt the matrix, its diagonal is raised."""
    matrix, jitter = torch.from_numpy(covariance), _JITTER
    factor, failed = torch.linalg.cholesky_ex(matrix)
    while failed and jitter < 1:
        matrix.diagonal().mul_(1 + jitter)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        jitter *= 100
    return torch.cholesky_inverse(factor).numpy()
