"""Tabular and episodic problems in the shape of a `VectorSimulator`, so that one simulation scores rules for all."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.episodic import Episodic, first_states, transition
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.tabular import Simulator, check_next_states, horizon_of
from spsa_torch.interfaces.user_code import described, global_randomness
from spsa_torch.interfaces.vector import Rule, VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Actor, Paths
from spsa_torch.interfaces.vector_rules import refuse_actions, shaped_actions, takes_period
from spsa_torch.optim import Box
from spsa_torch.policies.tabulating import action_numbers, on_batch
from spsa_torch.samplers import categorical

_UNREAD = Choices(1)  # a view's own actors check the actions


class TabularView(VectorSimulator):
    """The state is the state's number, (n, 1)."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(_UNREAD)
        self.simulator, self.discount, self.horizon = (
            simulator,
            simulator.discount,
            horizon_of(simulator),
        )
        if simulator.terminal.any():
            self.terminal = lambda state: simulator.terminal[state[:, 0]]  # type: ignore[method-assign]

    def initial_state(self, count: int, generator: torch.Generator) -> Tensor:
        return categorical(self.simulator.start, count, generator=generator)[:, None]

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        next_state, *rest = self.simulator(state[:, 0].clone(), action, generator)
        check_next_states(self.simulator, state[:, 0], next_state)
        return next_state[:, None], *rest

    def actor(self, rule: Rule, name: str) -> Actor:
        timed = self.horizon is not None and takes_period(rule)

        def act(paths: Paths) -> Tensor:
            state = paths.state[:, 0]
            return self._checked(
                state, on_batch(self.simulator, rule, state.clone(), *paths.arguments[1 : 1 + timed]), name
            )

        return act

    def _checked(self, state: Tensor, returned: object, name: str) -> Tensor:
        space, feasible = self.simulator.actions, self.simulator.feasible
        if isinstance(space, Box):
            action = shaped_actions(returned, state, (len(state), space.low.shape[1]), name).double()
            inside = action.clamp(space.low[state], space.high[state])
            allowed = torch.isclose(inside, action, rtol=1e-6, atol=1e-9).all(1)
        else:
            assert feasible is not None
            action = shaped_actions(returned, state, (len(state), *space.values.shape[1:]), name).double()
            number = action_numbers(self.simulator, action.nan_to_num()).reshape(state.shape)
            inside = space.values[number]
            near = torch.isclose(inside.double().view_as(action), action, rtol=1e-6, atol=1e-9)
            allowed = near.all(1) & feasible[state, number]
        refuse_actions(~allowed, state, action, name, "that state does not allow")
        return inside


class EpisodicView(VectorSimulator):
    """The state is the problem's, flattened, and then 1 if the episode has ended."""

    def __init__(self, problem: Episodic) -> None:
        super().__init__(_UNREAD, discount=1)
        self.episodic = problem
        with global_randomness(generator := stream(0, "shape")):
            self.shape = first_states(problem, 2, generator).shape[1:]

    def initial_state(self, count: int, generator: torch.Generator) -> Tensor:
        with global_randomness(generator):
            state = first_states(self.episodic, count, generator).reshape(count, -1)
        return torch.cat([state, torch.zeros_like(state[:, :1])], 1)

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        with global_randomness(generator):
            next_state, cost, done = transition(self.episodic, self._own(state), action, -1, generator)
        kept = state[:, :-1].where(
            done[:, None], next_state.reshape(len(state), -1)
        )  # a last state may be anything
        return torch.cat([kept, done[:, None].to(state.dtype)], 1), cost

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] != 0

    def actor(self, rule: Rule, name: str) -> Actor:
        def act(paths: Paths) -> Tensor:
            chosen: Any = rule(self._own(paths.state))
            action = chosen.sample() if isinstance(chosen, Distribution) else chosen
            if not isinstance(action, Tensor) or action.shape[:1] != paths.state.shape[:1]:
                raise InputError(
                    f"{name} must return a tensor of actions or a Distribution, with a row for each of "
                    f"{len(paths.state)} states; got {described(action)}"
                )
            return action

        return act

    def _own(self, state: Tensor) -> Tensor:
        return state[:, :-1].reshape(-1, *self.shape).clone()
