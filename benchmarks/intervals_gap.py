"""The exact optima of the shipped vector problems, and `estimated_gap` beside the true gaps of fixed rules.

    python benchmarks/intervals_gap.py [optima | heavy | gaps]

``heavy`` solves the criss-cross network under a load of 0.9, which takes half a minute. For ``gaps`` the
estimate gets the transitions that a default run gives it.
"""

import sys
from typing import Any

import torch
from harness import Targets

from spsa_torch.problems.building import shipped_problem
from spsa_torch.problems.vector.dual_sourcing import CappedDualIndex
from spsa_torch.problems.vector.lost_sales import CappedBaseStock
from spsa_torch.scoring.vector.scorer import VectorScorer
from spsa_torch.scoring.vector.work import allowed_search


def criss_cross(arrivals: float, service: float) -> Any:
    rates = {"arrival_rates": [arrivals, 0, arrivals], "service_rates": [2, service, 2]}
    return shipped_problem("network", {"stations": [1, 2, 1], "routes": [2, None, None], **rates})


def row(name: str, problems: list[Any]) -> None:
    print(f"| {name} | {', '.join(f'{each.exact_model().optimum:.4f}' for each in problems)} |", flush=True)


def optima() -> None:
    for demand, penalty in (
        ("poisson", 4),
        ("poisson", 19),
        ("poisson", 39),
        ("geometric", 4),
        ("geometric", 39),
    ):
        options = [{"demand": demand, "penalty": penalty, "lead_time": lead} for lead in (2, 3, 4)]
        row(
            f"lost sales, {demand}, penalty {penalty}",
            [shipped_problem("lost_sales", each) for each in options],
        )
    for lead in (2, 3):
        options = [{"lead_time": lead, "expediting_cost": cost} for cost in (5, 10, 20)]
        row(f"dual sourcing, lead time {lead}", [shipped_problem("dual_sourcing", each) for each in options])
    for arrivals in (0.3, 0.6):
        row(f"criss-cross, λ = {arrivals}", [criss_cross(arrivals, service) for service in (1.5, 1)])


def heavy() -> None:
    row("criss-cross, λ = 0.9, μ = 1", [criss_cross(0.9, 1)])


def gaps() -> None:
    shop, suppliers, network = (
        shipped_problem("lost_sales", {}),
        shipped_problem("dual_sourcing", {}),
        criss_cross(0.6, 1),
    )
    queueing = network.baselines()
    cases = {
        "lost sales, capped base stock": (shop, CappedBaseStock(26, 5)),
        "lost sales, base stock 25": (shop, CappedBaseStock(25, 20)),
        "lost sales, base stock 20": (shop, CappedBaseStock(20, 20)),
        "lost sales, base stock 33": (shop, CappedBaseStock(33, 20)),
        "lost sales, constant order": (shop, CappedBaseStock(1e9, 4)),
        "dual sourcing, capped dual index": (suppliers, CappedDualIndex(4, 9, 3, 8)),
        "dual sourcing, regular only": (suppliers, CappedDualIndex(-1e9, 11, 8, 8)),
        "dual sourcing, expedited only": (suppliers, CappedDualIndex(4, 0, 0, 8)),
        "criss-cross, safety stock": (network, queueing["safety stock"]),
        "criss-cross, highest class first": (network, queueing["highest class first"]),
    }
    targets = Targets()
    for name, (problem, rule) in cases.items():
        scorer = VectorScorer(problem, 0)
        true = 100 * (scorer.model.evaluate(rule).cost / scorer.model.optimum - 1)
        estimate = scorer.estimate_gap(rule, allowed_search(10**7))
        if estimate is None:
            targets.note(f"{name}: no estimate of the gap, which is", true, "%")
        else:
            off = max((100 * estimate - 0.5) / true, true / (100 * estimate + 0.5), 1)
            targets.at_most(f"{name}: {true:.2f}% is estimated as {estimate:.2%}, off by a factor", off, 3)
    targets.finish()


if __name__ == "__main__":
    torch.set_num_threads(1)
    for job in sys.argv[1:] or ["optima", "gaps"]:
        {"optima": optima, "heavy": heavy, "gaps": gaps}[job]()
