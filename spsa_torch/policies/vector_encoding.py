"""What the networks take as input: each observed entry, standardised, and as ramps between its quantiles."""

import torch
from torch import Tensor, nn

_MOST_RAMPS, _FEWEST_RAMPS, _RAMPS_IN_ALL = 16, 2, 48
_QUADRATIC_UP_TO = 16  # entries, by default; the products of more would take too large a sample to fit
_NETWORKS_FINENESS = 1.5
_BULK, _BULK_WITHIN = 0.9, 2.5  # a share of a sample, and the most spreads from the centre at which it lies
_FARTHEST = 1e6  # spreads from the centre, so that float32 can hold the squares


class Encoding(nn.Module):
    """Maps observations (n, entries) to float32 (n, `size`), whose first `entries` columns are standardised.

    The ramps are the piecewise-linear encoding of Gorishniy, Rubachev and Babenko, "On Embeddings for Numerical
    Features in Tabular Deep Learning" (2022). An entry with few values gets a ramp from each value to the next, so
    a category that is coded as a number is told from its neighbours as easily as if it were one-hot. A `fineness`
    above 1 multiplies the number of ramps. With `dense_ends` the quantiles are spaced as Chebyshev's nodes are.
    """

    centre: Tensor
    spread: Tensor
    slopes: Tensor
    offsets: Tensor

    def __init__(self, entries: int, fineness: float = 1, dense_ends: bool = False) -> None:
        super().__init__()
        self.entries, self.dense_ends = entries, dense_ends
        self.ramps = max(_FEWEST_RAMPS, int(fineness * min(_MOST_RAMPS, _RAMPS_IN_ALL / entries)))
        self.size = entries * (1 + self.ramps)
        self.register_buffer("centre", torch.zeros(entries, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(entries, dtype=torch.float64))
        self.register_buffer("slopes", torch.zeros(self.ramps * entries))
        self.register_buffer("offsets", torch.zeros(self.ramps * entries))

    def standardised(self, seen: Tensor) -> Tensor:
        return self._scores(seen).T

    def forward(self, seen: Tensor) -> Tensor:
        scores, shape = self._scores(seen), (self.ramps, self.entries, 1)
        ramps = (self.slopes.view(shape) * scores).add_(self.offsets.view(shape)).clamp_(-0.5, 0.5)
        return torch.cat([scores, ramps.flatten(0, 1)]).T

    def _scores(self, seen: Tensor) -> Tensor:
        """With a row for each entry, every operation runs along the batch, which is several times as fast."""
        rows = (seen.T.contiguous() - self.centre.unsqueeze(1)).div_(self.spread.unsqueeze(1))
        return rows.to(self.slopes.dtype).clamp(-_FARTHEST, _FARTHEST)

    def fit(self, seen: Tensor, again: bool = False) -> None:
        """Take the centres, spreads and quantiles from a sample.

        When it is fitted `again`, a spread shrinks only as far as leaves most of the sample near. It would otherwise
        close in on the larger of two clusters, such as the first states and those under a nearly constant action.
        """
        seen = seen.double()
        self.centre.copy_(seen.median(0).values)
        distance = (seen - self.centre).abs()
        # A few paths that have run away must not set the scale, nor may an entry that is mostly 0 lose its own.
        typical = distance.masked_fill(distance == 0, torch.nan).nanmedian(0).values
        deviation = distance.square().mean(0).sqrt()
        spread = deviation.clamp(typical / 2, 2 * typical).maximum(deviation / 10)
        if again:
            spread = spread.maximum(self.spread.minimum(distance.quantile(_BULK, 0) / _BULK_WITHIN))
        unknown = torch.where(self.centre == 0, self.spread, self.centre.abs())
        self.spread.copy_(torch.where(deviation > 0, spread, unknown))
        slopes, offsets = (each.zero_().view(self.ramps, -1) for each in (self.slopes, self.offsets))
        shares = torch.linspace(0.002, 0.998, self.ramps + 1, device=seen.device)
        if self.dense_ends:
            shares = 0.5 - 0.498 * torch.linspace(0, torch.pi, self.ramps + 1, device=seen.device).cos()
        for entry, scores in enumerate(self.standardised(seen).T):
            knots = scores.unique()
            if len(knots) > self.ramps + 1:
                knots = scores.quantile(shares, interpolation="nearest").unique()
            slope = 1 / knots.diff().clamp_min(1e-3)
            slopes[: len(slope), entry], offsets[: len(slope), entry] = slope, -0.5 - slope * knots[:-1]


def network_encoding(entries: int, horizon: int | None) -> Encoding:
    """For what `with_clock` gives. Policies and values bend most at the ends of a range, as at an empty queue."""
    return Encoding(entries + 2 * (horizon is not None), _NETWORKS_FINENESS, dense_ends=True)


def product_pairs(entries: int, most_crossed: int = _QUADRATIC_UP_TO) -> Tensor:
    """The two factors of each term of a quadratic, (2, terms). Many entries get only their squares."""
    crossed = entries <= most_crossed
    return (
        torch.triu_indices(entries, entries) if crossed else torch.arange(entries).expand(2, -1)
    ).contiguous()


def products(encoded: Tensor, pairs: Tensor) -> Tensor:
    """Those terms, (n, terms), of what an `Encoding` has given."""
    rows = encoded.T
    return (rows.index_select(0, pairs[0]) * rows.index_select(0, pairs[1])).T


def with_clock(seen: Tensor, period: Tensor | None, horizon: int | None) -> Tensor:
    """Under a horizon, add the periods left and their logarithm, which tells the last few apart."""
    if period is None or horizon is None:
        return seen
    left = (horizon - period).double().unsqueeze(0)
    return torch.cat([seen.T, left, left.log()]).T


def with_even_clock(seen: Tensor, horizon: int | None) -> Tensor:
    """As `with_clock`, with each of its two entries evenly spread. It sets the clock's scales.

    A sample may lack the late periods. And so the logarithm's ramps lie close together towards the end.
    """
    if horizon is None:
        return seen
    shares = torch.linspace(0, 1, len(seen), dtype=torch.float64, device=seen.device)[:, None]
    return torch.cat([seen, (1 + (horizon - 1) * shares).round(), (horizon**shares).round().log()], 1)


def ridge_regression(inputs: Tensor, outputs: Tensor, avoided: Tensor | slice) -> Tensor:
    """The weights (inputs, outputs) of a linear fit. It uses the `avoided` inputs only where it must."""
    inputs, penalty = inputs.double(), inputs.new_full(inputs.shape[1:], 1e-6, dtype=torch.float64)
    penalty[avoided] = 1e-3
    gram = inputs.T @ inputs
    gram += (penalty * len(inputs) + 1e-12 * gram.diagonal()).diag()
    return torch.linalg.solve(gram, inputs.T @ outputs.double())


@torch.no_grad()
def refit(encoding: Encoding, layer: nn.Linear | None, clocked: Tensor, sample: Tensor) -> None:
    """Fit `encoding` to `sample`, and let the `layer` that follows it give on `clocked` nearly what it gave before."""
    before = encoding(clocked)
    encoding.fit(sample, again=True)
    if layer is not None:
        inputs = nn.functional.pad(encoding(clocked), (0, 1), value=1.0)
        weights = ridge_regression(inputs, layer(before), slice(encoding.entries, -1))
        layer.weight.copy_(weights[:-1].T)
        layer.bias.copy_(weights[-1])
