"""Help in calling a user's own methods."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError


@contextlib.contextmanager
def global_randomness(generator: torch.Generator) -> Iterator[None]:
    """Seed torch's global generator, the only one that distributions draw from, and put it back afterwards."""
    before = torch.get_rng_state()
    torch.default_generator.manual_seed(int(torch.randint(2**63 - 1, (), generator=generator)))
    try:
        yield
    finally:
        torch.set_rng_state(before)


def weights_dtype(rule: Callable[..., Any]) -> torch.dtype | None:
    """The precision of a user's module, in which it is given its input. None if it has no parameters, or is no such."""
    if not isinstance(rule, nn.Module) or getattr(rule, "converts_states", False):
        return None
    return next((each.dtype for each in rule.parameters() if each.is_floating_point()), None)


def described(value: object) -> str:
    """A wrong return value, for a message."""
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(described, value))})" if len(value) <= 4 else f"{len(value)} values"
    return "None" if value is None else f"an object of type {type(value).__name__}"


def checked_first_states(state: object, count: int, method: str, rows: str) -> Tensor:
    """A copy of what a user's `method` returned, if it has `count` rows. `rows` names them for the message."""
    if not isinstance(state, Tensor) or state.shape[:1] != (count,):
        raise InputError(
            f"{method} must return a tensor with a row for each of {rows}, got {described(state)}"
        )
    return state.detach().clone()
