"""Policy search on Gymnasium's tasks with no option set, and Stable-Baselines3's PPO for the same time.

    python -m benchmarks.search_quality [--seeds 0 1 2 3 4] [--ppo] [--seconds S] [TASK ...]

Pin it to one core. Each policy is scored by a plain loop over 100 episodes, whose seeds no learner has seen.
"""

import argparse
import time

import gymnasium
import numpy as np
import torch

from benchmarks.harness import Targets
from spsa_torch import fit

# The seconds, and the return that the worst seed should reach.
TASKS = {
    "CartPole-v1": (30, 495),
    "Pendulum-v1": (180, -170),
    "Acrobot-v1": (180, -85),
    "MountainCarContinuous-v0": (180, 90),
}
EPISODES = 100


def mean_return(task, act, seed, episodes):
    """`act` maps a list of observations to their actions."""
    envs = [gymnasium.make(task) for _ in range(episodes)]
    live = {env: env.reset(seed=2**31 + 1000 * seed + k)[0] for k, env in enumerate(envs)}
    total = 0.0
    while live:
        for env, action in zip(list(live), act(list(live.values())), strict=True):
            live[env], reward, terminated, truncated, _ = env.step(action)
            total += reward
            if terminated or truncated:
                del live[env]
    return total / episodes


def search(task, seconds, seed):
    result = fit(f"gym:{task}", seconds=seconds, seed=seed, score_budget=100, progress=False)
    return lambda seen: result.policy_module(seen).numpy(), result.transitions


def ppo(task, seconds, seed):
    """Its default settings, on 8 copies with standardised observations and rewards, as its authors advise."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    envs = VecNormalize(make_vec_env(lambda: gymnasium.make(task), 8, seed))
    model = PPO("MlpPolicy", envs, n_steps=2048 // 8, seed=seed, device="cpu")
    end = time.process_time() + seconds
    model.learn(10**9, callback=lambda *_: time.process_time() < end)
    return lambda seen: model.predict(envs.normalize_obs(np.array(seen)), deterministic=True)[
        0
    ], model.num_timesteps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--seconds", type=float, help="for tasks other than the four")
    parser.add_argument("--episodes", type=int, default=EPISODES)
    parser.add_argument("--ppo", action="store_true", help="run PPO in place of policy search")
    parsed, targets = parser.parse_args(), Targets()
    torch.set_num_threads(1)
    for task in parsed.tasks:
        seconds, target = (parsed.seconds, None) if parsed.seconds else TASKS.get(task, (180, None))
        learn, returns = ppo if parsed.ppo else search, []
        for seed in parsed.seeds:
            act, transitions = learn(task, seconds, seed)
            returns.append(mean_return(task, act, seed, parsed.episodes))
            name = f"{task}, {learn.__name__}, seed {seed}, {seconds:g} s, {transitions:,} steps"
            targets.note(name, returns[-1])
        if target is not None and not parsed.ppo:
            targets.at_least(f"{task}: the worst seed's return", min(returns), target)
    targets.finish()


if __name__ == "__main__":
    main()
