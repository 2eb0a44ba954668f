"""Problems whose states and random outcomes can be listed, so that any policy has an exact cost."""

import itertools
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from scipy.stats import poisson

from spsa_torch import load_mdp
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.vector import VectorSimulator

_TOLERANCE = 1e-9


def poisson_outcomes(mean, most):
    """The values 0 to `most`, and their probabilities. The last takes the tail."""
    chances = poisson.pmf(np.arange(most + 1), mean)
    chances[-1] += 1 - chances.sum()
    return torch.arange(most + 1.0, dtype=torch.float64), torch.from_numpy(chances)


def outcomes(values, chances):
    return torch.tensor(values, dtype=torch.float64), torch.tensor(chances, dtype=torch.float64)


class Listed(VectorSimulator):
    """A subclass sets `axes`, `first` and `noises`, and writes ``move(state, action, *noise)``.

    The learner sees `initial_state` and `forward` alone. `axes` lists each entry's values, `first` the equally
    likely first states, and `noises` the values and probabilities of each independent random input. The components
    of a `Box` take effect as multiples of their `resolution`.
    """

    resolution = None

    def initial_state(self, count, generator):
        first = torch.tensor(self.first, dtype=torch.float64)
        return first[torch.randint(len(first), (count,), generator=generator)]

    def forward(self, state, action, generator):
        uniform = torch.rand(len(self.noises), len(state), generator=generator, dtype=torch.float64)
        noise = [
            values[torch.bucketize(draw, chances.cumsum(0)[:-1])]
            for draw, (values, chances) in zip(uniform, self.noises, strict=True)
        ]
        return self.move(state, self._rounded(action), *noise)

    def gap(self, policy):
        """The policy's exact cost above the optimum, as a share of the optimum."""
        states, count = self._states, len(self._states)

        def chosen(period):
            clock = () if self.horizon is None else (torch.full((count,), period),)
            action = self._rounded(policy(states, *clock)).reshape(count, 1, -1)
            return (action == self._actions.reshape(1, len(self._actions), -1)).all(2).int().argmax(1).numpy()

        return (self._solve(chosen) - self.optimum) / abs(self.optimum)

    def as_table(self):
        """The same problem with a list of states, if it has no durations and every action is feasible."""
        (matrix, costs, _), count = self._model, len(self._states)
        matrices = [matrix[row : row + count] / (self.discount or 1) for row in range(0, len(costs), count)]
        aim = {"discount": self.discount, "horizon": self.horizon}
        return load_mdp(matrices, costs=costs.reshape(-1, count).T, **aim)

    @cached_property
    def optimum(self):
        return self._solve(None)

    @cached_property
    def _states(self):
        return torch.tensor(list(itertools.product(*self.axes)), dtype=torch.float64)

    @cached_property
    def _actions(self):
        if isinstance(self.actions, Choices):
            return self.actions.values
        unit = torch.tensor(self.resolution or 1, dtype=torch.float64)
        low, high = ((bound / unit).round().int().tolist() for bound in (self.actions.low, self.actions.high))
        ranges = (range(first, last + 1) for first, last in zip(low, high, strict=True))
        return torch.tensor(list(itertools.product(*ranges))) * unit

    def _rounded(self, action):
        if self.resolution is None:
            return action
        unit = action.new_tensor(self.resolution)
        return (action / unit).round() * unit

    def _number(self, state):
        number = torch.zeros(len(state), dtype=torch.int64)
        for column, axis in zip(state.T, self.axes, strict=True):
            values = torch.tensor(list(axis), dtype=torch.float64)
            number = number * len(values) + torch.bucketize(
                column.contiguous(), (values[1:] + values[:-1]) / 2
            )
        return number

    @cached_property
    def _model(self):
        """Discounted transition probabilities, mean costs and mean durations, by action and then state."""
        count = len(self._states)
        state = self._states.repeat(len(self._actions), 1)
        action = self._actions.repeat_interleave(count, 0)
        ones = torch.ones(len(state), dtype=torch.float64)
        live = ones if self.terminal(state) is None else ones * ~self.terminal(state)
        matrix, costs, durations = 0, 0, 0
        for draws in itertools.product(*(zip(*noise, strict=True) for noise in self.noises)):
            chance = live * float(np.prod([each for _, each in draws]))
            after, cost, *timed = self.move(state, action, *(value * ones for value, _ in draws))
            duration = timed[0] if timed else ones
            weight = (chance * (self.discount or 1.0) ** duration).numpy()
            places = (np.arange(len(state)), self._number(after).numpy())
            matrix = matrix + scipy.sparse.csr_array((weight, places), shape=(len(state), count))
            costs, durations = costs + chance * cost, durations + chance * duration
        if (mask := self.feasible(state)) is not None:
            allowed = mask.gather(-1, action[..., None]).reshape(len(state), -1).all(1)
            costs = costs.masked_fill(~allowed, 1e30)
        return matrix, costs.numpy(), durations.numpy()

    def _solve(self, chosen):
        """Value iteration, for the optimum or for the actions that ``chosen(period)`` numbers."""
        (matrix, costs, durations), count = self._model, len(self._states)
        first = self._number(torch.tensor(self.first, dtype=torch.float64)).numpy()
        values = np.zeros(count)
        if self.horizon is not None:
            for period in reversed(range(self.horizon)):
                table = (costs + matrix @ values).reshape(-1, count)
                values = table.min(0) if chosen is None else table[chosen(period), np.arange(count)]
            return values[first].mean()
        if chosen is not None:
            rows = chosen(0) * count + np.arange(count)
            matrix, costs, durations = matrix[rows], costs[rows], durations[rows]
        shortest = 0.8 * durations.min()
        for _ in range(20_000):
            change = costs + matrix @ values - np.tile(values, len(costs) // count)
            if self.discount is not None:
                change = change.reshape(-1, count).min(0)
                values += change
                if abs(change).max() < _TOLERANCE * abs(values).max():
                    break
            else:  # Schweitzer's transformation turns durations into equal periods
                change = (change / durations).reshape(-1, count).min(0)
                values += shortest * (change - change[first[0]])
                if np.ptp(change) < _TOLERANCE * abs(change).max():
                    break
        return (change if self.discount is None else values)[first].mean()
