"""Whether a run says how far from the best it has ended, and how near it comes on problems made to mislead it.

Name some of the parts to run only those: ``python benchmarks/gap_quality.py estimates``.
"""

import argparse
import functools
import math
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from harness import Targets

from spsa_torch import Box, Choices, Grid, Simulator, TupleStates, exact, load_mdp, samplers
from spsa_torch.training import methods, verdicts
from spsa_torch.training.run import Run

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.learners import flow, prepare
from tests.rare_events import wrecks
from tests.tabular import AgeReplacement, Corridor, Insurance, Repair, Season, Service, Shop, Stock, Tandem


class CrissCross(Simulator):
    """Server 1 serves class 1 or class 2. Class 2 then goes on to server 2, as class 3. Both have this load."""

    def __init__(self, size, load=0.9):
        super().__init__(TupleStates(size, size, size), Choices(2))
        rates = torch.tensor([load, load, 2.0, 1.0], dtype=torch.float64)
        self.size, self.chances = size, rates / rates.sum()

    def events(self, state, action):
        """The next state after each arrival and each service, (n, 4); and the cost."""
        size = self.size
        first, second, third = state // size**2, state // size % size, state % size
        passes = (action == 1) & (second > 0) & (third < size - 1)
        served = (1 - size) * passes - size**2 * (~passes & (first > 0))
        moves = [size**2 * (first < size - 1), size * (second < size - 1), served, -1 * (third > 0)]
        return state[:, None] + torch.stack(moves, dim=1), (first + second + third).double()

    def forward(self, state, action, generator):
        targets, cost = self.events(state, action)
        return targets.gather(
            1, samplers.categorical(self.chances, len(state), generator=generator)[:, None]
        )[:, 0], cost

    def law(self, action):
        state = torch.arange(self.states)
        targets, cost = self.events(state, action)
        places = torch.stack([state.repeat_interleave(4), targets.flatten()])
        return torch.sparse_coo_tensor(places, self.chances.repeat(self.states), (self.states,) * 2), cost


def random_mdp(discount):
    random = np.random.default_rng(7)
    return load_mdp(
        random.dirichlet(np.full(40, 0.1), (5, 40)), costs=random.uniform(0, 1, (40, 5)), discount=discount
    )


FIVE = Grid([0, 0.25, 0.5, 0.75, 1])
# Each problem with its method and budgets, from far too small to ample.
RUNS = {
    "flow": (flow, "aca2", (1e4, 5e4, 1e6)),
    "flow, five rates": (lambda: flow(actions=5), "rpafa2", (2e4, 1e5, 2e6)),
    "flow, three sources": (lambda: flow(sources=3, min_rate=0.015, max_rate=1.8), "aca2", (5e4, 1e6)),
    "repair": (Repair, "aca2", (3e3, 1e5)),
    "repair, five efforts": (lambda: Repair(FIVE, discount=0.95), "ac5", (3e3, 1e5)),
    "stock, a fixed charge": (lambda: Stock(fixed=8.0), "aca2", (2e4, 2e5, 2e6)),
    "service": (Service, "aca2", (3e4, 3e5, 3e6)),
    "shop": (lambda: Shop(discount=0.95), "aca2", (2e4, 5e5)),
    "tandem": (Tandem, "aca2", (1e5, 2e6)),
    "corridor": (Corridor, "rpafa2", (1e5, 1e6)),
    "criss-cross, 512 states": (lambda: CrissCross(8), "rpafa2", (1e5, 2e6)),
    "random": (lambda: random_mdp(None), "rpafa2", (1e4, 3e5)),
    "random, discounted": (lambda: random_mdp(0.95), "fitted-model", (4e3, 1e5)),
    "FrozenLake 8 × 8": (lambda: load_mdp("gym:FrozenLake8x8-v1", discount=0.99), "rpafa2", (2e4, 2e5, 2e6)),
    "CliffWalking": (lambda: load_mdp("gym:CliffWalking-v1", discount=0.99), "rpafa2", (2e4, 1e6)),
    "season": (lambda: Season(10, 50, Grid(range(1, 11))), "fitted-model", (5e3, 3e5)),
    "age replacement": (AgeReplacement, "fitted-model", (3e3, 1e6)),
}


def trained(problem: Simulator, method: str | None = None, budget: float | None = None, seed: int = 0) -> Run:
    run = prepare(problem, method or methods.default_algorithm(problem), budget, seed)
    run.warm_up()
    began = time.process_time()
    run.algorithm.advance(math.inf)
    run.seconds = time.process_time() - began
    return run


@functools.cache
def optimum_of(problem: Simulator) -> float:
    return exact.policy_iteration(problem, tolerance=1e-6).cost


def true_gap(run: Run) -> float:
    return (run.cost() - optimum_of(run.problem)) / abs(optimum_of(run.problem))


def estimated(run: Run) -> tuple[float | None, bool, float]:
    """The estimate, whether it would bring a note if there were no exact model, and its seconds."""
    began = time.process_time()
    gap = run.scorer.estimate_gap(run.policy(), run.scorer.gap_budget(run.algorithm.transitions))
    return gap, bool(verdicts.gap_notes(run.scorer, gap, None, None)), time.process_time() - began


def estimates(targets: Targets, seeds: range) -> None:
    rows = []
    for name, (make, method, budgets) in RUNS.items():
        problem = make()
        for budget in budgets:
            for seed in seeds:
                run = trained(problem, method, budget, seed)
                truth, (gap, noted, seconds) = true_gap(run), estimated(run)
                near = gap is not None and truth / 3 - 0.005 <= gap <= 3 * truth + 0.005
                rows.append((truth, gap is not None, near, noted, seconds, run.seconds))
                shown = "none" if gap is None else f"{gap:.2%}"
                print(
                    f"{name}, {budget:g}: {truth:.2%}, estimated {shown}"
                    + ", far" * (gap is not None and not near),
                    file=sys.stderr,
                )
    truth, known, near, noted, seconds, training = np.array(rows).T
    targets.at_least("Runs", len(rows), 30)
    targets.at_most("Runs too short for an estimate", int((1 - known).sum()), 0)
    targets.at_most("Estimates beyond a factor of 3 and half a percent", int((known - near).sum()), 0)
    targets.note("Gaps over 5%", int((truth > 0.05).sum()))
    targets.at_most("Gaps over 5% with no note", int((1 - noted)[truth > 0.05].sum()), 0)
    targets.note("Gaps under 0.3%", int((truth < 0.003).sum()))
    targets.at_most("Gaps under 0.3% with a note", int(noted[truth < 0.003].sum()), 0)
    targets.at_most(
        "The estimates' share of all the runs' time", seconds.sum() / (seconds + training).sum(), 0.25
    )


def misleading(targets: Targets, seeds: range) -> None:
    """At the default budget."""
    for chance in (1e-3, 1e-4):
        for name, actions in (("two actions", Choices(2)), ("a box", Box(0.0, 1.0))):
            policies = [trained(Insurance(chance, actions), seed=seed).policy().table() for seed in seeds]
            uncovered = max(1 - np.array(policy)[:, -1].mean() for policy in policies)
            targets.at_most(f"A loss with chance {chance:g}, {name}", 450 * uncovered, 1, "%")
    runs = [trained(wrecks(1e-5), seed=seed) for seed in seeds]
    worst = max(run.cost() / run.optimum.cost - 1 for run in runs)
    targets.at_most("A loss with chance 1e-05, given a rare event", 100 * worst, 1, "%")
    for name, make, target in (
        ("flow/aca2, 15 sources", lambda: flow(sources=15), 1),
        ("flow/aca2, 30 sources", lambda: flow(sources=30), 1),
        ("A season of 200 periods", Season, 0.5),
        ("Age replacement", AgeReplacement, 0.5),
    ):
        problem = make()
        targets.at_most(name, 100 * max(true_gap(trained(problem, seed=seed)) for seed in seeds), target, "%")


def large(targets: Targets, seeds: range) -> None:
    """Problems that the actor-critic does not solve in the budget. One seed."""
    for name, problem, budget in (
        ("Corridor", Corridor(), 1e7),
        ("Criss-cross, 29,791 states", CrissCross(31), 6e7),
    ):
        for method in ("rpafa2", "fitted-model"):
            run = trained(problem, method, budget, seeds[0])
            truth, (gap, _, seconds) = true_gap(run), estimated(run)
            targets.note(f"{name}, {method}: gap", 100 * truth, "%")
            gap = math.nan if gap is None else gap
            targets.at_most(f"{name}, {method}: estimate", 100 * gap, round(300 * truth + 0.5, 1), "%")
            targets.at_least(f"{name}, {method}: estimate", 100 * gap, round(100 * truth / 3 - 0.5, 1), "%")
            targets.note(f"{name}, {method}: training", run.seconds, " s")
            targets.at_most(
                f"{name}, {method}: the estimate's share of the time", seconds / (seconds + run.seconds), 0.25
            )


def methods_compared(targets: Targets, seeds: range) -> None:
    """The default actor-critic beside fitted-model, at each problem's largest budget."""
    for name, (make, method, budgets) in RUNS.items():
        if method in ("aca2", "rpafa2"):
            problem = make()
            for each in (method, "fitted-model"):
                gaps = [true_gap(trained(problem, each, budgets[-1], seed)) for seed in seeds]
                targets.note(f"{name}, {budgets[-1]:g}, {each}", round(100 * max(gaps), 3) + 0.0, "%")


def main() -> None:
    parts = {"estimates": estimates, "misleading": misleading, "large": large, "methods": methods_compared}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parsed, targets = parser.parse_args(), Targets()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in parsed.parts or parts:
        parts[name](targets, range(parsed.seed, parsed.seed + parsed.seeds))
    targets.finish()


if __name__ == "__main__":
    main()
