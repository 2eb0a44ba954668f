"""Which methods, devices and scorer take a problem, as the registry says."""

import inspect
import pkgutil
from typing import Any

import torch

from spsa_torch import config
from spsa_torch._errors import InputError
from spsa_torch.config import registry
from spsa_torch.config.families import Family, Method
from spsa_torch.interfaces.environments import Environment
from spsa_torch.problems.building import build


def family_of(problem: Any) -> Family | None:
    """None for anything that is no problem. A malformed problem is refused."""
    for family in registry.FAMILIES:
        if isinstance(problem, pkgutil.resolve_name(family.interface)):
            if family.validator:
                pkgutil.resolve_name(family.validator)(problem)
            return family
    return None


def default_algorithm(problem: Any) -> str:
    """For anything that is no problem, a method whose refusal will say so."""
    return next(iter(_fitting(problem, family_of(problem))), "aca2")


def with_default_algorithm(data: config.Data, allow_import: bool) -> config.Data:
    """A config's data with the method that `fit` would choose for the class that it names. Imports that class."""
    if not config.leaves_method_open(data):
        return data
    problem = build(config.validate(data | {"algorithm": {}}), allow_import)
    return config.override(data, {"algorithm.name": default_algorithm(problem)})


def require_fit(problem: Any, name: str) -> Family:
    """The problem's family. If the method `name` cannot take the problem, the refusal names those that can."""
    family = family_of(problem)
    if family is not None and name in family.algorithms:
        if not (objection := _objection(family.algorithms[name], problem, family)):
            return family
    else:
        given = (
            f"the class {problem.__name__} itself"
            if inspect.isclass(problem)
            else f"a {type(problem).__name__}"
        )
        kinds = [each.interface.rpartition(":")[2] for each in registry.FAMILIES if name in each.algorithms]
        objection = f"takes an instance of {_either(kinds)}, and was given {given}"
    fitting = _fitting(problem, family)
    raise InputError(f"{name} {objection}" + (f": use {_either(fitting)}" if fitting else ""))


def admit(problem: Any, settings: config.Config) -> Family:
    """As `require_fit`, and the problem is then on the config's device."""
    family = require_fit(problem, settings.algorithm_name)
    _move_to_device(problem, family, settings)
    return family


def _move_to_device(problem: Any, family: Family, settings: config.Config) -> None:
    try:
        device = torch.device(settings.device)
    except RuntimeError:
        raise InputError(
            f"unknown device {settings.device!r}: give cpu, cuda or cuda:N, for example"
        ) from None
    if not family.any_device:
        if device.type != "cpu":
            bound = (
                "steps an environment on the CPU"
                if isinstance(problem, Environment)
                else "is compiled for the CPU"
            )
            raise InputError(
                f"{settings.algorithm_name} {bound}, and cannot run on {device}: "
                f"only a VectorSimulator can use another device"
            )
        return
    try:
        torch.zeros(1, device=device).item()
    except (AssertionError, RuntimeError, ImportError) as error:
        raise InputError(f"cannot use the device {device}: {str(error).splitlines()[0]}") from None
    problem.to(device)


def scorer_class(problem: Any, family: Family) -> Any:
    """A shipped problem's own, or else its family's."""
    own = (
        entry.scorer
        for entry in family.problems.values()
        if entry.scorer and isinstance(problem, pkgutil.resolve_name(entry.target))
    )
    return pkgutil.resolve_name(next(own, family.scorer))


def _fitting(problem: Any, family: Family | None) -> list[str]:
    if family is None:
        return []
    return [name for name, method in family.algorithms.items() if not _objection(method, problem, family)]


def _objection(method: Method, problem: Any, family: Family) -> str | None:
    for demand in pkgutil.resolve_name(family.demands)(problem) if family.demands else ():
        if demand not in method.also_takes:
            return f"cannot take a problem with {demand}"
    if method.needs_discount and problem.discount is None:
        return "needs a discount strictly between 0 and 1, such as 0.9, but this problem has an average cost"
    if method.actions and {base.__name__ for base in type(problem.actions).__mro__}.isdisjoint(
        method.actions
    ):
        kind = type(problem.actions).__name__
        return f"takes {_either(list(method.actions))} as its actions, but this problem has {kind}"
    return None


def _either(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} or {names[-1]}"
