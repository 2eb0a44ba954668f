"""Starting from a rule, resuming a changed problem, and what scoring may take."""

import json
import resource
import sys
import types
import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from spsa_torch import (
    Box,
    Choices,
    FunctionSimulator,
    Grid,
    InputError,
    Integers,
    Simulator,
    System,
    TupleStates,
    VectorSimulator,
    config,
    evaluate,
    exact,
    fit,
    load_policy,
    samplers,
)
from spsa_torch._errors import require_memory
from spsa_torch.policies.tabular import ActionTable
from spsa_torch.policies.tabulating import tabulate
from spsa_torch.problems.building import shipped_problem
from spsa_torch.problems.vector.lost_sales import LostSales
from spsa_torch.training import behaviour
from spsa_torch.training.board import Board
from spsa_torch.training.run import Run
from spsa_torch.training.verdicts import KEPT_IMITATION, KEPT_START
from tests.processes import train
from tests.stored.problems import Corridor, Thermostat, Walk
from tests.tabular import Insurance, Repair

EFFORTS = Grid([0, 0.25, 0.5, 0.75, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("actions", "method"), [(None, "aca2"), (EFFORTS, "dpafa2"), (EFFORTS, "rpafa2"), (None, "fitted-model")]
)
def test_a_short_run_from_the_optimum_does_not_end_worse(actions, method):
    problem = Repair(actions)
    best = exact.policy_iteration(problem, tolerance=1e-6)
    result = fit(problem, method, budget=1e4, start=lambda state: best.actions[state])
    assert result.cost == pytest.approx(best.cost, rel=1e-6)
    assert result.notes == [KEPT_START]


@pytest.mark.slow
def test_a_poor_start_is_improved_on_after_resuming_too(tmp_path):
    idle = exact.evaluate_policy(Repair(), actions=[0.0] * 8).cost
    fit(Repair(), budget=200, start=[0.0] * 8, out=tmp_path)
    result = fit(Repair(), budget=2e4, out=tmp_path, resume=True)
    assert result.cost < 0.9 * idle
    assert load_policy(tmp_path).table() == result.policy


class Newsvendor(VectorSimulator):
    """Ordering up to 5 is optimal: a demand of at most 5 has a chance of 0.916, and the critical ratio is 0.9."""

    def __init__(self):
        super().__init__(Integers(0, 8))

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=torch.float64)

    def observe(self, state):
        return state / 5

    def forward(self, state, action, generator):
        left = (state + action).clamp(max=20)[:, 0] - samplers.poisson(3.0, len(state), generator=generator)
        return left.relu()[:, None], left.relu() + 9 * (-left).relu()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
def test_a_short_vector_run_from_the_optimum_does_not_end_worse_even_if_resumed(seed, tmp_path):
    stock = torch.arange(6.0, dtype=torch.float64)[:, None]
    first = fit(Newsvendor(), budget=5e4, seed=seed, start=lambda state: (5 - state).relu(), out=tmp_path)
    for result in (first, fit(Newsvendor(), budget=6e4, out=tmp_path, resume=True)):
        assert (result.policy_module(stock) + stock == 5).all()
        assert KEPT_IMITATION in result.notes
        assert KEPT_START not in result.notes
    assert KEPT_START in fit(Newsvendor(), budget=5e3, seed=seed, start=tmp_path).notes  # which is copied


class Ageing(VectorSimulator):
    """A part fails at the age n with a chance of 3n²/700³, for 500, and is best replaced at about 350, for 100."""

    def __init__(self):
        super().__init__(Choices(2))

    def initial_state(self, count, generator):
        return torch.zeros(count, 1, dtype=torch.float64)

    def forward(self, state, action, generator):
        luck = torch.rand(len(state), generator=generator, dtype=torch.float64)
        fails = (luck < 3 * state[:, 0] ** 2 / 700**3) & (action == 0)
        return (state + 1) * (~fails & (action == 0))[:, None], 100.0 * action + 500.0 * fails


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "seed"), [(2e4, 1), (3e5, 0)])
def test_a_threshold_that_paths_take_long_to_reach_is_kept(budget, seed):
    """Within 10 of the best age, the cost is within 0.1% of the least."""
    result = fit(Ageing(), budget=budget, seed=seed, start=lambda state: (state[:, 0] >= 350).long())
    replaces = result.policy_module(torch.arange(400.0)[:, None])
    assert not replaces[:340].any()
    assert replaces[360:].all()


@pytest.mark.slow
def test_a_start_need_not_be_defined_beyond_the_states_that_it_comes_to():
    table = (torch.arange(351) == 350).long()
    result = fit(Ageing(), budget=2e4, start=lambda state: table[state[:, 0].long()])
    assert abs(int(result.policy_module(torch.arange(400.0)[:, None]).argmax()) - 350) <= 10


@pytest.mark.slow
def test_a_start_that_the_network_cannot_imitate_is_said_to_be_better():
    class Blindfolded(Newsvendor):
        def observe(self, state):
            return 0 * state

    result = fit(Blindfolded(), budget=5e4, start=lambda state: (5 - state).relu())
    assert any(note.startswith("The baseline 'start' costs less") for note in result.notes)
    assert result.estimated_gap > 0.1
    assert KEPT_START not in result.notes


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (lambda state: state * 0.3, r"action \[0.3.*\] in state 1, which does not allow it"),
        (lambda state: 0, r"must return actions of shape \(8, 1\)"),
        (ActionTable(torch.zeros(3, 1)), "the policy has 3 states, and the problem 8"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(start, message):
    with pytest.raises(InputError, match=message):
        fit(Repair(EFFORTS), start=start)


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "budget"), [(Thermostat(), 2e3), (Corridor(), 4e3), ("routing/a", 1e5)])
def test_the_other_families_begin_where_another_run_has_ended(problem, budget):
    small = {"problem.capacity": 3, "problem.threshold": 1, "probability_budget": 1e4}
    options = small if isinstance(problem, str) else {}
    first = fit(problem, budget=budget, options=options)
    second = fit(problem, budget=budget / 25, options=options, start=first.policy_module, seed=1)
    assert np.allclose(second.policy, first.policy, atol=1e-3)


LEVEL = [1.0]


def drifting(kind, *arguments):
    class Drifting(kind):
        def forward(self, *given):
            state, cost, *rest = super().forward(*given)
            return state, cost * LEVEL[0], *rest

    return Drifting(*arguments)


@pytest.mark.parametrize("kind", [Walk, Thermostat, Corridor, LostSales], ids=lambda kind: kind.__name__)
def test_behaviour_shows_a_changed_global_but_not_rounding(kind, monkeypatch):
    problem = drifting(kind, *([shipped_problem("lost_sales", {}).options] if kind is LostSales else []))
    before = behaviour.observe(problem)
    for level, differs in ((1 + 1e-7, False), (1.001, True)):
        monkeypatch.setattr(sys.modules[__name__], "LEVEL", [level])
        assert behaviour.differs(before, behaviour.observe(problem)) == differs


class Priced(Simulator):
    def __init__(self, prices):
        super().__init__(3, Choices(2), discount=0.9)
        self.prices = prices

    def forward(self, state, action, generator):
        return torch.randint(3, state.shape, generator=generator), torch.as_tensor(self.prices)[action]


@pytest.mark.slow
def test_resuming_refuses_a_changed_array_and_names_what_it_ignores(tmp_path):
    problem, given = Priced(np.array([1.0, 2.0])), {"out": tmp_path, "seed": 3, "options": {"block": 8}}
    fit(problem, budget=1e3, **given)
    with warnings.catch_warnings(action="error", category=UserWarning):
        fit(problem, resume=True, **given)
    with pytest.warns(UserWarning, match="ignored: critic, seed"):
        fit(problem, out=tmp_path, resume=True, seed=4, options={"critic": "linear", "block": 8})
    problem.prices[0] = 20
    with pytest.raises(InputError, match="the problem has changed"):
        fit(problem, out=tmp_path, resume=True)


def test_more_seeds_on_a_changed_file_are_refused_and_leave_the_summary(tmp_path, capsys):
    table, home = tmp_path / "machine.csv", tmp_path / "runs"
    table.write_text("state,action,next_state,probability,cost\nup,run,down,1,1\ndown,fix,up,1,4\n")
    assert (
        train("mdp/fitted-model", "--problem.source", table, "--budget", 100, "--seeds", 1, "--out", home)
        == 0
    )
    before = {name: (home / name).read_text() for name in ("summary.json", "config.yaml")}
    assert json.loads(before["summary.json"])["estimated_gaps"] == [0]
    table.write_text(table.read_text().replace(",4", ",5"))
    assert train("--resume", home, "--seeds", 2) == 2
    assert "the problem has changed" in capsys.readouterr().err
    assert before == {name: (home / name).read_text() for name in before}


class Bowl(System):
    copies = chunk = 1

    def __init__(self):
        super().__init__(Box([0.0], [2.0]), memory=1)
        self.calls = []

    def initial_state(self, copies, generator):
        return torch.randn(copies, dtype=torch.float64)

    def forward(self, state, parameters, generator):
        self.calls.append(len(state))
        return state, (parameters[0] - 1 - state / 10) ** 2


@pytest.mark.slow
def test_the_seed_fixes_the_global_generator_and_scoring_keeps_to_its_budget():
    usual, longer = Bowl(), Bowl()
    assert fit(usual, budget=400).policy == fit(longer, budget=400, score_budget=1500).policy
    assert sum(usual.calls) <= 1200
    assert 1500 < sum(longer.calls) - 400 < 2100


class Pair(Simulator):
    def __init__(self):
        super().__init__(TupleStates(stock=4, debt=range(-2, 2)), Choices(16), discount=0.5)

    def forward(self, state, action, generator):
        return state, (action - state).abs()


def test_a_policy_takes_tuples_and_its_table_names_their_parts(tmp_path):
    fit(Pair(), "fitted-model", budget=3e3, out=tmp_path)
    policy = load_policy(tmp_path)
    assert policy((3, -1)) == 13
    assert policy([(3, -1), (0, 0)]).tolist() == policy(torch.tensor([13, 2])).tolist() == [13, 2]
    assert (tmp_path / "policy.csv").read_text().splitlines()[:2] == ["state,stock,debt,action", "0,0,-2,0"]


def test_a_notebook_gets_a_bar_and_a_result_with_pictures(monkeypatch):
    shown = []
    display = types.SimpleNamespace(
        HTML=str, display=lambda *_, **__: types.SimpleNamespace(update=shown.append)
    )
    monkeypatch.setitem(
        sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=1))
    )
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    result = fit(Walk(), budget=1e3)
    monkeypatch.undo()
    assert "<progress" in shown[0]
    assert "finished after" in result._repr_html_()
    assert '<img alt="Policy"' in result._repr_html_()


def test_tensorboard_s_writer_reports_a_failed_write_once_and_goes_on(tmp_path):
    errors = []
    board = Board(tmp_path / "missing", [], errors.append)
    board.log_metrics({"policy/cost": 1.0}, 1)
    (error,) = errors
    assert error.filename.startswith(str(tmp_path / "missing" / "events.out.tfevents."))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_memory_guard_honours_a_limit_on_the_address_space(monkeypatch):
    require_memory(2**28, "a table")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**28, 2**28))
    with pytest.raises(InputError, match="a table needs about"):
        require_memory(2**28, "a table")


def test_behaviour_shows_a_change_to_any_one_entry_of_a_cost_table():
    class Priced(Simulator):
        def __init__(self):
            super().__init__(200, Choices(21))
            self.prices = torch.ones(200, 21)

        def forward(self, state, action, generator):
            return state, self.prices[state, action]

    before = behaviour.observe(Priced())
    for state in range(0, 200, 10):
        changed = Priced()
        changed.prices[state, state % 21] = 2
        assert behaviour.differs(before, behaviour.observe(changed))


def test_a_problem_that_does_not_repeat_itself_has_not_changed():
    class Unseeded(Insurance):
        def forward(self, state, action, generator):
            return state, torch.from_numpy(self.random.random(len(state)))

    problem = Unseeded(1e-6)
    problem.random = np.random.default_rng(0)
    before, now = behaviour.observe(problem), behaviour.observe(problem)
    assert behaviour.differs(before, now)
    assert not behaviour.has_changed(problem, before, now)


def test_behaviour_shows_a_changed_cost_at_the_end_of_a_season():
    class Season(Newsvendor):
        def __init__(self, fine):
            VectorSimulator.__init__(self, Integers(0, 8), horizon=40)
            self.fine = fine

        def forward(self, state, action, generator):
            return state + 1, action[:, 0] + self.fine * (state[:, 0] == 39)

    assert behaviour.differs(behaviour.observe(Season(1)), behaviour.observe(Season(2)))


def test_a_plain_function_s_rule_takes_one_state_and_perhaps_the_period():
    def step(state, action, rng):
        return state, float(action != (state[0] > 0))

    problem = FunctionSimulator(step, TupleStates(2, 3), Choices(2), horizon=2)
    assert (
        tabulate(problem, problem.rule(lambda state: state[0] > 0)).actions.tolist()
        == [[0, 0]] * 3 + [[1, 1]] * 3
    )
    assert tabulate(problem, problem.rule(lambda state, period: period)).actions.tolist() == [[0, 1]] * 6
    assert evaluate(problem, problem.rule(lambda state: state[0]), budget=200).cost == 0
    with pytest.raises(RuntimeError, match=r"problem.rule\(function\)"):
        tabulate(problem, lambda state: 0 if state < 3 else 1)


def test_a_time_limit_bounds_the_scoring_of_a_slow_simulator():
    class Counted(Repair):
        law, simulated = Simulator.law, 0

        def forward(self, state, action, generator):
            self.simulated += len(state)
            return super().forward(state, action, generator)

    run = Run(config.validate({"budget": 4000, "seconds": 2}), Counted())
    run.algorithm.advance(4000)
    run.seconds, run.problem.simulated = 2.0, 0
    run.result("finished", [])
    assert run.problem.simulated < 2.2 * 4000  # a score rounds its budget to whole blocks


def test_a_callback_for_what_fit_does_itself_is_refused():
    with pytest.raises(InputError, match="cannot take a ModelCheckpoint: fit writes its own checkpoints"):
        fit(callbacks=[ModelCheckpoint()])
