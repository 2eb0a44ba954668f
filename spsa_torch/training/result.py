"""What a run comes to: the contents of ``result.json``."""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from spsa_torch.policies.base import Policy
from spsa_torch.reporting import pages
from spsa_torch.reporting.figures import Figure, Section, Table
from spsa_torch.reporting.percent import percent
from spsa_torch.reporting.strict_json import json_text

FORMAT = 1

Status = Literal["finished", "converged", "interrupted", "diverged"]


class LaterFigures:
    """Works out a run's pictures when they are first wanted.

    That takes the problem, which may not be picklable. So a copy has only the pictures that were already worked out.
    """

    def __init__(self, work_out: Callable[[], dict[str, Figure]] | None = None) -> None:
        self._work_out, self._figures = work_out, dict[str, Figure]()

    def __call__(self) -> dict[str, Figure]:
        if self._work_out is not None:
            self._figures = self._work_out()
            self._work_out = None
        return self._figures

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_work_out": None}


@dataclass(frozen=True, kw_only=True)
class Result:
    """The keys of ``result.json`` as attributes, and the policy as a module to call on states.

    `gap` needs an exact model. `estimated_gap` is the same share from fresh simulation alone, or None where that
    cannot be had. In a notebook a result shows its summary and its pictures.

    Example:
        >>> from spsa_torch import fit
        >>> result = fit("flow/aca2", budget=2e5, options={"problem.buffer": 10})
        >>> result.cost_method, result.cost >= result.optimum, len(result.policy)
        ('exact', True, 11)
    """

    format: int = FORMAT
    seed: int
    status: Status
    updates: int
    transitions: int
    seconds: float
    cost: float | None
    cost_method: Literal["exact", "simulated"]
    cost_interval: list[float] | None
    optimum: float | None
    optimum_method: Literal["exact", "local"] | None
    gap: float | None
    estimated_gap: float | None = None
    metrics: dict[str, Any]
    notes: list[str]
    policy: list[Any] = field(repr=False)
    values: list[float] | None = field(repr=False)
    policy_module: Policy = field(repr=False, compare=False)
    figures: dict[str, Figure] = field(default_factory=dict, repr=False, compare=False)
    """The report's pictures as plain data, if the run has a folder or is in a notebook."""
    _later_figures: LaterFigures | None = field(default=None, repr=False, compare=False)

    def _repr_html_(self) -> str:
        try:
            shown = self if self._later_figures is None else replace(self, figures=self._later_figures())
        except Exception as error:  # drawing runs the user's code, perhaps long after the run
            shown = replace(
                self, notes=[*self.notes, f"There are no pictures ({type(error).__name__}: {error})."]
            )
        return pages.section(result_section(shown))

    def to_json(self) -> str:
        stored = (item.name for item in fields(self) if item.compare)  # all but the module and the pictures
        return json_text({name: getattr(self, name) for name in stored})


def relative_gap(cost: float | None, optimum: float | None) -> float | None:
    if cost is None or not optimum or not math.isfinite(cost):
        return None
    return (cost - optimum) / abs(optimum)


def result_section(result: Result, shown_elsewhere: Container[str] = ()) -> Section:
    """With a row for each metric that is not `shown_elsewhere`."""
    metrics = {name: value for name, value in result.metrics.items() if name not in shown_elsewhere}
    table = Table(["", ""], summary_rows(result) + _metric_rows(metrics))
    return Section("Result", " ".join(result.notes), table, list(result.figures.values()))


def summary_rows(result: Result) -> list[list[str]]:
    effort = f"{result.updates:,} updates, {result.transitions:,} transitions and {result.seconds:.1f} s"
    method = result.cost_method + (
        "" if result.cost_interval is None else f"; {interval(result.cost_interval)}"
    )
    earned = f", so the mean return is {result.metrics['return']:.7g}" if "return" in result.metrics else ""
    rows = [
        ["status", f"{result.status} after {effort}"],
        ["cost", "undefined" if result.cost is None else f"{result.cost:.7g} ({method}){earned}"],
        [
            "optimum",
            "unknown" if result.optimum is None else f"{result.optimum:.7g} ({result.optimum_method})",
        ],
    ]
    gaps = [] if result.gap is None else [percent(result.gap)]
    if result.estimated_gap is not None:
        gaps.append(f"about {percent(result.estimated_gap, 2)} by simulation alone")
    return rows + ([["gap", "; ".join(gaps)]] if gaps else [])


def interval(ends: list[float]) -> str:
    return "95% interval " + " to ".join("unknown" if end is None else f"{end:.7g}" for end in ends)


def _metric_rows(metrics: dict[str, Any]) -> list[list[str]]:
    return [
        [name, _listed(value) if isinstance(value, list) else pages.show(value)]
        for name, value in metrics.items()
    ]


def _listed(values: list[Any]) -> str:
    return ", ".join(f"[{_listed(each)}]" if isinstance(each, list) else pages.show(each) for each in values)
