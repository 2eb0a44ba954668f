"""The defaults on problems that are not the papers': the worst gap of several seeds (5, or ``--seeds N``)."""

import argparse
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import Targets
from own_common import gap

from spsa_torch import config, load_mdp
from spsa_torch.problems import building
from spsa_torch.training import methods
from spsa_torch.training.run import Run

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.problems.tabular.mdp.known import FOREST, PUTERMAN, SMALL
from tests.tabular import Repair, Service, Stock


def random_mdp(scale):
    random = np.random.default_rng(7)
    return {"P": random.dirichlet(np.full(40, 0.1), (5, 40)), "C": scale * random.uniform(0.5, 1.5, (40, 5))}


TABLES = {
    "Forest, γ = 0.9": (FOREST, 0.9, None),
    "Forest, γ = 0.96": (FOREST, 0.96, None),
    "Forest, average": (FOREST, None, None),
    "Small, γ = 0.99": (SMALL, 0.99, "actions-first"),
    "Small, average": (SMALL, None, "actions-first"),
    "Puterman's, γ = 0.95": (PUTERMAN, 0.95, "states-first"),
    **{
        f"{name}, γ = 0.99": (f"gym:{name}", 0.99, None)
        for name in ("FrozenLake-v1", "FrozenLake8x8-v1", "CliffWalking-v1", "Taxi")
    },
    "Random, costs near 10⁻⁴, average": (random_mdp(1e-4), None, None),
    "Random, costs near 10⁴, γ = 0.95": (random_mdp(1e4), 0.95, None),
}
SIMULATORS = {
    "Stock, average": Stock,
    "Stock, whole orders, γ = 0.95": lambda: Stock(whole=True, discount=0.95),
    "Stock, a fixed charge an order": lambda: Stock(fixed=8.0),
    "Queue with a service rate, average": Service,
    "Repair, costs near 10⁴": lambda: Repair(unit=1e4),
}


def load(name):
    if name in SIMULATORS:
        return SIMULATORS[name]()
    source, discount, layout = TABLES[name]
    if isinstance(source, str):
        return load_mdp(source, discount=discount)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "mdp.npz"), **source)
        return load_mdp(path, discount=discount, layout=layout)


def final_gap(name, seed):
    """What `fit` does, without Lightning."""
    problem = load(name)
    data = {"problem": building.describe(problem), "algorithm": {"name": methods.default_algorithm(problem)}}
    run = Run(config.validate(data | {"seed": seed}), problem)
    run.algorithm.advance(math.inf)
    return gap(run)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds, targets = range(parser.parse_args().seeds), Targets()
    for names, method, target in ((TABLES, "rpafa2", 0.5), (SIMULATORS, "aca2", 1)):
        for name in names:
            worst = max(final_gap(name, seed) for seed in seeds)
            targets.at_most(f"{method}: {name}", round(100 * worst, 6) + 0.0, target, "%")
    targets.finish()


if __name__ == "__main__":
    main()
