"""AutoSPSA in many dimensions: the passes over the tensors. The rules for the gains are in `_auto_gains`.

The probes lie around a centre, and the parameters hold a running average of the centres. A parameter's state has
its `unit`, the `offset` from the average to the centre, and the `best` average so far. In low-memory mode it has
only the unit, and the parameters are the centre.

A run of up to 256 parameters can measure each of them many times over. So it also learns their scales, and its checks
search the line through the average and the centre, which acts as momentum. On larger networks that search was greedy.
They keep their `start`, and search the line through that and the centre.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from spsa_torch.optim._auto_gains import NEAR, WIDE, Gains, Pair
from spsa_torch.optim._auto_method import AutoMethod, from_plain, to_plain
from spsa_torch.optim._auto_progress import ProgressTest
from spsa_torch.optim._auto_scaling import Scaling
from spsa_torch.optim._auto_space import joined, part
from spsa_torch.optim._constraints import Box, Simplex, Size
from spsa_torch.optim._core import PROBES, ProbingOptimizer, Use, add_to_grad
from spsa_torch.optim._estimators import Design, Probe
from spsa_torch.optim._layout import Piece
from spsa_torch.optim._restoring import InPlaceRestorer

# The last probes of a check lie along none of the step's directions.
_AVERAGE, _BEST = _COMPARISON = Probe(-1, 1.0), Probe(-1, -1.0)
_AHEAD, _BEHIND = _LINE = Probe(-2, 1.0), Probe(-2, -1.0)  # through the centre, along `_way`
_SCALED_DIRECTIONS = 4  # of a step, where their levels are compared
_CHECK_PAIRS = 7  # where a check has several directions
_LEAST_ROOM = 0.1  # the share of its width that an entry keeps on a bound
_UNAVERAGED_GAIN = 0.25  # the highest in low-memory mode, where no average takes the noise out of the steps


class FirstOrder(AutoMethod):
    def __init__(self, optimizer: ProbingOptimizer, pairs: int | None) -> None:
        super().__init__(optimizer, pairs)
        self._memory, self._low_memory = optimizer._memory, optimizer._low_memory
        # Both work on the saved data itself.
        self._gains, self._progress = Gains(**self._memory["gains"]), ProgressTest(**self._memory["progress"])
        self._memory |= {"gains": vars(self._gains), "progress": vars(self._progress)}
        self._scaling: Scaling | None = None
        self._scales: dict[Piece, Tensor] = {}
        if self._layout.coverage < 1:  # the directions are `Halves`
            fresh = {"evidence": torch.zeros(self._layout.size, dtype=torch.float64)}
            self._scaling = from_plain(Scaling, self._memory.get("scaling", fresh))
            self._rescale(self._scaling)
        if self._low_memory:
            self._gains.gain = min(self._gains.gain, _UNAVERAGED_GAIN)
        else:
            for piece in self._layout.pieces:
                optimizer._tensor(piece, "best", start=piece.parameter)
                if not self._scaling:
                    optimizer._tensor(piece, "start", start=piece.parameter)

    def design(self) -> Design:
        gains, pairs = self._gains, self._pairs
        if not gains.checking:
            return _design(pairs or (_SCALED_DIRECTIONS if self._scaling else 1), None)
        last: tuple[Probe, ...] = _LINE + _COMPARISON
        if self._low_memory:
            last = ()
        elif pairs and pairs < 5:  # there is no room for both
            last = _LINE if gains.checks % 2 else _COMPARISON
        # Early checks are so frequent that one direction each would leave most probes to the checks themselves.
        if not pairs and (self._scaling or (gains.settling and not self._low_memory)):
            pairs = _CHECK_PAIRS
        # A check's pairs take the place of directions, so that a pool of workers always gets as many probes.
        return _design(max(1, (pairs or 1) - 2 - len(last) // 2), last)

    def visit(self, piece: Piece, probe: Probe) -> None:
        restorer = self._optimizer._restorer
        if isinstance(restorer, InPlaceRestorer):
            number = self._optimizer._progress.drawn + probe.direction
            restorer.shift(piece, number, probe.multiple * float(self._width(piece)))
            return
        held = restorer.save(piece)
        if not piece.plain or probe.direction < 0:
            piece.live.copy_(self._point(piece, held, probe))
        elif probe.multiple > 0:
            centre = torch.add(held, self._offset(piece), out=piece.live)
            _add(centre, self._signs(piece, probe), self._width(piece), probe.multiple)
        else:  # from the pair's first probe, which saves reading two copies of the parameters
            _add(piece.live, self._signs(piece, probe), self._width(piece), 2 * probe.multiple)

    def asked(self, piece: Piece, design: Design) -> Tensor:
        if not piece.plain or self._low_memory:
            return torch.stack([self._point(piece, piece.live, probe) for probe in design.probes])
        # All at once, and rounded just as `visit` rounds them.
        firsts = [probe for probe in design.probes[::2] if probe.direction >= 0]
        signs = self._layout.signs(piece, self._optimizer._progress.drawn, design.directions)
        width, centre = self._width(piece), piece.live + self._offset(piece)
        points = centre.expand(len(design.probes), *piece.shape).clone()
        count = design.directions
        _add(points[0 : 2 * count : 2], signs, width, 1.0)
        _add(points[1 : 2 * count : 2].copy_(points[0 : 2 * count : 2]), signs, width, -2.0)
        for pair, probe in enumerate(firsts[count:], count):
            _add(points[2 * pair], signs[0], width, probe.multiple)
            _add(points[2 * pair + 1].copy_(points[2 * pair]), signs[0], width, -2 * probe.multiple)
        for row in range(2 * len(firsts), len(points)):
            points[row] = self._point(piece, piece.live, design.probes[row])
        return points

    def can_step(self, design: Design, finite: np.ndarray) -> bool:
        count = 2 * design.directions
        return bool((finite[0:count:2] & finite[1:count:2]).any())

    def update(self, design: Design, losses: np.ndarray, use: Use, skipped: bool) -> None:
        gains, count, values = self._gains, design.directions, losses.tolist()
        pairs = [Pair(a / 2 - b / 2, a / 2 + b / 2) for a, b in zip(values[::2], values[1::2], strict=True)]
        pairs = gains.screened(pairs)
        measured = [pair for pair in pairs[:count] if pair.usable]
        if not measured:
            if gains.fail() and not self._low_memory:
                for piece in self._layout.pieces:
                    self._offset(piece).mul_(0.5)
            return
        gains.observe(measured)
        at_centre, factor, unchecked = math.nan, 1.0, gains.unchecked
        if len(pairs) > count and pairs[0].usable and pairs[count].usable:
            at_centre, factor = gains.check(measured, pairs[count], pairs[count + 1])
        differences = [pair.difference if pair.usable else 0.0 for pair in pairs[:count]]
        testing = not math.isnan(at_centre) and (self._low_memory or design.probes[-1] == _BEST)
        if use != "step":
            self._add_to_grads(np.array(differences) / (len(measured) * self._layout.coverage))
        elif not testing or self._keeps_ground(at_centre, *values[-2:]):
            onward = 0.0
            if not math.isnan(at_centre) and _AHEAD in design.probes:
                search = gains.extrapolation if self._scaling else gains.rescaling
                onward = search(pairs[count + 2], at_centre)
            if not (math.isnan(at_centre) or self._scaling):
                onward -= gains.shrinkage(unchecked)
            self._step(np.array([gains.clipped(each) for each in differences]), onward)
            if self._scaling and len(measured) == count > 1:
                self._learn_scales(self._scaling, measured)
        else:
            self.return_to_best()
            gains.back_off()
        gains.resize(factor)
        if gains.checking and not self._low_memory:
            gains.lead = self._lead()

    def gains(self) -> dict[str, float]:
        piece = self._layout.pieces[0]
        perturbation = float(torch.as_tensor(self._width(piece), dtype=torch.float64).square().mean().sqrt())
        return {
            "lr": float(piece.group["lr"]) * self._gains.rate() * self._layout.coverage * perturbation**2,
            "perturbation": perturbation,
            "noise": math.sqrt(2) * self._gains.noise,
        }

    @property
    def progress(self) -> ProgressTest:
        return self._progress

    @property
    def blind(self) -> bool:
        return self._gains.blind

    @property
    def scatter(self) -> float:
        return 2 * self._gains.noise

    def return_to_best(self) -> None:
        for piece in () if self._low_memory else self._layout.pieces:
            best = self._best(piece)
            self._optimizer._store(piece, piece.constraint.project(best))
            self._offset(piece).zero_()

    def _keeps_ground(self, at_centre: float, at_average: float, at_best: float) -> bool:
        """Compare the parameters with the best ones so far, over about the last fifth of the checks."""
        fewest = max(3, self._gains.checks // 5)
        if self._low_memory:
            # There is no best point to measure again, so its old losses stand in, one after another.
            recent = self._memory["recent_losses"] = [*self._memory.get("recent_losses", ()), at_centre][
                -fewest:
            ]
            record = self._memory.setdefault("best_losses", [])
            if len(record) < 3:
                record.append(at_centre)
                return True
            verdict = self._progress.record(at_centre, record[self._gains.checks % len(record)], fewest)
            if verdict is not None:  # after a setback, so that one is not counted again and again
                self._memory["best_losses"] = list(recent)
            return verdict != "worse"
        self._gains.adapt_gain(at_centre, at_average, at_best)
        verdict = self._progress.record(at_average, at_best, fewest)
        if verdict == "better":
            for piece in self._layout.pieces:
                self._best(piece).copy_(self._optimizer._restorer.original(piece))
        return verdict != "worse"

    def _learn_scales(self, scaling: Scaling, pairs: list[Pair]) -> None:
        pieces, first, count = self._layout.pieces, self._optimizer._progress.drawn, len(pairs)
        directions = [
            self._layout.signs(piece, first, count).flatten(1).numpy(force=True) for piece in pieces
        ]
        # An entry whose probes a constraint has changed says nothing about its scale.
        adjustable = joined(
            torch.as_tensor(
                piece in self._scales and (piece.free or self._width(piece) == self._wanted(piece))
            ).expand(piece.shape)
            for piece in pieces
        )
        scaling.learn(np.hstack(directions), self._gains.excess_curvatures(pairs), adjustable)
        self._rescale(scaling)

    def _rescale(self, scaling: Scaling) -> None:
        self._memory["scaling"], scales = to_plain(scaling), scaling.scales
        self._scales = {
            piece: part(piece, scales).to(piece.live.device, piece.dtype)
            for piece in self._layout.pieces
            if not piece.integer and not isinstance(piece.constraint, Simplex)
        }

    def _lead(self) -> float:
        """The length of `_way`, over the distance from the centre to a probe."""
        lengths = []
        for piece in self._layout.pieces:
            held = self._optimizer._restorer.original(piece)
            offset, width = self._way(piece, held), self._width(piece, held)
            if isinstance(width, Tensor):
                offset, width = torch.where(width > 0, offset / width, 0.0), 1.0
            lengths.append(float(offset.norm()) / width)
        return math.hypot(*lengths) / math.sqrt(self._layout.size * self._layout.coverage)

    def _step(self, differences: np.ndarray, onward: float) -> None:
        """Step against these differences, and by `onward` times `_way`."""
        optimizer, restorer = self._optimizer, self._optimizer._restorer
        rate, share = self._gains.rate(len(differences)), self._gains.averaging(len(differences))
        for piece in self._layout.pieces:
            held = restorer.original(piece)
            width, lr = self._width(piece, held), float(piece.group["lr"])
            move, factor = self._combined(piece, -lr * rate * differences)
            if optimizer._progress.accumulated and piece.parameter.grad is not None:
                grad = piece.of(piece.parameter.grad).to(piece.dtype)
                move, factor = (
                    factor * move - self._sign * lr * rate * self._layout.coverage * width * grad,
                    1.0,
                )
            if self._low_memory:
                moved = _add(held if piece.plain else held.to(piece.dtype), move, width, factor)
                if not piece.plain:
                    optimizer._store(piece, _feasible(piece, moved))
                continue
            offset = self._offset(piece)
            if onward:
                offset.add_(self._way(piece, held), alpha=min(lr, 1) * onward)
            if piece.plain:
                torch.add(held, _add(offset, move, width, factor), alpha=share, out=piece.live)
                restorer.commit(piece)
                offset.mul_(1 - share)
                continue
            average = self._average(piece, held)
            centre = _feasible(piece, _add(average + offset, move, width, factor))
            average = piece.constraint.project(average.lerp(centre, share))
            optimizer._store(piece, average)
            if piece.integer:
                optimizer._tensor(piece, "average").copy_(average)
            torch.sub(centre, average if piece.integer else piece.live, out=offset)

    def _add_to_grads(self, differences: np.ndarray) -> None:
        for piece in self._layout.pieces:
            width = self._width(piece, self._optimizer._restorer.original(piece))
            total, factor = self._combined(piece, self._sign * differences)
            add_to_grad(piece, (total * factor / width).nan_to_num_(0.0, 0.0, 0.0), 1.0)

    def _combined(self, piece: Piece, weights: np.ndarray) -> tuple[Tensor, float]:
        """The weighted sum of the step's directions, as a tensor that is not to be changed and a factor."""
        first = self._optimizer._progress.drawn
        if len(weights) == 1:
            return self._layout.direction(piece, first), float(weights[0])
        return self._layout.combination(piece, first, weights), 1.0

    def _point(self, piece: Piece, held: Tensor, probe: Probe) -> Tensor:
        """A probe of any piece: constrained, whole or in half precision."""
        width = self._width(piece, held)
        if probe.direction >= 0:
            centre, signs = self._centre(piece, held), probe.multiple * self._signs(piece, probe)
        elif piece.free and probe in _COMPARISON:
            return held if probe == _AVERAGE else self._best(piece)
        else:
            centre = self._best(piece) if probe == _BEST else self._average(piece, held)
            if probe in _LINE:
                stretch = probe.multiple * self._gains.stretch
                centre = (centre + self._offset(piece)).add_(self._way(piece, held), alpha=stretch)
            if piece.plain:
                return centre
            signs = torch.zeros_like(centre)
        if piece.integer:
            return piece.constraint.project(centre + width * signs).round()
        if isinstance(box := piece.constraint, Box):
            # Step in from a bound, since a clipped pair would take the slope for curvature.
            centre = centre.clamp(box.low + WIDE * width, box.high - WIDE * width)
        point = piece.constraint.perturb(centre, WIDE * width, signs[None] / WIDE)[0]
        return self._optimizer._rounded(piece, _feasible(piece, point) if piece.half else point, PROBES)

    def _wanted(self, piece: Piece) -> Size:
        """How far each entry would be probed without a constraint."""
        unit = self._optimizer.state[piece.parameter]["unit"]
        if isinstance(unit, Tensor):
            unit = piece.of(unit).to(piece.live.device, piece.dtype)
        return self._gains.width * unit * self._scales.get(piece, 1.0)

    def _width(self, piece: Piece, held: Tensor | None = None) -> Size:
        """How far each entry is probed. `held` is the piece's value, if it may be at a probe."""
        width = self._wanted(piece)
        if piece.free:
            # Most half-precision weights can gain and lose a power of two without rounding.
            return 2.0 ** round(math.log2(width)) if self._low_memory and piece.half else width
        width = torch.as_tensor(width, dtype=piece.dtype, device=piece.live.device)
        if isinstance(piece.constraint, Simplex):  # it allows no wider probes
            return width.clamp_max(1 / (8 * WIDE * piece.shape[-1])).expand(piece.shape)
        if not isinstance(box := piece.constraint, Box):
            return width
        if piece.integer:
            return torch.where(width > 0, width.clamp_min(0.5), 0.0)
        centre = self._centre(piece, piece.live if held is None else held)
        room = torch.minimum(centre - box.low, box.high - centre) / (WIDE + 1)
        width = width.minimum((box.high - box.low) / (2 * WIDE))
        return room.clamp(_LEAST_ROOM * width, width)

    def _signs(self, piece: Piece, probe: Probe) -> Tensor:
        return self._layout.direction(piece, self._optimizer._progress.drawn + probe.direction)

    def _offset(self, piece: Piece) -> Tensor:
        return self._optimizer._tensor(piece, "offset")

    def _way(self, piece: Piece, held: Tensor) -> Tensor:
        """To the centre: from the average in a small model, and from the start in a large one."""
        if self._scaling:
            return self._offset(piece)
        way = self._centre(piece, held).sub_(self._optimizer._tensor(piece, "start"))
        wanted = self._wanted(piece)  # an entry whose scale is zero stays wherever the user has put it
        return way.mul_(wanted > 0) if isinstance(wanted, Tensor) else way

    def _best(self, piece: Piece) -> Tensor:
        return self._optimizer._tensor(piece, "best")

    def _centre(self, piece: Piece, held: Tensor) -> Tensor:
        return held.to(piece.dtype) if self._low_memory else self._average(piece, held) + self._offset(piece)

    def _average(self, piece: Piece, held: Tensor) -> Tensor:
        """The real number behind a parameter that holds it rounded, unless something else has moved that."""
        held = held.to(piece.dtype)
        if not piece.integer or "average" not in self._optimizer.state[piece.parameter]:
            return held
        average = self._optimizer._tensor(piece, "average")
        return torch.where(average.round() == held, average, held)


@cache
def _design(directions: int, last: tuple[Probe, ...] | None) -> Design:
    """A check has a near and a wide pair, and then the `last` probes. None makes a plain step."""
    pairs = [(direction, 1.0) for direction in range(directions)]
    pairs += [] if last is None else [(0, NEAR), (0, WIDE)]
    probes = [Probe(direction, side * multiple) for direction, multiple in pairs for side in (1, -1)]
    return Design(directions, (*probes, *(last or ())))


def _add(target: Tensor, direction: Tensor, width: Size, multiple: float) -> Tensor:
    """Add so many widths along a direction, in place."""
    if isinstance(width, Tensor):
        return target.addcmul_(direction, width, value=multiple)
    return target.add_(direction, alpha=multiple * width)


def _feasible(piece: Piece, point: Tensor) -> Tensor:
    """The nearest point within the constraint, and within the range of a half-precision format."""
    if piece.half:
        limit = torch.finfo(piece.parameter.dtype).max
        point = point.clamp(-limit, limit)
    return piece.constraint.project(point)
