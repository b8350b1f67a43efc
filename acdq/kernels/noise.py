"""The tuned twin of `acdq.networks.noise.box_muller`."""

import math

import numpy as np
from numpy import float32, int32, uint64

from acdq.kernels.elementary import cos_sin, log
from acdq.kernels.jit import kernel
from acdq.networks.noise import GOLDEN, MIXERS

_BLOCK = 512


@kernel("(u8, f4, F, F)", fastmath={"contract"})
def box_muller(seed: uint64, std: float32, cosines: np.ndarray, sines: np.ndarray) -> None:
    """Fill both arrays with Gaussian noise."""
    high, low = np.empty(_BLOCK, int32), np.empty(_BLOCK, int32)
    for first in range(0, len(sines), _BLOCK):
        across, up = cosines[first : first + _BLOCK], sines[first : first + _BLOCK]
        for i in range(len(up)):
            seed += GOLDEN
            z = (seed ^ seed >> uint64(30)) * MIXERS[0]
            z = (z ^ z >> uint64(27)) * MIXERS[1]
            z ^= z >> uint64(31)
            high[i], low[i] = z >> uint64(33), z
        for i in range(len(up)):  # a loop of its own, which has twice the lanes
            radius = np.sqrt(float32(-2) * log((float32(high[i]) + float32(0.5)) * float32(2**-31)))
            cosine, sine = cos_sin(float32(low[i]) * float32(math.pi * 2**-31))
            across[i], up[i] = radius * cosine * std, radius * sine * std
