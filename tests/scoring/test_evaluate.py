import math

import numpy as np
import pytest
import torch

from spsa_torch import (
    Box,
    Choices,
    Grid,
    InputError,
    NumpySimulator,
    System,
    VectorSimulator,
    compare,
    evaluate,
    exact,
)
from spsa_torch.policies.tabular import ProbabilityTable
from spsa_torch.problems.building import shipped_problem
from spsa_torch.reporting.intervals import lengthened_interval
from spsa_torch.scoring.comparison import PathCosts
from tests.closed_forms import Corridor, Regulator, Replacement, constant, feedback
from tests.rare_events import Small, by_eigenvectors, random_policy
from tests.tabular import Repair


def assert_covers(score, truth, width=0.15):
    """With a margin, so that one in twenty of the tests need not fail."""
    low, high = score.interval
    assert abs(score.cost - truth) < 0.8 * (high - low) < width * abs(truth)


@pytest.mark.parametrize(
    "aim", [{}, {"discount": 0.9}, {"discount": 0.9999}, {"horizon": 7, "discount": 0.5}], ids=str
)
def test_a_linear_rule_costs_what_its_closed_form_says(aim):
    problem = Regulator(**aim)
    score = evaluate(problem, feedback(0.6), budget=2e4)
    assert_covers(score, problem.cost(0.6))
    assert not score.notes


def test_a_module_gets_the_states_in_its_own_precision():
    problem, rule = Regulator(), torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(rule.weight, -0.6)
    assert problem.initial_state(1, torch.Generator()).dtype != rule.weight.dtype
    assert_covers(evaluate(problem, rule, budget=2e4), problem.cost(0.6))


@pytest.mark.parametrize("discount", [None, 0.3])
def test_durations_make_the_cost_and_the_discount_per_unit_of_time(discount):
    problem = Replacement(discount=discount)
    assert_covers(evaluate(problem, constant(0.5), budget=2e4), problem.cost(0.5))


def test_an_episode_that_starts_at_its_end_costs_nothing():
    assert_covers(evaluate(Corridor(), constant(1), budget=5e4), 4 * (0 + 1 + 2 + 3 + 4) / 5, width=0.2)


def test_a_paired_difference_is_sharper_than_either_cost():
    problem = Regulator()
    table = compare(problem, {"soft": feedback(0.5), "firm": feedback(0.6)}, budget=2e4)
    mean, (low, high) = table.difference("soft", "firm")
    assert low < problem.cost(0.5) - problem.cost(0.6) < high
    assert high - low < np.ptp(table["soft"].interval) / 3
    assert mean == pytest.approx(table["soft"].cost - table["firm"].cost)
    assert str(table).splitlines()[2].split()[::4] == ["firm", f"{-mean:+.4f}"]
    with pytest.raises(InputError, match="did you mean 'firm'"):
        table.difference("soft", "firn")


def test_the_seed_fixes_a_rule_that_draws_and_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    costs = [
        evaluate(Regulator(horizon=3), torch.rand_like, seed=seed, budget=1e3).cost for seed in (0, 0, 1)
    ]
    assert costs[0] == costs[1] != costs[2]
    assert torch.get_rng_state().equal(before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "rule", "words"),
    [
        (Regulator(drift=9.0), feedback(0), "overflowed"),
        (Regulator(drift=1.02), feedback(0), "unstable"),
        (Regulator(drift=1.1, discount=0.9), feedback(0), "faster than the discount"),
        ("stock/lost-sales", constant(6), "unstable"),
        (Corridor(), constant(0), "had not ended"),
    ],
)
def test_an_unstable_system_is_given_no_number(problem, rule, words):
    score = evaluate(problem, rule, budget=1e4)
    assert score.cost == math.inf
    assert words in score.notes[0]


class Queue(VectorSimulator):
    """In each step a job arrives or, if there is one, leaves."""

    def __init__(self, load):
        super().__init__(Choices(2))
        self.load = load

    def initial_state(self, count, generator):
        return torch.zeros(count, 1)

    def forward(self, state, action, generator):
        arrives = torch.rand(state.shape, generator=generator) < self.load / (1 + self.load)
        return (state + 2 * arrives - 1).relu(), state[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.85, 0.9])
def test_a_stable_queue_that_fills_slowly_is_not_called_unstable(load):
    costs = [evaluate(Queue(load), constant(0), seed=seed, budget=25_000).cost for seed in range(20)]
    assert costs == pytest.approx([load / (1 - load)] * 20, rel=0.5)


def test_an_unstable_rule_leaves_the_others_their_numbers():
    table = compare(Regulator(drift=9.0), {"none": feedback(0), "firm": feedback(9)}, budget=1e4)
    assert table.difference("firm", "none")[0] == -math.inf
    assert_covers(table["firm"], 82)
    assert "no finite cost" in str(table)


def test_growth_that_the_discount_outweighs_has_a_number():
    problem = Regulator(drift=1.02, discount=0.9)
    assert_covers(evaluate(problem, feedback(0), budget=1e5), problem.cost(0), width=0.3)


def driven(cost, start=(0,)):
    """The state is the time, and then whatever the start has drawn."""

    def step(state, action, rng):
        return state + np.eye(state.shape[1])[0], cost(*state.T, rng)

    return NumpySimulator(step, start, Choices(1))


def test_a_season_is_neither_growth_nor_bias():
    score = evaluate(driven(lambda time, rng: 2 + np.sin(time / 5)), constant(0), budget=2e4)
    assert_covers(score, 2, width=0.02)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (driven(lambda time, rng: 5 + 5 * np.exp(-time / 100) + rng.random(len(time))), "still falling"),
        (
            driven(lambda _, kind, rng: kind + rng.random(len(kind)), lambda n, rng: rng.random((n, 2))),
            "forget their past",
        ),
        (driven(lambda time, rng: rng.pareto(1.1, len(time))), "heavy a tail"),
        (driven(lambda time, rng: 1 + 1e9 * (rng.random(len(time)) < 1e-9)), "too rare"),
    ],
)
def test_an_interval_that_may_miss_says_why(problem, words):
    assert words in " ".join(evaluate(problem, constant(0), budget=1e4).notes)


def test_the_interval_of_a_skewed_mean_covers_at_nearly_its_rate():
    intervals = [
        lengthened_interval(values)[1] for values in np.random.default_rng(0).exponential(size=(1000, 32))
    ]
    assert 0.935 < np.mean([low < 1 < high for low, high in intervals]) < 0.97
    assert PathCosts.single(3.0).score().interval == (3, 3)


def test_a_tabular_rule_costs_what_the_exact_solver_says():
    problem, efforts = Repair(discount=0.8), torch.linspace(0, 1, 8).double()[:, None]
    truth = float(exact.discounted_values(*problem.law(efforts), 0.8).mean())
    assert_covers(evaluate(problem, lambda state: efforts[state], budget=5e4), truth)


def test_a_randomised_table_is_scored_as_it_draws():
    problem = Repair(Choices(2))
    policy = ProbabilityTable(torch.full((8, 2), 0.5).double(), problem.actions.values)
    laws = [problem.law(torch.full((8,), action)) for action in (0, 1)]
    matrix, costs = ((first + second) / 2 for first, second in zip(*laws, strict=True))
    assert_covers(evaluate(problem, policy, budget=2e4), float(exact.stationary_law(matrix) @ costs))


def test_a_tabular_rule_must_keep_to_the_grid():
    with pytest.raises(InputError, match=r"chose \[0.3\]"):
        evaluate(Repair(Grid([0, 0.5, 1])), constant(0.3))


def test_an_episodic_rule_costs_what_the_exact_model_says():
    problem = shipped_problem("parking", {"spaces": 30})
    score = evaluate(problem, lambda state: (state[:, 0] <= 12) & (state[:, 1] > 0), budget=3e4)
    assert_covers(score, float(problem.hard_costs()[12]), width=0.25)


class Leak(System):
    """The level keeps the share `parameters[0]` of itself, and gains a uniform amount."""

    def __init__(self):
        super().__init__(Box([0.0], [1.0]), names=["kept"], memory=2)

    def initial_state(self, copies, generator):
        return torch.zeros(copies).double()

    def forward(self, state, parameters, generator):
        return parameters[0] * state + torch.rand(len(state), generator=generator), state


def test_a_system_takes_its_parameters_as_the_rule():
    table = compare(Leak(), {"half": [0.5], "none": {"kept": 0}, "all": 1}, budget=1e4)
    assert_covers(table["half"], 1.0)
    assert table.difference("half", "none")[0] == pytest.approx(0.5, abs=0.01)
    assert table["all"].cost == math.inf
    with pytest.raises(InputError, match="sets kept to 2"):
        evaluate(Leak(), [2])


def test_the_cost_given_a_rare_event_is_exact():
    problem = Small()
    policy = random_policy(problem)
    assert evaluate(problem, policy).cost == pytest.approx(by_eigenvectors(problem, policy)[2])
    with pytest.raises(InputError, match="in the state 1"):
        evaluate(problem, constant(0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate(Regulator, feedback(1)), "expected an instance"),
        (lambda: evaluate(Regulator(), 3), "must be a function"),
        (lambda: evaluate(Regulator(), "mine"), "no baselines"),
        (lambda: evaluate(Regulator(), feedback(1), budget=math.nan), "budget must be"),
        (lambda: evaluate(Regulator(), feedback(1), seed=0.5), "seed must be"),
        (lambda: compare(Regulator(), [feedback(1)]), "a dict from names to rules"),
        (
            lambda: evaluate(driven(lambda time, rng: np.where(time < 50, time, np.nan)), constant(0)),
            "a cost of nan",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_a_discount_does_not_end_costs_that_take_no_time():
    problem = Replacement(discount=0.5)
    problem.forward = lambda state, action, generator: (state, action[:, 0], action[:, 0].floor())
    table = compare(problem, {"stalls": constant(0.5), "goes on": constant(1.0)}, budget=1e4)
    assert (table["stalls"].cost, table["goes on"].cost) == (math.inf, pytest.approx(2))
    assert "durations had become 0" in table["stalls"].notes[0]
