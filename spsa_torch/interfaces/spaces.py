"""Gymnasium's spaces as plain data, so that a stored policy can use them without Gymnasium or its environment."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.interfaces.user_code import described

Plain = dict[str, Any]
"""A space of observations: its ``kind``, its ``size`` once flattened, and what else that kind needs."""


class Actions(NamedTuple):
    """A space of actions. Inside the library an action is a row of numbers, and each choice counts from 0."""

    shape: list[int]
    dtype: str
    low: list[float]
    """Each part's lower bound, or the value of its first choice."""
    high: list[float]
    counts: list[int]
    """Each part's number of choices; empty for a ``Box``."""

    @classmethod
    def of(cls, space: Any) -> "Actions":
        from gymnasium import spaces

        if isinstance(space, spaces.Box):
            low, high, counts = space.low, space.high, np.zeros(0)
        elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            counts = np.asarray(space.n if isinstance(space, spaces.Discrete) else space.nvec)
            low, high = space.start, space.start + counts - 1
        elif isinstance(space, spaces.MultiBinary):
            low, high, counts = np.zeros(space.shape), np.ones(space.shape), np.full(space.shape, 2)
        else:
            raise InputError(
                f"the environment's actions must be a Box, Discrete, MultiDiscrete or MultiBinary, got {space}: "
                f"translate them with a gymnasium.ActionWrapper"
            )
        if not np.size(low):
            raise InputError(f"the environment's actions, {space}, leave nothing to decide")
        bounds = (np.ravel(bound).astype(float).tolist() for bound in (low, high))
        shape = [int(length) for length in space.shape or ()]
        return cls(
            shape,
            np.dtype(space.dtype).name,
            next(bounds),
            next(bounds),
            [int(count) for count in counts.flat],
        )

    @property
    def whole(self) -> bool:
        return np.dtype(self.dtype).kind != "f"

    def native(self, rows: np.ndarray) -> np.ndarray:
        """From rows (n, parts) to a new array of actions, each as ``step`` takes it."""
        values = rows + self.low if self.counts and any(self.low) else rows
        values = values.astype(self.dtype)
        return values if len(self.shape) == 1 else values.reshape(len(rows), *self.shape)

    def rows(self, returned: object, count: int, name: str) -> np.ndarray:
        """The inverse of `native`, for what a user's rule has returned. It is refused unless it is in the space."""
        try:
            given = returned.numpy(force=True) if isinstance(returned, Tensor) else returned
            values = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.zeros(())
        if values.shape[:1] != (count,) or values.size != count * len(self.low):
            raise InputError(
                f"{name} must return actions of shape {(count, *self.shape)} for {count} observations, "
                f"got {described(returned)}"
            )
        values = values.reshape(count, -1)
        inside = np.clip(values.round() if self.whole else values, self.low, self.high)
        # A bound that has passed through float32 may lie just outside the box.
        if (wrong := ~(np.abs(inside - values) <= 1e-6 * np.abs(inside) + 1e-9).all(1)).any():
            raise InputError(
                f"{name} chose {values[wrong][0].tolist()}, but the environment's actions are "
                f"{'whole ' * self.whole}numbers from {self.low} to {self.high}"
            )
        return inside - self.low if self.counts else inside

    def mask(self, given: Any) -> np.ndarray:
        """One ``info["action_mask"]`` as (parts, most choices). Its parts may be apart, or end to end."""
        try:
            parts = given if isinstance(given, tuple | list) else [given]
            allowed = np.concatenate([np.ravel(part) for part in parts]).astype(bool)
        except (TypeError, ValueError):
            allowed = np.zeros(0, dtype=bool)
        if len(allowed) != sum(self.counts):
            raise InputError(
                f"an action mask must have an entry for each of the {' + '.join(map(str, self.counts))} choices, "
                f"got {given!r}"
            )
        if len(self.counts) == 1:
            mask = allowed[None]
        else:
            mask = np.arange(max(self.counts)) < np.array(self.counts)[:, None]
            mask[mask.copy()] = allowed
        if not mask.any(1).all():
            raise InputError(f"the action mask {given!r} allows no choice: allow one, or end the episode")
        return mask


def describe_observations(space: Any) -> Plain:
    from gymnasium import spaces

    try:
        plain: Plain = {"size": int(spaces.flatdim(space))}
    except (ValueError, NotImplementedError, TypeError):
        raise InputError(
            f"Gymnasium cannot flatten the observations {space} to a fixed number of entries: "
            f"translate them with a gymnasium.ObservationWrapper"
        ) from None
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        dtype = "float32" if space.dtype == np.float32 else "float64"
        return plain | {"kind": "numbers", "shape": [int(length) for length in space.shape], "dtype": dtype}
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()
        plain |= {"kind": "categories", "shape": [int(length) for length in space.shape or ()]}
        return plain | {"counts": counts, "start": np.ravel(space.start).tolist()}
    if isinstance(space, spaces.Tuple):
        return plain | {"kind": "tuple", "parts": [describe_observations(part) for part in space.spaces]}
    if isinstance(space, spaces.Dict):
        parts = [describe_observations(part) for part in space.spaces.values()]
        return plain | {"kind": "dict", "parts": parts, "keys": list(space.spaces)}
    return plain | {"kind": "numbers", "shape": [plain["size"]], "dtype": "float64"}  # only ever seen flat


def categories(space: Plain) -> list[int]:
    """For each flattened entry, the length of the one-hot code that it belongs to, or 0 for a number."""
    if space["kind"] == "categories":
        return [count for count in space["counts"] for _ in range(count)]
    if space["kind"] == "numbers":
        return [0] * space["size"]
    return [count for part in space["parts"] for count in categories(part)]


def flatten(space: Plain, batch: Any) -> Tensor:
    """As ``gymnasium.spaces.flatten``, for a batch: float64 (n, size). Raises `ValueError` if it does not fit.

    A batch is a list or a tuple of observations, or is laid out as a vector environment's, or is flat already.
    """
    if "parts" in space and (isinstance(batch, Mapping | tuple | list)):
        keys = space.get("keys", range(len(space["parts"])))
        if not _by_part(space, batch):
            batch = {key: [observation[key] for observation in batch] for key in keys}
        return torch.cat(
            [flatten(part, batch[key]) for key, part in zip(keys, space["parts"], strict=True)], 1
        )
    values = (batch if isinstance(batch, Tensor) else torch.from_numpy(np.array(batch))).double()
    if space["kind"] == "categories" and list(values.shape[1:]) == space["shape"] and values.ndim:
        index = values.reshape(len(values), -1) - torch.tensor(space["start"], device=values.device)
        codes = [
            index[:, k, None] == torch.arange(count, device=values.device)
            for k, count in enumerate(space["counts"])
        ]
        if not all(code.any(1).all() for code in codes):
            raise ValueError("a category is out of its range")
        return torch.cat(codes, 1).double()
    if values.ndim and list(values.shape[1:]) in ([space["size"]], space.get("shape")):
        return values.reshape(len(values), space["size"])
    if space["kind"] == "tuple" and values.shape[1:] == (len(space["parts"]),):
        return flatten(space, values.unbind(1))
    raise ValueError(f"it has the shape {tuple(values.shape)}")


def _by_part(space: Plain, batch: Any) -> bool:
    """Whether it is laid out as a vector environment's. A tuple of observations has tuples where that has arrays."""
    if space["kind"] == "tuple" and isinstance(batch, tuple):
        nested = [part["kind"] == "tuple" for part in space["parts"]]
        return [isinstance(entry, tuple) for entry in batch] == nested
    return isinstance(batch, Mapping)


def unflatten(space: Plain, flat: Tensor, dtype: torch.dtype | None = None) -> Any:
    """A new batch in a vector environment's layout, as tensors. Numbers come in `dtype`, and categories as int64."""
    if space["kind"] == "numbers":
        return flat.to(dtype or getattr(torch, space["dtype"]), copy=True).reshape(-1, *space["shape"])
    if space["kind"] == "categories":
        codes = zip(flat.split(space["counts"], 1), space["start"], strict=True)
        return torch.stack([code.argmax(1) + start for code, start in codes], 1).reshape(-1, *space["shape"])
    pieces = flat.split([part["size"] for part in space["parts"]], 1)
    parts = [unflatten(part, piece, dtype) for part, piece in zip(space["parts"], pieces, strict=True)]
    return dict(zip(space["keys"], parts, strict=True)) if space["kind"] == "dict" else tuple(parts)


def origin_and_unit(low: list[float], high: list[float]) -> tuple[list[float], list[float]]:
    """Each part's middle and half its range. With an open side, the point nearest to 0, and 1."""
    bounds = [(a, b, math.isfinite(b - a) and b - a < 1e30) for a, b in zip(low, high, strict=True)]
    origin = [(a + b) / 2 if closed else min(max(0.0, a), b) for a, b, closed in bounds]
    return origin, [(b - a) / 2 if closed else 1.0 for a, b, closed in bounds]
