"""A critic of vector states, V(s) = w · φ(s), which is fitted to differences between coupled paths.

The weights w take steps of least-squares policy evaluation (Nedić and Bertsekas, "Least Squares Policy Evaluation
Algorithms with Linear Function Approximation", 2003). Like value iteration, and unlike LSTD, it gives values of the
right sign while the policy is still unstable. Where the features φ have parameters, the caller trains those.
"""

import torch
from torch import Tensor, nn

from spsa_torch.policies.vector_encoding import (
    Encoding,
    network_encoding,
    product_pairs,
    products,
    refit,
    ridge_regression,
    with_clock,
    with_even_clock,
)
from spsa_torch.policies.vector_networks import OwnModule, blank_layer, randomise

# Added to the Gram matrix, as shares of its diagonal. What a quadratic can fit is left to it, since it extrapolates.
_DAMPING, _FLEXIBLE_DAMPING = 1e-4, 1e-2
_GRAM_RATE = 0.2
# Further damping, by the features for each pair beyond the first, and at most. A batch with fewer pairs than there
# are features can be fitted exactly by weights that are wrong elsewhere, and each step would build on the last's error.
_CROWDED_DAMPING, _MOST_DAMPING = 0.1, 0.5
_MOST_CROSSED = 32  # entries; with more, inverting the Gram matrix of all their products outweighs an update


class Features(nn.Module):
    """The encoded observation, its squares and products, and the last layer of a network if it has a width."""

    pairs: Tensor

    def __init__(self, entries: int, horizon: int | None, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.horizon = horizon
        self.encoding = network_encoding(entries, horizon)
        self.register_buffer("pairs", product_pairs(self.encoding.entries, _MOST_CROSSED), persistent=False)
        self.layers = nn.ModuleList()
        if width:
            self.layers.extend([blank_layer(self.encoding.size, width), blank_layer(width, width)])
        for layer in self._layers:
            randomise(layer, generator)

    @property
    def _layers(self) -> list[nn.Linear]:
        return [layer for layer in self.layers if isinstance(layer, nn.Linear)]

    def forward(self, seen: Tensor, period: Tensor | None) -> list[Tensor]:
        encoded = self.encoding(with_clock(seen, period, self.horizon))
        blocks, hidden = [encoded, products(encoded, self.pairs)], encoded.T  # with a row for each unit
        for layer in self._layers:
            hidden = nn.functional.hardswish(torch.addmm(layer.bias.unsqueeze(1), layer.weight, hidden))
        return [*blocks, hidden.T] if self.layers else blocks

    def first_fit(self, seen: Tensor, period: Tensor | None) -> None:
        """Unlike `fit`, it leaves the random weights alone: they are meant for encoded inputs, not for raw ones."""
        self.encoding.fit(with_even_clock(seen, self.horizon))

    def fit(self, seen: Tensor, period: Tensor | None, typical: int) -> None:
        first = next(iter(self._layers), None)
        clocked = with_clock(seen, period, self.horizon)
        refit(self.encoding, first, clocked, with_even_clock(seen[:typical], self.horizon))


class OwnFeatures(nn.Module):
    """A module from `make_critic`, which returns values (n,) or features (n, k). They are standardised."""

    def __init__(self, module: OwnModule, seen: Tensor, period: Tensor | None) -> None:
        super().__init__()
        self.module = module
        self.encoding = Encoding(module(seen, period)[0].numel())

    def forward(self, seen: Tensor, period: Tensor | None) -> list[Tensor]:
        return [self.encoding.standardised(self.module(seen, period).reshape(len(seen), -1))]

    def first_fit(self, seen: Tensor, period: Tensor | None) -> None:
        self.fit(seen, period, len(seen))

    def fit(self, seen: Tensor, period: Tensor | None, typical: int) -> None:
        self.encoding.fit(self.module(seen, period).reshape(len(seen), -1)[:typical])


class VectorCritic(nn.Module):
    """Args:
    features: They map observations and periods to a list of blocks of features, each (n, k).
    seen: Some observations, from which the number of features is found.
    period: Their periods, under a horizon.
    """

    weights: Tensor
    gram: Tensor
    inverse: Tensor
    flexible: Tensor

    def __init__(self, features: Features | OwnFeatures, seen: Tensor, period: Tensor | None) -> None:
        super().__init__()
        self.features = features
        sizes = [block.shape[1] for block in features(seen, period)]
        size = 1 + sum(sizes)
        flexible = torch.zeros(size, dtype=torch.bool, device=seen.device)  # the ramps and the hidden units
        flexible[features.encoding.entries : sizes[0]] = flexible[sum(sizes[:2]) : -1] = True
        self.register_buffer("flexible", flexible, persistent=False)
        for name, shape in (("weights", (size,)), ("gram", (size, size)), ("inverse", (size, size))):
            self.register_buffer(name, seen.new_zeros(shape, dtype=torch.float64))

    def forward(self, seen: Tensor, period: Tensor | None) -> Tensor:
        """The values, float64 (n,). The features are float32, so the weights are scaled into its range."""
        blocks, weights = self.features(seen, period), self.weights
        unit = weights[:-1].abs().max().clamp_min(1e-300)
        return _product(blocks, weights[:-1] / unit).double().mul_(unit).add_(weights[-1])

    def difference(self, seen: Tensor, period: Tensor | None, factor: Tensor) -> list[Tensor]:
        """``factor[0]·φ(s) − factor[1]·φ(s′)`` in blocks, for n states s followed by their n partners s′."""
        first, second = factor.float()[..., None]
        blocks = (block.tensor_split(2) for block in self.features(seen, period))
        return [
            *(torch.addcmul(first * one, second, other, value=-1) for one, other in blocks),
            first - second,
        ]

    def value(self, blocks: list[Tensor], unit: float) -> Tensor:
        """The product of the weights with blocks of features, as a multiple of `unit`."""
        return _product(blocks, self.weights / unit)

    @torch.no_grad()
    def learn(
        self, blocks: list[Tensor], error: Tensor, emphasis: Tensor, gain: float, damping: float, renew: bool
    ) -> None:
        """Move the weights by a share `gain` of the weighted least-squares fit of `error` (n,) on the features.

        The shape of the features' Gram matrix is a running mean, which takes in this batch if `renew` is set. Its
        size is this batch's, so a few pairs that were once far apart do not slow the steps for long. `damping` is
        a further share of its diagonal that is added to it.
        """
        root = emphasis.sqrt()
        rows = torch.cat([block.T for block in blocks]) * root.float()
        rows /= (scale := rows.abs().max().clamp_min(1e-30))
        scale = scale.double() * (norm := rows.norm().clamp_min(1.0))
        rows /= norm
        if renew or not self.gram.any():
            self.gram.lerp_((rows @ rows.T).double(), _GRAM_RATE if self.gram.any() else 1.0)
            diagonal = self.gram.diagonal()
            crowding = (diagonal.count_nonzero() / len(error) - 1).clamp_min(0)
            shares = torch.where(self.flexible, _FLEXIBLE_DAMPING, _DAMPING)
            shares = shares + damping + (_CROWDED_DAMPING * crowding).clamp(max=_MOST_DAMPING)
            ridge = shares * (diagonal + diagonal.mean() / 10) + 1e-30
            self.inverse.copy_(torch.linalg.inv(self.gram + ridge.diag()))
        size = error.abs().max().clamp_min(1e-300)
        error = (error * root / size).float()
        direction = self.inverse @ (rows @ error).double()
        # Along a feature that the running mean has hardly seen, the step could overshoot by far.
        change = direction.float() @ rows
        best = (change @ error / (change @ change)).nan_to_num(0.0, 0.0, 0.0)
        self.weights += size / scale * best.clamp(0, gain) * direction

    @torch.no_grad()
    def rescale(self, seen: Tensor, period: Tensor | None, typical: int) -> None:
        """Fit the features' scales to a sample's first `typical` rows, and keep its values as nearly as may be."""
        values = self(seen, period)
        self.features.fit(seen, period, typical)
        rows = nn.functional.pad(torch.cat(self.features(seen, period), 1), (0, 1), value=1.0)
        self.weights.copy_(ridge_regression(rows, values, self.flexible))
        self.gram.zero_()


def _product(blocks: list[Tensor], weights: Tensor) -> Tensor:
    """Of the blocks side by side with the weights, in float32, and without copying the blocks."""
    parts = weights.float().split([block.shape[1] for block in blocks])
    total = blocks[0] @ parts[0]
    for block, part in zip(blocks[1:], parts[1:], strict=True):
        total = total.addmv(block, part)
    return total
