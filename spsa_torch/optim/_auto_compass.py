"""AutoSPSA on a loss without noise, once its model makes no more progress: a compass search.

A polynomial smooths over jumps and kinks. Where a point always gives the same loss, no average is needed, and moves
along the axes can simply be tried. A move that lowers the loss is kept, and doubled if it does so again. One that does
not is halved (Kolda, Lewis and Torczon, "Optimization by Direct Search", 2003).
"""

from dataclasses import dataclass

import numpy as np

from spsa_torch.optim._auto_space import FlatParameters

_HALVINGS = 9  # of an entry's move, after which the entry is left alone
_MOST_TRIALS = 60  # for each entry, since moves along the axes only crawl through a valley


@dataclass
class CompassSearch:
    """The state of a search. `probes` says where to measure, and `observe` takes the losses."""

    best: np.ndarray
    lowest: float  # the loss at `best`
    centre: np.ndarray  # `best`, with the other moves that paid off in the same step
    moves: np.ndarray  # for each entry
    shortest: np.ndarray
    paid: np.ndarray  # whether each entry's last move lowered the loss
    trials: int = 0
    turn: int = 0  # the entry that is tried next

    @classmethod
    def start(
        cls, space: FlatParameters, best: np.ndarray, lowest: float, moves: np.ndarray
    ) -> "CompassSearch":
        shortest = np.maximum(moves / 2**_HALVINGS, space.resolution(best))
        return cls(best, lowest, best, np.maximum(moves, shortest), shortest, np.zeros(len(best), bool))

    @property
    def finished(self) -> bool:
        return bool((self.moves < self.shortest).all()) or self.trials >= _MOST_TRIALS * len(self.best)

    def probes(self, space: FlatParameters, count: int) -> np.ndarray:
        """The centre, the best point, and then `count` opposite pairs."""
        entries, lengths = self._trials(count)
        reach = lengths[:, None] * np.eye(space.dimension)[entries]
        outer = self.centre + np.stack([reach, -reach], 1).reshape(2 * count, -1)
        return space.rounded(space.project(np.vstack([self.centre, self.best, outer])))

    def observe(self, probes: np.ndarray, losses: np.ndarray) -> None:
        losses = np.where(np.isfinite(losses), losses, np.inf)
        entries, lengths = self._trials(len(probes) // 2 - 1)
        self.turn, self.trials = int(entries[-1]) + 1, self.trials + len(entries)
        self.centre, moves, paid = probes[0], self.moves.copy(), self.paid.copy()
        for entry in np.unique(entries):
            rows = 2 + np.flatnonzero(np.repeat(entries == entry, 2))
            row = rows[losses[rows].argmin()]
            paid[entry] = losses[row] < losses[0]
            if paid[entry]:
                self.centre = self.centre + (probes[row] - probes[0])
                moves[entry] *= 2 if self.paid[entry] and row < rows[0] + 2 else 1
            else:
                moves[entry] = lengths[entries == entry].min() / 2
        if losses.min() < self.lowest:
            self.best, self.lowest = probes[losses.argmin()], float(losses.min())
        if losses[0] > losses[1]:  # the moves did not add up, so these trials were made from a poor point
            self.centre = self.best
        else:
            self.moves, self.paid = moves, paid

    def _trials(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Entries in turn, and their moves. One that comes up again in the same step is tried at half the length."""
        active = np.flatnonzero(self.moves >= self.shortest)
        active = np.roll(active, -np.searchsorted(active, self.turn))
        laps, places = np.divmod(np.arange(count), len(active))
        return active[places], self.moves[active[places]] / 2.0**laps
