"""A finite MDP as a list of edges: what every reader gives, and the checks that they share."""

import dataclasses
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spsa_torch._errors import InputError, require_memory

MOST_EDGES = 10**8
MOST_PAIRS = 10**8
"""States times actions, feasible or not: a policy is a table of that size."""
_LARGEST_PAYOFF = 1e50
_ROUNDING = 2e-6  # of a sum of probabilities, as float32 or six decimals leave it

Label = str | int


@dataclass(frozen=True)
class EdgeList:
    """Each array has an entry per edge. States and actions are numbered from 0, in their labels' order."""

    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    probability: np.ndarray
    payoff: np.ndarray
    """The reward or the cost, as the source has it."""
    rewards: bool
    """Whether the source calls the payoffs rewards."""
    state_labels: Sequence[Label]
    """An edge that ends an episode may lead to one more state, which has no label."""
    action_labels: Sequence[Label]
    row: np.ndarray | None = None
    """Where each edge stands in a text file."""
    start: np.ndarray | None = None
    """The distribution of the first state, over the labelled states."""
    duration: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    """What may be a slip in the source."""

    @property
    def states(self) -> int:
        return max(len(self.state_labels), int(self.next_state.max()) + 1)

    @property
    def pairs(self) -> np.ndarray:
        """Each edge's place in the flattened table (states, actions)."""
        pairs = self.state * np.int32(len(self.action_labels))
        pairs += self.action
        return pairs

    @property
    def seems_to_count_from_one(self) -> bool:
        """Whether state 0 is in no transition, and no start distribution says that this is meant."""
        touching = (self.state == 0) | (self.next_state == 0)
        return self.start is None and not self.probability[touching].any()

    def select(self, index: np.ndarray) -> "EdgeList":
        names = ("state", "action", "next_state", "probability", "payoff", "row", "duration")
        arrays = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **{k: v[index] for k, v in arrays.items() if v is not None})

    def fault(self, edge: int, cause: str) -> InputError:
        state, action = self.state_labels[self.state[edge]], self.action_labels[self.action[edge]]
        row = "" if self.row is None else f"row {self.row[edge]}, "
        return InputError(f"{row}state {quoted(state)}, action {quoted(action)}: {cause}")


def quoted(label: object) -> str:
    """A user's text for a message: short, and with no control characters."""
    shortener = reprlib.Repr()
    shortener.maxstring = 60
    return shortener.repr(label)


def require_room(edges: int) -> None:
    if edges > MOST_EDGES:
        raise InputError(f"it has more than the limit of {MOST_EDGES:,} transitions")
    require_memory(100.0 * edges, f"a table of {edges:,} transitions")


def require_table(states: int, actions: int) -> None:
    if states * actions > MOST_PAIRS:
        raise InputError(
            f"{states:,} states times {actions:,} actions are past the limit of {MOST_PAIRS:,} pairs"
        )


def checked(edges: EdgeList, maximize: bool | None) -> EdgeList:
    """The feasible edges with costs for payoffs, sorted by state, action and next state; each row sums to 1."""
    if not len(edges.state):
        raise InputError("it holds no transitions")
    require_table(edges.states, len(edges.action_labels))
    rewards = edges.rewards if maximize is None else maximize
    edges = _feasible(edges, rewards)
    totals = _totals(edges)
    if edges.duration is not None and (wrong := ~((edges.duration >= 0) & (edges.duration < np.inf))).any():
        edge = int(wrong.argmax())
        raise edges.fault(
            edge, f"the duration is {edges.duration[edge]:g}, but must be finite, and not negative"
        )
    notes = (*edges.notes, *_rescaled(edges, totals), *_loose_ends(edges))
    order = np.lexsort((edges.next_state, edges.pairs))
    edges = dataclasses.replace(edges, row=None, rewards=False, notes=notes).select(
        order[edges.probability[order] > 0]
    )
    edges.probability[:] /= totals[edges.pairs]
    if rewards:
        np.subtract(0.0, edges.payoff, out=edges.payoff)
    return edges


def listed(labels: Sequence[object]) -> str:
    """A few of them, for a note."""
    return ", ".join(map(quoted, labels[:6])) + (f" and {len(labels) - 6:,} more" if len(labels) > 6 else "")


def _rescaled(edges: EdgeList, totals: np.ndarray) -> list[str]:
    """What is missing from a sum may be a rare outcome that was left out."""
    errors = np.abs(totals - 1)[edges.pairs]
    if errors.max() < _ROUNDING:
        return []
    worst, others = int(errors.argmax()), len(np.unique(edges.pairs[errors >= _ROUNDING])) - 1
    cause = f"the probabilities sum to {totals[edges.pairs[worst]]:.6g}, and were rescaled to sum to 1"
    return [
        f"At {edges.fault(worst, cause)}" + f", as were those of {others:,} more pairs" * (others > 0) + "."
    ]


def _loose_ends(edges: EdgeList) -> list[str]:
    """A mistyped label makes a state that nothing leads to, or one that nothing leaves."""
    labels, notes = edges.state_labels, []
    left, entered = (
        np.bincount(ends[edges.probability > 0], minlength=edges.states)[: len(labels)] > 0
        for ends in (edges.state, edges.next_state)
    )
    if edges.seems_to_count_from_one:
        notes.append(
            "State 0 is in no transition, so the states seem to count from 1. It is taken for a terminal state, and "
            "has its share of the start: subtract 1 from the states' numbers."
        )
    for kind, own in (("state", labels), ("action", edges.action_labels)):
        if own[0] == 1:
            notes.append(
                f"The {kind}s seem to count from 1. policy.csv keeps these labels, but policy_module, result.json "
                f"and the exact solvers count from 0: there the {kind} 1 is number 0."
            )
    if ends := np.flatnonzero(~left).tolist():
        notes.append(f"States with no rows are terminal: {listed([labels[k] for k in ends])}.")
    if edges.start is None and (unreached := np.flatnonzero(left & ~entered).tolist()):
        notes.append(
            f"No transition leads to these states, so paths only start there: {listed([labels[k] for k in unreached])}."
        )
    return notes


def _feasible(edges: EdgeList, rewards: bool) -> EdgeList:
    """Drop the pairs that an infinitely bad payoff forbids, whatever their probabilities."""
    name, worst = ("reward", -np.inf) if rewards else ("cost", np.inf)
    forbidden = edges.payoff == worst
    if forbidden.any():
        pairs = edges.pairs
        dropped = np.isin(pairs, pairs[forbidden & (edges.probability != 0)])
        dropped |= forbidden
        stuck = ~np.isin(edges.state, edges.state[~dropped])
        if stuck.any():
            state = quoted(edges.state_labels[edges.state[stuck.argmax()]])
            raise InputError(f"state {state} has no feasible action: each has a {name} of {worst}")
        edges = edges.select(~dropped)
    wrong = ~(np.abs(edges.payoff) <= _LARGEST_PAYOFF)
    if wrong.any():
        edge = int(wrong.argmax())
        raise edges.fault(
            edge,
            f"the {name} is {edges.payoff[edge]:g}, but must be a number of at most {_LARGEST_PAYOFF:g} "
            f"in size, or {worst} to forbid the action",
        )
    return edges


def _totals(edges: EdgeList) -> np.ndarray:
    """Each pair's sum of probabilities, which only rounding may keep from 1."""
    probability, pairs = edges.probability, edges.pairs
    # A rest that was computed as 1 − Σ may fall a hair below zero.
    wrong = ~((probability >= -1e-12) & (probability <= 1.005))
    if wrong.any():
        edge = int(wrong.argmax())
        raise edges.fault(edge, f"the probability is {probability[edge]:g}, but must lie between 0 and 1")
    totals = np.bincount(pairs, probability)
    # Numbers with few decimals may each be half of the last one off; finer ones get 0.005 together.
    counts, slack = np.bincount(pairs, probability > 0), np.full(len(totals), 0.005)
    for decimals in (3, 2):
        coarse = np.bincount(pairs, np.abs(probability.round(decimals) - probability) > 1e-7) == 0
        slack[coarse] = np.clip(counts[coarse] * 0.5 / 10**decimals, 0.005, 0.02)
    wrong = (np.abs(totals - 1) > slack + 1e-7)[pairs]
    if wrong.any():
        edge = int(wrong.argmax())
        raise edges.fault(edge, f"the probabilities sum to {totals[pairs[edge]]:.6g}, not to 1")
    return totals
