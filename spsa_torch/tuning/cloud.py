"""Where the probes of a round lie: an ellipsoid about a centre, which is also the trust region's shape."""

import math

import numpy as np

from spsa_torch.tuning.space import Space

_THINNEST = 0.05  # of the width in any direction, over that of the entries which it moves
_LEAST_STEP = 0.5  # of the width of a whole entry, so that the probes do not all round alike
_SLIDES = 30

TO_BOUND = 0.7
"""The share of the way to a bound that a probe, or a step that is not tested, may go, in case of a pole there."""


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

    @property
    def root_in_coordinates(self) -> np.ndarray:
        """The matrix that takes u to the free entries' coordinates."""
        return self.units[self.free, None] * self.root

    def z(self, points: np.ndarray) -> np.ndarray:
        return (self.space.coordinates(points) - self.origin) / self.units

    def points(self, z: np.ndarray) -> np.ndarray:
        return self.space.points(self.origin + z * self.units)

    def u(self, z: np.ndarray) -> np.ndarray:
        return z[..., self.free] @ self._whitening

    def from_u(self, u: np.ndarray) -> np.ndarray:
        """The z, with the entries last."""
        z = np.zeros((*u.shape[:-1], self.space.size))
        z[..., self.free] = u @ self.root
        return z

    def limits(self, z: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest z, if a real entry may go only `share` of the way from `z` to its bounds."""
        shares = np.where(self.space.whole, 1.0, share)
        return z + shares * (self.z(self.space.low) - z), z + shares * (self.z(self.space.high) - z)

    def directions(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, free entries): in u, in orthogonal sets. Each is as long as a probe lies from the centre."""
        frames = random.standard_normal((math.ceil(count / self.size), self.size, self.size))
        return np.linalg.qr(frames).Q.swapaxes(1, 2).reshape(-1, self.size)[:count] * self.size**0.5

    def probes(self, centre: np.ndarray, u: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Points that may be called, at about the offsets `u` from the z of a `centre`.

        Where a bound stops an entry the others make up for it, along the `gradients` (constraints, free entries) in u.
        Otherwise all the probes near a bound might lie on one side of a constraint.
        """
        z, (low, high) = centre + self.from_u(u), self.limits(centre, TO_BOUND)
        rows = gradients @ self.u(np.eye(self.space.size)).T
        wanted, inverse = z @ rows.T, np.linalg.pinv(rows)
        for _ in range(_SLIDES if len(rows) else 0):
            z = z.clip(low, high)
            z += (wanted - z @ rows.T) @ inverse.T
        return np.array([self.space.feasible(each)[0] for each in self.points(z.clip(low, high))])

    def moved(self, centre: np.ndarray, stretch: np.ndarray | None = None) -> "Cloud":
        """`stretch` is a matrix that is applied in u."""
        root = self.root_in_coordinates if stretch is None else self.root_in_coordinates @ stretch
        return Cloud(self.space, centre, root @ root.T)
