"""Options of the six SPSA actor-critics: three kinds of policy, with one simulation or two."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator

from spsa_torch.options.base import Count, Index, NonNegative, Options, Positive, Real, Schedule, Share


class SearchOptions(Options):
    """What all methods share that move a table of actions by SPSA."""

    simulations: ClassVar[int] = 2
    usual_updates: ClassVar[int] = 1000
    with_absolute_units: ClassVar[dict[str, Any]] = {
        "normalize_gradient": False,
        "divide_by": "perturbation",
        "rare_costs": False,
        "scale_to_components": False,
    }

    updates: Count | None = None
    """How many updates make the default budget; null chooses by the method and the size of the problem."""
    block: Count = 150
    """Transitions per update, state and probe (L). A small budget shortens it, to keep 100 updates."""
    actor_gain: Schedule = Schedule(initial=0.1, exponent=0.75, timescale=4)
    """The policy's step."""
    perturbation: Schedule = Schedule(initial=0.1, exponent=0.45, timescale=5)
    """How far the probes lie from the policy (δ)."""
    units: Literal["relative", "absolute"] = "relative"
    """relative: both are shares of the actions' range. absolute also gives several others the paper's default."""
    normalize_gradient: bool = True
    """Divide the gradient by its running root mean square, so that the size of the costs does not matter."""
    divide_by: Literal["distance", "perturbation"] = "distance"
    """What divides the difference of two probes: their real distance or, as published, 2δ even at a bound."""
    rms_weight: Share = 0.1
    """The newest gradient's weight in the running root mean square."""
    rare_costs: bool = True
    """Count a block's outliers at their running mean, which normalized steps would ignore. Off in absolute units."""
    scale_to_components: bool = True
    """Fit the probes, steps and jumps to an action of more than three components. Off in absolute units."""
    signs: Literal["independent", "shared"] = "independent"
    """Whether the states get their own random flips of the Hadamard cycle, or all the same rows."""
    hold_cycle: bool = False
    """Measure a whole Hadamard cycle before each update."""
    common_random_numbers: bool = True
    """Give the two probes of a direction the same random numbers."""
    averaging: NonNegative | None = 2.0
    """Hand over the mean of the iterates, with weights n^averaging; null for the last one."""
    tolerance: Positive | None = None
    """Stop once the policy has moved by no more than this in 50 updates (err_n)."""
    duel_period: Count | None = 10
    """Every so many updates, test a random jump of each state's action, to leave local minima; null for never."""

    @property
    @abstractmethod
    def shares_critic(self) -> bool:
        """Whether all probes meet the same critic."""


class Aca2Options(SearchOptions):
    """ACA-2: an actor-critic for actions in a box."""

    with_absolute_units: ClassVar[dict[str, Any]] = SearchOptions.with_absolute_units | {"target_gap": None}

    target_gap: Share | None = 0.001
    """Without a budget, stop at this estimated gap, and go on while it is ten times that; null for neither."""
    evaluation: Literal["shared", "per-probe"] = "shared"
    """One critic for all probes or, as published, one for each."""
    critic: Literal["table", "linear"] = "table"
    """A number per state, or a linear function of features."""
    critic_gain: Schedule = Schedule(initial=0.3)
    """The critic's step for each of a state's transitions (b)."""
    critic_averaging: NonNegative | None = 8.0
    """The probes meet the mean of a shared critic's iterates, with weights n^this; null for the last one."""
    critic_share: Share = 0.25
    """A shared critic's own transitions, as a share of the probes'."""
    features: Literal["piecewise", "polynomial"] | list[list[Real]] = "piecewise"
    """The linear critic's features: piecewise, polynomial, or a row of numbers for each state."""
    order: Annotated[Count, Field(le=1000)] = 4
    """How many polynomial features there are (K)."""
    reference_state: Index | None = None
    """The state whose value is the average cost (i₀); null for the middle one."""

    @property
    def shares_critic(self) -> bool:
        return self.evaluation == "shared"

    @field_validator("features", mode="wrap")
    @classmethod
    def _name_or_table(cls, value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(
                "should be 'piecewise', 'polynomial', or a row of finite numbers for each state"
            ) from None

    @model_validator(mode="after")
    def _features_are_used(self) -> Self:
        if self.order != Aca2Options.model_fields["order"].default and self.features != "polynomial":
            raise ValueError(
                "order is for polynomial features: set critic to linear, and features to polynomial"
            )
        if self.features != "piecewise" and self.critic != "linear":
            raise ValueError("features are for the linear critic: set critic to linear")
        if isinstance(self.features, list) and len({len(row) for row in self.features}) > 1:
            raise ValueError("features must have the same number of entries for each state")
        return self


class Aca1Options(Aca2Options):
    """ACA-1: the same with one simulation, and so without common random numbers."""

    simulations = 1
    hold_cycle: bool = True
    common_random_numbers: bool = False
    block: Count = 200
    perturbation: Schedule = Schedule(initial=0.15, exponent=0.3, timescale=10)


class Dpafa2Options(Aca2Options):
    """DPAFA-2: an actor-critic for a deterministic choice among ordered actions."""

    with_absolute_units: ClassVar[dict[str, Any]] = Aca2Options.with_absolute_units | {"wide_probes": False}

    block: Count = 250
    wide_probes: bool = True
    """Keep δ from falling far below the grid's spacing. False by default in absolute units."""
    rounding: Literal["random", "nearest"] = "random"
    """How a probe between two actions is simulated."""


class Dpafa1Options(Dpafa2Options):
    """DPAFA-1: the same with one simulation."""

    simulations = 1
    hold_cycle: bool = True
    common_random_numbers: bool = False
    block: Count = 400
    perturbation: Schedule = Schedule(initial=0.15, exponent=0.3, timescale=10)


class Rpafa2Options(Aca2Options):
    """RPAFA-2: an actor-critic for a randomised choice among any finite actions."""

    block: Count = 48
    actor_gain: Schedule = Schedule(initial=0.3, exponent=0.75, timescale=50, hold=50)
    perturbation: Schedule = Schedule(initial=1.0)
    """The probes' share of exploring actions (ε) or, if they are projected, their distance (δ)."""
    hold_cycle: bool = True
    duel_period: None = None
    """Always null: the probes already try every action."""
    probes: Literal["mixture", "projected"] = "mixture"
    """Probe mixtures with stratified draws or, as published, projections with independent draws."""

    @field_validator("duel_period", mode="before")
    @classmethod
    def _no_jumps(cls, value: Any) -> None:
        if value is not None:
            raise ValueError("should be null, since only ACA and DPAFA try random jumps")

    @model_validator(mode="after")
    def _mixture_is_a_distribution(self) -> Self:
        if self.perturbation.initial > 1:
            raise ValueError(
                f"a randomised policy's perturbation is at most 1, got {self.perturbation.initial:g}"
            )
        return self


class Rpafa1Options(Rpafa2Options):
    """RPAFA-1: the same with one simulation."""

    simulations = 1
    common_random_numbers: bool = False
    block: Count = 116
