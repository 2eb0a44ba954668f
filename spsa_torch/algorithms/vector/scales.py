"""The size of a telling change in an action, and in the parameters of a user's module."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spsa_torch.algorithms.vector.rollouts import Bundle, Simulate, uniform
from spsa_torch.interfaces.vector_dynamics import Paths
from spsa_torch.policies.vector_networks import Decider

THOROUGH = 32
"""The fewest paths of a run that can afford to look far inside the bounds."""

_RUNGS, _LADDERS, _SPREADING_STEPS = 12, 3, 5
# What stands in for an entry's spread of 0: multiples of its own size, and of the largest entry's.
_OF_ITSELF, _OF_THE_LARGEST = 1.5, 0.25
_SATURATED = 1.1  # the effect of a change over that of half of it, where the simulator clamps both
_SCALE_SAMPLES = 8


def unit_cost(paths: int) -> int:
    """The most transitions that `action_unit` simulates."""
    return (_SPREADING_STEPS + _ladders(paths) * (_RUNGS + 1)) * paths


def _ladders(paths: int) -> int:
    return _LADDERS if paths >= THOROUGH else 1


def action_unit(
    policy: Decider, constant: Tensor, paths: Paths, simulate: Simulate, generator: torch.Generator
) -> Tensor:
    """A quarter of each component's range, or less if such a change from `constant` is `_too_large`.

    Bounds are often far wider than any good action. Each rung of a ladder tries half the change of the one before,
    and the paths take turns at the components.
    """
    count, parts, device = len(paths.state), len(constant), constant.device
    constant = allowed(policy, constant)
    paths = simulate(Bundle.copies_of(paths, 1), constant.expand(count, -1), _SPREADING_STEPS).paths
    unit = widest = (policy.high - policy.low) / 4
    moved = torch.arange(count, device=device)[:, None] % parts == torch.arange(parts, device=device)
    signs = torch.where(uniform(moved, generator) < 0.5, -1, 1) * moved
    shares = moved.double() / moved.sum(0).clamp_min(1)
    for _ in range(_ladders(count)):
        rungs = 0.5 ** torch.arange(_RUNGS, device=device)[:, None] * unit
        actions = allowed(policy, constant + torch.cat([0 * rungs[:1], rungs])[:, None] * signs)
        end = simulate(Bundle.copies_of(paths, _RUNGS + 1), actions.flatten(0, 1), 1)
        states = end.paths.state.double().view(_RUNGS + 1, count, -1)
        shift = torch.einsum("rnd,np->rpd", (states[1:] - states[0]).abs(), shares)
        rung = _too_large(shift, states[0]).sum(0)
        unit = rungs.gather(0, rung.clamp(max=_RUNGS - 1)[None])[0]
        if (rung < _RUNGS).all():
            break
    # Where the least change of all still moves the state so far, it throws a switch, which shows no scale.
    return bounded_unit(policy, unit.where((rung < _RUNGS) | (count < THOROUGH), widest))


def _too_large(shift: Tensor, states: Tensor) -> Tensor:
    """Whether a change moves an entry by more than its spread, or does no more than half of it would.

    `shift` (rungs, components, entries) is how far each change has moved the `states`.
    """
    spread, size = states.std(0), states.abs().mean(0)
    limit = spread.where(spread > 1e-6 * size, (_OF_ITSELF * size).clamp_min(_OF_THE_LARGEST * size.max()))
    halved = torch.cat([shift[1:], shift[-1:]])
    clamped = ((shift <= _SATURATED * halved).all(2) & shift.any(2)).cumprod(0).bool()
    return ((shift > limit) & (limit > 0)).any(2) | clamped


def bounded_unit(policy: Decider, unit: Tensor) -> Tensor:
    """At least 1 for whole numbers, and 1 for a component whose bounds are equal."""
    return unit.clamp_min(1.0) if policy.layout.whole else torch.where(unit > 0, unit, 1.0)


def step_scales(outputs: Tensor, parameters: Sequence[Tensor], generator: torch.Generator) -> list[float]:
    """For a user's module, whose parameters may have any units: a factor on each tensor's steps.

    Each tensor then changes `outputs` about alike, and all together by about the learning rate.
    """
    squares = [0.0] * len(parameters)
    for _ in range(_SCALE_SAMPLES if outputs.requires_grad else 0):
        signs = torch.where(uniform(outputs, generator) < 0.5, -1.0, 1.0)
        gradients = torch.autograd.grad(
            (outputs * signs).sum(), parameters, retain_graph=True, materialize_grads=True
        )
        for index, gradient in enumerate(gradients):
            squares[index] += float(gradient.double().square().sum()) * gradient.numel() ** 0.5
    count = _SCALE_SAMPLES * outputs.numel() / len(parameters)
    return [(count / square) ** 0.5 if square else 1.0 for square in squares]


def allowed(policy: Decider, action: Tensor) -> Tensor:
    return (action.round() if policy.layout.whole else action).clamp(policy.low, policy.high)
