"""Whether a run has ended far from the best policy, and whether it has improved on its start."""

import math

import numpy as np

from spsa_torch.algorithms.savings import LARGE_ESTIMATE
from spsa_torch.reporting.intervals import mean_interval
from spsa_torch.reporting.percent import percent
from spsa_torch.scoring.base import Optimum, Scorer

_LARGE_GAP = 0.01
KEPT_START = "The learned policy did not prove better than the start, so the start is the result."
KEPT_IMITATION = (
    "The learned policy did not prove better than the imitation of the start that training began with, "
    "so that imitation is the result. It may act otherwise than the start itself."
)


def kept_notes(imitated: bool, notes: list[str]) -> list[str]:
    """What the result is, and then the scorer's `notes`, which took it for the learned policy."""
    kept, name = (KEPT_IMITATION, "that imitation") if imitated else (KEPT_START, "the result")
    return [kept, *(note.replace("than the learned policy", f"than {name}") for note in notes)]


def gap_notes(
    scorer: Scorer, estimated: float | None, gap: float | None, optimum: Optimum | None
) -> list[str]:
    """An exact gap outranks the estimate. The gap to a local optimum is only a lower bound."""
    if not scorer.notes_gap:
        return []
    if gap is not None and optimum and (optimum.method == "exact" or gap > max(estimated or 0, _LARGE_GAP)):
        large, words = gap > _LARGE_GAP, f"The policy costs {percent(gap)} more than the best one."
    elif estimated is None:
        return [scorer.gap_unknown] if scorer.gap_unknown else []
    elif math.isinf(estimated):
        large, words = True, "Fresh simulation shows that a better policy exists."
    else:
        large, words = (
            estimated > LARGE_ESTIMATE,
            f"Fresh simulation puts the policy about {percent(estimated, 2)} above the best one.",
        )
    return [f"{words} {scorer.gap_advice}"] if large else []


def proves_better(savings: np.ndarray) -> bool:
    """Whether independent estimates of a saving put its 95% interval above zero."""
    return bool(
        np.isposinf(savings).any() or (np.isfinite(savings).all() and mean_interval(savings)[1][0] > 0)
    )
