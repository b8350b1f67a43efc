"""acdq's architectures. The kernels can run `Mlp` and `FrameNet`, and the others use autograd."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeGuard

import torch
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


class ScalePixels(nn.Module):
    """Turns pixels from 0 to 255 into numbers from 0 to 1."""

    def forward(self, images: Tensor) -> Tensor:
        return images / 255


class NatureCnn(nn.Module):
    """DQN's three convolutions (Mnih et al. 2015), then an `Mlp`.

    It takes images [batch, channel, y, x] with pixels from 0 to 255. One that is too small for the
    convolutions is padded with black.
    """

    SMALLEST = 36

    def __init__(
        self,
        image: Sequence[int],
        widths: Sequence[int],
        layer_norm: bool = False,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        depth, *sides = image
        height, width = (max(side, self.SMALLEST) for side in sides)
        self.padding = 0, width - sides[1], 0, height - sides[0]
        self.convs = nn.ModuleList()
        for channels, side, stride in (32, 8, 4), (64, 4, 2), (64, 3, 1):
            self.convs.append(nn.Conv2d(depth, channels, side, stride))
            depth = channels
            height, width = ((size - side) // stride + 1 for size in (height, width))
        self.head = Mlp([depth * height * width, *widths], layer_norm, dropout)

    def forward(self, images: Tensor) -> Tensor:
        channels_last = torch.stack(images.unbind(1), -1)  # in memory, which trains faster
        x = channels_last.permute(0, 3, 1, 2).float().div_(255)
        if any(self.padding):
            x = nn.functional.pad(x, self.padding)
        for conv in self.convs:
            x = conv(x).relu_()
        return self.head(x.flatten(1))


class BatchRenorm(nn.Module):
    """Batch renormalisation (Ioffe 2017) as in CrossQ. It is plain batch norm during a warm-up."""

    MOMENTUM, EPS, MAX_SCALE, MAX_SHIFT = 0.01, 0.001, 3.0, 5.0

    def __init__(self, units: int, warmup: int) -> None:
        super().__init__()
        self.warmup = warmup
        self.weight = nn.Parameter(torch.ones(units))
        self.bias = nn.Parameter(torch.zeros(units))
        self.running_mean = nn.Buffer(torch.zeros(units))
        self.running_var = nn.Buffer(torch.ones(units))
        self.batches = nn.Buffer(torch.tensor(0))

    def forward(self, x: Tensor) -> Tensor:
        if not self.training:
            gain = self.weight * (self.running_var + self.EPS).rsqrt()
            return torch.addcmul(self.bias - gain * self.running_mean, x, gain)
        mean = x.mean(0)
        centred = x - mean
        var = (centred * centred).sum(0) / (len(x) - 1)
        r, d = self._corrections(mean, var)
        # The batch is normalised as if its variance were var/r², and its mean d·√var/r lower.
        gain = self.weight * (var + self.EPS * r * r).rsqrt()
        deviation = var.clamp(min=1e-20).sqrt()  # a dead unit's would have no gradient
        return torch.addcmul(self.bias + gain * d * deviation, centred, gain * r)

    @torch.no_grad()
    def _corrections(self, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        """Return Ioffe's r and d for a batch, and then add the batch to the running statistics."""
        running_std = (self.running_var + self.EPS).sqrt()
        r = ((var + self.EPS).sqrt() / running_std).clamp(1 / self.MAX_SCALE, self.MAX_SCALE)
        d = ((mean - self.running_mean) / running_std).clamp(-self.MAX_SHIFT, self.MAX_SHIFT)
        warm = self.batches > self.warmup  # a tensor, since an `if` would wait for a GPU
        self.running_mean.lerp_(mean, self.MOMENTUM)
        self.running_var.lerp_(var, self.MOMENTUM)
        self.batches.add_(1)
        return r.where(warm, 1), d.where(warm, 0)


class RenormMlp(nn.Module):
    """CrossQ's network: linear layers with ReLUs between them, each after a `BatchRenorm`."""

    def __init__(self, widths: Sequence[int], warmup: int = 100_000) -> None:
        super().__init__()
        self.norms = nn.ModuleList(BatchRenorm(width, warmup) for width in widths[:-1])
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))

    def forward(self, x: Tensor) -> Tensor:
        for i, (norm, layer) in enumerate(zip(self.norms, self.layers, strict=True)):
            x = layer(norm(x.relu() if i else x))
        return x


def has_kernels(module: nn.Module) -> TypeGuard[Mlp | FrameNet]:
    """Return whether `module` is an `Mlp` or a `FrameNet`, and not a subclass, which may differ."""
    return type(module) in (Mlp, FrameNet)


def always_drops(module: nn.Module) -> bool:
    """Return whether `module`'s class takes `algo.dropout`, which applies in targets too (DroQ)."""
    return type(module) in (Mlp, FrameNet, NatureCnn)
