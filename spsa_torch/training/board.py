"""The Lightning logger that writes a run's curves, pictures and hyperparameters for TensorBoard."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from torch.utils.tensorboard.summary import hparams

from spsa_torch.reporting.curves import History
from spsa_torch.reporting.events import EventFile


class Board(Logger):
    """Writes straight into the run's folder, against the count of transitions.

    Lightning's own logger is silent on all ranks but the first, and here each may have a run of its own.
    """

    name = version = ""

    def __init__(self, home: Path, history: History, on_error: Callable[[OSError], None]) -> None:
        """A resumed run logs its `history` again. A failed write goes to `on_error`, and is the last."""
        super().__init__()
        self._on_error = on_error
        self._events: EventFile | None = None
        with self._writing():
            self._events = EventFile(home)
        for row in history:
            self.log_metrics({tag: row[tag] for tag in row if "/" in tag}, int(row["transitions"]))

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self._events is not None:
            with self._writing():
                self._events.add_scalars(metrics, step or 0)

    def log_hyperparams(self, params: Any, scores: Mapping[str, float] | None = None, step: int = 0) -> None:
        """`scores` are what TensorBoard's table of hyperparameters compares runs by."""
        if self._events is not None and scores is not None:
            with self._writing():
                self._events.add_summaries(hparams(_flat(params), dict(scores)), step)
                self._events.add_scalars(scores, step)

    def log_picture(self, tag: str, png: bytes, step: int) -> None:
        if self._events is not None:
            with self._writing():
                self._events.add_picture(tag, png, step)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._events = None
            self._on_error(error)


def _flat(data: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in data.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}/")
        else:
            flat[f"{prefix}{key}"] = value if isinstance(value, int | float) else str(value)[:200]
    return flat
