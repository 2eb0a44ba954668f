"""What the trainer needs to score and draw a policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

import numpy as np
from torch import Tensor

from spsa_torch.interfaces.problem import Problem
from spsa_torch.policies.base import Policy
from spsa_torch.reporting.curves import History
from spsa_torch.reporting.figures import Figure, Section, Table

SomeProblem = TypeVar("SomeProblem", bound=Problem)
SomePolicy = TypeVar("SomePolicy", bound=Policy)


@dataclass(frozen=True)
class Optimum:
    cost: float
    method: Literal["exact", "local"]


@dataclass(frozen=True)
class Score:
    cost: float
    interval: tuple[float, float] | None = None
    """The 95% interval of a simulated cost; None for an exact one."""
    metrics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """Whole sentences that the user should see with the result."""
    optimum: Optimum | None = None
    """What a local search finds from the policy. The result has the better of this and `Scorer.optimum`."""
    rare_losses: bool = False
    """Whether a few of the simulated paths cost far more than the rest."""


class Scorer(ABC, Generic[SomeProblem, SomePolicy]):
    """Scores finished policies of one problem, wherever they come from. It never sees a learner.

    Args:
        problem: The problem, which the scorer may refuse.
        seed: Fixes its simulations, on streams that no learner uses.
        exploration: The optimum is sought among the policies that give this share to the uniform distribution.
    """

    cheap = True
    """Whether `optimum` and `cost` are quick enough to call during training."""
    hurried = False
    """Set once the run is interrupted: baselines, or an optimum that is not `cheap`, are then not worth the wait."""
    training: tuple[int, int] | None = None
    """The run's transitions and updates, if they are to limit the work of `estimate_gap`."""
    checked = 0
    """The fewest transitions that the check of a user's problem simulates."""
    ample = 2 * 10**6
    """Transitions that are enough for `estimate_gap`, unless training took over ten times as many."""
    gap_advice = "Raise the budget."
    """What to do about a large gap."""
    gap_unknown = ""
    """A note for when `estimate_gap` gives None, if that is worth one."""
    curve_unknown = ""
    """What the report says where the learning curve is missing, or stops before the end of the run."""
    metrics_in_sections: frozenset[str] = frozenset()
    """The metrics of the last score that `sections` show, so that the report need not list them again."""

    def __init__(self, problem: SomeProblem, seed: int, exploration: float = 0.0) -> None:
        self.problem, self.seed, self.exploration = problem, seed, exploration

    @property
    def listed_states(self) -> int | None:
        """How many states the results list, if the problem has added some of its own at the end."""
        return None

    def adopt(self, policy: SomePolicy) -> None:
        """Seek the optimum among the policies of this one's form. A run gives its first policy."""
        return

    def add_baseline(self, name: str, rule: Callable[..., Any]) -> None:
        """Score this rule beside every policy, in a family that has baselines."""
        return

    def check_problem(self, common_random_numbers: bool) -> list[str]:
        """Refuse a problem that cannot be learned from, and return notes on what is only doubtful."""
        return []

    @abstractmethod
    def optimum(self) -> Optimum | None:
        """The best cost in the policies' class, if known. It is asked for once."""

    @abstractmethod
    def cost(self, policy: SomePolicy) -> float | None:
        """The cost for the learning curve: exact, or a quick estimate, or None."""

    def default_budget(self, trained: int) -> int:
        """How many transitions to spend on scoring a policy that was trained on this many."""
        return trained

    @abstractmethod
    def score(self, policy: SomePolicy, budget: int) -> Score:
        """The exact cost or, failing that, an estimate from about `budget` fresh transitions."""

    def gap_budget(self, trained: int, reviewed: int = 0) -> int:
        """The transitions for `estimate_gap`, given those of training and those among them that estimated the gap.

        All estimates together take a quarter of the run, with its check and its scoring, and less of a long one.
        """
        others = self.checked + trained - reviewed + self.default_budget(trained)
        return min(others // 3 - reviewed, max(trained // 10, self.ample))

    def estimate_gap(self, policy: SomePolicy, budget: int) -> float | None:
        """The share that a better policy could still save, from about `budget` fresh transitions alone."""
        return None

    @property
    def notes_gap(self) -> bool:
        """Whether a large gap gets a note."""
        return type(self).estimate_gap is not Scorer.estimate_gap

    def savings(self, policy: SomePolicy, other: SomePolicy, budget: int) -> np.ndarray | None:
        """Independent estimates of how much less `policy` costs than `other`, on common random numbers."""
        return None

    def check_estimates(self, estimates: Mapping[str, Any], score: Score) -> list[str]:
        """Notes on where a method's own estimates, its metrics, disagree with its policy's score."""
        return []

    @abstractmethod
    def policy_table(self, policy: SomePolicy) -> Table:
        """The contents of ``policy.csv``."""

    @abstractmethod
    def figures(self, policy: SomePolicy, values: Tensor | None, history: History) -> dict[str, Figure]:
        """The report's pictures beside the learning curve, by TensorBoard tag. `values` are the critic's."""

    def close(self) -> None:
        """End the processes that scoring or drawing has started, if any."""
        return

    def sections(self, policy: SomePolicy) -> list[Section]:
        """Further parts of the report, after the result."""
        return []
