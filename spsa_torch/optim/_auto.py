"""AutoSPSA: its options, the choice between its two methods, and its warnings."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from spsa_torch.optim._auto_first_order import FirstOrder
from spsa_torch.optim._auto_gains import Gains
from spsa_torch.optim._auto_method import AutoMethod
from spsa_torch.optim._auto_migration import migrate
from spsa_torch.optim._auto_newton import Newton
from spsa_torch.optim._auto_progress import ProgressTest
from spsa_torch.optim._auto_scaling import Halves
from spsa_torch.optim._auto_space import FlatParameters
from spsa_torch.optim._auto_units import guess_units, width_limits
from spsa_torch.optim._constraints import Constraint, Size
from spsa_torch.optim._core import ProbingOptimizer, Use
from spsa_torch.optim._descent import checked_scale
from spsa_torch.optim._directions import NAMED
from spsa_torch.optim._distributed import Distributed
from spsa_torch.optim._estimators import Design, Probe
from spsa_torch.optim._layout import Group, Piece, constraint_of
from spsa_torch.optim._schedules import check_non_negative
from spsa_torch.optim._state import Parameters
from spsa_torch.optim._warn import warn

NEWTON_DIMENSION = 32  # parameters at most, for which the curvature is modelled
MOST_PROBES = 14  # of a step, unless `directions_per_step` is given
_VERSION = 2  # of what `_memory` holds; the first had no number


class AutoSPSA(ProbingOptimizer):
    """SPSA that finds its own step size and perturbation, with no budget to declare.

    With up to 32 parameters it fits a local model to its recent losses, and takes Newton steps in a trust region.
    With more it takes first-order steps, whose size it measures from the curvature, and up to 256 it learns a scale
    for each parameter. Either way the parameters hold a running average of the iterates, and go back to the best
    point so far if they prove worse than that.

    Args:
        params: tensors, parameter groups, or a module, which then also serves as `module`.
        constraint: a `Box`, `Integers` or `Simplex`. It holds for the probes too.
        scale: roughly how far the parameters may have to move, a number or a tensor that broadcasts.
            None guesses it from the start and the constraint.
        directions_per_step: the pairs of probes in a step, for a pool of workers or `vmap`. From 4 up, every step
            has exactly twice as many probes. With None a step has 2 to 14.
        maximize: climb instead.
        low_memory: keep no copy of the parameters. The steps are then first-order and not averaged, there is no
            going back, and a probe is undone by subtracting it, which leaves rounding errors.
        module: the model, so that its buffers (BatchNorm's statistics) advance once a step.
        distributed: the process group whose losses are averaged. None is the default group, if there is one.
        seed: of the directions. None draws it from torch's global generator.

    A group may have its own `constraint` and `scale`. Its `lr`, 1 at first, multiplies its steps.

    >>> import torch
    >>> from spsa_torch.optim import AutoSPSA
    >>> x = torch.zeros(3)
    >>> optimizer = AutoSPSA([x], seed=0)
    >>> while optimizer.evaluations < 200:
    ...     loss = optimizer.step(lambda: (x - torch.tensor([1.0, -20.0, 3.0])).square().sum())
    >>> x.round(decimals=2)
    tensor([  1., -20.,   3.])
    """

    _method: AutoMethod

    def __init__(
        self,
        params: Parameters,
        *,
        constraint: Constraint | None = None,
        scale: Size | None = None,
        directions_per_step: int | None = None,
        maximize: bool = False,
        low_memory: bool = False,
        module: nn.Module | None = None,
        distributed: Distributed = None,
        seed: int | None = None,
    ) -> None:
        whole = isinstance(directions_per_step, numbers.Integral) and int(directions_per_step) > 0
        if not whole and directions_per_step is not None:
            raise ValueError(
                f"directions_per_step must be a positive integer or None, got {directions_per_step!r}"
            )
        self._directions_per_step = directions_per_step and int(directions_per_step)
        super().__init__(
            params,
            {"lr": 1.0, "constraint": constraint, "scale": scale, "maximize": maximize},
            directions=NAMED["hadamard"] if low_memory else Halves(),
            seed=seed,
            module=module,
            distributed=distributed,
            low_memory=low_memory,
        )

    @property
    def gains(self) -> dict[str, float]:
        """What has been calibrated so far, roughly.

        `lr` and `perturbation` are gains with which `SPSA` could go on, for the first parameter. `noise` is the
        standard deviation of a loss, without what the probes of a step share.
        """
        self._prepare()
        return self._method.gains()

    def ask(self) -> list[Tensor]:
        probes = super().ask()
        self._memory.pop("stale_probes", None)
        return probes

    def tell(self, losses: Tensor | np.ndarray | Sequence[Any], step: bool = True) -> None:
        self._prepare()
        if self._memory.pop("stale_probes", False) and self._progress.asked:
            # These losses are for probes that an older version chose, so they can only be counted.
            self._progress.evaluations += len(losses)
            self._progress.steps += step
            self._progress.asked = False
        else:
            super().tell(losses, step)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_method"}

    def _check_group(self, group: Group) -> None:
        if "rms_weight" in group:
            raise ValueError("AutoSPSA finds its own step size: drop rms_weight, or use SPSA")
        if "perturbation" in group:
            raise ValueError("AutoSPSA finds its own perturbation: give a group a scale, or use SPSA")
        group["lr"] = check_non_negative("lr", group["lr"])
        if group["scale"] is not None:
            group["scale"] = checked_scale(group)
        if self.param_groups and group["maximize"] != self.param_groups[0]["maximize"]:
            raise ValueError("AutoSPSA needs the same maximize in all groups: it cannot seek a saddle point")
        if self._low_memory and any(constraint_of(each, group) is not None for each in group["params"]):
            raise ValueError(
                "low_memory takes no constraint or integer parameter: a clipped probe cannot be undone"
            )
        if self._low_memory and isinstance(group["scale"], Tensor):
            raise ValueError("low_memory takes only a number as scale: a tensor is a copy's worth")

    def _check_saved(self, saved: dict[str, Any]) -> None:
        super()._check_saved(saved)
        memory = saved["memory"]
        if memory.get("version", 1) > _VERSION:
            raise ValueError(f"this AutoSPSA reads states up to version {_VERSION}, got {memory['version']}")
        if memory and memory.get("low_memory", False) != self._low_memory:
            raise ValueError(f"the state needs an AutoSPSA with low_memory={not self._low_memory}")

    def _lay_out(self) -> None:
        super()._lay_out()
        layout, moving = self._layout, set(self._layout.parameters)
        members = [number for number, parameter in enumerate(self._parameters()) if parameter in moving]
        small = layout.size <= NEWTON_DIMENSION and not self._low_memory
        older = None
        if self._memory.get("members") != members:  # also when parameters have been added, frozen or thawed
            units = guess_units(layout, small, by_entry=not self._low_memory)
            for parameter in self._parameters():
                self.state[parameter] = {"unit": units[parameter]} if parameter in moving else {}
            self._memory = {}
        elif "version" not in self._memory:
            older, self._memory = self._memory, {}
        units = {parameter: self.state[parameter]["unit"] for parameter in layout.parameters}
        self._memory |= {"version": _VERSION, "members": members, "low_memory": self._low_memory}
        if small and (space := FlatParameters(layout, units)).dimension:
            self._method = Newton(self, self._directions_per_step, space)
        else:
            if "gains" not in self._memory:
                self._memory["gains"] = dataclasses.asdict(Gains(layout.size, *width_limits(layout, units)))
                self._memory["progress"] = dataclasses.asdict(ProgressTest())
            self._method = FirstOrder(self, self._directions_per_step)
        if older is not None:
            migrate(self, self._method, older)

    def _design(self) -> Design:
        for group in self.param_groups:
            if not 0 <= group["lr"] < math.inf:
                raise ValueError(
                    f"lr must be positive or zero, and finite, got {group['lr']!r} at step {self.steps}"
                )
        return self._method.design()

    def _visit(self, piece: Piece, probe: Probe) -> None:
        self._method.visit(piece, probe)

    def _asked(self, piece: Piece, design: Design) -> Tensor:
        return self._method.asked(piece, design)

    def _digest(self, design: Design, losses: np.ndarray, use: Use) -> np.ndarray:
        # All rows share one set of gains, so only the sum of their losses can be used.
        with np.errstate(all="ignore"):
            totals = super()._digest(design, losses.sum(1) if losses.ndim > 1 else losses, use)
        if not math.isfinite(self.last_loss) and not self._progress.skips:
            warn("a loss is not finite (NaN or infinite), so its probe is left out")
        self._warn_once(
            self._method.blind,
            "probes of every size tried have met nothing but noise: "
            "if the parameters may have to move far beyond the size of their start, give `scale`",
        )
        self._warn_once(
            self._method.progress.stalled and not self._method.blind,
            "AutoSPSA has stalled: it has found no point that is measurably better than the start. Unless the start "
            "is already the best, give the probes of a step the same seed or minibatch, or give another `scale`",
        )
        return totals

    def _warn_once(self, due: bool, message: str) -> None:
        if due and not self._memory.get("warned"):
            self._memory["warned"] = True
            warn(message)

    def _loss_differences(self, design: Design, losses: np.ndarray) -> np.ndarray:
        """The methods form their own differences, so this only says whether to skip the step."""
        return np.array([0.0 if self._method.can_step(design, np.isfinite(losses)) else math.nan])

    def _apply(
        self, design: Design, losses: np.ndarray, weights: np.ndarray, measured: np.ndarray | None, use: Use
    ) -> None:
        self._update(design, losses, use, skipped=False)

    def _advance(self, design: Design, losses: np.ndarray, use: Use, skipped: bool) -> None:
        if skipped:
            self._update(design, losses, use, skipped=True)

    def _update(self, design: Design, losses: np.ndarray, use: Use, skipped: bool) -> None:
        self._method.update(design, -losses if self.param_groups[0]["maximize"] else losses, use, skipped)
