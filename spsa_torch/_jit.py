"""Compilation of the serial kernels.

numba's cache misses a change to a helper in another file, so keep helpers beside their kernel. An index
cast to ``np.uint64`` spares an inner loop the test for a negative one.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numba

P = ParamSpec("P")
R = TypeVar("R")


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on its first call. Division by zero gives inf or NaN, as in torch."""
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # no folder to cache in is writable
        return numba.njit(error_model="numpy")(function)
