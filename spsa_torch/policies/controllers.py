"""What policy search tunes: a small network, or a user's module. Either can act for many vectors of weights at once."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError
from spsa_torch._jit import kernel
from spsa_torch.interfaces.environments import Actor, takes_mask
from spsa_torch.interfaces.spaces import Actions, Plain, categories, origin_and_unit, unflatten
from spsa_torch.interfaces.user_code import described, weights_dtype
from spsa_torch.interfaces.vector_rules import takes_period
from spsa_torch.policies.vector_encoding import with_clock

Batched = Callable[[Tensor, Tensor | None, Tensor | None], Tensor]
"""The policies of p vectors of weights, with n observations each.

It takes float64 observations (p, n, size), periods (p, n) and masks (p, n, parts, choices), and returns actions
(p, n, parts).
"""

_SHARPNESS = 2.0  # the spread of the hidden units' first inputs
# The units of the linear term's weights and of the hidden layer's, beside those of the last layer.
_LINEAR, _HIDDEN = 0.7, 0.3
_FEW = 32
_RANDOM_LAYERS = (nn.Linear, nn.Bilinear, nn.Embedding, nn.Conv1d, nn.Conv2d)


class ControllerLayout(NamedTuple):
    """The plain data from which a `Controller` is built. Checkpoints store it."""

    observations: Plain
    actions: Actions
    horizon: int | None = None
    width: int = 0

    @classmethod
    def stored(cls, data: dict[str, Any]) -> "ControllerLayout":
        return cls(data["observations"], Actions(**data["actions"]), data["horizon"], data["width"])

    def data(self) -> dict[str, Any]:
        return self._asdict() | {"actions": self.actions._asdict()}


class Controller(nn.Module, ABC):
    """Its weights are one vector, in units in which a change of 1 to every entry is a large one."""

    weights: Tensor
    low: Tensor
    high: Tensor
    real: Tensor
    few = False
    """Whether it is a rule with so few parameters that each is a quantity of its own, such as a threshold."""

    def __init__(self, layout: ControllerLayout) -> None:
        super().__init__()
        self.layout, counts = layout, torch.tensor(layout.actions.counts, dtype=torch.int64)
        self.shape = (len(layout.actions.low), max(layout.actions.counts, default=1))
        self._constant("low", torch.tensor(layout.actions.low, dtype=torch.float64))
        self._constant("high", torch.tensor(layout.actions.high, dtype=torch.float64))
        self._constant("real", torch.arange(self.shape[1]) < counts[:, None])
        self._padded, self._whole = len(set(layout.actions.counts)) > 1, layout.actions.whole

    @abstractmethod
    def batched(self, weights: Tensor) -> Batched:
        """The policies of `weights` (p, size)."""

    @abstractmethod
    def first_weights(self, generator: torch.Generator) -> Tensor:
        """Where a search begins, on the CPU."""

    def actor(self, weights: Tensor) -> Actor:
        """The policies of `weights` (p, size), for one copy of an environment each."""
        act = self.batched(weights)

        def actor(seen: np.ndarray, mask: np.ndarray | None, live: np.ndarray) -> np.ndarray:
            masks = None if mask is None else torch.from_numpy(mask[:, None])
            return act(torch.from_numpy(seen[:, None]), None, masks).numpy()[:, 0]

        return actor

    def weights_of(self, state: dict[str, Tensor]) -> Tensor:
        """On the CPU: the weights with which it would now act as it did when it had this `state_dict`."""
        return state["weights"].cpu()

    def sizes(self) -> Tensor:
        """Each weight's present size, and at least 1."""
        return self.weights.abs().clamp_min(1)

    def alone(self) -> Callable[[Tensor, Tensor | None, Tensor | None], Tensor]:
        """The policy of its own weights, which takes and returns tensors without their first axis."""
        act = self.batched(self.weights[None])
        return lambda seen, *rest: act(seen[None], *(None if each is None else each[None] for each in rest))[
            0
        ]

    def _constant(self, name: str, tensor: Tensor) -> None:
        self.register_buffer(name, tensor, persistent=False)

    def _best(self, scores: Tensor, mask: Tensor | None) -> Tensor:
        if (mask := self.real if mask is None and self._padded else mask) is not None:
            scores = torch.where(mask, scores.clamp_min(torch.finfo(scores.dtype).min), -math.inf)
        return scores.argmax(-1)

    def _within_bounds(self, level: Tensor) -> Tensor:
        return (level.round() if self._whole else level).clamp(self.low, self.high)


class ProductNetwork(Controller):
    """A linear term beside a layer of units tanh(a·x + α) · tanh(b·x + β), on standardised observations x.

    With products, one entry can switch or reverse the response to another, which control often needs.
    Each sum is divided by the root of the number of its terms, so the weights' units do not depend on the sizes.
    An output of ±1 stands for a bound of the action. One-hot entries are not standardised.
    """

    moments: Tensor
    """(3, size): the weight of the observations so far, their mean, and their variance."""
    numeric: Tensor
    origin: Tensor
    unit: Tensor

    def __init__(self, layout: ControllerLayout) -> None:
        super().__init__(layout)
        codes = categories(layout.observations) + [0] * 2 * (layout.horizon is not None)
        self.outputs, self.inputs = math.prod(self.shape), len(codes)
        self._terms = 1 + round(sum(1 / (code or 1) for code in codes))  # that are not 0, with the bias
        # The linear term of a single one-hot code is a table, which no hidden layer could add to.
        self.width = 0 if self._terms == 2 and codes[0] else layout.width
        self._sizes = [(self.inputs + 1) * (self.outputs + 2 * self.width), self.width * self.outputs]
        self._constant("numeric", torch.tensor(codes) == 0)
        origin, unit = origin_and_unit(layout.actions.low, layout.actions.high)
        if layout.actions.counts:
            origin, unit = [0.0] * self.outputs, [1.0] * self.outputs
        self._constant("origin", torch.tensor(origin, dtype=torch.float64))
        self._constant("unit", torch.tensor(unit, dtype=torch.float64))
        self.register_buffer("weights", torch.zeros(sum(self._sizes), dtype=torch.float64))
        self.register_buffer("moments", torch.zeros(3, self.inputs, dtype=torch.float64))

    def first_weights(self, generator: torch.Generator) -> Tensor:
        """Random hidden units, and outputs that do not depend on them yet."""
        weights = torch.zeros(len(self.weights), dtype=torch.float64)
        first = weights[: self._sizes[0]].view(self.inputs + 1, -1)
        first[:, self.outputs :].normal_(0, _SHARPNESS / _HIDDEN, generator=generator)
        return weights

    def observed(self, sums: Tensor, kept: float = 1.0) -> None:
        """Take in a count of observations, and the sums of their offsets from the mean and of the squares.

        The earlier observations keep the share `kept` of their weight.
        """
        count, mean, variance = kept * self.moments[0], *self.moments[1:]
        total = (count + sums[0]).clamp_min(1)
        shift = sums[1] / total
        variance = ((count * variance + sums[2]) / total - shift**2).relu()
        self.moments.copy_(torch.stack([total, mean + shift, variance]))

    def weights_of(self, state: dict[str, Tensor]) -> Tensor:
        weights = state["weights"].to(self.weights.device, copy=True)
        first = weights[: self._sizes[0]].view(self.inputs + 1, -1)
        (old_mean, old_scale), (mean, scale) = map(
            self._scaling, (state["moments"].to(weights), self.moments)
        )
        first[-1] += ((mean - old_mean) * old_scale) @ first[:-1]
        first[:-1] *= torch.where(scale > 0, old_scale / scale, 0.0)[:, None]
        return weights.cpu()

    def batched(self, weights: Tensor) -> Batched:
        outputs = self.continuous(weights)
        if self.layout.actions.counts:
            return lambda seen, period, mask: self._best(outputs(seen, period).unflatten(2, self.shape), mask)
        return lambda seen, period, mask: self._within_bounds(outputs(seen, period))

    def actor(self, weights: Tensor) -> Actor:
        """Compiled, since the few calls of torch in `batched` take longer than a cheap environment's steps."""
        slope, bias, last = (layer.contiguous().numpy() for layer in self._layers(weights))
        low, high, whole = self.low.numpy(), self.high.numpy(), self._whole
        every = np.repeat(self.real.numpy()[None], len(weights), 0)

        def actor(seen: np.ndarray, mask: np.ndarray | None, live: np.ndarray) -> np.ndarray:
            return _act(slope, bias, last, seen, live, every if mask is None else mask, low, high, whole)

        return actor

    def continuous(self, weights: Tensor) -> Callable[[Tensor, Tensor | None], Tensor]:
        """The choices' scores, or the actions before they are rounded and clamped: (p, n, outputs)."""
        (slope, bias, last), horizon = self._layers(weights), self.layout.horizon

        def compute(seen: Tensor, period: Tensor | None) -> Tensor:
            if period is not None:
                seen = with_clock(seen.flatten(0, 1), period.flatten(), horizon).unflatten(0, seen.shape[:2])
            linear, hidden = torch.baddbmm(bias, seen, slope).tensor_split([self.outputs], 2)
            one, other = hidden.tanh().tensor_split(2, 2)
            return torch.baddbmm(linear, one * other, last)

        return compute

    def _layers(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first layer's slopes and biases, and the last layer, with all of the scalings folded into them."""
        count, (mean, scale) = len(weights), self._scaling(self.moments)
        first, last = weights.split(self._sizes, 1)
        units = torch.cat([_LINEAR * self.unit, self.unit.new_full((2 * self.width,), _HIDDEN)])
        first = first.view(count, self.inputs + 1, -1) * (units / math.sqrt(self._terms))
        last = last.view(count, self.width, self.outputs) * self.unit / math.sqrt(self.width or 1)
        slope = first[:, :-1] * scale[:, None]
        bias = first[:, -1:] - mean[None] @ slope
        return slope, bias + nn.functional.pad(self.origin, (0, 2 * self.width)), last

    def _scaling(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """What is subtracted from each entry, and the factor on the rest."""
        _, mean, variance = moments
        varies = variance > (1e-7 * mean) ** 2  # otherwise the entry is left out
        scale = torch.where(self.numeric, torch.where(varies, variance.rsqrt(), 0.0), 1.0)
        return mean * self.numeric, scale


@kernel
def _act(
    slope: np.ndarray,
    bias: np.ndarray,
    last: np.ndarray,
    seen: np.ndarray,
    live: np.ndarray,
    mask: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    whole: bool,
) -> np.ndarray:
    """`ProductNetwork.batched` for one observation each, in the live rows. A box has a mask of no parts."""
    width, outputs = last.shape[1:]
    actions, sums, choices = np.zeros((len(seen), len(low))), np.empty(slope.shape[2]), mask.shape[2]
    hidden = np.empty(2 * width)
    for k in range(len(seen)):
        if live[k] == 0:
            continue
        for j in range(len(sums)):
            sums[j] = bias[k, 0, j]
        for i in range(seen.shape[1]):
            entry = seen[k, i]
            if entry != 0:  # most of a one-hot code is
                for j in range(len(sums)):
                    sums[j] += entry * slope[k, i, j]
        for j in range(2 * width):
            hidden[j] = _tanh(sums[np.uint64(outputs + j)])
        for j in range(outputs):
            total = sums[j]
            for unit in range(width):
                total += hidden[unit] * hidden[np.uint64(width + unit)] * last[k, unit, j]
            sums[j] = total
        for part in range(len(low)):
            if not mask.shape[1]:
                actions[k, part] = min(
                    max(np.rint(sums[part]) if whole else sums[part], low[part]), high[part]
                )
                continue
            best = -math.inf
            for choice in range(choices):
                if mask[k, part, choice] and sums[part * choices + choice] > best:
                    best, actions[k, part] = sums[part * choices + choice], choice
    return actions


@kernel
def _tanh(value: float) -> float:
    """At an absolute error under 10⁻¹⁵. Unlike the library's, a loop over it compiles to vector instructions."""
    x = min(max(value, -20.0), 20.0) / 16
    square = x * x  # Lambert's continued fraction gives tanh(x) as a ratio, which is then doubled four times
    top = x * (34459425 + square * (4729725 + square * (135135 + square * (990 + square))))
    bottom = 34459425 + square * (16216200 + square * (945945 + square * (13860 + square * 45)))
    for _ in range(4):
        top, bottom = 2 * top * bottom, top * top + bottom * bottom
    return top / bottom


class OwnController(Controller):
    """A user's module. `_units` says how far each of its parameters is probed; a unit of 0 counts as 1."""

    origin: Tensor
    unit: Tensor

    def __init__(self, layout: ControllerLayout, module: nn.Module) -> None:
        super().__init__(layout)
        self.module = copy.deepcopy(module).eval()
        named = dict(self.module.named_parameters())
        frozen = {name for name, each in named.items() if each.is_floating_point() and not each.requires_grad}
        self._names = [name for name in named if name not in frozen] or list(named)
        if not sum(named[name].numel() for name in self._names):
            raise InputError(
                f"{type(module).__name__} has no parameters to tune: make its numbers nn.Parameter, "
                f"or score it with evaluate"
            )
        self._dtype = weights_dtype(module) or torch.float64
        self._timed, self._masked = layout.horizon is not None and takes_period(module), takes_mask(module)
        values = [named[name].detach().double().flatten().cpu() for name in self._names]
        self.few = sum(map(len, values)) <= _FEW
        unit = torch.cat([self._units(name, each) for name, each in zip(self._names, values, strict=True)])
        if not unit.isfinite().all():
            raise InputError(f"the parameters of {type(module).__name__} must start finite")
        self.register_buffer("origin", torch.cat(values))
        self.register_buffer("unit", torch.where(unit > 0, unit, 1.0))
        self.register_buffer("weights", torch.zeros_like(unit))
        self._vectorised = True

    def _units(self, name: str, values: Tensor) -> Tensor:
        """In a rule, each number's own first size. In a large module, its tensor's typical size.

        torch's layers begin at random, so in a rule the size of such a layer stands for all of its numbers.
        """
        layer = self.module.get_submodule(name.rpartition(".")[0])
        if self.few and not isinstance(layer, _RANDOM_LAYERS):
            return values.abs()
        sample = nn.utils.parameters_to_vector(layer.parameters()).detach() if self.few else values
        return torch.full_like(values, float(sample.double().square().mean().sqrt()))

    def first_weights(self, generator: torch.Generator) -> Tensor:
        return torch.zeros(len(self.weights), dtype=torch.float64)

    def sizes(self) -> Tensor:
        return (self.origin / self.unit + self.weights).abs().clamp_min(1)

    def tuned(self, weights: Tensor) -> nn.Module:
        """A copy of the module with these weights (size,)."""
        module = copy.deepcopy(self.module)
        for name, values in self._parameters_of(weights[None]).items():
            module.get_parameter(name).data.copy_(values[0])
        return module

    def batched(self, weights: Tensor) -> Batched:
        """By ``torch.vmap``. A module that it cannot take, such as one with ``if`` or NumPy, is called in turn."""
        parameters, modules = self._parameters_of(weights), list[nn.Module]()

        def one(own: dict[str, Tensor], *inputs: Tensor | None) -> Tensor:
            return torch.func.functional_call(self.module, own, self._arguments(*inputs))

        def act(*inputs: Tensor | None) -> Tensor:
            if self._vectorised and len(weights) > 1:
                axes = (0, *(None if each is None else 0 for each in inputs))
                try:
                    outputs = torch.vmap(one, axes)(parameters, *inputs)
                except Exception:  # a fault of the module's own is raised again below
                    self._vectorised = False
                else:
                    return self._actions(outputs, inputs[0], inputs[2])
            modules.extend(self.tuned(own) for own in weights[len(modules) :])
            returned = [
                module(*self._arguments(*(None if each is None else each[k] for each in inputs)))
                for k, module in enumerate(modules)
            ]
            try:
                outputs = torch.stack([torch.as_tensor(each, device=weights.device) for each in returned])
            except (TypeError, ValueError, RuntimeError):
                outputs = returned[0]
            return self._actions(outputs, inputs[0], inputs[2])

        return act

    def _parameters_of(self, weights: Tensor) -> dict[str, Tensor]:
        own = [self.module.get_parameter(name) for name in self._names]
        pieces = (self.origin + self.unit * weights).split([each.numel() for each in own], 1)
        return {
            name: (piece if each.is_floating_point() else piece.round())
            .to(each.dtype)
            .reshape(-1, *each.shape)
            for name, each, piece in zip(self._names, own, pieces, strict=True)
        }

    def _arguments(self, seen: Any, period: Tensor | None, mask: Tensor | None) -> tuple[Any, ...]:
        observations = unflatten(self.layout.observations, seen, self._dtype)
        if self._masked:
            return observations, None if mask is None else mask.squeeze(1).clone()
        return (observations, period) if self._timed else (observations,)

    def _actions(self, outputs: Any, seen: Any, mask: Tensor | None) -> Tensor:
        (parts, choices), batch, name = self.shape, seen.shape[:2], type(self.module).__name__
        fits = isinstance(outputs, Tensor) and outputs.shape[:2] == batch
        entries = outputs.shape[2:].numel() if fits else 0
        if entries not in (parts, parts * choices):
            scores = f", or scores of shape {(batch[1], *self.shape[parts == 1 :])}" * (choices > 1)
            raise InputError(
                f"for {batch[1]} observations, {name} must return actions of shape "
                f"{(batch[1], *self.layout.actions.shape)}{scores}; "
                f"got {described(outputs[0] if isinstance(outputs, Tensor) else outputs)}"
            )
        outputs = outputs.double().reshape(*batch, parts, -1)
        if outputs.isnan().any():
            raise InputError(f"{name} returned NaN: it must give an action at any value of its parameters")
        if entries > parts:
            return self._best(outputs, mask)
        action = self._within_bounds(outputs[..., 0])
        if not self.layout.actions.counts:
            return action
        choice = (action - self.low).long()
        if mask is not None and not mask.gather(3, choice[..., None]).all():
            raise InputError(
                f"{name} made a choice that the mask forbids: let it return a score for each choice"
            )
        return choice
