"""How much a better policy could still save, and how much one policy saves on another, from samples alone.

The challenger is the best policy of a model fitted to new samples of every state and action.
"""

from typing import NamedTuple

import numpy as np
import torch

from spsa_torch.algorithms.savings import LARGE_ESTIMATE, LARGE_SAVING, Costs, saving_between
from spsa_torch.algorithms.tabular.allocation import FEWEST_DRAWS, sample_by_occupancy, sample_in_rounds
from spsa_torch.algorithms.tabular.box_menu import add_alternatives
from spsa_torch.algorithms.tabular.empirical import Sample
from spsa_torch.algorithms.tabular.menus import Menu
from spsa_torch.interfaces.tabular import Simulator
from spsa_torch.optim import Box
from spsa_torch.policies.tabular import TabularPolicy

_CHECK_SHARE = 0.25  # of the budget, for the fresh samples
_REPLICATIONS, _LEAST_REPLICATED_DRAWS = 8, 10
_SCANT_DRAWS = 6  # of each action
_NEGLIGIBLE = 5e-4  # a saving that is not worth checking, since the check serves to lower it


class SampledGap(NamedTuple):
    gap: float | None
    """A share of the better policy's cost; None if the budget is too small to tell."""
    transitions: int
    occupancy: np.ndarray | None = None
    """Each state's share of the policy's visits plus that of the challenger's, for a model of up to 2,000 states."""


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
    if isinstance(box, Box):
        spent = add_alternatives(menu, box, policy, search, generator)
    first = menu.model()
    if (draws := (search - spent) // first.pairs) < FEWEST_DRAWS:
        return SampledGap(None, spent)
    best, values, occupancy = sample_in_rounds(first, own, menu.used(own), search - spent, generator)
    spent, scant = spent + first.transitions, draws < _SCANT_DRAWS
    hopeful = fresh = Costs(first.cost_of(own), first.cost(values))
    if scant or hopeful.saving > _NEGLIGIBLE:
        second = menu.model(own, best)
        sample_by_occupancy(second, occupancy, budget - spent, generator)
        fresh = Costs(second.cost_of(own), second.cost(second.evaluate(best)))
        spent += second.transitions
    saving = saving_between(hopeful, fresh, scant)
    if saving is not None and saving < LARGE_ESTIMATE and first.stop_sharing():
        # The states that have met no rare cost may really be free of it.
        alone = Costs(first.cost(first.evaluate(own)), first.cost(first.solve(values)[1]))
        if alone.saving > max(LARGE_SAVING, hopeful.saving + LARGE_ESTIMATE):
            saving = None
    gap = None if saving is None else Costs(hopeful.own, hopeful.own - saving * hopeful.scale).gap
    return SampledGap(gap, spent, occupancy)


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
