"""Small problems as a user would write them, each with its exact law."""

import math

import torch

from spsa_torch import Box, Choices, Simulator, samplers


class Repair(Simulator):
    """A machine wears and costs more to run. Effort costs now and saves only later, so myopia is bad."""

    def __init__(self, actions=None, unit=1.0, **settings):
        super().__init__(8, actions or Box(0.0, 1.0), **settings)
        self.unit = unit

    def step_cost(self, state, effort):
        return self.unit * (state + 6 * effort**2 + effort)

    def effort(self, action):
        return action[:, 0] if action.is_floating_point() else action.double() / (len(self.actions) - 1)

    def forward(self, state, action, generator):
        effort = self.effort(action)
        mended, worn = torch.rand(2, len(state), generator=generator, dtype=torch.float64)
        next_state = torch.where(mended < 0.9 * effort, 0, (state + (worn < 0.5)).clamp_max(7))
        return next_state, self.step_cost(state, effort)

    def law(self, action):
        state, effort, eye = torch.arange(8), self.effort(action), torch.eye(8, dtype=torch.float64)
        mended = 0.9 * effort[:, None]
        wear = (eye + eye[(state + 1).clamp_max(7)]) / 2
        return mended * eye[0] + (1 - mended) * wear, self.step_cost(state, effort)


class Stock(Simulator):
    """Lost sales under Poisson demand. An order is rounded at random or, with `whole`, to the nearest unit."""

    def __init__(self, capacity=30, mean=5.0, most=20.0, fixed=0.0, whole=False, **settings):
        super().__init__(capacity + 1, Box(0.0, most), **settings)
        self.demands = torch.arange(int(4 * mean + 10))
        chances = torch.distributions.Poisson(torch.tensor(mean).double()).log_prob(self.demands).exp()
        self.chances, self.fixed, self.whole = chances / chances.sum(), fixed, whole

    def outcome(self, state, order, demand):
        stock = (state + order).clamp_max(self.states - 1)
        left, lost = (stock - demand).clamp_min(0), (demand - stock).clamp_min(0)
        return left, (self.fixed * (order > 0) + order + 0.3 * left + 5.0 * lost).double()

    def forward(self, state, action, generator):
        rounding, luck = torch.rand(2, len(state), generator=generator, dtype=torch.float64)
        order = (action[:, 0] + (0.5 if self.whole else rounding)).floor().long()
        return self.outcome(state, order, torch.searchsorted(self.chances.cumsum(0)[:-1], luck))

    def law(self, action):
        below = (action + 0.5 * self.whole).floor()
        share = (action - below) * (not self.whole)
        matrix, costs = torch.zeros(self.states, self.states, dtype=torch.float64), 0
        for order, weight in ((below.long(), 1 - share), (below.long() + 1, share)):
            left, cost = self.outcome(torch.arange(self.states)[:, None], order, self.demands)
            matrix = matrix.scatter_add(1, left, weight * self.chances)
            costs = costs + (weight * self.chances * cost).sum(1)
        return matrix, costs


class Service(Simulator):
    """A queue that moves by one at a time, and so mixes slowly. Faster service costs more."""

    def __init__(self, size=60, arrival=0.4, price=200.0, **settings):
        super().__init__(size + 1, Box(0.0, 1 - arrival), **settings)
        self.arrival, self.price = arrival, price

    def forward(self, state, action, generator):
        luck, rate = torch.rand(len(state), generator=generator, dtype=torch.float64), action[:, 0]
        next_state = state + (luck > 1 - self.arrival).long() - (luck < rate).long()
        return next_state.clamp(0, self.states - 1), state + self.price * rate**2

    def law(self, action):
        state, eye = torch.arange(self.states), torch.eye(self.states, dtype=torch.float64)
        up, down = eye[(state + 1).clamp_max(self.states - 1)], eye[(state - 1).clamp_min(0)]
        matrix = self.arrival * up + action * down + (1 - self.arrival - action) * eye
        return matrix, state + self.price * action[:, 0] ** 2


class Shop(Simulator):
    """Sets an order and a price. The order is bounded by the free shelves, and a profit is a negative cost."""

    def __init__(self, capacity=20, customers=12, unit=1.0, **settings):
        room = capacity - torch.arange(capacity + 1.0)
        high = torch.stack([room, torch.full_like(room, 10.0 * unit)], dim=1)
        super().__init__(capacity + 1, Box([0.0, 2.0 * unit], high), **settings)
        self.customers, self.unit = customers, unit

    def appeal(self, price):
        return torch.exp(-price / self.unit / 4)

    def outcome(self, stock, order, price, demand):
        sold = torch.minimum(stock, demand)
        left = (stock - sold + order).clamp_max(self.states - 1)
        return left, self.unit * (1.5 * order + 0.1 * left.double()) - price * sold

    def forward(self, state, action, generator):
        luck = torch.rand(len(state), 1 + self.customers, generator=generator, dtype=torch.float64)
        order, price = (action[:, 0] + luck[:, 0]).floor().long(), action[:, 1]
        return self.outcome(state, order, price, (luck[:, 1:] < self.appeal(price)[:, None]).sum(1))

    def law(self, action):
        below, price, demands = action[:, :1].floor(), action[:, 1:], torch.arange(self.customers + 1)
        chances = torch.distributions.Binomial(self.customers, self.appeal(price)).log_prob(demands).exp()
        share = action[:, :1] - below
        matrix, costs = torch.zeros(self.states, self.states, dtype=torch.float64), 0
        for order, weight in ((below.long(), 1 - share), (below.long() + 1, share)):
            left, cost = self.outcome(torch.arange(self.states)[:, None], order, price, demands)
            matrix = matrix.scatter_add(1, left, weight * chances)
            costs = costs + (weight * chances * cost).sum(1)
        return matrix, costs


class Tandem(Simulator):
    """Two queues in line, with a speed for each server. A job that finds the first one full is fined."""

    def __init__(self, size=8, arrival=0.2, price=30.0, **settings):
        super().__init__((size + 1) ** 2, Box([0.0, 0.0], (1 - arrival) / 2), **settings)
        self.size, self.arrival, self.price = size, arrival, price

    def events(self, state, action):
        """The chances and the next states of an arrival, of each service and of nothing; and the cost."""
        side = self.size + 1
        first, second = state // side, state % side
        arrival = torch.full_like(action[:, :1], self.arrival)
        chances = torch.cat([arrival, action, 1 - arrival - action.sum(1, keepdim=True)], dim=1)
        moves = [side * (first < self.size), (1 - side) * ((first > 0) & (second < self.size))]
        moves += [-(second > 0).long(), 0 * state]
        cost = first + 2 * second + 10 * (first == self.size) + self.price * action.square().sum(1)
        return chances, state[:, None] + torch.stack(moves, dim=1), cost

    def forward(self, state, action, generator):
        chances, targets, cost = self.events(state, action)
        luck = torch.rand(len(state), 1, generator=generator, dtype=torch.float64)
        return targets.gather(1, (chances.cumsum(1)[:, :-1] <= luck).sum(1, keepdim=True))[:, 0], cost

    def law(self, action):
        chances, targets, cost = self.events(torch.arange(self.states), action)
        return chances.new_zeros(self.states, self.states).scatter_add(1, targets, chances), cost


class Table(Simulator):
    """A finite process, from probabilities (states, actions, states) and costs (states, actions)."""

    def __init__(self, probabilities, costs, **settings):
        self.probabilities = torch.as_tensor(probabilities, dtype=torch.float64)
        self.costs = torch.as_tensor(costs, dtype=torch.float64)
        super().__init__(len(self.costs), Choices(self.costs.shape[1]), **settings)

    def forward(self, state, action, generator):
        luck = torch.rand(len(state), 1, generator=generator, dtype=torch.float64)
        cumulative = self.probabilities.cumsum(2)[..., :-1]
        return (cumulative[state, action] <= luck).sum(1), self.costs[state, action]

    def law(self, action):
        state = torch.arange(self.states)
        return self.probabilities[state, action], self.costs[state, action]


class Insurance(Simulator):
    """Insuring costs 1 a step. Going without costs 0.5, and 5/chance with that chance. The optimum is 10."""

    def __init__(self, chance, actions=None):
        super().__init__(5, actions or Choices(2), discount=0.9)
        self.chance = chance

    def forward(self, state, action, generator):
        cover = action.double().flatten()
        loss = (samplers.uniform(len(state), generator=generator) < self.chance) * 5 / self.chance
        return (state + 1) % 5, cover + (1 - cover) * (0.5 + loss)


class Precaution(Simulator):
    """Care costs 1 a step. None costs 0.5, and risks a loss of 5/chance. Care cuts the loss's chance, not its size.

    Only every `exposed`-th state runs that risk.
    """

    def __init__(self, states, chance, exposed=1):
        super().__init__(states, Box(0.0, 1.0), discount=0.9)
        self.chance, self.risks = chance, (torch.arange(states) % exposed == 0).double()

    def forward(self, state, action, generator):
        care, luck = action[:, 0], samplers.uniform(len(state), generator=generator)
        struck = luck < self.chance * (1 - care) * self.risks[state]
        return (state + 1) % self.states, (1 + care) / 2 + struck * 5 / self.chance

    def gap(self, policy):
        care = policy.actions[:, 0]
        return float(((1 + care) / 2 + 5 * (1 - care) * self.risks).mean() / (1 + self.risks).mean() * 2 - 1)


class Corridor(Simulator):
    """Action 1 goes on towards the one reward, at the far end. Action 0 goes back to the start, for a pittance."""

    def __init__(self, length=100):
        super().__init__(length, Choices(2), discount=0.99, start=torch.eye(length)[0])

    def forward(self, state, action, generator):
        last = self.states - 1
        return (state + 1).clamp_max(last) * action, torch.where(action == 1, -1.0 * (state == last), -0.003)

    def law(self, action):
        next_state, cost = self(torch.arange(self.states), action, None)
        return torch.eye(self.states)[next_state], cost


class Season(Simulator):
    """Seats are sold over a season. In each period one customer may come, who is put off by a high price."""

    def __init__(self, seats=20, horizon=200, actions=None, **settings):
        actions = actions or Box(0.0, 10.0)
        super().__init__(seats + 1, actions, horizon=horizon, start=torch.eye(seats + 1)[seats], **settings)

    def chance(self, state, action):
        return 0.6 * torch.exp(-action[:, 0] / 2) * (state > 0)

    def forward(self, state, action, generator):
        sold = samplers.bernoulli(self.chance(state, action), generator=generator)
        return state - sold, -action[:, 0] * sold

    def law(self, action):
        state, eye = torch.arange(self.states), torch.eye(self.states, dtype=torch.float64)
        chance = self.chance(state, action)
        return torch.lerp(eye, eye[(state - 1).clamp_min(0)], chance[:, None]), -action[:, 0] * chance


class AgeReplacement(Simulator):
    """A part is replaced at the chosen age for 1, or for 5 if it fails first. Its life is Weibull, of shape 2."""

    def __init__(self):
        super().__init__(1, Box(0.05, 3.0))

    def forward(self, state, action, generator):
        life, age = samplers.exponential(1.0, len(state), generator=generator).sqrt(), action[:, 0]
        return state, 1.0 + 4 * (life < age), torch.minimum(life, age)

    def law(self, action):
        age = action[:, 0]
        return torch.ones(1, 1), 5 - 4 * torch.exp(-(age**2)), math.pi**0.5 / 2 * torch.erf(age)
