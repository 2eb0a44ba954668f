"""How much a better policy could still save, and how much one policy saves on another, from samples alone.

The challenger is the best policy of a model fitted to new samples of every state and action.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spsa_torch.algorithms.savings import Costs, saving_between
from spsa_torch.algorithms.tabular.allocation import AMPLE_DRAWS, sample_by_occupancy, sample_in_rounds
from spsa_torch.algorithms.tabular.empirical import Sample
from spsa_torch.algorithms.tabular.menus import Menu, lattice_points
from spsa_torch.interfaces.tabular import Simulator, horizon_of
from spsa_torch.optim import Box
from spsa_torch.policies.tabular import TabularPolicy

_CHECK_SHARE = 0.25  # of the budget, for the fresh samples
_SEARCH_SHARE = 0.5  # of the rest, for the directions in a box of several components
_FEWEST_DRAWS = 3
# A component is tried at these distances, in widths of the box and either way; with many, only at the first ones.
_OFFSETS, _TRIALS = (0.03, 0.3, 0.1, 1.0, 0.01, 0.6), 12
_MULTIPLES = (1 / 16, 1 / 4, 1 / 2, 1.0, 2.0)  # of the best offsets together
_SLIDES = (0.1, 0.5, 0.9)  # shares of the way to the lowest corner of the box, and to the highest
# A single component is tried at evenly spaced points, and near the policy's action. Noise in a slow chain's moves
# misleads more than a coarse menu does, so a small budget tries fewer actions, each more often.
_POINTS, _FEWEST_POINTS, _NEAR = 9, 4, (0.1, 0.03, 0.01)
_REPLICATIONS, _LEAST_REPLICATED_DRAWS = 8, 10
_SCANT_DRAWS = 6  # of each action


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
    search = int((1 - _CHECK_SHARE) * budget)
    affordable = search // (simulator.states * AMPLE_DRAWS)  # actions in each state
    if isinstance(box, Box) and horizon_of(simulator):
        components = box.low.shape[1]
        points = max(int(affordable ** (1 / components)), _FEWEST_POINTS)
        menu.add_lattice(min(points, lattice_points(components)))
    elif isinstance(box, Box) and box.low.shape[1] == 1:
        menu.add_lattice(min(max(affordable // 2, _FEWEST_POINTS), _POINTS))
        for offset in (sign * size for size in _NEAR[: max(affordable // 5, 1)] for sign in (1, -1)):
            menu.add(box.project(policy.actions + offset * (box.high - box.low)))
    elif isinstance(box, Box):
        spent = _add_moves(menu, box, policy.actions, int(_SEARCH_SHARE * search), generator)
    first = menu.model()
    if (draws := (search - spent) // first.pairs) < _FEWEST_DRAWS:
        return SampledGap(None, spent)
    best, values, occupancy = sample_in_rounds(first, own, menu.used(own), search - spent, generator)
    second, spent = menu.model(own, best), spent + first.transitions
    sample_by_occupancy(second, occupancy, budget - spent, generator)
    hopeful = Costs(first.cost_of(own), first.cost(values))
    fresh = Costs(second.cost_of(own), second.cost(second.evaluate(best)))
    saving = saving_between(hopeful, fresh, scant=draws < _SCANT_DRAWS)
    gap = None if saving is None else Costs(hopeful.own, hopeful.own - saving * hopeful.scale).gap
    return SampledGap(gap, spent + second.transitions)


def savings(
    simulator: Simulator, policy: TabularPolicy, other: TabularPolicy, budget: int, generator: torch.Generator
) -> np.ndarray:
    """Independent estimates of how much less `policy` costs than `other`, each on common random numbers."""
    menu, found = Menu(simulator), []
    both = menu.places(policy), menu.places(other)
    for _ in range(_REPLICATIONS):
        model = menu.model(*both)
        model.extend(max(budget // (_REPLICATIONS * model.pairs), _LEAST_REPLICATED_DRAWS), generator)
        found.append(model.cost(model.evaluate(both[1])) - model.cost(model.evaluate(both[0])))
    return np.array(found)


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
    for corner in (box.low, box.high):
        for share in _SLIDES:
            trials.add(actions.lerp(corner, share))
    model = trials.model()
    if budget < _FEWEST_DRAWS * model.pairs:
        for offset in offsets:
            menu.add(box.project(actions + offset * width))
        return 0
    best, values, _ = sample_in_rounds(model, own[:, None], trials.allowed, budget, generator)
    ahead = model.action_values(values)[np.arange(len(actions)), places]
    direction = offsets[ahead.argmin(1).T] * width
    menu.add(trials.policy(best).actions)
    for corner in (box.low, box.high):  # for the states where noise has misled the search
        menu.add(actions.lerp(corner, 0.5))
    for multiple in _MULTIPLES:
        menu.add(box.project(actions + multiple * direction))
    return model.transitions
