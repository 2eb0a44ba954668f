import csv
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from spsa_torch import fit
from spsa_torch.commands.parsing import run_command
from spsa_torch.commands.reproduce import command
from spsa_torch.studies.base import Lab

SMALL = {"problem.buffer": 10, "budget": 1e5}


@pytest.fixture
def executor():
    with ThreadPoolExecutor(1) as pool:
        yield pool


def updates(run):
    return run.algorithm.updates


@pytest.mark.slow
def test_a_study_sees_the_runs_that_fit_makes(tmp_path, executor):
    runs = Lab(executor, tmp_path, False).train("flow/aca2", SMALL, seeds=2, trace=updates, points=4)
    costs = [fit(options={"problem.buffer": 10}, budget=1e5, seed=seed).cost for seed in range(2)]
    assert [outcome["cost"] for outcome in runs.outcomes] == costs
    assert runs.estimate().mean == pytest.approx(np.mean(costs))
    assert [point["value"] == point["updates"] for point in runs.outcomes[0]["trace"]] == [True] * 5


def test_a_finished_job_is_read_back_and_not_run_again(tmp_path, executor):
    Lab(executor, tmp_path, False).call(pow, 2, 3).result()
    (stored,) = tmp_path.iterdir()
    assert json.loads(stored.read_text()) == 8
    stored.write_text("9")
    assert Lab(executor, tmp_path, False).call(pow, 2, 3).result() == 9


def test_a_diverged_seed_is_counted_and_left_out(tmp_path, executor):
    printed_gains = {"algorithm.critic_gain": 10, "budget": 2e6}
    estimate = (
        Lab(executor, tmp_path, False).train("paper/flow/aca2-linear", printed_gains, seeds=2).estimate()
    )
    assert (estimate.mean, estimate.remark) == (None, "2 of 2 diverged")


@pytest.mark.slow
def test_a_quick_study_writes_its_page_and_tables(tmp_path):
    assert run_command(command, ["value-iteration", "--quick", "--out", str(tmp_path)]) == 0
    assert (tmp_path / "value-iteration.html").read_text().count("<img") == 8
    with (tmp_path / "value-iteration-quality.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert all(0 < float(row["cost tuned"]) / float(row["optimum"]) - 1 < 0.05 for row in rows)


def test_an_unknown_study_exits_2(capsys):
    assert run_command(command, ["rare-event"]) == 2
    assert "did you mean 'rare-events'" in capsys.readouterr().err
