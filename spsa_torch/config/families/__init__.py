"""Tables of names. Each module here defines `FAMILY`: one kind of problem, and the methods that take it.

Classes and functions are given as ``"module:name"``, and imported only when a run needs them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from spsa_torch.options.base import Options


@dataclass(frozen=True)
class ShippedProblem:
    options: type[Options]
    target: str
    """Its class, which is built as ``Problem(options)``."""
    default_algorithm: str = ""
    """The method to use when a config names none, if not the family's first."""
    scorer: str = ""
    """A `Scorer` that knows more about this problem than the family's does."""
    in_format_1: Mapping[str, Any] = field(default_factory=dict)
    """As for a `Method`."""


@dataclass(frozen=True)
class Method:
    options: type[Options]
    target: str
    """Its `Algorithm`, which is built as ``Algorithm(problem, options, seed, budget)``."""
    gradcheck: str
    """The `GradientCheck` that holds its estimator against autograd."""
    actions: tuple[str, ...] = ()
    """The spaces of actions that it takes, by class name; none for any."""
    needs_discount: bool = False
    also_takes: tuple[str, ...] = ()
    """Which it takes of what the family's `demands` may name."""
    in_format_1: Mapping[str, Any] = field(default_factory=dict)
    """Options that are newer than format 1, with the values that leave a config of that format as it was."""


@dataclass(frozen=True)
class Family:
    interface: str
    """The base class of its problems."""
    scorer: str
    """The `Scorer` of its policies."""
    problems: Mapping[str, ShippedProblem]
    """The first is the default."""
    algorithms: Mapping[str, Method]
    """The first that takes a user's problem is its default."""
    policies: Mapping[str, str]
    """The finished `Policy` classes, by the name under which checkpoints store them."""
    validator: str = ""
    """A function that refuses an instance whose attributes or methods do not fit the interface."""
    demands: str = ""
    """A function that names what an instance has that only some methods can take, such as a horizon."""
    any_device: bool = False
    """Whether its problems can be moved to another device than the CPU."""
