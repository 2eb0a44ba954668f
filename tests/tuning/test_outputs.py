import csv
import json

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_accumulator import (
    EventAccumulator as ServersAccumulator,
)

from spsa_torch import Box, tune


def test_the_folder_holds_every_call_and_names_stay_text(tmp_path):
    name, output = "=1+1<b>$x^$", "@cost<script>"

    def run(p, seed):
        return {output: (p[name] - 1) ** 2 + seed % 3, "unknown": float("nan")}

    result = tune(run, {name: Box(-3, 3)}, 60, objective=output, out=tmp_path)
    with (tmp_path / "history.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(float(row["'" + name]), float(row["'" + output]), int(row["seed"])) for row in rows] == [
        (call["parameters"][name], call["outputs"][output], call["seed"]) for call in result.history
    ]
    report = (tmp_path / "report.html").read_text()
    assert "<script>" not in report
    assert "<b>" not in report
    assert 'alt="@cost&lt;script&gt;"' in report
    assert 'alt="=1+1&lt;b&gt;$x^$"' in report

    stored = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert (stored["format"], stored["best"], stored["cost_interval"]) == (
        1,
        result.best,
        [*result.cost_interval],
    )
    first = EventAccumulator(str(tmp_path)).Reload().Scalars(f"parameters/{name}")[0]
    assert first.value == pytest.approx(
        sum(float(row["'" + name]) for row in rows[: first.step]) / first.step, abs=1e-6
    )


def test_a_tensorboard_that_is_running_has_each_point_once_after_a_resume(tmp_path):
    def run(p, seed):
        return (p["x"] - 1) ** 2 + seed % 3

    tune(run, {"x": Box(-3, 3)}, 60, out=tmp_path)
    board = ServersAccumulator(str(tmp_path)).Reload()
    before = [event.step for event in board.Tensors("parameters/x")]
    tune(run, {"x": Box(-3, 3)}, 160, out=tmp_path, resume=True)
    steps = [event.step for event in board.Reload().Tensors("parameters/x")]
    assert steps == sorted(set(steps))
    assert (steps[0], steps[-1] > 100) == (before[0], True)
    assert [event.step for event in EventAccumulator(str(tmp_path)).Reload().Scalars("parameters/x")] == steps
