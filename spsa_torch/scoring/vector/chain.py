"""A challenger that looks far ahead: the best policy of a small Markov chain that approximates the problem.

One step of policy iteration cannot leave a trap. A server that has given up a full queue gains nothing by serving one
job there, though it would gain by emptying the queue. The chain is coarse, but it can be solved to the end. Its states
are some of the real ones, and any other state stands for a mixture of the nearest of those (Gordon, "Stable Function
Approximation in Dynamic Programming", 1995).
"""

import numpy as np
import scipy.sparse
import scipy.spatial
import torch
from torch import Tensor

from spsa_torch.algorithms.savings import Costs
from spsa_torch.algorithms.tabular.planning import Bellman
from spsa_torch.interfaces.vector_dynamics import Actor, Paths
from spsa_torch.scoring.vector.basis import entries_of
from spsa_torch.scoring.vector.moves import Moves, Tried

_FEWEST_DRAWS, _MOST_STATES, _NEIGHBOURS = 4, 1000, 4
_WIDTHS = 2 / 1.4 ** np.arange(24)  # of the cells of ever finer grids, in standard deviations
_VANISHING = 1e-4  # a discount's rate, per transition, under which every policy has values


class Anchors:
    """Up to `most` distinct states of `sample`, which are spread evenly over the region that it covers."""

    def __init__(self, sample: Paths, most: int, generator: torch.Generator) -> None:
        sample = sample.take(torch.randperm(len(sample.state), generator=generator))
        self._spread, self._mean = torch.std_mean(entries_of(sample), 0)
        points = self._points(sample)
        hashing = torch.rand(len(self._mean), generator=generator, dtype=torch.float64).numpy()
        for width in _WIDTHS:  # one state from each cell
            cells = (np.floor(points / width) * hashing).sum(1)
            rows = np.sort(np.unique(cells, return_index=True)[1])[:most]
            if len(rows) == most:
                break
        self.paths, self._tree = sample.take(torch.from_numpy(rows)), scipy.spatial.KDTree(points[rows])

    def __len__(self) -> int:
        return len(self.paths.state)

    def mixtures(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """The nearest anchors to each path, and their weights, which fall to 0 at the next nearest."""
        ranks = range(1, min(_NEIGHBOURS, len(self)) + 2)
        distances, nearest = self._tree.query(self._points(paths), ranks, eps=0.5)
        closeness = 1 / (distances + 1e-12)
        weights = (closeness[:, :-1] - closeness[:, -1:]).clip(1e-300)
        return nearest[:, :-1], weights / weights.sum(1, keepdims=True)

    def _points(self, paths: Paths) -> np.ndarray:
        scores = (entries_of(paths) - self._mean) / self._spread
        return (
            scores.nan_to_num(0.0, 0.0, 0.0).clamp(-1e6, 1e6).numpy()
        )  # a constant entry counts for nothing


class CoarseChain:
    """Fitted to about `budget` transitions, of the policy's action and of every move, from states like `sample`."""

    def __init__(
        self, actor: Actor, moves: Moves, sample: Paths, budget: int, generator: torch.Generator
    ) -> None:
        self.actor, self.moves, copies = actor, moves, 1 + len(moves)
        most = min(max(budget // (copies * _FEWEST_DRAWS), 1), _MOST_STATES)
        self.anchors = anchors = Anchors(sample, most, generator)
        draws = max(budget // (copies * len(anchors)), 1)
        origins = torch.arange(len(anchors)).repeat_interleave(draws)
        model = _model(anchors, origins.numpy(), moves.try_all(anchors.paths.take(origins), actor, generator))
        own = model.values(np.zeros((len(anchors), 1), np.int64))
        self._values = own, model.policy_iteration(own)[1]
        ahead = model.look_ahead(self._values[1])
        self._gains = ahead[:, :1] - ahead

    def best_action(self, paths: Paths, unchanged: int = 0) -> Tensor:
        """The first `unchanged` paths keep the policy's own."""
        nearest, weights = self.anchors.mixtures(paths.take(slice(unchanged, None)))
        numbers = np.pad((self._gains[nearest] * weights[..., None]).sum(1).argmax(1), (unchanged, 0)) - 1
        return self.moves.apply(paths, self.actor(paths), torch.from_numpy(numbers))

    def saving(self, paths: Paths) -> float:
        """The share of the cost from these states that the best policy saves in the chain."""
        nearest, weights = self.anchors.mixtures(paths)
        return Costs(*(float((values[nearest] * weights).sum(1).mean()) for values in self._values)).saving


def _model(anchors: Anchors, origins: np.ndarray, tried: list[Tried]) -> Bellman:
    """The discounted chances of the next anchors and the mean costs, by anchor and then by move, the policy's first."""
    columns = [
        [
            part.reshape(len(part) // len(batch), len(batch), -1)
            for part in (
                *anchors.mixtures(batch.step.paths),
                *(each.cpu().numpy() for each in batch.step[1:4]),
            )
        ]
        for batch in tried
    ]
    # Each is (copies, origins, neighbours or 1).
    nearest, weights, cost, duration, discount = (
        np.concatenate(parts, 1) for parts in zip(*columns, strict=True)
    )
    copies, draws = len(cost), len(origins) // len(anchors)
    discount = discount / (1 + _VANISHING * (duration / (duration.mean() or 1.0)).clip(1e-3))
    move, origin, _ = kept = (weights > 1e-9).nonzero()
    chances = scipy.sparse.csr_array(
        ((weights * discount / draws)[kept], (origins[origin] * copies + move, nearest[kept])),
        (len(anchors) * copies, len(anchors)),
    )
    return Bellman(chances, cost.reshape(copies, len(anchors), draws).mean(2).T)
