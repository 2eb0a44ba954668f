"""The shipped problems, and any `Simulator` or `VectorSimulator`, as Gymnasium environments.

A reward is minus the cost. Importing this module registers ``spsa_torch/NAME-v0`` for FlowControl, Abr, Parking,
Routing, LostSales, DualSourcing, CrissCross and Reentrant. Their keyword arguments are the problems' options.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

try:
    import gymnasium
    from gymnasium import spaces
except ModuleNotFoundError as error:
    error.add_note("spsa_torch.envs needs Gymnasium: pip install gymnasium")
    raise

from spsa_torch import config
from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.tabular import Simulator, check_next_states, checked_durations, horizon_of
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.optim import Box, Integers
from spsa_torch.problems.building import shipped_problem
from spsa_torch.problems.episodic.parking import Parking
from spsa_torch.problems.rare_events.routing import Routing
from spsa_torch.problems.systems.abr.node import Node
from spsa_torch.problems.tabular.checker import require_initialised
from spsa_torch.samplers import categorical

__all__ = ["SimulatorEnv", "VectorSimulatorEnv"]

Info = dict[str, Any]


class _Env(gymnasium.Env[Any, Any], ABC):
    """One path of a problem that simulates batches: its state is a batch of one."""

    _state: Tensor | None = None

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        self._generator = torch.Generator()
        self._state = self._first(self._seeded())
        return self._observe(self._state)

    @torch.no_grad()
    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded(
                "call reset() before step(), and again once an episode has ended"
            )
        state, cost, terminated = self._move(self._state, self._checked(action), self._seeded())
        self._state = None if terminated else state
        observation, info = self._observe(state)
        return observation, 0.0 - float(cost), terminated, False, info

    @abstractmethod
    def _first(self, generator: torch.Generator) -> Tensor: ...

    @abstractmethod
    def _move(
        self, state: Tensor, action: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, bool]: ...

    @abstractmethod
    def _observe(self, state: Tensor) -> tuple[Any, Info]: ...

    def _seeded(self) -> torch.Generator:
        """All randomness stems from `np_random`, which Gymnasium's users may read or replace."""
        return self._generator.manual_seed(int(self.np_random.integers(2**63)))

    def _checked(self, action: Any) -> Tensor:
        """As a batch of one. A continuous action is clipped to its bounds, as is Gymnasium's custom."""
        space, values = self.action_space, np.asarray(action)
        if isinstance(space, spaces.Box):
            if values.size == len(space.low) and np.isfinite(values).all():
                return torch.from_numpy(values.reshape(1, -1).astype(np.float64).clip(space.low, space.high))
        elif values.size == 1 and space.contains(values.item()):
            return torch.tensor([int(values.item())])
        raise InputError(f"the action {action!r} is not in {space}")


class SimulatorEnv(_Env):
    """A `Simulator` as an environment. An observation is the state's number or, with a horizon, (state, period).

    A finite action is given by its number, and ``info["action_mask"]`` marks the feasible ones. An action that
    the state does not allow is replaced by the nearest that it does. Episodes end at terminal states and at
    the horizon. If `forward` gives durations, ``info["duration"]`` is the step's.

    >>> from spsa_torch import FunctionSimulator
    >>> env = SimulatorEnv(FunctionSimulator(lambda state, action, rng: (action, 2.0), states=3, actions=Choices(3)))
    >>> _ = env.reset(seed=0)
    >>> env.step(1)[:2]
    (1, -2.0)
    """

    def __init__(self, simulator: Simulator) -> None:
        require_initialised(simulator)
        self.simulator, space = simulator, simulator.actions
        self._horizon = horizon_of(simulator)
        self.observation_space = (
            spaces.MultiDiscrete([simulator.states, self._horizon + 1])
            if self._horizon
            else spaces.Discrete(simulator.states)
        )
        if isinstance(space, Box):
            self.action_space = spaces.Box(
                space.low.amin(0).numpy(), space.high.amax(0).numpy(), dtype=np.float64
            )
        else:
            self.action_space = spaces.Discrete(len(space))

    def _first(self, generator: torch.Generator) -> Tensor:
        self._period, self._duration = 0, torch.empty(0)
        law = self.simulator.start * ~self.simulator.terminal
        if not law.any():
            raise InputError("every start is terminal, so no episode has a step")
        return categorical(law, 1, generator=generator)

    def _move(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, bool]:
        simulator, space = self.simulator, self.simulator.actions
        if isinstance(space, Box):
            action = action.clamp(space.low[state], space.high[state])
        else:
            assert simulator.feasible is not None
            allowed = simulator.feasible[state[0]].nonzero()[:, 0]
            action = space.values[allowed[(allowed - action).abs().argmin(0, keepdim=True)]]
        next_state, cost, *duration = simulator(state.clone(), action, generator)
        check_next_states(simulator, state, next_state)
        self._period += 1
        if duration:
            self._duration = checked_durations(simulator, duration[0])
        ended = self._period == self._horizon or bool(simulator.terminal[next_state.long()])
        return next_state.long(), cost, ended

    def _observe(self, state: Tensor) -> tuple[Any, Info]:
        info: Info = {"duration": float(self._duration)} if self._duration.numel() else {}
        if (feasible := self.simulator.feasible) is not None:
            info["action_mask"] = feasible[int(state)].numpy().astype(np.int8)
        return np.array([int(state), self._period]) if self._horizon else int(state), info


class VectorSimulatorEnv(_Env):
    """A `VectorSimulator` as an environment. An observation is what `observe` gives, and then any horizon's period.

    `Integers` and `Choices` become ``Discrete``, or ``MultiDiscrete`` if they have several parts. A choice that the
    state does not allow is replaced by the nearest that it does, and ``info["action_mask"]`` marks those allowed.
    ``info["duration"]`` is the last step's. Episodes end at terminal states and at the horizon.

    >>> from spsa_torch import NumpySimulator
    >>> def step(stock, order, rng):
    ...     return stock + order, order[:, 0]
    >>> env = VectorSimulatorEnv(NumpySimulator(step, start=[1], actions=Integers(0, 9)))
    >>> _ = env.reset(seed=0)
    >>> env.step(4)[:2]
    (array([5.]), -4.0)
    """

    def __init__(self, simulator: VectorSimulator) -> None:
        if not isinstance(simulator, VectorSimulator):
            raise InputError(f"expected an instance of VectorSimulator, got {simulator!r}")
        self.simulator, self._dynamics, space = simulator, Dynamics(simulator), simulator.actions
        size = len(self._observe(self._first(torch.Generator()))[0])
        self.observation_space = spaces.Box(-np.inf, np.inf, (size,), np.float64)
        if isinstance(space, Choices):
            self.action_space = _whole_numbers([0] * len(space.counts), list(space.counts))
        elif isinstance(space, Integers):
            self.action_space = _whole_numbers(
                space.low.long().tolist(), (space.high - space.low + 1).long().tolist()
            )
        else:
            self.action_space = spaces.Box(space.low.numpy(), space.high.numpy(), dtype=np.float64)

    def _first(self, generator: torch.Generator) -> Tensor:
        self._period, self._duration, self._ended = 0, 0.0, False
        return self._dynamics.start(1, generator).state

    def _checked(self, action: Any) -> Tensor:
        if not isinstance(self.action_space, spaces.Box):
            action = _as_integers(action)
        if not isinstance(self.action_space, spaces.MultiDiscrete):
            return super()._checked(action).view(1, -1)
        if not self.action_space.contains(np.asarray(action)):
            raise InputError(f"the action {action!r} is not in {self.action_space}")
        return torch.tensor(np.asarray(action, np.int64))[None]

    def _move(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, bool]:
        if self._mask is not None:
            distance = (torch.arange(self._mask.shape[1]) - action.T).abs()
            action = distance.masked_fill(~self._mask, len(self._mask.T)).argmin(1)[None]
        action = action.squeeze(1) if isinstance(self.simulator.actions, Choices) else action.double()
        period = None if self.simulator.horizon is None else torch.tensor([self._period], device=state.device)
        step = self._dynamics.step(Paths(state, period), action.to(state.device), generator)
        self._period, self._duration = self._period + 1, float(step.duration)
        self._ended = self._dynamics.can_end and bool(step.discount == 0)
        return step.reached, step.cost, self._ended

    def _observe(self, state: Tensor) -> tuple[np.ndarray, Info]:
        seen = self._dynamics.observe(state)[0].tolist() + [self._period] * (
            self.simulator.horizon is not None
        )
        info: Info = {"duration": self._duration}
        mask, space = None if self._ended else self._dynamics.feasible(state), self.simulator.actions
        self._mask = None if mask is None else mask.cpu().view(-1, mask.shape[-1])  # (parts, choices)
        if self._mask is not None and isinstance(space, Choices):
            parts = [
                row[:count].numpy().astype(np.int8)
                for row, count in zip(self._mask, space.counts, strict=True)
            ]
            info["action_mask"] = tuple(parts) if len(parts) > 1 else parts[0]
        return np.array(seen, np.float64), info


def _as_integers(action: Any) -> Any:
    """Whole numbers in floating point, which is how a policy gives `Integers`. Anything else is left as it is."""
    values = np.asarray(action)
    whole = values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values == values.round()).all()
    return values.astype(np.int64) if whole else action


def _whole_numbers(lows: list[int], counts: list[int]) -> spaces.Space[Any]:
    return (
        spaces.MultiDiscrete(counts, start=lows)
        if len(counts) > 1
        else spaces.Discrete(counts[0], start=lows[0])
    )


class _AbrEnv(_Env):
    """A step is a period. Each source sees the delayed reading of the queue that is in force, and sets its rate."""

    def __init__(self, node: Node) -> None:
        self.node, shape = node, (node.options.sources,)
        self.observation_space = spaces.Box(0, node.options.buffer, shape, np.int64)
        self.action_space = spaces.Box(float(node.low[0]), float(node.high[0]), shape, np.float64)

    def _first(self, generator: torch.Generator) -> Tensor:
        return self.node.initial_state(1, generator)

    def _move(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, bool]:
        # Only the sum of the sources' rates matters, so a flat policy at their mean does the same.
        parameters = self.node.start.clone()
        parameters[: self.node.options.levels] = action.mean()
        return *self.node.run(state, parameters, 1, generator), False

    def _observe(self, state: Tensor) -> tuple[np.ndarray, Info]:
        clock, readings = state[0, 1], state[0, 2:]
        return readings[self.node.ages[clock]].numpy(), {"queue": int(readings[0])}


class _ParkingEnv(_Env):
    """An observation is (space, 1 if it is free). Action 1 parks there, if it is free."""

    def __init__(self, parking: Parking) -> None:
        self.parking = parking
        self.observation_space = spaces.MultiDiscrete([parking.options.spaces + 1, 2])
        self.action_space = spaces.Discrete(2)

    def _first(self, generator: torch.Generator) -> Tensor:
        return self.parking.start(1, generator)

    def _move(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, bool]:
        next_state, cost, done = self.parking(state, action, generator)
        return next_state, cost, bool(done)

    def _observe(self, state: Tensor) -> tuple[np.ndarray, Info]:
        return state[0].numpy().copy(), {}


class _RoutingEnv(_Env):
    """The plain chain, not conditioned on the rare event. An observation is the flows on the two links."""

    def __init__(self, routing: Routing) -> None:
        self.routing = routing
        self.observation_space = spaces.MultiDiscrete([routing.options.capacity + 1] * 2)
        self.action_space = spaces.Discrete(2)

    def _first(self, generator: torch.Generator) -> Tensor:
        return torch.tensor([self.routing.start])

    def _move(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, bool]:
        next_state, cost = self.routing(state, action, generator)
        return next_state, cost, False

    def _observe(self, state: Tensor) -> tuple[np.ndarray, Info]:
        crowded = bool(self.routing.event[int(state), 0])
        return self.routing.flows[int(state)].numpy().copy(), {"crowded": crowded}


_ENVS: dict[str, Any] = {
    "flow_control": SimulatorEnv,
    "abr": _AbrEnv,
    "parking": _ParkingEnv,
    "routing": _RoutingEnv,
    "lost_sales": VectorSimulatorEnv,
    "dual_sourcing": VectorSimulatorEnv,
    "criss_cross": VectorSimulatorEnv,
    "reentrant": VectorSimulatorEnv,
}
_CONFIGS = {"criss_cross": "network/criss-cross", "reentrant": "network/reentrant"}


def _make(name: str, render_mode: None = None, **options: Any) -> _Env:
    if render_mode is not None:
        raise InputError(f"these environments do not render, got render_mode={render_mode!r}")
    section = config.read(_CONFIGS[name])["problem"] if name in _CONFIGS else {"name": name}
    return _ENVS[name](shipped_problem(section["name"], section | options))


for _name in _ENVS:
    gymnasium.register(
        f"spsa_torch/{_name.title().replace('_', '')}-v0",
        f"{__name__}:_make",
        max_episode_steps=None if _name == "parking" else 1000,  # the others never end
        kwargs={"name": _name},
    )
