"""Options of the coupled actor-critic."""

from typing import Annotated, Literal

from pydantic import Field

from spsa_torch.options.base import Count, Index, Options, Positive


class CoupledOptions(Options):
    """An actor-critic for vector states, which compares two actions on common random numbers."""

    pairs: Annotated[Count, Field(ge=8, le=10**6)] | None = None
    """The pairs of actions in an update; null for 512 (fewer on a small budget, more on a GPU), growing fourfold."""
    rollout: Annotated[Index, Field(le=10**4)] | None = None
    """For how many steps a pair is followed before the critic values the rest; null to adapt it."""
    width: Annotated[Count, Field(le=4096)] = 32
    """The units in each of the two hidden layers, of the policy and of the critic."""
    critic: Literal["network", "polynomial"] = "network"
    """polynomial: linear in the entries' ramps, squares and products. network adds a hidden layer's units."""
    learning_rate: Positive | None = None
    """Adam's first step size, which falls to 0 by the end; null for 0.02, or more in a run of few updates."""
    perturbation: Positive = 1.0
    """The first half-width of the probes (δ) of a Box or Integers, as a multiple of the actions' spread."""
    threads: Annotated[Count, Field(le=1024)] = 1
    """How many threads torch may use. More than one helps only with wide networks or many pairs."""
