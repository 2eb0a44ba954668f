import numpy as np
import pytest
import torch

from spsa_torch import Box, Choices, Grid, InputError, Integers, VectorSimulator, fit
from spsa_torch.interfaces.vector_adapters import NumpySimulator, VectorFunctionSimulator
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.interfaces.vector_rules import as_actor
from spsa_torch.policies.simulator_code import SimulatorCode
from tests.algorithms.vector.known import learner
from tests.closed_forms import Corridor, Regulator, Replacement, constant, feedback


def seeded():
    return torch.Generator().manual_seed(0)


def test_several_counts_make_every_combination():
    assert Choices(2, 3).values.tolist() == [[a, b] for a in range(2) for b in range(3)]
    assert Choices(count=3).values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: VectorSimulator(Grid([0, 1])), "a Box, Integers or Choices"),
        (lambda: VectorSimulator(Integers(0)), "must be finite"),
        (lambda: VectorSimulator(Box([[0.0]], 1)), "one entry for each component"),
        (lambda: Regulator(discount=1.5), "at most 1"),
        (lambda: Regulator(discount=1), "never end"),
        (lambda: Regulator(horizon=0), "horizon must be a positive integer"),
        (lambda: Corridor(discount=None), "give discount=1"),
    ],
)
def test_an_aim_or_a_space_with_no_meaning_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_device_follows_the_module_and_is_not_stored():
    problem = Regulator().to("meta")
    assert problem.device.type == "meta"
    assert not problem.state_dict()


def test_copies_share_their_random_numbers_and_steps_do_not():
    dynamics = Dynamics(Regulator(drift=0.0))
    paths = Paths.cat([dynamics.start(5, seeded())] * 3)
    first, second = dynamics.rollout(paths, as_actor(dynamics, constant(0.0)), 2, seeded(), copies=3)
    noise = first.reached.view(3, 5)
    assert (noise == noise[0]).all()
    assert len(torch.cat([noise[0], second.reached[:5, 0]]).unique()) == 10


def test_each_path_ends_at_its_own_horizon():
    dynamics = Dynamics(Regulator(horizon=3, discount=0.5))
    paths = Paths(torch.ones(2, 1).double(), torch.tensor([0, 2]))
    steps = list(dynamics.rollout(paths, as_actor(dynamics, feedback(0.5)), 10, seeded()))
    assert [step.discount.tolist() for step in steps] == [[0.5, 0], [0.5, 0], [0, 0]]
    assert [step.cost[1] for step in steps] == [1.25, 0, 0]
    assert steps[-1].paths.period.tolist() == [2, 2]


def test_a_discount_is_per_unit_of_time():
    dynamics = Dynamics(Replacement(discount=0.5))
    step = dynamics.step(dynamics.start(9, seeded()), torch.ones(9, 1).double(), seeded())
    assert step.duration.std() > 0
    torch.testing.assert_close(step.discount, 0.5**step.duration)


def test_a_forward_that_works_in_place_harms_nothing():
    class InPlace(Regulator):
        def forward(self, state, action, generator):
            return state.add_(action.mul_(2)), state[:, 0]

    dynamics, action = Dynamics(InPlace()), torch.ones(2, 1).double()
    paths = dynamics.start(2, seeded())
    assert dynamics.step(paths, action, seeded()).reached.tolist() == [[3], [3]]
    assert paths.state.tolist() == action.tolist() == [[1], [1]]


@pytest.mark.parametrize(
    ("problem", "rule", "message"),
    [
        (Regulator(), lambda state: state.repeat(1, 2), r"must return actions of shape \(8, 1\)"),
        (Regulator(), lambda state: None, "got None"),
        (Regulator(), constant(2e6), "clamp it"),
        (Regulator(), constant(torch.nan), r"chose \[nan\]"),
        (Corridor(), constant(3), "not among Choices"),
        (Corridor(), constant(0.5), "not among Choices"),
        (Corridor(), constant(2), "feasible does not allow"),
    ],
)
def test_a_rule_may_only_take_allowed_actions(problem, rule, message):
    dynamics = Dynamics(problem)
    with pytest.raises(InputError, match=message):
        as_actor(dynamics, rule)(dynamics.start(8, seeded()))


def test_a_rule_gets_the_period_only_if_it_asks():
    dynamics = Dynamics(Regulator(horizon=9))
    paths = Paths(torch.ones(1, 1), torch.tensor([4]))
    rules = [lambda state, t: t, lambda state, period=None: period, lambda state, gain=2: gain * state]
    assert [as_actor(dynamics, rule)(paths).item() for rule in rules] == [4, 4, 2]


def test_a_plain_function_shares_random_numbers_however_many_it_draws():
    def step(state, action, rng):
        noise = rng.random()
        rng.random(action[0])
        return [noise, action[1]], 1.0, 2.0

    dynamics = Dynamics(VectorFunctionSimulator(step, lambda rng: rng.random(2), Choices(9, 2)))
    paths = Paths.cat([dynamics.start(4, seeded())] * 2)
    result = dynamics.step(paths, torch.tensor([[0, 0]] * 4 + [[8, 1]] * 4), seeded(), copies=2)
    assert result.reached[:4, 0].equal(result.reached[4:, 0])
    assert len(result.reached[:, 0].unique()) == 4
    assert (result.reached[:, 1].tolist(), result.duration.tolist()) == ([0] * 4 + [1] * 4, [2] * 8)


@pytest.mark.parametrize("result", [1.0, ([1, 2], 0.0), ([1], "1"), ([1],), ([1], 1, 1, 1)])
def test_a_plain_function_must_return_a_state_and_numbers(result):
    problem = VectorFunctionSimulator(lambda state, action, rng: result, [0], Box(0, 1))
    with pytest.raises(InputError, match="step must return the next state, of 1 numbers"):
        problem(torch.zeros(2, 1).double(), torch.zeros(2, 1).double(), seeded())


def test_an_adapter_has_just_the_optional_methods_that_it_is_given():
    def step(state, action, rng):
        return state - 1, np.ones(len(state))

    with pytest.raises(InputError, match="never end"):
        NumpySimulator(step, [2], Choices(2), discount=1)
    dynamics = Dynamics(
        NumpySimulator(step, [2], Choices(2), discount=1, terminal=lambda state: state[:, 0] == 0)
    )
    steps = dynamics.rollout(dynamics.start(1, seeded()), as_actor(dynamics, constant(0)), 9, seeded())
    assert [step.discount.item() for step in steps] == [1, 0]


def drift(state, action, rng):
    return 0.5 * state + rng.normal(size=state.shape), (state**2).sum(-1)


@pytest.mark.parametrize("adapter", [NumpySimulator, VectorFunctionSimulator])
def test_an_adapter_moves_to_a_device_as_any_module_does(adapter):
    problem = adapter(drift, [0], Box(0, 1))
    assert problem.to("meta") is problem
    assert problem.initial_state(2, seeded()).device.type == "meta"


@pytest.mark.slow
@pytest.mark.parametrize("adapter", [NumpySimulator, VectorFunctionSimulator])
def test_fit_learns_through_an_adapter(adapter):
    def step(state, action, rng):
        return state, np.where(np.equal(action, 2), 1.0, 3.0)

    assert fit(adapter(step, [0], Choices(3), horizon=2), budget=3000).cost == 2


@pytest.mark.parametrize("start", [[[0, 1], [2, 3]], []])
def test_a_fixed_start_is_one_state(start):
    with pytest.raises(InputError, match="start must be one state"):
        NumpySimulator(drift, start, Box(0, 1))


def test_an_aim_that_was_set_before_the_constructor_ran_is_kept():
    class Season(Regulator):
        discount = 0.5

        def __init__(self, **aim):
            self.horizon = 3
            super().__init__(**aim)

    assert (Season().discount, Season().horizon) == (0.5, 3)
    assert (Season(discount=0.9).discount, Season(horizon=4).horizon) == (0.9, 4)


def test_optional_methods_that_work_in_place_harm_nothing():
    class InPlace(Corridor):
        def observe(self, state):
            return state.mul_(10)

        def feasible(self, state):
            return super().feasible(state.add_(2))

        def terminal(self, state):
            return state.sub_(1)[:, 0] < 0

    dynamics, code, state = (
        Dynamics(InPlace()),
        SimulatorCode(["observe", "feasible"]),
        torch.tensor([[1], [2]]),
    )
    code.attach(dynamics.problem)
    for method in (dynamics.observe, dynamics.feasible, dynamics.terminal, code.observe, code.feasible):
        method(state)
    assert state.tolist() == [[1], [2]]


@pytest.mark.slow
def test_export_says_why_it_cannot_trace_an_adapter():
    policy = learner(NumpySimulator(drift, [0], Box(0, 1), observe=np.abs), 1000).policy()
    with pytest.raises(InputError, match="cannot trace observe"):
        torch.export.export(policy, (torch.zeros(2, 1),))
