"""The cost of any rule on a problem of any family, alone or beside others."""

import contextlib
import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spsa_torch import config
from spsa_torch._errors import InputError, unknown
from spsa_torch.exact.twist import condition
from spsa_torch.interfaces.environments import Environment, as_problem
from spsa_torch.interfaces.episodic import Episodic
from spsa_torch.interfaces.problem import Problem
from spsa_torch.interfaces.randomness import derive_seed, stream
from spsa_torch.interfaces.rare_events import RareEventProblem
from spsa_torch.interfaces.systems import System
from spsa_torch.interfaces.tabular import Simulator
from spsa_torch.interfaces.user_code import described
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics
from spsa_torch.interfaces.vector_rules import as_actor, refuse_actions, shaped_actions
from spsa_torch.policies.base import Policy
from spsa_torch.policies.systems import HasPolicy, Parameters
from spsa_torch.policies.tabular import ProbabilityTable
from spsa_torch.problems import environments
from spsa_torch.problems.building import build, shipped_name
from spsa_torch.problems.tabular import checker as tabular_checker
from spsa_torch.problems.vector import checker as vector_checker
from spsa_torch.reporting.intervals import standard_errors
from spsa_torch.scoring.base import Score
from spsa_torch.scoring.comparison import Comparison, PathCosts
from spsa_torch.scoring.environments import episode_costs
from spsa_torch.scoring.systems.rollouts import path_costs
from spsa_torch.scoring.vector.rollouts import simulate
from spsa_torch.scoring.views import EpisodicView, TabularView


def evaluate(problem: Problem | str | Path, rule: Any, *, seed: int = 0, budget: float = 1e6) -> Score:
    """The cost of `rule`, by a fresh simulation: ``.cost``, its 95% ``.interval``, and ``.notes`` on any doubt.

    Args:
        problem: Your own problem, of any kind; a config, by its shipped name or its path; or a Gymnasium
            environment, as for `fit`, whose cost is the return negated.
        rule: A learned policy, a function from a batch of states to actions, or the name of one of the problem's
            baselines. For a `System` it is the parameters.
        seed: Fixes every random number.
        budget: About how many transitions to simulate.

    If the system is unstable under the rule, the cost is infinite and a note says so.

    >>> score = evaluate("stock/lost-sales", lambda state: (25 - state.sum(1)).clamp(0, 20), budget=1e5)
    >>> round(score.cost, 1), score.notes
    (5.2, [])
    """
    return _compare(problem, {"": rule}, seed, budget)[""]


def compare(
    problem: Problem | str | Path, rules: Mapping[str, Any], *, seed: int = 0, budget: float = 1e6
) -> Comparison:
    """`evaluate` for several named rules, each with the whole budget, on common random numbers.

    ``table[name]`` is a rule's score, and ``table.difference(first, second)`` is the first's cost less the second's,
    with its paired 95% interval. The table prints itself.

    >>> def base_stock(level):
    ...     return lambda state: (level - state.sum(1)).clamp(0, 20)
    >>> table = compare("stock/lost-sales", {"lean": base_stock(25), "ample": base_stock(28)}, budget=1e5)
    >>> mean, (low, high) = table.difference("ample", "lean")
    >>> low > 0
    True
    """
    if not isinstance(rules, Mapping) or not rules or not all(isinstance(name, str) for name in rules):
        raise InputError(
            f'compare needs a dict from names to rules, as in {{"mine": rule}}; got {described(rules)}'
        )
    return _compare(problem, rules, seed, budget)


@torch.no_grad()
def _compare(problem: Problem | str | Path, rules: Mapping[str, Any], seed: int, budget: float) -> Comparison:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, got {seed!r}")
    if isinstance(budget, bool) or not isinstance(budget, numbers.Real) or not 1 <= float(budget) < math.inf:
        raise InputError(f"budget must be a number of transitions, such as 1e6, got {budget!r}")
    problem = as_problem(problem)
    if isinstance(problem, str | Path):
        problem = build(config.load(problem), allow_import=False)
    # A stream of its own, so that the same seed as in training gives other numbers.
    seed, budget = derive_seed(int(seed), "evaluate"), int(budget)
    named = {
        name: (_unwrapped(problem, rule), f"the rule {name!r}" if name else "the rule")
        for name, rule in rules.items()
    }
    if isinstance(problem, Environment):
        with contextlib.closing(problem):
            doubts, costs = environments.examine(problem), episode_costs(problem, named, budget, seed)
        return Comparison({name: PathCosts(own.values, doubts) for name, own in costs.items()})
    if isinstance(problem, System):
        return Comparison(
            {name: _system_sample(problem, *rule, seed, budget) for name, rule in named.items()}
        )
    if isinstance(problem, RareEventProblem):
        return Comparison({name: _rare_event_sample(problem, *rule) for name, rule in named.items()})
    doubts, own = [], isinstance(problem, Problem) and shipped_name(problem) is None
    view: TabularView | EpisodicView | None = None
    if isinstance(problem, VectorSimulator):
        doubts = vector_checker.examine(problem, learning=False) if own else []
    elif isinstance(problem, Simulator):
        tabular_checker.require_initialised(problem)
        doubts = tabular_checker.examine(problem, None, len(rules) > 1) if own else []
        view = TabularView(problem)
    elif isinstance(problem, Episodic):
        view = EpisodicView(problem)
    else:
        raise InputError(
            f"expected an instance of a problem, such as a VectorSimulator, or a config's name; got {problem!r}"
        )
    for rule, label in named.values():
        if not callable(rule):
            raise InputError(
                f"{label} must be a function from a batch of states to actions, got {described(rule)}"
            )
    dynamics = Dynamics(problem if isinstance(problem, VectorSimulator) else view)
    actors = {
        name: as_actor(dynamics, *rule) if view is None else view.actor(*rule) for name, rule in named.items()
    }
    samples = simulate(dynamics, actors, budget, seed)
    return Comparison(
        {name: PathCosts(sample.values, doubts + sample.notes) for name, sample in samples.items()}
    )


def _unwrapped(problem: object, rule: Any) -> Any:
    """A baseline for its name, a run's policy for its result, and a loaded policy with its problem's code."""
    if isinstance(rule, str) and isinstance(problem, VectorSimulator):
        if rule not in (baselines := problem.baselines()):
            raise InputError(
                unknown("baseline", rule, baselines) if baselines else "the problem has no baselines"
            )
        return baselines[rule]
    rule = getattr(rule, "policy_module", rule)
    return rule.on(problem) if isinstance(rule, Policy) and isinstance(problem, Problem) else rule


def _system_sample(system: System, rule: Any, label: str, seed: int, budget: int) -> PathCosts:
    halves = path_costs(system, _parameters(system, rule, label), budget, stream(seed, "paths"))
    if not np.abs(halves).max() < 1e100:
        return PathCosts.single(math.inf, "The cost is not finite under these parameters.")
    drift, size = halves[:, 1] - halves[:, 0], np.abs(halves).mean()
    if abs(standard_errors(drift)) < 3.5 or abs(drift.mean()) < 1e-6 * size:
        return PathCosts(halves.mean(1))
    moving = f"The cost was still {'rising' if drift.mean() > 0 else 'falling'} at the end of the simulation"
    growth = np.abs(halves[:, 1]).mean() - np.abs(halves[:, 0]).mean()
    if growth > 0.2 * size:  # growth as the square root of time gives 0.35
        note = f"{moving}, and fast: the system is unstable. If it only settles later, a larger budget will show it."
        return PathCosts.single(math.copysign(math.inf, drift.mean()), note)
    return PathCosts(
        halves.mean(1), [f"{moving}, so the interval may miss the long-run cost: raise the budget."]
    )


def _parameters(system: System, rule: Any, label: str) -> Tensor:
    if isinstance(rule, Parameters):
        rule = rule()
    elif isinstance(rule, Policy) and isinstance(system, HasPolicy):
        rule = system.parameters_of(rule)
    elif isinstance(rule, Mapping) and set(rule) == set(system.names):
        rule = [rule[name] for name in system.names]
    try:
        point = torch.atleast_1d(torch.as_tensor(rule, dtype=torch.float64)).detach()
    except (TypeError, ValueError, RuntimeError):
        point = None
    if point is None or point.shape != system.low.shape:
        raise InputError(
            f"for a System, {label} must be its {len(system.names)} parameters ({', '.join(system.names[:8])}), "
            f"as a list or a dict; got {described(rule)}"
        )
    wrong = ~((system.low <= point) & (point <= system.high)) | (system.integer & (point != point.round()))
    if wrong.any():
        k = int(wrong.nonzero()[0])
        raise InputError(
            f"{label} sets {system.names[k]} to {point[k]:g}, but it must be a {'whole ' * bool(system.integer[k])}"
            f"number from {system.low[k]:g} to {system.high[k]:g}"
        )
    return point


def _rare_event_sample(problem: RareEventProblem, rule: Any, label: str) -> PathCosts:
    """Exact, since the transitions are known and a plain simulation would never see the event."""
    states = torch.arange(problem.states)
    if isinstance(rule, ProbabilityTable):
        rule = rule.probabilities
    chosen = rule(states.clone()) if callable(rule) else rule
    if np.shape(chosen) == problem.feasible.shape:
        policy = torch.as_tensor(chosen, dtype=torch.float64)
        action = policy
    else:
        action = shaped_actions(chosen, states, states.shape, label)
        policy = (action == torch.arange(problem.actions)).double()
    valid = (
        (policy >= 0).all(1)
        & (((policy * problem.feasible).sum(1) - 1).abs() < 1e-5)
        & (policy.sum(1) < 1 + 1e-5)
    )
    refuse_actions(
        ~valid,
        states,
        action,
        label,
        "is neither an action that the state allows nor a distribution over those",
    )
    return PathCosts.single(float(condition(problem, policy / policy.sum(1, keepdim=True)).cost))
