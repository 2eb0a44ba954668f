"""The table ``P`` of a Gymnasium environment."""

from typing import Any

import numpy as np

from spsa_torch._errors import InputError
from spsa_torch.interfaces.environments import registered
from spsa_torch.problems.tabular.mdp.edges import EdgeList

_TRIAL_STEPS = 5000


def read_gym(name: str, options: dict[str, Any], horizon: int | None) -> EdgeList:
    """A transition that terminates leads to one added state, whatever state the table names."""
    with registered(name, options) as wrapped:
        return _edges(wrapped, horizon)


def _edges(wrapped: Any, horizon: int | None) -> EdgeList:
    environment = wrapped.unwrapped
    table = getattr(environment, "P", None)
    if table is None or not hasattr(environment.observation_space, "n"):
        raise InputError(
            "the environment has no table P of its transitions, as FrozenLake, Taxi and CliffWalking do: "
            "write it as a Simulator"
        )
    states, actions = int(environment.observation_space.n), int(environment.action_space.n)
    try:
        rows = [
            (state, action, states if terminated else range(states).index(next_state), probability, reward)
            for state in range(states)
            for action in range(actions)
            for probability, next_state, reward, terminated in table[state][action]
        ]
        columns = np.array(rows, dtype=np.float64).reshape(-1, 5).T
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"P[state][action] must list (probability, next state, reward, terminated) "
            f"for the states 0 to {states - 1} and the actions 0 to {actions - 1}"
        ) from None
    state, action, next_state = columns[:3].astype(np.int32)
    return EdgeList(
        state,
        action,
        next_state,
        probability=columns[3],
        payoff=columns[4],
        rewards=True,
        state_labels=range(states),
        action_labels=range(actions),
        start=getattr(environment, "initial_state_distrib", None),
        notes=_omissions(wrapped, columns, horizon),
    )


def _omissions(wrapped: Any, columns: np.ndarray, horizon: int | None) -> tuple[str, ...]:
    """What the environment does and its table does not: a time limit, and whatever random steps show."""
    notes, environment = [], wrapped.unwrapped
    if (limit := wrapped.spec.max_episode_steps) and horizon is None:
        notes.append(
            f"Gymnasium cuts an episode off after {limit} steps, which its table P leaves out: "
            f"to count that, give horizon={limit}."
        )
    states, actions = int(environment.observation_space.n), int(environment.action_space.n)
    known = set(map(tuple, columns[[0, 1, 2, 4]].T[columns[3] > 0].tolist()))
    try:
        state, _ = environment.reset(seed=0)
    except (NotImplementedError, TypeError):  # it is a table, and nothing more
        return tuple(notes)
    for action in np.random.default_rng(0).integers(actions, size=_TRIAL_STEPS).tolist():
        reached, reward, terminated, *_ = environment.step(action)
        if (state, action, states if terminated else reached, reward) not in known:
            notes.append(
                f"The environment went from state {state} under action {action} to {reached}, with a reward of "
                f"{reward:g}, which its table P does not list. So the results are those of P alone."
            )
            break
        state = environment.reset()[0] if terminated else reached
    return tuple(notes)
