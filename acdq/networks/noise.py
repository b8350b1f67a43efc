"""Random tensors for the networks and their agents."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def normal(rng: np.random.Generator, shape: Sequence[int], device: str) -> Tensor:
    """Standard Gaussian noise that depends on `rng` alone, which it advances by one draw."""
    generator = torch.Generator(device).manual_seed(int(rng.integers(2**63)))
    return torch.randn(tuple(shape), generator=generator, device=device)
