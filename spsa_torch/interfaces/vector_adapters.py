"""Vector simulators made of NumPy code: functions that take batches, and plain functions of one state."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.vector import Rule, VectorSimulator, recheck
from spsa_torch.interfaces.vector_rules import takes_period
from spsa_torch.optim import Box, Integers


class Adapter(VectorSimulator, ABC):
    """Calls a user's functions with NumPy's arrays and generators. A subclass says how it calls one on a batch."""

    def __init__(
        self,
        step: Callable[..., Any],
        start: Callable[..., Any] | Sequence[float] | np.ndarray | float,
        actions: Box | Choices,
        *,
        discount: float | None = None,
        horizon: int | None = None,
        feasible: Callable[..., Any] | None = None,
        terminal: Callable[..., Any] | None = None,
        observe: Callable[..., Any] | None = None,
        baselines: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        super().__init__(actions)
        methods = {"feasible": feasible, "terminal": terminal, "observe": observe}
        optional = {name: function for name, function in methods.items() if function is not None}
        self._rules = dict(baselines or {})
        for name, function in {"step": step, **optional, **self._rules}.items():
            if not callable(function):
                raise InputError(f"{name} must be a function, got {function!r}")
        self.step, self.discount, self.horizon = step, discount, horizon
        self.start = start if callable(start) else _one_state(start)
        for name, function in optional.items():
            setattr(self, name, _Batched(self._on_batch, function, name))
        recheck(self)

    def initial_state(self, count: int, generator: torch.Generator) -> Tensor:
        if isinstance(self.start, Tensor):
            return self.start.repeat(count, 1).to(self.device)
        return self._first_states(self.start, count, generator).to(self.device)

    def baselines(self) -> Mapping[str, Rule]:
        return {name: self.rule(rule) for name, rule in self._rules.items()}

    def rule(self, function: Callable[..., Any]) -> Rule:
        """`function`, which takes states as ``step`` does, as a rule for `evaluate`, `compare` and ``start=``."""
        batched, timed = _Batched(self._on_batch, function, "a rule"), takes_period(function)
        return lambda state, period=None: (
            batched(state, period) if timed and period is not None else batched(state)
        )

    @staticmethod
    @abstractmethod
    def _on_batch(function: Callable[..., Any], *arrays: np.ndarray) -> Any: ...

    @abstractmethod
    def _first_states(self, start: Callable[..., Any], count: int, generator: torch.Generator) -> Tensor: ...


class NumpySimulator(Adapter):
    """A `VectorSimulator` made of NumPy functions that take batches.

    Args:
        step: ``step(states, actions, rng)`` returns the next states, the costs and perhaps the durations. The arrays
            have the shapes of `VectorSimulator.forward`, and `rng` is a NumPy generator.
        start: The first state; or ``start(count, rng)``, which returns `count` of them, (count, d).
        actions: A `Box`, `Integers` or `Choices`.

    `discount` and `horizon` are those of `VectorSimulator`. `feasible`, `terminal` and `observe` are its methods as
    functions of an array of states, and `baselines` names such functions that return actions.

    >>> def step(stock, order, rng):
    ...     left = stock + order - rng.integers(6, size=stock.shape)
    ...     return left.clip(0), np.maximum(left, -4 * left)[:, 0]
    >>> shop = NumpySimulator(step, start=[0], actions=Integers(0, 10))
    >>> shop.initial_state(2, torch.Generator()).tolist()
    [[0.0], [0.0]]
    """

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        results = self.step(state.cpu().numpy(), action.cpu().numpy(), _rng(generator))
        if not isinstance(results, tuple | list):
            raise InputError(f"step must return the next states and the costs, got {type(results).__name__}")
        return tuple(_tensor(result, "what step returns").to(state.device) for result in results)

    @staticmethod
    def _on_batch(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
        return function(*arrays)

    def _first_states(self, start: Callable[..., Any], count: int, generator: torch.Generator) -> Tensor:
        return _tensor(start(count, _rng(generator)), "what start returns")


class VectorFunctionSimulator(Adapter):
    """A `VectorSimulator` made of plain functions of one state. It is far slower than one that takes batches.

    Args:
        step: ``step(state, action, rng)`` returns the next state, the cost and perhaps the duration. A state is a
            float64 array (d,). An action is a float for a `Box` and otherwise an int, or a tuple of them if it has
            several parts. `rng` is a NumPy generator. Each transition has a stream of its own, so pairs share
            their random numbers however many `step` draws.
        start: The first state; or ``start(rng)``, which draws one.
        actions: A `Box`, `Integers` or `Choices`.

    `discount` and `horizon` are those of `VectorSimulator`. `feasible`, `terminal` and `observe` are its methods as
    functions of one state, and `baselines` names such functions that return an action.

    >>> def step(state, order, rng):
    ...     left = state[0] + order - rng.integers(6)
    ...     return [max(left, 0)], max(left, -4 * left)
    >>> shop = VectorFunctionSimulator(step, start=[0], actions=Integers(0, 10))
    >>> shop.rule(lambda state: 4 - state[0])(torch.tensor([[1.0], [3.0]])).tolist()
    [3.0, 1.0]
    """

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        rows = (
            (action.long() if isinstance(self.actions, Integers) else action)
            .reshape(len(action), -1)
            .tolist()
        )
        actions = [row[0] if len(row) == 1 else tuple(row) for row in rows]
        reached, numbers = np.empty(state.shape), []
        for k, (own, chosen, rng) in enumerate(
            zip(state.cpu().numpy(), actions, _streams(len(rows), generator), strict=True)
        ):
            result = self.step(own, chosen, rng)
            try:
                next_state, *rest = result
                reached[k] = np.reshape(next_state, len(own))
                numbers.append([float(number + 0.0) for number in rest])
                fits = 1 <= len(rest) == len(numbers[0]) <= 2
            except (TypeError, ValueError):
                fits = False
            if not fits:
                raise InputError(
                    f"step must return the next state, of {len(own)} numbers, then the cost, and then always or never "
                    f"a duration; under the action {chosen} it returned {result!r}"
                )
        return tuple(
            torch.from_numpy(each).to(state.device) for each in (reached, *np.array(numbers).T.copy())
        )

    @staticmethod
    def _on_batch(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
        return [function(*row) for row in zip(*arrays, strict=True)]

    def _first_states(self, start: Callable[..., Any], count: int, generator: torch.Generator) -> Tensor:
        states = [start(rng) for rng in _streams(count, generator)]
        return _tensor(states, "what start returns").double().reshape(count, -1)


class _Batched:
    """A user's function, from tensors to a tensor."""

    def __init__(self, apply: Callable[..., Any], function: Callable[..., Any], name: str) -> None:
        self.apply, self.function, self.name = apply, function, name

    def __call__(self, state: Tensor, *more: Tensor) -> Tensor:
        try:
            arrays = [tensor.detach().cpu().numpy().copy() for tensor in (state, *more)]
        except RuntimeError as error:
            if not torch.compiler.is_compiling():
                raise
            raise InputError(
                f"torch.export cannot trace {self.name}, which is NumPy code: write it in torch, in a VectorSimulator"
            ) from error
        return _tensor(self.apply(self.function, *arrays), f"what {self.name} returns").to(state.device)


def _tensor(values: Any, name: str) -> Tensor:
    try:
        return torch.from_numpy(np.array(values, order="C"))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be numbers in rows of equal length, got {reprlib.repr(values)}"
        ) from None


def _one_state(start: Any) -> Tensor:
    state = _tensor(start, "start").double()
    if state.squeeze().ndim > 1 or not state.numel():
        raise InputError(
            f"start must be one state, a flat list of numbers, or a function that draws first states; "
            f"got an array of shape {tuple(state.shape)}"
        )
    return state.reshape(1, -1)


def _rng(generator: torch.Generator) -> np.random.Generator:
    return np.random.default_rng(
        int(torch.randint(2**63 - 1, (), generator=generator, device=generator.device))
    )


def _streams(count: int, generator: torch.Generator) -> Iterator[np.random.Generator]:
    """One generator, moved for each row to a random place on its one long cycle."""
    bits = np.random.PCG64(0)
    rng, setting = np.random.Generator(bits), dict[str, Any](bits.state)
    for high, low in _rng(generator).bit_generator.random_raw((count, 2)).tolist():
        setting["state"]["state"] = high << 64 | low
        bits.state = setting  # type: ignore[assignment]
        yield rng
