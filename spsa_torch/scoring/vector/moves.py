"""The changes of a policy's action that the estimate of its gap tries. Each changes one part of the action."""

import contextlib
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, NotFiniteError, Paths, Step
from spsa_torch.optim import Box, Integers
from spsa_torch.scoring.vector.strata import stratified_step

# For one component and for several: steps either way, in spreads of the policy's actions, and places in the range.
_STEPS, _PLACES = ((0.1, 0.3, 1.0), (0.15, 0.6)), ((0, 1 / 3, 2 / 3, 1), (0, 0.5))
# Bounds that are wider than so many spreads may say nothing of where good actions lie. A step is then cut until it
# moves the state by no more than a few of its own standard deviations.
_GENEROUS, _FARTHEST, _CUT, _MOST_CUTS, _TESTED = 30, 3.0, 4.0, 20, 32
_BATCH = 2048  # states


@dataclass(frozen=True)
class Tried:
    """A transition from each origin under the policy's action, and then under each move, on common random numbers."""

    origins: Paths
    action: Tensor
    """The policy's."""
    step: Step

    def __len__(self) -> int:
        return len(self.origins.state)


class Moves:
    """Every choice of every part or, in a box, steps from the policy's action and jumps to fixed places.

    `paths` are some of the policy's states, and `usual` its actions in them.
    """

    def __init__(self, dynamics: Dynamics, paths: Paths, usual: Tensor, generator: torch.Generator) -> None:
        self.dynamics, space = dynamics, dynamics.problem.actions
        moves: list[tuple[int, int, float]]
        if isinstance(space, Choices):
            moves = [(part, 0, choice) for part, count in enumerate(space.counts) for choice in range(count)]
        else:
            moves = [
                (part, *move)
                for part, own in enumerate(usual.T)
                for move in _in_box(
                    space, part, float(own.std()), _reach(dynamics, paths, usual, part, generator)
                )
            ]
        parts, kept, added = zip(*moves, strict=True)
        self.parts, self.kept = torch.tensor([parts, kept], device=usual.device)
        self.added = usual.new_tensor(added)

    def __len__(self) -> int:
        return len(self.parts)

    def apply(self, paths: Paths, action: Tensor, numbers: Tensor) -> Tensor:
        """`action` after each path's own move, (n,). The number −1 stands for none."""
        numbers, own = numbers.to(action.device)[:, None], action.view(len(action), -1)
        moved = own.scatter(1, self.parts[numbers], self._values(paths, own).gather(1, numbers.clamp_min(0)))
        return moved.where(numbers >= 0, own).view_as(action)

    def try_all(self, origins: Paths, actor: Actor, generator: torch.Generator) -> list[Tried]:
        copies, tried = 1 + len(self), []
        for first in range(0, len(origins.state), _BATCH):
            paths = origins.take(slice(first, first + _BATCH))
            action = actor(paths)
            actions = [self.apply(paths, action, torch.full((len(action),), k - 1)) for k in range(copies)]
            step = stratified_step(
                self.dynamics, Paths.cat([paths] * copies), torch.cat(actions), generator, copies
            )
            tried.append(Tried(paths, action, step))
        return tried

    def centred(self, action: Tensor, gains: Tensor) -> Tensor:
        """The fitted `gains` of jumps, less that of the jump to `action` itself, if there is one.

        That jump gains nothing. What a fit gives it is the error of smoothing over the places where the policy changes
        its action, and the other jumps of the same part share that error.
        """
        jumps = self.kept == 0
        stays = jumps & (action.view(len(action), -1)[:, self.parts] == self.added)
        alike = (self.parts[:, None] == self.parts) & jumps
        return gains - (gains * stays.cpu()) @ alike.to(gains)

    def best(self, paths: Paths, action: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """`action` after the best move of each part, by `gains` (n, moves); and a mask of the moves that it made."""
        own = action.view(len(action), -1)
        values = self._values(paths, own)
        gains = gains.to(own.device).where(values != own[:, self.parts], 0.0)
        of_part = self.parts == torch.arange(own.shape[1], device=own.device)[:, None]
        gain, numbers = gains[:, None].where(of_part, 0.0).max(2)
        made = torch.zeros_like(gains).scatter_add_(1, numbers, (gain > 0).to(gains)) > 0
        return values.gather(1, numbers).where(gain > 0, own).view_as(action), made.cpu()

    def _values(self, paths: Paths, own: Tensor) -> Tensor:
        """(n, moves): what each move makes of its part. One that is not feasible leaves it as it is."""
        space, current = self.dynamics.problem.actions, own[:, self.parts]
        values = current * self.kept + self.added
        if isinstance(space, Box):
            return values.clamp(space.low.to(own)[self.parts], space.high.to(own)[self.parts])
        if (mask := self.dynamics.feasible(paths.state)) is None:
            return values
        return values.where(mask.view(*own.shape, -1)[:, self.parts, self.added], current)


def _reach(dynamics: Dynamics, paths: Paths, usual: Tensor, part: int, generator: torch.Generator) -> float:
    """The longest step of one component that is worth trying."""
    box, spread = dynamics.problem.actions, paths.state.double().std(0)
    assert isinstance(box, Box)
    low, high = float(box.low[part]), float(box.high[part])
    step, least = high - low, float(usual[:, part].std())
    if step <= _GENEROUS * least:
        return step
    paths, own = paths.take(slice(_TESTED)), usual[:_TESTED]
    signs = 1 - 2 * (torch.arange(len(own)).to(own) % 2)
    for _ in range(_MOST_CUTS):
        moved = own.clone()
        moved[:, part] = (
            own[:, part] + signs * (math.ceil(step) if isinstance(box, Integers) else step)
        ).clamp(low, high)
        with contextlib.suppress(NotFiniteError):
            first, second = dynamics.step(
                Paths.cat([paths] * 2), torch.cat([own, moved]), generator, 2
            ).reached.chunk(2)
            if (
                step <= least
                or ((first - second).double().abs().mean(0) <= _FARTHEST * spread)[spread > 0].all()
            ):
                break
        step /= _CUT
    return step


def _in_box(box: Box, part: int, spread: float, reach: float) -> list[tuple[int, float]]:
    """How much of the policy's action each move keeps, and what it adds."""
    low, width, several = float(box.low[part]), float(box.high[part] - box.low[part]), len(box.low) > 1
    unit = min(max(spread, reach / 8 if width > _GENEROUS * spread else 0.0), width / 3)
    steps = [unit * share for share in _STEPS[several]]
    places = [low + width * share for share in _PLACES[several] if width <= _CUT * reach]
    if isinstance(box, Integers):
        steps, places = sorted({1, *map(round, steps)} - {0}), sorted({*map(round, places)})
    return [(1, sign * step) for step in steps for sign in (1, -1)] + [(0, place) for place in places]
