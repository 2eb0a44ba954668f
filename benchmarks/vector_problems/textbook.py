"""More problems on which the defaults of coupled-ac were chosen: textbook models of economics and operations."""

import torch

from spsa_torch import Box, Choices, Integers
from vector_problems.base import Listed, outcomes, poisson_outcomes

_ROUNDING = outcomes([(k + 0.5) / 4 for k in range(4)], [1 / 4] * 4)  # add it, and then round down


class Reservoir(Listed):
    """Release water, in cubic metres, for a concave benefit in summer. Spring floods spill at a cost."""

    def __init__(self):
        super().__init__(Box(0, 6e7))
        self.axes, self.first, self.resolution = [range(0, 10**8 + 1, 10**6), range(12)], [[0, 0]], [1e6]
        self.noises = [outcomes([0.3, 0.6, 1, 1.4, 2.2], [0.15, 0.25, 0.3, 0.2, 0.1])]
        self.inflows = torch.tensor([8.0, 14, 30, 36, 22, 8, 3, 2, 2, 4, 6, 7])
        self.needs = torch.tensor([4.0, 4, 6, 8, 14, 24, 30, 28, 16, 8, 4, 4])

    def move(self, state, action, wetness):
        stored, month = state[:, 0] / 1e6, state[:, 1].long()
        released = stored.minimum(action[:, 0] / 1e6)
        after = stored - released + (self.inflows[month] * wetness).round()
        flood = (released + (after - 100).relu() - 30).relu()
        cost = (self.needs[month] - released).relu() ** 2 + 0.5 * flood**2
        return torch.stack([1e6 * after.clamp(max=100), (state[:, 1] + 1) % 12], 1), cost


class Fishery(Listed):
    """Harvest a stock that dies out if it falls too low. The catch cannot exceed the stock."""

    def __init__(self):
        super().__init__(Box(0, 1000), discount=0.96)
        self.axes, self.first, self.resolution = [range(0, 1201, 5)], [[200], [500], [900]], [5]
        self.noises = [outcomes([0.75, 0.9, 1, 1.1, 1.25], [0.1, 0.2, 0.4, 0.2, 0.1]), _ROUNDING]

    def move(self, state, action, weather, rounding):
        catch = state[:, 0].minimum(action[:, 0])
        left = state[:, 0] - catch
        grown = weather * left * (1 + 0.7 * (1 - left / 1000) * (left - 100) / (left + 100))
        return 5 * (grown / 5 + rounding).floor().clamp(0, 240)[:, None], -catch * (2 - catch / 1000)


class Savings(Listed):
    """Consume, and split the rest between a safe and a risky asset, over a life of 30 years."""

    def __init__(self):
        super().__init__(Box([0, 0], [40, 1]), horizon=30)
        self.axes, self.first, self.resolution = [range(201), range(2)], [[10, 1]], [1, 0.25]
        self.noises = [outcomes([0.75, 1.35], [0.5, 0.5]), outcomes([0, 1], [0.85, 0.15]), _ROUNDING]

    def move(self, state, action, market, switch, rounding):
        wealth, employed = state.T
        consumed = wealth.minimum(action[:, 0])
        after = (wealth - consumed) * (1 + action[:, 1] * (market - 1)) + 3 + 12 * employed + rounding
        return torch.stack([after.floor().clamp(max=200), (employed + switch) % 2], 1), 10 / (consumed + 1)


class AmericanPut(Listed):
    """Exercise an option before it expires. The state is the price's place on a lattice, and whether it is spent."""

    def __init__(self):
        super().__init__(Choices(2), discount=0.998, horizon=50)
        self.axes, self.first = [range(-50, 51), range(2)], [[0, 0]]
        self.noises = [outcomes([-1, 0, 1], [0.235, 0.5, 0.265])]

    def observe(self, state):
        return 100 * torch.exp(0.05 * state[:, :1])

    def terminal(self, state):
        return state[:, 1] > 0

    def move(self, state, action, jump):
        payoff = (100 - self.observe(state)[:, 0]).relu()
        return torch.stack([(state[:, 0] + jump).clamp(-50, 50), action.double()], 1), -payoff * action


class JointOrders(Listed):
    """Two products share the charge for a delivery."""

    def __init__(self):
        super().__init__(Integers([0, 0], [14, 14]))
        self.axes, self.first = [range(-10, 21)] * 2, [[0, 0]]
        self.noises = [poisson_outcomes(1, 4), poisson_outcomes(2, 5)]

    def move(self, state, action, *demands):
        stock = (state + action - torch.stack(demands, 1)).clamp(-10, 20)
        charges = 20 * (action > 0).any(1) + 3 * (action > 0).sum(1)
        return stock, charges + (stock.relu() + 10 * (-stock).relu()).sum(1)


class Polling(Listed):
    """One server attends to three queues, and loses time and money whenever it moves."""

    def __init__(self):
        super().__init__(Choices(3))
        self.axes, self.first = [range(21)] * 3 + [range(3)], [[0, 0, 0, 0]]
        self.noises = [outcomes(range(4), [0.1, 0.12, 0.08, 0.7]), outcomes([0, 1], [0.5, 0.5])]
        self.holding = torch.tensor([3.0, 1, 2], dtype=torch.float64)

    def move(self, state, action, arrival, served):
        queues, stays, number = state[:, :3], state[:, 3] == action, torch.arange(3)
        queues = (queues - (number == action[:, None]) * (served * stays)[:, None]).relu()
        queues = (queues + (number == arrival[:, None])).clamp(max=20)
        return torch.cat([queues, action[:, None]], 1), queues @ self.holding + 5 * ~stays


PROBLEMS = {
    "reservoir": Reservoir,
    "fishery": Fishery,
    "savings": Savings,
    "American put": AmericanPut,
    "joint orders": JointOrders,
    "polling": Polling,
}
