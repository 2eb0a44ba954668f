"""How much a better policy could still save, and how much one policy saves on another, from samples alone.

What the best policy of an empirical model saves in that same model is too high, since the model
was solved for its own noise. What it saves in a second, independent model is too low, since noise has kept it
from the true optimum. To second order the two errors are equal, so the estimate lies about midway.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spsa_torch.algorithms.tabular.empirical import EmpiricalModel, Sample
from spsa_torch.algorithms.tabular.menus import Menu, lattice_points
from spsa_torch.interfaces.tabular import Simulator, horizon_of
from spsa_torch.optim import Box
from spsa_torch.policies.tabular import TabularPolicy

_SEARCH_SHARE, _CHECK_SHARE = 0.4, 0.3  # of the budget: for the directions in a box, and for the second model
_FEWEST_DRAWS = 3
# A component is tried at these distances, in widths of the box and either way; with many, only at the first ones.
_OFFSETS, _TRIALS = (0.03, 0.3, 0.1, 1.0, 0.01, 0.6), 12
_MULTIPLES = (1 / 16, 1 / 4, 1 / 2, 1.0, 2.0)  # of the best offsets together
_SLIDES = (0.1, 0.5, 0.9)  # shares of the way to the lowest corner of the box, and to the highest
_REPLICATIONS = 8
_HOPE = 0.4  # the first model's weight: in small samples its error is the larger
# Short of ample draws, two savings that differ by a vague share of the cost cannot show that the gap is small.
# From scant draws, no two can that differ at all.
_AMPLE_DRAWS, _SCANT_DRAWS, _VAGUE, _SMALL = 500, 10, 0.1, 0.015
_ROUNDING = 1e-9


class SampledGap(NamedTuple):
    gap: float | None
    """A share of the better policy's cost; None if the budget is too small to tell."""
    transitions: int


def estimate_gap(
    simulator: Simulator,
    policy: TabularPolicy,
    budget: int,
    generator: torch.Generator,
    sample: Sample | None = None,
) -> SampledGap:
    """From at most `budget` transitions."""
    menu, spent = Menu(simulator, sample), 0
    own, box = menu.places(policy), simulator.actions
    if isinstance(box, Box) and horizon_of(simulator):
        menu.add_lattice(lattice_points(box.low.shape[1]))
    elif isinstance(box, Box):
        spent = _add_moves(menu, box, policy.actions, int(_SEARCH_SHARE * budget), generator)
    first = menu.model()
    if not _fit(first, int((1 - _CHECK_SHARE) * budget) - spent, generator):
        return SampledGap(None, spent)
    spent += first.pairs * first.draws
    values = first.evaluate(own)
    fitted, least = first.solve(values)
    second = menu.model(own, fitted)
    if not _fit(second, budget - spent, generator):
        return SampledGap(None, spent)
    hopeful = first.cost(values), first.cost(least)
    fresh = second.cost(second.evaluate(own)), second.cost(second.evaluate(fitted))
    return SampledGap(_combined(hopeful, fresh, first.draws), spent + second.pairs * second.draws)


def savings(
    simulator: Simulator, policy: TabularPolicy, other: TabularPolicy, budget: int, generator: torch.Generator
) -> np.ndarray:
    """Independent estimates of how much less `policy` costs than `other`, each on common random numbers."""
    menu, found = Menu(simulator), []
    both = menu.places(policy), menu.places(other)
    for _ in range(_REPLICATIONS):
        model = menu.model(*both)
        model.extend(max(budget // (_REPLICATIONS * model.pairs), _SCANT_DRAWS), generator)
        found.append(model.cost(model.evaluate(both[1])) - model.cost(model.evaluate(both[0])))
    return np.array(found)


def _combined(hopeful: tuple[float, float], fresh: tuple[float, float], draws: int) -> float | None:
    """From each model's costs of the policy and of the fitted one. Both count alike, however large their costs."""
    costs = np.array([hopeful, fresh])
    costs /= np.abs(costs).max(1, keepdims=True).clip(1e-300)
    cost, best = np.array([_HOPE, 1 - _HOPE]) @ costs
    too_high, too_low = costs[:, 0] - costs[:, 1]
    vague = too_high - too_low > (_ROUNDING if draws < _SCANT_DRAWS else _VAGUE)
    if vague and draws < _AMPLE_DRAWS and cost - best < _SMALL:
        return None
    if cost - best < _ROUNDING:
        return 0.0
    return float((cost - best) / abs(best)) if best else math.inf


def _fit(model: EmpiricalModel, budget: int, generator: torch.Generator) -> bool:
    if enough := budget >= _FEWEST_DRAWS * model.pairs:
        model.extend(budget // model.pairs, generator)
    return enough


def _add_moves(menu: Menu, box: Box, actions: Tensor, budget: int, generator: torch.Generator) -> int:
    """Try each component apart, and put the best moves on the menu, alone and together. Returns the transitions."""
    trials, components = Menu(menu.simulator, menu.sample), actions.shape[1]
    own, width = trials.add(actions), box.high - box.low
    sizes = _OFFSETS[: max(_TRIALS // components, 2)]
    offsets = torch.tensor([0.0, *sizes, *(-size for size in sizes)], dtype=torch.float64)
    places = np.array(
        [
            [trials.add(box.project(actions + offset * axis * width)) for offset in offsets]
            for axis in torch.eye(components)
        ]
    )  # (components, offsets, states)
    for corner in (box.low, box.high) if components > 1 else ():
        for share in _SLIDES:
            trials.add(actions.lerp(corner, share))
    model = trials.model()
    if not _fit(model, budget, generator):
        for offset in offsets:
            menu.add(box.project(actions + offset * width))
        return 0
    best, values = model.solve(model.evaluate(own[:, None]))
    ahead = model.action_values(values)[np.arange(len(actions)), places]
    direction = offsets[ahead.argmin(1).T] * width
    menu.add(trials.policy(best).actions)
    for multiple in _MULTIPLES:
        menu.add(box.project(actions + multiple * direction))
    return model.pairs * model.draws
