"""The actions in a box that the estimate of a gap holds against a policy's own: some far from them, and some near."""

import numpy as np
import torch
from torch import Tensor

from spsa_torch.algorithms.tabular.allocation import AMPLE_DRAWS, FEWEST_DRAWS, sample_in_rounds
from spsa_torch.algorithms.tabular.menus import Menu, lattice_points
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.tabular import Simulator, horizon_of
from spsa_torch.optim import Box
from spsa_torch.policies.tabular import PeriodTable, TabularPolicy

_SEARCH_SHARE = 0.5  # of the budget, for the directions in a box of several components
# A component is tried at these distances, in widths of the box and either way; with many, only at the first ones.
_OFFSETS, _TRIALS = (0.03, 0.3, 0.1, 1.0, 0.01, 0.6), 12
_MULTIPLES = (1 / 16, 1 / 4, 1 / 2, 1.0, 2.0)  # of the best offsets together
_SLIDES = (0.1, 0.5, 0.9)  # shares of the way to the lowest corner of the box, and to the highest
# A single component is tried at evenly spaced points, and near the policy's action. Noise in a slow chain's moves
# misleads more than a coarse menu does, so a small budget tries fewer actions, each more often.
_POINTS, _FEWEST_POINTS, _NEAR = 9, 4, (0.1, 0.03, 0.01)
# A move is slight if it changes at most these shares of the cost, and of the next states.
_SLIGHT_COST, _SLIGHT_STATES = 0.1, 0.5
_FINER, _MOST_FINER, _TESTED = (
    3,
    8,
    64,
)  # each further offset is a third of the last, and is tried in so many rows


def add_alternatives(
    menu: Menu, box: Box, policy: TabularPolicy, budget: int, generator: torch.Generator
) -> int:
    """As many as `budget` can sample. Returns the transitions that it has spent on choosing them."""
    simulator, components, actions = menu.simulator, box.low.shape[1], _usual(policy)
    affordable = budget // (simulator.states * AMPLE_DRAWS)  # actions in each state
    finer, spent = _finer_offsets(simulator, box, actions) if budget >= 4 * _TESTED * _MOST_FINER else ([], 0)
    if horizon_of(simulator):  # the periods' actions may lie anywhere
        points = max(int((affordable // 2) ** (1 / components)), _FEWEST_POINTS)
        menu.add_lattice(min(points, lattice_points(components)))
    elif components == 1:
        menu.add_lattice(min(max(affordable // 2, _FEWEST_POINTS), _POINTS))
    if components > 1:
        return spent + _add_moves(menu, box, actions, finer, int(_SEARCH_SHARE * budget), generator)
    sizes = (*_NEAR, *finer) if finer else _NEAR[: max(affordable // 5, 1)]
    for offset in (sign * size for size in sizes for sign in (1, -1)):
        menu.add(box.project(actions + offset * (box.high - box.low)))
    return spent


def _usual(policy: TabularPolicy) -> Tensor:
    """Each state's action or, under a horizon, the median of its actions."""
    return policy.actions.median(1).values if isinstance(policy, PeriodTable) else policy.actions


@torch.no_grad()
def _finer_offsets(simulator: Simulator, box: Box, actions: Tensor) -> tuple[list[float], int]:
    """Ever smaller offsets, down to the first that makes only a slight move; and the transitions spent.

    Bounds are often far wider than any good action, and the usual offsets then all overshoot a better one. There are
    none if no move is slight, as when the actions share no random numbers.
    """
    live, rows = (~simulator.terminal).nonzero()[:, 0], torch.arange(_TESTED)
    state, components = live[rows * len(live) // _TESTED], actions.shape[1]
    low, high, own = box.low[state], box.high[state], actions[state]
    inwards = torch.where(2 * own < low + high, high - low, low - high)
    direction = inwards * torch.eye(components)[rows % components]

    def outcome(offset: float) -> tuple[Tensor, ...]:
        return simulator(state.clone(), own + offset * direction, stream(0, "offsets"))

    offsets, (reached, cost, *_) = [_NEAR[-1] / _FINER**k for k in range(1 + _MOST_FINER)], outcome(0.0)
    for tried, offset in enumerate(offsets, 1):
        other, other_cost, *_ = outcome(offset)
        change, moved = (other_cost.double() - cost.double()).abs().sum(), (other != reached).sum()
        if change <= _SLIGHT_COST * cost.double().abs().sum() and moved <= _SLIGHT_STATES * _TESTED:
            return offsets[1:tried], (1 + tried) * _TESTED
    return [], (1 + len(offsets)) * _TESTED


def _add_moves(
    menu: Menu, box: Box, actions: Tensor, finer: list[float], budget: int, generator: torch.Generator
) -> int:
    """Try each component apart, and put the best moves on the menu, alone and together. Returns the transitions."""
    trials, components = Menu(menu.simulator, menu.sample), actions.shape[1]
    own, width = trials.add(actions), box.high - box.low
    sizes = _OFFSETS[: max(_TRIALS // components, 2)]
    if finer:
        sizes = tuple(dict.fromkeys([*sizes, *_NEAR, *finer]))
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
    if budget < FEWEST_DRAWS * model.pairs:
        for offset in offsets:
            menu.add(box.project(actions + offset * width))
        return 0
    held = own[:, None].repeat(model.periods or 1, 1)
    best, values, _ = sample_in_rounds(model, held, trials.allowed, budget, generator)
    ahead = model.action_values(values)[np.arange(len(actions)), places]
    direction = offsets[ahead.argmin(1).T] * width
    menu.add(_usual(trials.policy(best)))
    for corner in (box.low, box.high):  # for the states where noise has misled the search
        menu.add(actions.lerp(corner, 0.5))
    for multiple in _MULTIPLES:
        menu.add(box.project(actions + multiple * direction))
    return model.transitions
