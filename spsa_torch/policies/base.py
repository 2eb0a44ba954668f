"""What every learned policy can do."""

from abc import ABC, abstractmethod
from typing import Any, Self

from torch import nn


class Policy(nn.Module, ABC):
    """A finished policy: call it on states to get actions."""

    converts_states = True
    """Unlike a user's module, it takes states in any precision."""

    @abstractmethod
    def table(self) -> list[Any]:
        """The ``policy`` of ``result.json``."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Tensors and plain data from which the constructor makes this policy again.

        Checkpoints store them, so their names and meanings are part of the format.
        """

    @property
    def lacks_code(self) -> bool:
        """Whether it must be given some of its problem's code, by ``attach``, before it can act."""
        return False

    def on(self, problem: nn.Module) -> Self:
        """This policy, or a copy that takes the code that it needs from `problem`."""
        return self

    def usable_like(self, other: "Policy") -> Self:
        """This policy, loaded from a checkpoint, with any code that it lacks taken from another of its kind."""
        return self
