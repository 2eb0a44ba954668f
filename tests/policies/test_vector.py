import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from spsa_torch import Box, Choices, InputError, Integers, fit, load_policy
from spsa_torch.algorithms.vector.coupled import CoupledActorCritic
from spsa_torch.options.vector.coupled import CoupledOptions
from spsa_torch.policies.vector import VectorPolicy
from spsa_torch.policies.vector_encoding import Encoding, network_encoding, refit, with_clock, with_even_clock
from spsa_torch.policies.vector_networks import PolicyLayout, PolicyNetwork, highest
from tests.algorithms.vector.known import Offers, OwnPlant, Plant, column, trained


@pytest.fixture(scope="module")
def stopping():
    return trained(Offers(), 3000).policy()


@pytest.mark.slow
def test_a_stored_policy_works_once_it_is_given_its_problem(tmp_path):
    result, states = fit(OwnPlant(), budget=5000, out=tmp_path / "run"), column(-1, 2)
    policy = load_policy(tmp_path / "run")
    with pytest.raises(InputError, match=r"observe and make_policy.*attach\(problem\)"):
        policy(states)
    with pytest.raises(InputError, match="which Plant lacks"):
        policy.attach(Plant())
    with pytest.raises(InputError, match="other actions"):
        policy.attach(OwnPlant(unit=2.0))
    assert torch.equal(policy.attach(OwnPlant())(states), result.policy_module(states))
    assert result.policy == []


@pytest.mark.slow
def test_an_exported_policy_applies_feasible_at_any_batch_size(stopping):
    weights = stopping.arguments()["weights"] | {"last.bias": torch.tensor([50.0, 0.0])}  # it prefers to wait
    policy = VectorPolicy(**stopping.arguments() | {"weights": weights}).attach(Offers())
    example, batch = (torch.rand(5, 2), torch.zeros(5, dtype=torch.int64)), {0: torch.export.Dim.DYNAMIC}
    exported = torch.export.export(policy, example, dynamic_shapes=(batch, batch)).module()
    assert exported(torch.tensor([[0.5, 0], [0.995, 0], [0.9, 0]]), torch.arange(3)).tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(2), 0), r"shape \(n, 2\)"),
        ((torch.zeros(1, 2),), r"policy\(state, period\)"),
        ((torch.zeros(1, 2), 4), "from 0 to 3"),
        ((torch.zeros(1, 2), torch.arange(2)), "one period for each"),
        ((torch.full((1, 2), torch.nan), 0), "NaN"),
    ],
)
def test_a_wrong_call_is_refused(stopping, arguments, message):
    with pytest.raises(InputError, match=message):
        stopping(*arguments)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 1000), min_size=2, max_size=12, unique=True))
def test_any_function_of_a_code_is_linear_in_its_encoding(codes):
    encoding, seen = Encoding(1), column(*codes)
    encoding.fit(seen)
    assert torch.linalg.matrix_rank(encoding(seen)[:, 1:].diff(dim=0), atol=1e-3) == len(codes) - 1


def test_an_entry_that_is_rarely_other_than_0_takes_its_scale_from_its_other_values():
    encoding, seen = Encoding(1), column(*[0] * 999, 5000)
    encoding.fit(seen)
    assert float(encoding.standardised(seen).max()) <= 2


def test_a_listed_whole_number_is_taken_only_once_admitted_and_near_the_states_of_training():
    network = PolicyNetwork(PolicyLayout.of(Integers([0], [9]), 1, None, 4))
    network.initialise(torch.Generator().manual_seed(0))
    network.set_scale(column(3)[0], column(1)[0])

    def orders():
        network.last.bias.data[-1] = 5.0
        return network(column(0, 100), None, None).flatten().tolist()

    assert orders() == [3, 3]
    network.admit_whole_values()
    assert orders() == [9, 3]


@pytest.mark.parametrize("count", [1, 2, 3, 41])
def test_the_highest_score_is_that_of_argmax_with_ties(count):
    scores = torch.randint(4, (200, 2, count), generator=torch.Generator().manual_seed(0)).float()
    scores[scores == 0] = -1e30
    assert torch.equal(highest(scores), scores.argmax(2))


@pytest.mark.parametrize(
    "actions", [Choices(3, 2), Choices(2, 2), Integers([0, 0], [5, 3]), Box([-1, 0], [1, 2])]
)
def test_a_frozen_policy_takes_the_same_actions_and_a_simulator_can_view_them(actions):
    network, generator = PolicyNetwork(PolicyLayout.of(actions, 3, 9, 8)), torch.Generator().manual_seed(0)
    for parameter in network.parameters():
        parameter.data.normal_(generator=generator)
    inputs = torch.randn(50, 3, generator=generator), torch.arange(50) % 9, None
    action = network.frozen()(*inputs)
    assert torch.equal(action, network(*inputs))
    assert action.is_contiguous()


def test_a_combination_is_taken_only_if_each_of_its_parts_is_feasible():
    network, generator = (
        PolicyNetwork(PolicyLayout.of(Choices(3, 2), 1, None, 4)),
        torch.Generator().manual_seed(0),
    )
    network.last.bias.data.copy_(torch.arange(6.0))  # the last combination that is allowed wins
    mask = torch.rand(100, 2, 3, generator=generator) < 0.5
    mask[:, :, 0], mask[:, 1, 2] = True, False
    assert torch.equal(network(torch.zeros(100, 1), None, mask), (mask * torch.arange(3)).argmax(2))


def test_the_last_periods_of_a_long_horizon_have_ramps_of_their_own():
    encoding, seen = network_encoding(3, 200), torch.zeros(1000, 3)
    encoding.fit(with_even_clock(seen, 200))
    ramps = encoding(with_clock(seen[:4], torch.arange(196, 200), 200))[:, encoding.entries :]
    assert float(ramps.diff(dim=0).abs().amax(1).min()) > 0.5


def test_a_linear_policy_survives_a_change_of_scales():
    generator, encoding, layer = torch.Generator().manual_seed(0), Encoding(2), torch.nn.Linear(34, 1)
    seen = 1e5 + torch.randn(500, 2, generator=generator, dtype=torch.float64)
    encoding.fit(3 * seen - 2e5)
    layer.weight.data[:, 2:] = 0
    expected = layer(encoding(seen)).detach()
    refit(encoding, layer, seen, seen)
    torch.testing.assert_close(layer(encoding(seen)), expected, atol=1e-3, rtol=0)


def test_a_refused_module_leaves_a_loaded_policy_asking_for_its_problem():
    learner = CoupledActorCritic(OwnPlant(), CoupledOptions(), 0, 10**4)
    policy, other = VectorPolicy(**learner.policy().arguments()), OwnPlant()
    other.make_policy = lambda: torch.nn.Linear(1, 3)
    with pytest.raises(InputError, match="do not fit"):
        policy.attach(other)
    with pytest.raises(InputError, match=r"call policy\.attach"):
        policy(torch.zeros(1, 1))
