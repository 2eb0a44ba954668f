"""A challenger that needs no fitted values: the policy, with linear feedback added to its actions in a box.

Fitted values fail where a small error has a large effect long afterwards, as under a fine at the horizon. And a step of
policy iteration is short, so it finds little where the policy operates far from where it should. Here SPSA estimates
the gradient of the simulated cost in the feedback's gains, and a line search says how far to go. The features are
whitened, which makes that gradient a natural one (Kakade, "A Natural Policy Gradient", 2001).
"""

import contextlib
import math
from functools import partial

import torch
from torch import Tensor

from spsa_torch.interfaces.vector_dynamics import Actor, NotFiniteError, Paths
from spsa_torch.optim import Box, Integers
from spsa_torch.scoring.vector.basis import entries_of
from spsa_torch.scoring.vector.challengers import Challenger
from spsa_torch.scoring.vector.trial import Trial
from spsa_torch.scoring.vector.visits import FEWEST_PATHS, LONG, SHORTEST, Subject

_LENGTHS = (0.0, 1 / 3, 1.0, 3.0, 9.0)  # of the line search, in probes
_ROUND_SHARES = (0.1, 0.5, 0.4)  # for the policy's states, the probes and the line search
_MOST_ROUNDS = 5
_FEWEST_ROUNDS = 3  # to go on from a challenger, since fewer find less than further steps of policy iteration
_WORTHWHILE = 0.01  # a saving that earns another round
_MOST_PATHS = 1024  # of each copy in a round, since every path has gains of its own
_FARTHEST = 4.0  # standard deviations, beyond which a feature is cut off
_DEGENERATE = 1e-6  # a share of the largest variance


class Feedback:
    """Adds to a policy's actions a linear function of the state and of those actions. `usual` are its states."""

    def __init__(self, actor: Actor, box: Box, usual: Paths) -> None:
        self.actor, self.box = actor, box
        seen = _inputs(usual, actor(usual))
        self.mean, spread = seen.mean(0), seen.std(0).clamp_min(1e-12)
        variances, axes = torch.linalg.eigh(((seen - self.mean) / spread).T.cov())
        kept = variances > _DEGENERATE * variances.max()
        self.whitening = axes[:, kept] / variances[kept].sqrt() / spread[:, None]
        self.features = 1 + int(kept.sum())

    def __call__(self, gains: Tensor, paths: Paths) -> Tensor:
        """`gains` are (features, components), or such a matrix for each path."""
        action = self.actor(paths)
        white = ((_inputs(paths, action) - self.mean) @ self.whitening).clamp_(-_FARTHEST, _FARTHEST)
        added = (torch.nn.functional.pad(white, (1, 0), value=1.0)[:, None] @ gains)[:, 0].to(action)
        action = action + (added.round() if isinstance(self.box, Integers) else added)
        return action.clamp(self.box.low.to(action), self.box.high.to(action))


def linear_corrections(
    subject: Subject, start: Actor, own: Paths, budget: int, generator: torch.Generator
) -> tuple[list[Challenger], int]:
    """Improves on `start` for as long as that pays. Returns the challenger, if any, and the transitions spent.

    On short paths a correction may only put off its costs. So the last one runs beside the subject's policy on long
    paths, from that policy's `own` states, and only what it saves there counts.
    """
    dynamics, horizon = subject.dynamics, subject.dynamics.problem.horizon
    short = horizon or max(subject.span, SHORTEST)
    long = horizon or (2 * LONG if dynamics.average else 2 * short)
    for_rounds = budget - max(2 * FEWEST_PATHS * long, budget // (1 + _MOST_ROUNDS))
    smallest = math.ceil(len(_LENGTHS) * FEWEST_PATHS * short / _ROUND_SHARES[-1])
    rounds = min(for_rounds // smallest, _MOST_ROUNDS)
    if start is not subject.actor and rounds < _FEWEST_ROUNDS:
        return [], 0
    best, size, spent = subject._replace(actor=start), 1.0, 0
    with contextlib.suppress(NotFiniteError):
        for _ in range(rounds):
            spent += for_rounds // rounds
            if (found := _descend(best, size, short, for_rounds // rounds, generator)) is None:
                break
            best, size = found
    if best.actor is start:
        return [], spent

    def act(paths: Paths) -> tuple[Tensor, float]:
        half = len(paths.state) // 2
        return torch.cat(
            [subject.actor(paths.take(slice(half))), best.actor(paths.take(slice(half, None)))]
        ), 0.0

    with contextlib.suppress(NotFiniteError):
        trial = Trial(dynamics, own, act, 2, long, budget - spent, generator)
        return [Challenger(best.actor, trial.ends[1], trial.expected(1), trial.plain(1))], budget
    return [], budget


def _descend(
    subject: Subject, size: float, steps: int, budget: int, generator: torch.Generator
) -> tuple[Subject, float] | None:
    """The corrected policy, if it seems to be better, and the size of the next probes, in the smallest moves."""
    dynamics, box = subject.dynamics, subject.dynamics.problem.actions
    assert isinstance(box, Box)
    for_own, for_probes, for_search = (int(share * budget) for share in _ROUND_SHARES)
    moves, own = subject.moves_and_states(for_own, generator)
    feedback, probe = Feedback(subject.actor, box, own), size * moves.smallest_steps()

    def paths_for(transitions: int, copies: int) -> int:
        return min(max(transitions // (copies * steps), FEWEST_PATHS), _MOST_PATHS)

    def tried(gains: Tensor) -> Trial:
        """`gains` are by copy and by path."""
        (copies, count), by_path = gains.shape[:2], (probe * gains).flatten(0, 1)
        return Trial(
            dynamics,
            own,
            lambda paths: (feedback(by_path, paths), 0.0),
            copies,
            steps,
            copies * count * steps,
            generator,
        )

    shape = (paths_for(for_probes, 2), feedback.features, len(probe))
    signs = (2 * torch.randint(2, shape, generator=generator).double() - 1) / math.sqrt(feedback.features)
    probes = tried(torch.stack([signs, -signs]))
    downhill = _ridge_regression(signs.flatten(1), probes.by_path(1) - probes.by_path(0)).view(shape[1:])
    if not 0 < (norm := float(downhill.norm())) < math.inf:
        return None
    line = torch.tensor(_LENGTHS)[:, None, None] * downhill * math.sqrt(len(probe)) / norm
    search = tried(line[:, None].expand(-1, paths_for(for_search, len(line)), -1, -1))
    best = max(range(1, len(line)), key=lambda copy: search.plain(copy).at_least(1))
    if not search.plain(best).at_least(1) > _WORTHWHILE:
        return None
    settled = search.ends[best] if dynamics.average else None
    corrected = subject._replace(actor=partial(feedback, probe * line[best]), settled=settled)
    return corrected, size * math.sqrt(_LENGTHS[best])


def _ridge_regression(design: Tensor, targets: Tensor) -> Tensor:
    """With a penalty of 1. There may be far more columns than rows, or far fewer."""
    left, values, right = torch.linalg.svd(design, full_matrices=False)
    return (targets @ left * values / (values.square() + 1)) @ right


def _inputs(paths: Paths, action: Tensor) -> Tensor:
    return torch.cat([entries_of(paths), action.cpu()], 1)
