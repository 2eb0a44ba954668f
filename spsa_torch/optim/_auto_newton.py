"""AutoSPSA in few dimensions: the link between the optimizer's tensors, `TrustRegion` and `CompassSearch`."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from spsa_torch.optim._auto_compass import CompassSearch
from spsa_torch.optim._auto_method import AutoMethod, from_plain, to_plain
from spsa_torch.optim._auto_progress import ProgressTest
from spsa_torch.optim._auto_space import FlatParameters, joined, part
from spsa_torch.optim._auto_trust_region import FIRST_WIDTH, TrustRegion
from spsa_torch.optim._core import ProbingOptimizer, Use, add_to_grad
from spsa_torch.optim._estimators import Design, Probe
from spsa_torch.optim._layout import Piece

_FEWEST_PAIRS = 3  # a central, a plain and a wide one
_ROUNDING = 1e-6  # units, by which projecting a point that is within the constraint may move it


class Newton(AutoMethod):
    """Saves the trust region in the optimizer's memory, with what the parameters held after the last step."""

    def __init__(self, optimizer: ProbingOptimizer, pairs: int | None, space: FlatParameters) -> None:
        super().__init__(optimizer, pairs and max(pairs, _FEWEST_PAIRS))
        self.space, self._memory = space, optimizer._memory
        self._probes: np.ndarray | None = None  # of the next step
        saved = self._memory.get("compass")
        self._compass = None if saved is None else from_plain(CompassSearch, saved)
        if "trust_region" in self._memory:
            self.region = from_plain(TrustRegion, self._memory["trust_region"])
            projected = space.project(self.region.centre)  # the constraint may be a new one
            if (np.abs(projected - self.region.centre) > _ROUNDING * space.units).any():
                self.region.centre = projected
        else:
            point = space.read()
            self.region = TrustRegion.start(point, np.diag(FIRST_WIDTH * space.units * math.sqrt(len(point))))
            self._memory["held"] = torch.from_numpy(point)
        self.save()

    def save(self) -> None:
        self._memory["trust_region"] = to_plain(self.region)
        self._memory["compass"] = to_plain(self._compass)
        self._probes = None

    def design(self) -> Design:
        held = self.space.read()
        moved = held - self._memory["held"].numpy()
        if moved.any():
            if not np.isfinite(moved).all():
                raise ValueError("a parameter holds a NaN or an infinity")
            self._end_search()
            self.region.shift(moved)
            self.region.centre = self.space.project(self.region.centre)
            self._memory["held"] = torch.from_numpy(held)
            self.save()
        if self._probes is None and self._compass:
            count = self.region.pair_count(self.space.dimension, self._pairs)
            self._probes = self._compass.probes(self.space, count)
        elif self._probes is None:
            self._probes = self.region.probes(self.space, self._pairs, self._optimizer._progress.seed)
        self._complete = self.space.complete(self._probes)
        return _design(len(self._probes))

    def visit(self, piece: Piece, probe: Probe) -> None:
        self._optimizer._restorer.save(piece)
        row = 2 * probe.direction + (probe.multiple < 0)
        piece.live.copy_(part(piece, self._complete[row]))

    def asked(self, piece: Piece, design: Design) -> Tensor:
        return part(piece, self._complete).to(piece.live.device, piece.parameter.dtype, copy=True)

    def can_step(self, design: Design, finite: np.ndarray) -> bool:
        return bool(finite.sum() > 2)

    def update(self, design: Design, losses: np.ndarray, use: Use, skipped: bool) -> None:
        space, probes = self.space, self._probes
        assert probes is not None
        stepping = use == "step"
        if not stepping and not skipped:
            self._add_to_grads(self._difference_gradient(probes, losses), use)
        lr = space.per_entry(float(piece.group["lr"]) for piece in space.pieces) if stepping else None
        tilt = self._changes_to_grads() if stepping else None
        # A search compares the losses themselves, so it can follow neither a changed gradient nor a lowered lr.
        searchable = lr is not None and (lr >= 1).all() and tilt is None
        if self._compass:
            self.region.deterministic &= bool(losses[1] == self._compass.lowest or np.isnan(losses[1]))
            if searchable and self.region.deterministic:
                self._compass.observe(probes, losses)
            if not (searchable and self.region.deterministic) or self._compass.finished:
                self._end_search()
        else:
            self.region.observe(space, probes, losses, lr, tilt)
            if searchable and self.region.search_is_due:
                moves = np.linalg.norm(self.region.shape, axis=1)
                self._compass = CompassSearch.start(space, self.region.best, self.region.best_loss, moves)
        if stepping and not skipped:
            self._write(self._compass.best if self._compass else self.region.recommended)
        self.save()

    def gains(self) -> dict[str, float]:
        region, first = self.region, self.space.pieces[0]
        shape = region.probe_shape(self.space)
        reach = self.space.complete(np.square(shape).mean(1), np.zeros(self._layout.size))
        trace = abs(np.trace(region.hessian)) * region.history.unit if region.hessian.size else 0.0
        return {
            "lr": float(first.group["lr"] / trace) if trace else 0.0,
            "perturbation": math.sqrt(part(first, reach).mean()),
            # From repeats at the centre. The fit cannot resolve noise that very wide probes have drowned.
            "noise": math.sqrt(math.pi) / 2 * self.scatter,
        }

    @property
    def progress(self) -> ProgressTest:
        return self.region.progress

    @property
    def blind(self) -> bool:
        return self.region.blind

    @property
    def scatter(self) -> float:
        return float(self.region.departures[0])

    @property
    def searching(self) -> bool:
        return self._compass is not None

    def return_to_best(self) -> None:
        self._end_search()
        self.region.answer = self.region.best
        self._write(self.region.best)
        self.save()

    def _end_search(self) -> None:
        if self._compass:
            self.region.conclude(self._compass)
        self._compass = None

    def _write(self, point: np.ndarray) -> None:
        held = self.space.rounded(self.space.project(point))
        complete = self.space.complete(held)
        for piece in self.space.pieces:
            piece.live.copy_(part(piece, complete))
            self._optimizer._restorer.commit(piece)
        self._memory["held"] = torch.from_numpy(held)

    def _difference_gradient(self, probes: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """SPSA's estimate from this step alone, since the next call of `backward` may be for another loss."""
        shape = self.region.probe_shape(self.space)
        with np.errstate(all="ignore"):
            differences = (losses[2::2] - losses[3::2])[:-1]  # the wide pair would add bias
        usable = np.isfinite(differences)
        spans = np.linalg.solve(shape, (probes[2::2] - probes[3::2])[:-1][usable].T).T
        slopes, _, rank, _ = np.linalg.lstsq(spans, differences[usable], rcond=1e-3)
        return np.linalg.solve(shape.T, slopes) * len(shape) / max(rank, 1)

    def _add_to_grads(self, gradient: np.ndarray, use: Use) -> None:
        complete = self.space.complete(self._sign * gradient, np.zeros(self._layout.size))
        for piece in self.space.pieces:
            add_to_grad(piece, part(piece, complete).to(piece.live.device, piece.dtype), 1.0)
        if use == "accumulate":
            self._memory["accumulated"] = self._memory.get("accumulated", 0) + torch.from_numpy(complete)

    def _changes_to_grads(self) -> np.ndarray | None:
        """What the user has added to ``.grad`` since ``tell(step=False)``, whose losses the model already has."""
        written = self._memory.pop("accumulated", None)
        if written is None or not self._optimizer._progress.accumulated:
            return None
        grads = joined(
            torch.zeros(piece.shape) if piece.parameter.grad is None else piece.of(piece.parameter.grad)
            for piece in self.space.pieces
        )
        return self._sign * (grads - written.numpy())[self.space.movable]


@cache
def _design(probes: int) -> Design:
    """Only a numbering: probe (k, ±1) is row 2k or 2k + 1 of the trust region's."""
    return Design(probes // 2, tuple(Probe(k, side) for k in range(probes // 2) for side in (1, -1)))
