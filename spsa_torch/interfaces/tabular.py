"""A Markov decision process that can be simulated from any state."""

import math
import numbers
import reprlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import InputError, require_memory
from spsa_torch.interfaces.actions import Choices, Grid, positive_integer
from spsa_torch.interfaces.problem import Problem
from spsa_torch.interfaces.states import TupleStates
from spsa_torch.optim import Box, Integers

Values = Tensor | np.ndarray | Sequence[Any]


class Transitions(NamedTuple):
    """Sampled transitions, each tensor (probes, states, draws)."""

    next_state: Tensor
    cost: Tensor


class Simulator(Problem):
    """Subclass this and write `forward`. Write `law` too if you know it, to get the exact gap.

    Args:
        states: How many states there are, or `TupleStates`. They are numbered from 0.
        actions: A `Box`, a `Grid` or `Choices`.
        discount: None for the long-run average cost; a factor between 0 and 1 for the discounted cost; or 1,
            with terminal states, for the total cost.
        horizon: The number of periods whose total cost counts, discounted if a discount is given. The policy
            is then called as ``policy(state, period)``, with periods from 0.
        start: The distribution of the first state, (states,); uniform by default. It weighs the states' costs.
        terminal: A mask (states,) of the states at which costs end. It needs a discount or a horizon.
        feasible: A mask (states, actions) of the finite actions that each state allows.

    Example:
        >>> from spsa_torch import fit
        >>> class Walk(Simulator):
        ...     def __init__(self):
        ...         super().__init__(states=4, actions=Choices(2), discount=0.5)
        ...
        ...     def forward(self, state, action, generator):  # action 1 tries a step down
        ...         moves = torch.rand(len(state), generator=generator) < 0.8
        ...         return (state - action * moves).clamp(min=0), state + 0.1 * action
        >>> fit(Walk(), budget=2e4).policy_module(torch.arange(4))
        tensor([0, 1, 1, 1])
    """

    start: Tensor
    terminal: Tensor
    feasible: Tensor | None
    # Names for policy.csv and the report. A shipped problem leaves out the states that it has added.
    state_labels: Sequence[str | int] | None = None
    action_labels: Sequence[str | int] | None = None
    seconds_per_transition: float = 1e-7
    """Roughly how long a transition takes in a large batch. A larger figure lowers the default budgets."""
    # The library reads only these two, since a subclass may have its own use for the name `horizon`.
    _horizon: int | None = None
    _timed: bool | None = None  # whether `forward` gives durations; None until it has been tried

    def __init__(
        self,
        states: int | TupleStates,
        actions: Box | Grid | Choices,
        *,
        discount: float | None = None,
        horizon: int | None = None,
        start: Values | None = None,
        terminal: Values | None = None,
        feasible: Values | None = None,
    ) -> None:
        super().__init__()
        self.tuple_states = states if isinstance(states, TupleStates) else None
        self.states = len(states) if isinstance(states, TupleStates) else positive_integer("states", states)
        require_memory(1000.0 * self.states, f"a problem of {self.states:.3g} states")
        if horizon is not None:
            self.horizon = self._horizon = positive_integer("horizon", horizon)
        if discount is None and isinstance(earlier := getattr(self, "discount", None), numbers.Real):
            warnings.warn(
                f"{type(self).__name__} sets discount = {earlier} before Simulator.__init__, which replaces it, "
                f"so its costs are not discounted: call super().__init__(..., discount={earlier})",
                stacklevel=2,
            )
        self.discount = _checked_discount(discount, horizon)
        self.actions = _checked_actions(actions, self.states)
        self.register_buffer("terminal", _checked_terminal(terminal, self.states, self.discount, horizon))
        self.register_buffer("start", _checked_start(start, self.states))
        self.register_buffer("feasible", _checked_feasible(feasible, self.actions, self.terminal))

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Simulate one transition from each state: the next states, int64 (n,), and the costs, float (n,).

        `state` is int64 (n,). `action` is float64 (n, components), or int64 (n,) for `Choices`. Take all
        randomness from `generator`, in a number of draws that does not depend on the action.

        A third tensor (n,) gives the transitions' durations. The average cost and the discount are then per unit
        of time, and a cost counts as paid when its transition starts.
        """
        raise InputError(f"{type(self).__name__} needs a method forward(self, state, action, generator)")

    def law(self, action: Tensor) -> tuple[Any, ...]:
        """The exact model, if known: the transition matrix and the mean costs when state i takes ``action[i]``.

        The matrix is a dense or sparse tensor, differentiable in a continuous action. It only scores
        and checks; no learner sees it. If `forward` gives durations, their means come third; under a
        discount they must not be random.
        """
        raise NotImplementedError

    @torch.no_grad()
    def sample(
        self, state: Tensor, action: Tensor, draws: int, generator: torch.Generator, common: bool
    ) -> Transitions:
        """`draws` transitions from each state under each probe. A compiled simulator overrides this.

        `action` is (probes, n, components) in a box, and otherwise holds action numbers (probes, n, draws).
        With `common`, probes 0 and 1 see the same random numbers, as do 2 and 3, and so on. A state's draws
        may then be spread evenly, for the sake of their mean; without it all draws are independent.
        """
        shape = (len(action), len(state), draws)
        result = Transitions(torch.empty(shape, dtype=torch.int64), torch.empty(shape, dtype=torch.float64))
        for probe, chosen in enumerate(action):
            if common and probe % 2 == 0:
                random_state = generator.get_state()
            elif common:
                generator.set_state(random_state)
            if isinstance(self.actions, Box):
                chosen = chosen.repeat_interleave(draws, dim=0)
            else:
                chosen = self.actions.values[chosen.flatten()]
            next_state, cost = self(state.repeat_interleave(draws), chosen, generator)
            result.next_state[probe] = next_state.reshape(shape[1:])
            result.cost[probe] = cost.reshape(shape[1:])
        check_next_states(self, state[:, None], result.next_state)
        return result


def horizon_of(simulator: Simulator) -> int | None:
    """The number of periods, if the constructor was given one."""
    return simulator._horizon


def transitions_in(seconds: float, simulator: Simulator) -> int:
    """At the speed that it declares. A measured speed would make a seed's result depend on the machine."""
    return max(round(seconds / simulator.seconds_per_transition), 1)


def has_durations(simulator: Simulator) -> bool:
    """Whether `forward` gave durations when the simulator was checked."""
    return bool(simulator._timed)


def recheck(simulator: Simulator) -> None:
    """Check and complete its attributes as ``__init__`` did: its owner may have set or cast them since."""
    if "terminal" not in vars(simulator).get("_buffers", ()):
        raise InputError(
            f"{type(simulator).__name__}.__init__ must call super().__init__(states=..., actions=...)"
        )
    states = positive_integer("states", simulator.states)
    if simulator._horizon is not None:
        simulator._horizon = positive_integer("horizon", simulator.horizon)
    if not (isinstance(seconds := simulator.seconds_per_transition, numbers.Real) and 0 < seconds < math.inf):
        raise InputError(f"seconds_per_transition must be a positive number, such as 1e-6; got {seconds!r}")
    simulator.discount = _checked_discount(simulator.discount, simulator._horizon)
    simulator.actions = _checked_actions(simulator.actions, states)
    simulator.terminal = _checked_terminal(simulator.terminal, states, simulator.discount, simulator._horizon)
    simulator.start = _checked_start(simulator.start, states)
    if simulator.feasible is not None and (simulator.feasible == 1).all():
        simulator.feasible = None  # as filled in by `__init__`, perhaps for other actions
    simulator.feasible = _checked_feasible(simulator.feasible, simulator.actions, simulator.terminal)


def check_next_states(simulator: Simulator, state: Tensor, next_state: Tensor) -> None:
    """Kernels index by the next state unchecked, so none that is out of range may pass."""
    lowest, highest = next_state.aminmax()
    if lowest < 0 or highest >= simulator.states:
        wrong = (next_state < 0) | (next_state >= simulator.states)
        raise InputError(
            f"a next state is out of range: {type(simulator).__name__} went from state "
            f"{state.expand_as(wrong)[wrong][0]} to {next_state[wrong][0]}, "
            f"but its states run from 0 to {simulator.states - 1}: "
            f"clamp the next state, or raise `states`"
        )


def checked_durations(simulator: Simulator, duration: Tensor) -> Tensor:
    """A copy in float64."""
    name = type(simulator).__name__
    if duration.dtype == torch.bool:
        raise InputError(
            f"the third tensor from {name} gives the durations, but it is a mask: "
            f"to end an episode, go to a state that `terminal` marks"
        )
    if (wrong := ~(duration.isfinite() & (duration >= 0))).any():
        raise InputError(
            f"{name} gave the duration {duration[wrong][0]:g}: it must be finite, and not negative"
        )
    return duration.to(torch.float64, copy=True)


def random_actions(simulator: Simulator, state: Tensor, generator: torch.Generator) -> Tensor:
    """For each of these states, one of its feasible actions, all equally likely."""
    space, feasible = simulator.actions, simulator.feasible
    if isinstance(space, Box):
        low, high = space.low[state], space.high[state]
        return low.lerp(high, torch.rand(low.shape, generator=generator, dtype=low.dtype))
    assert feasible is not None
    return space.values[torch.multinomial(feasible[state].float(), 1, generator=generator)[:, 0]]


def _checked_discount(discount: float | None, horizon: int | None) -> float | None:
    """Under a horizon, no discount is a discount of 1."""
    if discount is None:
        return None if horizon is None else 1.0
    if isinstance(discount, bool) or not (
        isinstance(discount, numbers.Real | Tensor) and 0 < float(discount) <= 1
    ):
        raise InputError(
            f"discount must be above 0 and at most 1, or None for the average cost; got {discount!r}"
        )
    return float(discount)


def _checked_actions(actions: Box | Grid | Choices, states: int) -> Box | Grid | Choices:
    """A box comes back with bounds of shape (states, components)."""
    if isinstance(actions, Choices) and len(actions.counts) > 1:
        raise InputError(
            f"a Simulator takes Choices of one part, got {actions}: "
            f"number the combinations with Choices({len(actions)}), or use a VectorSimulator"
        )
    if isinstance(actions, Integers):
        raise InputError(
            f"a Simulator takes whole numbers as a Grid, as in Grid(range(21)), and not as {actions}"
        )
    if isinstance(actions, Grid | Choices):
        return actions
    if not isinstance(actions, Box):
        raise InputError(f"actions must be a Box, a Grid or Choices, got {actions!r}")
    if not (actions.high - actions.low).isfinite().all():
        raise InputError(f"the bounds of the actions must be finite, got {actions}")
    shape = tuple(actions.low.shape)
    if len(shape) > 2 or (len(shape) == 2 and shape[0] not in (1, states)) or 0 in shape:
        raise InputError(
            f"the bounds of the actions must be numbers, (components,) or ({states}, components), got shape {shape}"
        )
    full = (states, shape[-1] if shape else 1)
    return Box(actions.low.expand(full), actions.high.expand(full))


def shaped(name: str, values: Values, shape: tuple[int, ...]) -> Tensor:
    """A user's numbers as float64."""
    try:
        tensor = torch.as_tensor(values, dtype=torch.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of shape {shape}, got {reprlib.repr(values)}") from None
    if tensor.shape != shape:
        raise InputError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")
    return tensor


def _mask(name: str, values: Values, shape: tuple[int, ...]) -> Tensor:
    tensor = shaped(name, values, shape)
    if ((tensor != 0) & (tensor != 1)).any():
        raise InputError(f"{name} must be a mask of True and False, not a list of numbers")
    return tensor.bool()


def _checked_terminal(
    terminal: Values | None, states: int, discount: float | None, horizon: int | None
) -> Tensor:
    mask = (
        torch.zeros(states, dtype=torch.bool) if terminal is None else _mask("terminal", terminal, (states,))
    )
    if mask.all():
        raise InputError("every state is terminal, so there is nothing to decide")
    if mask.any() and discount is None:
        raise InputError(
            "a problem with a terminal state has no long-run average cost: "
            "give discount=1 for the total cost, or a discount below 1"
        )
    if discount == 1 and horizon is None and not mask.any():
        raise InputError(
            "with discount=1 the costs never end: mark the terminal states, give a horizon, "
            "or leave the discount out for the long-run average cost"
        )
    return mask


def _checked_start(start: Values | None, states: int) -> Tensor:
    law = (
        torch.full((states,), 1 / states, dtype=torch.float64)
        if start is None
        else shaped("start", start, (states,)).detach()
    )
    if not ((law >= 0).all() and abs(law.sum() - 1) < 1e-3):
        raise InputError(
            f"start must be non-negative and sum to 1; its least is {law.min():g} and its sum {law.sum():g}"
        )
    return law.clone() if abs(law.sum() - 1) < 1e-12 else law / law.sum()  # a second check changes no bit


def _checked_feasible(
    feasible: Values | None, actions: Box | Grid | Choices, terminal: Tensor
) -> Tensor | None:
    if isinstance(actions, Box):
        if feasible is not None:
            raise InputError(
                "feasible is for finite actions: give the Box bounds of shape (states, components) instead"
            )
        return None
    shape = (len(terminal), len(actions))
    require_memory(100.0 * shape[0] * shape[1], f"a problem of {shape[0]} states and {shape[1]} actions")
    mask = torch.ones(shape, dtype=torch.bool) if feasible is None else _mask("feasible", feasible, shape)
    stuck = ~mask.any(1)
    if (stuck & ~terminal).any():
        state = int((stuck & ~terminal).nonzero()[0])
        raise InputError(f"state {state} has no feasible action: allow one, or mark the state terminal")
    mask[stuck, 0] = True  # a terminal state's action is never simulated
    return mask
