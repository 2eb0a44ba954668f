"""From observations to actions: the policy network, or a user's module in its place.

Each part of an action is picked from a few candidates, by the highest score. The candidates of `Choices` are the
choices or, where several parts have few combinations, those combinations. So parts that pay only together can
change together. For a `Box` or `Integers`, candidate 0 is a level that the network computes, and the others are fixed
values. So a policy can jump, as a fixed charge demands, between doing nothing and doing much.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.user_code import described, weights_dtype
from spsa_torch.interfaces.vector_rules import takes_period
from spsa_torch.optim import Box, Integers
from spsa_torch.policies.vector_encoding import network_encoding, with_clock

_MOST_LISTED = 128  # whole values, over all parts, that may each be a candidate
_MOST_COMBINED = 8  # combinations of the parts' choices that may each be a candidate
_LISTED_WITHIN = 5.0  # spreads from the centre, beyond which they are not
_EXCLUDED = -1e30  # the score of a candidate that is not allowed


class PolicyLayout(NamedTuple):
    """The plain data from which a `Decider` is built. Checkpoints store it."""

    entries: int
    """How many numbers are observed."""
    horizon: int | None
    width: int
    counts: list[int]
    """For `Choices`; otherwise empty."""
    low: list[float]
    high: list[float]
    whole: bool

    @classmethod
    def of(cls, actions: Box | Choices, entries: int, horizon: int | None, width: int) -> "PolicyLayout":
        if isinstance(actions, Choices):
            return cls(entries, horizon, width, list(actions.counts), [], [], True)
        bounds = actions.low.tolist(), actions.high.tolist()
        return cls(entries, horizon, width, [], *bounds, isinstance(actions, Integers))


class Outputs(NamedTuple):
    scores: Tensor
    """(n, parts, candidates). The last candidates may be left out while they are ruled out."""
    level: Tensor | None
    """float64 (n, parts), in the action's units and not yet held to its bounds. `Choices` have none."""


Choose = Callable[[Tensor, Tensor | None, Tensor | None], Tensor]
"""From observations, periods and masks to actions."""
Layers = list[tuple[Tensor, Tensor]]
"""Each layer's bias, as a column, and its weights."""


class Decider(nn.Module):
    """The candidates, and how one becomes an action. A subclass computes the `Outputs`."""

    low: Tensor
    high: Tensor
    fixed: Tensor
    padding: Tensor
    origin: Tensor
    unit: Tensor
    combinations: Tensor | None
    """(candidates, the action's parts), if the parts are picked as one."""

    def __init__(self, layout: PolicyLayout, fixed: list[list[float]], combined: bool = False) -> None:
        super().__init__()
        self.layout = layout
        self.encoding = network_encoding(layout.entries, layout.horizon)
        counts = layout.counts or [1 + len(values) for values in fixed]
        combinations = torch.cartesian_prod(*map(torch.arange, counts)) if combined else None
        self.register_buffer("combinations", combinations, persistent=False)
        counts = [math.prod(counts)] if combined else counts
        self.shape = (len(counts), max(counts))
        self.ordered = not layout.counts
        padded = [[0.0, *values] + [0.0] * (max(counts) - 1 - len(values)) for values in fixed]
        for name, values in (("low", layout.low), ("high", layout.high), ("fixed", padded)):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64))
        self.register_buffer(
            "padding", _EXCLUDED * (torch.arange(max(counts)) >= torch.tensor(counts)[:, None])
        )
        # The level that a network's output of 0 stands for, and the size of a telling change in it.
        self.register_buffer("origin", (self.low + self.high) / 2)
        self.register_buffer("unit", torch.ones_like(self.low))

    def forward(self, seen: Tensor, period: Tensor | None, mask: Tensor | None) -> Tensor:
        return self.decide(self.outputs(seen, period, mask))

    def outputs(self, seen: Tensor, period: Tensor | None, mask: Tensor | None) -> Outputs:
        raise NotImplementedError

    def frozen(self) -> Choose:
        """`forward`, with its setting up done once. It holds until the weights change."""
        return self.forward

    def decide(self, outputs: Outputs) -> Tensor:
        return self.action(highest(outputs.scores), outputs.level)

    def action(self, picked: Tensor, level: Tensor | None) -> Tensor:
        """The action, as `forward` takes it, for the candidates `picked` (n, parts)."""
        if self.combinations is not None:
            return self.combinations.index_select(0, picked[:, 0])
        if level is None:
            return picked[:, 0] if self.shape[0] == 1 else picked.contiguous()
        level = level.clamp(self.low, self.high)
        fixed = self.fixed.T.gather(0, picked)
        return torch.where(picked == 0, level.round() if self.layout.whole else level, fixed).contiguous()

    def set_scale(self, origin: Tensor, unit: Tensor) -> None:
        self.origin.copy_(origin)
        self.unit.copy_(unit)


class PolicyNetwork(Decider):
    """Two hidden layers beside a linear term, on the encoded observation."""

    _plain_rows: Tensor

    def __init__(self, layout: PolicyLayout) -> None:
        combined = max(layout.counts, default=1) < math.prod(layout.counts) <= _MOST_COMBINED
        super().__init__(layout, _fixed_values(layout), combined)
        width, outputs = layout.width, self.shape[0] * self.shape[1]
        self.first = blank_layer(self.encoding.size, width + outputs)  # the linear term is its last rows
        self.second = blank_layer(width, width)
        self.last = blank_layer(width, outputs)
        plain = width + torch.arange(outputs).view(self.shape)[:, :2].flatten()
        self.register_buffer("_plain_rows", torch.cat([torch.arange(width), plain]), persistent=False)

    @torch.no_grad()
    def initialise(self, generator: torch.Generator) -> None:
        """Random hidden layers, and outputs that do not depend on them yet."""
        randomise(self.first, generator)
        randomise(self.second, generator)
        self.first.weight[self.layout.width :] = 0
        self.first.bias[self.layout.width :] = 0
        if self.ordered:
            self.last.bias.view(self.shape)[:, 1:] = -1
            self.withhold_whole_values()

    def withhold_whole_values(self) -> None:
        """Leave the level and the value nearest to 0 as the only candidates."""
        self.padding[:, 2:] = _EXCLUDED

    @property
    def lists(self) -> bool:
        """Whether its range is so short that each whole value can be a candidate."""
        return self.ordered and self.shape[1] > 2

    @property
    def withholding(self) -> bool:
        """Whether there are whole values, and they are ruled out."""
        return self.lists and bool((self.padding[:, 2] != 0).all())

    @torch.no_grad()
    def admit_whole_values(self) -> None:
        """Make every whole value a candidate, with a score that is everywhere below the level's."""
        outputs = self.shape[0] * self.shape[1]
        for tensor in (self.first.weight, self.first.bias, self.last.weight, self.last.bias):
            tensor[-outputs:].unflatten(0, self.shape)[:, 2:] = 0
        self.last.bias.view(self.shape)[:, 2:] = -1
        for padding, values in zip(self.padding, _fixed_values(self.layout), strict=True):
            padding[: 1 + len(values)] = 0

    def outputs(self, seen: Tensor, period: Tensor | None, mask: Tensor | None) -> Outputs:
        return self._through(self._layers(), seen, period, mask)

    def frozen(self) -> Choose:
        outputs = functools.partial(self._through, self._layers())
        return lambda seen, period, mask: self.decide(outputs(seen, period, mask))

    def _layers(self) -> Layers:
        """Less the rows of the values that are withheld. The last layer's bias holds the padding."""
        first, second, last = self.first, self.second, self.last
        parts = [first.bias, first.weight, last.bias + self.padding.flatten(), last.weight]
        if not torch.compiler.is_compiling() and self.withholding:
            width, rows = self.layout.width, self._plain_rows
            chosen = [rows, rows, *[rows[width:] - width] * 2]
            parts = [part.index_select(0, own) for part, own in zip(parts, chosen, strict=True)]
        layers = [parts[:2], (second.bias, second.weight), parts[2:]]
        return [(bias.unsqueeze(1), weight) for bias, weight in layers]

    def _through(self, layers: Layers, seen: Tensor, period: Tensor | None, mask: Tensor | None) -> Outputs:
        """The work is done with a row for each unit, so that every operation runs along the batch."""
        (first, second, (bias, last)), layout = layers, self.layout
        encoded = self.encoding.forward(with_clock(seen, period, layout.horizon)).T
        hidden, linear = torch.addmm(*first, encoded).tensor_split([layout.width])
        hidden = torch.addmm(*second, hidden.relu()).relu_()
        outputs = torch.addmm(linear, last, hidden).add_(bias).unflatten(0, (self.shape[0], -1))
        scores = outputs.permute(2, 0, 1)
        if mask is not None and self.combinations is not None:
            mask = (
                mask.permute(1, 2, 0)
                .gather(1, self.combinations.T[..., None].expand(-1, -1, mask.shape[0]))
                .all(0)
                .T
            )
        if not self.ordered:
            return Outputs(
                scores if mask is None else scores.add(~mask.reshape(scores.shape), alpha=_EXCLUDED), None
            )
        level = torch.addcmul(self.origin, self.unit, scores.select(2, 0).clone())
        scores.select(2, 0).zero_()  # the level's own score
        if scores.shape[2] > 2:
            # The listed values' scores extrapolate wildly, and a large order at a large stock makes it unstable.
            far = encoded[: self.encoding.entries].abs().amax(0) > _LISTED_WITHIN
            outputs[:, 2:].add_(far, alpha=_EXCLUDED)
        return Outputs(scores, level)

    @torch.no_grad()
    def set_scale(self, origin: Tensor, unit: Tensor) -> None:
        """Change the unit without changing the policy, or move its levels with the origin."""
        for tensor in (self.first.weight, self.first.bias, self.last.weight, self.last.bias):
            rows = tensor[-self.shape[0] * self.shape[1] :: self.shape[1]]
            rows *= (self.unit / unit).view(-1, *[1] * (tensor.ndim - 1))
        super().set_scale(origin, unit)
        # The level stays clear of a bound that is a candidate itself. A probe that reached it would feel the
        # whole fixed charge as a slope, which would hold the level there.
        low, high = (self.low.new_tensor(bound) for bound in (self.layout.low, self.layout.high))
        gap = (high - low).minimum(torch.ones_like(unit) if self.layout.whole else unit / 100)
        self.low.copy_(low + gap * (low >= 0))
        self.high.copy_(high - gap * (high <= 0) * (low < 0))


class OwnPolicy(Decider):
    """A module from `make_policy`. It gets the observations as they are, and returns levels or scores."""

    def __init__(self, layout: PolicyLayout, module: nn.Module) -> None:
        super().__init__(layout, [[] for _ in layout.low])
        self.module = OwnModule(module, "make_policy")

    def outputs(self, seen: Tensor, period: Tensor | None, mask: Tensor | None) -> Outputs:
        outputs, (parts, candidates) = self.module(seen, period), self.shape
        shape = (parts,) if self.ordered else (candidates,) if parts == 1 else self.shape
        if outputs.shape[1:] != shape and not (shape == (1,) and outputs.ndim == 1):
            raise InputError(
                f"the module from make_policy must return {'actions' if self.ordered else 'a score for each choice'}"
                f" in a tensor of shape {(len(seen), *shape)} for {len(seen)} states, got {described(outputs)}"
            )
        outputs = outputs.reshape(-1, parts, candidates)
        if self.ordered:
            return Outputs(torch.zeros_like(outputs, dtype=torch.float32), outputs[..., 0].double())
        scores = outputs.float()
        if mask is not None:
            scores = torch.where(mask.reshape(scores.shape), scores, _EXCLUDED)
        return Outputs(scores + self.padding, None)


class OwnModule(nn.Module):
    """Calls a user's module in its own dtype, and with the periods if it takes them."""

    def __init__(self, module: Any, source: str) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(f"{source} must return a torch.nn.Module, got {described(module)}")
        if any(map(nn.parameter.is_lazy, module.parameters())):
            raise InputError(
                f"the module from {source} has lazy layers: give their sizes, or call it once first"
            )
        self.own, self.source, self.timed = module.eval(), source, takes_period(module)
        self.dtype = weights_dtype(module) or torch.float64

    def forward(self, seen: Tensor, period: Tensor | None) -> Tensor:
        clock = (period,) if self.timed and period is not None else ()
        seen = seen.to(self.dtype, copy=True)
        try:
            outputs = self.own(seen, *clock)
        except Exception as error:
            error.add_note(f"the module from {self.source} was given {described(seen)}")
            raise
        if not isinstance(outputs, Tensor) or outputs.shape[:1] != seen.shape[:1]:
            raise InputError(
                f"the module from {self.source} must return a tensor with a row for each of the {len(seen)} "
                f"states, got {described(outputs)}"
            )
        return outputs


def highest(scores: Tensor) -> Tensor:
    """The first of each part's candidates with the highest score, (n, parts).

    It is `argmax`, from operations that run along the batch. Torch's own goes through the states one by one.
    """
    count = scores.shape[2]
    if count == 2:
        return (scores.select(2, 1) > scores.select(2, 0)).long()
    rows = scores.permute(1, 2, 0)
    behind = (rows - rows.amax(1, keepdim=True)).sign_()  # 0 at the highest, and −1 elsewhere
    numbers = torch.arange(count, dtype=rows.dtype, device=rows.device).unsqueeze(1)
    return behind.mul_(-count).add_(numbers).amin(1).T.long()


def blank_layer(inputs: int, outputs: int) -> nn.Linear:
    """A layer of zeros, made without a draw from torch's global generator."""
    layer = nn.Linear(inputs, outputs, device="meta")
    layer.weight, layer.bias = nn.Parameter(torch.zeros(outputs, inputs)), nn.Parameter(torch.zeros(outputs))
    return layer


def randomise(layer: nn.Linear, generator: torch.Generator) -> None:
    nn.init.kaiming_uniform_(layer.weight, generator=generator)
    nn.init.uniform_(layer.bias, -0.5, 0.5, generator=generator)


def _fixed_values(layout: PolicyLayout) -> list[list[float]]:
    """For each part: the value nearest to 0 and then, if they are whole and few, all the others."""
    bounds = list(zip(layout.low, layout.high, strict=True))
    if layout.whole and all((high - low + 1) * len(bounds) <= _MOST_LISTED for low, high in bounds):
        return [sorted(map(float, range(int(low), int(high) + 1)), key=abs) for low, high in bounds]
    return [[min(max(0.0, low), high)] for low, high in bounds]
