import numpy as np
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from spsa_torch.optim._bits import numbers, random_words, to_signs
from spsa_torch.optim._directions import Coordinates, Hadamard, Random, Request, _sylvester

SEEDS = st.integers(0, 2**64 - 1)
KINDS = [Random(), Coordinates(), *(Hadamard(row, mix) for row in (False, True) for mix in (False, True))]


def draw(kind, shapes, directions, seed=0, coordinates=None, device="cpu"):
    parameters = [torch.empty(shape, device="meta") for shape in shapes]
    coordinates = coordinates or range(sum(parameter.numel() for parameter in parameters))
    cycle = kind.cycle(parameters)
    return kind.draw(
        Request(parameters, cycle, seed, directions, coordinates, torch.float32, torch.device(device))
    )


def test_the_random_words_are_splitmix64s():
    assert random_words(0, numbers(range(2))).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


@given(SEEDS, SEEDS, st.integers(0, 2**57))
def test_the_words_that_an_accelerator_makes_in_torch_give_numpys_signs(key, row, first):
    def signs(positions):
        keys, rows = np.array([[key], [0]], np.uint64), np.array([row, 77], np.uint64)
        words = random_words(keys, positions), _sylvester(rows, positions)
        return torch.cat(
            [to_signs(each, range(3, 500), torch.float32, torch.device("cpu")) for each in words]
        )

    assert torch.equal(signs(torch.arange(first, first + 8)), signs(numbers(range(first, first + 8))))


@given(st.integers(1, 200))
def test_unshuffled_hadamard_directions_are_sylvesters_rows_without_the_first_column(size):
    order = 1 << size.bit_length()
    expected = torch.tensor(scipy.linalg.hadamard(order)[:, 1 : size + 1]).float()
    assert torch.equal(draw(Hadamard(), [size], range(2 * order)), expected.repeat(2, 1))


@given(st.integers(1, 150), st.integers(0, 10**6), SEEDS)
def test_each_shuffled_cycle_is_balanced_and_orthogonal(size, lap, seed):
    order = 1 << size.bit_length()
    signs = draw(Hadamard(shuffle=True), [size], range(lap * order, (lap + 1) * order), seed)
    assert not signs.sum(0).any()
    assert torch.equal(signs.T @ signs, order * torch.eye(size))


def test_a_cycle_too_long_for_a_table_is_orthogonal_too():
    signs = draw(Hadamard(shuffle=True), [5000], range(8192), coordinates=range(4000, 4200))
    assert torch.equal(signs.T @ signs, 8192 * torch.eye(200))


@given(st.integers(1, 9), st.integers(1, 6), st.integers(1, 6), st.booleans(), SEEDS)
def test_per_row_each_row_of_all_parameters_has_its_own_orthogonal_cycle(rows, left, right, shuffle, seed):
    order = 1 << (left + right).bit_length()
    signs = draw(Hadamard(True, shuffle), [(rows, left), (rows, right)], range(order), seed)
    signs = torch.cat([part.view(order, rows, -1) for part in signs.split([rows * left, rows * right], 1)], 2)
    products = torch.einsum("kri,krj->rij", signs, signs)
    assert torch.equal(products, order * torch.eye(left + right).expand_as(products))


@given(st.sampled_from(KINDS), st.integers(0, 299), st.integers(1, 300), st.integers(0, 39), SEEDS)
def test_any_part_of_a_direction_can_be_drawn_alone(kind, start, length, first, seed):
    shapes, coordinates = [(20, 5), (20, 10)], range(start, min(300, start + length))
    whole = draw(kind, shapes, range(40), seed)
    part = draw(kind, shapes, range(first, 40), seed, coordinates)
    assert torch.equal(part, whole[first:, start : start + length])


def test_random_signs_are_uncorrelated_across_coordinates_directions_and_seeds():
    signs = torch.cat([draw(Random(), [200], range(500), seed) for seed in range(4)])
    assert signs.abs().eq(1).all()
    assert signs.mean(0).abs().max() < 4.5 / 2000**0.5
    assert (signs.T @ signs / 2000 - torch.eye(200)).abs().max() < 5.5 / 2000**0.5
    assert (signs @ signs.T / 200 - torch.eye(2000)).abs().max() < 6 / 200**0.5


def test_shuffled_cycles_differ_between_laps_and_seeds():
    first, second = draw(Hadamard(shuffle=True), [15], range(32)).split(16)
    assert not torch.equal(first, second)
    assert not torch.equal(first, draw(Hadamard(shuffle=True), [15], range(16), seed=1))


def test_coordinates_take_turns():
    assert torch.equal(draw(Coordinates(), [2, 1], range(3, 9)), torch.eye(3).repeat(2, 1))


@given(st.sampled_from(KINDS), st.sampled_from([10, 150_000]))
def test_signs_are_made_on_the_parameters_device(kind, width):
    signs = draw(kind, [(7, width)], range(3), device="meta")
    assert (signs.shape, signs.device.type) == ((3, 7 * width), "meta")
