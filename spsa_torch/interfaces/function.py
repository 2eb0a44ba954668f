"""A simulator made of a plain Python function."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices, Grid
from spsa_torch.interfaces.states import TupleStates
from spsa_torch.interfaces.tabular import Simulator, Transitions, Values
from spsa_torch.interfaces.vector_rules import takes_period
from spsa_torch.optim import Box

Step = Callable[[Any, Any, np.random.Generator], tuple[Any, ...]]

_PLAIN = (int, tuple)


class FunctionSimulator(Simulator):
    """Calls ``step(state, action, rng)`` for each transition, and takes ``(next_state, cost)`` from it.

    A state is an int, or a tuple of them under `TupleStates`. An action is an int for `Choices`, and otherwise
    a float, or a tuple of them if it has several components. `rng` is a NumPy generator. Each transition has a
    stream of its own, so the probes share their random numbers however many `step` draws.

    A third number from `step` is the transition's duration. The other arguments are those of `Simulator`.

    Example:
        >>> def step(stock, order, rng):
        ...     return max(min(stock + order, 5) - rng.poisson(2), 0), order + 0.1 * stock
        >>> simulator = FunctionSimulator(step, states=6, actions=Choices(3))
        >>> simulator(torch.tensor([0]), torch.tensor([2]), torch.Generator())[1]
        tensor([2.], dtype=torch.float64)
    """

    seconds_per_transition = 5e-6

    def __init__(
        self,
        step: Step,
        states: int | TupleStates,
        actions: Box | Grid | Choices,
        *,
        discount: float | None = None,
        horizon: int | None = None,
        start: Values | None = None,
        terminal: Values | None = None,
        feasible: Values | None = None,
    ) -> None:
        super().__init__(
            states,
            actions,
            discount=discount,
            horizon=horizon,
            start=start,
            terminal=terminal,
            feasible=feasible,
        )
        if not callable(step):
            raise InputError(f"step must be a function step(state, action, rng), got {step!r}")
        self.step = step
        self._values: list[Any] = list(states if isinstance(states, TupleStates) else range(self.states))
        self._numbers = {value: number for number, value in enumerate(self._values)}

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        return self._steps(state, action, _streams(len(state), generator))

    def rule(self, function: Callable[..., Any]) -> Callable[..., Tensor]:
        """`function`, which takes one state as ``step`` does, as a rule for `evaluate`, `compare` and ``start=``."""
        timed = takes_period(function)

        def batched(state: Tensor, period: Tensor | None = None) -> Tensor:
            columns = [[self._values[number] for number in state.tolist()]]
            columns += [period.tolist()] if timed and period is not None else []
            return torch.from_numpy(np.array(list(map(function, *columns)), float))

        return batched

    def sample(
        self, state: Tensor, action: Tensor, draws: int, generator: torch.Generator, common: bool
    ) -> Transitions:
        """Two probes mostly draw the same finite action, and on the same stream one call then serves both."""
        plain = getattr(self.forward, "__func__", None) is FunctionSimulator.forward
        if not (plain and common) or len(action) % 2 or isinstance(self.actions, Box):
            return super().sample(state, action, draws, generator, common)
        rows, values, outcomes = state.repeat_interleave(draws), self.actions.values, []
        for first, second in action.reshape(-1, 2, len(rows)):
            streams, apart = _streams(len(rows), generator), first != second
            own = self._steps(rows, values[first], streams)
            other = self._steps(rows[apart], values[second[apart]], streams[:, apart.numpy()])
            outcomes += [own, tuple(a.masked_scatter(apart, b) for a, b in zip(own, other, strict=True))]
        return Transitions(*(torch.stack(part).view(action.shape) for part in zip(*outcomes, strict=True)))

    def _steps(self, state: Tensor, action: Tensor, streams: np.ndarray) -> tuple[Tensor, ...]:
        if action.ndim == 2 and action.shape[1] > 1:
            actions = list(map(tuple, action.tolist()))
        else:
            actions = action.flatten().tolist()
        bits = np.random.PCG64(0)
        rng, setting = np.random.Generator(bits), dict(bits.state)
        stream: Any = setting["state"]
        step, values, next_states, costs, durations = self.step, self._values, [], [], []
        numbers_of = self._numbers
        for number, chosen, high, low in zip(state.tolist(), actions, *streams.tolist(), strict=True):
            stream["state"] = high << 64 | low  # a random place on the generator's one long cycle
            bits.state = setting  # type: ignore[assignment]
            result = step(values[number], chosen, rng)
            try:
                if len(result) == 3:
                    next_state, cost, duration = result
                    durations.append(float(duration + 0.0))
                else:
                    next_state, cost = result
                next_states.append(numbers_of[next_state if type(next_state) in _PLAIN else _key(next_state)])
                costs.append(float(cost + 0.0))
            except (KeyError, TypeError, ValueError):
                raise self._refusal(values[number], chosen, result) from None
        if 0 < len(durations) < len(costs):
            raise InputError("the step function must return a duration for every transition, or for none")
        columns = [np.array(next_states, np.int64), np.array(costs)]
        if durations:
            columns.append(np.array(durations))
        return tuple(map(torch.from_numpy, columns))

    def _refusal(self, state: Any, action: Any, result: Any) -> InputError:
        call = f"{getattr(self.step, '__name__', 'step')}({state}, {action}, rng) returned {result!r}"
        if not (
            isinstance(result, tuple | list)
            and len(result) in (2, 3)
            and all(isinstance(each, numbers.Real) for each in result[1:])
        ):
            return InputError(f"{call}, but must return the next state and the cost, a number")
        kind = "tuples of integers" if self.tuple_states else "integers"
        return InputError(
            f"{call}, but the states are the {kind} from {self._values[0]} to {self._values[-1]}: "
            f"round and clamp the next state, or widen `states`"
        )


def _streams(count: int, generator: torch.Generator) -> np.ndarray:
    """Two random words for each transition, (2, count)."""
    seeds = np.random.default_rng(int(torch.randint(2**63 - 1, (), generator=generator)))
    return seeds.bit_generator.random_raw((2, count))


def _key(state: Any) -> Any:
    """A list, an array or a tensor stands for the tuple or the number that it holds."""
    plain = state.tolist() if isinstance(state, np.ndarray | Tensor) else state
    return tuple(plain) if isinstance(plain, list) else plain
