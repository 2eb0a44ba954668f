"""Which two actions to compare in a state, and the policy's gradient given their difference in cost.

A pair is of one of two kinds. Either the policy's own candidates meet a challenger, which differs in at least one
part; or the levels are perturbed both ways at once, as in SPSA.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from spsa_torch.algorithms.vector.rollouts import uniform
from spsa_torch.policies.vector_networks import Decider, Outputs, highest

_LISTED_WEIGHT = 0.05
# The share of the mean |D| that a listed whole number must save over the level, lest noise make it win.
_HANDICAP = 0.15
_BLIND_SHARE = 0.25  # of the challengers are drawn without regard to their scores


class Probes(NamedTuple):
    rows: Tensor
    """(n,): the states, by their place in the pool."""
    actions: Tensor
    """The n first actions, and then the n second ones."""
    picked: Tensor
    """(2, n, parts): the candidates of each."""
    direction: Tensor
    """(n, parts): the perturbation Δ of the levels, within ±1; 0 in a pair that compares candidates."""
    width: Tensor
    """(parts,): δ."""


def closeness(margin: Tensor, floor: float) -> Tensor:
    """1 where two candidates' scores are level, falling to `floor` as the margin between them grows."""
    return 1 - (1 - floor) * (margin / 2).tanh().square()


def draw_probes(
    policy: Decider, outputs: Outputs, count: int, width: Tensor, floor: float, generator: torch.Generator
) -> Probes | None:
    """Draw `count` pairs among the states that `outputs` belong to, most often where the policy is in doubt.

    None if no state leaves anything to compare.
    """
    scores, level = outputs
    top, own = scores.amax(2), highest(scores)
    challenger = _challengers(scores - top[..., None], own, generator)
    margin = (top - scores.gather(2, challenger[..., None])[..., 0]).sum(1)
    chance = closeness(margin, floor) * (challenger != own).any(1)
    direction = torch.zeros_like(top)
    if level is None:
        kinds = [(own, challenger, direction, chance)]
        actions = None
    else:
        # A level that is not in use must be good before it can win. So it is always probed in place of a listed
        # whole number, and in place of candidate 1, the value nearest to 0, as often as it challenges that.
        shift, unused = 2 * uniform(top, generator) - 1, (challenger == 0) & (own == 1)
        levelled = own * (own == 1)
        kinds = [
            (own, challenger, direction, chance),
            (levelled, levelled, shift * (levelled == 0), torch.ones_like(chance)),
            (challenger, challenger, shift * unused, chance),
        ]
        level = level.clamp(policy.low, policy.high).repeat(3, 1)
    first, second, direction, chance = (torch.cat(parts) for parts in zip(*kinds, strict=True))
    if level is None:
        actions = torch.stack([policy.action(first, None), policy.action(second, None)])
    else:
        step = width * direction
        actions = torch.stack([policy.action(first, level + step), policy.action(second, level - step)])
        differ = actions[0] != actions[1]
        chance, direction = chance * differ.any(1), direction * differ
    total = chance.cumsum(0)
    if not total[-1] > 0:
        return None
    # Systematic sampling, which repeats a state no more often than it must.
    points = (torch.arange(count, device=top.device) + uniform(top, generator, 1)) * (total[-1] / count)
    drawn = torch.searchsorted(total, points.minimum(total[-1] * (1 - 1e-6)), right=True)
    picked = torch.stack([first[drawn], second[drawn]])
    return Probes(drawn % len(top), actions[:, drawn].flatten(0, 1), picked, direction[drawn], width)


def _challengers(behind: Tensor, own: Tensor, generator: torch.Generator) -> Tensor:
    """A draw from each part's softmax, in which the part that came nearest to changing is made to change."""
    allowed = behind > -1e20
    blind = uniform(behind, generator, len(behind), 1, 1) < _BLIND_SHARE
    gumbel = -(-uniform(behind, generator).clamp_min(1e-10).log()).log()
    noisy = behind.masked_fill(blind & allowed, 0.0) + gumbel
    best, other = noisy.scatter(2, own[..., None], -torch.inf).max(2)
    lead = best - noisy.gather(2, own[..., None])[..., 0]
    changes = (lead >= lead.amax(1, keepdim=True).clamp(max=0)) & (best > -1e20)
    return torch.where(changes, other, own)


def surrogate_loss(
    policy: Decider, outputs: Outputs, probes: Probes, difference: Tensor, floor: float
) -> Tensor:
    """A loss whose gradient is the actor's estimate, given each pair's `difference` D = Q(s, a) − Q(s, a′).

    `outputs` are those of the states from which the probes were drawn.

    The slope in a level is SPSA's, D·Δ / (2δ·E[Δ²]). The slope in the margin m between two candidates' scores is D,
    which with pairs drawn in proportion to `closeness` gives the softmax's policy gradient.

    A share `floor` of each comes from a loss that cannot saturate. For the margin that is the logistic loss
    weighted by |D|, whose minimum has the sign of D's mean however skewed D is.
    """
    scores, level = outputs
    parts = torch.arange(scores.shape[1], device=scores.device)
    first, second = scores[probes.rows[:, None], parts, probes.picked]
    margin = (first - second).sum(1)
    held, excess = margin.detach(), difference
    if level is not None:
        listed = (probes.picked > 1).sum(2)
        excess = difference + _HANDICAP * difference.abs() * (listed[0] - listed[1]).sign()
    loss = margin * (excess + floor / closeness(held, floor) * difference.abs() * (held / 2).tanh())
    if level is not None:
        # A whole number far from the level makes a large difference, which must not drown the level's slope.
        loss = loss * torch.where((probes.picked > 1).any(2).any(0), _LISTED_WEIGHT, 1.0)
        level = level[probes.rows]
        slope = 1.5 * difference[:, None] * probes.direction / probes.width
        beyond = 4 * (level - level.clamp(policy.low, policy.high)).detach() / probes.width
        loss = loss + (
            level * (slope * closeness(beyond, floor) + floor * slope.abs() * (beyond / 2).tanh())
        ).sum(1)
    return loss.mean()
