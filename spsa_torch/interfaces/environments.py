"""A Gymnasium environment as a problem. It can be reset and stepped, and cannot start from a chosen state."""

import functools
import inspect
import math
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import nn

from spsa_torch._errors import InputError, unknown
from spsa_torch._jit import kernel
from spsa_torch.interfaces.problem import Problem
from spsa_torch.interfaces.spaces import Actions, describe_observations, unflatten
from spsa_torch.interfaces.user_code import described, weights_dtype
from spsa_torch.options.tabular.mdp import GYM
from spsa_torch.runtime.workers import cores

if TYPE_CHECKING:
    from spsa_torch.interfaces.environment_copies import CopyPool

LONGEST = 20_000
"""The steps after which an episode counts as endless, unless the environment states a time limit."""
REWARD, LIVE, MASKED, SEEN = range(4)
"""The columns of an episode's row: its rewards so far, two flags, the flat observation from `SEEN` on, and the mask."""
_USUAL_COPIES = 64  # to keep room for. Each is made only when it is first needed.
_COSTLY = 150e-6  # seconds for a step, beyond which processes repay their messages

Actor = Callable[[np.ndarray, np.ndarray | None, np.ndarray], np.ndarray]
"""From flat observations (n, size), masks (n, parts, choices) and which rows are live (n,), to actions (n, parts)."""


class Episodes(NamedTuple):
    costs: np.ndarray | None
    """Each one's return, negated. None if they were abandoned."""
    transitions: int
    moments: np.ndarray
    """(3, size): the number of observations, and the sums of their offsets from a centre and of the squares."""
    masked: bool = False
    """Whether the environment gave action masks."""


class Environment(Problem):
    """A Gymnasium environment whose mean return is to be maximised. Its cost is the return, negated.

    `fit`, `evaluate` and `compare` also take `source` alone in its place.

    Args:
        source: ``"gym:ID"``, or a function that makes a new environment at each call.
        options: The arguments of ``gymnasium.make``, or of that function.
        policy: A module of your own, whose parameters are tuned in place of a network. It need not be
            differentiable. It maps a batch of observations to actions, or to a score for each choice.

    >>> problem = Environment("gym:Pendulum-v1", {"g": 9.81, "max_episode_steps": 100})
    >>> problem.limit, problem.actions.high
    (100, [2.0])
    """

    policy: nn.Module | None

    def __init__(
        self,
        source: str | Callable[..., Any],
        options: Mapping[str, Any] | None = None,
        policy: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if not (policy is None or isinstance(policy, nn.Module)):
            raise InputError(f"policy must be a torch.nn.Module, got {described(policy)}")
        vars(self)["policy"] = policy  # no submodule: it is a template, and never trained itself
        self.source, self.options = source, dict(options or {})
        self.make = _maker(source, self.options)
        first, second = _made(self.make), _made(self.make)
        if first.unwrapped is second.unwrapped:
            raise InputError("the function must make a new environment at each call, and returned one twice")
        with first, second:
            self.actions = Actions.of(first.action_space)
            self.observations = describe_observations(first.observation_space)
            self.limit = _time_limit(first)
        self.workers: int | None = None
        """How many processes step the copies; None to go by the time that a step takes."""
        self._pool: CopyPool | None = None
        self._step_seconds = 0.0

    def play(
        self,
        actor: Actor,
        seeds: np.ndarray,
        most: float = math.inf,
        centre: np.ndarray | None = None,
        watch: Callable[[np.ndarray], None] | None = None,
    ) -> Episodes:
        """An episode for each seed, all in step. They are abandoned rather than take over `most` transitions.

        `watch` is given a copy of the episodes' rows at each step.
        """
        pool = self._copies(len(seeds))
        try:
            return self._play(pool, actor, seeds, most, centre, watch)
        except BaseException:  # such as Ctrl-C, which may leave other processes in the middle of a step
            if pool.processes > 1:
                self._pool, self._step_seconds = None, 0.0
                pool.abandon()
            raise

    def _play(
        self,
        pool: "CopyPool",
        actor: Actor,
        seeds: np.ndarray,
        most: float,
        centre: np.ndarray | None,
        watch: Callable[[np.ndarray], None] | None,
    ) -> Episodes:
        size, counts = self.observations["size"], self.actions.counts
        rows, stepping = pool.reset(seeds), 0.0
        live, seen, centre = (
            rows[:, LIVE],
            rows[:, SEEN : SEEN + size],
            np.zeros(size) if centre is None else centre,
        )
        moments, transitions, masked = np.zeros((3, size)), 0, False
        for step in range((self.limit or LONGEST) + 1):
            count, finite, masks = _survey(rows, centre, moments)
            if watch:
                watch(rows.copy())
            if not finite:
                raise InputError(
                    f"the environment returned a reward or an observation that is not finite, at step {step} from the "
                    f"seed {seeds[~np.isfinite(rows).all(1)][0]}: keep them finite, with a large penalty for a failure"
                )
            if not count or transitions + count > most:
                break
            masked = masked or masks
            mask = rows[:, SEEN + size :].reshape(len(rows), len(counts), -1) > 0 if masked else None
            actions, began = actor(seen, mask, live), time.perf_counter()
            pool.step(actions)
            stepping += time.perf_counter() - began
            transitions += count
        else:
            raise InputError(
                f"an episode has not ended after {self.limit or LONGEST:,} steps. If the environment has no end, or a "
                f"later one, give it a time limit: the option max_episode_steps, or gymnasium.wrappers.TimeLimit"
            )
        if pool.processes == 1 and transitions >= 100:
            self._step_seconds = stepping / transitions
        return Episodes(None if count else -rows[:, REWARD], transitions, moments, masked)

    def close(self) -> None:
        """Close the copies and end their processes. They are made again when they are needed."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}

    def _copies(self, count: int) -> "CopyPool":
        from spsa_torch.interfaces.environment_copies import CopyPool

        # Replications and ranks have the other cores already.
        alone = multiprocessing.parent_process() is None and os.environ.get("WORLD_SIZE", "1") == "1"
        processes = self.workers or (min(cores(), 16) if alone and self._step_seconds > _COSTLY else 1)
        if self._pool is None or self._pool.count < count or self._pool.processes != processes:
            count = max(count, self._pool.count if self._pool else _USUAL_COPIES)
            self.close()
            self._pool = CopyPool(self.make, count, processes)
        return self._pool


@kernel
def _survey(rows: np.ndarray, centre: np.ndarray, moments: np.ndarray) -> tuple[int, bool, bool]:
    """Add the live observations to `moments`. Returns their number, whether all is finite, and if there are masks."""
    count, finite, masked = 0, True, False
    for k in range(len(rows)):
        finite &= math.isfinite(rows[k, REWARD])
        if rows[k, LIVE]:
            count, masked = count + 1, masked or rows[k, MASKED] > 0
            for i in range(len(centre)):
                offset = rows[k, SEEN + i] - centre[i]
                finite &= math.isfinite(offset)
                moments[0, i] += 1
                moments[1, i] += offset
                moments[2, i] += offset * offset
    return count, finite, masked


def is_environment(given: Any) -> bool:
    gymnasium = sys.modules.get("gymnasium")  # whoever has made one has imported it
    return gymnasium is not None and isinstance(given, gymnasium.Env | gymnasium.vector.VectorEnv)


def as_problem(given: Any) -> Any:
    """An `Environment` for a function that makes one. Anything else comes back as it is."""
    gymnasium = sys.modules.get("gymnasium")
    if is_environment(given):
        raise InputError(
            "many copies of the environment are needed: give a function that makes a single one, "
            'as in lambda: gymnasium.make("Pendulum-v1")'
        )
    if inspect.isclass(given):
        return Environment(given) if gymnasium and issubclass(given, gymnasium.Env) else given
    return Environment(given) if callable(given) and not isinstance(given, nn.Module) else given


def rule_actor(problem: Environment, rule: Callable[..., Any], name: str) -> Actor:
    """A user's rule, with its actions checked. It is given the live observations, and the masks if it takes them."""
    actions, with_mask, dtype = problem.actions, takes_mask(rule), weights_dtype(rule)

    def actor(seen: np.ndarray, mask: np.ndarray | None, live: np.ndarray) -> np.ndarray:
        rows, chosen = live.nonzero()[0], np.zeros((len(seen), len(actions.low)))
        arguments = [unflatten(problem.observations, torch.from_numpy(seen[rows]), dtype)]
        if with_mask:
            arguments.append(None if mask is None else torch.from_numpy(mask[rows]).squeeze(1))
        chosen[rows] = actions.rows(rule(*arguments), len(rows), name)
        if mask is not None:
            allowed = np.take_along_axis(mask[rows], chosen[rows, :, None].astype(int), 2).all((1, 2))
            if not allowed.all():
                raise InputError(
                    f'{name} chose {actions.native(chosen[rows])[~allowed][0].tolist()}, which info["action_mask"] '
                    f"forbids: give it a second argument named mask, and choose among what that allows"
                )
        return chosen

    return actor


def takes_mask(rule: Callable[..., Any]) -> bool:
    """Whether its second argument is named ``mask`` or ``action_mask``."""
    try:
        names = list(inspect.signature(rule.forward if isinstance(rule, nn.Module) else rule).parameters)
    except (TypeError, ValueError):  # a built-in function
        return False
    return names[1:2] in (["mask"], ["action_mask"])


def registered(name: str, options: Mapping[str, Any]) -> Any:
    """The environment that Gymnasium knows by this name."""
    gymnasium = _gymnasium()
    # Only what is registered already: `make` would import the module of a name such as "module:Name-v0".
    known = {id_.lower(): spec for id_, spec in gymnasium.registry.items()}
    versions = [spec for spec in known.values() if spec.name.lower() == name.lower()]
    spec = known.get(name.lower()) or max(versions, key=lambda spec: spec.version or 0, default=None)
    if spec is None:
        raise InputError(unknown("environment", name, gymnasium.registry))
    try:
        with warnings.catch_warnings(action="ignore"):
            return gymnasium.make(spec, **options)
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"Gymnasium cannot make it: {error}") from None
    except (TypeError, ValueError, LookupError, AssertionError) as error:
        cause = str(error).partition(" was raised from")[0]
        raise InputError(f"Gymnasium cannot make it with the options {options}: {cause}") from None


def _maker(source: Any, options: dict[str, Any]) -> Callable[[], Any]:
    if isinstance(source, str):
        return functools.partial(registered, source.removeprefix(GYM).strip(), options)
    if not callable(source):
        as_problem(source)
        raise InputError(f"source must be gym:ID or a function that makes an environment, got {source!r}")
    try:
        inspect.signature(source).bind(**options)
    except TypeError as error:
        raise InputError(
            f"a function in the place of a problem must make a Gymnasium environment when it is called with "
            f"{f'the options {options}' if options else 'no arguments'}: {error}"
        ) from None
    except ValueError:  # it has no signature to check
        pass
    return functools.partial(source, **options)


def _made(make: Callable[[], Any]) -> Any:
    if not isinstance(env := make(), _gymnasium().Env):
        raise InputError(f"the function must return a single gymnasium.Env, got {described(env)}")
    for space in ("action_space", "observation_space"):
        if not hasattr(env, space):
            raise InputError(f"the environment has no {space}: set it in __init__")
    return env


def _time_limit(env: Any) -> int | None:
    """The least among its wrappers."""
    limits = []
    while isinstance(env, _gymnasium().Wrapper):
        if isinstance(env, _gymnasium().wrappers.TimeLimit):
            limits.append(int(env._max_episode_steps))
        env = env.env
    return min(limits, default=None)


def _gymnasium() -> Any:
    try:
        import gymnasium
    except ModuleNotFoundError:
        raise InputError("Gymnasium is not installed: pip install gymnasium") from None
    return gymnasium
