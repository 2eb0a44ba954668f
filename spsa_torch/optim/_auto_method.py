"""What AutoSPSA asks of its two methods, and how their states become plain data."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, TypeVar, get_type_hints

import numpy as np
import torch
from torch import Tensor

from spsa_torch.optim._auto_progress import ProgressTest
from spsa_torch.optim._core import ProbingOptimizer, Use
from spsa_torch.optim._estimators import Design, Probe
from spsa_torch.optim._layout import Piece

State = TypeVar("State")


class AutoMethod(ABC):
    """A part of its optimizer, whose layout, restorer and saved state it uses. A new layout gets a new one."""

    def __init__(self, optimizer: ProbingOptimizer, pairs: int | None) -> None:
        self._optimizer, self._pairs, self._layout = optimizer, pairs, optimizer._layout

    @abstractmethod
    def design(self) -> Design:
        """The next step's probes. No parameter is at a probe when this is called."""

    @abstractmethod
    def visit(self, piece: Piece, probe: Probe) -> None: ...

    @abstractmethod
    def asked(self, piece: Piece, design: Design) -> Tensor: ...

    @abstractmethod
    def can_step(self, design: Design, finite: np.ndarray) -> bool:
        """Whether enough of the losses are finite."""

    @abstractmethod
    def update(self, design: Design, losses: np.ndarray, use: Use, skipped: bool) -> None:
        """Learn from losses to minimise, and step or fill ``.grad``. A skipped step leaves the parameters alone."""

    @abstractmethod
    def gains(self) -> dict[str, float]: ...

    @property
    @abstractmethod
    def progress(self) -> ProgressTest: ...

    @property
    @abstractmethod
    def blind(self) -> bool:
        """Whether probes of every width have been tried, and have met nothing but noise."""

    @property
    @abstractmethod
    def scatter(self) -> float:
        """By how much two losses of one step typically differ at one point."""

    @property
    def searching(self) -> bool:
        """Whether a direct search is under way, during which the parameters may long stand still."""
        return False

    @abstractmethod
    def return_to_best(self) -> None:
        """Put the best point so far into the parameters."""

    @property
    def _sign(self) -> float:
        """Of the user's loss, against the one that is minimised."""
        return -1.0 if self._optimizer.param_groups[0]["maximize"] else 1.0


def to_plain(state: Any) -> Any:
    """A dataclass as a dict that ``torch.load(weights_only=True)`` accepts. Arrays are shared, not copied."""
    if dataclasses.is_dataclass(state):
        return {name: to_plain(value) for name, value in vars(state).items()}
    if isinstance(state, np.ndarray):
        return torch.from_numpy(state)
    return state.item() if isinstance(state, np.generic) else state


def from_plain(kind: type[State], plain: dict[str, Any]) -> State:
    types = get_type_hints(kind)
    values: dict[str, Any] = {
        name: value.numpy() if isinstance(value, Tensor) else value for name, value in plain.items()
    }
    parts = {name: from_plain(types[name], value) for name, value in plain.items() if isinstance(value, dict)}
    return kind(**values | parts)
