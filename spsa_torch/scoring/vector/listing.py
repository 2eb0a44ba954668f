"""Lists the states of a problem with few actions, as far as a budget can pay for a table of them."""

import math

import numpy as np
import torch
from torch import Tensor

from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.uniform_draws import Stratified
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths, Step
from spsa_torch.optim import Integers
from spsa_torch.scoring.vector.work import Metered

FEWEST_DRAWS = 30
"""Of each state and action, that the budget must pay for."""

_MOST_STATES = 1000
_DECISIONS = 3  # states times periods, for each transition of the budget
_LISTING_DRAWS, _FEWEST_ROWS = 3, 48  # of each state and action, and in a call
# The shares of the work and of the transitions after which no state is added.
_LISTING_WORK, _RELISTING = 0.15, 0.3
_CALLS = 8  # of the simulator for each action, about
_LEAST_DEPTH = 8  # steps, of a list that is cut off
_CUT_SHARE = 0.75  # of the budget, for the table of such a list; the rest is left for a look beyond it


class Listing:
    """The states that any of these `actions` lead to, by breadth-first search."""

    def __init__(self, dynamics: Metered, actions: Tensor) -> None:
        self.dynamics, self.actions = dynamics, actions
        self.batches: list[Tensor] = []
        self.depths: list[int] = []
        """For each state, the steps in which the search has reached it."""
        self.last = dynamics.problem.horizon
        """The depth from which it does not matter where a state leads."""
        self.is_cut = False
        self._known: set[bytes] = set()
        self._transitions, self._work = dynamics.transitions, dynamics.work
        self._affordable = self.budget

    @property
    def budget(self) -> int:
        """The transitions that are left for a table."""
        return int(
            self.dynamics.transitions_for(_CUT_SHARE if self.is_cut else 1, _CALLS * len(self.actions))
        )

    @property
    def is_open(self) -> bool:
        """Whether it is early enough to add states and begin again."""
        return not self.is_cut and self.dynamics.transitions > (1 - _RELISTING) * self._transitions

    @property
    def is_overdrawn(self) -> bool:
        """Whether detours have taken as much work again as the listing may."""
        return self.dynamics.work < -_LISTING_WORK * self._work

    def extend(self, found: Tensor, generator: torch.Generator) -> bool:
        """Add these states and all that follow them. Returns False if they are too many, and cannot be cut off."""
        dynamics, actions = self.dynamics, self.actions
        horizon, depth = dynamics.problem.horizon, 0
        price = max(FEWEST_DRAWS * len(actions), (horizon or 0) // _DECISIONS)
        most = min(self._affordable // price, _MOST_STATES)
        least_work = dynamics.work - _LISTING_WORK * self._work if math.isfinite(self._work) else 0.0
        is_first = not self.batches
        while len(states := self._add(found)):
            if len(self._known) > most or dynamics.work < least_work or not self.is_open:
                del self.batches[-1]
                self.is_cut, self.last = True, depth
                return is_first and not horizon and depth >= _LEAST_DEPTH
            depth += 1
            self.depths += [depth] * len(states)
            if depth == horizon:
                break
            pairs = allowed_actions(dynamics, states, actions).nonzero()
            rows = torch.arange(len(pairs)).repeat_interleave(max(_LISTING_DRAWS, _FEWEST_ROWS // len(pairs)))
            step = labelled_step(dynamics, states[pairs[rows, 0]], actions[pairs[rows, 1]], rows, generator)
            found = step.paths.state
        return True

    def _add(self, found: Tensor) -> Tensor:
        """Returns those that are new."""
        entries = np.ascontiguousarray(as_rows(found) + 0.0)  # which turns −0 into 0
        keys = entries.view(f"V{entries[0].nbytes}").ravel().tolist()
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        self._known.update(new)
        self.batches.append(found[list(new.values())])
        return self.batches[-1]


def listed_actions(dynamics: Dynamics, most: int) -> Tensor | None:
    """As `forward` takes them."""
    space, device = dynamics.problem.actions, dynamics.problem.device
    if isinstance(space, Choices):
        return space.values.to(device) if math.prod(space.counts) <= most else None
    if not isinstance(space, Integers) or (space.high - space.low + 1).prod() > most:
        return None
    axes = [
        torch.arange(low, high + 1, dtype=torch.float64)
        for low, high in zip(space.low.tolist(), space.high.tolist(), strict=True)
    ]
    return torch.cartesian_prod(*axes).view(-1, len(axes)).to(device)


def allowed_actions(dynamics: Dynamics, states: Tensor, actions: Tensor) -> Tensor:
    """A mask (states, actions), on the CPU."""
    if (mask := dynamics.feasible(states)) is None:
        return torch.ones(len(states), len(actions), dtype=torch.bool)
    choices = actions.view(len(actions), -1).T.expand(len(states), -1, -1)
    return mask.view(len(states), choices.shape[1], -1).gather(2, choices).all(1).cpu()


def labelled_step(
    dynamics: Dynamics, state: Tensor, action: Tensor, labels: Tensor, generator: torch.Generator
) -> Step:
    """Stratified within each run of equal `labels`. A simulator never sees the period, so the first stands for all."""
    period = state.new_zeros(len(state), dtype=torch.int64) if dynamics.problem.horizon else None
    with Stratified(labels.numpy(), dynamics.draws):
        return dynamics.step(Paths(state, period), action, generator)


def as_rows(rows: Tensor) -> np.ndarray:
    return rows.reshape(len(rows), -1).to("cpu", torch.float64).numpy()
