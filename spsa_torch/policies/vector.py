"""The finished policy of a problem whose state is a vector."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.policies.base import Policy
from spsa_torch.policies.simulator_code import SimulatorCode, checked_periods, own_module
from spsa_torch.policies.vector_networks import Decider, OwnPolicy, PolicyLayout, PolicyNetwork


class VectorPolicy(Policy):
    """Call it on states (n, d), and under a horizon on their periods too, to get actions as `forward` takes them.

    A checkpoint holds no code. So if the problem defines `observe`, `feasible` or `make_policy`, a policy that has
    been loaded needs `attach` before its first call.

    Args:
        layout: The fields of a `PolicyLayout`.
        weights: The `state_dict` of its network.
        state_size: The number of entries in a state (d).
        needs: Which of those three methods the problem defines.

    >>> from spsa_torch import fit, load_policy
    >>> _ = fit("stock/lost-sales", budget=1e4, out="run", options={"problem.lead_time": 2})
    >>> load_policy("run")(torch.tensor([[5.0, 4.0], [0.0, 0.0]])).shape  # an order for each of two states
    torch.Size([2, 1])
    """

    def __init__(
        self, layout: dict[str, Any], weights: dict[str, Tensor], state_size: int, needs: list[str]
    ) -> None:
        super().__init__()
        self.layout, self.state_size, self.needs = PolicyLayout(**layout), state_size, needs
        self._weights = {name: tensor.detach().to("cpu", copy=True) for name, tensor in weights.items()}
        self._code = SimulatorCode(needs)
        self.decider = None if "make_policy" in needs else self._loaded(PolicyNetwork(self.layout))

    @property
    def lacks_code(self) -> bool:
        return not self._code.attached

    def on(self, problem: nn.Module) -> Self:
        if not (self.needs and isinstance(problem, VectorSimulator)):
            return self
        return type(self)(**self.arguments()).attach(problem)

    def attach(self, problem: VectorSimulator) -> Self:
        """Take `observe`, `feasible` and `make_policy` from `problem`, move to its device, and return the policy."""
        name, layout = type(problem).__name__, self.layout
        if not isinstance(problem, VectorSimulator):
            raise InputError(f"this policy was learned on a VectorSimulator, and {name} is none")
        if PolicyLayout.of(problem.actions, layout.entries, problem.horizon, layout.width) != layout:
            raise InputError(f"this policy was learned with other actions or another horizon than {name} has")
        code = SimulatorCode(self.needs)
        code.attach(problem)
        if "make_policy" in self.needs:
            self.decider = self._loaded(OwnPolicy(layout, own_module(problem, "make_policy", 0)))
        self._code = code  # only now, so that a refused module leaves the policy as it was
        return self.to(problem.device)

    def forward(self, state: Tensor, period: Tensor | int | None = None) -> Tensor:
        self._code.require()
        assert self.decider is not None
        state = torch.as_tensor(state, device=self.decider.unit.device)
        if state.ndim != 2 or state.shape[1] != self.state_size:
            raise InputError(
                f"the policy takes a batch of states of shape (n, {self.state_size}), got {tuple(state.shape)}"
            )
        seen, mask = self._code.observe(state), self._code.feasible(state)
        periods = checked_periods(period, state, self.layout.horizon)
        if not torch.compiler.is_compiling():  # an exported graph cannot branch on values
            self._check(seen, mask)
        return self.decider(seen, periods, mask)

    def table(self) -> list[Any]:
        """Empty: there is no list of states, and the weights are in the checkpoint."""
        return []

    def arguments(self) -> dict[str, Any]:
        layout = self.layout._asdict()
        return {
            "layout": layout,
            "weights": self._weights,
            "state_size": self.state_size,
            "needs": self.needs,
        }

    def _loaded(self, decider: Decider) -> Decider:
        try:
            decider.load_state_dict(self._weights)
        except RuntimeError:
            raise InputError(
                "the stored weights do not fit the policy's module: restore make_policy"
            ) from None
        return decider.requires_grad_(False)

    def _check(self, seen: Tensor, mask: Tensor | None) -> None:
        if seen.isnan().any():
            raise InputError("the policy was given a state in which it observes NaN")
        if mask is not None and not mask.any(-1).all():
            raise InputError("the policy was given a state in which feasible allows no choice")
