import copy

import gymnasium
import numpy as np
import pytest
import scipy.linalg
import torch
from gymnasium import spaces
from torch import nn

from spsa_torch import Choices, Environment, VectorSimulator, evaluate
from spsa_torch.algorithms.search.players import Batch
from spsa_torch.algorithms.search.shortlist import Shortlist
from spsa_torch.policies.controllers import ControllerLayout, ProductNetwork
from spsa_torch.problems.building import shipped_problem
from spsa_torch.scoring.gradcheck.search import SearchCheck
from spsa_torch.scoring.vector.scorer import VectorScorer
from tests.algorithms.search.known import Aim, Constant, Line, MappedLine, Menu, learner, trained
from tests.algorithms.vector.known import OwnPlant, Plant, column

SEEN = 1000 + column(-0.8, 0.0, 0.8) / 100


@pytest.mark.slow
def test_the_network_finds_the_best_actions_whatever_the_units():
    assert trained(Aim, 1.2e4).policy()(SEEN)[:, 0].tolist() == pytest.approx([16, 20, 24], abs=0.6)
    usual, tiny = (trained(Environment(Aim, {"unit": unit}), 1e3).policy() for unit in (1.0, 2.0**-30))
    torch.testing.assert_close(tiny(SEEN), usual(SEEN), atol=0.05, rtol=0)


def test_masked_choices_of_several_parts_are_learned_from_nested_observations():
    policy = trained(Menu, 1500).policy()
    observations, infos = zip(*(Menu().reset(seed=seed) for seed in range(9)), strict=True)
    actions = policy(list(observations), [info["action_mask"] for info in infos])
    assert actions.tolist() == [[0 if seen["out"] == 1 else 1, 6] for seen in observations]
    with pytest.warns(UserWarning, match="learned with action masks"):
        policy(list(observations))


@pytest.mark.parametrize("environment", [Aim, Menu])
def test_the_compiled_network_acts_as_torch_does(environment):
    problem, generator = Environment(environment), torch.Generator().manual_seed(0)
    network = ProductNetwork(ControllerLayout(problem.observations, problem.actions, None, 5))
    network.moments.uniform_(generator=generator)
    weights, seen = (
        torch.randn(50, size, generator=generator).double() for size in (len(network.weights), network.inputs)
    )
    mask = torch.rand(50, *network.shape, generator=generator) < 0.6
    mask[..., 0] = True
    for masks in (None, mask & network.real) if problem.actions.counts else (None,):
        compiled = network.actor(weights)(seen.numpy(), None if masks is None else masks.numpy(), np.ones(50))
        plain = network.batched(weights)(seen[:, None], None, None if masks is None else masks[:, None])
        np.testing.assert_allclose(compiled, plain[:, 0], atol=1e-12)


def test_the_observations_moments_are_those_of_all_batches():
    problem, seen = Environment(Aim), 1e6 + torch.arange(120.0).double().sin().view(3, 40, 1)
    network = ProductNetwork(ControllerLayout(problem.observations, problem.actions))
    network.moments[1] = 1e6
    for batch in seen:
        offsets = batch - network.moments[1]
        network.observed(torch.stack([(offsets**power).sum(0) for power in range(3)]))
    assert network.moments[:, 0].tolist() == pytest.approx(
        [120, seen.numpy().mean(), seen.numpy().var()], rel=1e-8
    )


@pytest.mark.slow
def test_a_module_is_tuned_alike_whether_or_not_it_can_be_mapped():
    mapped, plain = (trained(Aim, 4e3, start=kind(), pairs=8) for kind in (MappedLine, Line))
    assert (mapped.controller._vectorised, plain.controller._vectorised) == (True, False)
    assert plain.policy().table() == pytest.approx(mapped.policy().table())
    assert plain.policy().table() == pytest.approx([20, 5], abs=0.3)


def test_a_frozen_parameter_stays_as_it_is():
    rule = MappedLine(slope=2.0)
    rule.slope.requires_grad_(False)
    tuned = trained(Aim, 1e3, start=rule, pairs=8).policy().module
    assert (tuned.level.item(), tuned.slope.item()) == (pytest.approx(20, abs=1), 2)


@pytest.mark.slow
def test_a_weight_that_a_layer_begins_with_near_zero_is_tuned_like_the_others():
    layer = nn.Linear(1, 1)
    nn.init.constant_(layer.weight, 1e-5)
    nn.init.constant_(layer.bias, 0.5)
    tuned = trained(Plant(), 2.5e5, start=layer, steps=24, paths=8, pairs=8).policy().module
    assert (tuned.weight.item(), tuned.bias.item()) == pytest.approx((Plant.gain, 0), abs=0.1)


class Needle(Aim):
    """Pays only for actions from 25 to 27."""

    def reward(self, action):
        return float(25 < action[0] < 27)


@pytest.mark.slow
def test_a_flat_start_widens_the_probes_until_they_differ():
    (value,) = trained(Needle, 4e3, start=Constant(0.01), pairs=8).policy().table()
    assert 25 < value < 27


class Hill(Aim):
    """The network starts at 20, and the top is at 23. The noise hides the last gains."""

    def reward(self, action):
        return 3 * self.x - abs(action[0] - 23)


@pytest.mark.slow
def test_a_narrower_search_follows_one_that_is_stuck_at_a_bound():
    algorithm = learner(Environment(Hill, {"steps": 1}), 4e3, pairs=4, width=0)
    while not (algorithm.restarts.count or algorithm.finished):
        algorithm.step()
    assert algorithm.policy()(SEEN)[:, 0].tolist() == [30] * 3
    algorithm.advance(4e3)
    assert algorithm.policy()(SEEN)[:, 0].tolist() == pytest.approx([23] * 3, abs=0.3)


@pytest.mark.slow
def test_a_stalled_search_is_put_aside_and_goes_on_if_no_later_one_is_better():
    algorithm = learner(Environment(Hill, {"steps": 1}), 4e3, pairs=4, width=0, perturbation=0.25)
    while not (algorithm.restarts.count or algorithm.finished):
        algorithm.step()
    assert algorithm.controller.weights.abs().max() == 0
    assert algorithm.policy()(SEEN)[:, 0].tolist() == pytest.approx([23] * 3, abs=0.3)
    algorithm.options = algorithm.options.model_copy(
        update={"learning_rate": 1e-9}
    )  # the second search stays at 20
    algorithm.advance(4e3)
    assert not algorithm.restarts.undecided
    assert algorithm.policy()(SEEN)[:, 0].tolist() == pytest.approx([23] * 3, abs=0.3)


class Drift(gymnasium.Env):
    """x' = 1.05x + a + noise at a cost of x² + a², with bounds a hundred times as wide as a good action."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Box(-100, 100, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.left = self.np_random.normal(size=1), 10
        return self.x, {}

    def step(self, action):
        cost, self.left = float(self.x[0] ** 2 + action[0] ** 2), self.left - 1
        self.x = 1.05 * self.x + action + self.np_random.normal()
        return self.x, -cost, False, self.left == 0, {}


@pytest.mark.slow
def test_the_scaling_forgets_how_far_the_first_probes_strayed():
    value = scipy.linalg.solve_discrete_are(1.05, 1, 1, 1).item()
    states = column(-1.0, 0.0, 1.0)
    actions = trained(Drift, 6e4).policy()(states)
    torch.testing.assert_close(actions, -1.05 * value / (1 + value) * states, atol=0.1, rtol=0)


def test_a_new_scaling_leaves_the_policy_as_it_is():
    algorithm = trained(Drift, 3e3)
    more = learner(Drift, 3e3, seed=1, start=algorithm.policy())
    more.step()
    assert not torch.allclose(more.controller.moments[2], algorithm.handed_over()["moments"][2], rtol=0.01)
    states = column(-1.0, 0.0, 1.0)
    torch.testing.assert_close(more.policy()(states), algorithm.policy()(states))


def test_a_first_search_that_began_far_too_wide_is_put_aside_although_it_improves():
    algorithm = learner(Aim, 1e5)
    algorithm.advance(500)
    assert (algorithm.stage, algorithm.restarts.count) == ("descend", 0)
    algorithm.gains.first, algorithm.gains.current = 4.0, 0.25
    algorithm.step()
    algorithm.step()
    assert (algorithm.restarts.count, algorithm.gains.current) == (1, 1.0)


class Steamroller(Aim):
    """Each unit of the action pays 1, and in one episode of 50 costs 200, so the least is best."""

    def reward(self, action):
        return float(action[0]) * (1 - 200 * (self.np_random.random() < 0.02))


@pytest.mark.slow
def test_rare_losses_count_in_full_unless_outliers_are_damped():
    problem = Environment(Steamroller, {"steps": 1})
    assert trained(problem, 1e4, robust=False, width=0, pairs=128).policy()(column(1000.0)).item() < 15


def test_the_budget_holds_although_episodes_grow_longer():
    algorithm = trained("gym:CartPole-v1", 3500)
    assert algorithm.finished
    assert 1500 < algorithm.transitions <= 3500


@pytest.mark.slow
def test_a_linear_rule_on_an_unstable_plant_finds_the_riccati_gain():
    policy = trained(OwnPlant(), 2.5e5, steps=24, paths=8, pairs=8).policy()
    assert policy(column(1.0)).item() == pytest.approx(Plant.gain, abs=0.04)


class CappedBaseStock(nn.Module):
    def __init__(self, *values):
        super().__init__()
        self.values = nn.Parameter(torch.tensor(values))

    def forward(self, state):
        return (self.values[0] - state.sum(1)).minimum(self.values[1]).relu().round()


@pytest.mark.slow
def test_a_capped_base_stock_rule_leaves_the_plateau_where_its_cap_never_binds():
    problem = shipped_problem("lost_sales", {"lead_time": 2})
    model, policy = (
        problem.exact_model(),
        trained(problem, 3e6, start=CappedBaseStock(24.0, 19.0), steps=40).policy(),
    )
    grid = [CappedBaseStock(level, cap) for level in (16.0, 17.0, 18.0) for cap in (4.0, 5.0, 6.0)]
    costs = [
        model.evaluate(lambda state, rule=rule: rule(state).detach()[:, None], 10**5).cost for rule in grid
    ]
    assert np.argmin(costs) == 4
    assert model.evaluate(policy, 10**5).cost < 1.001 * min(costs)


class Offers(VectorSimulator):
    """Three uniform offers. Taking one ends the episode, and only an offer above 0.1 can be taken."""

    def __init__(self):
        super().__init__(Choices(2), horizon=3)

    def initial_state(self, count, generator):
        return torch.rand(count, 1, generator=generator, dtype=torch.float64)

    def forward(self, state, action, generator):
        assert not ((action == 1) & (state[:, 0] <= 0.1)).any()
        return self.initial_state(len(state), generator) - 2.0 * action[:, None], -state[:, 0] * action

    def feasible(self, state):
        return torch.cat([torch.ones_like(state, dtype=torch.bool), state > 0.1], 1)

    def terminal(self, state):
        return state[:, 0] < 0


@pytest.mark.slow
def test_the_network_uses_the_clock_masks_and_terminal_states_of_a_simulator():
    value = (1 - 0.1**2) / 2
    for _ in range(2):
        value = (1 + value**2) / 2
    policy = trained(Offers(), 4e5).policy()
    assert evaluate(Offers(), policy, budget=2e5).cost == pytest.approx(-value, abs=0.01)


def test_the_shares_of_a_batch_cost_what_the_whole_does():
    algorithm = learner(Aim, 1e4)
    algorithm.advance(200)
    batch = algorithm.plan(0.0)
    whole = algorithm.player.play(algorithm.controller, batch).costs
    shares = [algorithm.player.play(algorithm.controller, batch.share(rank, 3)).costs for rank in range(3)]
    np.testing.assert_array_equal(np.concatenate(shares, 1), whole)
    same = Batch.of(batch.weights[:1].expand(2, -1, -1), batch.seeds, 10**4)
    np.testing.assert_array_equal(*algorithm.player.play(algorithm.controller, same).costs)


@pytest.mark.slow
def test_the_estimate_agrees_with_autograd():
    (check,) = SearchCheck(None, VectorScorer(Plant(), 0)).thorough()
    assert check.verdict == "PASS"


class Sulky(Menu):
    """Only the first choices, which a new network makes, earn anything."""

    action_space = spaces.MultiDiscrete([9] * 4)

    def reset(self, **arguments):
        return super().reset(**arguments)[0], {}

    def step(self, action):
        return self.seen, float(not action.any()), True, False, {}


def test_the_first_probes_narrow_only_for_levels_and_may_widen_again():
    levels, choices = learner(Environment(Ridge, {"steps": 1}), 1e4), learner(Sulky, 1e4)
    for algorithm in (levels, choices):
        while algorithm.stage != "descend":
            algorithm.step()
    assert (levels.gains.current, levels.gains.ceiling, choices.gains.current) == (0.25, 1, 4)


class Ridge(Aim):
    """The network starts at 20, on a narrow ridge. Off the ridge, the slope leads away to a lower top at 30."""

    def reward(self, action):
        return self.x + (5.0 if abs(action[0] - 20) < 1e-3 else action[0] / 10)


def test_a_search_that_loses_its_start_hands_the_start_over():
    algorithm = trained(Environment(Ridge, {"steps": 1}), 600, width=0)
    assert algorithm.controller.weights.abs().max() > 0.1
    assert algorithm.policy()(SEEN)[:, 0].tolist() == [20] * 3
    assert "its start is handed over" in algorithm.diagnostics().notes[0]


def test_a_run_that_ends_before_its_trial_hands_over_what_has_looked_best():
    algorithm = learner(Environment(Ridge, {"steps": 1}), 1e5, width=0)
    algorithm.advance(600)
    assert algorithm.policy()(SEEN)[:, 0].tolist() != [20] * 3
    algorithm.time_share = 1.0
    assert algorithm.policy()(SEEN)[:, 0].tolist() == [20] * 3


def test_a_lucky_rival_is_not_handed_over():
    shortlist, states = Shortlist(), [{"weights": torch.tensor(float(k))} for k in range(2)]
    shortlist.offer("average", -9.0, states[0])
    shortlist.offer("probe", -99.0, states[1])
    shortlist.record(np.array([[1.0, 1.2, 0.8], [-3.0, 2.0, 0.5]]))
    assert shortlist.winner(0.0) is None
    shortlist.seeds = 0
    for excess in ([[-1.0], [-3.0]], [[-1.2, -0.8], [2.0, -3.0]]):
        shortlist.record(np.array(excess))
    assert shortlist.winner(0.0) == states[0]


def test_an_earlier_policy_acts_as_it_did_under_a_later_scaling():
    problem, generator = Environment(Menu), torch.Generator().manual_seed(0)
    network = ProductNetwork(ControllerLayout(problem.observations, problem.actions, None, 5))
    network.weights.normal_(generator=generator)
    network.moments.uniform_(generator=generator)[2, -1] = 0  # an entry that has not varied yet
    seen = torch.randn(1, 20, network.inputs, generator=generator).double()
    state, before = copy.deepcopy(network.state_dict()), network.continuous(network.weights[None])(seen, None)
    network.moments.uniform_(generator=generator)
    torch.testing.assert_close(network.continuous(network.weights_of(state)[None])(seen, None), before)


@pytest.mark.parametrize(
    ("budget", "options", "pairs"), [(1e6, {}, 128), (1e4, {}, 16), (800, {}, 4), (800, {"pairs": 9}, 9)]
)
def test_the_pairs_follow_the_length_of_the_run_unless_their_number_is_given(budget, options, pairs):
    algorithm = learner(Aim, budget, **options)
    while not algorithm.updates:
        algorithm.step()
    assert len(algorithm.plan(algorithm.progress).seeds) == pairs


class NoisyAim(Aim):
    def __init__(self):
        super().__init__(steps=1)

    def reward(self, action):
        return super().reward(action) + 30 * self.np_random.normal()


@pytest.mark.slow
def test_a_test_of_jumps_does_not_take_the_place_of_the_closing_trial():
    problem = Environment(NoisyAim, policy=Constant(12))
    assert all(trained(problem, budget).shortlist.seeds for budget in range(2300, 2600, 25))


def test_each_of_many_ranks_has_a_share_of_the_first_batch():
    search = learner(Aim, 1e4)
    search.ranks = 12
    assert all(search.plan(0.0).share(rank, 12).seeds for rank in range(12))
