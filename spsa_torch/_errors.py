"""The ways in which a run goes wrong, and help in wording them."""

import difflib
import math
import os
import sys
from collections.abc import Iterable
from pathlib import Path

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class InputError(ValueError):
    """Something that the user gave cannot be used. The message says what, and how to mend it.

    Example:
        >>> from spsa_torch import fit
        >>> try:
        ...     fit("flow/aca3")
        ... except InputError as error:
        ...     print(error)
        unknown config 'flow/aca3': did you mean 'flow/aca2'?
    """


class DivergedError(ArithmeticError):
    """A recursion has left the finite numbers."""


class RankError(RuntimeError):
    """Another process of a distributed run has failed, or cannot be reached."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that is not among `known`, with the nearest one."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.6)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
    return f"unknown {kind} {name!r}: {hint}"


def require_memory(needed: float, what: str) -> None:
    """Refuse at once what would otherwise be killed for its size later."""
    available, limit = min(
        (_memory(), "this machine has {}"),
        (_container_memory(), "this container's limit is {}"),
        (_address_space(), "the limit on this process (ulimit -v) leaves {}"),
    )
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 2**30:.3g} GiB of memory, "
            f"and {limit.format(f'{available / 2**30:.3g} GiB')}"
        )


def _memory() -> float:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**40


def _container_memory() -> float:
    readable = os.access(_CONTAINER_LIMIT, os.R_OK)
    return int(text) if readable and (text := _CONTAINER_LIMIT.read_text().strip()).isdigit() else math.inf


def _address_space() -> float:
    """What is left of it: ``ulimit -v`` counts all that is mapped, and torch's libraries alone map gigabytes."""
    if sys.platform == "linux":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            return max(limit - mapped, 0)
    return math.inf
