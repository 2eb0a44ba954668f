"""More problems that were made to hurt coupled-ac: by many components, flat regions, and costs that come late."""

import numpy as np
import scipy.linalg
import torch

from spsa_torch import Box, Choices, Integers, VectorSimulator
from vector_problems.base import Listed, outcomes, poisson_outcomes


class TwoEchelons(Listed):
    """A warehouse buys at a fixed charge, and ships to a shop with backlog. It cannot ship more than it has."""

    def __init__(self):
        super().__init__(Integers([0, 0], [24, 10]))
        self.axes, self.first = [range(33), range(-12, 19)], [[0, 0]]
        self.noises = [poisson_outcomes(3, 10)]

    def move(self, state, action, demand):
        shipped, net = action[:, 1].minimum(state[:, 0]), state[:, 1] - demand
        cost = 15 * (action[:, 0] > 0) + 0.4 * state[:, 0] + net.relu() + 14 * (-net).relu()
        after = [(state[:, 0] - shipped + action[:, 0]).clamp(max=32), (net + shipped).clamp(-12, 18)]
        return torch.stack(after, 1), cost


class Project(Listed):
    """Finish 70 tasks in 100 days, or pay a fine on the last. Effort has a convex cost, and tires the team."""

    def __init__(self):
        super().__init__(Box(0, 3), horizon=100)
        self.resolution = [0.1]
        self.axes, self.first = [range(71), range(101), range(2)], [[70, 0, 0]]
        self.noises = [outcomes((np.arange(20) + 0.5) / 20, [0.05] * 20), outcomes([0, 1], [0.9, 0.1])]

    def move(self, state, action, luck, change):
        (left, day, blocked), effort = state.T, action[:, 0]
        done = (effort * (1 - 0.5 * blocked) + luck).floor()
        left = (left - done).relu()
        cost = 1000 * (effort + effort**2) + (day == 99) * (left > 0) * (1e5 + 5000 * left)
        return torch.stack([left, (day + 1).clamp(max=100), (blocked - change).abs()], 1), cost


class Bidding(Listed):
    """Spend a budget of 120 over 40 auctions. The 41 bids are unordered choices, and none may exceed what is left."""

    def __init__(self):
        super().__init__(Choices(41), horizon=40)
        self.axes, self.first = [range(121), range(1, 7)], [[120, 3]]
        self.noises = [outcomes(range(1, 31), [1 / 30] * 30), outcomes(range(1, 7), [1 / 6] * 6)]

    def feasible(self, state):
        return torch.arange(41) <= state[:, :1]

    def move(self, state, action, rival, worth):
        won = action >= rival
        return torch.stack([(state[:, 0] - won * action).relu(), worth], 1), -(state[:, 1] ** 2) * won


class SwingUp(Listed):
    """A motor too weak to lift a pendulum must swing it up, and hold it there against gusts."""

    def __init__(self):
        super().__init__(Box(-1, 1), discount=0.98)
        self.resolution = [0.25]
        self.axes, self.first = [range(120), range(-30, 31)], [[60, 0]]
        self.noises = [outcomes([-0.3, 0.17, 0.5, 0.83, 1.3], [0.2] * 5), outcomes([0.25, 0.75], [0.5, 0.5])]

    def move(self, state, action, gust, rounding):
        angle, torque = state[:, 0] * torch.pi / 60, action[:, 0]
        speed = (state[:, 1] + 3.5 * angle.sin() + 1.2 * torque + gust).floor().clamp(-30, 30)
        place = (state[:, 0] + speed / 2 + rounding).floor() % 120
        return torch.stack([place, speed], 1), 1 - angle.cos() + 0.05 * torque**2


class Regulator(VectorSimulator):
    """A chain of 10 masses on springs, with 20 entries of state, hardly any damping, and forces on only 4 of them."""

    def __init__(self):
        super().__init__(Box([-20] * 4, [20] * 4))
        one, springs = np.eye(10), np.eye(10, k=1) + np.eye(10, k=-1) - 2 * np.eye(10)
        drift = scipy.linalg.expm(0.4 * np.block([[0 * one, one], [springs, -0.02 * one]]))
        push = 0.4 * np.eye(20)[:, [10, 13, 15, 18]]
        values = scipy.linalg.solve_discrete_are(drift, push, np.eye(20), np.eye(4))
        curvature = np.eye(4) + push.T @ values @ push
        gain = -np.linalg.solve(curvature, push.T @ values @ drift)
        self.drift, self.push, self.curvature, self.gain = map(torch.tensor, (drift, push, curvature, gain))
        self.optimum = 0.01 * np.trace(values)

    def initial_state(self, count, generator):
        return 0.1 * torch.randn(count, 20, generator=generator, dtype=torch.float64)

    def forward(self, state, action, generator):
        after = state @ self.drift.T + action @ self.push.T + self.initial_state(len(state), generator)
        return after, state.square().sum(1) + action.square().sum(1)

    def gap(self, policy):
        """The mean advantage of the policy's actions over the Riccati solution's, along its own paths."""
        generator, total = torch.Generator().manual_seed(0), 0.0
        state = self.initial_state(1000, generator)
        for step in range(300):
            action = policy(state).double()
            error = action - state @ self.gain.T
            total += (step >= 100) * float((error @ self.curvature * error).sum(1).mean())
            state = self(state, action, generator)[0]
        return total / 200 / self.optimum


PROBLEMS = {
    "two echelons": TwoEchelons,
    "project": Project,
    "bidding": Bidding,
    "swing-up": SwingUp,
    "regulator": Regulator,
}
