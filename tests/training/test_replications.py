import numpy as np
import pytest
import scipy.stats

from spsa_torch import fit
from tests.processes import finish, read_json, start, train
from tests.tabular import Repair
from tests.training.simulators import faulty_config


@pytest.fixture(scope="module")
def alone():
    return [fit(Repair(), "aca2", budget=8e4, seed=seed) for seed in (4, 5, 6)]


@pytest.mark.slow
def test_each_seed_ends_as_it_does_alone(tmp_path, alone):
    arguments, _ = faulty_config(tmp_path)
    home = tmp_path / "set"
    assert train(*arguments, "--seed", 4, "--seeds", 2, "--out", home) == 0
    written = (home / "seed-4" / "result.json").stat().st_mtime_ns
    assert train("--resume", home, "--seeds", 3, "--allow-import") == 0
    assert (home / "seed-4" / "result.json").stat().st_mtime_ns == written
    summary, costs = read_json(home, "summary.json"), [result.cost for result in alone]
    assert (summary["seeds"], summary["costs"], summary["worst"]) == ([4, 5, 6], costs, max(costs))
    assert summary["interval"] == pytest.approx(
        scipy.stats.t.interval(0.95, 2, np.mean(costs), scipy.stats.sem(costs))
    )
    assert read_json(home / "seed-5")["policy"] == alone[1].policy
    assert "mean of 3 seeds, 95% band" in (home / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "error"), [("raise once", "a bug in the simulator"), ("SIGKILL once", "died")]
)
def test_a_seed_that_fails_is_reported_and_the_rest_are_kept(tmp_path, capsys, alone, order, error):
    arguments, _ = faulty_config(tmp_path, order)
    assert train(*arguments, "--seed", 4, "--seeds", 3, "--out", tmp_path / "set") == 1
    assert error in capsys.readouterr().out
    summary = read_json(tmp_path / "set", "summary.json")
    assert sorted(summary["statuses"]) == ["failed", "finished", "finished"]
    assert all(cost in (None, result.cost) for cost, result in zip(summary["costs"], alone, strict=True))
    assert summary["mean"] == pytest.approx(np.mean([cost for cost in summary["costs"] if cost is not None]))


@pytest.mark.slow
def test_an_interrupted_set_resumes(tmp_path, alone):
    arguments, _ = faulty_config(tmp_path, "SIGINT parent once", after=10)
    home = tmp_path / "set"
    assert finish(start(tmp_path / "log", train, *arguments, "--seed", 4, "--seeds", 3, "--out", home)) == 130
    assert read_json(home, "summary.json")["status"] == "interrupted"
    assert train("--resume", home, "--allow-import") == 0
    assert read_json(home, "summary.json")["costs"] == [result.cost for result in alone]
