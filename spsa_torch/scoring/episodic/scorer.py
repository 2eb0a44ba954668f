"""Scores the policy of an `Episodic` problem: by its exact cost if it has one, and else by new episodes."""

import copy
from functools import cached_property

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.algorithms.episodic.weights import Weights, initial_policy
from spsa_torch.interfaces.episodic import Episodic, action_law, first_states, transition
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.user_code import global_randomness
from spsa_torch.policies.episodic import ModulePolicy
from spsa_torch.reporting.curves import History
from spsa_torch.reporting.figures import Figure, Lines, Series, Table
from spsa_torch.scoring.base import Optimum, Score, Scorer
from spsa_torch.scoring.comparison import PathCosts

_FEWEST_EPISODES, _LARGEST_BATCH = 64, 8192


class EpisodicScorer(Scorer[Episodic, ModulePolicy]):
    """A policy is the problem's own module with other weights."""

    def __init__(self, problem: Episodic, seed: int, exploration: float = 0.0) -> None:
        super().__init__(problem, seed, exploration)
        self.weights = Weights(initial_policy(problem, stream(seed, "policy")))
        self.start, self.box = self.weights.read(), self.weights.box(problem.bounds)
        self.has_exact_cost = problem.exact_cost(self.weights.module) is not None
        if self.has_exact_cost:
            self.exact(self.start)  # a faulty one is refused before training

    def adopt(self, policy: ModulePolicy) -> None:
        """Two calls of ``make_policy`` may differ in what is not trained, such as random features from NumPy."""
        if policy.module is not None:
            self.weights = Weights(copy.deepcopy(policy.module))
            self.start = self.weights.read()

    @torch.enable_grad()
    def exact(self, point: Tensor) -> tuple[float, Tensor]:
        """The mean cost of an episode (χ) and its gradient."""
        self.weights.write(point)
        cost = self.problem.exact_cost(self.weights.module)
        if not (isinstance(cost, Tensor) and cost.numel() == 1 and cost.requires_grad):
            raise InputError(
                f"{type(self.problem).__name__}.exact_cost must return one number, as a tensor that is "
                f"differentiable in the policy's parameters; got {cost!r}"
            )
        return cost.item(), self.weights.gradient(cost.reshape(()))

    @cached_property
    def best(self) -> Tensor:
        """The minimum that L-BFGS finds on the exact cost, from where training starts."""

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient = self.exact(torch.tensor(point))
            return cost, gradient.numpy()

        bounds = scipy.optimize.Bounds(self.box.low.numpy(), self.box.high.numpy())
        found = scipy.optimize.minimize(
            objective, self.start.numpy(), method="L-BFGS-B", jac=True, bounds=bounds, options={"maxfun": 500}
        )
        return torch.tensor(found.x)

    def sloping_point(self) -> tuple[Tensor, str]:
        """Where to check a gradient, and a name for that place."""
        return self.start, "the start"

    def optimum(self) -> Optimum | None:
        return Optimum(self.exact(self.best)[0], "local") if self.has_exact_cost else None

    def cost(self, policy: ModulePolicy) -> float | None:
        return self.exact(policy.vector())[0] if self.has_exact_cost else None

    def default_budget(self, trained: int) -> int:
        return min(max(trained // 4, min(trained, 10**5)), 4 * 10**6)

    def score(self, policy: ModulePolicy, budget: int) -> Score:
        if (cost := self.cost(policy)) is not None:
            return Score(cost)
        return PathCosts(self._costs([policy], budget, "score")[0]).score()

    def savings(self, policy: ModulePolicy, other: ModulePolicy, budget: int) -> np.ndarray:
        first, second = self._costs([policy, other], budget // 2, "savings")
        return second - first

    def _costs(self, policies: list[ModulePolicy], budget: int, purpose: str) -> np.ndarray:
        """(policies, episodes). None is cut short, so a small first batch shows how many the budget pays for."""

        def batch(count: int, number: int) -> tuple[np.ndarray, int]:
            found = []
            for policy in policies:
                self.weights.write(policy.vector())
                found.append(
                    play_episodes(
                        self.problem, self.weights.module, count, stream(self.seed, f"{purpose} {number}")
                    )
                )
            return np.stack([costs for costs, _ in found]), max(transitions for _, transitions in found)

        first, spent = batch(_FEWEST_EPISODES, 0)
        more = (budget - spent) * _FEWEST_EPISODES // spent
        starts = range(0, more, _LARGEST_BATCH)
        return np.hstack([first, *(batch(min(_LARGEST_BATCH, more - done), 1 + done)[0] for done in starts)])

    def policy_table(self, policy: ModulePolicy) -> Table:
        return Table(
            ["parameter", "value"], list(zip(self.weights.entry_names(), policy.table(), strict=True))
        )

    def figures(self, policy: ModulePolicy, values: Tensor | None, history: History) -> dict[str, Figure]:
        shown = np.arange(0, len(self.start), 1 + len(self.start) // 2000)
        points = {"learned": policy.vector(), "start": self.start}
        series = [Series(label, shown, point.numpy()[shown], "points") for label, point in points.items()]
        names = self.weights.entry_names() if len(shown) <= 6 else None
        return {"policy": Lines("The policy's parameters", "entry", "value", series, x_ticks=names)}


@torch.no_grad()
def play_episodes(
    problem: Episodic, policy: torch.nn.Module, count: int, generator: torch.Generator
) -> tuple[Tensor, int]:
    """The costs of `count` new episodes, and how many transitions they took."""
    totals, live, age, transitions = torch.zeros(count, dtype=torch.float64), torch.arange(count), 0, 0
    with global_randomness(generator):
        state = first_states(problem, count, generator)
        while len(live):
            state, cost, done = transition(problem, state, action_law(policy, state).sample(), age, generator)
            totals[live] += cost
            transitions += len(live)
            state, live, age = state[~done], live[~done], age + 1
    return totals, transitions
