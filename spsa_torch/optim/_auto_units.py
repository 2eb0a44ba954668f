"""AutoSPSA's first guess at how far each parameter may have to move, from its start and its constraint."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spsa_torch.optim._auto_gains import FIRST_SIZE
from spsa_torch.optim._constraints import Box, Integers, Simplex, Size
from spsa_torch.optim._layout import Group, Layout, Piece, constraint_of

_ENOUGH = 16  # entries, for a tensor's own rms to mean something
_HAND_MADE = 4096  # entries at most, in a start whose single entries may show their units
_MIXED = 20.0  # the ratio of the quartiles of sizes; it is 3.6 for normal draws
_OF_THE_RANGE = 2**-10  # leaves room for a stretched probe, and for the model's sums


def guess_units(layout: Layout) -> dict[Tensor, Size]:
    """Per parameter, a number or a tensor of its shape."""
    groups = {piece.parameter: piece.group for piece in layout.pieces}
    squares = dict.fromkeys(groups, 0.0)
    for piece in layout.pieces:
        squares[piece.parameter] += float(piece.live.cpu().double().square().sum())
    if not math.isfinite(sum(squares.values())):
        raise ValueError("the start is not finite: a parameter holds a NaN or an infinity")
    common = math.sqrt(sum(squares.values()) / layout.size) or 1.0
    typical = [
        math.sqrt(square / parameter.numel()) if square and parameter.numel() >= _ENOUGH else common
        for parameter, square in squares.items()
    ]
    units = _by_entry(list(groups), typical) if layout.size <= _HAND_MADE else typical
    return {
        parameter: _fitted(unit, parameter, group) if group["scale"] is None else group["scale"]
        for (parameter, group), unit in zip(groups.items(), units, strict=True)
    }


def largest_size(layout: Layout, units: dict[Tensor, Size]) -> float:
    """How many units wide probes may grow: as far as any entry can move, but well within every format's range."""
    room, limit = 0.0, 1e12
    for parameter, group in {piece.parameter: piece.group for piece in layout.pieces}.items():
        unit = torch.as_tensor(units[parameter], dtype=torch.float64, device="cpu")
        room = max(room, float((_width(parameter, group) / unit).nan_to_num(0.0).max()))
        if parameter.is_floating_point():
            limit = min(limit, float(_OF_THE_RANGE * torch.finfo(parameter.dtype).max / unit.max()))
    return min(2 * room or 1.0, max(limit, FIRST_SIZE))


def _width(parameter: Tensor, group: Group) -> Tensor:
    """How far apart the constraint lets two values of an entry lie. It broadcasts to the parameter."""
    constraint = constraint_of(parameter, group)
    if isinstance(constraint, Box):
        return constraint.high - constraint.low
    return torch.tensor(1.0 if isinstance(constraint, Simplex) else math.inf, dtype=torch.float64)


def elbow_room(piece: Piece, centre: Tensor, laps: float) -> Tensor:
    """How far each entry of a constrained piece may be probed, after `laps` directions per dimension.

    Close to a bound this is a share of the width, which falls as the run comes to need precision over speed.
    """
    box = piece.constraint
    low, high = (box.low, box.high) if isinstance(box, Box) else (0.0, 1.0)
    room = (0.6 * torch.minimum(centre - low, high - centre)).clamp_min(
        0.35 * (1 + laps) ** -0.4 * (high - low)
    )
    return room.clamp_min_(0.5) if piece.integer else room


def _by_entry(parameters: Sequence[Tensor], typical: Sequence[float]) -> Sequence[Size]:
    """Each entry's own size, if the sizes differ far more than chance explains. Otherwise `typical`."""
    sizes = [
        each.detach().cpu().double().abs() / unit for each, unit in zip(parameters, typical, strict=True)
    ]
    telling = torch.cat([size.flatten() for size in sizes])
    zero = 1e-14 * telling.max()  # or a rounding error that stands for it
    telling = telling[telling > zero]
    if len(telling) < 2:
        return typical
    low, middle, high = telling.log().quantile(telling.new_tensor([0.25, 0.5, 0.75])).exp()
    if high < _MIXED * low:
        return typical
    return [torch.where(size > zero, size, middle) * unit for size, unit in zip(sizes, typical, strict=True)]


def _fitted(unit: Size, parameter: Tensor, group: Group) -> Size:
    """The unit, no larger than the constraint's room, and so large that whole numbers are probed at all."""
    room = _width(parameter, group)
    fitted = torch.as_tensor(unit, dtype=torch.float64).minimum(room)
    if isinstance(constraint_of(parameter, group), Integers):
        fitted = fitted.maximum(room.clamp_max(1) / (2 * FIRST_SIZE))
    return fitted if fitted.ndim or fitted == 0 else float(fitted)
