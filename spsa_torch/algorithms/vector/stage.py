"""Everything that changes with the stage of a run."""

from typing import NamedTuple

from torch import Tensor

WARM_UP = 50  # updates over which the learning rate rises, while the critic knows little
_SLOWING = 300  # updates, after which the learning rate falls as 1/√n too
_MOST_HASTE = 8
_FIRST_DAMPING = 0.1
_FEW_PARTING, _MOST_WIDENING = 0.4, 3  # a share of the pairs, and a factor on the last δ
_LISTING, _TIME_TO_WIN = 0.3, 100  # a share of the run, and a number of updates
_FARTHEST_TYPICAL = 8.0  # spreads from the centre, beyond which a state never has its full weight
LONGEST_LIFE = 5000  # of a path of the pool, in updates on average
LOST = 6.0  # spreads from the centre, beyond which a path of a new pool starts again


class Stage(NamedTuple):
    progress: float
    """The share of the budget, or of the time, that is spent."""
    age: int
    """The updates since the pool and the critic were new."""
    updates: int

    @property
    def haste(self) -> float:
        """1, or in a run that has room for only a few updates, how many usual ones each must stand for."""
        return min(max(_SLOWING * self.progress / max(self.updates, 1), 1.0), _MOST_HASTE)

    @property
    def learning_rate(self) -> float:
        """As a share of the option's."""
        rising = max(self.age / WARM_UP, 4 * self.progress)
        return min(rising, (1 - self.progress) / (1 + self.age / _SLOWING) ** 0.5)

    @property
    def critic_gain(self) -> float:
        """The share of the values' error that one step mends."""
        return self._between(0.2, 0.005)

    @property
    def critic_damping(self) -> float:
        """Under a policy that is still nearly constant some entries move together, and their weights are unknown."""
        return _FIRST_DAMPING / (1 + self.age / WARM_UP) ** 2

    @property
    def floor(self) -> float:
        """The share of the actor's loss that cannot saturate. A short run needs it to the end, to undo early errors."""
        return self._between(1.0, 0.02 * self.haste)

    def width(self, first: Tensor, whole: bool, parting: float) -> Tensor:
        """δ. For whole numbers it ends just below ½, so that only a level near a rounding boundary is probed.

        A real action may change only the chance of an event, so that just a small share `parting` of the pairs
        part. The slope's variance then grows as 1/δ, and δ stays wider.
        """
        if whole:
            return (first * self._between(1.0, 0.1)).clamp_min(max(self._between(1.5, 0.25), 0.45))
        return first * self._between(
            1.0, 0.1 * min(max(_FEW_PARTING / max(parting, 1e-9), 1), _MOST_WIDENING)
        )

    @property
    def exploring(self) -> float:
        """The share of the pool that explores. It ends a little before the run is `settled`."""
        return 0.25 * max(0.0, 1 - self.progress / 0.45)

    @property
    def spreading(self) -> float:
        """The share of the pool that moves to seldom visited states in an update, where an end must be searched for."""
        return min(max(2 - self.progress / 0.4, 0.0), 1.0) / 8

    @property
    def listing(self) -> bool:
        """From then on each whole value is a candidate. Sooner, one would beat a level that is still poor, and stay."""
        return self.progress >= _LISTING

    @property
    def listed_long(self) -> bool:
        """Whether the whole values have had the updates in which to win."""
        return self.updates * (self.progress - _LISTING) > _TIME_TO_WIN * self.progress

    @property
    def settled(self) -> bool:
        """From then on the scales are fixed."""
        return self.progress >= 0.5

    @property
    def life(self) -> float:
        """Of a path of the pool, in updates. It is short at first, so a bad start cannot fill the pool."""
        return min(4 + self.age / 3 + (self.age / 30) ** 2, LONGEST_LIFE)

    @property
    def lasting(self) -> bool:
        """From then on some paths may have the longest life. Sooner, a short-sighted policy would flood the pool."""
        return self.age > _SLOWING

    @property
    def radius(self) -> float:
        """The distance at which a path counts as lost. It grows, so in the end it stops only what is unstable."""
        return LOST + 0.1 * self.age

    def emphasis(self, distance: Tensor) -> Tensor:
        """A weight for each state, which keeps a few that lie far out from swamping the rest."""
        typical = min(self._typical, _FARTHEST_TYPICAL)
        return (typical / distance.clamp_min(typical)).square()

    def belief(self, before: Tensor, after: Tensor) -> Tensor:
        """A discount on the critic's value of a pair that runs away, to where it is less trained.

        It tends to 1, so that a rare leap to a costly state counts in full.
        """
        return (before.clamp_min(self._typical) / after.clamp_min(self._typical)).clamp(max=1).square()

    @property
    def _typical(self) -> float:
        """A distance, in spreads from the centre."""
        return (2 + 0.01 * self.age) / max(1 - self.progress, 0.01)

    def _between(self, first: float, last: float) -> float:
        return first * (last / first) ** self.progress
