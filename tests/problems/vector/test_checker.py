import numpy as np
import pytest
import torch

from spsa_torch import Box, InputError, check_simulator
from spsa_torch.interfaces.vector_adapters import NumpySimulator
from tests.closed_forms import Corridor, Regulator, Replacement, constant


def altered(base, **members):
    return type("Mine", (base,), members)()


def stepping(outputs):
    return altered(
        Regulator, forward=lambda self, state, action, generator: outputs(state, action, generator)
    )


@pytest.mark.parametrize("problem", [Regulator(), Regulator(horizon=1), Replacement(), Corridor()])
def test_a_sound_problem_passes(problem):
    assert check_simulator(problem) == []


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (stepping(lambda x, u, g: (x, x + u)), r"the costs \(7,\).*shape \(7, 1\)\)"),
        (stepping(lambda x, u, g: x), "must return tensors of the next states"),
        (stepping(lambda x, u, g: (x, u[:, 0].log())), "a cost of nan from the state .1. under the action"),
        (stepping(lambda x, u, g: (x, 1 / (u[:, 0] - 1e6))), "a cost of inf"),
        (stepping(lambda x, u, g: (x, x[:, 0], -x[:, 0])), "a duration of -1"),
        (
            stepping(lambda x, u, g: (x + torch.randn(x.shape), x[:, 0])),
            "ignores the generator.*pass generator=",
        ),
        (stepping(lambda x, u, g: (x, torch.rand(len(x), generator=g.manual_seed(1)))), "do not seed"),
        (NumpySimulator(lambda x, u, rng: (x, np.random.rand(len(x))), [0], Box(0, 1)), "its argument rng"),
        (
            altered(Regulator, forward=lambda self, state, action: None),
            r"forward\(self, state, action, generator\)",
        ),
        (altered(Regulator, initial_state=lambda self, n, g: torch.zeros(n)), "even if d is 1"),
        (
            altered(Regulator, initial_state=lambda self, n, g: torch.rand(n, 1)),
            "first states of Mine differ",
        ),
        (altered(Regulator, initial_state=lambda self, n, g: torch.ones(n, 1).long()), "return float64"),
        (altered(Regulator, observe=lambda self, x: x.log()), "every feature must be finite"),
        (altered(Regulator, __init__=lambda self: None), r"must call super\(\).__init__"),
        (altered(Regulator, state_labels=["a", "b"]), "a list of 1 names"),
        (altered(Corridor, feasible=lambda self, x: (x > 1).repeat(1, 3)), r"no choice in the state \[1\]"),
        (altered(Corridor, feasible=lambda self, x: x > 0), r"of shape \(7, 3\)"),
        (altered(Corridor, terminal=lambda self, x: x == 0), r"terminal must return a mask.*\(7,\)"),
        (altered(Corridor, terminal=lambda self, x: x[:, 0] >= 0), "every first state"),
        (altered(Corridor, baselines=lambda self: {"run": constant(2)}), "the baseline 'run' chose"),
        (stepping(lambda x, u, g: (x + u, x[:, 0] + x.sum())), "row's cost depends on the other rows"),
        (stepping(lambda x, u, g: (x + u[0], x[:, 0])), "row's next state depends on the other rows"),
        (
            stepping(lambda x, u, g: (x + u, x[:, 0], x.abs().max() * torch.rand(len(x), generator=g))),
            "row's duration depends",
        ),
        (
            altered(Regulator, observe=lambda self, x: (x - x.mean()) / x.std(correction=0)),
            "observe gave two answers",
        ),
        (altered(Regulator, observe=lambda self, x: torch.rand(x.shape)), "so it is random"),
        (altered(Corridor, feasible=lambda self, x: x >= x.max() * torch.arange(3) / 2), "feasible gave two"),
        (Regulator, "expected an instance"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_gets_a_message_that_names_it(problem, message):
    with pytest.raises(InputError, match=message):
        check_simulator(problem)


@pytest.mark.parametrize(
    ("outputs", "doubt"),
    [
        (
            lambda x, u, g: (x, torch.poisson(u[:, 0].abs() / 1e5, generator=g)),
            "depends on the states or the actions",
        ),
        (lambda x, u, g: (x + torch.randn(1, generator=g), x[:, 0]), "share one random draw"),
        (lambda x, u, g: (x, 1.0 * (torch.rand(len(x)) < 1e-12)), "draws from a global generator"),
        (lambda x, u, g: (x, x[:, 0] * (np.random.rand() < 1e-12)), "draws from a global generator"),
    ],
)
def test_wasteful_randomness_gets_a_warning(outputs, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert len(check_simulator(stepping(outputs))) == 1


def test_a_mask_that_is_not_returned_gets_a_warning():
    with pytest.warns(UserWarning, match="feasible returns None"):
        assert len(check_simulator(altered(Corridor, feasible=lambda self, x: None))) == 1


def test_a_global_generator_that_is_seeded_from_the_given_one_passes():
    def outputs(state, action, generator):
        torch.manual_seed(int(torch.randint(2**31, (), generator=generator)))
        return state + torch.randn(state.shape), state[:, 0]

    with torch.random.fork_rng():
        assert check_simulator(stepping(outputs)) == []


def test_a_shared_draw_that_other_rows_shift_is_not_taken_for_mixed_rows():
    def outputs(state, action, generator):
        demand = torch.poisson(action[:, 0].abs() / 1e5, generator=generator)
        return state + torch.randn(1, generator=generator), demand

    with pytest.warns(UserWarning, match="depends on the states or the actions"):
        check_simulator(stepping(outputs))
