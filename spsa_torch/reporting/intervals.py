"""Confidence intervals, and the statistics behind them."""

import math

import numpy as np
import scipy.special

from spsa_torch.reporting.figures import Numbers

Interval = tuple[float, float]


def mean_interval(samples: Numbers) -> tuple[float, Interval]:
    """The mean of independent samples, and Student's 95% interval for it."""
    samples = np.asarray(samples, dtype=float)
    mean = float(samples.mean())
    half = float(scipy.special.stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / len(samples) ** 0.5)
    return mean, (mean - half, mean + half)


def share_interval(share: float, count: int) -> Interval:
    """Wilson's 95% interval for a probability, from its share of `count` independent trials."""
    z = float(scipy.special.ndtri(0.975))
    centre, half = share + z**2 / (2 * count), z * ((share * (1 - share) + z**2 / (4 * count)) / count) ** 0.5
    return max(0.0, (centre - half) / (1 + z**2 / count)), min(1.0, (centre + half) / (1 + z**2 / count))


def skewed_mean_interval(samples: np.ndarray) -> tuple[float, Interval]:
    """The mean and a 95% interval that allows for skewness, with which Student's covers too rarely.

    It inverts the cubic of Hall, "On the removal of skewness by transformation", 1992. Equal samples give just their
    own value, without rounding errors.
    """
    count, mean = len(samples), float(samples[0] + (samples - samples[0]).mean())
    spread = float((samples - samples[0]).std(ddof=1))
    ends = scipy.special.stdtrit(count - 1, 0.975) * np.array([1, -1])
    if count >= 8 and spread > 0:  # fewer say nothing of their skewness
        skew = np.sum(((samples - mean) / spread) ** 3) * count / ((count - 1) * (count - 2))
        a = skew / (6 * count**0.5)
        root = np.cbrt(1 + 6 * a * (ends - a))
        ends = 3 * (ends - a) / (root**2 + root + 1)  # (root − 1)/2a, also for a = 0
    low, high = mean - ends * spread / count**0.5
    return mean, (float(low), float(high))


def lengthened_interval(values: np.ndarray) -> tuple[float, Interval]:
    """The mean and Student's 95% interval, lengthened on the side of the longer tail.

    Costs are mostly skewed, and Student's interval then falls short on that side. The correction is the first
    term of the Edgeworth expansion, as in Johnson, "Modified t Tests and Confidence Intervals for Asymmetrical
    Populations" (1978). Unlike `skewed_mean_interval` it never shortens a side, so it errs on the safe one.
    """
    if len(values) == 1:
        return float(values[0]), (float(values[0]), float(values[0]))
    mean, (low, high) = mean_interval(values)
    shift = skewness(values) * (2 * 1.96**2 + 1) * float(values.std(ddof=1)) / (6 * len(values))
    return mean, (low + min(shift, 0.0), high + max(shift, 0.0))


def standard_errors(values: np.ndarray) -> float:
    """How many of its standard errors the mean lies above 0."""
    mean, error = float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))
    return mean / error if error else math.copysign(math.inf, mean) if mean else 0.0


def skewness(values: np.ndarray) -> float:
    deviations = values - values.mean()
    spread = deviations.std()
    return float(((deviations / spread) ** 3).mean()) if spread > 1e-12 * np.abs(values).max() else 0.0
