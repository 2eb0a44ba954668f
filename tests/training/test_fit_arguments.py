"""What `fit` says of wrong arguments, and what its result shows in a notebook."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from spsa_torch import Grid, InputError, fit
from spsa_torch.policies.tabulating import tabulate
from spsa_torch.scoring.tabular.scorer import TabularScorer
from spsa_torch.training.fit import _rule
from tests.tabular import Repair, Season

NAMES = "algorithm seed budget out options seconds start device score_budget"


@pytest.mark.parametrize("name", [*NAMES.split(), "callbacks", "logger"])
@pytest.mark.parametrize(
    "value", [[1], {1: 2}, object(), b"x", np.arange(2)], ids=lambda each: type(each).__name__
)
def test_an_argument_of_the_wrong_type_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        fit(Repair(), **{"budget": 1e3, name: value})


@pytest.mark.parametrize("name", ["resume", "allow_import", "progress", "distributed"])
@pytest.mark.parametrize("value", [np.arange(2), torch.arange(2)], ids=["array", "tensor"])
def test_a_flag_that_is_neither_true_nor_false_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=f"{name} must be True or False"):
        fit(Repair(), **{"budget": 1e3, name: value})


def test_a_word_is_not_taken_for_true():
    with pytest.raises(InputError, match="allow_import must be True or False, got 'no'"):
        fit(Repair(), allow_import="no")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a resumed run keeps")
def test_the_arguments_that_the_first_release_took_mean_what_they_did(tmp_path):
    def policy(**given):
        return fit(Repair(), **{"budget": 1e3} | given).policy

    plain, flags = policy(out=tmp_path), ["allow_import", "progress", "distributed"]
    for no in (np.int64(0), torch.tensor(False), 0.0, "", [], ()):
        assert policy(**dict.fromkeys([*flags, "resume", "options", "algorithm"], no)) == plain
    for yes in ("1", [1], {1: 2}, object(), b"x", torch.tensor(True)):
        given = dict.fromkeys([*flags, "resume", "options", "algorithm"], yes)
        assert policy(out=tmp_path, seed=1, **given) == plain
    options = SimpleNamespace(items={"problem.buffer": 5}.items)
    assert len(fit("flow/aca2", budget=2e3, options=options).policy) == 6


@pytest.mark.parametrize("kind", [list, tuple, np.array, torch.tensor])
def test_a_start_of_the_wrong_length_is_called_a_table(kind):
    with pytest.raises(InputError, match=r"an action for each of the 8 states; got a table of shape \(2,\)$"):
        fit(Repair(), start=kind([0, 1]))


@pytest.mark.parametrize(
    ("problem", "start", "message"),
    [
        (Repair(), [2.0] * 8, r"start takes the action \[2.0\] in state 0"),
        (Repair(), [[0], [0, 1]], r"in rows of one length; got \[\[0\], \[0, 1\]\]"),
        (Repair(), lambda state: [0, 1], "the rule must return .* got a list of 2 numbers"),
        (Repair(), lambda state: np.zeros(2), r"got a NumPy array of shape \(2,\)"),
        ("routing/a", ["left"], "a table for start must hold numbers"),
        ("stock/lost-sales", [1, 2], "start must be a function .* got a table"),
    ],
)
def test_a_wrong_start_is_described_as_it_was_given(problem, start, message):
    with pytest.raises(InputError, match=message):
        fit(problem, start=start)


def test_under_a_horizon_a_start_has_an_action_for_each_state_or_for_each_period_too():
    problem = Season(2, 4, Grid([1, 2, 3, 4]))
    table = torch.arange(1.0, 5).expand(problem.states, 4)
    assert tabulate(problem, _rule(table)).actions[1:, :, 0].tolist() == table[1:].tolist()
    assert (tabulate(problem, _rule([3] * problem.states)).actions == 3).all()
    with pytest.raises(
        InputError, match=r"or for each state and each of 4 periods; got a table of shape \(3, 2\)"
    ):
        tabulate(problem, _rule(table[:, :2]))


@pytest.mark.parametrize(
    "table",
    [
        np.arange(8)[::-1] % 2,
        np.array([1, 0] * 4, object),
        np.array([1, 0] * 4, ">f8"),
        np.array([0, 1] * 4)[::-1],
    ],
)
def test_any_array_of_numbers_will_do_for_a_start_or_for_what_it_returns(table):
    for start in (table, lambda state: table):
        assert tabulate(Repair(Grid([0, 1])), _rule(start)).actions.flatten().tolist() == [1, 0] * 4


def test_a_result_s_table_of_probabilities_will_do_for_a_start():
    problem = Repair(Grid([0, 0.5, 1]))
    laws = fit(problem, "rpafa2", budget=1e3).policy
    assert tabulate(problem, _rule(laws)).table() == laws
    with pytest.raises(InputError, match="must hold probabilities"):
        fit(problem, start=np.ones((8, 3)))


@pytest.mark.parametrize(("factor", "reason"), [(2, "the problem has changed"), (None, "TypeError")])
def test_a_result_says_why_it_has_no_pictures_of_a_problem_that_has_changed_or_fails(factor, reason):
    class Scaled(Repair):
        factor = 1

        def forward(self, *given):
            state, cost = super().forward(*given)
            return state, cost * self.factor

    result = fit(Scaled(), budget=1e3)
    Scaled.factor = factor
    page = result._repr_html_()
    assert reason in page
    assert f"{result.cost:.7g}" in page
    assert "<img" not in page
    Scaled.factor = 1
    assert "<img" in result._repr_html_()


def test_a_result_works_out_its_pictures_once_when_it_is_shown_and_can_be_pickled(monkeypatch):
    class Local(Repair):
        """Cannot be pickled."""

    calls, figures = [], TabularScorer.figures
    monkeypatch.setattr(TabularScorer, "figures", lambda *given: calls.append(1) or figures(*given))
    result = fit(Local(), budget=1e3)
    assert pickle.loads(pickle.dumps(result)) == result
    assert not calls
    assert '<img alt="Policy"' in result._repr_html_()
    assert '<img alt="Policy"' in pickle.loads(pickle.dumps(result))._repr_html_()
    assert len(calls) == 1
    assert "figures" not in result.to_json()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["parking/every-step", "routing/a", "abr/five-level", "stock/lost-sales", "gym/pendulum"]
)
def test_every_family_s_result_shows_pictures_without_a_folder(name):
    assert "<img" in fit(name, seconds=0.1, score_budget=2000)._repr_html_()
