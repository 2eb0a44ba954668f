"""The two optional columns of a table: the mark of an episode's end, and the durations.

A table may hold any other columns, so a name alone must not change the problem. Durations are read only from a column
that the option `duration` names. The mark is found unasked only under Gymnasium's two names for it, where it holds
nothing but true and false, and where episodes can end.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from spsa_torch._errors import InputError
from spsa_torch.options.tabular.mdp import MdpOptions
from spsa_torch.problems.tabular.mdp.edges import EdgeList, listed, quoted
from spsa_torch.problems.tabular.mdp.sheet import key

_USUAL_MARKS = ("terminated", "done")  # in this order, since `done` may count a time limit too
_LOOK_ALIKES = {
    "done": ("done", "terminated", "terminal", "isdone", "isterminal"),
    "duration": ("duration", "durations", "sojourntime", "holdingtime"),
}


def find(spare: Sequence[str], options: MdpOptions, kind: str) -> dict[str, str]:
    """Which of the `spare` columns or arrays are to be read as ``done`` and as ``duration``."""
    found = {}
    for option, wanted in (("done", options.done), ("duration", options.duration)):
        if isinstance(wanted, str):
            named = [name for name in spare if name.strip() == wanted]
            named = named or [name for name in spare if key(name) == key(wanted)]
            if len(named) != 1:
                raise InputError(
                    f"the option {option} must name one {kind}, but {quoted(wanted)} names {len(named) or 'none'} "
                    f"of those that could serve: {listed(spare) or 'there are none'}"
                )
            found[option] = named[0]
    if options.done is True and (options.discount or options.horizon):
        usual = [name for mark in _USUAL_MARKS for name in spare if key(name) == mark]
        found = dict(zip(["done"], usual, strict=False)) | found
    return found


def ignored_note(names: Sequence[str], options: MdpOptions, kind: str) -> tuple[str, ...]:
    """No note, or one that also says how to have a likely column read."""
    if not names:
        return ()
    likely = {
        option: next((name for name in names if key(name) in spellings), None)
        for option, spellings in _LOOK_ALIKES.items()
    }
    note = f"These {kind}s were ignored: {listed(names)}."
    if (name := likely["done"]) and options.done is True:
        aim = "" if options.discount or options.horizon else ", with a discount or a horizon"
        note += f" If {quoted(name)} marks the edges that end an episode, give done={quoted(name)}{aim}."
    if (name := likely["duration"]) and options.duration is None:
        note += f" For costs per unit of its time, give duration={quoted(name)}."
    return (note,)


def with_ends(edges: EdgeList, ends: np.ndarray, name: str, options: MdpOptions) -> EdgeList:
    """The edges in the mask `ends` lead to one added state, unless their own next state costs nothing ever after.

    A note tells of a mark that has changed the problem unasked. `name` is its column's or array's.
    """
    goes_on = np.ones(len(ends), bool)
    if options.discount != 1 or options.horizon:  # a total cost needs its paths to end
        goes_on = (edges.next_state != edges.state) | (edges.payoff != 0)
    live = np.bincount(edges.state[goes_on], minlength=len(edges.state_labels)) > 0
    diverted = ends & live[edges.next_state]
    next_state = np.where(diverted, len(edges.state_labels), edges.next_state).astype(np.int32)
    notes = edges.notes
    if options.done is True and diverted.any():
        notes += (
            f"The edges that {quoted(name)} marks end the episode, whatever their next state. "
            f"Give done={quoted(name)} to confirm that, or done=False if it means something else.",
        )
    return dataclasses.replace(edges, next_state=next_state, notes=notes)
