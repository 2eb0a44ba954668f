"""A step in which paths in like states share out the random numbers evenly, so that their mean is less noisy."""

import numpy as np
import torch
from torch import Tensor

from spsa_torch.interfaces.uniform_draws import Stratified
from spsa_torch.interfaces.vector_dynamics import Dynamics, Paths, Step
from spsa_torch.scoring.vector.basis import entries_of

_GROUP = 8  # paths; those in one state are never parted


def stratified_step(
    dynamics: Dynamics, paths: Paths, action: Tensor, generator: torch.Generator, copies: int
) -> Step:
    """As `Dynamics.step`. The paths of the first copy are sorted by their states, and neighbours form a group."""
    count = len(action) // copies
    entries = entries_of(paths.take(slice(count))).numpy()
    order = np.lexsort(entries.T)
    begins = np.append(True, np.diff(entries[order], axis=0).any(1))
    groups = np.maximum.accumulate(np.arange(count) * begins) // _GROUP
    rows = torch.from_numpy(order + count * np.arange(copies)[:, None]).flatten()
    paths, action, back = paths.take(rows), action[rows], rows.argsort()
    with Stratified(groups, dynamics.draws):
        step = dynamics.step(paths, action, generator, copies)
    return Step(step.paths.take(back), *(part[back] for part in step[1:]))
