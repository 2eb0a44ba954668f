"""What a user's problem does on a few fixed draws. A checkpoint keeps that, so that resuming notices a change.

The problem's code, its attributes and the globals that it reads cannot be compared, but what they do can.
"""

import contextlib
import functools

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.algorithms.episodic.weights import initial_policy
from spsa_torch.interfaces.environments import Environment
from spsa_torch.interfaces.episodic import Episodic, action_law, first_states, transition
from spsa_torch.interfaces.problem import Problem
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.rare_events import RareEventProblem
from spsa_torch.interfaces.systems import System, checked_initial_state
from spsa_torch.interfaces.tabular import Simulator, horizon_of, random_actions
from spsa_torch.interfaces.user_code import global_randomness
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.optim import Box, Integers
from spsa_torch.problems.building import shipped_name
from spsa_torch.problems.environments import trace

Behaviour = dict[str, list[Tensor]]
"""By the kind of device, since each has its own random numbers."""

_ROWS, _MOST_PAIRS, _PATHS, _STEPS = 4096, 2**18, 128, 12
# A few paths are followed to a horizon, or for so long to a terminal state.
_LONGEST_HORIZON, _LONGEST_EPISODE = 2000, 200


@torch.no_grad()
def observe(problem: Problem) -> Behaviour:
    """Nothing for a problem that its options fix."""
    if shipped_name(problem):
        return {}
    with global_randomness(generator := stream(0, "behaviour")):
        found = [part.cpu().double().flatten() for part in _draws(problem, generator)]
    return {problem.device.type if isinstance(problem, VectorSimulator) else "cpu": found}


def has_changed(problem: Problem, before: Behaviour, now: Behaviour) -> bool:
    """Draws can show nothing of a problem that does not repeat itself even now."""
    return differs(before, now) and not differs(now, observe(problem))


def differs(before: Behaviour, now: Behaviour) -> bool:
    return not all(_alike(before[key], now[key]) for key in before.keys() & now.keys())


def _alike(first: list[Tensor], second: list[Tensor]) -> bool:
    """Up to the rounding that differs between machines and libraries."""
    return len(first) == len(second) and all(
        a.shape == b.shape
        and a.allclose(
            b, rtol=1e-5, atol=1e-5 * float(a.abs().nan_to_num(0, 0).median().nan_to_num()), equal_nan=True
        )
        for a, b in zip(first, second, strict=True)
    )


@functools.singledispatch
def _draws(problem: Problem, generator: torch.Generator) -> list[Tensor]:
    """A change to what these functions draw would refuse every stored run: store it under a new key."""
    return []


@_draws.register
def _tabular(problem: Simulator, generator: torch.Generator) -> list[Tensor]:
    """Each state under each action or, in a box, under a random one. Beyond `_ROWS`, the outcomes are summed."""
    space, live = problem.actions, ~problem.terminal[:, None]
    pairs = (live if problem.feasible is None else live & problem.feasible).nonzero()
    rows = torch.arange(min(max(len(pairs), _ROWS), _MOST_PAIRS))
    state, number = pairs[rows * len(pairs) // len(rows)].unbind(1)
    action = random_actions(problem, state, generator) if isinstance(space, Box) else space.values[number]
    sums = [
        (rows % _ROWS).bincount(part.double().flatten()) for part in problem(state.clone(), action, generator)
    ]
    return [*sums, torch.tensor(horizon_of(problem) or 0)]


@_draws.register
def _system(problem: System, generator: torch.Generator) -> list[Tensor]:
    """At the start and near it, since a system may be unstable far away."""
    far = problem.low.lerp(
        problem.high, torch.rand(len(problem.low), generator=generator, dtype=torch.float64)
    )
    probes = torch.stack([problem.start, problem.start.lerp(far, 0.1)])
    state = checked_initial_state(problem, problem.copies, generator)
    runs = problem.run_together(
        [state, state],
        torch.where(problem.integer, probes.round(), probes),
        min(_STEPS, problem.chunk),
        generator,
    )
    return [costs[:_PATHS] for _, costs in runs]


@_draws.register
def _episodic(problem: Episodic, generator: torch.Generator) -> list[Tensor]:
    """Whole episodes, since the cost may come only at the end."""
    policy, state = initial_policy(problem, generator), first_states(problem, _STEPS, generator)
    costs: list[Tensor] = []
    while len(state) and len(costs) < min(problem.max_length, _ROWS):
        state, cost, done = transition(problem, state, action_law(policy, state).sample(), -1, generator)
        state = state[~done]
        costs.append(cost)
    return [torch.cat(costs)]


@_draws.register
def _rare_event(problem: RareEventProblem, generator: torch.Generator) -> list[Tensor]:
    """Its tables are in the fingerprint."""
    return [torch.tensor(number) for number in (problem.level, problem.horizon, problem.start)]


@_draws.register
def _environment(problem: Environment, generator: torch.Generator) -> list[Tensor]:
    return [torch.from_numpy(trace(problem, np.arange(2))), torch.tensor(problem.limit or 0)]


@_draws.register
def _vector(problem: VectorSimulator, generator: torch.Generator) -> list[Tensor]:
    """Many short paths, of which a few go on to their end, since a cost may come only there."""
    dynamics = Dynamics(problem, allow_overflow=True)
    paths, actor = dynamics.start(_PATHS, generator), _random_actor(dynamics, generator)
    found = [torch.tensor(problem.discount or 0.0), torch.tensor(problem.horizon or 0)]
    further = min(problem.horizon or _LONGEST_EPISODE * dynamics.can_end, _LONGEST_HORIZON)
    with contextlib.suppress(InputError):  # random actions may drive a sound system to overflow
        for step in dynamics.rollout(paths, actor, _STEPS, generator):
            found += [step.cost, step.duration, step.discount]
            paths = step.paths
        steps = dynamics.rollout(paths.take(slice(_STEPS)), actor, further, generator)
        found.append(torch.tensor([float(step.cost.sum()) for step in steps]))
    return [*found, paths.state, dynamics.observe(paths.state)]


def _random_actor(dynamics: Dynamics, generator: torch.Generator) -> Actor:
    problem, space = dynamics.problem, dynamics.problem.actions

    def act(paths: Paths) -> Tensor:
        count = len(paths.state)
        if isinstance(space, Box):
            shares = torch.rand(count, len(space.low), generator=generator, dtype=torch.float64)
            action = space.low.double().cpu().lerp(space.high.double().cpu(), shares)
            return (action.round() if isinstance(space, Integers) else action).to(problem.device)
        allowed = torch.arange(max(space.counts)) < torch.tensor(space.counts)[:, None]
        if (feasible := dynamics.feasible(paths.state)) is not None:
            allowed = allowed & feasible.cpu().reshape(count, *allowed.shape)
        luck = 1 + torch.rand(count, *allowed.shape[-2:], generator=generator)
        return (luck * allowed).argmax(2).squeeze(1).to(problem.device)

    return act
