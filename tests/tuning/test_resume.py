import itertools
import json
import multiprocessing
import os
import signal
import time

import pytest

from spsa_torch import Box, InputError, Integers, tune
from spsa_torch.reporting import pages
from tests.tuning.simulators import BOWL, bowl, calls

pytestmark = pytest.mark.filterwarnings("ignore:The run ended early")


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(pages.page, "__defaults__", (lambda figure: b"",))


class Counted:
    """`bowl` with a constrained output. It does `event` during the call that has the number `at`."""

    def __init__(self, at=None, event=None):
        self.count, self.at, self.event = 0, at, event

    def __call__(self, p, seed):
        self.count += 1
        if self.count - 1 == self.at:
            self.event()
        return {"cost": bowl(p, seed), "load": p["x"] + seed % 7 / 7}


def journalled(home):
    return sum(line.startswith('{"call"') for line in (home / "journal.jsonl").read_text().splitlines())


def interrupt():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("constraints", [None, {"load": Box(-9, 1)}])
def test_a_run_interrupted_in_each_phase_repeats_no_call_and_ends_as_an_unbroken_one(tmp_path, constraints):
    unbroken = tune(Counted(), BOWL, 100, constraints=constraints)
    phases = [call["phase"] for call in unbroken.history]
    made = 0
    for at in (0, 9, phases.index("select") + 1, 97):
        function = Counted(at - made, interrupt)
        result = tune(function, BOWL, 100, constraints=constraints, out=tmp_path, resume=made > 0)
        made += function.count
        assert (result.status, result.calls, result.cost_interval) == ("interrupted", at + 1, None)
        assert set(result.best) == {"x", "n"}
    function = Counted()
    result = tune(function, BOWL, 100, constraints=constraints, out=tmp_path, resume=True)
    assert made + function.count == 100
    assert result == unbroken
    assert calls(result) == calls(unbroken)


def test_a_killed_run_with_workers_and_a_torn_last_line_goes_on(tmp_path):
    def fatal(p, seed):
        if (tmp_path / "journal.jsonl").exists() and journalled(tmp_path) > 30:
            os.kill(multiprocessing.parent_process().pid, signal.SIGKILL)
            time.sleep(600)
        return Counted()(p, seed)

    process = multiprocessing.get_context("fork").Process(
        target=tune, args=(fatal, BOWL, 100), kwargs={"out": tmp_path, "workers": 3}
    )
    process.start()
    process.join(60)
    assert process.exitcode == -signal.SIGKILL
    held, function = journalled(tmp_path), Counted()
    with (tmp_path / "journal.jsonl").open("a") as file:
        file.write('{"call": {"numb')
    assert tune(function, BOWL, 100, out=tmp_path, resume=True) == tune(Counted(), BOWL, 100, batch=3)
    assert function.count == 100 - held
    assert journalled(tmp_path) == 100


@pytest.mark.parametrize(
    "edit", [bytes.rstrip, lambda text: text + b"\n \n", lambda text: text.replace(b"\n", b"\r")]
)
def test_a_journal_whose_line_ends_an_editor_has_changed_keeps_every_call(tmp_path, edit):
    made = tune(Counted(), BOWL, 40, out=tmp_path, callback=lambda so_far: so_far.calls > 5).calls
    path, function = tmp_path / "journal.jsonl", Counted()
    path.write_bytes(edit(path.read_bytes()))
    for _ in range(2):
        assert tune(function, BOWL, 40, out=tmp_path, resume=True).calls == made + function.count == 40


def test_a_call_that_ctrl_c_breaks_is_not_recorded_as_failed(tmp_path):
    def broken_program():
        interrupt()
        raise ChildProcessError

    result = tune(Counted(10, broken_program), BOWL, 100, out=tmp_path)
    assert (result.status, result.calls, result.failures) == ("interrupted", 10, 0)


def test_a_second_ctrl_c_ends_the_call_under_way():
    result = tune(Counted(30, lambda: [interrupt(), interrupt(), time.sleep(600)]), BOWL, 100)
    assert (result.status, result.calls) == ("interrupted", 30)


def test_a_run_out_of_time_returns_the_best_so_far_and_scores_it(monkeypatch):
    function = Counted()
    monkeypatch.setattr(time, "monotonic", lambda: function.count)
    with pytest.warns(RuntimeWarning, match="ended early"):
        result = tune(function, BOWL, 10**6, seconds=99.5, start={"x": -4, "n": 20})
    assert result.status == "out of time"
    assert 90 <= result.calls <= 100
    assert result.best == pytest.approx({"x": 1, "n": 7}, abs=2)
    low, high = result.cost_interval
    assert low < 1.25 + (result.best["x"] - 1) ** 2 + (result.best["n"] - 7) ** 2 < high


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_time_stands_for_the_budget_under_constraints_too(monkeypatch, seed):
    function = Counted()
    monkeypatch.setattr(time, "monotonic", lambda: function.count)
    result = tune(function, BOWL, 10**6, seconds=500, constraints={"load": Box(-9, 1)}, seed=seed)
    assert result.feasible
    assert result.best == {"x": pytest.approx(0.53, abs=0.045), "n": 7}  # the bound is at x = 4/7


def test_a_scoring_that_the_time_cuts_short_is_used_and_finished_on_resuming(tmp_path, monkeypatch):
    function = Counted()
    monkeypatch.setattr(time, "monotonic", lambda: function.count + 1e6 * (function.count >= 192))
    result = tune(function, BOWL, 200, seconds=1000, out=tmp_path)
    assert (result.status, result.calls) == ("out of time", 192)
    assert result.cost_interval[0] < result.cost < result.cost_interval[1]
    assert tune(function, BOWL, 200, out=tmp_path, resume=True) == tune(Counted(), BOWL, 200)
    assert function.count == 200


@pytest.mark.parametrize("at", [None, 60])
def test_a_run_that_was_planned_for_its_time_goes_on_to_its_budget(tmp_path, monkeypatch, at):
    function = Counted(at, interrupt)
    monkeypatch.setattr(time, "monotonic", lambda: function.count)
    first = tune(function, BOWL, 300, seconds=100, out=tmp_path)
    assert first.status == ("out of time" if at is None else "interrupted")
    second = tune(function, BOWL, 300, out=tmp_path, resume=True)
    assert (second.status, second.calls, second.notes, function.count) == ("finished", 300, [], 300)
    assert calls(second)[: first.calls] == calls(first)
    assert at or second.history[first.calls]["parameters"] == first.best
    assert tune(function, BOWL, 300, out=tmp_path, resume=True) == second


def test_a_callback_sees_each_call_once_and_can_stop_the_run(tmp_path):
    seen = []

    def watch(so_far):
        seen.extend(call["number"] for call in so_far.history)
        return 40 <= so_far.calls < 60

    assert tune(bowl, BOWL, 100, out=tmp_path, callback=watch).status == "stopped"
    assert 40 <= len(seen) < 60
    tune(bowl, BOWL, 100, out=tmp_path, resume=True, callback=lambda so_far: watch(so_far) and False)
    assert seen == list(range(100))


def test_many_failures_stop_the_run_and_are_made_again_once_the_cause_is_mended(tmp_path):
    numbers = itertools.count()

    def run(p, seed):
        if (number := next(numbers)) >= 30:
            raise OSError(f"no licence for call {number}")
        return bowl(p, seed)

    with pytest.raises(RuntimeError, match=r"(?s)in a row failed.*Traceback.*no licence for call 30\n"):
        tune(run, BOWL, 200, out=tmp_path)
    assert next(numbers) < 80
    assert tune(bowl, BOWL, 200, out=tmp_path, resume=True) == tune(bowl, BOWL, 200)


def test_a_larger_budget_goes_on_from_the_answer(tmp_path):
    first, function = tune(Counted(), BOWL, 60, out=tmp_path), Counted()
    assert tune(function, BOWL, 60, out=tmp_path, resume=True) == first
    with pytest.raises(InputError, match=r"has made 60 calls.*at least 80"):
        tune(function, BOWL, 70, out=tmp_path, resume=True)
    second = tune(function, BOWL, 150, out=tmp_path, resume=True)
    assert (function.count, second.calls) == (90, 150)
    assert calls(second)[:60] == calls(first)
    assert second.history[60]["parameters"] == first.best
    assert not {call["seed"] for call in first.history} & {call["seed"] for call in second.history[60:]}
    assert tune(function, BOWL, 150, out=tmp_path, resume=True) == second


def test_a_journal_of_format_1_from_another_search_is_kept_and_built_on(tmp_path):
    settings = {
        "space": {"x": {"low": -5.0, "high": 5.0}, "n": {"low": 0.0, "high": 20.0, "whole": True}},
        "start": {"x": 0.0, "n": 10},
        "inequalities": [],
        "objective": "cost",
        "maximize": False,
        "constraints": {},
        "seed": 0,
    }
    call = {"phase": "search", "seed": 5, "outputs": {"cost": 2.0}, "error": None, "seconds": 0.1}
    records = [
        {"format": 1, "settings": settings},
        {"leg": {"first": 0, "budget": 50, "batch": 1, "start": [0.0, 10.0]}},
        {"call": call | {"number": 0, "point": [1.0, 6.0]}},
        {"call": call | {"number": 1, "point": [2.0, 8.0]}},
    ]
    (tmp_path / "journal.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    (tmp_path / "config.yaml").touch()
    function = Counted()
    with pytest.warns(RuntimeWarning, match="new search began"):
        result = tune(function, BOWL, 50, out=tmp_path, resume=True)
    assert (function.count, result.calls) == (48, 50)
    assert result.history[2]["parameters"] == {"x": 1.5, "n": 7}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space": BOWL | {"n": Integers(-1, 21)}}, "in its space, 'n' was .*20.* and is now .*21"),
        ({"space": BOWL | {"y": Box(0, 1)}}, r"now names \['x', 'n', 'y'\]"),
        ({"seed": 1}, "its seed was 0, and is now 1"),
        ({"maximize": True}, "its maximize was False"),
        ({"resume": False}, "already holds a run.*resume=True"),
    ],
)
def test_a_changed_run_is_refused_and_its_folder_kept(tmp_path, change, message):
    tune(bowl, BOWL, 100, out=tmp_path, callback=lambda so_far: True)
    before, function = {path: path.read_bytes() for path in tmp_path.iterdir()}, Counted()
    with pytest.raises(InputError, match=message):
        tune(function, **{"space": BOWL, "budget": 100, "out": tmp_path, "resume": True} | change)
    assert function.count == 0
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"format": 1', '"format": 2', "format 2.*upgrade"), ('"number": 1,', "", "damaged on line 4")],
)
def test_a_later_or_damaged_journal_is_refused(tmp_path, old, new, message):
    tune(bowl, BOWL, 100, out=tmp_path, callback=lambda so_far: True)
    path = tmp_path / "journal.jsonl"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        tune(bowl, BOWL, 100, out=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("change", "message", "made"),
    [
        ({"objective": "cots"}, "no number named 'cots', which is the objective: did you mean 'cost'", 1),
        ({"constraints": {"laod": Box(0, 1)}}, "named 'laod', which is a constraint: did you mean 'load'", 1),
        ({"constraints": {"load": (0, 1)}}, "must be a Box of two numbers", 0),
        ({"function": lambda p: 0}, r"must take \(parameters, seed\)", 0),
        ({"function": lambda p, seed: [1, 2]}, "returned a list", 0),
        ({"budget": 5}, "budget must be a whole number from 20", 0),
        ({"seed": 2**32}, "seed must be a whole number from 0 to 4294967295", 0),
        ({"workers": 0}, "or a concurrent.futures.Executor", 0),
        ({"timeout": -1}, "positive number of seconds", 0),
        ({"resume": True}, "holds no run", 0),
    ],
)
def test_a_mistake_is_refused_before_the_budget_is_spent_and_leaves_no_folder(
    tmp_path, change, message, made
):
    function = Counted()
    with pytest.raises(InputError, match=message):
        tune(**{"function": function, "space": BOWL, "budget": 100, "out": tmp_path / "run"} | change)
    assert function.count == made
    assert not (tmp_path / "run").exists()
