"""The agents' fast paths: when one may replace a method, and fast twins of the estimators.

The twins are for the built-in estimators among discrete actions, and are used with the kernels.
A deep Q step is so short that dispatching the estimator's tensor operations would take a third of
it, and in a table with many actions they take nearly all. Any other estimator, even a subclass of
these, is called in the usual way.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from acdq import kernels
from acdq.estimators import (
    ActionCandidate,
    ActionIntersection,
    Averaged,
    ClippedDouble,
    Double,
    Estimator,
    Maxmin,
    Single,
    tie_orders,
)

_FEWEST_STREAMED = 4096  # fewer priorities are quicker to draw than to jump over
_NO_STREAM = np.empty(0, np.uint64)

Rng = np.random.Generator | None  # None: the lowest index wins a tie
# It takes the estimator, the values [functions, batch, actions], k and a generator.
Shortcut = Callable[[Any, Tensor, int, Rng], Tensor]

Method = TypeVar("Method", bound=Callable[..., Any])
_BUILT_IN_METHODS: set[Callable[..., Any]] = set()


def fast_unless_overridden(method: Method) -> Method:
    """Mark a method that a fast path may replace, as long as it is not `overridden`."""
    _BUILT_IN_METHODS.add(method)
    return method


def overridden(method: Callable[..., Any]) -> bool:
    """Return whether an agent has replaced a method that is marked `fast_unless_overridden`."""
    return getattr(method, "__func__", None) not in _BUILT_IN_METHODS


def combine(estimator: Estimator, values: Sequence[np.ndarray]) -> np.ndarray | None:
    """Return `estimator.combine(values)` by NumPy if it is the mean or Maxmin's, or else None."""
    rule = type(estimator).combine
    if rule is Estimator.combine:
        return sum(values[1:], values[0]) / len(values) if len(values) > 1 else values[0]
    return np.minimum.reduce(values) if rule is Maxmin.combine else None


def _array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(), np.float32)


def _ties(values: np.ndarray, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Return `tie_orders`' priorities as (drawn numbers, a `draws` stream). One is empty."""
    if rng is None or values.shape[-1] == 1:
        return _array(tie_orders(torch.from_numpy(values), 1, None)).ravel(), _NO_STREAM
    if values.size < _FEWEST_STREAMED or type(rng.bit_generator) is not np.random.PCG64:
        return rng.random(values.size, np.float32), _NO_STREAM
    return np.empty(0, np.float32), kernels.draws.reserve(rng, values.size)


def greedy(values: Tensor, rng: Rng) -> Tensor:
    """Return each row's best action, [batch]."""
    array = _array(values)
    best = np.empty(len(array), np.int64)
    kernels.choice.argmax(array, *_ties(array, rng), best)
    return torch.from_numpy(best)


def _pooled(estimator: Estimator, values: Tensor, k: int, rng: Rng) -> Tensor:
    joined = combine(estimator, list(values.numpy()))
    assert joined is not None
    return torch.from_numpy(joined.max(1))


def _double(estimator: Double, values: Tensor, k: int, rng: Rng) -> Tensor:
    array = _array(values)
    _, rows, actions = array.shape
    evaluator_chooses = isinstance(estimator, ActionIntersection)
    clips = isinstance(estimator, ClippedDouble) and estimator.clip
    rule = int(evaluator_chooses), k if estimator.takes_k else actions, clips
    found = np.empty(rows, np.float32)
    kernels.choice.best_of_top_k(array, *rule, *_ties(array, rng), found)
    return torch.from_numpy(found)


_SHORTCUTS: dict[type, Shortcut] = {
    **dict.fromkeys([Single, Averaged, Maxmin], _pooled),
    **dict.fromkeys([Double, ClippedDouble, ActionCandidate, ActionIntersection], _double),
}


def shortcut(estimator: Estimator) -> Shortcut | None:
    """Return a faster twin of `estimator.discrete_value`, or None if it has none."""
    return None if getattr(estimator, "symmetric", False) else _SHORTCUTS.get(type(estimator))
