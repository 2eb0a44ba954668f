"""The time per transition of the queue's simulator and of each method, beside event-by-event simulations.

python benchmarks/flow_speed.py [--repeats N] [--only CONFIG ...]
"""

import argparse
import itertools
import math
import random
import time
from collections.abc import Iterator

import numba
import numpy as np
import simpy
import torch
from harness import Targets, cpu_seconds

from spsa_torch import config
from spsa_torch.config import registry
from spsa_torch.training.run import Run

PARTS = 20
WITHOUT_TARGET = ["flow/ac4", "flow/ac5", "flow/ac6", "paper/flow/aca2-linear"]
WITH_TARGET = [
    name
    for name in registry.shipped_configs()
    if name.removeprefix("paper/").startswith(("flow/", "discounted/"))
    and name not in ("flow/aca2", *WITHOUT_TARGET)
    and name.removeprefix("paper/") not in WITHOUT_TARGET
]


@numba.njit
def event_loop(
    arrivals: np.ndarray, service: float, period: float, draws: int, numbers: np.random.Generator
) -> int:
    """`draws` periods from each state, whose arrival rate is in `arrivals`."""
    buffer, total = len(arrivals) - 1, 0
    for state in range(buffer + 1):
        rate = arrivals[state] + service
        for _ in range(draws):
            queue, clock = state, numbers.standard_exponential() / rate
            while clock < period:
                step = 1 if numbers.random() * rate < arrivals[state] else -1
                queue = min(max(queue + step, 0), buffer)
                clock += numbers.standard_exponential() / rate
            total += queue
    return total


def simpy_period(queue: int, arrival: float, service: float, period: float, buffer: int) -> int:
    environment = simpy.Environment()
    packets = simpy.Container(environment, buffer, queue)

    def source() -> Iterator[simpy.Event]:
        while True:
            yield environment.timeout(random.expovariate(arrival))
            if packets.level < buffer:
                packets.put(1)

    def server() -> Iterator[simpy.Event]:
        while True:
            yield environment.timeout(random.expovariate(service))
            if packets.level:
                packets.get(1)

    environment.process(source())
    environment.process(server())
    environment.run(until=period)
    return packets.level


def training_nanoseconds(names: list[str], repeats: int) -> dict[str, float]:
    """Each config's time per transition over whole runs, which as in ``result.json`` leaves out start-up.

    The runs advance side by side, a part at a time, so that a slow spell of the machine hits them alike.
    """
    first = {name: Run(config.load(name)) for name in names}
    for run in first.values():
        run.algorithm.advance(math.inf)  # compiles, and tells where a stopping rule ends the run
    seconds = dict.fromkeys(names, 0.0)
    for _ in range(repeats):
        fresh = {name: Run(run.planned, run.problem).algorithm for name, run in first.items()}
        for part, name in itertools.product(range(1, PARTS + 1), names):
            began = time.process_time()
            fresh[name].advance(first[name].algorithm.transitions * part / PARTS)
            seconds[name] += time.process_time() - began
    return {name: 1e9 * seconds[name] / repeats / first[name].algorithm.transitions for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    configs = [*WITH_TARGET, *WITHOUT_TARGET]
    parser.add_argument("--only", nargs="+", default=configs, choices=configs, metavar="CONFIG")
    parsed = parser.parse_args()
    torch.set_num_threads(1)
    run = Run(config.load("flow/aca2"))
    queue, options, generator = run.problem, run.problem.options, torch.Generator()
    rates, states = run.scorer.solution.actions, torch.arange(queue.states)
    arrivals = rates[:, 0].numpy() + options.uncontrolled_rate
    timing = options.service_rate, options.period
    work = {
        "simulator": lambda: sum(
            queue.sample(states, rates.expand(2, -1, -1), 150, generator, False).cost.numel()
            for _ in range(500)
        ),
        "numba": lambda: (
            event_loop(arrivals, *timing, 10**4, np.random.default_rng(0)) and 10**4 * len(states)
        ),
        "SimPy": lambda: len(
            [simpy_period(state, arrivals[state], *timing, options.buffer) for state in states.tolist() * 20]
        ),
    }
    seconds = cpu_seconds(*work.values(), repeats=parsed.repeats)
    each = {name: 1e9 * taken / work[name]() for name, taken in zip(work, seconds, strict=True)}
    each |= training_nanoseconds(["flow/aca2", *parsed.only], parsed.repeats)

    targets = Targets()
    for name in ("simulator", "numba", "SimPy", "flow/aca2"):
        targets.note(f"{name}, a transition", each[name], " ns")
    targets.at_least(
        "the simulator's speed over numba's event loop", each["numba"] / each["simulator"], 5, "×"
    )
    targets.at_least("the simulator's speed over SimPy's", each["SimPy"] / each["simulator"], 1000, "×")
    targets.at_least("all of training over numba's event loop", each["numba"] / each["flow/aca2"], 2, "×")
    for name in parsed.only:
        row = f"{name}, time over flow/aca2's", each[name] / each["flow/aca2"]
        if name in WITH_TARGET:
            targets.at_most(*row, 2, "×")
        else:
            targets.note(*row, "×")
    targets.finish()


if __name__ == "__main__":
    main()
