"""Transition matrices that are already in memory, dense or sparse."""

from typing import Any

import numpy as np
import scipy.sparse
import torch

from spsa_torch._errors import InputError
from spsa_torch.options.tabular.mdp import Layout
from spsa_torch.problems.tabular.mdp.edges import EdgeList, require_room, require_table
from spsa_torch.problems.tabular.mdp.npz_file import layout_of

_ORDER_OF_ROWS = (
    "The rows of P were taken to run through state 0's actions, then state 1's, and so on. Give layout='states-first' "
    "to confirm that, or layout='actions-first' if each action's matrix is stacked below the last."
)


def read_arrays(transitions: Any, payoffs: Any, rewards: bool, layout: Layout | None) -> EdgeList:
    """`transitions` has three axes, or is a sparse matrix for each action, or has a row for each state and action."""
    name, (matrix, shape) = "rewards" if rewards else "costs", _rows("the transitions", transitions)
    notes: tuple[str, ...] = ()
    if len(shape) == 2 and (states := shape[1]) and shape[0] % states == 0:
        notes = (_ORDER_OF_ROWS,) if layout is None and 1 < states < shape[0] else ()
        layout, count = layout or "states-first", shape[0] // states
        shape = (states, count, states) if layout == "states-first" else (count, states, states)
    actions_first = (
        layout_of(shape, layout or ("actions-first" if _by_action(transitions) else None)) == "actions-first"
    )
    states, actions = shape[2], shape[0 if actions_first else 1]
    require_table(states, actions)
    require_room(matrix.nnz)
    # A pair whose row is all zeros gets an edge too, so that it is either forbidden or reported.
    entries, blanks = matrix.tocoo(), np.flatnonzero(np.diff(matrix.indptr) == 0)
    row = np.concatenate([entries.row, blanks]).astype(np.int32)
    next_state, probability = (np.pad(column, (0, len(blanks))) for column in (entries.col, entries.data))
    state, action = np.divmod(row, shape[1])[:: -1 if actions_first else 1]
    table, given = _rows(name, payoffs)
    if given in ((states, actions), (states,)):
        payoff = table.toarray().reshape(given)[(state, action)[: len(given)]]
    elif given == matrix.shape[:1]:
        payoff = table.toarray()[0, row]
    elif given in (shape, matrix.shape):
        payoff = table[row, next_state]
    else:
        raise InputError(
            f"with {states} states and {actions} actions, {name} must have shape {(states, actions)}, "
            f"{(states,)} or {shape}, but has {given}"
        )
    return EdgeList(
        state, action, next_state, probability, payoff, rewards, range(states), range(actions), notes=notes
    )


def _by_action(given: Any) -> bool:
    listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    return listed and any(map(scipy.sparse.issparse, given))


def _rows(name: str, given: Any) -> tuple[scipy.sparse.csr_array, tuple[int, ...]]:
    """A copy whose rows stand for all axes but the last, and the shape that was given."""
    try:
        if _by_action(given):
            (shape,) = {(len(given), *part.shape) for part in given}
            given = scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in given])
        elif scipy.sparse.issparse(given):
            shape = given.shape
        else:
            given = np.asarray(
                given.detach().cpu().to_dense() if isinstance(given, torch.Tensor) else given, float
            )
            shape = given.shape
        return scipy.sparse.csr_array(given.reshape((-1, shape[-1])), dtype=float, copy=True), shape
    except (TypeError, ValueError, IndexError):
        raise InputError(f"{name} must be an array of numbers, or sparse matrices of one shape") from None
