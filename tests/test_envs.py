import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

from spsa_torch import Choices, InputError, exact, load_mdp
from spsa_torch.envs import SimulatorEnv, VectorSimulatorEnv
from tests.closed_forms import Corridor, Regulator
from tests.tabular import AgeReplacement, Repair, Season


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized", "ignore:.*observation space m.*infinity")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("FlowControl", {}),
        ("FlowControl", {"actions": 5, "sources": 2, "buffer": 9}),
        ("Abr", {}),
        ("Abr", {"backward_delay": [2, 6], "levels": 4, "learn_target": True}),
        ("Parking", {}),
        ("Routing", {}),
        ("LostSales", {"lead_time": 2}),
        ("DualSourcing", {}),
        ("CrissCross", {"idling": True}),
        ("Reentrant", {}),
    ],
)
def test_the_shipped_problems_pass_check_env(name, options):
    check_env(gymnasium.make(f"spsa_torch/{name}-v0", **options).unwrapped)


def mean_cost(env, policy, steps):
    """Per step, and per episode."""
    (observation, _), total, episodes = env.reset(seed=0), 0.0, 0
    for _ in range(steps):
        observation, reward, terminated, _, _ = env.step(policy(observation))
        total, episodes = total - reward, episodes + terminated
        if terminated:
            observation, _ = env.reset()
    return total / steps, total / max(episodes, 1)


@pytest.mark.slow
def test_the_flow_queue_costs_what_its_exact_model_says():
    env = gymnasium.make("spsa_torch/FlowControl-v0", buffer=10).unwrapped
    best = exact.policy_iteration(env.simulator)
    assert mean_cost(env, lambda state: best.actions[state].numpy(), 2000)[0] == pytest.approx(
        best.cost, rel=0.06
    )


@pytest.mark.slow
def test_a_multilevel_policy_on_the_observations_is_the_abr_node():
    env = gymnasium.make("spsa_torch/Abr-v0", target=2, buffer=6, levels=3, backward_delay=2).unwrapped
    rates = torch.tensor([2.0, 0.8, 0.1], dtype=torch.float64)
    policy = env.node.policy(rates)
    cost, _ = mean_cost(env, lambda readings: policy(torch.from_numpy(readings)).numpy(), 4000)
    assert cost == pytest.approx(float(env.node.exact_cost(rates)), rel=0.06)


def test_parking_at_the_first_free_space_costs_what_it_should():
    env = gymnasium.make("spsa_torch/Parking-v0", spaces=2, free_probability=0.5, garage_cost=8)
    assert mean_cost(env, lambda _: 1, 2000)[1] == pytest.approx(2 / 2 + 1 / 4 + 8 / 4, rel=0.08)


def test_an_episode_ends_at_a_terminal_state():
    env = SimulatorEnv(load_mdp("gym:CliffWalking-v1", discount=0.99))
    assert env.reset(seed=0)[0] == 36
    assert [env.step(action)[1:3] for action in [0, *[1] * 11, 2]] == [(-1, False)] * 12 + [(-1, True)]
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


def test_an_infeasible_action_is_masked_and_replaced_by_the_nearest():
    env = SimulatorEnv(Repair(Choices(3), feasible=[[True, True, False]] * 8, start=torch.eye(8)[0]))
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [1, 1, 0]
    assert env.step(2)[1] == -(6 * 0.5**2 + 0.5)


def test_wrong_actions_and_options_are_refused():
    for problem, action in [
        (Repair(), [np.nan]),
        (Repair(), [0, 1]),
        (Repair(Choices(3)), 3),
        (Repair(Choices(3)), 0.5),
    ]:
        (env := SimulatorEnv(problem)).reset()
        with pytest.raises(InputError, match="is not in"):
            env.step(action)
    with pytest.raises(InputError, match="did you mean 'buffer'"):
        gymnasium.make("spsa_torch/FlowControl-v0", bufer=3)


def test_a_vector_episode_ends_at_the_horizon_and_shows_the_period():
    env = VectorSimulatorEnv(Regulator(horizon=2))
    assert env.reset(seed=0)[0].tolist() == [1, 0]
    first, second = env.step([2.0]), env.step([0.0])
    assert (first[0][1], *first[1:3]) == (1, -5, False)
    assert second[1:3] == (-(first[0][0] ** 2), True)


def test_a_vector_choice_that_is_not_allowed_becomes_the_nearest_that_is():
    env = VectorSimulatorEnv(Corridor())
    (observation, info), terminated = env.reset(seed=1), False
    while not terminated:
        even = observation[0] % 2 == 0
        assert info["action_mask"].tolist() == [1, 1, even]
        observation, reward, terminated, _, info = env.step(2)
        assert reward == -1 - even
    assert observation[0] == 0


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized", "ignore:.*not having a spec")
def test_a_table_s_horizon_is_observed_and_ends_the_episode():
    env = SimulatorEnv(Season(seats=5, horizon=3))
    check_env(env)
    assert env.reset(seed=0)[0].tolist() == [5, 0]
    steps = [env.step([1.0]) for _ in range(3)]
    assert [(step[0][1], step[2]) for step in steps] == [(1, False), (2, False), (3, True)]


def test_a_table_s_durations_are_in_the_info():
    env = SimulatorEnv(AgeReplacement())
    assert env.reset(seed=0)[1] == {}
    steps = [env.step([0.8]) for _ in range(20)]
    assert {(step[1], step[4]["duration"] == 0.8) for step in steps} == {(-1, True), (-5, False)}


@pytest.mark.parametrize(("name", "order"), [("LostSales", [3]), ("DualSourcing", [3, 1])])
def test_whole_orders_may_come_in_floating_point_as_a_policy_gives_them(name, order):
    env, results = gymnasium.make(f"spsa_torch/{name}-v0"), []
    for action in (np.array(order), np.array(order, dtype=np.float64)):
        env.reset(seed=0)
        results.append(env.step(action)[0].tolist())
    assert results[0] == results[1]
    with pytest.raises(InputError, match="is not in"):
        env.step(np.array(order) + 0.5)
