"""Options of a finite MDP that is read from a file or from Gymnasium."""

import os
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, StrictBool, model_validator

from spsa_torch.options.base import Count, Options, Share

GYM = "gym:"

Layout = Literal["actions-first", "states-first"]


def _located(source: Any) -> str:
    """A path becomes absolute, so that the run's config finds the file from anywhere."""
    text = os.fspath(source) if isinstance(source, os.PathLike) else source
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise ValueError("should be the path of a .csv, .xlsx or .npz file, or gym:ID")
    if text.lower().startswith(GYM):
        return GYM + text[len(GYM) :].strip()
    return os.path.abspath(os.path.expanduser(text))


class MdpOptions(Options):
    """A finite MDP, given by its table of transitions."""

    source: Annotated[str, BeforeValidator(_located)]
    """A .csv or .xlsx edge list, an .npz with P and R or C, or gym:ID, such as gym:FrozenLake-v1."""
    discount: Share | None = None
    """The discount factor; 1 for the total cost until the end, or null for the average cost."""
    horizon: Count | None = None
    """The number of periods whose total cost counts; null for no end."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """For gym:ID, the environment's own options, such as {is_slippery: false}."""
    layout: Layout | None = None
    """The axes of P in an .npz: actions-first is (A, S, S), states-first (S, A, S); null goes by the shape."""
    maximize: bool | None = None
    """Whether the numbers are rewards or costs; null goes by the name of their column or array."""
    done: StrictBool | str = True
    """The column or array that marks the edges which end an episode; true seeks terminated or done, false none."""
    duration: str | None = None
    """The column or array of the edges' durations, which make the cost one per unit of time; null for none."""

    @model_validator(mode="after")
    def _options_are_used(self) -> Self:
        if self.options and not self.source.startswith(GYM):
            raise ValueError("options are for a source gym:ID, and a file has none")
        if self.source.startswith(GYM) and (isinstance(self.done, str) or self.duration is not None):
            raise ValueError("done and duration name columns of a file, and gym:ID has none")
        return self
