"""Per-parameter scaling for AutoSPSA's first-order steps, learned from the losses that they measure anyway.

Two sign directions h and h' give the directions (h + h') / 2 and (h − h') / 2, which move complementary halves of
the entries. The two pairs' mean losses differ by c² hᵀHh' / 2. Times h ⊙ h', that estimates the Hessian's diagonal,
as in second-order SPSA. So the half on which the loss rose more is narrowed and the other widened, until all
entries curve alike.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spsa_torch.optim._directions import NAMED, Directions, Request

SCALED_DIMENSION = 256  # parameters at most: the time to learn their scales grows with their number
_RATE = 1.0  # by how much a direction changes a scale's logarithm, per share of the curvature
_CLIP = 0.5  # the largest share that counts
_MOST_SCALE = 100.0  # where the loss is flat, nothing else would stop a scale from growing
_HADAMARD = NAMED["hadamard"]


@dataclass(frozen=True)
class Halves(Directions):
    """Half the sum, and then half the difference, of two Hadamard rows. Larger models get the rows themselves."""

    def cycle(self, parameters: Sequence[Tensor]) -> int:
        return _HADAMARD.cycle(parameters)

    def coverage(self, parameters: Sequence[Tensor]) -> float:
        return 0.5 if sum(parameter.numel() for parameter in parameters) <= SCALED_DIMENSION else 1.0

    def draw(self, request: Request) -> Tensor:
        if request.cycle > 2 * SCALED_DIMENSION or self.coverage(request.parameters) == 1:
            return _HADAMARD.draw(request)
        start, stop = request.directions.start, request.directions.stop
        rows = _HADAMARD.draw(request._replace(directions=range(start - start % 2, stop + stop % 2)))
        halves = torch.stack([rows[0::2] + rows[1::2], rows[0::2] - rows[1::2]], 1).flatten(0, 1) / 2
        return halves[start % 2 : start % 2 + stop - start]


@dataclass
class Scaling:
    evidence: np.ndarray
    """For each entry, the sum of the changes of its scale's logarithm that the steps have asked for."""
    chance: float = 0.0
    """The variance that this sum would have if the changes had been random."""

    @property
    def scales(self) -> np.ndarray:
        """The evidence, shrunk as by James and Stein: to nothing, unless it varies more than chance explains."""
        chance = self.chance * (1 + math.sqrt(2 / len(self.evidence)))  # and one standard error
        variance = self.evidence.var()
        belief = 1 - chance / variance if variance > chance else 0.0
        limit = math.log(_MOST_SCALE)
        return np.exp((belief * self.evidence).clip(-limit, limit))

    def learn(self, directions: np.ndarray, excess: np.ndarray, adjustable: np.ndarray) -> None:
        """`excess` is by how much each direction's pair lay above the step's others, over a typical curvature."""
        excess = excess.clip(-_CLIP, _CLIP)
        change = -_RATE * (excess - excess.mean()) @ np.square(directions) * adjustable
        self.evidence = self.evidence + change
        self.chance += float(change.var())
