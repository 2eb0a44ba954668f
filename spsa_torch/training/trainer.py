"""Train a run until it ends or is stopped, then score it and write it down."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from spsa_torch._errors import DivergedError, InputError
from spsa_torch.runtime import folder
from spsa_torch.runtime.signals import StopRequest
from spsa_torch.training import checkpoints
from spsa_torch.training.board import Board
from spsa_torch.training.callbacks import Checkpoints, Monitor, in_notebook
from spsa_torch.training.loop import StepAbandonedError, abandoned_if_long, drive
from spsa_torch.training.outputs import with_figures, write_outputs
from spsa_torch.training.result import Result
from spsa_torch.training.run import Run, one_thread


@one_thread()
def train(
    run: Run,
    home: Path | None,
    stop: StopRequest,
    watchers: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
) -> Result:
    """Nothing is written if `home` is None."""
    try:
        saver = Checkpoints(run, home)
        if home is not None:
            folder.write(home / folder.CONFIG, run.config.text())
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    with contextlib.closing(run.algorithm):
        if home is None:
            result = _train(run, stop, saver, watchers, loggers, cross_check=False)
            return with_figures(run, result, now=in_notebook())
        board = Board(home, run.history, saver.warn)
        result = with_figures(run, _train(run, stop, saver, watchers, [board, *loggers], cross_check=True))
        write_outputs(run, result, home, board)
        return result


def _train(
    run: Run,
    stop: StopRequest,
    saver: Checkpoints,
    watchers: Sequence[Callback],
    loggers: Sequence[Logger],
    cross_check: bool,
) -> Result:
    try:
        if not (run.algorithm.finished or stop):
            with abandoned_if_long(run, stop):
                run.warm_up()
                monitor = Monitor(run, cross_check)
            drive(run, stop, [monitor, saver, *watchers], loggers)
    except DivergedError as error:
        run.restore(checkpoints.from_bytes(saver.last))
        cause = str(error)
        note = f"{cause[:1].upper()}{cause[1:]}. This is the last good checkpoint, from update {run.algorithm.updates}."
        return run.result("diverged", [note])
    except StepAbandonedError:
        run.restore(checkpoints.from_bytes(saver.last))
    if run.algorithm.finished and not stop:
        with stop.cutting_short():  # a resumed run scores again
            run.compare_with_start()
            saver.save()
            return run.result(run.status, [])
    saver.save()
    return run.result("interrupted", [])
