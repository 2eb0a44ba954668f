"""An ``.npz`` archive: P with R or C, or the columns of an edge list.

Arrays are read in pieces and only P's nonzero entries are kept, so a compressed P is never dense in memory.
"""

import dataclasses
import io
import math
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from spsa_torch._errors import InputError
from spsa_torch.options.tabular.mdp import Layout, MdpOptions
from spsa_torch.problems.tabular.mdp import optional
from spsa_torch.problems.tabular.mdp.edges import (
    MOST_PAIRS,
    EdgeList,
    quoted,
    require_room,
    require_table,
)

MOST_BYTES = 2**32
"""Of one array, unpacked."""
_PIECE = 2**20
_PAYOFFS = ("r", "c", "reward", "cost")
_COLUMNS = ("state", "action", "next_state", "probability")
# What zipfile and NumPy's parser of headers raise on a damaged, encrypted or oddly compressed archive.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, SyntaxError, TokenError)


@dataclass(frozen=True)
class _Array:
    """A member of the archive, of which only the header has been read."""

    archive: zipfile.ZipFile
    member: str
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    offset: int

    @property
    def name(self) -> str:
        return self.member.removesuffix(".npy")

    def pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        """The entries in the order of the file, each piece with the place of its first."""
        size = math.prod(self.shape)
        with self.archive.open(self.member) as file:
            file.read(self.offset)
            for first in range(0, size, _PIECE):
                count = min(_PIECE, size - first)
                yield first, np.frombuffer(file.read(count * self.dtype.itemsize), self.dtype, count)

    def whole(self) -> np.ndarray:
        entries = np.empty(math.prod(self.shape))
        for first, piece in self.pieces():
            entries[first : first + len(piece)] = piece
        return entries.reshape(self.shape, order="F" if self.fortran else "C")

    def nonzero(self) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The indices of the nonzero entries, and the entries."""
        places, entries, count = [], [], 0
        for first, piece in self.pieces():
            (found,) = piece.nonzero()
            require_room(count := count + len(found))
            places.append(first + found)
            entries.append(piece[found].astype(np.float64))
        index = np.unravel_index(np.concatenate(places), self.shape, "F" if self.fortran else "C")
        return tuple(axis.astype(np.int32) for axis in index), np.concatenate(entries)

    def at(self, index: tuple[np.ndarray, ...]) -> np.ndarray:
        places = np.ravel_multi_index(index, self.shape, order="F" if self.fortran else "C")
        order = np.argsort(places)
        places, entries = places[order], np.empty(len(order))
        for first, piece in self.pieces():
            within = slice(*np.searchsorted(places, [first, first + len(piece)]))
            entries[order[within]] = piece[places[within] - first]
        return entries


class _Columns(NamedTuple):
    edges: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
    """Each edge's state, action, next state and probability."""
    numbers: list[np.ndarray]
    """Each edge's payoff and, if there is one, its duration."""
    states: int
    actions: int


def read_npz(path: Path, options: MdpOptions) -> EdgeList:
    try:
        with zipfile.ZipFile(path) as archive:
            return _edges(archive, options)
    except InputError:
        raise
    except _DAMAGE:
        raise InputError("it is damaged, or was not written by numpy.savez") from None


def _edges(archive: zipfile.ZipFile, options: MdpOptions) -> EdgeList:
    members = {member.lower().removesuffix(".npy"): member for member in archive.namelist()}
    payoffs = [name for name in _PAYOFFS if name in members]
    if len(payoffs) > 1:
        raise InputError(f"it holds both {members[payoffs[0]][:-4]} and {members[payoffs[1]][:-4]}: keep one")
    if not payoffs or not ("p" in members or members.keys() >= set(_COLUMNS)):
        raise InputError(
            f"it must hold P, and R (rewards) or C (costs), as numpy.savez(path, P=P, R=R) writes them; "
            f"it holds {quoted([member.removesuffix('.npy') for member in members.values()])}"
        )
    used = [payoffs[0], *(["p"] if "p" in members else _COLUMNS)]
    payoff, *needed = (_open(archive, members[name]) for name in used)
    spare = {member.removesuffix(".npy"): member for name, member in members.items() if name not in used}
    found = optional.find(list(spare), options, "array")
    numbers = [payoff, *([_open(archive, spare[found["duration"]])] if "duration" in found else [])]
    table = (
        _from_matrices(needed[0], numbers, options.layout)
        if "p" in members
        else _from_columns(needed, numbers)
    )
    values, *durations = table.numbers
    edges = EdgeList(
        *table.edges,
        payoff=values,
        rewards=payoffs[0].startswith("r"),
        state_labels=range(table.states),
        action_labels=range(table.actions),
        duration=durations[0] if durations else None,
    )
    if "done" in found:
        try:
            ends = _marks(_open(archive, spare[found["done"]]), needed[0])
            edges = optional.with_ends(edges, ends, found["done"], options)
        except InputError:
            if isinstance(options.done, str):
                raise
            del found["done"]  # the array is something else by that name
    ignored = [name for name in spare if name not in found.values()]
    return dataclasses.replace(edges, notes=edges.notes + optional.ignored_note(ignored, options, "array"))


def _marks(array: _Array, column: _Array) -> np.ndarray:
    if (
        array.shape != column.shape
        or len(array.shape) != 1
        or not np.isin(marks := array.whole(), (0, 1)).all()
    ):
        raise InputError(f"{array.name} must be a column of an edge list, with true or false for each edge")
    return marks == 1


def _open(archive: zipfile.ZipFile, member: str) -> _Array:
    info, headers = archive.getinfo(member), np.lib.format
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without bound
        raise zipfile.BadZipFile
    with archive.open(member) as file:
        start = io.BytesIO(file.read(2**14))
    old = headers.read_magic(start) == (1, 0)
    shape, fortran, dtype = (headers.read_array_header_1_0 if old else headers.read_array_header_2_0)(start)
    array = _Array(archive, member, shape, fortran, dtype, start.tell())
    if dtype.hasobject:
        raise InputError(
            f"{array.name} holds pickled Python objects, which are never loaded: save an array of numbers "
            f"or, for sparse matrices, an edge list"
        )
    if dtype.kind not in "biuf":
        raise InputError(f"{array.name} must hold real numbers, not {dtype.name}")
    size = math.prod(shape) * dtype.itemsize
    if size > MOST_BYTES:
        raise InputError(
            f"{array.name} unpacks to {size / 2**30:,.1f} GiB, past the limit of {MOST_BYTES // 2**30} GiB: "
            f"give a large MDP as an edge list"
        )
    if min(shape, default=1) < 1:
        raise InputError(f"{array.name} is empty: its shape is {shape}")
    if array.offset + size != info.file_size:
        raise zipfile.BadZipFile
    return array


def _from_matrices(matrices: _Array, numbers: list[_Array], layout: Layout | None) -> _Columns:
    actions_first = layout_of(matrices.shape, layout) == "actions-first"
    states, actions = matrices.shape[2], matrices.shape[0 if actions_first else 1]
    require_table(states, actions)
    for array in numbers:
        if array.shape not in ((states, actions), (states,), matrices.shape):
            raise InputError(
                f"with {states} states and {actions} actions, {array.name} must have shape {(states, actions)}, "
                f"{(states,)} or {matrices.shape}, but has {array.shape}"
            )
    index, probability = matrices.nonzero()
    # A pair whose row is all zeros gets an edge too, so that it is either forbidden or reported.
    empty = np.ones(matrices.shape[:2], bool)
    empty[index[:2]] = False
    blanks = np.argwhere(empty).astype(np.int32).T
    index = tuple(map(np.concatenate, zip(index, (*blanks, np.zeros_like(blanks[0])), strict=True)))
    probability = np.concatenate([probability, np.zeros(blanks.shape[1])])
    state, action = (index[1], index[0]) if actions_first else index[:2]

    def by_edge(array: _Array) -> np.ndarray:
        return (
            array.at(index) if len(array.shape) == 3 else array.whole()[(state, action)[: len(array.shape)]]
        )

    return _Columns((state, action, index[2], probability), list(map(by_edge, numbers)), states, actions)


def layout_of(shape: tuple[int, ...], given: Layout | None) -> Layout:
    fitting: list[Layout] = []
    if len(shape) == 3 and shape[1] == shape[2]:
        fitting.append("actions-first")
    if len(shape) == 3 and shape[0] == shape[2]:
        fitting.append("states-first")
    if not fitting:
        raise InputError(
            f"P must have shape (actions, states, states) or (states, actions, states), but has {shape}"
        )
    if given is None and len(fitting) > 1 and shape[0] > 1:
        raise InputError(
            f"P has shape {shape}, which does not tell states from actions: set layout (--problem.layout) to "
            f"actions-first for P[action, state, next], or to states-first for P[state, action, next]"
        )
    if given is not None and given not in fitting:
        raise InputError(f"the layout is {given}, but P's shape {shape} is {fitting[0]}")
    return given or fitting[0]


def _from_columns(columns: list[_Array], numbers: list[_Array]) -> _Columns:
    present = columns + numbers
    if len({column.shape for column in present}) > 1 or len(columns[0].shape) != 1:
        shapes = ", ".join(f"{column.name} is {column.shape}" for column in present)
        raise InputError(f"the columns of an edge list must be vectors of one length, but {shapes}")
    require_room(columns[0].shape[0])
    state, action, next_state = map(_numbers, columns[:3])
    states, actions = int(max(state.max(), next_state.max())) + 1, int(action.max()) + 1
    if states > 2 * len(state):
        raise InputError(f"state {states - 1} is past the end: number the states from 0, with no gaps")
    edges = state, action, next_state, columns[3].whole()
    return _Columns(edges, [array.whole() for array in numbers], states, actions)


def _numbers(column: _Array) -> np.ndarray:
    values = column.whole()
    wrong = ~((values >= 0) & (values < MOST_PAIRS) & (values == values.round()))
    if wrong.any():
        raise InputError(
            f"{column.name}[{wrong.argmax()}] is {values[wrong][0]:g}, "
            f"but must be a whole number from 0 to {MOST_PAIRS - 1:,}"
        )
    return values.astype(np.int32)
