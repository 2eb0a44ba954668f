"""A Markov decision process whose state is a vector of numbers, so that its states need no list."""

import contextlib
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices, positive_integer
from spsa_torch.interfaces.problem import Problem
from spsa_torch.interfaces.user_code import described
from spsa_torch.optim import Box

Rule = Callable[..., Tensor]
"""A function from states (n, d) to actions. Under a horizon its second argument is the periods, int64 (n,)."""


class VectorSimulator(Problem):
    """Subclass this and write `initial_state` and `forward`. The other methods are optional.

    Args:
        actions: A `Box`, `Integers` or `Choices`.
        discount: None for the long-run average cost; a factor between 0 and 1 for the discounted cost; or 1,
            with a method `terminal`, for the total cost.
        horizon: The number of periods whose total cost counts, discounted if a discount is given.

    >>> from spsa_torch.optim import Integers
    >>> class Stock(VectorSimulator):
    ...     def __init__(self):
    ...         super().__init__(actions=Integers(0, 10))
    ...     def initial_state(self, count, generator):
    ...         return torch.zeros(count, 1, dtype=torch.float64)
    ...     def forward(self, state, action, generator):
    ...         left = state + action - torch.randint(6, state.shape, generator=generator)
    ...         return left.relu(), (left.relu() + 4 * (-left).relu())[:, 0]
    >>> Stock().actions
    Integers([0.0], [10.0])
    """

    _anchor: Tensor
    discount: float | None = None
    horizon: int | None = None
    # Names for policy.csv and the report: of the state's entries, the action's parts, and each part's choices.
    state_labels: Sequence[str] | None = None
    action_labels: Sequence[str] | None = None
    choice_labels: Sequence[Sequence[str]] | None = None

    def __init__(
        self, actions: Box | Choices, *, discount: float | None = None, horizon: int | None = None
    ) -> None:
        super().__init__()
        self.register_buffer("_anchor", torch.zeros((), dtype=torch.uint8), persistent=False)
        self.actions = actions
        # A subclass may have set these two already, or have them as class attributes.
        self.discount = self.discount if discount is None else discount
        self.horizon = self.horizon if horizon is None else horizon
        recheck(self)

    @property
    def device(self) -> torch.device:
        """Where to make new tensors. It follows ``.to()``, and the generator is on it too."""
        return self._anchor.device

    def initial_state(self, count: int, generator: torch.Generator) -> Tensor:
        """`count` first states, (count, d), of the dtype that `forward` wants."""
        raise InputError(f"{type(self).__name__} needs a method initial_state(self, count, generator)")

    def forward(self, state: Tensor, action: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Simulate one transition from each state: the next states (n, d) and the costs (n,).

        `action` is float64 (n, components) for a `Box` or `Integers`, int64 (n,) for ``Choices(5)``, and int64
        (n, parts) for ``Choices(3, 2, 3)``. Take all randomness from `generator`, in a number of draws that
        depends on neither the state nor the action.

        A third tensor (n,) gives the transitions' durations. The average cost and the discount are then per unit
        of time, and a cost counts as paid when its transition starts.
        """
        raise InputError(f"{type(self).__name__} needs a method forward(self, state, action, generator)")

    def feasible(self, state: Tensor) -> Tensor | None:
        """Which `Choices` each state allows: a mask (n, choices), or (n, parts, most choices) padded with False."""
        return None

    def terminal(self, state: Tensor) -> Tensor | None:
        """A mask (n,) of the states at which costs end. `forward` is never given one."""
        return None

    def observe(self, state: Tensor) -> Tensor:
        """What the networks see in place of the state, (n, features)."""
        return state

    def make_policy(self) -> nn.Module | None:
        """A module of your own in place of the policy network.

        It gets what `observe` returns, and the periods if it takes a second argument. It returns actions
        (n, components), which the library clamps and rounds, or for `Choices` scores in the shape of the mask.
        """
        return None

    def make_critic(self) -> nn.Module | None:
        """A module of your own in place of the critic. Its parameters, if any, are trained.

        It maps observations to values (n,), or to features (n, k) in which the critic is linear.
        """
        return None

    def baselines(self) -> Mapping[str, Rule]:
        """Named rules that the report compares the learned policy with."""
        return {}


def defines(problem: VectorSimulator, method: str) -> bool:
    """Whether `problem` has its own version of one of the optional methods."""
    own = getattr(problem, method)
    return getattr(own, "__func__", own) is not getattr(VectorSimulator, method)


def observed(problem: VectorSimulator, state: Tensor) -> Tensor:
    """What `observe` returns, as numbers with no gradient. It gets a copy, since it may well work in place."""
    seen = problem.observe(state.clone()) if defines(problem, "observe") else state
    if not isinstance(seen, Tensor) or seen.ndim != 2 or seen.shape[0] != state.shape[0] or not seen.shape[1]:
        raise InputError(
            f"{type(problem).__name__}.observe must return a tensor of shape ({len(state)}, features) "
            f"for {len(state)} states, got {described(seen)}"
        )
    return seen.double() if seen.dtype == torch.bool else seen.detach()


@contextlib.contextmanager
def naming_the_device(problem: VectorSimulator) -> Iterator[None]:
    """Code that was written on a CPU seldom says where its tensors belong."""
    try:
        yield
    except (RuntimeError, TypeError) as error:
        kind = problem.device.type
        if kind == "cpu" or kind not in str(error) or isinstance(error, torch.OutOfMemoryError):
            raise
        raise InputError(
            f"{type(problem).__name__} does not run on {problem.device}: give device=self.device wherever it makes a "
            f"tensor or draws random numbers, and hold its constant tensors with register_buffer. "
            f"Torch says: {str(error).splitlines()[0]}"
        ) from error


def recheck(problem: VectorSimulator) -> None:
    """Check and complete its attributes. Its owner may have set them since ``__init__`` did this."""
    name = type(problem).__name__
    if "_anchor" not in vars(problem).get("_buffers", ()):
        raise InputError(f"{name}.__init__ must call super().__init__(actions=...)")
    for method in ("feasible", "terminal", "observe", "make_policy", "make_critic", "baselines"):
        if not callable(getattr(problem, method)):
            raise InputError(f"{name}.{method} must be a method: give the attribute another name")
    problem.actions = _checked_actions(problem.actions)
    if isinstance(problem.actions, Box) and defines(problem, "feasible"):
        raise InputError(
            f"{name}.feasible is for Choices: with {type(problem.actions).__name__}, let forward clamp the "
            f"action to what the state allows"
        )
    if problem.horizon is not None:
        problem.horizon = positive_integer("horizon", problem.horizon)
    problem.discount = _checked_discount(problem.discount)
    if problem.horizon is None and problem.discount is None and defines(problem, "terminal"):
        raise InputError(
            f"{name} has terminal states, so it has no long-run average cost: "
            f"give discount=1 for the total cost, or a discount such as 0.99"
        )
    if problem.horizon is None and problem.discount == 1 and not defines(problem, "terminal"):
        raise InputError(
            f"with discount=1 the costs of {name} never end: write a method terminal(self, state), "
            f"give a horizon, or leave the discount out for the long-run average cost"
        )


def _checked_discount(discount: float | None) -> float | None:
    if discount is None:
        return None
    if isinstance(discount, bool) or not (
        isinstance(discount, numbers.Real | Tensor) and 0 < float(discount) <= 1
    ):
        raise InputError(
            f"discount must be above 0 and at most 1, or None for the average cost; got {discount!r}"
        )
    return float(discount)


def _checked_actions(actions: Box | Choices) -> Box | Choices:
    """A box comes back with bounds of shape (components,)."""
    if isinstance(actions, Choices):
        return actions
    if not isinstance(actions, Box):
        raise InputError(
            f"the actions of a VectorSimulator must be a Box, Integers or Choices, got {actions!r}"
        )
    if actions.low.ndim > 1 or not actions.low.numel():
        raise InputError(
            f"the bounds of the actions must be numbers, or have one entry for each component; "
            f"got shape {tuple(actions.low.shape)}"
        )
    if not (actions.high - actions.low).isfinite().all():
        raise InputError(
            f"the bounds of the actions must be finite, got {actions}: give the widest that could be of use"
        )
    return type(actions)(actions.low.reshape(-1), actions.high.reshape(-1))
