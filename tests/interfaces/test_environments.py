import math
import multiprocessing
import os
import signal

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

from spsa_torch import Environment, InputError, compare, evaluate
from spsa_torch.interfaces import environment_copies
from spsa_torch.interfaces.spaces import describe_observations, flatten, unflatten
from spsa_torch.problems.environments import examine
from tests.algorithms.search.known import Aim, Menu, learner, trained

SPACES = [
    spaces.Box(-1, 1, (2, 3)),
    spaces.Box(-1, 1, ()),
    spaces.Discrete(4, start=2),
    spaces.MultiDiscrete([[2, 3], [4, 2]], start=[[0, 1], [-1, 0]]),
    spaces.Tuple([spaces.Discrete(3), spaces.Discrete(2)]),
    Menu.observation_space,
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_batches_are_flattened_as_gymnasium_flattens_each_observation(space):
    space.seed(0)
    plain, samples = describe_observations(space), [space.sample() for _ in range(5)]
    expected = torch.tensor(np.array([spaces.flatten(space, sample) for sample in samples])).double()
    stacked = gymnasium.vector.utils.create_empty_array(space, 5)
    stacked = gymnasium.vector.utils.concatenate(space, samples, stacked)
    for batch in (samples, tuple(samples), stacked, expected, unflatten(plain, expected)):
        assert flatten(plain, batch).equal(expected)
    assert flatten(plain, tuple(samples[:2])).equal(expected[:2])  # as many as a Tuple has parts


def test_a_score_is_the_mean_of_a_plain_loop_over_the_same_seeds():
    def lean(seen):
        return (seen[:, 2] > 0).long()

    problem, seeds, returns = Environment("gym:CartPole-v1", {"max_episode_steps": 40}), np.arange(9), []
    env = gymnasium.make("CartPole-v1", max_episode_steps=40)
    for seed in seeds.tolist():
        (seen, _), ended = env.reset(seed=seed), False
        returns.append(0)
        while not ended:
            seen, reward, *ends, _ = env.step(int(seen[2] > 0))
            returns[-1], ended = returns[-1] + reward, any(ends)
    assert min(returns) < max(returns) == 40  # some end, and some are cut off
    played = problem.play(lambda seen, *_: lean(torch.from_numpy(seen))[:, None].numpy(), seeds)
    assert ((-played.costs).tolist(), played.transitions) == (returns, sum(returns))


class Untidy(Aim):
    """Its observations vary in shape, the last is None, and those of all copies may lie in one array."""

    buffer = np.zeros(1)

    def __init__(self, shared):
        super().__init__(steps=4)
        self.shared = shared

    def show(self):
        self.buffer[:] = seen = super().show()
        if self.shared:
            return self.buffer
        return None if self.left == 0 else seen[None] if self.x > 0 else seen


@pytest.mark.parametrize("shared", [False, True])
def test_each_copy_keeps_its_own_observations_however_they_are_returned(shared):
    tidy, untidy = (
        problem.play(lambda seen, *_: 20 + 100 * (seen - 1000), np.arange(9)).costs.tolist()
        for problem in (Environment(Aim, {"steps": 4}), Environment(Untidy, {"shared": shared}))
    )
    assert untidy == tidy


class InADict(Aim):
    """Each observation is a new dict, around one array that all copies share."""

    observation_space, buffer = spaces.Dict(x=Aim.observation_space), np.zeros(1)

    def show(self):
        self.buffer[:] = super().show()
        return {"x": self.buffer}


class CopiedAtTheReset(Untidy):
    def reset(self, **settings):
        seen, info = super().reset(**settings)
        return seen.copy(), info


@pytest.mark.parametrize(("make", "options"), [(InADict, {}), (CopiedAtTheReset, {"shared": True})])
def test_a_shared_buffer_is_noticed_wherever_it_lies(make, options):
    problem = Environment(make, options)
    for _ in range(2):
        assert problem.play(lambda seen, *_: 20 + 500 * (seen - 1000), np.arange(9)).costs.max() < 1e-9


def test_rules_are_compared_on_the_same_episodes():
    table = compare(Aim, {"low": lambda seen: 0 * seen + 19, "high": lambda seen: 0 * seen + 22}, budget=2e3)
    low, high = table["low"].interval
    assert low < 2 * (1 + 25 / 3) < high
    _, (low, high) = table.difference("high", "low")
    assert low < 2 * 3 < high


def test_a_rule_gets_observations_in_their_own_form_and_the_masks():
    def best(seen, mask):
        assert seen["rest"][0].shape[1:] == (2, 2)
        assert mask[:, 0, 2].equal(seen["out"] != 1)
        return torch.stack([mask[:, 0, 2].long(), torch.full_like(seen["out"], 6)], 1)

    low, high = evaluate(Menu, best, budget=500).interval
    assert low < -Menu.best < high


class Doors(Menu):
    """The first part of `Menu` alone. It pays for a masked choice as for any other."""

    action_space = spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        seen, info = super().reset(seed=seed)
        return seen, {"action_mask": info["action_mask"][0]}

    def step(self, action):
        return self.seen, float(action), True, False, {}


def test_a_rule_that_ignores_the_mask_is_refused():
    with pytest.raises(InputError, match=r"the rule chose 1, which info.*forbids"):
        evaluate(Doors, lambda seen: torch.ones_like(seen["out"]), budget=50)


def test_a_tuple_of_masks_is_read_by_observation_unless_it_has_an_array_for_each_part():
    three = [Doors().reset(seed=0)[0]] * 3
    masks = tuple(np.eye(3, dtype=np.int8)[[1, 2, 0]])
    assert learner(Doors, 10).policy()(three, masks).tolist() == [0, 1, -1]
    policy, first, second = learner(Menu, 10).policy(), np.eye(3)[[1, 2]], np.eye(2)[[1, 0]]
    for masks in ((first, second), tuple(zip(first, second, strict=True)), tuple(np.hstack([first, second]))):
        assert policy(three[:2], masks).tolist() == [[0, 6], [1, 5]]


def test_a_module_is_scored_in_the_precision_in_which_it_is_tuned():
    rule = torch.nn.Linear(1, 1)  # float32, and `Aim` shows float64
    rule.load_state_dict({"weight": torch.zeros(1, 1), "bias": torch.tensor([20.0])})
    table = compare(Aim, {"module": rule, "start": learner(Aim, 10, start=rule).policy()}, budget=50)
    assert table["module"].cost == table["start"].cost > 0


def test_processes_change_no_result_and_end_with_the_run():
    before = multiprocessing.active_children()
    alone, apart = (trained("gym:CartPole-v1", 1500, workers=workers, pairs=5) for workers in (1, 2))
    assert apart.controller.weights.equal(alone.controller.weights)
    assert alone.updates > 1
    assert multiprocessing.active_children() == before


def test_an_interrupted_episode_ends_the_processes_and_the_next_one_plays_as_ever():
    def idle(seen, mask, live):
        return np.zeros((len(seen), 1))

    def interrupted(*_):
        raise KeyboardInterrupt

    before, problem, seeds = multiprocessing.active_children(), Environment("gym:CartPole-v1"), np.arange(4)
    problem.workers = 2
    usual = problem.play(idle, seeds).costs
    with pytest.raises(KeyboardInterrupt):
        problem.play(interrupted, seeds)
    assert multiprocessing.active_children() == before
    assert problem.play(idle, seeds).costs.tolist() == usual.tolist()
    problem.close()


def test_an_error_lets_the_copies_in_other_processes_close(tmp_path, monkeypatch):
    class Licensed(Aim):
        def __init__(self):
            super().__init__()
            self.licence = tmp_path / f"{os.getpid()}-{id(self)}"
            self.licence.touch()

        def close(self):
            self.licence.unlink(missing_ok=True)

    monkeypatch.setattr(environment_copies, "_CLOSING_SECONDS", 60)
    problem = Environment(Licensed)
    problem.workers = 2
    with pytest.raises(KeyboardInterrupt):
        problem.play(lambda *_: signal.default_int_handler(0, None), np.arange(4))
    assert not list(tmp_path.iterdir())


class Forgetful(Aim):
    def reset(self, *, seed=None, options=None):
        return super().reset()


class GlobalNoise(Aim):
    def reward(self, action):
        return np.random.random()


@pytest.mark.parametrize("kind", [Forgetful, GlobalNoise])
def test_an_environment_that_ignores_its_seed_gets_a_warning(kind):
    with pytest.warns(UserWarning, match="ignores its seed"):
        assert len(examine(Environment(kind))) == 1
    assert examine(Environment(Aim)) == examine(Environment(Menu)) == []


def changed(**attributes):
    return type("Changed", (Aim,), attributes)


SHARED = Aim()
REFUSED = [
    (lambda: Aim(steps=-1), "has not ended after 20,000 steps"),
    (changed(action_space=spaces.Tuple([spaces.Discrete(2)])), "must be a Box, Discrete"),
    (changed(observation_space=spaces.Sequence(spaces.Discrete(2))), "cannot flatten"),
    (changed(observation_space=spaces.Box(0, 1, (3,))), "reset returned"),
    (changed(reward=lambda *_: math.nan), "not finite"),
    (changed(step=lambda *_: (np.zeros(1), 0.0, True, {})), "terminated, truncated and info"),
    (lambda: SHARED, "a new environment at each call"),
    (lambda: 3, "a single gymnasium.Env"),
    (lambda size: Aim(), "with no arguments"),
    (SHARED, "give a function"),
    ("gym:Pendulm-v1", "did you mean 'Pendulum-v1'"),
]


@pytest.mark.parametrize(("source", "reason"), REFUSED, ids=[reason for _, reason in REFUSED])
def test_an_environment_that_cannot_be_used_is_refused_with_the_reason(source, reason):
    with pytest.raises(InputError, match=reason):
        evaluate(source, lambda seen: 0 * seen + 20, budget=10)


@pytest.mark.parametrize(
    ("rule", "reason"), [(lambda seen: seen, "from .10.0. to"), (lambda _: 20, "of shape")]
)
def test_a_rule_that_leaves_the_space_is_refused(rule, reason):
    with pytest.raises(InputError, match=reason):
        evaluate(Aim, rule, budget=10)
