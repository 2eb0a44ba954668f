"""Runs challengers beside a policy, on common random numbers, and says what each of them saves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.savings import Costs
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.scoring.vector.simulation import first_paths
from spsa_torch.scoring.vector.visits import FEWEST_PATHS, Whole, drawn

_LITTLE_WEIGHT = 0.15  # on all costs after the paths

Act = Callable[[Paths], tuple[Tensor, Tensor | float]]
"""Takes equal batches of paths, the policy's first. Gives their actions, and what those should save."""


class Saving(NamedTuple):
    costs: Costs
    error: float
    """The standard error of the saving, as a share."""

    @property
    def share(self) -> float:
        return self.costs.saving

    def at_least(self, errors: float) -> float:
        return self.share - errors * self.error


class Trial:
    """Paths from the start or, for an average cost, from the policy's `usual` states if they are given.

    With `whole` they are windows from those states too, and what they save in a step is scaled up to the horizon.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        usual: Paths | None,
        act: Act,
        copies: int,
        steps: int,
        budget: int,
        generator: torch.Generator,
        whole: Whole | None = None,
    ) -> None:
        self._dynamics, self._generator, self.average = dynamics, generator, dynamics.average
        self._whole = whole
        self._settled = self.average and usual is not None
        self.count = max(budget // (copies * steps), FEWEST_PATHS)
        self.steps = 0
        first = (
            drawn(usual, self.count, generator)
            if (self.average or whole) and usual
            else first_paths(dynamics, self.count, generator)[0]
        )
        self.ends = [first] * copies
        self._weight = torch.ones(copies, self.count, dtype=torch.float64)
        # Unless the aim is an average, a step's time is the weight that it takes away.
        self._total, self._time, self._promised, self._rate = torch.zeros(
            4, copies, self.count, dtype=torch.float64
        )
        for half in (steps + 1) // 2, steps // 2:
            self.go_on(act, half)

    def go_on(self, act: Act, steps: int) -> None:
        """Lengthens the paths."""
        paths, weight, copies = Paths.cat(self.ends), self._weight.flatten(), len(self.ends)
        sums = cost, time, promised = torch.zeros(3, len(weight), dtype=torch.float64)
        for _ in range(steps):
            if not weight.any():
                break
            action, gain = act(paths)
            step = self._dynamics.step(paths, action, self._generator, copies)
            cost += weight * step.cost.cpu()
            if self._whole:
                time += weight / self._whole.steps
            else:
                time += step.duration.cpu() if self.average else weight * (1 - step.discount.cpu())
            promised += weight * gain
            paths, weight = step.paths, weight * step.discount.cpu()
        self.ends = [paths.take(slice(k * self.count, (k + 1) * self.count)) for k in range(copies)]
        cost, time, promised = sums.view(3, copies, -1)
        self._total += cost
        self._time += time
        self._promised += promised
        self._weight, self._rate = weight.view_as(cost), _rates(cost, time)
        self.steps += steps

    def thin(self, count: int) -> None:
        """Keeps only so many paths of each copy."""
        self.count, self.ends = count, [ends.take(slice(count)) for ends in self.ends]
        self._weight, self._total, self._time, self._promised, self._rate = (
            sums[:, :count] for sums in (self._weight, self._total, self._time, self._promised, self._rate)
        )

    @property
    def cost(self) -> float:
        """The policy's."""
        if self._whole:
            return self._whole.cost
        return float(self._total[0].sum() / self._time[0].sum() if self._settled else self.by_path(0).mean())

    @property
    def has_ended(self) -> bool:
        """Whether little weight is left on later costs."""
        return float(self._weight.mean(1).max()) < _LITTLE_WEIGHT

    def measured(self, copy: int, values: Callable[[Paths], Tensor]) -> Saving:
        """With the policy's fitted `values` for what comes after the paths, and the saving extrapolated.

        Those may be far off where a challenger goes, so the `plain` saving stands if it is clearly smaller.
        """
        own, other = (
            self._total[k] + self._weight[k] * values(self.ends[k]) - self.cost * self._time[k] * self.average
            for k in (0, copy)
        )
        completed, plain = self._saving((own - other) / self._covered(copy)), self.plain(copy)
        return completed if completed.share <= plain.at_least(-2) else plain

    def plain(self, copy: int) -> Saving:
        """By the paths alone, whose costs are taken to go on as in their second half."""
        return self._saving(self.by_path(0) - self.by_path(copy))

    def expected(self, copy: int) -> Costs:
        """By what its actions should have saved."""
        return self._saving(self._promised[copy] / self._covered(copy)).costs

    def by_path(self, copy: int) -> Tensor:
        """Its cost on each path, which is taken to go on as in the path's second half."""
        rate = self._rate[copy]
        return rate if self.average or self._whole else self._total[copy] + self._weight[copy].mean() * rate

    def _covered(self, copy: int) -> Tensor:
        return self._time[copy].mean().clamp_min(0 if self.average or self._whole else 1 / self.steps)

    def _saving(self, by_path: Tensor) -> Saving:
        costs = Costs(self.cost, self.cost - float(by_path.mean()))
        return Saving(costs, float(by_path.std()) / math.sqrt(len(by_path)) / costs.scale)


def _rates(cost: Tensor, time: Tensor) -> Tensor:
    """Values (copies, paths) with the mean and, to first order, the variance of each copy's cost per unit of time."""
    mean_time = time.mean(1, keepdim=True)
    rate = cost.mean(1, keepdim=True) / mean_time
    return (rate + (cost - rate * time) / mean_time).where(mean_time > 0, 0.0)
