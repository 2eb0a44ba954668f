"""From vectors of weights to their costs. This is all that policy search knows of a problem."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.environments import Environment
from spsa_torch.interfaces.randomness import derive_seed
from spsa_torch.interfaces.spaces import Actions
from spsa_torch.interfaces.user_code import global_randomness
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.optim import Integers
from spsa_torch.options.search import PolicySearchOptions
from spsa_torch.policies.controllers import Controller, ControllerLayout, ProductNetwork
from spsa_torch.policies.search import EnvironmentPolicy, SearchPolicy, SimulatorPolicy
from spsa_torch.policies.simulator_code import SimulatorCode, own_module
from spsa_torch.policies.vector_encoding import with_clock

_AVERAGE_STEPS, _MOST_STEPS = 200, 1000
_TAIL = 1e-3  # the discounted weight at which a path stops


class Batch(NamedTuple):
    """Policies to play. Those of a column meet the same random numbers."""

    weights: Tensor
    """(rows, columns, size), on the CPU"""
    seeds: list[int]
    """One for each column, below 2³¹."""
    most: int
    """The transitions after which the batch is abandoned."""
    wanted: np.ndarray
    """A mask (rows, columns). The others may be left out, with NaN as their costs."""

    @classmethod
    def of(cls, weights: Tensor, seeds: list[int], most: int) -> "Batch":
        return cls(weights, seeds, most, np.ones(weights.shape[:2], dtype=bool))

    def share(self, rank: int, ranks: int) -> "Batch":
        """Every rank's columns, one after another, are the whole batch."""
        columns = slice(*(len(self.seeds) * k // ranks for k in (rank, rank + 1)))
        seeds, wanted = self.seeds[columns], self.wanted[:, columns]
        return Batch(
            self.weights[:, columns], seeds, self.most * int(wanted.sum()) // int(self.wanted.sum()), wanted
        )


class Played(NamedTuple):
    costs: np.ndarray | None
    """(rows, columns), or None if the batch was abandoned. A path that has overflowed costs infinitely much."""
    transitions: int
    moments: np.ndarray
    """The observations' sums, as `ProductNetwork.observed` takes them."""
    masked: bool = False

    @staticmethod
    def joined(shares: list["Played"]) -> "Played":
        costs = [share.costs for share in shares if share.costs is not None]
        return Played(
            np.concatenate(costs, 1) if len(costs) == len(shares) else None,
            sum(share.transitions for share in shares),
            np.sum([share.moments for share in shares], 0),
            any(share.masked for share in shares),
        )


class Player(ABC):
    default_budget: int
    kind: type[SearchPolicy]
    layout: ControllerLayout
    module: nn.Module | None
    """The problem's own policy, if it has one."""
    needs: list[str]
    """The problem's methods that a policy calls."""
    device = torch.device("cpu")
    serial = False
    """Whether each path is stepped by a call of its own, so that a batch has only as many as it has episodes."""

    @torch.no_grad()
    def play(self, controller: Controller, batch: Batch) -> Played:
        with global_randomness(torch.Generator().manual_seed(batch.seeds[0])):  # for a module that draws
            return self._play(controller, batch)

    @abstractmethod
    def _play(self, controller: Controller, batch: Batch) -> Played: ...

    def takes_states(self) -> None:
        """From now on the policy is one that is called like the finished one."""
        return

    def close(self) -> None:
        return


class EnvironmentPlayer(Player):
    """A cost is the negated return of one episode."""

    default_budget, kind, serial = 10**6, EnvironmentPolicy, True

    def __init__(self, problem: Environment, options: PolicySearchOptions) -> None:
        self.problem, problem.workers = problem, options.workers
        self.layout = ControllerLayout(problem.observations, problem.actions, None, options.width)
        self.module, self.needs = problem.policy, []

    def _play(self, controller: Controller, batch: Batch) -> Played:
        actor = controller.actor(batch.weights[torch.from_numpy(batch.wanted)])
        centre = controller.moments[1].numpy() if isinstance(controller, ProductNetwork) else None
        seeds = np.broadcast_to(batch.seeds, batch.wanted.shape)[batch.wanted]
        played, costs = self.problem.play(actor, seeds, batch.most, centre), None
        if played.costs is not None:
            costs = np.full(batch.wanted.shape, np.nan)
            costs[batch.wanted] = played.costs
        return Played(costs, played.transitions, played.moments, played.masked)

    def close(self) -> None:
        self.problem.close()


class SimulatorPlayer(Player):
    """A cost is the mean over some paths from the first state. An average cost leaves out their first quarter."""

    default_budget, kind = 5 * 10**7, SimulatorPolicy

    def __init__(self, problem: VectorSimulator, options: PolicySearchOptions, seed: int) -> None:
        self.dynamics, self.paths = Dynamics(problem, allow_overflow=True), options.paths
        self.device, self.module = (
            problem.device,
            own_module(problem, "make_policy", derive_seed(seed, "policy")),
        )
        self.needs = SimulatorCode.used_by(problem)
        self._state = self.dynamics.start(2, torch.Generator().manual_seed(0)).state
        self.layout = ControllerLayout(self._space(), _actions(problem), problem.horizon, options.width)
        discount = problem.discount or 1
        enough = math.log(_TAIL) / math.log(discount) if discount < 1 else math.inf
        usual = _AVERAGE_STEPS if self.dynamics.average else math.ceil(min(enough, _MOST_STEPS))
        self.steps = problem.horizon or options.steps or usual

    def takes_states(self) -> None:
        self.needs = [method for method in self.needs if method != "observe"]
        self.layout = self.layout._replace(observations=self._space())

    def _play(self, controller: Controller, batch: Batch) -> Played:
        dynamics, (rows, columns) = self.dynamics, batch.weights.shape[:2]
        act, shape = (
            controller.batched(batch.weights.flatten(0, 1).to(self.device)),
            (rows * columns, self.paths),
        )
        network = controller if isinstance(controller, ProductNetwork) else None
        moments = torch.zeros(3, network.inputs if network else 0, dtype=torch.float64, device=self.device)
        generator = torch.Generator().manual_seed(batch.seeds[0])
        first, live = dynamics.start_with_mask(columns * self.paths, generator)
        paths, factor = Paths.cat([first] * rows), live.repeat(rows).double()
        cost, duration, transitions = torch.zeros_like(factor), torch.zeros_like(factor), 0
        for step in range(self.steps):
            if transitions + len(factor) > batch.most:
                return Played(None, transitions, moments.numpy(force=True))
            seen, mask = self._observe(paths.state).double(), dynamics.feasible(paths.state)
            if network and (step < 8 or not step % 4):
                offsets = (with_clock(seen, paths.period, self.layout.horizon) - network.moments[1])[
                    factor > 0
                ]
                moments += torch.stack([each.sum(0) for each in (offsets**0, offsets, offsets**2)])
            action = act(
                seen.unflatten(0, shape),
                None if paths.period is None else paths.period.view(shape),
                None if mask is None else mask.reshape(*shape, *controller.shape),
            )
            taken = dynamics.step(paths, action.reshape(-1, *self.layout.actions.shape), generator, rows)
            transitions += len(factor)
            taken, cost = taken.ending_overflows(paths, factor, cost)
            if not dynamics.average or step >= self.steps // 4:
                cost, duration = cost.addcmul(factor, taken.cost), duration.addcmul(factor, taken.duration)
            paths, factor = taken.paths, factor * taken.discount
            if not factor.any():
                break
        total, time = (each.view(rows, columns, -1).mean(2) for each in (cost, duration))
        costs = total / time.clamp_min(1e-100) if dynamics.average else total
        return Played(costs.numpy(force=True), transitions, moments.numpy(force=True))

    def _observe(self, state: Tensor) -> Tensor:
        return self.dynamics.observe(state) if "observe" in self.needs else state

    def _space(self) -> dict[str, Any]:
        size = self._observe(self._state).shape[1]
        return {"kind": "numbers", "size": size, "shape": [size], "dtype": "float64"}


def player_of(problem: nn.Module, options: PolicySearchOptions, seed: int) -> Player:
    if isinstance(problem, Environment):
        return EnvironmentPlayer(problem, options)
    if isinstance(problem, VectorSimulator):
        return SimulatorPlayer(problem, options, seed)
    raise InputError(f"policy search takes an Environment or a VectorSimulator, got {problem!r}")


def _actions(problem: VectorSimulator) -> Actions:
    if isinstance(space := problem.actions, Choices):
        parts, last = len(space.counts), [count - 1.0 for count in space.counts]
        return Actions([parts] if parts > 1 else [], "int64", [0.0] * parts, last, list(space.counts))
    dtype = (
        "int64" if isinstance(space, Integers) else "float64"
    )  # whole values, which it is given as float64
    return Actions([len(space.low)], dtype, space.low.tolist(), space.high.tolist(), [])
