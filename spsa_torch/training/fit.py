"""Training from Python."""

import contextlib
import os
import reprlib
import signal
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import Checkpoint, ModelSummary
from lightning.pytorch.callbacks import ProgressBar as LightningBar
from lightning.pytorch.loggers import Logger

from spsa_torch import config
from spsa_torch._errors import InputError
from spsa_torch.interfaces.environments import as_problem
from spsa_torch.interfaces.problem import Problem
from spsa_torch.interfaces.tabular import Values
from spsa_torch.interfaces.user_code import GivenTable
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.problems import building
from spsa_torch.runtime import folder
from spsa_torch.runtime.cluster import Cluster
from spsa_torch.runtime.launch import launch
from spsa_torch.runtime.signals import StopRequest
from spsa_torch.training import methods, restarts
from spsa_torch.training.callbacks import NotebookBar, ProgressBar, in_notebook
from spsa_torch.training.result import Result
from spsa_torch.training.run import Run, one_thread
from spsa_torch.training.sharing import share
from spsa_torch.training.trainer import train


def fit(
    problem: Problem | str | Path | Callable[[], Any] = config.DEFAULT,
    algorithm: str | None = None,
    *,
    seed: int | None = None,
    budget: float | None = None,
    out: str | Path | None = None,
    options: Mapping[str, Any] | None = None,
    resume: bool = False,
    allow_import: bool = False,
    progress: bool = True,
    distributed: bool = True,
    seconds: float | None = None,
    start: Callable[..., Any] | Values | str | Path | None = None,
    device: str | torch.device | None = None,
    score_budget: float | None = None,
    callbacks: Sequence[Callback] = (),
    logger: Logger | Sequence[Logger] | None = None,
) -> Result:
    """Learn a policy.

    Args:
        problem: Your own problem, such as a `Simulator`; or a config, by its shipped name or its path; or a
            Gymnasium environment, as ``"gym:ID"`` or a function that makes one.
        algorithm: The method's name. By default the config's, or the first that fits your problem.
        seed: Fixes every random number. By default the config's, or 0.
        budget: The most transitions to simulate. By default the config's, or the method's own, which
            for a `Simulator` ends early if the estimated gap is small, and grows up to fourfold if it is not.
        out: A folder for the run. Without one, nothing is written.
        options: The method's options by name. ``"problem.NAME"`` sets an option of a config's problem.
        resume: Go on with the run in `out`. It keeps its own method, seed and options.
        allow_import: Let a config import the class that it names.
        progress: Show a bar, in a terminal or a notebook.
        distributed: Under ``torchrun``, share the simulations among the ranks. All must make the same call,
            and all get its result.
        seconds: A limit on the training time. Alone, it is also what the gains are planned for.
        start: The policy to start from: a function or module like ``policy_module``, a run's folder, a
            table of actions, or a system's parameters. It is also the result, unless the learned policy proves better.
            ``policy-search`` tunes the parameters of a module that is given here.
        device: Where a `VectorSimulator` and its networks are put, such as ``"cuda"``. By default it stays
            where it is.
        score_budget: The transitions that score the policy, and as many again that estimate its gap. By default
            each is a share of the training's.
        callbacks: Lightning's callbacks. One that sets ``trainer.should_stop`` interrupts the run.
        logger: One or several of Lightning's loggers, which get what TensorBoard does.

    Ctrl-C and SIGTERM take effect once the run's folder is complete.

    Example:
        >>> from spsa_torch import fit
        >>> result = fit("flow/aca2", budget=2e5, options={"problem.buffer": 10})
        >>> result.status, result.gap < 0.01
        ('finished', True)
    """
    resume, progress = _flag("resume", resume), _flag("progress", progress)
    allow_import, distributed = _permission(allow_import), _flag("distributed", distributed)
    if not resume and _truth(algorithm) is not False:
        _require("algorithm", algorithm, str, "a method's name")
    options = _options(options, resume)
    _require("out", out, str | os.PathLike, "a folder's path")
    _require("device", device, str | int | torch.device, 'a device or its name, such as "cuda"')
    given_problem = as_problem(problem)
    own = None if isinstance(given_problem, str | Path) else given_problem
    home = None if out is None else Path(out)
    rule = _rule(start)
    if device is None and isinstance(own, VectorSimulator) and own.device.type != "cpu":
        device = own.device
    changes = {
        "budget": budget,
        "seconds": seconds,
        "device": device and str(device),
        "score_budget": score_budget,
    }
    given = changes | {"seed": seed, "start": str(start) if isinstance(start, str | Path) else None}
    watchers, loggers = _listed("callbacks", callbacks, Callback), _listed("logger", logger, Logger)

    if own_job := [each for each in watchers if isinstance(each, Checkpoint | LightningBar | ModelSummary)]:
        raise InputError(
            f"callbacks cannot take a {type(own_job[0]).__name__}: fit writes its own checkpoints with out=, "
            f"shows its own bar with progress=, and has no layers to summarise"
        )

    def job(stop: StopRequest, cluster: Cluster | None) -> tuple[Result, int | None]:
        with one_thread(), contextlib.ExitStack() as stack:
            settings = (
                None if resume else _config(given_problem, algorithm, given, options or {}, allow_import)
            )
            if settings is not None and not restarts.goes_on_in(home, settings):
                if home is not None:
                    stack.enter_context(folder.claim(home, settings.text()))
                run = Run.begin(settings, own, allow_import, rule)
            elif home is None:
                raise InputError("resume=True needs out, the folder of the run")
            else:
                stack.enter_context(folder.reopen(home))
                run = Run.resume(home, changes, own, allow_import, rule)
                if resume:
                    _warn_of_ignored(run, problem, algorithm, given, options or {})
            if cluster is not None:
                share(run, cluster, allow_import)
            bar = [NotebookBar(run) if in_notebook() else ProgressBar(run)] if progress else []
            return train(run, home, stop, bar + watchers, loggers), stop.signal

    result, received = launch(job, distributed, problem=own, call=repr((algorithm, seed, budget, home)))
    if received is not None:
        signal.raise_signal(received)
    return result


def _require(name: str, given: Any, kinds: Any, wanted: str) -> None:
    """For the arguments that the config does not check. None stands for one that is left out."""
    if given is not None and not isinstance(given, kinds):
        raise InputError(f"{name} must be {wanted}, got {reprlib.repr(given)}")


def _truth(given: Any) -> bool | None:
    """None for what is neither true nor false, such as an array."""
    try:
        return bool(given)
    except (TypeError, ValueError, RuntimeError):
        return None


def _flag(name: str, given: Any) -> bool:
    """Whatever Python takes for true or false will do."""
    if (truth := _truth(given)) is None:
        raise InputError(f"{name} must be True or False, got {reprlib.repr(given)}")
    return truth


def _permission(given: Any) -> bool:
    """A word of refusal is true to Python, and must not let a config run code."""
    if isinstance(given, str) and given.strip().lower() in ("no", "n", "false", "f", "off", "0", "none"):
        raise InputError(f"allow_import must be True or False, got {given!r}")
    return _flag("allow_import", given)


def _options(given: Any, resume: bool) -> dict[str, Any]:
    """Of anything that has `items` or is empty. A resumed run ignores them, so it refuses none."""
    if callable(getattr(given, "items", None)):
        items = list(given.items())
        if all(isinstance(name, str) for name, _ in items):
            return dict(items)
    if resume or _truth(given) is False:
        return {}
    raise InputError(f"options must be a dict from names to values, got {reprlib.repr(given)}")


def _listed(name: str, given: Any, kind: type) -> list[Any]:
    """Of an argument that takes one of Lightning's objects, several, or none."""
    items = list(given) if isinstance(given, Iterable) else [given] if given else []
    if not all(isinstance(item, kind) for item in items):
        raise InputError(
            f"{name} takes one or several instances of lightning.pytorch's {kind.__name__}, got {given!r}"
        )
    return items


def _rule(start: Any) -> Callable[..., Any] | None:
    """None for a run's folder, which the config holds."""
    if isinstance(start, list | tuple | torch.Tensor | np.ndarray):
        return GivenTable(start)
    if not (start is None or isinstance(start, str | Path) or callable(start)):
        raise InputError(
            f"start must be a function from states to actions, a table of actions, or a run's folder; got {start!r}"
        )
    return start if callable(start) else None


def _warn_of_ignored(
    run: Run, problem: Any, algorithm: str | None, given: dict[str, Any], options: Mapping[str, Any]
) -> None:
    """Of the arguments that differ from the resumed run's own. Repeating the first call is no mistake."""
    stored, asked = run.planned, _dotted(options) | {"algorithm.name": algorithm, "seed": given["seed"]}
    if isinstance(problem, str | Path) and problem != config.DEFAULT:
        with contextlib.suppress(InputError):
            data = config.read(problem)
            named = {
                f"{part}.{key}": value
                for part in ("problem", "algorithm")
                for key, value in data.get(part, {}).items()
            }
            asked = named | {
                key: value for key, value in asked.items() if value is not None or key not in named
            }

    def changes(key: str, value: Any) -> bool:
        try:
            return not config.validate(config.override(stored.data(), {key: value})).same_run(stored)
        except InputError:
            return True

    unset = {key for key in ("algorithm.name", "seed") if asked[key] is None}
    if ignored := [key for key, value in asked.items() if key not in unset and changes(key, value)]:
        names = ", ".join(
            key.removeprefix("algorithm.") if key != "algorithm.name" else "algorithm" for key in ignored
        )
        warnings.warn(
            f"a resumed run keeps its own settings, so these are ignored: {names}. "
            f"To change them, start a new run with start= set to this one's folder",
            stacklevel=5,
        )


def _dotted(options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key if key.partition(".")[0] in ("problem", "algorithm") else f"algorithm.{key}": value
        for key, value in options.items()
    }


def _config(
    problem: Any,
    algorithm: str | None,
    given: dict[str, Any],
    options: Mapping[str, Any],
    allow_import: bool,
) -> config.Config:
    overrides = _dotted(options)
    if isinstance(problem, str | Path):
        data = config.read(problem)
    else:
        if any(key.partition(".")[0] == "problem" for key in overrides):
            raise InputError(
                "options cannot change a problem that is already made: pass them to its constructor"
            )
        algorithm = algorithm or methods.default_algorithm(problem)
        config.names({"algorithm": {"name": algorithm}})
        methods.require_fit(problem, algorithm)
        data = {"problem": building.describe(problem)}
    given = given | {"algorithm.name": algorithm}
    data = config.override(
        data, overrides | {key: value for key, value in given.items() if value is not None}
    )
    return config.validate(methods.with_default_algorithm(data, allow_import))
