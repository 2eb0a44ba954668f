"""Try a user's `VectorSimulator` on a few batches, and say how to mend what is wrong with it."""

import inspect
import pickle
import random
import reprlib
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.interfaces.actions import Choices
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.user_code import global_generators
from spsa_torch.interfaces.vector import VectorSimulator, defines, naming_the_device
from spsa_torch.interfaces.vector_adapters import Adapter
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths, shown
from spsa_torch.interfaces.vector_rules import baseline_actors
from spsa_torch.optim import Integers
from spsa_torch.problems.randomness_checks import NUMPY_ADVICE, TORCH_ADVICE, Outcome, try_the_generator

_ROWS = 256
_STEPS = 8  # few, since random actions may drive a sound system to overflow
_PAIRED_ROWS, _PAIRED_SEEDS = 64, 20  # of the test that rows do not sway one another
_BY_ROW = "reduce along dim 1, as in state.sum(1), and take a column as state[:, 0]"


@torch.no_grad()
def examine(problem: VectorSimulator, learning: bool = True) -> list[str]:
    """Raise `InputError` on a fault. What is only doubtful is issued as a warning, and returned.

    Without `learning`, only what scoring a rule relies on is tried.
    """
    with naming_the_device(problem):
        trial = _VectorTrial(problem)
        doubts = [trial.try_the_generator(), trial.try_global_generators(), trial.try_the_mask()]
        trial.try_separate_rows()
        if learning:
            trial.try_the_rest()
            doubts.append(trial.try_common_numbers())
    found = [doubt for doubt in doubts if doubt]
    for doubt in found:
        warnings.warn(doubt, stacklevel=3)
    return found


class _VectorTrial:
    """Holds states that random actions lead to, and more such actions."""

    def __init__(self, problem: VectorSimulator) -> None:
        self.problem, self.dynamics, self.generator = problem, Dynamics(problem), stream(0, "check")
        plain = isinstance(problem, Adapter)
        self.name = "the step function" if plain else f"{self.dynamics.name}.forward"
        self.advice = NUMPY_ADVICE if plain else TORCH_ADVICE
        _check_signatures(problem)
        few = self.dynamics.start(7, self.generator)  # too few for a stray broadcast to fill the memory
        self._run(few, self._random_actions(few), 0)
        self.paths = self.dynamics.start(_ROWS, self.generator)
        seen = [self.paths]
        seen += [
            step.paths
            for step in self.dynamics.rollout(self.paths, self._random_actions, _STEPS, self.generator)
        ]
        self.paths = Paths.cat(seen).take(slice(None, None, len(seen)))
        self.action = self._random_actions(self.paths)

    def try_the_generator(self) -> str | None:
        first, again = (Outcome((self.dynamics.start(_ROWS, stream(0, "trial")).state,)) for _ in range(2))
        if first.differs(again).any():
            raise InputError(
                f"the first states of {self.dynamics.name} differ under the same generator, so their randomness "
                f"ignores it: {self.advice}"
            )
        paths, action = Paths.cat([self.paths] * 2), torch.cat([self.action] * 2)
        return try_the_generator(lambda seed: self._run(paths, action, seed), self.name, self.advice)

    def try_global_generators(self) -> str | None:
        """A draw that decides a rare event changes no outcome of so short a trial, but it moves its generator on."""
        states = []
        for _ in range(2):  # after a call, not before, since it may seed them from its own generator
            self._run(self.paths.take(slice(7)), self.action[:7], 0)
            states.append(_global_generators())
        if states[0] == states[1]:
            return None
        return (
            f"A call of {self.name} draws from a global generator. Those numbers ignore the seed, and two actions "
            f"cannot share them: {self.advice}."
        )

    def try_the_mask(self) -> str | None:
        if not defines(self.problem, "feasible") or self.dynamics.feasible(self.paths.state) is not None:
            return None
        return f"{self.dynamics.name}.feasible returns None, not a mask, so every choice counts as allowed."

    def try_separate_rows(self) -> None:
        """Copies of one row must fare alike after more such copies and after other rows.

        Other rows may shift the copies' random numbers, which moves as many of them up as down. Only a shift the
        same way in most of them, under every seed, shows that the rows are mixed.
        """
        others = torch.linspace(0, len(self.action) - 1, _PAIRED_ROWS, device=self.problem.device).long()
        for row in others[[0, -1]]:
            copies, steady = row.expand(_PAIRED_ROWS), None
            for seed in range(_PAIRED_SEEDS):
                alone, mixed = (self._table(torch.cat([first, copies]), seed) for first in (copies, others))
                change = (mixed - alone)[_PAIRED_ROWS:]
                signs = change.sign() * (change.abs() > 1e-3 * mixed.abs().mean(0))
                lean = signs.sum(0).sign() * (signs.sum(0).abs() > 4 * signs.abs().sum(0).sqrt())
                steady = lean if steady is None else lean * (lean == steady)
                if not steady.any():
                    break
            else:
                what = "next state" if lean[:-2].any() else "cost" if lean[-2] else "duration"
                raise InputError(
                    f"in {self.name}, a row's {what} depends on the other rows of the batch, which are separate "
                    f"simulations: {_BY_ROW}"
                )

    def try_the_rest(self) -> None:
        """The ends of the actions' range, a batch of one, and the optional methods."""
        for end in (0.0, 1.0):
            self._run(self.paths, self._random_actions(self.paths, end), 0)
        self._run(self.paths.take(slice(1)), self.action[:1], 0)
        for method in ("observe", "feasible", "terminal"):
            self._require_own_row(method)
        seen = self.dynamics.observe(self.paths.state)
        if (wrong := ~seen.isfinite().all(1)).any():
            raise InputError(
                f"{self.dynamics.name}.observe returned {shown(seen[wrong][0])} for the state "
                f"{shown(self.paths.state[wrong][0])}: every feature must be finite"
            )
        for actor in baseline_actors(self.dynamics).values():
            actor(self.paths)
        space = self.problem.actions
        _check_labels(
            self.problem.state_labels, "state_labels", self.paths.state.shape[1], "entry of the state"
        )
        _check_labels(
            self.problem.action_labels, "action_labels", self.action[0].numel(), "part of the action"
        )
        if isinstance(space, Choices) and (labels := self.problem.choice_labels) is not None:
            _check_labels(labels, "choice_labels", len(space.counts), "part of the action", "lists of names")
            for part, count in enumerate(space.counts):
                _check_labels(labels[part], f"choice_labels[{part}]", count, "choice")

    def try_common_numbers(self) -> str | None:
        """Give every other row another state and action: the rows between must not notice."""
        rows = torch.arange(len(self.action), device=self.problem.device)
        rows[::2] = rows[::2].flip(0)
        changed = self._run(self.paths.take(rows), self.action[rows], 3)
        if self._run(self.paths, self.action, 3).differs(changed)[1::2].double().mean() <= 0.01:
            return None
        return (
            f"Two actions cannot be tried on the same random numbers, since how many {self.name} draws depends on the "
            f"states or the actions. Learning is far noisier than it need be. Take Poisson and binomial numbers with "
            f"varying parameters from spsa_torch.samplers, and draw for all rows before you mask any."
        )

    def _require_own_row(self, method: str) -> None:
        """It must give a state the same answer alone as among others."""
        function, state = getattr(self.dynamics, method), self.paths.state
        if (together := function(state)) is None:
            return
        together = together.double()
        tolerance = 1e-3 * together.nan_to_num(0.0, 0.0, 0.0).abs().mean(0)  # for rounding in float32
        for row in range(0, len(state), len(state) // 16):
            alone = function(state[row : row + 1])
            if (
                alone is None
                or alone.shape[1:] != together.shape[1:]
                or (
                    ((alone[0].double() - together[row]).abs() > tolerance)
                    | (alone[0].isnan() != together[row].isnan())
                ).any()
            ):
                raise InputError(
                    f"{self.dynamics.name}.{method} gave two answers for the state {shown(state[row])}, so it is "
                    f"random, or depends on the other rows of the batch: draw only in forward, scale by constants, "
                    f"{_BY_ROW}"
                )

    def _table(self, rows: Tensor, seed: int) -> Tensor:
        """For each of these rows: the next state, the cost and the duration."""
        parts = self._run(self.paths.take(rows), self.action[rows], seed).parts
        return torch.column_stack([part.double() for part in parts])

    def _random_actions(self, paths: Paths, level: float | None = None) -> Tensor:
        """Uniform among those allowed, or else at this `level` of their range, from 0 to 1."""
        space, count, device = self.problem.actions, len(paths.state), self.problem.device
        parts = len(space.counts) if isinstance(space, Choices) else len(space.low)
        levels = torch.rand(count, parts, dtype=torch.float64, generator=self.generator)
        levels = levels if level is None else levels.fill_(level)
        if not isinstance(space, Choices):
            point = space.low.lerp(space.high, levels)
            return (point.round() if isinstance(space, Integers) else point).to(device)
        mask = self.dynamics.feasible(paths.state)
        mask = (
            torch.arange(max(space.counts)) < torch.tensor(space.counts)[:, None]
            if mask is None
            else mask.cpu().view(count, parts, -1)
        )
        ranks = mask.cumsum(-1)
        choice = (ranks <= (levels * (1 - 1e-12) * ranks[..., -1]).floor()[..., None]).sum(-1)
        return choice.squeeze(1).to(device)

    def _run(self, paths: Paths, action: Tensor, seed: int) -> Outcome:
        try:
            step = self.dynamics.step(paths, action, stream(seed, "trial"))
        except Exception as error:
            if not isinstance(error, InputError):
                error.add_note(
                    f"{self.name} was given states of {paths.state.dtype} and shape {tuple(paths.state.shape)}, "
                    f"and actions of {action.dtype} and shape {tuple(action.shape)}"
                )
            raise
        return Outcome((step.reached, step.cost, step.duration))


def _global_generators() -> bytes:
    """The states of torch's, NumPy's and Python's."""
    states = [each.get_state().numpy() for each in global_generators()]
    return pickle.dumps((states, np.random.get_state(), random.getstate()))


def _check_signatures(problem: VectorSimulator) -> None:
    for method, parameters in {
        "initial_state": ["count", "generator"],
        "forward": ["state", "action", "generator"],
        "feasible": ["state"],
        "terminal": ["state"],
        "observe": ["state"],
        "baselines": [],
    }.items():
        try:
            inspect.signature(getattr(problem, method)).bind(*parameters)
        except TypeError:
            raise InputError(
                f"{type(problem).__name__}.{method} cannot be called: "
                f"write it as {method}({', '.join(['self', *parameters])})"
            ) from None


def _check_labels(labels: object, name: str, count: int, of: str, kind: str = "names") -> None:
    if labels is not None and (
        isinstance(labels, str) or not isinstance(labels, Sequence) or len(labels) != count
    ):
        raise InputError(
            f"{name} must be a list of {count} {kind}, one for each {of}, got {reprlib.repr(labels)}"
        )
