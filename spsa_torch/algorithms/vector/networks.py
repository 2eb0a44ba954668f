"""The actor and the critic, with their optimizers, their scales, and the actor's Polyak average."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from spsa_torch._errors import InputError
from spsa_torch.algorithms.vector.critic import Features, OwnFeatures, VectorCritic
from spsa_torch.algorithms.vector.descent import NetworkAdam
from spsa_torch.algorithms.vector.scales import bounded_unit, step_scales
from spsa_torch.interfaces.randomness import derive_seed
from spsa_torch.interfaces.vector import VectorSimulator
from spsa_torch.options.vector.coupled import CoupledOptions
from spsa_torch.policies.simulator_code import own_module
from spsa_torch.policies.vector_encoding import refit, with_clock, with_even_clock
from spsa_torch.policies.vector_networks import Decider, OwnModule, OwnPolicy, PolicyLayout, PolicyNetwork

Inputs = tuple[Tensor, Tensor | None, Tensor | None]
"""A sample's observations, periods and masks."""

SMOOTH_OUTPUTS = "return plain levels or scores, and leave the clamping, rounding and choosing to the library"
YOUNG = 128  # updates, in which levels that vary little show only that the policy has not learned yet


class Networks(nn.Module):
    def __init__(
        self,
        problem: VectorSimulator,
        options: CoupledOptions,
        seed: int,
        sample: Inputs,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        seen, period, _ = sample
        layout = PolicyLayout.of(problem.actions, seen.shape[1], problem.horizon, options.width)
        self.actor: Decider
        if (module := own_module(problem, "make_policy", derive_seed(seed, "policy"))) is not None:
            self.actor = OwnPolicy(layout, module)
            if not _learns(self.actor):
                raise InputError(
                    "the module from make_policy has no parameters to learn: score it with evaluate"
                )
        else:
            self.actor = PolicyNetwork(layout)
            self.actor.initialise(generator)
        features: Features | OwnFeatures
        if (module := own_module(problem, "make_critic", derive_seed(seed, "critic"))) is not None:
            features = OwnFeatures(OwnModule(module, "make_critic").to(problem.device), seen, period)
        else:
            width = options.width if options.critic == "network" else 0
            features = Features(seen.shape[1], problem.horizon, width, generator)
        self.critic = VectorCritic(features.to(problem.device), seen, period)
        self.actor.to(problem.device)
        if isinstance(self.actor, OwnPolicy) and not self._own_outputs(sample).requires_grad:
            raise InputError(f"what the module from make_policy returns has no gradient: {SMOOTH_OUTPUTS}")
        self.actor_adam = NetworkAdam(self.actor, rotated=isinstance(self.actor, PolicyNetwork))
        self.critic_adam = NetworkAdam(self.critic, rotated=False) if _learns(self.critic) else None
        self.averaged = AveragedModel(self.actor, multi_avg_fn=_polynomial_average)

    def distance(self, seen: Tensor) -> Tensor:
        """How many spreads each observation's farthest entry lies from its centre."""
        encoding, entries = self.actor.encoding, seen.shape[1]
        return ((seen - encoding.centre[:entries]) / encoding.spread[:entries]).abs().amax(1)

    @torch.no_grad()
    def first_scales(self, sample: Inputs, generator: torch.Generator) -> None:
        seen, period, _ = sample
        self.actor.encoding.fit(with_even_clock(seen, self.actor.layout.horizon))
        self.critic.features.first_fit(seen, period)
        self._scale_own_steps(sample, generator)

    @torch.no_grad()
    def rescale(self, sample: Inputs, typical: int, age: int, generator: torch.Generator) -> None:
        """Fit the scales to the sample's first `typical` rows, and leave the policy and the values as they are."""
        actor, (seen, period, _) = self.actor, sample
        if (level := actor.outputs(*sample).level) is not None:
            level = level[:typical].clamp(actor.low, actor.high)
            unit, least = level.std(0), actor.unit / 2
            if age < YOUNG:
                travelled = (level - actor.origin).square().mean(0).sqrt()
                unit, least = unit.maximum(travelled / 2), actor.unit
            actor.set_scale(actor.origin, bounded_unit(actor, unit.clamp(least, 4 * actor.unit)))
        first, horizon = actor.first if isinstance(actor, PolicyNetwork) else None, actor.layout.horizon
        refit(
            actor.encoding, first, with_clock(seen, period, horizon), with_even_clock(seen[:typical], horizon)
        )
        self.critic.rescale(seen, period, typical)
        self._scale_own_steps(sample, generator)
        self.forget()

    def forget(self) -> None:
        """Start the optimizers and the average afresh, from the present weights."""
        for adam in filter(None, (self.actor_adam, self.critic_adam)):
            adam.forget()
        self.averaged.n_averaged.zero_()
        self.averaged.update_parameters(self.actor)

    @torch.enable_grad()
    def is_flat(self, sample: Inputs) -> bool:
        """Whether the actor is a user's module whose gradient is 0 in all these states, as after rounding."""
        if not isinstance(self.actor, OwnPolicy):
            return False
        outputs = self._own_outputs(sample).flatten()
        weights = torch.arange(len(outputs), device=outputs.device).cos()  # a plain sum's slopes may cancel
        slopes = torch.autograd.grad(
            (outputs * weights).sum(), self.actor_adam.trained, materialize_grads=True
        )
        return not any(slope.any() for slope in slopes)

    @torch.enable_grad()
    def _own_outputs(self, sample: Inputs) -> Tensor:
        scores, level = self.actor.outputs(*sample)
        return scores if level is None else level / self.actor.unit

    @torch.enable_grad()
    def _scale_own_steps(self, sample: Inputs, generator: torch.Generator) -> None:
        if isinstance(self.actor, OwnPolicy):
            outputs = self._own_outputs(sample)
            self.actor_adam.scales = step_scales(outputs, self.actor_adam.trained, generator)
        if isinstance(self.critic.features, OwnFeatures) and self.critic_adam is not None:
            outputs = self.critic.features(*sample[:2])[0]
            self.critic_adam.scales = step_scales(outputs, self.critic_adam.trained, generator)


def _learns(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())


def _polynomial_average(averages: Sequence[Tensor], current: Sequence[Tensor], count: Tensor | int) -> None:
    """The mean of the iterates with weights n⁹, which is mostly that of their last tenth."""
    for average, tensor in zip(averages, current, strict=True):
        average.lerp_(tensor, 10 / (10 + int(count)))
