"""Trainable networks behind one interface: `Network`, and a twin tuned for one CPU core."""

from torch import nn

from acdq.kernels.modules import FrameNet, Mlp
from acdq.kernels.network import Adam, Network, RmsProp
from acdq.kernels.plain import PlainNetwork

__all__ = ["Adam", "FrameNet", "Mlp", "Network", "RmsProp", "build"]


def build(module: nn.Module, optimiser: Adam | RmsProp, device: str, kernels: bool) -> Network:
    """Make `module` trainable: by the kernels where they apply, otherwise by autograd."""
    if kernels and device == "cpu" and type(module) in (Mlp, FrameNet):
        from acdq.kernels.tuned import TunedNetwork  # loads numba

        return TunedNetwork(module, optimiser)
    return PlainNetwork(module.to(device), optimiser)
