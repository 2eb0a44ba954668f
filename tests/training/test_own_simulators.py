import csv

import pytest
import torch

from spsa_torch import (
    Box,
    Choices,
    Grid,
    InputError,
    Simulator,
    TupleStates,
    exact,
    fit,
    load_policy,
    samplers,
)
from spsa_torch.commands import gradcheck
from spsa_torch.commands.parsing import run_command
from spsa_torch.policies.tabular import ActionTable
from spsa_torch.scoring.tabular.scorer import simulated_score
from tests.processes import read_json, train
from tests.tabular import Repair

CELLS = TupleStates(3, range(-1, 2))


class Hidden(Repair):
    law = Simulator.law


class Walk(Simulator):
    """Steps of one or two cells lead to the end at (2, ·). The longer step costs more, and the last row bars it."""

    def __init__(self, actions):
        row, _ = CELLS.decode(torch.arange(len(CELLS)))
        feasible = None if isinstance(actions, Box) else torch.stack([row >= 0, row == 0], 1)
        super().__init__(CELLS, actions, discount=0.9, terminal=row == 2, feasible=feasible)
        self.toll = torch.nn.Parameter(torch.tensor(0.2))

    def forward(self, state, action, generator):
        row, column = CELLS.decode(state)
        extra = samplers.bernoulli(action.reshape(-1), generator=generator)
        return CELLS.encode(row + 1 + extra, column), 1 + self.toll * extra


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "actions"),
    [
        *(
            (name, Box(0, torch.tensor([1.0] * 3 + [0.0] * 6)[:, None]))
            for name in ("aca2", "aca1", "spsa-vi")
        ),
        *((name, Grid([0, 1])) for name in ("dpafa2", "dpafa1", "boltzmann-vi")),
        *((name, Choices(2)) for name in ("rpafa2", "rpafa1", "ac4", "ac5", "ac6")),
    ],
)
def test_every_method_takes_tuples_feasibility_and_terminal_states(algorithm, actions):
    result = fit(Walk(actions), algorithm, budget=1e4 if algorithm in ("ac4", "ac5", "ac6") else 5e4)
    assert result.cost_method == "simulated"
    assert result.optimum is result.gap is None
    # The best policy costs (1.2 + 1 + 0)/3, and the first one (1.55 + 1 + 0)/3.
    assert result.cost == pytest.approx(2.2 / 3, abs=0.05)


@pytest.mark.slow
def test_a_folder_shows_the_tuples_and_gives_back_the_policy(tmp_path):
    result = fit(Walk(Grid([0, 1])), "dpafa2", budget=2e4, out=tmp_path)
    table = list(csv.reader((tmp_path / "policy.csv").read_text().splitlines()))
    assert table[:2] == [["state", "state_0", "state_1", "action"], ["0", "0", "-1", "1.0"]]
    assert load_policy(tmp_path)(torch.arange(9)).tolist() == result.policy
    assert load_policy(tmp_path)(CELLS.encode(1, 0)).tolist() == [0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"discount": 0.9, "start": torch.eye(8)[5]}, {"discount": 0.999, "terminal": torch.arange(8) == 4}],
)
def test_the_simulated_score_holds_the_exact_cost(settings):
    problem, actions = Repair(**settings), torch.linspace(0.1, 0.6, 8, dtype=torch.float64)[:, None]
    score = simulated_score(problem, ActionTable(actions), 10**6, 0)
    low, high = score.interval
    assert (
        abs(score.cost - exact.evaluate_policy(problem, actions=actions).cost) < high - low < 0.2 * score.cost
    )
    assert score.notes == []


@pytest.mark.slow
def test_the_interval_covers_the_exact_cost_19_times_in_20():
    problem, actions = Repair(discount=0.5), torch.full((8, 1), 0.3, dtype=torch.float64)
    cost = exact.evaluate_policy(problem, actions=actions).cost
    intervals = [simulated_score(problem, ActionTable(actions), 1000, seed).interval for seed in range(200)]
    assert 180 <= sum(low < cost < high for low, high in intervals) <= 198


class Stuck(Simulator):
    def forward(self, state, action, generator):
        return state, state + 1.0


def test_a_path_s_end_loses_no_discounted_cost():
    score = simulated_score(Stuck(1, Choices(1), discount=0.9), ActionTable(torch.zeros(1)), 1, 0)
    assert score.cost == pytest.approx(10, rel=1e-12)


def test_paths_that_never_mix_are_noted():
    score = simulated_score(Stuck(2, Choices(1)), ActionTable(torch.zeros(2)), 1, 0)
    assert "depends on its start" in score.notes[0]


@pytest.mark.slow
def test_the_exact_model_gives_the_gap_and_does_not_steer():
    known, hidden = (fit(kind(), "aca2", budget=3e5) for kind in (Repair, Hidden))
    assert known.policy == hidden.policy
    assert (known.cost_method, known.optimum_method) == ("exact", "exact")
    assert 0 <= known.gap < 0.01
    assert hidden.cost == pytest.approx(known.cost, rel=0.02)


SOURCE = """
import pathlib
from tests.tabular import Repair

pathlib.Path(__file__).with_name("imported").touch()

class Mine(Repair):
    def __init__(self, unit):
        super().__init__(unit=unit)
"""


def test_the_command_imports_a_class_only_when_allowed(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(SOURCE)
    (tmp_path / "mine.yaml").write_text("problem: {name: 'mine.py:Mine', unit: 2.0}\nbudget: 2e4\n")
    arguments = tmp_path / "mine.yaml", "--out", tmp_path / "run"
    assert train(*arguments) == 2
    assert "--allow-import" in capsys.readouterr().err
    assert not (tmp_path / "imported").exists()
    assert train(*arguments, "--allow-import", "--problem.units", 3) == 2
    assert "units" in capsys.readouterr().err
    assert train(*arguments, "--allow-import") == 0
    assert read_json(tmp_path / "run")["policy"] == fit(Repair(unit=2.0), budget=2e4).policy


def finite_repair():
    return Repair(Grid([0.0, 0.5, 1.0]))


@pytest.mark.slow
def test_a_config_that_names_no_method_gets_the_one_that_fit_chooses(tmp_path, capsys):
    path = tmp_path / "mine.yaml"
    path.write_text(f"problem: '{__name__}:finite_repair'\nalgorithm: {{probes: mixture}}\nbudget: 2e4\n")
    expected = fit(finite_repair(), budget=2e4).policy
    with pytest.raises(InputError, match="--allow-import"):
        fit(path)
    assert train(path, "--out", tmp_path / "run") == 2
    assert "--allow-import" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        train(path, "--allow-import", "--help")
    assert "for rpafa2" in capsys.readouterr().out
    assert train(path, "--allow-import", "--out", tmp_path / "run") == 0
    assert read_json(tmp_path / "run")["policy"] == fit(path, allow_import=True).policy == expected
    assert "name: rpafa2" in (tmp_path / "run" / "config.yaml").read_text()


@pytest.mark.parametrize("use", [fit, exact.policy_iteration])
@pytest.mark.parametrize(
    ("name", "value"),
    [("discount", 1.5), ("discount", "0.9"), ("actions", [0, 1]), ("states", 2.5), ("start", torch.ones(3))],
)
def test_an_attribute_that_is_spoilt_after_init_is_named(use, name, value):
    problem = Repair()
    setattr(problem, name, value)
    with pytest.raises(InputError, match=f"^{name} must"):
        use(problem)


@pytest.mark.slow
def test_attributes_that_are_set_or_cast_after_init_act_as_if_given_to_it():
    late = Repair().float()
    late.actions, late.discount = Box(0, 0.5), 0.9
    changed, given = fit(late, budget=2e4), fit(Repair(Box(0, 0.5), discount=0.9), budget=2e4)
    assert changed.policy == given.policy
    assert changed.cost == pytest.approx(given.cost)


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        ("class (", "Mine", "line 1"),
        ("", "Mine", "defines no class 'Mine'"),
        ("Mine = dict", "Mine", "Simulator"),
    ],
)
def test_a_file_without_the_class_exits_2(tmp_path, capsys, source, name, message):
    (tmp_path / "mine.py").write_text(source)
    assert (
        train("--problem.name", f"{tmp_path}/mine.py:{name}", "--allow-import", "--out", tmp_path / "run")
        == 2
    )
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_resumes_only_with_the_same_arguments(tmp_path):
    fit(Repair(Box(0, 1), unit=2.0), budget=1e4, out=tmp_path)
    with pytest.raises(InputError, match="has changed"):
        fit(Repair(Box(0, 1), unit=3.0), out=tmp_path, resume=True)
    with pytest.raises(InputError, match="no config can hold"):
        fit(out=tmp_path, resume=True, allow_import=True)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [("discount", 0.99), ("actions", Box(0, 0.3))])
def test_a_run_of_a_changed_simulator_does_not_resume_with_the_unchanged_one(tmp_path, name, value):
    problem = Repair()
    setattr(problem, name, value)
    first = fit(problem, budget=1e4, out=tmp_path)
    with pytest.raises(InputError, match="has changed"):
        fit(out=tmp_path, resume=True, allow_import=True)
    assert fit(problem, budget=2e4, out=tmp_path, resume=True).updates > first.updates


@pytest.mark.slow
@pytest.mark.parametrize("actions", [Box(0, 1), Grid([0, 0.25, 0.5, 1])], ids=["box", "grid"])
def test_finite_actions_can_be_replaced_after_init(actions):
    late = finite_repair()
    late.actions = actions
    assert fit(late, budget=2e4).policy == fit(Repair(actions), budget=2e4).policy


class Tenths(Repair):
    def effort(self, action):
        return (10 * action[:, 0]).long().double() / 10


class ThroughNumpy(Repair):
    def effort(self, action):
        return torch.from_numpy(action.numpy()[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Tenths, ThroughNumpy])
def test_a_law_with_no_gradient_scores_a_logged_run_and_is_refused_by_the_cross_check(tmp_path, capsys, kind):
    assert 0 <= fit(kind(), budget=2e4, out=tmp_path).gap < 0.2
    assert run_command(gradcheck.command, [str(tmp_path / "config.yaml"), "--allow-import"]) == 2
    assert "not differentiable" in capsys.readouterr().err
