"""A finite model fitted to a simulator's samples, and its best policy.

Each state has a menu of actions. The model holds, for each state and place on the menu, the frequencies of the
next states and the mean cost. Frequencies are discounted, so Bellman's equation is always ``V = min(c + P·V)``.
An average or a total cost is the limit of a vanishing discount, which also copes with the several recurrent
classes that a small sample may show.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from spsa_torch._errors import DivergedError
from spsa_torch.algorithms.tabular.outliers import SharedOutliers
from spsa_torch.algorithms.tabular.planning import Bellman, mean_under
from spsa_torch.interfaces.tabular import (
    Simulator,
    Transitions,
    check_next_states,
    checked_durations,
    has_durations,
    horizon_of,
)
from spsa_torch.interfaces.uniform_draws import Stratified
from spsa_torch.optim import Box

Sample = Callable[[Tensor, Tensor, int, torch.Generator, bool], Transitions]

_SLICE = 2**17  # transitions simulated in one call
_MOST_STRATIFIED = 2**15  # transitions: to stratify all their numbers doubles the time
_VANISHING = 1e-7  # the discount's rate, per transition
# The same for a policy's cost alone, which needs less precision than a choice between actions.
_LONG_RUN = 1e-11
_SLIGHT = 1e-4  # a share of the cost that is not worth another solve
_MOST_SMALL_STATES = 2000
_ROUNDING = 1e-12
_DENSE = 4  # states for each draw, up to which counting them is quicker than sorting the draws


class EmpiricalModel:
    """A policy is a table of places on the menu, (states, periods), or of probabilities, (states, places).

    Without a horizon there is one period.

    Args:
        simulator: What is sampled.
        menu: The actions (states, places, components) in a box, and otherwise their numbers (states, places).
        allowed: A mask (states, places). The other places are never sampled or chosen.
        sample: What to call in place of ``simulator.sample``.
    """

    def __init__(
        self, simulator: Simulator, menu: Tensor, allowed: Tensor, sample: Sample | None = None
    ) -> None:
        self.simulator, self.menu, self.allowed = simulator, menu, allowed
        self.sample, self.periods = sample or simulator.sample, horizon_of(simulator)
        self.small = simulator.states <= _MOST_SMALL_STATES
        """Whether a solve takes little time beside the sampling."""
        self.transitions = 0
        self.draws = np.zeros(simulator.states, np.int64)  # of each action, by state
        # Sums over the draws. The row of `visits` for a state and a place is state·places + place.
        self.visits = scipy.sparse.csr_array((allowed.numel(), simulator.states))
        self.costs, self.durations = np.zeros((2, *allowed.shape))
        self.outliers: SharedOutliers | None = None
        self._known: Bellman | None = None  # until the samples change

    @property
    def sampled(self) -> Tensor:
        return self.allowed & ~self.simulator.terminal[:, None]

    @property
    def pairs(self) -> int:
        return int(self.sampled.sum())

    @torch.no_grad()
    def extend(
        self, draws: int, generator: torch.Generator, multiples: np.ndarray | None = None, width: int = 0
    ) -> None:
        """Sample each state and action `draws` times more, or each state's own multiple of that.

        A state's actions share their random numbers, and a small sample is stratified. In a large one that is done for
        the first `width` numbers of a transition, but for no more than there are actions to share the work.
        """
        sampled = self.sampled.numpy()
        counts, multiples = sampled.sum(1), np.ones_like(self.draws) if multiples is None else multiples
        # Those with the most actions come first, so that a state keeps its rows in the batches for all of its own.
        states = (-counts).argsort(kind="stable")[: np.count_nonzero(counts)]
        states = states.repeat(multiples[states])
        places, shared = (~sampled).argsort(1, kind="stable"), torch.Generator()
        transitions = draws * int(counts @ multiples)
        scant = transitions <= _MOST_STRATIFIED
        for done in range(0, draws, _SLICE):
            size, entries = min(_SLICE, draws - done), []
            for first in range(0, len(states), _SLICE // size):
                batch = states[first : first + _SLICE // size]
                seed = int(torch.randint(2**62, (), generator=generator))
                most = math.inf if scant else min(counts[batch[0]], width)
                spread = Stratified(batch.repeat(size), shared, most) if most else None
                for turn in range(counts[batch[0]]):
                    state = batch[counts[batch] > turn]
                    if spread and turn:
                        spread.shorten(len(state) * size)
                        spread = spread if scant or spread.has_acted else None  # it slows every call of torch
                    with spread or nullcontext():
                        outcome = self._simulate(state, places[state, turn], size, shared.manual_seed(seed))
                    entries.append(self._record(state * sampled.shape[1] + places[state, turn], *outcome))
            rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
            self.visits += scipy.sparse.csr_array((weights, (rows, columns)), self.visits.shape)
        self.draws = self.draws + draws * multiples
        self.transitions += transitions
        self._known = None
        if not np.abs(self.costs).max() < 1e100:
            raise DivergedError("a simulated cost is not finite")

    def cost(self, values: np.ndarray) -> float:
        """What a policy with these values costs, in the problem's own terms."""
        total = float(self.simulator.start.numpy() @ values)
        return total if self.simulator.discount else total * _VANISHING / self._mean_duration()

    def cost_of(self, policy: np.ndarray) -> float:
        """As ``cost(evaluate(policy))``, but a small model's average is rid of even a very slow transient's cost."""
        cost = self.cost(values := self.evaluate(policy))
        if self.simulator.discount or not self.small:
            return cost
        # No state's average is below the least value's, so that bounds what the transient can have cost.
        if cost - self.cost(np.full_like(values, values.min())) <= _SLIGHT * abs(cost):
            return cost
        bellman = self._means(_LONG_RUN)
        visits = bellman.visits(policy, self.simulator.start.numpy())
        time = visits @ mean_under(policy, self.durations / self.draws.clip(1)[:, None]) or visits.sum()
        return min(cost, float(visits @ mean_under(policy, bellman.costs) / time))

    def evaluate(self, policy: np.ndarray) -> np.ndarray:
        """Each state's value, in the first period."""
        bellman = self._bellman
        if not self.periods:
            return bellman.values(policy)
        values, states = np.zeros(len(policy)), np.arange(len(policy))
        for chosen in policy.T[::-1]:
            values = bellman.look_ahead(values)[states, chosen]
        return values

    def occupancy(self, policy: np.ndarray) -> np.ndarray:
        """Each state's share of the discounted visits, from the start distribution."""
        bellman, now = self._bellman, self.simulator.start.numpy()
        if self.periods:
            total, forward, places = np.zeros_like(now), bellman.moves.T, np.arange(self.allowed.shape[1])
            for chosen in policy.T:
                total, now = total + now, forward @ (now[:, None] * (places == chosen[:, None])).ravel()
        else:
            total = bellman.visits(policy, now).clip(0)
        return total / total.sum()

    def action_values(self, values: np.ndarray) -> np.ndarray:
        """``c + P·values``, (states, places); infinite where not allowed."""
        return self._bellman.look_ahead(values)

    def solve(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best policy and its values, by backward induction, or by policy iteration from these `values`."""
        if not self.periods:
            return self._bellman.policy_iteration(values)
        values, policy = np.zeros(len(values)), np.empty((len(values), self.periods), np.int64)
        for period in reversed(range(self.periods)):
            ahead = self.action_values(values)
            policy[:, period], values = ahead.argmin(1), ahead.min(1)
        return policy, values

    def narrow(self, allowed: Tensor) -> None:
        """Sample and choose only these places from now on."""
        self.allowed, self._known = allowed, None

    def stop_sharing(self) -> bool:
        """From now on each state has only its own outliers. Returns whether that changes a cost."""
        shared, self.outliers, self._known = self.outliers, None, None
        return shared is not None and bool(shared.corrections(self.sampled.numpy()).any())

    def state(self) -> dict[str, Any]:
        """Of a model whose states all have as many draws."""
        arrays = self.visits.data, self.visits.indices, self.visits.indptr, self.costs, self.durations
        return {"draws": int(self.draws[0]), "sums": [torch.from_numpy(array.copy()) for array in arrays]}

    def load(self, state: dict[str, Any]) -> None:
        *visits, self.costs, self.durations = (tensor.numpy().copy() for tensor in state["sums"])
        self.visits = scipy.sparse.csr_array(tuple(visits), self.visits.shape)
        self.draws, self.transitions = np.full_like(self.draws, state["draws"]), self.pairs * state["draws"]
        self._known = None

    def _simulate(
        self, states: np.ndarray, places: np.ndarray, draws: int, generator: torch.Generator
    ) -> tuple[Tensor, ...]:
        """The next states, the costs and any durations, each (states, draws)."""
        simulator, space = self.simulator, self.simulator.actions
        state, action = torch.tensor(states), torch.from_numpy(self.menu.numpy()[states, places])
        if not has_durations(simulator):
            action = action if isinstance(space, Box) else action[:, None].expand(-1, draws)
            return tuple(part[0] for part in self.sample(state, action[None], draws, generator, True))
        taken = (action if isinstance(space, Box) else space.values[action]).repeat_interleave(draws, dim=0)
        outcome = simulator(state.repeat_interleave(draws), taken, generator)
        next_state, cost, duration = (part.reshape(-1, draws) for part in outcome)
        check_next_states(simulator, state[:, None], next_state)
        return next_state, cost, checked_durations(simulator, duration)

    def _record(
        self, pairs: np.ndarray, next_state: Tensor, cost: Tensor, duration: Tensor | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add to the sums of costs and durations, and return the new entries of `visits`."""
        discount, costs = self.simulator.discount or 1.0, cost.double().contiguous().numpy()
        np.add.at(self.costs.ravel(), pairs, costs.sum(1))
        time = float(costs.shape[1]) if duration is None else duration.sum(1).numpy()
        np.add.at(self.durations.ravel(), pairs, time)
        if self.outliers is not None:
            self.outliers.add(pairs, costs)
        weights = discount if duration is None or discount == 1 else (discount**duration).numpy()
        rows, columns, sums = _tally(next_state.long().contiguous().numpy(), weights, self.simulator.states)
        return pairs[rows], columns, sums

    def _mean_duration(self) -> float:
        return float(self.durations.sum()) / self.transitions or 1.0

    @property
    def _bellman(self) -> Bellman:
        if self._known is None:
            self._known = self._means(_VANISHING)
        return self._known

    def _means(self, rate: float) -> Bellman:
        """P and c."""
        draws = self.draws.clip(1).repeat(self.costs.shape[1])
        kept = 1 / draws
        if not self.periods:
            if self.simulator.discount is None:
                kept /= 1 + rate * self.durations.ravel() / (draws * self._mean_duration())
            elif self.simulator.discount == 1:
                kept /= 1 + _VANISHING
            kept[self.durations.ravel() == 0] /= 1 + _ROUNDING  # a loop in which no time passes must end too
        entries = self.visits.data * kept.repeat(np.diff(self.visits.indptr))
        moves = scipy.sparse.csr_array((entries, self.visits.indices, self.visits.indptr), self.visits.shape)
        costs = self.costs / draws.reshape(self.costs.shape)
        if self.outliers is not None:
            costs += self.outliers.corrections(self.sampled.numpy())
        return Bellman(moves, np.where(self.allowed.numpy(), costs, math.inf))


def _tally(
    next_state: np.ndarray, weights: np.ndarray | float, states: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row and each state that occurs in it, the sum of its draws' weights. One weight may stand for all."""
    keys = (next_state + states * np.arange(len(next_state))[:, None]).ravel()
    if isinstance(weights, np.ndarray):
        found, numbers = np.unique(keys, return_inverse=True)
        return *np.divmod(found, states), np.bincount(numbers, weights.ravel())
    if states <= _DENSE * next_state.shape[1]:
        counts = np.bincount(keys)
        counts = counts[found := np.flatnonzero(counts > 0)]
    else:
        found, counts = np.unique(keys, return_counts=True)
    return *np.divmod(found, states), weights * counts
