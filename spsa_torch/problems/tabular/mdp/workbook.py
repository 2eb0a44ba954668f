"""An edge list in an Excel workbook, read as the CSV that its sheet would be saved as."""

import csv
import dataclasses
import datetime
import io
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spsa_torch._errors import InputError, require_memory
from spsa_torch.options.tabular.mdp import MdpOptions
from spsa_torch.problems.tabular.mdp import csv_file
from spsa_torch.problems.tabular.mdp.edges import EdgeList, listed, quoted


def read_workbook(path: Path, options: MdpOptions) -> EdgeList:
    """The first sheet that has the header. A formula counts with the value that was saved with it."""
    sheets = _sheets(path)
    tables = [name for name, text in sheets.items() if csv_file.has_header(text)]
    name, *others = tables or list(sheets)[:1]
    try:
        edges = csv_file.read_text(sheets[name], options)
    except InputError as error:
        raise InputError(f"sheet {quoted(name)}: {error}") from None
    notes = (
        [f"The sheet {quoted(name)} was read, and these were ignored: {listed(others)}."] if others else []
    )
    return dataclasses.replace(edges, notes=(*notes, *edges.notes))


def _sheets(path: Path) -> dict[str, io.StringIO]:
    try:
        import openpyxl
    except ModuleNotFoundError:
        raise InputError(
            "reading a workbook needs openpyxl: pip install openpyxl, or save the sheet as CSV"
        ) from None
    sheets = {}
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            require_memory(
                4.0 * sum(member.file_size for member in zipfile.ZipFile(file).infolist()), "the workbook"
            )
            books = (openpyxl.load_workbook(file, read_only=True, data_only=saved) for saved in (True, False))
            for sheet, formulas in zip(*(book.worksheets for book in books), strict=True):
                for each in (sheet, formulas):
                    each.reset_dimensions()  # some programs write wrong ones, which would cut the table short
                rows = map(_row, sheet.rows, formulas.values)
                sheets[sheet.title] = text = io.StringIO(newline="")
                csv.writer(text, delimiter="\t").writerows(rows)
                text.seek(0)
    except (InputError, OSError):
        raise
    except Exception:  # a damaged archive or its XML can raise nearly anything
        sheets.clear()
    if not sheets:
        raise InputError("it is damaged, or is not an .xlsx workbook")
    return sheets


def _row(cells: Sequence[Any], formulas: Sequence[Any]) -> list[str]:
    """A formula that was never calculated stands as it is written, lest it pass for an empty cell."""
    return [
        _text(formula if cell.value is None and cell.data_type == "n" else cell.value)
        for cell, formula in zip(cells, formulas, strict=True)
    ]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    text = "" if cell is None else str(cell)
    # A trailing zero keeps 1.234 from being taken for thousands.
    return text + "0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text
