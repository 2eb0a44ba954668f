"""Problems on which none of AutoSPSA's constants was chosen."""

import math

import numpy as np
from numba import njit
from scipy import optimize, special

from optim_problems.base import Problem, measured, scenario_mean, stretched


def state_preparation():
    """The infidelity of three qubits under RY, RZ and CNOT gates, counted from 500 shots."""
    rng = np.random.default_rng(11)

    @njit
    def prepare(x):
        state = np.zeros(8, np.complex128)
        state[0] = 1
        for gate in range(9):
            bit, turn, phase = 1 << gate % 3, x[2 * gate] / 2, np.exp(0.5j * x[2 * gate + 1])
            for low in range(8):
                if not low & bit:
                    a, b = state[low], state[low | bit]
                    state[low] = (math.cos(turn) * a - math.sin(turn) * b) / phase
                    state[low | bit] = (math.sin(turn) * a + math.cos(turn) * b) * phase
            if bit == 4:
                state = state[np.array([0, 3, 6, 5, 4, 7, 2, 1])]
        return state

    target = prepare(rng.uniform(-1.5, 1.5, 18))

    def value(x):
        return max(1 - abs(np.vdot(target, prepare(x))) ** 2, 0.0)

    def sample(x, w):
        chance = value(x)
        return round(500 * chance + w[0] * math.sqrt(500 * chance * (1 - chance))) / 500

    return Problem("fidelity18", rng.uniform(-1, 1, 18), value, sample, 1)


def simulated(name, x0, sample, draws, good, shared=False):
    """A simulation that is scored on fixed scenarios, against a local search from the point `good`."""
    value = scenario_mean(sample, draws, seed=12)
    # Slightly below the search's result, so that no gap is negative.
    found = optimize.minimize(value, good, method="Powell", options={"maxfev": 1500}).fun
    x0 = np.array(x0, dtype=float)
    return Problem(name, x0, value, sample, draws, found - 1e-3 * (value(x0) - found), shared)


@njit
def reorder_cost(x, w):
    """An (s, S − s) policy over 100 days."""
    stock, cost = x[0] + x[1], 0.0
    for draw in w:
        if stock < x[0]:
            cost, stock = cost + 60, max(x[0] + x[1], stock)
        stock -= 10 * math.exp(0.5 * draw)
        cost += max(stock, -9 * stock)
    return cost / len(w)


@njit
def appointment_cost(x, w):
    """The gaps between eleven appointments, in minutes: waiting against idleness, over five days."""
    cost = 0.0
    for day in range(5):
        wait = 0.0
        for patient in range(10):
            late = wait + 15 * math.exp(0.4 * w[10 * day + patient]) - x[patient]
            wait = max(late, 0.0)
            cost += wait + 2 * max(-late, 0.0)
    return cost / 5


@njit
def pendulum_cost(x, w):
    """Linear feedback for a pole on a cart, which starts tilted and is pushed about."""
    place, speed, angle, spin, cost = 0.5, 0.0, 0.1, 0.0, 0.0
    for draw in w:
        force = min(max(x[0] * place + x[1] * speed + x[2] * angle + x[3] * spin, -10.0), 10.0)
        speed += 0.05 * force
        spin += 0.05 * (5 * math.sin(angle) - force * math.cos(angle) + 0.3 * draw)
        place, angle = place + 0.05 * speed, angle + 0.05 * spin
        cost += min(place**2 + 5 * angle**2 + 0.01 * force**2, 4.0)
    return cost / len(w)


def fits():
    """Models fitted to data."""
    rng = np.random.default_rng(13)
    hours, channels = np.linspace(0.25, 24, 16), np.linspace(0, 10, 60)

    def drug(x):
        absorb, clear, volume = np.exp(x)
        return absorb / volume * hours * np.exp(-clear * hours) * special.exprel((clear - absorb) * hours)

    def peaks(x):
        return x[:3] @ np.exp(-(((channels - x[3:6, None]) / x[6:, None]) ** 2))

    levels = drug(np.array([0.4, -1.9, -1.2]))
    spectrum = peaks(np.array([2, 1, 3, 2.5, 5, 7.2, 0.6, 0.9, 0.5]))
    matrix = rng.standard_normal((10, 3)) @ rng.standard_normal((3, 10))
    design = 0.5 * rng.standard_normal((120, 14))
    rates = np.exp(1 + design @ (0.6 * rng.standard_normal(14)))

    def deviance(x):
        drive = 1 + design @ x
        return np.mean(np.exp(drive) - rates - rates * (drive - np.log(rates)))

    def factors(x):
        return np.mean((x[:30].reshape(10, 3) @ x[30:].reshape(3, 10) - matrix) ** 2)

    return (
        measured("drug3", np.zeros(3), lambda x: np.mean((drug(x) - levels) ** 2), noise=0.02),
        measured(
            "peaks9", [1, 1, 1, 2, 5.5, 8, 1, 1, 1], lambda x: np.mean((peaks(x) - spectrum) ** 2), noise=0.02
        ),
        measured("poisson14", np.zeros(14), deviance, noise=0.01, relative=0.05),
        measured("factors60", 0.3 * rng.standard_normal(60), factors, noise=0.01),
    )


def softmax_classifier():
    """Four classes and 40 features, on minibatches of 32."""
    rng = np.random.default_rng(14)
    labels = rng.integers(4, size=2000)
    features = 0.3 * rng.standard_normal((4, 40))[labels] + rng.standard_normal((2000, 40))

    def loss(x, rows):
        scores = features[rows] @ x.reshape(40, 4)
        return np.mean(np.logaddexp.reduce(scores, 1) - scores[np.arange(len(rows)), labels[rows]])

    def value(x):
        return loss(x, np.arange(2000))

    def sample(x, w):
        return loss(x, (np.abs(w) * 1e6).astype(int) % 2000)

    def gradient(x):
        return (features.T @ (special.softmax(features @ x.reshape(40, 4), 1) - np.eye(4)[labels])).ravel()

    best = optimize.minimize(value, np.zeros(160), jac=lambda x: gradient(x) / 2000, method="L-BFGS-B").fun
    return Problem("softmax160_shared", 0.05 * rng.standard_normal(160), value, sample, 32, best, shared=True)


def designs():
    """Engineering designs, and classical test functions."""
    rng = np.random.default_rng(15)
    phases, joints, goal = rng.uniform(-1.5, 1.5, 32), np.full(7, 0.1), 2 + 4j
    root, optimum = stretched(rng, 24, 1000), 8 * rng.standard_normal(24)
    weights, tilt = rng.lognormal(0, 1, 500), rng.standard_normal(500)
    shares = rng.dirichlet(np.ones(12))

    def powell(x):
        a, b, c, d = x.reshape(4, -1)
        return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    def ackley(x):
        return 20 + math.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.cos(2 * np.pi * x).mean())

    def budget(x):
        return shares @ (x / (12 * shares) - np.log(x / (12 * shares)) - 1) if x.min() > 0 else math.nan

    return (
        measured("antenna32", np.zeros(32), lambda x: -abs(np.exp(1j * (x - phases)).mean()), -1, noise=0.05),
        measured("arm7", joints, lambda x: abs(np.exp(1j * np.cumsum(x)).sum() - goal), noise=0.02),
        measured("budget12", np.ones(12), budget, noise=0.03),
        measured("powell16", np.repeat([3, -1, 0, 1], 4), powell, noise=0.001, heavy=True),
        measured("ackley8", rng.uniform(-10, 10, 8), ackley, noise=0.02),
        measured(
            "log_bowl24", np.zeros(24), lambda x: np.log1p(np.sum((root @ (x - optimum)) ** 2)), noise=0.01
        ),
        measured(
            "exact_powers8", np.ones(8), lambda x: np.sqrt(np.sum(np.abs(x + 0.5) ** np.linspace(2, 6, 8)))
        ),
        measured("soft500", np.zeros(500), lambda x: weights @ (np.hypot(1, x - tilt) - 1), noise=0.002),
    )


PROBLEMS = (
    state_preparation(),
    simulated("reorder2", [40, 5], reorder_cost, 100, [10, 30]),
    simulated("appointments10", np.full(10, 10), appointment_cost, 50, np.full(10, 17.0)),
    simulated("pendulum4", [0, 0, 6, 1], pendulum_cost, 100, [2, 3, 25, 9]),
    *fits(),
    softmax_classifier(),
    *designs(),
)
