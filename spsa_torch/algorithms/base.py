"""What the trainer needs of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from spsa_torch._errors import DivergedError, InputError
from spsa_torch._jit import kernel
from spsa_torch.interfaces.randomness import stream
from spsa_torch.optim import PowerLaw
from spsa_torch.options.base import Schedule
from spsa_torch.policies.base import Policy

UNLIMITED = 2**61
"""The budget of a method that follows the clock, when only its time is limited."""


@dataclass(frozen=True)
class Diagnostics:
    """What a method says of its own run. It joins the scorer's metrics and notes in the result."""

    metrics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    notes_on_rare_losses: list[str] = field(default_factory=list)
    """Further notes, for when scoring shows that the policy meets rare, large costs."""


class Algorithm(nn.Module, ABC):
    """A method that advances in steps, built as ``Method(problem, options, seed, budget)``.

    All of its state is in its `state_dict`: buffers and parameters, the attributes that are generators or
    optimizers, and the plain attributes named in `saved`. The steps do not know when the trainer pauses
    them, so results depend on neither logging nor resuming.

    The constructor may plan by the budget, which is None for the method's own. A resumed run is built
    with its first budget again, and only then given a larger one.
    """

    saved: ClassVar[tuple[str, ...]] = ()
    budget: int
    imitates_start = False
    """Whether `start_from` has fitted its policy to the rule, rather than copied the rule."""
    follows_clock: ClassVar[bool] = False
    """Whether it schedules its gains by `progress`. Any other method gets a time limit as a budget."""
    time_share = 0.0
    """The share of the time limit that is spent, if there is one. The trainer sets it before each step."""
    reviewed = 0
    """How many of its transitions have estimated its gap, to decide whether it goes on."""
    gap_advice = ""
    """What to do about a large gap, if that differs from what its family's scorer says."""
    threads = 1
    """How many threads torch may use in its steps."""
    common_random_numbers = False
    """Whether it compares simulations on the same random numbers, which the simulator must then allow."""
    exploration = 0.0
    """The uniform distribution's share of every policy that the method can hand over."""

    def __init__(self, problem: nn.Module, seed: int) -> None:
        super().__init__()
        self.__dict__["problem"] = problem  # not a submodule: a checkpoint holds no copy of the problem
        self.generator = stream(seed, "training")
        self.updates = 0
        self.transitions = 0
        self.converged = False

    @property
    @abstractmethod
    def step_cost(self) -> int:
        """The most transitions that the next step can simulate."""

    @abstractmethod
    def step(self) -> None:
        """Do some milliseconds of work at most, and count it in `updates` and `transitions`.

        Raise `DivergedError` rather than keep a number that is not finite.
        """

    @abstractmethod
    def policy(self) -> Policy:
        """The policy to hand over if the run ended now."""

    def start_from(self, rule: Callable[..., Any]) -> Policy | None:
        """Before the first step: begin at this rule, which is called as the finished policy would be.

        It returns the rule as a finished policy, which the run hands back unless it has learned a better one.
        A method that can only imitate the rule returns None, and its `policy` then stands in for the rule.
        """
        raise InputError("this method cannot start from a given policy: leave out start")

    def before_restoring(self, state: dict[str, Any], start: Callable[..., Any] | None) -> None:
        """A resumed run is about to load `state`. Take any code that it lacks from `start`, if that is given again."""
        return

    def close(self) -> None:
        """Release what it holds outside Python, such as processes. It may be stepped again afterwards."""
        return

    def values(self) -> Tensor | None:
        """The learned critic, a number per state."""
        return None

    def scalars(self) -> dict[str, float]:
        """Current gains and diagnostics, by TensorBoard tag."""
        return {}

    def observed_cost(self) -> float | None:
        """The mean cost of its latest simulations, for the learning curve where the scorer has no quick figure."""
        return None

    def diagnostics(self) -> Diagnostics:
        """It is asked for once the run has ended, and must leave the state as it is."""
        return Diagnostics()

    @property
    def open_ended(self) -> bool:
        """Whether it was given no budget, and moves its own as the run goes. `set_budget` ends that."""
        return False

    @property
    def progress(self) -> float:
        """From 0 to 1: the share that is spent of the budget or of the time limit, whichever is larger."""
        return min(max(self.transitions / self.budget, self.time_share), 1.0)

    @property
    def finished(self) -> bool:
        return self.converged or self.time_share >= 1 or self.transitions + self.step_cost > self.budget

    def advance(self, until: float) -> None:
        """Step until this many transitions have been simulated, or the run has finished."""
        while self.transitions < until and not self.finished:
            self.step()

    def set_budget(self, budget: int) -> None:
        if self.transitions == 0 and budget < self.step_cost:
            raise InputError(
                f"a budget of {budget} is too small: the first step alone simulates {self.step_cost} transitions"
            )
        self.budget = budget

    def count(self, updates: int) -> None:
        """Record a step that made this many updates at its full cost."""
        state = self.__dict__  # nn.Module's __setattr__ would cost more than a small tensor operation
        state["transitions"] += self.step_cost
        state["updates"] += updates

    def require_finite(self, what: str, tensor: Tensor) -> None:
        if not _bounded(tensor.numpy()):
            raise DivergedError(f"{what} diverged at update {self.updates}")

    def get_extra_state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in ("updates", "transitions", "converged", *self.saved)}
        for name, value in vars(self).items():
            if isinstance(value, torch.Generator):
                state[name] = value.get_state()
            elif isinstance(value, Optimizer):
                state[name] = value.state_dict()
        return state

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            current = getattr(self, name)
            if isinstance(current, torch.Generator):
                current.set_state(value)
            elif isinstance(current, Optimizer):
                current.load_state_dict(value)
            else:
                setattr(self, name, value)


def power_law(schedule: Schedule, stretch: float = 1.0) -> PowerLaw:
    """The gain that an option describes, on a clock that runs `stretch` times slower."""
    return PowerLaw(
        schedule.initial, schedule.exponent, schedule.timescale * stretch, schedule.hold * stretch
    )


@kernel
def _bounded(values: np.ndarray) -> bool:
    """Far below overflow, so that squares of what passes stay finite too. NaN fails."""
    bounded = True
    for value in values.flat:
        bounded &= abs(value) < 1e100
    return bounded
