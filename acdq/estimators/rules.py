"""The equations that estimate max_a E[Q(s, a)], numbered as in the paper.

The *selector* A is the function being updated, and the *evaluator* B is the other one. Both are
[..., actions], and every estimate is [...]. The *ceiling* is max A in Q-learning, and in the bandit
it is the largest mean over all samples.

`ties` is [2, ..., actions], from `tie_orders`. Among equal values of A the action with the highest
`ties[0]` wins, and among equal values of B the one with the highest `ties[1]`.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from numpy.random import Generator
    from torch import Tensor

    from acdq.estimators.next_state import ContinuousNextState


def argmax(values: Tensor, priority: Tensor) -> Tensor:
    """Return the index [..., 1] of the largest value. Ties go to the highest priority in [0, 1]."""
    best = values == values.amax(-1, keepdim=True)
    return priority.add(best, alpha=2).max(-1, keepdim=True).indices


def top_k(values: Tensor, k: int, priority: Tensor) -> Tensor:
    """Return a mask of the k largest values. Ties go to the highest priority in [0, 1]."""
    kth = values.topk(k).values[..., -1:]
    chosen = priority.add((values - kth).sign(), alpha=2).topk(k, sorted=False).indices
    return values.new_zeros(values.shape).scatter_(-1, chosen, 1).bool()


def single(selector: Tensor) -> Tensor:
    """Return max A (Q-learning, Eq. 2)."""
    return selector.amax(-1)


def double(selector: Tensor, evaluator: Tensor, ties: Tensor) -> Tensor:
    """Return B[argmax A] (van Hasselt 2010; Eq. 3). Capped at the ceiling, it is Eq. 4."""
    if evaluator.shape[-1] == 1:
        return evaluator[..., 0]
    return evaluator.gather(-1, argmax(selector, ties[0]))[..., 0]


def action_candidate(selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
    """Return B[a], where a is A's best among B's k best. Capped, it is Eq. 9 and 12."""
    if k < evaluator.shape[-1]:
        selector = selector.where(top_k(evaluator, k, ties[1]), -math.inf)
    return double(selector, evaluator, ties)


def best_candidate(after: ContinuousNextState) -> Tensor:
    """Return a*_K, A's best of K draws a ~ N(ã, σ̄), as [batch, dimensions] (Eq. 13)."""
    centre = after.smoothed
    offsets = after.offsets()
    if after.k == 1:
        return centre + offsets[..., 0]
    return centre + after.best_offset(offsets, after.q_around(0, centre, offsets))


def candidate_values(after: ContinuousNextState) -> Tensor:
    """Return A(s′, μ₁(s′)), then each other critic's value of a*_K, as [functions, batch, 1]."""
    evaluators = len(after.critics) - 1
    return after.q_each([after.actions[0], *[best_candidate(after)] * evaluators])


def weighted_double(selector: Tensor, evaluator: Tensor, c: float, ties: Tensor) -> Tensor:
    """Return βA[a] + (1 − β)B[a], with a = argmax A, β = d/(c + d), d = |B[a] − B[argmin A]|."""
    best = double(selector, evaluator, ties)
    worst = double(-selector, evaluator, ties.flip(0))
    gap = (best - worst).abs()
    return best.lerp(single(selector), gap / (c + gap))


def action_intersection(selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
    """Return the largest B among A's k best actions (Li et al.)."""
    return evaluator.where(top_k(selector, k, ties[0]), -math.inf).amax(-1)


def ensemble_double(values: Tensor, ties: Tensor) -> Tensor:
    """Return the other functions' mean at argmax A, for [functions, ..., actions] with A first."""
    return double(values[0], values[1:].mean(0), ties)


def mth_smallest(values: Tensor, m: int) -> Tensor:
    """Return the m-th smallest along the first axis, where 1 is the minimum. NaN is passed on.

    This is an insertion sort of whole tensors, since torch sorts many short rows slowly.
    """
    smallest: list[Tensor] = []
    for value in values:
        for i, kept in enumerate(smallest):
            smallest[i], value = kept.minimum(value), kept.maximum(value)
        smallest = [*smallest, value][:m]
    return smallest[-1]


def tie_orders(like: Tensor, count: int, rng: Generator | None) -> Tensor:
    """Return tie-breaking priorities, [count, *like.shape]. Without `rng` the lowest index wins."""
    if like.shape[-1] == 1:  # no ties, as when an actor has chosen the action
        return like.new_zeros(count, *like.shape)
    if rng is None:
        return like.new_zeros(count, *like.shape) + 1 / like.new_ones(like.shape[-1]).cumsum(0)
    orders = like.new_empty((count, *like.shape), device="cpu").float()
    rng.random(dtype="float32", out=orders.numpy())
    return orders.to(like.device, non_blocking=True)
