"""Problems from the literature, in this project's code. Some have bounds as generous as a newcomer would give."""

import torch
from scipy.stats import binom

from spsa_torch import Box, Choices, Integers, VectorSimulator
from vector_problems.base import Listed, outcomes, poisson_outcomes


def chance(probability):
    return outcomes([0, 1], [1 - probability, probability])


class CarRental(Listed):
    """Sutton and Barto, "Reinforcement Learning: An Introduction", example 4.2. Cars move between two lots."""

    def __init__(self):
        super().__init__(Integers(-5, 5), discount=0.9)
        self.axes, self.first = [range(21)] * 2, [[0, 20], [10, 10], [20, 0]]
        self.noises = [poisson_outcomes(mean, mean + 3) for mean in (3, 4, 3, 2)]

    def move(self, state, action, *counts):
        moved = action[:, 0].clamp(-state[:, 1], state[:, 0])
        cars = (state + torch.stack([-moved, moved], 1)).clamp(max=20)
        rented = cars.minimum(torch.stack(counts[:2], 1))
        return (cars - rented + torch.stack(counts[2:], 1)).clamp(max=20), 2 * moved.abs() - 10 * rented.sum(
            1
        )


class AccessControl(Listed):
    """Their example 10.2. Ten servers take or refuse customers who pay 1, 2, 4 or 8."""

    def __init__(self):
        super().__init__(Choices(2))
        self.axes, self.first = [range(11), [1, 2, 4, 8]], [[0, 1]]
        self.noises = [
            outcomes([1, 2, 4, 8], [0.25] * 4),
            outcomes([(k + 0.5) / 200 for k in range(200)], [0.005] * 200),
        ]
        self.cuts = torch.from_numpy(binom.cdf(range(10), torch.arange(11)[:, None], 0.06))

    def move(self, state, action, payment, share):
        taken = action * (state[:, 0] < 10)
        busy = state[:, 0] + taken
        freed = (share[:, None] > self.cuts[busy.long()]).sum(1)
        return torch.stack([busy - freed, payment], 1), -taken * state[:, 1]


class Gambler(Listed):
    """Their example 4.3. Reach 100 by bets that win four times in ten."""

    def __init__(self):
        super().__init__(Integers(1, 50), discount=1)
        self.axes, self.first, self.noises = [range(101)], [[k] for k in range(1, 100)], [chance(0.4)]

    def terminal(self, state):
        return state[:, 0] % 100 == 0

    def move(self, state, action, won):
        after = state + action.minimum(state).minimum(100 - state) * (2 * won[:, None] - 1)
        return after, -(after[:, 0] == 100).double()


class WindyGrid(Listed):
    """Their exercise 6.10, with four moves. A gusty wind blows across the way to the goal."""

    def __init__(self):
        super().__init__(Choices(4), discount=1)
        self.axes, self.first, self.noises = (
            [range(10), range(7)],
            [[0, 3]],
            [outcomes([-1, 0, 1], [1 / 3] * 3)],
        )

    def terminal(self, state):
        return (state[:, 0] == 7) & (state[:, 1] == 3)

    def move(self, state, action, gust):
        wind = state.new_tensor([0, 0, 0, 1, 1, 1, 2, 2, 1, 0])[state[:, 0].long()]
        x, y = (state + state.new_tensor([[1, 0], [-1, 0], [0, 1], [0, -1]])[action]).T
        return torch.stack([x.clamp(0, 9), (y + wind + gust * (wind > 0)).clamp(0, 6)], 1), torch.ones_like(x)


class BusEngine(Listed):
    """After Rust, "Optimal Replacement of GMC Bus Engines" (1987), without the shocks that the observer misses."""

    def __init__(self):
        super().__init__(Choices(2), discount=0.999)
        self.axes, self.first, self.noises = [range(175)], [[0]], [outcomes([0, 1, 2], [0.35, 0.64, 0.01])]

    def move(self, state, action, driven):
        mileage = state[:, 0] * (1 - action)
        return (mileage + driven).clamp(max=174)[:, None], 10 * action + 0.0026 * mileage


class RiverSwim(Listed):
    """Strehl and Littman, "An Analysis of Model-Based Interval Estimation for Markov Decision Processes" (2008)."""

    def __init__(self):
        super().__init__(Choices(2))
        self.axes, self.first, self.noises = [range(6)], [[1], [2]], [outcomes([-1, 0, 1], [0.1, 0.6, 0.3])]

    def move(self, state, action, current):
        place = state[:, 0]
        step = torch.where(action == 0, -1, torch.where((place == 5) & (current < 1), -1, current))
        reward = 5 * ((place == 0) & (action == 0)) + 10_000 * ((place == 5) & (step == 1))
        return (place + step).clamp(0, 5)[:, None], -reward.double()


class Seats(Listed):
    """After Lee and Hersh, "A Model for Dynamic Airline Seat Inventory Control with Multiple Seat Bookings" (1993)."""

    def __init__(self):
        super().__init__(Choices(2), horizon=200)
        fares = [0, 80, 120, 250, 600]
        self.axes, self.first = [range(41), fares], [[40, 0]]
        self.noises = [outcomes(fares, [0.45, 0.25, 0.15, 0.1, 0.05])]

    def move(self, state, action, fare):
        sold = action * (state > 0).all(1)
        return torch.stack([state[:, 0] - sold, fare], 1), -sold * state[:, 1]


class SlowServer(Listed):
    """Lin and Kumar, "Optimal Control of a Queueing System with Two Heterogeneous Servers" (1984)."""

    def __init__(self):
        super().__init__(Choices(2))
        self.axes, self.first, self.noises = (
            [range(101), range(2)],
            [[0, 0]],
            [outcomes(range(3), [0.4, 0.54, 0.06])],
        )

    def move(self, state, action, event):
        sent = action * ((state[:, 0] > 0) & (state[:, 1] == 0))
        queue = (state[:, 0] - sent + (event == 0) - 1 * (event == 1)).clamp(0, 100)
        return torch.stack([queue, (state[:, 1] + sent) * (event != 2)], 1), state.sum(1)


class Freshness(Listed):
    """After Kadota and others, "Scheduling Policies for Minimizing Age of Information in Broadcast Wireless Networks"
    (2018). One of three unreliable links is used in each slot, and the squares of the ages cost."""

    def __init__(self):
        super().__init__(Choices(3))
        self.axes, self.first = [range(1, 31)] * 3, [[1, 1, 1]]
        self.noises = [outcomes(range(4), [0.3, 0.3, 0.3, 0.1])]

    def move(self, state, action, fading):
        received = (torch.arange(3) == action[:, None]) & (fading <= action)[:, None]
        return (state * ~received + 1).clamp(max=30), state.square() @ state.new_tensor([1, 2, 4])


class Harvesting(Listed):
    """After Sharma and others, "Optimal Energy Management Policies for Energy Harvesting Sensor Nodes" (2010)."""

    def __init__(self):
        super().__init__(Integers(0, 1000))
        gains = [0.1, 0.5, 1, 2.2]
        self.axes, self.first = [range(51), gains], [[0, 1]]
        self.noises = [outcomes([0, 4, 20], [0.6, 0.3, 0.1]), outcomes(gains, [0.1, 0.3, 0.4, 0.2])]

    def move(self, state, action, harvest, gain):
        spent = action[:, 0].minimum(state[:, 0])
        return torch.stack([(state[:, 0] - spent + harvest).clamp(max=50), gain], 1), -(
            state[:, 1] * spent
        ).log1p()


class ReorderPoint(Listed):
    """Veinott and Wagner, "Computing Optimal (s, S) Inventory Policies" (1965). The optimum is 50.406."""

    def __init__(self):
        super().__init__(Integers(0, 1000))
        self.axes, self.first, self.noises = [range(-60, 201)], [[0]], [poisson_outcomes(21, 50)]

    def move(self, state, action, demand):
        left = state[:, 0] + action[:, 0] - demand
        return left.clamp(-60, 200)[:, None], 64 * (action[:, 0] > 0) + left.relu() + 9 * (-left).relu()


class Growth(VectorSimulator):
    """Brock and Mirman, "Optimal Economic Growth and Uncertainty" (1972). It is best to invest the share αβ."""

    def __init__(self):
        super().__init__(Box(0, 10_000), discount=0.95)

    def initial_state(self, count, generator):
        return torch.full((count, 1), 20.0, dtype=torch.float64)

    def forward(self, state, action, generator):
        invested = action.clamp(0.01 * state, 0.99 * state)
        shock = (0.2 * torch.randn(state.shape, generator=generator, dtype=torch.float64)).exp()
        return 20 * shock * invested**0.4, -(state - invested)[:, 0].log()

    def gap(self, policy):
        own, best = (_cost(self, rule, 200, 4000) for rule in (policy, lambda state: 0.38 * state))
        return (own - best) / abs(best)


class Carriage(VectorSimulator):
    """The double integrator of any book on control, with no noise and one first state."""

    def __init__(self):
        super().__init__(Box(-1000, 1000), horizon=40)

    def initial_state(self, count, generator):
        return torch.tensor([5.0, 0.0], dtype=torch.float64).repeat(count, 1)

    def forward(self, state, action, generator):
        after = state + 0.2 * torch.cat([state[:, 1:], action], 1)
        return after, state[:, 0] ** 2 + action[:, 0] ** 2

    def gap(self, policy):
        drift, push = torch.tensor([[1, 0.2], [0, 1]]), torch.tensor([[0], [0.2]])
        values = torch.zeros(2, 2)
        for _ in range(self.horizon):  # Riccati's recursion
            gain = push.T @ values @ drift / (1 + push.T @ values @ push)
            values = torch.tensor([1.0, 0.0]).diag() + drift.T @ values @ (drift - push @ gain)
        return _cost(self, policy, self.horizon, 1) / float(25 * values[0, 0]) - 1


class MountainCar(VectorSimulator):
    """Moore, "Efficient Memory-Based Learning for Robot Control" (1990). The car must first back away from its goal."""

    def __init__(self):
        super().__init__(Choices(3), discount=1)

    def initial_state(self, count, generator):
        return torch.rand(count, 1, generator=generator).double() * torch.tensor([0.2, 0]) - torch.tensor(
            [0.6, 0]
        )

    def terminal(self, state):
        return state[:, 0] >= 0.5

    def forward(self, state, action, generator):
        speed = (state[:, 1] + 0.001 * (action - 1) - 0.0025 * (3 * state[:, 0]).cos()).clamp(-0.07, 0.07)
        place = (state[:, 0] + speed).clamp(min=-1.2)
        return torch.stack([place, speed * (place > -1.2)], 1), torch.ones_like(place)

    def gap(self, policy):
        """Against the best of all plans that push forwards, backwards and forwards again."""
        first = torch.stack([torch.linspace(-0.595, -0.405, 20), torch.zeros(20)], 1).double()
        turns = torch.cartesian_prod(torch.arange(25), torch.arange(25, 80))
        best = self._steps(
            first.repeat_interleave(len(turns), 0),
            lambda _, step: 2 * ((step < turns[:, 0]) | (step >= turns[:, 1])).repeat(len(first)),
            130,
        )
        return (
            float(
                self._steps(first, lambda state, _: policy(state), 1000).sum()
                / best.view(20, -1).amin(1).sum()
            )
            - 1
        )

    def _steps(self, state, rule, most):
        steps, running = 0, True
        for step in range(most):
            steps, state = steps + running, self(state, rule(state, step), None)[0]
            running = running & ~self.terminal(state)
        return steps


def _cost(problem, policy, steps, paths):
    generator, total = torch.Generator().manual_seed(0), 0.0
    state = problem.initial_state(paths, generator)
    for period in range(steps):
        state, cost = problem(state, policy(state, period) if problem.horizon else policy(state), generator)
        total += (problem.discount or 1) ** period * float(cost.mean())
    return total


PROBLEMS = {
    "car rental": CarRental,
    "access control": AccessControl,
    "gambler": Gambler,
    "windy grid": WindyGrid,
    "bus engine": BusEngine,
    "river swim": RiverSwim,
    "seats": Seats,
    "slow server": SlowServer,
    "freshness": Freshness,
    "harvesting": Harvesting,
    "reorder point": ReorderPoint,
    "growth": Growth,
    "carriage": Carriage,
    "mountain car": MountainCar,
}
