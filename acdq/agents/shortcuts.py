"""Faster twins of the paper's estimators among discrete actions, used with the kernels.

A deep Q step is so short that dispatching the estimator's tensor operations would take a third of
it. Any other estimator, even a subclass of these, is called in the usual way.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from acdq.estimators import (
    ActionCandidate,
    Averaged,
    ClippedDouble,
    Double,
    Estimator,
    Maxmin,
    Single,
)

# Its arguments are each function's values [batch, actions], selector first, then k and a generator.
Shortcut = Callable[[Sequence[Tensor], int, np.random.Generator], Tensor]


def combine(estimator: Estimator, values: Sequence[np.ndarray]) -> np.ndarray | None:
    """Return what `estimator.combine` would, or None if there is no faster way to it."""
    rule = type(estimator).combine
    if rule is Estimator.combine:
        return sum(values[1:], values[0]) / len(values) if len(values) > 1 else values[0]
    return np.minimum.reduce(values) if rule is Maxmin.combine else None


def shortcut(estimator: Estimator) -> Shortcut | None:
    """Return a faster twin of `estimator.discrete_value`, or None if it has none."""
    from acdq.kernels.choice import action_candidate  # loads numba

    def pooled(values: Sequence[Tensor], k: int, rng: np.random.Generator) -> Tensor:
        joined = combine(estimator, [each.numpy() for each in values])
        assert joined is not None
        return torch.from_numpy(joined.max(1))

    def double(values: Sequence[Tensor], k: int, rng: np.random.Generator) -> Tensor:
        a, b = (np.ascontiguousarray(each.numpy(), np.float32) for each in values)
        ties = rng.random((2, *a.shape), np.float32)
        estimate = np.empty(len(a), np.float32)
        clip = isinstance(estimator, ClippedDouble) and estimator.clip
        action_candidate(a, b, ties, k if estimator.takes_k else a.shape[1], clip, estimate)
        return torch.from_numpy(estimate)

    if isinstance(estimator, Double) and estimator.symmetric:
        return None
    if type(estimator) in (Single, Averaged, Maxmin):
        return pooled
    return double if type(estimator) in (Double, ClippedDouble, ActionCandidate) else None
