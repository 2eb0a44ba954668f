"""Whether a run says how far from the best it has ended, and how near it comes on problems made to mislead it.

    python benchmarks/gap_quality.py [PART ...] [--only WORDS ...] [--seeds N] [--seed FIRST]

``--only`` keeps the cases whose names contain one of those, as in ``large --only Corridor``.
"""

import argparse
import functools
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from harness import Targets
from vector_problems import (
    adverse,
    deceptive,
    demanding,
    design,
    held_out,
    outside,
    scales,
    slow,
    textbook,
    unseen,
)

from spsa_torch import (
    Box,
    Choices,
    FunctionSimulator,
    Grid,
    Simulator,
    TupleStates,
    exact,
    fit,
    load_mdp,
    samplers,
)
from spsa_torch._errors import DivergedError
from spsa_torch.scoring.tabular.scorer import TabularScorer
from spsa_torch.scoring.vector.scorer import VectorScorer
from spsa_torch.training import methods, verdicts
from spsa_torch.training.run import Run

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.learners import flow, prepare
from tests.rare_events import wrecks
from tests.tabular import (
    AgeReplacement,
    Corridor,
    Insurance,
    Precaution,
    Repair,
    Season,
    Service,
    Shop,
    Stock,
    Tandem,
)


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

    def optimum(self):
        """By relative value iteration, which at this size is far quicker than policy iteration."""
        state, chances = torch.arange(self.states), self.chances.numpy()
        (first, cost), (second, _) = (self.events(state, torch.full_like(state, action)) for action in (0, 1))
        targets, other, values = (
            first.T.contiguous().numpy(),
            second[:, 2].contiguous().numpy(),
            np.zeros(self.states),
        )
        while True:
            ahead = values[targets]
            ahead[2] = np.minimum(ahead[2], values[other])  # the actions differ only in server 1's event
            change = cost.numpy() + chances @ ahead - values
            if np.ptp(change) < 1e-4 * change[0]:
                return change[0]
            values += change - change[0]


class LostSales(Simulator):
    """Up to 20 units on hand and 10 on order, which arrive a period later: 231 states and 11 actions."""

    def __init__(self):
        super().__init__(TupleStates(21, 11), Choices(11))
        self.demands = torch.arange(30)
        self.chances = torch.distributions.Poisson(torch.tensor(5.0).double()).log_prob(self.demands).exp()

    def outcome(self, state, order, demand):
        left = state // 11 - demand
        return (left.relu() + state % 11).clamp(max=20) * 11 + order, (
            left.relu() + 9 * (-left).relu()
        ).double()

    def forward(self, state, action, generator):
        return self.outcome(
            state, action, samplers.categorical(self.chances, len(state), generator=generator)
        )

    def law(self, action):
        after, cost = self.outcome(torch.arange(231)[:, None], action[:, None], self.demands)
        return cost.new_zeros(231, 231).scatter_add(
            1, after, self.chances.expand_as(after)
        ), cost @ self.chances

    @staticmethod
    def step(state, order, rng):
        left = state[0] - rng.poisson(5)
        return (min(max(left, 0) + state[1], 20), order), max(left, 0) + 9 * max(-left, 0)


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
    "lost sales": (LostSales, "rpafa2", (1e5, 1e6)),
    "flow, a long buffer": (lambda: flow(buffer=200), "aca2", (1e5, 1e6)),
    "stock, discounted": (lambda: Stock(mean=8.0, discount=0.99), "aca2", (2e4, 3e5)),
    "service, discounted": (lambda: Service(20, 0.3, 50.0, discount=0.98), "aca2", (3e4, 5e5)),
    "Taxi": (lambda: load_mdp("gym:Taxi-v4", discount=0.95), "rpafa2", (1e5, 2e6)),
    "slippery cliff": (
        lambda: load_mdp("gym:CliffWalkingSlippery-v1", discount=0.95),
        "rpafa2",
        (5e4, 1e6),
    ),
    "season, a box": (lambda: Season(5, 30), "fitted-model", (1e5, 2e6)),
}
# The estimates' first design and constants were chosen without these.
UNSEEN = {f"unseen: {name}": make for name, make in unseen.PROBLEMS.items()}
UNSEEN_TABLES = {
    name: (lambda make=make: make().as_table(), None, (3e5, 3e6)) for name, make in UNSEEN.items()
}
VECTOR = design.PROBLEMS | textbook.PROBLEMS | held_out.PROBLEMS | UNSEEN
VECTOR |= {f"unseen: {name}": make for name, make in demanding.PROBLEMS.items()}
VECTOR |= slow.PROBLEMS | scales.PROBLEMS | adverse.PROBLEMS
VECTOR |= {f"outside: {name}": make for name, make in outside.PROBLEMS.items()} | deceptive.PROBLEMS


class Cases(NamedTuple):
    seeds: range
    words: list[str]

    def named(self, cases: Iterable[tuple]) -> list[tuple]:
        """Those that are asked for. Each begins with its name."""
        return [case for case in cases if any(word in case[0] for word in self.words)]


def trained(problem: Simulator, method: str | None = None, budget: float | None = None, seed: int = 0) -> Run:
    run = prepare(problem, method or methods.default_algorithm(problem), budget, seed)
    run.algorithm.advance(math.inf)
    return run


@functools.cache
def optimum_of(problem: Simulator) -> float:
    if isinstance(problem, CrissCross):
        return problem.optimum()
    return exact.policy_iteration(problem, tolerance=1e-6).cost


def true_gap(run: Run) -> float:
    return (run.cost() - optimum_of(run.problem)) / abs(optimum_of(run.problem))


class Judged(NamedTuple):
    truth: float
    gap: float | None
    noted: bool
    seconds: float
    """Of the estimate."""
    training: float
    whole: float
    """Of the call of `fit`, with the estimate."""

    @property
    def near(self) -> bool:
        return self.gap is not None and self.truth / 3 - 0.005 <= self.gap <= 3 * self.truth + 0.005


def judged(name: str, problem: Any, method: str | None, truth_of: Callable, **arguments: Any) -> Judged:
    """A whole call of `fit`, from which the exact model is hidden."""
    kind, timed = TabularScorer if isinstance(problem, Simulator) else VectorScorer, []

    def estimate_gap(scorer: Any, *given: Any, original: Callable = kind.estimate_gap) -> float | None:
        began = time.process_time()
        gap = original(scorer, *given)
        timed.extend([gap, bool(verdicts.gap_notes(scorer, gap, None, None)), time.process_time() - began])
        return gap

    with (
        mock.patch.object(kind, "estimate_gap", estimate_gap),
        mock.patch("spsa_torch.scoring.tabular.scorer.exact_model_of", return_value=None),
    ):
        began = time.process_time()
        result = fit(problem, method, progress=False, **arguments)
        whole = time.process_time() - began
    if result.status == "diverged":
        raise DivergedError
    # A policy with no finite cost gets a note on that, and no estimate.
    row = Judged(float(truth_of(result.policy_module)), *timed or (None, True, 0.0), result.seconds, whole)
    shown = "none" if row.gap is None else f"{row.gap:.2%}" + ", far" * (not row.near)
    times = f"{row.seconds:.3f} s of {whole:.3f} s, with {row.training:.3f} s of training"
    print(f"{name}: {row.truth:.2%}, estimated {shown}; {times}", file=sys.stderr)
    return row


def exact_gap(problem: Simulator) -> Callable:
    scorer, best = TabularScorer(problem, 0), optimum_of(problem)
    return lambda policy: (scorer.cost(policy) - best) / abs(best)


def estimates(targets: Targets, cases: Cases) -> None:
    rows = []
    for name, (make, method, budgets) in cases.named((RUNS | UNSEEN_TABLES).items()):
        problem = make()
        fit(problem, method, budget=budgets[0], progress=False)  # compiles the kernels
        truth = exact_gap(problem)
        for budget, seed in itertools.product(budgets, cases.seeds):
            rows.append(judged(f"{name}, {budget:g}", problem, method, truth, budget=budget, seed=seed))
    summarise(targets, rows)


def optimal(targets: Targets, cases: Cases) -> None:
    """The hardest case: a policy that long training has made all but optimal, at each problem's least budget."""
    rows = []
    for name, (make, _, budgets) in cases.named((RUNS | UNSEEN_TABLES).items()):
        problem = make()
        start, truth = trained(problem, None, 1e7).policy(), exact_gap(problem)
        for seed in cases.seeds:
            rows.append(judged(name, problem, None, truth, budget=budgets[0], seed=seed, start=start))
    summarise(targets, rows)


def vector(targets: Targets, cases: Cases) -> None:
    """Short runs, whose gaps are large. Each problem takes the next of the budgets, and so does each seed."""
    rows, budgets = [], (3e5, 1e6, 2e6)
    for name, make in cases.named(VECTOR.items()):
        problem = make()
        for seed in cases.seeds:
            budget = budgets[(list(VECTOR).index(name) + seed) % len(budgets)]
            try:
                rows.append(
                    judged(f"{name}, {budget:g}", problem, None, problem.gap, budget=budget, seed=seed)
                )
            except DivergedError:  # its result says so, and has no estimate
                targets.note(f"{name}, {budget:g}: diverged with the seed", seed)
    summarise(targets, rows)


def summarise(targets: Targets, rows: list[Judged]) -> None:
    truth, known, near, noted, seconds, training, whole = np.array(
        [(row.truth, row.gap is not None, row.near, *row[2:]) for row in rows]
    ).T
    targets.at_least("Runs", len(rows), 30)
    targets.at_most("Runs with no estimate", int((1 - known).sum()), 0)
    targets.at_most("Estimates beyond a factor of 3 and half a percent", int((known - near).sum()), 0)
    targets.note("Gaps over 5%", int((truth > 0.05).sum()))
    targets.at_most("Gaps over 5% with no note", int((1 - noted)[truth > 0.05].sum()), 0)
    targets.note("Gaps under 0.3%", int((truth < 0.003).sum()))
    targets.at_most("Gaps under 0.3% with a note", int(noted[truth < 0.003].sum()), 0)
    for name, total in (("the whole call", whole), ("training and estimating alone", seconds + training)):
        targets.at_most(f"The estimates' share of the time, in {name}", seconds.sum() / total.sum(), 0.25)
        targets.at_most(f"Runs in which it is over a quarter of {name}", int((seconds > total / 4).sum()), 0)
        targets.note(f"Its largest share of {name}", (seconds / total).max())


def misleading(targets: Targets, cases: Cases) -> None:
    """At the default budget."""

    def uncovered(run: Run) -> float:
        return 4.5 * (1 - np.array(run.policy().table())[:, -1].mean())

    def above_descent(run: Run) -> float:
        return run.cost() / run.optimum.cost - 1

    rows = [
        (
            f"A loss with chance {chance:g}, {name}",
            functools.partial(Insurance, chance, actions),
            uncovered,
            1,
        )
        for chance in (1e-3, 1e-4)
        for name, actions in (("two actions", Choices(2)), ("a box", Box(0.0, 1.0)))
    ] + [
        ("A loss with chance 1e-05, given a rare event", lambda: wrecks(1e-5), above_descent, 1),
        ("A loss with chance 1e-06, given a rare event", lambda: wrecks(1e-6), above_descent, 1),
        ("flow/aca2, 15 sources", lambda: flow(sources=15), true_gap, 1),
        ("flow/aca2, 30 sources", lambda: flow(sources=30), true_gap, 1),
        ("A season of 200 periods", Season, true_gap, 0.5),
        ("Age replacement", AgeReplacement, true_gap, 0.5),
    ]
    for name, make, gap, target in cases.named(rows):
        problem = make()
        worst = 100 * max(gap(trained(problem, seed=seed)) for seed in cases.seeds)
        targets.at_most(name, worst, target, "%")


def rare(targets: Targets, cases: Cases) -> None:
    """Default runs on 50 states and a loss of chance 1e-4, which the action makes less likely."""
    for name, exposed in cases.named([("every state at risk", 1), ("every second state at risk", 2)]):
        problem = Precaution(50, 1e-4, exposed)
        rows = [judged(name, problem, None, problem.gap, seed=seed) for seed in cases.seeds]
        targets.at_most(f"{name}: gap", 100 * max(row.truth for row in rows), 1, "%")
        targets.at_most(f"{name}: estimates that are far or missing", sum(not row.near for row in rows), 0)


def large(targets: Targets, cases: Cases) -> None:
    """Problems that the actor-critic does not solve in the budget. One seed."""
    problems = [("Corridor", Corridor(), 1e7), ("Criss-cross of 29,791 states", CrissCross(31), 6e7)]
    for name, problem, method, budget in cases.named(
        (f"{name}, {method}", problem, method, budget)
        for name, problem, budget in problems
        for method in ("rpafa2", "fitted-model")
    ):
        row = judged(name, problem, method, exact_gap(problem), budget=budget, seed=cases.seeds[0])
        targets.note(f"{name}: training", row.training, " s")
        share = row.seconds / (row.seconds + row.training)
        targets.at_most(f"{name}: the estimate's share of training and estimating", share, 0.25)
        truth, gap, noted = row.truth, math.nan if row.gap is None else row.gap, row.noted
        targets.note(f"{name}: gap", 100 * truth, "%")
        targets.at_most(f"{name}: estimate", 100 * gap, round(300 * truth + 0.5, 1), "%")
        targets.at_least(f"{name}: estimate", 100 * gap, round(100 * truth / 3 - 0.5, 1), "%")
        targets.at_least(f"{name}: notes", noted, truth > 0.01)


def default(targets: Targets, cases: Cases) -> None:
    """Whole calls of `fit` with no budget, on 231 states and 11 actions. One seed."""

    class Blind(LostSales):
        law = Simulator.law

    model, plain = LostSales(), FunctionSimulator(LostSales.step, TupleStates(21, 11), Choices(11))
    fit(Blind(), budget=1e4, progress=False)  # compiles the kernels
    for name, problem, method, options in cases.named(
        (f"{name}, {method or 'the default method'}" + ", to 1%" * bool(options), problem, method, options)
        for name, problem in (("A Simulator", Blind()), ("A FunctionSimulator", plain))
        for method, options in ((None, {}), ("fitted-model", {}), ("fitted-model", {"target_gap": 0.01}))
    ):
        began = time.process_time()
        result = fit(problem, method, seed=cases.seeds[0], options=options, progress=False)
        targets.note(f"{name}: time", time.process_time() - began, " s")
        targets.note(f"{name}: millions of transitions in training", result.transitions / 1e6)
        cost = TabularScorer(model, 0).cost(result.policy_module)
        targets.at_most(f"{name}: gap", 100 * (cost / optimum_of(model) - 1), 1, "%")


def methods_compared(targets: Targets, cases: Cases) -> None:
    """The default actor-critic beside fitted-model, at each problem's largest budget."""
    for name, (make, method, budgets) in cases.named(RUNS.items()):
        if method in ("aca2", "rpafa2"):
            problem = make()
            for each in (method, "fitted-model"):
                gaps = [true_gap(trained(problem, each, budgets[-1], seed)) for seed in cases.seeds]
                targets.note(f"{name}, {budgets[-1]:g}, {each}", round(100 * max(gaps), 3) + 0.0, "%")


def main() -> None:
    parts = {
        "estimates": estimates,
        "optimal": optimal,
        "vector": vector,
        "misleading": misleading,
        "rare": rare,
        "large": large,
        "default": default,
        "methods": methods_compared,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORDS")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parsed, targets = parser.parse_args(), Targets()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in parsed.parts or parts:
        parts[name](targets, Cases(range(parsed.seed, parsed.seed + parsed.seeds), parsed.only))
    targets.finish()


if __name__ == "__main__":
    main()
