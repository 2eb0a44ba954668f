import pytest
import torch

from spsa_torch import Choices, Integers, VectorSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.scoring.vector.advantages import Advantages
from spsa_torch.scoring.vector.moves import Moves
from spsa_torch.scoring.vector.values import TRANSITIONS_TO_FOLLOW
from tests.closed_forms import Corridor, Regulator


@pytest.mark.parametrize("discount", [None, 0.9])
def test_the_fitted_values_and_gains_are_those_of_the_riccati_equation(discount):
    dynamics, generator, gain = Dynamics(Regulator(discount=discount)), torch.Generator().manual_seed(0), 0.3
    origins = Paths(1.4 * torch.randn(4000, 1, generator=generator, dtype=torch.float64))
    moves = Moves(dynamics, origins, -gain * origins.state, generator)

    def actor(paths):
        return -gain * paths.state

    tried = moves.try_all(origins, actor, generator)
    fitted = Advantages(dynamics, actor, moves, tried, 4000 * TRANSITIONS_TO_FOLLOW, generator)
    factor, x = discount or 1.0, torch.tensor([[0.0], [-1.0], [1.5]], dtype=torch.float64)
    curvature = (1 + gain**2) / (1 - factor * (1 - gain) ** 2)
    values = fitted.values(Paths(x))
    assert (values - values[0]).tolist() == pytest.approx((curvature * x[:, 0] ** 2).tolist(), rel=0.1)
    actions = torch.cat([-gain * x, -gain * x + moves.added], 1)
    ahead = actions**2 + factor * curvature * (x + actions) ** 2
    (gains, errors), truth = fitted.gains(Paths(x), -gain * x), ahead[:, :1] - ahead[:, 1:]
    assert ((gains - truth).abs() < 3 * errors + 0.1 * truth.abs()).all()
    assert (errors < 0.3 * truth.abs().amax(0)).all()


def test_a_move_that_is_not_feasible_is_never_made():
    paths, action = Paths(torch.tensor([[1], [2]])), torch.tensor([0, 0])
    moves = Moves(Dynamics(Corridor()), paths, action, None)
    assert moves.apply(paths, action, torch.tensor([2, 2])).tolist() == [0, 2]
    assert moves.apply(paths, action, torch.tensor([1, -1])).tolist() == [1, 0]
    assert moves.best(paths, action, torch.tensor([[9.0, 1, 2]] * 2))[0].tolist() == [1, 2]


def test_each_part_takes_its_own_best_move_and_whole_numbers_stay_whole():
    paths, action = Paths(torch.zeros(1, 1)), torch.tensor([[0, 2]])
    moves = Moves(Dynamics(VectorSimulator(Choices(2, 3))), paths, action, None)
    best, made = moves.best(paths, action, torch.tensor([[0.0, 1, -1, 2, 5]]))
    assert (best.tolist(), made.int().tolist()) == ([[1, 1]], [[0, 1, 0, 1, 0]])
    usual = torch.tensor([[0.0], [3.0], [10.0]], dtype=torch.float64)
    moves = Moves(Dynamics(VectorSimulator(Integers(0, 10))), Paths(usual), usual, None)
    moved = {float(moves.apply(paths, usual[2:], torch.tensor([k]))) for k in range(len(moves))}
    assert {0, 9, 10} <= moved <= set(range(11))
