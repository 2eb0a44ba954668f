"""The coupled actor-critic: ACA-2 with networks in place of its tables, and sampled states in place of its sweep.

An update takes states s from a pool of running paths, and two actions a and a′ in each. Both are taken, and then
followed for H steps under the policy, on common random numbers. The critic V values where the two paths end:

    D = Σₖ (cₖ − c′ₖ) + V(s_end) − V(s′_end),   an estimate of Q(s, a) − Q(s, a′).

The actor follows D (`probes.surrogate_loss`). The critic is fitted to such differences too, along pairs that run on
(`CoupledActorCritic._train_critic`). The simulator is never differentiated.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from spsa_torch._errors import DivergedError, require_memory
from spsa_torch.algorithms.base import Algorithm, Diagnostics
from spsa_torch.algorithms.vector import start
from spsa_torch.algorithms.vector.critic import VectorCritic
from spsa_torch.algorithms.vector.lengths import LONGEST_DELAY, SLOW_FADING, SURVEY_STEPS, Lengths
from spsa_torch.algorithms.vector.networks import SMOOTH_OUTPUTS, YOUNG, Networks
from spsa_torch.algorithms.vector.pairs import RunningPairs
from spsa_torch.algorithms.vector.pool import Pool
from spsa_torch.algorithms.vector.probes import Probes, draw_probes, surrogate_loss
from spsa_torch.algorithms.vector.rollouts import Bundle, Rollouts, draw_seed, trace
from spsa_torch.algorithms.vector.scales import action_unit, bounded_unit
from spsa_torch.algorithms.vector.selection import Selection, Timetable, surely_positive
from spsa_torch.algorithms.vector.sizes import Sizes
from spsa_torch.algorithms.vector.stage import LONGEST_LIFE, LOST, WARM_UP, Stage
from spsa_torch.algorithms.vector.time_price import TimePrice
from spsa_torch.interfaces.vector import VectorSimulator, defines
from spsa_torch.interfaces.vector_adapters import Adapter
from spsa_torch.interfaces.vector_dynamics import Paths
from spsa_torch.interfaces.vector_rules import as_actor
from spsa_torch.options.vector.coupled import CoupledOptions
from spsa_torch.policies.simulator_code import SimulatorCode
from spsa_torch.policies.vector import VectorPolicy
from spsa_torch.policies.vector_networks import Decider, Outputs, OwnPolicy, PolicyNetwork

_DEFAULT_BUDGET = 10**7
_BYTES_PER_PAIR = 5000  # with a state of a few entries
_LEARNING_RATE = 0.02
_CRITIC_RATE = 0.3  # of the actor's learning rate, for the critic's hidden layers
_CRITIC_LEAD = 40  # updates in which the critic learns alone, where the policy is good already
_BUDGET_PER_SCALING_PATH = 1000  # so that the scale of a given start takes under a twentieth of the budget
_FIRST_STEPS = 8  # of the pool, before the first scales are taken from it
_SURVEY_EVERY = 4  # pairs, for each that the survey follows
_LIFE_PER_DELAY = 4  # further steps of a path of the pool, for each of a delay or of the way to an end
_DEVIATING = 0.1  # the share of the probes that the pool's paths take
_LEAST_FLOOR_SHARE = 0.1
_PATIENCE = 4  # trials lost in a row, after which training goes back to the best policy
_BLOW_UP = 10  # times the best policy's cost, at which it goes back at once if its paths are lost too


class CoupledActorCritic(Algorithm):
    follows_clock = True
    common_random_numbers = True
    saved = (
        "first_pairs", "cost_unit", "parting", "begun", "settled", "surveyed", "list_pays",
        "born_at", "rescaled_at", "held_until", "setbacks", "overflows", "span", "searching", "start_distance",
    )  # fmt: skip

    def __init__(
        self, problem: VectorSimulator, options: CoupledOptions, seed: int, budget: int | None
    ) -> None:
        super().__init__(problem, seed)
        self.options, self.threads, self.budget = options, options.threads, budget or _DEFAULT_BUDGET
        self.rollouts = Rollouts(problem)
        self.dynamics = self.rollouts.dynamics
        accelerated = problem.device.type != "cpu" and not isinstance(problem, Adapter)
        self.first_pairs = options.pairs or Sizes.first_pairs(self.budget, accelerated)
        if not accelerated:
            require_memory(_BYTES_PER_PAIR * self.first_pairs, f"an update of {self.first_pairs:,} pairs")
        paths = self.dynamics.start(Sizes.fixed(self.first_pairs).paths, self.generator)
        self.networks = Networks(problem, options, seed, self.rollouts.inputs(paths), self.generator)
        self.pool = Pool(paths, self.actor)
        self.running = RunningPairs()
        self.lengths = Lengths(options.rollout)
        self.selection = Selection(self.actor)
        self.timetable = Timetable(self.dynamics, self.first_pairs // 2)
        self.price = TimePrice(self.dynamics)

        self.cost_unit = 0.0  # keeps float32 in range; 0 until it is measured
        self.start_distance = 0.0  # of the first states from the pool's centre, in spreads
        self.parting = 1.0  # the share of the pairs that are apart after their first step
        self.begun = self.settled = self.surveyed = False
        # Whether the whole values beat the level alone, once that is tried.
        self.list_pays: bool | None = None
        self.born_at = self.rescaled_at = self.held_until = 0  # numbers of updates
        self.setbacks = self.overflows = 0
        self.span = problem.horizon or 0  # the steps that a path takes to its end, where that is known
        self.searching = False  # for a terminal state

    @property
    def actor(self) -> Decider:
        return self.networks.actor

    @property
    def critic(self) -> VectorCritic:
        return self.networks.critic

    @property
    def sizes(self) -> Sizes:
        if self.options.pairs:
            sizes = Sizes.fixed(self.first_pairs)
        else:
            sizes = Sizes.adapted(self.first_pairs, self.updates, self.parting, self.stage.haste)
        return sizes.mixing(self.pool.size, self.updates) if self._mixing else sizes

    @property
    def stage(self) -> Stage:
        return Stage(self.progress, self.updates - self.born_at, self.updates)

    @property
    def step_cost(self) -> int:
        return self._next_step()[1]

    def step(self) -> None:
        self._next_step()[0]()

    def _next_step(self) -> tuple[Callable[[], None], int]:
        """What is due, and the most transitions that it can simulate."""
        sizes = self.sizes
        if not self.begun:
            return self._begin, start.cost(
                self.actor, sizes.pairs, self.dynamics
            ) + _FIRST_STEPS * sizes.paths
        if not self.surveyed:
            surveyed = math.ceil(sizes.drawn / _SURVEY_EVERY)
            return self._survey, 2 * (sizes.drawn + SURVEY_STEPS * surveyed)
        if self._list_trial_due:
            return self._list_trial, self.timetable.cost(self.transitions)
        if self._trial_due:
            return self._trial, self.timetable.cost(self.transitions)
        return self._prepare_and_update, self._update_cost

    def _prepare_and_update(self) -> None:
        sizes = self.sizes
        self.pool.grow_to(sizes.paths, self.generator)
        if sizes.mixing_steps:
            self._mix(sizes.mixing_steps)
        if self.searching and (moved := int(self.pool.size * self.stage.spreading)):
            self.pool.spread_out(self.dynamics.observe(self.pool.state), moved, self.generator)
        if self._rescaling_due:
            self._rescale()
        listing = self.stage.listing and self.list_pays is not False
        if listing and isinstance(self.actor, PolicyNetwork) and self.actor.withholding:
            self.actor.admit_whole_values()
            self.networks.forget()
        self._update(sizes)

    # The recursion

    def _update(self, sizes: Sizes) -> None:
        paths = self.pool.paths
        inputs = self.rollouts.inputs(paths)
        outputs = self.actor.outputs(*inputs)
        exploring = int(self.pool.size * self.stage.exploring)
        probes = self._advance_pool(_DEVIATING * sizes.pairs / sizes.drawn, exploring, outputs)
        self.updates += 1
        if probes is None:
            return
        origins = paths.take(probes.rows)
        first = self._simulate(Bundle.copies_of(origins, 2), probes.actions, 1, strict=True)
        difference = self.price.paid(first)
        self.cost_unit = self.cost_unit or float(difference.abs().mean() + first.cost.std())
        apart = first.apart().nonzero()[:, 0]
        pairs = first.take(apart)
        self.parting += (pairs.size / first.size - self.parting) / 8
        self._train_critic(self.running.topped_up(pairs, sizes.running, self.generator))
        if self.updates <= self.held_until:
            return

        self._note_losses(first)
        if pairs.size:
            if self.lengths.rollout:
                pairs = self._simulate(pairs, [self.actor], self.lengths.rollout)
                self._note_losses(pairs)
            difference[apart] = self._difference(pairs).nan_to_num(0.0, 0.0, 0.0)
        emphasis = self._emphasis(self.networks.distance(inputs[0]))[probes.rows]
        difference *= emphasis / (self.cost_unit or 1.0)
        loss = surrogate_loss(self.actor, outputs, probes, difference, self._floor)
        if not loss.isfinite():
            raise DivergedError(f"the policy's gradient is not finite at update {self.updates}")
        loss.backward()
        self.networks.actor_adam.step(self._learning_rate)
        if self.updates % 4 == 0:
            self.networks.averaged.update_parameters(self.actor)

    @torch.no_grad()
    def _draw_probes(self, outputs: Outputs) -> Probes | None:
        if not all(part is None or part.isfinite().all() for part in outputs):
            raise DivergedError(f"the policy's outputs are not finite at update {self.updates}")
        actor = self.actor
        width = self.stage.width(actor.unit * self.options.perturbation, actor.layout.whole, self.parting)
        return draw_probes(actor, outputs, self.sizes.drawn, width, self._floor, self.generator)

    @property
    def _floor(self) -> float:
        """`Stage.floor`, but lower in a system that mixes slowly, where one choice matters less than the critic errs.

        The floor makes the policy forget old evidence. Without that of many updates it would swing with the errors.
        A level keeps the floor, which brings it back from a bound: an unstable plant seems to mix slowly too.
        """
        share = 1.0 if self.actor.ordered or self.dynamics.can_end else self.lengths.fading / SLOW_FADING
        return self.stage.floor * min(max(share, _LEAST_FLOOR_SHARE), 1.0)

    def _note_losses(self, pairs: Bundle) -> None:
        """Pairs that have run away are left out: their costs show an unstable policy, and no rare event."""
        losses = self.price.paid(pairs).abs().nan_to_num(0.0, 0.0)
        if losses.max() > self.selection.losses[-1]:
            self.selection.note_loss(float((losses * (self._farther(pairs) < LOST)).max()))

    def _train_critic(self, begin: Bundle) -> None:
        """Follow the pairs through the critic's window, and fit their difference in value to what follows."""
        if not begin.size:
            return
        end = self._simulate(begin, [self.actor], self.lengths.window)
        stage, unit, seen = self.stage, self.cost_unit or 1.0, self.dynamics.observe(begin.paths.state)
        features = self.critic.difference(seen, begin.paths.period, begin.factor)
        value = self.critic.value(features, unit)
        before, after = self._farther(begin), self._farther(end)
        now, emphasis, apart = value.detach().double(), self._emphasis(before).square(), end.apart()
        rest = self._value(end) / unit * stage.belief(before, after) if apart.any() else 0 * now
        # Under an unstable policy the values would still grow without end, so their growth is capped.
        remainder = float((emphasis * now) @ rest / ((emphasis * now) @ now).clamp_min(1e-300))
        target = self.price.paid(end) / unit + rest / max(1.0, remainder / (1 + self.progress))
        finite = target.isfinite()
        error = torch.where(finite, target - now, 0.0)

        renew = self.updates % 8 == 0 or self.updates < self.rescaled_at + 8
        gain = min(stage.critic_gain / max(1 - self.lengths.remainder, 0.1), 0.5)
        self.critic.learn(features, error * unit, emphasis, gain, stage.critic_damping, renew)
        if self.networks.critic_adam is not None and value.requires_grad:
            value.backward((-emphasis * error / len(error)).float())
            self.networks.critic_adam.step(_CRITIC_RATE * self._learning_rate)
        self.running.keep(end, apart & finite & (after < self.stage.radius), self.generator)
        self.overflows += int((~finite).sum()) * (self.stage.settled)
        self.lengths.adapt(remainder, self.updates, stage)

    # The pool

    @torch.no_grad()
    def _advance_pool(
        self, deviating: float, exploring: int, outputs: Outputs | None = None
    ) -> Probes | None:
        """Draw this update's probes in the pool's states, and then move the pool on by one step.

        `outputs` are the policy's in those states, if they are at hand.
        """
        pool, actor, paths, stage = self.pool, self.actor, self.pool.paths, self.stage
        outputs = outputs or actor.outputs(*self.rollouts.inputs(paths))
        probes = self._draw_probes(outputs)
        action, usual = pool.actions(actor, outputs, probes, deviating, exploring, self.generator)
        end = self._simulate(Bundle.copies_of(paths, 1), action, 1, strict=True)
        self.price.track(paths, end, usual, self.critic, stage.age)
        # A path that a probe has ended stays where it was, or else few paths would live to see the late states.
        factor = end.factor[0].where(usual | (end.factor[0] > 0), 1.0)
        life = torch.full_like(factor, stage.life + _LIFE_PER_DELAY * (self.lengths.delay + self.span))
        if self._mixing and stage.lasting:  # half of the paths, so that they reach the states of the long run
            life[: pool.size // 2] = LONGEST_LIFE
        survival = factor.sqrt() * (1 - 1 / life)
        near = self._distance(end.paths) < (self._pool_radius if self.begun else math.inf)
        pool.move_to(end, survival * near, self.dynamics, self.generator)
        return probes

    @property
    def _pool_radius(self) -> float:
        """It takes in the first states. Or else a path that starts again would be lost at once, time after time."""
        return max(self.stage.radius, 2 * self.start_distance)

    @property
    def _mixing(self) -> bool:
        """Whether the paths forget their past so slowly that one step an update would leave the pool behind."""
        return self.dynamics.average and self.lengths.slow and self.stage.age > 2 * WARM_UP

    def _mix(self, steps: int) -> None:
        end = self._simulate(Bundle.copies_of(self.pool.paths, 1), [self.actor], steps)
        near = self._distance(end.paths) < self._pool_radius
        self.pool.move_to(end, end.factor[0] * near, self.dynamics, self.generator)

    # The start, and the scales

    def _begin(self) -> None:
        actor, paths, simulate, dynamics = self.actor, self.pool.paths, self._simulate, self.dynamics
        pairs = self.first_pairs
        self.span, self.searching = start.find_span(actor, paths, pairs, simulate, dynamics)
        if actor.ordered:
            start.find_scale(actor, paths, pairs, self.span, simulate, dynamics, self.generator)
        elif isinstance(actor, PolicyNetwork):
            start.favour_best_choice(actor, paths, pairs, self.span, simulate, dynamics, self.generator)
        if self.searching:  # the best start may come to an end after all
            self.searching = start.find_span(actor, paths, pairs, simulate, dynamics)[1]
        if self.span:
            self.pool.draw_from(start.along_paths(actor, paths, pairs, self.span, simulate), self.generator)
        for _ in range(_FIRST_STEPS):
            self._advance_pool(1.0, 0)
        self._take_first_scales()
        self.begun = True

    def _take_first_scales(self) -> None:
        self.networks.first_scales(self.rollouts.inputs(self.pool.paths), self.generator)
        self.networks.forget()
        self.selection.reset(self.actor)

    def _survey(self) -> None:
        """Follow some pairs step by step. If their costs differ only after a delay, the pool must be older than it.

        Under a short horizon they begin at first states, so that a cost that falls due at the end shows as a delay.
        """
        paths, self.surveyed = self.pool.paths, True
        if (self.dynamics.problem.horizon or math.inf) <= LONGEST_DELAY + 1:
            paths = self.dynamics.start(self.pool.size, self.generator)
        if (probes := self._draw_probes(self.actor.outputs(*self.rollouts.inputs(paths)))) is None:
            return
        first = self._simulate(Bundle.copies_of(paths.take(probes.rows), 2), probes.actions, 1, strict=True)
        few = first.take(torch.arange(0, first.size, _SURVEY_EVERY, device=first.cost.device))
        steps = trace(few, self.actor, SURVEY_STEPS, self._simulate, Bundle.apart)
        self.lengths.find_delay(torch.stack([each.cost[0] - each.cost[1] for each in steps]))
        if (delay := self.lengths.delay) and not (self.held_until or self.span):
            self.pool.draw_from(Paths.cat([each.paths for each in steps[: 2 * delay]]), self.generator)
            self._take_first_scales()

    def start_from(self, rule: Callable[..., Any]) -> None:
        if isinstance(rule, VectorPolicy):
            rule = VectorPolicy(**rule.arguments()).attach(self.dynamics.problem)
        teacher = as_actor(self.dynamics, rule, "start")
        visited, action = shown = start.demonstrations(
            self.dynamics, teacher, self.pool.paths, self.generator
        )
        self.pool.draw_from(visited, self.generator)
        if self.actor.ordered:
            least = (self.actor.high - self.actor.low) / 100
            if (count := min(self.first_pairs, self.budget // _BUDGET_PER_SCALING_PATH)) >= 16:
                paths, mean = self.pool.paths.take(slice(count)), action.mean(0)
                least = least.minimum(action_unit(self.actor, mean, paths, self._simulate, self.generator))
            spread = action.std(0).maximum(least)
            self.actor.set_scale(action.mean(0), bounded_unit(self.actor, spread))
        self.networks.first_scales(self.rollouts.inputs(visited), self.generator)
        if isinstance(rule, VectorPolicy) and start.same_form(rule, self.policy()):
            self.actor.load_state_dict(rule.arguments()["weights"])
        else:
            adam, self.imitates_start = self.networks.actor_adam, True
            start.imitate(self.actor, self.dynamics, teacher, shown, self.first_pairs, adam, self.generator)
        self.networks.forget()
        self.selection.reset(self.actor)
        self.begun = True
        self.held_until = self.rescaled_at = _CRITIC_LEAD

    @property
    def _rescaling_due(self) -> bool:
        """Each time the age doubles, until the run has settled, once more then, and for a while after a fresh start."""
        if self.stage.settled and not self.settled:
            return self.stage.age >= 8
        unsettled = not self.stage.settled or (self.born_at > 0 and self.stage.age <= 2 * WARM_UP)
        return unsettled and self.stage.age >= max(8, 2 * (self.rescaled_at - self.born_at))

    def _rescale(self) -> None:
        stage, typical = self.stage, self.pool.size
        # The explorers count while the policy is young: it may take one action everywhere, and scales that fit only
        # that would lose every path that takes another. And the way to a terminal state may lie where only they go.
        if stage.age > YOUNG and not defines(self.dynamics.problem, "terminal"):
            typical -= int(self.pool.size * stage.exploring)
        self.networks.rescale(self.rollouts.inputs(self.pool.paths), typical, stage.age, self.generator)
        self.start_distance = float(self._distance(self.dynamics.start(typical, self.generator)).median())
        self.cost_unit, self.rescaled_at, self.settled = 0.0, self.updates, stage.settled

    # The trials

    @property
    def _trial_due(self) -> bool:
        learning = self.updates > self.held_until
        return learning and self.timetable.due(self.transitions, self.stage, self._update_cost)

    @torch.no_grad()
    def _trial(self) -> None:
        """Run the averaged policy beside the best so far."""
        count, candidate, before = self.timetable.paths, self.networks.averaged.module, self.transitions
        closing = self.timetable.closing(before, self.progress, self._update_cost)
        assert isinstance(candidate, Decider)
        end = self._side_by_side(candidate, self.selection.best)
        self.selection.test(candidate, self._excess(end))
        self.timetable.record(
            before, self.transitions, closing, self.sizes.pairs // (8 if self._mixing else 2)
        )
        if rejections := self.selection.rejections:
            own, best = end.cost.abs().mean(1)
            lost = (self._distance(end.paths)[:count] > LOST).float().mean()
            if own.isinf() or (own > _BLOW_UP * best and lost > 0.5):
                self._set_back(afresh=True)
            elif rejections % _PATIENCE == 0 and self.stage.settled:
                self._set_back(afresh=False)

    @property
    def _list_trial_due(self) -> bool:
        if self.list_pays is not None or not (isinstance(self.actor, PolicyNetwork) and self.actor.lists):
            return False
        return self.stage.settled and self.stage.listed_long and not self.actor.withholding

    def _list_trial(self) -> None:
        """Unless the policy is surely better with the whole values than without, they only add noise, and go."""
        listing = self.networks.averaged.module
        assert isinstance(listing, PolicyNetwork)
        assert isinstance(self.actor, PolicyNetwork)
        plain = copy.deepcopy(listing)
        plain.withhold_whole_values()
        end = self._side_by_side(plain, listing)
        self.list_pays = surely_positive(self._excess(end))
        if not self.list_pays:
            self.actor.withhold_whole_values()
            self.networks.forget()

    def _side_by_side(self, one: Decider, other: Decider) -> Bundle:
        """A trial's paths, which begin at first states and, for the average cost, at the pool's.

        After a transient start the first half of the steps goes uncounted.
        """
        count, steps = self.timetable.paths, self.timetable.steps(self.transitions)
        paths = self.dynamics.start(count, self.generator)
        if self.dynamics.average:
            paths = Paths.cat(
                [paths.take(slice(count // 2)), self.pool.paths.take(slice(count - count // 2))]
            )
        trial = Bundle.copies_of(paths, 2)
        if self._transient_start:
            warm = self._simulate(trial, [one, other], steps // 2)
            overflows = warm.cost.masked_fill(warm.cost.isfinite(), 0.0)
            trial, steps = Bundle.at(warm.paths, warm.factor)._replace(cost=overflows), steps - steps // 2
        return self._simulate(trial, [one, other], steps)

    def _excess(self, trial: Bundle) -> Tensor:
        """D on a trial's paths. A path that ends far out, where the critic only extrapolates, gains nothing by it."""
        one, other = self._distance(trial.paths).view(2, -1) > LOST
        value = self._value(trial)
        return self.price.paid(trial) + value.masked_fill(torch.where(value < 0, one, other), 0.0)

    def _set_back(self, afresh: bool) -> None:
        """Go on from the best policy, at half the learning rate, and if `afresh` with a new pool and critic."""
        self.actor.load_state_dict(self.selection.best.state_dict())
        self.setbacks += 1
        if afresh:
            self.pool.state, self.pool.period = self.dynamics.start(self.pool.size, self.generator)
            self.critic.weights.zero_()
            self.running.clear()
            self.born_at, self.held_until = self.updates, self.updates + _CRITIC_LEAD
            self.rescaled_at, self.cost_unit = self.updates, 0.0
        self.networks.forget()

    # What the parts above share

    def _simulate(
        self, bundle: Bundle, control: Tensor | Sequence[Decider], steps: int, strict: bool = False
    ) -> Bundle:
        end, taken = self.rollouts.run(bundle, control, steps, draw_seed(self.generator), strict)
        self.transitions += bundle.factor.numel() * taken
        return end

    def _difference(self, pairs: Bundle) -> Tensor:
        """D: what the pairs have paid, and the critic's value of where they stand."""
        return self.price.paid(pairs) + self._value(pairs)

    @torch.no_grad()
    def _value(self, pairs: Bundle) -> Tensor:
        state, period = pairs.paths
        one, other = pairs.factor * self.critic(self.dynamics.observe(state), period).view(2, -1)
        return one - other

    @property
    def _transient_start(self) -> bool:
        """Whether the first states lie far out, and the way in from them is no part of the cost, as on average."""
        return self.dynamics.average and self.start_distance > LOST

    def _emphasis(self, distance: Tensor) -> Tensor:
        return self.stage.emphasis(distance) ** (2 if self._transient_start else 1)

    def _distance(self, paths: Paths) -> Tensor:
        return self.networks.distance(self.dynamics.observe(paths.state))

    def _farther(self, pairs: Bundle) -> Tensor:
        return self._distance(pairs.paths).view(2, -1).amax(0)

    @property
    def _learning_rate(self) -> float:
        first = self.options.learning_rate or _LEARNING_RATE * math.sqrt(self.stage.haste)
        return first * self.stage.learning_rate / 2 ** min(self.setbacks, 3)

    @property
    def _update_cost(self) -> int:
        return self.sizes.cost(self.lengths)

    # What the trainer asks for

    def policy(self) -> VectorPolicy:
        problem = self.dynamics.problem
        needs = SimulatorCode.used_by(problem)
        needs += ["make_policy"] if isinstance(self.actor, OwnPolicy) else []
        weights = self.selection.accepted.state_dict()
        return VectorPolicy(self.actor.layout._asdict(), weights, self.pool.state.shape[1], needs).attach(
            problem
        )

    def observed_cost(self) -> float | None:
        """None in a system that mixes slowly, where the pool's cost shows how far it has filled, not the policy."""
        telling = self.dynamics.average and self.updates and not self.lengths.slow
        return self.price.recent_cost if telling else None

    def scalars(self) -> dict[str, float]:
        return {
            "gains/learning_rate": self._learning_rate,
            "rollout/steps": self.lengths.rollout,
            "critic/window": self.lengths.window,
            "critic/share_beyond_window": self.lengths.remainder,
            "trials/lost_in_a_row": self.selection.rejections,
        }

    def diagnostics(self) -> Diagnostics:
        notes = []
        if self.updates < 100:
            notes.append(
                f"The policy has had only {self.updates} updates, and most problems need some hundreds: "
                f"give it more time or a larger budget."
            )
        if self.selection.rejections >= _PATIENCE or self.setbacks:
            notes.append(
                "Training made the policy worse, so it went back to an earlier one. "
                "A longer rollout or a lower learning_rate may get further."
            )
        if self.networks.is_flat(self.rollouts.inputs(self.pool.paths)):
            notes.append(
                f"The module from make_policy has a gradient of 0 in the states that it visits, so it cannot learn "
                f"there. If it rounds or clamps, {SMOOTH_OUTPUTS}."
            )
        if self.overflows:
            notes.append(
                f"In the second half of the run, {self.overflows} rollouts reached a cost or a state that is not "
                f"finite, and were left out. The policy may be unstable in some states."
            )
        metrics = {"rollout": self.lengths.rollout, "critic_window": self.lengths.window}
        return Diagnostics(metrics | {"trials": self.selection.trials}, notes)
