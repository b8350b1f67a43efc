"""AC-CDE and its baselines: the best ad's click rate, estimated from clicks."""

import numpy as np
import torch

from acdq.estimators import Clock, Estimator, single
from acdq.estimators.next_state import DiscreteNextState


def estimate_best_rate(
    clicks: np.ndarray,
    visitors: np.ndarray,
    estimator: Estimator,
    k: int,
    rng: np.random.Generator,
    clock: Clock,
) -> np.ndarray:
    """One estimate a trial, from clicks [parts, trials, ads] out of visitors [parts, 1, ads]."""
    ceiling = single(torch.from_numpy(clicks.sum(0) / visitors.sum(0)))
    values = torch.from_numpy(clicks / visitors)
    after = DiscreteNextState(
        values=values, ceiling=ceiling, k=k, rng=rng, clock=clock, random_ties=True, trials=True
    )
    return estimator.discrete_value(after).numpy()
