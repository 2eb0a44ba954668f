"""Scores the policy of a `Simulator`: on its exact model if it has one, and else by simulation."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import DivergedError
from spsa_torch.algorithms.tabular import gap
from spsa_torch.exact import criteria
from spsa_torch.exact.model import Chain, ExactModel, PolicyValues, Solution, exact_model_of
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.randomness import derive_seed, stream
from spsa_torch.interfaces.tabular import Simulator, horizon_of, transitions_in
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.optim import Box
from spsa_torch.policies.tabular import PeriodTable, ProbabilityTable, TabularPolicy
from spsa_torch.problems.building import shipped_name
from spsa_torch.problems.tabular.checker import examine
from spsa_torch.problems.tabular.mdp.simulator import FiniteMdp
from spsa_torch.reporting.curves import History
from spsa_torch.reporting.figures import Figure, HeatMap, Lines, Series, Table
from spsa_torch.scoring.base import Optimum, Score, Scorer
from spsa_torch.scoring.vector.rollouts import simulate
from spsa_torch.scoring.vector.simulation import EXPLODED
from spsa_torch.scoring.views import TabularView

_MOST_CHEAP_STATES, _MOST_HURRIED_STATES = 2500, 10**4
# A few long paths take far longer for each transition than training did. So a slow chain keeps this share of them.
_NARROWEST = 1 / 2
_HURRIED_BUDGET, _SHORT_GAP_BUDGET = 10**4, 10**5
_AMPLE_SECONDS = 1.25  # of a slow simulator


class TabularScorer(Scorer[Simulator, TabularPolicy]):
    checked = 7000
    gap_unknown = (
        "The budget is too small for the gap to be estimated, so the policy may be far from the best one. "
        "Raise the budget, or score_budget if you have set it."
    )

    def __init__(self, problem: Simulator, seed: int, exploration: float = 0.0) -> None:
        super().__init__(problem, seed, exploration)
        self.model = exact_model_of(problem)
        self.ample = min(self.ample, max(transitions_in(_AMPLE_SECONDS, problem), 10**5))
        self.cheap = problem.states * (horizon_of(problem) or 1) <= _MOST_CHEAP_STATES
        self.gap_advice = "Raise the budget, or " + (
            "narrow the Box if it is far wider than any good action."
            if isinstance(problem.actions, Box)
            else "try the method fitted-model."
        )

    @property
    def listed_states(self) -> int | None:
        return len(self.problem.state_labels) if self.problem.state_labels else None

    def check_problem(self, common_random_numbers: bool) -> list[str]:
        notes = list(self.problem.notes) if isinstance(self.problem, FiniteMdp) else []
        if shipped_name(self.problem) is None:
            notes += examine(self.problem, self.model, common_random_numbers)
        elif self.model is not None:
            self.model.check()
        return notes

    @cached_property
    def solution(self) -> Solution | None:
        if self.model is None or (self.hurried and not self.cheap):
            return None
        return criteria.solve(self.model, lambda model: model.solution)

    @property
    def _affordable_model(self) -> ExactModel | None:
        """After Ctrl-C a large one takes too long to evaluate even one policy."""
        return None if self.hurried and self.problem.states > _MOST_HURRIED_STATES else self.model

    def optimum(self) -> Optimum | None:
        if self.model is None or self.solution is None or not np.isfinite(self.solution.cost):
            return None
        exact = self.model.finds_global_optimum and self.solution.converged
        return Optimum(self.solution.cost, "exact" if exact else "local")

    def cost(self, policy: TabularPolicy) -> float | None:
        return None if self.model is None else float(_exact(self.model, policy).cost)

    def default_budget(self, trained: int) -> int:
        return min(max(trained // 4, min(trained, 10**5), 10**4), 2 * self.ample)

    def score(self, policy: TabularPolicy, budget: int) -> Score:
        if (model := self._affordable_model) is None:
            budget = min(budget, _HURRIED_BUDGET) if self.hurried else budget
            return simulated_score(self.problem, policy, budget, self.seed)
        cost, notes = float(_exact(model, policy).cost), []
        if math.isinf(cost):
            notes.append("Under this policy some paths never end, so it has no total cost.")
        if self.solution is not None and not self.solution.converged:
            notes.append(
                f"Policy iteration stopped at its cap, {self.solution.residual:.3g} short of optimal in some state."
            )
        metrics = {} if isinstance(policy, PeriodTable) else model.metrics(_chain(model, policy))
        return Score(cost, None, metrics, notes)

    def gap_budget(self, trained: int, reviewed: int = 0) -> int:
        """A sample for a model costs more than one for training. Only a short run's overheads make up for that."""
        return min(super().gap_budget(trained, reviewed), max(trained // 3, _SHORT_GAP_BUDGET))

    def estimate_gap(self, policy: TabularPolicy, budget: int) -> float | None:
        try:
            return gap.estimate_gap(self.problem, policy, budget, stream(self.seed, "gap")).gap
        except DivergedError:
            self.gap_unknown = (
                "The gap cannot be estimated, since some action gave a cost that is not finite."
            )
            return None

    def savings(self, policy: TabularPolicy, other: TabularPolicy, budget: int) -> np.ndarray:
        return gap.savings(self.problem, policy, other, budget, stream(self.seed, "savings"))

    def policy_table(self, policy: TabularPolicy) -> Table:
        problem = self.problem
        states = problem.state_labels or range(problem.states)
        periods = policy.actions.shape[1] if isinstance(policy, PeriodTable) else None
        rows = [row for own in policy.table() for row in own] if periods else policy.table()
        if isinstance(policy, ProbabilityTable):
            columns = [f"p({label})" for label in _action_labels(problem)]
        elif isinstance(problem.actions, Choices) and problem.action_labels:
            columns, rows = ["action"], [[problem.action_labels[number]] for (number,) in rows]
        else:
            columns = ["action"] if len(rows[0]) == 1 else [f"action_{k}" for k in range(len(rows[0]))]
        names, keys = ["state"], [[state] for state in states]
        if (tuples := problem.tuple_states) is not None:
            names, keys = (
                names + tuples.names,
                [[*key, *parts] for key, parts in zip(keys, tuples, strict=True)],
            )
        if periods:
            names, keys = [*names, "period"], [[*key, period] for key in keys for period in range(periods)]
        return Table(names + columns, [key + row for key, row in zip(keys, rows, strict=False)])

    def figures(self, policy: TabularPolicy, values: Tensor | None, history: History) -> dict[str, Figure]:
        if isinstance(policy, PeriodTable):
            return self._by_period(policy)
        solution, problem = self.solution, self.problem
        ordered = not isinstance(problem.actions, Choices)
        if isinstance(policy, ProbabilityTable):
            actions, label = policy.actions[policy.probabilities.argmax(1)], "most likely action"
        else:
            actions, label = policy.actions, "action"
        actions = actions.reshape(problem.states, -1)
        best = None if solution is None else solution.actions.reshape(actions.shape)
        if (
            actions.shape[1] > 1
            and best is not None
            and self.model is not None
            and self.model.sums_components
        ):
            actions, best, label = (
                actions.sum(1, keepdim=True),
                best.sum(1, keepdim=True),
                "sum of the components",
            )
        figures: dict[str, Figure] = {}
        for k in range(min(actions.shape[1], 6)):
            suffix = f", component {k}" * (actions.shape[1] > 1)
            figures[f"policy/{k}" if k else "policy"] = self._by_state(
                f"Policy{suffix}",
                label,
                actions[:, k],
                None if best is None else best[:, k],
                "optimal",
                ordered,
            )
        if (tuples := problem.tuple_states) is not None and len(tuples.parts) == 2:
            first, second = [
                name + _offset(part) for name, part in zip(tuples.names, tuples.parts, strict=True)
            ]
            image = (
                actions[:, 0].double().masked_fill(problem.terminal, torch.nan).view(*map(len, tuples.parts))
            )
            figures["policy/map"] = HeatMap(
                "Policy, by the state's parts", first, second, image.T.numpy(), label
            )
        if values is not None:
            model = self._affordable_model
            exact = None if model is None else _exact(model, policy).values
            if exact is not None and problem.discount is None:  # h is fixed only up to a constant
                exact = exact + (values - exact)[exact.argmin()]
            label = {None: "relative value h", 1.0: "cost to go V"}.get(
                problem.discount, "discounted value V"
            )
            figures["critic"] = self._by_state("Critic", label, values, exact, "exact, for this policy", True)
        return figures

    def _by_period(self, policy: PeriodTable) -> dict[str, Figure]:
        actions = policy.actions.double().reshape(*policy.actions.shape[:2], -1)
        actions = actions.masked_fill(self.problem.terminal[:, None, None], torch.nan)[: self.listed_states]
        several = actions.shape[2] > 1
        return {
            f"policy/{k}" if k else "policy": HeatMap(
                "Policy" + f", component {k}" * several, "period", "state", component.numpy(), "action"
            )
            for k, component in enumerate(actions.unbind(2)[:6])
        }

    def _by_state(
        self, title: str, label: str, learned: Tensor, exact: Tensor | None, exact_label: str, joined: bool
    ) -> Lines:
        names = self.problem.state_labels
        shown = np.flatnonzero(~self.problem.terminal.numpy())
        shown = shown[:: 1 + len(shown) // 4000]
        series = [Series("learned", shown, learned.numpy()[shown], "line" if joined else "points")]
        if exact is not None:
            series.append(Series(exact_label, shown, exact.numpy()[shown], "reference"))
        return Lines(
            title, "state", label, series, x_ticks=None if names is None else [str(name) for name in names]
        )


def _chain(model: ExactModel, policy: TabularPolicy) -> Chain:
    if isinstance(policy, ProbabilityTable):
        return model.mixed_chain(policy.probabilities)
    return model.chain(policy.actions)


def _exact(model: ExactModel, policy: TabularPolicy) -> PolicyValues:
    if isinstance(policy, ProbabilityTable):
        return criteria.policy_values(model, policy.probabilities, randomised=True)
    return criteria.policy_values(model, policy.actions)


def simulated_score(simulator: Simulator, policy: TabularPolicy, transitions: int, seed: int) -> Score:
    """From independent paths that begin at the start distribution, of about this many transitions in all."""

    def act(paths: Paths) -> Tensor:
        return policy(paths.state[:, 0], *paths.arguments[1:])

    costs = simulate(
        Dynamics(TabularView(simulator), allow_overflow=True),
        {"policy": act},
        transitions,
        derive_seed(seed, "score"),
        _NARROWEST,
    )
    if costs["policy"].notes == [EXPLODED]:  # finitely many states cannot run away
        note = "The simulator gave a cost that is not finite in scoring, so the policy has no score."
        return Score(math.nan, (math.nan, math.nan), notes=[note])
    return costs["policy"].score()


def _offset(part: range) -> str:
    """A map's axis counts from 0."""
    return "" if part == range(len(part)) else f", as a place in {part}"


def _action_labels(problem: Simulator) -> list[str]:
    if problem.action_labels:
        return [str(label) for label in problem.action_labels]
    values = torch.as_tensor(getattr(problem.actions, "values", ()))
    return [" ".join(f"{value:g}" for value in action) for action in values.reshape(len(values), -1).tolist()]
