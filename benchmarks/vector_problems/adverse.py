"""Problems that were made to hurt coupled-ac: by a rare loss, a long delay, and entries that mislead."""

import torch

from spsa_torch.interfaces.actions import Choices
from spsa_torch.optim import Integers
from vector_problems.base import Listed, outcomes, poisson_outcomes


class Insurance(Listed):
    """Cover costs 3 a period. Without it, a loss of 1,000 times the exposure strikes once in 1,000 periods."""

    def __init__(self):
        super().__init__(Choices(2))
        self.axes, self.first = [range(10), range(2)], [[2, 0]]
        self.noises = [outcomes([-1, 0, 1], [0.3, 0.4, 0.3]), outcomes([0, 1], [0.999, 0.001])]

    def move(self, state, action, drift, accident):
        exposure, covered = state.T
        signing = 2 * action * (1 - covered)
        cost = 3 * action + signing + 1000 * exposure * accident * (1 - action)
        return torch.stack([(exposure + drift).clamp(0, 9), action.double()], 1), cost


class Nursery(Listed):
    """A batch of 4 is paid for when it is sown, and can be sold 8 periods later. Demand is high or low for long."""

    def __init__(self):
        super().__init__(Choices(2), discount=0.98)
        self.axes, self.first = [range(13), range(2), *[range(2)] * 7], [[0] * 9]
        self.noises = [outcomes([0, 1, 2], [0.3, 0.4, 0.3]), outcomes([0, 1], [0.96, 0.04])]

    def move(self, state, action, demand, switch):
        stock, high = state[:, 0], state[:, 1]
        net = stock - demand * (1 + 2 * high)
        cost = 6 * action + 0.4 * net.relu() + 5 * (-net).relu()
        after = torch.stack([(net.relu() + 4 * state[:, 2]).clamp(max=12), (high - switch).abs()], 1)
        return torch.cat([after, state[:, 3:], action[:, None].double()], 1), cost


class Parity(Listed):
    """Stock is cheap to order when two of four flickering flags agree. No single flag says anything of the price."""

    def __init__(self):
        super().__init__(Integers(0, 12))
        self.axes, self.first = [range(21), *[range(2)] * 4], [[0] * 5]
        self.noises = [poisson_outcomes(2, 8), outcomes(range(4), [0.25] * 4)]

    def move(self, state, action, demand, flag):
        order, flags = action[:, 0], state[:, 1:]
        net = (state[:, 0] + order).clamp(max=20) - demand
        price = 1 + 3 * (flags[:, 0] != flags[:, 2])
        flags = (flags - (flag[:, None] == torch.arange(4)).double()).abs()
        return torch.cat([net.relu()[:, None], flags], 1), price * order + 0.2 * net.relu() + 8 * (
            -net
        ).relu()


PROBLEMS = {"insurance": Insurance, "nursery": Nursery, "parity": Parity}
