"""The parameters, cut into pieces that fit the processor's cache, or that keep an accelerator busy.

Every pass of a step goes piece by piece, so its temporaries stay small however large the model is.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spsa_torch.optim._constraints import Box, Constraint, Integers
from spsa_torch.optim._directions import Directions, Request
from spsa_torch.optim._rounding import DROPPED_BITS, working_dtype

Group = dict[str, Any]

_PIECE = 2**18  # entries
_MOST_SIGNS = 2**20  # drawn at once
_ACCELERATED = 2**6  # times as many of either off the CPU, where a kernel must outlast its launch
# A draw has a fixed cost, which a small model shares among its next directions.
_AHEAD, _SIGNS_AHEAD = 128, 2**16
_FREE = Constraint()


class Piece:
    """Consecutive entries of one parameter: all of them, unless it is large. `live` is a writable view of them."""

    def __init__(self, parameter: Tensor, group: Group, index: tuple[slice, ...], start: int) -> None:
        self.parameter, self.group, self.index = parameter, group, index
        self.live = self.of(parameter.detach())
        self.shape = self.live.shape
        self.coordinates = range(start, start + self.live.numel())
        self.dtype = working_dtype(parameter.dtype)
        self.half = parameter.dtype in DROPPED_BITS
        constraint = constraint_of(parameter, group)
        self.free = constraint is None
        self.plain = self.free and not self.half  # then a move is one `add`
        self.integer = isinstance(constraint, Integers)
        self.constraint = _FREE if constraint is None else constraint.restricted(parameter, self.of)

    def of(self, tensor: Tensor) -> Tensor:
        """A view of this piece of a tensor that broadcasts to the parameter."""
        if tensor.shape != self.parameter.shape:
            tensor = tensor.expand(self.parameter.shape)
        return tensor[self.index] if self.index else tensor

    def rows(self, values: np.ndarray) -> Tensor:
        """This piece's share of values (..., rows), shaped to broadcast against it."""
        if self.index:
            values = values[..., self.index[0]]
        return torch.from_numpy(values.reshape(values.shape + (1,) * (len(self.shape) - 1)))


class Layout:
    """The parameters that move, as pieces, and the pieces' signs in each direction."""

    def __init__(
        self, members: Sequence[tuple[Tensor, Group]], directions: Directions, seed: int, one_sided: bool
    ) -> None:
        self.parameters = [parameter for parameter, _ in members]
        self.pieces: list[Piece] = []
        self.size = 0
        for parameter, group in members:
            coupled = group["constraint"].coupled_dimensions if group["constraint"] else 0
            for index in _cuts(parameter.shape, coupled, _PIECE * _room(parameter)):
                piece = Piece(parameter, group, index, self.size)
                if one_sided:
                    piece.constraint = piece.constraint.one_sided()
                self.pieces.append(piece)
                self.size = piece.coordinates.stop
        self.cycle, self.coverage = directions.cycle(self.parameters), directions.coverage(self.parameters)
        # The largest difference of losses whose quotient by a perturbation still fits the working dtype.
        self.largest = min(torch.finfo(piece.dtype).max for piece in self.pieces) * 1e-8
        self._directions, self._seed = directions, seed
        self._runs = {piece: run for run in _runs(self.pieces) for piece in run}
        self._drawn: dict[Piece, tuple[range, Tensor]] = {}

    def signs(self, piece: Piece, first: int, count: int) -> Tensor:
        """Directions `first` to ``first + count − 1`` on a piece: (count, *shape), not to be changed."""
        numbers, signs = self._cached(piece, first, count)
        return signs[first - numbers.start : first - numbers.start + count]

    def direction(self, piece: Piece, number: int) -> Tensor:
        numbers, signs = self._cached(piece, number, 1)
        return signs[number - numbers.start]

    def combination(self, piece: Piece, first: int, weights: np.ndarray) -> Tensor:
        """The sum of the directions from `first` on, by weights (directions,) or (directions, rows)."""
        batch = max(1, _MOST_SIGNS * _room(piece.live) // len(piece.coordinates))
        total = self._combination(piece, first, weights[:batch])
        for done in range(batch, len(weights), batch):
            total += self._combination(piece, first + done, weights[done : done + batch])
        return total

    def _combination(self, piece: Piece, first: int, weights: np.ndarray) -> Tensor:
        if len(weights) == 1 and weights.ndim == 2:
            signs = self.direction(piece, first)
            return piece.rows(weights[0]).to(signs) * signs
        signs = self.signs(piece, first, len(weights))
        if weights.ndim == 2:
            return (piece.rows(weights).to(signs) * signs).sum(0)
        # Not a matrix product, which autocast would do in half precision.
        return (torch.from_numpy(weights).to(signs).view(-1, *[1] * len(piece.shape)) * signs).sum(0)

    def _cached(self, piece: Piece, first: int, count: int) -> tuple[range, Tensor]:
        drawn = self._drawn.get(piece)
        if drawn is None or first < drawn[0].start or first + count > drawn[0].stop:
            self._draw(piece, first, count)
            return self._drawn[piece]
        return drawn

    def _draw(self, piece: Piece, first: int, count: int) -> None:
        """Draw for the piece's small neighbours too, since they are asked for next."""
        if self.size > _SIGNS_AHEAD:
            self._drawn.clear()
        run = self._runs[piece]
        if count * (run[-1].coordinates.stop - run[0].coordinates.start) > _MOST_SIGNS * _room(piece.live):
            run = [piece]
        wanted = range(first, first + max(count, min(_AHEAD, _SIGNS_AHEAD // self.size)))
        span = range(run[0].coordinates.start, run[-1].coordinates.stop)
        request = Request(
            self.parameters, self.cycle, self._seed, wanted, span, piece.dtype, piece.live.device
        )
        signs = self._directions.draw(request)
        parts = signs.split([len(each.coordinates) for each in run], dim=1) if len(run) > 1 else [signs]
        for each, part in zip(run, parts, strict=True):
            self._drawn[each] = wanted, part.view(len(wanted), *each.shape)


def constraint_of(parameter: Tensor, group: Group) -> Constraint | None:
    """The group's constraint, to which an integer dtype adds its own."""
    constraint = group["constraint"]
    if parameter.is_floating_point() or isinstance(constraint, Integers):
        return constraint
    if constraint is None:
        return Integers()
    return Integers(constraint.low, constraint.high) if isinstance(constraint, Box) else constraint


def identity(parameter: Tensor) -> tuple[Any, ...]:
    """Equal for tied parameters, be they one object or two over the same memory."""
    return parameter.data_ptr(), parameter.device, parameter.dtype, parameter.shape, parameter.stride()


def _room(tensor: Tensor) -> int:
    return 1 if tensor.is_cpu else _ACCELERATED


def _cuts(shape: torch.Size, coupled: float, most: int) -> Iterator[tuple[slice, ...]]:
    """The indices of a tensor's pieces, in row-major order. The last `coupled` dimensions stay whole."""
    if shape.numel() <= most or coupled >= len(shape):
        yield ()
        return
    axis = 0
    while math.prod(shape[axis + 1 :]) > most and axis + 1 < len(shape) - coupled:
        axis += 1
    length = max(1, most // math.prod(shape[axis + 1 :]))
    for leading in itertools.product(*map(range, shape[:axis])):
        for start in range(0, shape[axis], length):
            yield (*(slice(k, k + 1) for k in leading), slice(start, start + length))


def _runs(pieces: Sequence[Piece]) -> Iterator[list[Piece]]:
    """Neighbours of one format and device that together are no larger than a piece may be."""
    for _, alike in itertools.groupby(pieces, lambda piece: (piece.dtype, piece.live.device)):
        run: list[Piece] = []
        for piece in alike:
            if run and piece.coordinates.stop - run[0].coordinates.start > _PIECE * _room(piece.live):
                yield run
                run = []
            run.append(piece)
        yield run
