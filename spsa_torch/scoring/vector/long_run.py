"""The long-run average cost by simulation, and whether the simulation can be believed.

Many short paths are quick, but only long ones forget their start. So a wide batch warms up first, and shows how
fast the system mixes. For as long as it has not settled, ever fewer of those paths go on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.stats
import torch

from spsa_torch._errors import InputError
from spsa_torch.reporting.intervals import standard_errors
from spsa_torch.scoring.comparison import PathCosts
from spsa_torch.scoring.vector.simulation import EXPLODED, FEWEST_PATHS, LARGEST_TOTAL, Simulation

_BLOCKS = 64
_ENDS = np.array([1 / 16, 1 / 4, 1])  # of the windows whose costs are compared, as shares of all steps
_BRIEF = 2000  # steps, for which the cost of an ordinary queue may well rise as an unstable one's does


class _Blocks(NamedTuple):
    """Sums over blocks of equally many steps, each (blocks, paths)."""

    cost: np.ndarray
    duration: np.ndarray
    length: int
    """The steps in a block."""

    def average(self, begin: np.ndarray | int, end: np.ndarray | int) -> np.ndarray:
        """Values (paths,) with the mean and, to first order, the variance of the cost per unit of time.

        Each path counts its own blocks, from `begin` up to `end`.
        """
        block = np.arange(len(self.cost))[:, None]
        cost, duration = ((sums * ((begin <= block) & (block < end))).sum(0) for sums in self[:2])
        if not duration.any():
            raise InputError("no time passes in the simulation, since forward returns durations of 0")
        rate = cost.sum() / duration.sum()
        return rate + (cost - rate * duration) / duration.mean()


def average_costs(
    simulations: Sequence[Simulation], budget: int, narrowest: float = 1 / 8, hurried: bool = False
) -> list[PathCosts]:
    """From about `budget` transitions of each. A slow system keeps at least the share `narrowest` of its paths.

    Unless `hurried`, brief paths whose cost seems to run away go on until they are four times as long.
    """
    widest = paths = max(FEWEST_PATHS, round(256 * math.sqrt(budget / 1e6)))
    fewest = max(FEWEST_PATHS, round(narrowest * widest))
    histories: list[list[_Blocks]] = [[] for _ in simulations]

    def advance(blocks: int, transitions: float) -> int:
        length = max(1, round(transitions / (blocks * paths)))
        for simulation, history in zip(simulations, histories, strict=True):
            simulation.paths = simulation.paths.take(slice(paths))
            history.append(_run(simulation, blocks, length))
        return blocks * length * paths

    for simulation in simulations:
        simulation.restart(paths)
    left, skipped = budget, 0
    while True:
        left -= advance(4, budget / 8)
        if all(
            each.exploded or _has_settled(history[-1])
            for each, history in zip(simulations, histories, strict=True)
        ):
            break
        paths = max(fewest, paths // 3)
        if paths <= 1.5 * fewest:
            paths, skipped = fewest, _BLOCKS // 8
            break
    advance(_BLOCKS, left)
    return [_verdict(*each, skipped, hurried) for each in zip(simulations, histories, strict=True)]


def quick_average_cost(simulation: Simulation) -> float | None:
    """From a few hundred steps, or None if the system has not settled by then."""
    simulation.restart(256)
    blocks = _run(simulation, 4, 50)
    return float(blocks.average(1, 4).mean()) if not simulation.exploded and _has_settled(blocks) else None


def _run(simulation: Simulation, blocks: int, length: int) -> _Blocks:
    state = simulation.paths.state
    sums = torch.zeros(2, blocks, len(state), dtype=torch.float64, device=state.device)
    for cost, duration in zip(*sums, strict=True):
        for step in simulation.steps(length):
            cost.add_(step.cost)
            duration.add_(step.duration)
    simulation.exploded |= not sums.abs().max() < LARGEST_TOTAL
    return _Blocks(sums[0].cpu().numpy(), sums[1].cpu().numpy(), length)


def _steps(history: list[_Blocks]) -> int:
    return sum(each.length * len(each.cost) for each in history)


def _has_settled(quarters: _Blocks) -> bool:
    second, third, last = (quarters.average(k, k + 1) for k in (1, 2, 3))
    return not _differ(second, last, 3.0) and _correlation(third, last) < max(0.25, 3 / math.sqrt(len(last)))


def _verdict(simulation: Simulation, history: list[_Blocks], skipped: int, hurried: bool) -> PathCosts:
    direction = 0 if simulation.exploded else _runs_away(history)
    if direction and not hurried and _steps(history) < _BRIEF:
        history = [*history, _run(simulation, _BLOCKS, 3 * _steps(history) // _BLOCKS)]
        if not simulation.exploded and _has_faded(history, direction):
            direction = 0
    if simulation.exploded:
        return PathCosts.single(math.inf, EXPLODED)
    if not direction:
        return _path_costs(history, skipped)
    return PathCosts.single(
        direction * math.inf,
        f"The cost was still {'rising' if direction > 0 else 'falling'} steadily after {_steps(history):,} steps. The "
        f"system is unstable under this policy, or else settles far later, which only a larger budget can show.",
    )


def _path_costs(history: list[_Blocks], skipped: int) -> PathCosts:
    """From the last blocks, but for the first `skipped` of them."""
    blocks, steps = history[-1], _steps(history)
    # Each path starts and stops counting at its own time, lest all of them cut a seasonal cycle at the same place.
    begin, middle, end = np.random.default_rng(0).integers(_BLOCKS // 8, size=(3, blocks.cost.shape[1]))
    begin, middle, end = skipped + begin, (_BLOCKS + skipped) // 2 - _BLOCKS // 16 + middle, _BLOCKS - end
    early, late, notes = blocks.average(begin, middle), blocks.average(middle, end), []
    if _differ(early, late, 3.0):
        notes.append(
            f"The cost was still {'rising' if late.mean() > early.mean() else 'falling'} after {steps:,} steps, so the "
            f"interval may miss the long-run cost. The system mixes slowly, or is unstable: raise the budget."
        )
    elif _remembers(blocks, skipped):
        notes.append(
            f"The paths forget their past only over a good part of their {steps:,} steps, so the interval may miss the "
            f"long-run cost. The system mixes slowly, or where it settles depends on its start: raise the budget."
        )
    return PathCosts(blocks.average(begin, end), notes)


def _runs_away(history: list[_Blocks]) -> int:
    """1 or −1 if the cost moves that way at a pace that does not fade, on the whole or on any one path; else 0.

    Each time that the clock quadruples, a cost that settles rises by less than the time before. One that grows as
    the square root of time, as a queue's with a load of 1 does, rises by twice as much.
    """
    moments = np.linspace(1 / 8, 1, 31)
    windows, series = _rates(history, _ENDS / 2, _ENDS), _rates(history, moments[:-1], moments[1:])
    for direction in (1, -1) if windows[-1].mean() < 0 else (1,):  # a cost that falls may well stop above 0
        early, late = direction * np.diff(windows, axis=0)
        steep = late > np.maximum(1.4 * early, 1e-3 * np.abs(windows[-1]))
        if (steep & (direction * np.diff(series, axis=0) > 0).all(0)).any():
            return direction
        ripple = max(series.mean(1).std(), 1e-3 * abs(windows[-1].mean()))  # a season's, for one
        if (
            late.mean() > max(1.4 * early.mean(), ripple)
            and scipy.stats.wilcoxon(late, alternative="greater").pvalue < 1e-3
        ):
            return direction
    return 0


def _has_faded(history: list[_Blocks], direction: int) -> bool:
    """Whether a cost that seemed to run away has moved less in the latest quadrupling than in the one before."""
    early, late = direction * np.diff(_rates(history, _ENDS / 2, _ENDS).mean(1))
    return late < early and not _runs_away(history)


def _rates(history: list[_Blocks], begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The costs per unit of time (windows, paths), in windows whose bounds are shares of all steps."""
    paths = history[-1].cost.shape[1]
    clock = np.cumsum([0, *(blocks.length for blocks in history for _ in blocks.cost)])
    sums = np.concatenate(
        [np.zeros((1, 2, paths)), *(np.stack(blocks[:2], 1)[..., :paths] for blocks in history)]
    )
    until = scipy.interpolate.make_interp_spline(clock / clock[-1], sums.cumsum(0), k=1)
    between = until(ends) - until(begins)
    return between[:, 0] / np.maximum(between[:, 1], 1e-300)


def _remembers(blocks: _Blocks, skipped: int) -> bool:
    """Whether a path's cost in one eighth of the run foretells that in the next."""
    eighths = np.array([blocks.average(k, k + _BLOCKS // 8) for k in range(skipped, _BLOCKS, _BLOCKS // 8)])
    deviations = eighths - eighths.mean(1, keepdims=True)
    return (
        deviations.std() > 1e-9 * abs(eighths.mean()) and _correlation(deviations[:-1], deviations[1:]) > 0.35
    )


def _differ(early: np.ndarray, late: np.ndarray, errors: float) -> bool:
    return abs(standard_errors(late - early)) > errors and abs((late - early).mean()) > 1e-6 * abs(
        late.mean()
    )


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    if not (first.std() and second.std()):
        return 0.0
    return float(np.corrcoef(first.ravel(), second.ravel())[0, 1])
