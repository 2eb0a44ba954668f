"""The discounted or total cost from the first state by simulation, and whether the simulation can be believed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from spsa_torch.reporting.intervals import standard_errors
from spsa_torch.scoring.comparison import PathCosts
from spsa_torch.scoring.vector.simulation import EXPLODED, FEWEST_PATHS, LARGEST_TOTAL, Simulation

_WIDEST = 8192
_TAIL = 1e-5  # the discounted weight at which a path stops
_OVERRUN = 4  # how many budgets one batch may take, since cutting an episode short would change its cost


class _Tally(NamedTuple):
    """Each path's sums after some steps, each (paths,)."""

    total: np.ndarray
    weight: np.ndarray
    """The factor on all later costs."""
    cost: np.ndarray
    """The sum of the costs, without any discount."""
    decay: np.ndarray
    """The sum of the shares of its weight that each step took away."""


class _Batch(NamedTuple):
    sample: PathCosts
    transitions: int


def total_costs(simulations: Sequence[Simulation], budget: int) -> list[PathCosts]:
    """From about `budget` transitions of each simulation. A small first batch shows how many an episode takes."""
    batches = [[_batch(simulation, FEWEST_PATHS, 0, budget)] for simulation in simulations]
    going = [k for k, own in enumerate(batches) if len(own[0].sample.values) > 1]
    longest = max((batches[k][0].transitions for k in going), default=budget)
    episodes = (budget - longest) * FEWEST_PATHS // longest
    if episodes >= FEWEST_PATHS:
        count = math.ceil(episodes / _WIDEST)
        for number in range(1, count + 1):
            for k in going:
                if len(batches[k][-1].sample.values) > 1:
                    batches[k].append(_batch(simulations[k], episodes // count, number, budget))
    return [_joined([batch.sample for batch in own]) for own in batches]


def quick_total_cost(simulation: Simulation) -> float | None:
    """From a few hundred episodes, or None if they are long."""
    if (simulation.dynamics.problem.horizon or 0) > 2000:
        return None
    cost = float(_batch(simulation, 256, 0, 256 * 250).sample.values.mean())
    return cost if math.isfinite(cost) else None


def _joined(samples: list[PathCosts]) -> PathCosts:
    if len(samples[-1].values) == 1:
        return samples[-1]
    notes = next((sample.notes for sample in reversed(samples) if sample.notes), [])
    return PathCosts(np.concatenate([sample.values for sample in samples]), notes)


def _batch(simulation: Simulation, count: int, number: int, budget: int) -> _Batch:
    problem, live = simulation.dynamics.problem, simulation.restart(count, number)
    sums = torch.zeros(4, count, dtype=torch.float64, device=live.device)
    sums[1] = live
    rows, tallies = torch.arange(count, device=live.device), [_Tally(*sums.cpu().numpy().copy())]
    longest = problem.horizon or max(budget // FEWEST_PATHS, 1000)
    steps = transitions = 0
    while steps < longest and (problem.horizon or transitions < _OVERRUN * budget or steps < 1000):
        total, weight, cost, decay = part = sums[:, rows]
        alive = (weight > 0).double()
        for step in simulation.steps(min(max(steps // 4, 4), longest - steps)):
            total.addcmul_(weight, step.cost)
            weight.mul_(step.discount)
            cost.addcmul_(alive, step.cost)
            decay.addcmul_(alive, 1 - step.discount)
            if simulation.dynamics.can_end:
                alive = (weight > 0).double()
            steps, transitions = steps + 1, transitions + len(rows)
        if simulation.exploded or not part.abs().max() < LARGEST_TOTAL:
            return _Batch(PathCosts.single(math.inf, EXPLODED), transitions)
        sums[:, rows] = part
        tallies = [*tallies[-4:], _Tally(*sums.cpu().numpy().copy())]
        if weight.max() <= (0 if problem.horizon else _TAIL):
            break
        if 8 * alive.sum() <= len(
            rows
        ):  # the last few episodes go on alone, on numbers that are no longer common
            rows, simulation.paths = rows[weight > 0], simulation.paths.take(weight > 0)
    return _Batch(_completed(tallies, steps, problem.discount or 1.0), transitions)


def _completed(tallies: list[_Tally], steps: int, discount: float) -> PathCosts:
    """The totals, with an estimate of the costs that come after the paths were stopped."""
    first, middle, last = tallies[0], tallies[len(tallies) // 2], tallies[-1]
    if not last.weight.any():
        return PathCosts(last.total)
    if discount == 1:
        return PathCosts.single(
            math.inf,
            f"Of {len(last.weight):,} episodes, {np.count_nonzero(last.weight):,} had not ended after {steps:,} "
            f"steps, so this policy has no total cost. If they only end later, a larger budget will show it.",
        )
    stalled = (last.weight > _TAIL) & (last.decay == middle.decay) & (last.total != middle.total)
    if stalled.any():
        return PathCosts.single(
            math.copysign(math.inf, (last.total - middle.total)[stalled].mean()),
            f"On {stalled.sum():,} of {len(stalled):,} paths the durations had become 0 while the costs went on, so "
            f"the discount never ends them, and this policy has no finite cost.",
        )
    early, late = np.abs(middle.total - first.total).mean(), np.abs(last.total - middle.total).mean()
    faded = last.weight.mean() < 0.1 * middle.weight.mean()
    if faded and late > early > 0 and late > 0.1 * np.abs(last.total).mean():
        return PathCosts.single(
            math.copysign(math.inf, (last.total - middle.total).mean()),
            "The system is unstable under this policy: its costs grow faster than the discount shrinks them.",
        )
    rest = _rest(first, last)
    values, notes = last.total + last.weight * rest.mean() + last.weight.mean() * (rest - rest.mean()), []
    change = _rest(middle, last) - _rest(first, middle)
    error = max(values.std() / math.sqrt(len(values)), 1e-6 * abs(values.mean()))
    # Where most of the cost lies beyond the paths, a change counts even if only a few of them have come to it.
    unsettled = abs(standard_errors(change)) > 3 or (
        last.weight.mean() > 0.5 and PathCosts(values).rare_losses
    )
    if unsettled and last.weight.mean() * abs(change.mean()) > error / 10:
        notes.append(
            f"The costs after {steps:,} steps still have {last.weight.mean():.2g} of the weight. They were taken "
            f"to go on as before, but had not settled, so the interval may miss: raise the budget."
        )
    return PathCosts(values, notes)


def _rest(before: _Tally, after: _Tally) -> np.ndarray:
    """The value of going on for ever as between two tallies, linearised by path: the cost per unit of decay."""
    cost, decay = after.cost - before.cost, after.decay - before.decay
    if not decay.any():
        return np.zeros_like(cost)
    ratio = cost.sum() / decay.sum()
    return ratio + (cost - ratio * decay) / decay.mean()
