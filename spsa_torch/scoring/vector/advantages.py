"""The values of a policy and the advantages of moves from it, by least squares on one batch of paired transitions.

This is a step of Lagoudakis and Parr's "Least-Squares Policy Iteration" (2003). The values are fitted mostly to the
differences between paths on common random numbers, in which most of the noise cancels.
"""

import math

import torch
from torch import Tensor

from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths, Step
from spsa_torch.scoring.vector.basis import Basis
from spsa_torch.scoring.vector.moves import Moves

_FOLLOWED, _STEPS = 3, 6  # how many of a state's successors follow the policy, and for how long
_LEVEL_WEIGHT = 0.1  # of the mean of those paths, beside their differences
_VALUE_RIDGE = 0.3
_MOST_BUMPS = 128
_BATCH = 2048  # states
_ROUNDING = 1e-6  # a ridge, for each row, that outweighs the errors of sums in float32


def transitions_per_state(moves: Moves) -> int:
    return 1 + len(moves) + _FOLLOWED * _STEPS


class Advantages:
    """Tries every move in each of the states `origins`."""

    def __init__(
        self, dynamics: Dynamics, actor: Actor, moves: Moves, origins: Paths, generator: torch.Generator
    ) -> None:
        self.dynamics, self.actor, self.moves, self.generator = dynamics, actor, moves, generator
        count = len(origins.state)
        batches = [origins.take(slice(k, k + _BATCH)) for k in range(0, count, _BATCH)]
        tried = [self._try_moves(batch) for batch in batches]
        successors = tried[0].paths
        some = successors.take(torch.randint(len(successors.state), (2 * _BATCH,), generator=generator))
        bumps = min(int(2 * math.sqrt(count)), _MOST_BUMPS)
        self.basis = Basis(Paths.cat([*batches[:2], some]), bumps, generator)
        self._fit_values(tried, count)
        self._fit_gains(batches, tried, count)

    def values(self, paths: Paths) -> Tensor:
        return (self.basis(paths) @ self.value_weights.float()).double()

    def gains(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """What each move saves if it is made once, (n, moves), and the standard error of that."""
        features = self.basis(paths)
        return features @ self.gain_weights, (features @ self.root).norm(dim=1, keepdim=True) * self.noise

    def _try_moves(self, paths: Paths) -> Step:
        """The policy's own action comes first."""
        action, copies = self.actor(paths), 1 + len(self.moves)
        actions = [self.moves.apply(paths, action, torch.full((len(action),), k - 1)) for k in range(copies)]
        return self.dynamics.step(Paths.cat([paths] * copies), torch.cat(actions), self.generator, copies)

    def _fit_values(self, tried: list[Step], count: int) -> None:
        """LSTD. Under the average cost, the constant feature's place goes to that cost."""
        sums = sum((self._temporal_differences(step) for step in tried), torch.zeros(()))
        matrix, durations, costs = sums[:, :-2], sums[:, -2], sums[:, -1]
        if self.dynamics.average:
            matrix[:, 0] = durations
        matrix = matrix + _VALUE_RIDGE * self.basis.penalty + _ROUNDING * count * torch.eye(len(matrix))
        self.value_weights, self.rate = torch.linalg.solve_ex(matrix, costs).result, 0.0
        if self.dynamics.average:
            self.rate, self.value_weights[0] = float(self.value_weights[0]), 0.0

    def _temporal_differences(self, first: Step) -> Tensor:
        """Sums of the features times their discounted change, the duration and the cost: (features, features + 2)."""
        copies = 1 + len(self.moves)
        count = len(first.cost) // copies
        chosen = torch.randint(1, copies, (_FOLLOWED, count), generator=self.generator)
        chosen[0] = 0
        rows = (chosen * count + torch.arange(count)).flatten()
        paths, live = first.paths.take(rows), first.discount.cpu()[rows] > 0
        now, sums = self.basis(paths), torch.zeros((), dtype=torch.float64)
        for step in self.dynamics.rollout(paths, self.actor, _STEPS, self.generator, _FOLLOWED):
            discount, after = step.discount.cpu(), self.basis(step.paths)
            weighed = (now * live[:, None]).view(_FOLLOWED, count, -1)
            weighed -= (1 - _LEVEL_WEIGHT) * weighed.mean(0)
            weights = self.basis.emphasis(now).view(_FOLLOWED, count).amin(0) * live.view(_FOLLOWED, count)
            weighed = weighed.mul_(weights[..., None]).flatten(0, 1).T
            change = weighed @ now.addcmul_(discount[:, None].float(), after, value=-1)
            paid = weighed.double() @ torch.stack([step.duration, step.cost], 1).cpu()
            sums, now, live = sums + torch.cat([change, paid], 1), after, live & (discount > 0)
        return sums

    def _fit_gains(self, batches: list[Paths], tried: list[Step], count: int) -> None:
        """Ridge regression of each move's sampled saving on the state."""
        gram, moments, squares = self.basis.penalty.clone(), torch.zeros(()), torch.zeros(())
        for paths, step in zip(batches, tried, strict=True):
            ahead = (step.cost - self.rate * step.duration).cpu() + step.discount.cpu() * self.values(
                step.paths
            )
            own, *others = ahead.view(1 + len(self.moves), -1)
            features = self.basis(paths)
            weights = self.basis.emphasis(features).sqrt()[:, None].double()
            features, gains = weights * features, weights * (own - torch.stack(others)).T
            gram += features.T @ features
            moments, squares = moments + features.T @ gains, squares + gains.square().sum(0)
        inverse = torch.linalg.cholesky_ex(gram).L.inverse()
        solution = inverse.T @ (inverse @ moments)
        self.root, self.gain_weights = inverse.T.float(), solution.float()
        self.noise = ((squares - (moments * solution).sum(0)).clamp_min(0) / count).sqrt()
