"""Options of the two methods for control conditioned on a rare event, and of the routing problem."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from spsa_torch.options.base import Count, Index, NonNegative, Options, Positive, Real, Schedule, Share

Probability = Annotated[Real, Field(ge=0, le=1)]
Target = Annotated[NonNegative, Field(le=1e9)]


class RoutingOptions(Options):
    """Batches of flows are sent down one of two links. The defaults are the paper's setting (a)."""

    capacity: Annotated[Count, Field(le=1000)] = 10
    """The most flows that a link holds (M)."""
    targets: tuple[Target, Target] = (3, 5)
    """The flows wanted on each link (N₁, N₂); the cost is the distance from them."""
    threshold: Index = 7
    """The second link is crowded when it holds more flows than this (N)."""
    level: NonNegative = 0.25
    """The event: the second link is crowded for at least this share of the time (α)."""
    arrival_probability: Probability = 0.65
    """The probability that a flow arrives in a slot (p)."""
    departure_probabilities: tuple[Probability, Probability] = (0.7, 0.52)
    """For each link, the probability that a flow leaves in a slot (q₁, q₂)."""
    arrivals: Literal["geometric", "bernoulli"] = "geometric"
    """geometric: each arrival is followed by another with probability p. bernoulli: at most one a slot."""
    horizon: Annotated[Count, Field(le=10**6)] = 50
    """The slots over which the event's probability is estimated (n)."""

    @model_validator(mode="after")
    def _can_be_crowded(self) -> Self:
        if self.threshold >= self.capacity and self.level > 0:
            raise ValueError(
                f"the event is impossible: no path can exceed a threshold of {self.threshold} on a link with "
                f"a capacity of {self.capacity}. Lower the threshold, or raise the capacity"
            )
        return self


class RareEventOptions(Options):
    """What the two methods share: how the event's probability is estimated once they have ended."""

    probability_precision: Annotated[Real, Field(gt=0, lt=1)] = 0.05
    """Sample paths until the 95% interval lies within this share of the estimate."""
    probability_budget: Count = 5 * 10**7
    """The most transitions for that estimate. They do not count towards the run's budget."""
    fit_horizon: bool = True
    """Strengthen or weaken the learned twist for sampling, if it brings about the event seldom or always."""


class TwistedActorCriticOptions(RareEventOptions):
    """SPSA on the conditioned cost, from critics that look forwards and backwards along the twisted chain."""

    actor_gain: Schedule = Schedule(initial=1, exponent=0.6, timescale=30)
    """The policy's step by update, in units of each state's typical gradient."""
    critic_gain: Share = 0.01
    """The least step of the critics, which start as plain means."""
    exploration: Annotated[Real, Field(gt=0, lt=1)] = 0.2
    """The uniform distribution's share of the policy: 0.2 keeps two actions' probabilities in [0.1, 0.9]."""
    block: Annotated[Count, Field(ge=100, le=10**6)] = 2000
    """Transitions before the first update. Each later block is longer by a tenth of this."""
    averaging: NonNegative | None = 8.0
    """Hand over the mean of the iterates, with weights n^averaging; null for the last one."""
    rare_costs: bool = True
    """Count a block whose gradient is an outlier at its running mean, which normalized steps would ignore."""


class ThreeTimescaleOptions(RareEventOptions):
    """The paper's asynchronous one-simulation recursions (5) to (8), which aim at the myopic policy."""

    perturbation: Share = 0.01
    """The size of a probe (δ)."""
    block: Annotated[Count, Field(le=10**5)] = 11
    """Transitions between updates of the policy (L)."""
    value_gain: Share = 1.0
    """The step of V and Y is this times a(ν) = log(ν)/ν, at a state's visit number ν."""
    zeta_gain: Schedule = Schedule(initial=0.01, exponent=1, timescale=100)
    """The step of ζ by block, b(n)."""
    actor_gain: NonNegative = 1.0
    """The policy's step is this times c(ν) = 1/(ν·log ν)."""
    tolerance: Positive | None = None
    """Stop once 100 updates in a row have moved the estimate of ρ by less than this (ε)."""
