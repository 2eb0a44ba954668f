"""Policy search: SPSA on a policy's weights w, with whole episodes as its measurements.

An update plays the probes w ± cΔₖ for random signs Δₖ, each pair on a seed of its own, and steps by

    w ← w − η · c · meanₖ(Δₖ · dₖ) / rms(d),   where dₖ is the pair's difference in cost, somewhat compressed.

So neither the costs' unit nor the width c changes the step's size beside c. `SearchGains` has the rules for c and η,
and `Restarts` those for leaving a local optimum. The policy that is handed over is an average of the latest weights,
unless one from the `Shortlist` proves better.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError
from spsa_torch.algorithms.base import Algorithm, Diagnostics
from spsa_torch.algorithms.search import jumps
from spsa_torch.algorithms.search.gains import SearchGains
from spsa_torch.algorithms.search.players import Batch, Played, player_of
from spsa_torch.algorithms.search.restarts import Restarts
from spsa_torch.algorithms.search.shortlist import Shortlist, State
from spsa_torch.optim import SPSA
from spsa_torch.options.search import PolicySearchOptions
from spsa_torch.policies.controllers import Controller, OwnController, ProductNetwork
from spsa_torch.policies.search import SearchPolicy

_SCALING_EPISODES, _SCORING_EPISODES = 8, 64
_REFERENCE_EVERY = 4  # pairs, for each episode of the averaged policy itself
_FEWEST_PAIRS, _USUAL_PAIRS, _MOST_PAIRS = 4, 16, 128
_MOST_ENTRIES = 2**18  # of all the directions, where there are more than usual
# The batches for which a run should have room, with the pairs of a descent and with those of the start.
_UPDATES, _LADDER_BATCHES = 60, 20
_AMPLE_UPDATES = 1000  # which restarts need; with room for more, an update gets more pairs
_FORGETTING = 5  # in the scaling, a search's nth update weighs about n to this power
_TRIAL_EPISODES = 96
_LEAST_TRIAL, _MOST_TRIAL = 0.03, 0.12  # shares of the run


class PolicySearch(Algorithm):
    """A step plays one batch. `plan` says which and `learn` takes its outcome, so that ranks can share the playing.

    The stages are "scale" (first observations), "width" (first probes), "descend", "score" (a search has ended) and,
    for a rule with few parameters, "scan" (random jumps) and "confirm" (the best of them, on fresh seeds). In any of
    them, the last batches of a run go to the `Shortlist`'s trial.
    """

    problem: nn.Module
    follows_clock = True
    common_random_numbers = True
    saved = (
        "stage", "batches", "age", "last_cost", "reference_cost", "masked", "from_start", "informative", "candidates",
        "episode_length", "_last_share", "_share_of_step",
    )  # fmt: skip

    def __init__(
        self, problem: nn.Module, options: PolicySearchOptions, seed: int, budget: int | None
    ) -> None:
        super().__init__(problem, seed)
        self.options, self.player = options, player_of(problem, options, seed)
        self.usual_pairs = options.pairs or _USUAL_PAIRS
        self.ranks = 1  # each needs a seed of every batch
        self.budget = budget or self.player.default_budget
        self.play: Callable[[Batch, float], Played] = self._play_here
        self.batches = self.age = self.informative = 0
        self.last_cost = 1  # the transitions of the last batch
        self.episode_length = 0.0  # the mean transitions of an episode, lately
        self.reference_cost = math.nan
        self.masked = self.from_start = False
        self.candidates = torch.zeros(0)  # the weights of the jumps that await their test
        self._last_share = self._share_of_step = 0.0
        self._use(self.player.module)

    def _use(self, module: nn.Module | None) -> None:
        """Begin with the user's module, or else the network. The controller's own weights are the average."""
        layout, seed = self.player.layout, self._seeds(1)[0]
        self.controller: Controller = (
            ProductNetwork(layout) if module is None else OwnController(layout, module)
        )
        self.weights = self.controller.first_weights(self.generator)
        self.controller.to(self.player.device).weights.copy_(self.weights)
        widens = self.player.serial and not self.options.pairs
        room = min(_MOST_ENTRIES // len(self.weights), _MOST_PAIRS) if widens else 0
        self.most_pairs = pairs = max(self.usual_pairs, room)
        self.spsa = SPSA([self.weights], 1.0, 1.0, directions_per_step=pairs, distributed=False, seed=seed)
        self.gains = SearchGains(self.options.perturbation, own=module is not None)
        self.restarts, self.shortlist = Restarts(self._seeds(1)[0]), Shortlist()
        self.stage = "scale" if module is None else "width"
        self._next_seed = self._seeds(1)[0]

    # The recursion

    def step(self) -> None:
        self._share_of_step, self._last_share = self.time_share - self._last_share, self.time_share
        progress = self.progress
        self.learn(self.play(self.plan(progress), progress), progress)

    def plan(self, progress: float) -> Batch:
        """The next batch. It depends on the state and on `progress` alone."""
        average, most = self.controller.weights.cpu(), self.budget - self.transitions
        if self._closing(progress):
            return self._trial(progress, most)
        if self.stage == "score":
            seeds = np.random.default_rng(self.restarts.seed).integers(2**31, size=_SCORING_EPISODES)
            return Batch.of(average.expand(1, len(seeds), -1), seeds.tolist(), most)
        seeds = np.random.default_rng(self._next_seed).integers(2**31, size=self._pairs(progress))
        if self.stage == "confirm":
            rows = torch.cat([self.candidates, average[None]])
            return Batch.of(rows[:, None].expand(-1, len(seeds), -1), seeds.tolist(), most)
        probes = self._jumps() if self.stage == "scan" else self._probes(progress)[:, : len(seeds)]
        if self.stage == "scale":
            count = max(_SCALING_EPISODES, self.ranks)
            return Batch.of(probes[:1, :count], seeds[:count].tolist(), most)
        batch = Batch.of(torch.cat([probes, average.expand_as(probes[:1])]), seeds.tolist(), most)
        if self.stage == "descend":
            batch.wanted[2] = np.arange(len(seeds)) % _REFERENCE_EVERY == 0
        return batch

    def learn(self, outcome: Played, progress: float) -> None:
        closing = self._closing(progress)
        self.batches, self.transitions = self.batches + 1, self.transitions + outcome.transitions
        if (costs := outcome.costs) is None:  # the budget has run out
            self.last_cost = self.budget - self.transitions + 1
            return
        self.last_cost, self.masked = outcome.transitions, self.masked or outcome.masked
        if closing:
            excess = [paired_differences(costs[[row, -1]]) for row in range(len(costs) - 1)]
            self.shortlist.record(np.array(excess))
            self._next_seed = self._seeds(1)[0]
            return
        self.shortlist.seeds = 0
        self.episode_length = outcome.transitions / int(np.count_nonzero(~np.isnan(costs)))
        if self.stage in ("score", "confirm"):  # the next batch is an ordinary one, and smaller
            self.last_cost = min(self.last_cost, math.ceil(2 * self.usual_pairs * self.episode_length))
        if self.stage == "score":
            self._end_search(float(costs.mean()), progress)
            return
        if self.stage == "descend":
            self._descend(costs, progress)
        elif self.stage in ("scan", "confirm"):
            self._try_jumps(costs, progress)
        else:
            if self.stage == "width" and not self.gains.rung:
                self.shortlist.offer("start", float(costs[2].mean()), self.controller.state_dict())
            self.move(np.zeros(self.most_pairs), 0.0)
            # Where all scores start at 0, probes of any width make much the same choices, so none is ruled out.
            blind = bool(self.controller.layout.actions.counts) and not self.gains.own
            found = self.stage == "width" and self.gains.try_first_width(1.0 if blind else _successes(costs))
            self.stage = "descend" if found else "width"
        if isinstance(self.controller, ProductNetwork):
            self._rescale(self.controller, torch.from_numpy(outcome.moments).to(self.player.device))

    def _rescale(self, network: ProductNetwork, sums: Tensor) -> None:
        """Standardise by the latest observations, and rewrite the weights so that the policy acts as before.

        Early probes can stray a hundred times as far as a good policy, and would otherwise set the scale for good.
        """
        before = network.moments.clone()
        network.observed(sums, kept=(self.age + 1) / (self.age + 1 + _FORGETTING))
        if self.age or self.gains.own:  # a new network's hidden units are meant for whatever scale is found
            for weights in (network.weights, self.weights):
                weights.copy_(network.weights_of({"weights": weights, "moments": before}))

    def _descend(self, costs: np.ndarray, progress: float) -> None:
        references = costs[2, ~np.isnan(costs[2])]
        self._note_costs(float(references.mean()), costs[:2], progress)
        differences, width = paired_differences(costs), self.gains.width(progress)
        differences, spread = self.gains.normalised(differences, self.options.robust), differences.any()
        rate = self._step(progress, len(differences)) * width**2
        self.move(differences, rate)
        self.updates, self.age = self.updates + 1, self.age + 1
        self.informative += bool(spread)
        window = min(self.age, self.gains.window(progress))
        self.controller.weights.lerp_(self.weights.to(self.player.device), 1 / window)

        self.gains.adapt(_successes(costs), not spread, progress)
        if self.restarts.search_ends(references, self.age, progress, self.gains.began_too_wide):
            self.stage = "score"
        elif self.controller.few and jumps.scan_is_due(self.age, progress):
            self.stage = "scan"

    def _note_costs(self, cost: float, probe_costs: np.ndarray, progress: float) -> None:
        """Take in what the averaged policy and the probes have just cost, before the weights move."""
        state = self.controller.state_dict()
        if math.isfinite(cost):
            known = math.isfinite(self.reference_cost) and self.age > 0
            self.reference_cost = self.reference_cost + (cost - self.reference_cost) / 3 if known else cost
            self.shortlist.offer("average", max(cost, self.reference_cost), state)
        row, column = divmod(int(probe_costs.argmin()), probe_costs.shape[1])
        if (least := float(probe_costs[row, column])) < self.shortlist.costs.get("probe", math.inf):
            self.shortlist.offer("probe", least, state | {"weights": self._probes(progress)[row, column]})

    def _step(self, progress: float, pairs: int) -> float:
        return self.options.learning_rate * self.gains.step(progress, pairs, len(self.weights))

    def _episode_share(self, progress: float) -> float:
        """The share of the run that an episode takes."""
        return self.episode_length * progress / max(self.transitions, 1)

    def _pairs(self, progress: float) -> int:
        """A short run gets further by more updates with fewer pairs. In a long one, more pairs cost less for each."""
        if self.options.pairs or self.stage not in ("width", "descend") or not self._episode_share(progress):
            return self.usual_pairs
        in_all = 1 / ((2 + 1 / _REFERENCE_EVERY) * self._episode_share(progress))
        descending = self.stage == "descend"
        pairs = min(in_all / (_UPDATES if descending else _LADDER_BATCHES), self.usual_pairs)
        pairs = max(pairs, descending * in_all / _AMPLE_UPDATES, _FEWEST_PAIRS)
        return min(max(2 * round(pairs / 2), self.ranks), self.most_pairs)  # two ranks then get equal shares

    def _probes(self, progress: float) -> Tensor:
        """w + cΔₖ in the first row, and w − cΔₖ in the second."""
        self.spsa.param_groups[0]["perturbation"] = self.gains.width(progress)
        return self.spsa.ask()[0].unflatten(0, (-1, 2)).transpose(0, 1)

    def _jumps(self) -> Tensor:
        sizes = self.controller.sizes().cpu().clamp_min(self.gains.current)
        moves = jumps.draw_jumps(sizes, self.usual_pairs, self._next_seed)
        return self.controller.weights.cpu() + torch.stack([moves, -moves])

    def _try_jumps(self, costs: np.ndarray, progress: float) -> None:
        scanned, self.stage = self.stage == "scan", "scan" if jumps.only_jumps(progress) else "descend"
        if scanned:
            excess = np.concatenate([paired_differences(costs[[row, 2]]) for row in (0, 1)])
            if len(best := jumps.most_promising(excess)):
                self.candidates, self.stage = self._jumps().flatten(0, 1)[best], "confirm"
        elif (
            winner := jumps.winner([paired_differences(costs[[k, -1]]) for k in range(len(costs) - 1)])
        ) is not None:
            self.controller.weights.copy_(self.weights.copy_(self.candidates[winner]))
            self.gains.jumped(float(self.controller.sizes().min()))
            self.informative += 1
        self.updates += scanned
        self._next_seed = self._seeds(1)[0]

    def move(self, differences: np.ndarray, rate: float) -> None:
        """Step by `rate` times SPSA's estimate from these half differences, and draw new directions and seeds."""
        self._next_seed = self._seeds(1)[0]
        self.spsa.param_groups[0]["lr"] = rate * self.most_pairs / len(differences)
        differences = np.pad(differences, (0, self.most_pairs - len(differences)))  # the rest were not played
        self.spsa.tell(np.stack([differences, -differences], 1).ravel())

    def _end_search(self, cost: float, progress: float) -> None:
        """Begin another search or, once the time for those has passed, go on with the best."""
        controller, restarts = self.controller, self.restarts
        is_best = restarts.offer(cost, controller.state_dict(), self.gains.width(progress))
        self.stage = "descend"
        if restarts.go_on(progress):
            controller.weights.copy_(controller.first_weights(self.generator))
            self.gains.restart(progress, restarts.count)
        elif is_best:
            return
        else:
            controller.load_state_dict(restarts.best)
            self.gains.resume(progress, restarts.best_width)
        self.weights.copy_(controller.weights)
        self.age = 0

    def _closing(self, progress: float) -> bool:
        """Whether another update would leave too little of the run for the shortlist's trial."""
        episode, pairs = self._episode_share(progress), self._pairs(progress)
        least = _LEAST_TRIAL if self.options.robust else _MOST_TRIAL  # it must meet the rare costs too
        reserve = min(max(max(_TRIAL_EPISODES, 3 * pairs) * episode, least), _MOST_TRIAL)
        # A larger batch that is due may use the reserve, but must leave room for one batch of the trial.
        larger = {"confirm": (len(self.candidates) + 1) * pairs, "score": _SCORING_EPISODES}.get(
            self.stage, 0
        )
        needed = 2 * pairs * episode + max(reserve, larger * episode)
        return self.updates > 0 and progress + needed > 1 and bool(self._rivals)

    def _trial(self, progress: float, most: int) -> Batch:
        """A row for each rival, and the last for the latest policy."""
        count = max(self._pairs(progress) // 2, 2, self.ranks)
        seeds = np.random.default_rng(self._next_seed).integers(2**31, size=count)
        rows = torch.stack([self.controller.weights_of(state) for state in (*self._rivals, self._latest)])
        return Batch.of(rows[:, None].expand(-1, count, -1), seeds.tolist(), most)

    @property
    def _rivals(self) -> list[State]:
        return self.shortlist.rivals(self.reference_cost)

    @property
    def _latest(self) -> State:
        """While searches are still being compared, the best one that has ended."""
        return self.restarts.best if self.restarts.undecided else self.controller.state_dict()

    def handed_over(self) -> State:
        """A run can end before its trial, if its episodes have suddenly grown long."""
        untried = self.finished and not self.shortlist.seeds and self.options.robust
        choose = self.shortlist.favourite if untried else self.shortlist.winner
        return choose(self.reference_cost) or self._latest

    def _play_here(self, batch: Batch, progress: float) -> Played:
        return self.player.play(self.controller, batch)

    def _seeds(self, count: int) -> list[int]:
        return torch.randint(2**62, (count,), generator=self.generator).tolist()

    # What the trainer asks

    @property
    def step_cost(self) -> int:
        """That of the last batch. One that turns out longer than the rest of the budget is abandoned."""
        return self.last_cost

    @property
    def finished(self) -> bool:
        """A batch can take seconds, so none is begun that is likely to end after the time limit."""
        last = self.time_share - self._last_share if self._share_of_step > 0 else 0.0
        return super().finished or self.time_share + last > 1

    def policy(self) -> SearchPolicy:
        controller = self.controller
        own = [controller.module] if isinstance(controller, OwnController) else []
        needs = self.player.needs + ["module"] * len(own) + ["mask"] * self.masked
        policy = self.player.kind(controller.layout.data(), self.handed_over(), needs)
        return policy.attach(*own, self.problem)

    def start_from(self, rule: Callable[..., Any]) -> SearchPolicy:
        """A policy of an earlier search goes on, and a module of the user's has its parameters tuned."""
        if isinstance(rule, SearchPolicy):
            self._go_on_from(rule.on(self.problem))
        elif isinstance(rule, nn.Module) and next(rule.parameters(), None) is not None:
            self.player.takes_states()
            self._use(rule)
            self.from_start = True
        else:
            raise InputError(
                "policy-search starts from one of its own runs, or tunes a torch.nn.Module that is given as start: "
                "make the rule a module, with its numbers as nn.Parameter"
            )
        self.stage, self.gains = "width", SearchGains(self.options.perturbation, own=True)
        return self.policy()

    def _go_on_from(self, policy: SearchPolicy) -> None:
        if isinstance(policy.controller, OwnController) or policy.controller is None:
            module = policy.module
            if "observe" not in policy.needs:
                self.player.takes_states()
            self.from_start = self.player.module is None
            self._use(module)
        if type(policy) is not self.player.kind or policy.layout[:3] != self.controller.layout[:3]:
            raise InputError("the start was learned with other observations or actions than this problem has")
        if isinstance(policy.controller, ProductNetwork):
            if not isinstance(self.controller, ProductNetwork) or policy.layout != self.controller.layout:
                raise InputError(
                    f"the start is a network of width {policy.layout.width}: give that width, and no policy of your own"
                )
            self.controller.load_state_dict(policy.controller.state_dict())
            self.weights.copy_(self.controller.weights)
            self.restarts.allowed = False

    def before_restoring(self, state: dict[str, Any], start: Callable[..., Any] | None) -> None:
        if state["_extra_state"]["from_start"]:
            if start is None:
                raise InputError(
                    "this run tunes a module that was given as start, and a checkpoint holds no code: "
                    "go on in Python, with fit(problem, start=module, out=..., resume=True)"
                )
            self.start_from(start)

    def close(self) -> None:
        self.player.close()

    def observed_cost(self) -> float | None:
        return self.reference_cost if math.isfinite(self.reference_cost) else None

    def scalars(self) -> dict[str, float]:
        return {
            "gains/perturbation": self.gains.width(self.progress),
            "gains/step": self._step(self.progress, self._pairs(self.progress)),
            "search/successes": self.gains.successes,
            "search/restarts": self.restarts.count,
        }

    def diagnostics(self) -> Diagnostics:
        metrics = {"restarts": self.restarts.count, "perturbation": self.gains.width(self.progress)}
        metrics |= {f"parameter/{name}": value for name, value in self.policy().parameter_values().items()}
        notes = []
        if self.updates < 20:
            notes.append(
                f"The run had room for only {self.updates} updates, and policy search usually needs a hundred or "
                f"more: train for longer."
            )
        elif not self.informative:
            notes.append(
                "No two probes ever differed in cost, so nothing was learned. If a reward is that rare, add one for "
                "getting near to it, or start from a policy that sometimes earns it."
            )
        elif self.handed_over() is self.shortlist.states.get("start"):
            notes.append(
                "The search ended no better than it began, so its start is handed over. Unless that is good already, "
                "train for longer, or set the option perturbation to a small value such as 0.1."
            )
        risk = (
            "The search has counted rare, large costs at less than their mean, so the policy may take a bad risk: "
            "set the option robust to false, and raise pairs until most updates meet such a cost."
        )
        return Diagnostics(metrics, notes, [risk] if self.options.robust else [])

    def get_extra_state(self) -> dict[str, Any]:
        own = {
            "gains": dict(vars(self.gains)),
            "restarts": dict(vars(self.restarts)),
            "shortlist": copy.deepcopy(vars(self.shortlist)),
            "seed": self._next_seed,
        }
        return super().get_extra_state() | own | {"weights": self.weights.clone()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        state = dict(state)
        self.gains, self.restarts = SearchGains(**state.pop("gains")), Restarts(**state.pop("restarts"))
        self.shortlist = Shortlist(**copy.deepcopy(state.pop("shortlist")))
        self.weights.copy_(state.pop("weights"))
        self._next_seed = state.pop("seed")
        super().set_extra_state(state)


def paired_differences(costs: np.ndarray) -> np.ndarray:
    """Half of the first row less the second. Beside a probe that has overflowed, the largest of the others."""
    with np.errstate(invalid="ignore"):
        differences = np.nan_to_num((costs[0] - costs[1]) / 2, nan=0.0, posinf=np.inf, neginf=-np.inf)
    largest = np.abs(differences[np.isfinite(differences)]).max(initial=0.0) or 1.0
    return differences.clip(-largest, largest)


def _successes(costs: np.ndarray) -> float:
    """Of the probes that differ from the averaged policy on the same seed, the share that is better; NaN if none.

    Ties must not count: where the actions are stuck at a bound, they would keep the probes too wide to leave it.
    """
    played = costs[:, ~np.isnan(costs[2])]
    differing = int((played[:2] != played[2]).sum())
    return int((played[:2] < played[2]).sum()) / differing if differing else math.nan
