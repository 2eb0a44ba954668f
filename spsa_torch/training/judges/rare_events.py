"""Scores the policy of a `RareEventProblem` exactly, and estimates the event's probability under it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.algorithms.rare_events.actor_critic import TwistedActorCritic
from spsa_torch.algorithms.rare_events.base import RareEventMethod
from spsa_torch.algorithms.rare_events.importance_sampling import ImportanceSampler
from spsa_torch.algorithms.rare_events.three_timescale import ThreeTimescale
from spsa_torch.algorithms.rare_events.twist import Twist
from spsa_torch.exact.rare_events import descend, event_probability, one_step_costs
from spsa_torch.exact.twist import Conditioned, condition, plain_cost
from spsa_torch.interfaces.randomness import derive_seed, stream
from spsa_torch.interfaces.rare_events import RareEventProblem
from spsa_torch.optim._verdict import CrossCheck, compare
from spsa_torch.policies.randomised import Corner
from spsa_torch.problems.routing import Routing
from spsa_torch.reporting.figures import Figure, HeatMap, Lines, Series, Table
from spsa_torch.training.judges.base import History, Judge, Optimum, Score

# Beyond this many transitions that can happen, an exact solve is too slow for the learning curve or a descent.
_MOST_EDGES = 10**6
# Descent needs every action in use, or the event may become impossible.
_LEAST_EXPLORATION = 1e-4
_MOST_BLOCKS, _MOST_CYCLES = 800, 64  # for a cross-check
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


def judge(problem: RareEventProblem, algorithm: RareEventMethod, seed: int) -> "RareEventJudge":
    kind = RoutingJudge if isinstance(problem, Routing) else RareEventJudge
    return kind(problem, algorithm, seed)


class RareEventJudge(Judge):
    def __init__(self, problem: RareEventProblem, algorithm: RareEventMethod, seed: int) -> None:
        self.problem, self.algorithm, self.seed = problem, algorithm, seed
        self.cheap = len(problem.target) <= _MOST_EDGES
        self.latest: Conditioned | None = None

    def optimum(self) -> Optimum | None:
        return self._descent(None, math.inf)

    def _descent(self, start: Tensor | None, start_cost: float) -> Optimum | None:
        exploration = max(self.algorithm.exploration, _LEAST_EXPLORATION)
        found = self.cheap and descend(self.problem, exploration, start)
        return Optimum(min(found[1].cost.item(), start_cost), "local") if found else None

    def cost(self) -> float | None:
        try:
            self.latest = condition(self.problem, self.algorithm.probabilities(), self.latest)
        except InputError:
            return None
        return float(self.latest.cost)

    def score(self) -> Score:
        policy, twist = self.algorithm.probabilities(), self.algorithm.twist()
        metrics = {"zeta": twist.zeta, "rate": twist.rate, "probability": None, "probability_interval": None}
        try:
            exact = condition(self.problem, policy)  # from no guess, so that logging changes no digit
        except InputError as error:
            return Score(math.nan, metrics=metrics, notes=[f"The learned policy has no cost, since {error}."])
        sampled, notes = self._sample(policy, twist)
        metrics |= sampled | {
            "exact_zeta": float(exact.zeta),
            "exact_rate": float(exact.rate),
            "exact_probability": event_probability(self.problem, policy),
            "plain_cost": plain_cost(self.problem, policy),
        }
        notes += [_NOT_RARE] * bool(exact.zeta == 0) + [_TWO_PHASES] * exact.two_phases
        if abs(twist.zeta - exact.zeta) > _ZETA_ERROR * max(float(exact.zeta), 0.1 / self.problem.span):
            notes.append(f"The twist has not settled: ζ is {twist.zeta:.4g}, and should be {exact.zeta:.4g}.")
        if _misses(sampled.get("probability_interval"), metrics["exact_probability"]):
            notes.append(_MISSED)
        cost, metrics = float(exact.cost), metrics | self._statistics(exact)
        return Score(cost, metrics=metrics, notes=notes, optimum=self._descent(policy, cost))

    def policy_table(self) -> Table:
        columns = ["state", *(f"P(action {action})" for action in range(self.problem.actions))]
        return Table(columns, [[state, *law] for state, law in enumerate(self.algorithm.policy().table())])

    def figures(self, history: History) -> dict[str, Figure]:
        figures = self._maps(self.algorithm.probabilities().numpy(), self.algorithm.values().log10().numpy())
        if history:
            x, zetas = ([row[tag] for row in history] for tag in ("transitions", "twist/zeta"))
            series = [Series("learned", x, zetas)]
            if self.cost() is not None and self.latest is not None:
                exact = [float(self.latest.zeta)] * 2
                series.append(Series("exact, for the final policy", [x[0], x[-1]], exact, "reference"))
            figures["zeta"] = Lines("The risk parameter", "simulated transitions", "ζ", series, log_x=True)
        return figures

    def cross_checks(self) -> list[CrossCheck]:
        if self.problem.feasible.sum(1).max() == 1:
            raise InputError("no state has a choice of actions, so there is no gradient to check")
        if isinstance(self.algorithm, ThreeTimescale):
            return [self._myopic_check(self.algorithm)]
        assert isinstance(self.algorithm, TwistedActorCritic)
        return [self._conditioned_check(self.algorithm, self.seed, thorough=True)]

    def running_check(self) -> CrossCheck | None:
        if not isinstance(self.algorithm, TwistedActorCritic) or (self.latest and self.latest.two_phases):
            return None
        seed = derive_seed(self.seed, f"check {self.algorithm.transitions}")
        try:
            return self._conditioned_check(self.algorithm, seed, thorough=False)
        except InputError:
            return None

    @torch.enable_grad()
    def _conditioned_check(self, algorithm: TwistedActorCritic, seed: int, thorough: bool) -> CrossCheck:
        policy, mixture = algorithm.current().requires_grad_(), algorithm.mixture
        exact = condition(self.problem, policy, self.latest)
        if exact.two_phases:
            raise InputError("the conditioned cost is too ill-conditioned here to have a gradient to check")
        return compare(
            "The critics' estimator against the gradient of the conditioned cost",
            algorithm.rehearse(seed, settle=thorough),
            mixture.coordinates(torch.autograd.grad(exact.cost, policy)[0], mixture.start()),
            most_samples=_MOST_BLOCKS if thorough else 2,
            names=self._entry_names(),
        )

    def _myopic_check(self, algorithm: ThreeTimescale) -> CrossCheck:
        corner, exact = Corner(self.problem.feasible), condition(self.problem, self.problem.uniform_policy())
        with torch.enable_grad():
            policy = corner.law(corner.start()).requires_grad_()
            (gradient,) = torch.autograd.grad((policy * one_step_costs(self.problem)).sum(), policy)
        twist = Twist(float(exact.zeta), float(exact.rate), exact.log_values.nan_to_num(neginf=0.0))
        return compare(
            "The estimator (8) against its own target, the gradient of the plain one-step costs",
            algorithm.rehearse(twist, self.seed),
            corner.coordinates(gradient, corner.start()),
            most_samples=_MOST_CYCLES,
            names=self._entry_names(),
        )

    def _entry_names(self) -> list[str]:
        return [
            f"state {i}, action {a}" for i in range(self.problem.states) for a in range(self.problem.actions)
        ]

    def _sample(self, policy: Tensor, twist: Twist) -> tuple[dict[str, Any], list[str]]:
        options = self.algorithm.options
        sampler = ImportanceSampler(self.problem, policy, twist, stream(self.seed, "score"))
        if options.fit_horizon:
            sampler.fit_horizon(options.probability_budget)
        sample = sampler.estimate(options.probability_precision, options.probability_budget)
        metrics: dict[str, Any] = {
            "probability_paths": sample.paths,
            "probability_transitions": sample.transitions,
            "probability_converged": sample.converged,
        }
        if math.isfinite(sample.log_probability):
            metrics |= {
                "probability": sample.probability,
                "probability_interval": list(sample.interval),
                "log_probability": sample.log_probability,
            }
        unfinished = (
            f"The probability's interval is not within {100 * options.probability_precision:g}%, or rests on too "
            f"few paths, after {sample.paths:,} of them: raise probability_budget, or train for longer."
        )
        return metrics, [] if sample.converged else [unfinished]

    def _statistics(self, exact: Conditioned) -> dict[str, Any]:
        return {}

    def _maps(self, policy: np.ndarray, log_values: np.ndarray) -> dict[str, Figure]:
        values = Series("learned", np.arange(len(log_values)), log_values)
        return {
            "policy": HeatMap("The policy", "state", "action", policy.T, "probability"),
            "values": Lines("The value function", "state", "log₁₀ V", [values]),
        }


class RoutingJudge(RareEventJudge):
    problem: Routing

    def policy_table(self) -> Table:
        rows = zip(self.problem.flows.tolist(), self.algorithm.policy().table(), strict=True)
        columns = ["state", "x1", "x2", "P(link 1)", "P(link 2)"]
        return Table(columns, [[state, *flows, *law] for state, (flows, law) in enumerate(rows)])

    def _statistics(self, exact: Conditioned) -> dict[str, Any]:
        return {"mean_flows": (exact.law @ self.problem.flows.double()).tolist()}

    def _maps(self, policy: np.ndarray, log_values: np.ndarray) -> dict[str, Figure]:
        return {
            "policy": link_map("The policy", policy[:, 0], "probability of link 1"),
            "values": link_map("The value function", log_values, "log₁₀ V"),
        }


def _misses(interval: list[float] | None, exact: float | None) -> bool:
    """By more than its own width, which chance does not explain."""
    if interval is None or exact is None:
        return False
    low, high = interval
    return max(low - exact, exact - high) > high - low


def link_map(title: str, by_state: np.ndarray, label: str) -> HeatMap:
    """A number for each state of the routing problem."""
    size = math.isqrt(len(by_state))
    return HeatMap(title, "flows on link 2", "flows on link 1", by_state.reshape(size, size), label)
