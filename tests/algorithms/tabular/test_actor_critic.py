import math

import pytest
import torch

from spsa_torch import Box, Choices, Grid, InputError, config
from spsa_torch._errors import DivergedError
from spsa_torch.algorithms.tabular import sampling, spsa
from spsa_torch.exact.chains import solve_poisson
from spsa_torch.exact.model import exact_model_of
from spsa_torch.training.run import Run
from tests.learners import ACTOR_CRITICS, METHODS, finish, flow, learn, prepare, repair
from tests.tabular import Repair, Service, Shop, Stock, Table

# Pymdptoolbox's forest: wait, or cut.
FOREST = [[[0.1, 0.9, 0], [1, 0, 0]], [[0.1, 0, 0.9], [1, 0, 0]], [[0.1, 0, 0.9], [1, 0, 0]]]
FOREST_COSTS = -torch.tensor([[0.0, 0], [0, 1], [4, 2]])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_a_problem_whose_myopic_policy_is_bad(method):
    problem = repair(method)
    model = exact_model_of(problem)
    _, myopic = model.bellman_operator(torch.zeros(problem.states, dtype=torch.float64))
    result = learn(problem, method, 5e6 if method in ("ac4", "ac5", "ac6") else 2e6)
    assert model.evaluate(model.chain(myopic)).cost > 1.2 * result.optimum
    assert result.gap < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ACTOR_CRITICS)
def test_every_actor_works_with_the_linear_critic(method):
    assert learn(repair(method), method, updates=250, critic="linear").gap < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("features", ["polynomial", [[1, i, i**0.5] for i in range(8)]])
def test_the_linear_critic_takes_polynomials_and_the_users_features(features):
    assert learn(Repair(), "aca2", updates=250, critic="linear", features=features).gap < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "budget", "gap"),
    [
        ("flow/aca2", 1e5, 5e-3),
        ("flow/aca2", 1.1e6, 5e-4),
        ("flow/aca2", None, 2e-4),
        ("flow/aca1", 1e7, 1e-3),
        ("flow/aca2-three-sources", 1e7, 1e-3),
        ("flow/dpafa2", 1e7, 5e-4),
        ("flow/dpafa1", 1e7, 4e-3),
        ("flow/rpafa2", 2e7, 5e-4),
        ("flow/rpafa1", 2e7, 4e-3),
    ],
)
def test_the_tuned_configs_reach_the_optimum_of_the_queue(name, budget, gap):
    result = finish(Run(config.load(name, {"budget": budget})))
    assert -1e-9 < result.gap < gap
    assert budget is None or 0.98 * budget < result.transitions <= budget


@pytest.mark.slow
@pytest.mark.parametrize(("period", "printed"), [(5, 3.98), (10, 5.08), (15, 6.18)])
def test_the_published_aca2_does_as_well_as_table_1(period, printed):
    assert finish(Run(config.load("paper/flow/aca2", {"problem.period": period}))).cost < printed


@pytest.mark.slow
def test_a_few_features_are_enough_for_a_large_buffer():
    run = prepare(flow(buffer=500), "aca2", 2e7, critic="linear")
    assert finish(run).gap < 1e-3
    assert run.algorithm.evaluation.critic.weight.numel() < 20


def test_dpafa_crosses_a_fine_grid():
    assert learn(flow(buffer=20, actions=45), "dpafa2", updates=200).gap < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dpafa2", "rpafa2"])
def test_finite_actions_may_have_several_components(method):
    assert learn(flow(buffer=12, sources=2, actions=3, max_rate=2), method, updates=400).gap < 5e-3


@pytest.mark.slow
def test_the_learned_h_solves_the_poisson_equation():
    problem = flow()
    result = learn(problem, "aca2", 1e7)
    average_cost, h = solve_poisson(*problem.law(torch.tensor(result.policy, dtype=torch.float64)))
    learned = torch.tensor(result.values)
    assert learned[25] == pytest.approx(float(average_cost[0]), rel=0.02)
    assert ((learned - learned[25]) - (h - h[25])).abs().max() < 0.02 * (h.max() - h.min())


@pytest.mark.slow
def test_with_a_discount_the_critic_gives_the_values():
    result = learn(Table(FOREST, FOREST_COSTS, discount=0.96), "rpafa2", updates=400)
    assert result.values == pytest.approx([-74.6496, -78.1056, -82.1056], rel=0.02)
    assert result.cost == pytest.approx(-(74.6496 + 78.1056 + 82.1056) / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [Stock(discount=0.99), Service(30), Shop(capacity=6, customers=5)],
    ids=["kinks", "slow mixing", "two components with bounds by state"],
)
def test_aca2_needs_no_gains_on_stocks_and_queues(problem):
    assert learn(problem, "aca2", updates=300).gap < 0.01


@pytest.mark.slow
def test_duels_leave_the_local_minimum_of_a_fixed_cost():
    problem = Stock(fixed=8.0)
    assert learn(problem, "aca2", updates=300).gap < 0.01
    assert learn(problem, "aca2", updates=300, duel_period=None).gap > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["aca2", "dpafa1", "rpafa2", "ac6", "spsa-vi", "boltzmann-vi"])
def test_the_unit_of_cost_changes_nothing(method):
    small, large = (learn(repair(method, unit=unit), method, updates=30) for unit in (2.0**-14, 2.0**14))
    torch.testing.assert_close(torch.tensor(small.policy), torch.tensor(large.policy))


def test_the_unit_of_an_action_changes_nothing():
    plain, scaled = (prepare(Shop(unit=unit), "aca2", updates=30).algorithm for unit in (1.0, 1024.0))
    for algorithm in (plain, scaled):
        algorithm.advance(math.inf)
    torch.testing.assert_close(plain.policy().actions * torch.tensor([1, 1024]), scaled.policy().actions)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [0.0, 3.0])
@pytest.mark.parametrize("method", ["rpafa2", "rpafa1", "ac4", "boltzmann-vi"])
def test_equal_costs_give_a_law_and_finite_values(method, cost):
    result = learn(Table(FOREST, torch.full((3, 2), cost), discount=0.5), method, updates=100)
    assert result.cost == pytest.approx(2 * cost)
    assert result.values == pytest.approx([2 * cost] * 3, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rpafa2", "rpafa1"])
def test_a_huge_penalty_does_not_drown_the_choice_among_the_other_actions(method):
    generator = torch.Generator().manual_seed(0)
    law = (4 * torch.randn(6, 3, 6, generator=generator, dtype=torch.float64)).softmax(2)
    costs = torch.rand(6, 3, generator=generator).index_fill(1, torch.tensor([1]), 1e6)
    result = learn(Table(law, costs), method, block=24)
    assert result.gap < 5e-3
    assert result.values[3] == pytest.approx(result.cost, rel=0.05)


def test_a_periodic_chain_settles():
    steps = (torch.arange(6)[:, None] + torch.tensor([1, 3])) % 6  # every policy has an even period
    costs = torch.rand(6, 2, generator=torch.Generator().manual_seed(0))
    result = learn(Table(torch.eye(6)[steps], costs), "rpafa2", updates=150)
    assert result.gap < 1e-6
    assert result.values[3] == pytest.approx(result.cost, rel=0.01)


class Guarded(Repair):
    """Fails if it is asked for what the problem forbids."""

    def forward(self, state, action, generator):
        assert self.feasible[state, (4 * action[:, 0]).long()].all()
        assert not self.terminal[state].any()
        return super().forward(state, action, generator)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dpafa2", "dpafa1", "rpafa2", "rpafa1", "ac4", "ac6", "boltzmann-vi"])
def test_infeasible_actions_and_terminal_states_are_never_simulated(method):
    feasible = (torch.arange(8)[:, None] + torch.arange(5)) % 3 > 0
    problem = Guarded(
        Grid([0, 0.25, 0.5, 0.75, 1]), feasible=feasible, terminal=torch.arange(8) == 7, discount=0.9
    )
    result = learn(problem, method, 1e6)
    assert result.gap < 0.01
    assert result.values[7] == pytest.approx(0, abs=1e-9)


class Counted(Repair):
    simulated = 0

    def forward(self, state, action, generator):
        self.simulated += len(state)
        return super().forward(state, action, generator)


@pytest.mark.parametrize("method", [method for method in METHODS if method != "classical-vi"])
def test_every_simulated_transition_is_counted(method):
    like = repair(method)
    problem = Counted(like.actions, discount=like.discount)
    algorithm = prepare(problem, method, updates=25).algorithm
    problem.simulated = 0
    algorithm.advance(math.inf)
    assert algorithm.updates == 25
    assert problem.simulated == algorithm.transitions == algorithm.budget


def test_the_default_budget_of_a_large_problem_is_bounded():
    algorithm = prepare(flow(buffer=10**5), "aca2").algorithm
    assert algorithm.budget < 1.1e9
    assert algorithm.planned_updates >= 95


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rpafa2", "rpafa1"])
def test_a_cycle_measured_in_rounds_and_slices_learns_as_well(method, monkeypatch):
    monkeypatch.setattr(spsa, "_MOST_ASKED", 200)
    monkeypatch.setattr(sampling, "_SLICE", 1500)
    run = prepare(flow(buffer=10, actions=5, period=2), method, updates=200)
    assert run.algorithm.rounds > 1
    assert finish(run).gap < 0.01


def test_err_n_stops_a_run_whose_policy_has_settled():
    run = Run(config.load("paper/flow/aca2"))
    result = finish(run)
    assert run.algorithm.converged
    assert result.metrics["err_n"] <= 0.1
    assert result.transitions < run.algorithm.budget


@pytest.mark.slow
def test_td0_with_the_printed_gains_says_that_it_diverged():
    printed = {"initial": 1, "exponent": 2 / 3, "timescale": 1, "hold": 1}
    run = Run(
        config.load("paper/flow/aca2-linear", {"algorithm.critic_gain": printed, "problem.buffer": 500})
    )
    with pytest.raises(DivergedError, match=r"the critic.* diverged at update"):
        finish(run)


class Overflowing(Repair):
    broken = False

    def step_cost(self, state, effort):
        return super().step_cost(state, effort) * (float("nan") if self.broken else 1)


@pytest.mark.parametrize("method", [method for method in METHODS if method != "classical-vi"])
def test_a_cost_that_is_not_finite_stops_the_run_and_spares_the_policy(method):
    like = repair(method)
    problem = Overflowing(like.actions, discount=like.discount)
    algorithm = prepare(problem, method).algorithm
    algorithm.step()
    before, problem.broken = algorithm.policy().table(), True
    with pytest.raises((DivergedError, InputError), match="cost"):
        algorithm.step()
    assert algorithm.policy().table() == before


@pytest.mark.parametrize(
    ("problem", "method", "options", "message"),
    [
        (Repair(), "rpafa2", {}, "takes Grid or Choices.*has Box: use aca2, aca1 or fitted-model$"),
        (Repair(), "ac4", {}, "takes Grid or Choices.*has Box: use aca2, aca1 or fitted-model$"),
        (Repair(Choices(3)), "dpafa2", {}, "use rpafa2, rpafa1"),
        (Repair(Grid([0, 1])), "aca2", {}, "use rpafa2, rpafa1, dpafa2, dpafa1"),
        (Repair(), "spsa-vi", {}, "needs a discount.*use aca2"),
        (Repair(Choices(3)), "boltzmann-vi", {}, "needs a discount.*use rpafa2"),
        (
            Repair(discount=0.9),
            "classical-vi",
            {},
            "takes Grid or Choices.*use aca2, aca1, fitted-model or spsa-vi$",
        ),
        (Repair(), "aca2", {"critic": "linear", "features": [[1, 2]] * 8}, "dependent.*at most 1"),
        (Repair(), "aca2", {"critic": "linear", "features": [[1], [2]]}, r"shape \(8, K\)"),
        (Repair(), "aca2", {"critic": "linear", "features": "polynomial", "order": 9}, "at most 8"),
        (Repair(), "aca2", {"features": "polynomial"}, "set critic to linear"),
        (Repair(), "aca2", {"order": 7}, "order is for polynomial features"),
        (Repair(), "aca2", {"critic": "linear", "features": [[1, math.nan]] * 8}, "row of finite numbers"),
        (Repair(Choices(3)), "rpafa2", {"duel_period": 5}, "null, since only ACA and DPAFA"),
        (Repair(Choices(40_000)), "rpafa2", {}, "fewer actions, or use dpafa2"),
        (Repair(), "aca2", {"reference_state": 8}, "between 0 and 7"),
        (Repair(), "aca2", {"budget": 10}, "too small"),
        (Repair(Choices(3)), "rpafa2", {"perturbation": 2}, "at most 1"),
        (Repair(Grid([0, 1], [0, 1]), feasible=[[1, 1, 1, 0]] * 8), "dpafa2", {}, "use rpafa2"),
    ],
)
def test_a_method_refuses_what_it_cannot_take_and_names_what_fits(problem, method, options, message):
    with pytest.raises(InputError, match=message):
        prepare(problem, method, **options)


@pytest.mark.parametrize(
    ("method", "options"), [("rpafa2", {}), ("rpafa1", {"probes": "projected"}), ("ac4", {})]
)
def test_a_policy_that_overflows_is_reported_as_diverged(method, options):
    with pytest.raises(DivergedError, match="the policy"):
        learn(flow(actions=5), method, 1e6, actor_gain=1e308, units="absolute", **options)


@pytest.mark.slow
def test_a_cross_check_too_large_for_memory_is_left_out_of_training_and_refused_alone(monkeypatch):
    check = prepare(Repair(Grid(torch.linspace(0, 1, 1024))), "rpafa2").gradient_check
    assert check.running() is None
    monkeypatch.setattr("spsa_torch._errors._memory", lambda: 2**30)
    with pytest.raises(InputError, match=r"cross-check.*GiB"):
        check.thorough()


@pytest.mark.filterwarnings("error")
def test_a_grid_is_probed_however_small_the_perturbation():
    assert learn(Repair(Grid([0.5, 0.75, 1])), "dpafa2", 2e4, perturbation=1e-30).updates > 0


@pytest.mark.slow
def test_a_state_whose_box_is_a_point_keeps_its_action():
    high = torch.ones(8, 1).index_fill(0, torch.tensor([0, 3]), 0)
    result = learn(Repair(Box(0.0, high)), "aca2", updates=200)
    assert result.policy[0] == result.policy[3] == [0]
    assert result.gap < 0.01
