"""From a user's rule, which may return anything, to actions that a `VectorSimulator` can be given."""

import inspect
import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.user_code import GivenTable, as_numbers, described, weights_dtype
from spsa_torch.interfaces.vector import Rule
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths, shown
from spsa_torch.optim import Box, Integers


def as_actor(dynamics: Dynamics, rule: Rule, name: str = "the rule") -> Actor:
    """`rule`, with its actions checked. Under a horizon it is given the periods too, if it takes them."""
    if not callable(rule) or isinstance(rule, GivenTable):
        got = "a table, which needs numbered states" if callable(rule) else described(rule)
        raise InputError(f"{name} must be a function from a batch of states to actions, got {got}")
    arguments = 2 if dynamics.problem.horizon is not None and takes_period(rule) else 1
    dtype = weights_dtype(rule)

    def actor(paths: Paths) -> Tensor:
        state = paths.state.to(dtype or paths.state.dtype, copy=True)
        period = (part.clone() for part in paths.arguments[1:arguments])
        return checked_actions(dynamics, paths.state, rule(state, *period), name)

    return actor


def takes_period(rule: Rule) -> bool:
    """Whether a second argument is required, or is named ``period``. Another with a default is the rule's own."""
    try:
        parameters = list(
            inspect.signature(rule.forward if isinstance(rule, nn.Module) else rule).parameters.values()
        )
    except (TypeError, ValueError):  # a built-in function, such as torch.zeros_like
        return False
    if any(each.kind == each.VAR_POSITIONAL for each in parameters[:2]):
        return True
    return any(
        each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        and (each.default is each.empty or each.name == "period")
        for each in parameters[1:2]
    )


def checked_actions(dynamics: Dynamics, state: Tensor, returned: object, name: str) -> Tensor:
    """What a rule has returned for `state`, in the shape and dtype that `forward` takes."""
    space = dynamics.problem.actions
    parts = len(space.counts) if isinstance(space, Choices) else len(space.low)
    shape = (len(state),) if isinstance(space, Choices) and parts == 1 else (len(state), parts)
    action = shaped_actions(returned, state, shape, name)
    if isinstance(space, Choices):
        return _checked_choices(dynamics, space, state, action, name).reshape(shape)
    return _checked_point(space, state, action, name)


def shaped_actions(returned: object, state: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    """As (n, parts), if it has `shape`. Actions of one part may come as (n,) or (n, 1)."""
    rows = (shape[0], math.prod(shape[1:]))
    try:
        action = as_numbers(returned).to(state.device)
    except (TypeError, ValueError, RuntimeError):
        action = None
    if action is None or action.shape not in (rows, rows[:1] if rows[1] == 1 else rows):
        raise InputError(
            f"{name} must return actions of shape {shape} for {len(state)} states, got {described(returned)}"
        )
    return action.reshape(rows)


def _checked_point(space: Box, state: Tensor, action: Tensor, name: str) -> Tensor:
    action = action.double()
    inside = space.project(action.round() if isinstance(space, Integers) else action)
    if not torch.equal(inside, action):
        # A bound that has passed through float32 may lie just outside the box.
        wrong = ~torch.isclose(inside, action, rtol=1e-6, atol=1e-9).all(1)
        remedy = "round and clamp it" if isinstance(space, Integers) else "clamp it"
        refuse_actions(wrong, state, action, name, f"is not in {space}: {remedy}")
    return inside


def _checked_choices(dynamics: Dynamics, space: Choices, state: Tensor, action: Tensor, name: str) -> Tensor:
    choice = action.long().clamp_min(0).minimum(torch.tensor(space.counts, device=state.device) - 1)
    if not torch.equal(choice, action):
        refuse_actions(
            (choice != action).any(1), state, action, name, f"is not among {space}, which count from 0"
        )
    if (mask := dynamics.feasible(state)) is not None:
        allowed = mask.reshape(*choice.shape, -1).gather(2, choice[..., None])
        if not allowed.all():
            refuse_actions(
                ~allowed.all(1)[:, 0], state, action, name, f"{dynamics.name}.feasible does not allow there"
            )
    return choice


def refuse_actions(wrong: Tensor, state: Tensor, action: Tensor, name: str, reason: str) -> None:
    if wrong.any():
        row = int(wrong.nonzero()[0])
        raise InputError(
            f"in the state {shown(state[row])}, {name} chose {shown(action[row])}, which {reason}"
        )


def baseline_actors(dynamics: Dynamics) -> dict[str, Actor]:
    rules = dynamics.problem.baselines()
    if not isinstance(rules, Mapping) or not all(isinstance(name, str) for name in rules):
        raise InputError(
            f"{dynamics.name}.baselines must return a dict from names to rules, got {described(rules)}"
        )
    return {name: as_actor(dynamics, rule, f"the baseline {name!r}") for name, rule in rules.items()}
