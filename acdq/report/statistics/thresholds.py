"""The rules of thumb behind the report's sentences."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_SHARE_OF_VALUE = 0.01
_SHORT_BY = 0.2
_GREW_BY = 0.1


def discount(settings: Mapping[str, Any]) -> float:
    """Return the factor by which a run's target discounts the value that it bootstraps from."""
    return settings["algo.gamma"] ** settings.get("algo.n_step", 1)


def value_shift(lift: float, gamma: float) -> float:
    """Return how far a steady lift of the target can move a value: lift / (1 − γ).

    Each update adds the lift again, on top of values that already hold it.
    """
    return abs(lift) / (1 - gamma)


def is_negligible(lift: float, value: float, gamma: float) -> bool:
    """Return whether a lift of the target can move `value` by at most 1%."""
    return value_shift(lift, gamma) <= _SHARE_OF_VALUE * abs(value)


def still_climbing(steps: np.ndarray, estimates: np.ndarray, truths: np.ndarray) -> bool:
    """Return whether an estimate is still moving from zero to the true value, of either sign.

    It is if it ends over a fifth short of the true value, and gained over a tenth of its size in
    the last 30% of training. A straight line through those evaluations evens out their noise.
    """
    if len(steps) < 2:
        return False
    late = steps >= min(0.7 * steps[-1], steps[-2])
    truth = truths[late].mean()
    line = np.polynomial.Polynomial.fit(steps[late], np.sign(truth) * estimates[late], 1)
    before, reached = line(0.7 * steps[-1]), line(steps[-1])
    return bool(0 < reached < (1 - _SHORT_BY) * abs(truth) and before < (1 - _GREW_BY) * reached)
