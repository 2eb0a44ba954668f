"""`tune` under chance constraints, on problems whose answers are known in closed form.

    python benchmarks/tune_chance.py [--seeds 10] [--first-seed 0] [PROBLEM ...]

Where a call returns one 0 or 1, 3,000 calls say little about a probability, so the margin costs most there.
"""

import argparse
import itertools
import math
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from harness import Targets
from scipy.stats import binom, gamma, norm, poisson

from spsa_torch import Box, Integers, LogScale, Shares, tune

BUDGET = 3000


class Known(NamedTuple):
    space: dict
    run: Callable  # of the parameters and a NumPy generator: the cost, and then each constrained output
    means: Callable  # the same, in expectation
    levels: list  # that the constrained outputs must reach
    least: Callable  # the least cost at which they reach any given levels
    trials: int = 1  # the 0s and 1s that a call's constrained output is the mean of

    def excess(self, cost):
        return cost / self.least(self.levels) - 1

    def floor(self):
        """The excess cost of the margin alone, if the best point were known and every call went to testing it.

        A one-sided test at 95% passes a point with this margin in half of the runs, so it bounds the median.
        """
        levels = np.array(self.levels)
        errors = np.sqrt(levels * (1 - levels) / (self.trials * BUDGET))
        return self.excess(self.least(levels + norm.ppf(0.95) * errors))


def smooth(means, start):
    """`Known.least` for a smooth problem in one vector."""

    def least(levels):
        def slack(x):  # in normal quantiles, which do not level off
            return norm.ppf(np.clip(means({"x": x})[1:], 1e-12, 1 - 1e-12)) - norm.ppf(levels)

        unit = means({"x": np.array(start)})[0]
        found = scipy.optimize.minimize(
            lambda x: 100 * means({"x": x})[0] / unit,
            start,
            constraints={"type": "ineq", "fun": slack},
            tol=1e-4,
        )
        assert found.success
        return found.fun * unit / 100

    return least


def listed(costs, chances):
    """`Known.least` for a list of points that includes the best ones."""
    return lambda levels: costs[chances >= levels[0] - 1e-12].min()


def stock():
    """One quantile of a normal demand."""
    return Known(
        {"x": Box(0, 300)},
        lambda p, draw: (p["x"], draw.normal(100, 20) <= p["x"]),
        lambda p: (p["x"], norm.cdf(p["x"], 100, 20)),
        [0.9],
        lambda levels: norm.ppf(levels[0], 100, 20),
    )


def normal_stocks(space, prices, mean, spread, level, start):
    """Stocks that must all cover their normal demands at once. The exact solver begins at `start`."""

    def means(p):
        return prices @ p["x"], norm.cdf(p["x"], mean, spread).prod()

    def run(p, draw):
        return prices @ p["x"], (draw.normal(mean, spread) <= p["x"]).all()

    return Known({"x": space}, run, means, [level], smooth(means, start))


def depots():
    """Three stocks that must all suffice at once."""
    prices, mean, spread = np.array([1.0, 2, 4]), np.array([100, 60, 30]), np.array([20, 8, 5])
    return normal_stocks(Box([0] * 3, [250, 150, 100]), prices, mean, spread, 0.9, mean + 2 * spread)


def loads():
    """A noisy cost in five dimensions, and a random load that must stay under a limit on 95% of ten days."""
    wanted = np.array([3.0, 2, 4, 1, 5])

    def means(p):
        return np.square(p["x"] - wanted).sum() + 25, norm.cdf(12, p["x"].sum(), 0.2 * np.linalg.norm(p["x"]))

    def run(p, draw):
        cost = np.square(p["x"] - draw.normal(wanted)).sum() + 20
        return cost, (draw.normal(1, 0.2, (10, 5)) @ p["x"] <= 12).mean()

    return Known({"x": Box([0] * 5, 6)}, run, means, [0.95], smooth(means, 0.7 * wanted), trials=10)


def two_markets():
    """Two constraints that share a variable, from a start that breaks both."""
    reach, prices = np.array([[1, 0.7, 0], [0, 0.7, 1]]), np.array([1, 1.2, 1.5])

    def cost(x):
        return prices @ x + 0.01 * x @ x

    def means(p):
        return cost(p["x"]), *norm.cdf(reach @ p["x"], [60, 70], [6, 9])

    def run(p, draw):
        return cost(p["x"]), *(draw.normal([60, 70], [6, 9]) <= reach @ p["x"])

    return Known({"x": Box([0] * 3, 70)}, run, means, [0.9, 0.8], smooth(means, [40, 40, 50]))


def spares():
    """One quantile of a Poisson demand."""
    return Known(
        {"x": Integers(0, 200)},
        lambda p, draw: (p["x"], draw.poisson(40) <= p["x"]),
        lambda p: (p["x"], poisson.cdf(p["x"], 40)),
        [0.9],
        listed(np.arange(200), poisson.cdf(np.arange(200), 40)),
    )


def cover_poisson_demands(space, prices, rates, days, share, margins):
    """Capacities that must meet their demands on a share of the days. The best lie within `margins` of the rates."""
    prices, rates = np.array(prices), np.array(rates)
    tried = rates + np.array(list(itertools.product(margins, repeat=len(rates))))
    return Known(
        {"x": space},
        lambda p, draw: (prices @ p["x"], (draw.poisson(rates, (days, len(rates))) <= p["x"]).mean()),
        lambda p: (prices @ p["x"], poisson.cdf(p["x"], rates).mean()),
        [share],
        listed(tried @ prices, poisson.cdf(tried, rates).mean(1)),
        trials=days * len(rates),
    )


def shifts():
    """The staff of four shifts, who must cover the demand in 85% of the shifts of a week."""
    return cover_poisson_demands(
        Integers([0] * 4, 50), [1.0, 1.1, 1.4, 2], [12, 25, 18, 6], days=7, share=0.85, margins=range(-3, 14)
    )


def machines():
    """A whole number of machines at a real speed, whose output must cover a lognormal demand."""

    def cost(count, speed):
        return 20 + count * (4 + speed**2)

    def least(levels):
        needed = 12 * math.exp(0.15 * norm.ppf(levels[0]))
        return min(cost(count, needed / count) for count in range(3, 21))

    return Known(
        {"count": Integers(1, 20), "speed": Box(0.5, 6)},
        lambda p, draw: (cost(**p), 12 * draw.lognormal(0, 0.15) <= p["count"] * p["speed"]),
        lambda p: (cost(**p), norm.cdf(math.log(p["count"] * p["speed"] / 12) / 0.15)),
        [0.9],
        least,
    )


def six_parts():
    """Six stocks that must all suffice at once, in a box that is far wider than their demands vary."""
    prices, mean = np.array([1, 2, 3, 1, 2, 1.5]), np.array([50.0, 80, 30, 100, 60, 40])
    return normal_stocks(Box([0] * 6, 250), prices, mean, mean / 10, 0.8, 1.2 * mean)


def rare_overload():
    """The 99% quantile of a load, whose rise takes a twentieth of the range of the logarithm."""
    return Known(
        {"x": LogScale(1, 1e4)},
        lambda p, draw: (p["x"], draw.lognormal(3, 0.08) <= p["x"]),
        lambda p: (p["x"], norm.cdf(math.log(p["x"]), 3, 0.08)),
        [0.99],
        lambda levels: math.exp(norm.ppf(levels[0], 3, 0.08)),
    )


def poisson_stocks(space, prices, rates, margins):
    """Whole stocks that must all cover their Poisson demands at once. The best lie within `margins` of the rates."""
    kits = rates + np.array(list(itertools.product(margins, repeat=len(rates))))
    return Known(
        {"x": space},
        lambda p, draw: (prices @ p["x"], (draw.poisson(rates) <= p["x"]).all()),
        lambda p: (prices @ p["x"], poisson.cdf(p["x"], rates).prod()),
        [0.9],
        listed(kits @ prices, poisson.cdf(kits, rates).prod(1)),
    )


def kit():
    """Three whole stocks that must all suffice at once."""
    prices, rates = np.array([3.0, 5, 8]), np.array([60, 40, 25])
    return poisson_stocks(Integers([0] * 3, 150), prices, rates, range(30))


def portfolio():
    """Shares of five assets. A call's cost has a standard deviation as large as the range of its mean."""
    mean, spread = np.array([1.0, 3, 5, 8, 10]), np.array([0.5, 4, 8, 14, 22])

    def means(p):
        shares = p["x"] / p["x"].sum()
        return 20 - mean @ shares, norm.cdf((mean @ shares + 2) / np.linalg.norm(spread * shares))

    def run(p, draw):
        gain = draw.normal(mean, spread) @ p["x"]
        return 20 - gain, gain >= -2

    least = smooth(lambda p: means({"x": p["x"] ** 2}), np.ones(5))
    return Known({"x": Shares(5)}, run, means, [0.95], least)


def deadline():
    """The speeds of four tasks in a row, whose total time must keep to a deadline."""
    prices, work = np.array([2.0, 1, 3, 1.5]), np.array([4, 9, 2, 6])

    def means(p):
        times = work / p["x"]
        return prices @ p["x"], norm.cdf(8, times.sum(), 0.2 * np.linalg.norm(times))

    def run(p, draw):
        return prices @ p["x"], draw.normal(work, 0.2 * work) @ (1 / p["x"]) <= 8

    return Known({"x": Box([0.2] * 4, 12)}, run, means, [0.95], smooth(means, [2.0, 4, 1.2, 3]))


def blend():
    """Four feeds of uncertain content, which must supply two nutrients."""
    prices, content = np.array([2.0, 3, 4.5, 3.5]), np.array([[1, 3, 4, 1.5], [2, 1, 3.5, 4]])

    def means(p):
        return prices @ p["x"], *norm.sf(
            [40, 45], content @ p["x"], 0.15 * np.linalg.norm(content * p["x"], axis=1)
        )

    def run(p, draw):
        return prices @ p["x"], *(draw.normal(content, 0.15 * content) @ p["x"] >= [40, 45])

    least = smooth(lambda p: means({"x": p["x"] ** 2}), np.full(4, 2.2))
    return Known({"x": Box([0] * 4, 30)}, run, means, [0.9, 0.9], least)


def reservoir():
    """A dam and a pump under a skewed demand, with a noisy cost."""

    def means(p):
        return p["x"][0] + 0.02 * p["x"][1] ** 2 + 50, gamma.cdf(p["x"] @ [1, 2], 25, scale=6)

    def run(p, draw):
        cost = p["x"][0] + draw.exponential(0.02) * p["x"][1] ** 2 + draw.normal(50, 10)
        return cost, draw.gamma(25, 6) <= p["x"] @ [1, 2]

    return Known({"x": Box([0, 0], [400, 100])}, run, means, [0.95], smooth(means, [100, 50]))


def overbooking():
    """The tickets sold in two classes, whose passengers must fit into their cabins. The cost is the revenue forgone."""
    fares, shows, seats = np.array([1.0, 3]), np.array([0.85, 0.75]), np.array([180, 40])
    sales = np.array(list(itertools.product(range(180, 240), range(40, 70))))
    return Known(
        {"x": Integers([100, 20], [300, 90])},
        lambda p, draw: (570 - fares @ p["x"], (draw.binomial(p["x"], shows) <= seats).all()),
        lambda p: (570 - fares @ p["x"], binom.cdf(seats, p["x"], shows).prod()),
        [0.9],
        listed(570 - sales @ fares, binom.cdf(seats, sales, shows).prod(1)),
    )


def wards():
    """The beds of five wards, which must suffice on 90% of the wards' days in a fortnight."""
    return cover_poisson_demands(
        Integers([1] * 5, 80),
        [1.0, 1.3, 2, 1, 1.6],
        [30, 22, 10, 45, 16],
        days=14,
        share=0.9,
        margins=range(13),
    )


def bakery():
    """Three batches under skewed demands, which must all suffice. A shortage is bought in, so the cost is noisy."""
    prices, shapes, scales = np.array([1.0, 2.5, 1.5]), np.array([40, 25, 60]), np.array([3, 2, 1.2])

    def means(p):
        x = p["x"]
        short = shapes * scales * gamma.sf(x, shapes + 1, scale=scales) - x * gamma.sf(
            x, shapes, scale=scales
        )
        return prices @ (x + 2 * short), gamma.cdf(x, shapes, scale=scales).prod()

    def run(p, draw):
        short = (draw.gamma(shapes, scales) - p["x"]).clip(0)
        return prices @ (p["x"] + 2 * short), not short.any()

    return Known({"x": Box([0] * 3, [300, 200, 200])}, run, means, [0.85], smooth(means, [150.0, 65, 90]))


def beam():
    """The width and depth of a cantilever, whose stress under two random loads must stay below its strength."""
    mean, spread = np.array([1000.0, 500, 40000]), np.array([100, 100, 2000])

    def weights(width, depth):
        return np.array([-600 / (width * depth**2), -600 / (width**2 * depth), 1])

    def means(p):
        return np.prod(p["x"]), norm.cdf(weights(*p["x"]) @ mean / np.linalg.norm(weights(*p["x"]) * spread))

    def run(p, draw):
        return np.prod(p["x"]), weights(*p["x"]) @ draw.normal(mean, spread) >= 0

    return Known({"x": Box([1, 1], 6)}, run, means, [0.9], smooth(means, [2.3, 3.8]))


def fleet():
    """The vans of four towns, each of which may be in repair, and which must meet all the towns' orders."""
    prices, rates, orders = np.array([1.0, 1.2, 1.5, 2]), np.array([45, 30, 60, 20]), np.arange(150)
    # By the town and the count of its vans.
    served = poisson.pmf(orders, rates[:, None]) @ binom.sf(orders[:, None] - 1, np.arange(121), 0.9)
    fleets = rates + np.array(list(itertools.product(range(6, 28), repeat=4)))
    return Known(
        {"x": Integers([0] * 4, 120)},
        lambda p, draw: (prices @ p["x"], (draw.poisson(rates) <= draw.binomial(p["x"], 0.9)).all()),
        lambda p: (prices @ p["x"], served[range(4), p["x"]].prod()),
        [0.8],
        listed(fleets @ prices, served[range(4), fleets].prod(1)),
    )


def ten_parts():
    """Ten stocks that must all suffice at once."""
    prices = np.array([1, 2, 1, 3, 1, 1.5, 2, 1, 1, 4])
    mean = np.array([20.0, 35, 50, 25, 60, 40, 30, 45, 55, 15])
    spread = mean * [0.1, 0.2, 0.15, 0.1, 0.12, 0.2, 0.15, 0.1, 0.2, 0.15]
    return normal_stocks(Box([0] * 10, 150), prices, mean, spread, 0.9, mean + 2.3 * spread)


def suppliers():
    """Six suppliers of uncertain yield, who must fill one order together."""
    prices, yields = np.array([1, 1.3, 0.9, 1.6, 1.1, 1.4]), np.array([1, 1.5, 0.8, 2, 1.1, 1.5])
    spread = yields * [0.2, 0.3, 0.1, 0.4, 0.25, 0.2]

    def means(p):
        return prices @ p["x"], norm.sf(30, yields @ p["x"], np.linalg.norm(spread * p["x"]))

    def run(p, draw):
        return prices @ p["x"], draw.normal(yields, spread) @ p["x"] >= 30

    least = smooth(lambda p: means({"x": p["x"] ** 2}), np.full(6, 2.1))
    return Known({"x": Box([0] * 6, 20)}, run, means, [0.9], least)


def buffers():
    """Four buffers that must all outlast exponential delays, so that the cost is steep in the level."""
    prices, delays = np.array([3.0, 2, 1, 2]), np.array([1, 2, 3, 1.5])

    def means(p):
        return prices @ p["x"] + 20, gamma.cdf(p["x"], 1, scale=delays).prod()

    def run(p, draw):
        return prices @ p["x"] + draw.normal(20, 3), (draw.exponential(delays) <= p["x"]).all()

    return Known({"x": Box([0] * 4, 30)}, run, means, [0.8], smooth(means, 3 * delays))


def small_kit():
    """Five small whole stocks that must all suffice at once."""
    prices, rates = np.array([2.0, 3, 5, 4, 1]), np.array([12, 8, 5, 15, 20])
    return poisson_stocks(Integers([0] * 5, 50), prices, rates, range(2, 15))


def hydro():
    """Releases into a pond over four seasons, whose running total must cover that of the demand after each."""
    prices, mean = np.array([2.0, 1.7, 1.3, 1]), np.array([30.0, 45, 25, 40])
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    # A season's demand has a part that the whole year shares, and an error of its own that is not carried over.
    def means(p):
        room = np.cumsum(p["x"] - mean) - np.outer(nodes, 0.06 * np.cumsum(mean))
        return prices @ p["x"], weights @ norm.cdf(room / 4).prod(1) / weights.sum()

    def run(p, draw):
        demand = np.cumsum(mean) * draw.normal(1, 0.06) + draw.normal(0, 4, 4)
        return prices @ p["x"], (demand <= np.cumsum(p["x"])).all()

    return Known({"x": Box([0] * 4, 120)}, run, means, [0.9], smooth(means, 1.2 * mean))


def redundancy():
    """The units of three stages, each of which needs twenty that work. The draws shift with the counts."""
    prices, works = np.array([2.0, 1, 3]), np.array([0.8, 0.6, 0.9])
    plans = np.array(list(itertools.product(range(20, 60), repeat=3)))

    def run(p, draw):
        held = [
            (draw.random(count) < chance).sum() >= 20 for count, chance in zip(p["x"], works, strict=True)
        ]
        return prices @ p["x"], all(held)

    return Known(
        {"x": Integers([20] * 3, 80)},
        run,
        lambda p: (prices @ p["x"], binom.sf(19, p["x"], works).prod()),
        [0.85],
        listed(plans @ prices, binom.sf(19, plans, works).prod(1)),
    )


def tolerances():
    """The tolerances of five parts, whose errors must sum to little either way. A finer part costs more."""
    prices = np.array([1.0, 4, 2, 0.5, 3])

    def cost(x):
        return 40 + prices @ x**-0.5

    def least(levels):
        shape = prices**0.4
        return cost(shape / np.linalg.norm(shape) / norm.ppf((1 + levels[0]) / 2))

    return Known(
        {"x": LogScale([0.01] * 5, 2)},
        lambda p, draw: (cost(p["x"]), abs(draw.normal(0, p["x"]).sum()) <= 1),
        lambda p: (cost(p["x"]), 2 * norm.cdf(1 / np.linalg.norm(p["x"])) - 1),
        [0.9],
        least,
    )


def campaign():
    """The spending on seven channels with falling returns, which must reach a random target. The cost is noisy."""
    returns = np.array([3.0, 5, 2, 4, 6, 2.5, 3.5])

    def run(p, draw):
        return draw.normal(1, 0.1, 7) @ p["x"], returns @ np.sqrt(p["x"]) >= draw.gumbel(100, 3)

    return Known(
        {"x": Box([0] * 7, 60)},
        run,
        lambda p: (p["x"].sum(), math.exp(-math.exp((100 - returns @ np.sqrt(p["x"])) / 3))),
        [0.8],
        lambda levels: (100 - 3 * math.log(-math.log(levels[0]))) ** 2 / (returns @ returns),
    )


def stations():
    """The rates of three M/M/1 stations in a row, through which a job must pass in time. Its time has a pole."""
    prices = np.array([1.0, 2, 4])

    def means(p):
        rates = np.diag(p["x"] - 5)
        return prices @ p["x"], 1 - scipy.linalg.expm(2 * (np.roll(rates, 1, 1) * np.eye(3, k=1) - rates))[
            0
        ].sum()

    def run(p, draw):
        return prices @ p["x"], draw.exponential(1 / (p["x"] - 5)).sum() <= 2

    return Known({"x": Box([5.01] * 3, 20)}, run, means, [0.9], smooth(means, [9.0, 8, 7.5]))


def lots():
    """The lot sizes and reorder points of two products, which must not run out in a year. The cost has poles."""
    yearly, fixed, lead, spread = np.array([[600.0, 200], [30, 50], [50, 30], [10, 8]])

    def cost(lot, level):
        return (fixed * yearly / lot + 4 * (lot / 2 + level - lead)).sum()

    def means(p):
        lot, level = p["x"].reshape(2, 2)
        return cost(lot, level), (norm.cdf(level, lead, spread) ** (yearly / lot)).prod()

    def run(p, draw):
        lot, level = p["x"].reshape(2, 2)
        largest = norm.ppf(
            draw.random(2) ** (lot / yearly), lead, spread
        )  # of the year's demands in a lead time
        return draw.normal(1, 0.05) * cost(lot, level), (largest <= level).all()

    space = {"x": Box([1, 1, 0, 0], [600, 400, 200, 150])}
    return Known(space, run, means, [0.85], smooth(means, [100.0, 75, 72, 45]))


def lindley():
    """The rate of a server, and ten waits in a row in its settled queue. The draws shift with the rate."""

    def run(p, draw):
        wait, prompt = draw.exponential(1 / (p["x"] - 4)) if draw.random() < 4 / p["x"] else 0.0, 0
        for _ in range(10):
            prompt += wait <= 0.5
            wait = max(wait + draw.exponential(1 / p["x"]) - draw.exponential(1 / 4), 0)
        return p["x"], prompt / 10

    def prompt(rate):
        return 1 - 4 / rate * math.exp((4 - rate) / 2)

    return Known(
        {"x": Box(4.05, 20)},
        run,
        lambda p: (p["x"], prompt(p["x"])),
        [0.8],
        lambda levels: scipy.optimize.brentq(lambda rate: prompt(rate) - levels[0], 4, 40),
        trials=2,  # about, since the waits are correlated
    )


def erlang():
    """The agents of three stable Erlang queues, and whether one of all their callers is answered within 20 seconds."""
    loads, prices, agents = np.array([12.0, 30, 55]), np.array([1.5, 1, 1.2]), np.arange(121)[:, None]
    lost = poisson.pmf(agents, loads) / poisson.cdf(agents, loads)
    spare = (agents - loads).clip(0)
    waits = agents * lost / (spare + loads * lost)
    prompt, shares = np.where(spare > 0, 1 - waits * np.exp(-spare / 9), 0), loads / loads.sum()
    plans = loads.astype(int) + np.array(list(itertools.product(range(16), repeat=3)))

    def run(p, draw):
        queue = draw.choice(3, p=shares)
        return prices @ p["x"], draw.random() < prompt[p["x"][queue], queue]

    return Known(
        {"x": Integers([13, 31, 56], 120)},
        run,
        lambda p: (prices @ p["x"], prompt[p["x"], range(3)] @ shares),
        [0.8],
        listed(plans @ prices, prompt[plans, range(3)] @ shares),
    )


def hedges():
    """Forward contracts for five inputs, which must keep the bill in a budget. Some are best not bought."""
    premiums, spread = np.array([2.0, 1, 3, 4, 0.5]), np.array([10, 8, 6, 3, 5])

    def means(p):
        return 100 + premiums @ p["x"], norm.cdf(12 / np.linalg.norm(spread * (1 - p["x"]) + 1e-9))

    def run(p, draw):
        return 100 + premiums @ p["x"], draw.normal(0, spread) @ (1 - p["x"]) <= 12

    def least(levels):
        def bought(price):
            return {"x": (1 - price * premiums / spread**2).clip(0)}

        return means(bought(scipy.optimize.brentq(lambda k: means(bought(k))[1] - levels[0], 1e-3, 1e3)))[0]

    return Known({"x": Box([0] * 5, 1)}, run, means, [0.95], least)


def unseeded():
    """Four stocks that must all suffice at once, from a simulator whose draws change with its parameters."""
    prices, mean = np.array([2.0, 1, 3, 1.5]), np.array([40.0, 70, 25, 55])
    known = normal_stocks(Box([0] * 4, 150), prices, mean, mean / 8, 0.9, 1.25 * mean)

    def run(p, draw):
        return known.run(p, np.random.default_rng([draw.integers(2**31), zlib.crc32(p["x"].tobytes())]))

    return known._replace(run=run)


# A problem's seeds follow from its place, so a new one goes last.
DEVELOPED_ON = (
    stock,
    depots,
    loads,
    two_markets,
    spares,
    shifts,
    machines,
    six_parts,
    rare_overload,
    kit,
    portfolio,
)
FURTHER = deadline, blend, reservoir, overbooking, wards, bakery, beam, fleet
HARD = ten_parts, suppliers, buffers, small_kit
VARIED = hydro, redundancy, tolerances, campaign
HELD_OUT = stations, lots, lindley, erlang, hedges, unseeded
PROBLEMS = {make.__name__: make for make in DEVELOPED_ON + FURTHER + HARD + VARIED + HELD_OUT}


def attempt(problem, seed):
    """The answer's excess cost as a share, the part that its margin costs, its largest miss, and the result."""
    names = ["cost", *(f"chance {k}" for k in range(len(problem.levels)))]
    result = tune(
        lambda p, seed: dict(zip(names, problem.run(p, np.random.default_rng(seed)), strict=True)),
        problem.space,
        BUDGET,
        constraints={
            name: Box(level, math.inf) for name, level in zip(names[1:], problem.levels, strict=True)
        },
        seed=seed,
    )
    cost, *chances = problem.means(result.best)
    margin = problem.excess(problem.least(chances))
    return problem.excess(cost), margin, max(np.subtract(problem.levels, chances)), result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    targets = Targets()
    for name in options.problems:
        # Each problem has its own seeds, or one lucky run of normal draws would show in all of them.
        first = options.first_seed + 1000 * list(PROBLEMS).index(name)
        problem, seeds = PROBLEMS[name](), range(first, first + options.seeds)
        excesses, margins, misses, results = zip(*(attempt(problem, seed) for seed in seeds), strict=True)
        targets.at_most(f"{name}: median excess cost", 100 * np.median(excesses), 2, "%")
        targets.note(f"{name}: floor of the median", 100 * problem.floor(), "%")
        targets.note(f"{name}: median cost of the margin", 100 * np.median(margins), "%")
        targets.note(f"{name}: median search error", 100 * np.median(np.subtract(excesses, margins)), "%")
        targets.note(f"{name}: largest excess cost", 100 * max(excesses), "%")
        targets.at_most(f"{name}: largest miss of a constraint", max(misses), 0.005)
        wrong = sum(result.feasible and miss > 0 for result, miss in zip(results, misses, strict=True))
        targets.note(f"{name}: runs wrongly shown feasible", wrong)
        targets.note(f"{name}: runs shown feasible", sum(result.feasible for result in results))
    targets.finish()


if __name__ == "__main__":
    main()
