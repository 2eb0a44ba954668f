"""The gradient of the conditioned cost, from one path of the twisted chain.

Given the event, an action's probability matters to the costs before it as well as to those after it: making
it likelier changes which pasts the condition selects. With f = h − λ·g and its average J,

    ∂cost/∂π(a|i) = E[ 1{X = i, Z = a}/π(a|i) · (B(X) + f − J + W(X′)) ],

where W(j) sums f − J over the future of state j and B(i) over the past of state i, both with a mean of 0.
The multiplier λ accounts for the change of ζ* that keeps the mean of g at α: it leaves the bracket
uncorrelated with g.
"""

import numpy as np
import torch
from torch import Tensor, nn

from spsa_torch._jit import kernel
from spsa_torch.interfaces.rare_events import Edges, RareEventProblem

_IMPROBABLE = 1e-4  # most blocks hold no such transition
_LARGE = 100  # such transitions matter only where some cost is so many times the usual one


class Critics(nn.Module):
    """Temporal differences forwards (W) and backwards (B). The last dimension is for h and for g."""

    relative: Tensor
    """W and B, (2, states, 2)."""
    averages: Tensor
    """J, as W and B each see it, (2, 2)."""
    visits: Tensor

    def __init__(self, problem: RareEventProblem, gain: float) -> None:
        super().__init__()
        self.edges, self.span, self.gain = problem.edges, problem.span, gain
        self.pairs = (problem.source * problem.actions + problem.action).numpy()  # of each edge
        sizes = np.abs(self.edges.cost)
        usual = np.median(np.bincount(self.pairs, self.edges.probability * sizes)[np.unique(self.pairs)])
        self.improbable = np.flatnonzero(
            (self.edges.probability < _IMPROBABLE) & (sizes.max() > _LARGE * usual)
        )
        shapes = {"relative": (2, problem.states, 2), "averages": (2, 2), "visits": (problem.states,)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def observe(
        self,
        state: int,
        path: np.ndarray,
        policy: Tensor,
        twisted: Tensor,
        values: np.ndarray | None,
        constrained: bool,
    ) -> tuple[Tensor, Tensor]:
        """Learn from a path of edges. Returns the gradient (states, actions), and the path's means of h and g.

        `twisted` is the twisted chain's distribution of the actions. Unless `constrained`, ζ* is 0 and stays so.
        Given the twist's `values`, improbable transitions count as often as they are expected.
        """
        future = self.relative[0].numpy().copy()
        arrays = (buffer.numpy() for buffer in (self.relative, self.averages, self.visits))
        counts, errors, levels, totals = map(
            torch.from_numpy, _differences(self.edges, state, path, self.gain, *arrays)
        )
        if values is not None and len(self.improbable):
            errors += torch.from_numpy(self._luck(path, counts.numpy(), future, values))
        errors -= counts[..., None] * errors.sum((0, 1)) / len(path)
        levels -= counts.sum(1, keepdim=True) * levels.sum(0) / len(path)
        # B(X) + W(X) does not depend on the action, so its expected share replaces the drawn one.
        both = errors + twisted[..., None] * levels[:, None]
        covariance, variance = (both * torch.from_numpy(self.edges.event)[..., None]).sum((0, 1)).tolist()
        multiplier = (
            covariance / variance if constrained and variance > 1e-9 * len(path) * self.span**2 else 0.0
        )
        sums = both[..., 0] - multiplier * both[..., 1]
        return torch.where(policy > 0, sums / policy, 0.0) / len(path), totals / len(path)

    def _luck(
        self, path: np.ndarray, counts: np.ndarray, future: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """A control variate for the sums of W's errors: the improbable edges' expected part, less their actual one.

        Otherwise a large cost that a run meets a handful of times would count at a small multiple of its mean, or not.
        """
        edges, rare, pairs = self.edges, self.improbable, self.pairs
        weights, own = edges.probability * values[edges.target], pairs[rare]
        expected = counts.ravel()[own] * weights[rare] / np.bincount(pairs, weights)[own]
        errors = future[edges.target[rare]] - future[own // counts.shape[1]]
        errors[:, 0] += edges.cost[rare]
        errors *= (expected - np.bincount(path, minlength=len(pairs))[rare])[:, None]
        return np.stack([np.bincount(own, each, counts.size) for each in errors.T], 1).reshape(
            *counts.shape, 2
        )


@kernel
def _differences(
    edges: Edges,
    state: int,
    path: np.ndarray,
    least_gain: float,
    relative: np.ndarray,
    averages: np.ndarray,
    visits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Update the critics along the path.

    Returns, by state and action, the visits and the sums of W's errors; by state, the sums of B + W; and the
    sums of h and g.
    """
    states, actions = edges.event.shape
    counts, errors = np.zeros((states, actions)), np.zeros((states, actions, 2))
    levels, totals = np.zeros((states, 2)), np.zeros(2)
    future, past, steps = relative[0], relative[1], visits.sum()
    source = np.uint32(state)
    for edge in path:
        action, target = edges.action[edge], edges.target[edge]
        counts[source, action] += 1
        visits[source] += 1
        steps += 1
        forward_gain, backward_gain = (
            max(least_gain, 1 / visits[source]),
            max(least_gain, 1 / (1 + visits[target])),
        )
        average_gain = max(least_gain / 10, 1 / steps)
        for k, value in enumerate((edges.cost[edge], edges.event[source, action])):
            error = value - averages[0, k] + future[target, k] - future[source, k]
            past_error = value - averages[1, k] + past[source, k] - past[target, k]
            totals[k] += value
            errors[source, action, k] += error
            levels[source, k] += past[source, k] + future[source, k]
            future[source, k] += forward_gain * error
            past[target, k] += backward_gain * past_error
            averages[0, k] += average_gain * error
            averages[1, k] += average_gain * past_error
        source = target
    return counts, errors, levels, totals
