"""Costs that are rare and large, counted at their mean.

A step that is divided by the gradient's running root mean square is about as long after a disaster as after any
other block. So such steps follow the usual block, and a loss that strikes in few blocks goes unheeded. Here the
outlying part of a loss is taken out of its block, and its running mean is put into every block instead.
"""

import numpy as np
import torch
from torch import Tensor, nn

# How many outliers a mean remembers. Frequent ones are soon forgotten, so that they follow the policy.
_REMEMBERED = 32
# An outlier that strikes all probes alike, to within this share, says nothing of a slope.
_ALIKE = 1e-3
# A gradient is an outlier at this many times the running median, which moves by this factor after each.
_FENCE, _MEDIAN_STEP = 5.0, 1.2


class RareCosts(nn.Module):
    """The mean slope of the outlying losses, for each entry of a table (rows, k) that is probed."""

    sums: Tensor
    squares: Tensor
    """Of the terms of `sums`. Outliers strike independently, so this is the variance of those."""
    weights: Tensor
    largest: Tensor
    """The most that outliers have added to one of each row's losses."""
    blocks: Tensor
    """How many of each row's blocks have held one."""
    sharing: np.ndarray | None = None
    """A mask of rows, which the method sets before each update."""

    def __init__(self, rows: int, entries: int) -> None:
        super().__init__()
        self.register_buffer("sums", torch.zeros(rows, entries, dtype=torch.float64))
        self.register_buffer("squares", torch.zeros(rows, entries, dtype=torch.float64))
        self.register_buffer("weights", torch.zeros(rows, entries, dtype=torch.float64))
        self.register_buffer("blocks", torch.zeros(rows, dtype=torch.int64))
        self.register_buffer("largest", torch.zeros(rows, dtype=torch.float64))

    def add(self, sums: np.ndarray, weights: np.ndarray, update: int) -> None:
        """Take in a block's outlying costs for each entry, and how much was simulated of it."""
        kept = np.where(sums == 0, 1.0, 1 - 1 / _REMEMBERED)
        for running, new in ((self.sums.numpy(), sums), (self.weights.numpy(), weights)):
            running *= kept
            running += new * _weight(update)
        self.squares.numpy()[:] = kept**2 * self.squares.numpy() + (sums * _weight(update)) ** 2

    def add_slopes(self, probes: np.ndarray, excess: np.ndarray, update: int) -> None:
        """The same from each probe's outlying loss, (probes, rows), by its slope along each entry."""
        probed = (probes != probes[0]).any(0)
        if not excess.any():
            self.weights.numpy()[:] += probed * _weight(update)
            return
        offsets, size = probes - probes.mean(0), np.abs(excess).max(0)
        telling = probed & (np.ptp(excess, axis=0) > _ALIKE * size)[:, None]
        slopes = (offsets * excess[..., None]).sum(0) / np.where(telling, (offsets**2).sum(0), np.inf)
        self.add(slopes, probed, update)
        self.blocks.numpy()[:] += size > 0
        np.maximum(self.largest.numpy(), size, out=self.largest.numpy())

    def expected(self, probes: np.ndarray) -> np.ndarray | float:
        """What the outliers add to each probe's loss on average, (probes, rows), less its mean over the probes."""
        return ((probes - probes.mean(0)) * self.slopes()).sum(-1) if self.sums.numpy().any() else 0.0

    def slopes(self) -> np.ndarray:
        """Those of the rows that are `sharing` shrink to their mean, as far as noise explains their spread.

        This is James and Stein's estimator. Each such row has met only a few outliers, but together they have met many.
        """
        weights = np.maximum(self.weights.numpy(), 1e-100)
        slopes, rows = self.sums.numpy() / weights, self.sharing
        if rows is not None and rows.sum() > 1:
            own, noise = slopes[rows], (self.squares.numpy()[rows] / weights[rows] ** 2).mean(0)
            spread = np.maximum(own.var(0, ddof=1), noise)
            slopes[rows] = own + noise / np.where(spread > 0, spread, 1.0) * (own.mean(0) - own)
        return slopes


class OutlyingGradients(RareCosts):
    """For a method that sees only each block's gradient: there the outlier is a whole block."""

    median: Tensor
    """Of the gradients' norms. A root mean square would rise with the outliers, until they passed for usual."""

    def __init__(self, rows: int, entries: int) -> None:
        super().__init__(rows, entries)
        self.register_buffer("median", torch.zeros((), dtype=torch.float64))

    def evened(self, gradient: Tensor, draws: int, update: int) -> Tensor:
        """The gradient of a block of so many draws, with what lies far beyond the usual replaced by its mean."""
        size = float(gradient.norm())
        usual = float(self.median) or size
        self.median.fill_(usual * _MEDIAN_STEP if size > usual else usual / _MEDIAN_STEP)
        excess = gradient.numpy() * (1 - usual / size if size > _FENCE * usual else 0.0)
        self.add(excess * draws, np.full(excess.shape, float(draws)), update)
        return gradient + torch.from_numpy(self.slopes() - excess)


def _weight(update: int) -> float:
    """Later blocks count for more, so that the outliers of an early policy, or of an early critic, fade."""
    return (update + 1.0) ** 2
