import ast
import doctest
import importlib
import inspect
from collections import Counter
from pathlib import Path

import pytest

import spsa_torch


def test_every_public_name_loads_and_is_known_to_type_checkers():
    imports = [
        node for node in ast.walk(ast.parse(inspect.getsource(spsa_torch))) if isinstance(node, ast.alias)
    ]
    assert {alias.asname for alias in imports if alias.asname} == set(spsa_torch.__all__)
    assert [getattr(spsa_torch, name).__name__ for name in spsa_torch.__all__] == spsa_torch.__all__


def test_no_class_name_is_defined_twice():
    trees = (ast.parse(path.read_text()) for path in Path(spsa_torch.__file__).parent.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def public_names():
    for home in ("", *(f".{name}" for name in spsa_torch._PUBLIC_MODULES)):
        module = importlib.import_module(f"spsa_torch{home}")
        yield from ((getattr(module, name), name) for name in module.__all__)


@pytest.mark.slow
@pytest.mark.parametrize(
    "public", [pytest.param(thing, id=name) for thing, name in dict(public_names()).items()]
)
def test_a_public_name_has_an_example_that_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = dict(vars(inspect.getmodule(inspect.unwrap(public))))
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
