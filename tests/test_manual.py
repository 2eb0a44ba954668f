import importlib
import re
import runpy
import shlex
from pathlib import Path

import pytest

from spsa_torch import config
from spsa_torch.commands.train import _parser
from spsa_torch.config import registry, yaml_data

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def programs():
    """The code of each page, and of each page of a released manual that has changed since."""
    current = {"\n".join(blocks(page, "python")): page.stem for page in PAGES if blocks(page, "python")}
    released = {
        path.read_text(): f"{path.parents[1].name}/{path.stem}"
        for path in sorted(ROOT.glob("tests/stored/format-*/manual/*.py"))
    }
    return [
        pytest.param(code, id=name, marks=[] if name == "README" else pytest.mark.slow)
        for code, name in (released | current).items()
    ]


@pytest.mark.parametrize("code", programs())
def test_the_code_of_a_page_runs_to_its_end(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text(code + "\nopen('the-end', 'w').close()\n")
    runpy.run_path("page.py", run_name="__main__")
    assert Path("the-end").exists()


@each([page for page in PAGES if blocks(page, "yaml")])
def test_the_configs_of_a_page_are_valid(page):
    for block in blocks(page, "yaml"):
        data = yaml_data.parse(block, page.name)
        if "function" not in data:  # the tests of tuning run those
            assert config.validate(config.override({}, data)).algorithm


@each(PAGES)
def test_the_links_and_commands_of_a_page_are_right(page):
    text = page.read_text()
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"(?s)```.*?```", "", text)
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
    for block in blocks(page, "(?:sh|bash)"):
        for arguments in re.findall(r"-m spsa_torch\.train (.*)", block.replace("\\\n", "")):
            words = shlex.split(arguments, comments=True)
            parsed = _parser().parse([word for word in words if word != "--help"])
            if parsed.config in registry.shipped_configs() and not parsed.config.startswith("mdp/"):
                config.load(parsed.config, parsed.overrides)


@each([page for page in PAGES if "](../../spsa_torch/" in page.read_text()])
def test_a_link_to_code_names_something_that_its_file_defines(page):
    for name, path in re.findall(r"\[`([\w.]+)`\]\((\.\./\.\./spsa_torch/\S+?\.py)\)", page.read_text()):
        source = (page.parent / path).read_text()
        assert all(re.search(rf"(def|class) {part}\b", source) for part in name.split(".")), name


def test_the_api_page_lists_just_the_public_names():
    sections = re.findall(
        r"^## `([\w.]+)`\n(.*?)(?=^## |\Z)", (ROOT / "docs/api.md").read_text(), re.M | re.S
    )
    assert len(sections) >= 2
    for module, text in sections:
        cells = re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)
        listed = {name for cell in cells for name in re.findall(r"`(\w+)", cell)}
        module = importlib.import_module(module)
        assert listed == set(module.__all__)
        assert all(getattr(module, name).__doc__ for name in listed)
