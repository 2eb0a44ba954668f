"""The one place that calls a `VectorSimulator`: a checked step, and a rollout made of such steps.

Callers need not know how costs are totalled. Every step comes with a duration, and with the factor by which
all later costs are multiplied, which is 0 where a path has ended. The cost from a state onwards is then

    cost − average cost · duration + discount · (the cost from the next state onwards),

in which the average cost counts as 0 unless it is the aim.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.user_code import described
from spsa_torch.interfaces.vector import VectorSimulator, defines, naming_the_device, observed, recheck

_OVERFLOW = 1e100  # so that squares and sums of what is kept stay finite


class NotFiniteError(InputError):
    """A simulator has returned NaN or an infinity."""


class Paths(NamedTuple):
    """Where a batch of paths stands. No state is terminal, and no period has reached the horizon."""

    state: Tensor
    """(n, d)"""
    period: Tensor | None = None
    """int64 (n,) under a horizon, and otherwise None."""

    @property
    def arguments(self) -> tuple[Tensor, ...]:
        """What a rule is called with."""
        return (self.state,) if self.period is None else (self.state, self.period)

    def take(self, rows: Tensor | slice) -> "Paths":
        return Paths(*(part[rows] for part in self.arguments))

    def where(self, keep: Tensor, other: "Paths") -> "Paths":
        """These paths where the mask (n,) holds, and `other` elsewhere."""
        state = torch.where(keep[:, None], self.state, other.state)
        if self.period is None or other.period is None:
            return Paths(state)
        return Paths(state, torch.where(keep, self.period, other.period))

    @staticmethod
    def cat(batches: Sequence["Paths"]) -> "Paths":
        return Paths(*map(torch.cat, zip(*(batch.arguments for batch in batches), strict=True)))


class Step(NamedTuple):
    """One transition of each path. The numbers are float64 (n,), and may be shared, so do not write to them."""

    paths: Paths
    """Where they stand afterwards. A path that has ended stays where it was, so any policy can be called on it."""
    cost: Tensor
    duration: Tensor
    discount: Tensor
    """The factor on all later costs: 1 for the average cost, and 0 where the path has ended."""
    reached: Tensor
    """The next states, terminal ones included."""

    def ending_overflows(self, before: Paths, factor: Tensor, total: Tensor) -> tuple["Step", Tensor]:
        """This step with the paths that have overflowed ended where they were, and their `total` costs infinite.

        A policy on trial may well be unstable. `factor` is 0 for the paths that had ended already.
        """
        if abs(self.cost.sum().item()) + abs(self.reached.sum().item()) < _OVERFLOW:  # which NaN is not
            return self, total
        lost = ~(self.cost.abs() + self.reached.double().abs().sum(1) < _OVERFLOW)
        cost, duration, discount = (numbers.masked_fill(lost, 0.0) for numbers in self[1:4])
        step = Step(before.where(lost, self.paths), cost, duration, discount, self.reached)
        return step, total.masked_fill(lost & (factor > 0), math.inf)


Actor = Callable[[Paths], Tensor]
"""Gives actions exactly as `forward` takes them. `vector_rules.as_actor` makes one of a user's rule."""


class Dynamics:
    """Simulates `problem` on its device, without gradients.

    Every method takes a generator on the CPU, whatever the device, and draws one seed from it for each step.
    So the generator's state is all that a checkpoint needs, and a step's draws never shift those of the next.

    Args:
        problem: Move it to its device first.
        allow_overflow: Let costs and states that are not finite through, for a caller that deals with them.
    """

    def __init__(self, problem: VectorSimulator, allow_overflow: bool = False) -> None:
        recheck(problem)
        self.problem, self.allow_overflow = problem, allow_overflow
        self.name = type(problem).__name__
        self.average = problem.discount is None and problem.horizon is None
        """Whether the aim is the long-run average cost."""
        self.can_end = problem.horizon is not None or defines(problem, "terminal")
        self._masked, self._ending = defines(problem, "feasible"), defines(problem, "terminal")
        self.draws = torch.Generator(problem.device)
        """The generator that the simulator gets, seeded anew for each call."""
        self._ones = torch.ones(0, dtype=torch.float64, device=problem.device)
        self._real_choices = None
        if isinstance(problem.actions, Choices) and len(set(counts := problem.actions.counts)) > 1:
            self._real_choices = (torch.arange(max(counts)) < torch.tensor(counts)[:, None]).to(
                problem.device
            )

    def start(self, count: int, generator: torch.Generator) -> Paths:
        """Paths at their first states, given that those are not terminal."""
        return self.start_with_mask(count, generator)[0]

    @torch.no_grad()
    def start_with_mask(self, count: int, generator: torch.Generator) -> tuple[Paths, Tensor]:
        """As `start`, with a mask (n,) that is False where a terminal first state had to be replaced."""
        state = self._first_states(count, generator)
        live = torch.ones(count, dtype=torch.bool, device=state.device)
        if (ended := self.terminal(state)) is not None and ended.any():
            live, spare = ~ended, self._first_states(max(count, 1024), generator)
            ended = self.terminal(spare)
            assert ended is not None
            spare = spare[~ended]
            if not len(spare):
                raise InputError(
                    f"every first state of {self.name} is terminal, so there is nothing to decide"
                )
            state = torch.where(
                live[:, None], state, spare[torch.arange(count, device=state.device) % len(spare)]
            )
        timed = self.problem.horizon is not None
        return Paths(state, torch.zeros_like(live, dtype=torch.int64) if timed else None), live

    @torch.no_grad()
    def step(self, paths: Paths, action: Tensor, generator: torch.Generator, copies: int = 1) -> Step:
        """One transition. The rows form `copies` equal batches, one after another, on common random numbers."""
        state, period = paths
        seed = _seed(generator)
        if copies == 1:
            outputs = self._forward(state, action, seed)
        else:
            batches = zip(state.tensor_split(copies), action.tensor_split(copies), strict=True)
            outputs = list(
                map(torch.cat, zip(*[self._forward(*batch, seed) for batch in batches], strict=True))
            )
        reached, cost = outputs[0], outputs[1].double()
        if not self.allow_overflow and not math.isfinite(cost.sum().item() + reached.sum().item()):
            self._require_finite(state, action, reached, cost)
        reached = self._cast(reached, state.dtype)
        if self._ones.shape != cost.shape:
            self._ones = cost.new_ones(len(state))
        duration, factor = self._ones, self.problem.discount or 1.0
        if len(outputs) == 3:
            duration = self._checked_durations(outputs[2].double())
            discount = self._ones if factor == 1 else factor**duration
        else:
            discount = self._ones if factor == 1 else factor * self._ones
        after, ended = Paths(reached, None if period is None else period + 1), self.terminal(reached)
        if after.period is not None:
            late = after.period >= (self.problem.horizon or 0)
            ended = late if ended is None else ended | late
        if ended is not None:
            after, discount = paths.where(ended, after), discount.masked_fill(ended, 0.0)
        return Step(after, cost, duration, discount, reached)

    def rollout(
        self,
        paths: Paths,
        actor: Actor,
        steps: int,
        generator: torch.Generator,
        copies: int = 1,
    ) -> Iterator[Step]:
        """Up to `steps` steps under `actor`. `copies` is as in `step`.

        Once a path has ended, its costs, durations and discounts are 0. The rollout stops when all have ended.
        """
        ended = None
        for _ in range(steps):
            with torch.no_grad():
                action = actor(paths)
            step = self.step(paths, action, generator, copies)
            if ended is not None:
                cost, duration, discount = (numbers.masked_fill(ended, 0.0) for numbers in step[1:4])
                step = Step(paths.where(ended, step.paths), cost, duration, discount, step.reached)
            yield step
            paths = step.paths
            if self.can_end:
                ended = step.discount == 0
                if ended.all():
                    return

    def feasible(self, state: Tensor) -> Tensor | None:
        """The problem's mask, in its documented shape, with a choice for each part; None if it has none."""
        if not self._masked:
            return None
        mask, actions = self.problem.feasible(state.clone()), self.problem.actions
        if mask is None or not isinstance(actions, Choices):
            return None
        counts = actions.counts
        shape = (len(state), *((len(counts),) if len(counts) > 1 else ()), max(counts))
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != shape:
            padded = ", padded with False" if len(counts) > 1 else ""
            raise InputError(
                f"{self.name}.feasible must return a mask of True and False of shape {shape} for {len(state)} "
                f"states and {actions}{padded}, got {described(mask)}"
            )
        if self._real_choices is not None:
            mask = mask & self._real_choices
        if not mask.view(torch.uint8).any(-1).all():  # twice as fast as on booleans
            row, *part = (~mask.any(-1)).nonzero()[0].tolist()
            where = f" for part {part[0]} of the action" if part else ""
            raise InputError(
                f"{self.name}.feasible allows no choice{where} in the state {shown(state[row])}: "
                f"allow one, such as doing nothing, or make the state terminal"
            )
        return mask

    def terminal(self, state: Tensor) -> Tensor | None:
        if not self._ending:
            return None
        mask = self.problem.terminal(state.clone())
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != state.shape[:1]:
            raise InputError(
                f"{self.name}.terminal must return a mask of True and False of shape ({len(state)},) "
                f"for {len(state)} states, got {described(mask)}"
            )
        return mask

    def observe(self, state: Tensor) -> Tensor:
        return observed(self.problem, state)

    def _first_states(self, count: int, generator: torch.Generator) -> Tensor:
        with naming_the_device(self.problem):
            state = self.problem.initial_state(count, self.draws.manual_seed(_seed(generator)))
        if not isinstance(state, Tensor) or state.ndim != 2 or len(state) != count or not state.shape[1]:
            raise InputError(
                f"{self.name}.initial_state must return a tensor of shape ({count}, d) when count is {count}, "
                f"even if d is 1; got {described(state)}"
            )
        if not state.isfinite().all():
            raise NotFiniteError(f"{self.name}.initial_state returned a state that is not finite")
        return state.to(self.problem.device, copy=True).contiguous()

    def _forward(self, state: Tensor, action: Tensor, seed: int) -> Sequence[Tensor]:
        # Copies, since `forward` may well work in place.
        outputs: Any = self.problem.forward(state.clone(), action.clone(), self.draws.manual_seed(seed))
        if isinstance(outputs, tuple | list) and len(outputs) in (2, 3):
            shapes = [output.shape if isinstance(output, Tensor) else None for output in outputs]
            if shapes[0] == state.shape and shapes[1] == shapes[-1] == state.shape[:1]:
                return outputs
        raise InputError(
            f"{self.name}.forward must return tensors of the next states {tuple(state.shape)}, the costs "
            f"({len(state)},) and perhaps the durations ({len(state)},) when it is given {len(state)} states; "
            f"got {described(outputs)}"
        )

    def _cast(self, reached: Tensor, dtype: torch.dtype) -> Tensor:
        """In the first states' dtype, which adding a float64 action is apt to change."""
        if reached.dtype == dtype:
            return reached
        cast = reached.to(dtype)
        if not dtype.is_floating_point and (changed := (cast != reached).any(1)).any():
            raise InputError(
                f"{self.name}.forward returned the state {shown(reached[changed][0])}, which the first states' "
                f"{dtype} cannot hold: let initial_state return float64"
            )
        return cast

    def _checked_durations(self, duration: Tensor) -> Tensor:
        shortest, longest = duration.aminmax()
        if not 0 <= shortest.item() <= longest.item() < math.inf:
            wrong = duration[~(duration.isfinite() & (duration >= 0))][0]
            raise InputError(
                f"{self.name}.forward returned a duration of {wrong:g}: each must be finite and at least 0"
            )
        return duration

    def _require_finite(self, state: Tensor, action: Tensor, reached: Tensor, cost: Tensor) -> None:
        wrong = ~(cost.isfinite() & reached.isfinite().all(1))
        if wrong.any():
            row = int(wrong.nonzero()[0])
            what = (
                f"the next state {shown(reached[row])}"
                if cost[row].isfinite()
                else f"a cost of {cost[row]:g}"
            )
            raise NotFiniteError(
                f"{self.name}.forward returned {what} from the state {shown(state[row])} under the action "
                f"{shown(action[row])}: keep costs and states finite, with a large penalty or `feasible` for what "
                f"is forbidden, and a clamp on what can grow without limit"
            )


def shown(row: Tensor) -> str:
    """A state or an action, for a message."""
    entries = [f"{value:g}" for value in row.reshape(-1)[:12].tolist()] + ["…"] * (row.numel() > 12)
    return f"[{', '.join(entries)}]" if row.ndim else entries[0]


def _seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**63 - 1, (), generator=generator, device="cpu"))
