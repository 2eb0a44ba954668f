import random

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

from spsa_torch import InputError
from spsa_torch.exact.model import exact_model_of
from spsa_torch.problems.tabular.flow_control import series
from tests.learners import flow

# The second has a band narrower than the buffer, so its rows are shifted copies.
QUEUES = [{}, {"buffer": 150, "period": 1.5, "service_rate": 3, "uncontrolled_rate": 0}]


def period_law(options, rate):
    """exp(QT), by SciPy."""
    ones = np.ones(options.buffer)
    jumps = np.diag(ones * (rate + options.uncontrolled_rate), 1) + np.diag(ones * options.service_rate, -1)
    return scipy.linalg.expm((jumps - np.diag(jumps.sum(1))) * options.period)


def run_period(options, queue, rate, numbers):
    """One period, event by event, with a clock for each kind of event."""
    clock = 0.0
    while True:
        arrival = numbers.expovariate(rate + options.uncontrolled_rate)
        departure = numbers.expovariate(options.service_rate) if queue else np.inf
        clock += min(arrival, departure)
        if clock > options.period:
            return queue
        queue = min(queue + 1, options.buffer) if arrival < departure else queue - 1


def assert_follows(next_states, law):
    """By the inequality of Dvoretzky, Kiefer and Wolfowitz, a true sample fails once in a million."""
    counts = np.bincount(np.asarray(next_states), minlength=len(law))
    assert np.abs(counts.cumsum() / counts.sum() - law.cumsum()).max() < 2.7 / counts.sum() ** 0.5


@pytest.mark.parametrize("options", QUEUES)
@pytest.mark.parametrize("rate", [0.05, 1.7, 4.5])
def test_the_law_is_the_matrix_exponential(options, rate):
    queue = flow(**options)
    matrix, costs = queue.law(torch.full((queue.states, 1), rate, dtype=torch.float64))
    law = period_law(queue.options, rate)
    np.testing.assert_allclose(matrix.to_dense(), law, atol=1e-11)
    np.testing.assert_allclose(costs, law @ np.abs(np.arange(queue.states) - queue.options.buffer / 2))


@pytest.mark.slow
@pytest.mark.parametrize("options", QUEUES)
@pytest.mark.parametrize("route", ["rates", "numbers", "forward", "events"])
def test_every_route_to_the_simulator_follows_the_law(options, route, monkeypatch):
    if route == "events":
        monkeypatch.setattr(series, "_MAX_WORK", 0)
    queue, draws = flow(**options, actions=3 if route == "numbers" else None), 20000
    state, generator = (
        torch.tensor([0, 3, queue.states // 2, queue.states - 1]),
        torch.Generator().manual_seed(0),
    )
    rates = torch.full((1, 4, 1), 2.275, dtype=torch.float64)
    if route == "forward":
        outcome = queue(state.repeat_interleave(draws), rates[0].repeat_interleave(draws, 0), generator)
    else:
        action = torch.ones(1, 4, draws, dtype=torch.int64) if route == "numbers" else rates
        outcome = queue.sample(state, action, draws, generator, common=False)
    next_state, cost = (part.view(4, draws) for part in outcome)
    assert torch.equal(cost, (next_state - queue.options.buffer / 2).abs().double())
    for sampled, law in zip(next_state, period_law(queue.options, 2.275)[state], strict=True):
        assert_follows(sampled, law)


@pytest.mark.parametrize(("state", "rate"), [(0, 1.0), (25, 2.0), (48, 4.5)])
def test_the_simulator_agrees_with_an_event_by_event_simulation(state, rate):
    queue, numbers = flow(), random.Random(0)
    action = torch.tensor([[[rate]]], dtype=torch.float64)
    sampled = queue.sample(torch.tensor([state]), action, 10**5, torch.Generator().manual_seed(0), False)
    events = [run_period(queue.options, state, rate, numbers) for _ in range(6000)]
    assert scipy.stats.ks_2samp(sampled.next_state.flatten(), events).pvalue > 1e-4


def test_with_common_numbers_a_higher_rate_never_gives_a_shorter_queue():
    rates = torch.tensor([2.1, 2.0], dtype=torch.float64)[:, None, None].expand(2, 51, 1)
    higher, lower = (
        flow().sample(torch.arange(51), rates, 200, torch.Generator().manual_seed(0), True).next_state
    )
    assert (higher >= lower).all()
    assert (higher > lower).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "optima"),
    [
        ({}, [3.54292, 5.01567, 6.14629]),
        ({"actions": 5}, [3.76834, 5.64397, 7.25243]),
        ({"sources": 3, "min_rate": 0.015, "max_rate": 1.8}, [3.54217, 5.01561, 6.14629]),
        ({"buffer": 500}, [3.54293]),
    ],
)
def test_the_optimal_average_costs_are_the_known_ones(options, optima):
    for period, optimum in zip((5, 10, 15), optima, strict=False):
        assert exact_model_of(flow(period=period, **options)).optimum().cost == pytest.approx(
            optimum, abs=6e-6
        )


@pytest.mark.parametrize(
    ("period", "values"),
    [(5, [43.8925, 35.4254, 51.5833]), (10, [51.3051, 50.1690, 52.3453]), (15, [62.2437, 61.4779, 59.9895])],
)
def test_the_optimal_discounted_values_are_the_known_ones(period, values):
    found = exact_model_of(flow(period=period, discount=0.9)).optimum().values
    assert found[[0, 25, 50]].tolist() == pytest.approx(values, abs=6e-5)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("options", [{"buffer": 6, "sources": 2}, {"buffer": 30, "period": 0.05}])
def test_the_exact_model_passes_gradcheck(options, discount):
    model = exact_model_of(flow(**options, discount=discount))
    shape = model.simulator.actions.low.shape
    rates = 1 + torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda rates: tuple(model.evaluate(model.chain(rates))), rates.requires_grad_(), fast_mode=True
    )


def test_the_metrics_are_those_of_the_stationary_queue():
    """At one rate in all states, the stationary law is the M/M/1/B queue's: geometric."""
    model, queue = exact_model_of(flow(buffer=10)), np.arange(11)
    law = 0.8**queue / (0.8**queue).sum()
    metrics = model.metrics(model.chain(torch.full((11, 1), 1.4, dtype=torch.float64)))
    mean = law @ queue
    expected = {"mean": mean, "variance": law @ queue**2 - mean**2, "band_probability": law[4:7].sum()}
    assert metrics == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"buffer": 10**13}, "a buffer of .* memory"),
        ({"period": 1e9}, "shorten the period"),
        ({"sources": 30, "actions": 5}, "5\\^30 actions"),
    ],
)
def test_a_queue_that_is_out_of_reach_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        flow(**options)
