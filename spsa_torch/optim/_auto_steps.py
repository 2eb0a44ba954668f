"""The steps among which AutoSPSA's trust region chooses, and how moves are kept within a constraint."""

import numpy as np

from spsa_torch.optim._auto_space import FlatParameters

_DAMPINGS = np.array([0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 16])  # of the candidate steps, over |g|
# The share of the way to a bound that a probe or a step may go, in case the loss has a pole there.
_TO_BOUND = 0.7
_ADMM_ITERATIONS = 30


def kept_inside(space: FlatParameters, centre: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Moves from the centre, cut short where they would come too near the edge of the constraint."""
    return _TO_BOUND * (space.project(centre + moves / _TO_BOUND) - centre)


def candidate_steps(
    space: FlatParameters,
    centre: np.ndarray,
    shape: np.ndarray,
    gradient: np.ndarray,
    curvatures: np.ndarray,
    axes: np.ndarray,
) -> np.ndarray:
    """Levenberg-Marquardt steps, from Newton's to a short one along the gradient, each within the constraint.

    The gradient, and the Hessian's eigenvalues and eigenvectors, are in z, where a move is ``shape @ z``.
    """
    damped = curvatures + np.linalg.norm(gradient) * _DAMPINGS[:, None]
    steps = -(gradient @ axes / damped) @ (shape @ axes).T
    units = space.projection_units(np.linalg.norm(shape, axis=1))
    if np.abs((kept_inside(space, centre, steps) - steps) / units).max() < 1e-6:
        return steps
    # Projecting a Newton step would come to rest beside the optimum. ADMM minimises the model within the
    # constraint, and needs only the projection (Boyd et al., "Distributed Optimization and Statistical
    # Learning via the Alternating Direction Method of Multipliers", 2011).
    basis, penalty = shape @ axes / units[:, None], damped.mean(1, keepdims=True)
    systems = penalty[..., None] * (basis.T @ basis) + damped[..., None] * np.eye(space.dimension)
    solvers, slopes = basis @ np.linalg.inv(systems), gradient @ axes
    feasible = dual = np.zeros_like(steps)
    for _ in range(_ADMM_ITERATIONS):
        wanted = (solvers @ (penalty * ((feasible - dual) @ basis) - slopes)[..., None])[..., 0] + dual
        feasible = kept_inside(space, centre, wanted * units) / units
        dual = wanted - feasible
    return feasible * units
