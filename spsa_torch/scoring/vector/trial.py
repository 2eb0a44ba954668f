"""Runs challengers beside a policy, on common random numbers, and says what each of them saves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.savings import Costs
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.scoring.vector.visits import FEWEST_PATHS, drawn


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

    Args:
        act: Takes `copies` equal batches of paths, the policy's first. Gives their actions, and what those should save.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        usual: Paths | None,
        act: Callable[[Paths], tuple[Tensor, Tensor | float]],
        copies: int,
        steps: int,
        budget: int,
        generator: torch.Generator,
    ) -> None:
        self.average = dynamics.average
        count = max(budget // (copies * steps), FEWEST_PATHS)
        first = drawn(usual, count, generator) if self.average and usual else dynamics.start(count, generator)
        paths, weight = Paths.cat([first] * copies), torch.ones(copies * count, dtype=torch.float64)
        # By half of the paths. Unless the aim is an average, a step's time is the weight that it takes away.
        costs, times, promised = torch.zeros(3, 2, copies * count, dtype=torch.float64)
        for number in range(steps):
            action, gain = act(paths)
            step, half = dynamics.step(paths, action, generator, copies), 2 * number // steps
            costs[half] += weight * step.cost.cpu()
            times[half] += step.duration.cpu() if self.average else weight * (1 - step.discount.cpu())
            promised[half] += weight * gain
            paths, weight = step.paths, weight * step.discount.cpu()
            if not weight.any():
                break
        self.ends = [paths.take(slice(k * count, (k + 1) * count)) for k in range(copies)]
        self._weight, self._total, self._time, self._promised = (
            part.view(copies, count) for part in (weight, costs.sum(0), times.sum(0), promised.sum(0))
        )
        self._covered = self._time.mean(1).clamp_min(0 if self.average else 1 / steps)
        self._plain = _rates(costs[1].view(copies, count), times[1].view(copies, count))
        if not self.average:
            self._plain = self._total + self._weight.mean(1, keepdim=True) * self._plain
        settled = self.average and usual is not None
        self.cost = float(self._total[0].sum() / self._time[0].sum() if settled else self._plain[0].mean())
        """The policy's."""

    def ceiling(self) -> float:
        """What the policy costs at most, by two standard errors."""
        own = self._plain[0]
        return float(own.mean() + 2 * own.std() / math.sqrt(len(own)))

    def measured(self, copy: int, values: Callable[[Paths], Tensor]) -> Saving:
        """With the policy's fitted `values` for what comes after the paths, and the saving extrapolated.

        Those may be far off where a challenger goes, so the `plain` saving stands if it is clearly smaller.
        """
        own, other = (
            self._total[k] + self._weight[k] * values(self.ends[k]) - self.cost * self._time[k] * self.average
            for k in (0, copy)
        )
        completed, plain = self._saving((own - other) / self._covered[copy]), self.plain(copy)
        return completed if completed.share <= plain.at_least(-2) else plain

    def plain(self, copy: int) -> Saving:
        """By the paths alone, whose costs are taken to go on as in their second half."""
        return self._saving(self._plain[0] - self._plain[copy])

    def expected(self, copy: int) -> Costs:
        """By what its actions should have saved."""
        return self._saving(self._promised[copy] / self._covered[copy]).costs

    def _saving(self, by_path: Tensor) -> Saving:
        costs = Costs(self.cost, self.cost - float(by_path.mean()))
        return Saving(costs, float(by_path.std()) / math.sqrt(len(by_path)) / costs.scale)


def _rates(cost: Tensor, time: Tensor) -> Tensor:
    """Values (copies, paths) with the mean and, to first order, the variance of each copy's cost per unit of time."""
    mean_time = time.mean(1, keepdim=True)
    rate = cost.mean(1, keepdim=True) / mean_time
    return (rate + (cost - rate * time) / mean_time).where(mean_time > 0, 0.0)
