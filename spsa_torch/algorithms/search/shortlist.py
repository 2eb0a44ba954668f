"""Which policy to hand over: the latest, unless an earlier one beats it on fresh episodes.

A step of SPSA is taken on trust, and a policy's return can fall off a cliff. So the search keeps the policies that
have looked best so far. They may only have been lucky, which a paired trial at the end of the run finds out.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

State = dict[str, Tensor]
"""A controller's `state_dict`."""


@dataclass
class Shortlist:
    costs: dict[str, float] = field(default_factory=dict)
    """The least so far of each kind: the "start", an "average" of the weights, and a "probe"."""
    states: dict[str, State] = field(default_factory=dict)
    seeds: int = 0
    """Of the trial so far."""
    sums: list[list[float]] = field(default_factory=list)
    """Over those seeds, of each rival's cost less the latest policy's, and of its square."""

    def offer(self, kind: str, cost: float, state: State) -> None:
        if cost < self.costs.get(kind, math.inf):
            self.costs[kind] = cost
            self.states[kind] = {name: tensor.to("cpu", copy=True) for name, tensor in state.items()}

    def rivals(self, latest_cost: float) -> list[State]:
        """The start is one only if the latest policy has not looked better."""
        beaten = latest_cost < self.costs.get("start", math.inf)
        return [state for kind, state in self.states.items() if not (kind == "start" and beaten)]

    def record(self, excess: np.ndarray) -> None:
        """Take in a part of the trial: each rival's costs less the latest policy's, (rivals, seeds)."""
        excess = excess.clip(-1e100, 1e100)
        sums = np.array([excess.sum(1), np.square(excess).sum(1)])
        self.sums = (sums + self.sums if self.seeds else sums).tolist()
        self.seeds += excess.shape[1]

    def winner(self, latest_cost: float) -> State | None:
        """The best of the rivals that have beaten the latest policy by a standard error, if any has."""
        if self.seeds < 2:
            return None
        means, squares = np.array(self.sums) / self.seeds
        ahead = means + np.sqrt(np.maximum(squares - means**2, 0) / (self.seeds - 1)) < 0
        return self.rivals(latest_cost)[int(np.where(ahead, means, 0).argmin())] if ahead.any() else None

    def favourite(self, latest_cost: float) -> State | None:
        """Without a trial: the policy that has looked best, unless the latest has. A probe has had one episode."""
        costs = {
            kind: cost for kind, cost in self.costs.items() if kind != "probe" and not latest_cost <= cost
        }
        return self.states[min(costs, key=costs.__getitem__)] if costs else None
