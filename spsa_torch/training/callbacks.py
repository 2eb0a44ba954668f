"""What happens between chunks: checkpoints, the log and the progress bar."""

import importlib
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from spsa_torch.reporting.progress import progress_bar
from spsa_torch.runtime import folder
from spsa_torch.training.loop import Training, abandoned_if_long
from spsa_torch.training.result import relative_gap
from spsa_torch.training.run import Run


class Checkpoints(Callback):
    """Saves every few seconds. The last checkpoint is kept in memory too, to fall back on after divergence."""

    INTERVAL = 3.0

    def __init__(self, run: Run, home: Path | None) -> None:
        self.run, self.home = run, home
        self.warned = False
        self.save()

    def save(self) -> None:
        began = time.perf_counter()
        self.last = self.run.checkpoint().to_bytes()
        try:
            if self.home is not None:
                folder.write(self.home / folder.CHECKPOINT, self.last)
        finally:
            now = time.perf_counter()
            self.due = now + max(self.INTERVAL, 20 * (now - began))

    def on_train_batch_end(self, *_: Any) -> None:
        if time.perf_counter() >= self.due:
            try:
                self.save()
            except OSError as error:
                self.warn(error)

    def warn(self, error: OSError) -> None:
        """Once a run, and without stopping it: the disk may have room again by the end."""
        if not self.warned:
            print(
                f"warning: cannot write {error.filename}: {error.strerror}; training goes on", file=sys.stderr
            )
        self.warned = True


class Allowance:
    """Lets a side job take a head start of some seconds, and then a share of the training time."""

    def __init__(self, run: Run, head_start: float, share: float) -> None:
        self.run, self.share = run, share
        self.balance = head_start - share * run.seconds

    def __bool__(self) -> bool:
        return self.balance + self.share * self.run.seconds > 0

    def __enter__(self) -> None:
        self.balance += time.perf_counter()

    def __exit__(self, *_: Any) -> None:
        self.balance -= time.perf_counter()


class Monitor(Callback):
    """Adds a row to the run's history, and to TensorBoard, at each milestone and every so often."""

    INTERVAL = 2.0  # seconds; in a long run, a fiftieth of its time so far

    def __init__(self, run: Run, cross_check: bool) -> None:
        self.run = run
        self.optimum = run.optimum.cost if run.scorer.cheap and run.optimum else None
        self.scoring = Allowance(run, 0.2, 0.03)
        self.checking = Allowance(run, 0.03, 0.02) if cross_check else None
        self.transitions, self.seconds = run.algorithm.transitions, run.seconds

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        assert isinstance(module, Training)
        run, algorithm = self.run, self.run.algorithm
        stale = run.seconds - self.seconds > max(self.INTERVAL, run.seconds / 50)
        due = module.at_milestone or trainer.should_stop or stale
        if not due or algorithm.transitions == self.transitions:
            return
        with abandoned_if_long(run, module.stop):
            scores = self._scores(trainer.should_stop, hurry=bool(module.stop)) if run.scorer.cheap else {}
        scalars = algorithm.scalars() | scores
        scalars["speed/transitions_per_second"] = (algorithm.transitions - self.transitions) / (
            run.seconds - self.seconds
        )
        scalars = {tag: float(value) for tag, value in scalars.items() if math.isfinite(value)}
        self.transitions, self.seconds = algorithm.transitions, run.seconds
        run.history.append(
            {"transitions": int(algorithm.transitions), "updates": int(algorithm.updates)} | scalars
        )
        trainer.callback_metrics.update({tag: torch.tensor(value) for tag, value in scalars.items()})
        for logger in trainer.loggers:
            logger.log_metrics(scalars, step=algorithm.transitions)

    def _scores(self, last: bool, hurry: bool) -> dict[str, float]:
        scores: dict[str, float | None] = {}
        if self.scoring or last:
            with self.scoring:
                cost = self.run.cost()
            scores = {"policy/cost": cost, "policy/gap": relative_gap(cost, self.optimum)}
        if self.checking and not hurry:
            with self.checking:
                check = self.run.gradient_check.running()
            if check is not None:
                scores |= {"gradient/cosine": check.cosine, "gradient/relative_error": check.relative_error}
        return {tag: value for tag, value in scores.items() if value is not None}


class Share(Callback):
    """Tells `report` what share of the run is done."""

    def __init__(self, run: Run, report: Callable[[float], None]) -> None:
        self.run, self.report = run, report

    def on_train_batch_end(self, *_: Any) -> None:
        self.report(self.run.algorithm.progress)


class ProgressBar(Callback):
    def __init__(self, run: Run) -> None:
        self.run, self.bar = run, progress_bar()
        self.task = self.bar.add_task(
            run.planned.algorithm_name,
            total=1,
            status="",
        )

    def on_train_start(self, *_: Any) -> None:
        self.bar.start()

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update(self.task, completed=self.run.algorithm.progress, status=_status(self.run))

    def on_train_end(self, *_: Any) -> None:
        self.bar.stop()

    def on_exception(self, *_: Any) -> None:
        self.bar.stop()


class NotebookBar(Callback):
    """A plain HTML bar, which needs no widgets. It is cleared at the end."""

    def __init__(self, run: Run) -> None:
        self.run, self.display = run, importlib.import_module("IPython.display")

    def on_train_start(self, *_: Any) -> None:
        self.handle = self.display.display(self.display.HTML(""), display_id=True)

    def on_train_batch_end(self, *_: Any) -> None:
        share, name = self.run.algorithm.progress, self.run.planned.algorithm_name
        bar = f'{name} <progress value="{share:.3f}"></progress> {share:.0%} {_status(self.run)}'
        self.handle.update(self.display.HTML(bar))

    def on_train_end(self, *_: Any) -> None:
        self.handle.update(self.display.HTML(""))


def _status(run: Run) -> str:
    scored = next((row for row in reversed(run.history) if "policy/cost" in row), {})
    status = f"cost {scored['policy/cost']:.6g}" if scored else ""
    return status + (f"  gap {scored['policy/gap']:.3%}" if "policy/gap" in scored else "")


def in_notebook() -> bool:
    """Whether this process is the kernel of Jupyter, Colab or the like."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
