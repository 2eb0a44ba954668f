"""How often the 95% intervals of `evaluate` and `compare` hold the true cost, and unstable rules are called so.

    python benchmarks/intervals.py [REPEATS [WORDS IN A CASE'S NAME]]

Each case compares two rules whose costs are known exactly. The budgets are small, which is the hard case for an
interval: the paths are few and short.
"""

import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import torch
from harness import Targets

from spsa_torch import Box, Choices, NumpySimulator, Simulator, System, compare, evaluate, exact
from spsa_torch.problems.building import shipped_problem


class Case(NamedTuple):
    name: str
    problem: Any
    rules: list[Any]
    costs: list[float]
    budget: float = 1e4
    hard: bool = False
    """Whether the budget is too small for the problem, so that a note may stand in for coverage."""


def regulator(name: str, gains: list[float], hard: bool = False, **aim: Any) -> Case:
    """x′ = x + u + noise from x = 1, at a cost of x² + u², under u = −gain·x."""

    def step(x: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return x + u + rng.normal(size=x.shape), (x**2 + u**2)[:, 0]

    def cost(gain: float) -> float:
        pole, periods = (1 - gain) ** 2, np.arange(aim.get("horizon", 10**6))
        moments = (1 - pole ** (periods + 1)) / (1 - pole)
        return (1 + gain**2) * (moments @ aim.get("discount", 1.0) ** periods if aim else moments[-1])

    problem = NumpySimulator(step, [1], Box(-1e6, 1e6), **aim)
    return Case(
        name, problem, [lambda x, gain=gain: -gain * x for gain in gains], list(map(cost, gains)), hard=hard
    )


def constants(*values: float) -> list[Any]:
    return [lambda state, value=value: torch.full((len(state),), value) for value in values]


def replacement() -> Case:
    """A part with a uniform life is replaced at the chosen age for 1, or when it fails for 5."""

    def step(state: np.ndarray, age: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        life = rng.random(len(state))
        return state, np.where(life < age[:, 0], 5.0, 1.0), np.minimum(life, age[:, 0])

    costs = [(1 + 4 * age) / (age - age**2 / 2) for age in (0.5, 0.75)]
    return Case("durations", NumpySimulator(step, [0], Box(0.05, 1)), constants(0.5, 0.75), costs)


def corridor() -> Case:
    """Four places from the end, a step costs 1 and succeeds with the chosen chance."""

    def step(left: np.ndarray, chance: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return left - (rng.random(left.shape) < chance), np.ones(len(left))

    problem = NumpySimulator(step, [4], Box(0, 1), discount=1, terminal=lambda left: left[:, 0] == 0)
    return Case("terminal states", problem, constants(0.25, 0.5), [16, 8])


def heavy_tail() -> Case:
    def step(state: np.ndarray, action: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return state, (1 + action) * rng.pareto(1.5, len(state))

    return Case(
        "costs of infinite variance",
        NumpySimulator(step, [0], Choices(2), horizon=1),
        constants(0, 1),
        [2, 4],
        hard=True,
    )


class Wear(Simulator):
    """A machine of four ages costs its age, and for 2 more it is mended."""

    def __init__(self) -> None:
        super().__init__(4, Choices(2), discount=0.8)

    def forward(self, state: torch.Tensor, action: torch.Tensor, generator: torch.Generator) -> Any:
        worn = torch.rand(len(state), generator=generator) < 0.5
        return (state + worn).clamp_max(3) * (1 - action), state + 2.0 * action

    def cost(self, limit: int) -> float:
        ages, eye = torch.arange(4), torch.eye(4, dtype=torch.float64)
        matrix = torch.where(ages[:, None] >= limit, eye[0], (eye + eye[(ages + 1).clamp_max(3)]) / 2)
        return float(exact.discounted_values(matrix, (ages + 2 * (ages >= limit)).double(), 0.8).mean())


class Ageing(Simulator):
    """A machine grows older once in 5,000 steps, which is far longer than a path. Action 1 costs 1 and does nothing."""

    def __init__(self) -> None:
        super().__init__(10, Choices(2), discount=0.9999, start=torch.eye(10)[0])

    def forward(self, state: torch.Tensor, action: torch.Tensor, generator: torch.Generator) -> Any:
        older = torch.rand(len(state), generator=generator) < 2e-4
        return (state + older).clamp_max(9), state**2 + 1.0 + action

    def cost(self, action: int) -> float:
        ages, eye = torch.arange(10), torch.eye(10, dtype=torch.float64)
        matrix = eye.lerp(eye[(ages + 1).clamp_max(9)], 2e-4)
        return float(exact.discounted_values(matrix, (ages**2 + 1.0 + action).double(), 0.9999)[0])


class Leak(System):
    def __init__(self) -> None:
        super().__init__(Box([0.0], [1.0]), memory=3)

    def initial_state(self, copies: int, generator: torch.Generator) -> torch.Tensor:
        return torch.zeros(copies, dtype=torch.float64)

    def forward(self, state: torch.Tensor, parameters: torch.Tensor, generator: torch.Generator) -> Any:
        return parameters[0] * state + torch.rand(len(state), generator=generator), state


def shipped(name: str, problem: Any, baselines: list[str], **settings: Any) -> Case:
    rules, model = [problem.baselines()[baseline] for baseline in baselines], problem.exact_model()
    return Case(name, problem, rules, [model.evaluate(rule).cost for rule in rules], **settings)


def cases() -> Iterator[Case]:
    yield shipped("lost sales", shipped_problem("lost_sales", {}), ["base stock", "capped base stock"])
    queues = {
        "stations": [1, 2, 1],
        "arrival_rates": [0.3, 0, 0.3],
        "service_rates": [2, 1, 2],
        "routes": [2, None, None],
    }
    yield shipped(
        "criss-cross, λ = 0.3", shipped_problem("network", queues), ["highest class first", "cμ rule"]
    )
    yield regulator("a horizon of 7", [0.3, 0.6], horizon=7)
    yield regulator("a discount of 0.9999", [0.3, 0.6], discount=0.9999)
    yield corridor()
    yield replacement()
    yield Case(
        "tabular, a discount of 0.8",
        Wear(),
        [lambda age: age >= 1, lambda age: age >= 2],
        [Wear().cost(1), Wear().cost(2)],
    )
    parking = shipped_problem("parking", {"spaces": 20})
    thresholds = [lambda state, k=k: (state[:, 0] <= k) & (state[:, 1] > 0) for k in (8, 16)]
    yield Case("episodic: parking", parking, thresholds, parking.hard_costs()[[8, 16]].tolist())
    yield Case("a System", Leak(), [[0.5], [0.6]], [1.0, 1.25])
    yield regulator("mixing in 100 steps, on paths of 300", [0.005, 0.01], hard=True)
    yield heavy_tail()
    costs = [Ageing().cost(0), Ageing().cost(1)]
    yield Case("slow ageing, a discount of 0.9999", Ageing(), constants(0, 1), costs, hard=True)


def main() -> None:
    torch.set_num_threads(1)
    repeats, targets = int(sys.argv[1]) if len(sys.argv) > 1 else 200, Targets()
    least = 100 * scipy.stats.binom.ppf(0.002, repeats, 0.95) / repeats  # which a true 95% seldom falls below
    words = " ".join(sys.argv[2:])
    for case in (each for each in cases() if words in each.name):
        rules, counts = dict(zip("ab", case.rules, strict=True)), np.zeros(4)
        for seed in range(repeats):
            table = compare(case.problem, rules, seed=seed, budget=case.budget)
            (low, high), (_, (lower, upper)) = table["a"].interval, table.difference("a", "b")
            covers, noted = low <= case.costs[0] <= high, bool(table["a"].notes)
            counts += [covers, lower <= case.costs[0] - case.costs[1] <= upper, noted, covers or noted]
        cost, difference, noted, either = 100 * counts / repeats
        for name, share in {"cost": cost, "difference": difference}.items():
            if case.hard:
                targets.note(f"{case.name}: the {name} is covered", share, "%")
            else:
                targets.at_least(f"{case.name}: the {name} is covered", share, least, "%")
        targets.note(f"{case.name}: has a note", noted, "%")
        if case.hard:
            targets.at_least(f"{case.name}: covered, or has a note", either, least, "%")
    shop = shipped_problem("lost_sales", {})
    for order, name in ((6, "above"), (5, "equal to")) if words in "a constant order" else ():
        scores = [evaluate(shop, *constants(order), seed=seed, budget=1e4) for seed in range(repeats // 4)]
        unstable, noted = (
            100 * np.mean(each)
            for each in zip(*((s.cost == math.inf, bool(s.notes)) for s in scores), strict=True)
        )
        targets.at_least(
            f"a constant order {name} the mean demand: called unstable",
            unstable,
            100 if order == 6 else 80,
            "%",
        )
        targets.note(f"a constant order {name} the mean demand: has a note", noted, "%")
    targets.finish()


if __name__ == "__main__":
    main()
