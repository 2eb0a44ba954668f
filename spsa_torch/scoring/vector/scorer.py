"""Scores the policy of a `VectorSimulator`, and its baselines: on an exact model if it has one, else by simulation."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.exact.vector import LongRun, VectorModel
from spsa_torch.interfaces.randomness import derive_seed
from spsa_torch.interfaces.vector import Rule, VectorSimulator, defines
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.interfaces.vector_rules import as_actor, baseline_actors
from spsa_torch.policies.base import Policy
from spsa_torch.policies.vector import VectorPolicy
from spsa_torch.problems.building import shipped_name
from spsa_torch.problems.vector.base import EventSimulator
from spsa_torch.problems.vector.checker import examine
from spsa_torch.problems.vector.network import Network
from spsa_torch.reporting.curves import History
from spsa_torch.reporting.figures import Figure, Section, Table
from spsa_torch.scoring.base import Optimum, Score, Scorer
from spsa_torch.scoring.comparison import Comparison, PathCosts
from spsa_torch.scoring.vector.improvement import estimate_gap
from spsa_torch.scoring.vector.rollouts import quick_cost, simulate
from spsa_torch.scoring.vector.slices import Visits
from spsa_torch.scoring.vector.work import allowed_work

_QUICK_STATES = 10**5  # the most states of an exact cost for the learning curve
_BASELINE_STATES = 250_000  # and for a baseline


class _BaselineError(InputError):
    baseline: str


class VectorScorer(Scorer[VectorSimulator, Policy]):
    gap_advice = "Train for longer."
    gap_unknown = (
        "Fresh simulation could not tell how far the policy is from the best one. "
        "Train for longer, or raise score_budget."
    )
    curve_unknown = (
        "The learning curve is missing, or stops early. Each of its points comes from a few hundred steps of "
        "simulation, and this system does not settle, or end, that soon. The cost above is from a longer simulation."
    )

    def __init__(self, problem: VectorSimulator, seed: int, exploration: float = 0.0) -> None:
        super().__init__(problem, seed, exploration)
        self.dynamics = Dynamics(problem)
        self.shipped = shipped_name(problem) is not None  # a user's subclass may have other dynamics
        self.model: VectorModel | None = None
        if isinstance(problem, EventSimulator) and self.shipped and self.dynamics.average:
            self.model = problem.exact_model()
        self.cheap = self.model is None or self.model.quick
        self._comparison: Comparison | None = None  # of the policy that was scored last
        self._scored: Policy | None = None
        self._last_paths: Paths | None = None  # where its simulation has ended
        self._visits: tuple[Policy, Visits] | None = None
        self._budget = 10**5
        self._added: dict[str, Actor] = {}  # baselines beside the problem's own
        self._faults: list[str] = []  # of the baselines that have been left out
        # A narrow batch takes far longer for each transition than training did, and a network starts nearly settled.
        self._narrowest = 1 if isinstance(problem, Network) else 1 / 2

    @cached_property
    def baselines(self) -> dict[str, Actor]:
        """By name, with the names of the learned policy and of added ones kept free."""
        if self.shipped:  # theirs need no check, which would double their time
            own = {name: partial(_unchecked, rule) for name, rule in self.problem.baselines().items()}
            return {**own, **self._added}
        actors, taken = baseline_actors(self.dynamics), {"learned", *self._added}
        named = {name + " (baseline)" * (name in taken): actor for name, actor in actors.items()}
        return {name: partial(_answerable, name, actor) for name, actor in named.items()} | self._added

    def add_baseline(self, name: str, rule: Rule) -> None:
        rule = rule.on(self.problem).to(self.problem.device) if isinstance(rule, Policy) else rule
        self._added[name] = partial(_answerable, name, as_actor(self.dynamics, rule, name))

    def check_problem(self, common_random_numbers: bool) -> list[str]:
        return [] if self.shipped else examine(self.problem)

    def optimum(self) -> Optimum | None:
        cost = None if self.model is None or (self.hurried and not self.cheap) else self.model.optimum
        return None if cost is None else Optimum(cost, "exact")

    def cost(self, policy: Policy) -> float | None:
        actor = self._actor(policy)
        if (exact := self._exact(actor, _QUICK_STATES)) is not None:
            return exact.cost
        return quick_cost(self.dynamics, actor, derive_seed(self.seed, "curve"))

    def default_budget(self, trained: int) -> int:
        return min(max(trained // 12, 2 * 10**4), 2 * 10**7)

    def score(self, policy: Policy, budget: int) -> Score:
        """The policy and the baselines share `budget`."""
        if self.hurried:  # tuning and scoring them takes seconds
            self.baselines = {}
        actors = {"learned": self._actor(policy), **self.baselines}
        most = max(
            budget // 4, _QUICK_STATES
        )  # a state of an exact model takes the time of several transitions
        exact = {
            name: self._exact(actor, most if name == "learned" else min(most, _BASELINE_STATES))
            for name, actor in actors.items()
        }
        samples = {name: _exact_sample(found) for name, found in exact.items() if found is not None}
        self._last_paths, actors["learned"] = None, self._watched(actors["learned"])
        if rest := {name: actor for name, actor in actors.items() if name not in samples}:
            each = max(budget // len(actors), 10**4)
            samples |= self._simulate(rest, each, derive_seed(self.seed, "score"))
        self._budget, self._comparison = (
            budget,
            Comparison({name: samples[name] for name in ["learned", *self.baselines]}),
        )
        self._scored = policy
        own, metrics, notes = self._comparison["learned"], dict[str, Any](), []
        for name in self.baselines:
            mean, (low, high) = self._comparison.difference(name, "learned")
            metrics[f"baseline/{name}"] = self._comparison[name].cost
            metrics[f"baseline/{name}/excess_interval"] = [low, high]
            if high < -1e-9 * abs(self._comparison[name].cost):
                by = f", by {-mean:.3g}" if math.isfinite(mean) else ""
                notes.append(
                    f"The baseline {name!r} costs less than the learned policy{by}: train for longer."
                )
        self.metrics_in_sections = frozenset(metrics)
        interval, notes = None if exact["learned"] else own.interval, own.notes + notes + self._faults
        return Score(own.cost, interval, metrics, notes, rare_losses=own.rare_losses)

    def estimate_gap(self, policy: Policy, budget: int) -> float | None:
        """The larger of what fresh simulation finds, and what a baseline has surely saved in scoring."""
        gaps, table, settled = [], self._comparison, None
        # What an exact model has found has no say here.
        if table is not None and self.model is None and _same(policy, self._scored):
            if not math.isfinite(cost := table["learned"].cost):
                return math.inf if cost > 0 else None
            settled = self._last_paths if self.dynamics.average else None
            for name in table:
                mean, (low, _) = table.difference("learned", name)
                if low > 0 and math.isfinite(mean) and table[name].cost:
                    gaps.append(mean / abs(table[name].cost))
        work, trained = (
            (allowed_work(*self.training), self.training[0]) if self.training else (math.inf, None)
        )
        actor = self._quick_actor(policy)
        found = estimate_gap(self.dynamics, actor, budget, self.seed, settled, work, trained)
        return max(gaps if found is None else [found, *gaps], default=None)

    def savings(self, policy: Policy, other: Policy, budget: int) -> np.ndarray:
        actors = {"policy": self._actor(policy), "other": self._actor(other)}
        costs = simulate(
            self.dynamics, actors, budget // 2, derive_seed(self.seed, "savings"), self._narrowest
        )
        with np.errstate(invalid="ignore"):  # both may be unstable
            return costs["other"].values - costs["policy"].values

    def sections(self, policy: Policy) -> list[Section]:
        aim = Section("The cost", f"Every cost in this report is {_aim(self.problem)}.")
        if self._comparison is None or not self.baselines:
            return [aim]
        text = "A figure with ± is simulated, with its 95% interval, and differences are on common random numbers."
        text = " ".join([text, *self._comparison.remarks()])
        return [aim, Section("Baselines", text, self._comparison.table())]

    def policy_table(self, policy: Policy) -> Table:
        return self._visited(policy).table()

    def figures(self, policy: Policy, values: Tensor | None, history: History) -> dict[str, Figure]:
        scores = self._comparison
        best = [] if scores is None else sorted(self.baselines, key=lambda name: scores[name].cost)[:1]
        return self._visited(policy).figures({name: self.baselines[name] for name in best})

    def _simulate(self, actors: dict[str, Actor], budget: int, seed: int) -> dict[str, PathCosts]:
        """A baseline that fails in a state which the checker never saw is left out, lest the run be lost with it."""
        while True:
            try:
                return simulate(self.dynamics, actors, budget, seed, self._narrowest, self.hurried)
            except _BaselineError as error:
                actors = {name: actor for name, actor in actors.items() if name != error.baseline}
                del self.baselines[error.baseline]
                self._faults.append(f"The baseline {error.baseline!r} is left out: {error}")

    def _actor(self, policy: Policy) -> Actor:
        return lambda paths: policy(*paths.arguments)

    def _quick_actor(self, policy: Policy) -> Actor:
        """Without the checks of its arguments, which take a third of a call on few paths."""
        if not isinstance(policy, VectorPolicy) or policy.decider is None or policy.needs:
            return self._actor(policy)
        choose = policy.decider.frozen()
        return lambda paths: choose(paths.state.double(), paths.period, None)

    def _watched(self, actor: Actor) -> Actor:
        def act(paths: Paths) -> Tensor:
            self._last_paths = paths
            return actor(paths)

        return act

    def _exact(self, actor: Actor, most_states: int) -> LongRun | None:
        if self.model is None:
            return None
        try:
            return self.model.evaluate(
                lambda state: actor(Paths(state.to(self.problem.device))).cpu(), most_states
            )
        except _BaselineError:  # perhaps in a state that it never visits
            return None

    def _visited(self, policy: Policy) -> Visits:
        if self._visits is None or self._visits[0] is not policy:
            steps = min(self.problem.horizon or max(self._budget // 2000, 100), 2000)
            paths = min(max(self._budget // (8 * steps), 32), 256)
            seed = derive_seed(self.seed, "visits")
            self._visits = policy, Visits(self.dynamics, self._actor(policy), seed, paths, steps)
        return self._visits[1]


def _aim(problem: VectorSimulator) -> str:
    if problem.discount is None and problem.horizon is None:
        return "a long-run average: per step or, if steps have durations, per unit of time"
    total = "an expected total from the first state"
    if problem.horizon is not None:
        total += f", over {problem.horizon:,} periods"
    if defines(problem, "terminal"):
        total += ", up to a terminal state"
    return total if problem.discount in (None, 1) else f"{total}, with a discount of {problem.discount}"


def _same(policy: Policy, other: Policy | None) -> bool:
    if policy is other:
        return True
    ours, theirs = policy.state_dict(), {} if other is None else other.state_dict()
    return bool(ours) and ours.keys() == theirs.keys() and all(ours[key].equal(theirs[key]) for key in ours)


def _answerable(name: str, baseline: Actor, paths: Paths) -> Tensor:
    try:
        return baseline(paths)
    except Exception as cause:
        error = _BaselineError(str(cause) if isinstance(cause, InputError) else repr(cause))
        error.baseline = name
        raise error from cause


def _unchecked(rule: Rule, paths: Paths) -> Tensor:
    return rule(paths.state)


def _exact_sample(found: LongRun) -> PathCosts:
    if found.cut < 1e-8:
        return PathCosts.single(found.cost)
    return PathCosts.single(
        found.cost,
        "The exact model is cut off far out, which may make this cost low by up to a few parts in 10⁴.",
    )
