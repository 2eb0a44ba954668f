"""Copies of an environment that play one episode each, in step: in this process, or spread over several.

Gymnasium's vector environments go on stepping a copy whose episode has ended, and cost about as much for each
copy as a cheap environment's own step. So `Copies` steps only the live ones, and `AsyncVectorEnv` is given a whole
`Copies` for each of its processes.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from spsa_torch._errors import InputError
from spsa_torch.interfaces.environments import LIVE, MASKED, REWARD, SEEN
from spsa_torch.interfaces.spaces import Actions
from spsa_torch.runtime import workers

MASK = "action_mask"
_flatten: Callable[[Any, Any], Any] = gymnasium.spaces.flatten


class Copies(gymnasium.Env):
    """Up to `count` copies as one environment, which observes a row for each. A negative seed leaves a copy idle."""

    def __init__(self, make: Callable[[], Any], count: int, parent: int | None = None) -> None:
        if parent not in (None, os.getpid()):
            workers.become_worker()
        self._make, self._envs = make, [make()]
        self._space, self._actions = self._envs[0].observation_space, Actions.of(self._envs[0].action_space)
        counts, size = self._actions.counts, gymnasium.spaces.flatdim(self._space)
        self._rows = np.zeros((count, SEEN + size + len(counts) * max(counts, default=0)))
        self._seen, self._masks = self._rows[:, SEEN : SEEN + size], self._rows[:, SEEN + size :]
        self._flat = isinstance(self._space, gymnasium.spaces.Box) and self._space.shape == (size,)
        self._every = (np.arange(max(counts, default=0)) < np.array(counts)[:, None]).ravel()
        self._cells: Any = self._rows.data
        self._live: list[int] = []
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, self._rows.shape, np.float64)
        self.action_space = gymnasium.spaces.Box(-np.inf, np.inf, (count, len(self._actions.low)), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        """``options["seeds"]`` has a row for each process, of which `seed` names this one's."""
        seeds = options["seeds"][seed or 0].tolist()
        self._live = [k for k, own in enumerate(seeds) if own >= 0]
        self._envs += [self._make() for _ in range(len(self._envs), len(self._live))]
        self._rows[:] = 0
        self._masks[:] = self._every
        for k in self._live:
            returned = self._envs[k].reset(seed=seeds[k])
            if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], dict)):
                raise InputError(
                    f"the environment's reset must return the observation and info, got {returned!r}"
                )
            try:
                self._seen[k] = _flatten(self._space, returned[0]).reshape(self._seen[k].shape)
            except (TypeError, ValueError, LookupError):
                raise InputError(
                    f"the environment's reset returned {returned[0]!r}, not in {self._space}"
                ) from None
            self._rows[k, LIVE] = 1
            self._take_mask(k, returned[1])
        return self._rows, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """The loop is all that the library adds for each copy, so it writes through a `memoryview`, which is quick."""
        envs, actions, seen, going = self._envs, self._actions.native(action), self._seen, []
        cells, flat, choices = self._cells, self._flat, bool(self._actions.counts)
        for k in self._live:
            returned = envs[k].step(actions[k])
            try:
                observation, reward, terminated, truncated, info = returned
                cells[k, REWARD] += float(reward)
                if terminated or truncated:
                    cells[k, LIVE] = 0.0
                    continue
                seen[k] = observation if flat else _flatten(self._space, observation)
            except (TypeError, ValueError, LookupError):
                raise InputError(
                    f"the environment's step must return an observation in {self._space}, one number as the reward, "
                    f"terminated, truncated and info, got {returned!r}"
                ) from None
            going.append(k)
            if choices and (info or cells[k, MASKED]):
                self._take_mask(k, info)
        self._live = going
        return self._rows, 0.0, False, False, {}

    def close(self) -> None:
        for env in self._envs:
            env.close()

    def _take_mask(self, k: int, info: dict[str, Any]) -> None:
        mask = info.get(MASK) if self._actions.counts else None
        if mask is not None or self._rows[k, MASKED]:
            self._masks[k] = self._every if mask is None else self._actions.mask(mask).ravel()
            self._rows[k, MASKED] = mask is not None


class CopyPool:
    """At least `count` copies. Copy k is in process k mod `processes`, and a single process is this one."""

    def __init__(self, make: Callable[[], Any], count: int, processes: int) -> None:
        self.processes, self._each = processes, -(-count // processes)
        self.count = self._each * processes
        self._env: Any
        if processes == 1:
            self._env = Copies(make, count)
        else:
            group = functools.partial(Copies, make, self._each, os.getpid())
            context = workers.CONTEXT.get_start_method()
            self._env = gymnasium.vector.AsyncVectorEnv([group] * processes, copy=False, context=context)

    def reset(self, seeds: np.ndarray) -> np.ndarray:
        """Begin an episode for each seed. Returns their rows, which `step` keeps up to date."""
        rows = self._env.reset(seed=0, options={"seeds": self._dealt(seeds, -1)})[0]
        self._rows = (rows if self.processes == 1 else self._gathered(rows).copy())[: len(seeds)]
        return self._rows

    def step(self, actions: np.ndarray) -> None:
        if self.processes == 1:
            self._env.step(actions)
        else:
            self._rows[:] = self._gathered(self._env.step(self._dealt(actions, 0))[0])[: len(actions)]

    def close(self) -> None:
        self._env.close(**({"terminate": True} if self.processes > 1 and self._broken else {}))

    @property
    def _broken(self) -> bool:
        """Whether a process has ended, so that a request to close would find nobody to answer it."""
        return None in self._env.parent_pipes or not all(each.is_alive() for each in self._env.processes)

    def _dealt(self, rows: np.ndarray, filling: int) -> np.ndarray:
        padded = np.full((self.count, *rows.shape[1:]), filling, dtype=rows.dtype)
        padded[: len(rows)] = rows
        return padded.reshape(self._each, self.processes, *rows.shape[1:]).swapaxes(0, 1)

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        return rows.swapaxes(0, 1).reshape(self.count, -1)
