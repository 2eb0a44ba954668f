"""TensorBoard's events."""

import contextlib
import struct
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter


class EventFile:
    """A new file of events in a run's folder. It empties those of the run's earlier starts.

    They may hold points past where the run goes on, and the final scores and budget of an earlier stop. So a resumed
    run logs its past again.
    """

    def __init__(self, home: Path) -> None:
        stale = list(home.glob("events.out.tfevents.*"))
        self._path = home.resolve() / f"events.out.tfevents.{int(time.time()):010}.{time.time_ns()}"
        # A TensorBoard that is already running forgets the old points when it meets a second start.
        start = Event(session_log=SessionLog(status=SessionLog.START))
        self._write([Event(file_version="brain.Event:2"), start], 0)
        for path in stale:
            with contextlib.suppress(OSError):
                path.write_bytes(b"")  # its Python loader never gets past a file that has been deleted

    def add_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self.add_summaries([Summary(value=values)], step)

    def add_picture(self, tag: str, png: bytes, step: int) -> None:
        """As it is: torch's ``add_image`` would take pixels, and encode them again."""
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self.add_summaries([Summary(value=[Summary.Value(tag=tag, image=image)])], step)

    def add_summaries(self, summaries: Iterable[Summary], step: int) -> None:
        self._write([Event(summary=summary) for summary in summaries], step)

    def _write(self, events: list[Event], step: int) -> None:
        """At once: TensorBoard's own writer has a thread, which dies of a full disk with a traceback."""
        try:
            with self._path.open("ab") as file:
                for event in events:
                    event.wall_time, event.step = time.time(), step
                    RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None
