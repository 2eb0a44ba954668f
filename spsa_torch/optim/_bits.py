"""Random bits that can be read at any position, and their expansion into signs.

The bits come in words of 64: in NumPy's uint64 or, where an accelerator needs many, in int64 tensors that are made
there. Both give the same bits.
"""

from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Words = TypeVar("Words", np.ndarray, Tensor)

_FEW_BITS = 2**20  # which NumPy makes sooner than an accelerator can launch its kernels
_WEYL = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))


def numbers(span: range) -> np.ndarray:
    return np.arange(span.start, span.stop, dtype=np.uint64)


def random_words(key: int | np.ndarray, positions: Words) -> Words:
    """The words at these positions of the SplitMix64 stream that starts at `key`. The arguments broadcast.

    A word makes a good key in its turn, which gives each seed a tree of independent streams.
    """
    if isinstance(positions, Tensor):
        return _random_words_in_torch(np.asarray(key, np.uint64) + _WEYL, positions)
    words = (positions + np.uint64(1)) * _WEYL + key
    for shift, factor in _ROUNDS:
        words ^= words >> shift
        words *= factor
    words ^= words >> np.uint64(31)
    return words


def _random_words_in_torch(first: np.ndarray, positions: Tensor) -> Tensor:
    """Torch has no arithmetic on uint64. That of int64 differs only in its right shift, which copies the sign."""

    def mixed(words: Tensor, shift: int) -> Tensor:
        return words.bitwise_xor_((words >> shift).bitwise_and_(2 ** (64 - shift) - 1))

    words = torch.add(beside(positions, first), positions, alpha=int(_WEYL.astype(np.int64)))
    for shift, factor in _ROUNDS:
        mixed(words, int(shift)).mul_(int(factor.astype(np.int64)))
    return mixed(words, 31)


def odd_words(words: Words) -> Words:
    """A word of ones for each word that has an odd number of ones, and of zeros for the others."""
    if not isinstance(words, Tensor):
        return -(np.bitwise_count(words) & 1).astype(np.uint64)
    # Each group of four bits gets its parity in its lowest, and a product sums those up in the sign.
    words = words ^ (words >> 1)
    words ^= words >> 2
    return words.bitwise_and_(0x1111111111111111).mul_(0x8888888888888888 - 2**64) >> 63


def covering_words(bits: range, device: torch.device) -> Any:
    """The positions of the words that hold these bits: in the form of `Words` that suits signs on `device`."""
    span = range(bits.start // 64, (bits.stop + 63) // 64)
    if device.type == "cpu" or len(bits) <= _FEW_BITS:
        return numbers(span)
    return torch.arange(span.start, span.stop, device=device)


def beside(others: Words, words: np.ndarray) -> Words:
    """`words` in the form of the `others`, and on their device."""
    return _on(others.device, words) if isinstance(others, Tensor) else words


def to_signs(words: np.ndarray | Tensor, bits: range, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(−1)^bit as (n, len(bits)), from the covering words (n, words)."""
    wanted = slice(bits.start % 64, bits.start % 64 + len(bits))
    if not isinstance(words, Tensor):
        if device.type == "cpu":  # NumPy looks rows up three times as fast as torch, and slices faster too
            octets = np.ascontiguousarray(words, "<u8").view(np.uint8)
            return torch.from_numpy(_cpu_table(dtype).take(octets, axis=0).reshape(len(words), -1)[:, wanted])
        words = _on(device, words)
    # A GPU looks single numbers up twenty times as fast as short rows, so an octet's signs are the bytes of one.
    table = _signs_of_octets(torch.int8, device).view(torch.int64).view(-1)
    signs = table.index_select(0, words.view(torch.uint8).int().view(-1)).view(torch.int8)
    return signs.view(len(words), -1).to(dtype)[:, wanted]


def _on(device: torch.device, words: np.ndarray) -> Tensor:
    """The copy does not wait for a CUDA device, so the next kernels can be launched while the last ones run."""
    return torch.from_numpy(words.astype(np.int64, order="C")).to(device, non_blocking=device.type == "cuda")


@cache
def _cpu_table(dtype: torch.dtype) -> np.ndarray:
    return _signs_of_octets(dtype, torch.device("cpu")).numpy()


@cache
def _signs_of_octets(dtype: torch.dtype, device: torch.device) -> Tensor:
    bits = np.arange(256)[:, None] >> np.arange(8) & 1
    return torch.from_numpy(1 - 2 * bits).to(device, dtype)
