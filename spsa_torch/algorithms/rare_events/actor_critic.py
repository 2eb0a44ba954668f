"""The default method: a projected policy gradient on the conditioned cost, with critics.

It steps through one-measurement SPSA, but a state's loss is linear in its probe, so a Hadamard cycle returns
the critics' likelihood-ratio gradient exactly.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from spsa_torch._errors import InputError
from spsa_torch.algorithms.averaging import Average
from spsa_torch.algorithms.base import power_law
from spsa_torch.algorithms.rare_costs import OutlyingGradients
from spsa_torch.algorithms.rare_events.base import RareEventMethod
from spsa_torch.algorithms.rare_events.critics import Critics
from spsa_torch.algorithms.rare_events.twist import Twist, TwistLearner, block_length
from spsa_torch.algorithms.tabular.actors.randomised import Mixture
from spsa_torch.interfaces.randomness import stream
from spsa_torch.interfaces.rare_events import RareEventProblem
from spsa_torch.optim import OneMeasurementSPSA
from spsa_torch.options.rare_events import TwistedActorCriticOptions
from spsa_torch.policies.base import Policy
from spsa_torch.policies.tabular import ProbabilityTable

# The policy waits this many blocks for the twist and the critics.
_WARM_UP = 20
# The first steps are long even where they oscillate, which shakes the policy out of shallow minima.
_UNADAPTED_UPDATES = 100
_SQUARE_WEIGHT, _FLOOR = 0.1, 1e-3
_FASTER, _SLOWER, _MEAN_STEP_WEIGHT = 1.15, 0.85, 0.05
_STEP_FACTOR_RANGE = 0.02, 3.0
# A state's loss is linear in its probe, so the size does not matter.
_PERTURBATION = 0.1
_SETTLING_BLOCKS = 200


class TwistedActorCritic(RareEventMethod):
    """One path measures all probes: a likelihood ratio carries its costs over from the policy to each."""

    saved = ("mean_cost",)
    options: TwistedActorCriticOptions
    mean_square: Tensor
    """The square of the unit of each state's gradient."""
    pace: Tensor
    """Each state's step-size factor."""
    course: Tensor
    """The running mean of the steps."""

    def __init__(
        self, problem: RareEventProblem, options: TwistedActorCriticOptions, seed: int, budget: int | None
    ) -> None:
        super().__init__(problem, options, seed)
        self.exploration, self.mixture = options.exploration, Mixture(problem.feasible)
        self.learner = TwistLearner(problem, options.averaging)
        self.critics = Critics(problem, options.critic_gain)
        self.scores = nn.Parameter(self.mixture.start(), requires_grad=False)
        self.optimizer = OneMeasurementSPSA(
            [self.scores],
            lr=power_law(options.actor_gain),
            perturbation=_PERTURBATION,
            constraint=self.mixture,
            directions="hadamard-per-row",
            directions_per_step="cycle",
            seed=seed,
            distributed=False,
        )
        self.average = Average(self.current(), options.averaging)
        self.register_buffer("mean_square", torch.zeros(problem.states, dtype=torch.float64))
        self.register_buffer("pace", torch.ones(problem.states, 1, dtype=torch.float64))
        self.register_buffer("course", torch.zeros_like(self.scores))
        self.rare_costs = OutlyingGradients(*problem.feasible.shape) if options.rare_costs else None
        self.mean_cost = 0.0
        self.set_budget(budget or self.default_budget)

    @property
    def step_cost(self) -> int:
        return block_length(self.options.block, self.learner.blocks)

    def step(self) -> None:
        steps, policy = self.step_cost, self.current()
        self.average.add(policy, self.learner.blocks)
        gradient = self.observe(policy)
        self.require_finite("the gradient", gradient)
        self.transitions += steps
        if self.learner.blocks > _WARM_UP:
            self.updates += 1
            if self.rare_costs is not None:
                gradient = self.rare_costs.evened(gradient, steps, self.updates)
            before = self.scores.clone()
            self.optimizer.tell(self.losses(self.pace * self.scaled(gradient, policy)))
            if self.updates > _UNADAPTED_UPDATES:
                self.adapt_step_factors(self.scores - before)

    def start_from(self, rule: Callable[..., Any]) -> Policy:
        """The rule is mixed with the share `exploration` of the uniform policy, unless it has that already."""
        feasible = self.problem.feasible
        if isinstance(rule, ProbabilityTable):
            law = rule.probabilities
        else:
            actions = torch.as_tensor(rule(torch.arange(len(feasible))))
            law = (actions.reshape(-1, 1) == torch.arange(feasible.shape[1])).double()
        if law.shape != feasible.shape or not ((law * feasible).sum(1) > 1 - 1e-9).all():
            raise InputError(
                f"the start must give each of the {len(feasible)} states one of its feasible actions"
            )
        law = (law - self.exploration * self.mixture.uniform - 1e-12).clamp_min(0)
        self.scores.copy_(self.mixture.weight_of(law / law.sum(1, keepdim=True)))
        self.average.value.copy_(self.current())
        return self.policy()

    def adapt_step_factors(self, move: Tensor) -> None:
        """Lengthen a state's steps while they agree with their running mean, and shorten them when they oppose it."""
        agreement = (move * self.course).sum(1, keepdim=True)
        self.pace.mul_(_FASTER ** (agreement > 0) * _SLOWER ** (agreement < 0)).clamp_(*_STEP_FACTOR_RANGE)
        self.course.lerp_(move, _MEAN_STEP_WEIGHT)

    def scaled(self, gradient: Tensor, policy: Tensor) -> Tensor:
        """The actions' advantages, in units of the usual difference between each state's two leading actions.

        A state's gradient is as small as the state is rare, and a very bad action says little about how
        close the good ones are.
        """
        advantages = (gradient - (policy * gradient).sum(1, keepdim=True)) * self.mixture.mask
        ranking = (self.scores + self.mixture.barrier).argsort(dim=1, descending=True, stable=True)
        leading = advantages.gather(1, ranking[:, :2])
        square = (leading[:, 0] - leading[:, -1]).square() + _FLOOR * advantages.square().amax(1)
        self.mean_square.lerp_(square, max(_SQUARE_WEIGHT, 1 / self.updates))
        return advantages / self.mean_square.sqrt().clamp_min(1e-150)[:, None]

    def observe(self, policy: Tensor) -> Tensor:
        """Simulate a block, and learn the critics and the twist from it. Returns the cost's gradient."""
        learner, state = self.learner, self.learner.state
        path = learner.walk(policy, self.step_cost, self.generator)
        values = learner.values.numpy() if self.options.rare_costs else None
        gradient, means = self.critics.observe(
            state, path, policy, learner.action_law(), values, learner.zeta > 0
        )
        self.mean_cost, mean_event = means.tolist()
        learner.adjust(mean_event)
        return gradient

    def losses(self, action_costs: Tensor) -> Tensor:
        """(probes, states)."""
        (probes,) = self.optimizer.ask()
        return (probes * action_costs).sum(-1)

    def current(self) -> Tensor:
        """The policy that is being simulated."""
        return torch.lerp(self.mixture.law(self.scores), self.mixture.uniform, self.exploration)

    def probabilities(self) -> Tensor:
        return self.average.value.clone()

    def twist(self) -> Twist:
        return self.learner.result()

    def scalars(self) -> dict[str, float]:
        return super().scalars() | {
            "critic/cost": self.mean_cost,
            "gains/actor": self.optimizer.param_groups[0]["lr"],
        }

    def gradient_sampler(self, seed: int, settle: bool) -> Callable[[], Tensor]:
        """Draws estimates of the gradient at the current policy, less each state's mean, on a copy.

        With `settle`, the twist and the critics first get some time with that policy.
        """
        double = type(self)(self.problem, self.options, seed, None)
        double.load_state_dict(copy.deepcopy(self.state_dict()))
        double.generator, policy = stream(seed, "rehearsal"), self.current()
        for _ in range(_SETTLING_BLOCKS * settle):
            double.observe(policy)

        def estimate() -> Tensor:
            double.optimizer.zero_grad()
            double.optimizer.tell(double.losses(double.observe(policy)), step=False)
            assert double.scores.grad is not None
            return self.mixture.coordinates(double.scores.grad, self.mixture.start())

        return estimate
