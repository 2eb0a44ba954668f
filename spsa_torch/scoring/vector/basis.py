"""Features in which the values and the advantages of a policy are taken to be linear."""

import torch
from torch import Tensor

from spsa_torch.interfaces.vector_dynamics import Paths

_MOST_PRODUCTS = 14  # entries; more get only their squares
_RAMPS, _MOST_RAMPS_EACH = 96, 24
_FARTHEST = 1e4  # standard deviations, which keeps float32 in range
_SMOOTH_PENALTY = 1e-3


class Basis:
    """A quadratic in the entries of the state, ramps between each entry's quantiles, and Gaussian bumps.

    The period counts as one more entry. An entry with few values has a ramp for each. All features are on the CPU.

    Args:
        sample: States that show where the features are needed.
        bumps: The most bumps. Each is centred on one of the states, and is as wide as its neighbours are far.
    """

    def __init__(self, sample: Paths, bumps: int, generator: torch.Generator) -> None:
        entries = entries_of(sample)
        self.mean, spread = entries.mean(0), entries.std(0)
        self.spread, self.entries = spread.where(spread > 0, 1.0), entries.shape[1]
        points, few = self._standardised(sample), self.entries <= _MOST_PRODUCTS
        self.factors = (
            torch.triu_indices(self.entries, self.entries)
            if few
            else torch.arange(self.entries).expand(2, -1)
        )
        knots = [_knots(column, max(min(_RAMPS // self.entries, _MOST_RAMPS_EACH), 2)) for column in points.T]
        self.ramped = torch.arange(self.entries).repeat_interleave(torch.tensor([len(k) - 1 for k in knots]))
        self.feet, self.lengths = torch.cat([k[:-1] for k in knots]), torch.cat([k.diff() for k in knots])
        distinct = points[torch.randperm(len(points), generator=generator)[: 8 * bumps]].unique(dim=0)
        self.centres = distinct[torch.randperm(len(distinct), generator=generator)[:bumps]]
        distances = torch.cdist(self.centres, self.centres).sort(1).values
        self.widths = distances[:, min(self.entries + 1, len(distances) - 1)].square().clamp_min(1e-4)
        smooth, local = 1 + self.entries + self.factors.shape[1], len(self.feet) + len(self.centres)
        self.penalty = torch.tensor([_SMOOTH_PENALTY] * smooth + [1.0] * local, dtype=torch.float64).diag()
        """A ridge that leaves to the quadratic whatever it can explain."""

    def __call__(self, paths: Paths) -> Tensor:
        """float32 (n, features). The first is 1, and the standardised entries follow it."""
        points = self._standardised(paths)
        bumps = torch.addmm(self.centres.square().sum(1), points, self.centres.T, alpha=-2)
        bumps.add_(points.square().sum(1, keepdim=True)).div_(-self.widths).clamp_(-20, 0).exp_()
        ramps = points.index_select(1, self.ramped).sub_(self.feet).div_(self.lengths).clamp_(0, 1)
        products = points[:, self.factors[0]] * points[:, self.factors[1]]
        return torch.cat([points.new_ones(len(points), 1), points, products, ramps, bumps], 1)

    def emphasis(self, features: Tensor) -> Tensor:
        """Weights (n,) that keep a few distant states from ruling a fit."""
        return 1 / (1 + (features[:, 1 : 1 + self.entries].square().mean(1) / 4).square())

    def _standardised(self, paths: Paths) -> Tensor:
        return ((entries_of(paths) - self.mean) / self.spread).clamp_(-_FARTHEST, _FARTHEST).float()


def entries_of(paths: Paths) -> Tensor:
    return torch.column_stack([part.to("cpu", torch.float64) for part in paths.arguments])


def _knots(column: Tensor, most: int) -> Tensor:
    values = column.unique()
    return values if len(values) <= most else column.quantile(torch.linspace(0.01, 0.99, most)).unique()
