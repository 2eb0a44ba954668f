"""Problems whose first states, or whose bounds on the actions, say little about where a good policy operates."""

import numpy as np
import scipy.stats
import torch

from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.optim import Box, Integers
from vector_problems.base import Listed, outcomes
from vector_problems.slow import Linear


class Furnace(Linear):
    """It starts cold, and its wall and its load are to stay within a degree or two of 800."""

    def __init__(self):
        drift, push = np.array([[0.7, 0.1], [0.15, 0.85]]), np.array([[0.1], [0]])
        super().__init__(drift, push, [2, 0.5], [0.1, 5], [0.002], 1600)
        self.actions = Box(0, 5000)

    def initial_state(self, count, generator):
        return 20 + self.disturbance(count, generator)

    def forward(self, state, action, generator):
        after, cost = super().forward(state - 800, action - 1600, generator)
        return after + 800, cost

    def best_action(self, state):
        return 1600 + super().best_action(state - 800)


def rocket():
    """Left alone, it doubles its distance in each step."""
    return Linear(np.array([[2, 1], [0, 1.3]]), np.array([[0], [1]]), [0.1, 0.1], [1, 1], [1], 100)


class Landing(VectorSimulator):
    """Come to rest at 0 in 25 steps, from some hundreds away, with a fine on what is left."""

    def __init__(self):
        super().__init__(Box(-50, 50), horizon=25)
        self.drift, self.push = torch.tensor([[1.0, 1], [0, 1]]).double(), torch.tensor([0.5, 1]).double()
        values, self.optimum, self.periods = 20 * torch.eye(2).double(), 0.0, []
        for _ in range(25):
            curvature = 1 + self.push @ values @ self.push
            gain = -self.push @ values @ self.drift / curvature
            self.optimum += 0.2**2 * float(values.trace())
            values = self.drift.T @ values @ self.drift - curvature * gain.outer(gain)
            self.periods.insert(0, (gain, curvature))
        self.optimum += (300**2 + 50**2) * float(values[0, 0])

    def initial_state(self, count, generator):
        state = torch.zeros(count, 3, dtype=torch.float64)
        state[:, 0] = 300 + 50 * torch.randn(count, generator=generator)
        return state

    def forward(self, state, action, generator):
        after = state[:, :2] @ self.drift.T + action * self.push
        after += 0.2 * torch.randn(after.shape, generator=generator)
        fine = 20 * after.square().sum(1) * (state[:, 2] == 24)
        return torch.cat([after, state[:, 2:] + 1], 1), action[:, 0] ** 2 + fine

    def gap(self, policy):
        generator, total = torch.Generator().manual_seed(0), 0.0
        state = self.initial_state(4000, generator)
        for period, (gain, curvature) in enumerate(self.periods):
            action = policy(state, period).double()
            total += float(curvature * (action[:, 0] - state[:, :2] @ gain).square().mean())
            state = self(state, action, generator)[0]
        return total / self.optimum


class Assortment(VectorSimulator):
    """Five products with backlogs, whose demands range from 3 to 3,000. Each has an optimal base stock."""

    def __init__(self):
        super().__init__(Box([0] * 5, [50, 100, 2000, 2000, 20_000]))
        self.means = torch.tensor([3, 20, 100, 500, 3000]).double()
        self.optimum = 5 * self._mean_cost(scipy.stats.norm.ppf(0.9))

    def initial_state(self, count, generator):
        return torch.zeros(count, 5, dtype=torch.float64)

    def forward(self, state, action, generator):
        net = state + action - self.means * (1 + torch.randn(state.shape, generator=generator) / 4)
        return net, ((net.relu() + 9 * (-net).relu()) / (self.means / 4)).sum(1)

    def gap(self, policy):
        generator, costs = torch.Generator().manual_seed(0), []
        state = self.initial_state(1000, generator)
        for _ in range(100):
            action = policy(state).double()
            costs.append(self._mean_cost(4 * ((state + action) / self.means - 1).numpy()).sum(1).mean())
            state = self(state, action, generator)[0]
        return np.mean(costs[20:]) / self.optimum - 1

    @staticmethod
    def _mean_cost(z):
        return z + 10 * (scipy.stats.norm.pdf(z) - z * scipy.stats.norm.sf(z))


class Containers(Listed):
    """A charge so large that one order in ten periods is best, with orders of up to 400."""

    def __init__(self):
        super().__init__(Integers(0, 400))
        self.axes, self.first = [range(-100, 401)], [[0]]
        self.noises = [outcomes([3, 9, 14, 22, 31], [0.15, 0.25, 0.3, 0.2, 0.1])]

    def move(self, state, action, demand):
        net = (state + action - demand[:, None]).clamp(-100, 400)
        return net, (800 * (action > 0) + net.relu() + 12 * (-net).relu())[:, 0]


PROBLEMS = {
    "furnace": Furnace,
    "rocket": rocket,
    "landing": Landing,
    "assortment": Assortment,
    "containers": Containers,
}
