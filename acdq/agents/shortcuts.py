"""Quicker ways to what the paper's estimators give among discrete actions, for the tuned path.

A deep Q step is so short that dispatching their tensor operations would take a third of it. Any
other estimator, a subclass included, is asked in the usual way.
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

# From each function's values [batch, actions], selector first, k and the run's generator.
Shortcut = Callable[[Sequence[Tensor], int, np.random.Generator], Tensor]


def combine(estimator: Estimator, values: Sequence[np.ndarray]) -> np.ndarray | None:
    """`estimator.combine`, or None if that has to be called."""
    rule = type(estimator).combine
    if rule is Estimator.combine:
        return sum(values[1:], values[0]) / len(values) if len(values) > 1 else values[0]
    return np.minimum.reduce(values) if rule is Maxmin.combine else None


def shortcut(estimator: Estimator) -> Shortcut | None:
    """`estimator.discrete_value`, or None if that has to be called."""
    from acdq.kernels.choice import action_candidate  # loads numba

    def pooled(values: Sequence[Tensor], k: int, rng: np.random.Generator) -> Tensor:
        joined = combine(estimator, [each.numpy() for each in values])
        assert joined is not None
        return torch.from_numpy(joined.max(1))

    def double(values: Sequence[Tensor], k: int, rng: np.random.Generator) -> Tensor:
        a, b = (np.ascontiguousarray(each.numpy(), np.float32) for each in values)
        ties, estimate = rng.random((2, *a.shape), np.float32), np.empty(len(a), np.float32)
        clip = isinstance(estimator, ClippedDouble) and estimator.clip
        action_candidate(a, b, ties, k if estimator.takes_k else a.shape[1], clip, estimate)
        return torch.from_numpy(estimate)

    if isinstance(estimator, Double) and estimator.symmetric:
        return None
    known = dict.fromkeys([Single, Averaged, Maxmin], pooled)
    return (known | dict.fromkeys([Double, ClippedDouble, ActionCandidate], double)).get(
        type(estimator)
    )
