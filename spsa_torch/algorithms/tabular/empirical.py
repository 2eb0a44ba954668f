"""A finite model fitted to a simulator's samples, and its best policy.

Each state has a menu of actions. The model holds, for each state and place on the menu, the frequencies of the
next states and the mean cost. Frequencies are discounted, so Bellman's equation is always ``V = min(c + P·V)``.
An average or a total cost is the limit of a vanishing discount, which also copes with the several recurrent
classes that a small sample may show.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from spsa_torch._errors import DivergedError
from spsa_torch._jit import kernel
from spsa_torch.exact.sparse_solver import SparseSolver
from spsa_torch.interfaces.tabular import (
    Simulator,
    Transitions,
    check_next_states,
    checked_durations,
    has_durations,
    horizon_of,
)
from spsa_torch.optim import Box

Sample = Callable[[Tensor, Tensor, int, torch.Generator, bool], Transitions]

_SLICE = 2**17  # transitions simulated in one call
_VANISHING = 1e-7  # the discount's rate, per transition
_LONG_RUN = (
    1e-11  # the same for a policy's cost alone, which needs less precision than a choice between actions
)
_MOST_SMALL_STATES = 2000
_ROUNDING = 1e-12
_MOST_ITERATIONS = 100


class EmpiricalModel:
    """A policy is a table of places on the menu, (states, periods), or of probabilities, (states, places).

    Without a horizon there is one period.

    Args:
        simulator: What is sampled.
        menu: The actions (states, places, components) in a box, and otherwise their numbers (states, places).
        allowed: A mask (states, places). The other places are never sampled or chosen. It may be narrowed later.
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

    @property
    def sampled(self) -> Tensor:
        return self.allowed & ~self.simulator.terminal[:, None]

    @property
    def pairs(self) -> int:
        return int(self.sampled.sum())

    @torch.no_grad()
    def extend(self, draws: int, generator: torch.Generator, multiples: np.ndarray | None = None) -> None:
        """Sample each state and action `draws` times more, or each state's own multiple of that.

        A state's actions share their random numbers.
        """
        counts = self.sampled.sum(1)
        # Those with the most actions come first, so that a state keeps its rows in the batches for all of its own.
        states = counts.argsort(descending=True, stable=True)[: int((counts > 0).sum())]
        if multiples is not None:
            states = states.repeat_interleave(torch.from_numpy(multiples)[states])
        places, shared = (~self.sampled).byte().argsort(dim=1, stable=True), torch.Generator()
        for done in range(0, draws, _SLICE):
            size, entries = min(_SLICE, draws - done), []
            for batch in states.split(_SLICE // size):
                seed = int(torch.randint(2**62, (), generator=generator))
                for turn in range(int(counts[batch[0]])):
                    state = batch[counts[batch] > turn]
                    entries.append(self._observe(state, places[state, turn], size, shared.manual_seed(seed)))
            rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
            self.visits += scipy.sparse.csr_array((weights, (rows, columns)), self.visits.shape)
        added = np.broadcast_to(draws if multiples is None else draws * multiples, self.draws.shape)
        self.draws, self.transitions = self.draws + added, self.transitions + int(counts.numpy() @ added)
        if not np.abs(self.costs).max() < 1e100:
            raise DivergedError("a simulated cost is not finite")

    def cost(self, values: np.ndarray) -> float:
        """What a policy with these values costs, in the problem's own terms."""
        total = float(self.simulator.start.numpy() @ values)
        return total if self.simulator.discount else total * _VANISHING / self._mean_duration()

    def cost_of(self, policy: np.ndarray) -> float:
        """As ``cost(evaluate(policy))``, but a small model's average is rid of even a very slow transient's cost."""
        cost = self.cost(self.evaluate(policy))
        if self.simulator.discount or not self.small:
            return cost
        (moves, costs), mixture = self._means(_LONG_RUN), _mixture(policy, self.allowed.shape)
        visits = _solver(moves, mixture)(self.simulator.start.numpy(), True)
        durations = self.durations / self.draws.clip(1)[:, None]
        time = visits @ (mixture @ durations.ravel()) or visits.sum()
        return min(cost, float(visits @ (mixture @ costs.ravel()) / time))

    def evaluate(self, policy: np.ndarray) -> np.ndarray:
        """Each state's value, in the first period."""
        moves, costs = self._means()
        if not self.periods:
            return _values(moves, costs, policy)
        values = np.zeros(len(costs))
        for chosen in policy.T[::-1]:
            values = np.take_along_axis(_look_ahead(moves, costs, values), chosen[:, None], 1)[:, 0]
        return values

    def occupancy(self, policy: np.ndarray) -> np.ndarray:
        """Each state's share of the discounted visits, from the start distribution."""
        (moves, _), now = self._means(), self.simulator.start.numpy()
        if self.periods:
            total, forward, places = np.zeros_like(now), moves.T, np.arange(self.allowed.shape[1])
            for chosen in policy.T:
                total, now = total + now, forward @ (now[:, None] * (places == chosen[:, None])).ravel()
        else:
            total = _solver(moves, _mixture(policy, self.allowed.shape))(now, True).clip(0)
        return total / total.sum()

    def action_values(self, values: np.ndarray) -> np.ndarray:
        """``c + P·values``, (states, places); infinite where not allowed."""
        return _look_ahead(*self._means(), values)

    def solve(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best policy and its values, by backward induction, or by policy iteration from these `values`."""
        moves, costs = self._means()
        if self.periods:
            values, policy = np.zeros(len(costs)), np.empty((len(costs), self.periods), np.int64)
            for period in reversed(range(self.periods)):
                ahead = _look_ahead(moves, costs, values)
                policy[:, period], values = ahead.argmin(1), ahead.min(1)
            return policy, values
        return policy_iteration(moves, costs, values)

    def state(self) -> dict[str, Any]:
        """Of a model whose states all have as many draws."""
        arrays = self.visits.data, self.visits.indices, self.visits.indptr, self.costs, self.durations
        return {"draws": int(self.draws[0]), "sums": [torch.from_numpy(array.copy()) for array in arrays]}

    def load(self, state: dict[str, Any]) -> None:
        *visits, self.costs, self.durations = (tensor.numpy().copy() for tensor in state["sums"])
        self.visits = scipy.sparse.csr_array(tuple(visits), self.visits.shape)
        self.draws, self.transitions = np.full_like(self.draws, state["draws"]), self.pairs * state["draws"]

    def _observe(
        self, state: Tensor, place: Tensor, draws: int, generator: torch.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add to the sums of costs and durations, and return the new entries of `visits`."""
        simulator, action, space = self.simulator, self.menu[state, place], self.simulator.actions
        discount, where = simulator.discount or 1.0, (state.numpy(), place.numpy())
        if has_durations(simulator):
            taken = (action if isinstance(space, Box) else space.values[action]).repeat_interleave(
                draws, dim=0
            )
            outcome = simulator(state.repeat_interleave(draws), taken, generator)
            next_state, cost, duration = (part.reshape(-1, draws) for part in outcome)
            check_next_states(simulator, state[:, None], next_state)
            duration = checked_durations(simulator, duration)
            np.add.at(self.durations, where, duration.sum(1).numpy())
            weights = (discount**duration).numpy()
        else:
            action = action if isinstance(space, Box) else action[:, None].expand(-1, draws)
            next_state, cost = (part[0] for part in self.sample(state, action[None], draws, generator, True))
            np.add.at(self.durations, where, draws)
            weights = np.full((1, 1), discount)
        np.add.at(self.costs, where, cost.double().sum(1).numpy())
        rows, columns, sums = _tally(next_state.long().contiguous().numpy(), weights, simulator.states)
        return (where[0] * self.allowed.shape[1] + where[1])[rows], columns, sums

    def _mean_duration(self) -> float:
        return float(self.durations.sum()) / self.transitions or 1.0

    def _means(self, rate: float = _VANISHING) -> tuple[scipy.sparse.csr_array, np.ndarray]:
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
        return moves, np.where(self.allowed.numpy(), self.costs / draws.reshape(self.costs.shape), math.inf)


def policy_iteration(
    moves: scipy.sparse.csr_array, costs: np.ndarray, values: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The best places (states, 1) and their values, for ``V = min(costs + moves·V)``. A tie goes to the first place.

    It begins with the policy that is greedy for `values` or, without them, with the first place in every state.
    """
    states = np.arange(len(costs))
    if values is None:
        values = _values(moves, costs, np.zeros((len(states), 1), np.int64))
    for iteration in range(_MOST_ITERATIONS):
        policy = _look_ahead(moves, costs, values).argmin(1)[:, None]
        own = _values(moves, costs, policy)
        ahead = _look_ahead(moves, costs, own)
        values, kept = ahead.min(1), ahead[states, policy[:, 0]]
        if (kept - values <= _ROUNDING * (np.abs(kept) + np.abs(costs[states, policy[:, 0]]))).all():
            break
        # Along a corridor good news travel one state an iteration, so a slow solve looks further ahead.
        for _ in range(4 * iteration):
            values = _look_ahead(moves, costs, values).min(1)
    return policy, own


def _look_ahead(moves: scipy.sparse.csr_array, costs: np.ndarray, values: np.ndarray) -> np.ndarray:
    return costs + (moves @ values).reshape(costs.shape)


def _values(moves: scipy.sparse.csr_array, costs: np.ndarray, policy: np.ndarray) -> np.ndarray:
    """Of a stationary policy."""
    mixture = _mixture(policy, costs.shape)
    return _solver(moves, mixture)(mixture @ costs.ravel(), False)


def _solver(moves: scipy.sparse.csr_array, mixture: scipy.sparse.csr_array) -> SparseSolver:
    return SparseSolver(scipy.sparse.eye_array(moves.shape[1], format="csr") - mixture @ moves)


def _mixture(policy: np.ndarray, shape: tuple[int, ...]) -> scipy.sparse.csr_array:
    """Each state's probabilities of the rows of P."""
    states, places = shape
    if policy.dtype.kind == "f":
        state, place = policy.nonzero()
        shares = policy[state, place]
    else:
        state, place, shares = np.arange(states), policy[:, 0], np.ones(states)
    return scipy.sparse.csr_array((shares, (state, state * places + place)), (states, states * places))


@kernel
def _tally(
    next_state: np.ndarray, weights: np.ndarray, states: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row and each state that occurs in it, the sum of its draws' weights. One weight may stand for all."""
    size = len(next_state) * min(next_state.shape[1], states)
    rows, columns, sums = np.empty(size, np.int64), np.empty(size, np.int64), np.zeros(size)
    slots, used = np.full(states, -1), 0
    for row in range(len(next_state)):
        first = used
        for draw, target in enumerate(next_state[row]):
            if slots[target] < first:
                slots[target], rows[used], columns[used] = used, row, target
                used += 1
            sums[slots[target]] += weights[0, 0] if weights.size == 1 else weights[row, draw]
    return rows[:used].copy(), columns[:used].copy(), sums[:used].copy()
