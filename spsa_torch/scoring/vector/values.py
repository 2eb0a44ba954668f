"""The values of a policy, by least squares on short paths that follow it from the ends of tried moves.

They are fitted mostly to the differences between paths on common random numbers, in which most of the noise cancels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.scoring.vector.basis import Basis, entries_of
from spsa_torch.scoring.vector.moves import Tried
from spsa_torch.scoring.vector.strata import stratified_step

_FOLLOWED, _STEPS = 3, 6  # how many of a state's successors follow the policy, and for how long
TRANSITIONS_TO_FOLLOW = _FOLLOWED * _STEPS
_SQUARED = 3  # steps, for which the first one's squares stand: they serve only the damping
_MET_WEIGHT = 0.05  # in choosing those, of a move that has led where the policy's action has
_LEVEL_WEIGHT = 0.1  # of the mean of those paths, beside their differences
# Rates, per step, of further discounts that may steady the fit; and by what share the fits to two halves may differ.
_DAMPINGS, _AGREEMENT = (0.0, 0.002, 0.006, 0.02), 0.25
# Ridges to choose among. The products get a small share of it, so that they explain whatever they can.
_RIDGES, _QUADRATIC_SHARE = (1.0, 10.0, 100.0, 1000.0), 1e-3
# Ridges, for each row, that outweigh the errors of sums in float32 and in float64.
_ROUNDING, _DOUBLE_ROUNDING = 1e-6, 1e-10
_FEWEST_ROWS = 20  # in a period, for each term of its quadratic


class Followed(NamedTuple):
    """A step of equal batches of paths on common random numbers, on the CPU. Only the `live` ones count."""

    before: Paths
    after: Paths
    cost: Tensor
    duration: Tensor
    discount: Tensor
    live: Tensor


def follow(
    dynamics: Dynamics, actor: Actor, tried: Tried, count: int, generator: torch.Generator
) -> list[Followed]:
    """From about `count` origins' successors: that of the policy's action, and two of moves that led elsewhere."""
    ends = entries_of(tried.step.paths).unflatten(0, (-1, len(tried)))
    apart = (ends[1:] != ends[0]).any(2).T + _MET_WEIGHT
    origins = torch.multinomial(apart.amax(1), 2 * max(count // 2, 1), replacement=True, generator=generator)
    moves = torch.multinomial(apart[origins], _FOLLOWED - 1, replacement=True, generator=generator).T
    rows = torch.cat([origins[None], (1 + moves) * len(tried) + origins]).flatten()
    paths, live, steps = tried.step.paths.take(rows), tried.step.discount.cpu()[rows] > 0, []
    for _ in range(_STEPS):
        step = stratified_step(dynamics, paths, actor(paths), generator, _FOLLOWED)
        before, after = (Paths(*(part.cpu() for part in each.arguments)) for each in (paths, step.paths))
        steps.append(Followed(before, after, step.cost.cpu(), step.duration.cpu(), step.discount.cpu(), live))
        paths, live = step.paths, live & (steps[-1].discount > 0)
    return steps


class LinearValues:
    """Least-squares temporal differences on a `basis`. `sample` holds the entries of some of the states.

    Where the system mixes slowly, a little noise can make the values many times too large, or flip their sign. They
    are then discounted towards their mean, by as little as makes two halves of the paths agree, or nearly as well as
    they can. The ridge is the one with which each half best foretells the other's own fit.
    """

    def __init__(self, dynamics: Dynamics, basis: Basis, sample: Tensor, runs: list[list[Followed]]) -> None:
        self._basis, self._average = basis, dynamics.average
        self._rows = sum(len(steps[0].cost) for steps in runs) // _FOLLOWED
        halves, features = sum(map(self._temporal_differences, runs), torch.zeros(())), basis(sample)
        weights = basis.emphasis(features).double()
        self._mean = weights @ features.double() / weights.sum()
        deviations = weights.sqrt()[:, None] * (features - self._mean)
        damping = 0.0 if dynamics.problem.horizon else self._steady_damping(halves, deviations)
        sums = halves.sum(0)
        fits = torch.stack([self._values_of(halves, damping, ridge) for ridge in _RIDGES])
        misses = fits - fits[0].flip(0)
        best = int((misses @ sums[:, : len(sums)] * misses).sum((1, 2)).nan_to_num(math.inf).argmin())
        weights, self.average_cost = self._solve(sums, damping, _RIDGES[best]), 0.0
        if self._average:
            self.average_cost, weights[0] = float(weights[0]), 0.0
        self._weights = torch.stack([weights, (fits[best, 0] - fits[best, 1]) / 2], 1).float()

    def __call__(self, paths: Paths) -> Tensor:
        return self.with_errors(paths)[:, 0]

    def with_errors(self, paths: Paths) -> Tensor:
        """(n, 2): the values, and half of the difference between the halves' values, which is like their error."""
        return (self._basis(entries_of(paths)) @ self._weights).double()

    def _steady_damping(self, halves: Tensor, deviations: Tensor) -> float:
        def disagreement(damping: float) -> float:
            one, other = self._values_of(halves, damping, _RIDGES[0]) @ deviations.T
            return float((2 * (one - other).norm() / (one + other).norm()).nan_to_num(0.0))

        if disagreement(0.0) <= _AGREEMENT:
            return 0.0
        found = {each: disagreement(each) for each in _DAMPINGS}
        enough = max(_AGREEMENT, 2 * min(found.values()))
        return min(each for each in _DAMPINGS if found[each] <= enough)

    def _values_of(self, halves: Tensor, damping: float, ridge: float) -> Tensor:
        """The weights of each half's values."""
        weights = torch.stack([self._solve(half, damping, ridge) for half in halves])
        weights[:, 0] *= not self._average
        return weights

    def _solve(self, sums: Tensor, damping: float, ridge: float) -> Tensor:
        """The values' weights. Under the average cost, that cost takes the constant feature's place."""
        now, change, paid = sums.split([len(sums), len(sums), 2], 1)
        matrix = change + damping * (now - torch.outer(now[:, 0], self._mean))
        if self._average:
            matrix[:, 0] = paid[:, 0]
        matrix += self._basis.penalty(_QUADRATIC_SHARE * ridge, ridge)
        matrix.diagonal().add_(_ROUNDING * self._rows)
        return torch.linalg.solve_ex(matrix, paid[:, 1]).result

    def _temporal_differences(self, steps: list[Followed]) -> Tensor:
        """Sums of the features times themselves, their discounted change, the duration and the cost.

        They are given for two halves of the origins: (2, features, 2·features + 2).
        """

        def halved(by_path: Tensor) -> Tensor:
            return by_path.view(_FOLLOWED, 2, -1, by_path.shape[-1])

        now, sums = self._basis(entries_of(steps[0].before)), torch.zeros((), dtype=torch.float64)
        for number, (_, paths, cost, duration, discount, live) in enumerate(steps):
            after = self._basis(entries_of(paths))
            weighed = (now * live[:, None]).unflatten(0, (_FOLLOWED, -1))
            weighed -= (1 - _LEVEL_WEIGHT) * weighed.mean(0)
            weights = self._basis.emphasis(now).view(_FOLLOWED, -1).amin(0) * live.view(_FOLLOWED, -1)
            weighed = halved(weighed.mul_(weights[..., None])).mT
            if number % _SQUARED == 0:
                squares = (weighed @ halved(now)).sum(0)
            change = (weighed @ halved(now.addcmul_(discount[:, None].float(), after, value=-1))).sum(0)
            paid = (weighed.double() @ halved(torch.stack([duration, cost], 1))).sum(0)
            sums, now = sums + torch.cat([squares, change, paid], 2), after
        return sums


class PeriodValues:
    """Under a horizon, a quadratic for each period, fitted backwards from the last.

    Features that all periods share cannot follow a fine at the horizon, whose curvature fades by orders of magnitude
    over the periods before it. See Tsitsiklis and Van Roy, "Regression Methods for Pricing Complex American-Style
    Options" (2001).
    """

    average_cost = 0.0

    def __init__(self, horizon: int, steps: list[Followed]) -> None:
        before = Paths.cat([step.before.take(step.live) for step in steps])
        after = Paths.cat([step.after.take(step.live) for step in steps])
        cost, discount = torch.cat(
            [torch.stack([step.cost, step.discount])[:, step.live] for step in steps], 1
        )
        assert before.period is not None
        self._centre, self._spread = (
            before.state.double().mean(0),
            before.state.double().std(0).clamp_min(1e-12),
        )
        self._pairs = torch.triu_indices(1 + len(self._centre), 1 + len(self._centre))
        self._weights = cost.new_zeros(horizon, self._pairs.shape[1])
        by_period = before.period.argsort(stable=True).split(before.period.bincount().tolist())
        for period, rows in reversed([*enumerate(by_period)]):
            terms, ahead = (
                self._terms(before.take(rows)),
                cost[rows] + discount[rows] * self(after.take(rows)),
            )
            gram = terms.T @ terms + _DOUBLE_ROUNDING * (1 + len(rows)) * torch.eye(terms.shape[1])
            self._weights[period] = torch.linalg.solve_ex(gram, terms.T @ ahead).result

    def __call__(self, paths: Paths) -> Tensor:
        assert paths.period is not None
        return (self._terms(paths) * self._weights[paths.period.cpu()]).sum(1)

    def with_errors(self, paths: Paths) -> Tensor:
        """As for `LinearValues`, but the errors are not known."""
        return torch.nn.functional.pad(self(paths)[:, None], (0, 1))

    def _terms(self, paths: Paths) -> Tensor:
        scores = (paths.state.to("cpu", torch.float64) - self._centre) / self._spread
        points = torch.nn.functional.pad(scores, (1, 0), value=1.0)
        return points[:, self._pairs[0]] * points[:, self._pairs[1]]


def fitted_values(
    dynamics: Dynamics, basis: Basis, sample: Tensor, runs: list[list[Followed]]
) -> LinearValues | PeriodValues:
    """The values by period are far noisier, so they must halve the errors in the differences between paths."""
    shared, steps = LinearValues(dynamics, basis, sample, runs), [step for run in runs for step in run]
    horizon, entries = dynamics.problem.horizon, steps[0].before.state.shape[1]
    terms = (entries + 1) * (entries + 2) // 2
    if not horizon or sum(step.live.sum() for step in steps) < _FEWEST_ROWS * terms * horizon:
        return shared
    by_period, first = PeriodValues(horizon, steps), steps[0]

    def error(values: LinearValues | PeriodValues) -> Tensor:
        errors = (first.cost + first.discount * values(first.after) - values(first.before)).view(
            _FOLLOWED, -1
        )
        return errors.diff(dim=0)[:, first.live.view(_FOLLOWED, -1).all(0)].abs().sum()

    return by_period if error(by_period) < error(shared) / 2 else shared
