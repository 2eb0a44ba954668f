"""The one Lightning module that drives any algorithm."""

import contextlib
import itertools
import logging
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from spsa_torch.optim._threads import torch_threads
from spsa_torch.runtime.signals import StopRequest
from spsa_torch.training.run import Run

# Long beside Lightning's own cost for a step, and short beside a person's patience.
_CHUNK_SECONDS = 0.1
_PATIENCE = 0.2  # seconds for a step to end in, after Ctrl-C


class StepAbandonedError(Exception):
    """A signal has ended a long step halfway, so the algorithm's state is not whole."""


@contextlib.contextmanager
def abandoned_if_long(run: Run, stop: StopRequest) -> Iterator[None]:
    """Around work with the algorithm: after a signal, it has a moment to end in."""
    with stop.cutting_short(run.interruptible, _PATIENCE):
        yield
        return
    raise StepAbandonedError


class Training(LightningModule):
    """A training step is a chunk of the algorithm's steps. It ends after a while, or at a milestone."""

    def __init__(self, run: Run, stop: StopRequest) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.run, self.stop = run, stop
        self.at_milestone = False

    def configure_optimizers(self) -> Any:
        return None  # the algorithm steps its own

    def training_step(self, batch: int) -> None:
        run, algorithm = self.run, self.run.algorithm
        # Where time runs out first, the milestones are spaced for the transitions that it will allow.
        budget = (
            algorithm.transitions / (algorithm.progress or 1) if run.planned.seconds else algorithm.budget
        )
        milestone = next_milestone(algorithm.transitions, budget)
        with torch_threads(algorithm.threads), abandoned_if_long(run, self.stop):
            self._step_towards(milestone)
            self.at_milestone = algorithm.transitions >= milestone
            self.trainer.should_stop = algorithm.finished or bool(self.stop)

    def _step_towards(self, milestone: float) -> None:
        algorithm, began = self.run.algorithm, time.perf_counter()
        last = began
        while not (algorithm.finished or self.stop or algorithm.transitions >= milestone):
            algorithm.step()
            now = time.perf_counter()
            self.run.spend(now - last)
            last = now
            if now - began > _CHUNK_SECONDS:
                break


def next_milestone(transitions: int, budget: float) -> float:
    """Where the learning curve gets its next point: evenly spaced on a logarithmic axis, then on a linear one."""
    return max(transitions + 1, min(1.3 * transitions, transitions + budget / 25), budget / 10**4)


def drive(run: Run, stop: StopRequest, callbacks: Sequence[Callback], loggers: Sequence[Logger]) -> None:
    """Train until the run has finished or is asked to stop."""
    with (
        _quiet_lightning(),
        contextlib.suppress(SIGTERMException),  # `stop` hears the signal too
        tempfile.TemporaryDirectory() as empty,
    ):
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=1,
            default_root_dir=empty,  # under Slurm, Lightning resumes from any hpc_ckpt that it finds there
            logger=list(loggers) or False,
            callbacks=list(callbacks),
            plugins=[LightningEnvironment()],
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        try:
            trainer.fit(Training(run, stop), train_dataloaders=itertools.count())
        except SystemExit as leaving:  # Lightning's answer to a second Ctrl-C
            if isinstance(leaving.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    levels = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        for log in levels:
            log.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)
