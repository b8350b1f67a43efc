"""The double estimators among discrete actions, in one kernel in place of 20 tensor operations."""

import numpy as np

from acdq.kernels.jit import inline, kernel

Array = np.ndarray


@inline
def _beats(values: Array, priority: Array, row: int, a: int, b: int) -> bool:
    """Return whether action a ranks above action b, by value and then by priority."""
    if values[row, a] != values[row, b]:
        return values[row, a] > values[row, b]
    return priority[row, a] > priority[row, b]


@kernel("(F2, F2, F3, i8, b1, F)")
def action_candidate(
    selector: Array, evaluator: Array, ties: Array, k: int, clip: bool, estimate: Array
) -> None:
    """Write `rules.action_candidate` to `estimate`, capped at the selector's maximum if `clip`.

    A NaN among a row's values makes its estimate NaN.
    """
    (rows, actions), among_a, among_b = selector.shape, ties[0], ties[1]
    for row in range(rows):
        best, ceiling, poison = -1, selector[row, 0], np.float32(0)
        for a in range(actions):
            ceiling = max(ceiling, selector[row, a])
            if np.isnan(selector[row, a]) or np.isnan(evaluator[row, a]):
                poison = np.float32(np.nan)
            if best < 0 or _beats(selector, among_a, row, a, best):
                ahead = 0
                for b in range(actions if k < actions else 0):
                    ahead += _beats(evaluator, among_b, row, b, a)
                if ahead < k:
                    best = a
        estimate[row] = (
            min(evaluator[row, best], ceiling) if clip else evaluator[row, best]
        ) + poison
