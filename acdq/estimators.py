"""Estimators of max_a E[Q(s, a)]: the idea that the rest of the package puts to work.

The *selector* A is the function being updated and the *evaluator* B is the other one; both are
[..., actions]. The *ceiling*, [...], is max A in Q-learning and the single estimator over all
samples in the bandit. `ties` is [2, ..., actions]: among equal values of A the highest of `ties[0]`
wins, and among equal values of B the highest of `ties[1]`. Every estimate is [...].

Only tensor methods are used, so that the checks before launch can read this file without torch.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from acdq.schema import Count, Positive

if TYPE_CHECKING:
    from numpy.random import Generator
    from torch import Tensor


def argmax(values: Tensor, priority: Tensor) -> Tensor:
    """The index [..., 1] of the largest value; among equals, of the highest priority in [0, 1]."""
    best = values == values.amax(-1, keepdim=True)
    return priority.add(best, alpha=2).max(-1, keepdim=True).indices


def top_k(values: Tensor, k: int, priority: Tensor) -> Tensor:
    """A mask of the k largest values; among equals, of those with the highest priority."""
    kth = values.topk(k).values[..., -1:]
    chosen = priority.add((values - kth).sign(), alpha=2).topk(k, sorted=False).indices
    return values.new_zeros(values.shape).scatter_(-1, chosen, 1).bool()


def single(selector: Tensor) -> Tensor:
    """max A (Q-learning, Eq. 2)."""
    return selector.amax(-1)


def double(selector: Tensor, evaluator: Tensor, ties: Tensor) -> Tensor:
    """B[argmax A] (van Hasselt 2010; Eq. 3). Clipped by the ceiling, it is Eq. 4."""
    return evaluator.gather(-1, argmax(selector, ties[0]))[..., 0]


def action_candidate(selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
    """B[a], a = argmax of A among the k largest of B. Under the ceiling, it is Eq. 9 and 12."""
    if k < evaluator.shape[-1]:
        selector = selector.where(top_k(evaluator, k, ties[1]), -math.inf)
    return double(selector, evaluator, ties)


def weighted_double(selector: Tensor, evaluator: Tensor, c: float, ties: Tensor) -> Tensor:
    """βA[a] + (1 − β)B[a], a = argmax A, β = d/(c + d), d = |B[a] − B[argmin A]| (Zhang 2017)."""
    best, worst = double(selector, evaluator, ties), double(-selector, evaluator, ties.flip(0))
    gap = (best - worst).abs()
    return best.lerp(single(selector), gap / (c + gap))


def tie_orders(like: Tensor, count: int, rng: Generator | None) -> Tensor:
    """`count` random priorities for each value; without a generator the lowest index wins."""
    if rng is None:
        return like.new_zeros(count, *like.shape) + 1 / like.new_ones(like.shape[-1]).cumsum(0)
    orders = like.new_empty((count, *like.shape), device="cpu").float()
    rng.random(dtype="float32", out=orders.numpy())
    return orders.to(like.device)


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """An estimator with its settings: the fields are the keys under `estimator` in the config."""

    takes_k: ClassVar[bool] = False

    @property
    def functions(self) -> int:
        """How many value functions it reads."""
        return 2

    @property
    def continuous(self) -> bool:
        """Whether it keeps a meaning when an actor has already chosen the one action."""
        return False

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        """The estimate [...] from `values` [functions, ..., actions], selector first."""
        raise NotImplementedError

    def combine(self, values: Tensor) -> Tensor:
        """The action values [..., actions] that the agent acts on and reports."""
        return values.mean(0)


@dataclass(frozen=True, kw_only=True)
class _Pooled(Estimator):
    """The maximum of the functions' combination."""

    @property
    def continuous(self) -> bool:
        return True

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        return single(self.combine(values))


@dataclass(frozen=True, kw_only=True)
class Single(_Pooled):
    @property
    def functions(self) -> int:
        return 1


@dataclass(frozen=True, kw_only=True)
class Averaged(_Pooled):
    """max over actions of the mean over n functions (Anschel et al. 2017)."""

    n: Count

    @property
    def functions(self) -> int:
        return self.n


@dataclass(frozen=True, kw_only=True)
class Maxmin(Averaged):
    """max over actions of the minimum over n functions (Lan et al. 2020)."""

    def combine(self, values: Tensor) -> Tensor:
        return values.amin(0)


@dataclass(frozen=True, kw_only=True)
class Double(Estimator):
    symmetric: bool  # average over both ways of assigning the two roles

    @property
    def continuous(self) -> bool:
        return not self.symmetric

    def one_way(self, selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
        return double(selector, evaluator, ties)

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        a, b = values[0], values[1]
        ties = tie_orders(a, 2, rng)
        estimate = self.one_way(a, b, k, ties)
        return (estimate + self.one_way(b, a, k, ties.flip(0))) / 2 if self.symmetric else estimate


@dataclass(frozen=True, kw_only=True)
class ClippedDouble(Double):
    clip: bool

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        estimate = super().__call__(values, ceiling, k, rng)
        return estimate.minimum(ceiling) if self.clip else estimate


@dataclass(frozen=True, kw_only=True)
class ActionCandidate(ClippedDouble):
    takes_k: ClassVar[bool] = True

    def one_way(self, selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
        return action_candidate(selector, evaluator, k, ties)


@dataclass(frozen=True, kw_only=True)
class WeightedDouble(Double):
    c: Positive

    @property
    def continuous(self) -> bool:
        return False

    def one_way(self, selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
        return weighted_double(selector, evaluator, self.c, ties)
