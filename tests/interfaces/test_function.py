import random

import numpy as np
import pytest
import scipy.stats
import torch

from spsa_torch import (
    Box,
    Choices,
    FunctionSimulator,
    Grid,
    InputError,
    Simulator,
    TupleStates,
    check_simulator,
    fit,
)


@pytest.mark.slow
def test_a_plain_function_is_learned_and_scored():
    def step(state, action, rng):
        return int(rng.integers(3)), 1 + (action - state) ** 2 + rng.normal()

    result = fit(FunctionSimulator(step, 3, Box(-1, 3)), budget=2e4)
    assert [action for (action,) in result.policy] == pytest.approx([0, 1, 2], abs=0.05)
    assert result.cost == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("actions", "batch", "given"),
    [(Choices(3), [2], 2), (Grid([0, 5]), [[5.0]], 5.0), (Box([0, 0], 9), [[1.0, 2.0]], (1.0, 2.0))],
)
def test_states_and_actions_arrive_as_plain_values(actions, batch, given):
    calls = []

    def step(state, action, rng):
        calls.append((state, action))
        return (0, 1), 3

    simulator = FunctionSimulator(step, TupleStates(2, range(-1, 2)), actions)
    next_state, cost = simulator(torch.tensor([3]), torch.tensor(batch), torch.Generator())
    assert repr(calls) == repr([((1, -1), given)])
    assert (next_state.tolist(), cost.tolist()) == ([2], [3.0])


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_a_next_state_may_be_any_sequence(kind):
    simulator = FunctionSimulator(lambda *_: (kind([1, 2]), 0), TupleStates(2, 3), Choices(1))
    assert simulator(torch.tensor([0]), torch.tensor([0]), torch.Generator())[0].tolist() == [5]


def test_each_transition_has_its_own_stream_however_many_numbers_the_others_draw():
    simulator = FunctionSimulator(lambda _, action, rng: (0, rng.random(1 + action)[0]), 1, Choices(9))
    state = torch.zeros(2000, dtype=torch.int64)
    few, many = (simulator(state, state + count, torch.Generator().manual_seed(0))[1] for count in (0, 8))
    assert torch.equal(few, many)
    assert scipy.stats.kstest(few, "uniform").pvalue > 0.01
    assert check_simulator(simulator) == []


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda state, action, rng: (state + 1, 0), r"\(2, ., rng\) returned \(3, 0\).*integers from 0 to 2"),
        (lambda state, action, rng: (0.5, 0), "round and clamp"),
        (lambda state, action, rng: state, "must return the next state and the cost"),
        (lambda state, action, rng: (0, "1"), "the cost, a number"),
        (lambda state, action, rng: (0, [1.0]), "the cost, a number"),
        (lambda state, action, rng: (0, random.random()), "its argument rng"),
    ],
)
def test_a_wrong_function_is_refused_with_its_call(step, message):
    with pytest.raises(InputError, match=message):
        check_simulator(FunctionSimulator(step, 3, Choices(2)))


@pytest.mark.parametrize("differing", [0, 3])
def test_two_probes_that_draw_the_same_action_share_one_call(differing):
    calls = []

    def step(state, action, rng):
        calls.append(state)
        return int(rng.integers(3)), action + rng.random()

    problem, action = FunctionSimulator(step, 3, Choices(2)), torch.zeros(4, 3, 5, dtype=torch.int64)
    action[1, 2, :differing] = 1
    ours, theirs = torch.Generator().manual_seed(0), torch.Generator().manual_seed(0)
    shared = problem.sample(torch.arange(3), action, 5, ours, True)
    assert len(calls) == 30 + differing
    plain = Simulator.sample(problem, torch.arange(3), action, 5, theirs, True)
    assert all(map(torch.equal, (*shared, ours.get_state()), (*plain, theirs.get_state())))
