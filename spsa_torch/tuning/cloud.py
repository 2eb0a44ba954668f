"""Where the probes of a round lie: an ellipsoid about a centre, which is also the trust region's shape."""

import numpy as np

from spsa_torch.tuning.space import Space

_THINNEST = 0.05  # of the width in any direction, over that of the entries which it moves
_LEAST_STEP = 0.5  # of the width of a whole entry, so that the probes do not all round alike


class Cloud:
    """`spread` is the covariance of the free entries' coordinates. It is fitted to the equations and the whole numbers.

    There are two systems of coordinates. In z, each of the search's coordinates is measured from the centre in its own
    standard deviations, which are the `units`. In u, which has only the free entries, the covariance is the identity.
    """

    def __init__(self, space: Space, centre: np.ndarray, spread: np.ndarray) -> None:
        self.space, self.centre = space, centre
        self.origin = space.coordinates(centre)
        self.free = free = space.low < space.high
        self.size = int(free.sum())
        rates = np.where(space.log, centre, 1.0)  # of the values, per unit of the coordinates
        steps = space.whole * np.where(space.log, np.log1p(1 / np.maximum(centre, 1)), 1.0)
        least = np.maximum(_THINNEST * np.sqrt(spread.diagonal()), _LEAST_STEP * steps[free])
        least = np.maximum(least, 1e-9 * np.maximum(np.abs(self.origin), 1e-3 * space.units)[free])
        normals = (space.polytope.rows[space.polytope.equal] * rates)[:, free]
        across = spread @ normals.T
        spread = spread - across @ np.linalg.pinv(normals @ across, 1e-10) @ across.T
        strengths, axes = np.linalg.eigh(spread / np.outer(least, least))
        spread = (axes * strengths.clip(1)) @ axes.T * np.outer(least, least)

        self.units = np.ones(space.size)
        self.units[free] = units = np.sqrt(spread.diagonal())
        strengths, axes = np.linalg.eigh(spread / np.outer(units, units))
        self.root = (axes * strengths**0.5) @ axes.T
        """The symmetric matrix that takes u to the free entries of z."""
        self._whitening = (axes * strengths**-0.5) @ axes.T

    @classmethod
    def about(cls, space: Space, centre: np.ndarray, coordinates: np.ndarray) -> "Cloud":
        """As wide in each entry as the rows of `coordinates` lie from the centre."""
        squares = np.square(coordinates - space.coordinates(centre)).mean(0)
        squares = np.maximum(squares, (1e-3 * space.units) ** 2 * (squares < 1e-20 * space.units**2))
        return cls(space, centre, np.diag(squares[space.low < space.high]))

    @property
    def reach(self) -> float:
        """How far a step may go in u, where a probe lies at about the root of the dimension."""
        return 1 + 0.7 * self.size**0.5

    def z(self, points: np.ndarray) -> np.ndarray:
        return (self.space.coordinates(points) - self.origin) / self.units

    def points(self, z: np.ndarray) -> np.ndarray:
        return self.space.points(self.origin + z * self.units)

    def u(self, z: np.ndarray) -> np.ndarray:
        return z[..., self.free] @ self._whitening

    def from_u(self, u: np.ndarray) -> np.ndarray:
        """The z (points, entries)."""
        z = np.zeros((len(u), self.space.size))
        z[:, self.free] = u @ self.root
        return z

    def limits(self, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest z, if a real entry may go only `share` of the way to its bounds."""
        shares = np.where(self.space.whole, 1.0, share)
        return shares * self.z(self.space.low), shares * self.z(self.space.high)

    def moved(self, centre: np.ndarray, stretch: np.ndarray | None = None) -> "Cloud":
        """`stretch` is a matrix that is applied in u."""
        root = self.units[self.free, None] * self.root
        root = root if stretch is None else root @ stretch
        return Cloud(self.space, centre, root @ root.T)
