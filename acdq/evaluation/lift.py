"""What the estimator and K do to the target, on the agent's own networks."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from acdq.agents.base import Batch
from acdq.estimators import ClippedDouble, Estimator
from acdq.estimators.next_state import ContinuousNextState, DiscreteNextState
from acdq.estimators.rehearsal import rehearsal

BATCH = 256  # next states that are measured at once

_CLIPPED_DOUBLE = ClippedDouble(symmetric=False, clip=True)


class Lift(NamedTuple):
    """Each is [batch]."""

    estimate: Tensor
    target_lift: Tensor  # over the clipped double estimate
    candidate_lift: Tensor  # over its own without selection
    clip_rate: Tensor  # 1 where the ceiling was strictly the smaller


def next_states(batch: Batch) -> Tensor:
    """Those whose value a target uses, which a terminal one's is not."""
    return batch.next_state[batch.alive > 0] if batch.alive.any() else batch.next_state


def measure(estimator: Estimator, after: DiscreteNextState | ContinuousNextState) -> Lift:
    """Every estimate is made with the same noise, and nothing that training reads is changed."""
    plain: dict[str, Any]
    unselected: dict[str, Any]
    unclipped: dict[str, Any]
    if isinstance(after, DiscreteNextState):
        plain, unselected = {}, {"k": after.values.shape[-1]}
        unclipped = {"ceiling": after.ceiling + math.inf}
    else:
        plain, unselected = {"actions": after.actions[:1]}, {"k": 1}
        unclipped = {"clips": False}
        actions = after.actions if estimator.takes_k else after.actions[:1]  # as it would train
        after = replace(after, actions=actions, drawn=max(after.k, after.drawn))
    estimate = _ask(estimator, after)
    without_k = _ask(estimator, replace(after, **unselected)) if estimator.takes_k else estimate
    free = _ask(estimator, replace(after, **unclipped))
    return Lift(
        estimate,
        estimate - _ask(_CLIPPED_DOUBLE, replace(after, **plain)),
        estimate - without_k,
        ((estimate < free) & free.isfinite()).float(),  # infinite if it was no mere ceiling
    )


def _ask(estimator: Estimator, after: DiscreteNextState | ContinuousNextState) -> Tensor:
    n, after = estimator.functions, replace(after, rng=copy.deepcopy(after.rng))
    with rehearsal(estimator) as twin, torch.random.fork_rng(devices=[]):
        if isinstance(after, DiscreteNextState):
            return twin.discrete_value(replace(after, values=after.values[:n]))
        estimate = twin.continuous_value(replace(after, critics=after.critics[:n]))
        return estimate.mean(0) if estimate.ndim == 2 else estimate
