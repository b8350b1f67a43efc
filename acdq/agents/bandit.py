"""AC-CDE and its baselines: the best ad's click rate, estimated from clicks."""

import numpy as np
import torch

from acdq.estimators import Estimator, single


def estimate_best_rate(
    clicks: np.ndarray, visitors: np.ndarray, estimator: Estimator, k: int, rng: np.random.Generator
) -> np.ndarray:
    """One estimate a trial, from clicks [parts, trials, ads] out of visitors [parts, 1, ads]."""
    ceiling = single(torch.from_numpy(clicks.sum(0) / visitors.sum(0)))
    return estimator(torch.from_numpy(clicks / visitors), ceiling, k, rng).numpy()
