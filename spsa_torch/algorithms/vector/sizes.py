"""How much one update simulates."""

from typing import NamedTuple

from spsa_torch.algorithms.vector.lengths import Lengths

_MOST_PAIRS, _FEWEST_PAIRS, _BUDGET_PER_PAIR = 512, 16, 2500
_ACCELERATED_PAIRS, _ACCELERATED_BUDGET_PER_PAIR = 8192, 20_000
_GROWTH_AFTER, _MOST_GROWTH = 300, 4  # a number of updates, and a factor on the pairs
_MOST_REDRAWN = 4  # pairs that are drawn, for each that is to be apart after its first step
_RUNNING = 0.75  # the critic's pairs, for each of the actor's
_PATHS_PER_PAIR = 2
_MIXING_PERIOD, _MIXING_STEPS = 8, 24  # so many updates, and the pool's extra steps in them


class Sizes(NamedTuple):
    pairs: int
    """The actor's."""
    drawn: int
    """The pairs that begin. Those that meet at once cost little, and others make up for them."""
    paths: int
    """Of the pool."""
    mixing_steps: int = 0
    """That the pool takes before the update."""

    @staticmethod
    def first_pairs(budget: int, accelerated: bool) -> int:
        """A GPU takes as long over thousands of pairs as over one, so it gets them if enough updates are left."""
        more = min(_ACCELERATED_PAIRS, budget // _ACCELERATED_BUDGET_PER_PAIR) if accelerated else 0
        return max(_FEWEST_PAIRS, min(_MOST_PAIRS, budget // _BUDGET_PER_PAIR), more)

    @classmethod
    def fixed(cls, pairs: int) -> "Sizes":
        return cls(pairs, pairs, _PATHS_PER_PAIR * pairs)

    @classmethod
    def adapted(cls, first_pairs: int, updates: int, parting: float, haste: float) -> "Sizes":
        """Late in a run noise limits the policy, and a larger batch costs less for each pair.

        `parting` is the share of the pairs that are apart after their first step.
        """
        pairs = int(first_pairs * min(max(updates / _GROWTH_AFTER, 1), _MOST_GROWTH))
        most = max(_MOST_REDRAWN / haste, 1)
        return cls(pairs, int(pairs / max(parting, 1 / most)), _PATHS_PER_PAIR * pairs)

    def mixing(self, paths: int, updates: int) -> "Sizes":
        """For a system that mixes slowly, whose pool has `paths`. It gets more steps in place of more paths.

        Young paths, however many, lack the long queues of the long run, and the policy would be untrained there.
        """
        due = updates % _MIXING_PERIOD == 0
        return self._replace(paths=paths, mixing_steps=due * _MIXING_STEPS * self.paths // paths)

    @property
    def running(self) -> int:
        """The critic's pairs."""
        return int(_RUNNING * self.pairs)

    def cost(self, lengths: Lengths) -> int:
        """The most transitions that the update can simulate."""
        pair_steps = self.drawn * (1 + lengths.rollout) + self.running * lengths.window
        return self.paths * (1 + self.mixing_steps) + 2 * pair_steps
