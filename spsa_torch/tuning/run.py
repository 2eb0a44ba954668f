"""One sitting of a run: its folder, its workers and its watchers, around the phases."""

import contextlib
import functools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor
from pathlib import Path
from typing import Any

import numpy as np

from spsa_torch._errors import InputError
from spsa_torch.reporting.progress import progress_bar
from spsa_torch.runtime import folder
from spsa_torch.runtime.callers import Caller, InProcess, OnExecutor, OnProcesses, executor_width
from spsa_torch.runtime.signals import StopRequest
from spsa_torch.tuning.experiment import (
    OUT_OF_TIME,
    SMALLEST_BUDGET,
    Experiment,
    FailedCallsError,
    ReplayError,
    StoppedError,
    simulate,
)
from spsa_torch.tuning.journal import Call, Journal, Leg
from spsa_torch.tuning.pace import Pace
from spsa_torch.tuning.phases import Scoring, run_phases
from spsa_torch.tuning.result import IGNORES_SEED, NO_NOISE, TuneResult, rough_figures, scored_figures
from spsa_torch.tuning.settings import TuneSettings

_EVENTS = 200  # that TensorBoard gets while the count of calls grows e-fold; it shows 1,000 in all
_REDRAW = 0.1  # seconds between two drawings of the bar


class TuneRun:
    """`warn` gets each note that the user should see without asking for it."""

    def __init__(
        self,
        settings: TuneSettings,
        signals: StopRequest,
        warn: Callable[[str], None],
        callback: Callable[[TuneResult], Any] | None = None,
        progress: bool = True,
    ) -> None:
        self.settings = settings
        workers = settings.workers
        self._width = executor_width(workers) if isinstance(workers, Executor) else workers
        self.batch = settings.batch or self._width
        self._signals, self._warn, self._callback = signals, warn, callback
        self._pace = Pace(settings.seconds)
        self._called_off = False
        self._notes: list[str] = []
        self._failures = 0
        self._events: Any = None
        self._unlogged: list[Call] = []
        self._bar, self._drawn = progress_bar(auto_refresh=False), 0.0
        self._bar.disable |= not progress
        self._task = self._bar.add_task("tuning", total=settings.budget, status="")

    def run(self, home: Path | None) -> TuneResult:
        """Go on with the journal in `home`, which the caller has locked, or begin one."""
        settings = self.settings
        self._home, self._journal = home, Journal(home and home / folder.JOURNAL, settings.fixed())
        leg = self._journal.leg
        if (
            leg is None
            or leg.budget != settings.budget
            or settings.batch not in (None, leg.batch)
            or self._ended_short()
        ):
            leg = self._new_leg(
                f"to change the budget or the batch, the budget must be at least {self._least_budget()}"
            )
        config = settings.text(leg.batch)
        if home is not None:
            folder.write(home / folder.CONFIG, config)
        with contextlib.ExitStack() as stack:
            stack.callback(self._journal.close)
            caller = stack.enter_context(contextlib.closing(self._caller()))
            if not self._bar.disable:
                stack.enter_context(self._bar)
            status, scoring = self._conduct(leg, caller)
        calls = self._calls()
        self._failures = sum(call.outputs is None for call in calls)
        result = self._result(status, calls, self._conclude(status, scoring, calls))
        if home is not None:
            from spsa_torch.tuning.outputs import write_outputs  # Matplotlib is slow to import

            write_outputs(home, settings.space, settings.goal, calls, result, config)
        return result

    def _conduct(self, leg: Leg, caller: Caller) -> tuple[str, Scoring | None]:
        settings, self._events = self.settings, None
        self._unlogged = [call for call in self._calls() if call.number < leg.first]
        self._failures = sum(call.outputs is None for call in self._unlogged)
        self._experiment = Experiment(
            settings.space, settings.goal, settings.seed, leg, self._journal, caller, self._signals,
            self._pace, self._should_stop, self._observe,
        )  # fmt: skip
        try:
            scoring = run_phases(self._experiment)
        except ReplayError:
            cause = "the journal's calls are not those that this version makes on this machine"
            leg = self._new_leg(
                f"{cause}, so a new search must begin: make the budget at least {self._least_budget()}"
            )
            self._note(f"A new search began from the best point so far, since {cause}.")
            return self._conduct(leg, caller)
        except StoppedError as stop:
            return stop.args[0], None
        except KeyboardInterrupt:
            return "interrupted", None
        except BrokenExecutor as error:
            raise FailedCallsError(
                f"the executor is broken, and cannot replace its workers as workers=N does: {error}"
            ) from error
        if not any(call.outputs for call in scoring.winner):
            self._experiment.give_up(scoring.winner, f"all {len(scoring.winner)} calls at the answer failed")
        return OUT_OF_TIME if self._experiment.ran_out else "finished", scoring

    def _calls(self) -> list[Call]:
        return [self._journal.calls[number] for number in sorted(self._journal.calls)]

    def _ended_short(self) -> bool:
        """Whether a limit on the time has led to the scoring, with enough calls left for another search."""
        journal, budget = self._journal, self.settings.budget
        cut = bool(journal.plans) and journal.plans[max(journal.plans)] < budget
        scored = any(
            call.phase == "score" and call.number >= max(journal.plans, default=0) for call in self._calls()
        )
        return cut and scored and budget >= self._least_budget()

    def _least_budget(self) -> int:
        return max(self._journal.calls, default=-1) + 1 + SMALLEST_BUDGET

    def _new_leg(self, refusal: str) -> Leg:
        """It starts from the answer that was scored last, or else amid the latest calls."""
        space, calls, earlier = self.settings.space, self._calls(), self._journal.leg
        if self.settings.budget < self._least_budget():
            raise InputError(f"the run in {self._home} has made {len(calls)} calls: {refusal}")
        start = space.start
        if worked := [call for call in calls if call.outputs]:
            last = worked[-1]
            latest = [call.point for call in worked if call.seed == last.seed]
            # The scoring calls the start too, on the same seeds as the answer.
            others = [point for point in latest if not np.array_equal(point, space.start)] or latest
            start = space.middle(latest) if last.phase == "search" else others[0]
        batch = self.settings.batch or (earlier.batch if earlier else self._width)
        leg = Leg(self._least_budget() - SMALLEST_BUDGET, self.settings.budget, batch, start)
        self._journal.begin(leg)
        return leg

    def _caller(self) -> Caller:
        settings = self.settings
        job = functools.partial(simulate, settings.function, settings.goal.objective)
        if isinstance(settings.workers, Executor):
            return OnExecutor(job, settings.workers, max(self._width, self.batch), settings.timeout)
        if settings.workers == 1 and settings.timeout is None:
            return InProcess(job)
        return OnProcesses(job, settings.workers, settings.timeout)

    def _should_stop(self) -> str | None:
        now = time.monotonic()
        if not self._bar.disable and now > self._drawn + _REDRAW:
            cost = rough_figures(self._experiment)["cost"]
            status = "" if cost is None else f"{self.settings.goal.objective} about {cost:.4g}"
            done, total = len(self._journal.calls), self._experiment.leg.first + self._experiment.budget
            self._bar.update(self._task, completed=done, total=total, status=status, refresh=True)
            self._drawn = now
        if self._signals:
            return "interrupted"
        return "stopped" if self._called_off else OUT_OF_TIME if self._pace.is_over else None

    def _observe(self, batch: list[Call], new: bool) -> None:
        self._failures += sum(call.outputs is None for call in batch)
        if not self._experiment.repeatable:
            self._note(IGNORES_SEED)
        if self._home is not None:
            self._log([call for call in batch if call.phase != "score"], self._home)
        if new and self._callback is not None:
            self._called_off = bool(
                self._callback(self._result("running", batch, rough_figures(self._experiment)))
            )

    def _log(self, calls: list[Call], home: Path) -> None:
        if self._events is None:
            from spsa_torch.tuning.outputs import Events

            self._events = Events(home, self.settings.space)
        size = max(10, len(self._journal.calls) // _EVENTS)
        self._unlogged += calls
        whole = len(self._unlogged) // size * size
        for first in range(0, whole, size):
            self._events.log(self._unlogged[first : first + size])
        del self._unlogged[:whole]

    def _conclude(self, status: str, scoring: Scoring | None, calls: list[Call]) -> dict[str, Any]:
        """The result's figures. It makes the notes that go with them."""
        experiment = self._experiment
        if scoring is None:
            figures = rough_figures(experiment)
            unchecked = ", nor checked against the constraints" if experiment.goal.sides else ""
            self._note(
                f"The run ended early ({status}), so the answer is the best so far and has not been scored{unchecked}.",
                aloud=status != "stopped",
            )
        else:
            figures, warnings = scored_figures(experiment, scoring)
            for warning in warnings:
                self._note(warning)
            if status == OUT_OF_TIME:
                self._note(
                    f"The run ended early ({status}), after {len(calls):,} of its {self.settings.budget:,} calls. "
                    "The answer is the best so far, and has been scored."
                )
            if not experiment.varying:
                self._note(NO_NOISE, aloud=False)
        if failed := [call for call in calls if call.error]:
            unscored = 0 if scoring is None else sum(call.outputs is None for call in scoring.winner)
            biased = f", {unscored} of them at the answer, whose means leave them out" if unscored else ""
            cause = str(failed[0].error).strip().splitlines()[-1]
            self._note(f"{len(failed)} of {len(calls)} calls failed{biased}. The first: {cause}")
        return figures

    def _note(self, note: str, aloud: bool = True) -> None:
        if note not in self._notes:
            self._notes.append(note)
            if aloud:
                self._warn(note)

    def _result(self, status: str, calls: Sequence[Call], figures: dict[str, Any]) -> TuneResult:
        named = self.settings.space.named
        history = [
            {key: value for key, value in call._asdict().items() if key != "point"}
            | {"parameters": named(call.point)}
            for call in calls
        ]
        return TuneResult(
            status=status,
            calls=len(self._journal.calls),
            failures=self._failures,
            notes=list(self._notes),
            seed=self.settings.seed,
            history=history,
            **figures,
        )
