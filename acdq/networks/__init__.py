"""Trainable networks behind one interface, `Network`. `acdq.kernels` holds its tuned twin."""

from torch import nn

from acdq.networks.modules import FrameNet, Mlp
from acdq.networks.network import Adam, Network, RmsProp
from acdq.networks.plain import PlainNetwork

__all__ = ["Adam", "FrameNet", "Mlp", "Network", "RmsProp", "build"]


def build(module: nn.Module, optimiser: Adam | RmsProp, device: str, kernels: bool) -> Network:
    """Make `module` trainable: by the kernels where they apply, otherwise by autograd."""
    if kernels and device == "cpu" and type(module) in (Mlp, FrameNet):
        from acdq.kernels.tuned import TunedNetwork  # loads numba

        return TunedNetwork(module, optimiser)
    return PlainNetwork(module.to(device), optimiser)
