"""Features in which the values and the advantages of a policy are taken to be linear."""

import torch
from torch import Tensor

from spsa_torch.interfaces.vector_dynamics import Paths
from spsa_torch.policies.vector_encoding import Encoding, product_pairs, products

_MOST_CROSSED = 32  # entries
_FINENESS = 2  # there are no hidden layers, so the ramps have to show every kink
_FARTHEST = 1e4  # spreads from the centre, which keeps the sums of squared products in float32's range
_LINEAR_PENALTY = 1e-3


class Basis:
    """The networks' `Encoding` of the state, the products of its entries, and Gaussian bumps.

    All features are on the CPU.

    Args:
        seen: The entries of states, (n, entries), that show where the features are needed.
        bumps: The most bumps. Each is centred on one of the states, and is as wide as its neighbours are far.
    """

    def __init__(self, seen: Tensor, bumps: int, generator: torch.Generator) -> None:
        self.entries = seen.shape[1]
        self.encoding, self.pairs = (
            Encoding(self.entries, _FINENESS),
            product_pairs(self.entries, _MOST_CROSSED),
        )
        self.encoding.fit(seen)
        self.ramps = self.entries + self.encoding.slopes.nonzero()[:, 0]  # those that are in use
        points = self.encoding.standardised(seen)
        distinct = points[torch.randperm(len(points), generator=generator)[: 8 * bumps]].unique(dim=0)
        self.centres = distinct[torch.randperm(len(distinct), generator=generator)[:bumps]]
        distances = torch.cdist(self.centres, self.centres).sort(1).values
        self.widths = distances[:, min(self.entries + 1, len(distances) - 1)].square().clamp_min(1e-4)

    def penalty(self, quadratic: float, local: float) -> Tensor:
        """A diagonal ridge with these entries for the products, and for the ramps and the bumps."""
        sizes = torch.tensor([1 + self.entries, self.pairs.shape[1], len(self.ramps) + len(self.centres)])
        ridges = torch.tensor([_LINEAR_PENALTY, quadratic, local], dtype=torch.float64)
        return ridges.repeat_interleave(sizes).diag()

    def __call__(self, seen: Tensor) -> Tensor:
        """float32 (n, features). The first is 1, and the standardised entries follow it."""
        encoded = self.encoding(seen)
        points = encoded[:, : self.entries].clamp_(-_FARTHEST, _FARTHEST)
        bumps = torch.addmm(self.centres.square().sum(1), points, self.centres.T, alpha=-2)
        bumps.add_(points.square().sum(1, keepdim=True)).div_(-self.widths).clamp_(-20, 0).exp_()
        ones, ramps = points.new_ones(len(points), 1), encoded.T.index_select(0, self.ramps).T
        return torch.cat([ones, points, products(points, self.pairs), ramps, bumps], 1)

    def emphasis(self, features: Tensor) -> Tensor:
        """Weights (n,) that keep a few distant states from ruling a fit."""
        return 1 / (1 + (features[:, 1 : 1 + self.entries].square().mean(1) / 4).square())


def entries_of(paths: Paths, *more: Tensor) -> Tensor:
    """The state, the period if there is one, and any `more` columns, on the CPU."""
    return torch.column_stack([part.to("cpu", torch.float64) for part in (*paths.arguments, *more)])
