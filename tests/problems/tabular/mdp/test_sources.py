"""Tables as people have them, and the notes on what may be a slip."""

import numpy as np
import openpyxl
import pytest
import scipy.sparse

from spsa_torch import InputError, config, exact, fit, load_mdp
from spsa_torch.problems.building import build, describe

HEADER = "state,action,next_state,probability,cost"
WAIT, CUT = np.array([[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]]), np.array([[1.0, 0, 0]] * 3)
REWARDS = np.array([[0, 0], [0, 1], [4, 2]])
FOREST = [26.244, 29.484, 33.484]


def table(tmp_path, text, **settings):
    (tmp_path / "table.csv").write_text(text)
    return load_mdp(tmp_path / "table.csv", **settings)


@pytest.mark.parametrize(
    ("column", "yes", "no"),
    [("done", "True", "False"), ("Terminated", "1", ""), ("done", f"{1:.18e}", f"{0:f}")],
)
def test_a_column_that_marks_the_end_is_honoured(tmp_path, column, yes, no):
    walk = table(tmp_path, f"{HEADER},{column}\n0,go,1,1,1,{yes}\n1,go,1,1,1,{no}\n", discount=0.9)
    assert exact.policy_iteration(walk).values[:2].tolist() == pytest.approx([1, 10])
    with pytest.raises(
        InputError, match=f"row 2: the column '{column}' must hold true or false, not 'maybe'"
    ):
        table(tmp_path, f"{HEADER},{column}\n0,go,0,1,1,maybe\n", done=column)


def test_a_cost_s_comma_does_not_spill_into_the_column_of_marks(tmp_path):
    rows = f"{HEADER},done\n0,go,1,1,2,1\n1,go,0,1,3,\n"
    assert exact.policy_iteration(table(tmp_path, rows, discount=1)).values[:2].tolist() == [2, 5]
    with pytest.raises(InputError, match="row 4: '2,5' may be one cost"):
        table(tmp_path, rows + "1,wait,0,1,2,5\n", discount=0.9)


def test_a_run_that_read_no_marks_resumes_without_them(tmp_path):
    def loop(**settings):
        return table(tmp_path, f"{HEADER},done\n0,go,1,1,1,0\n1,go,0,1,3,1\n", discount=0.5, **settings)

    fit(loop(done=False), budget=2e3, out=tmp_path / "run")  # as every run of format 1 began
    resumed = fit(loop(), budget=4e3, out=tmp_path / "run", resume=True)
    assert resumed.cost == pytest.approx(4)
    assert "ignored: 'done'" in resumed.notes[0]
    with pytest.raises(InputError, match="the problem has changed"):
        fit(loop(done="done"), out=tmp_path / "run", resume=True)


def test_a_horizon_that_was_set_after_loading_is_the_one_in_the_config(tmp_path):
    loop = table(tmp_path, f"{HEADER}\n0,go,0,1,1\n", horizon=4)
    loop.horizon = 2
    assert exact.policy_iteration(loop).cost == 2
    assert exact.policy_iteration(build(config.validate({"problem": describe(loop)}), False)).cost == 2


LOOP = {"state": [0, 1], "action": [0, 0], "next_state": [1, 0], "probability": [1, 1], "cost": [1, 3]}


def saved(tmp_path, suffix, columns):
    path, rows = tmp_path / f"table.{suffix}", [list(columns), *zip(*columns.values(), strict=True)]
    if suffix == "npz":
        np.savez(path, **columns)
    elif suffix == "csv":
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    return path


@pytest.mark.parametrize("suffix", ["csv", "npz", "xlsx"])
class TestOptionalColumns:
    @pytest.mark.parametrize(
        ("name", "cells", "discount", "advice"),
        [
            ("duration", [2, 6], None, "give duration='duration'"),
            ("holding_time", ["short", "long"], 0.5, "give duration='holding_time'"),
            ("terminal", [1, 0], 0.5, "give done='terminal'."),
            ("done", [1, 7], 0.5, "give done='done'."),
            ("done", ["Monday", "Friday"], 0.5, "give done='done'."),
            ("done", [0, 1], None, "give done='done', with a discount or a horizon"),
        ],
    )
    def test_a_name_alone_changes_nothing_and_is_noted(self, tmp_path, suffix, name, cells, discount, advice):
        loop = load_mdp(saved(tmp_path, suffix, LOOP | {name: cells}), discount=discount)
        assert exact.policy_iteration(loop).cost == pytest.approx(2 / (1 - (discount or 0)))
        assert advice in loop.notes[0]

    def test_marks_that_end_episodes_unasked_are_noted(self, tmp_path, suffix):
        path = saved(tmp_path, suffix, LOOP | {"done": [0, 1]})
        note = load_mdp(path, discount=0.5).notes[0]
        assert "that 'done' marks end the episode" in note
        assert "done=False" in note
        assert not any("marks" in note for note in load_mdp(path, discount=0.5, done="done").notes)

    def test_the_options_name_any_column(self, tmp_path, suffix):
        path = saved(tmp_path, suffix, LOOP | {"Hours (h)": [2, 6], "last": [0, 1]})
        assert exact.policy_iteration(load_mdp(path, duration="hours")).cost == pytest.approx(4 / 8)
        assert exact.policy_iteration(load_mdp(path, discount=1, done="last")).cost == pytest.approx(3.5)
        with pytest.raises(
            InputError, match=r"'time' names none of those that could serve: 'Hours \(h\)', 'last'"
        ):
            load_mdp(path, duration="time")
        with pytest.raises(InputError, match="true or false"):
            load_mdp(path, discount=1, done="hours")

    def test_terminated_outranks_done_and_a_config_of_format_1_reads_neither(self, tmp_path, suffix):
        path = saved(tmp_path, suffix, LOOP | {"done": [1, 1], "terminated": [0, 1]})
        section = {"name": "mdp", "source": str(path), "discount": 0.5}
        old, new = (build(config.validate({"format": n, "problem": section}), False) for n in (1, 2))
        assert [exact.policy_iteration(each).cost for each in (old, new)] == pytest.approx([4, 2.75])

    @pytest.mark.parametrize(("discount", "values"), [(0.5, [1, 0]), (1, [1, 0, 0])])
    def test_a_mark_that_says_nothing_new_adds_no_state(self, tmp_path, suffix, discount, values):
        path = saved(tmp_path, suffix, LOOP | {"next_state": [1, 1], "cost": [1, 0], "done": [1, 1]})
        assert exact.policy_iteration(load_mdp(path, discount=discount)).values.tolist() == pytest.approx(
            values
        )


@pytest.mark.parametrize(
    ("rest", "note"),
    [
        ("\nnew,run,worn,1,0\nworn,run,new,1,9\nwron,service,new,1,2\n", "only start there: 'wron'"),
        ("\nup,run,up,0.996,1\n", "row 2, state 'up', action 'run': the probabilities sum to 0.996"),
        (",salvage\nup,run,up,1,1,none\n", "These columns were ignored: 'salvage'"),
    ],
)
def test_a_likely_slip_is_noted(tmp_path, rest, note):
    (found,) = table(tmp_path, HEADER + rest).notes
    assert note in found


def test_an_edge_list_that_counts_from_one_is_noted(tmp_path):
    np.savez(
        tmp_path / "m.npz", state=[1, 2], action=[0, 0], next_state=[2, 1], probability=[1, 1], cost=[1, 2]
    )
    assert "seem to count from 1" in load_mdp(tmp_path / "m.npz", discount=0.5).notes[0]
    with pytest.raises(InputError, match="if the states count from 1"):
        load_mdp(tmp_path / "m.npz")


def test_a_workbook_is_read_from_the_sheet_that_has_the_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the machine"])
    for row in (
        ["Machine"],
        [],
        HEADER.split(","),
        ["up", "run", "down", 1, 1.234],
        ["down", "fix", "up", 1, "2.5"],
    ):
        (book["Edges"] if "Edges" in book else book.create_sheet("Edges")).append(row)
    book.save(tmp_path / "m.xlsx")
    assert exact.policy_iteration(load_mdp(tmp_path / "m.xlsx")).cost == pytest.approx((1.234 + 2.5) / 2)
    (tmp_path / "m.xlsx").write_text(HEADER)
    with pytest.raises(InputError, match=r"damaged, or is not an \.xlsx"):
        load_mdp(tmp_path / "m.xlsx")


@pytest.mark.parametrize(
    ("transitions", "rewards"),
    [
        (np.stack([WAIT, CUT]), REWARDS),
        (np.stack([WAIT, CUT], axis=1), REWARDS[:, :, None].repeat(3, axis=2)),
        ([scipy.sparse.csr_matrix(WAIT), scipy.sparse.coo_array(CUT)], REWARDS.tolist()),
        (scipy.sparse.csr_array(np.stack([WAIT, CUT], axis=1).reshape(6, 3)), REWARDS.ravel()),
    ],
)
def test_arrays_and_sparse_matrices_go_straight_in(transitions, rewards):
    forest = load_mdp(transitions, rewards=rewards, discount=0.9)
    assert (-exact.policy_iteration(forest).values).tolist() == pytest.approx(FOREST)


def test_arrays_need_their_payoffs_in_a_shape_that_fits():
    with pytest.raises(InputError, match="need their rewards or costs"):
        load_mdp([WAIT, CUT])
    with pytest.raises(InputError, match=r"costs must have shape \(3, 2\)"):
        load_mdp([WAIT, CUT], costs=REWARDS.T)


def test_a_gymnasium_task_takes_options_and_a_horizon():
    def lake(**settings):
        return load_mdp("gym:FrozenLake-v1", options={"is_slippery": False}, **settings)

    assert [exact.policy_iteration(lake(horizon=steps)).cost for steps in (5, 6)] == [0, -1]
    assert exact.policy_iteration(lake(discount=1)).cost == pytest.approx(-1)
    assert "give horizon=100" in lake(discount=1).notes[0]
    with pytest.raises(InputError, match="slipery"):
        load_mdp("gym:FrozenLake-v1", options={"slipery": False})


def test_dynamics_that_a_task_s_table_leaves_out_are_noted():
    assert len(load_mdp("gym:Taxi", discount=0.9).notes) == 1
    assert "does not list" in load_mdp("gym:Taxi", discount=0.9, options={"fickle_passenger": True}).notes[1]


def test_labels_that_count_from_one_are_noted(tmp_path):
    (tmp_path / "loop.csv").write_text("state,action,next_state,probability,cost\n1,0,2,1,0\n2,0,1,1,5\n")
    (note,) = load_mdp(tmp_path / "loop.csv").notes
    assert note.startswith("The states seem to count from 1.")


def test_the_order_of_a_stacked_matrix_is_noted_unless_it_is_given():
    stay, swap = scipy.sparse.csr_array(np.eye(2)), scipy.sparse.csr_array(np.eye(2)[::-1])
    stacked, settings = scipy.sparse.vstack([stay, swap]), {"costs": [1, 0], "discount": 0.5}
    assert "layout='actions-first'" in load_mdp(stacked, **settings).notes[0]
    for mdp in (
        load_mdp(stacked, layout="actions-first", **settings),
        load_mdp(np.array([stay, swap]), **settings),
    ):
        assert (mdp.notes, exact.policy_iteration(mdp).values.tolist()) == ((), pytest.approx([1, 0]))


def test_a_formula_with_no_saved_value_does_not_pass_for_an_empty_cell(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["state", "action", "next_state", "probability", "cost", "done"])
    book.active.append([0, 0, 0, 1, 1, "=C2=0"])
    book.save(tmp_path / "walk.xlsx")
    with pytest.raises(InputError, match="=C2=0"):
        load_mdp(tmp_path / "walk.xlsx", discount=0.9, done="done")
    assert "ignored: 'done'" in load_mdp(tmp_path / "walk.xlsx", discount=0.9).notes[0]
