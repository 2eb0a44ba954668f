"""What the methods for a `Simulator` share."""

from abc import abstractmethod
from typing import ClassVar

from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.algorithms.base import UNLIMITED, Algorithm, Diagnostics
from spsa_torch.algorithms.tabular.gap import estimate_gap
from spsa_torch.algorithms.tabular.sampling import Sampler
from spsa_torch.interfaces.actions import Choices, Grid
from spsa_torch.interfaces.tabular import Simulator
from spsa_torch.optim import Box
from spsa_torch.policies.tabular import TabularPolicy

_CAP = 4  # times the usual budget, that a run without one may take
_REVIEW_SHARE = 1 / 12  # of the transitions so far


class TabularMethod(Algorithm):
    """The registry says which actions each method takes, and a run refuses the others before it builds one."""

    saved: ClassVar[tuple[str, ...]] = ("budget", "next_review", "reviewed")
    lenience: ClassVar[int] = 10
    """How many times its target the gap must be for a run to go on beyond the usual budget."""
    problem: Simulator
    sampler: Sampler
    next_review: int | None = None
    """The transitions after which the gap is next estimated; None if the budget is fixed."""

    @abstractmethod
    def table(self) -> TabularPolicy:
        """The policy to hand over, by the states' numbers."""

    def policy(self) -> TabularPolicy:
        return self.table().over(self.problem.tuple_states)

    def stop_by_gap(self, target: float | None, earliest: int = 0) -> None:
        """Take the budget for the usual one, and let `review` move it, once past `earliest` transitions."""
        if target is not None:
            self.target_gap, self.usual_budget = target, self.budget
            self.next_review = max(self.sampler.large_budget // 8, earliest)

    @property
    def open_ended(self) -> bool:
        return self.next_review is not None

    def set_budget(self, budget: int) -> None:
        super().set_budget(budget)
        self.next_review = None

    @property
    def review_is_due(self) -> bool:
        if self.next_review is None or self.converged:
            return False
        if self.transitions + self.step_cost > self.budget:
            return self.budget < _CAP * self.usual_budget
        return self.transitions >= self.next_review

    @property
    def awaits_rare_costs(self) -> bool:
        """Whether it has met costs so large and rare that the smaller sample of a review may hold none."""
        return False

    def review(self) -> None:
        """After a step: whenever the run has doubled, estimate the gap, and so end the run or double its budget.

        The estimate's transitions count, and are added to the budget so that they cost no update.
        """
        if not self.review_is_due:
            return
        at_the_end = self.transitions + self.step_cost > self.budget
        budget = int(_REVIEW_SHARE * self.transitions)
        gap, spent, _ = estimate_gap(self.problem, self.policy(), budget, self.generator, self.sampler.sample)
        self.transitions, self.reviewed = self.transitions + spent, self.reviewed + spent
        self.next_review = UNLIMITED if at_the_end else 2 * self.transitions
        small = gap is not None and gap <= self.target_gap * (self.lenience if at_the_end else 1)
        if small and not self.awaits_rare_costs:
            self.budget = self.transitions
        else:
            self.budget = min(self.budget * (2 if at_the_end else 1) + spent, _CAP * self.usual_budget)
            self.budget = max(self.budget, self.transitions)

    def diagnostics(self) -> Diagnostics:
        """The metrics are the papers' measures of convergence."""
        group = "convergence/"
        return Diagnostics(
            {tag.removeprefix(group): value for tag, value in self.scalars().items() if tag.startswith(group)}
        )


def finite_actions(problem: Simulator) -> tuple[Grid | Choices, Tensor]:
    """The space, and the mask (states, actions) of what is feasible."""
    if isinstance(problem.actions, Box) or problem.feasible is None:
        raise TypeError(f"expected finite actions, got {problem.actions}")
    return problem.actions, problem.feasible


def reference_state(problem: Simulator, chosen: int | None) -> int:
    """A terminal state, whose value is known to be zero, if there is one; else the middle one."""
    if chosen is None:
        return int(problem.terminal.byte().argmax()) if problem.terminal.any() else problem.states // 2
    if chosen >= problem.states:
        raise InputError(f"reference_state must lie between 0 and {problem.states - 1}, got {chosen}")
    return chosen
