"""Writes the fixtures of a format: ``python -m tests.stored.make tests/stored/format-N [NAME ...]``.

Run it on the commit that releases the format, with the names of the runs that are new in it, if not all are.
It adds what is missing, and never writes a file again.
Beside the runs it records how that commit goes on from each, which is what later releases are held to.
"""

import copy
import json
import math
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch

from spsa_torch import Choices, Environment, Integers, RareEventProblem, fit, load_policy, tune
from spsa_torch.optim import SPSA, AutoSPSA, Box, KieferWolfowitz, OneMeasurementSPSA, PowerLaw
from spsa_torch.training import behaviour
from tests.stored import problems


class Stored(NamedTuple):
    problem: str | type
    options: dict | None = None
    algorithm: str | None = None
    budget: float = 4e4
    larger_budget: float = 2e5
    start: list | None = None

    def make(self):
        return self.problem if isinstance(self.problem, str) else self.problem()


QUEUE = {"problem.buffer": 6}
LOT = {"problem.spaces": 20, "problem.garage_cost": 15}
LINKS = {"problem.capacity": 3, "problem.targets": [1, 1], "problem.threshold": 2, "problem.level": 0.5}
TABULAR = ["aca2", "aca1", "aca2-linear", "dpafa2", "dpafa1", "rpafa2", "rpafa1", "ac4", "ac5", "ac6"]
PUBLISHED = ["flow/aca2", "flow/dpafa1", "flow/rpafa2", "flow/ac4", "discounted/spsa-vi"]
RUNS = {
    **{f"flow-{name}": Stored(f"flow/{name}", QUEUE) for name in TABULAR},
    **{f"paper-{name.replace('/', '-')}": Stored(f"paper/{name}", QUEUE) for name in PUBLISHED},
    "discounted-spsa-vi": Stored("discounted/spsa-vi", QUEUE),
    "discounted-boltzmann-vi": Stored("discounted/boltzmann-vi", QUEUE, budget=1e5, larger_budget=4e5),
    "discounted-classical-vi": Stored("discounted/classical-vi", QUEUE, budget=1e4, larger_budget=4e4),
    "mdp-rpafa2": Stored("mdp/rpafa2", {"problem.source": "gym:FrozenLake-v1", "problem.discount": 0.9}),
    **{
        f"abr-{name}": Stored(f"abr/{name}")
        for name in ("five-level", "kiefer-wolfowitz", "cyclic-kiefer-wolfowitz", "learn-target")
    },
    "paper-abr-five-level": Stored("paper/abr/five-level"),
    "paper-abr-cyclic-kiefer-wolfowitz": Stored("paper/abr/cyclic-kiefer-wolfowitz"),
    **{
        f"parking-{name}": Stored(f"parking/{name}", LOT)
        for name in ("regenerative", "every-step", "two-timescale")
    },
    "paper-parking-regenerative": Stored("paper/parking/regenerative", {"problem.garage_cost": 15}),
    "routing-a": Stored("routing/a", LINKS),
    "routing-a-late": Stored("routing/a", LINKS, budget=2e6, larger_budget=3e6),
    "paper-routing-a": Stored("paper/routing/a", LINKS | {"tolerance": None}),
    "own-simulator": Stored(problems.Walk),
    "own-system": Stored(problems.Thermostat, budget=2e3, larger_budget=4e3),
    "own-episodic-regenerative": Stored(problems.Corridor, budget=5e3, larger_budget=1e4),
    "own-episodic-two-timescale": Stored(problems.Corridor, None, "two-timescale", 5e3, 1e4),
    "own-horizon-fitted-model": Stored(problems.Sale, None, "fitted-model", 4e3, 2e4),
    "own-horizon": Stored(problems.Sale),
    "own-start": Stored(problems.Walk, start=[0, 0, 0, 1, 1]),
}
VECTOR_RUN = Stored("stock/lost-sales", {"problem.lead_time": 2}, budget=4e4, larger_budget=6e4)
VECTOR_STATES = torch.cartesian_prod(torch.arange(0.0, 12, 3), torch.arange(0.0, 9, 2)).double()
SEARCH_RUNS = {
    "search-environment": Stored(
        "gym:Pendulum-v1", {"problem.options.max_episode_steps": 10}, None, 3e3, 5e3
    ),
    "search-simulator": Stored(
        "stock/lost-sales", {"problem.lead_time": 3, "steps": 20}, "policy-search", 2e5, 3e5
    ),
}
SEARCH_INPUTS = torch.cartesian_prod(*[torch.tensor([0.0, 1.0, 6.0])] * 3).double()
OPTIMIZERS = {
    "SPSA": lambda x: SPSA([x], PowerLaw(0.1), 0.1, constraint=Box(-2, 2), rms_weight=0.1, seed=1),
    "OneMeasurementSPSA": lambda x: OneMeasurementSPSA([x], 0.01, 0.1, seed=1),
    "KieferWolfowitz": lambda x: KieferWolfowitz([x], 0.1, 0.1, cyclic=True, seed=1),
    "AutoSPSA": lambda x: AutoSPSA([x], seed=1),
}
# With many parameters AutoSPSA stores other things: the count of parameters, and its options.
LARGE_AUTO_SPSAS = {"scaled": (40, {}), "plain": (300, {}), "low memory": (40, {"low_memory": True})}
OWN_PROBLEMS = {
    "tabular": problems.Walk,
    "system": problems.Thermostat,
    "episodic": problems.Corridor,
    "rare event": lambda: RareEventProblem([[[0.9, 0.1]], [[0.5, 0.5]]], [[0], [1]], [0, 1], 0.6, horizon=9),
    "environment": lambda: Environment("gym:CartPole-v1"),
    "vector, box": lambda: problems.Tank(Box(0, 1)),
    "vector, choices": lambda: problems.Tank(Choices(2)),
}


def step(optimizer):
    (probes,) = optimizer.ask()
    optimizer.tell((probes - torch.tensor([1.0, -1.0, 0.5])).abs().pow(1.5).sum(1))


def descend(optimizer, x, steps):
    """Returns the loss afterwards."""
    for _ in range(steps):
        optimizer.step(lambda: (x - 1).square().mean())
    return float((x - 1).square().mean())


def continue_run(name, folder):
    """What the run in `folder` has learned once it has spent its larger budget."""
    run = RUNS[name]
    result = fit(run.make(), out=folder, resume=True, budget=run.larger_budget, progress=False)
    return {key: getattr(result, key) for key in ("updates", "transitions", "policy", "values")}


def continue_optimizer(name, stored):
    """The point after twenty more steps."""
    optimizer = OPTIMIZERS[name](stored["x"])
    optimizer.load_state_dict(stored["state"])
    for _ in range(20):
        step(optimizer)
    return stored["x"].tolist()


def tune_workshop(folder, budget, function=problems.workshop, **settings):
    space, constraints = {"speed": Box(0, 5), "hands": Integers(1, 6)}, {"done": Box(2.5, math.inf)}
    return tune(function, space, budget, constraints=constraints, out=folder, progress=False, **settings)


def write_run(run, folder):
    fit(
        run.make(),
        run.algorithm,
        budget=run.budget,
        options=run.options,
        start=run.start,
        out=folder,
        progress=False,
    )
    drop_pictures(folder)


def drop_pictures(folder):
    for path in [folder / "report.html", *folder.glob("events.*")]:
        path.unlink()


def write_optimizers(path):
    stored = {}
    for name, make in OPTIMIZERS.items():
        x = torch.zeros(3, dtype=torch.float64)
        optimizer = make(x)
        for _ in range(5):
            step(optimizer)
        stored[name] = {"probes": optimizer.ask()[0], "x": x, "state": optimizer.state_dict()}
    torch.save(stored, path)


def write_large_auto_spsas(path):
    stored = {}
    for name, (size, options) in LARGE_AUTO_SPSAS.items():
        x = torch.zeros(size, dtype=torch.float64)
        optimizer = AutoSPSA([x], seed=1, **options)
        descend(optimizer, x, 20)
        stored[name] = copy.deepcopy({"x": x, "state": optimizer.state_dict(), "gains": optimizer.gains})
        stored[name]["later loss"] = descend(optimizer, x, 40)
    torch.save(stored, path)


def main(home, names):
    (home / "continued").mkdir(parents=True, exist_ok=True)
    for name in RUNS.keys() & names:
        if not (home / name).exists():
            write_run(RUNS[name], home / name)
        if not (record := home / "continued" / f"{name}.json").exists():
            with tempfile.TemporaryDirectory() as scratch:
                shutil.copytree(home / name, scratch, dirs_exist_ok=True)
                record.write_text(json.dumps(continue_run(name, scratch)) + "\n")
    if "vector" in names and not (home / "vector").exists():
        write_run(VECTOR_RUN, home / "vector")
        actions = load_policy(home / "vector")(VECTOR_STATES).tolist()
        (home / "continued" / "vector.json").write_text(json.dumps({"actions": actions}) + "\n")
    for name in SEARCH_RUNS.keys() & names:
        if not (home / name).exists():
            write_run(SEARCH_RUNS[name], home / name)
            actions = load_policy(home / name)(SEARCH_INPUTS).tolist()
            (home / "continued" / f"{name}.json").write_text(json.dumps({"actions": actions}) + "\n")
    if "tune" in names and not (home / "tune").exists():
        tune_workshop(home / "tune", 60)
        drop_pictures(home / "tune")
    if "auto-spsa" in names and not (home / "auto-spsa.pt").exists():
        write_large_auto_spsas(home / "auto-spsa.pt")
    if "behaviour" in names and not (home / "behaviour.pt").exists():
        observed = {name: behaviour.observe(make()) for name, make in OWN_PROBLEMS.items()}
        torch.save(observed, home / "behaviour.pt")
    if not (home / "optimizers.pt").exists():
        write_optimizers(home / "optimizers.pt")
    if not (record := home / "continued" / "optimizers.json").exists():
        stored = torch.load(home / "optimizers.pt", weights_only=True)
        record.write_text(
            json.dumps({name: continue_optimizer(name, stored[name]) for name in stored}) + "\n"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or [*RUNS, *SEARCH_RUNS, "vector", "tune", "auto-spsa", "behaviour"])
