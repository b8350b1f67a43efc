"""Estimating the best ad's click rate: the paper's action candidate estimator and its baselines."""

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
    """Return each trial's estimate of the best ad's click rate, [trials].

    `clicks` is [functions, trials, ads] and `visitors` is [functions, 1, ads], since each of the
    estimator's functions has its own share of an ad's visitors.
    """
    ceiling = single(torch.from_numpy(clicks.sum(0) / visitors.sum(0)))
    values = torch.from_numpy(clicks / visitors)
    after = DiscreteNextState(
        values=values, ceiling=ceiling, k=k, rng=rng, clock=clock, random_ties=True, trials=True
    )
    return estimator.discrete_value(after).numpy()
