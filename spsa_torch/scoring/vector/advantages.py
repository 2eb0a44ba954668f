"""The values of a policy and the advantages of moves from it, by least squares on one batch of paired transitions.

This is a step of Lagoudakis and Parr's "Least-Squares Policy Iteration" (2003). The values are fitted mostly to the
differences between paths on common random numbers, in which most of the noise cancels.
"""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.scoring.vector.basis import Basis
from spsa_torch.scoring.vector.moves import Moves, Tried

_FOLLOWED, _STEPS = 3, 6  # how many of a state's successors follow the policy, and for how long
TRANSITIONS_TO_FOLLOW = _FOLLOWED * _STEPS
_LEVEL_WEIGHT = 0.1  # of the mean of those paths, beside their differences
# Rates, per step, of further discounts that may steady the fit; and by what share the fits to two halves may differ.
_DAMPINGS, _AGREEMENT = (0.0, 0.002, 0.006, 0.02), 0.25
# The rate under which the values look no further ahead than a few times the paths that fit them.
_SHORT_SIGHT = 0.06
_VALUE_RIDGE = 0.3
_MOST_BUMPS = 128
_ROUNDING = 1e-6  # a ridge, for each row, that outweighs the errors of sums in float32


class Advantages:
    """Fitted to the transitions `tried`, and to about `budget` more, which follow the policy from where those end."""

    def __init__(
        self,
        dynamics: Dynamics,
        actor: Actor,
        moves: Moves,
        tried: list[Tried],
        budget: int,
        generator: torch.Generator,
    ) -> None:
        self.dynamics, self.actor, self.moves, self.generator = dynamics, actor, moves, generator
        count = sum(map(len, tried))
        followed, successors = min(budget // TRANSITIONS_TO_FOLLOW, count), tried[0].step.paths
        some = successors.take(torch.randint(len(successors.state), (4096,), generator=generator))
        bumps = min(int(2 * math.sqrt(count)), _MOST_BUMPS)
        self.basis = Basis(Paths.cat([*(batch.origins for batch in tried[:2]), some]), bumps, generator)
        self.tried, self.followed = tried, followed
        self._fit_gains(self._steady_damping(self.basis(some)))

    def short_sighted(self) -> Self:
        """The same samples under a strong discount. That misses slow gains, but an error no longer feeds on itself."""
        other = copy.copy(self)
        other._fit_gains(_SHORT_SIGHT)
        return other

    def values(self, paths: Paths) -> Tensor:
        return (self.basis(paths) @ self.value_weights.float()).double()

    def gains(self, paths: Paths, action: Tensor) -> tuple[Tensor, Tensor]:
        """What each move from the policy's `action` saves if it is made once, (n, moves), and its standard error.

        In a state with more leverage than the origins have, the fit is a guess, and no move counts as saving anything.
        """
        features = self.basis(paths)
        gains = self.moves.centred(action, features @ self.gain_weights)
        leverage = (features @ self.root).norm(dim=1, keepdim=True)
        return gains.where(leverage <= self.farthest, 0.0), leverage * self.noise

    def _steady_damping(self, sample: Tensor) -> float:
        """Gathers the sums for LSTD, and says how to discount them. `sample` holds the features of some states.

        Where the system mixes slowly, a little noise can make the values many times too large, or flip their sign. They
        are then discounted towards their mean, by as little as makes two halves of the origins agree, or nearly as
        well as they can.
        """
        halves, left = torch.zeros(()), self.followed
        for batch in self.tried:
            if left > 0:
                halves, left = (
                    halves + self._temporal_differences(batch, min(left, len(batch))),
                    left - len(batch),
                )
        weights = self.basis.emphasis(sample).double()
        self.sums, self.mean = halves.sum(0), weights @ sample.double() / weights.sum()
        deviations = weights.sqrt()[:, None] * (sample - self.mean)

        def disagreement(damping: float) -> float:
            one, other = (deviations @ self._solve(2 * half, damping) for half in halves)
            return float((2 * (one - other).norm() / (one + other).norm()).nan_to_num(0.0))

        if self.dynamics.problem.horizon or disagreement(0.0) <= _AGREEMENT:
            return 0.0
        found = {each: disagreement(each) for each in _DAMPINGS}
        enough = max(_AGREEMENT, 2 * min(found.values()))
        return min(each for each in _DAMPINGS if found[each] <= enough)

    def _solve(self, sums: Tensor, damping: float) -> Tensor:
        """The values' weights. Under the average cost, that cost takes the constant feature's place."""
        now, change, paid = sums.split([len(sums), len(sums), 2], 1)
        matrix = change + damping * (now - torch.outer(now[:, 0], self.mean))
        if self.dynamics.average:
            matrix[:, 0] = paid[:, 0]
        matrix += _VALUE_RIDGE * self.basis.penalty + _ROUNDING * self.followed * torch.eye(len(matrix))
        return torch.linalg.solve_ex(matrix, paid[:, 1]).result

    def _temporal_differences(self, tried: Tried, count: int) -> Tensor:
        """Sums of the features times themselves, their discounted change, the duration and the cost.

        They are given for two halves of the first `count` origins: (2, features, 2·features + 2).
        """
        first, copies, half = tried.step, 1 + len(self.moves), max(count // 2, 1)
        chosen = torch.randint(1, copies, (_FOLLOWED, 2 * half), generator=self.generator)
        chosen[0] = 0
        rows = (chosen * len(tried) + torch.arange(2 * half) % len(tried)).flatten()
        paths, live = first.paths.take(rows), first.discount.cpu()[rows] > 0

        def halved(by_path: Tensor) -> Tensor:
            return by_path.view(_FOLLOWED, 2, half, -1).transpose(0, 1).flatten(1, 2)

        now, sums = self.basis(paths), torch.zeros((), dtype=torch.float64)
        for step in self.dynamics.rollout(paths, self.actor, _STEPS, self.generator, _FOLLOWED):
            discount, after = step.discount.cpu(), self.basis(step.paths)
            weighed = (now * live[:, None]).view(_FOLLOWED, 2 * half, -1)
            weighed -= (1 - _LEVEL_WEIGHT) * weighed.mean(0)
            weights = self.basis.emphasis(now).view(_FOLLOWED, -1).amin(0) * live.view(_FOLLOWED, -1)
            weighed = halved(weighed.mul_(weights[..., None])).mT
            squares = weighed @ halved(now)
            change = weighed @ halved(now.addcmul_(discount[:, None].float(), after, value=-1))
            paid = weighed.double() @ halved(torch.stack([step.duration, step.cost], 1).cpu())
            sums, now, live = sums + torch.cat([squares, change, paid], 2), after, live & (discount > 0)
        return sums

    def _fit_gains(self, damping: float) -> None:
        """The values, and then a ridge regression of each move's sampled saving on the state."""
        tried, count, rate = self.tried, sum(map(len, self.tried)), 0.0
        self.value_weights = self._solve(self.sums, damping)
        if self.dynamics.average:
            rate, self.value_weights[0] = float(self.value_weights[0]), 0.0
        gram, moments, squares = self.basis.penalty.clone(), torch.zeros(()), torch.zeros(())
        for paths, step in ((batch.origins, batch.step) for batch in tried):
            ahead = (step.cost - rate * step.duration).cpu() + step.discount.cpu() * self.values(step.paths)
            own, *others = ahead.view(1 + len(self.moves), -1)
            features = self.basis(paths)
            weights = self.basis.emphasis(features).sqrt()[:, None].double()
            features, gains = weights * features, weights * (own - torch.stack(others)).T
            gram += features.T @ features
            moments, squares = moments + features.T @ gains, squares + gains.square().sum(0)
        inverse = torch.linalg.cholesky_ex(gram).L.inverse()
        solution = inverse.T @ (inverse @ moments)
        self.root, self.gain_weights = inverse.T.float(), solution.float()
        self.farthest = (self.basis(tried[0].origins) @ self.root).norm(dim=1).max()
        self.noise = ((squares - (moments * solution).sum(0)).clamp_min(0) / count).sqrt()
