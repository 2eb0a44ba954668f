"""Copies of an environment that play one episode each, in step: in this process, or spread over several.

Gymnasium's vector environments go on stepping a copy whose episode has ended, and cost about as much for each
copy as a cheap environment's own step. So `Copies` steps only the live ones, and `AsyncVectorEnv` is given a whole
`Copies` for each of its processes.
"""

import contextlib
import copy
import functools
import itertools
import operator
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np

from spsa_torch._errors import InputError
from spsa_torch._jit import kernel
from spsa_torch.interfaces.environments import LIVE, MASKED, REWARD, SEEN
from spsa_torch.interfaces.spaces import Actions
from spsa_torch.runtime import workers

MASK = "action_mask"
_CLOSING_SECONDS = 0.3
_UNREADABLE = (TypeError, ValueError, LookupError)
_Reading = tuple[np.ndarray, bytes, np.ndarray, tuple[Any, ...]]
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
        self._size = size
        self._flat = isinstance(self._space, gymnasium.spaces.Box) and self._space.shape == (size,)
        self._every = (np.arange(max(counts, default=0)) < np.array(counts)[:, None]).ravel()
        self._live = np.zeros(0, dtype=np.int64)
        self._steps: list[Callable[[Any], Any]] = []  # of the live copies
        self._share_buffers: bool | None = None  # unknown until two copies have stepped side by side
        self._masked = False  # whether any copy has given a mask since the reset
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, self._rows.shape, np.float64)
        self.action_space = gymnasium.spaces.Box(-np.inf, np.inf, (count, len(self._actions.low)), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        """``options["seeds"]`` has a row for each process, of which `seed` names this one's."""
        seeds = options["seeds"][seed or 0].tolist()
        live = [k for k, own in enumerate(seeds) if own >= 0]
        self._envs += [self._make() for _ in range(len(self._envs), len(live))]
        self._live, self._steps = np.array(live, dtype=np.int64), [self._envs[k].step for k in live]
        if self._share_buffers:
            self._steps = list(map(_copying, self._steps))
        self._rows[:], self._masks[:], self._masked = 0, self._every, False
        self._rows[live, LIVE] = 1
        for k in live:
            returned = self._envs[k].reset(seed=seeds[k])
            if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], dict)):
                raise InputError(
                    f"the environment's reset must return the observation and info, got {returned!r}"
                )
            try:
                seen = np.asarray(returned[0]) if self._flat else _flatten(self._space, returned[0])
                self._seen[k] = seen.reshape(self._size)
            except _UNREADABLE:
                raise InputError(
                    f"the environment's reset returned {returned[0]!r}, not in {self._space}"
                ) from None
            if returned[1] and self._actions.counts:
                self._take_mask(k, returned[1])
        return self._rows, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """A cheap environment's step takes as long as a few calls of NumPy, so none is made for a single copy."""
        if not self._steps:
            return self._rows, 0.0, False, False, {}
        actions = self._actions.native(action.take(self._live, 0))
        if self._share_buffers is None and len(self._steps) > 1:
            returned = self._first_steps(list(actions))
        else:
            returned = [step(own) for step, own in zip(self._steps, actions)]  # noqa: B905, which costs time
        try:
            rewards, going, seen, infos = self._read(returned)
        except _UNREADABLE:
            rewards, going, seen, infos = self._read_in_turn(returned)
        self._live = _record(self._rows, self._live, rewards, going, seen)
        if len(self._live) < len(returned):
            self._steps = list(itertools.compress(self._steps, going))
        if self._actions.counts and (self._masked or any(infos)):
            for k, info in zip(self._live.tolist(), itertools.compress(infos, going), strict=True):
                self._take_mask(k, info)
        return self._rows, 0.0, False, False, {}

    def close(self) -> None:
        for env in self._envs:
            env.close()

    def _first_steps(self, actions: list[Any]) -> list[Any]:
        """Step every live copy, and find out whether one's step overwrites what another's has returned."""
        originals, returned = [], []
        for step, own in zip(self._steps, actions, strict=True):
            originals.append(step(own))
            returned.append(_snapshot(originals[-1]))
        first, second = (list(_buffers(_what_is_read(each))) for each in originals[:2])
        self._share_buffers = any(
            a is b or (isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and np.may_share_memory(a, b))
            for a, b in itertools.product(first, second)
        )
        if self._share_buffers:
            self._steps = list(map(_copying, self._steps))
        return returned

    def _read(self, returned: list[Any]) -> _Reading:
        """Of some steps: the rewards, a byte for each that is 1 if it goes on, those ones' observations, and infos."""
        observations, rewards, terminated, truncated, infos = zip(*returned, strict=True)
        going = b"\1" * len(returned)
        if (cut := any(truncated)) or any(terminated):
            ended = map(any, zip(terminated, truncated, strict=True)) if cut else terminated
            going = bytes(map(operator.not_, ended))
            observations = tuple(itertools.compress(observations, going))
        return (
            np.fromiter(map(float, rewards), float, len(going)),
            going,
            self._flattened(observations),
            infos,
        )

    def _read_in_turn(self, returned: list[Any]) -> _Reading:
        """To find the step that is at fault, or to read observations that differ in shape but not in size."""
        readings = []
        for each in returned:
            try:
                readings.append(self._read([each]))
            except _UNREADABLE:
                raise InputError(
                    f"the environment's step must return an observation in {self._space}, one number as the reward, "
                    f"terminated, truncated and info, got {each!r}"
                ) from None
        rewards, going, seen, infos = zip(*readings, strict=True)
        return np.concatenate(rewards), b"".join(going), np.concatenate(seen), sum(infos, ())

    def _flattened(self, observations: Sequence[Any]) -> np.ndarray:
        rows = observations if self._flat else [_flatten(self._space, each) for each in observations]
        joined = np.concatenate(rows) if len(rows) > 1 else np.array(rows)
        return joined.astype(np.float64).reshape(len(rows), self._size)

    def _take_mask(self, k: int, info: dict[str, Any]) -> None:
        mask = info.get(MASK) if info else None
        if mask is not None or (self._masked and self._rows[k, MASKED]):
            self._masks[k] = self._every if mask is None else self._actions.mask(mask).ravel()
            self._rows[k, MASKED], self._masked = mask is not None, True


def _copying(step: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """For copies that share one buffer for their observations, which each step would overwrite before it is read."""
    return lambda action: _snapshot(step(action))


def _snapshot(returned: Any) -> Any:
    return copy.deepcopy(_what_is_read(returned))


def _what_is_read(returned: Any) -> Any:
    """A step's outcome without the rest of its info, which may hold things that cannot be copied."""
    if not (isinstance(returned, tuple) and returned and isinstance(info := returned[-1], dict)):
        return returned
    return *returned[:-1], {MASK: info[MASK]} if MASK in info else {}


def _buffers(value: Any) -> Iterator[Any]:
    """The parts of a nested value that can be changed in place."""
    if isinstance(value, np.ndarray | dict | list):
        yield value
    if isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _buffers(part)


@kernel
def _record(
    rows: np.ndarray, live: np.ndarray, rewards: np.ndarray, going: bytes, seen: np.ndarray
) -> np.ndarray:
    """Write what `Copies._read` gives into the `live` rows. Those that are still live come back, in the same array."""
    count = 0
    for j in range(len(live)):
        k = live[j]
        rows[k, REWARD] += rewards[j]
        rows[k, LIVE] = going[j]
        if going[j]:
            for i in range(seen.shape[1]):
                rows[k, SEEN + i] = seen[count, i]
            live[count] = k
            count += 1
    return live[:count]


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

    def abandon(self) -> None:
        """Close in the middle of a step: the processes get a moment to close their copies, and are then killed."""
        for pipe in filter(None, self._env.parent_pipes):
            with contextlib.suppress(OSError):
                pipe.send(("close", None))
        deadline = time.monotonic() + _CLOSING_SECONDS
        for process in self._env.processes:
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
            process.join()
        self._env.closed = True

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
