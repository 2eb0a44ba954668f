import copy

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn

from spsa_torch import InputError, VectorSimulator
from spsa_torch.algorithms.vector.lengths import SURVEY_STEPS, Lengths
from spsa_torch.algorithms.vector.selection import Selection
from spsa_torch.algorithms.vector.stage import LOST
from spsa_torch.interfaces.actions import Choices
from spsa_torch.optim import Box, Integers
from spsa_torch.policies.vector_encoding import Encoding, refit
from spsa_torch.policies.vector_networks import PolicyLayout, PolicyNetwork
from spsa_torch.problems.building import shipped_problem
from tests.algorithms.vector.known import Offers, OneState, OwnPlant, Plant, column, learner, trained
from tests.closed_forms import Regulator, feedback


@pytest.mark.slow
def test_an_unstable_plant_gets_the_riccati_gain_whatever_its_units():
    policy = trained(Plant(unit=1e-3, price=1e5), 7e5, pairs=512).policy()
    states = 1e-3 * column(-1.5, 1.5)
    assert (policy(states) / states).flatten().tolist() == pytest.approx([Plant.gain] * 2, abs=0.08)


def test_the_critics_features_do_not_depend_on_the_units_of_the_state():
    features = []
    for unit in (1.0, 2.0**20):
        algorithm = learner(Plant(unit), 1e5)
        algorithm.step()
        features.append(torch.cat(algorithm.critic.features(unit * column(-2, 0, 1), None), 1))
    torch.testing.assert_close(*features, atol=1e-3, rtol=1e-3)


def test_probes_that_would_end_a_path_do_not_empty_the_late_periods():
    """Waiting is best to the end, so the policy spends as long in the second half as in the first."""

    class Waiting(Offers):
        def __init__(self):
            VectorSimulator.__init__(self, Choices(2), horizon=16)

        def forward(self, state, action, generator):
            return torch.stack([state[:, 0] / 2, action.float()], 1), 1.0 * action

    algorithm = learner(Waiting(), 10**9, pairs=128)
    algorithm.step()
    algorithm.born_at = -1000  # so that paths do not start again at random
    late = [(algorithm._advance_pool(0.5, 0), algorithm.pool.period >= 8)[1] for _ in range(64)]
    assert float(torch.cat(late[32:]).float().mean()) == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_a_users_own_policy_and_features_get_the_riccati_gain():
    policy = trained(OwnPlant(unit=50.0), 7e4, pairs=64, learning_rate=0.06).policy()
    assert float(policy(column(1.0))) == pytest.approx(Plant.gain, abs=0.08)


@pytest.mark.slow
def test_the_thresholds_of_a_stopping_problem_fall_as_its_deadline_nears():
    policy = trained(Offers(), 1.5e5, pairs=256, learning_rate=0.05).policy()
    for period, threshold in enumerate(Offers.thresholds):
        offers = torch.tensor([[threshold - 0.07, 0], [threshold + 0.07, 0]])
        assert policy(offers, period).tolist() == [0, 1]


@pytest.mark.slow
def test_the_values_of_a_stopping_problem_stay_near_the_range_of_its_offers():
    offers = torch.stack([torch.linspace(0, 1, 30), torch.zeros(30)], 1)
    for seed in range(5):
        critic = trained(Offers(), 1.5e5, seed, pairs=256, learning_rate=0.05).critic
        values = critic(offers, 1 + torch.arange(30) % 3).detach()
        assert float((values + 0.5).abs().max()) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("actions", "outcome", "options", "best"),
    [
        # The first choice wins 99 times in 100, and costs 3 on average.
        (Choices(2), lambda a, u: [torch.where(a == 0, 300.0 * (u < 0.01), 1.0)], {}, 1),
        # The first is cheaper by the transition, and the second by the unit of time.
        (Choices(2), lambda a, u: [1.0 + a, 1.0 + 3 * a], {}, 1),
        (Choices(2), lambda a, u: [1.0 + a, 1.0 + 3 * a], {"discount": 0.9}, 1),
        (Choices(2, 3), lambda a, u: [(a - torch.tensor([1, 2])).abs().sum(1) + u], {}, [1, 2]),
        # A fixed charge hides a dip that no slope leads to, or outweighs it.
        (Box(0, 10), lambda a, u: [(3 * (a > 0) + (a - 7).abs())[:, 0]], {}, [7]),
        (Box(0, 10), lambda a, u: [(8 * (a > 0) + (a - 7).abs())[:, 0]], {}, [0]),
        (Integers(0, 9), lambda a, u: [(a / 10 - 3 * (a == 7))[:, 0]], {}, [7]),
    ],
)
def test_the_best_action_is_that_of_the_least_mean_cost(actions, outcome, options, best):
    policy = trained(OneState(actions, outcome, **options), 4.5e4, pairs=128, learning_rate=0.2).policy()
    assert policy(torch.zeros(1, 1))[0].tolist() == pytest.approx(best, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [Offers, OwnPlant])
def test_a_run_resumes_exactly_and_keeps_to_its_budget(problem):
    unbroken, resumed = (learner(problem(), 6000, pairs=24) for _ in range(2))
    unbroken.advance(3000)
    resumed.load_state_dict(copy.deepcopy(unbroken.state_dict()))
    state = torch.get_rng_state()
    for algorithm in (unbroken, resumed):
        algorithm.advance(6000)
    assert 4000 < resumed.transitions == unbroken.transitions <= 6000
    torch.testing.assert_close(resumed.actor.state_dict(), unbroken.actor.state_dict(), rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())


def test_a_pool_that_has_grown_resumes_exactly():
    unbroken, resumed = (learner(Offers(), 10**5) for _ in range(2))
    unbroken.advance(3000)
    first, unbroken.updates = unbroken.pool.size, 601
    unbroken.advance(4000)
    assert unbroken.pool.size >= 2 * first
    resumed.load_state_dict(copy.deepcopy(unbroken.state_dict()))
    for algorithm in (unbroken, resumed):
        algorithm.advance(6000)
    torch.testing.assert_close(resumed.pool.state_dict(), unbroken.pool.state_dict(), rtol=0, atol=0)


class Flicker(OneState):
    """The action is the chance that the state becomes 1, as a multiple of `reach`."""

    def __init__(self, reach):
        super().__init__(Box(0, 1), None)
        self.reach = reach

    def forward(self, state, action, generator):
        return (torch.rand(state.shape, generator=generator) < self.reach * action).long(), 1.0 * state[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options", "factor"),
    [(Flicker(0.1), {}, 4), (Flicker(0.1), {"pairs": 64}, 1), (Plant(), {}, 1)],
)
def test_pairs_that_meet_at_once_are_made_up_for_within_the_steps_cost(problem, options, factor):
    algorithm = learner(problem, 10**9, **options)
    while algorithm.updates < 16:
        most, before = algorithm.step_cost, algorithm.transitions
        algorithm.step()
        assert algorithm.transitions - before <= most
    assert algorithm.sizes.drawn == pytest.approx(factor * algorithm.sizes.pairs, rel=0.05)


class HeavyQueue(VectorSimulator):
    """A queue under a load of 0.97. If it never idles, it has n jobs or more for a share 0.97ⁿ of the time."""

    def __init__(self):
        super().__init__(Choices(2))

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=torch.float64)

    def forward(self, state, action, generator):
        arrives = torch.rand(state.shape, generator=generator) < 0.97 / 1.97
        return torch.where(arrives, state + 1, (state - (action[:, None] == 0).double()).relu()), state[:, 0]


@pytest.mark.slow
def test_the_pool_of_a_slow_queue_reaches_the_long_queues_of_the_long_run():
    algorithm = learner(HeavyQueue(), 10**9)
    algorithm.start_from(lambda state: torch.zeros(len(state), dtype=torch.int64))
    algorithm.pool.state.zero_()
    # As late in a run, with the pairs grown in full and the policy held, but with a young pool.
    algorithm.updates, algorithm.born_at, algorithm.held_until = 1200, 1090, 2000
    algorithm.lengths.remainder, algorithm.lengths.adapt = 1.0, lambda *arguments: None
    while algorithm.updates < 1340:
        most, before = algorithm.step_cost, algorithm.transitions
        algorithm.step()
        assert algorithm.transitions - before <= most
    long_queues = float((algorithm.pool.state >= 50).double().mean())
    assert long_queues > 0.97**50 / 6


class FarStart(Plant):
    """It starts at 100, and is among the noise after 6 steps."""

    def initial_state(self, count, generator):
        return torch.full((count, 1), 100.0, dtype=torch.float64)

    def forward(self, state, action, generator):
        return state / 2 + torch.randn(state.shape, generator=generator), (state**2 + action**2)[:, 0]


@pytest.mark.slow
def test_paths_that_start_far_from_the_others_are_not_taken_for_lost():
    algorithm = learner(FarStart(), 10**12, pairs=64)
    algorithm.time_share = 0.45  # no path explores
    while algorithm.updates < 200:
        algorithm.step()
    assert float(algorithm.actor.encoding.spread) < 5
    assert float((algorithm.pool.state == 100).double().mean()) < 0.1  # about 1 in 100 starts at each step


def rule_as_policy(algorithm, level):
    policy = copy.deepcopy(algorithm.actor)
    policy.set_scale(torch.tensor([level]).double(), policy.unit)
    return policy


def test_a_trial_of_the_average_cost_leaves_out_the_way_in_from_a_far_start():
    algorithm = learner(FarStart(), 10**9, pairs=256)
    algorithm.step()
    algorithm.start_distance, algorithm.transitions = 100.0, 10**6
    trial = algorithm._side_by_side(rule_as_policy(algorithm, 0.0), rule_as_policy(algorithm, 1.0))
    # The state's variance settles at 4/3, and the second policy pays 1 more for its action.
    assert (trial.cost.sum(1) / trial.duration.sum(1)).tolist() == pytest.approx([4 / 3, 7 / 3], abs=0.15)


class Store(Plant):
    """A demand of 1 in each step. A stock or a backlog costs its size."""

    def forward(self, state, action, generator):
        return state + action - 1, state.abs()[:, 0]


def test_a_critic_that_extrapolates_wrongly_cannot_excuse_a_policy_that_runs_away():
    algorithm = learner(Store(), 10**9, pairs=64)
    algorithm.step()
    algorithm.actor.encoding.fit(column(-1, 0, 1))
    algorithm.transitions, algorithm._value = 10**6, lambda pairs: torch.full((pairs.size,), -1e9)
    algorithm.selection.reset(rule_as_policy(algorithm, 1.0))
    algorithm.networks.averaged.module.load_state_dict(rule_as_policy(algorithm, 0.0).state_dict())
    algorithm.pool.state.zero_()
    algorithm._trial()
    assert algorithm.selection.rejections == 1
    assert float(algorithm.policy()(column(0.0))) == pytest.approx(1)


def test_a_spread_neither_closes_in_on_one_cluster_nor_follows_runaways():
    noise = torch.randn(1000, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    spreads = []
    for far in (100.0, 1e4):
        encoding = Encoding(1)
        encoding.fit(50 * noise)
        sample = noise + far * (torch.arange(1000) < 150)[:, None]
        refit(encoding, None, sample, sample)
        spreads.append(far / float(encoding.spread))
    assert spreads[0] < LOST < spreads[1]


class Rotor(VectorSimulator):
    """20 entries that turn into one another and hardly fade, with forces on four. The critic has 323 features."""

    def __init__(self):
        super().__init__(Box([-20] * 4, [20] * 4))

    def initial_state(self, count, generator):
        return torch.randn(count, 20, generator=generator, dtype=torch.float64)

    def forward(self, state, action, generator):
        after = 0.98 * state.roll(1, 1) + self.initial_state(len(state), generator)
        after[:, ::5] += action
        return after, state.square().sum(1) + action.square().sum(1)


@pytest.mark.slow
def test_a_critic_with_more_features_than_pairs_leads_to_a_stable_policy():
    problem, generator = Rotor(), torch.Generator().manual_seed(0)
    policy, state = trained(problem, 1.2e5, pairs=64).policy(), problem.initial_state(256, generator)
    for _ in range(100):
        state, cost = problem(state, policy(state), generator)
    one = np.eye(20)
    optimum = scipy.linalg.solve_discrete_are(0.98 * np.roll(one, 1, 0), one[:, ::5], one, np.eye(4)).trace()
    assert float(cost.mean()) < 2 * optimum  # doing nothing costs over 6 times the optimum


class Deadline(VectorSimulator):
    """Work costs its square each day, and what is left of 60 units costs 100 each on the 60th: so do 1 a day."""

    def __init__(self, **aim):
        super().__init__(Box(0, 4), **aim)

    def initial_state(self, count, generator):
        return torch.tensor([[60.0, 0]]).double().repeat(count, 1)

    def forward(self, state, action, generator):
        left, day = (state[:, 0] - action[:, 0]).relu(), state[:, 1] + 1
        return torch.stack([left, day], 1), action[:, 0] ** 2 + 100 * left * (day == 60)


class EndingDeadline(Deadline):
    def terminal(self, state):
        return state[:, 1] >= 60


@pytest.mark.parametrize("problem", [Deadline(horizon=60), EndingDeadline(discount=1)])
def test_the_start_sees_a_cost_that_falls_due_at_a_distant_end(problem):
    algorithm = learner(problem, 10**9)
    most = algorithm.step_cost
    algorithm.step()
    assert algorithm.transitions <= most
    assert float(algorithm.actor.origin) == pytest.approx(1, abs=0.25)
    assert float((algorithm.pool.state[:, 1] >= 30).float().mean()) > 0.3


@pytest.mark.slow
def test_a_start_is_imitated_and_a_learned_one_is_copied():
    first, second, states = learner(Plant(), 1e5), learner(Plant(), 1e5, seed=1), column(-1, 0.5, 2)
    first.start_from(lambda state: -0.5 * state)
    torch.testing.assert_close(first.policy()(states), -0.5 * states, atol=0.03, rtol=0)
    second.start_from(first.policy())
    assert torch.equal(second.policy()(states), first.policy()(states))


@pytest.mark.slow
def test_training_that_goes_wrong_does_not_lose_the_best_policy():
    algorithm = learner(OwnPlant(), 3e4, pairs=32, learning_rate=100.0)
    algorithm.start_from(lambda state: Plant.gain * state)
    algorithm.advance(3e4)
    assert float(algorithm.policy()(column(1.0))) == pytest.approx(Plant.gain, abs=0.1)
    assert any("went back" in note for note in algorithm.diagnostics().notes)


@pytest.mark.slow
def test_parts_that_pay_only_together_change_together():
    """From a start at which none is chosen, and one or two alone cost far more."""
    costs = torch.tensor([1.0, 20, 20, 0])
    algorithm = learner(OneState(Choices(2, 2, 2), lambda a, u: [costs[a.sum(1)] + u]), 1e5, pairs=128)
    algorithm.start_from(lambda state: torch.zeros(len(state), 3, dtype=torch.int64))
    assert algorithm.policy()(torch.zeros(1, 1)).tolist() == [[0, 0, 0]]
    algorithm.advance(1e5)
    assert algorithm.policy()(torch.zeros(1, 1)).tolist() == [[1, 1, 1]]


@pytest.mark.parametrize("actions", [Integers(0, 300), Integers(0, 10**6), Box(0, 10**4)])
def test_a_generous_bound_on_orders_leaves_the_start_and_its_scale_near_the_demand(actions):
    shop = shipped_problem("lost_sales", {"lead_time": 3})  # a period's mean demand is 5
    shop.actions = actions
    (algorithm := learner(shop, 1e6)).step()
    assert 2 <= algorithm.actor.origin <= 6
    assert 1 <= algorithm.actor.unit <= 20


def test_a_small_best_constant_does_not_narrow_an_action_that_must_sometimes_be_large():
    def dose(action, luck):
        return ((action[:, 0] - torch.where(luck < 0.1, 60.0, 0.01)).abs().sqrt(),)

    (algorithm := learner(OneState(Box(0, 100), dose), 1e6)).step()
    assert (algorithm.actor.origin < 0.1, algorithm.actor.unit) == (True, 25)


@pytest.mark.parametrize(("budget", "pairs"), [(500, None), (1e4, 512), (2e4, 512)])
def test_a_given_start_leaves_most_of_a_small_budget_for_learning(budget, pairs):
    (algorithm := learner(Regulator(0.9), budget, pairs=pairs)).start_from(feedback(0.5))
    assert algorithm.transitions <= budget / 20


@pytest.mark.parametrize("rule", [None, feedback(0.2)])
def test_generous_bounds_on_a_force_leave_its_scale_near_that_of_the_noise(rule):
    algorithm = learner(Regulator(0.9), 1e5)  # its force may be 10⁶ times its noise
    algorithm.step() if rule is None else algorithm.start_from(rule)
    assert 0.2 < algorithm.actor.unit < 3


@pytest.mark.parametrize(
    ("bound", "effect"),
    [(1e6, lambda force: force.clamp(-0.25, 0.25)), (1, lambda force: 1.0 * (force != 0))],
)
def test_the_scale_is_that_of_a_clamp_in_the_simulator_but_not_of_a_switch(bound, effect):
    class Limited(Regulator):
        def forward(self, state, action, generator):
            return super().forward(state, effect(action), generator)

    (problem := Limited(0.9)).actions = Box(-bound, bound)
    (algorithm := learner(problem, 1e5)).step()
    assert 0.1 < algorithm.actor.unit < 0.6


def test_more_pairs_than_the_memory_holds_are_refused(monkeypatch):
    monkeypatch.setattr("spsa_torch._errors._memory", lambda: 2**31)
    with pytest.raises(InputError, match="an update of 1,000,000 pairs needs about"):
        learner(Plant(), 1e12, pairs=10**6)


class Ageing(VectorSimulator):
    """Replacing costs 10, and each step 0.002 for each of its age. So it is best to replace at an age of 100."""

    def __init__(self):
        super().__init__(Choices(2))

    def initial_state(self, count, generator):
        return torch.zeros(count, 1)

    def forward(self, state, action, generator):
        age = state[:, 0] * (1 - action)
        return (age + 2 * torch.rand(len(age), generator=generator))[:, None], 10 * action + 0.002 * age


def test_probes_that_replace_a_part_leave_half_of_the_pool_to_grow_old():
    algorithm = learner(Ageing(), 1e6, pairs=64)  # its first policy never replaces
    algorithm.updates = 3000  # so that hardly a path starts again
    for _ in range(60):
        algorithm._advance_pool(deviating=0.5, exploring=0)
    assert (algorithm.pool.state > 45).float().mean() == pytest.approx(0.5, abs=0.03)


class Upstream(VectorSimulator):
    """A swimmer gains a length three times in ten, and else loses one. So it is 12 ahead in 4 steps of 10⁵."""

    def __init__(self, discount):
        super().__init__(Choices(2), discount=discount)

    def initial_state(self, count, generator):
        return torch.zeros(count, 1)

    def terminal(self, state):
        return state[:, 0] == 30

    def forward(self, state, action, generator):
        gains = torch.rand(state.shape, generator=generator) < 0.3
        return (state + 2 * gains - 1).relu(), 1.0 + action


@pytest.mark.slow
@pytest.mark.parametrize("discount", [1, 0.999])
def test_the_pool_works_its_way_outwards_only_where_costs_never_stop_short_of_an_end(discount):
    algorithm = learner(Upstream(discount), 1e7, pairs=128)
    while algorithm.updates < 150:
        algorithm.step()
    assert (int((algorithm.pool.state >= 12).sum()) > 3) == (discount == 1)


def test_the_start_is_the_best_constant_choice():
    algorithm = learner(OneState(Choices(5), lambda action, uniform: [(action - 3).abs() + uniform]), 1e4)
    algorithm.step()
    assert (algorithm.updates, int(algorithm.policy()(torch.zeros(1, 1)))) == (0, 3)


@pytest.mark.slow
def test_a_loss_of_one_in_a_thousand_is_avoided_although_most_trials_never_meet_it():
    problem = OneState(Choices(2), lambda a, u: [torch.where(a == 0, 5500.0 * (u < 1e-3), 1.0)], horizon=2)
    algorithm, rejections = learner(problem, 4e5), 0
    while not algorithm.finished:
        algorithm.step()
        rejections += algorithm.selection.rejections
    assert [algorithm.policy()(torch.zeros(1, 1), period).item() for period in (0, 1)] == [1, 1]
    assert rejections == 0


def test_a_rare_loss_of_the_training_excuses_a_candidate_for_two_trials():
    layer, excess, rejections = nn.Linear(1, 1), torch.ones(100).double(), []
    selection = Selection(layer)
    selection.note_loss(150.0)
    for size in (2, 1, 1):
        selection.test(layer, size * excess)
        rejections.append(selection.rejections)
    assert rejections == [1, 0, 1]


def test_small_losses_cannot_add_up_from_trial_to_trial():
    layers = [nn.Linear(1, 1) for _ in range(3)]
    selection, noise = Selection(layers[0]), torch.tensor([-1.0, 1.0]).repeat(50).double()
    selection.test(layers[1], noise + 0.2)  # two standard errors
    assert (selection.accepted.bias, selection.best.bias) == (layers[1].bias, layers[0].bias)
    selection.test(layers[2], noise + 0.4)
    selection.test(layers[2], torch.cat([noise - 1, torch.tensor([torch.inf])]))
    assert (selection.accepted.bias, selection.rejections) == (layers[1].bias, 2)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [Offers, Plant])
def test_no_tensor_is_made_on_the_default_device(problem):
    """With the default set to "meta", one that is made without naming its device cannot meet the problem's."""
    algorithm = learner(problem(), 6000)
    with torch.device("meta"):
        algorithm.advance(6000)
    assert algorithm.updates > 8
    assert algorithm.selection.trials


class Finished(nn.Linear):
    def __init__(self, finish):
        super().__init__(1, 1)
        self.finish = finish

    def forward(self, seen):
        return self.finish(super().forward(seen))


@pytest.mark.parametrize(("finish", "flat"), [(torch.round, True), (torch.tanh, False)])
def test_a_module_that_rounds_gets_a_note(finish, flat):
    problem = Plant()
    problem.make_policy = lambda: Finished(finish)
    assert any("gradient of 0" in note for note in learner(problem, 6000).diagnostics().notes) == flat


@pytest.mark.parametrize(
    "observe", [None, lambda state: ~state, lambda state: nn.Linear(1, 2)(state.float())]
)
def test_states_and_observations_may_be_flags_or_come_from_a_module(observe):
    problem = OneState(Choices(2), lambda action, uniform: (1.0 - action,))
    problem.initial_state = lambda count, generator: torch.zeros(count, 1, dtype=torch.bool)
    if observe is not None:
        problem.observe = observe
    assert trained(problem, 3000).policy()(torch.tensor([[False]])).tolist() == [1]


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Linear(1, 3), r"shape \(\d+, 1\)"),
        (nn.Identity(), "no parameters"),
        (nn.LazyLinear(1), "lazy layers"),
        (Finished(torch.Tensor.long), "has no gradient"),
        ("linear", "must return a torch"),
    ],
)
def test_an_unfit_module_of_the_users_is_refused(module, message):
    problem = Plant()
    problem.make_policy = lambda: module
    with pytest.raises(InputError, match=message):
        trained(problem, 6000)


class Pipeline(VectorSimulator):
    """An order costs a little at once, and joins the stock `delay` steps later. Half of the stock decays in a step."""

    def __init__(self, delay, price):
        super().__init__(Box(0, 4))
        self.delay, self.price = delay, price

    def initial_state(self, count, generator):
        return torch.zeros(count, self.delay, dtype=torch.float64)

    def forward(self, state, action, generator):
        after = torch.cat([state[:, 1:], action], 1)
        after[:, 0] += state[:, 0] / 2 + torch.rand(len(state), generator=generator)
        return after, (state[:, 0] - 5).abs() + self.price * action[:, 0]


class Docking(VectorSimulator):
    """A speed costs little, and the distance that is left after 20 steps costs much."""

    def __init__(self):
        super().__init__(Box(-5, 5), horizon=20)

    def initial_state(self, count, generator):
        return torch.tensor([[30.0, 0]]).double().repeat(count, 1)

    def forward(self, state, action, generator):
        left = state[:, 0] + action[:, 0] + torch.randn(len(state), generator=generator)
        fine = 50 * left**2 * (state[:, 1] == 19)
        return torch.stack([left, state[:, 1] + 1], 1), action[:, 0] ** 2 + fine


@pytest.mark.parametrize(
    ("problem", "delay"),
    [
        (Pipeline(12, 0), 12),
        (Pipeline(5, 2.0), 5),
        (Pipeline(1, 0), 0),
        (Plant(), 0),
        (Offers(), 0),
        (Docking(), 19),
    ],
)
def test_the_rollout_and_the_window_span_a_delay_in_the_costs(problem, delay):
    algorithm = learner(problem, 10**9, pairs=256)
    while not algorithm.updates:
        most, before = algorithm.step_cost, algorithm.transitions
        algorithm.step()
        assert algorithm.transitions - before <= most
    assert algorithm.lengths.delay == delay
    assert min(algorithm.lengths.rollout, algorithm.lengths.window) >= delay


@pytest.mark.parametrize(("age", "narrow"), [(64, False), (256, True)])
def test_scales_close_in_on_a_policy_that_orders_alike_everywhere_only_once_it_has_aged(age, narrow):
    algorithm = learner(Pipeline(4, 0), 10**9, pairs=128)
    algorithm.step()
    orders = 4 * torch.rand(256, 4, generator=algorithm.generator).double()
    algorithm.actor.encoding.fit(orders)
    orders[:192] /= 400  # all but the explorers'
    algorithm.pool.state, algorithm.updates = orders, age
    algorithm._rescale()
    assert bool(algorithm.networks.distance(orders).quantile(0.9) > LOST) == narrow


def test_a_given_rollout_that_ends_within_a_delay_keeps_the_window_short():
    algorithm = learner(Pipeline(12, 0), 10**9, pairs=256, rollout=4)
    while not algorithm.updates:
        algorithm.step()
    assert (algorithm.lengths.rollout, algorithm.lengths.window) == (4, 2)


def test_neither_steady_growth_nor_a_rare_cost_is_a_delay():
    lengths, sizes = (
        Lengths(None),
        1 + torch.rand(SURVEY_STEPS, 64, generator=torch.Generator().manual_seed(0)),
    )
    rare = sizes.clone()
    rare[9, 0] = 1e6
    for differences in (sizes * 4.0 ** torch.arange(SURVEY_STEPS)[:, None], rare):
        lengths.find_delay(differences.double())
        assert lengths.delay == 0


@pytest.mark.slow
@pytest.mark.parametrize(("dip", "best"), [(6.0, 26), (0.0, 2)])
def test_whole_values_stay_candidates_only_where_they_beat_the_level(dip, best):
    problem = OneState(Integers(0, 30), lambda a, u: [((a - 2).abs() / 10 - dip * (a == 26))[:, 0] + u])
    algorithm = learner(problem, 10**12, pairs=32, learning_rate=0.05)
    while algorithm.list_pays is None:
        algorithm.time_share = algorithm.updates / 300
        algorithm.step()
    assert algorithm.list_pays == bool(dip) != algorithm.actor.withholding
    assert algorithm.actor(torch.zeros(1, 1), None, None).item() == best


def test_leaving_out_the_withheld_values_changes_no_output():
    network = PolicyNetwork(PolicyLayout.of(Integers([0, 0], [5, 3]), 3, None, 8))
    generator = torch.Generator().manual_seed(0)
    for parameter in network.parameters():
        parameter.data.normal_(generator=generator)
    seen = torch.randn(20, 3, generator=generator)
    whole = network.outputs(seen, None, None)
    network.withhold_whole_values()
    brief = network.outputs(seen, None, None)
    torch.testing.assert_close(tuple(brief), (whole.scores[..., :2], whole.level), atol=1e-4, rtol=1e-5)
