"""The arguments of `tune`, checked."""

import inspect
import math
import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from spsa_torch._errors import InputError
from spsa_torch.config import yaml_data
from spsa_torch.tuning.experiment import SMALLEST_BUDGET
from spsa_torch.tuning.goal import Goal
from spsa_torch.tuning.space import Space

FORMAT = 1


@dataclass
class TuneSettings:
    function: Callable[..., Any]
    space: Space
    goal: Goal
    budget: int
    seed: int = 0
    workers: int | Executor = 1
    batch: int | None = None
    timeout: float | None = None
    seconds: float | None = None
    function_name: str = ""
    """As the command imports it."""

    def __post_init__(self) -> None:
        _check_function(self.function)
        self.budget = _whole("budget", self.budget, SMALLEST_BUDGET, 2**31)
        self.seed = _whole("seed", self.seed, 0, 2**32)
        if hasattr(self.workers, "get_executor"):  # Dask's Client
            self.workers = self.workers.get_executor()
        if not isinstance(self.workers, Executor):
            self.workers = _whole("workers", self.workers, 1, 2**12, ", or a concurrent.futures.Executor")
        self.batch = None if self.batch is None else _whole("batch", self.batch, 1, 2**16)
        self.timeout, self.seconds = _duration("timeout", self.timeout), _duration("seconds", self.seconds)
        self.function_name = self.function_name or _name(self.function)

    def fixed(self) -> dict[str, Any]:
        """What a resumed run must keep."""
        return self.space.data() | self.goal.data() | {"seed": self.seed}

    def text(self, batch: int) -> str:
        """A file for the command."""
        limits = {"budget": self.budget, "batch": batch, "timeout": self.timeout}
        workers = {"workers": self.workers} if isinstance(self.workers, int) else {}
        return yaml_data.dump(
            {"format": FORMAT, "function": self.function_name} | self.fixed() | limits | workers
        )


def _check_function(function: Any) -> None:
    if not callable(function):
        raise InputError(f"the first argument must be a function, run(parameters, seed), got {function!r}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may have none
        return
    try:
        signature.bind({}, 0)
    except TypeError:
        raise InputError(f"the function must take (parameters, seed), but it takes {signature}") from None


def _whole(name: str, value: Any, low: int, end: int, alternative: str = "") -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low <= float(value) < end
        or value % 1
    ):
        raise InputError(f"{name} must be a whole number from {low} to {end - 1}{alternative}, got {value!r}")
    return int(float(value))


def _duration(name: str, value: Any) -> float | None:
    if value is None or value == math.inf:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"{name} must be a positive number of seconds, got {value!r}")
    return float(value)


def _name(function: Any) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"
