"""A problem with few actions, from whose start few states can be reached, as a table.

A table's estimate of the gap solves its model to the end, and runs no paths. So it is not misled by costs that come
late, and it needs far fewer transitions where they are noisy.

Queues with no limit reach ever more states, and the list is then cut off. A challenger would be drawn to the cut, where
arrivals vanish. So the outer states allow only the policy's own action, which has to keep well clear of them.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.spatial
import torch
from torch import Tensor

from spsa_torch.algorithms.savings import LARGE_ESTIMATE
from spsa_torch.algorithms.tabular import gap
from spsa_torch.algorithms.tabular.menus import Menu
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.tabular import Simulator
from spsa_torch.interfaces.uniform_draws import Stratified
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths, Step
from spsa_torch.optim import Integers
from spsa_torch.policies.tabular import ActionTable, PeriodTable
from spsa_torch.scoring.vector.work import Metered

_MOST_STATES, _FIRST_STATES = 1000, 2048
_FEWEST_DRAWS = 30  # of each state and action, that the budget must pay for
_DECISIONS = 3  # states times periods, for each transition of the budget
# While the states are listed: the draws of each state and action, and the fewest in a call.
_LISTING_DRAWS, _FEWEST_ROWS = 3, 48
# The shares of the work and of the transitions after which no state is added.
_LISTING_WORK, _RELISTING = 0.15, 0.3
_CALLS = 8  # of the simulator for each action, about
_DETOUR = 10  # the most steps outside the listed states
# A list that is cut off must be so many steps deep. A share of those are outer, and may get a share of the visits.
_LEAST_DEPTH, _OUTER_DEPTH, _OUTER_VISITS = 8, 0.25, 0.03
_LAST_VISITS = 1e-3  # the most that a challenger may pay to the very last states
_PILOT_SHARE = 0.1  # of the table's budget, to find those visits
_CUT_SHARE = 0.75  # of the budget, for such a table; the rest is left for a look beyond it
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
        price = max(_FEWEST_DRAWS * len(actions), (horizon or 0) // _DECISIONS)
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
            pairs = _allowed(dynamics, states, actions).nonzero()
            rows = torch.arange(len(pairs)).repeat_interleave(max(_LISTING_DRAWS, _FEWEST_ROWS // len(pairs)))
            step = _step(dynamics, states[pairs[rows, 0]], actions[pairs[rows, 1]], rows, generator)
            found = step.paths.state
        return True

    def _add(self, found: Tensor) -> Tensor:
        """Returns those that are new."""
        entries = np.ascontiguousarray(_entries(found) + 0.0)  # which turns −0 into 0
        keys = entries.view(f"V{entries[0].nbytes}").ravel().tolist()
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        self._known.update(new)
        self.batches.append(found[list(new.values())])
        return self.batches[-1]


class ListedSimulator(Simulator):
    """Numbers the listed states and actions. If paths can end, they do so in one more state."""

    def __init__(self, listing: Listing, first: Tensor, actor: Actor) -> None:
        dynamics, states, actions = listing.dynamics, torch.cat(listing.batches), listing.actions
        count, tree = len(states) + dynamics.can_end, scipy.spatial.KDTree(_entries(states))
        feasible = torch.ones(count, len(actions), dtype=torch.bool)
        feasible[: len(states)] = _allowed(dynamics, states, actions)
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
            start=np.bincount(tree.query(_entries(first))[1], minlength=count) / len(first),
            terminal=torch.arange(count) == len(states),
            feasible=feasible,
        )
        self._listing, self._states, self._tree, self._actor = listing, states, tree, actor
        self.policy, self._late, self._outer = policy, late, outer
        self._draws, self._detoured = (
            0,
            0.0,
        )  # and by how much the costs on detours have differed from those before
        self._timed = True  # a duration other than 1 may be as rare as a loss

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """A state may be so rare that it first turns up too late to be listed.

        The policy then acts until the path is back, and the whole detour counts as part of this transition. A path
        that stays away for long ends in the nearest listed state.
        """
        listing, dynamics = self._listing, self._listing.dynamics
        step = _step(dynamics, self._states[state], listing.actions[action], state, generator)
        after, away = self._numbered(step)
        rows = (away & ~self._late[state]).nonzero()[:, 0]
        if len(rows) and listing.is_open:
            raise _UnlistedError(step.paths.state[rows])
        cost, duration, weight = (
            each.to("cpu", copy=True) for each in (step.cost, step.duration, step.discount)
        )
        paths, before = step.paths.take(rows), cost.clone()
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
        distance, nearest = map(torch.from_numpy, self._tree.query(_entries(step.paths.state)))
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
        pilot.extend(draws := min(max(draws, _LISTING_DRAWS), _FEWEST_DRAWS), generator)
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
    if (actions := _listed_actions(dynamics, dynamics.transitions // _FEWEST_DRAWS)) is None:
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
    numbers = scipy.spatial.KDTree(_entries(listing.actions)).query(_entries(taken))[1]
    table = torch.zeros(count, periods or 1, dtype=torch.int64)
    table[: len(states)] = torch.from_numpy(numbers).view(len(states), -1)
    return PeriodTable(table) if periods else ActionTable(table[:, 0])


def _listed_actions(dynamics: Dynamics, most: int) -> Tensor | None:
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


def _allowed(dynamics: Dynamics, states: Tensor, actions: Tensor) -> Tensor:
    """A mask (states, actions), on the CPU."""
    if (mask := dynamics.feasible(states)) is None:
        return torch.ones(len(states), len(actions), dtype=torch.bool)
    choices = actions.view(len(actions), -1).T.expand(len(states), -1, -1)
    return mask.view(len(states), choices.shape[1], -1).gather(2, choices).all(1).cpu()


def _step(
    dynamics: Dynamics, state: Tensor, action: Tensor, labels: Tensor, generator: torch.Generator
) -> Step:
    """Stratified within each run of equal `labels`. A simulator never sees the period, so the first stands for all."""
    period = state.new_zeros(len(state), dtype=torch.int64) if dynamics.problem.horizon else None
    with Stratified(labels.numpy(), dynamics.draws):
        return dynamics.step(Paths(state, period), action, generator)


def _entries(rows: Tensor) -> np.ndarray:
    return rows.reshape(len(rows), -1).to("cpu", torch.float64).numpy()
