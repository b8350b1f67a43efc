"""Trainable networks behind one interface, `Network`.

`PlainNetwork` implements it with autograd, and `acdq.kernels` holds a tuned twin for the CPU.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

import acdq.kernels
from acdq.networks.modules import (
    FrameNet,
    Mlp,
    NatureCnn,
    RenormMlp,
    ScalePixels,
    has_kernels,
)
from acdq.networks.network import Adam, Figure, Network, RmsProp
from acdq.networks.noise import box_muller
from acdq.networks.plain import PlainNetwork

__all__ = [
    "Adam",
    "Figure",
    "FrameNet",
    "Mlp",
    "NatureCnn",
    "Network",
    "RenormMlp",
    "RmsProp",
    "ScalePixels",
    "build",
    "exp_of",
    "is_tuned",
    "mean",
    "normal",
    "stacked_outputs",
]

_ZERO = np.zeros((1, 1), np.float32)


def build(module: nn.Module, optimiser: Adam | RmsProp, device: str, kernels: bool) -> Network:
    """Return a `Network` that trains `module`: by the kernels if they apply, else by autograd."""
    if kernels and device == "cpu" and has_kernels(module):
        return acdq.kernels.tuned.TunedNetwork(module, optimiser)
    return PlainNetwork(module.to(device), optimiser)


def is_tuned(network: Network) -> bool:
    """Return whether the kernels run this network, so that `kernels.actor_steps` can take it."""
    return not isinstance(network, PlainNetwork)


def stacked_outputs(networks: Sequence[Network], x: Tensor) -> Tensor:
    """Return each network's output, [networks, batch, outputs]. Kernels copy x only once."""
    together = getattr(networks[0], "with_twins", None)
    stacked = together(networks[1:], x) if together and not x.requires_grad else None
    return torch.stack([network(x) for network in networks]) if stacked is None else stacked


def mean(figures: Sequence[Figure]) -> Figure:
    """Return the mean of some figures, without waiting for a GPU."""
    if isinstance(figures[0], float):
        return math.fsum(figures) / len(figures)
    return sum(figures[1:], figures[0]) / len(figures)


def exp_of(scalar: Network) -> Figure:
    """Return e to the power of a number that is kept as the bias of a one-unit network."""
    if isinstance(scalar, PlainNetwork) and scalar.device.type != "cpu":
        return scalar(torch.zeros(1, 1, device=scalar.device))[0, 0].exp()
    return float(np.exp(scalar.predict(_ZERO).item()))


def normal(
    rng: np.random.Generator,
    shape: Sequence[int],
    device: str,
    kernels: bool = True,
    std: float = 1.0,
) -> Tensor:
    """Draw Gaussian noise of mean 0 that depends on `rng` alone, which advances by one draw.

    On a CPU the noise is the same with and without `kernels`, up to rounding.
    """
    seed = rng.bit_generator.random_raw()
    if device != "cpu":
        generator = torch.Generator(device).manual_seed(seed)
        return torch.randn(tuple(shape), generator=generator, device=device).mul_(std)
    fill = acdq.kernels.noise.box_muller if kernels else box_muller
    size = math.prod(shape)
    pairs = np.empty((2, (size + 1) // 2), np.float32)
    fill(np.uint64(seed), std, pairs[0], pairs[1])
    return torch.from_numpy(pairs.ravel()[:size].reshape(shape))
