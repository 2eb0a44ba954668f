"""The price of time, which does not cancel between two paths that can take different times, or end apart."""

import torch
from torch import Tensor, nn

from spsa_torch.algorithms.vector.critic import VectorCritic
from spsa_torch.algorithms.vector.rollouts import Bundle
from spsa_torch.interfaces.vector import defines
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths


class TimePrice(nn.Module):
    """It is the average cost, or else the level of the values, and follows the pool's mean temporal difference.

    Under a horizon each period has a level of its own, which is left to the pairs. They never train the first
    period's, whose error would drive the others away.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__()
        self.dynamics = dynamics
        self.average_cost = 0.0
        """Per unit of time. It stays 0 unless transitions have durations."""
        self.recent_cost = 0.0
        """The running mean of what the pool pays per unit of time."""
        self.timed = False

    def paid(self, pairs: Bundle) -> Tensor:
        """By how much each pair's first path has cost more than its second, net of the time that they took."""
        net = pairs.cost - self.average_cost * pairs.duration
        return net[0] - net[1]

    @torch.no_grad()
    def track(self, paths: Paths, end: Bundle, usual: Tensor, critic: VectorCritic, age: int) -> None:
        """Take in the pool's step from `paths` to `end`. `usual` masks the paths that took the policy's action."""
        self.timed = self.timed or bool((end.duration != 1).any())
        if not usual.any():
            return
        cost, duration, factor = end.cost[0, usual], end.duration[0, usual], end.factor[0, usual]
        dynamics, gain, time = self.dynamics, 1 / min(1 + age / 20, 100), float(duration.mean())
        if time > 0:
            self.recent_cost += gain * (float(cost.mean()) / time - self.recent_cost)
        uneven = (time > 0 and self.timed) or defines(dynamics.problem, "terminal")
        if uneven and paths.period is None:
            states = torch.cat([paths.state[usual], end.paths.state[usual]])
            before, after = critic(dynamics.observe(states), None).view(2, -1)
            error = (cost - self.average_cost * duration + factor * after - before).mean()
            if dynamics.average:
                self.average_cost += gain * float(error) / time
            else:  # while no path ends, the level rises as in value iteration, which makes an end attractive
                critic.weights[-1] += error * (gain / (1 - factor.mean())).clamp(max=1)

    def get_extra_state(self) -> tuple[float, float, bool]:
        return self.average_cost, self.recent_cost, self.timed

    def set_extra_state(self, state: tuple[float, float, bool]) -> None:
        self.average_cost, self.recent_cost, self.timed = state
