"""A run's config: read from a file or a shipped name, overridden, completed with defaults and checked."""

import os
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field, ValidationError

from spsa_torch._errors import InputError, unknown
from spsa_torch.config import registry, yaml_data
from spsa_torch.options.base import Count, Index, Options, Positive, Schedule
from spsa_torch.options.tabular.mdp import GYM

FORMAT = 2
DEFAULT = "flow/aca2"
CHANGEABLE = ("budget", "seconds", "device", "score_budget")
"""The keys that a resumed run may be given anew."""
_SECTIONS = ("problem", "algorithm")
# In place of pydantic's messages, by their types. Its others, on limits and choices, read well as they are.
_WORDING = {
    kind: f"should be {wanted}"
    for wanted, kinds in {
        "a number": "float_type float_parsing",
        "a whole number": "int_type int_parsing int_from_float",
        "a smaller number": "int_parsing_size",
        "true or false": "bool_type bool_parsing",
        "text": "string_type string_unicode",
        "a list": "list_type tuple_type",
        "a list of at most {max_length} entries": "too_long",
        "a list of at least {min_length} entries": "too_short",
        "keys with values": "dict_type",
        "a number, or keys such as initial and exponent": "model_type",
        "a number, text, true, false or a list of those": "invalid-json-value",
    }.items()
    for kind in kinds.split()
}

Data = dict[str, Any]
SomeOptions = TypeVar("SomeOptions", bound=Options)


class _Top(Options):
    format: Count = FORMAT
    problem: Data = Field(default_factory=dict)
    algorithm: Data = Field(default_factory=dict)
    seed: Annotated[Index, Field(lt=2**32)] = 0
    seeds: Annotated[Count, Field(le=10**5)] | None = None
    budget: Count | None = None
    seconds: Positive | None = None
    start: str | None = None
    device: str = "cpu"
    score_budget: Count | None = None


@dataclass(frozen=True)
class Config:
    problem_name: str
    """A shipped problem, or a user's class as ``module:Class`` or ``file.py:Class``."""
    problem: Options | Data
    """Its options, or the arguments of the user's class."""
    algorithm_name: str
    algorithm: Options
    seed: int
    budget: int | None
    seeds: int | None = None
    """How many replications there are, with the seeds from `seed` on; None for a single run."""
    seconds: float | None = None
    """A limit on the training time."""
    start: str | None = None
    """The folder of a run whose policy this one starts from."""
    device: str = "cpu"
    score_budget: int | None = None
    """The transitions that score the policy, and as many again that estimate its gap; None for a share of the run."""

    def require_permission(self, allow_import: bool) -> None:
        if is_own(self.problem_name) and not allow_import:
            raise InputError(
                f"the config names the class {self.problem_name}, and importing it runs its code: "
                f"if you trust it, pass --allow-import"
            )

    def data(self) -> Data:
        """Everything, as a file would give it."""
        problem = self.problem.model_dump(mode="json") if isinstance(self.problem, Options) else self.problem
        return {
            "format": FORMAT,
            "problem": {"name": self.problem_name} | problem,
            "algorithm": {"name": self.algorithm_name} | self.algorithm.model_dump(mode="json"),
            "seed": self.seed,
            **({} if self.seeds is None else {"seeds": self.seeds}),
            "budget": self.budget,
            **({} if self.seconds is None else {"seconds": self.seconds}),
            **({} if self.start is None else {"start": self.start}),
            **({} if self.device == "cpu" else {"device": self.device}),
            **({} if self.score_budget is None else {"score_budget": self.score_budget}),
        }

    def same_run(self, other: "Config") -> bool:
        """Whether they differ only in what a resumed run may change."""
        return replace(self, **{key: getattr(other, key) for key in CHANGEABLE}) == other

    def text(self) -> str:
        """The same as YAML."""
        return yaml_data.dump(self.data())


def load(source: str | Path = DEFAULT, overrides: Mapping[str, Any] | None = None) -> Config:
    """`overrides` has dotted keys, such as ``problem.buffer``."""
    return validate(override(read(source), overrides or {}))


def read(source: str | Path) -> Data:
    """The data of a file, a shipped config or ``gym:ID``, with each section as a mapping."""
    shipped = registry.shipped_configs()
    path = Path(source)
    if str(source).lower().startswith(GYM):
        return {"problem": {"name": "gym", "id": str(source)[len(GYM) :].strip()}}
    if path.suffix.lower() in (".csv", ".npz", ".xlsx"):
        raise InputError(
            f"{source} is an MDP, not a config: give mdp/rpafa2 --problem.source {source}, or in Python use load_mdp"
        )
    if not os.path.exists(path) or path.is_dir():
        if (name := str(source).removesuffix(".yaml")) in shipped:
            path = shipped[name]
        elif os.path.isdir(path):
            raise InputError(
                f"{source} is a folder: give its config.yaml to run it again, or --resume to go on"
            )
        elif path.suffix:
            raise InputError(f"there is no file {source}")
        else:
            raise InputError(unknown("config", name, shipped))
    data = yaml_data.read(path)
    if not isinstance(data, dict):
        raise InputError(
            f"{path} must hold the keys problem and algorithm, "
            f"but it holds {'nothing' if data is None else reprlib.repr(data)}"
        )
    data = override({}, data)
    problem = data.get("problem", {})  # a file's paths are relative to it
    if isinstance(problem.get("source"), str) and _is_file(path.parent / problem["source"]):
        problem["source"] = str(path.parent / problem["source"])
    if isinstance(problem.get("name"), str):
        problem["name"] = _anchored(problem["name"], path.parent)
    if isinstance(data.get("start"), str):
        data["start"] = str(path.parent / data["start"])
    return data


def override(data: Data, overrides: Mapping[str, Any], depth: int = 0) -> Data:
    """A copy of `data` with these values merged in. Below a section's options, a dot is part of its key."""
    data = dict(data)
    for key, value in overrides.items():
        head, _, rest = str(key).partition(".") if depth < 2 else (key, "", "")
        if rest:
            value = {rest: value}
        elif depth == 0 and head in _SECTIONS and not isinstance(value, dict):
            if isinstance(value, list):
                raise InputError(f"{head} must hold keys and values, not a list: leave out the dashes")
            value = {} if value is None else {"name": value}
        if isinstance(value, dict) and all(isinstance(name, str) for name in value):
            value = override(data[head] if isinstance(data.get(head), dict) else {}, value, depth + 1)
        data[head] = value
    return data


def validate(data: Data) -> Config:
    top = _validated(_Top, data, "")
    if top.format > FORMAT:
        raise InputError(
            f"the config has format {top.format}, and this version reads up to {FORMAT}: upgrade spsa-torch"
        )
    if top.seed + (top.seeds or 1) > 2**32:
        raise InputError(f"{top.seeds} seeds from {top.seed} on pass the largest seed, {2**32 - 1}")
    problem_name, algorithm_name = names(data)
    family = registry.family(problem_name, algorithm_name)
    problem, algorithm = (
        {k: v for k, v in section.items() if k != "name"} for section in (top.problem, top.algorithm)
    )
    if top.format == 1:
        algorithm = dict(family.algorithms[algorithm_name].in_format_1) | algorithm
        if not is_own(problem_name):
            problem = dict(family.problems[problem_name].in_format_1) | problem
    return Config(
        _anchored(problem_name, Path()),
        problem
        if is_own(problem_name)
        else _validated(
            family.problems[problem_name].options, problem, "problem.", top.problem.get("name") is not None
        ),
        algorithm_name,
        _validated(family.algorithms[algorithm_name].options, algorithm, "algorithm."),
        top.seed,
        top.budget,
        top.seeds,
        top.seconds,
        top.start and os.path.abspath(top.start),
        top.device,
        top.score_budget,
    )


def names(data: Data) -> tuple[str, str]:
    """The problem and the method. One that is left out is the default for the other."""
    problem, algorithm = (data.get(section, {}).get("name") for section in _SECTIONS)
    if algorithm is not None and str(algorithm) not in registry.ALGORITHMS:
        raise InputError(unknown("algorithm", algorithm, registry.ALGORITHMS))
    if problem is not None and not is_own(str(problem)) and str(problem) not in registry.PROBLEMS:
        raise InputError(unknown("problem", problem, registry.PROBLEMS))
    if problem is None or is_own(str(problem)):
        algorithm = algorithm or "aca2"
        return str(problem or next(iter(registry.ALGORITHMS[algorithm].problems))), algorithm
    family = registry.PROBLEMS[problem]
    algorithm = algorithm or family.problems[problem].default_algorithm or next(iter(family.algorithms))
    if algorithm not in family.algorithms:
        raise InputError(f"{algorithm} cannot take the problem {problem}: use {', '.join(family.algorithms)}")
    return problem, algorithm


def leaves_method_open(data: Data) -> bool:
    """Whether it names a user's class and no method. Only an instance tells which method fits."""
    problem, algorithm = (data.get(section, {}).get("name") for section in _SECTIONS)
    return algorithm is None and problem is not None and is_own(str(problem))


def checked_changes(given: Mapping[str, Any]) -> Data:
    """What a resumed run may be given anew, checked. None stands for no change."""
    top = _validated(_Top, {key: value for key, value in given.items() if value is not None}, "")
    return {key: getattr(top, key) for key in top.model_fields_set}


def is_own(problem_name: str) -> bool:
    return ":" in problem_name or "." in problem_name


def _anchored(problem_name: str, folder: Path) -> str:
    """``file.py:Class`` with the file's full path, so that a run can be resumed from any folder."""
    file, _, attribute = problem_name.rpartition(":")
    if file.endswith(".py") and _is_file(folder / file):
        return f"{(folder / file).resolve()}:{attribute}"
    return problem_name


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False


def _validated(options: type[SomeOptions], data: Data, prefix: str, named: bool = True) -> SomeOptions:
    try:
        return options.model_validate(data)
    except ValidationError as failure:
        errors = failure.errors()
    error = next((error for error in errors if error["type"] == "extra_forbidden"), errors[0])
    path = [part for part in error["loc"][:1] if isinstance(part, str)]
    path += [
        str(part)
        for part in error["loc"][1:]
        if part in Schedule.model_fields or error["type"] == "extra_forbidden"
    ]
    name = prefix + ".".join(map(str, path))
    if error["type"] == "extra_forbidden":
        known = (options if len(path) == 1 else Schedule).model_fields
        if not prefix and len(path) == 1 and (home := _section_of(path[0])):
            raise InputError(f"unknown key {name!r}: did you mean '{home}.{name}'?")
        if prefix == "problem." and len(path) == 1 and not named and (owner := _problem_with(path[0])):
            raise InputError(f"{path[0]!r} is an option of the problem {owner}: add name: {owner}")
        where = name.removesuffix(str(path[-1])).rstrip(".")
        raise InputError(
            unknown(f"key of {where}" if where else "key", path[-1], [*known, "name"] if prefix else known)
        )
    if error["type"] == "missing" and isinstance(error["loc"][-1], int):
        raise InputError(f"{name} has too few entries, got {reprlib.repr(error['input'])}")
    cause = _WORDING.get(error["type"], "").format_map(error.get("ctx", {})) or error["msg"]
    cause = cause.removeprefix("Value error, ").removeprefix("Input ")
    if not path:
        raise InputError(f"{prefix.rstrip('.')}: {cause}")
    if error["loc"][-1] == "[key]" or error["type"] == "invalid_key":
        raise InputError(f"{name} has the key {error['input']!r}, which is not a name")
    if error["type"] == "missing":
        raise InputError(f"{name} is needed")
    for index in (part for part in error["loc"] if isinstance(part, int)):
        name = f"entry {index + 1} of {name}"
    raise InputError(
        f"{name}{' ' if cause.startswith('should') else ': '}{cause}, got {reprlib.repr(error['input'])}"
    )


def _problem_with(key: str) -> str | None:
    owners = (
        name
        for name, family in registry.PROBLEMS.items()
        if key in family.problems[name].options.model_fields
    )
    return next(owners, None)


def _section_of(key: str) -> str | None:
    for family in registry.FAMILIES:
        for section, entries in (("problem", family.problems), ("algorithm", family.algorithms)):
            if any(key in entry.options.model_fields for entry in entries.values()):
                return section
    return None
