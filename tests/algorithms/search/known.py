"""Small environments whose best returns are known, and rules to tune on them."""

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from spsa_torch import Environment
from spsa_torch.algorithms.search.method import PolicySearch
from spsa_torch.options.search import PolicySearchOptions


def learner(problem, budget, seed=0, start=None, **options):
    problem = problem if isinstance(problem, nn.Module) else Environment(problem)
    algorithm = PolicySearch(problem, PolicySearchOptions(**options), seed, int(budget))
    if start is not None:
        algorithm.start_from(start)
    return algorithm


def trained(problem, budget, **settings):
    algorithm = learner(problem, budget, **settings)
    algorithm.advance(budget)
    algorithm.close()
    return algorithm


class Aim(gymnasium.Env):
    """Shows 1000 + x/100 for x in [−1, 1], and the best action is 20 + 5x, with a return of 0."""

    observation_space = spaces.Box(0, 2000, (1,), np.float64)
    action_space = spaces.Box(10, 30, (1,), np.float32)

    def __init__(self, steps=2, unit=1.0):
        self.steps, self.unit = steps, unit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.steps
        return self.show(), {}

    def show(self):
        self.x = self.np_random.uniform(-1, 1)
        return np.array([1000 + self.x / 100])

    def reward(self, action):
        return -self.unit * float(action[0] - 20 - 5 * self.x) ** 2

    def step(self, action):
        assert action.dtype == np.float32
        assert 10 <= action[0] <= 30
        reward, self.left = self.reward(action), self.left - 1
        return self.show(), reward, False, self.left == 0, {}


class Menu(gymnasium.Env):
    """Two parts, from −1 and from 5. Each pays for its choice's place, but a random choice of the first is masked."""

    observation_space = spaces.Dict(
        {
            "out": spaces.Discrete(3, start=-1),
            "rest": spaces.Tuple([spaces.Box(0, 1, (2, 2)), spaces.MultiBinary(2)]),
        }
    )
    action_space = spaces.MultiDiscrete([3, 2], start=[-1, 5])
    best = 2 / 3 * 2 + 1 / 3 * 1 + 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.out = int(self.np_random.integers(3))
        self.seen = {"out": self.out - 1, "rest": (np.zeros((2, 2), np.float32), np.ones(2, np.int8))}
        return self.seen, {"action_mask": ((np.arange(3) != self.out).astype(np.int8), np.ones(2, np.int8))}

    def step(self, action):
        assert action[0] + 1 != self.out
        assert 5 <= action[1] <= 6
        return self.seen, float(action.sum() - 4), True, False, {}


class Constant(nn.Module):
    def __init__(self, value):
        super().__init__()
        self.value = nn.Parameter(torch.tensor(float(value)))

    def forward(self, seen):
        return self.value.expand(len(seen), 1)


class Line(nn.Module):
    """For `Aim`. It goes through NumPy, so it can be neither differentiated nor mapped."""

    def __init__(self, level=15.0, slope=0.0):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(level, dtype=torch.float64))
        self.slope = nn.Parameter(torch.tensor(slope, dtype=torch.float64))

    def forward(self, seen):
        return self.level.item() + self.slope.item() * 100 * (seen.numpy() - 1000)


class MappedLine(Line):
    def forward(self, seen):
        return self.level + self.slope * 100 * (seen - 1000)
