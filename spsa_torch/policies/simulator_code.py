"""What the policies of a `VectorSimulator` share, whichever method has learned them."""

import copy
from typing import Any

import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.interfaces.user_code import globally_seeded
from spsa_torch.interfaces.vector import VectorSimulator, defines, observed

_PER_STATE = ("observe", "feasible")


class SimulatorCode:
    """The methods that a policy takes from its simulator. It is no module, so the simulator is no part of the policy.

    Args:
        methods: Their names.
    """

    def __init__(self, methods: list[str]) -> None:
        self.methods, self.attached = methods, not methods
        self.problem: Any = None

    @staticmethod
    def used_by(problem: VectorSimulator) -> list[str]:
        """Which of the methods that a policy calls on each state the problem defines."""
        return [method for method in _PER_STATE if defines(problem, method)]

    def attach(self, problem: VectorSimulator) -> None:
        if missing := [method for method in self.methods if not defines(problem, method)]:
            raise InputError(
                f"this policy was learned with {' and '.join(missing)}, which {type(problem).__name__} lacks"
            )
        self.problem, self.attached = problem if set(_PER_STATE) & set(self.methods) else None, True

    def require(self) -> None:
        if not self.attached:
            raise InputError(
                f"this policy needs its problem's {' and '.join(self.methods)}, and a checkpoint holds no code: "
                f"call policy.attach(problem) first"
            )

    def observe(self, state: Tensor) -> Tensor:
        if "observe" in self.methods:
            return observed(self.problem, state)
        return state.double() if state.dtype == torch.bool else state

    def feasible(self, state: Tensor) -> Tensor | None:
        return self.problem.feasible(state.clone()) if "feasible" in self.methods else None


def checked_periods(period: Tensor | int | None, state: Tensor, horizon: int | None) -> Tensor | None:
    """A period for each state, or None without a horizon."""
    if horizon is None:
        return None
    if period is None:
        raise InputError("under a horizon, call the policy as policy(state, period), with periods from 0")
    period = torch.as_tensor(period, device=state.device).reshape(-1)
    if period.shape[0] not in (1, state.shape[0]):
        raise InputError(f"give one period for each of the {len(state)} states, got {len(period)}")
    # An exported graph cannot branch on values.
    if not torch.compiler.is_compiling() and ((period < 0) | (period >= horizon)).any():
        raise InputError(f"the periods run from 0 to {horizon - 1}, got {period.min()} to {period.max()}")
    return period.expand(state.shape[0])


def own_module(problem: VectorSimulator, method: str, seed: int) -> Any:
    """A copy of what `make_policy` or `make_critic` returns, with random weights that `seed` fixes."""
    with globally_seeded(seed):
        return copy.deepcopy(getattr(problem, method)())
