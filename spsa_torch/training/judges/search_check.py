"""The cross-check of the methods that move a table of actions by SPSA.

Each estimator has its own target. Its mean losses are a differentiable function of what the probes do, so
autograd gives their linear part; a least-squares slope through the probes turns that into a gradient, with
none of the optimizer's arithmetic. For a shared critic this is g, the gradient of ``c + α·P·h`` with h held
fixed. For the published critics it also holds what one state's probe does to the others during a block.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from spsa_torch._errors import InputError, require_memory
from spsa_torch.algorithms.evaluation import SharedCritic
from spsa_torch.algorithms.search import Rehearsal, Search
from spsa_torch.exact.chains import stationary_law
from spsa_torch.exact.linear import LinearSystem
from spsa_torch.exact.twin import Chain, Twin
from spsa_torch.optim import Box
from spsa_torch.optim._verdict import CrossCheck, compare

_MOST_TRANSITIONS = 1e9
_MOST_DENSE_STATES = 2500
_LARGEST_RUNNING_REHEARSAL = 2**23


def thorough_checks(search: Search, twin: Twin, seed: int) -> list[CrossCheck]:
    """With the gains of the middle of the run, and the exact values in the critic."""
    require_memory(80.0 * search.rehearsal_size, "a cross-check with so many states and actions")
    weight, update = search.actor.check_weight(), search.planned_updates // 2
    rehearsal = search.rehearse(weight, update, seed)
    if not _affordable(rehearsal):
        raise InputError(
            f"this critic's cross-check needs dense matrices: use at most {_MOST_DENSE_STATES} states"
        )
    decision = search.actor.decision(search.actor.point(weight))
    with torch.no_grad():
        cost, values = twin.evaluate(_chain(twin, decision))
    rehearsal.evaluation.critic.imitate_exact(values, float(cost))
    samples = min(20000, int(_MOST_TRANSITIONS / (len(rehearsal.probes) * search.draws * len(weight))))
    return [
        _estimator_check(search, twin, rehearsal, weight, update, samples),
        *policy_gradient_check(twin, decision),
    ]


def running_check(search: Search, twin: Twin, seed: int) -> CrossCheck | None:
    if search.rehearsal_size > _LARGEST_RUNNING_REHEARSAL:
        return None
    weight = search.actor.weight.detach()
    rehearsal = search.rehearse(weight, search.updates, seed)
    return (
        _estimator_check(search, twin, rehearsal, weight, search.updates, 4)
        if _affordable(rehearsal)
        else None
    )


def policy_gradient_check(twin: Twin, decision: Tensor) -> list[CrossCheck]:
    """That descending g in each state descends the cost: its gradient is g, weighted by the visits."""
    decision = decision.detach().requires_grad_()
    chain = _chain(twin, decision)
    cost, values = twin.evaluate(chain)
    (gradient,) = torch.autograd.grad(cost, decision, retain_graph=True)
    (local,) = torch.autograd.grad((chain[1] + twin.factor * (chain[0] @ values.detach())).sum(), decision)
    with torch.no_grad():
        if twin.simulator.discount:
            visits = LinearSystem(chain[0], twin.factor).solve(twin.simulator.start, transposed=True)
        else:
            try:
                visits = stationary_law(chain[0])
            except ValueError:
                return []
    weighted = visits[:, None] * local
    if not isinstance(twin.simulator.actions, Box):  # only changes that keep each law's sum mean anything
        weighted, gradient = (tensor - tensor.mean(1, keepdim=True) for tensor in (weighted, gradient))
    title = "The look-ahead's gradient times the visits, beside autograd through the whole cost"
    return [CrossCheck(title, weighted, torch.zeros_like(weighted), gradient, names=entry_names(weighted))]


def entry_names(weight: Tensor) -> list[str]:
    states, width = weight.shape
    return [f"state {i}" + (f" [{k}]" if width > 1 else "") for i in range(states) for k in range(width)]


def _estimator_check(
    search: Search, twin: Twin, rehearsal: Rehearsal, weight: Tensor, update: int, samples: int
) -> CrossCheck:
    actor, evaluation = search.actor, rehearsal.evaluation

    def mean_loss(decision: Tensor) -> Tensor:
        matrix, costs = _chain(twin, decision)
        return evaluation.mean_loss(twin.factor * matrix.to_dense(), costs, update)

    def lookahead(decision: Tensor) -> Tensor:
        matrix, costs = _chain(twin, decision)
        return costs + twin.factor * (matrix @ evaluation.critic()[0])

    point = actor.point(weight)
    centre = actor.decision(point)
    decisions = [actor.decision(probe) for probe in rehearsal.probes]
    local = isinstance(evaluation, SharedCritic)
    function = lookahead if local else mean_loss
    linear = _linear_parts(function, centre, [decision - centre for decision in decisions], local)
    with torch.no_grad():
        exact = torch.stack([function(decision) for decision in decisions])
    target, biased = (
        actor.coordinates(_slopes(rehearsal.probes, losses), weight) for losses in (linear, exact)
    )
    title = "The SPSA estimate beside autograd's gradient of its mean losses"
    return compare(
        title,
        rehearsal.estimate,
        target,
        most_samples=samples,
        bias=biased - target,
        names=entry_names(weight),
    )


def _linear_parts(
    function: Callable[[Tensor], Tensor], centre: Tensor, steps: list[Tensor], local: bool
) -> Tensor:
    """The Jacobian times each step. If `local`, a state's loss depends on its own row alone."""
    centre = centre.detach().requires_grad_()
    losses = function(centre)
    weights = torch.ones_like(losses, requires_grad=not local)
    (pulled,) = torch.autograd.grad(losses, centre, weights, create_graph=not local)
    if local:
        return torch.stack([(pulled * step).sum(1) for step in steps])
    return torch.stack([torch.autograd.grad(pulled, weights, step, retain_graph=True)[0] for step in steps])


def _slopes(probes: Tensor, losses: Tensor) -> Tensor:
    """For each state, the least-squares slope of its losses (probes, states) in its probes."""
    offsets = (probes - probes.mean(0)).transpose(0, 1)
    return (torch.linalg.pinv(offsets, rtol=1e-9) @ (losses - losses.mean(0)).T[..., None])[..., 0]


def _chain(twin: Twin, decision: Tensor) -> Chain:
    return twin.chain(decision) if isinstance(twin.simulator.actions, Box) else twin.mixed_chain(decision)


def _affordable(rehearsal: Rehearsal) -> bool:
    return isinstance(rehearsal.evaluation, SharedCritic) or rehearsal.probes.shape[1] <= _MOST_DENSE_STATES
