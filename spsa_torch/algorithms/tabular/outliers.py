"""The few draws of a block that lie far from all the others."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spsa_torch._jit import kernel
from spsa_torch.interfaces.tabular import Transitions

# Fewer draws cannot tell a rare outcome from a usual one.
_FEWEST_DRAWS = 12
# A draw is an outlier as far as it lies beyond the others by more than this many times their range.
_FENCE = 10.0


class Outliers(NamedTuple):
    """Where they are in a block (probes, states, draws), and by how much each passes the fence."""

    places: tuple[np.ndarray, ...]
    excess: np.ndarray

    def removed_from(self, transitions: Transitions) -> Transitions:
        if not len(self.excess):
            return transitions
        cost = transitions.cost.numpy().copy()
        cost[self.places] -= self.excess
        return Transitions(transitions.next_state, torch.from_numpy(cost))


def find_outliers(
    transitions: Transitions, values: Tensor, factor: float, action: Tensor | None, counts: np.ndarray
) -> Outliers:
    """Among the targets ``cost + factor·values[next]`` of each state and `action` or, without that, each probe.

    `counts`, (states, actions or probes), is filled with the number of draws of each. Short probes are pooled.
    """
    if action is None and transitions.cost.shape[2] < _FEWEST_DRAWS:
        action = torch.zeros_like(transitions.next_state)
    groups = np.empty((0, 0, 0), np.int64) if action is None else action.numpy()
    found = _find(
        transitions.next_state.numpy(), transitions.cost.numpy(), values.numpy(), factor, groups, counts
    )
    return Outliers(tuple(found[:, :3].T.astype(np.int64)), found[:, 3])


class SharedOutliers:
    """The outlying costs that each state has met under each of its actions, for a fitted model.

    Where a loss is so rare that a state's draws hold it about once, many states miss it by luck, and would seem safe.
    By Good and Turing's estimate, they have missed about as much as the states that have met it just once have seen.
    That is shared among them, for each kind of action, but never beyond the mean of all states.
    """

    def __init__(self, kinds: np.ndarray) -> None:
        self.kinds = kinds
        """(states, actions): a number that like actions have in common."""
        self.sums = np.zeros((3, *kinds.shape))
        """The draws, the outliers among them, and their excess."""

    def add(self, pairs: np.ndarray, costs: np.ndarray) -> None:
        """A row of `costs` for each of the `pairs`, state·actions + action, which may repeat."""
        draws, counts, excess = self.sums.reshape(3, -1)
        np.add.at(draws, pairs, float(costs.shape[1]))
        if costs.shape[1] >= _FEWEST_DRAWS:
            rows, beyond = _find_in_rows(costs)
            np.add.at(counts, pairs[rows], np.count_nonzero(beyond, axis=1))
            np.add.at(excess, pairs[rows], beyond.sum(1))

    def corrections(self, sampled: np.ndarray) -> np.ndarray:
        """What the sharing adds to the mean costs, (states, actions), among those that are still `sampled`."""
        draws, counts, excess = self.sums
        spared = sampled & (counts == 0)

        def mean(given: np.ndarray, among: np.ndarray) -> np.ndarray:
            total, size = (
                np.bincount(self.kinds.ravel(), part.ravel()) for part in (excess * given, draws * among)
            )
            return total / size.clip(1)

        unseen, usual = mean(sampled & (counts == 1), spared), mean(draws > 0, draws > 0)
        return spared * np.where(np.abs(unseen) < np.abs(usual), unseen, usual)[self.kinds]


def _find_in_rows(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a dominant draw, and each of their draws' excess.

    This is `_find` for whole rows. A vector problem's estimate would wait longer for that to compile than it runs.
    """
    count, mean = costs.shape[1], costs.mean(1)
    few, farthest = 2 + count // 64, np.maximum(costs.max(1) - mean, mean - costs.min(1))
    squares = np.einsum("ij,ij->i", costs, costs) - count * mean**2
    rows = np.flatnonzero((farthest > 0) & ((few + 1) * farthest**2 >= squares))
    ordered = np.sort(costs[rows])
    low, high = ordered[:, few, None], ordered[:, -1 - few, None]
    fence = _FENCE * (high - low) + 1e-9 * np.abs(mean[rows, None])
    return rows, ordered - ordered.clip(low - fence, high + fence)


@kernel
def _find(
    next_state: np.ndarray,
    cost: np.ndarray,
    values: np.ndarray,
    factor: float,
    action: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """A row (probe, state, draw, excess) for each outlier. Only a group with a dominant draw is sorted."""
    probes, states, draws = cost.shape
    found = [(0.0, 0.0, 0.0, 0.0) for _ in range(0)]
    targets, moments = np.empty((probes, draws)), np.empty((4, counts.shape[1]))
    for i in range(states):
        counts[i], moments[:2], moments[2], moments[3] = 0, 0.0, np.inf, -np.inf
        for probe in range(probes):
            draw = 0
            while draw < draws:  # a run of draws of one group
                group = action[probe, i, draw] if action.size else probe
                end = draw + 1 if action.size else draws
                while end < draws and action[probe, i, end] == group:
                    end += 1
                total, square, low, high = (
                    moments[0, group],
                    moments[1, group],
                    moments[2, group],
                    moments[3, group],
                )
                for k in range(draw, end):
                    target = cost[probe, i, k] + factor * values[np.uint64(next_state[probe, i, k])]
                    targets[probe, k], total, square = target, total + target, square + target * target
                    low, high = target if target < low else low, target if target > high else high
                moments[0, group], moments[1, group], moments[2, group], moments[3, group] = (
                    total,
                    square,
                    low,
                    high,
                )
                counts[i, group] += end - draw
                draw = end
        for group in range(counts.shape[1]):
            count, low, high = int(counts[i, group]), moments[2, group], moments[3, group]
            if count < _FEWEST_DRAWS or not low < high:
                continue
            mean, few = moments[0, group] / count, 2 + count // 64
            if (few + 1) * max(high - mean, mean - low) ** 2 < moments[1, group] - count * mean**2:
                continue
            members = [
                (probe, draw)
                for probe in range(probes)
                for draw in range(draws)
                if (action[probe, i, draw] if action.size else probe) == group
            ]
            ordered = np.sort(np.array([targets[place] for place in members]))
            low, high = ordered[few], ordered[count - 1 - few]
            fence = _FENCE * (high - low) + 1e-9 * abs(mean)
            for probe, draw in members:
                excess = targets[probe, draw] - min(max(targets[probe, draw], low - fence), high + fence)
                if excess != 0:
                    found.append((float(probe), float(i), float(draw), excess))
    rows = np.empty((len(found), 4))
    for k in range(len(found)):
        rows[k] = found[k]
    return rows
