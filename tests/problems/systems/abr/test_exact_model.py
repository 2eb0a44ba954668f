import pytest
import torch

from spsa_torch.scoring.systems.abr import best_policy, node_score
from spsa_torch.studies.abr_tables import printed_rows
from tests.problems.systems.abr.known import COSTS, THREE_PHASES, node, vector

ROWS = printed_rows()


@pytest.mark.slow
def test_the_exact_model_gives_the_known_cost_of_the_printed_rates_in_every_exact_row():
    exact = [key for key, known in COSTS.items() if "standard_error" not in known]
    assert len(exact) == 55
    for key in exact:
        cost = node(**ROWS[key].problem).exact_cost(vector(ROWS[key].rates))
        assert float(cost) == pytest.approx(COSTS[key]["printed_rates"], abs=1e-4), key


@pytest.mark.slow
@pytest.mark.parametrize("key", [(1, 1), (2, 7), (4, 4), (6, 1)])
def test_the_local_search_finds_the_known_best_cost(key):
    assert best_policy(node(**ROWS[key].problem)).cost == pytest.approx(COSTS[key]["best"], abs=1e-4)


@pytest.mark.slow
def test_the_local_search_finds_the_best_target():
    best = best_policy(node(levels=4, band=3, learn_target=True))
    assert best.cost == pytest.approx(0.2066, abs=1e-4)
    assert best.parameters[-1] == 10


@pytest.mark.parametrize("buffer", [12, 500_000])
def test_an_open_loop_with_poisson_traffic_has_the_measures_of_an_mm1_queue(buffer):
    queue = torch.arange(min(buffer, 2000) + 1, dtype=torch.float64)
    law = 0.84**queue / (0.84**queue).sum()
    mean = float(law @ queue)
    score, _ = node_score(node(levels=1, traffic_rates=0.1, buffer=buffer), vector([0.74]), 0, 0)
    assert score.cost == pytest.approx(float(law @ (queue - 10).abs()))
    assert score.metrics.pop("source_throughputs") == pytest.approx([0.74])
    assert score.metrics == pytest.approx(
        {
            "mean_queue": mean,
            "queue_variance": float(law @ (queue - mean) ** 2),
            "band_probability": float(law[9:12].sum()),
            "idle_probability": float(law[0]),
            "full_probability": float(law[buffer:].sum()),
            "throughput": 0.74,
        },
        rel=1e-5,
    )


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_the_exact_models_gradient_is_the_slope_of_its_cost(delay):
    system = node(levels=3, backward_delay=delay, target=4, buffer=12, **THREE_PHASES)
    rates = vector([1.2, 0.7, 0.3]).requires_grad_()
    assert torch.autograd.gradcheck(system.exact_cost, rates, eps=1e-4, atol=1e-4)


@pytest.mark.parametrize("delays", [{"backward_delay": 150}, {"backward_delay": [0, 1]}])
def test_long_or_unequal_delays_have_no_exact_model(delays):
    assert node(**delays).exact_cost(vector([0.5, 0.4, 0.3, 0.2, 0.1])) is None
