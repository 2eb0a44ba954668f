"""Problems in which an action's effect lasts for tens or hundreds of steps."""

import numpy as np
import scipy.linalg
import scipy.stats
import torch

from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.optim import Box, Integers
from vector_problems.base import Listed, outcomes


class Linear(VectorSimulator):
    """x′ = drift·x + push·u + noise, at a cost of the weighted squares of x and u."""

    def __init__(self, drift, push, noise, state_costs, action_costs, bound):
        super().__init__(Box([-bound] * len(action_costs), [bound] * len(action_costs)))
        values = scipy.linalg.solve_discrete_are(drift, push, np.diag(state_costs), np.diag(action_costs))
        curvature = np.diag(action_costs) + push.T @ values @ push
        gain = -np.linalg.solve(curvature, push.T @ values @ drift)
        self.optimum = values.diagonal() @ np.square(noise)
        self.drift, self.push, self.curvature, self.gain, self.noise, self.state_costs, self.action_costs = (
            torch.tensor(each, dtype=torch.float64)
            for each in (drift, push, curvature, gain, noise, state_costs, action_costs)
        )

    def initial_state(self, count, generator):
        return self.disturbance(count, generator)

    def disturbance(self, count, generator):
        return self.noise * torch.randn(count, len(self.noise), generator=generator, dtype=torch.float64)

    def forward(self, state, action, generator):
        after = state @ self.drift.T + action @ self.push.T + self.disturbance(len(state), generator)
        return after, state.square() @ self.state_costs + action.square() @ self.action_costs

    def best_action(self, state):
        return state @ self.gain.T

    def gap(self, policy):
        """The mean advantage of the policy's actions over the Riccati solution's, along its own paths."""
        generator, total = torch.Generator().manual_seed(0), 0.0
        state = self.initial_state(1000, generator)
        for step in range(800):
            action = policy(state).double()
            error = action - self.best_action(state)
            total += (step >= 400) * float((error @ self.curvature * error).sum(1).mean())
            state = self(state, action, generator)[0]
        return total / 400 / self.optimum


def cart_pole():
    """A pole on a cart, linearised about the upright, in steps of 50 ms."""
    rates = np.array([[0, 1, 0, 0, 0], [0, 0, -1, 0, 1], [0, 0, 0, 1, 0], [0, 0, 16, 0, -1.5], [0] * 5])
    step = scipy.linalg.expm(0.05 * rates)
    return Linear(step[:4, :4], step[:4, 4:], [0.005, 0.02, 0.002, 0.02], [1, 0.1, 10, 0.1], [0.05], 30)


def tanks():
    """Three tanks in a row, of which the last slowly heats itself. Only the first two can be cooled."""
    drift = np.array([[0.95, 0, 0], [0.05, 0.97, 0], [0, 0.04, 1.02]])
    return Linear(drift, 0.01 * np.eye(3, 2), [0.5, 0.2, 0.1], [1, 1, 40], [0.002, 0.05], 2000)


class Crew(Listed):
    """How many to set to work on a queue in heavy traffic, with room for 200 jobs.

    At a `holding_cost` of 0.05 it pays to let the queue fill up, since the jobs that are then lost cost nothing.
    """

    def __init__(self, holding_cost, discount=None):
        super().__init__(Integers(0, 12), discount=discount)
        self.holding_cost = holding_cost
        self.axes, self.first = [range(201)], [[0]]
        self.noises = [outcomes((np.arange(40) + 0.5) / 40, [1 / 40] * 40)]

    def move(self, state, action, event):
        change = (event < 0.4).double() - (event > 1 - action[:, 0] / 20).double()
        return (state + change[:, None]).clamp(0, 200), self.holding_cost * state[:, 0] + action[
            :, 0
        ] ** 2 / 8


class Wholesale(VectorSimulator):
    """Backlogs, a lead time of 6 periods and orders in the hundreds. A base-stock rule is optimal."""

    def __init__(self):
        super().__init__(Box(0, 1000))
        self.spread = 20 * 7**0.5  # of the demand until an order has arrived and been used
        self.optimum = float(self._mean_cost(700 + self.spread * scipy.stats.norm.ppf(0.9)))

    def initial_state(self, count, generator):
        return torch.zeros(count, 6, dtype=torch.float64)

    def forward(self, state, action, generator):
        net = state[:, 0] - 100 - 20 * torch.randn(len(state), generator=generator, dtype=torch.float64)
        after = torch.cat([state[:, 1:], action], 1)
        after[:, 0] += net
        return after, net.relu() + 9 * (-net).relu()

    def gap(self, policy):
        generator, costs = torch.Generator().manual_seed(0), []
        state = self.initial_state(1000, generator)
        for _ in range(400):
            action = policy(state).double()
            costs.append(self._mean_cost((state.sum(1) + action[:, 0]).numpy()).mean())
            state = self(state, action, generator)[0]
        return np.mean(costs[100:]) / self.optimum - 1

    def _mean_cost(self, position):
        z = (position - 700) / self.spread
        return self.spread * (z + 10 * (scipy.stats.norm.pdf(z) - z * scipy.stats.norm.sf(z)))


PROBLEMS = {
    "cart-pole": cart_pole,
    "tanks": tanks,
    "crew": lambda: Crew(0.15, 0.999),
    "crew on average": lambda: Crew(0.1),
    "overflow": lambda: Crew(0.05, 0.999),
    "wholesale": Wholesale,
}
