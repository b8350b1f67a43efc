"""The paper's two architectures, which are the ones that the kernels know."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn


class Mlp(nn.Module):
    """Linear layers of the given widths, input first, with ReLUs between them."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))

    def forward(self, x: Tensor) -> Tensor:
        *hidden, last = self.layers
        for layer in hidden:
            x = layer(x).relu()
        return last(x)


class FrameNet(nn.Module):
    """A 3 × 3 convolution of 16 channels on frames [batch, y, x, channel], then an MLP."""

    def __init__(self, frame: Sequence[int], widths: Sequence[int]) -> None:
        super().__init__()
        height, width, depth = self.frame = tuple(frame)
        self.conv = nn.Conv2d(depth, 16, 3)
        self.head = Mlp([(height - 2) * (width - 2) * 16, *widths])

    def forward(self, frames: Tensor) -> Tensor:
        features = self.conv(frames.permute(0, 3, 1, 2)).relu()
        return self.head(features.permute(0, 2, 3, 1).flatten(1))
