"""What an optimizer's step costs besides its closure, in time and in memory, and what importing it costs.

Every closure returns a number made beforehand, so a step is all overhead. Needs the `bench` extra.
"""

import itertools
import math
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import torch
from harness import Targets, cpu_seconds, measure_python

from spsa_torch.optim import SPSA, AutoSPSA, Box

SMALL, LARGE, HUGE = 10**3, 10**7, 5 * 10**7
WORKSPACE = 32  # MB, however large the model is
OURS = {
    "SPSA": partial(SPSA, lr=1e-3, perturbation=1e-3),
    "SPSA, low memory": partial(SPSA, lr=1e-3, perturbation=1e-3, low_memory=True),
    "AutoSPSA": AutoSPSA,
    "AutoSPSA, low memory": partial(AutoSPSA, low_memory=True),
}
SETTLING = 128  # steps before any of AutoSPSA's is timed: until then it takes extra probes more often
LOSSES = np.random.default_rng(0).normal(1, 0.1, 1009)


def weights(size, tensors=1):
    return [torch.randn(size // tensors, requires_grad=True) for _ in range(tensors)]


def free_closure():
    losses = itertools.cycle(torch.tensor(LOSSES).unbind())
    return lambda *_, **__: next(losses)


def repeated(step, count):
    def steps():
        for _ in range(count):
            step()

    return steps


def ours(name, parameters):
    step = partial(OURS[name](parameters, seed=0).step, free_closure())
    warnings.filterwarnings(
        "ignore", "probes of every size|AutoSPSA has stalled"
    )  # the closure is pure noise on purpose
    repeated(step, SETTLING if "Auto" in name else 1)()
    return step


def three_adds(parameters):
    """The floor: to one probe, to the other, and to the new point, with the direction already in memory."""
    pairs = [(parameter.detach(), torch.randn_like(parameter)) for parameter in parameters]
    return lambda: [weight.add_(signs, alpha=alpha) for alpha in (1, -2, 1) for weight, signs in pairs]


def mezo(parameters, in_place=False):
    """Malladi et al., "Fine-Tuning Language Models with Just Forward Passes": one Gaussian, drawn four times.

    MeZO's trainers make a new tensor for each product and sum. `in_place` is the leanest form of the idea.
    """

    def step():
        for side in (1, -2, 1, -1e-3):
            torch.manual_seed(0)
            for parameter in parameters:
                gaussian = torch.randn_like(parameter)
                if in_place:
                    parameter.data.add_(gaussian, alpha=side * 1e-3)
                else:
                    parameter.data = parameter.data + side * gaussian * 1e-3

    return step


def torchzero(parameters):
    import torchzero as tz

    return partial(tz.Optimizer(parameters, tz.m.SPSA(), tz.m.LR(1e-3)).step, free_closure())


def numpy_peers(steps):
    """By name, functions that take this many steps at the small size."""
    import noisyopt
    import pennylane
    from qiskit_algorithms.optimizers import SPSA as QiskitSPSA

    losses, start = itertools.cycle(LOSSES), np.zeros(SMALL)

    def loss(_):
        return next(losses)

    qiskit = QiskitSPSA(maxiter=steps, learning_rate=1e-3, perturbation=1e-3)
    return {
        "qiskit": partial(qiskit.minimize, loss, start),
        "PennyLane": repeated(
            partial(pennylane.SPSAOptimizer(steps).step, loss, pennylane.numpy.array(start)), steps
        ),
        "noisyopt": partial(noisyopt.minimizeSPSA, loss, start, niter=steps, paired=False),
    }


def milliseconds(functions, steps, repeats):
    seconds = cpu_seconds(*functions.values(), repeats=repeats)
    return {name: 1e3 * each / steps for name, each in zip(functions, seconds, strict=True)}


def small_steps(targets, tensors):
    title, steps = f"10³ parameters in {tensors}", 160
    functions = {name: repeated(ours(name, weights(SMALL, tensors)), steps) for name in OURS}
    functions["torchzero"] = repeated(torchzero(weights(SMALL, tensors)), steps)
    times = milliseconds(functions | (numpy_peers(steps) if tensors == 1 else {}), steps, repeats=5)
    for name, each in times.items():
        targets.note(f"{title}: {name}", each, " ms")
    for name in ("SPSA", "AutoSPSA"):
        targets.at_most(f"{title}: {name} / torchzero", times[name] / times["torchzero"], 1)


def model_steps(targets):
    """AutoSPSA's own work where it fits a model, once its memory of measurements is full, and just beyond."""
    for size, constraint in itertools.product((2, 16, 64, 256), (None, Box(-0.5, 0.5))):
        point, rng = torch.zeros(size, dtype=torch.float64), np.random.default_rng(0)
        optimizer = AutoSPSA([point], constraint=constraint, seed=0)
        for budget in (500, 1000):
            before, began = optimizer.evaluations, time.process_time()
            while optimizer.evaluations < budget:
                probes = optimizer.ask()[0].numpy()
                optimizer.tell(np.square(probes - 1).sum(1) + 0.1 * rng.standard_normal(len(probes)))
        each = 1e3 * (time.process_time() - began) / (optimizer.evaluations - before)
        title = f"{size} parameters{' in a box' if constraint else ''}: AutoSPSA, an evaluation"
        targets.at_most(title, each, 1, " ms")


def large_steps(targets, tensors):
    title, steps = f"10⁷ parameters in {tensors}", 32  # AutoSPSA's steps differ, so time a row of them
    functions = {name: repeated(ours(name, weights(LARGE, tensors)), steps) for name in OURS}
    functions["three add_"] = repeated(three_adds(weights(LARGE, tensors)), steps)
    times = milliseconds(functions, steps, repeats=3)
    peers = {
        "MeZO's way": mezo(weights(LARGE, tensors)),
        "MeZO's way, in place": mezo(weights(LARGE, tensors), in_place=True),
        "torchzero": torchzero(weights(LARGE, tensors)),
    }
    times |= milliseconds(peers, 1, repeats=3)
    for name, each in times.items():
        targets.note(f"{title}: {name}", each, " ms")
    for name in OURS:
        targets.at_most(f"{title}: {name} / three add_", times[name] / times["three add_"], 4)
        targets.at_most(f"{title}: {name} / MeZO's way", times[name] / times["MeZO's way"], 0.1)


def memory(targets):
    peaks = {name: measure_python([__file__, name])[1] for name in ("nothing", *OURS)}
    copy = 4 * HUGE / 2**20
    for name, copies in zip(OURS, (1, 0, 4, 0), strict=True):
        title = f"Extra memory at {copy:.0f} MB of parameters: {name} ({copies} copies and workspace)"
        targets.at_most(title, peaks[name] - peaks["nothing"], math.floor(copies * copy + WORKSPACE), " MB")


def hold_memory(name):
    parameters = weights(HUGE)
    torch.optim.SGD(parameters)  # the first optimizer of any kind makes torch import its compiler
    if name in OURS:
        repeated(partial(OURS[name](parameters).step, free_closure()), 12)()


def import_share():
    script = (
        "from time import process_time as now; start = now(); import torch; middle = now(); "
        "import spsa_torch.optim; print((now() - middle) / (middle - start))"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(2))


def main():
    targets = Targets()
    model_steps(targets)
    for tensors in (1, 10):
        small_steps(targets, tensors)
    for tensors in (1, 100):
        large_steps(targets, tensors)
    memory(targets)
    targets.at_most("import spsa_torch.optim / import torch", 100 * import_share(), 5, "%")
    targets.finish()


if __name__ == "__main__":
    torch.set_num_threads(1)
    if len(sys.argv) > 1:
        hold_memory(sys.argv[1])
    else:
        main()
