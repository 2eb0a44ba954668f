"""The rows of a table in a text file, however a spreadsheet or a person saved it."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from spsa_torch._errors import InputError
from spsa_torch.problems.tabular.mdp.edges import quoted

LONGEST_LINE = 2**16
_MOST_TITLE_LINES = 100
_DELIMITERS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    places: dict[str, int]
    """The column of each known name that it has."""


def open_text(path: Path) -> TextIO:
    return path.open(encoding=_encoding(path), errors="replace", newline="")


def find_header(file: TextIO, names: Mapping[str, str]) -> Header | None:
    """Of the first lines, the one with the most of the columns that `names` maps its spellings to.

    A title may name them all too, so a later line wins a tie unless the data have begun.
    """
    best, begun = None, False
    for number, line in enumerate(itertools.islice(_lines(file), _MOST_TITLE_LINES), 1):
        begun = begun or (best is not None and _holds_data(line, best[0]))
        for delimiter in _DELIMITERS:
            cells = _split(line, delimiter)
            known = [(names[word], place) for place, word in enumerate(map(key, cells)) if word in names]
            lead = len(dict(known)) - (len(best[0].places) if best else 0)
            if lead > 0 or (lead == 0 and best and best[0].line < number and not begun):
                best, begun = (Header(number, delimiter, cells, dict(known)), known), False
    if best is None:
        return None
    header, known = best
    for name, place in known:
        if place != header.places[name]:
            duplicates = " and ".join(quoted(header.cells[k]) for k in (place, header.places[name]))
            raise InputError(f"row {header.line}: the columns {duplicates} both give the {name}: keep one")
    return header


def rows(file: TextIO, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header, each with the number of its first line."""
    file.seek(0)
    lines = itertools.islice(_lines(file), header.line, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    number = header.line + 1
    try:
        for cells in reader:
            last = header.line + reader.line_num
            if last > number and _swallows_a_row(cells, header):
                raise csv.Error
            yield number, cells
            number = last + 1
    except csv.Error:
        raise InputError(f"row {number} opens a quotation mark that it does not close") from None


def repeats(header: Header, cells: Sequence[str]) -> bool:
    """Whether a row is the header again, as where two files were joined."""
    return list(map(key, cells)) == list(map(key, header.cells))


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _holds_data(line: str, header: Header) -> bool:
    return len(_split(line, header.delimiter)) > 1 and any(map(str.isdigit, line))


def _swallows_a_row(cells: list[str], header: Header) -> bool:
    """A cell may hold several lines, but not lines that look like the table's rows."""
    lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(line.count(header.delimiter) >= len(header.cells) - 1 for line in lines)


def key(cell: str) -> str:
    """A column's name without its case, its spacing and any unit in brackets."""
    return re.sub(r"\([^()]*\)|\[[^][]*\]|[\W_]", "", cell).casefold()


def _lines(file: TextIO) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE + 1), ""), 1):
        if len(line) > LONGEST_LINE:
            raise InputError(f"row {number} is longer than the limit of {LONGEST_LINE:,} characters")
        yield line


def _encoding(path: Path) -> str:
    """By the byte-order mark; else UTF-8 if it is that, and otherwise what Excel writes in the West."""
    with path.open("rb") as file:
        start = file.read(4096)
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding
        if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise InputError("it is a workbook or an archive, not text: save the sheet as CSV")
        if b"\0" in start[:2]:
            return "utf-16-be" if start[0] == 0 else "utf-16-le"
        file.seek(0)
        text = io.TextIOWrapper(file, "utf-8")
        try:
            while piece := text.read(2**20):
                if "\0" in piece:
                    raise InputError("it holds zero bytes, so it is damaged or is not text")
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8-sig"
