"""The recent measurements to which AutoSPSA fits its local model."""

from dataclasses import dataclass, field

import numpy as np

from spsa_torch.optim._auto_model import Measurements

_FARTHEST = 6.5  # the length in z beyond which a measurement is forgotten
_LARGEST = 1e30  # in `unit`, so that the model's powers of a loss do not overflow


def no_rows() -> np.ndarray:
    return np.empty(0)


@dataclass
class History:
    """A row for each measurement. `to_z` is the matrix that turns a move from the centre into the model's z."""

    points: np.ndarray = field(default_factory=no_rows)
    offsets: np.ndarray = field(default_factory=no_rows)  # from the centre of the point's own step
    losses: np.ndarray = field(default_factory=no_rows)  # less their step's median, in `unit`
    levels: np.ndarray = field(default_factory=no_rows)  # those medians
    steps: np.ndarray = field(default_factory=no_rows)
    outliers: np.ndarray = field(default_factory=no_rows)  # see `LocalModel`
    unit: float = 0.0  # it only keeps the numbers within range

    def __len__(self) -> int:
        return len(self.losses)

    def add(
        self, points: np.ndarray, losses: np.ndarray, step: int, centre: np.ndarray, to_z: np.ndarray
    ) -> float:
        """Add a step's measurements. Returns the factor by which that has changed every loss that is in `unit`."""
        near = _near(points, centre, to_z)
        near[2:] = True
        points, losses = points[near], losses[near]
        self.levels = np.append(self.levels, np.full(len(losses), np.median(losses)))
        losses = losses - self.levels[-1]
        typical, factor = float(np.abs(losses).mean()), 1.0
        if self.unit and typical:
            factor = min(max(self.unit / typical, 0.1), 10) ** 0.5
        self.unit = self.unit / factor or typical
        limit = _LARGEST * self.unit
        self.points = np.vstack([self.points.reshape(-1, len(centre)), points])
        self.offsets = np.vstack([self.offsets.reshape(-1, len(centre)), points - centre])
        self.losses = np.append(self.losses * factor, losses.clip(-limit, limit) / (self.unit or 1))
        self.steps = np.append(self.steps, np.full(len(losses), step))
        self.outliers = np.append(self.outliers * factor**2, np.zeros(len(losses)))
        return factor

    def forget(self, centre: np.ndarray, to_z: np.ndarray) -> bool:
        """Drop far and old measurements, but none of the last step. Returns whether any went for its age."""
        latest = self.steps == self.steps[-1]
        kept = latest | _near(self.points, centre, to_z)
        # Enough for a full quadratic in up to 15 dimensions. A fit's cost grows as the cube of this number.
        capacity = max(min(60 + 12 * len(centre), 180), 3 * latest.sum())
        full = bool(kept.sum() > capacity)
        if full:
            kept &= self.steps > self.steps[kept][-capacity - 1]
        self.points, self.offsets, self.losses = self.points[kept], self.offsets[kept], self.losses[kept]
        self.levels, self.steps, self.outliers = self.levels[kept], self.steps[kept], self.outliers[kept]
        return full

    def around(self, centre: np.ndarray, to_z: np.ndarray, reach: np.ndarray) -> Measurements:
        """The rows in the model's coordinates. `reach` is that of the probes on each parameter's axis."""
        moves, levels = self.points - centre, (self.levels - self.levels[-1]) / self.unit
        return Measurements(
            moves @ to_z.T, moves / reach, self.offsets @ to_z.T, self.steps, self.losses, levels
        )


def _near(points: np.ndarray, centre: np.ndarray, to_z: np.ndarray) -> np.ndarray:
    return np.linalg.norm((points - centre) @ to_z.T, axis=1) < _FARTHEST
