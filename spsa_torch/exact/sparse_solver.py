"""Large sparse systems ``A = D − α·P``, by the cheapest method that works."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import LinearOperator, SuperLU, bicgstab, lgmres, splu

_MOST_DIRECT_WORK = 1e9  # the size times the squared bandwidth: 1,000 states that all lead to each other
_TOLERANCE = 1e-13
_DEFLATED_ROUNDS, _DEFLATED_ITERATIONS = 3, 600


class SparseSolver:
    """Unless the matrix is small or its band narrow, it iterates first: a well-mixed chain's factors are dense.

    BiCGSTAB, with the slowest mode deflated, takes even a network of queues in heavy traffic. Where it stalls, LGMRES
    gets Gauss–Seidel sweeps as a preconditioner. Where that stalls too, the chain has small separators, and so its
    factors stay sparse.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, **direct: int) -> None:
        """`direct` holds `splu`'s options for a matrix that is factorised at once."""
        self.matrix = matrix
        self.triangles: tuple[SuperLU, SuperLU] | None = None
        size = matrix.shape[0]
        rows = np.repeat(np.arange(size, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
        band = int(np.abs(rows - matrix.indices).max(initial=0))
        self.factors = splu(matrix.tocsc(), **direct) if size * band**2 <= _MOST_DIRECT_WORK else None

    def __call__(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        solution = np.zeros_like(right)
        if self.factors is None and self.triangles is None:
            if (deflated := self._deflated(right, transposed)) is not None:
                return deflated
            lower, upper = (
                splu(part(self.matrix, format="csc"), permc_spec="NATURAL", diag_pivot_thresh=0)
                for part in (scipy.sparse.tril, scipy.sparse.triu)
            )
            self.triangles = lower, upper
        if self.factors is None:
            if self._iterate(right, solution, transposed):
                return solution
            self.factors = splu(self.matrix.tocsc())
        return self.factors.solve(right, "T" if transposed else "N")

    def _iterate(self, right: np.ndarray, solution: np.ndarray, transposed: bool) -> bool:
        """Improve `solution` in place, for as long as the rounds divide the error by 1.5 on average."""
        matrix = self.matrix.T if transposed else self.matrix
        preconditioner, directions = self._preconditioner(transposed), []  # type: ignore[var-annotated]
        allowed = 1.0
        while True:
            solution[:], _ = lgmres(
                matrix, right, solution, rtol=1e-15, maxiter=1, M=preconditioner, outer_v=directions
            )
            error = np.abs(matrix @ solution - right).max()
            scale = np.abs(solution).max() + np.abs(right).max()
            if error <= _TOLERANCE * scale:
                return True
            if not error <= allowed * scale:
                return False
            allowed = min(allowed / 1.5, 10 * error / scale)

    @np.errstate(all="ignore")
    def _deflated(self, right: np.ndarray, transposed: bool) -> np.ndarray | None:
        """None if it stalls.

        A's eigenvalue nearest zero belongs to a nearly constant vector. Stretching the constants, by a symmetric T,
        moves it to about 1. So the system that is solved has the matrix A·T, or its transpose.
        """
        matrix, leaks = self.matrix, self.matrix @ np.ones(len(right))
        if not leaks.max() > 0:
            return None
        stretch, solution = 1 / leaks.max() - 1, np.zeros_like(right)
        matrix = matrix.T if transposed else matrix

        def product(vector: np.ndarray) -> np.ndarray:
            if transposed:
                return matrix @ vector + stretch * (leaks @ vector) / len(vector)
            return matrix @ vector + stretch * (vector.sum() / len(vector)) * leaks

        system, residual = LinearOperator(matrix.shape, product, dtype=float), right
        # From zero, a right side that is constant or has one entry would make the recursion break down.
        guess = np.random.default_rng(0).standard_normal(len(right))
        zeros = self._zeros(right, transposed)
        for _ in range(_DEFLATED_ROUNDS):
            target = residual + transposed * stretch * residual.mean()
            if not (size := np.abs(target).max()):
                return solution
            step, failed = bicgstab(system, target / size, guess, rtol=1e-9, maxiter=_DEFLATED_ITERATIONS)
            solution += size * (step if transposed else step + stretch * step.mean())
            solution[zeros] = 0.0  # where the guess and the stretch leave rounding errors
            residual = right - matrix @ solution
            if np.abs(residual).max() <= _TOLERANCE * (np.abs(solution).max() + np.abs(right).max()) < np.inf:
                return solution
            if failed:
                break
        return None

    def _zeros(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        """The mask of the states with no path to a nonzero entry of `right` or, if transposed, from one."""
        if right.all() or not right.any():
            return right == 0
        graph = abs(self.matrix if transposed else self.matrix.T)
        return np.isinf(dijkstra(graph, indices=np.flatnonzero(right), unweighted=True, min_only=True))

    def _preconditioner(self, transposed: bool) -> LinearOperator:
        assert self.triangles is not None
        first, second = self.triangles[::-1] if transposed else self.triangles
        diagonal, side = self.matrix.diagonal(), "T" if transposed else "N"
        return LinearOperator(
            self.matrix.shape, lambda vector: second.solve(diagonal * first.solve(vector, side), side)
        )
