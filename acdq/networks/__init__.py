"""Trainable networks behind one interface, `Network`. `acdq.kernels` holds its tuned twin."""

from torch import nn

from acdq.networks.modules import FrameNet, Mlp, is_built_in
from acdq.networks.network import Adam, Network, RmsProp
from acdq.networks.noise import normal
from acdq.networks.plain import PlainNetwork

__all__ = ["Adam", "FrameNet", "Mlp", "Network", "RmsProp", "build", "normal"]


def build(module: nn.Module, optimiser: Adam | RmsProp, device: str, kernels: bool) -> Network:
    """Make `module` trainable: by the kernels where they apply, otherwise by autograd."""
    head = module.head if isinstance(module, FrameNet) else module
    if kernels and device == "cpu" and is_built_in(module) and not (head.norms or head.dropout):
        from acdq.kernels.tuned import TunedNetwork  # loads numba

        return TunedNetwork(module, optimiser)
    return PlainNetwork(module.to(device), optimiser)
