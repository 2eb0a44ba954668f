"""The advantages of moves from a policy, by least squares on one batch of paired transitions.

This is a step of Lagoudakis and Parr's "Least-Squares Policy Iteration" (2003).
"""

import math

import torch
from torch import Tensor

from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.scoring.vector.basis import Basis, entries_of
from spsa_torch.scoring.vector.moves import Moves, Tried
from spsa_torch.scoring.vector.values import TRANSITIONS_TO_FOLLOW, fitted_values, follow
from spsa_torch.scoring.vector.visits import drawn

_MOST_BUMPS = 128
_RIDGE = 10.0  # on all but the linear terms, since most of a gain is noise where the policy is good
_SKETCH = 32  # random directions, along which a state's leverage is measured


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
        self.actor, self.moves, count = actor, moves, sum(map(len, tried))
        bumps, followed = min(int(2 * math.sqrt(count)), _MOST_BUMPS), budget / TRANSITIONS_TO_FOLLOW / count
        successors = entries_of(drawn(tried[0].step.paths, 4096, generator))
        basis = Basis(
            torch.cat([*(entries_of(batch.origins) for batch in tried[:2]), successors]), bumps, generator
        )
        runs = [follow(dynamics, actor, batch, int(followed * len(batch)), generator) for batch in tried]
        self.values = fitted_values(dynamics, basis, successors, runs)
        # A move's gain jumps wherever the policy's action does, so its features see that action too.
        seen = [entries_of(batch.origins, batch.action) for batch in tried]
        self._basis = Basis(torch.cat(seen[:2]), bumps, generator)
        self._fit(seen, [self._sampled_gains(batch) for batch in tried], generator)

    def gains(self, paths: Paths, action: Tensor) -> tuple[Tensor, Tensor]:
        """What each move from the policy's `action` saves if it is made once, (n, moves), and its standard error.

        In a state with more leverage than the origins have, the fit is a guess, and no move counts as saving anything.
        """
        features = self._basis(entries_of(paths, action))
        gains = self.moves.centred(action, features @ self._weights)
        leverage = (features @ self._root).norm(dim=1, keepdim=True)
        return gains.where(leverage <= self._farthest, 0.0), leverage * self._noise

    def _sampled_gains(self, tried: Tried) -> Tensor:
        """(origins, 2·moves): the gains, and then what the values' errors may have added to them."""
        paths, cost, duration, discount, _ = tried.step
        ahead = discount.cpu()[:, None] * self.values.with_errors(paths)
        ahead[:, 0] += (cost - self.values.average_cost * duration).cpu()
        own, others = ahead.view(-1, len(tried), 2).tensor_split([1])
        return (own - others).permute(1, 2, 0).flatten(1)

    def _fit(self, seen: list[Tensor], sampled: list[Tensor], generator: torch.Generator) -> None:
        """A ridge regression of each move's sampled gain on what was seen, batch by batch.

        A fitted gain's error comes from the noise in the transitions, and from the values' errors, as far as they
        are fitted too. Both are taken to grow with the leverage.
        """
        penalty = self._basis.penalty(_RIDGE, _RIDGE)
        gram, moments, squares = penalty.clone(), torch.zeros(()), torch.zeros(())
        for features, gains in zip(map(self._basis, seen), sampled, strict=True):
            weights = self._basis.emphasis(features).sqrt()[:, None].double()
            features, gains = weights * features, weights * gains
            gram += features.T @ features
            moments, squares = moments + features.T @ gains, squares + gains.square().sum(0)
        inverse = torch.linalg.cholesky_ex(gram).L.inverse()
        solution = inverse.T @ (inverse @ moments)
        sketch = torch.randn(len(gram), _SKETCH, generator=generator) / math.sqrt(_SKETCH)
        self._root, self._weights = inverse.T.float() @ sketch, solution[:, : len(self.moves)].float()
        self._farthest = (self._basis(seen[0]) @ self._root).norm(dim=1).max()
        explained, misled = (moments * solution).sum(0).chunk(2)
        freedom = len(gram) - inverse.square().sum(0) @ penalty.diagonal()
        variance = (squares[: len(self.moves)] - explained).clamp_min(0) / sum(map(len, seen))
        self._noise = (variance + misled / freedom).sqrt()
