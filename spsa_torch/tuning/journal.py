"""Every finished call, as one line of JSON. The format is described in docs/tuning.md."""

import json
import math
import os
import time
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from spsa_torch._errors import InputError
from spsa_torch.reporting.strict_json import finite
from spsa_torch.runtime import folder
from spsa_torch.tuning.goal import Outputs

FORMAT = 1
_SYNC_PERIOD = 1.0  # seconds; a killed process loses no line, and a power cut no more than these


class Call(NamedTuple):
    number: int
    phase: str
    seed: int
    point: np.ndarray
    outputs: Outputs | None
    """None if the call failed."""
    error: str | None
    seconds: float


class Leg(NamedTuple):
    """A search with its last phases. A run has one, and a further one each time that its budget is changed or cut."""

    first: int
    """The number of its first call."""
    budget: int
    """Of the whole run."""
    batch: int
    start: np.ndarray


class Journal:
    """Without a `path` it is kept in memory alone. The file is made with the first call, so a refused run has none."""

    def __init__(self, path: Path | None, settings: dict[str, Any]) -> None:
        self.calls: dict[int, Call] = {}
        self.leg: Leg | None = None
        self.plans: dict[int, int] = {}
        """The budget that a limit on the time set in the last leg, by the count of calls that had been made."""
        self._path = path
        self._file: IO[bytes] | None = None
        self._synced = -math.inf
        self._unwritten: list[dict[str, Any]] = []
        settings = finite(settings)
        if path is None or not path.exists() or not self._read(path, settings):
            self._unwritten.append({"format": FORMAT, "settings": settings})

    def begin(self, leg: Leg) -> None:
        self.leg, self.plans = leg, {}
        self._unwritten.append({"leg": leg._asdict() | {"start": leg.start.tolist()}})

    def add(self, call: Call) -> None:
        self.calls[call.number] = call
        if self._path is not None:
            outputs = finite(call.outputs) or None
            self._write({"call": call._asdict() | {"point": call.point.tolist(), "outputs": outputs}})

    def plan(self, made: int, budget: int) -> None:
        self.plans[made] = budget
        self._write({"plan": {"made": made, "budget": budget}})

    def retract(self, numbers: list[int]) -> None:
        """Have a resumed run make these calls again."""
        self._write({"retract": numbers})

    def close(self) -> None:
        if self._file is not None:
            os.fsync(self._file.fileno())
            self._file.close()
            self._file = None

    def _write(self, record: dict[str, Any]) -> None:
        if self._path is None:
            return
        lines = (json.dumps(each, allow_nan=False) + "\n" for each in [*self._unwritten, record])
        text, self._unwritten = "".join(lines).encode(), []
        try:
            self._file = self._file or self._path.open("ab", buffering=0)
            while text:
                text = text[self._file.write(text) :]
            if time.monotonic() > self._synced + _SYNC_PERIOD:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None

    def _read(self, path: Path, settings: dict[str, Any]) -> bool:
        """Returns whether the file has its header."""
        with folder.as_input_error(path):
            content = path.read_bytes()
        lines = content.splitlines()
        ended = content.endswith((b"\n", b"\r"))
        torn = lines.pop() if lines and not ended and not _is_json(lines[-1]) else b""
        for number, line in enumerate(lines, 1):
            if number > 1 and not line.strip():
                continue
            try:
                record = json.loads(line)
                if number == 1:
                    _check_header(path, record, settings)
                else:
                    self._take(record)
            except InputError:
                raise
            except (ValueError, TypeError, LookupError, AttributeError):
                raise InputError(
                    f"{path} is damaged on line {number}: delete that line and those after it, and resume again"
                ) from None
        if torn:  # the process was killed while it wrote this line
            os.truncate(path, len(content) - len(torn))
        elif lines and not ended:  # an editor has dropped the last line's end
            with folder.as_input_error(path), path.open("ab") as file:
                file.write(b"\n")
        return bool(lines)

    def _take(self, record: dict[str, Any]) -> None:
        if "leg" in record:
            self.leg = Leg(**record["leg"] | {"start": np.array(record["leg"]["start"], float)})
            self.plans = {}
        elif "plan" in record:
            self.plans[int(record["plan"]["made"])] = int(record["plan"]["budget"])
        elif "retract" in record:
            for number in record["retract"]:
                self.calls.pop(number, None)
        else:
            call = Call(**record["call"])
            outputs = call.outputs and {
                name: math.nan if value is None else float(value) for name, value in call.outputs.items()
            }
            point = np.array(call.point, float).reshape(len(self.leg.start) if self.leg else 0)
            self.calls[call.number] = call._replace(point=point, outputs=outputs)


def _is_json(line: bytes) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return False
    return True


def _check_header(path: Path, header: dict[str, Any], settings: dict[str, Any]) -> None:
    if header["format"] > FORMAT:
        raise InputError(
            f"{path} has format {header['format']}, and this version reads up to {FORMAT}: upgrade spsa-torch"
        )
    for key, given in settings.items():
        if difference := _difference(key, header["settings"][key], given):
            raise InputError(f"the run in {path.parent} cannot go on with other settings: {difference}")


def _difference(key: str, stored: Any, given: Any) -> str | None:
    if isinstance(stored, dict) and list(stored) != list(given):
        return f"its {key} named {list(stored)}, in this order, and now names {list(given)}"
    if isinstance(stored, dict):
        name = next((name for name in stored if stored[name] != given[name]), None)
        return name and f"in its {key}, {name!r} was {stored[name]}, and is now {given[name]}"
    return None if stored == given else f"its {key} was {stored!r}, and is now {given!r}"
