"""Help in calling a user's own methods."""

import contextlib
import numbers
import reprlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError


def global_generators() -> list[torch.Generator]:
    """Torch's for the CPU, and for each GPU once CUDA is in use."""
    return [torch.default_generator, *torch.cuda.default_generators]


@contextlib.contextmanager
def globally_seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generators, the only ones that distributions draw from, and put them back afterwards."""
    before = [(each, each.get_state()) for each in global_generators()]
    for each, _ in before:
        each.manual_seed(seed)
    try:
        yield
    finally:
        for each, state in before:
            each.set_state(state)


def global_randomness(generator: torch.Generator) -> contextlib.AbstractContextManager[None]:
    """`globally_seeded`, by one draw from `generator`."""
    return globally_seeded(int(torch.randint(2**63 - 1, (), generator=generator)))


def weights_dtype(rule: Callable[..., Any]) -> torch.dtype | None:
    """The precision of a user's module, in which it is given its input. None if it has no parameters, or is no such."""
    if not isinstance(rule, nn.Module) or getattr(rule, "converts_states", False):
        return None
    return next((each.dtype for each in rule.parameters() if each.is_floating_point()), None)


def as_numbers(given: Any, dtype: torch.dtype | None = None) -> Tensor:
    """`torch.as_tensor`, also for the arrays that it refuses: reversed, of objects, or in another byte order."""
    try:
        return torch.as_tensor(given, dtype=dtype).detach()
    except (TypeError, ValueError):
        if not isinstance(given, np.ndarray):
            raise
        return torch.as_tensor(np.array(given.tolist()), dtype=dtype)


class GivenTable:
    """Numbers that were given as ``start``, in the place of a rule that returns them."""

    def __init__(self, given: Any) -> None:
        try:
            self.entries = as_numbers(given, torch.float64)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"a table for start must hold numbers, in rows of one length; got {reprlib.repr(given)}"
            ) from None

    def __call__(self, *_: Any) -> Tensor:
        return self.entries


def described(value: object) -> str:
    """A wrong return value, for a message."""
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {tuple(value.shape)}"
    if isinstance(value, np.ndarray):
        return f"a NumPy array of shape {value.shape}"
    if isinstance(value, tuple | list):
        if all(isinstance(each, numbers.Number) for each in value):
            return f"a {type(value).__name__} of {len(value)} number" + "s" * (len(value) != 1)
        return f"({', '.join(map(described, value))})" if len(value) <= 4 else f"{len(value)} values"
    return "None" if value is None else f"an object of type {type(value).__name__}"


def checked_first_states(state: object, count: int, method: str, rows: str) -> Tensor:
    """A copy of what a user's `method` returned, if it has `count` rows. `rows` names them for the message."""
    if not isinstance(state, Tensor) or state.shape[:1] != (count,):
        raise InputError(
            f"{method} must return a tensor with a row for each of {rows}, got {described(state)}"
        )
    return state.detach().clone()
