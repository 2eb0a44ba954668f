"""The directions Δ along which to probe: random signs, Hadamard rows or coordinate axes.

An entry of direction k is a function of the seed, k and its coordinate alone. So an optimizer's whole random
state is two integers, and any part of a direction can be made again instead of stored.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spsa_torch.optim._bits import Words, beside, covering_words, numbers, odd_words, random_words, to_signs

_CPU = torch.device("cpu")
_SHUFFLED_TOGETHER = 1024  # rows of a Hadamard cycle


class Request(NamedTuple):
    """Some entries of some directions. Coordinates number the entries of all `parameters`, end to end."""

    parameters: Sequence[Tensor]
    cycle: int
    seed: int
    directions: range
    coordinates: range
    dtype: torch.dtype
    device: torch.device


class Directions(ABC):
    """A sequence of directions whose mean outer product is `coverage` times the identity."""

    @abstractmethod
    def draw(self, request: Request) -> Tensor:
        """A tensor (directions, coordinates) of ±1 or 0."""

    def cycle(self, parameters: Sequence[Tensor]) -> int:
        """After how many directions the cross terms have cancelled exactly; 1 if they never do."""
        return 1

    def coverage(self, parameters: Sequence[Tensor]) -> float:
        """The share of the coordinates that one direction moves."""
        return 1.0


@dataclass(frozen=True)
class Random(Directions):
    """Independent signs."""

    def draw(self, request: Request) -> Tensor:
        positions = covering_words(request.coordinates, request.device)
        words = random_words(_keys(request.seed, request.directions), positions)
        return to_signs(words, request.coordinates, request.dtype, request.device)


@dataclass(frozen=True)
class Hadamard(Directions):
    """The rows of a Sylvester matrix in turn, without its constant column.

    With `per_row`, each row of the parameters is a problem of its own, so the cycle need only be longer
    than a row. With `shuffle`, each cycle flips every coordinate's sign at random and takes the rows in
    a new order, which also makes the problems of different rows independent.

    See Bhatnagar, Fu, Marcus and Wang, "Two-Timescale Simultaneous Perturbation Stochastic Approximation Using
    Deterministic Perturbation Sequences" (2003).
    """

    per_row: bool = False
    shuffle: bool = False

    def cycle(self, parameters: Sequence[Tensor]) -> int:
        columns = sum(parameter.numel() for parameter in parameters)
        if self.per_row:
            if len({parameter.shape[:1] for parameter in parameters}) > 1 or parameters[0].ndim == 0:
                shapes = ", ".join(str(tuple(parameter.shape)) for parameter in parameters)
                raise ValueError(f"directions per row need parameters with as many rows each, got {shapes}")
            columns //= len(parameters[0])
        return 1 << columns.bit_length()

    def draw(self, request: Request) -> Tensor:
        columns = range(request.coordinates.start + 1, request.coordinates.stop + 1)
        which = request.seed, request.cycle, request.directions, self.shuffle
        if self.per_row:
            rows, flips = _rows(*which)
            words = _flipped(_sylvester_per_row(rows, columns, request), flips, covering_words(columns, _CPU))
        else:
            make = _cached_hadamard_words if request.device == _CPU else _hadamard_words
            words = make(*which, columns, request.device)
        return to_signs(words, columns, request.dtype, request.device)


@dataclass(frozen=True)
class Coordinates(Directions):
    """One coordinate after another."""

    def cycle(self, parameters: Sequence[Tensor]) -> int:
        return sum(parameter.numel() for parameter in parameters)

    def coverage(self, parameters: Sequence[Tensor]) -> float:
        return 1 / self.cycle(parameters)

    def draw(self, request: Request) -> Tensor:
        moved = numbers(request.directions)[:, None] % request.cycle == numbers(request.coordinates)
        return torch.from_numpy(moved).to(request.device, request.dtype)


NAMED = {
    "random": Random(),
    "hadamard": Hadamard(shuffle=True),
    "hadamard-per-row": Hadamard(per_row=True, shuffle=True),
}


# A large model asks for the same directions once for each of its pieces, hence the caches.
@lru_cache(maxsize=8)
def _keys(seed: int, streams: range) -> np.ndarray:
    """A column with the key of each of these streams."""
    return random_words(random_words(seed, numbers(range(1))), numbers(streams)[:, None])


@lru_cache(maxsize=8)
def _rows(seed: int, cycle: int, directions: range, shuffle: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Each direction's row of the matrix and, if shuffled, the key of its cycle's sign flips."""
    cycles, rows = np.divmod(numbers(directions), np.uint64(cycle))
    if not shuffle:
        return rows, None
    keys = random_words(_keys(seed, range(int(cycles[0]), int(cycles[-1]) + 1)), numbers(range(3)))
    flips, orders, factors = np.split(keys, 3, axis=1)
    # A table for a long cycle would outweigh the model. Permute the low bits, and let an odd factor, which
    # is a bijection modulo a power of two, spread them over the rest.
    block = min(cycle, _SHUFFLED_TOGETHER)
    tables = random_words(orders, numbers(range(block))).argsort(1).astype(np.uint64)
    nth, low = cycles - cycles[0], rows % block
    return (rows - low + tables[nth, low]) * (factors[nth, 0] | 1) % cycle, flips[nth]


def _hadamard_words(
    seed: int, cycle: int, directions: range, shuffle: bool, columns: range, device: torch.device
) -> Any:
    rows, flips = _rows(seed, cycle, directions, shuffle)
    positions = covering_words(columns, device)
    return _flipped(_sylvester(rows, positions), flips, positions)


# A step needs each piece's signs three times. As bits, those of 30 million parameters take 4 MB.
_cached_hadamard_words = lru_cache(maxsize=128)(_hadamard_words)


def _flipped(words: Words, flips: np.ndarray | None, positions: Words) -> Words:
    return words if flips is None else words ^ random_words(flips, positions)


def _parities(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Entry (r, j) of a Sylvester matrix is −1 where r & j has an odd number of ones."""
    return np.bitwise_count(rows[:, None] & columns) & 1


def _packed(bits: np.ndarray) -> np.ndarray:
    return np.packbits(bits, axis=1, bitorder="little").view("<u8")


_FIRST_WORDS = _packed(_parities(numbers(range(64)), numbers(range(64))))


def _sylvester(rows: np.ndarray, positions: Words) -> Words:
    """The rows' words at these positions. Each is the row's first word, or its complement."""
    first, high = beside(positions, _FIRST_WORDS[rows % 64]), beside(positions, rows[:, None] >> 6)
    return first ^ odd_words(high & positions)


def _sylvester_per_row(rows: np.ndarray, columns: range, request: Request) -> np.ndarray:
    """Like `_sylvester`, with the columns counted anew in each row of the parameters."""
    sizes = np.array([parameter.numel() for parameter in request.parameters])
    widths, ends = sizes // len(request.parameters[0]), sizes.cumsum()
    coordinates = np.arange(columns.start // 64 * 64, (columns.stop + 63) // 64 * 64) - 1
    owner = ends[:-1].searchsorted(coordinates, side="right")
    within = (coordinates - (ends - sizes)[owner]) % widths[owner] + (widths.cumsum() - widths)[owner]
    return _packed(_parities(rows, within.astype(np.uint64) + 1))
