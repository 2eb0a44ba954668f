"""SPSA on a table of actions: what the six actor-critics and value iteration share.

Each state is its own small SPSA problem, a row of the actor's weight, and one call updates them all.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from spsa_torch._errors import InputError, require_memory
from spsa_torch.algorithms.averaging import Average, newest_share
from spsa_torch.algorithms.base import Diagnostics, power_law
from spsa_torch.algorithms.rare_costs import RareCosts
from spsa_torch.algorithms.tabular.actors.base import Actor
from spsa_torch.algorithms.tabular.base import TabularMethod
from spsa_torch.algorithms.tabular.evaluation import Evaluation
from spsa_torch.algorithms.tabular.random_jumps import RandomJumps
from spsa_torch.algorithms.tabular.sampling import Sampler
from spsa_torch.algorithms.tabular.step_factors import StepFactors
from spsa_torch.algorithms.tabular.stopping import Movement
from spsa_torch.interfaces.randomness import derive_seed, stream
from spsa_torch.interfaces.tabular import Simulator
from spsa_torch.optim import SPSA, Box, OneMeasurementSPSA, PowerLaw
from spsa_torch.optim._core import ProbingOptimizer
from spsa_torch.optim._directions import Hadamard
from spsa_torch.optim._schedules import Gain
from spsa_torch.options.base import Schedule
from spsa_torch.options.tabular.actor_critic import SearchOptions
from spsa_torch.policies.tabular import TabularPolicy
from spsa_torch.policies.tabulating import tabulate

# A small budget is better spent on this many updates with short blocks than on a few with long ones.
_LEAST_UPDATES = 100
_MOST_HELD_UPDATES = 25
_FEW_COMPONENTS = 3  # that the default gains suit
# The most numbers in the probes of one `ask`. A larger cycle is measured in rounds.
_MOST_ASKED = 2**21
# The most numbers in all probes of an update, which then takes minutes.
_MOST_PROBED = 2**34
# An outlier dwarfs the usual costs at this many times what they change by over the whole range of actions.
_DWARFING = 10.0
_AMPLE_OUTLIERS = 30
_FORGETFUL = 6.0  # a further power of n in the weights of the mean policy, where rare costs matter
_MORE_JUMPS = 5


class GradientSampler(NamedTuple):
    """One cycle of probes, which can be measured again and again without touching the run."""

    probes: Tensor
    evaluation: Evaluation
    estimate: Callable[[], Tensor]


class TabularSpsa(TabularMethod):
    """Subclasses choose the evaluation, and write the step."""

    saved = (*TabularMethod.saved, "held_updates")
    held_updates = 0
    """For so many updates the policy stays where it started."""

    def __init__(
        self, problem: Simulator, actor: Actor, options: SearchOptions, seed: int, budget: int | None
    ) -> None:
        super().__init__(problem, seed)
        self.options, self.actor = options, actor
        self.common_random_numbers = options.common_random_numbers and options.simulations == 2
        self.sampler = Sampler(problem, self.common_random_numbers)
        self.directions = Hadamard(per_row=True, shuffle=options.signs == "independent")
        cycle, components = self.directions.cycle([actor.weight]), actor.weight.shape[1]
        many = (
            options.scale_to_components and isinstance(actor.constraint, Box) and components > _FEW_COMPONENTS
        )
        # With many components one direction's estimate is mostly the others' slopes, which pushes each off its bound.
        self.probes = options.simulations * (cycle if options.hold_cycle or many else 1)
        if self.probes * actor.weight.numel() > _MOST_PROBED:
            raise InputError(
                f"an update would try {self.probes} probes, each of {actor.weight.shape[1]} numbers in "
                f"{problem.states} states: give fewer actions, or use dpafa2 on a Grid or aca2 on a Box"
            )
        self.rounds = self._rounds()
        # Jumps then have to find the small part of the box in which the action has any effect.
        self.jump_period = options.duel_period and math.ceil(
            options.duel_period / (_MORE_JUMPS if many else 1)
        )
        self.sharers = (
            cycle if many and not options.hold_cycle else 1
        )  # the directions that share one `block`
        self.draws = math.ceil(options.block / self.sharers)
        self.set_budget(self._plan(budget))
        asked = self.probes // self.rounds
        require_memory(
            40.0 * (problem.states * max(2 * self.draws, asked * actor.weight.shape[1]) + asked * self.draws),
            f"a block of {self.draws} transitions from {problem.states} states under {self.probes} probes",
        )
        # The components' effects may add up. Probes that share no random numbers must stay apart to be told apart.
        share = _FEW_COMPONENTS / components if many else 1.0
        self.perturbation = _scaled(options.perturbation, share if self.common_random_numbers else share**0.5)
        self.step_factors = None
        if many and isinstance(actor.constraint, Box):
            self.step_factors = StepFactors(actor.weight, actor.constraint, share / _FEW_COMPONENTS)
        self.optimizer = self._optimizer(
            actor.weight,
            power_law(options.actor_gain),
            self.perturbation,
            asked // options.simulations,
            derive_seed(seed, "directions"),
        )
        self.evaluation = self.make_evaluation()
        if options.rare_costs and options.shares_critic and self.probes > 1:
            self.evaluation.rare_costs = RareCosts(*actor.weight.shape)
        if options.duel_period is not None:
            assert isinstance(actor.constraint, Box)
            self.rivals = RandomJumps(actor.weight, actor.constraint, many)  # the name is part of the format
        self.mean_weight = Average(actor.weight, options.averaging)
        # No box bounds the first values, so their mean must forget them sooner.
        power = None if options.averaging is None else 2 * options.averaging
        self.mean_values = Average(self.evaluation.critic.values(), power)
        self.movement = Movement(actor.point(actor.weight), exhaustive=options.tolerance is not None)

    @abstractmethod
    def make_evaluation(self) -> Evaluation: ...

    @property
    def least_updates(self) -> int:
        return _LEAST_UPDATES

    @property
    def critic_draws(self) -> int:
        """Transitions per update and state under the unperturbed policy."""
        return 0

    @property
    def step_cost(self) -> int:
        return self.cost_of(self.updates + 1) - self.cost_of(self.updates)

    def cost_of(self, updates: int) -> int:
        """The transitions of the first `updates` updates."""
        tests = updates // self.jump_period if self.jump_period else 0
        blocks = updates * self.probes + 2 * tests * self.sharers
        return self.sampler.live_states * (blocks * self.draws + updates * self.critic_draws)

    def improve_policy(self) -> tuple[Tensor, Tensor]:
        """One step of SPSA in every state. Returns the last round's probes and their losses."""
        weight = self.actor.weight
        before = weight.clone()
        if (rare := self.evaluation.rare_costs) is not None:
            rare.sharing = None if (struck := self._struck()) is None else struck.numpy()
        for remaining in reversed(range(self.rounds)):
            (probes,) = self.optimizer.ask()  # (probes, states, k)
            losses = self.evaluation.measure(self.actor, probes, self.updates, self.generator)
            self.require_finite("the critic, or a simulated cost,", losses)
            # π ← project(π − c·(y⁺ − y⁻)/(2δ·Δ)), in each state: equation (4), or (6) of value iteration
            self.optimizer.tell(losses if self.rounds == 1 else losses / self.rounds, step=not remaining)
        self.require_finite("the policy", self.actor.weight)
        if self.step_factors is not None:
            usual = self.optimizer.param_groups[0]["lr"] if self.options.normalize_gradient else 0.0
            self.step_factors.shorten(before, weight, self.actor.unit, usual)
        self._widen_for_rare_costs(before)
        if self.updates < self.held_updates:
            weight.copy_(before)
        elif self.jump_period and (self.updates + 1) % self.jump_period == 0:
            self._try_jumps(2 * (probes.amax(0) - probes.amin(0)))
        return probes, losses

    def record(self, values: Tensor, point: Tensor) -> None:
        """Close an update that has left the critic at `values` and the actor at `point`."""
        weight, index = self.actor.weight, self.updates
        self.require_finite("the critic, or a simulated cost,", values)
        self.mean_values.add(values, index)
        self.mean_weight.add(weight, index)
        if self.options.averaging is not None and (struck := self._struck()) is not None:
            # Until it met its rare costs, such a state was solving another problem.
            self.mean_weight.value.lerp_(weight, struck[:, None].to(weight) * newest_share(_FORGETFUL, index))
        self.movement.add(point, index)
        self.count(1)
        if self.movement.settled(index + 1, self.options.tolerance):
            self.converged = True

    def table(self) -> TabularPolicy:
        return self.actor.policy(self.mean_weight.value)

    def start_from(self, rule: Callable[..., Any]) -> TabularPolicy:
        """The critic first learns the rule's values: without them, every step would be towards the myopic policy."""
        self.actor.weight.copy_(self.actor.weight_of(tabulate(self.problem, rule), self.problem))
        self.mean_weight.value.copy_(self.actor.weight)
        self.held_updates = min(self.planned_updates // 4, _MOST_HELD_UPDATES)
        return self.policy()

    @property
    def awaits_rare_costs(self) -> bool:
        return bool(0 < self._outliers_met().max() < _AMPLE_OUTLIERS)

    def diagnostics(self) -> Diagnostics:
        note = (
            "Some costs are so large and so rare that training has met only a few of them. The policy, its "
            "simulated cost and its estimated gap may all be far off: raise the budget."
        )
        few = 0 < self._outliers_met().sum() < _AMPLE_OUTLIERS
        return Diagnostics(super().diagnostics().metrics, [note] if few else [])

    def values(self) -> Tensor:
        return self.mean_values.value

    def scalars(self) -> dict[str, float]:
        return {
            "gains/actor": self.optimizer.param_groups[0]["lr"],
            "gains/critic": self.evaluation.gain(self.updates),
            "gains/perturbation": self.perturbation(self.updates),
            "critic/cost": self._critic_cost(),
            "convergence/err_n": self.movement.distance(self.updates),
        }

    @property
    def cycle_size(self) -> int:
        """How many numbers a whole cycle of probes hold."""
        weight = self.actor.weight
        return self.options.simulations * self.directions.cycle([weight]) * weight.numel()

    def gradient_sampler(self, weight: Tensor, update: int, seed: int) -> GradientSampler:
        """The estimator at `weight`, with the gains of `update` and a copy of the critic."""
        weight, generator = weight.clone(), stream(seed, "rehearsal")
        evaluation = copy.deepcopy(self.evaluation, {id(self.sampler): self.sampler})
        evaluation.rare_costs = None  # their running mean would tie the samples together

        def optimizer() -> ProbingOptimizer:
            return self._optimizer(weight, 1.0, self.perturbation(update), "cycle", seed)

        def estimate() -> Tensor:
            weight.grad, fresh = None, optimizer()
            start, losses = evaluation.critic.weight[0].clone(), []
            for probes in fresh.ask()[0].split(self.probes):
                evaluation.critic.weight[:] = start
                losses.append(evaluation.measure(self.actor, probes, update, generator))
            evaluation.critic.weight[:] = start
            fresh.tell(torch.cat(losses), step=False)
            assert weight.grad is not None
            return weight.grad

        return GradientSampler(optimizer().ask()[0], evaluation, estimate)

    def _critic_cost(self) -> float:
        values, start = self.values(), self.problem.start
        return float(start @ values) if self.problem.discount else self.evaluation.critic.cost(values, start)

    def _rounds(self) -> int:
        """Both the probes and the rounds are powers of two."""
        if not self.options.shares_critic:
            return 1
        needed = 1 << ((self.probes * self.actor.weight.numel() - 1) // _MOST_ASKED).bit_length()
        return min(needed, self.probes // self.options.simulations)

    def _plan(self, budget: int | None) -> int:
        """Settle the budget, and shorten the blocks if it would pay for too few updates."""
        wanted = self.options.updates or max(self.options.usual_updates, self.least_updates)
        if budget is None:
            budget = self.sampler.default_budget(self.cost_of, self.options.updates, wanted)
        least = self.cost_of(min(wanted, self.least_updates))
        self.draws = max(1, min(self.draws, self.draws * budget // least))
        self.planned_updates = budget * wanted // self.cost_of(wanted)
        return budget

    def _widen_for_rare_costs(self, before: Tensor) -> None:
        """Keep a state's probes as wide as at first if one outlier dwarfs all its usual costs.

        Its chance may depend on the action. Narrow probes would then hardly ever differ in whether it strikes.
        The optimizer's scale lengthens the steps as much, and the square root of that is taken back from the last.
        """
        if (dwarfed := self._dwarfed()) is not None:
            group = self.optimizer.param_groups[0]
            unit = self.actor.unit if self.options.units == "relative" else torch.ones_like(before)
            self.actor.weight.lerp_(before, 1 - (unit / group["scale"]).sqrt())
            widening = self.perturbation(0) / self.perturbation(self.updates + 1)
            group["scale"] = unit * torch.where(dwarfed, widening, 1.0)[:, None]

    def _dwarfed(self) -> Tensor | None:
        """The mask of those states, or None before any outlier."""
        rare = self.evaluation.rare_costs
        if rare is None or not rare.largest.numpy().any():
            return None
        if (mean_square := self.optimizer.state[self.actor.weight].get("mean_square")) is None:
            return None
        return rare.largest > _DWARFING * (mean_square.sqrt() * self.actor.unit).sum(1)

    def _struck(self) -> Tensor | None:
        """The mask of the states whose cost such outliers change noticeably, or None if there are none."""
        rare, dwarfed = self.evaluation.rare_costs, self._dwarfed()
        if rare is None or dwarfed is None or not dwarfed.any():
            return None
        # Where the usual costs hardly change with the action, any outlier dwarfs them, and yet it may not matter.
        step_cost = abs(self._critic_cost()) * ((1 - (self.problem.discount or 0)) or 1)
        struck = dwarfed & (rare.largest > 0.01 * step_cost * self.updates)
        return struck if struck.any() else None

    def _outliers_met(self) -> Tensor:
        """How many blocks have held one, in each state where they matter; or else a single zero."""
        rare, struck = self.evaluation.rare_costs, self._struck()
        return torch.zeros(1) if rare is None or struck is None else rare.blocks[struck]

    def _try_jumps(self, reach: Tensor) -> None:
        """A jump within `reach` is never accepted: so near, the updates know better than a few comparisons."""
        weight, critic = self.actor.weight, self.evaluation.critic
        pair = self.actor.finished(self.rivals.propose(weight, self.generator))
        losses = self.evaluation.look_ahead(self.actor, pair, critic().mean(0), self.generator, self.sharers)
        self.require_finite("a simulated cost", losses)
        rare = self.evaluation.rare_costs
        accepted = self.rivals.accept(losses, 0.0 if rare is None else rare.largest / self.sharers) & (
            (pair[1] - weight).abs() > reach
        ).any(1)
        # The mean moves too: halfway between two minima is worse than either.
        weight[accepted] = self.mean_weight.value[accepted] = pair[1, accepted]

    def _optimizer(
        self, weight: Tensor, lr: Gain, perturbation: Gain, directions: int | Literal["cycle"], seed: int
    ) -> ProbingOptimizer:
        settings: dict[str, Any] = {}
        if self.options.units == "relative":
            settings["scale"] = self.actor.unit
        if self.options.normalize_gradient:
            settings["rms_weight"] = self.options.rms_weight
        return (SPSA if self.options.simulations == 2 else OneMeasurementSPSA)(
            [weight],
            lr,
            perturbation,
            constraint=self.actor.constraint,
            directions=self.directions,
            directions_per_step=directions,
            seed=seed,
            distributed=False,
            **settings,
        )


def _scaled(schedule: Schedule, factor: float) -> PowerLaw:
    return power_law(schedule.model_copy(update={"initial": factor * schedule.initial}))
