"""Users' own problems, as the stored runs knew them. A change here would be a changed problem."""

import random

import torch
from torch import nn
from torch.distributions import Categorical

from spsa_torch import Box, Choices, Episodic, Simulator, System, VectorSimulator


class Walk(Simulator):
    def __init__(self):
        super().__init__(5, Choices(3), discount=0.8)

    def forward(self, state, action, generator):
        slip = torch.randint(-1, 2, state.shape, generator=generator)
        return (state + action - 1 + slip).clamp(0, 4), (state - 3.0).abs() + 0.1 * action


class Thermostat(System):
    def __init__(self):
        super().__init__(Box([0.0, 0.0], [1.5, 4.0]), integer=[False, True], memory=2)

    def initial_state(self, copies, generator):
        return torch.zeros(copies, dtype=torch.float64)

    def forward(self, state, parameters, generator):
        noise = torch.rand(state.shape, generator=generator, dtype=state.dtype) - 0.5
        state = state + parameters[0] * (parameters[1] - state) + noise
        return state, (state - 1).square()


class Choice(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(3, 2, dtype=torch.float64))

    def forward(self, state):
        return Categorical(logits=self.logits[state])


class Corridor(Episodic):
    def make_policy(self):
        return Choice()

    def start(self, count, generator):
        return torch.randint(2, (count,), generator=generator)

    def forward(self, state, action, generator):
        cost = (action != state % 2) + torch.rand(state.shape, generator=generator, dtype=torch.float64)
        return (state + 1).clamp_max(2), cost, state == 2


class Sale(Simulator):
    def __init__(self):
        super().__init__(4, Choices(3), horizon=5, start=[0, 0, 0, 1])

    def forward(self, state, action, generator):
        sold = (torch.rand(state.shape, generator=generator) < 0.9 - 0.3 * action) & (state > 0)
        return state - sold.long(), -(1.0 + action) * sold


class Tank(VectorSimulator):
    def __init__(self, actions):
        super().__init__(actions, discount=0.9)

    def initial_state(self, count, generator):
        return torch.rand(count, 2, generator=generator, dtype=torch.float64)

    def forward(self, state, action, generator):
        inflow = torch.rand(state.shape, generator=generator, dtype=state.dtype)
        return (state + inflow - action.reshape(-1, 1)).relu(), state.sum(1) + action.flatten()


def workshop(parameters, seed):
    noise = random.Random(seed).gauss(0, 0.1)
    return {
        "cost": (parameters["speed"] - 2) ** 2 + parameters["hands"] + noise,
        "done": parameters["hands"] + noise,
    }
