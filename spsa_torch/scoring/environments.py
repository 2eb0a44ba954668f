"""Scores policies on a Gymnasium environment, by fresh episodes. The cost is the return, negated."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spsa_torch._errors import InputError
from spsa_torch.interfaces.environments import Actor, Environment, rule_actor
from spsa_torch.interfaces.randomness import derive_seed, stream
from spsa_torch.interfaces.user_code import described, global_randomness
from spsa_torch.policies.search import EnvironmentPolicy
from spsa_torch.problems.environments import examine
from spsa_torch.reporting.curves import History
from spsa_torch.reporting.figures import Figure, Lines, Series, Table
from spsa_torch.scoring.base import Optimum, Score, Scorer
from spsa_torch.scoring.comparison import PathCosts

_HURRIED_EPISODES, _FIRST_EPISODES, _TOGETHER, _MOST_EPISODES = 2, 8, 32, 20_000
_SHOWN_STEPS, _SHOWN_PARTS, _SHOWN_ENTRIES = 1000, 6, 64


class EnvironmentScorer(Scorer[Environment, EnvironmentPolicy]):
    def __init__(self, problem: Environment, seed: int, exploration: float = 0.0) -> None:
        super().__init__(problem, seed, exploration)
        self._returns = np.zeros(0)  # of the policy that was scored last
        self._shown: tuple[EnvironmentPolicy, np.ndarray, np.ndarray] | None = None

    def check_problem(self, common_random_numbers: bool) -> list[str]:
        return examine(self.problem)

    def optimum(self) -> Optimum | None:
        return None

    def cost(self, policy: EnvironmentPolicy) -> float | None:
        """None: the method plays its policy beside the probes, and that gives the curve for nothing."""
        return None

    def default_budget(self, trained: int) -> int:
        return max(trained // 20, 2 * 10**4)

    def score(self, policy: EnvironmentPolicy, budget: int) -> Score:
        rules, first = {"": (policy, "the policy")}, _HURRIED_EPISODES if self.hurried else _FIRST_EPISODES
        sample = episode_costs(self.problem, rules, budget, derive_seed(self.seed, "score"), first)
        self._returns, score = -sample[""].values, sample[""].score()
        assert score.interval is not None
        metrics = {"return": -score.cost, "return_interval": [-end for end in reversed(score.interval)]}
        return dataclasses.replace(score, metrics=metrics | {"scored_episodes": len(self._returns)})

    def savings(self, policy: EnvironmentPolicy, other: EnvironmentPolicy, budget: int) -> np.ndarray:
        rules = {"policy": (policy, "the policy"), "other": (other, "the start")}
        costs = episode_costs(self.problem, rules, budget, derive_seed(self.seed, "savings"))
        return costs["other"].values - costs["policy"].values

    def policy_table(self, policy: EnvironmentPolicy) -> Table:
        """One episode: at each step, the flattened observation and the action."""
        seen, actions = self._episode(policy)
        seen = seen[:, :_SHOWN_ENTRIES]
        columns = [f"observation {k}" for k in range(seen.shape[1])]
        columns += [f"action {k}" for k in range(actions.shape[1])]
        rows = zip(seen.tolist(), actions.tolist(), strict=True)
        return Table(["step", *columns], [[step, *own, *action] for step, (own, action) in enumerate(rows)])

    def figures(
        self, policy: EnvironmentPolicy, values: Tensor | None, history: History
    ) -> dict[str, Figure]:
        actions, returns = self._episode(policy)[1].T[:_SHOWN_PARTS], np.sort(self._returns)
        parts = [Series(f"action {k}", np.arange(len(part)), part, "steps") for k, part in enumerate(actions)]
        shares = 100 * (np.arange(len(returns)) + 0.5) / max(len(returns), 1)
        spread = [Series("learned", shares, returns)]
        return {
            "returns": Lines(
                f"The returns of {len(returns):,} fresh episodes", "percentile", "return", spread
            ),
            "episode": Lines("The actions of one episode", "step", "action", parts),
        }

    def close(self) -> None:
        self.problem.close()

    def _episode(self, policy: EnvironmentPolicy) -> tuple[np.ndarray, np.ndarray]:
        """Observations and actions, a row for each step."""
        if self._shown is not None and self._shown[0] is policy:
            return self._shown[1:]
        act, steps = actor_of(self.problem, policy, "the policy"), []

        def recorded(seen: np.ndarray, mask: np.ndarray | None, live: np.ndarray) -> np.ndarray:
            action = act(seen, mask, live)
            steps.append((seen[0].copy(), self.problem.actions.native(action).ravel()))
            return action

        self.problem.play(recorded, np.array([derive_seed(self.seed, "episode") // 2]), _SHOWN_STEPS)
        seen, actions = zip(*steps, strict=True)
        self._shown = policy, np.array(seen), np.array(actions)
        return self._shown[1:]


def episode_costs(
    problem: Environment,
    rules: Mapping[str, tuple[Any, str]],
    budget: int,
    seed: int,
    first: int = _FIRST_EPISODES,
) -> dict[str, PathCosts]:
    """About `budget` transitions under each rule, which comes with its name for messages. All get the same seeds."""
    actors = {name: actor_of(problem, *rule) for name, rule in rules.items()}
    costs: dict[str, list[np.ndarray]] = {name: [] for name in rules}
    rng, count, episodes, spent = np.random.default_rng(seed), first, 0, 0
    with torch.no_grad(), global_randomness(stream(seed, "rules")):  # for rules that draw their actions
        while count > 0:
            seeds = rng.integers(2**31, size=count)
            played = {name: problem.play(actor, seeds) for name, actor in actors.items()}
            for name, own in played.items():
                assert own.costs is not None
                costs[name].append(own.costs)
            episodes, spent = episodes + count, spent + max(own.transitions for own in played.values())
            count = min(_TOGETHER, (budget - spent) * episodes // spent, _MOST_EPISODES - episodes)
    return {name: PathCosts(np.concatenate(own)) for name, own in costs.items()}


def actor_of(problem: Environment, rule: Callable[..., Any], name: str) -> Actor:
    if not callable(rule):
        raise InputError(
            f"{name} must be a function from a batch of observations to actions, got {described(rule)}"
        )
    if not isinstance(rule, EnvironmentPolicy):
        return rule_actor(problem, rule, name)
    if (rule.layout.observations, rule.layout.actions) != (problem.observations, problem.actions):
        raise InputError(f"{name} was learned with other observations or actions than this environment has")

    def actor(seen: np.ndarray, mask: np.ndarray | None, live: np.ndarray) -> np.ndarray:
        masks = None if mask is None else torch.from_numpy(mask)
        return rule.decide(torch.from_numpy(seen), None, masks).numpy(force=True)

    return actor
