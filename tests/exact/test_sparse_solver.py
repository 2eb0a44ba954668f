import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import splu

from spsa_torch.exact import sparse_solver
from spsa_torch.exact.sparse_solver import SparseSolver


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    """These systems are small enough for a direct solve, which gives the answers."""
    monkeypatch.setattr(sparse_solver, "_MOST_DIRECT_WORK", 0)


@pytest.mark.parametrize("transposed", [False, True])
def test_three_slow_queues_with_a_discount_near_one_need_no_factors(transposed):
    size, discount = 12, 1 - 1e-7
    queue = scipy.sparse.diags_array([0.52, 0.48], offsets=[-1, 1], shape=(size, size)).tolil()
    queue[0, 0], queue[-1, -1] = 0.52, 0.48
    moves = scipy.sparse.kronsum(scipy.sparse.kronsum(queue, queue), queue) / 3
    system = scipy.sparse.csr_array(scipy.sparse.eye_array(size**3) - discount * moves)
    right, solver = np.random.default_rng(0).random(size**3), SparseSolver(system)
    dense = np.linalg.solve((system.T if transposed else system).toarray(), right)
    assert solver(right, transposed) == pytest.approx(dense, rel=1e-6)
    assert (solver.triangles, solver.factors) == (None, None)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_value_that_no_cost_can_reach_is_exactly_zero(transposed):
    queue = scipy.sparse.diags_array([0.7, 0.3], offsets=[-1, 1], shape=(40, 40)).tolil()
    queue[0, 0], queue[0, 1], queue[-1, -1] = 1.0, 0.0, 0.3  # an empty queue stays so
    moves = scipy.sparse.kronsum(queue, queue) / 2
    system = scipy.sparse.csr_array(scipy.sparse.eye_array(1600) - (1 - 1e-7) * moves)
    first_is_empty = np.arange(1600) < 40
    right, solver = 1.0 * (first_is_empty == transposed), SparseSolver(system)
    solution = solver(right, transposed)
    assert (solution != 0).tolist() == (right != 0).tolist()
    assert solution == pytest.approx(splu(system.tocsc()).solve(right, "T" if transposed else "N"), rel=1e-6)
    assert (solver.triangles, solver.factors) == (None, None)
