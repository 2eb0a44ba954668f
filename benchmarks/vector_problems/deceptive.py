"""Problems that mislead the estimate of a gap: by noise that looks like a saving, or by a saving that lies far off."""

import numpy as np
import torch
from scipy.stats import norm

from spsa_torch import Box, Choices, Integers, VectorSimulator
from vector_problems.base import Listed, outcomes


def normal_quantiles(count):
    return torch.from_numpy(norm.ppf((np.arange(count) + 0.5) / count))


class Bakery(VectorSimulator):
    """Six newsvendors, each with a drifting forecast of its demand. An order has no effect on later days."""

    shortage = torch.tensor([2.0, 3, 4, 6, 9, 19], dtype=torch.float64)

    def __init__(self):
        super().__init__(Integers([0] * 6, [50] * 6))

    def initial_state(self, count, generator):
        return 20 + 5 * torch.randn(count, 6, generator=generator, dtype=torch.float64)

    def forward(self, state, action, generator):
        error, drift = torch.randn(2, *state.shape, generator=generator, dtype=torch.float64)
        left = action - state - 3 * error
        return 20 + 0.8 * (state - 20) + 3 * drift, (left.relu() + self.shortage * (-left).relu()).sum(1)

    def gap(self, policy):
        state = self.initial_state(200_000, torch.Generator().manual_seed(0))
        below = (state + 3 * torch.special.ndtri(self.shortage / (1 + self.shortage))).floor()
        least = torch.minimum(*(self._mean_cost(state, (below + more).clamp(0, 50)) for more in (0, 1)))
        return float(self._mean_cost(state, policy(state).double()).sum() / least.sum()) - 1

    def _mean_cost(self, state, order):
        z = (order - state) / 3
        short = (-(z**2) / 2).exp() / (2 * np.pi) ** 0.5 - z * torch.special.ndtr(-z)
        return 3 * (z + (1 + self.shortage) * short)


class Screening(VectorSimulator):
    """A loss of 2,000 strikes about once in 1,000 steps, as a drifting score says. Effort makes it less likely."""

    def __init__(self):
        super().__init__(Box(0.0, 1.0))

    def initial_state(self, count, generator):
        return 0.7 * torch.randn(count, 1, generator=generator, dtype=torch.float64)

    def forward(self, state, action, generator):
        luck = torch.rand(state.shape, generator=generator, dtype=torch.float64)
        cost = 3 * action + 2000 * (luck < (state - 4 * action).exp() / 1000)
        return 0.8 * state + 0.42 * torch.randn(state.shape, generator=generator), cost[:, 0]

    def gap(self, policy):
        score = 0.7 * normal_quantiles(2000)[:, None]
        efforts = policy(score).double(), ((score + np.log(8 / 3)) / 4).clamp(0, 1)
        own, least = (float((3 * effort + 2 * (score - 4 * effort).exp()).mean()) for effort in efforts)
        return own / least - 1


class Lake(Listed):
    """Phosphorus pays, and clouds a shallow lake. It starts murky, and clears only after tens of lean years."""

    def __init__(self):
        super().__init__(Box(0.005, 0.6), discount=0.99)
        self.axes, self.first, self.resolution = [np.linspace(0, 4, 801)], [[1.5]], [0.005]
        self.noises = [((0.05 * normal_quantiles(15)).exp(), torch.full((15,), 1 / 15).double())]

    def move(self, state, action, weather):
        after = (0.48 * state + state**2 / (1 + state**2) + action) * weather[:, None]
        return after.clamp(max=4), (state**2 - action.log())[:, 0]


class Impatience(Listed):
    """One server, and two queues with no limit, whose customers give up. Only the exact model is cut off."""

    def __init__(self):
        super().__init__(Choices(2), discount=0.998)
        self.axes, self.first = [range(70)] * 2, [[0, 0]]
        self.noises = [outcomes(np.arange(1000) + 0.5, [1e-3] * 1000)]

    def move(self, state, action, luck):
        served = torch.stack([350 * (action == 0), 250 * (action == 1)], 1) * (state > 0)
        leaving = served + state.clamp(max=60) * torch.tensor([4, 1])
        rates = torch.cat([torch.tensor([150, 120]).expand_as(state), leaving], 1)
        changes = torch.tensor([[1, 0], [0, 1], [-1, 0], [0, -1], [0, 0]])
        return state + changes[(luck[:, None] > rates.cumsum(1)).sum(1)], state[:, 0] + 2 * state[:, 1]


PROBLEMS = {"bakery": Bakery, "screening": Screening, "lake": Lake, "impatience": Impatience}
