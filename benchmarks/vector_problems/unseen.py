"""Problems that served in designing neither coupled-ac nor the estimates of the gap."""

import torch

from spsa_torch import Choices, Integers
from vector_problems.base import Listed, outcomes, poisson_outcomes


class Floater(Listed):
    """Two queues in line have a server each. A third server helps at either, and takes a step to walk over."""

    def __init__(self):
        super().__init__(Choices(2))
        self.axes, self.first = [range(26), range(26), range(2)], [[0, 0, 0]]
        self.noises = [outcomes(range(4), [0.28, 0.22, 0.2, 0.3])]

    def move(self, state, action, event):
        first, second, place = state.T
        helps = (event == 3) & (place == action)
        passed = (((event == 1) | (helps & (action == 0))) & (first > 0) & (second < 25)).double()
        left = (((event == 2) | (helps & (action == 1))) & (second > 0)).double()
        after = [(first + (event == 0) - passed).clamp(max=25), second + passed - left, action.double()]
        return torch.stack(after, 1), first + 2 * second


class Staffing(Listed):
    """Hire or dismiss agents, at a cost, while the calls drift up and down and agents leave."""

    def __init__(self):
        super().__init__(Integers(-3, 3), discount=0.97)
        self.axes, self.first = [range(31), range(5, 21)], [[10, 12]]
        self.noises = [outcomes([-1, 0, 1], [0.25, 0.5, 0.25]), outcomes([0, 1], [0.7, 0.3])]

    def move(self, state, action, drift, leaves):
        agents, change = (state[:, 0] + action[:, 0] - leaves).clamp(0, 30), action[:, 0]
        calls = (state[:, 1] + drift).clamp(5, 20)
        cost = agents + 4 * (calls - agents).relu() ** 1.5 + 5 * change.relu() + 8 * (-change).relu()
        return torch.stack([agents, calls], 1), cost


class GroupReplacement(Listed):
    """Three parts wear, and share the charge for a visit. One that has failed stops the machine."""

    def __init__(self):
        super().__init__(Choices(2, 2, 2))
        self.axes, self.first = [range(9)] * 3, [[0, 0, 0]]
        self.noises = [outcomes([0, 1, 3], [1 - 1.2 * rate, rate, 0.2 * rate]) for rate in (0.15, 0.25, 0.4)]

    def move(self, state, action, *wear):
        after = (state * (1 - action) + torch.stack(wear, 1)).clamp(max=8)
        return after, 30 * action.any(1) + 6 * action.sum(1) + 60.0 * (after == 8).any(1)


class LotScheduling(Listed):
    """One machine makes either of two goods to stock, or rests. A changeover takes a step, and demand can be lost."""

    def __init__(self):
        super().__init__(Choices(3))
        self.axes, self.first = [range(21), range(21), range(2)], [[5, 5, 0]]
        self.noises = [poisson_outcomes(0.9, 4), poisson_outcomes(0.6, 3)]

    def move(self, state, action, *demands):
        setup = torch.where(action < 2, action.double(), state[:, 2])
        made = 3 * ((torch.arange(2) == action[:, None]) & (setup == state[:, 2])[:, None])
        left = (state[:, :2] + made).clamp(max=20) - torch.stack(demands, 1)
        cost = 10 * (setup != state[:, 2]) + (0.3 * left.relu() + 12 * (-left).relu()).sum(1)
        return torch.column_stack([left.relu(), setup]), cost


class Liquidation(Listed):
    """Sell 30 lots in 15 periods. Each sale pushes the price down, and it recovers slowly."""

    def __init__(self):
        super().__init__(Integers(0, 8), horizon=15)
        self.axes, self.first = [range(31), range(-20, 9)], [[30, 0]]
        self.noises = [outcomes([-2, 0, 2], [0.25, 0.5, 0.25])]

    def move(self, state, action, news):
        sold, level = state[:, 0].minimum(action[:, 0]), state[:, 1]
        after = (0.8 * (level - sold) + news).round().clamp(-20, 8)
        return torch.stack([state[:, 0] - sold, after], 1), -sold * (12 + level - sold / 2)


class Advertising(Listed):
    """Buy goodwill, which fades. Sales take off only once there is much of it."""

    def __init__(self):
        super().__init__(Integers(0, 4), discount=0.98)
        self.axes, self.first = [range(61)], [[0], [10]]
        self.noises = [outcomes([0.88, 0.95, 1], [0.25, 0.5, 0.25]), outcomes([0.25, 0.75], [0.5, 0.5])]

    def move(self, state, action, kept, rounding):
        goodwill, spent = state[:, 0], action[:, 0]
        after = (kept * goodwill + spent + rounding).floor().clamp(max=60)
        return after[:, None], spent + 0.3 * spent**2 - 1 - 14 * torch.sigmoid((goodwill - 25) / 4)


PROBLEMS = {
    "floater": Floater,
    "staffing": Staffing,
    "group replacement": GroupReplacement,
    "lot scheduling": LotScheduling,
    "liquidation": Liquidation,
    "advertising": Advertising,
}
