"""Design problems with bounds, lopsided losses, and noise that grows with the point."""

import dataclasses
import math

import numpy as np
from numba import njit
from scipy import optimize, special

from optim_problems.base import Problem, measured, scenario_mean, stretched

POSITIVE = (0.0, math.inf)


@njit
def exponential(draw):
    """A standard exponential variate from a standard normal one."""
    return -math.log(0.5 * math.erfc(draw / math.sqrt(2)))


def simulation(name, x0, sample, draws, bounds, good):
    """The problem with independent and with shared draws."""
    value = scenario_mean(sample, draws, seed=21)
    x0 = np.array(x0, dtype=float)
    found = optimize.minimize(
        value, good, method="L-BFGS-B", bounds=[bounds] * len(x0), options={"eps": 1e-4, "maxfun": 400}
    ).fun
    # Slightly below the search's result, so that no gap is negative.
    problem = Problem(name, x0, value, sample, draws, found - 1e-3 * (value(x0) - found), bounds=bounds)
    return problem, dataclasses.replace(problem, name=f"{name}_shared", shared=True)


@njit
def project_cost(x, w):
    """Three stages of three parallel tasks, whose mean durations x cost 1/x."""
    cost = (1 / x).sum()
    for stage in range(0, 9, 3):
        cost += max([x[task] * exponential(w[task]) for task in range(stage, stage + 3)])
    return cost


@njit
def order_cost(x, w):
    """A newsvendor with exponential demand."""
    return 2 * x[0] - 5 * min(x[0], 100 * exponential(w[0]))


@njit
def server_cost(x, w):
    """The mean wait of 40 customers at two servers in line, and the price of the servers' rates."""
    arrival = first = second = waited = 0.0
    for customer in range(40):
        arrival += exponential(w[3 * customer])
        first = max(first, arrival) + exponential(w[3 * customer + 1]) / x[0]
        second = max(second, first) + exponential(w[3 * customer + 2]) / x[1]
        waited += second - arrival
    return waited / 40 + 0.1 * x[0] ** 2 + 0.3 * x[1]


def reserve_prices():
    """Three items sell if a bid meets the price, so a sample is a step, and high prices are a plateau."""
    typical = np.array([20.0, 50.0, 80.0])

    @njit
    def sample(x, w):
        revenue = 0.0
        for draw in range(12):
            revenue += x[draw % 3] * (typical[draw % 3] * math.exp(0.3 * w[draw]) > x[draw % 3])
        return -revenue / 4

    def value(x):
        return -x @ special.ndtr(-np.log(np.maximum(x, 1e-9) / typical) / 0.3)

    best = optimize.minimize(value, 0.8 * typical).fun
    problem = Problem("prices3", np.array([30.0, 20.0, 30.0]), value, sample, 12, best, bounds=POSITIVE)
    return problem, dataclasses.replace(problem, name="prices3_shared", shared=True)


def corner():
    """A skewed bowl whose bottom lies outside the unit box."""
    rng = np.random.default_rng(22)
    root, bottom = stretched(rng, 8, 30), rng.uniform(-0.7, 1.7, 8)

    def value(x):
        return np.sum((root @ (x - bottom)) ** 2)

    best = optimize.minimize(value, np.full(8, 0.5), bounds=[(0, 1)] * 8, tol=1e-14).fun
    return dataclasses.replace(measured("corner8", np.full(8, 0.5), value, best, noise=0.03), bounds=(0, 1))


@njit
def wall_cost(x, w):
    """A wall on one side, and on the other a slope with noise in proportion to the point."""
    return (1 / x).sum() + sum([x[k] * exponential(w[k]) for k in range(len(x))])


PROBLEMS = (
    *simulation("project9", np.full(9, 6.0), project_cost, 9, (0.01, math.inf), np.full(9, 1.3)),
    *simulation("order1", [0.0], order_cost, 1, POSITIVE, [90.0]),
    *simulation("servers2", [7.0, 7.0], server_cost, 120, (0.01, math.inf), [2.0, 3.0]),
    *reserve_prices(),
    corner(),
    Problem("wall6", np.full(6, 8.0), lambda x: (x + 1 / x).sum(), wall_cost, 6, 12.0, bounds=(0.01, 30.0)),
)
