"""Random bits that can be read at any position, and their expansion into signs."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

_WEYL = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))


def numbers(span: range) -> np.ndarray:
    return np.arange(span.start, span.stop, dtype=np.uint64)


def random_words(key: int | np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The words at these positions of the SplitMix64 stream that starts at `key`. The arguments broadcast.

    A word makes a good key in its turn, which gives each seed a tree of independent streams.
    """
    words = (positions + np.uint64(1)) * _WEYL + key
    for shift, factor in _ROUNDS:
        words ^= words >> shift
        words *= factor
    words ^= words >> np.uint64(31)
    return words


def covering_words(bits: range) -> np.ndarray:
    """The positions of the 64-bit words that hold these bits."""
    return numbers(range(bits.start // 64, (bits.stop + 63) // 64))


def to_signs(words: np.ndarray, bits: range, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(−1)^bit as (n, len(bits)), from the covering words (n, words)."""
    octets = np.ascontiguousarray(words, "<u8").view(np.uint8)
    wanted = slice(bits.start % 64, bits.start % 64 + len(bits))
    if device.type == "cpu":  # NumPy looks rows up three times as fast as torch, and slices faster too
        return torch.from_numpy(_cpu_table(dtype).take(octets, axis=0).reshape(len(words), -1)[:, wanted])
    return _signs_of_octets(dtype, device)[torch.from_numpy(octets).to(device).int()].flatten(1)[:, wanted]


@cache
def _cpu_table(dtype: torch.dtype) -> np.ndarray:
    return _signs_of_octets(dtype, torch.device("cpu")).numpy()


@cache
def _signs_of_octets(dtype: torch.dtype, device: torch.device) -> Tensor:
    bits = np.arange(256)[:, None] >> np.arange(8) & 1
    return torch.from_numpy(1 - 2 * bits).to(device, dtype)
