"""Every name that a config may use: problems, methods and shipped configs."""

import importlib
import pkgutil
from pathlib import Path

from spsa_torch.config import families
from spsa_torch.config.families import Family

FAMILIES: list[Family] = [
    importlib.import_module(f"{families.__name__}.{module.name}").FAMILY
    for module in pkgutil.iter_modules(families.__path__)
]
PROBLEMS = {name: family for family in FAMILIES for name in family.problems}
ALGORITHMS = {
    name: next(first for first in FAMILIES if name in first.algorithms)
    for family in FAMILIES
    for name in family.algorithms
}
"""A method may be in several families. This is the first, whose problem is the method's default."""
POLICIES = {name: target for family in FAMILIES for name, target in family.policies.items()}


def family(problem: str, algorithm: str) -> Family:
    """Where a config's options are found: in a shipped problem's family, or else in the method's first.

    A user's class is not imported yet. Only `training.methods.require_fit` can tell its family.
    """
    return PROBLEMS.get(problem) or ALGORITHMS[algorithm]


def shipped_configs() -> dict[str, Path]:
    """By name. A wheel holds them inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    home = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    paths = {path.relative_to(home).with_suffix("").as_posix(): path for path in home.rglob("*.yaml")}
    return dict(sorted(paths.items(), key=lambda item: (item[0].startswith("paper/"), item[0])))
