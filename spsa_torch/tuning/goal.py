"""Which output is optimised, and which must lie within bounds."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spsa_torch._errors import InputError, unknown
from spsa_torch.optim import Box, Integers

Outputs = dict[str, float]


class Side(NamedTuple):
    """One bound of a constraint: the mean of ``sign · (output − bound)`` must not be positive."""

    name: str
    sign: float
    bound: float

    def __str__(self) -> str:
        return f"{self.name} {'≤' if self.sign > 0 else '≥'} {self.bound:g}"


class Goal:
    def __init__(self, objective: Any, maximize: Any, constraints: Any) -> None:
        if not isinstance(objective, str):
            raise InputError(f"objective must be the name of an output, got {objective!r}")
        if not isinstance(maximize, bool | np.bool_):
            raise InputError(f"maximize must be True or False, got {maximize!r}")
        constraints = {} if constraints is None else constraints
        if not isinstance(constraints, Mapping):
            raise InputError(
                f"constraints must map outputs' names to their bounds, such as Box(0.8, math.inf), "
                f"got {constraints!r}; those on the parameters go in inequalities"
            )
        self.objective, self.maximize = objective, bool(maximize)
        self.sides = [side for name, box in constraints.items() for side in _sides(name, box)]
        others = {(side.name, -side.sign) for side in self.sides if side.bound != (side.sign > 0)}
        self.may_be_range = [
            bound == (sign > 0) and (name, sign) in others for name, sign, bound in self.sides
        ]
        """For each side, whether it is a lower bound of 0 or an upper bound of 1, beside another bound."""
        self._columns = [Side(objective, -1.0 if maximize else 1.0, 0.0), *self.sides]
        self.needed = list(dict.fromkeys(column.name for column in self._columns))

    def row(self, outputs: Outputs | None) -> list[float]:
        """The loss, and then each side's excess over its bound. All are NaN for a call that failed."""
        return [
            math.nan if outputs is None else sign * (outputs[name] - bound)
            for name, sign, bound in self._columns
        ]

    def missing(self, outputs: Outputs) -> str | None:
        """A message, if an output that is needed is not among `outputs`."""
        name = next((name for name in self.needed if name not in outputs), None)
        if name is None:
            return None
        role = "the objective" if name == self.objective else "a constraint"
        hint = (
            unknown("output", name, outputs).rpartition(f"{name!r}: ")[2] if outputs else "it returned none"
        )
        return f"the function returned no number named {name!r}, which is {role}: {hint}"

    def data(self) -> dict[str, Any]:
        """As a YAML file gives it."""
        constraints: dict[str, dict[str, float]] = {}
        for name, sign, bound in self.sides:
            constraints.setdefault(name, {})["high" if sign > 0 else "low"] = bound
        return {"objective": self.objective, "maximize": self.maximize, "constraints": constraints}


def as_outputs(value: Any, objective: str) -> Outputs:
    """The numbers among what the function returned. A lone number is the objective."""
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    items = value.items() if hasattr(value, "items") else [(objective, value)]
    return {str(name): number for name, each in items if (number := _number(each)) is not None}


def _number(value: Any) -> float | None:
    if isinstance(value, str | bytes):
        return None
    try:  # torch raises a RuntimeError for several entries
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        return None


def _sides(name: Any, box: Any) -> list[Side]:
    if not isinstance(name, str):
        raise InputError(f"a constraint's name must be that of an output, got {name!r}")
    if not isinstance(box, Box) or isinstance(box, Integers) or box.low.ndim:
        raise InputError(
            f"the constraint on {name!r} must be a Box of two numbers, such as Box(0.8, math.inf), got {box!r}"
        )
    low, high = float(box.low), float(box.high)
    if not (math.isfinite(low) or math.isfinite(high)):
        raise InputError(f"the constraint on {name!r} has no bound")
    if low == high:
        raise InputError(f"no interval can show that the mean of {name!r} equals {low:g}: allow it a range")
    return [Side(name, sign, end) for sign, end in ((-1.0, low), (1.0, high)) if math.isfinite(end)]
