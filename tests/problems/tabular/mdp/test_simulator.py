import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from spsa_torch import InputError, exact, fit, load_mdp, load_policy
from spsa_torch.commands import gradcheck
from spsa_torch.commands.parsing import run_command
from tests.problems.tabular.mdp.known import FOREST, PUTERMAN, SMALL, saved, written
from tests.processes import read_json, train

HEADER = "state,action,next_state,probability,cost\n"


@pytest.mark.parametrize("solver", [exact.policy_iteration, exact.value_iteration])
@pytest.mark.parametrize(
    ("arrays", "layout", "discount", "rewards"),
    [
        (FOREST, None, 0.9, [26.244, 29.484, 33.484]),
        (FOREST, None, 0.96, [74.6496, 78.1056, 82.1056]),
        (FOREST, None, None, [3.24]),
        (SMALL, "actions-first", 0.99, [392.299107, 386.160714]),
        (SMALL, "actions-first", None, [35 / 9]),
        (PUTERMAN, "states-first", 0.95, [-8.57142857, -20]),
    ],
)
def test_the_solvers_give_the_published_optimum(tmp_path, solver, arrays, layout, discount, rewards):
    solution = solver(load_mdp(saved(tmp_path, arrays), discount=discount, layout=layout))
    assert solution.converged
    assert -solution.cost == pytest.approx(np.mean(rewards), rel=1e-7)
    if discount:
        assert (-solution.values).tolist() == pytest.approx(rewards, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "reward"),
    [
        ("FrozenLake-v1", 0.542026),
        ("FrozenLake8x8-v1", 0.414640),
        ("Taxi", 6.327464),
        ("CliffWalking-v1", -12.247898),
    ],
)
def test_gymnasium_tables_have_the_known_value_at_the_start(name, reward):
    assert -exact.policy_iteration(load_mdp(f"gym:{name}", discount=0.99)).cost == pytest.approx(
        reward, abs=1e-6
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("gym:FrozenLke-v1", "did you mean 'FrozenLake-v1'"),
        ("gym:CartPole-v1", "no table P"),
        ("gym:FrozenLake-v1", "give a discount"),
        ("gym:this:Zen-v0", "unknown environment"),
        ("missing.csv", "no such file"),
        ("book.xls", "save the sheet as CSV"),
        ("FrozenLake-v1", "or gym:ID"),
    ],
)
def test_a_wrong_source_exits_2_and_imports_nothing(tmp_path, capsys, source, message):
    assert train("mdp/rpafa2", "--problem.source", source, "--out", tmp_path / "run") == 2
    assert message in capsys.readouterr().err
    assert "this" not in sys.modules
    assert not (tmp_path / "run").exists()


def test_frozen_lake_is_learned_and_lists_only_its_own_states():
    options = {"problem.source": "gym:FrozenLake-v1", "problem.discount": 0.99}
    result = fit("mdp/rpafa2", options=options, budget=3e6)
    assert -result.cost == pytest.approx(0.542026, rel=0.005)
    assert len(result.policy) == len(result.values) == 16


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_random_mdp_is_learned_whatever_the_unit_of_cost(tmp_path, scale):
    random = np.random.default_rng(1)
    arrays = {"P": random.dirichlet(np.full(12, 0.3), (3, 12)), "C": scale * random.random((12, 3))}
    assert -1e-9 < fit(load_mdp(saved(tmp_path, arrays)), budget=5e5).gap < 0.005


@pytest.mark.parametrize("reward", [0.0, 7.0])
def test_equal_rewards_divide_nothing_by_zero(tmp_path, reward):
    result = fit(load_mdp(saved(tmp_path, FOREST, R=np.full(3, reward))), budget=1e4)
    assert result.status != "diverged"
    assert result.cost == pytest.approx(-reward)
    assert np.sum(result.policy, 1) == pytest.approx(1)


def test_a_periodic_chain_is_solved_and_learned(tmp_path):
    cycle = load_mdp(written(tmp_path, HEADER + "0,a,1,1,1\n0,b,1,1,2\n1,a,0,1,5\n1,b,0,1,3\n"))
    costs = exact.policy_iteration(cycle).cost, exact.value_iteration(cycle).cost, fit(cycle, budget=2e4).cost
    assert costs == pytest.approx([2, 2, 2], rel=1e-3)


@pytest.mark.parametrize("rows", ["0,a,0,1,1\n1,a,1,1,2\n", "0,stay,0,1,1\n0,go,1,1,1\n1,stay,1,1,2\n"])
def test_several_recurrent_classes_have_no_single_average_cost(tmp_path, rows):
    with pytest.raises(InputError, match=r"recurrent classes.*no single answer: give a discount"):
        fit(load_mdp(written(tmp_path, HEADER + rows)))


@pytest.mark.slow
def test_a_run_keeps_labels_feasibility_and_terminal_states(tmp_path):
    rows = '<b>x</b>,=1+1,$^$,0.5,1\n<b>x</b>,=1+1,$^$,0.5,3\n<b>x</b>,"a,b",end,1,9\n$^$,"a,b",end,1,4\n'
    source, run = written(tmp_path, HEADER + rows), tmp_path / "run"
    assert (
        train(
            "mdp/rpafa1", "--problem.source", source, "--problem.discount", 0.5, "--budget", 1e5, "--out", run
        )
        == 0
    )
    result = read_json(run)
    assert result["optimum"] == pytest.approx((4 + 4 + 0) / 3)
    assert result["policy"][:2] == [pytest.approx([1, 0], abs=1e-3), [0, 1]]
    assert "States with no rows are terminal: 'end'." in result["notes"]
    table = list(csv.reader((run / "policy.csv").read_text().splitlines()))
    assert table[0] == ["state", "p(=1+1)", "p(a,b)"]
    assert [row[0] for row in table[1:]] == ["<b>x</b>", "$^$", "end"]
    assert "<b>x" not in (run / "report.html").read_text()
    assert load_policy(run)(torch.tensor([1, 1])).tolist() == [1, 1]


def test_gradcheck_passes_where_some_actions_are_infeasible():
    source = Path(__file__).parents[4] / "examples" / "machine.csv"
    assert run_command(gradcheck.command, ["mdp/rpafa2", "--problem.source", str(source)]) == 0


def test_a_reward_at_the_end_of_a_long_corridor_is_found(tmp_path):
    state = np.arange(1500).repeat(2)
    action = np.arange(3000) % 2
    columns = {"state": state, "action": action, "next_state": (state + 2 * action - 1).clip(0, 1499)}
    source = saved(tmp_path, columns, probability=np.ones(3000), reward=np.arange(3000) == 2999)
    solution = exact.policy_iteration(load_mdp(source, discount=0.999))
    assert -solution.values[0] == pytest.approx(1000 * 0.999**1499)


def test_draws_follow_the_table_alone_and_in_blocks(tmp_path):
    law = np.random.default_rng(0).dirichlet(np.ones(7), (2, 7))
    mdp = load_mdp(saved(tmp_path, {"P": law, "C": np.arange(98.0).reshape(2, 7, 7)}))
    generator, state = torch.Generator().manual_seed(0), torch.full((40000,), 3)
    next_state, cost = mdp(state, torch.ones_like(state), generator)
    assert torch.equal(cost, 49.0 + 21 + next_state.double())
    block = mdp.sample(
        state, torch.ones(2, 40000, 3, dtype=torch.int64), 3, generator, common=True
    ).next_state
    assert torch.equal(block[0], block[1])
    apart = mdp.sample(state, torch.ones(1, 40000, 2, dtype=torch.int64), 2, generator, False).next_state[0]
    assert torch.corrcoef(apart.T)[0, 1].abs() < 0.02
    for draws in (next_state, *block[0].T, *apart.T):
        assert (draws.bincount() / 40000).tolist() == pytest.approx(law[1, 3], abs=0.008)


@pytest.mark.parametrize(("state", "action"), [(1, 1), (2, 0), (-1, 0), (0, 2)])
def test_a_pair_without_edges_is_not_simulated(tmp_path, state, action):
    mdp = load_mdp(saved(tmp_path, PUTERMAN), layout="states-first")
    with pytest.raises(InputError, match="not feasible"):
        mdp(torch.tensor([state]), torch.tensor([action]), torch.Generator())


TWO_STATES = HEADER + "0,stay,0,1,1\n0,go,1,1,5\n1,stay,1,1,2\n"


def test_a_state_that_is_marked_terminal_later_costs_nothing(tmp_path):
    mdp = load_mdp(written(tmp_path, TWO_STATES), discount=0.9)
    mdp.terminal = torch.tensor([False, True])
    assert exact.policy_iteration(mdp).values.tolist() == pytest.approx([5, 0])
    assert fit(mdp, budget=2e4).cost == pytest.approx(2.5)


def test_an_action_without_rows_cannot_be_made_feasible(tmp_path):
    mdp = load_mdp(written(tmp_path, TWO_STATES), discount=0.9)
    mdp.feasible = None
    with pytest.raises(InputError, match="feasible in state 1, but has no transitions"):
        exact.policy_iteration(mdp)


@pytest.mark.slow
def test_a_discount_that_is_set_later_goes_into_the_config(tmp_path):
    mdp = load_mdp(written(tmp_path, TWO_STATES), discount=0.5)
    mdp.discount = 0.99
    fit(mdp, budget=2e4, out=tmp_path / "run")
    assert fit(tmp_path / "run" / "config.yaml").optimum == pytest.approx((100 + 200) / 2)
