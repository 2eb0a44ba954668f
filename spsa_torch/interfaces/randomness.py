"""Random numbers for the compiled paths, and independent streams from one seed."""

import zlib

import numpy as np
import torch

from spsa_torch._jit import kernel


def derive_seed(seed: int, purpose: str) -> int:
    """A seed for `purpose`, unrelated to that of any other purpose or seed."""
    return int(np.random.SeedSequence([seed, zlib.crc32(purpose.encode())]).generate_state(1)[0])


def stream(seed: int, purpose: str) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(seed, purpose))


@torch.overrides.wrap_torch_function(lambda shape, generator: (generator,))  # so that `uniform_draws` sees it
def uniforms(shape: tuple[int, ...], generator: torch.Generator) -> np.ndarray:
    """Numbers in [0, 1), several times as fast as `torch.rand`, for one draw from `generator`."""
    numbers = np.empty(shape)
    _splitmix(int(torch.randint(2**63 - 1, (), generator=generator)), numbers.reshape(-1))
    return numbers


def probe_uniforms(shape: tuple[int, ...], generator: torch.Generator, common: bool) -> np.ndarray:
    """`uniforms` for ``shape[0]`` probes, which come in pairs that share them if `common`.

    Probe p reads entry ``p * len(result) // probes``.
    """
    return uniforms(((shape[0] + 1) // 2 if common else shape[0], *shape[1:]), generator)


@kernel
def _splitmix(seed: int, numbers: np.ndarray) -> None:
    """SplitMix64, of Steele, Lea and Flood, "Fast Splittable Pseudorandom Number Generators" (2014)."""
    counter = np.uint64(seed)
    for k in range(len(numbers)):
        counter += np.uint64(0x9E3779B97F4A7C15)
        word = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        numbers[k] = np.int64((word ^ (word >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
