"""Blocks of transitions from every state."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.tabular.actors.base import Actor
from spsa_torch.interfaces.tabular import Simulator, Transitions, transitions_in

# Transitions simulated in one call: enough to hide its overhead, few enough to stay in the cache.
_SLICE = 2**17
# A default budget stops growing with the problem at this much simulation, until a state would get too little.
_LARGE_SECONDS = 20.0
_LEAST_PER_STATE = 10**4


class Slice(NamedTuple):
    """Some of the states, the actions taken in them, and what followed."""

    state: Tensor
    action: Tensor
    transitions: Transitions


class Sampler:
    """Simulates the states in slices. A terminal state is not simulated: it stays, at no cost."""

    def __init__(self, simulator: Simulator, common: bool) -> None:
        self.simulator, self.common = simulator, common
        self.sample = simulator.sample  # a run on several processes puts their joint sampler here
        self.large_budget = transitions_in(_LARGE_SECONDS, simulator)
        self.states = torch.arange(simulator.states)
        self.live_states = simulator.states - int(simulator.terminal.sum())
        self._allowed = (
            torch.empty(0, simulator.states, dtype=torch.bool)
            if simulator.feasible is None
            else simulator.feasible.T
        )
        self.live_pairs = int(self._allowed[:, ~simulator.terminal].sum())

    def default_budget(self, cost_of: Callable[[int], int], updates: int | None, usual: int) -> int:
        """The cost of the `updates` asked for, or else of the `usual` number as far as it is worth the wait."""
        if updates is not None:
            return cost_of(updates)
        return min(cost_of(usual), max(self.large_budget, _LEAST_PER_STATE * self.live_states))

    def slices(self, actor: Actor, points: Tensor, draws: int, generator: torch.Generator) -> Iterator[Slice]:
        """`draws` transitions from each state at each of the `points`, (probes, states, k)."""
        common = self.common and len(points) > 1
        for state, part in self._split(points, draws):
            action = actor.act(part, state, draws, generator, common)
            yield Slice(state, action, self._simulate(state, action, draws, generator, common))

    def block(self, actor: Actor, points: Tensor, draws: int, generator: torch.Generator) -> Transitions:
        """All of the `slices` in one piece."""
        return _joined([part.transitions for part in self.slices(actor, points, draws, generator)])

    def every_action(self, draws: int, generator: torch.Generator) -> Transitions:
        """`draws` transitions for each finite action and state. An infeasible pair's mean nothing."""
        parts = []
        for state, allowed in self._split(self._allowed, draws):
            action = torch.arange(len(allowed))[:, None, None].expand(-1, len(state), draws)
            if allowed.all():
                parts.append(self._simulate(state, action, draws, generator))
                continue
            numbers, places = allowed.nonzero(as_tuple=True)
            sampled = self._simulate(state[places], action[numbers, places][None], draws, generator)
            parts.append(_staying(state, len(allowed), draws))
            for whole, part in zip(parts[-1], sampled, strict=True):
                whole[numbers, places] = part[0]
        return _joined(parts)

    def _simulate(
        self, state: Tensor, action: Tensor, draws: int, generator: torch.Generator, common: bool = False
    ) -> Transitions:
        if self.live_states == self.simulator.states:
            return self.sample(state, action, draws, generator, common)
        result, live = _staying(state, len(action), draws), (~self.simulator.terminal[state]).nonzero()[:, 0]
        if len(live):
            sampled = self.sample(state[live], action[:, live], draws, generator, common)
            for whole, part in zip(result, sampled, strict=True):
                whole.index_copy_(1, live, part)
        return result

    def _split(self, by_state: Tensor, draws: int) -> Iterable[tuple[Tensor, Tensor]]:
        """The states in slices, each with its part of a tensor (probes, states, …)."""
        size = max(1, _SLICE // (by_state.shape[0] * draws))
        if size >= self.simulator.states:
            return [(self.states, by_state)]
        return zip(self.states.split(size), by_state.split(size, dim=1), strict=True)


def _joined(parts: list[Transitions]) -> Transitions:
    if len(parts) == 1:
        return parts[0]
    return Transitions(*(torch.cat(tensors, dim=1) for tensors in zip(*parts, strict=True)))


def _staying(state: Tensor, probes: int, draws: int) -> Transitions:
    next_state = state[None, :, None].repeat(probes, 1, draws)
    return Transitions(next_state, torch.zeros(next_state.shape, dtype=torch.float64))
