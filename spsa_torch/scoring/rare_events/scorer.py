"""Scores the policy of a `RareEventProblem` exactly."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.exact.rare_events import descend, event_probability
from spsa_torch.exact.twist import Conditioned, condition, plain_cost
from spsa_torch.interfaces.rare_events import RareEventProblem
from spsa_torch.policies.tabular import ProbabilityTable
from spsa_torch.reporting.curves import History
from spsa_torch.reporting.figures import Figure, HeatMap, Lines, Series, Table
from spsa_torch.scoring.base import Optimum, Score, Scorer

# Beyond this many transitions that can happen, an exact solve is too slow for the learning curve.
_MOST_EDGES = 10**5
# A descent to a local optimum takes about as long as simulating this many transitions for each of those.
_DESCENT_WORK = 200
# Descent needs every action in use, or the event may become impossible.
_LEAST_EXPLORATION = 1e-4
# A learned ζ that is off by more than this share is pointed out.
_ZETA_ERROR = 0.05
_NOT_RARE = (
    "The event is not rare under this policy: the long-run mean of g reaches the level unaided. "
    "So ζ = 0, and the cost is the plain one."
)
_TWO_PHASES = (
    "Given the event, the chain stays in one of two regimes for longer than any simulation runs. "
    "The cost mixes the two, and the learned ζ and rate may be some percent off."
)
_MISSED = (
    "The probability's interval is far from the exact value, because the learned twist misses a likely way "
    "into the event: train for longer."
)


class RareEventScorer(Scorer[RareEventProblem, ProbabilityTable]):
    def __init__(self, problem: RareEventProblem, seed: int, exploration: float = 0.0) -> None:
        super().__init__(problem, seed, max(exploration, _LEAST_EXPLORATION))
        self.cheap = len(problem.target) <= _MOST_EDGES
        self.latest: Conditioned | None = None  # the last solution of `cost`, from which the next one starts

    @property
    def notes_gap(self) -> bool:
        return True

    def optimum(self) -> Optimum | None:
        return self._descent(None, math.inf) if self.cheap else None

    def cost(self, policy: ProbabilityTable) -> float | None:
        try:
            self.latest = condition(self.problem, policy.probabilities, self.latest)
        except InputError:
            return None
        return float(self.latest.cost)

    def score(self, policy: ProbabilityTable, budget: int) -> Score:
        probabilities = policy.probabilities
        try:
            exact = condition(self.problem, probabilities)  # from no guess, so that logging changes no digit
        except InputError as error:
            return Score(math.nan, notes=[f"The learned policy has no cost, since {error}."])
        metrics = {
            "exact_zeta": float(exact.zeta),
            "exact_rate": float(exact.rate),
            "exact_probability": None if self.hurried else event_probability(self.problem, probabilities),
            "plain_cost": plain_cost(self.problem, probabilities),
        }
        notes = []
        if exact.zeta == 0:
            notes.append(_NOT_RARE)
        if exact.two_phases:
            notes.append(_TWO_PHASES)
        cost = float(exact.cost)
        affordable = self.cheap or budget >= _DESCENT_WORK * len(self.problem.target)
        optimum = self._descent(probabilities, cost) if affordable and not self.hurried else None
        return Score(cost, None, metrics | self._statistics(exact), notes, optimum)

    def savings(self, policy: ProbabilityTable, other: ProbabilityTable, budget: int) -> np.ndarray | None:
        """The transitions are given in this family, so the saving is exact."""
        first, second = self.cost(policy), self.cost(other)
        return None if first is None or second is None else np.full(2, second - first)

    def check_estimates(self, estimates: Mapping[str, Any], score: Score) -> list[str]:
        notes, zeta, exact = [], estimates.get("zeta"), score.metrics.get("exact_zeta")
        if zeta is None or exact is None:
            return []
        if abs(zeta - exact) > _ZETA_ERROR * max(exact, 0.1 / self.problem.span):
            notes.append(f"The twist has not settled: ζ is {zeta:.4g}, and should be {exact:.4g}.")
        if _misses(estimates.get("probability_interval"), score.metrics["exact_probability"]):
            notes.append(_MISSED)
        return notes

    def policy_table(self, policy: ProbabilityTable) -> Table:
        columns = ["state", *(f"P(action {action})" for action in range(self.problem.actions))]
        return Table(columns, [[state, *row] for state, row in enumerate(policy.table())])

    def figures(self, policy: ProbabilityTable, values: Tensor | None, history: History) -> dict[str, Figure]:
        figures = {"policy": self._policy_figure(policy.probabilities.numpy())}
        if values is not None:
            figures["values"] = self._value_figure(values.log10().numpy())
        if rows := [row for row in history if "twist/zeta" in row]:
            x, zetas = ([row[tag] for row in rows] for tag in ("transitions", "twist/zeta"))
            series = [Series("learned", x, zetas)]
            if self.cost(policy) is not None and self.latest is not None:
                exact = [float(self.latest.zeta)] * 2
                series.append(Series("exact, for the final policy", [x[0], x[-1]], exact, "reference"))
            figures["zeta"] = Lines("The risk parameter", "simulated transitions", "ζ", series, log_x=True)
        return figures

    def _descent(self, start: Tensor | None, start_cost: float) -> Optimum | None:
        found = descend(self.problem, self.exploration, start)
        return Optimum(min(found[1].cost.item(), start_cost), "local") if found else None

    def _statistics(self, exact: Conditioned) -> dict[str, Any]:
        return {}

    def _policy_figure(self, probabilities: np.ndarray) -> Figure:
        return HeatMap("The policy", "state", "action", probabilities.T, "probability")

    def _value_figure(self, log_values: np.ndarray) -> Figure:
        series = Series("learned", np.arange(len(log_values)), log_values)
        return Lines("The value function", "state", "log₁₀ V", [series])


def _misses(interval: list[float] | None, exact: float | None) -> bool:
    """By more than its own width, which chance does not explain."""
    if interval is None or exact is None:
        return False
    low, high = interval
    return max(low - exact, exact - high) > high - low
