"""A step size for each state, for actions of many components."""

import torch
from torch import Tensor, nn

from spsa_torch.optim import Box
from spsa_torch.optim._constraints import Size

_LONGER, _SHORTER = 1.2, 0.7


class StepFactors(nn.Module):
    """Shortens a state's steps while each undoes the last, and restores them while they agree.

    If the components' effects add up, a step in all of them goes as many times too far. If each has an effect of its
    own, it needs its full step. See Kesten, "Accelerated Stochastic Approximation" (1958).
    """

    factors: Tensor
    last_step: Tensor

    def __init__(self, weight: Tensor, box: Box, least: float) -> None:
        super().__init__()
        self.box, self.least = box, least
        self.register_buffer("factors", torch.full_like(weight[:, :1], least))
        self.register_buffer("last_step", torch.zeros_like(weight))

    def shorten(self, before: Tensor, weight: Tensor, unit: Size, usual: float) -> None:
        """Take back part of the step that has led from `before` to `weight`.

        A step that a bound has cut off counts with the `usual` length, in units. If only its stump were shortened,
        steps away from the bound would outweigh those towards it.
        """
        step = (weight - before) / unit
        agreement = (step * self.last_step).sum(1, keepdim=True)
        self.factors.mul_(_LONGER ** (agreement > 0) * _SHORTER ** (agreement < 0)).clamp_(self.least, 1.0)
        self.last_step.copy_(step)
        cut_off = (weight == self.box.low) | (weight == self.box.high)
        step = torch.where(cut_off, step.sign() * step.abs().clamp_min(usual), step)
        weight.copy_(self.box.project(before + self.factors * step * unit))
