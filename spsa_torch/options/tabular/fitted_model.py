"""Options of the method that solves a model fitted to samples."""

from typing import Annotated

from pydantic import Field

from spsa_torch.options.base import Count, Options, Share


class FittedModelOptions(Options):
    """Sample every state and action, and take the best policy of the fitted model."""

    points: Annotated[Count, Field(ge=2)] | None = None
    """In a box: how many evenly spaced values each component has; null for 101, or fewer with several."""
    target_gap: Share | None = 0.001
    """Without a budget, stop at this estimated gap, and go on while it is ten times that; null for neither."""
