"""Trainable networks behind one interface, `Network`.

`PlainNetwork` implements it with autograd, and `acdq.kernels` holds a tuned twin for the CPU.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from acdq.networks.modules import FrameNet, Mlp, is_built_in
from acdq.networks.network import Adam, Network, RmsProp
from acdq.networks.noise import box_muller
from acdq.networks.plain import PlainNetwork

__all__ = ["Adam", "FrameNet", "Mlp", "Network", "RmsProp", "build", "normal"]


def build(module: nn.Module, optimiser: Adam | RmsProp, device: str, kernels: bool) -> Network:
    """Make `module` trainable: by the kernels where they apply, otherwise by autograd."""
    if kernels and device == "cpu" and is_built_in(module):
        from acdq.kernels.tuned import TunedNetwork  # loads numba

        return TunedNetwork(module, optimiser)
    return PlainNetwork(module.to(device), optimiser)


def normal(
    rng: np.random.Generator, shape: Sequence[int], device: str, kernels: bool = True
) -> Tensor:
    """Draw standard Gaussian noise that depends on `rng` alone, which advances by one draw.

    On a CPU the noise is the same with and without `kernels`, up to rounding.
    """
    seed = rng.bit_generator.random_raw()
    if device != "cpu":
        generator = torch.Generator(device).manual_seed(seed)
        return torch.randn(tuple(shape), generator=generator, device=device)
    fill = box_muller
    if kernels:
        from acdq.kernels.noise import box_muller as fill  # loads numba
    size = math.prod(shape)
    pairs = np.empty((2, (size + 1) // 2), np.float32)
    fill(np.uint64(seed), pairs[0], pairs[1])
    return torch.from_numpy(pairs.ravel()[:size].reshape(shape))
