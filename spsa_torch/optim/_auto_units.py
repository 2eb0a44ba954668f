"""AutoSPSA's first guess at how far each parameter may have to move, from its start and its constraint."""

import bisect
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spsa_torch.optim._auto_gains import FIRST_WIDTH, WIDE
from spsa_torch.optim._auto_trust_region import FIRST_WIDTH as _NEWTON_WIDTH
from spsa_torch.optim._constraints import Box, Integers, Simplex, Size
from spsa_torch.optim._layout import Group, Layout, constraint_of

_ENOUGH = 16  # entries, for a tensor's own rms to mean something
_HAND_MADE = 4096  # entries at most, in a start whose single entries may show their units
_MIXED = 20.0  # the ratio of the quartiles of sizes; it is 3.6 for normal draws
_OF_THE_BOX = 0.6  # a unit, over the extent of a finite box
_LOOSE_BOX = 1000.0  # units, beyond which a box only stands for no bounds
_OF_THE_RANGE = 2**-10  # leaves room for a stretched probe, and for the model's sums


def guess_units(layout: Layout, small: bool, by_entry: bool) -> dict[Tensor, Size]:
    """Per parameter, a number or a tensor of its shape.

    The size of a large model's weights shows their scale. A `small` start may be near zero by accident, and
    then its box, if it has one, is the better guide.
    """
    groups = {piece.parameter: piece.group for piece in layout.pieces}
    squares = dict.fromkeys(groups, 0.0)
    for piece in layout.pieces:
        device = piece.live.device if piece.live.is_cuda else "cpu"  # not every accelerator has float64
        squares[piece.parameter] += float(piece.live.to(device).to(torch.float64, copy=True).square_().sum())
    if not math.isfinite(sum(squares.values())):
        raise ValueError("the start is not finite: a parameter holds a NaN or an infinity")
    typical = _typical_sizes(squares)
    units = _by_entry(list(groups), typical) if by_entry and layout.size <= _HAND_MADE else None
    # Halfway to 1, on a logarithmic scale: the probes then soon reach either size.
    units = units or [math.sqrt(unit) if small and unit < 1 else unit for unit in typical]
    return {
        parameter: _fitted(unit, parameter, group, small) if group["scale"] is None else group["scale"]
        for (parameter, group), unit in zip(groups.items(), units, strict=True)
    }


def width_limits(layout: Layout, units: dict[Tensor, Size]) -> tuple[float, float]:
    """In units: how wide first-order probes may grow, and how far the freest entry can move."""
    widest, farthest, limit = 0.0, 0.0, 1e12
    for parameter, group in {piece.parameter: piece.group for piece in layout.pieces}.items():
        unit = torch.as_tensor(units[parameter], dtype=torch.float64, device="cpu")
        extent = float((_extent(parameter, group) / unit).nan_to_num(0.0).max())
        # A wide pair must fit into a box, and a simplex leaves each entry only a share of its mass.
        pairs = 4 * parameter.shape[-1] if isinstance(group["constraint"], Simplex) else 1
        widest, farthest = max(widest, extent / (2 * WIDE * pairs)), max(farthest, extent)
        if parameter.is_floating_point():
            limit = min(limit, float(_OF_THE_RANGE * torch.finfo(parameter.dtype).max / unit.max()))
    return min(widest or 1.0, max(limit, FIRST_WIDTH)), farthest or 1.0


def _extent(parameter: Tensor, group: Group) -> Tensor:
    """How far apart the constraint lets two values of an entry lie. It broadcasts to the parameter."""
    constraint = constraint_of(parameter, group)
    if isinstance(constraint, Box):
        return (constraint.high - constraint.low).cpu()
    return torch.tensor(1.0 if isinstance(constraint, Simplex) else math.inf, dtype=torch.float64)


def _typical_sizes(squares: dict[Tensor, float]) -> list[float]:
    """Each tensor's rms, from its sum of squares. A zero or short tensor may be small by accident, and borrows one."""
    counts = [parameter.numel() for parameter in squares]
    sizes = [math.sqrt(square / count) for square, count in zip(squares.values(), counts, strict=True)]
    telling = sorted(
        (size, count) for size, count in zip(sizes, counts, strict=True) if size and count >= _ENOUGH
    )
    if not telling:
        return [math.sqrt(sum(squares.values()) / sum(counts)) or 1.0] * len(counts)
    # The median over the entries, since a few normalisation weights of 1 would dominate an rms.
    ends = list(itertools.accumulate(count for _, count in telling))
    median = telling[bisect.bisect_left(ends, ends[-1] / 2)][0]
    return [
        size if size and count >= _ENOUGH else max(size, median)
        for size, count in zip(sizes, counts, strict=True)
    ]


def _by_entry(parameters: Sequence[Tensor], typical: Sequence[float]) -> Sequence[Size] | None:
    """Each entry's own size, if the sizes differ far more than chance explains."""
    sizes = [
        each.detach().cpu().double().abs() / unit for each, unit in zip(parameters, typical, strict=True)
    ]
    telling = torch.cat([size.flatten() for size in sizes])
    zero = 1e-14 * telling.max()  # or a rounding error that stands for it
    telling = telling[telling > zero]
    if len(telling) < 2:
        return None
    low, middle, high = telling.log().quantile(telling.new_tensor([0.25, 0.5, 0.75])).exp()
    if high < _MIXED * low:
        return None
    return [torch.where(size > zero, size, middle) * unit for size, unit in zip(sizes, typical, strict=True)]


def _fitted(unit: Size, parameter: Tensor, group: Group, small: bool) -> Size:
    """The unit, fitted to the constraint's extent, and so large that whole numbers are probed at all."""
    extent, constraint = _extent(parameter, group), constraint_of(parameter, group)
    fitted = torch.as_tensor(unit, dtype=torch.float64).minimum(extent)
    if small and isinstance(constraint, Box):
        fitted = torch.where(extent < _LOOSE_BOX * fitted.clamp_min(1), _OF_THE_BOX * extent, fitted)
    if isinstance(constraint, Integers):
        fitted = fitted.maximum(extent.clamp_max(1) * 0.5 / (_NEWTON_WIDTH if small else FIRST_WIDTH))
    return fitted if fitted.ndim or fitted == 0 else float(fitted)
