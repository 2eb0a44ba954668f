"""A challenger that looks far ahead: the best policy of a small model whose states are cells of the real ones.

One step of policy iteration cannot leave a trap. A server that has given up a full queue gains nothing by serving one
job there, though it would gain by emptying the queue. State aggregation is coarse, but its model can be solved to
the end.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from spsa_torch.algorithms.tabular.planning import Bellman
from spsa_torch.interfaces.vector_dynamics import Paths
from spsa_torch.scoring.vector.basis import entries_of
from spsa_torch.scoring.vector.moves import Moves, Tried

_DEPTH, _FEWEST_MEMBERS = 8, 12
_VANISHING = 1e-4  # a discount's rate, per transition, under which every policy has values


class Cells:
    """A k-d tree. Each node cuts its states at the mean of the entry in which they are most spread out."""

    def __init__(self, sample: Paths) -> None:
        entries = entries_of(sample).numpy()
        spread, members = entries.std(0).clip(1e-300), {1: entries}
        self.axes, self.cuts = np.zeros(2**_DEPTH, np.int64), np.full(2**_DEPTH, np.inf)
        for node in range(1, 2**_DEPTH):  # its children are 2·node and 2·node + 1
            if (own := members.pop(node, None)) is None:
                continue
            members[2 * node] = own
            for axis in np.argsort(-own.std(0) / spread):
                above = own[:, axis] > (cut := own[:, axis].mean())
                if _FEWEST_MEMBERS <= above.sum() <= len(own) - _FEWEST_MEMBERS:
                    self.axes[node], self.cuts[node] = axis, cut
                    members[2 * node], members[2 * node + 1] = own[~above], own[above]
                    break
        self.leaves = np.array(sorted(members))
        self.low, self.high = (
            np.array([end(members[leaf], 0) for leaf in self.leaves]) for end in (np.min, np.max)
        )

    def holds(self, cell: Tensor, paths: Paths) -> Tensor:
        """A mask of the paths that lie within the range of the sample's states in their cell."""
        entries, own = entries_of(paths).numpy(), cell.numpy()
        return torch.from_numpy(((self.low[own] <= entries) & (entries <= self.high[own])).all(1))

    def __len__(self) -> int:
        return len(self.leaves)

    def __call__(self, paths: Paths) -> Tensor:
        """The number of each path's cell."""
        entries = entries_of(paths).numpy()
        node, rows = np.ones(len(entries), np.int64), np.arange(len(entries))
        for _ in range(_DEPTH):
            node = 2 * node + (entries[rows, self.axes[node]] > self.cuts[node])
        return torch.from_numpy(self.leaves.searchsorted(node))


def spread_evenly(paths: Paths, count: int, generator: torch.Generator) -> Paths:
    """Draws among `paths` that give every cell alike."""
    cell = Cells(paths)(paths)
    return paths.take(
        torch.multinomial(1 / cell.bincount()[cell], count, replacement=True, generator=generator)
    )


def best_moves(moves: Moves, tried: list[Tried]) -> Callable[[Paths], Tensor]:
    """Gives each path's move, or −1 for none."""
    origins, copies = Paths.cat([batch.origins for batch in tried]), 1 + len(moves)
    cells = Cells(origins)
    columns = [(cells(batch.step.paths), *batch.step[1:4]) for batch in tried]
    after, cost, duration, discount = (
        torch.cat([part.cpu().view(copies, -1) for part in parts], 1) for parts in zip(*columns, strict=True)
    )  # each (copies, origins)
    discount = discount / (1 + _VANISHING * (duration / duration.mean()).nan_to_num(1.0).clamp_min(1e-3))
    chosen = torch.from_numpy(_model(cells(origins), after, cost, discount).policy_iteration()[0][:, 0])

    def numbers(paths: Paths) -> Tensor:
        cell = cells(paths)
        return (chosen[cell] - 1).where(cells.holds(cell, paths), -1)

    return numbers


def _model(cell: Tensor, after: Tensor, cost: Tensor, discount: Tensor) -> Bellman:
    """The discounted frequencies of the next cells and the mean costs, by cell and then by row of the samples."""
    members, copies = cell.bincount(), len(after)
    rows = (cell * copies + torch.arange(copies)[:, None]).flatten()
    shares, size = (discount / members[cell]).flatten().numpy(), len(members) * copies
    frequencies = scipy.sparse.csr_array(
        (shares, (rows.numpy(), after.flatten().numpy())), (size, len(members))
    )
    return Bellman(
        frequencies, rows.bincount((cost / members[cell]).flatten(), size).view(-1, copies).numpy()
    )
