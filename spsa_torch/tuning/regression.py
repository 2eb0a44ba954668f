"""A quadratic model of one output's mean, from calls that share their seeds in groups.

It solves generalised estimating equations (Liang and Zeger, "Longitudinal data analysis using generalized linear
models", 1986), in which the calls of a seed have a common error and each has its own. So the differences within a seed
give the shape, and the seeds' means the level. Each kind of term has a normal prior whose variance is estimated, as in
MacKay, "Bayesian interpolation", 1992, so a kind that the calls do not support is shrunk away.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from spsa_torch.tuning.links import Link

LEVEL, LINEAR, RADIAL, SQUARES, PRODUCTS = range(5)
# Before any data: the variance that each kind of term adds over the probes, in units of the output's scale.
_FIRST_VARIANCES = np.array([9.0, 1.0, 0.1, 0.03, 0.03])
_ITERATIONS = 10
_LONGEST = 2.0  # the rms change of the log-odds in one iteration
_EXACT = 1e-9  # the least variance of an error, which keeps the equations solvable without noise


class Fit(NamedTuple):
    scale: float
    """The unit of the predictor in the other fields: about how much it differs between two probes."""
    coefficients: np.ndarray
    covariance: np.ndarray
    noise: float
    """The standard deviation of a call's own error."""
    flat: bool
    """Whether no two calls of a seed have differed."""


class Regression:
    """`features` (calls, terms) has the constant first, and `kinds` gives each term's kind."""

    def __init__(
        self, features: np.ndarray, kinds: np.ndarray, weights: np.ndarray, seeds: np.ndarray
    ) -> None:
        self._features, self._kinds, self._weights = features, kinds, weights
        _, self._firsts, self._group = np.unique(seeds, return_index=True, return_inverse=True)
        self._sizes = np.bincount(self._group, weights)
        shares = weights / self._sizes[self._group]
        self._averaging = scipy.sparse.csr_array((shares, (self._group, np.arange(len(seeds)))))
        self._freedom = float(weights @ (1 - shares))

    def fit(self, values: np.ndarray, link: Link) -> Fit:
        features, kinds, weights = self._features, self._kinds, self._weights
        differences = self._split(values - values[self._firsts][self._group])[0]
        spread = float(np.sqrt(differences @ differences / max(self._freedom, 1e-9)))
        mean = float(np.average(values, weights=weights))
        flat = spread <= 1e-9 * abs(mean)
        if link.rate:
            scale = 1 / link.rate if flat or link.two_valued else min(spread, 1 / link.rate)
            level = float(link.predictor(np.array(mean * weights.sum() / (weights.sum() + 1)))) / scale
        else:  # an output that has not responded at all is taken to reach its bound within a few probes' widths
            scale = (abs(mean) / 2 or 1.0) if flat else spread
            level = mean / scale
        counts = np.maximum(np.bincount(kinds, minlength=len(_FIRST_VARIANCES)), 1)
        first = _FIRST_VARIANCES / counts
        prior_mean = np.where(kinds == LEVEL, level, 0.0)
        coefficients, variances, used = prior_mean, first, 0.0
        # Successes alone do not show that there is no noise, so a chance starts with a few calls' worth of it.
        known = 4.0 * link.two_valued
        assumed = -link.low * link.high / scale**2 / 4 if link.two_valued else 0.0
        for _ in range(_ITERATIONS if link.rate else _ITERATIONS // 2):
            means, slopes = link.mean_and_slope(scale * (features @ coefficients))
            # The variance has a floor, lest one call that the model thinks impossible outweigh all the others.
            precisions = (1 + slopes) ** -0.5
            residuals, mean_residuals = self._split(precisions * (values - means) / scale)
            design, mean_design = self._split((precisions * slopes)[:, None] * features)
            own = (residuals @ residuals + known * assumed) / (max(self._freedom - used, 1) + known) + _EXACT
            seeds = np.minimum(self._sizes, 1)
            common = max(np.average(mean_residuals**2 - own / self._sizes, weights=seeds**2), 0) + assumed / 4
            between = mean_design.T / (common / seeds + own / self._sizes)
            information = design.T @ design / own + between @ mean_design
            covariance = np.linalg.inv(information + np.diag(1 / variances[kinds]))
            score = design.T @ residuals / own + between @ mean_residuals
            step = covariance @ (score - (coefficients - prior_mean) / variances[kinds])
            length = link.rate * scale * np.sqrt(np.average(np.square(features @ step), weights=weights))
            coefficients = coefficients + step / max(1, length / _LONGEST)
            determined = np.bincount(kinds, 1 - covariance.diagonal() / variances[kinds], len(first)).clip(0)
            variances = (np.bincount(kinds, coefficients**2, len(first)) + first) / (determined + 1)
            variances[LEVEL], used = first[LEVEL] + (not link.rate) * 1e3 * common, determined[LINEAR:].sum()
        # Under that floor the calls that tell most are noisier than the pooled variance says.
        shares = slopes * precisions**2
        understated = np.average(shares, weights=weights * shares * slopes) / np.average(
            shares, weights=weights
        )
        return Fit(
            scale, coefficients, understated * (covariance + covariance.T) / 2, float(np.sqrt(2 * own)), flat
        )

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted differences from each seed's mean, and those means."""
        means = self._averaging @ values
        return (np.sqrt(self._weights) * (values - means[self._group]).T).T, means
