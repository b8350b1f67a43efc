"""The paper's two architectures, which are the ones that the kernels know."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from acdq.networks.noise import drop


class Mlp(nn.Module):
    """Linear layers of the given widths, input first, with ReLUs between them.

    A hidden layer is Linear, dropout, LayerNorm, ReLU, as in DroQ; the middle two are optional.
    """

    def __init__(
        self, widths: Sequence[int], layer_norm: bool = False, dropout: float = 0.0
    ) -> None:
        super().__init__()
        if not 0 <= dropout < 1:
            raise ValueError(f"dropout must be at least 0 and below 1, not {dropout}")
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.norms = nn.ModuleList(nn.LayerNorm(width) for width in widths[1:-1] if layer_norm)
        self.widths = tuple(widths)
        self.dropout = dropout

    def forward(self, x: Tensor) -> Tensor:
        *hidden, last = self.layers
        for i, layer in enumerate(hidden):
            x = layer(x)
            if self.dropout and self.training:
                x = drop(x, self.dropout)
            x = (self.norms[i](x) if self.norms else x).relu()
        return last(x)


class FrameNet(nn.Module):
    """A 3 × 3 convolution of 16 channels on frames [batch, y, x, channel], then an `Mlp`."""

    def __init__(
        self,
        frame: Sequence[int],
        widths: Sequence[int],
        layer_norm: bool = False,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        height, width, depth = self.frame = tuple(frame)
        self.conv = nn.Conv2d(depth, 16, 3)
        self.head = Mlp([(height - 2) * (width - 2) * 16, *widths], layer_norm, dropout)

    def forward(self, frames: Tensor) -> Tensor:
        features = self.conv(frames.permute(0, 3, 1, 2)).relu()
        return self.head(features.permute(0, 2, 3, 1).flatten(1))


def is_built_in(module: nn.Module) -> bool:
    """Return whether `module` is an `Mlp` or a `FrameNet`, and not a subclass, which may differ."""
    return type(module) in (Mlp, FrameNet)
