"""The finished policies of policy search. The observations' scaling is inside them."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError
from spsa_torch.interfaces.environments import Environment
from spsa_torch.interfaces.spaces import flatten
from spsa_torch.interfaces.user_code import described
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.policies.base import Policy
from spsa_torch.policies.controllers import Controller, ControllerLayout, OwnController, ProductNetwork
from spsa_torch.policies.simulator_code import SimulatorCode, checked_periods, own_module

_LISTED = 64  # the most parameters of a user's module that the results list


class SearchPolicy(Policy):
    """A `Controller` with its learned weights. A checkpoint holds no code, so a user's module must be attached.

    Args:
        layout: The data of a `ControllerLayout`.
        state: The controller's `state_dict`.
        needs: What the policy takes from outside: a ``module``, and a simulator's ``observe`` and ``feasible``.
    """

    def __init__(self, layout: dict[str, Any], state: dict[str, Tensor], needs: list[str]) -> None:
        super().__init__()
        self.layout, self.needs = ControllerLayout.stored(layout), needs
        self._state = {name: tensor.detach().to("cpu", copy=True) for name, tensor in state.items()}
        self.controller: Controller | None = None
        self._act: tuple[torch.device, Callable[..., Tensor]] | None = None
        if "module" not in needs:
            self._load(ProductNetwork(self.layout))

    @property
    def module(self) -> nn.Module:
        """A copy of the user's module, with its tuned parameters."""
        if not isinstance(controller := self._loaded(), OwnController):
            raise InputError("this policy is the library's network, and holds no module of your own")
        return controller.tuned(controller.weights)

    def attach(self, *sources: nn.Module) -> Self:
        """Take the code that a checkpoint lacks from the problem, or from an instance of the module, or both."""
        for source in sources:
            module: Any = source
            if isinstance(source, VectorSimulator):
                module = own_module(source, "make_policy", 0)
            elif isinstance(source, Environment):
                module = source.policy
            if module is not None and self.controller is None:
                self._load(OwnController(self.layout, module))
        return self

    def on(self, problem: nn.Module) -> Self:
        """It keeps a module that it has already."""
        if not self.needs:
            return self
        policy = type(self)(**self.arguments())
        if isinstance(self.controller, OwnController):
            policy.attach(self.controller.module)
        return policy.attach(problem)

    def usable_like(self, other: Policy) -> Self:
        if isinstance(other, SearchPolicy) and isinstance(other.controller, OwnController):
            self.attach(other.controller.module)
        return self

    def parameter_values(self) -> dict[str, Any]:
        """The tuned parameters of a user's module by name, if they are few."""
        if not isinstance(self.controller, OwnController) or len(self.controller.weights) > _LISTED:
            return {}
        return {
            name: each.tolist() for name, each in self.module.named_parameters() if each.numel() <= _LISTED
        }

    def table(self) -> list[Any]:
        """The tuned parameters of a user's module, if they are few. A network's weights are in the checkpoint."""
        state = self._state
        if "module" not in self.needs or len(state["weights"]) > _LISTED:
            return []
        return (state["origin"] + state["unit"] * state["weights"]).tolist()

    def arguments(self) -> dict[str, Any]:
        return {"layout": self.layout.data(), "state": self._state, "needs": self.needs}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_act": None}

    def _load(self, controller: Controller) -> None:
        try:
            controller.load_state_dict(self._state)
        except RuntimeError:
            raise InputError(
                "the stored parameters do not fit that module: give the one that was tuned"
            ) from None
        self.controller, self._act = controller, None

    def _loaded(self) -> Controller:
        if self.controller is None:
            raise InputError(
                "this policy is a module of your own, and a checkpoint holds no code: "
                "call policy.attach(module) first, with an instance of its class"
            )
        return self.controller

    @torch.no_grad()
    def decide(self, seen: Tensor, period: Tensor | None, mask: Tensor | None) -> Tensor:
        """Actions as rows (n, parts), for flat observations."""
        controller = self._loaded()
        device = controller.weights.device
        if self._act is None or self._act[0] != device:
            self._act = device, controller.alone()
        if seen.isnan().any():
            raise InputError("the policy was given an observation that holds NaN")
        if mask is not None:
            mask = mask.to(device).reshape(len(seen), *controller.shape) & controller.real
            if not mask.any(-1).all():
                raise InputError("the policy was given a mask that allows no choice")
        return self._act[1](seen.to(device, torch.float64), period, mask)


class EnvironmentPolicy(SearchPolicy):
    """Call it on a batch of observations to get a tensor of actions in the environment's own space.

    A batch is a tensor, an array or a list of observations, or what a vector environment returns. If the environment
    has action masks, give those as the second argument.

    >>> from spsa_torch import fit, load_policy
    >>> _ = fit("gym:CartPole-v1", budget=3e3, score_budget=100, out="run")
    >>> actions = load_policy("run")(torch.zeros(5, 4))
    >>> actions.shape, actions.dtype
    (torch.Size([5]), torch.int64)
    """

    def forward(self, observations: Any, mask: Any = None) -> Tensor:
        space, actions = self.layout.observations, self.layout.actions
        try:
            seen = flatten(space, observations)
        except (ValueError, TypeError, LookupError, RuntimeError) as error:
            shape = f", of shape {('n', *space['shape'])}".replace("'", "") if "shape" in space else ""
            raise InputError(
                f"the policy takes a batch of observations{shape}, and this does not fit: {error}. "
                f"For a single one, call policy([observation])[0]"
            ) from None
        if mask is None and "mask" in self.needs:
            warnings.warn(
                'this policy was learned with action masks: give info["action_mask"] as its second argument, '
                "or it may make a choice that is not allowed",
                stacklevel=4,
            )
        rows = self.decide(seen, None, None if mask is None else self._masks(mask, len(seen)))
        return torch.from_numpy(actions.native(rows.numpy(force=True))).to(rows.device)

    def _masks(self, given: Any, count: int) -> Tensor:
        actions, shape = self.layout.actions, self._loaded().shape
        if not actions.counts:
            raise InputError("the policy takes masks only where the actions are choices")
        if isinstance(given, Tensor | np.ndarray) and tuple(given.shape) in ((count, *shape),):
            return torch.as_tensor(given).bool()
        by_part = [(count, choices) for choices in actions.counts]
        if isinstance(given, tuple) and [getattr(each, "shape", None) for each in given] == by_part:
            given = list(zip(*given, strict=True))
        if len(given) != count:
            raise InputError(f"give a mask for each of the {count} observations, got {described(given)}")
        given = given.numpy(force=True) if isinstance(given, Tensor) else given
        return torch.from_numpy(np.stack([actions.mask(each) for each in given]))


class SimulatorPolicy(SearchPolicy):
    """Call it on states (n, d), and under a horizon on their periods too, to get actions as `forward` takes them."""

    def __init__(self, layout: dict[str, Any], state: dict[str, Tensor], needs: list[str]) -> None:
        super().__init__(layout, state, needs)
        self._code = SimulatorCode([name for name in needs if name != "module"])

    @property
    def lacks_code(self) -> bool:
        return not self._code.attached

    def attach(self, *sources: nn.Module) -> Self:
        super().attach(*sources)
        for problem in (source for source in sources if isinstance(source, VectorSimulator)):
            self._code.attach(problem)
            self.to(problem.device)
        return self

    def usable_like(self, other: Policy) -> Self:
        super().usable_like(other)
        problem = other._code.problem if isinstance(other, SimulatorPolicy) else None
        return self if problem is None else self.attach(problem)

    def forward(self, state: Tensor, period: Tensor | int | None = None) -> Tensor:
        self._code.require()
        layout, state = self.layout, torch.as_tensor(state, device=self._loaded().weights.device)
        seen = self._code.observe(state) if state.ndim == 2 else state
        if seen.shape[1:] != (layout.observations["size"],):
            raise InputError(
                f"the policy takes a batch of states, of which it observes {layout.observations['size']} entries, "
                f"got the shape {tuple(state.shape)}"
            )
        periods = checked_periods(period, state, layout.horizon)
        action = self.decide(seen, periods, self._code.feasible(state))
        return action.reshape(len(state), *layout.actions.shape)
