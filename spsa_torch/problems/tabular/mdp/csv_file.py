"""An edge list in a CSV file: a row for each state, action and next state."""

import dataclasses
import re
import unicodedata
from array import array
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import numpy as np

from spsa_torch._errors import InputError
from spsa_torch.options.tabular.mdp import MdpOptions
from spsa_torch.problems.tabular.mdp import numerals, optional, sheet
from spsa_torch.problems.tabular.mdp.edges import EdgeList, Label, quoted, require_room

LARGEST_LABEL = 10**9 - 1
_SPELLINGS = {
    "state": ("state", "idstatefrom", "statefrom", "fromstate", "from"),
    "action": ("action", "idaction"),
    "next_state": ("nextstate", "idstateto", "stateto", "tostate", "to"),
    "probability": ("probability", "prob"),
    "reward": ("reward", "rewards"),
    "cost": ("cost", "costs"),
}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings}
_NEEDED = "state, action, next_state, probability, and reward or cost"
_TRUE = ("true", "1", "yes", "y", "t", "x", "wahr", "vrai", "verdadero")
_FALSE = ("false", "0", "no", "n", "f", "", "falsch", "faux", "falso")
_FLAGS = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False)
_DECIMAL_FLAG = re.compile(r"([01])[.,]0+(e[+-]0+)?")  # as numpy.savetxt writes one
_POINT = {"."}
_FAILED_FORMULAS = {"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!"}
_EXPONENT = re.compile(r"[+-]?[0-9]([.,][0-9]+)?[eE][+-]?[0-9]{2,3}")  # as numpy.savetxt writes an integer


def read_csv(path: Path, options: MdpOptions) -> EdgeList:
    with sheet.open_text(path) as file:
        return read_text(file, options)


def has_header(file: TextIO) -> bool:
    header = sheet.find_header(file, _NAMES)
    file.seek(0)
    return header is not None and header.places.keys() >= {"state", "next_state"}


def read_text(file: TextIO, options: MdpOptions) -> EdgeList:
    header = _complete(sheet.find_header(file, _NAMES))
    spare = {
        place: _tidied(cell)
        for place, cell in enumerate(header.cells)
        if place not in header.places.values() and _tidied(cell)
    }
    places = {name: place for place, name in spare.items()}
    found = optional.find(list(spare.values()), options, "column")
    table = _Table(header, {use: places[name] for use, name in found.items()}, isinstance(options.done, str))
    table.read(sheet.rows(file, header))
    edges = table.edges()
    _refuse_slips(edges)
    if "done" in table.optional:
        edges = optional.with_ends(edges, np.frombuffer(table.ends, bool), found["done"], options)
    ignored = [name for place, name in spare.items() if place not in table.optional.values()]
    return dataclasses.replace(edges, notes=edges.notes + optional.ignored_note(ignored, options, "column"))


def _complete(header: sheet.Header | None) -> sheet.Header:
    if header is None:
        raise InputError(f"it has no header: a row above the data must name the columns {_NEEDED}")
    missing = [name for name in ("state", "action", "next_state", "probability") if name not in header.places]
    payoffs = header.places.keys() & {"reward", "cost"}
    if missing or not payoffs:
        raise InputError(
            f"the header, in row {header.line}, has no column {missing[0] if missing else 'reward or cost'}: "
            f"it needs {_NEEDED}, and has {quoted(header.cells)}"
        )
    if len(payoffs) > 1:
        raise InputError(f"the header, in row {header.line}, has both a reward and a cost: keep one")
    return header


class _Labels(dict[str, int]):
    """Numbers the cells of a column as they first appear."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.tidy: dict[str, int] = {}

    def __missing__(self, cell: str) -> int:
        label = _tidied(cell)
        if not label or label in _FAILED_FORMULAS:
            raise ValueError
        self[cell] = number = self.tidy.setdefault(label, len(self.tidy))
        return number

    def ordered(self, columns: list[np.ndarray], row: np.ndarray, marks: set[str]) -> list[Label]:
        """The labels. If all are integers they go by value, and `columns` are renumbered in place."""
        groups = {".": " ,", ",": " ."}.get("".join(marks), " ")  # what may set off thousands
        digits = rf"[+-]?(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+)"
        integer = re.compile(rf"({digits})(?:[.,](?:00?|0{{4,}}))?")
        values = np.array([_value(label, integer) for label in self.tidy])
        if (values != values.round()).any():
            return list(self.tidy)
        if (huge := np.abs(values) > LARGEST_LABEL).any():
            first = np.any([column == huge.argmax() for column in columns], axis=0).argmax()
            raise InputError(
                f"row {row[first]}: the {self.kind} number {quoted(list(self.tidy)[huge.argmax()])} is past the "
                f"limit of {LARGEST_LABEL:,}; if it is a name, put a letter before it"
            )
        distinct, firsts, numbers = np.unique(values.astype(int), return_index=True, return_inverse=True)
        for column in columns:
            column[:] = numbers[column]
        texts = list(self.tidy)
        return [
            texts[first] if re.match("0[0-9]", texts[first]) else value  # a code keeps its leading zeros
            for value, first in zip(distinct.tolist(), firsts, strict=True)
        ]


def _value(label: str, integer: re.Pattern[str]) -> float:
    """NaN for text."""
    if match := integer.fullmatch(label):
        return float(re.sub("[ .,]", "", match[1]))
    return float(label.replace(",", ".")) if _EXPONENT.fullmatch(label) else np.nan


class _Table:
    """Collects the rows in compact arrays."""

    def __init__(self, header: sheet.Header, optional: dict[str, int], done_is_named: bool) -> None:
        self.header, self.optional, self.done_is_named = header, optional, done_is_named
        self.payoff = "reward" if "reward" in header.places else "cost"
        self.names = ["state", "action", "next_state", "probability", self.payoff]
        self.places = [header.places[name] for name in self.names]
        self.width = max(place for place, cell in enumerate(header.cells) if cell.strip()) + 1
        self.states, self.actions = _Labels("state"), _Labels("action")
        self.integers, self.reals = (
            array("i"),
            array("d"),
        )  # (row, state, action, next), (probability, payoff)
        self.ends, self.durations = array("b"), array("d")
        self.marks: set[str] = set()
        """The decimal marks of the numbers that leave no doubt."""
        self.doubts: dict[tuple[str, str], array] = {}
        """By column and mark, the edges whose number is written like 1.234 or 1,234."""
        after = self.places[4] + 1
        self.may_spill = (
            header.delimiter == ","
            and after < self.width
            and after not in (*self.places, optional.get("duration"))
        )
        """Whether a comma in a payoff would push its last digits into a column that is ignored."""
        self.spill: tuple[int, str] | None = None
        self.has_notes = False

    def read(self, rows: Iterable[tuple[int, list[str]]]) -> None:
        states, actions, width = self.states, self.actions, self.width
        state, action, next_state, probability, payoff = self.places
        for row, cells in rows:
            try:
                if len(cells) > width and "".join(cells[width:]).strip():
                    raise ValueError
                numbers = self._number(cells[probability], None), self._number(cells[payoff], self.payoff)
                labels = row, states[cells[state]], actions[cells[action]], states[cells[next_state]]
            except (ValueError, IndexError):
                if not self._is_filler(cells):
                    raise InputError(f"row {row}: {self._fault(cells)}") from None
                continue
            if self.optional:
                self._read_optional(row, cells)
            if self.may_spill:
                self._watch_for_spill(row, cells[payoff : payoff + 2])
            self.integers.extend(labels)
            self.reals.extend(numbers)
            if not row % 2**20:
                require_room(len(self.reals) // 2)

    def edges(self) -> EdgeList:
        if not self.reals:
            raise InputError("it has no rows below its header")
        row, state, action, next_state = np.frombuffer(self.integers, np.intc).reshape(-1, 4).T
        probability, payoff = np.frombuffer(self.reals).reshape(-1, 2).T
        duration = np.frombuffer(self.durations) if self.durations else None
        for (column, mark), doubtful in self.doubts.items():
            numbers = payoff if duration is None or column == self.payoff else duration
            if self._sets_off_thousands(column, mark, row[doubtful[0]], numbers[doubtful[0]]):
                numbers[doubtful] = (1000 * numbers[doubtful]).round(6)
        states = self.states.ordered([state, next_state], row, self.marks)
        actions = self.actions.ordered([action], row, self.marks)
        rewards = self.payoff == "reward"
        return EdgeList(
            state, action, next_state, probability, payoff, rewards, states, actions, row, duration=duration
        )

    def _read_optional(self, row: int, cells: list[str]) -> None:
        given = {use: "".join(cells[place : place + 1]) for use, place in self.optional.items()}
        if (ended := _flag(given.get("done", ""))) is not None:
            self.ends.append(ended)
        elif self.done_is_named:
            column = quoted(self.header.cells[self.optional["done"]])
            raise InputError(
                f"row {row}: the column {column} must hold true or false, not {quoted(given['done'])}"
            )
        else:  # the column is something else by that name
            del self.optional["done"]
        if "duration" in given:
            try:
                self.durations.append(self._number(given["duration"], "duration"))
            except InputError as error:
                raise InputError(f"row {row}: the duration {error}") from None

    def _watch_for_spill(self, row: int, cells: list[str]) -> None:
        """Digits straight after a whole payoff, in a column that elsewhere is blank or holds words."""
        self.has_notes = self.has_notes or not re.search(r"\d", "".join(cells[1:]))
        if self.optional.get("done") == self.places[4] + 1:  # its digits have all been marks so far
            return
        if self.spill is None and re.fullmatch(r"[^.,]*\d,\d{1,3}(\.\d+)?", joined := ",".join(cells)):
            self.spill = row, joined
        if self.spill and self.has_notes:
            column = quoted(self.header.cells[self.places[4] + 1])
            raise InputError(
                f"row {self.spill[0]}: {quoted(self.spill[1])} may be one {self.payoff}, which its comma has split: "
                f"put quotation marks around it if so, and otherwise remove the column {column}"
            )

    def _number(self, cell: str, column: str | None) -> float:
        """`column` names one whose numbers may run into thousands."""
        if (self.marks == _POINT and "_" not in cell) or cell.isdecimal():
            try:
                return float(cell)
            except ValueError:
                pass
        numeral = numerals.parse(cell)
        if numeral.doubtful and column:
            self.doubts.setdefault((column, numeral.mark), array("i")).append(len(self.reals) // 2)
        elif numeral.mark:
            self.marks.add(numeral.mark)
        return numeral.value

    def _sets_off_thousands(self, column: str, mark: str, row: int, value: float) -> bool:
        """The file's other numbers tell. Without any, a point is decimal unless semicolons hint otherwise."""
        if len(self.marks) == 1:
            return mark not in self.marks
        if mark == "." and not self.marks and self.header.delimiter != ";":
            return False
        written = f"{value:.3f}".replace(".", mark)
        raise InputError(
            f"row {row}: the {column} {written} is ambiguous, since the other numbers do not show whether "
            f"{mark!r} is the decimal mark: write {written}0 or {written.replace(mark, '')}"
        )

    def _is_filler(self, cells: list[str]) -> bool:
        """A blank row, a comment, a rule or the header again."""
        text = _tidied("".join(cells))
        is_comment = text.startswith("#") and not (len(cells) >= self.width and self._has_probability(cells))
        if _FAILED_FORMULAS.intersection(map(_tidied, cells)):
            return False
        return is_comment or not text.strip("-=:` ") or sheet.repeats(self.header, cells)

    def _has_probability(self, cells: list[str]) -> bool:
        return re.fullmatch(r"[\d.,/% ]+", cells[self.places[3]]) is not None

    def _fault(self, cells: list[str]) -> str:
        if "".join(cells[self.width :]).strip():
            return (
                f"it has {len(cells)} cells, and the header {self.width}: put quotation marks around "
                f"any label or number that holds {self.header.delimiter!r}"
            )
        for name, place in zip(self.names, self.places, strict=True):
            if place >= len(cells):
                return f"it has no {name}: the row is {quoted(cells)}"
            if not _tidied(cells[place]):
                return f"the {name} is empty"
            if _tidied(cells[place]) in _FAILED_FORMULAS:
                return f"the {name} is {_tidied(cells[place])}, from a formula that failed"
            if name in self.names[3:]:
                try:
                    numerals.parse(cells[place])
                except InputError as error:
                    return f"the {name} {error}"
        raise AssertionError(cells)


def _flag(cell: str) -> bool | None:
    """None if the cell is neither true nor false."""
    word = _tidied(cell).casefold()
    return _FLAGS.get(decimal[1] if (decimal := _DECIMAL_FLAG.fullmatch(word)) else word)


def _tidied(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).translate(numerals.INVISIBLE).split())


def _refuse_slips(edges: EdgeList) -> None:
    """A mistyped label would make a new state or action in silence, so refuse those that look like one."""
    states, actions = edges.state_labels, edges.action_labels
    left, entered = (np.bincount(ends, minlength=len(states)) > 0 for ends in (edges.state, edges.next_state))
    for number in np.flatnonzero(~entered).tolist():
        if str(states[number]).startswith("#"):
            raise edges.fault(
                int((edges.state == number).argmax()),
                "no row leads to this state, so the row may be commented out: delete it, or rename the state",
            )
    for first, second in _look_alikes(states):
        if not (left[[first, second]].all() and entered[[first, second]].all()):
            where = (edges.state == second) | (edges.next_state == second)
            raise _two_spellings(edges, where, "states", states[first], states[second])
    for first, second in _look_alikes(actions):
        where = edges.action == second
        if not np.isin(edges.state[where], edges.state[edges.action == first]).any():
            raise _two_spellings(edges, where, "actions", actions[first], actions[second])


def _look_alikes(labels: Iterable[Label]) -> Iterable[tuple[int, int]]:
    """The pairs that differ only in case, or in how they write one number."""
    firsts: dict[str | float, int] = {}
    for number, label in enumerate(labels):
        if isinstance(label, str):
            is_number = re.fullmatch(r"[+-]?[0-9]{1,15}([.,][0-9]+)?", label)
            first = firsts.setdefault(
                float(label.replace(",", ".")) if is_number else label.casefold(), number
            )
            if first != number:
                yield first, number


def _two_spellings(edges: EdgeList, where: np.ndarray, kind: str, first: Label, second: Label) -> InputError:
    assert edges.row is not None
    return InputError(
        f"row {edges.row[where.argmax()]}: the {kind} {quoted(first)} and {quoted(second)} differ only in "
        f"letter case or format: spell them alike if they are one, and further apart if they are two"
    )
