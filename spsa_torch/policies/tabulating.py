"""From a user's rule to a table."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.tabular import Simulator, horizon_of
from spsa_torch.interfaces.user_code import GivenTable, as_numbers, described
from spsa_torch.interfaces.vector_rules import takes_period
from spsa_torch.optim import Box
from spsa_torch.policies.base import Policy
from spsa_torch.policies.tabular import ActionTable, PeriodTable, ProbabilityTable, TabularPolicy


@torch.no_grad()
def tabulate(problem: Simulator, rule: Callable[..., Any]) -> TabularPolicy:
    """`rule` in every state, and every period of a horizon. An action that a state does not allow is refused."""
    horizon, state = horizon_of(problem), torch.arange(problem.states)
    if isinstance(rule, GivenTable):
        if (laws := _given_laws(problem, rule.entries)) is None:
            return _given_table(problem, rule.entries).over(problem.tuple_states)
        rule = laws.over(problem.tuple_states)
    if isinstance(rule, Policy):
        _require_same_shape(problem, rule)
    if isinstance(rule, ProbabilityTable) and not isinstance(problem.actions, Box) and not horizon:
        assert problem.feasible is not None
        if (
            torch.equal(rule.actions, problem.actions.values)
            and not rule.probabilities[~problem.feasible].any()
        ):
            return ProbabilityTable(rule.probabilities, rule.actions).over(problem.tuple_states)
    if isinstance(rule, ProbabilityTable):
        rule = ActionTable(rule.actions[rule.probabilities.argmax(1)])
    if not horizon:
        return ActionTable(_allowed(problem, on_batch(problem, rule, state))).over(problem.tuple_states)
    periods = (torch.full_like(state, period) for period in range(horizon))
    timed = takes_period(rule)
    columns = [on_batch(problem, rule, state.clone(), *[now] * timed) for now in periods]
    return PeriodTable(torch.stack([_allowed(problem, each) for each in columns], dim=1)).over(
        problem.tuple_states
    )


def on_batch(problem: Simulator, rule: Callable[..., Any], *arguments: Tensor) -> Any:
    """``rule(*arguments)``. If that fails, the error says what a rule is given."""
    try:
        return rule(*arguments)
    except Exception as error:
        error.add_note(batch_advice(problem))
        raise


def batch_advice(problem: Simulator) -> str:
    plain = ", so give a function of one state as problem.rule(function)" * hasattr(problem, "rule")
    return f"A rule is called with a tensor of many states' numbers{plain}."


def action_numbers(problem: Simulator, actions: Tensor) -> Tensor:
    """The number of the finite action that is nearest to each of these, which are as `forward` takes them."""
    space = problem.actions
    if isinstance(space, Choices):
        return actions.round().clamp(0, len(space) - 1).long()
    assert not isinstance(space, Box)
    numbers = torch.zeros(actions.shape[:-1], dtype=torch.int64)
    for axis, values in zip(space.axes, actions.unbind(-1), strict=True):
        numbers = numbers * len(axis) + torch.bucketize(values.contiguous(), (axis[1:] + axis[:-1]) / 2)
    return numbers


def _require_same_shape(problem: Simulator, policy: Policy) -> None:
    if not isinstance(policy, TabularPolicy):
        raise InputError(
            f"a {type(policy).__name__} is the policy of another kind of problem than a Simulator"
        )
    states = len(policy.probabilities if isinstance(policy, ProbabilityTable) else policy.actions)
    if states != problem.states:
        raise InputError(f"the policy has {states} states, and the problem {problem.states}")
    if isinstance(policy, PeriodTable) and policy.actions.shape[1] != horizon_of(problem):
        raise InputError(
            f"the policy has {policy.actions.shape[1]} periods, but the problem's horizon is {horizon_of(problem)}"
        )


def _given_laws(problem: Simulator, table: Tensor) -> ProbabilityTable | None:
    """If the table has a probability for each state and action, as a result's may, and cannot be one of actions."""
    space = problem.actions
    if isinstance(space, Box) or horizon_of(problem) or table.numel() == math.prod(_shape(problem)):
        return None
    if table.shape != (problem.states, len(space.values)):
        return None
    if not ((table >= 0).all() and ((table.sum(1) - 1).abs() < 1e-6).all()):
        raise InputError(
            "a start with a column for each action must hold probabilities that sum to 1 in each row"
        )
    return ProbabilityTable(table.clone(), space.values)


def _given_table(problem: Simulator, table: Tensor) -> ActionTable | PeriodTable:
    """Under a horizon it may have a column for each period, as a result's has."""
    (states, *parts), horizon = _shape(problem), horizon_of(problem)
    each = math.prod(parts)
    if horizon and table.shape[:2] == (states, horizon) and table.numel() == states * horizon * each:
        return PeriodTable(torch.stack([_allowed(problem, now, "start") for now in table.unbind(1)], dim=1))
    if table.shape[:1] != (states,) or table.numel() != states * each:
        numbers, periods = (
            f" of {each} numbers" * (each > 1),
            f", or for each state and each of {horizon} periods",
        )
        raise InputError(
            f"start must have an action{numbers} for each of the {states} states{periods * bool(horizon)}; "
            f"got a table of shape {tuple(table.shape)}"
        )
    actions = _allowed(problem, table, "start")
    return PeriodTable(torch.stack([actions] * horizon, dim=1)) if horizon else ActionTable(actions)


def _shape(problem: Simulator) -> tuple[int, ...]:
    """Of an action for each state."""
    space = problem.actions
    return tuple(space.low.shape) if isinstance(space, Box) else (problem.states, *space.values.shape[1:])


def _allowed(problem: Simulator, given: Any, name: str = "the rule") -> Tensor:
    """A terminal state's action does not matter, so any that is allowed stands in for it."""
    space, feasible, shape = problem.actions, problem.feasible, _shape(problem)
    try:
        actions = as_numbers(given, torch.float64)
    except (TypeError, ValueError):
        actions = torch.empty(0)
    if actions.shape[:1] != shape[:1] or actions.numel() != torch.Size(shape).numel():
        raise InputError(
            f"for {problem.states} states the rule must return actions of shape {shape}, "
            f"got {described(given)}. {batch_advice(problem)}"
        )
    actions = actions.reshape(shape)
    if isinstance(space, Box):
        nearest = space.project(actions.nan_to_num())
    else:
        assert feasible is not None
        numbers = action_numbers(problem, actions.nan_to_num())
        allowed = feasible.gather(1, numbers[:, None])[:, 0]
        nearest = space.values[torch.where(allowed, numbers, feasible.byte().argmax(1))]
    close = torch.isclose(actions, nearest.double(), rtol=1e-6, atol=1e-9).view(problem.states, -1).all(1)
    if (wrong := ~close & ~problem.terminal).any():
        state = int(wrong.byte().argmax())
        raise InputError(
            f"{name} takes the action {actions[state].tolist()} in state {state}, which does not allow it"
        )
    return nearest
