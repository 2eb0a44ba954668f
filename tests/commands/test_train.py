import base64
import csv
import io
import re
import shutil
import subprocess
import sys

import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from spsa_torch import config, fit
from spsa_torch.runtime import folder
from tests.processes import SMALL, read_json, train


@pytest.fixture(scope="module")
def main_job(tmp_path_factory):
    home = tmp_path_factory.mktemp("main-job")
    assert train("--out", home) == 0
    return home


def test_the_main_job_ends_within_a_fiftieth_of_a_percent(main_job):
    result = read_json(main_job)
    assert result["optimum"] == pytest.approx(3.54292, abs=5e-6)
    assert result["gap"] == pytest.approx(result["cost"] / result["optimum"] - 1)
    assert 0 < result["gap"] < 2e-4
    assert (result["format"], result["status"], result["cost_method"]) == (1, "finished", "exact")


def test_the_csv_holds_the_policy_to_the_last_digit(main_job):
    with (main_job / "policy.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [[float(row["action"])] for row in rows] == read_json(main_job)["policy"]


@pytest.mark.slow
def test_logging_and_cross_checks_leave_the_policy_alone(main_job):
    assert fit(main_job / "config.yaml").policy == read_json(main_job)["policy"]


@pytest.mark.slow
def test_another_seed_gives_another_policy():
    first, second = (fit(budget=1e5, seed=seed).policy for seed in (1, 2))
    assert first != second


def test_tensorboard_gets_curves_pictures_and_hyperparameters(main_job):
    events = EventAccumulator(str(main_job)).Reload()
    assert {
        "policy/cost",
        "policy/gap",
        "gains/actor",
        "gains/critic",
        "convergence/err_n",
        "speed/transitions_per_second",
        "gradient/cosine",
        "gradient/relative_error",
    } <= set(events.Tags()["scalars"])
    assert {"pictures/policy", "pictures/critic"} <= set(events.Tags()["images"])
    (picture,) = events.Images("pictures/policy")
    assert imread(io.BytesIO(picture.encoded_image_string)).shape == (picture.height, picture.width, 4)
    assert b"problem/buffer" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    last, result = events.Scalars("policy/cost")[-1], read_json(main_job)
    assert (last.step, last.value) == (result["transitions"], pytest.approx(result["cost"]))


def test_the_report_needs_no_other_file(main_job):
    page = (main_job / "report.html").read_text()
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 3
    assert all(base64.b64decode(source.partition("base64,")[2]).startswith(b"\x89PNG") for source in sources)
    assert "buffer: 50" in page


def test_a_piped_run_prints_only_its_summary_and_goes_under_logs(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    assert train(*SMALL) == 0
    out, err = capfd.readouterr()
    assert [line.split()[0] for line in out.splitlines()] == [
        "status",
        "cost",
        "optimum",
        "gap",
        "report",
        "curves",
    ]
    assert err == ""
    assert len(list(tmp_path.glob("logs/flow-aca2-*/result.json"))) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("flow/aca3", "did you mean 'flow/aca"),
        ("missing.yaml", "there is no file missing.yaml"),
        ("--problem.name stock.py --allow-import", "name the class in it too"),
        ("--problem.bufer 5", "did you mean 'buffer'"),
        ("--buffer 5", "did you mean '--problem.buffer'"),
        ("--algorithm.name aca", "did you mean 'aca"),
        ("--algorithm.actor_gain.inital 1", "did you mean 'initial'"),
        ("--problem.service_rate -1", "problem.service_rate should be greater than 0"),
        ("--problem.min_rate 5", "min_rate (5) must be below max_rate (4.5)"),
        ("--problem.period .nan", "finite"),
        ("--problem.period nan", "finite"),
        ("--problem.buffer 2.5", "problem.buffer"),
        ("--problem.buffer 1e12", "memory"),
        ("--problem.buffer 1e12 --seeds 2", "memory"),
        ("--problem.buffer", "needs a value"),
        ("--budget 3", "too small"),
        ("--seeds 0", "seeds"),
        ("--seed -1", "seed"),
        ("--problem.name os:getcwd", "--allow-import"),
        ("parking/regenerative --algorithm.name aca2", "cannot take the problem parking"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_leaves_nothing(tmp_path, capsys, arguments, message):
    assert train("--out", tmp_path / "run", *arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


def test_a_folder_that_holds_a_run_is_left_alone(main_job, capsys):
    before = {path: path.read_bytes() for path in main_job.iterdir()}
    assert train("--out", main_job) == 2
    assert "already holds a run" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in main_job.iterdir()} == before


def test_a_folder_in_use_or_unwritable_is_refused(tmp_path, capsys):
    with folder.claim(tmp_path / "run", config.load().text()):
        assert train("--resume", tmp_path / "run") == 2
    assert "another process" in capsys.readouterr().err
    assert train("--out", tmp_path / "run" / "config.yaml" / "below") == 2
    assert "cannot write to" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("checkpoint.ckpt", lambda data: data[: len(data) // 2], "damaged"),
        ("checkpoint.ckpt", lambda data: data[:200] + bytes([data[200] ^ 1]) + data[201:], "damaged"),
        ("checkpoint.ckpt", lambda data: b"", "damaged"),
        ("config.yaml", lambda data: data.replace(b"buffer: 50", b"buffer: 60"), "has been edited"),
        ("config.yaml", lambda data: data.replace(b"format: 2", b"format: 3"), "upgrade"),
    ],
)
def test_a_damaged_run_is_refused(main_job, tmp_path, capsys, name, change, message):
    shutil.copytree(main_job, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_bytes(change((tmp_path / name).read_bytes()))
    assert train("--resume", tmp_path) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "status"), [(["--help"], 0), (["--list"], 0), (["--problem.bufer", "1"], 2)]
)
def test_help_lists_and_typing_errors_need_no_torch(arguments, status):
    command = [sys.executable, "-X", "importtime", "-m", "spsa_torch.train", *arguments]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == status
    assert "| spsa_torch" in process.stderr
    assert not re.search(r"\| +(torch|numpy|lightning)$", process.stderr, re.MULTILINE)
