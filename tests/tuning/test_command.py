import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from spsa_torch import Box, Inequality, Integers, LogScale, Shares, tune
from spsa_torch.commands.parsing import run_command
from spsa_torch.commands.tuner import command
from spsa_torch.reporting import pages
from spsa_torch.tuning import file

MODEL = """
import random

def run(p, seed):
    noise = random.Random(seed).random()
    return {"cost": (p["n"] - 3) ** 2 + p["rate"] + p["mix"][0] + p["x"].sum() + noise, "wait": noise}
"""
CONFIG = """
function: model.py:run
budget: 6e1
space:
  n: {low: 0, high: 9, whole: true}
  rate: {low: 1e-3, high: 1, log: true}
  mix: {shares: 2}
  x: {low: [0, 1]}
start: {x: [1, 2]}
inequalities:
  - {weights: {n: 1, x: [1, 2]}, high: 12}
constraints:
  wait: {high: 2}
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setattr(pages.page, "__defaults__", (lambda figure: b"",))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "tune.yaml").write_text(CONFIG)
    return tmp_path / "tune.yaml"


def tuner(*arguments):
    return run_command(command, list(map(str, arguments)))


def test_a_file_gives_what_the_function_does_also_when_it_is_resumed(config, tmp_path, capsys):
    home, model = tmp_path / "run", {}
    assert tuner(config, "--allow-import", "--out", home, "--seed", 3, "--seconds", 1e-9) == 1
    assert f"--resume {home} --allow-import" in capsys.readouterr().out
    assert tuner("--resume", home, "--allow-import") == 0
    exec(MODEL, model)
    expected = tune(
        model["run"],
        {"n": Integers(0, 9), "rate": LogScale(1e-3, 1), "mix": Shares(2), "x": Box([0, 1], float("inf"))},
        60,
        start={"x": [1, 2]},
        inequalities=[Inequality({"n": 1, "x": [1, 2]}, high=12)],
        constraints={"wait": Box(-float("inf"), 2)},
        seed=3,
    )
    assert json.loads((home / "result.json").read_text()) == json.loads(expected.to_json())
    assert f"best     n = {expected.best['n']}\n" in capsys.readouterr().out


def test_nothing_is_imported_without_permission(config, capsys):
    config.with_name("model.py").write_text("raise AssertionError")
    assert tuner(config) == 2
    assert "--allow-import" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "bugdet", "did you mean 'budget'"),
        ("whole", "hole", "range of 'n', unknown key 'hole': did you mean 'whole'"),
        ("whole: true", "whole: no", "true or false"),
        ("high: 9", "high: -9", "range of 'n'.*low ≤ high"),
        ("high: 9", "high: '9'", "high must be a number"),
        ("1e-3", "0,001", "splits a number"),
        ("{high: 2}", "2", "constraint on 'wait' must hold keys"),
        ("{high: 2}", "{high: }", "constraint on 'wait' has no bound"),
        ("model.py:run", "model.py:ran", "defines no .* 'ran'"),
        ("function: model.py:run", "", "needs the key function"),
    ],
)
def test_a_mistake_in_the_file_gets_one_line(config, capsys, old, new, message):
    config.write_text(CONFIG.replace(old, new))
    assert tuner(config, "--allow-import", "--out", config.parent / "run") == 2
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)


def test_the_manuals_file_is_valid(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/tuning.md").read_text()
    (tmp_path / "tune.yaml").write_text(re.search(r"(?s)```yaml\n(.*?)```", page)[1])
    monkeypatch.setattr(file, "import_own", lambda name, kind: lambda p, seed: 0)
    assert file.read_settings(tmp_path / "tune.yaml", {}, allow_import=True).goal.sides


@pytest.mark.slow
def test_the_command_leaves_the_function_in_place_and_neither_imports_lightning_or_numba():
    code = (
        "import sys, spsa_torch.tuner, spsa_torch.tuning.file, spsa_torch.tuning.outputs;"
        "assert spsa_torch.tune(lambda p, seed: p['x'], {'x': spsa_torch.Box(0, 1)}, 20).status == 'finished';"
        "assert not {'lightning', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
