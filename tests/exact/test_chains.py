import numpy as np
import pytest
import torch

from spsa_torch.exact import discounted_values, solve_poisson, stationary_law
from spsa_torch.exact.matrices import Banded, Dense, Sparse

SIZE = 7
BAND = Banded(torch.ones(SIZE, 4), lower=1, upper=2)
ROWS, COLUMNS = torch.broadcast_tensors(*BAND.positions())
INSIDE = (COLUMNS - ROWS >= -1) & (COLUMNS - ROWS <= 2)


def banded(scores):
    return BAND.with_entries(scores.masked_fill(~INSIDE, -torch.inf).softmax(1))


KINDS = {
    "banded": banded,
    "dense": lambda scores: Dense(banded(scores).to_dense()),
    "sparse": lambda scores: Sparse(
        banded(scores).entries.flatten(), ROWS.flatten(), COLUMNS.flatten(), SIZE
    ),
    "tensor": lambda scores: banded(scores).to_dense(),
    "sparse tensor": lambda scores: banded(scores).to_dense().to_sparse(),
}


@pytest.fixture
def chain():
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((SIZE, 4), (SIZE,))]


def solutions(matrix, costs):
    return discounted_values(matrix, costs, 0.9), stationary_law(matrix), *solve_poisson(matrix, costs)


@pytest.mark.parametrize("kind", KINDS)
def test_the_solvers_agree_with_powers_of_the_matrix(kind, chain):
    scores, costs = chain
    matrix, eye = banded(scores).to_dense(), torch.eye(SIZE)
    limit = matrix.matrix_power(2**12)
    expected = (
        sum(0.9**k * matrix.matrix_power(k) @ costs for k in range(300)),
        limit[0],
        limit @ costs,
        torch.linalg.solve(eye - matrix + limit, costs - limit @ costs),
    )
    torch.testing.assert_close(solutions(KINDS[kind](scores), costs), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_implicit_gradients_pass_gradcheck(kind, chain):
    def function(scores, costs):
        return solutions(KINDS[kind](scores), costs)

    inputs = [tensor.requires_grad_() for tensor in chain]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert kind == "sparse tensor" or torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_a_periodic_chain_has_its_law():
    assert stationary_law(torch.eye(3).roll(1, 1)).tolist() == pytest.approx([1 / 3] * 3)


def test_each_recurrent_class_has_its_own_average_cost():
    matrix = torch.tensor([[1, 0, 0], [0.125, 0.5, 0.375], [0, 0, 1]])
    assert solve_poisson(matrix, torch.tensor([4, 0, 8])).average_cost.tolist() == pytest.approx([4, 7, 8])
    with pytest.raises(ValueError, match="2 recurrent classes"):
        stationary_law(matrix)


def test_a_law_that_spans_many_orders_of_magnitude_is_exact():
    state = torch.arange(300)
    ends = torch.cat([(state + 1).clamp_max(299), (state - 1).clamp_min(0)])
    entries = torch.tensor([0.8, 0.2], dtype=torch.float64).repeat_interleave(300)
    law = stationary_law(Sparse(entries, state.repeat(2), ends, 300))
    assert law.flip(0)[:20].tolist() == pytest.approx([0.75 / 4**k for k in range(20)], rel=1e-9)


def large(kind):
    """Chains that the sparse solver meets with plain rounds, with sweeps, and with a factorisation."""
    random, state = np.random.default_rng(0), np.arange(1200)
    jump, shuffled = random.integers(1200, size=(2, 1200)), random.permutation(1200)
    place = np.argsort(shuffled)
    return {
        "mixing": [(0.4, jump[0]), (0.4, jump[1]), (0.2, np.roll(state, 1))],
        "ring with jumps": [(0.99, np.roll(state, -1)), (0.01, jump[0])],
        "shuffled ring": [(0.01, state), (0.99, shuffled[(place + 1) % 1200])],
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mixing", "ring with jumps", "shuffled ring"])
def test_large_sparse_chains_agree_with_dense_ones(kind):
    chances, ends = zip(*large(kind), strict=True)
    entries = torch.tensor(chances, dtype=torch.float64).repeat_interleave(1200)
    sparse = Sparse(
        entries, torch.arange(1200).repeat(len(ends)), torch.from_numpy(np.concatenate(ends)), 1200
    )
    costs = torch.linspace(0, 1, 1200, dtype=torch.float64)
    found, expected = (
        (discounted_values(matrix, costs, 0.999), *solve_poisson(matrix, costs))
        for matrix in (sparse, sparse.to_dense())
    )
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-7)


def test_arrays_do_as_well_as_tensors():
    matrix, costs = np.full((2, 2), 0.5), np.array([1.0, 3.0])
    assert discounted_values(matrix, costs, 0.5).tolist() == pytest.approx([3, 5])
    assert solve_poisson(matrix, costs).average_cost.tolist() == pytest.approx([2, 2])


def test_a_transposed_matrix_or_costs_of_the_wrong_shape_are_refused():
    matrix = torch.tensor([[0.5, 0.5], [0.2, 0.8]])
    with pytest.raises(ValueError, match=r"row 0 .* sums to 0.7"):
        stationary_law(matrix.T)
    with pytest.raises(ValueError, match=r"row 1 .* sums to 1.3"):
        discounted_values(matrix.T, torch.ones(2), 0.9)
    with pytest.raises(ValueError, match=r"costs must have shape \(2,\)"):
        solve_poisson(matrix, torch.ones(2, 1))
