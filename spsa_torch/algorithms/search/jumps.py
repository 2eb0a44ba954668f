"""Random jumps for a rule with few parameters, each accepted by a paired test.

A rule's cost has plateaus, such as where a cap never binds, and steps where an action is rounded. SPSA finds no slope
on the first, and smooths over the second.
"""

import math

import numpy as np
import scipy.stats
import torch
from torch import Tensor

_PERIOD = 4  # updates between two scans
_ONLY_JUMPS = 0.8  # the share of the run after which SPSA rests
_SHORTEST = 0.015  # as a share of the parameter's size
_TESTED = 4  # jumps of a scan
_LEVEL = 0.02  # of the one-sided test


def scan_is_due(age: int, progress: float) -> bool:
    return age % _PERIOD == 0 or only_jumps(progress)


def only_jumps(progress: float) -> bool:
    return progress >= _ONLY_JUMPS


def draw_jumps(sizes: Tensor, count: int, seed: int) -> Tensor:
    """Moves (count, parameters) of one parameter or of two, by log-uniform shares of their `sizes`."""
    rng = np.random.default_rng([seed, 1])
    moves = np.zeros((count, len(sizes)))
    for rows in (np.arange(count), np.arange(count // 2)):
        shares = np.exp(rng.uniform(math.log(_SHORTEST), 0, len(rows))) * rng.choice([-1, 1], len(rows))
        moves[rows, rng.integers(len(sizes), size=len(rows))] = shares
    return torch.from_numpy(moves) * sizes


def most_promising(excess: np.ndarray) -> list[int]:
    """The few jumps that cost the least beside the policy, of those that cost less than it."""
    return [k for k in excess.argsort(kind="stable")[:_TESTED].tolist() if excess[k] < 0]


def winner(excess: list[np.ndarray]) -> int | None:
    """From each jump's costs less the policy's on fresh seeds: the best of those that are surely better, if any."""
    count, means = len(excess[0]), np.mean(excess, 1)
    errors = np.std(excess, 1, ddof=1) / math.sqrt(count)
    proven = means + scipy.stats.t.isf(_LEVEL, count - 1) * errors < 0
    return int(np.where(proven, means, 0).argmin()) if proven.any() else None
