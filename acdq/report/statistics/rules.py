"""Two rules of thumb behind the report's sentences."""

import numpy as np

_SHARE_OF_LIFT, _SHARE_OF_VALUE = 0.1, 0.01
_SHORT_BY, _GREW_BY = 0.2, 0.1


def next_to_nothing(change: float, target_lift: float, value: float, gamma: float) -> bool:
    """Whether a change of the target is too small to matter; give the far end of its interval.

    It is if it is at most a tenth of the whole target lift, or if it would move the value by at
    most 1% once bootstrapping has multiplied it by 1 / (1 − γ).
    """
    bounds = _SHARE_OF_LIFT * abs(target_lift), _SHARE_OF_VALUE * abs(value) * (1 - gamma)
    return abs(change) <= max(bounds)


def still_climbing(steps: np.ndarray, estimates: np.ndarray, truths: np.ndarray) -> bool:
    """Whether a value estimate is still on its way from zero to the truth, of either sign.

    It is if it ends over a fifth short of the truth, having gained over a tenth of its size in
    the last 30% of training. A straight line through those evaluations evens out their noise.
    """
    if len(steps) < 2:
        return False
    late = steps >= min(0.7 * steps[-1], steps[-2])
    truth = truths[late].mean()
    line = np.polynomial.Polynomial.fit(steps[late], np.sign(truth) * estimates[late], 1)
    before, reached = line(0.7 * steps[-1]), line(steps[-1])
    return bool(0 < reached < (1 - _SHORT_BY) * abs(truth) and before < (1 - _GREW_BY) * reached)
