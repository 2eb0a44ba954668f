import numpy as np
import pytest
import torch

from spsa_torch import Choices, VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.scoring.vector.chain import Anchors, CoarseChain
from spsa_torch.scoring.vector.moves import Moves
from spsa_torch.scoring.vector.strata import stratified_step


def test_anchors_are_the_distinct_states_and_others_lie_between_them():
    generator = torch.Generator().manual_seed(0)
    values = torch.cartesian_prod(
        torch.tensor([0.0, 1e-3]), torch.tensor([5.0, 7e4, 9e4]), torch.tensor([7.0])
    )
    anchors = Anchors(Paths(values.repeat(20, 1)), 100, generator)
    assert sorted(anchors.paths.state.tolist()) == values.tolist()
    tested = torch.cat([values, torch.tensor([[0, 8e4, 7]])])
    nearest, weights = anchors.mixtures(Paths(tested))
    mixed = (anchors.paths.state.numpy()[nearest] * weights[..., None]).sum(1)
    np.testing.assert_allclose(mixed[:-1], values, rtol=1e-6, atol=1e-9)
    assert 7e4 < mixed[-1, 1] < 9e4


def test_anchors_do_not_crowd_where_the_sample_does():
    generator = torch.Generator().manual_seed(0)
    sample = torch.cat(
        [torch.rand(9500, 1, generator=generator) / 10, torch.rand(500, 1, generator=generator)]
    )
    assert (Anchors(Paths(sample), 50, generator).paths.state > 0.1).sum() > 35


class Machine(VectorSimulator):
    """It ages with chance 1/2, and a step costs its age. A new one costs 30."""

    def __init__(self):
        super().__init__(Choices(2), discount=0.95)

    def forward(self, state, action, generator):
        older = torch.rand(state.shape, generator=generator) < 0.5
        return ((state + older) * (1 - action[:, None])).clamp(max=19), state[:, 0] + 30.0 * action


def test_a_chain_that_has_all_the_states_gives_the_optimal_policy():
    age, values = torch.arange(20), torch.zeros(20)
    for _ in range(400):
        kept = age + 0.95 * (values + values[(age + 1).clamp(max=19)]) / 2
        values, best = torch.stack([kept, age + 30 + 0.95 * values[0]]).min(0)
    paths, generator = Paths(age[:, None]), torch.Generator().manual_seed(0)
    moves = Moves(Dynamics(Machine()), paths, 0 * age, generator)
    chain = CoarseChain(lambda paths: 0 * paths.state[:, 0], moves, paths, 6000, generator)
    assert 0 < best.sum() < 20
    assert chain.best_action(paths).tolist() == best.tolist()
    assert chain.best_action(paths, unchanged=18).tolist() == [0] * 18 + [1, 1]


def test_paths_in_one_state_share_out_the_draws_and_copies_keep_them_in_common():
    state = torch.tensor([3, 9, 0]).repeat(2 * 100)[:, None]
    step = stratified_step(
        Dynamics(Machine()), Paths(state), 0 * state[:, 0], torch.Generator().manual_seed(0), 2
    )
    first, second = (step.paths.state - state).view(2, 100, 3)
    assert first.equal(second)
    assert first.sum(0).tolist() == [50, 50, 50]
    assert step.cost.tolist() == pytest.approx(state[:, 0].tolist())
