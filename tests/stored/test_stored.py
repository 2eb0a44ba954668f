"""What a released version has stored opens, whole, in this one."""

import json
import math
import shutil
from pathlib import Path

import pytest
import torch

from spsa_torch import config, fit, load_policy
from spsa_torch.config import registry
from spsa_torch.optim import AutoSPSA
from spsa_torch.training import behaviour, checkpoints
from spsa_torch.training.run import Run
from spsa_torch.tuning.file import read_settings
from tests.processes import read_json
from tests.stored import problems, results
from tests.stored.make import (
    LARGE_AUTO_SPSAS,
    OPTIMIZERS,
    OWN_PROBLEMS,
    RUNS,
    SEARCH_INPUTS,
    SEARCH_RUNS,
    VECTOR_RUN,
    VECTOR_STATES,
    continue_optimizer,
    continue_run,
    descend,
    step,
    tune_workshop,
)

FORMATS = sorted(Path(__file__).parent.glob("format-*"))
STORED_RUNS = [home / name for home in FORMATS for name in RUNS if (home / name).exists()]
STORED_SEARCHES = [home / name for home in FORMATS for name in SEARCH_RUNS if (home / name).exists()]
WITH_GIVEN_GAINS = [name for name in OPTIMIZERS if name != "AutoSPSA"]
RESULTS = json.loads(results.RECORD.read_text())

each_format = pytest.mark.parametrize("home", FORMATS, ids=lambda home: home.name)


def assert_same(found, recorded, where="result"):
    """Up to rounding. A mapping may have gained keys."""
    if isinstance(recorded, dict):
        for key in recorded:
            assert_same(found[key], recorded[key], f"{where}.{key}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), where
        for index, pair in enumerate(zip(found, recorded, strict=True)):
            assert_same(*pair, f"{where}[{index}]")
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=1e-6, abs=1e-7), where
    else:
        assert found == recorded, where


def learned(run):
    """Train to the end, without the seconds that scoring and drawing take."""
    algorithm, listed = run.algorithm, run.scorer.listed_states
    algorithm.advance(math.inf)
    values = algorithm.values()
    return {
        "updates": algorithm.updates,
        "transitions": algorithm.transitions,
        "policy": algorithm.policy().table()[:listed],
        "values": None if values is None else values.tolist()[:listed],
    }


def stored_as(name):
    return [home / name for home in FORMATS if (home / name).exists()]


def each_run(runs):
    return pytest.mark.parametrize("folder", runs, ids=lambda folder: f"{folder.parent.name}/{folder.name}")


@each_run(STORED_RUNS)
def test_a_stored_run_goes_on_as_it_did_in_its_own_release(folder):
    stored, recorded = read_json(folder), read_json(folder.parent / "continued", f"{folder.name}.json")
    assert load_policy(folder).table()[: len(stored["policy"])] == stored["policy"]
    assert recorded["updates"] > stored["updates"]
    problem, budget = RUNS[folder.name].make(), int(RUNS[folder.name].larger_budget)
    assert_same(
        learned(Run.resume(folder, {"budget": budget}, None if isinstance(problem, str) else problem)),
        recorded,
    )


@pytest.mark.slow
@each_run([folder for folder in STORED_RUNS if folder.name in ("flow-aca2", "own-system")])
def test_fit_completes_the_folder_of_a_stored_run(tmp_path, folder):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    recorded = read_json(folder.parent / "continued", f"{folder.name}.json")
    assert_same(continue_run(folder.name, tmp_path), recorded)
    assert read_json(tmp_path).keys() >= read_json(folder).keys()
    assert load_policy(tmp_path).table() == read_json(tmp_path)["policy"]


@pytest.mark.slow
@each_run(stored_as("vector"))
def test_a_stored_network_acts_as_it_did_and_goes_on(tmp_path, folder):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    recorded, stored = read_json(folder.parent / "continued", "vector.json"), read_json(folder)
    assert load_policy(tmp_path)(VECTOR_STATES).tolist() == recorded["actions"]
    result = fit(out=tmp_path, resume=True, budget=VECTOR_RUN.larger_budget)
    assert result.updates > stored["updates"]
    assert result.cost < 1.02 * stored["cost"]


@each_run(STORED_SEARCHES)
def test_a_stored_policy_search_acts_as_it_did_and_goes_on(folder):
    recorded = read_json(folder.parent / "continued", f"{folder.name}.json")
    assert_same(load_policy(folder)(SEARCH_INPUTS).tolist(), recorded["actions"])
    run = Run.resume(folder, {"budget": SEARCH_RUNS[folder.name].larger_budget})
    assert_same(run.policy()(SEARCH_INPUTS).tolist(), recorded["actions"])
    assert learned(run)["updates"] > read_json(folder)["updates"]


@pytest.mark.slow
@each_run(stored_as("tune"))
def test_a_stored_tuning_keeps_its_calls_and_goes_on(tmp_path, folder):
    def counted(parameters, seed):
        calls.append(seed)
        return problems.workshop(parameters, seed)

    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    calls, journal = [], (folder / "journal.jsonl").read_text()
    result = tune_workshop(tmp_path, 120, counted, resume=True)
    assert 0 < len(calls) <= 120 - read_json(folder)["calls"]
    assert (tmp_path / "journal.jsonl").read_text().startswith(journal)
    assert result.best == {"speed": pytest.approx(2, abs=0.3), "hands": 3}


@each_run(stored_as("tune"))
def test_the_command_reads_a_stored_tuning_as_its_journal_has_it(folder):
    settings = read_settings(folder / "config.yaml", {}, allow_import=True)
    header = json.loads((folder / "journal.jsonl").read_text().splitlines()[0])
    assert (settings.function, settings.budget) == (problems.workshop, 60)
    assert_same(json.loads(json.dumps(settings.fixed()), parse_constant=lambda _: None), header["settings"])


@each_run(stored_as("own-start"))
def test_a_stored_run_keeps_its_start(folder):
    start = Run.resume(folder, {}, problems.Walk()).start
    assert start(torch.arange(5)).tolist() == RUNS["own-start"].start


@each_run(stored_as("behaviour.pt"))
@pytest.mark.parametrize("name", OWN_PROBLEMS)
def test_an_unchanged_problem_does_what_a_stored_checkpoint_says(folder, name):
    """Or else every stored run of a user's problem would be refused."""
    stored, now = torch.load(folder, weights_only=True)[name], behaviour.observe(OWN_PROBLEMS[name]())
    assert stored["cpu"]
    assert stored.keys() == now.keys()
    assert not behaviour.differs(stored, now)


def test_every_method_and_kind_of_policy_has_a_stored_run():
    stored = [checkpoints.read(run) for run in STORED_RUNS + STORED_SEARCHES + stored_as("vector")]
    assert {checkpoint.config["algorithm"]["name"] for checkpoint in stored} == set(registry.ALGORITHMS)
    assert {checkpoint.policy["kind"] for checkpoint in stored} == set(registry.POLICIES)


@each_format
@pytest.mark.parametrize("name", WITH_GIVEN_GAINS)
def test_a_stored_optimizer_asks_for_the_probes_that_were_pending(home, name):
    stored = torch.load(home / "optimizers.pt", weights_only=True)[name]
    optimizer = OPTIMIZERS[name](stored["x"])
    optimizer.load_state_dict(stored["state"])
    torch.testing.assert_close(optimizer.ask()[0], stored["probes"])
    step(optimizer)
    assert optimizer.steps == 6


@each_format
@pytest.mark.parametrize("name", WITH_GIVEN_GAINS)
def test_a_stored_optimizer_goes_on_as_it_did_in_its_own_release(home, name):
    stored = torch.load(home / "optimizers.pt", weights_only=True)[name]
    assert_same(continue_optimizer(name, stored), read_json(home / "continued", "optimizers.json")[name])


@each_format
def test_a_stored_auto_spsa_goes_on_from_its_point_and_its_scales(home):
    """Its method may improve between releases, so its next probes need not be the same."""

    def loaded():
        stored = torch.load(home / "optimizers.pt", weights_only=True)["AutoSPSA"]
        optimizer = OPTIMIZERS["AutoSPSA"](stored["x"])
        optimizer.load_state_dict(stored["state"])
        return optimizer, stored

    optimizer, stored = loaded()
    point = torch.load(home / "optimizers.pt", weights_only=True)["AutoSPSA"]["x"]
    assert (optimizer.steps, stored["x"].tolist()) == (5, point.tolist())
    now, before = ((probes - point).norm(dim=1).median() for probes in (optimizer.ask()[0], stored["probes"]))
    assert before / 4 < now < 4 * before
    optimizer, stored = loaded()
    optimizer.tell(torch.ones(len(stored["probes"])))  # the losses of the probes that were pending
    assert optimizer.steps == 6
    recorded = read_json(home / "continued", "optimizers.json")["AutoSPSA"]
    assert continue_optimizer("AutoSPSA", loaded()[1]) == pytest.approx(recorded, abs=0.01)


@each_run(stored_as("auto-spsa.pt"))
@pytest.mark.parametrize("name", LARGE_AUTO_SPSAS)
def test_a_stored_auto_spsa_of_many_parameters_keeps_its_gains_and_goes_on(folder, name):
    stored = torch.load(folder, weights_only=True)[name]
    x = stored["x"]
    optimizer = AutoSPSA([x], seed=1, **LARGE_AUTO_SPSAS[name][1])
    optimizer.load_state_dict(stored["state"])
    assert (optimizer.steps, optimizer.gains) == (20, pytest.approx(stored["gains"], nan_ok=True))
    before = descend(optimizer, x, 0)
    assert stored["later loss"] < before
    assert descend(optimizer, x, 40) < (stored["later loss"] + before) / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_shipped_config_learns_its_recorded_policy(name):
    given = results.small_run(name)
    options = {
        key if "." in key else f"algorithm.{key}": value for key, value in given.pop("options").items()
    }
    found = learned(Run(config.load(name, given | options)))
    found |= {key: results.thinned(found[key]) for key in ("policy", "values")}
    assert_same(found, {key: RESULTS[name][key] for key in found})


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["paper/flow/aca2", "abr/two-sources", "paper/parking/every-step", "routing/a"]
)
def test_a_shipped_config_gives_its_recorded_result(name):
    recorded = {key: value for key, value in RESULTS[name].items() if key != "digest"}
    assert_same(results.small_result(name), recorded)


def test_every_shipped_config_of_a_compiled_family_has_a_recorded_result():
    methods = {name: config.names(config.read(name))[1] for name in registry.shipped_configs()}
    assert RESULTS.keys() == {
        name for name in methods if methods[name] not in ("coupled-ac", "policy-search")
    }
