"""AutoSPSA in one call, for a function of one array."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spsa_torch.optim._auto import MOST_PROBES, NEWTON_DIMENSION, AutoSPSA
from spsa_torch.optim._closures import Conditions
from spsa_torch.optim._constraints import Constraint, Integers, Size
from spsa_torch.optim._core import NonFiniteLossError

_SETTLED_STEPS = 8  # in a row, in which the point has all but stood still
_STILL = 1e-6  # an entry's move, over its size or its way from the start
_FARTHEST_RESTART = 3.0  # units
_LAST_CALLS = 2  # that compare a run's end with its best point
_CLEAR = 2.5  # times the scatter of the losses, by which the end must be worse to lose that comparison


class Minimum(NamedTuple):
    """What `minimize` found."""

    x: Any
    """The point: a tensor if the start was one, a float if it was a number, and otherwise a NumPy array."""
    loss: float
    """The mean of one or more fresh evaluations at `x`, so as noisy as they are."""
    evaluations: int


def minimize(
    function: Callable[[Any], Any],
    x0: Any,
    budget: int,
    *,
    constraint: Constraint | None = None,
    scale: Size | None = None,
    seed: int | None = None,
) -> Minimum:
    """Minimise a function, which may be noisy, with `AutoSPSA` and exactly `budget` calls.

    The function runs in the caller's grad mode. Torch's random state is put back between the calls of one step, so
    they share any noise that torch's global generator draws. If a run without noise converges early, the rest of
    the budget goes to restarts from points further afield.

    Args:
        function: from a point to a number. It gets a copy, of the same kind as the result's `x`.
        x0: the start: a tensor, an array, a list or a number. It is not changed.
        budget: how many times to call `function`, at least 15.
        constraint: a `Box`, `Integers` or `Simplex`, which holds in every call.
        scale: roughly how far the entries may have to move. None guesses it from `x0`.
        seed: of the directions. None draws it from torch's global generator.

    >>> from spsa_torch.optim import Box, minimize
    >>> result = minimize(lambda x: (x[0] - 3) ** 2 + (x[1] + 1) ** 2, [1, 1], 200, constraint=Box(0, 10), seed=0)
    >>> result.x.round(2), round(result.loss, 2), result.evaluations
    (array([3., 0.]), 1.0, 200)
    """
    if not callable(function):
        raise TypeError(f"function must be callable, got {type(function).__name__}")
    if not isinstance(budget, numbers.Real) or not budget > MOST_PROBES or budget % 1:
        raise ValueError(f"budget must be a whole number of at least {MOST_PROBES + 1}, got {budget!r}")
    point, grad_mode = _as_point(x0), torch.is_grad_enabled()
    objective = _Objective(function, x0, grad_mode, int(budget))
    optimizer = AutoSPSA([point], constraint=constraint, scale=scale, distributed=False, seed=seed)
    start = point.clone()
    if _descend(optimizer, point, objective):
        point = _restart(optimizer, point, objective)
    optimizer._warn_once(
        torch.equal(point, start),
        "AutoSPSA has stalled: it has found no point that is measurably better than the start, and returns that",
    )
    left = objective.left
    loss = sum(objective.number(point) for _ in range(left)) / left
    return Minimum(objective.argument(point), loss, int(budget))


class _Objective:
    """The user's function, as one of a tensor, with a count of the calls that are left."""

    def __init__(self, function: Callable[[Any], Any], x0: Any, grad_mode: bool, budget: int) -> None:
        self._function, self._x0, self._grad_mode, self.left = function, x0, grad_mode, budget

    def argument(self, point: Tensor) -> Any:
        if isinstance(self._x0, Tensor):
            return point.clone()
        return point.item() if isinstance(self._x0, numbers.Real) else point.numpy().copy()

    def __call__(self, point: Tensor) -> Any:
        self.left -= 1
        with torch.set_grad_enabled(self._grad_mode):
            loss = self._function(self.argument(point))
        if math.prod(np.shape(loss)) != 1:
            raise ValueError(f"function must return one number, got shape {tuple(np.shape(loss))}")
        return loss

    def number(self, point: Tensor) -> float:
        return float(torch.as_tensor(self(point), dtype=torch.float64).detach())


def _descend(optimizer: AutoSPSA, point: Tensor, objective: _Objective, spare: int = 1) -> bool:
    """Step until only `spare` calls, or a few more, are left. Returns True, sooner, if the run has settled.

    Only a small problem without noise can settle: with noise, more calls always tell more.
    """
    spare += _LAST_CALLS
    start, anchor, still = point.clone(), point.clone(), 0
    can_settle = point.numel() <= NEWTON_DIMENSION
    while objective.left - spare >= MOST_PROBES or objective.left - spare >= len(optimizer.ask()[0]):
        optimizer.step(lambda: objective(point))
        if not can_settle:
            continue
        sizes = torch.maximum(point.abs(), (point - start).abs())
        if (
            optimizer._method.searching
            or ((point - anchor).abs() > _STILL * (sizes + _STILL * sizes.max())).any()
        ):
            anchor, still = point.clone(), 0
        elif (still := still + 1) >= _SETTLED_STEPS and objective.left > 5 * MOST_PROBES:
            if objective.number(point) == objective.number(point):
                return True
            can_settle = False
    _keep_the_better(optimizer, point, objective)
    return False


@torch.no_grad()
def _keep_the_better(optimizer: AutoSPSA, point: Tensor, objective: _Objective) -> None:
    """Go back to the best point so far if the undecided test, or one last comparison, speaks for it."""
    optimizer._prepare()
    method, end = optimizer._method, point.clone()
    behind = method.progress.behind
    method.return_to_best()
    if behind or torch.equal(point, end):
        return
    conditions, at_end = Conditions(None, [point]), objective.number(end)
    conditions.restore()
    if not at_end > objective.number(point) + _CLEAR * method.scatter and not math.isnan(at_end):
        point.copy_(end)


def _restart(settled: AutoSPSA, best: Tensor, objective: _Objective) -> Tensor:
    """Spend the budget on runs from random points around the best one, ever farther off. Returns the best end."""
    group, seed = settled.param_groups[0], settled._progress.seed
    constraint, unit = group["constraint"], settled.state[best]["unit"]
    rng, lowest, runs = np.random.default_rng(seed), objective.number(best), 0
    direction = torch.zeros(best.shape)
    while objective.left > 2 * MOST_PROBES:
        runs += 1
        # In opposite pairs, so that no side of the best point is left out.
        direction = torch.as_tensor(rng.standard_normal(best.shape)) if runs % 2 else -direction
        jump = min((runs + 1) // 2, _FARTHEST_RESTART) * direction / direction.square().mean().sqrt()
        point = best + (jump * torch.as_tensor(unit).cpu()).to(best)
        if constraint is not None:
            point = settled._layout.pieces[0].constraint.project(point).to(best)
            point = point.round() if isinstance(constraint, Integers) else point
        if not math.isfinite(objective.number(point)):
            continue
        optimizer = AutoSPSA([point], constraint=constraint, scale=unit, distributed=False, seed=seed + runs)
        # Trouble in a far region says nothing about the answer.
        with warnings.catch_warnings(), contextlib.suppress(NonFiniteLossError):
            warnings.filterwarnings(
                "ignore", "AutoSPSA has stalled|probes of every size|a loss is not finite"
            )
            _descend(optimizer, point, objective, spare=2)
        if (loss := objective.number(point)) < lowest:
            best, lowest = point, loss
    return best


def _as_point(x0: Any) -> Tensor:
    """A real copy. Whole numbers become float64: only `Integers` keeps them whole."""
    if not isinstance(x0, Tensor):
        array = np.array(x0)
        if array.dtype.kind not in "fiu":
            raise TypeError(f"x0 must hold real numbers, got {type(x0).__name__} of {array.dtype}")
        return torch.from_numpy(array.astype(np.float64))
    return x0.detach().clone() if x0.is_floating_point() or x0.is_complex() else x0.double()
