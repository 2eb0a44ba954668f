"""Where a policy starts: at the best constant action, or at a rule that it imitates."""

import contextlib
import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from spsa_torch.algorithms.vector.descent import NetworkAdam
from spsa_torch.algorithms.vector.rollouts import Bundle, Simulate, trace, uniform
from spsa_torch.algorithms.vector.scales import THOROUGH, action_unit, allowed, unit_cost
from spsa_torch.interfaces.vector_dynamics import Actor, Dynamics, Paths
from spsa_torch.policies.vector import VectorPolicy
from spsa_torch.policies.vector_networks import Decider, PolicyNetwork

_CANDIDATES, _ROUNDS, _STEPS = 8, 2, 24
_GROUPS = 3  # of components that are made smaller together
_SMALLEST, _NOTABLE = 1e-7, 0.01  # a share of the box, and of the cost
_SPAN_PATHS, _LONGEST_SPAN, _SPREAD_PER_PAIR = 8, 384, 16
_SHOWN_STEPS, _MOST_SHOWN = 200, 16_384
_LEGS, _FEWEST_FOLLOWED = 6, 8  # each leg doubles the length of the paths, and halves their number
_NEW_GROUND, _FADED = 0.02, 0.02  # a share of a leg's states, and the discount beyond which none counts
_IMITATION_STEPS, _IMITATION_RATE, _BATCH = 300, 0.02, 256
_CORRECTIONS, _CORRECTION_STEPS, _STRAYING_STEPS = 4, 100, 32
_TOLERANCE = 0.25  # of a level's unit


def cost(policy: Decider, pairs: int, dynamics: Dynamics) -> int:
    """The most transitions that `find_span`, `find_scale` or `favour_best_choice`, and `along_paths` simulate."""
    search = _CANDIDATES * _STEPS * _few(pairs)
    ending = (2 * _SPAN_PATHS * _longest(pairs) + _SPREAD_PER_PAIR * pairs) * dynamics.can_end
    if not policy.ordered:
        return ending + search
    return ending + (_ROUNDS + _GROUPS * (pairs >= THOROUGH)) * search + unit_cost(pairs)


def find_span(
    policy: Decider, paths: Paths, pairs: int, simulate: Simulate, dynamics: Dynamics
) -> tuple[int, bool]:
    """How many steps a path takes to its end, where much of the cost may fall due, or 0 if some take too long.

    And whether an end must be searched for, since only that stops the costs and no path has come to one.
    """
    if dynamics.problem.horizon is not None or not dynamics.can_end:
        return dynamics.problem.horizon or 0, False
    first = Bundle.copies_of(paths.take(slice(_SPAN_PATHS)), 1)
    trail = trace(first, policy, _longest(pairs), simulate, Bundle.running)
    running = trail[-1].running()
    return 0 if running.any() else len(trail) - 1, dynamics.problem.discount == 1 and bool(running.all())


def along_paths(policy: Decider, paths: Paths, pairs: int, span: int, simulate: Simulate) -> Paths:
    """The states along a few of the paths, from their start to their end."""
    steps = min(span, _SPREAD_PER_PAIR * pairs // _SPAN_PATHS)
    first = Bundle.copies_of(paths.take(slice(_SPREAD_PER_PAIR * pairs // steps)), 1)
    trail = trace(first, policy, steps, simulate, Bundle.running)
    return Paths.cat([each.paths.take(each.running()) for each in trail])


def find_scale(
    policy: Decider,
    paths: Paths,
    pairs: int,
    span: int,
    simulate: Simulate,
    dynamics: Dynamics,
    generator: torch.Generator,
) -> None:
    """Start a policy's levels at the best constant action, and find the size of a telling change in them."""
    count, steps = _extent(pairs, span)
    few = paths.take(slice(count))

    def costs(constants: Tensor) -> Tensor:
        held = constants.repeat_interleave(len(few.state), 0)
        return _costs(simulate(Bundle.copies_of(few, len(constants)), held, steps), dynamics)

    constant = _best_constant(policy, costs, generator)
    amounts = ((policy.low >= 0) | (policy.high <= 0)).nonzero()[:, 0]  # whose far bounds may be mere guesses
    for group in range(min(len(amounts), _GROUPS) if pairs >= THOROUGH else 0):
        constant = _with_smaller(policy, constant, amounts[group::_GROUPS], costs)
    policy.set_scale(constant, action_unit(policy, constant, paths.take(slice(pairs)), simulate, generator))


@torch.no_grad()
def favour_best_choice(
    policy: PolicyNetwork,
    paths: Paths,
    pairs: int,
    span: int,
    simulate: Simulate,
    dynamics: Dynamics,
    generator: torch.Generator,
) -> None:
    """Start at the best of some fixed orders of preference among the choices. Each choice comes first in turn."""
    parts, choices = policy.shape
    scores = uniform(policy.padding, generator, _CANDIDATES, parts, choices) / 4
    counts = (policy.padding == 0).sum(1)[:, None]
    turns = uniform(scores, generator, parts, _CANDIDATES).argsort(1)
    scores.scatter_(2, (turns * counts.clamp_min(_CANDIDATES) // _CANDIDATES % counts).T[..., None], 0.5)
    tried = [copy.deepcopy(policy) for _ in scores]
    for each, own in zip(tried, scores, strict=True):
        each.last.bias.copy_(own.flatten())
    count, steps = _extent(pairs, span)
    end = simulate(Bundle.copies_of(paths.take(slice(count)), _CANDIDATES), tried, steps)
    policy.last.bias.copy_(scores[_costs(end, dynamics).argmin()].flatten())


def _costs(end: Bundle, dynamics: Dynamics) -> Tensor:
    """Each copy's cost. Where only a terminal state stops the costs, one that reaches it comes first."""
    cost = end.cost.sum(1) / (end.duration.sum(1) if dynamics.average else 1)
    if dynamics.problem.discount == 1 and dynamics.problem.horizon is None:
        cost = cost / (1.001 - end.factor.mean(1))
    return cost.nan_to_num(torch.inf, torch.inf)


def _few(pairs: int) -> int:
    return max(2, pairs // 16)


def _longest(pairs: int) -> int:
    return min(_few(pairs) * _STEPS // 2, _LONGEST_SPAN)


def _extent(pairs: int, span: int) -> tuple[int, int]:
    """The paths and the steps on which a start is tried. Fewer paths pay for following them to their end."""
    steps = min(max(span, _STEPS), _longest(pairs))
    return _few(pairs) * _STEPS // steps, steps


def _idle(policy: Decider) -> Tensor:
    """The action nearest to 0."""
    return torch.zeros_like(policy.low).clamp(policy.low, policy.high)


def _best_constant(policy: Decider, costs: Callable[[Tensor], Tensor], generator: torch.Generator) -> Tensor:
    """The best of some constant actions, first from all over the box and then from near the best so far."""
    low, best, reach = policy.low, _idle(policy), policy.high - policy.low
    for turn in range(_ROUNDS):
        strata = uniform(low, generator, _CANDIDATES, len(low)).argsort(0)  # a Latin hypercube
        shares = (strata + 0.5) / _CANDIDATES
        tried = best + reach * (shares - 0.5) if turn else low + reach * shares
        tried = allowed(policy, torch.cat([best[None], tried[1:]]))
        best, reach = tried[costs(tried).argmin()], reach / 4
    return best


def _with_smaller(policy: Decider, best: Tensor, parts: Tensor, costs: Callable[[Tensor], Tensor]) -> Tensor:
    """`best`, unless it notably pays to make these components orders of magnitude smaller than their bounds."""
    idle = _idle(policy)
    way = (policy.low + policy.high - 2 * idle)[parts]  # to the far bound
    least = min(max(_SMALLEST, policy.layout.whole / float(way.abs().max().clamp_min(1))), 1 / 64)
    shares = torch.from_numpy(np.geomspace(least, 1 / 64, _CANDIDATES - 1)).to(way)
    tried = best.repeat(_CANDIDATES, 1)
    tried[1:, parts] = idle[parts] + shares[:, None] * way
    cost = costs(tried := allowed(policy, tried))
    return tried[cost.argmin()] if cost[0] - cost.min() > _NOTABLE * cost.min().abs() else best


@torch.no_grad()
def demonstrations(
    dynamics: Dynamics, rule: Actor, paths: Paths, generator: torch.Generator
) -> tuple[Paths, Tensor]:
    """A sample of the states that `rule` visits, and its actions in them."""
    steps = max(_SHOWN_STEPS, dynamics.problem.horizon or 0)
    visited, paths = _follow(dynamics, rule, paths, steps, generator)
    shown = visited, rule(visited)
    if dynamics.problem.horizon is None:
        with contextlib.suppress(Exception):  # far out, an unstable rule may overflow, or fail
            visited = _with_later_states(dynamics, rule, visited, paths, generator.clone_state())
            shown = visited, rule(visited)
    return shown


def _follow(
    dynamics: Dynamics, actor: Actor, paths: Paths, steps: int, generator: torch.Generator
) -> tuple[Paths, Paths]:
    """A sample of the states on the way, and the last ones. A path that ends starts again."""
    visited, each = [], max(1, _MOST_SHOWN // steps, -(-len(paths.state) // steps))
    for _ in range(steps):
        visited.append(paths.take(torch.randperm(len(paths.state), generator=generator, device="cpu")[:each]))
        step = dynamics.step(paths, actor(paths), generator)
        paths = step.paths.where(step.discount > 0, dynamics.start(len(paths.state), generator))
    return Paths.cat(visited), paths


def _with_later_states(
    dynamics: Dynamics, rule: Actor, visited: Paths, paths: Paths, generator: torch.Generator
) -> Paths:
    """Follow fewer and fewer of the `paths` for as long as they break new ground, as an age or a backlog does.

    If they never cease to, the rule is unstable, and its far states would only spoil the scales.
    """
    found = visited
    for leg in range(_LEGS):
        steps = _SHOWN_STEPS * 2**leg
        if (dynamics.problem.discount or 1.0) ** steps < _FADED:
            return found
        paths = paths.take(slice(max(len(paths.state) // 2, _FEWEST_FOLLOWED)))
        later, paths = _follow(dynamics, rule, paths, steps, generator)
        (low, high), seen = dynamics.observe(found.state).aminmax(dim=0), dynamics.observe(later.state)
        found = Paths.cat([found, later])
        if ((seen < low) | (seen > high)).double().mean(0).max() < _NEW_GROUND:
            return found if leg else visited
    return visited


def same_form(one: VectorPolicy, other: VectorPolicy) -> bool:
    """Whether one's weights mean the same in the other."""
    return one.layout == other.layout and one.needs == other.needs


def imitate(
    policy: Decider,
    dynamics: Dynamics,
    rule: Actor,
    shown: tuple[Paths, Tensor],
    count: int,
    descent: NetworkAdam,
    generator: torch.Generator,
) -> None:
    """Train `policy` to act as `rule` does: in the `shown` states, and then where its own errors lead `count` paths.

    That is DAgger, of Ross, Gordon and Bagnell (2011). A threshold is met in few of the rule's own states, and never
    passed, so nothing else would show what to do beyond it.
    """

    def own(paths: Paths) -> Tensor:
        return policy(dynamics.observe(paths.state), paths.period, dynamics.feasible(paths.state))

    @torch.no_grad()
    def errors(paths: Paths, action: Tensor) -> Tensor:
        distance = (own(paths) - action).abs().reshape(len(action), -1)
        return (distance > (_TOLERANCE * policy.unit if policy.ordered else 0)).any(1).nonzero()[:, 0]

    _fit(policy, dynamics, [shown], _IMITATION_STEPS, descent, generator)
    strayed: list[tuple[Paths, Tensor]] = []
    for _ in range(_CORRECTIONS):
        paths, action = _joined([shown, *strayed])
        if not len(wrong := errors(paths, action)):
            return
        try:
            with torch.no_grad():
                origins = paths.take(wrong[_rows(wrong, count, generator)])
                reached = _follow(dynamics, own, origins, _STRAYING_STEPS, generator)[0]
                strayed.append((reached, rule(reached)))
        except Exception:  # the rule need not be defined in states that it never comes to
            strayed.append((origins, rule(origins)))
        _fit(policy, dynamics, [shown, _joined(strayed)], _CORRECTION_STEPS, descent, generator)


def _joined(samples: list[tuple[Paths, Tensor]]) -> tuple[Paths, Tensor]:
    return Paths.cat([paths for paths, _ in samples]), torch.cat([action for _, action in samples])


def _rows(tensor: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return torch.randint(len(tensor), (count,), generator=generator, device="cpu").to(tensor.device)


def _fit(
    policy: Decider,
    dynamics: Dynamics,
    samples: list[tuple[Paths, Tensor]],
    steps: int,
    descent: NetworkAdam,
    generator: torch.Generator,
) -> None:
    """Each of the `samples` of states and actions makes up an equal share of a batch."""
    for step in range(steps):
        drawn = [(each, _rows(each[1], _BATCH // len(samples), generator)) for each in samples]
        (state, period), wanted = _joined(
            [(paths.take(rows), action[rows]) for (paths, action), rows in drawn]
        )
        wanted = wanted.reshape(len(wanted), -1)
        scores, level = policy.outputs(dynamics.observe(state), period, dynamics.feasible(state))
        loss, picked = scores.new_zeros(()), wanted
        if policy.combinations is not None:
            picked = (wanted[:, None] == policy.combinations).all(2).long().argmax(1)
        if level is not None:
            picked = ((wanted == policy.fixed[:, min(1, policy.shape[1] - 1)]) & (policy.shape[1] > 1)).long()
            loss = ((level - wanted).abs() / policy.unit * (picked == 0)).mean()
        loss = loss + torch.nn.functional.cross_entropy(scores.flatten(0, 1), picked.flatten())
        loss.backward()
        descent.step(_IMITATION_RATE * (1 - step / steps))
    descent.forget()
