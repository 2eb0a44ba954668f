"""The estimated gap, its notes, and the default budget that follows it."""

import math
import traceback

import numpy as np
import pytest
import scipy.sparse
import torch

from spsa_torch import Box, Choices, Grid, InputError, Simulator, exact, fit, load_mdp, samplers
from spsa_torch.algorithms.savings import Costs, saving_between
from spsa_torch.algorithms.tabular import sampling
from spsa_torch.algorithms.tabular.gap import estimate_gap
from spsa_torch.algorithms.tabular.planning import Bellman
from spsa_torch.policies.tabular import ActionTable, PeriodTable
from spsa_torch.training.run import Run
from tests.learners import flow, prepare
from tests.processes import read_json
from tests.tabular import Corridor, Precaution, Repair, Service, Stock


def constant(problem, share):
    space = problem.actions
    if isinstance(space, Box):
        return space.low.lerp(space.high, share)
    return space.values[torch.full((problem.states,), round(share * (len(space) - 1)))]


@pytest.mark.parametrize(
    "make",
    [
        Repair,
        lambda: Repair(Grid([0, 0.25, 0.5, 1]), discount=0.9),
        lambda: flow(sources=2, buffer=8, max_rate=2),
    ],
)
def test_the_estimate_is_near_the_exact_gap_and_keeps_to_its_budget(make):
    problem, generator = make(), torch.Generator().manual_seed(0)
    best = exact.policy_iteration(problem, tolerance=1e-4)
    for actions in (constant(problem, 0.0), constant(problem, 0.6), best.actions):
        truth = float(exact.evaluate_policy(problem, actions=actions).cost - best.cost) / abs(best.cost)
        gap, spent, _ = estimate_gap(problem, ActionTable(actions), 10**5, generator)
        assert gap == pytest.approx(truth, rel=0.4, abs=0.005)
        assert spent <= 10**5


@pytest.mark.parametrize("noise", [0, 0.005, 0.02, 0.04])
def test_noise_that_lifts_one_saving_and_lowers_the_other_cancels(noise):
    assert saving_between(Costs(1, 0.98 - noise), Costs(1, 0.98 + noise)) == pytest.approx(0.02, rel=0.3)
    assert saving_between(Costs(1, 1 - noise), Costs(1, 1 + noise)) <= noise / 7


def test_savings_that_are_far_apart_cannot_show_a_small_gap():
    assert saving_between(Costs(1, 0.97), Costs(1, 1.2)) is None
    assert saving_between(Costs(1, 0.999), Costs(1, 1.001), scant=True) is None


def test_a_queue_that_is_left_full_only_once_in_ages_counts_at_its_long_run_cost():
    problem = Service()
    best = exact.policy_iteration(problem, tolerance=1e-4)
    actions = best.actions.clone()
    actions[-14:] = 0.2  # from a full queue the way down takes about 10⁶ steps, and the way up far longer
    truth = float(exact.evaluate_policy(problem, actions=actions).cost) / best.cost - 1
    gap = estimate_gap(problem, ActionTable(actions), 10**6, torch.Generator().manual_seed(0)).gap
    assert gap == pytest.approx(truth, abs=0.005)


@pytest.mark.parametrize(("exposed", "care"), [(1, 1.0), (1, 0.0), (2, 1.0)])
def test_a_loss_that_each_state_meets_only_a_few_times_counts_at_its_mean(exposed, care):
    problem = Precaution(50, 1e-3, exposed)
    policy = ActionTable(constant(problem, care))
    truth, gap = (
        problem.gap(policy),
        estimate_gap(problem, policy, 10**6, torch.Generator().manual_seed(0)).gap,
    )
    assert truth / 3 - 0.005 <= gap <= 3 * truth + 0.005


class Contrary(Simulator):
    """Care costs 0.5 and prevents a rare loss whose mean is 5. It is a high action, but a low one in two states."""

    def __init__(self):
        super().__init__(50, Box(0.0, 1.0), discount=0.9)

    def forward(self, state, action, generator):
        care = torch.where(state % 25 == 12, 1 - action[:, 0], action[:, 0])
        struck = samplers.uniform(len(state), generator=generator) < 1e-3 * (1 - care)
        return (state + 1) % 50, (1 + care) / 2 + 5e3 * struck


@pytest.mark.slow
def test_a_rare_loss_in_a_few_states_that_need_the_opposite_action_is_found():
    problem = Contrary()
    policy = ActionTable(constant(problem, 1.0))  # 2 · 4.5 / 50 = 18% above the best
    gaps = [
        estimate_gap(problem, policy, 10**6, torch.Generator().manual_seed(seed)).gap for seed in range(6)
    ]
    assert all(gap is None or gap > 0.015 for gap in gaps)  # either brings a note


@pytest.mark.slow
def test_needless_care_among_states_of_unlike_risks_seldom_shows_a_small_gap():
    problem = Precaution(50, 1e-3)
    problem.risks = torch.tensor([0.02, 0.5, 2.0], dtype=torch.float64)[torch.arange(50) % 3]
    care = (torch.arange(50) % 6 > 0).double()[:, None]  # needless in 8 states: 7.4% above the best
    gaps = [
        estimate_gap(problem, ActionTable(care), 16 * 10**5, torch.Generator().manual_seed(seed)).gap
        for seed in range(20)
    ]
    assert sum(gap is not None and gap <= 0.015 for gap in gaps) <= 1  # the others bring a note


def test_too_few_draws_to_tell_safe_states_from_lucky_ones_never_show_a_small_gap():
    problem = Precaution(50, 1e-3, exposed=2)
    policy = ActionTable(constant(problem, 1.0))  # 33% above the best
    gaps = [
        estimate_gap(problem, policy, 10**5, torch.Generator().manual_seed(seed)).gap for seed in range(8)
    ]
    assert all(gap is None or gap > 0.015 for gap in gaps)  # either brings a note


def test_a_small_sample_tells_an_optimal_queue_from_a_trapped_one():
    problem = Service()
    best, idle = exact.policy_iteration(problem, tolerance=1e-4).actions, constant(problem, 0.0)  # 48% apart
    for seed in range(5):
        small, large = (
            estimate_gap(problem, ActionTable(actions), 2 * 10**4, torch.Generator().manual_seed(seed)).gap
            for actions in (best, idle)
        )
        assert small < 0.015
        assert 0.16 < large < 1.44


class Dividends(Simulator):
    """Pays up to 4 out of a surplus, which a premium of 2 feeds and a claim drains, until it is ruined."""

    claims, chances = torch.tensor([0, 1, 3, 6, 20]), torch.tensor([0.4, 0.3, 0.2, 0.09, 0.01]).double()

    def __init__(self):
        surplus = torch.arange(61)
        feasible = torch.arange(5) < surplus[:, None].clamp(min=1)
        super().__init__(
            61, Choices(5), discount=0.99, terminal=surplus == 0, start=torch.eye(61)[8], feasible=feasible
        )

    def forward(self, state, action, generator):
        claim = self.claims[samplers.categorical(self.chances, len(state), generator=generator)]
        return (state - action + 2 - claim).clamp(0, 60), -action.double()

    def law(self, action):
        after = ((torch.arange(61) - action + 2)[:, None] - self.claims).clamp(0, 60)
        return torch.zeros(61, 61).double().scatter_add(
            1, after, self.chances.expand_as(after)
        ), -action.double()


def test_a_large_sample_is_stratified_so_that_rare_claims_show_no_gap_at_the_optimum():
    problem, budget = Dividends(), 10**6
    policy = ActionTable(exact.policy_iteration(problem).actions)
    for seed in range(8):
        gap, spent, _ = estimate_gap(problem, policy, budget, torch.Generator().manual_seed(seed))
        assert gap < 0.001
        assert spent <= 0.75 * budget  # a negligible saving is not checked


@pytest.mark.parametrize("states", [20, 200])
def test_a_small_model_s_dense_solves_and_a_large_one_s_sparse_ones_are_exact(states):
    random = np.random.default_rng(0)
    moves = 0.9 * random.dirichlet(np.ones(states), (states, 3)) * (random.random((states, 3, states)) < 0.3)
    costs, mixed, start = (
        random.random((states, 3)),
        random.dirichlet(np.ones(3), states),
        random.random(states),
    )
    bellman = Bellman(scipy.sparse.csr_array(moves.reshape(-1, states)), costs)
    inverse = np.linalg.inv(np.eye(states) - np.einsum("sa,sat->st", mixed, moves))
    assert bellman.values(mixed) == pytest.approx(inverse @ (mixed * costs).sum(1))
    assert bellman.visits(mixed, start) == pytest.approx(start @ inverse)
    values = bellman.policy_iteration()[1]
    assert values == pytest.approx((costs + moves @ values).min(1))


def test_a_long_run_s_estimate_takes_a_smaller_share_than_a_short_one_s():
    scorer = prepare(Corridor(), "rpafa2").scorer
    assert scorer.gap_budget(3 * 10**6) == 10**6
    assert scorer.gap_budget(3 * 10**4) > 2 * 10**4


class Bowl(Simulator):
    """The best action, 37.3 in every component, costs 1 a step."""

    def __init__(self, components, high, **settings):
        super().__init__(3, Box([0.0] * components, [high] * components), **settings)

    def forward(self, state, action, generator):
        return (state + 1) % 3, 1 + (action - 37.3).square().sum(1) / 100


@pytest.mark.parametrize("horizon", [None, 5])
@pytest.mark.parametrize(("components", "high"), [(1, 1e3), (1, 1e5), (2, 100.0), (3, 1e4)])
def test_a_better_action_is_found_between_a_lattice_s_points_and_in_a_generous_box(components, high, horizon):
    problem, actions = Bowl(components, high, horizon=horizon), torch.full((3, components), 40.0).double()
    policy = PeriodTable(actions[:, None].repeat(1, horizon, 1)) if horizon else ActionTable(actions)
    gap, spent, _ = estimate_gap(problem, policy, 10**5, torch.Generator().manual_seed(0))
    assert gap == pytest.approx(components * 2.7**2 / 100, rel=0.4)
    assert spent <= 10**5


@pytest.mark.slow
def test_a_coarse_lattice_is_named_as_a_cause_of_the_gap():
    assert (
        "narrow the Box, or to raise the option points"
        in fit(Bowl(3, 100.0, horizon=5), budget=1e5).notes[-1]
    )


class Blind(Corridor):
    law = Simulator.law


@pytest.mark.slow
def test_a_reward_that_the_learner_has_missed_is_noted(tmp_path):
    result = fit(Blind(), budget=1e5, out=tmp_path)
    best = -(0.99**99) / 0.01
    assert result.estimated_gap == pytest.approx((result.cost - best) / -best, rel=1e-3)
    assert result.estimated_gap == read_json(tmp_path)["estimated_gap"]
    assert "about 99% above the best one" in result.notes[-1]
    assert "about 99% by simulation alone" in (tmp_path / "report.html").read_text()
    solved = fit(Blind(), "fitted-model", budget=1e4)
    assert (solved.cost, solved.estimated_gap) == (pytest.approx(best, rel=1e-3), 0)


def test_a_budget_too_small_for_an_estimate_is_noted():
    class Hidden(Stock):
        law = Simulator.law

    result = fit(Hidden(), budget=1e3, score_budget=200)
    assert result.estimated_gap is None
    assert "too small for the gap to be estimated" in result.notes[-1]


@pytest.fixture
def small_defaults(monkeypatch):
    monkeypatch.setattr(sampling, "_LARGE_SECONDS", 0.01)
    monkeypatch.setattr(sampling, "_LEAST_PER_STATE", 10**3)


@pytest.mark.slow
@pytest.mark.usefixtures("small_defaults")
@pytest.mark.parametrize(("make", "low", "high"), [(lambda: Corridor(2), 0, 0.7), (Corridor, 3.9, 4.2)])
def test_the_default_budget_follows_the_gap_and_a_given_one_does_not(make, low, high):
    default, given = (prepare(make(), "rpafa2", budget) for budget in (None, 10**5))
    for run in (default, given):
        run.algorithm.advance(math.inf)
    assert low * 1e5 < default.algorithm.transitions < high * 1e5
    assert 0.9e5 < given.algorithm.transitions <= 1e5
    assert (default.status, default.config.budget, given.config.budget) == ("finished", None, 10**5)


@pytest.mark.slow
@pytest.mark.usefixtures("small_defaults")
def test_a_run_resumes_exactly_after_its_budget_has_grown_and_a_budget_then_ends_that(tmp_path):
    unbroken, stopped = (prepare(Corridor(), "rpafa2") for _ in range(2))
    unbroken.algorithm.advance(math.inf)
    stopped.algorithm.advance(1.5e5)
    (tmp_path / "checkpoint.ckpt").write_bytes(stopped.checkpoint().to_bytes())
    resumed = Run.resume(tmp_path, {}, Corridor())
    resumed.algorithm.advance(math.inf)
    assert resumed.algorithm.transitions == unbroken.algorithm.transitions
    assert torch.equal(resumed.algorithm.values(), unbroken.algorithm.values())

    (tmp_path / "checkpoint.ckpt").write_bytes(
        Run.resume(tmp_path, {"budget": 1.8e5}, Corridor()).checkpoint().to_bytes()
    )
    limited = Run.resume(tmp_path, {}, Corridor())
    limited.algorithm.advance(math.inf)
    assert 1.7e5 < limited.algorithm.transitions <= 1.8e5


class Counted(Corridor):
    """Counts its transitions, and apart from them those that estimate a gap."""

    law, simulated, estimating = Simulator.law, 0, 0

    def forward(self, state, action, generator):
        self.simulated += len(state)
        if any(frame.f_code is estimate_gap.__code__ for frame, _ in traceback.walk_stack(None)):
            self.estimating += len(state)
        return super().forward(state, action, generator)


@pytest.mark.slow
@pytest.mark.usefixtures("small_defaults")
@pytest.mark.parametrize("budget", [2e3, 3e4, 1e6, None])
def test_all_estimates_together_take_at_most_a_quarter_of_a_run(budget):
    problem = Counted()
    assert fit(problem, budget=budget).estimated_gap > 0.9
    assert 0 < problem.estimating <= problem.simulated / 4


def test_a_simulator_that_says_it_is_slow_gets_smaller_budgets():
    usual, slow = Corridor(), Corridor()
    slow.seconds_per_transition = 1e-5
    usual, slow = (prepare(each, "rpafa2") for each in (usual, slow))
    assert slow.algorithm.budget == 2 * 10**6 < usual.algorithm.budget
    assert slow.scorer.gap_budget(10**6) < usual.scorer.gap_budget(10**6)
    assert slow.scorer.default_budget(10**7) < usual.scorer.default_budget(10**7)


@pytest.mark.parametrize("seconds", [0, math.nan, "1e-6"])
def test_a_transition_takes_a_positive_time(seconds):
    problem = Corridor()
    problem.seconds_per_transition = seconds
    with pytest.raises(InputError, match="seconds_per_transition must be a positive number"):
        fit(problem)


class Ageing(Simulator):
    def __init__(self):
        super().__init__(10, Choices(2), discount=0.9999, start=torch.eye(10)[0])

    def forward(self, state, action, generator):
        older = samplers.bernoulli(2e-4, len(state), generator=generator)
        return (state + older).clamp(max=9), state**2 + 1.0 + action


def test_an_interval_that_the_discount_outlasts_says_that_it_may_miss():
    result = prepare(Ageing(), "rpafa2", 10**5).score()
    assert result.interval[0] <= 98021 <= result.interval[1] or "interval may" in " ".join(result.notes)


def test_an_interrupted_run_does_not_wait_for_a_large_problem_s_optimum():
    small, large = (prepare(flow(buffer=size), "aca2").result("interrupted", []) for size in (10, 3000))
    assert (small.gap > 0, large.gap, large.cost_method) == (True, None, "exact")
    assert prepare(flow(buffer=12000), "aca2").result("interrupted", []).cost_method == "simulated"


def test_a_policy_at_an_optimum_of_zero_gets_no_note_on_its_gap():
    fast, slow = [[1, 0], [0.9, 0.1]], [[1, 0], [0.1, 0.9]]  # either way the costs end
    result = prepare(load_mdp([slow, slow, fast], costs=[0, 1]), "rpafa2").result("finished", [])
    assert (result.cost, result.optimum, result.notes) == (0, 0, [])
    assert result.estimated_gap == 0  # a long-run average does not count the costs on the way


def test_noise_does_not_drop_the_only_actions_that_drain_a_full_queue():
    problem = Service()
    idle = ActionTable(constant(problem, 0.0))  # it costs 60, which is 48% more than the best
    gaps = [
        estimate_gap(problem, idle, 2 * 10**4, torch.Generator().manual_seed(seed)).gap for seed in range(20)
    ]
    assert all(gap is None or gap > 0.015 for gap in gaps)  # either brings a note
    assert sum((gap or 0) > 0.16 for gap in gaps) >= 16
