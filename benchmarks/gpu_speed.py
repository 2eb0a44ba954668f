"""The optimizers and coupled-ac on a GPU, by the clock on the wall.

python benchmarks/gpu_speed.py [optim] [vector] [--seconds S]
"""

import argparse
import statistics
import time
from functools import partial

import torch
from harness import Targets
from optim_speed import OURS, mezo, ours, repeated, three_adds
from torch import nn
from vector_quality import exact, shipped
from vector_speed import Drift

from spsa_torch import fit
from spsa_torch.algorithms.base import UNLIMITED
from spsa_torch.algorithms.vector.coupled import CoupledActorCritic
from spsa_torch.options.vector.coupled import CoupledOptions
from spsa_torch.training.run import one_thread


def milliseconds(function, repeats=3):
    """The median time of a call, with the GPU's queue empty before it and after."""
    times = []
    for _ in range(1 + repeats):
        torch.cuda.synchronize()
        began = time.perf_counter()
        function()
        torch.cuda.synchronize()
        times.append(1e3 * (time.perf_counter() - began))
    return statistics.median(times[1:])


def transformer(layers, width, dtype):
    with torch.device("cuda"):
        layer = nn.TransformerEncoderLayer(width, width // 64, 4 * width, batch_first=True, dtype=dtype)
        blocks = nn.TransformerEncoder(layer, layers, enable_nested_tensor=False)
        return nn.Sequential(nn.Embedding(50_000, width, dtype=dtype), blocks).eval()


@torch.no_grad()
def optim(targets, steps=8):
    """A step's own time and memory, beside MeZO's, and beside the two forward passes that either needs."""
    tokens = torch.randint(50_000, (16, 256), device="cuda")
    for layers, width, dtype in ((12, 768, torch.float32), (24, 2048, torch.bfloat16)):
        model = transformer(layers, width, dtype)
        parameters = list(model.parameters())
        title = f"{sum(each.numel() for each in parameters):.2g} parameters in {dtype}"
        targets.note(f"{title}: two passes of 4,096 tokens", 2 * milliseconds(partial(model, tokens)), " ms")
        methods = {"three add_": three_adds, "MeZO's way": mezo}
        for name, make in (methods | {name: partial(ours, name) for name in OURS}).items():
            before = torch.cuda.memory_allocated()
            torch.cuda.reset_peak_memory_stats()
            spent = milliseconds(repeated(make(parameters), steps)) / steps
            extra = (torch.cuda.max_memory_allocated() - before) / 2**20
            targets.note(f"{title}: {name}, in {extra:.0f} MB more", spent, " ms")


class Costly(Drift):
    """`Drift`, steered through a network of two million weights, as a learned simulator might be."""

    def __init__(self):
        super().__init__(10)
        self.network = nn.Sequential(
            nn.Linear(10, 1024), nn.Tanh(), nn.Linear(1024, 1024), nn.Tanh(), nn.Linear(1024, 1024), nn.Tanh(),
            nn.Linear(1024, 10),
        )  # fmt: skip

    def forward(self, state, action, generator):
        return super().forward(state + self.network(state), action, generator)


def update_milliseconds(problem, pairs, updates):
    learner = CoupledActorCritic(problem, CoupledOptions(pairs=pairs), 0, UNLIMITED)

    def some_updates():
        until = learner.updates + updates
        while learner.updates < until:
            learner.step()

    return milliseconds(some_updates) / updates


def vector(targets, seconds):
    for name, make, pairs, updates in (
        ("lost sales", shipped("stock/lost-sales"), 512, 16),
        ("lost sales", shipped("stock/lost-sales"), 8192, 8),
        ("lost sales", shipped("stock/lost-sales"), 131_072, 2),
        ("a costly simulator", Costly, 512, 2),
    ):
        cpu, gpu = (update_milliseconds(make().to(device), pairs, updates) for device in ("cpu", "cuda"))
        targets.note(
            f"{name}, {pairs} pairs: an update on one core, {cpu:.3g} ms, over {gpu:.3g} ms", cpu / gpu
        )
    settings = {"score_budget": 1e4, "progress": False}
    make = shipped("stock/lost-sales", penalty=39)
    for device, options in (("cpu", {}), ("cuda", {}), ("cuda", {"pairs": 32_768})):
        result = fit(make(), device=device, options=options, seconds=seconds, **settings)
        name = f"lost sales, L=4, p=39: {result.transitions:.2g} transitions in {seconds:g} s on {device} {options}"
        targets.note(name, 100 * exact()(make(), result.policy_module.cpu()), "% above the optimum")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["optim", "vector"])
    parser.add_argument("--seconds", type=float, default=20.0, help="of each run on lost sales")
    arguments, targets = parser.parse_args(), Targets()
    print(f"| On {torch.cuda.get_device_name()}, with torch {torch.__version__} | | | |")
    parts = {"optim": optim, "vector": partial(vector, seconds=arguments.seconds)}
    for part in arguments.parts:
        parts[part](targets)


if __name__ == "__main__":
    with one_thread():
        main()
