"""Certainty equivalence: sample every state and action, and take the best policy of the fitted model.

Gheshlaghi Azar, Munos and Kappen, "Minimax PAC Bounds on the Sample Complexity of Reinforcement Learning with a
Generative Model" (2013).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import InputError, require_memory
from spsa_torch.algorithms.tabular.base import TabularMethod
from spsa_torch.algorithms.tabular.menus import Menu, lattice_points
from spsa_torch.algorithms.tabular.sampling import Sampler
from spsa_torch.interfaces.tabular import Simulator, horizon_of, transitions_in
from spsa_torch.optim import Box
from spsa_torch.options.tabular.fitted_model import FittedModelOptions
from spsa_torch.policies.tabular import TabularPolicy
from spsa_torch.policies.tabulating import tabulate

_USUAL_DRAWS, _LEAST_USUAL_BUDGET = 5000, 4 * 10**6
_LARGEST_LATTICE = 10**4
_STEP, _STEP_SECONDS = 2**21, 0.5  # the most in a step, unless one draw of everything takes more


class FittedModel(TabularMethod):
    """The blocks grow with the sample. The model is solved whenever that has doubled, and at the end."""

    saved = (*TabularMethod.saved, "solved_draws")
    lenience = 5  # more samples surely help, since it has no steps that could be stuck
    places: Tensor
    """The best policy so far, as places on the menu, (states, periods)."""
    estimate: Tensor

    def __init__(
        self, problem: Simulator, options: FittedModelOptions, seed: int, budget: int | None
    ) -> None:
        super().__init__(problem, seed)
        self.sampler = Sampler(problem, common=True)
        self.common_random_numbers = True
        self.menu = Menu(problem, lambda *arguments: self.sampler.sample(*arguments))
        self.gap_advice = "Raise the budget."
        if isinstance(problem.actions, Box):
            self.menu.add_lattice(points := _points(problem.actions, options.points))
            self.gap_advice = (
                f"Raise the budget. Each component takes only {points} values, so it may help more to narrow the Box, "
                f"or to raise the option points."
            )
        self.model, self.solved_draws = self.menu.model(), 0
        self.pairs = self.model.pairs
        periods = horizon_of(problem) or 1
        require_memory(
            100.0 * problem.states * periods, f"a policy for {problem.states} states and {periods} periods"
        )
        self.register_buffer("places", self.menu.allowed.byte().argmax(1, keepdim=True).repeat(1, periods))
        self.register_buffer("estimate", torch.zeros(problem.states, dtype=torch.float64))
        draws = max(_USUAL_DRAWS, _LEAST_USUAL_BUDGET // self.pairs)
        self.budget = budget or self.sampler.default_budget(lambda each: each * self.pairs, None, draws)
        self.set_budget(self.budget)
        if budget is None:
            self.stop_by_gap(options.target_gap)

    @property
    def draws(self) -> int:
        """Of each state and action so far."""
        return int(self.model.draws[0])

    @property
    def step_cost(self) -> int:
        most = min(_STEP, transitions_in(_STEP_SECONDS, self.problem))
        affordable = min(self.budget - self.transitions, most) // self.pairs
        return self.pairs * max(1, min(max(self.draws // 2, 4), affordable))

    def step(self) -> None:
        cost, model = self.step_cost, self.model
        model.extend(cost // self.pairs, self.generator)
        self.transitions, self.updates = self.transitions + cost, self.updates + 1
        if self.draws >= 2 * self.solved_draws or self.finished or self.review_is_due:
            policy, values = model.solve(self.estimate.numpy())
            self.places, self.estimate = torch.from_numpy(policy), torch.from_numpy(values)
            self.solved_draws = self.draws
        self.review()

    def start_from(self, rule: Callable[..., Any]) -> TabularPolicy:
        """The model needs no start, so the rule only stands ready in case the model's policy is no better."""
        return tabulate(self.problem, rule)

    def table(self) -> TabularPolicy:
        return self.menu.policy(self.places.numpy())

    def values(self) -> Tensor:
        """In the first period. Relative values are given from the least."""
        return self.estimate if self.problem.discount else self.estimate - self.estimate.min()

    def action_values(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """``c + α·P·values`` in a small, new model, (states, actions)."""
        model = self.menu.model()
        model.extend(16, generator)
        return torch.from_numpy(model.action_values(np.asarray(values)))

    def scalars(self) -> dict[str, float]:
        return {"critic/cost": self.model.cost(self.estimate.numpy())} if self.draws else {}

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"model": self.model.state()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.model.load(state["model"])
        super().set_extra_state({name: value for name, value in state.items() if name != "model"})


def _points(box: Box, asked: int | None) -> int:
    states, components = box.low.shape
    points = asked or lattice_points(components)
    if (size := float(points) ** min(components, 64)) > _LARGEST_LATTICE:
        raise InputError(
            f"{points} values for each of {components} components are more than {_LARGEST_LATTICE:,} actions: "
            f"lower the option points, or use aca2, or a VectorSimulator"
        )
    require_memory(size * states * (200 + 16 * components), f"{size:.0f} actions in each of {states} states")
    return points
