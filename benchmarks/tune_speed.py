"""How `tune` scales with workers, and what it costs for each call.

python benchmarks/tune_speed.py [workers] [overhead] [--calls 100000]
"""

import argparse
import random
import tempfile
import time

import numpy as np
from harness import Targets

from spsa_torch import Box, tune

SPACE = {"x": Box([-5] * 4, 5)}
WEIGHTS, BEST = np.array([1, 2, 4, 8]), np.array([1, -2, 3, 0.5])


def excess(p):
    return WEIGHTS @ np.square(p["x"] - BEST)


def run(p, seed):
    draw = random.Random(seed)
    return excess(p) + sum(draw.gauss(0, 1) * x for x in p["x"])


def sleepy(p, seed):
    time.sleep(0.05)
    return run(p, seed)


def workers(targets, options, budget=640):
    tune(run, SPACE, 50)  # torch imports more on an optimizer's first use
    seconds = {}
    for count in (1, 2, 16):
        began = time.perf_counter()
        tune(sleepy, SPACE, budget, workers=count)
        seconds[count] = time.perf_counter() - began
    targets.at_least("Speed of 2 workers over one", seconds[1] / seconds[2], 1.8)
    targets.at_least("Speed of 16 workers over one", seconds[1] / seconds[16], 12)
    # The result depends on the batch alone, so its quality can be measured without sleeping.
    medians = {}
    for batch in (1, 16):
        answers = [tune(run, SPACE, budget, batch=batch, seed=seed).best for seed in range(20)]
        medians[batch] = np.median([*map(excess, answers)])
        targets.note(
            f"Median excess in batches of {batch}, from {excess({'x': 0}):g} at the start", medians[batch]
        )
    targets.at_most("The excess in batches of 16 over that in batches of 1", medians[16] / medians[1], 2)


def overhead(targets, options):
    """CPU time from the first call to the last, with the journal and TensorBoard; and then that of the last outputs."""
    tune(run, SPACE, 50)
    each = {}
    for budget in (10**3, options.calls):
        times = []
        with tempfile.TemporaryDirectory() as home:
            tune(
                run,
                SPACE,
                budget,
                out=home,
                callback=lambda so_far, times=times: times.append(time.process_time()),
            )
        each[budget] = (times[-1] - times[0]) / budget
        targets.at_most(f"Own cost of a call, of {budget:,}", 1e3 * each[budget], 2, " ms")
        targets.note(
            f"Writing the report and the history, of {budget:,}", time.process_time() - times[-1], " s"
        )
    targets.at_most(
        f"The cost at {options.calls:,} over that at 1,000", each[options.calls] / each[10**3], 1.2
    )


def main():
    parts = {part.__name__: part for part in (workers, overhead)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--calls", type=int, default=10**5, help="of the longer run that is timed")
    options = parser.parse_args()
    targets = Targets()
    for name in options.parts:
        parts[name](targets, options)
    targets.finish()


if __name__ == "__main__":
    main()
