"""What a study is written with.

A study first asks its `Lab` for all the runs that it needs, which start at once on all cores, and only then
reads them, which waits. It returns sections; their tables and curves are also written as CSV. Every
finished job is kept on disk, so an interrupted study loses only the jobs under way.
"""

import hashlib
import json
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

from spsa_torch import config
from spsa_torch._errors import DivergedError
from spsa_torch.reporting.curves import mean_series
from spsa_torch.reporting.figures import Cell, Estimate, Series
from spsa_torch.reporting.intervals import mean_interval
from spsa_torch.reporting.strict_json import finite
from spsa_torch.runtime import folder
from spsa_torch.training.run import Run, one_thread

# The keys of result.json, with "measured" and "trace" if they were asked for.
Outcome = dict[str, Any]
# A function at the top level of a module, which returns plain data.
Probe = Callable[[Run], Any]


class Runs:
    """One config on several seeds."""

    def __init__(self, jobs: Sequence[Future]) -> None:
        self._jobs = jobs

    @property
    def outcomes(self) -> list[Outcome]:
        """Of the seeds that did not diverge."""
        return [outcome for job in self._jobs if (outcome := job.result())["status"] != "diverged"]

    @property
    def optimum(self) -> float | None:
        return self._jobs[0].result()["optimum"]

    def estimate(self, key: str | Callable[[Outcome], float | None] = "cost") -> Cell:
        """The mean over the seeds, with its interval, of a key of the result or of its metrics."""
        read = key if callable(key) else lambda outcome: (outcome | outcome["metrics"]).get(key)
        numbers = [number for outcome in self.outcomes if (number := read(outcome)) is not None]
        lost = len(self._jobs) - len(self.outcomes)
        return estimate(numbers, f"{lost} of {len(self._jobs)} diverged" if lost else "")

    def series(
        self, label: str, points: Callable[[Outcome], tuple[Sequence[float], Sequence[float]]]
    ) -> Series:
        """The seeds' mean curve, with its interval as a band. `points` gives one seed's x and y."""
        curves = [points(outcome) for outcome in self.outcomes]
        if not curves:
            return Series(f"{label} (diverged)", [], [])
        return mean_series(label, curves)


class Lab:
    """Runs jobs in parallel, and remembers their results.

    Attributes:
        quick: Whether to make the same pages from fewer seeds, rows and transitions.
    """

    def __init__(self, executor: Executor, store: Path, quick: bool) -> None:
        self.quick = quick
        self._executor, self._store = executor, store
        self.jobs: dict[str, Future] = {}

    def train(
        self,
        source: str,
        overrides: Mapping[str, Any] | None = None,
        *,
        seeds: int,
        measure: Probe | None = None,
        trace: Probe | None = None,
        points: int = 100,
    ) -> Runs:
        """Train a shipped config with dotted `overrides`, on seeds 0, 1, …

        ``measure(run)`` is called at the end, and gives the outcome's "measured". ``trace(run)`` is called at
        the start and at this many evenly spaced `points` of the budget; the outcome's "trace" is a list of
        ``{"transitions", "updates", "value"}``.
        """
        data = config.load(source, overrides).data()
        return Runs(
            [self.call(_train, data | {"seed": seed}, measure, trace, points) for seed in range(seeds)]
        )

    def call(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Any other job: a top-level function, with arguments and a result that JSON can hold."""
        key = json.dumps(
            [function, arguments], default=lambda named: f"{named.__module__}.{named.__qualname__}"
        )
        name = hashlib.sha256(key.encode()).hexdigest()[:24]
        if name not in self.jobs:
            self.jobs[name] = self._executor.submit(
                _remembered, self._store / f"{name}.json", function, arguments
            )
        return self.jobs[name]


def estimate(numbers: Sequence[float], remark: str = "") -> Cell:
    """A table's cell for independent measurements: their mean, and its 95% interval if there are several."""
    if len(numbers) < 2:
        return Estimate(float(numbers[0]) if len(numbers) else None, None, remark)
    return Estimate(*mean_interval(numbers), remark)


def _remembered(path: Path, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (FileNotFoundError, ValueError):
        pass
    with one_thread():
        text = json.dumps(finite(function(*arguments)))
    folder.write(path, text)
    return json.loads(text)


def _train(data: config.Data, measure: Probe | None, trace: Probe | None, points: int) -> Outcome:
    run, path = Run(config.validate(data)), []
    algorithm = run.algorithm
    try:
        run.warm_up()
        for point in range(points + 1) if trace else [points]:
            before, began = algorithm.transitions, time.process_time()
            algorithm.advance(algorithm.budget * point / points)
            run.seconds += time.process_time() - began
            if trace and (point == 0 or algorithm.transitions > before):
                path.append(
                    {"transitions": algorithm.transitions, "updates": algorithm.updates, "value": trace(run)}
                )
    except DivergedError:
        return {"status": "diverged", "optimum": run.optimum and run.optimum.cost}
    return json.loads(run.result(run.status, []).to_json()) | {
        "measured": measure and measure(run),
        "trace": path,
    }
