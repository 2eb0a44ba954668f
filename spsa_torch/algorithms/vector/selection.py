"""Which policy to hand over: the latest that a paired test does not find worse than the best so far."""

import copy
import math

from torch import Tensor, nn

from spsa_torch.algorithms.vector.stage import Stage
from spsa_torch.interfaces.vector_dynamics import Dynamics
from spsa_torch.policies.vector_networks import Decider

_STANDARD_ERRORS = 2.5
_SHARE = 0.05  # of the transitions go to trials
_LONGEST_WAIT = 0.15  # of the run, between two trials; more in a run of few updates
_SHORTEST, _LONGEST = 64, 4000  # steps of a trial
_BRIEFEST = 16  # steps, where the shortest would take over a tenth of the run so far


class Timetable(nn.Module):
    """When a trial is due, and how long it is. Its methods take the transitions that the run has simulated.

    Args:
        dynamics: Of the problem.
        paths: How many each policy runs in a trial.
    """

    def __init__(self, dynamics: Dynamics, paths: int) -> None:
        super().__init__()
        problem = dynamics.problem
        self.paths, self.average = paths, dynamics.average
        self.open_ended = dynamics.can_end and problem.horizon is None
        counting = math.ceil(6 / max(1 - (problem.discount or 1.0), 1e-9))  # steps, until e⁻⁶ is left
        self.longest = min(problem.horizon or _LONGEST, counting)
        self.tried_at, self.closed = 0, False

    def steps(self, transitions: int) -> int:
        """Trials grow with the run. One of a total cost is given more, so that the critic need not finish it."""
        affordable = transitions // (2 * self.paths * (100 if self.average else 25))
        least = min(max(transitions // (2 * self.paths * 10), _BRIEFEST), _SHORTEST)
        return min(max(affordable, least), self.longest)

    def cost(self, transitions: int) -> int:
        return 2 * self.paths * self.steps(transitions)

    def closing(self, transitions: int, progress: float, update_cost: int) -> bool:
        """Whether there is only just room for one more trial."""
        return progress * (1 + 1.5 * (self.cost(transitions) + update_cost) / transitions) >= 1

    def due(self, transitions: int, stage: Stage, update_cost: int) -> bool:
        since, cost, progress = transitions - self.tried_at, self.cost(transitions), stage.progress
        if self.closing(transitions, progress, update_cost):
            return not self.closed or since > 3 * cost
        overdue = progress * since / transitions > _LONGEST_WAIT * stage.haste and since > 3 * cost
        return overdue or _SHARE * since > cost

    def record(self, before: int, transitions: int, closing: bool, paths: int) -> None:
        """A trial has run from `before` transitions to `transitions`. The next one is to have `paths`."""
        self.tried_at, self.closed = transitions, closing
        if self.open_ended:
            self.longest = min(3 * (transitions - before) // (2 * self.paths), _LONGEST)
        self.paths = paths

    def get_extra_state(self) -> tuple[int, int, int, bool]:
        return self.paths, self.longest, self.tried_at, self.closed

    def set_extra_state(self, state: tuple[int, int, int, bool]) -> None:
        self.paths, self.longest, self.tried_at, self.closed = state


class Selection(nn.Module):
    """A candidate is always held against the best, so small losses cannot add up from one test to the next.

    A trial is much shorter than the training, and may miss a rare loss that the candidate has learned to avoid. So
    the candidate is rejected only if it would still be surely worse had the best policy met one more such loss.
    """

    def __init__(self, policy: Decider) -> None:
        super().__init__()
        self.best, self.accepted = copy.deepcopy(policy), copy.deepcopy(policy)
        self.trials = 0
        self.rejections = 0
        """In a row, up to now."""
        self.losses = [0.0, 0.0]
        """The largest difference in cost within a pair of the training, before the last trial and since."""

    def note_loss(self, loss: float) -> None:
        self.losses[1] = max(self.losses[1], loss)

    def reset(self, policy: Decider) -> None:
        self.best.load_state_dict(policy.state_dict())
        self.accepted.load_state_dict(policy.state_dict())

    def test(self, candidate: Decider, excess: Tensor) -> None:
        """Take in a trial: on each of n paths, the candidate's cost less the best policy's."""
        self.trials += 1
        worse = surely_positive(excess - max(self.losses) / len(excess))
        self.rejections, self.losses = self.rejections + 1 if worse else 0, [self.losses[1], 0.0]
        if not self.rejections:
            self.accepted.load_state_dict(candidate.state_dict())
        if _mean_and_error(excess)[0] <= 0:
            self.best.load_state_dict(candidate.state_dict())

    def get_extra_state(self) -> tuple[int, int, float, float]:
        return self.trials, self.rejections, self.losses[0], self.losses[1]

    def set_extra_state(self, state: tuple[int, int, float, float]) -> None:
        self.trials, self.rejections, *self.losses = state


def surely_positive(excess: Tensor) -> bool:
    """Whether one policy costs more than another beyond the noise, given their difference on each of n paths."""
    mean, error = _mean_and_error(excess)
    return mean > _STANDARD_ERRORS * error


def _mean_and_error(excess: Tensor) -> tuple[float, float]:
    """In some unit. Where paths have overflowed, the policy with fewer of them is the better one."""
    if overflows := int(excess.isposinf().sum() - excess.isneginf().sum()):
        return math.copysign(math.inf, overflows), 0.0
    if len(excess := excess[excess.isfinite()]) < 2:
        return 0.0, 0.0
    excess = excess / excess.abs().max().clamp_min(1e-300)
    return float(excess.mean()), float(excess.std()) / math.sqrt(len(excess))
