import os
import pickle

import pytest
import torch

from spsa_torch import Box, Environment, InputError, NumpySimulator, evaluate, fit, load_policy
from spsa_torch.reporting import pages
from spsa_torch.runtime.cluster import Cluster
from spsa_torch.training import checkpoints
from spsa_torch.training.callbacks import Checkpoints
from tests.algorithms.search.known import Aim, MappedLine, learner
from tests.algorithms.vector.known import column
from tests.processes import read_json, train
from tests.runtime.test_cluster import on_two_ranks

SEEN = 1000 + column(-0.8, 0.0, 0.8) / 100
QUIET = {"progress": False, "score_budget": 100}


class Brittle(Aim):
    steps_left = None

    def step(self, action):
        if Brittle.steps_left is not None:
            Brittle.steps_left -= 1
            if Brittle.steps_left < 0:
                raise OSError("the licence server is down")
        return super().step(action)


@pytest.mark.parametrize("start", [None, MappedLine()], ids=["network", "module"])
@pytest.mark.slow
def test_an_exception_keeps_the_last_checkpoint_and_the_run_ends_as_if_unbroken(start, tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpoints, "due", property(lambda _: 0.0, lambda *_: None), raising=False)
    monkeypatch.setattr(Brittle, "steps_left", 1500)
    with pytest.raises(OSError, match="licence"):
        fit(Brittle, budget=2500, start=start, out=tmp_path, **QUIET)
    assert checkpoints.read(tmp_path).algorithm["_extra_state"]["transitions"] > 1000
    Brittle.steps_left = None
    if start is not None:
        with pytest.raises(InputError, match="start=module"):
            fit(Brittle, out=tmp_path, resume=True)
    resumed = fit(Brittle, start=start, out=tmp_path, resume=True, **QUIET)
    unbroken = learner(Aim, 2500, start=start)
    unbroken.advance(2500)
    loaded = load_policy(tmp_path)
    if start is not None:
        with pytest.raises(InputError, match="attach"):
            loaded(SEEN)
        assert loaded.attach(MappedLine()).module.level.item() == resumed.metrics["parameter/level"]
        assert start.level.item() == 15
    assert loaded(SEEN).equal(unbroken.policy()(SEEN))
    assert pickle.loads(pickle.dumps(resumed.policy_module))(SEEN).equal(loaded(SEEN))


@pytest.mark.slow
def test_a_changed_environment_is_not_resumed_and_a_run_can_start_from_another(tmp_path):
    first = fit(Environment(Aim, {"unit": 2.0}), budget=3000, out=tmp_path, **QUIET)
    with pytest.raises(InputError, match="has changed"):
        fit(Environment(Aim, {"unit": 3.0}), out=tmp_path, resume=True)
    second = fit(Aim, budget=100, start=tmp_path, **QUIET)
    assert second.policy_module(SEEN).equal(first.policy_module(SEEN))
    with pytest.raises(InputError, match="other observations or actions"):
        evaluate("gym:Pendulum-v1", first)


@pytest.mark.slow
def test_a_config_names_a_function_and_its_replications_differ(tmp_path):
    path = tmp_path / "aim.yaml"
    path.write_text(
        "problem: {name: 'tests.algorithms.search.known:Aim', steps: 1}\nbudget: 300\nscore_budget: 100"
    )
    assert train(path, "--allow-import", "--seeds", 2, "--out", tmp_path / "set") == 0
    assert len(set(read_json(tmp_path / "set", "summary.json")["costs"])) == 2


@pytest.mark.slow
def test_the_command_line_gives_the_return_and_its_report_names_the_environment(tmp_path, capsys):
    short = ("--problem.options.max_episode_steps", 5, "--budget", 300, "--score-budget", 100)
    assert train("gym:CartPole-v1", *short, "--out", tmp_path) == 0
    assert (
        "cost     -5 (simulated; 95% interval -5 to -5), so the mean return is 5\n" in capsys.readouterr().out
    )
    assert "policy-search on CartPole-v1" in (tmp_path / "report.html").read_text()


def learn(folder):
    sizes, call = [], Cluster.call

    def measured(self, function, arguments):
        sizes.append(len(pickle.dumps(arguments[1])))
        return call(self, function, arguments)

    Cluster.call = measured
    Brittle.steps_left = 10**6
    result = fit(Brittle, budget=2000, options={"width": 100}, **QUIET)
    torch.save((result.policy_module(SEEN), 10**6 - Brittle.steps_left, sizes), folder / os.environ["RANK"])
    return 0


@pytest.mark.slow
def test_two_ranks_share_the_episodes_and_exchange_no_weights(tmp_path):
    assert on_two_ranks(tmp_path, learn, tmp_path) == [0, 0]
    (actions, _, sizes), (same, steps, _) = (torch.load(tmp_path / rank) for rank in "01")
    alone = learner(Aim, 2000, width=100)
    alone.advance(2000)
    torch.testing.assert_close(actions, alone.policy()(SEEN), atol=1e-3, rtol=0)
    assert same.equal(actions)
    assert 900 < steps < 1100
    assert max(sizes[4:]) < 1000 < 8 * len(alone.weights)


@pytest.mark.slow
@pytest.mark.parametrize("robust", [True, False])
def test_a_robust_search_whose_policy_meets_rare_losses_says_that_it_has_underrated_them(robust):
    def step(state, action, rng):
        return state, action[:, 0] + 1e4 * (rng.random(len(state)) < 2e-3)

    problem = NumpySimulator(step, [0.0], Box(0, 1), horizon=2)
    result = fit(problem, "policy-search", budget=3e3, options={"robust": robust}, progress=False)
    assert any("set the option robust to false" in note for note in result.notes) == robust


def test_a_rule_with_a_matrix_of_weights_is_reported(tmp_path):
    problem = Environment(Aim, policy=torch.nn.Linear(1, 1))
    result = fit(problem, budget=300, score_budget=50, out=tmp_path, progress=False)
    weight = result.policy_module.module.weight.item()
    assert f"[{pages.show(weight)}]" in (tmp_path / "report.html").read_text()
