"""The finite menus of actions on which an empirical model is fitted."""

import numpy as np
import torch
from torch import Tensor

from spsa_torch.algorithms.tabular.empirical import EmpiricalModel, Sample
from spsa_torch.interfaces.tabular import Simulator, horizon_of
from spsa_torch.optim import Box
from spsa_torch.policies.tabular import ActionTable, PeriodTable, ProbabilityTable, TabularPolicy
from spsa_torch.policies.tabulating import action_numbers

# A lattice in a box has about this many points by default, within these limits for each component.
_LATTICE, _FEWEST_POINTS, _MOST_POINTS = 700, 3, 101


class Menu:
    """All finite actions or, in a box, those that are added."""

    def __init__(self, simulator: Simulator, sample: Sample | None = None) -> None:
        self.simulator, self.sample = simulator, sample
        space, feasible = simulator.actions, simulator.feasible
        if isinstance(space, Box):
            self.actions = space.low.new_empty(simulator.states, 0, space.low.shape[1])
            self.allowed = torch.empty(simulator.states, 0, dtype=torch.bool)
        else:
            assert feasible is not None
            self.actions, self.allowed = torch.arange(len(space)).expand_as(feasible), feasible

    def add(self, actions: Tensor) -> np.ndarray:
        """Each state's place for its action, which is put on the menu unless it is there."""
        if not isinstance(self.simulator.actions, Box):
            return action_numbers(self.simulator, actions).numpy()
        known = (self.actions == actions[:, None]).all(2) & self.allowed
        new = ~known.any(1)
        if new.any():
            self.actions = torch.cat([self.actions, actions[:, None]], dim=1)
            self.allowed = torch.cat([self.allowed, new[:, None]], dim=1)
        return torch.cat([known, new[:, None]], dim=1).byte().argmax(1).numpy()

    def add_lattice(self, points: int) -> None:
        """In a box: all combinations of so many evenly spaced values for each component."""
        box = self.simulator.actions
        assert isinstance(box, Box)
        components, axis = box.low.shape[1], torch.linspace(0, 1, points, dtype=torch.float64)
        shares = torch.cartesian_prod(*[axis] * components).view(-1, components)
        lattice = torch.lerp(box.low[:, None], box.high[:, None], shares)
        # Where a state's bounds meet, one of the points stands for all.
        distinct = ((box.high > box.low)[:, None] | (shares == 0)).all(2)
        self.actions, self.allowed = (
            torch.cat([self.actions, lattice], 1),
            torch.cat([self.allowed, distinct], 1),
        )

    def places(self, policy: TabularPolicy) -> np.ndarray:
        """`policy` as an `EmpiricalModel` takes it."""
        if isinstance(policy, ProbabilityTable):
            return policy.probabilities.numpy()
        if not isinstance(self.simulator.actions, Box):
            return self.add(policy.actions).reshape(self.simulator.states, -1)
        columns = policy.actions.unbind(1) if isinstance(policy, PeriodTable) else [policy.actions]
        return np.stack([self.add(actions) for actions in columns], axis=1)

    def policy(self, places: np.ndarray) -> ActionTable | PeriodTable:
        """The inverse of `places`."""
        space, chosen = self.simulator.actions, self.actions[torch.arange(len(places))[:, None], places]
        actions = chosen if isinstance(space, Box) else space.values[chosen]
        policy = PeriodTable(actions) if horizon_of(self.simulator) else ActionTable(actions[:, 0])
        return policy.over(self.simulator.tuple_states)

    def used(self, *policies: np.ndarray) -> Tensor:
        """A mask of the places that these policies use."""
        used = np.zeros(self.allowed.shape, bool)
        for policy in policies:
            if policy.dtype.kind == "f":
                used |= policy > 0
            else:
                np.put_along_axis(used, policy, True, axis=1)
        return torch.from_numpy(used)

    def model(self, *policies: np.ndarray) -> EmpiricalModel:
        """One with no samples yet, of the whole menu or of just what these policies use."""
        allowed = self.used(*policies) if policies else self.allowed
        return EmpiricalModel(self.simulator, self.actions, allowed, self.sample)


def lattice_points(components: int) -> int:
    """The default number of values for each component."""
    return min(max(int(_LATTICE ** (1 / components)), _FEWEST_POINTS), _MOST_POINTS)
