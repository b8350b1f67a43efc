"""The paper's equations for max_a E[Q(s, a)].

The *selector* A is the function being updated and the *evaluator* B is the other one; both are
[..., actions]. The *ceiling*, [...], is max A in Q-learning and the single estimator over all
samples in the bandit. `ties` is [2, ..., actions]: among equal values of A the highest of `ties[0]`
wins, and among equal values of B the highest of `ties[1]`. Every estimate is [...].
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from numpy.random import Generator
    from torch import Tensor

    from acdq.estimators.next_state import ContinuousNextState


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
    if evaluator.shape[-1] == 1:
        return evaluator[..., 0]
    return evaluator.gather(-1, argmax(selector, ties[0]))[..., 0]


def action_candidate(selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
    """B[a], a = argmax of A among the k largest of B. Under the ceiling, it is Eq. 9 and 12."""
    if k < evaluator.shape[-1]:
        selector = selector.where(top_k(evaluator, k, ties[1]), -math.inf)
    return double(selector, evaluator, ties)


def best_candidate(after: ContinuousNextState) -> Tensor:
    """a*_K = argmax of A(s′, a) over K draws a ~ N(ã, σ̄), as [batch, actions] (Eq. 13)."""
    centre, offsets = after.smoothed, after.offsets()
    if after.k > 1:
        best = after.q_around(0, centre, offsets).max(1).indices
        offsets = offsets.gather(2, best[:, None, None].expand(*centre.shape, 1))
    return centre + offsets[..., 0]


def candidate_values(after: ContinuousNextState) -> Tensor:
    """Return A(s′, μ₁(s′)), then each other critic's value of a*_K, as [functions, batch, 1]."""
    evaluators = len(after.critics) - 1
    return after.q_each([after.actions[0], *[best_candidate(after)] * evaluators])


def weighted_double(selector: Tensor, evaluator: Tensor, c: float, ties: Tensor) -> Tensor:
    """βA[a] + (1 − β)B[a], a = argmax A, β = d/(c + d), d = |B[a] − B[argmin A]| (Zhang 2017)."""
    best, worst = double(selector, evaluator, ties), double(-selector, evaluator, ties.flip(0))
    gap = (best - worst).abs()
    return best.lerp(single(selector), gap / (c + gap))


def tie_orders(like: Tensor, count: int, rng: Generator | None) -> Tensor:
    """`count` random priorities for each value; without a generator the lowest index wins."""
    if like.shape[-1] == 1:  # no ties, as when an actor has chosen the action
        return like.new_zeros(count, *like.shape)
    if rng is None:
        return like.new_zeros(count, *like.shape) + 1 / like.new_ones(like.shape[-1]).cumsum(0)
    orders = like.new_empty((count, *like.shape), device="cpu").float()
    rng.random(dtype="float32", out=orders.numpy())
    return orders.to(like.device)
