"""Gaussian noise, and the places that dropout zeroes."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

# SplitMix64 (Steele et al. 2014), whose i-th word is a hash of seed + i·GOLDEN.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def box_muller(seed: np.uint64, cosines: np.ndarray, sines: np.ndarray) -> None:
    """Fill both with Gaussian noise, each pair from one word: a radius up to 6.7, and an angle."""
    z = seed + GOLDEN * np.arange(1, len(sines) + 1, dtype=np.uint64)
    z = (z ^ z >> 30) * MIXERS[0]
    z = (z ^ z >> 27) * MIXERS[1]
    z ^= z >> 31
    radius = np.sqrt(-2 * np.log(((z >> 33).astype(np.float32) + 0.5) * 2**-31))
    angle = z.astype(np.int32).astype(np.float32) * (math.pi * 2**-31)
    cosines[:], sines[:] = radius * np.cos(angle), radius * np.sin(angle)


def places(uniform: np.ndarray, rate: float, size: int) -> np.ndarray:
    """Rising places with geometric gaps, one for each draw. No gap is longer than `size`."""
    gaps = np.minimum(np.log1p(-uniform) / math.log1p(-rate), size).astype(np.int64)
    return (gaps + 1).cumsum() - 1


def dropped(size: int, rate: float, places: Callable[..., np.ndarray] = places) -> np.ndarray:
    """Which of `size` places dropout zeroes, in order, by torch's global generator.

    At a rate of 1%, drawing the gaps between them takes a hundredth of the draws of a mask.
    """
    count = int(size * rate + 3 * math.sqrt(size * rate)) + 1
    found = places(torch.rand(count, dtype=torch.float64).numpy(), rate, size)
    if (rest := size - 1 - int(found[-1])) > 0:
        return np.concatenate([found, found[-1] + 1 + dropped(rest, rate, places)])
    return found[: found.searchsorted(size)]


def drop(x: Tensor, rate: float) -> Tensor:
    """Dropout, which on a CPU zeroes the same places as the kernels do."""
    if not x.is_cpu:
        return nn.functional.dropout(x, rate)
    mask = x.new_full([x.numel()], 1 / (1 - rate))
    mask[torch.from_numpy(dropped(len(mask), rate))] = 0
    return x * mask.view(x.shape)
