"""The cheapest point on a `Surface`. Nothing here calls the user's function."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize

from spsa_torch.tuning.cloud import TO_BOUND, Cloud

# From z (points, entries) to (points, columns): a cost, and then values that must not be positive.
Outlook = Callable[[np.ndarray], np.ndarray]

_PENALTY = 100.0  # per unit of excess; the surface's columns are scaled so that their multipliers are about 1
_STEP = 1e-3  # of the central differences
_MOST_MOVES = 8  # to a neighbour, from each start


def relaxed_optimum(cloud: Cloud, outlook: Outlook) -> np.ndarray:
    """Within reach of the centre and short of the bounds, with whole entries taken for real ones."""
    return _solve(cloud, outlook, cloud.centre, cloud.free, TO_BOUND)


def cheapest(
    cloud: Cloud, outlook: Outlook, tried: np.ndarray, round_again: bool, share: float
) -> np.ndarray:
    """A point that may be called, near the best of those `tried`. If none is feasible, one that comes near to it.

    Where there are both real and whole entries, the whole ones change only if `round_again`. A real entry goes
    at most a `share` of the way to its bounds.
    """
    space, free = cloud.space, cloud.free
    real = free & ~space.whole

    def best(points: list[np.ndarray] | np.ndarray) -> np.ndarray:
        values = outlook(cloud.z(np.array(points)))
        return points[int((values[:, 0] + _PENALTY * values[:, 1:].max(1).clip(0)).argmin())]

    def relaxed(point: np.ndarray, moving: np.ndarray) -> np.ndarray:
        return space.feasible(_solve(cloud, outlook, point, moving, share))[0]

    def descended(point: np.ndarray) -> np.ndarray:
        for _ in range(_MOST_MOVES):
            point, before = best(np.vstack([point, space.neighbours(point)])), point
            if np.array_equal(point, before):
                break
        return point

    start = best(tried)
    if not real.any():
        return best([descended(start), descended(relaxed(start, free))])
    starts = [start]
    if round_again and (free & space.whole).any():
        starts.append(relaxed(start, free))
        starts += list(space.neighbours(starts[-1])[:4])
    return best([start, *(relaxed(point, real) for point in starts)])


def _solve(cloud: Cloud, outlook: Outlook, point: np.ndarray, moving: np.ndarray, share: float) -> np.ndarray:
    """By SLSQP. The unknowns are the moving entries of z, and last the largest excess, which is penalised."""
    space, origin, size = cloud.space, cloud.z(point), int(moving.sum())
    polytope, radius = space.polytope, cloud.reach
    stencil = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    used = (polytope.rows[:, moving] != 0).any(1)
    rows, limits = polytope.rows[used], polytope.limits[used]
    lengths = np.linalg.norm(rows * cloud.units * np.where(space.log, point, 1), axis=1)
    memory: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def evaluate(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost and the values that must not be negative, with their Jacobian."""
        if (key := unknowns.tobytes()) not in memory:
            z = np.tile(origin, (len(stencil), 1))
            z[:, moving] = unknowns[:-1] + stencil
            values = outlook(z)
            coordinates = cloud.origin + z * cloud.units
            room = (limits - np.exp(coordinates, out=coordinates, where=space.log) @ rows.T) / lengths + 1e-9
            within = radius - np.square(cloud.u(z - origin)).sum(1, keepdims=True) / radius
            values = np.hstack(
                [values[:, :1] + _PENALTY * unknowns[-1], unknowns[-1] - values[:, 1:], room, within]
            )
            slopes = (values[1 : size + 1] - values[size + 1 :]).T / (2 * _STEP)
            by_excess = np.r_[_PENALTY, np.ones(values.shape[1] - len(rows) - 2), np.zeros(len(rows) + 1)]
            memory[key] = values[0], np.column_stack([slopes, by_excess])
        return memory[key]

    low, high = cloud.limits(origin, share)
    low, high = np.maximum(low, origin - radius), np.minimum(high, origin + radius)
    # SLSQP warns when it has clipped a step to the bounds.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = scipy.optimize.minimize(
            lambda unknowns: evaluate(unknowns)[0][0],
            np.append(origin[moving], outlook(origin[None])[0, 1:].max().clip(0)),
            jac=lambda unknowns: evaluate(unknowns)[1][0].copy(),  # SLSQP misreads an array with strides
            method="SLSQP",
            bounds=scipy.optimize.Bounds(np.append(low[moving], 0), np.append(high[moving], np.inf)),
            constraints={
                "type": "ineq",
                "fun": lambda x: evaluate(x)[0][1:],
                "jac": lambda x: evaluate(x)[1][1:],
            },
            options={"maxiter": 25, "ftol": 1e-7},
        ).x
    if not np.isfinite(found).all():
        return point
    z = origin.copy()
    z[moving] = found[:-1]
    return np.where(moving, cloud.points(z), point)
