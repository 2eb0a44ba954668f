"""Options of a Gymnasium environment, and of policy search."""

from typing import Annotated

from pydantic import Field, JsonValue

from spsa_torch.options.base import Count, Index, Options, Positive


class GymOptions(Options):
    """An environment that is registered with Gymnasium."""

    id: str
    """Its name, such as Pendulum-v1."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """What gymnasium.make takes beside the name, such as {g: 9.81, max_episode_steps: 400}."""


class PolicySearchOptions(Options):
    """SPSA on a policy's weights, from pairs of episodes on the same random numbers."""

    pairs: Annotated[Count, Field(ge=2, le=4096)] | None = None
    """The pairs of opposite probes in an update, each on a seed of its own; null for 4 to 128, by the budget."""
    width: Annotated[Index, Field(le=4096)] = 16
    """The hidden units of the network; 0 for a linear policy."""
    perturbation: Positive | None = None
    """The probes' first width (c), where 1 moves an action by about half its range; null to find it."""
    learning_rate: Positive = 1.0
    """A factor on the step, which is in proportion to the probes' width."""
    robust: bool = True
    """Damp outlying returns. That learns faster, but underrates rare large rewards and losses."""
    workers: Annotated[Count, Field(le=1024)] | None = None
    """The processes that step an environment's copies; null for one a core if a step is costly, and else 1."""
    paths: Annotated[Count, Field(le=10**5)] = 32
    """For a VectorSimulator: over how many paths a probe's cost is averaged."""
    steps: Annotated[Count, Field(ge=4, le=10**7)] | None = None
    """For a VectorSimulator with no horizon: the most steps of a path; null for 200, or what the aim needs."""
