"""The time and memory of coupled-ac, on one core.

    python benchmarks/vector_speed.py [growth] [memory] [ranks] [ppo] [--ppo-seconds S]

ppo needs stable-baselines3. It runs each of a few settings for up to S seconds, and the best on further seeds.
"""

import argparse
import itertools
import subprocess
import sys
import time

import numpy as np
import torch
from harness import Targets, cpu_seconds, measure_python
from vector_quality import exact, shipped

from spsa_torch import fit
from spsa_torch.algorithms.base import UNLIMITED
from spsa_torch.algorithms.vector.coupled import CoupledActorCritic
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.optim import Box
from spsa_torch.options.vector.coupled import CoupledOptions
from spsa_torch.training.run import one_thread

SEEDS = (0, 1, 2)
PPO_SETTINGS = [
    {"learning_rate": 1e-3, "gamma": 0.95, "gae_lambda": 0.8, "n_epochs": 4},
    {"learning_rate": 3e-3, "gamma": 0.98, "gae_lambda": 0.9, "n_epochs": 4},
    {"learning_rate": 3e-4, "gamma": 0.99, "gae_lambda": 0.95, "n_epochs": 10},  # its own defaults
]


class Drift(VectorSimulator):
    """A linear system of any size. Each row of a batch can be made to take some microseconds of work."""

    def __init__(self, size, microseconds=0):
        super().__init__(Box(-1, 1))
        self.size, self.microseconds = size, microseconds

    def initial_state(self, count, generator):
        return torch.randn(count, self.size, generator=generator, device=self.device)

    def forward(self, state, action, generator):
        until = time.thread_time() + 1e-6 * self.microseconds * len(state)
        while time.thread_time() < until:
            pass
        after = 0.5 * state + action.float() + self.initial_state(len(state), generator)
        return after, after.square().mean(1)


def growth(targets):
    sizes = (10, 30, 100)
    learners = [CoupledActorCritic(Drift(size), CoupledOptions(), 0, 10**9) for size in sizes]

    def sixteen_updates(learner):
        until = learner.updates + 16
        while learner.updates < until:
            learner.step()

    times = cpu_seconds(*(lambda each=each: sixteen_updates(each) for each in learners), repeats=2)
    for size, seconds in zip(sizes, times, strict=True):
        targets.note(f"An update with {size} entries", 1000 * seconds / 16, " ms")
    targets.at_most("With 100 entries, over that with 10", times[2] / times[0], 10)


def memory(targets):
    imports = "import spsa_torch.training.fit, spsa_torch"
    runs = [f"; spsa_torch.fit('stock/lost-sales', budget={budget})" for budget in (5e5, 3e6)]
    alone, short, long = (measure_python(["-c", imports + run])[1] for run in ("", *runs))
    targets.at_most("Memory above the imports', at 3·10⁶ transitions", long - alone, 500, " MB")
    targets.at_most("Memory at 3·10⁶ transitions, over that at 5·10⁵", long / short, 1.05)


def ranks(targets):
    seconds = []
    for count in (1, 2):
        torchrun = ["-m", "torch.distributed.run", "--master-addr=127.0.0.1", f"--nproc-per-node={count}"]
        output = subprocess.check_output([sys.executable, *torchrun, __file__, "--one-rank"], text=True)
        seconds.append(float(output.split()[-1]))
    targets.at_least("Two ranks' speed over one's, at 100 µs a transition", seconds[0] / seconds[1], 1.6)


def one_rank():
    result = fit(Drift(4, microseconds=100), budget=1.5e5, options={"pairs": 512}, progress=False)
    print(f"{result.seconds}\n", end="", flush=True)  # one write, or the ranks' lines could run together


def ppo(targets, seconds):
    for name in ("stock/lost-sales", "network/criss-cross"):
        problem = shipped(name)()
        model = problem.exact_model()
        problem.exact_model = lambda model=model: model  # so that its optimum is found once
        CoupledActorCritic(problem, CoupledOptions(), 0, 10**5).advance(10**5)  # torch's first calls are slow
        ours = [time_to_one_per_cent(our_curve(problem, seed, seconds)) for seed in SEEDS]
        first = [time_to_one_per_cent(ppo_curve(problem, each, 0, seconds)) for each in PPO_SETTINGS]
        best = PPO_SETTINGS[np.argmin(first)]
        theirs = [
            min(first),
            *(time_to_one_per_cent(ppo_curve(problem, best, k, seconds)) for k in SEEDS[1:]),
        ]
        for method, times in (("coupled-ac", ours), ("PPO", theirs)):
            each = ", ".join(f"{spent:.1f}" for spent in times)
            targets.note(f"{name}: {method} within 1%, median CPU time of {each}", np.median(times), " s")
        if np.isfinite(np.median(ours)):
            floor(targets, name, problem, np.median(ours))
        bound = ", at least (PPO did not get there)" * bool(np.median(theirs) > seconds)
        sooner = min(np.median(theirs), seconds) / np.median(ours)
        targets.at_least(f"{name}: times sooner within 1%{bound}", sooner, 20)


def floor(targets, name, problem, seconds):
    """What a run's transitions would take with no overhead and no learning: in large batches, under its policy."""
    learner = trained(problem, 0, seconds)
    state, policy = learner.pool.state.repeat(4, 1), learner.actor.frozen()
    with torch.no_grad():
        (batch,) = cpu_seconds(
            lambda: problem(state, policy(state, None, problem.feasible(state)), learner.generator),
            repeats=50,
        )
    name += f": simulator and policy alone, for its {learner.transitions} transitions in {learner.updates} updates"
    targets.note(name, batch / len(state) * learner.transitions, " s")


def trained(problem, seed, seconds):
    learner, began = CoupledActorCritic(problem, CoupledOptions(), seed, UNLIMITED), time.process_time()
    while not learner.finished:
        learner.step()
        learner.time_share = (time.process_time() - began) / seconds
    return learner


def checks(seconds):
    """The CPU times at which either method is scored."""
    return [spent for spent in 0.5 * 1.3 ** np.arange(40) if spent <= seconds]


def time_to_one_per_cent(curve):
    """From CPU times and gaps: the first time at which the gap is under 1%, and still is at the next."""
    for (spent, gap), (_, later) in itertools.pairwise(curve):
        if max(gap, later) < 0.01:
            return spent
    return np.inf


def our_curve(problem, seed, seconds):
    """A run of its own for each time, since the gains are planned by the time limit. No option is set."""
    for limit in checks(seconds):
        began = time.process_time()
        learner = trained(problem, seed, limit)
        yield time.process_time() - began, exact()(problem, learner.policy())


def ppo_curve(problem, settings, seed, seconds):
    """The CPU times and gaps of PPO's greedy policy along one run. It gets the batched simulator too."""
    from gymnasium import spaces
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize

    ordered = isinstance(problem.actions, Box)

    def decoded(state, action):
        if ordered:
            return ((action.double() + 1) / 2 * problem.actions.high).round()
        mask = problem.feasible(state)  # a choice with no jobs gives way to one that has some
        return torch.where(mask.gather(2, action[..., None])[..., 0], action, mask.int().argmax(2))

    class Batched(VecEnv):
        generator = torch.Generator().manual_seed(seed)
        get_attr = lambda self, name, indices=None: [None] * self.num_envs  # noqa: E731
        close = set_attr = env_method = env_is_wrapped = lambda self, *arguments, **options: None

        def reset(self):
            self.state = problem.initial_state(self.num_envs, self.generator)
            return self.state.float().numpy()

        def step_async(self, actions):
            self.action = torch.from_numpy(actions)

        def step_wait(self):
            self.state, cost = problem(self.state, decoded(self.state, self.action), self.generator)
            ended = (torch.rand(self.num_envs, generator=self.generator) < 1 / 500).numpy()
            infos, last = [{} for _ in ended], self.state.float().numpy()
            for row in ended.nonzero()[0]:
                infos[row] = {"terminal_observation": last[row], "TimeLimit.truncated": True}
                self.state[row] = 0
            return self.state.float().numpy(), -cost.numpy(), ended, infos

    actions = spaces.Box(-1, 1, (1,)) if ordered else spaces.MultiDiscrete(problem.actions.counts)
    env = VecNormalize(Batched(128, spaces.Box(0, np.inf, (problem.size,)), actions), gamma=settings["gamma"])
    torch.manual_seed(seed)
    np.random.seed(seed)  # PPO shuffles with it
    agent = PPO(
        "MlpPolicy", env, n_steps=32, batch_size=512, policy_kwargs={"log_std_init": -1.5}, **settings
    )
    if ordered:
        torch.nn.init.constant_(
            agent.policy.action_net.bias, -0.6
        )  # an order of 4, which does not flood the shop

    def rule(state):
        action = agent.predict(env.normalize_obs(state.numpy()), deterministic=True)[0]
        return decoded(state, torch.from_numpy(action))

    spent = 0.0
    for limit in checks(seconds):
        if spent >= limit:  # an iteration has passed two checks
            continue
        while spent < limit:
            agent.lr_schedule = lambda _, left=1 - spent / seconds: left * settings["learning_rate"]
            began = time.process_time()
            agent.learn(128 * 32, reset_num_timesteps=False)
            spent += time.process_time() - began
        yield spent, exact()(problem, rule)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["growth", "memory", "ranks", "ppo"])
    parser.add_argument("--ppo-seconds", type=float, default=200.0)
    parser.add_argument("--one-rank", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one_rank:
        return one_rank()
    targets = Targets()
    parts = {
        "growth": growth,
        "memory": memory,
        "ranks": ranks,
        "ppo": lambda to: ppo(to, arguments.ppo_seconds),
    }
    for part in arguments.parts:
        parts[part](targets)
    targets.finish()


if __name__ == "__main__":
    with one_thread():
        main()
