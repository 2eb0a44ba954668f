"""A problem with few actions, from whose start few states can be reached, as a table.

A table's estimate of the gap solves its model to the end, and runs no paths. So it is not misled by costs that come
late, and it needs far fewer transitions where they are noisy.

Queues with no limit reach ever more states, and the list is then cut off. A challenger would be drawn to the cut, where
arrivals vanish. So the outer states allow only the policy's own action, which has to keep well clear of them.
"""

from typing import NamedTuple

import numpy as np
import scipy.spatial
import torch
from torch import Tensor

from spsa_torch.algorithms.savings import LARGE_ESTIMATE
from spsa_torch.algorithms.tabular import allocation, gap
from spsa_torch.algorithms.tabular.menus import Menu
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.tabular import Simulator
from spsa_torch.interfaces.vector_dynamics import Actor, Paths, Step
from spsa_torch.policies.tabular import ActionTable, PeriodTable
from spsa_torch.scoring.vector.listing import (
    FEWEST_DRAWS,
    Listing,
    allowed_actions,
    as_rows,
    labelled_step,
    listed_actions,
)
from spsa_torch.scoring.vector.work import Metered

_FIRST_STATES = 2048
_DETOUR = 10  # the most steps outside the listed states
# If the list is cut off: the share of its depth that is outer, and the most of the policy's visits that may fall there.
_OUTER_DEPTH, _OUTER_VISITS = 0.25, 0.03
_PILOT_SHARE = 0.1  # of the table's budget, to find those visits
_LAST_VISITS = 1e-3  # the most of a challenger's visits that may fall on the deepest states
_BATCH = 2**14  # of the policy's decisions


class TableGap(NamedTuple):
    gap: float | None
    """None if the list was cut off, and what lies outside it has proved to matter."""
    is_cut: bool
    """Whether the list was cut off, so that a better policy may lie beyond it."""

    @property
    def may_hide_more(self) -> bool:
        return self.is_cut and self.gap is not None and self.gap <= LARGE_ESTIMATE


class _UnlistedError(Exception):
    """Holds states that the listing has missed."""


class ListedSimulator(Simulator):
    """Numbers the listed states and actions. If paths can end, they do so in one more state."""

    def __init__(self, listing: Listing, first: Tensor, actor: Actor) -> None:
        dynamics, states, actions = listing.dynamics, torch.cat(listing.batches), listing.actions
        count, tree = len(states) + dynamics.can_end, scipy.spatial.KDTree(as_rows(states))
        feasible = torch.ones(count, len(actions), dtype=torch.bool)
        feasible[: len(states)] = allowed_actions(dynamics, states, actions)
        policy, depths = _tabulated(listing, states, count, actor), torch.tensor(listing.depths)
        late, outer = torch.zeros(2, count, dtype=torch.bool)
        late[: len(states)] = depths == (listing.last or 0)
        if listing.is_cut:
            outer[: len(states)] = depths > (1 - _OUTER_DEPTH) * depths.max()
            feasible[outer] = torch.arange(len(actions)) == policy.actions[outer, None]
        super().__init__(
            count,
            Choices(len(actions)),
            discount=dynamics.problem.discount,
            horizon=dynamics.problem.horizon,
            start=np.bincount(tree.query(as_rows(first))[1], minlength=count) / len(first),
            terminal=torch.arange(count) == len(states),
            feasible=feasible,
        )
        self._listing, self._states, self._tree, self._actor = listing, states, tree, actor
        self.policy, self._late, self._outer = policy, late, outer
        self._draws = 0
        self._detoured = 0.0  # the sum of how far each cost on a detour is from the one that led to it
        self._timed = True  # a duration other than 1 may be as rare as a loss

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """A state may be so rare that it first turns up too late to be listed.

        The policy then acts until the path is back, and the whole detour counts as part of this transition. A path
        that stays away for long ends in the nearest listed state.
        """
        listing, dynamics = self._listing, self._listing.dynamics
        step = labelled_step(dynamics, self._states[state], listing.actions[action], state, generator)
        after, away = self._numbered(step)
        rows = (away & ~self._late[state]).nonzero()[:, 0]
        if len(rows) and listing.is_open:
            raise _UnlistedError(step.paths.state[rows])
        cost, duration, weight = (
            each.to("cpu", copy=True) for each in (step.cost, step.duration, step.discount)
        )
        paths, before = step.paths.take(rows), step.cost.cpu()
        self._draws += len(state)
        for _ in range(_DETOUR):
            if not len(rows) or listing.is_overdrawn:
                break
            step = dynamics.step(paths, self._actor(paths), generator)
            cost[rows] += weight[rows] * step.cost.cpu()
            self._detoured += float((step.cost.cpu() - before[rows]).abs().sum())
            duration[rows] += step.duration.cpu()
            weight[rows] *= step.discount.cpu()
            after[rows], away = self._numbered(step)
            rows, paths = rows[away], step.paths.take(away)
        return after, cost, duration

    def _numbered(self, step: Step) -> tuple[Tensor, Tensor]:
        """The nearest states' numbers, and a mask of the paths that go on from an unlisted one."""
        distance, nearest = map(torch.from_numpy, self._tree.query(as_rows(step.paths.state)))
        ended = (step.discount.cpu() == 0) & self._listing.dynamics.can_end
        return nearest.masked_fill(ended, self._tree.n), (distance > 0) & ~ended

    def cut_gap(self, generator: torch.Generator) -> TableGap | None:
        """For a list that is cut off. None, after few transitions, if the policy comes too near the cut.

        A challenger that gets through to the cut saves what is lost there. And no other action is tried on a detour,
        so the gap means little if detours bear a larger share of the cost.
        """
        menu, listing = Menu(self), self._listing
        pilot = menu.model(own := menu.places(self.policy))
        draws = int(_PILOT_SHARE * listing.budget) // pilot.pairs
        pilot.extend(draws := min(max(draws, allocation.FEWEST_DRAWS), FEWEST_DRAWS), generator)
        if (visits := pilot.occupancy(own)) @ self._outer.numpy() > _OUTER_VISITS:
            return None
        share, _, occupancy = gap.estimate_gap(self, self.policy, listing.budget, generator)
        if share is None or occupancy is None:
            return None
        usual_cost = visits @ np.abs(pilot.costs).sum(1) / draws
        hidden = self._detoured > max(share, LARGE_ESTIMATE) * usual_cost * self._draws
        leaked = share > LARGE_ESTIMATE and occupancy @ self._late.numpy() > _LAST_VISITS
        return TableGap(None if hidden or leaked else share, True)


def table_gap(dynamics: Metered, actor: Actor, generator: torch.Generator) -> TableGap | None:
    """None if there are too many states and actions for the budget. Most of it is then left."""
    with dynamics.tabulating():
        return _table_gap(dynamics, actor, generator)


def _table_gap(dynamics: Metered, actor: Actor, generator: torch.Generator) -> TableGap | None:
    if (actions := listed_actions(dynamics, dynamics.transitions // FEWEST_DRAWS)) is None:
        return None
    first = dynamics.start(_FIRST_STATES, generator).state
    listing, found = Listing(dynamics, actions), first
    while listing.extend(found, generator):
        table = ListedSimulator(listing, first, actor)
        if listing.is_cut:
            return table.cut_gap(generator)
        try:
            share = gap.estimate_gap(table, table.policy, listing.budget, generator).gap
            return None if share is None else TableGap(share, False)
        except _UnlistedError as error:
            (found,) = error.args
    return None


def _tabulated(listing: Listing, states: Tensor, count: int, actor: Actor) -> ActionTable | PeriodTable:
    """The policy, as a table of `count` states."""
    periods = listing.dynamics.problem.horizon
    period = torch.arange(periods, device=states.device).repeat(len(states)) if periods else None
    paths = Paths(states.repeat_interleave(periods or 1, 0), period)
    taken = torch.cat(
        [actor(paths.take(slice(row, row + _BATCH))) for row in range(0, len(paths.state), _BATCH)]
    )
    numbers = scipy.spatial.KDTree(as_rows(listing.actions)).query(as_rows(taken))[1]
    table = torch.zeros(count, periods or 1, dtype=torch.int64)
    table[: len(states)] = torch.from_numpy(numbers).view(len(states), -1)
    return PeriodTable(table) if periods else ActionTable(table[:, 0])
