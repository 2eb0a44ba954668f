"""What a run leaves in its folder besides the journal: TensorBoard's events, the history, the report and the result."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spsa_torch.reporting import pages
from spsa_torch.reporting.events import EventFile
from spsa_torch.reporting.figures import Cell, Lines, Section, Series, Table
from spsa_torch.runtime import folder
from spsa_torch.tuning.goal import Goal
from spsa_torch.tuning.journal import Call
from spsa_torch.tuning.result import TuneResult
from spsa_torch.tuning.space import Space, Variable

_MOST_POINTS = 200  # of a curve in the report
_MOST_CURVES = 8  # of an array's entries
_MOST_FIGURES = 24  # of the parameters, and of the outputs
_MOST_SCALARS = 100  # of the parameters' entries, in TensorBoard


class Events:
    """The means of each batch, against the count of calls. A resumed run writes them anew."""

    def __init__(self, home: Path, space: Space) -> None:
        self._file, self._space = EventFile(home), space

    def log(self, calls: Sequence[Call]) -> None:
        means = np.mean([call.point[:_MOST_SCALARS] for call in calls], 0)
        scalars = {
            f"parameters/{label}": mean for label, mean in zip(self._space.labels, means, strict=False)
        }
        scalars |= {f"outputs/{name}": _mean_output(calls, name) for name in _output_names(calls)}
        scalars["calls/failed"] = sum(call.outputs is None for call in calls) / len(calls)
        self._file.add_scalars(scalars, calls[-1].number + 1)


def write_outputs(
    home: Path, space: Space, goal: Goal, calls: list[Call], result: TuneResult, config: str
) -> None:
    """``result.json`` comes last, so that it stands for a complete folder."""
    folder.write(home / folder.HISTORY, pages.csv_text(_history(space, calls)))
    folder.write(home / folder.REPORT, pages.page("Tuning", _sections(space, goal, calls, result, config)))
    folder.write(home / folder.RESULT, result.to_json())


def summary_rows(goal: Goal, result: TuneResult) -> list[list[str]]:
    failed = f", of which {result.failures:,} failed" if result.failures else ""
    rows = [["status", f"{result.status} after {result.calls:,} calls{failed}"]]
    rows += [["best", f"{name} = {_shown(value)}"] for name, value in result.best.items()]
    for name, mean in result.outputs.items():
        role = " and ".join(f"{side}".removeprefix(f"{name} ") for side in goal.sides if side.name == name)
        remark = ", ".join(
            filter(None, ["the objective" * (name == goal.objective), role and f"must be {role}"])
        )
        rows.append(["mean", f"{name} = {_estimate(mean, result.intervals.get(name), remark)}"])
    if result.gain is not None:
        rows.append(["gain", f"{_estimate(result.gain, result.gain_interval, 'over the start')}"])
    if goal.sides:
        shown = "yes, with 95% confidence, by more calls than the intervals above rest on"
        rows.append(["feasible", shown if result.feasible else "not shown"])
    return rows


def _estimate(mean: float, interval: tuple[float, float] | None, remark: str) -> str:
    """With both ends of the interval, which need not be symmetric, to about two digits of its width."""
    text = f"{mean:.6g}"
    if interval is not None and (width := interval[1] - interval[0]) > 1e-9 * abs(mean):
        digits = max(2, 2 + math.ceil(math.log10(max(map(abs, interval)) / width)))
        mean_text, low, high = (f"{float(f'{value:.{digits}g}'):.12g}" for value in (mean, *interval))
        text = f"{mean_text} ({low} to {high})"
    return f"{text}, {remark}" if remark else text


def _shown(value: int | float | np.ndarray) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, separator=", ", formatter={"all": lambda entry: f"{entry:.6g}"})
    return pages.show(value)


def _history(space: Space, calls: list[Call]) -> Table:
    names = _output_names(calls)
    fixed = ["call", "phase", "seed", "seconds", "error"]
    clash = len({*fixed, *space.labels, *names}) < len(fixed) + len(space.labels) + len(names)
    parameter, output = ("parameter ", "output ") if clash else ("", "")
    columns = [*fixed[:3], *(parameter + label for label in space.labels), *(output + name for name in names)]
    rows: list[list[Cell]] = [
        [
            call.number,
            call.phase,
            call.seed,
            *(
                int(value) if whole else value
                for value, whole in zip(call.point.tolist(), space.whole, strict=True)
            ),
            *((call.outputs or {}).get(name) for name in names),
            round(call.seconds, 6),
            call.error and call.error.strip().splitlines()[-1],
        ]
        for call in calls
    ]
    return Table(columns + fixed[3:], rows)


def _sections(space: Space, goal: Goal, calls: list[Call], result: TuneResult, config: str) -> list[Section]:
    text = " ".join(["A mean is given with its 95% interval."] * bool(result.intervals) + result.notes)
    sections = [Section("Result", text, Table(["", ""], summary_rows(goal, result)))]
    tried = [call for call in calls if call.phase != "score"]
    if tried:
        size = math.ceil(len(tried) / _MOST_POINTS / 10) * 10
        groups = [tried[first : first + size] for first in range(0, len(tried), size)]
        x = np.array([group[-1].number + 1 for group in groups])
        names = list(dict.fromkeys(goal.needed + _output_names(calls)))[:_MOST_FIGURES]
        variables = list(space.variables.values())[:_MOST_FIGURES]
        outputs = [_output_path(name, goal, x, groups) for name in names]
        paths = [_parameter_path(variable, result, x, groups) for variable in variables]
        sections += [
            Section(
                "Outputs", f"The mean of every {size} calls, at the points that were tried.", figures=outputs
            ),
            Section(
                "Parameters", f"The mean of every {size} calls. A band spans the values tried.", figures=paths
            ),
        ]
    if failed := next((call for call in calls if call.error), None):
        text = (
            f"Call {failed.number} had the parameters {space.named(failed.point)} and the seed {failed.seed}."
        )
        sections.append(Section("The first failure", text, verbatim=failed.error or ""))
    return [*sections, Section("Config", verbatim=config)]


def _output_path(name: str, goal: Goal, x: np.ndarray, groups: list[list[Call]]) -> Lines:
    y = np.array([_mean_output(group, name) for group in groups])
    series = [Series("mean", x, y)]
    series += [
        Series(str(side), x[[0, -1]], [side.bound] * 2, "reference")
        for side in goal.sides
        if side.name == name
    ]
    known = y[np.isfinite(y)]
    return Lines(name, "calls", name, series, log_y=bool(len(known) and 0 < 100 * known.min() < known.max()))


def _parameter_path(variable: Variable, result: TuneResult, x: np.ndarray, groups: list[list[Call]]) -> Lines:
    blocks = [np.array([call.point[variable.entries] for call in group]) for group in groups]
    means = np.array([np.exp(np.log(block).mean(0)) if variable.log else block.mean(0) for block in blocks])
    title = variable.name
    if variable.low.ndim:
        series = [Series(label, x, means[:, k]) for k, label in enumerate(variable.labels()[:_MOST_CURVES])]
        title += f", the first {_MOST_CURVES} entries" * (variable.low.size > _MOST_CURVES)
    else:
        band = [block.min() for block in blocks], [block.max() for block in blocks]
        answer = Series("answer", x[[0, -1]], [result.best[variable.name]] * 2, "reference")
        series = [Series("tried", x, means[:, 0], band=band), answer]
    return Lines(title, "calls", variable.name, series, log_y=variable.log)


def _output_names(calls: Sequence[Call]) -> list[str]:
    return list({name: None for call in calls for name in call.outputs or ()})


def _mean_output(calls: Sequence[Call], name: str) -> float:
    values = [value for call in calls if math.isfinite(value := (call.outputs or {}).get(name, math.nan))]
    return sum(values) / len(values) if values else math.nan
