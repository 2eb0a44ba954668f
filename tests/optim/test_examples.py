"""The examples reach what they set out to. The one that downloads a model is left out."""

import re
import runpy
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "figure", "low", "high"),
    [
        ("digits_zero_one", r"([\d.]+)% held out", 0, 9),
        ("cartpole", r"([\d.]+) of 500", 475, 500),
        ("lightning_module", r"within ([\d.]+)", 0, 0.05),
    ],
)
def test_an_example_learns(capsys, name, figure, low, high):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"), run_name="__main__")
    assert low <= float(re.findall(figure, capsys.readouterr().out)[-1]) <= high
