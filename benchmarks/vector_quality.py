"""How near coupled-ac comes to the optimum, with no option set, on one core.

    python benchmarks/vector_quality.py [NAME ...] [--seeds N] [--share X]

A NAME keeps the cases whose names contain it. They run in the order of the names.
The whole table takes over two hours.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from harness import Targets
from vector_problems import adverse, demanding, design, held_out, outside, scales, slow, textbook, unseen

from spsa_torch import config
from spsa_torch.problems.building import build, describe
from spsa_torch.problems.vector.lost_sales import LostSales
from spsa_torch.runtime.signals import StopRequest
from spsa_torch.scoring.evaluate import compare, evaluate
from spsa_torch.training.loop import drive
from spsa_torch.training.run import Run, one_thread

# Temizöz and others, "Deep Controlled Learning for Inventory Control", for a lead time of 10.
PUBLISHED = {
    ("poisson", 4): 5.013,
    ("poisson", 39): 13.487,
    ("geometric", 4): 10.871,
    ("geometric", 39): 34.292,
}
HEAVY_OPTIMUM = (
    15.0926  # of the criss-cross network at λ=0.9 and μ=1, which its exact model takes a minute to find
)


@dataclass
class Case:
    name: str
    make: Callable
    seconds: float
    target: float
    """In per cent."""
    gap: Callable = lambda problem, policy: problem.gap(policy)
    """A share, or a share and the half-width of its 95% interval."""
    seeds: int = 1


def shipped(name, **options):
    return lambda: build(
        config.load(name, {f"problem.{key}": value for key, value in options.items()}), False
    )


def exact(optimum=None):
    def gap(problem, policy):
        model = problem.exact_model()
        found = model.evaluate(policy)
        return np.inf if found is None else found.cost / (optimum or model.optimum) - 1

    return gap


class MeanCosts(LostSales):
    """For scoring alone. A period's cost is its mean given the stock on hand, which leaves out most of the noise."""

    def move(self, state, action, event):
        return super().move(state, action, event)[0], self.mean_costs[state[:, 0].long()]

    @cached_property
    def mean_costs(self):
        net = torch.arange(2000.0).double()[:, None] - torch.arange(len(self.probabilities))
        costs = self.options.holding_cost * net.relu() + self.options.penalty * (-net).relu()
        return costs @ self.probabilities


def above(published):
    def gap(problem, policy):
        score = evaluate(MeanCosts(problem.options), policy, budget=5e7)
        return score.cost / published - 1, (score.interval[1] - score.cost) / published

    return gap


def against_priority(problem, policy):
    table = compare(
        problem, {"learned": policy, "rule": problem.baselines()["highest class first"]}, budget=2e7
    )
    mean, (_, high) = table.difference("learned", "rule")
    return mean / table["rule"].cost, (high - mean) / table["rule"].cost


def cases():
    for lead_time in (2, 4, 10):
        for (demand, penalty), published in PUBLISHED.items():
            name = f"lost sales, L={lead_time}, {demand}, p={penalty}"
            make = shipped("stock/lost-sales", lead_time=lead_time, demand=demand, penalty=penalty)
            if lead_time == 10:
                yield Case(name, make, 240, 0.05, above(published))
            else:
                yield Case(name, make, 120, 0.1, exact(), 5 if (lead_time, published) == (4, 5.013) else 1)
    for lead_time, cost in ((2, 5), (2, 10), (2, 20), (3, 10), (3, 20)):
        make = shipped("stock/dual-sourcing", lead_time=lead_time, expediting_cost=cost)
        yield Case(f"dual sourcing, L={lead_time}, c={cost}", make, 120, 0.3, exact())
    for rate in (0.3, 0.6, 0.9):
        for service in (1.5, 1):
            name = f"criss-cross, λ={rate}, μ={service:.1f}"
            make = shipped(
                "network/criss-cross", arrival_rates=[rate, 0, rate], service_rates=[2, service, 2]
            )
            if rate == 0.9:
                yield Case(name, make, 120, 1, exact(HEAVY_OPTIMUM if service == 1 else None))
            else:
                yield Case(name, make, 120, 0.3, exact(), 5 if (rate, service) == (0.6, 1) else 1)
    for classes, name in ((6, "network/reentrant"), (12, "network/reentrant-12")):
        yield Case(f"re-entrant, {classes} classes", shipped(name), 400, -3, against_priority)
    for name, make in (design.PROBLEMS | textbook.PROBLEMS).items():
        yield Case(f"design: {name}", make, *((30, 0.1) if name == "flow queue" else (120, 0.5)))
    groups = {
        "held out": held_out,
        "adverse": adverse,
        "demanding": demanding,
        "unseen": unseen,
        "slow": slow,
        "scales": scales,
        "outside": outside,
    }
    for group, module in groups.items():
        for name, make in module.PROBLEMS.items():
            yield Case(f"{group}: {name}", make, 120, 0.5)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument(
        "--seeds", type=int, help="for every case; by default 5 for two of them, and otherwise 1"
    )
    parser.add_argument("--share", type=float, default=1.0, help="of each case's time limit")
    arguments, targets, small = parser.parse_args(), Targets(), []
    for case in [case for name in arguments.names or [""] for case in cases() if name in case.name]:
        problem, seconds, runs = case.make(), case.seconds * arguments.share, []
        for seed in range(arguments.seeds or case.seeds):
            policy, updates, cpu = train(problem, seconds, seed)
            gap, error = (*np.atleast_1d(case.gap(problem, policy)), 0)[:2]
            runs.append((100 * gap, 100 * error, updates, cpu))
        gap, error, updates, cpu = max(runs)
        name = f"{case.name}: {seconds:g} s ({cpu:.0f} s of CPU, {updates} updates)"
        name += f", worst of {len(runs)} seeds" * (len(runs) > 1) + f", ± {error:.2g}%" * bool(error)
        targets.at_most(name, gap, case.target, "%")
        if case.name.startswith(("lost sales, L=2", "lost sales, L=4")):
            small.append(np.mean([run[0] for run in runs]))
    if small:
        targets.at_most(f"lost sales, L=2 and 4: mean of {len(small)} cases", np.mean(small), 0.03, "%")
    targets.finish()


def train(problem, seconds, seed):
    """What `fit` does, without the scoring that follows it. Returns the policy, its updates and the CPU seconds."""
    run = Run(
        config.validate(
            {
                "problem": describe(problem),
                "algorithm": {"name": "coupled-ac"},
                "seconds": seconds,
                "seed": seed,
            }
        ),
        problem,
    )
    run.warm_up()
    began = time.process_time()
    drive(run, StopRequest(), [], [])
    return run.algorithm.policy(), run.algorithm.updates, time.process_time() - began


if __name__ == "__main__":
    with one_thread():
        main()
