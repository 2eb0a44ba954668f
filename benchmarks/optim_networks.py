"""AutoSPSA, with no settings, beside tuned peers on networks of thousands of parameters.

    python benchmarks/optim_networks.py [--tasks NAME ...] [--seeds N] [--peers JSON]

The peers are antithetic pairs with Adam (an evolution strategy) and plain SPSA, with 10 directions a step. Each gets a
3×3 grid of step sizes and perturbations on seed 0. The cell with the lowest test error is then run on the other seeds.
An error is on held-out data, as a median over seeds. The task `lora` downloads all-MiniLM-L6-v2.
"""

import argparse
import itertools
import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from harness import Targets
from torch import nn
from torch.nn import functional

from spsa_torch.optim import SPSA, AutoSPSA, NonFiniteLossError, vmap_losses

DIRECTIONS = 10


class Task(NamedTuple):
    model: nn.Module
    batch: Callable[[], Callable[[], torch.Tensor]]
    """Draws a minibatch, and returns the closure for it."""
    error: Callable[[], torch.Tensor]
    budget: int
    grids: dict[str, tuple[tuple[float, ...], tuple[float, ...]]]
    """For each peer, step sizes and perturbations."""


def digits_task(model, loss, error, batch_size, grids):
    """`loss` and `error` take the outputs, the images and the labels."""
    from sklearn.datasets import load_digits

    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels = pixels.float() / 16
    train, test = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0)).split(1400)

    def batch():
        rows = train[torch.randint(len(train), (batch_size,))]
        images, classes = pixels[rows], labels[rows]
        return lambda: loss(model(images), images, classes)

    return Task(model, batch, lambda: error(model(pixels[test]), pixels[test], labels[test]), 20_000, grids)


def error_rate(outputs, _, labels):
    return (outputs.max(-1).indices != labels).float().mean()


def cross_entropy(outputs, _, labels):
    return functional.cross_entropy(outputs, labels)


def squared_error(outputs, images, _):
    return (outputs - images).square().mean()


def layers(activation, *sizes):
    linear = [nn.Linear(*pair) for pair in itertools.pairwise(sizes)]
    return nn.Sequential(*[part for layer in linear for part in (layer, activation())][:-1])


def lora():
    """Rank-1 adapters in every layer, and a head, learn which of four topics a word is from. The error is the loss."""
    import peft
    import transformers

    name = "sentence-transformers/all-MiniLM-L6-v2"
    topics = [
        "goal match coach league striker referee stadium tennis marathon medal tournament cricket hockey rugby "
        "athlete boxing sprint trophy goalkeeper basketball wrestling skiing golf umpire",
        "soup bread pepper oven butter recipe noodles garlic dessert salad cheese roast onion sauce rice cake "
        "pasta chef flour bacon tomato sugar dinner spice",
        "bank loan stock profit invoice tax budget market dividend mortgage salary audit debt credit investor "
        "currency pension revenue insurance cash inflation payment fund wage",
        "planet orbit comet galaxy telescope rocket eclipse moon asteroid nebula gravity star satellite mars "
        "jupiter astronaut solar meteor saturn cosmic lunar crater universe spacecraft",
    ]
    words = [word for topic in topics for word in topic.split()]
    labels = torch.tensor([label for label, topic in enumerate(topics) for _ in topic.split()])
    held_out = torch.arange(len(words)) % 3 == 0
    # A word's first token, between the two marks, keeps a pass short.
    tokens = transformers.AutoTokenizer.from_pretrained(name)(
        words, truncation=True, max_length=3, return_tensors="pt"
    ).input_ids
    adapters = peft.LoraConfig(r=1, lora_alpha=8, target_modules=["query", "value"])
    encoder = peft.get_peft_model(
        transformers.AutoModel.from_pretrained(name, attn_implementation="eager"), adapters
    )
    head = nn.Linear(encoder.config.hidden_size, len(topics))
    model = nn.ModuleList([encoder, head]).eval()
    (train,) = torch.where(~held_out)

    def loss(rows):
        embeddings = encoder(input_ids=tokens[rows]).last_hidden_state.mean(1)
        return functional.cross_entropy(head(embeddings), labels[rows])

    def batch():
        rows = train[torch.randint(len(train), (8,))]
        return lambda: loss(rows)

    grids = {
        "adam": ((0.001, 0.003, 0.01), (0.001, 0.003, 0.01)),
        "spsa": ((0.001, 0.003, 0.01), (0.001, 0.003, 0.01)),
    }
    return Task(model, batch, lambda: loss(held_out), 2000, grids)


ADAM, NARROW, WIDE = (0.003, 0.01, 0.03), (0.003, 0.01, 0.1), (0.03, 0.1, 0.3)
TASKS = {
    "digits_error_rate": lambda: digits_task(
        layers(nn.ReLU, 64, 32, 10),
        error_rate,
        error_rate,
        128,
        {"adam": ((0.01, 0.03, 0.1), WIDE), "spsa": ((0.1, 0.3, 1), WIDE)},
    ),
    "digits_cross_entropy": lambda: digits_task(
        layers(nn.ReLU, 64, 32, 10),
        cross_entropy,
        error_rate,
        128,
        {"adam": (ADAM, NARROW), "spsa": ((0.03, 0.1, 0.3), NARROW)},
    ),
    "deep_small_batches": lambda: digits_task(
        layers(nn.Tanh, 64, 24, 24, 10),
        cross_entropy,
        error_rate,
        8,
        {"adam": (ADAM, NARROW), "spsa": ((0.01, 0.03, 0.1), NARROW)},
    ),
    "autoencoder": lambda: digits_task(
        layers(nn.Tanh, 64, 16, 64),
        squared_error,
        squared_error,
        32,
        {"adam": ((0.001, 0.003, 0.01), NARROW), "spsa": ((0.1, 0.3, 1), NARROW)},
    ),
    "lora": lora,
}


@torch.no_grad()
def train(name, seed, peer=None, lr=None, perturbation=None):
    """The held-out error after the task's budget; infinite if the run diverges."""
    torch.manual_seed(seed)
    task = TASKS[name]()
    weights = [each for each in task.model.parameters() if each.requires_grad]
    if peer is None:
        optimizer = AutoSPSA(weights, seed=seed)
    else:
        optimizer = SPSA(weights, lr, perturbation, directions_per_step=DIRECTIONS, seed=seed)
    adam = torch.optim.Adam(weights, lr) if peer == "adam" else None
    try:
        while optimizer.evaluations < task.budget:
            closure = task.batch()
            if peer:
                optimizer.tell(vmap_losses(optimizer, task.model, closure), step=adam is None)
            else:
                optimizer.step(closure)
            if adam:
                adam.step()
                adam.zero_grad()
    except NonFiniteLossError:
        return math.inf
    return float(task.error().nan_to_num(math.inf))


def tuned_peer(name, seeds, known):
    """The best cell of the grids, and its median error. `known` keeps the errors of the peers' runs."""

    def error(seed, cell):
        key = " ".join(map(str, (name, seed, *cell)))
        if key not in known:
            known[key] = train(name, seed, *cell)
        return known[key]

    grids = TASKS[name]().grids
    cells = [(peer, *gains) for peer, grid in grids.items() for gains in itertools.product(*grid)]
    best = min(cells, key=lambda cell: error(0, cell))
    return best, np.median([error(seed, best) for seed in range(seeds)])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tasks", nargs="+", default=TASKS, choices=TASKS, metavar="NAME")
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--peers", type=Path, help="a JSON file that keeps the peers' errors, which are slow")
    arguments = parser.parse_args()
    known = json.loads(arguments.peers.read_text()) if arguments.peers and arguments.peers.exists() else {}
    targets = Targets()
    for name in arguments.tasks:
        with warnings.catch_warnings(action="ignore"):
            (peer, lr, perturbation), theirs = tuned_peer(name, arguments.seeds, known)
            if arguments.peers:
                arguments.peers.write_text(json.dumps(known))
            ours = np.median([train(name, seed) for seed in range(arguments.seeds)])
        targets.note(f"{name}: {peer}, lr {lr}, perturbation {perturbation}", theirs)
        targets.note(f"{name}: AutoSPSA", ours)
        targets.at_most(f"{name}: AutoSPSA over the best peer", ours / theirs, 1.2)
    targets.finish()


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
