"""Gaussian noise and dropout, drawn in a way that the kernels can reproduce."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

# SplitMix64 (Steele et al. 2014), whose i-th word is a hash of seed + i·GOLDEN.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def box_muller(seed: np.uint64, std: float, cosines: np.ndarray, sines: np.ndarray) -> None:
    """Fill both arrays with Gaussian noise. One word gives a pair's angle and radius (≤ 6.7)."""
    z = seed + GOLDEN * np.arange(1, len(sines) + 1, dtype=np.uint64)
    z = (z ^ z >> 30) * MIXERS[0]
    z = (z ^ z >> 27) * MIXERS[1]
    z ^= z >> 31
    radius = np.sqrt(-2 * np.log(((z >> 33).astype(np.float32) + 0.5) * 2**-31))
    angle = z.astype(np.int32).astype(np.float32) * (math.pi * 2**-31)
    cosines[:], sines[:] = radius * np.cos(angle) * std, radius * np.sin(angle) * std


def places(uniform: np.ndarray, rate: float, size: int) -> np.ndarray:
    """Turn uniform draws into rising indices, with geometric gaps of at most `size`."""
    gaps = np.minimum(np.log1p(-uniform) / math.log1p(-rate), size).astype(np.int64)
    return (gaps + 1).cumsum() - 1


def dropped(size: int, rate: float, places: Callable[..., np.ndarray] = places) -> np.ndarray:
    """Draw from torch's global generator the indices below `size` that dropout zeroes, in order.

    At a rate of 1%, drawing the gaps between them takes a hundredth of the draws of a mask.
    """
    count = int(size * rate + 3 * math.sqrt(size * rate)) + 1
    found = places(torch.rand(count, dtype=torch.float64).numpy(), rate, size)
    if (rest := size - 1 - int(found[-1])) > 0:
        return np.concatenate([found, found[-1] + 1 + dropped(rest, rate, places)])
    return found[: found.searchsorted(size)]


def drop(x: Tensor, rate: float) -> Tensor:
    """Apply dropout. On a CPU it zeroes the same places as the kernels do."""
    if not x.is_cpu:
        return nn.functional.dropout(x, rate)
    mask = x.new_full([x.numel()], 1 / (1 - rate))
    mask[torch.from_numpy(dropped(len(mask), rate))] = 0
    return x * mask.view(x.shape)
