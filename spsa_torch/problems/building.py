"""From a config to its problem, and from a user's problem to its config."""

import hashlib
import inspect
import json
import pkgutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spsa_torch._errors import InputError
from spsa_torch.config import registry
from spsa_torch.config.schema import Config, validate
from spsa_torch.interfaces.environments import Environment, is_environment
from spsa_torch.interfaces.problem import Problem, constructor_arguments
from spsa_torch.interfaces.tabular import Simulator, horizon_of
from spsa_torch.optim import Box
from spsa_torch.options.base import Options
from spsa_torch.options.tabular.mdp import GYM, Layout, MdpOptions
from spsa_torch.problems.tabular.mdp.simulator import ArrayMdp
from spsa_torch.runtime.importing import import_own

_UNSTORED = "<not plain data>"


def build(config: Config, allow_import: bool) -> Problem:
    if isinstance(config.problem, Options):
        shipped = registry.PROBLEMS[config.problem_name].problems[config.problem_name]
        return pkgutil.resolve_name(shipped.target)(config.problem)
    config.require_permission(allow_import)
    if unstored := [name for name, value in config.problem.items() if value == _UNSTORED]:
        raise InputError(
            f"{config.problem_name} was made in Python with an argument that no config can hold ({unstored[0]}): "
            f"go on there, with fit(problem, out=..., resume=True)"
        )
    made = import_own(config.problem_name)
    try:
        inspect.signature(made.__init__ if inspect.isclass(made) else made).bind(
            *[None] * inspect.isclass(made), **config.problem
        )
    except TypeError as error:
        raise InputError(f"{config.problem_name} cannot be made from the problem's keys: {error}") from None
    if not is_environment(problem := made(**config.problem)):
        return problem
    problem.close()
    return Environment(made, config.problem)


def shipped_problem(name: str, options: dict[str, Any]) -> Any:
    return build(validate({"problem": options | {"name": name}}), allow_import=False)


def load_mdp(
    source: Any,
    *,
    rewards: Any = None,
    costs: Any = None,
    discount: float | None = None,
    horizon: int | None = None,
    options: Mapping[str, Any] | None = None,
    layout: Layout | None = None,
    maximize: bool | None = None,
    done: str | bool = True,
    duration: str | None = None,
) -> Simulator:
    """A finite MDP from a ``.csv``, ``.xlsx`` or ``.npz`` file, from ``gym:ID`` or from arrays.

    Args:
        source: The path; ``gym:`` and the environment's name; or the transition probabilities P, as an array of
            three axes, a list of one SciPy sparse matrix for each action, or one with a row for each state and action.
        rewards: With P: an array (states, actions), (states,) or of P's shape.
        costs: The same, in place of `rewards`.
        discount: None for the long-run average cost; a factor below 1; or 1 for the total cost until the end.
        horizon: The number of periods whose total cost counts.
        options: For ``gym:``, the environment's own, such as ``{"is_slippery": False}``.
        layout: ``"actions-first"`` or ``"states-first"``, for a P with as many actions as states, or with a
            row for each state and action.
        maximize: Whether the numbers are rewards or costs. By default their column's or array's name tells.
        done: The file's column or array that marks the edges which end an episode. By default one named
            ``terminated`` or ``done`` does, under a discount or a horizon. False reads none.
        duration: The file's column or array of the edges' durations. The cost is then per unit of time.

    Example:
        >>> rows = "state,action,next_state,probability,cost\\nup,run,down,1,0\\ndown,fix,up,1,4\\n"
        >>> _ = Path("machine.csv").write_text(rows)
        >>> load_mdp("machine.csv").state_labels
        ['up', 'down']
    """
    given = {
        "discount": discount,
        "horizon": horizon,
        "layout": layout,
        "maximize": maximize,
        "options": options or {},
        "done": done,
        "duration": duration,
    }
    if rewards is None and costs is None:
        if hasattr(source, "shape") or isinstance(source, list | tuple):
            raise InputError(
                "transition probabilities need their rewards or costs: load_mdp(P, rewards=R), or costs=C"
            )
        return shipped_problem("mdp", given | {"source": source})
    if isinstance(source, str | Path) or (rewards is not None and costs is not None):
        raise InputError("give either rewards or costs, and only with an array of transition probabilities")
    if not isinstance(done, bool) or duration is not None:
        raise InputError("done and duration name columns of a file, and arrays in memory have none")
    settings = validate({"problem": given | {"name": "mdp", "source": "P"}}).problem
    assert isinstance(settings, MdpOptions)
    return ArrayMdp(source, costs if rewards is None else rewards, costs is None, settings)


def read_as_stored(problem: Problem, stored: Config) -> Problem:
    """`problem` or, if it was left to find a file's column ``done`` and the stored run read none, the file without it.

    The first release read no such column, and the call that began one of its runs must be able to resume it.
    """
    if shipped_name(problem) == "mdp" and isinstance(stored.problem, MdpOptions):
        section = describe(problem)
        if section["done"] is True and stored.problem.done is False:
            return shipped_problem("mdp", section | {"done": False})
    return problem


def shipped_name(problem: Problem) -> str | None:
    """None for a user's own class, even one that inherits from a shipped one."""
    target = f"{type(problem).__module__}:{type(problem).__qualname__}"
    return next(
        (name for name, family in registry.PROBLEMS.items() if family.problems[name].target == target), None
    )


def describe(problem: Problem) -> dict[str, Any]:
    """The section of a config that makes `problem` again, as far as plain data can."""
    kind: Any = type(problem)
    arguments = constructor_arguments(problem)
    if name := shipped_name(problem):
        section = {"name": name} | next(iter(arguments.values())).model_dump(mode="json")
        if isinstance(problem, Simulator):  # these two may have been set since
            section["discount"] = problem.discount
            section |= {"horizon": horizon_of(problem)} if "horizon" in section else {}
        return section
    if isinstance(problem, Environment) and kind is Environment and problem.policy is None:
        if isinstance(problem.source, str) and _plain(problem.options) != _UNSTORED:
            return {"name": "gym", "id": problem.source.removeprefix(GYM), "options": problem.options}
        if "<" not in getattr(problem.source, "__qualname__", "<"):  # a function that can be imported
            kind, arguments = problem.source, problem.options
    home = kind.__module__
    if home == "__main__" and (script := getattr(sys.modules["__main__"], "__file__", None)):
        home = str(Path(script).resolve())
    # The key "name" holds the class, so an argument of that name cannot be stored.
    stored = {key: _plain(value) for key, value in arguments.items() if key != "name"}
    return (
        stored
        | ({"name_": _UNSTORED} if "name" in arguments else {})
        | {"name": f"{home}:{kind.__qualname__}"}
    )


def fingerprint(problem: Problem) -> str:
    """Of its tables, actions and discount, and a user's class's plain arguments. Empty if its options alone fix it.

    The last bits of a computed table differ between machines and libraries, so they are left out.
    """
    name, digest = shipped_name(problem), hashlib.sha256()
    if name not in (None, "mdp") or isinstance(problem, Environment):
        return ""
    tables = list(problem.buffers())
    if isinstance(problem, Simulator):
        space = problem.actions
        tables += [space.low, space.high] if isinstance(space, Box) else [space.values]
        digest.update(repr(problem.discount).encode())
    for tensor in tables:
        if tensor.layout == torch.strided:
            table = tensor.float() if tensor.is_floating_point() else tensor
            digest.update(np.ascontiguousarray(table.detach().cpu().numpy()).data)
    if name is None:
        arguments = {key: _plain(value) for key, value in constructor_arguments(problem).items()}
        digest.update(json.dumps(arguments, sort_keys=True).encode())
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    """`value` as a config would give it back, or a mark if that would be something else."""
    try:
        text = json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return _UNSTORED
    return json.loads(text) if len(text) < 10**5 and _keeps_its_keys(value) else _UNSTORED


def _keeps_its_keys(value: Any) -> bool:
    """JSON turns a key into text."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and _keeps_its_keys(value[key]) for key in value)
    return not isinstance(value, list | tuple) or all(map(_keeps_its_keys, value))
