"""The environments that Gymnasium has registered, and the trial of any environment before it is learned from."""

import warnings

import numpy as np

from spsa_torch.interfaces.environments import Environment
from spsa_torch.interfaces.spaces import origin_and_unit
from spsa_torch.options.search import GymOptions

_TRIAL_SEEDS, _TRIAL_STEPS = 4, 50
IGNORES_SEED = (
    "Two episodes with the same seed and the same actions differed, so the environment ignores its seed. Policies "
    "are then compared on different random numbers, which is slower, and no run can be repeated. Call "
    "super().reset(seed=seed) in reset, draw only from self.np_random, and carry nothing over between episodes."
)


class RegisteredEnvironment(Environment):
    def __init__(self, options: GymOptions) -> None:
        super().__init__(options.id, options.options)


def examine(problem: Environment) -> list[str]:
    """Refuse an environment whose episodes never end. One that ignores its seed gets a warning, which is returned."""
    if problem.limit is None:
        problem.play(_FixedActions(problem, varied=False), np.zeros(1, dtype=np.int64))
    if repeats_itself(problem):
        return []
    warnings.warn(IGNORES_SEED, stacklevel=2)
    return [IGNORES_SEED]


def repeats_itself(problem: Environment) -> bool:
    """Whether each of some seeds gives the same on another copy, which has played another episode before."""
    seeds = np.arange(_TRIAL_SEEDS)
    first, second = trace(problem, seeds), trace(problem, seeds[::-1])[:, ::-1]
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-6, atol=1e-9))


def trace(problem: Environment, seeds: np.ndarray) -> np.ndarray:
    """The observations and the rewards so far under fixed actions: (steps, seeds, entries)."""
    steps: list[np.ndarray] = []
    problem.play(_FixedActions(problem, varied=True), seeds, _TRIAL_STEPS * len(seeds), watch=steps.append)
    return np.stack(steps)


class _FixedActions:
    """Actions that are the same for every copy: all the time, or else drawn anew at each step."""

    def __init__(self, problem: Environment, varied: bool) -> None:
        self.actions, self.varied, self.rng = problem.actions, varied, np.random.default_rng(0)

    def __call__(self, seen: np.ndarray, mask: np.ndarray | None, live: np.ndarray) -> np.ndarray:
        actions, counts = self.actions, np.array(self.actions.counts)
        if actions.counts:
            real = np.arange(counts.max()) < counts[:, None]
            luck = 1 + self.rng.random(real.shape) * self.varied
            chosen = (luck * (real if mask is None else real & mask)).argmax(-1)
        else:
            origin, unit = origin_and_unit(actions.low, actions.high)
            level = origin + self.varied * self.rng.uniform(-1, 1, len(unit)) * unit
            chosen = np.clip(level.round() if actions.whole else level, actions.low, actions.high)
        return np.broadcast_to(chosen, (len(seen), len(actions.low)))
