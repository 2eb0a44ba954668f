import numpy as np
import pytest
import scipy.stats
import torch

from spsa_torch import samplers
from spsa_torch.interfaces.uniform_draws import Stratified


def drawn(draw, shape, labels, seed=0):
    generator = torch.Generator().manual_seed(seed)
    with Stratified(np.array(labels), generator):
        return draw(shape, generator=generator)


@pytest.mark.parametrize("draw", [samplers.uniform, torch.rand])
def test_a_draw_from_the_user_s_own_generator_is_left_alone(draw):
    with Stratified(np.zeros(4), torch.Generator()):
        within = draw(4, generator=torch.Generator().manual_seed(0))
    assert within.equal(draw(4, generator=torch.Generator().manual_seed(0)))


@pytest.mark.parametrize("draw", [samplers.uniform, torch.rand])
def test_each_run_of_rows_gets_one_number_from_each_stratum(draw):
    labels = [7] * 4 + [2] * 6
    for numbers in (*drawn(draw, (3, 10), labels), *drawn(draw, (10, 3), labels).T):
        assert sorted((4 * numbers[:4]).int().tolist()) == list(range(4))
        assert sorted((6 * numbers[4:]).int().tolist()) == list(range(6))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_normal_numbers_are_stratified_by_their_distribution_and_stay_normal(dtype):
    def draw(shape, generator):
        return torch.randn(shape, generator=generator, dtype=dtype)

    numbers = drawn(draw, 40_000, np.arange(10_000).repeat(4)).double()
    strata = (4 * torch.special.ndtr(numbers)).long().view(-1, 4).sort().values
    assert (strata == torch.arange(4)).all()
    assert scipy.stats.kstest(numbers[::4], "norm").pvalue > 0.001


def test_a_row_s_numbers_stay_uniform_and_independent():
    first, second = drawn(torch.rand, (2, 30_000), np.arange(10_000).repeat(3))[:, ::3]
    counts = ((4 * first).long() * 4 + (4 * second).long()).bincount()
    assert counts.tolist() == pytest.approx([625] * 16, abs=100)  # four standard deviations


def test_a_shorter_batch_keeps_its_common_random_numbers():
    assert drawn(torch.rand, (8, 2), [0] * 4 + [1] * 4)[:4].equal(drawn(torch.rand, (4, 2), [0] * 4))


def test_a_shortened_context_gives_the_first_rows_their_numbers_again():
    generator = torch.Generator()
    with Stratified(np.arange(2).repeat(4), generator) as spread:
        whole = torch.rand(8, 3, generator=generator.manual_seed(0))
        spread.shorten(4)
        part = torch.rand(4, 3, generator=generator.manual_seed(0))
    assert part.equal(whole[:4])


@pytest.mark.parametrize("axis", [0, 1])
def test_a_shortened_context_keeps_a_row_s_numbers_independent(axis):
    generator = torch.Generator()
    with Stratified(np.arange(4).repeat(1000), generator) as spread:
        for rows in (4000, 2000):
            spread.shorten(rows)
            pair = torch.rand((2, rows) if axis else (rows, 2), generator=generator.manual_seed(0))
            numbers = torch.cat([pair if axis else pair.T, torch.rand(2, rows, generator=generator)])
            assert (numbers.corrcoef() - torch.eye(4)).abs().max() < 0.1


def test_only_so_many_numbers_of_a_row_are_stratified_and_the_same_ones_each_time():
    generator = torch.Generator()
    spread = Stratified(np.zeros(50), generator, width=2)
    for _ in range(2):
        generator.manual_seed(0)
        with spread:
            draws = [torch.rand(50, generator=generator) for _ in range(3)]
        assert [len((50 * each).int().unique()) == 50 for each in draws] == [True, True, False]


@pytest.mark.parametrize("shape", [(4, 4), (8,), ()])
def test_a_draw_that_may_not_be_by_row_is_left_alone(shape):
    assert drawn(torch.rand, shape, [0] * 4).equal(
        torch.rand(shape, generator=torch.Generator().manual_seed(0))
    )
