"""What a set of replications comes to: ``summary.json``, its report and its closing lines."""

import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from spsa_torch.config.schema import Config
from spsa_torch.reporting import pages
from spsa_torch.reporting.curves import mean_learning_curve
from spsa_torch.reporting.figures import Cell, Lines, Section, Table
from spsa_torch.reporting.intervals import mean_interval
from spsa_torch.reporting.percent import percent
from spsa_torch.reporting.strict_json import json_text
from spsa_torch.runtime import folder
from spsa_torch.training import outputs
from spsa_torch.training.result import interval, relative_gap

FORMAT = 1


@dataclass(frozen=True)
class Replication:
    seed: int
    status: str
    """That of its ``result.json``, or ``failed``."""
    cost: float | None = None
    """Only of a run that came to its end."""
    optimum: float | None = None
    curve: Lines | None = None
    error: str | None = None
    refused: bool = False
    """Whether the error is one of the input."""
    estimated_gap: float | None = None
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, result: dict[str, Any], curve: Lines | None) -> Self:
        seed, status = result["seed"], result["status"]
        if status in ("finished", "converged"):
            return cls(
                seed,
                status,
                result["cost"],
                result["optimum"],
                curve,
                estimated_gap=result.get("estimated_gap"),
                notes=result["notes"],
            )
        return cls(seed, status, error=result["notes"][0] if status == "diverged" else None)


def summarise(replications: Sequence[Replication]) -> dict[str, Any]:
    """The contents of ``summary.json``. Its statistics are over the seeds that have a cost."""
    costs = [each.cost for each in replications if each.cost is not None]
    optimum = min((each.optimum for each in replications if each.optimum is not None), default=None)
    mean, ends = mean_interval(costs) if len(costs) > 1 else (costs[0] if costs else None, None)
    statuses = [each.status for each in replications]
    status = "failed" if any(each.error for each in replications) else "finished"
    return {
        "format": FORMAT,
        "status": "interrupted" if "interrupted" in statuses else status,
        "mean": mean,
        "interval": ends,
        "worst": max(costs, default=None),
        "optimum": optimum,
        "seeds": [each.seed for each in replications],
        "costs": [each.cost for each in replications],
        "gaps": [relative_gap(each.cost, optimum) for each in replications],
        "estimated_gaps": [each.estimated_gap for each in replications],
        "notes": [list(each.notes) for each in replications],
        "statuses": statuses,
        "errors": [each.error for each in replications],
    }


def summary_rows(summary: dict[str, Any]) -> list[list[str]]:
    def with_gap(cost: float) -> str:
        gap = relative_gap(cost, summary["optimum"])
        return f"{cost:.7g}" + ("" if gap is None else f", a gap of {percent(gap)}")

    rows = [
        ["seeds", ", ".join(f"{count} {status}" for status, count in Counter(summary["statuses"]).items())]
    ]
    if summary["mean"] is not None:
        spread = f" ({interval(summary['interval'])})" if summary["interval"] else ""
        worst_seed = summary["seeds"][summary["costs"].index(summary["worst"])]
        rows += [
            ["mean", with_gap(summary["mean"]) + spread],
            ["worst", f"{with_gap(summary['worst'])} (seed {worst_seed})"],
            ["optimum", "unknown" if summary["optimum"] is None else f"{summary['optimum']:.7g}"],
        ]
    if estimated := [gap for gap in summary["estimated_gaps"] if gap is not None]:
        typical, worst = percent(statistics.median(estimated), 2), percent(max(estimated), 2)
        rows.append(["gap", f"about {typical} by simulation alone, and {worst} at worst"])
    noted = [(seed, notes) for seed, notes in zip(summary["seeds"], summary["notes"], strict=True) if notes]
    if noted:
        (first, notes), others = noted[0], f"; {len(noted)} seeds have notes" * (len(noted) > 1)
        rows += [["note", f"{note} (seed {first}{others})"] for note in notes]
    errors = zip(summary["seeds"], summary["errors"], strict=True)
    return rows + [[f"seed {seed}", error] for seed, error in errors if error]


def write_summary(replications: Sequence[Replication], settings: Config, home: Path) -> dict[str, Any]:
    summary = summarise(replications)
    curves = [each.curve for each in replications if each.curve is not None]
    rows: list[list[Cell]] = [
        [
            str(each.seed),
            each.status,
            None if each.cost is None else f"{each.cost:.7g}",
            None if gap is None else percent(gap),
            None if each.estimated_gap is None else percent(each.estimated_gap, 2),
        ]
        for each, gap in zip(replications, summary["gaps"], strict=True)
    ]
    sections = [
        Section(
            "Result",
            "",
            Table(["", ""], summary_rows(summary)),
            [mean_learning_curve(curves)] if curves else [],
        ),
        Section(
            "Seeds",
            "Each has its own report, in its folder.",
            Table(["seed", "status", "cost", "gap", "estimated gap"], rows),
        ),
        outputs.config_section(settings),
    ]
    folder.write(home / folder.REPORT, pages.page(outputs.title(settings), sections))
    folder.write(home / folder.SUMMARY, json_text(summary))
    return summary
