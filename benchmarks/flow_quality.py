"""How near the methods for a `Simulator` come to the exact optimum: the worst gap over seeds, at the defaults.

Name some of the parts to run only those: ``python benchmarks/flow_quality.py paper buffers``.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from harness import Targets

from spsa_torch import Grid, Simulator, config, load_mdp
from spsa_torch.training.run import Run

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.learners import METHODS, prepare, repair
from tests.tabular import Repair, Service, Shop, Stock, Tandem

PERIODS = (5, 10, 15)
SEEDS = list(range(10))  # each part takes the first few
# The gap to reach, in percent, and the transitions allowed for it.
PAPER = {
    "flow/aca2": (0.02, 3e7),
    "flow/aca1": (0.1, 3e7),
    "flow/aca2-three-sources": (0.1, 3e7),
    "flow/dpafa2": (0.05, 6e7),
    "flow/rpafa2": (0.05, 6e7),
    "flow/dpafa1": (0.4, 6e7),
    "flow/rpafa1": (0.4, 6e7),
    "discounted/spsa-vi": (0.1, 1e7),
}
OTHER_QUEUES = [
    {"buffer": 20, "period": 1, "actions": 3, "discount": 0.99},
    {
        "buffer": 80,
        "period": 0.03,
        "service_rate": 200,
        "uncontrolled_rate": 50,
        "max_rate": 400,
        "actions": 9,
    },
    {
        "buffer": 35,
        "period": 400,
        "service_rate": 0.02,
        "uncontrolled_rate": 0,
        "min_rate": 0,
        "max_rate": 0.1,
    },
    {"buffer": 30, "period": 0.2, "uncontrolled_rate": 1.5, "max_rate": 2, "actions": 12, "discount": 0.95},
]


def gaps(runs: list[Run]) -> list[float]:
    """Train runs of one problem, and give their gaps in percent."""
    optimum = runs[0].optimum.cost
    for run in runs:
        run.algorithm.advance(math.inf)
    return [100 * (run.cost() - optimum) / abs(optimum) for run in runs]


def seeded(name: str, seeds: int, budget: float | None = None, **problem: float | None) -> list[Run]:
    return [
        Run(config.load(name, {"problem": problem, "seed": seed, "budget": budget})) for seed in SEEDS[:seeds]
    ]


def own_gap(problem: Simulator, method: str, seeds: int) -> float:
    return max(gaps([prepare(problem, method, seed=seed) for seed in SEEDS[:seeds]]))


def paper(targets: Targets) -> None:
    """The papers' queue at three periods, on 10 seeds."""
    for name, (gap, transitions) in PAPER.items():
        groups = [seeded(name, 10, period=period) for period in PERIODS]
        targets.at_most(name, max(max(gaps(runs)) for runs in groups), gap, "%")
        most = max(run.algorithm.transitions for runs in groups for run in runs)
        targets.at_most(f"{name}, millions of transitions", most / 1e6, transitions / 1e6)
        if name.startswith("discounted"):
            errors = [
                run.algorithm.values() / runs[0].scorer.solution.values - 1 for runs in groups for run in runs
            ]
            targets.at_most(f"{name}, worst value", 100 * float(torch.cat(errors).abs().max()), 1, "%")
    worst = max(max(gaps(seeded("flow/aca2", 10, 1.1e6, period=period))) for period in PERIODS)
    targets.at_most("flow/aca2, budget 1.1e6", worst, 0.05, "%")
    targets.at_most("flow/aca2, budget 1e5, T=5", max(gaps(seeded("flow/aca2", 10, 1e5))), 0.5, "%")
    for period, printed in zip(PERIODS, (3.98, 5.08, 6.18), strict=True):
        runs = seeded("paper/flow/aca2", 5, period=period)
        gaps(runs)
        targets.at_most(f"paper/flow/aca2, cost at T={period}", max(run.cost() for run in runs), printed)
    for name in ("flow/ac4", "flow/ac5", "flow/ac6", "discounted/boltzmann-vi"):
        targets.note(f"{name}, T=5, 3 seeds", max(gaps(seeded(name, 3))), "%")


def buffers(targets: Targets) -> None:
    """Large buffers at 4·10⁴ transitions a state, on 3 seeds."""
    for name in ("flow/aca2", "flow/aca2-linear"):
        for buffer in (500, 2000, 10000):
            targets.at_most(
                f"{name}, B={buffer}", max(gaps(seeded(name, 3, 4e4 * buffer, buffer=buffer))), 0.1, "%"
            )


def queues(targets: Targets) -> None:
    """Four queues with other buffers, rates, units of time, numbers of actions and discounts."""
    for name in PAPER:
        shipped, worst = config.load(name).problem, 0.0
        for queue in OTHER_QUEUES:
            options = queue | {
                "actions": shipped.actions and queue.get("actions", shipped.actions),
                "discount": queue.get("discount", shipped.discount),
            }
            worst = max(worst, *gaps(seeded(name, 2, **options)))
        target = 1 if name.endswith("1") else 0.5
        targets.at_most(f"{name}, other queues", worst, 0.2 if name == "flow/aca2" else target, "%")


def myopia(targets: Targets) -> None:
    """A machine whose repairs cost now and pay later."""
    for method in METHODS:
        targets.at_most(f"{method}, repairs", own_gap(repair(method), method, 3), 1, "%")


def stocks(targets: Targets) -> None:
    """Users' problems with continuous or ordered actions, on 3 seeds."""
    problems = {
        "repairs, costs near 1e-4, discount 0.99": Repair(unit=1e-4, discount=0.99),
        "stock": Stock(),
        "stock, discount 0.99": Stock(discount=0.99),
        "stock, fixed cost": Stock(fixed=8.0),
        "stock, whole orders, fixed cost": Stock(whole=True, fixed=4.0, discount=0.95),
        "stock, a box 7 times too wide": Stock(20, 1.0, 20.0),
        "service, 61 states": Service(),
        "service, a move in 25 steps": Service(30, 0.02, 20000.0),
        "order and price, costs near 1e4": Shop(unit=1e3, discount=0.99),
        "two queues in line": Tandem(5),
    }
    for name, problem in problems.items():
        targets.at_most(f"aca2, {name}", own_gap(problem, "aca2", 3), 1, "%")
    sources = seeded("flow/dpafa2", 3, buffer=20, sources=3, actions=4, min_rate=0.015, max_rate=1.8)
    targets.at_most("dpafa2, three sources of four rates", max(gaps(sources)), 0.5, "%")
    targets.at_most(
        "rpafa2, repairs with 30 efforts", own_gap(Repair(Grid(np.linspace(0, 1, 30))), "rpafa2", 3), 0.5, "%"
    )


def finite_processes(folder: Path) -> Iterator[tuple[str, Simulator]]:
    def arrays(discount: float | None, **named: object) -> Simulator:
        np.savez(folder / "mdp.npz", **named)
        return load_mdp(folder / "mdp.npz", discount=discount, layout="actions-first")

    forest = {
        "P": [[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3],
        "R": [[0, 0], [0, 1], [4, 2]],
    }
    small = {"P": [[[0.5, 0.5], [0.8, 0.2]], [[0, 1], [0.1, 0.9]]], "R": [[5, 10], [-1, 2]]}
    puterman = {"P": [[[0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5]]], "R": [[5, 10], [-1, -np.inf]]}
    for discount in (0.9, 0.96, None):
        yield f"forest, discount {discount}", arrays(discount, **forest)
    for discount in (0.99, None):
        yield f"small, discount {discount}", arrays(discount, **small)
    yield "Puterman's", arrays(0.95, **puterman)
    for name in ("FrozenLake-v1", "FrozenLake8x8-v1", "CliffWalking-v1", "Taxi"):
        yield name, load_mdp(f"gym:{name}", discount=0.99)
    numbers = np.random.default_rng(0)
    for unit, discount in ((1e-4, 0.99), (1e4, None)):
        law, costs = numbers.dirichlet(np.full(30, 0.1), (6, 30)), unit * numbers.random((30, 6))
        yield f"random, costs near {unit:g}", arrays(discount, P=law, C=costs)
    ring = np.stack([np.roll(np.eye(40), step, axis=1) for step in (1, 3)])
    yield "a periodic ring", arrays(None, P=ring, C=numbers.random((40, 2)))


def mdps(targets: Targets) -> None:
    """Finite processes with known answers, on 5 seeds."""
    with tempfile.TemporaryDirectory() as folder:
        for name, problem in finite_processes(Path(folder)):
            targets.at_most(f"rpafa2, {name}", own_gap(problem, "rpafa2", 5), 0.5, "%")


def main() -> None:
    parts = {part.__name__: part for part in (paper, buffers, queues, myopia, stocks, mdps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--seeds", type=int, default=len(SEEDS), help="at most so many")
    parsed = parser.parse_args()
    chosen = parsed.parts or list(parts)
    del SEEDS[parsed.seeds :]
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()}: choose from {', '.join(parts)}")
    torch.set_num_threads(1)
    targets = Targets()
    for name in chosen:
        parts[name](targets)
    targets.finish()


if __name__ == "__main__":
    main()
