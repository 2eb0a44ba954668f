"""`tune` beside SimOpt's own solvers, on SimOpt's problems at their default starts and budgets.

    pip install simoptlib==1.2.4      # in an environment of its own: it pins its dependencies
    python benchmarks/tune_simopt.py [--seeds 3] [--slow-seeds 1] [--cache FILE] [PROBLEM ...]

Every answer is scored on the same fresh replications. `tune` is as good as the best solver if its median is worse by
no more than 2% of what that solver gained over the start, or than two standard errors of the paired difference.
"""

import argparse
import json
import math
import os
import sys
import warnings
from pathlib import Path

os.environ.setdefault("MRG32K3A_BACKEND", "rust")

import numpy as np
from harness import Targets
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import _run_mrep
from simopt.problem import MRG32k3a, Solution
from simopt.solvers import spsa

# This solver takes `float` of an array with one entry, which the latest NumPy refuses.
spsa.float = lambda value: np.asarray(value, float).item()

RUN_ONCE = "ADAM", "ALOE", "SPSA", "STRONG"  # to save time; a lucky run then counts against `tune`
SMOOTH = "ASTRODF", "NELDMD", *RUN_ONCE
CHANCE, ANY = ("FCSA", "RNDSRCH"), ("RNDSRCH",)
# For each problem: the solvers that it is given to, and the replications behind a score. DASSO fails on two of
# its three problems here, and is far too slow for the third.
# ERM-EXAMPLE-1 is left out, since the package lacks its data file.
PROBLEMS = {
    "AMBULANCE-1": (SMOOTH + ANY, 100),
    "AMUSEMENTPARK-1": (ANY, 20),
    "CHESS-1": (CHANCE, 100),
    "CNTNEWS-1": (SMOOTH + ANY, 2000),
    "CONTAM-1": (ANY, 2000),
    "CONTAM-2": (CHANCE, 2000),
    "DUALSOURCING-1": (ANY, 50),
    "DYNAMNEWS-1": (SMOOTH, 200),
    "EXAMPLE-1": (SMOOTH, 200),
    "EXAMPLE-2": (ANY, 200),
    "FACSIZE-1": (CHANCE, 4000),
    "FACSIZE-2": (ANY, 2000),
    "FIXEDSAN-1": (SMOOTH, 1000),
    "HOTEL-1": (ANY, 20),
    "IRONORE-1": (ANY, 100),
    "IRONORECONT-1": (SMOOTH, 100),
    "MM1-1": (SMOOTH + ANY, 50),
    "NETWORK-1": (ANY, 50),
    "PARAMESTI-1": (SMOOTH + ANY, 2000),
    "RMITD-1": (ANY, 2000),
    "SAN-1": (SMOOTH, 1000),
    "SAN-2": (CHANCE, 1000),
    "SSCONT-1": (SMOOTH + ANY, 400),
    "TABLEALLOCATION-1": (ANY, 200),
}
SLOW = {"AMBULANCE-1", "AMUSEMENTPARK-1", "CHESS-1", "DUALSOURCING-1", "HOTEL-1", "MM1-1", "NETWORK-1"}
SCORING, TUNING = 0, 1  # random streams, which SimOpt's solvers do not draw from


def simulate(problem, x, stream, first, count):
    """(count, 1 + constraints): the loss, and each stochastic constraint's left side, whose mean must be ≤ 0."""
    solution = Solution(tuple(x), problem)
    streams = [MRG32k3a(s_ss_sss_index=[stream, k, first]) for k in range(problem.model.n_rngs)]
    solution.attach_rngs(streams, copy=False)
    problem.simulate(solution, count)
    losses = -problem.minmax[0] * solution.objectives
    return np.hstack([losses, solution.stoch_constraints]) if problem.n_stochastic_constraints else losses


def statement(name, problem):
    """The space and the linear inequalities. The entries of SimOpt's vector are named by their places."""
    from spsa_torch import Box, Inequality, Integers, Shares

    if name == "NETWORK-1":
        return {"x": Shares(problem.dim)}, []
    low, high = problem.lower_bounds, problem.upper_bounds
    if name == "IRONORE-1":
        return {str(k): (Integers if k == 1 else Box)(low[k], high[k]) for k in range(4)}, []
    factors = problem.factors | problem.model.factors
    inequalities = {
        "AMUSEMENTPARK-1": lambda: [Inequality({"x": 1}, high=factors["park_capacity"])],
        "FACSIZE-2": lambda: [
            Inequality({"x": factors["installation_costs"]}, high=factors["installation_budget"])
        ],
        "RMITD-1": lambda: [Inequality({"x": row}, low=0) for row in ([1, -1, 0], [0, 1, -1])],
        "TABLEALLOCATION-1": lambda: [Inequality({"x": factors["table_cap"]}, high=factors["capacity"])],
    }.get(name, list)()
    return {"x": (Integers if problem.variable_type.name == "DISCRETE" else Box)(low, high)}, inequalities


def tuned(name, seed):
    from spsa_torch import Box, tune

    problem = problem_directory[name]()
    space, inequalities = statement(name, problem)
    first = problem.factors["initial_solution"]
    names = ["cost", *(f"constraint {k}" for k in range(problem.n_stochastic_constraints))]

    def vector(parameters):
        return parameters["x"].tolist() if "x" in parameters else list(parameters.values())

    def run(parameters, seed):
        return dict(zip(names, simulate(problem, vector(parameters), TUNING, seed, 1)[0], strict=True))

    result = tune(
        run,
        space,
        problem.factors["budget"],
        start={"x": first} if "x" in space else dict(zip(space, first, strict=True)),
        constraints=dict.fromkeys(names[1:], Box(-math.inf, 0)),
        inequalities=inequalities,
        seed=seed,
    )
    return vector(result.best)


def solved(name, solver, seed):
    """A solver that fails keeps the start."""
    problem = problem_directory[name]()
    try:
        history, _ = _run_mrep(solver_directory[solver](), problem, seed)
    except Exception as error:
        print(f"{solver} failed on {name}: {error!r}", file=sys.stderr)
        return list(problem.factors["initial_solution"])
    return np.asarray(history["solution"].iloc[-1]).tolist()


class Cache:
    """The solvers' answers and all scores, which take far longer than reading them does."""

    def __init__(self, path):
        self.path = path
        self.held = json.loads(path.read_text()) if path and path.exists() else {}

    def __call__(self, function, *arguments):
        key = json.dumps([function.__name__, *arguments])
        if key not in self.held:
            self.held[key] = function(*arguments)
            if self.path:
                self.path.write_text(json.dumps(self.held))
        return self.held[key]


def scored(name, x):
    """Each replication's loss, and whether no constraint is broken by more than two standard errors."""
    rows = simulate(problem_directory[name](), x, SCORING, 0, PROBLEMS[name][1])
    sides = rows[:, 1:]
    return rows[:, 0].tolist(), bool((sides.mean(0) <= 2 * sides.std(0) / len(rows) ** 0.5).all())


def median_run(name, answers, cache):
    """The losses of the median answer, where one that breaks a constraint ranks last, and whether it is feasible."""
    runs = sorted((cache(scored, name, x) for x in answers), key=lambda run: (not run[1], np.mean(run[0])))
    losses, feasible = runs[len(runs) // 2]
    return np.array(losses), feasible


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--slow-seeds", type=int, default=1, help="for the seven slowest simulators")
    parser.add_argument("--cache", type=Path, help="a file that keeps the solvers' answers between runs")
    options = parser.parse_args()
    cache, good = Cache(options.cache), []
    warnings.simplefilter("ignore")
    print("| Problem | Start | Best solver | Its loss | `tune` | As good |\n|---|---|---|---|---|---|")
    for name in options.problems:
        seeds = range(options.slow_seeds if name in SLOW else options.seeds)
        start, _ = median_run(name, [problem_directory[name]().factors["initial_solution"]], cache)
        peers = {
            solver: median_run(
                name,
                [cache(solved, name, solver, seed) for seed in ([0] if solver in RUN_ONCE else seeds)],
                cache,
            )
            for solver in PROBLEMS[name][0]
        }
        best = min(peers, key=lambda solver: (not peers[solver][1], peers[solver][0].mean()))
        theirs, they_hold = peers[best]
        ours, we_hold = median_run(name, [tuned(name, seed) for seed in seeds], cache)
        slack = max(0.02 * abs((start - theirs).mean()), 2 * (ours - theirs).std() / len(ours) ** 0.5)
        good.append(we_hold and (not they_hold or (ours - theirs).mean() <= slack))
        cells = [
            f"{losses.mean():.5g}{'' if holds else ' (infeasible)'}"
            for losses, holds in ((start, True), peers[best], (ours, we_hold))
        ]
        verdict = "yes" if good[-1] else "no"
        print(f"| {name} | {cells[0]} | {best} | {cells[1]} | {cells[2]} | {verdict} |", flush=True)
    print()
    targets = Targets()
    targets.at_least("Problems stated", len(good), 22)
    targets.at_least("As good as the best solver", 100 * np.mean(good), 75, "%")
    targets.finish()


if __name__ == "__main__":
    main()
