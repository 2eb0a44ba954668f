"""Bellman's equation ``V = min(c + P·V)`` for a sparse, discounted P.

A policy is a table of places, (states, 1), or of their probabilities, (states, places).
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from spsa_torch.exact.sparse_solver import SparseSolver

_ROUNDING = 1e-12
_MOST_ITERATIONS = 100
_MOST_DENSE_STATES = 128  # up to which dense factors take less time than making a sparse matrix does
_SWEEPS = 20  # of value iteration, which together take less time than a policy's factors

Solver = Callable[[np.ndarray, bool], np.ndarray]


class Bellman:
    """The row of `moves` for a state and a place is state·places + place. `costs` is (states, places)."""

    def __init__(self, moves: scipy.sparse.csr_array, costs: np.ndarray) -> None:
        self.moves, self.costs = moves, costs
        self._latest: tuple[np.ndarray, Solver] | None = None

    def look_ahead(self, values: np.ndarray) -> np.ndarray:
        """``c + P·values``, (states, places)."""
        return self.costs + (self.moves @ values).reshape(self.costs.shape)

    def values(self, policy: np.ndarray) -> np.ndarray:
        return self._solver(policy)(mean_under(policy, self.costs), False)

    def visits(self, policy: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The discounted number of visits to each state."""
        return self._solver(policy)(start, True)

    def policy_iteration(self, values: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The best places and their values. A tie goes to the first place.

        It begins with the policy that is greedy for `values` or, without them, with the first place in every state.
        """
        costs, states = self.costs, np.arange(len(self.costs))
        if values is None:
            values = self.values(np.zeros((len(states), 1), np.int64))
        for iteration in range(_MOST_ITERATIONS):
            # Along a corridor good news travel one state a sweep, so a slow solve looks further ahead.
            for _ in range(4 * iteration + _SWEEPS * (len(states) > _MOST_DENSE_STATES)):
                values = self.look_ahead(values).min(1)
            policy = self.look_ahead(values).argmin(1)[:, None]
            own = self.values(policy)
            ahead = self.look_ahead(own)
            values, kept = ahead.min(1), ahead[states, policy[:, 0]]
            if (kept - values <= _ROUNDING * (np.abs(kept) + np.abs(costs[states, policy[:, 0]]))).all():
                break
        return policy, own

    def _solver(self, policy: np.ndarray) -> Solver:
        """Of I − P. The last one is kept, since a policy's visits are often wanted after its values."""
        if self._latest is None or not np.array_equal(policy, self._latest[0]):
            dense = len(policy) <= _MOST_DENSE_STATES
            self._latest = policy.copy(), self._dense(policy) if dense else self._sparse(policy)
        return self._latest[1]

    def _dense(self, policy: np.ndarray) -> Solver:
        (states, places), (state, place, shares), moves = self.costs.shape, _choices(policy), self.moves
        rows = state * places + place
        ends = moves.indptr[rows + 1]
        lengths = ends - moves.indptr[rows]
        entries = np.arange(lengths.sum()) + (ends - lengths.cumsum()).repeat(lengths)
        cells = (states * state).repeat(lengths) + moves.indices[entries]
        chain = np.bincount(cells, shares.repeat(lengths) * moves.data[entries], states**2)
        factors = scipy.linalg.lu_factor(np.eye(states) - chain.reshape(states, states), check_finite=False)
        return lambda right, transposed: scipy.linalg.lu_solve(factors, right, transposed, check_finite=False)

    def _sparse(self, policy: np.ndarray) -> Solver:
        (states, places), (state, place, shares) = self.costs.shape, _choices(policy)
        starts = np.append(0, np.bincount(state, minlength=states).cumsum())
        mixture = scipy.sparse.csr_array((shares, state * places + place, starts), (states, states * places))
        system = scipy.sparse.eye_array(states, format="csr") - mixture @ self.moves
        return SparseSolver(system, relax=1, panel_size=1)  # few columns of a sampled chain are alike


def mean_under(policy: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Each state's mean of a table (states, places)."""
    state, place, shares = _choices(policy)
    return np.bincount(state, shares * table[state, place], len(policy))


def _choices(policy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states and the places that a policy uses, and their probabilities."""
    if policy.dtype.kind != "f":
        return np.arange(len(policy)), policy[:, 0], np.ones(len(policy))
    state, place = policy.nonzero()
    return state, place, policy[state, place]
