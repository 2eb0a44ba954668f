"""The running paths whose states are the method's sample."""

from typing import Any

import torch
from torch import Tensor, nn

from spsa_torch.algorithms.vector.probes import Probes
from spsa_torch.algorithms.vector.rollouts import Bundle, uniform
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths
from spsa_torch.policies.vector_networks import Decider, Outputs

_HABIT_DOUBLINGS = (1, 5)  # the paths that explore keep to one random action for 2¹ to 2⁵ steps on average
_HABIT_REACH = 4.0  # how far its level may lie from the policy's, in the action's units
_PATHS_PER_CELL = 7


class Pool(nn.Module):
    """Most paths follow the policy, and now and then take a probe's action, so that the policy is also trained
    where the probes lead. The last ones may explore: each keeps to a random action for some steps, as in Dabney,
    Ostrovski and Barreto, "Temporally-Extended ε-Greedy Exploration" (2021).
    """

    state: Tensor
    period: Tensor | None
    habits: Tensor

    def __init__(self, paths: Paths, policy: Decider) -> None:
        super().__init__()
        self.register_buffer("state", paths.state)
        self.register_buffer("period", paths.period)
        parts, candidates = policy.shape
        # For each part: a score for each candidate, and then the level's offset. All lie in [0, 1).
        self.register_buffer(
            "habits", paths.state.new_zeros(self.size, parts, candidates + 1, dtype=torch.float32)
        )

    @property
    def size(self) -> int:
        return self.state.shape[0]

    @property
    def paths(self) -> Paths:
        return Paths(self.state, self.period)

    def actions(
        self,
        policy: Decider,
        outputs: Outputs,
        probes: Probes | None,
        deviating: float,
        exploring: int,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        """Each path's next action, and a mask of the paths that take the policy's own.

        A share `deviating` of the probes is taken, and the last `exploring` paths explore. Under a single choice
        only every other path deviates, since one such as a replacement cuts short all that the policy has built up.
        Under several, all do: without that, a large network has ended unstable.
        """
        scores, level = outputs
        action = policy.decide(outputs)
        usual = torch.ones(self.size, dtype=torch.bool, device=action.device)
        if probes is not None:
            # The paths are counted from the end, so each keeps its part when the pool grows.
            weights = 2 * ((self.size - probes.rows) % 2) if len(policy.layout.counts) == 1 else 1
            chosen = (uniform(probes.rows, generator) < deviating * weights).nonzero()[:, 0]
            rows = probes.rows[chosen]
            chosen = chosen[rows.diff(prepend=rows[:1] - 1) != 0] if len(rows) else chosen
            action[probes.rows[chosen]] = probes.actions[len(probes.rows) + chosen]
            usual[rows] = False
        if exploring:
            habits = self.habits[-exploring:]
            chance = 0.5 ** torch.linspace(*_HABIT_DOUBLINGS, exploring, device=habits.device)
            stale = (uniform(chance, generator) < chance)[:, None, None] | (habits == 0)
            habits.copy_(torch.where(stale, uniform(habits, generator), habits))
            liked = habits[..., : scores.shape[2]]
            picked = liked.masked_fill(scores[-exploring:] < -1e20, -1.0).max(2).indices
            if level is not None:
                offset = _HABIT_REACH * policy.unit * (2 * habits[..., -1] - 1)
                level = level[-exploring:].clamp(policy.low, policy.high) + offset
            action[-exploring:], usual[-exploring:] = policy.action(picked, level), False
        return action, usual

    def draw_from(self, paths: Paths, generator: torch.Generator) -> None:
        """Stand at a sample of `paths`, which repeats them only if they are too few."""
        order = torch.randperm(max(len(paths.state), self.size), generator=generator, device="cpu")
        self.state, self.period = paths.take(order[: self.size] % len(paths.state))

    def spread_out(self, seen: Tensor, count: int, generator: torch.Generator) -> None:
        """Move `count` paths from the crowded cells of a grid to where others stand in the emptiest ones.

        So the pool works its way outwards, as in the splitting of rare events. `seen` is what the paths observe.
        """
        low, high = (seen := seen.double().cpu()).aminmax(dim=0)
        bins = max(2, round((self.size / _PATHS_PER_CELL) ** (1 / seen.shape[1])))
        cells = ((seen - low) / (high - low) * bins).nan_to_num(0.0).floor().clamp(max=bins - 1)
        _, cell, counts = cells.unique(dim=0, return_inverse=True, return_counts=True)
        crowding, rows = counts[cell].double(), torch.arange(self.size, device="cpu")
        leaving = torch.multinomial(crowding, count, generator=generator)
        rows[leaving] = torch.multinomial(1 / crowding, count, replacement=True, generator=generator)
        self.state, self.period = self.paths.take(rows)

    def grow_to(self, size: int, generator: torch.Generator) -> None:
        """Split some paths in two. The new ones come first, so those that explore stay last."""
        if size > self.size:
            split = torch.randint(self.size, (size - self.size,), generator=generator, device="cpu")
            for name, tensor in list(self.named_buffers()):
                setattr(self, name, torch.cat([tensor[split], tensor]))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """The stored pool may have grown."""
        for name, tensor in list(self.named_buffers()):
            if (stored := state_dict.get(prefix + name)) is not None:
                setattr(self, name, tensor.new_empty(len(stored), *tensor.shape[1:]))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def move_to(self, end: Bundle, survival: Tensor, dynamics: Dynamics, generator: torch.Generator) -> None:
        """Each path goes on from `end` with the probability `survival`, and otherwise starts again."""
        paths, stays = end.paths, uniform(survival, generator) < survival
        if not stays.all():
            paths = paths.where(stays, dynamics.start(self.size, generator))
        self.state, self.period = paths
