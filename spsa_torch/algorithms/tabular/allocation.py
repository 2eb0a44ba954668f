"""Spends a small budget on the states and actions that decide how a policy compares with the best one.

A first round samples everything alike. Each later one favours the states that either policy visits, and drops the
worse half of every state's actions, as in Karnin, Koren and Somekh, "Almost Optimal Exploration in Multi-Armed
Bandits" (2013). Each round takes a solve, so a large model gets only the first, and the middle one is left out where
it could drop nothing.
"""

import numpy as np
import torch
from torch import Tensor

from spsa_torch.algorithms.tabular.empirical import EmpiricalModel
from spsa_torch.algorithms.tabular.outliers import SharedOutliers
from spsa_torch.optim import Box

AMPLE_DRAWS = 100
"""Of a state and an action. Fewer often get the direction of a slow chain's drift wrong."""
FEWEST_DRAWS = 3

_ROUNDS = (0.25, 0.55, 1.0)  # the shares of the budget that are spent by the end of each
# With fewer draws, some state of a long chain is likely to lack one of its usual moves, and so to cut the chain in two.
_EVEN_DRAWS = 12
_FEWEST_PLACES = 4
# A state that is seldom visited may still decide where the chain spends its time, so this share is spread evenly.
_EVEN_SHARE = 0.25
_CELLS = 8  # along each component of a box, within which actions are alike
_WIDTH = 4  # random numbers of a transition that are stratified, however large the sample
_GRAIN = 8  # a round's draws come in multiples of their mean over this


def sample_in_rounds(
    model: EmpiricalModel, own: np.ndarray, kept: Tensor, budget: int, generator: torch.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Extend a new `model` by up to `budget` transitions. Returns its best policy, the values and the occupancy.

    `own` is the policy, and `kept` a mask of the places that must not be dropped.
    """
    model.outliers = SharedOutliers(_kinds(model))
    model.extend(
        _first_draws(model, budget) if model.small else budget // model.pairs, generator, width=_WIDTH
    )
    occupancy = np.ones(len(own))
    values = np.zeros(len(own)) if model.periods else model.evaluate(own)  # where policy iteration begins
    for share in _ROUNDS[1 if _may_narrow(model, budget) else 2 :]:
        if (left := share * budget - model.transitions) >= model.pairs:
            visited = model.occupancy(own)  # first, while the model may still have its factors
            best, values = model.solve(values)
            occupancy = model.occupancy(best) + visited
            if not model.periods:
                model.narrow(_contenders(model, values, model.outliers) | kept)
            _extend(model, occupancy, left, generator)
    return *model.solve(values), occupancy


def sample_by_occupancy(
    model: EmpiricalModel, occupancy: np.ndarray, budget: int, generator: torch.Generator
) -> None:
    """The same in one round, where the occupancy is known and every action counts."""
    _extend(model, occupancy, budget, generator, _first_draws(model, budget))


def _may_narrow(model: EmpiricalModel, budget: int) -> bool:
    """Whether a middle round could drop an action. If not, it is not worth its solve and its calls of the simulator."""
    return not model.periods and _ROUNDS[1] * budget >= AMPLE_DRAWS * model.pairs


def _kinds(model: EmpiricalModel) -> np.ndarray:
    """A number for each state and place: the action's own or, in a box, its cell's. A bound is a cell of its own."""
    box = model.simulator.actions
    if not isinstance(box, Box):
        return model.menu.numpy()
    shares = ((model.menu - box.low[:, None]) / (box.high - box.low)[:, None]).nan_to_num().numpy()
    cells = np.ceil(_CELLS * shares) + (shares == 1)
    names = cells @ np.sqrt(np.pi + np.arange(cells.shape[2]))  # no two cells give the same sum
    return np.unique(names, return_inverse=True)[1].reshape(names.shape)


def _first_draws(model: EmpiricalModel, budget: int) -> int:
    draws = budget // model.pairs
    return max(int(_ROUNDS[0] * draws), min(draws, _EVEN_DRAWS))


def _contenders(model: EmpiricalModel, values: np.ndarray, outliers: SharedOutliers) -> Tensor:
    """The better half of each state's actions.

    Where the best one depends on whether the state shares the others' rare costs, only many draws can tell, so just
    the two candidates stay. All stay until the draws are ample, lest the only way out of a trap be dropped for noise.
    """
    ahead = model.action_values(values)
    ranks = ahead.argsort(1, kind="stable").argsort(1)
    count = np.maximum((model.allowed.sum(1).numpy() + 1) // 2, _FEWEST_PLACES)
    alone = ahead - outliers.corrections(model.sampled.numpy())
    unshared = alone.argmin(1)
    count[unshared != ahead.argmin(1)] = 1
    stays = (ranks < count[:, None]) | (np.arange(ahead.shape[1]) == unshared[:, None])
    if (struck := outliers.sums[1] > 0).any():  # a precaution looks worst of all until the loss strikes
        dearest = np.where(model.sampled.numpy() & ~struck, alone, -np.inf).argmax(1)
        stays[np.arange(len(stays)), dearest] = True
    return model.allowed & torch.from_numpy(stays | (model.draws < AMPLE_DRAWS)[:, None])


def _extend(
    model: EmpiricalModel, occupancy: np.ndarray, budget: float, generator: torch.Generator, least: int = 0
) -> None:
    """A state's noise costs its occupancy over its draws. The sum of that is least with draws as its root.

    Every state gets about the `least` draws first.
    """
    places = model.sampled.sum(1).numpy()
    weights = np.sqrt(occupancy)
    weights = (1 - _EVEN_SHARE) * weights / (weights @ places or 1.0) + _EVEN_SHARE / model.pairs
    draws = max(int(budget / (_GRAIN * model.pairs)), 1)
    even = least // draws
    wanted = weights * (budget + model.draws @ places) / (weights @ places)
    lacking, left = (wanted - model.draws - even * draws).clip(0), budget - even * draws * model.pairs
    multiples = even + (lacking * left / (draws * lacking @ places or 1.0)).astype(np.int64)
    if multiples @ places:
        model.extend(draws, generator, multiples, _WIDTH)
