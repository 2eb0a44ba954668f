"""A short run of each family, from the command to the report. CI runs it on the oldest dependencies too."""

import pytest

from spsa_torch import config, load_policy
from spsa_torch.config import registry
from tests.processes import read_json, train

RUNS = [
    "flow/aca2 --problem.buffer 10 --budget 1e5",
    "mdp/rpafa2 --problem.source gym:FrozenLake-v1 --problem.discount 0.9 --budget 1e5",
    "stock/lost-sales --problem.lead_time 2 --budget 1e5",
    "gym:CartPole-v1 --budget 3e3 --score-budget 300",
    "abr/open-loop --budget 1e5",
    "parking/regenerative --budget 1e5",
    "routing/a --problem.capacity 8 --budget 1e5 --algorithm.probability_budget 1e5",
]


@pytest.mark.parametrize("arguments", RUNS, ids=lambda arguments: arguments.split()[0])
def test_a_short_run_is_scored_stored_and_drawn(arguments, tmp_path):
    assert train(*arguments.split(), "--out", tmp_path) == 0
    result = read_json(tmp_path)
    if arguments.startswith("gym:"):  # it has no exact model
        assert result["cost"] == -result["metrics"]["return"] < 0
    else:
        assert result["optimum"] <= result["cost"] + 1e-9
    assert load_policy(tmp_path).table()[: len(result["policy"])] == result["policy"]
    assert "data:image/png" in (tmp_path / "report.html").read_text()


def test_those_runs_cover_every_family():
    methods = [config.names(config.read(arguments.split()[0]))[1] for arguments in RUNS]
    assert {registry.ALGORITHMS[name].interface for name in methods} == {
        f.interface for f in registry.FAMILIES
    }
