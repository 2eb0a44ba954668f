import pytest
import torch

from spsa_torch.options.episodic import ParkingOptions
from spsa_torch.policies.episodic import LogisticThreshold
from spsa_torch.problems.episodic.parking import Parking
from spsa_torch.scoring.episodic.scorer import play_episodes
from tests.processes import train

LOT = Parking(ParkingOptions())


@pytest.mark.parametrize(
    ("threshold", "cost", "slope"), [(35, 35.8619992, -0.0414616), (100, 81.2817473, 0.9628743)]
)
def test_the_exact_model_has_the_known_cost_and_slope(threshold, cost, slope):
    policy = LogisticThreshold(threshold)
    exact = LOT.exact_cost(policy)
    exact.backward()
    assert (exact.item(), policy.threshold.grad.item()) == pytest.approx((cost, slope), abs=1e-7)


def test_the_best_thresholds_are_the_known_ones():
    hard, best = LOT.hard_costs(), LOT.best_threshold()
    assert (hard.argmin(), *hard[[35, 100]].tolist()) == pytest.approx((35, 35.7639227, 81.7045430), abs=1e-7)
    assert (best, LOT.logistic_cost(best)) == pytest.approx((35.7920150, 35.8456912), abs=1e-5)


@pytest.mark.parametrize(
    ("spaces", "probability", "garage"), [(1, 0.5, 3), (30, 1, 50), (30, 0.1, 0), (30, 0.01, 1e4)]
)
def test_no_threshold_on_a_grid_beats_the_best_one(spaces, probability, garage):
    lot = Parking(ParkingOptions(spaces=spaces, free_probability=probability, garage_cost=garage))
    least = min(map(lot.logistic_cost, torch.linspace(0, spaces, 61).tolist()))
    assert lot.logistic_cost(lot.best_threshold()) <= least


def test_simulated_episodes_have_the_exact_models_cost():
    lot = Parking(ParkingOptions(spaces=20, free_probability=0.2, garage_cost=30))
    costs, _ = play_episodes(lot, LogisticThreshold(8), 40_000, torch.Generator().manual_seed(0))
    assert float(costs.mean()) == pytest.approx(lot.logistic_cost(8), abs=4 * float(costs.std()) / 200)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("free_probability", 0),
        ("free_probability", 1.5),
        ("spaces", 0),
        ("garage_cost", -1),
        ("initial_threshold", 201),
    ],
)
def test_a_lot_that_cannot_be_exits_2_and_names_the_option(name, value, tmp_path, capsys):
    assert train("parking/regenerative", f"--problem.{name}", value, "--out", tmp_path / "run") == 2
    assert name in capsys.readouterr().err
