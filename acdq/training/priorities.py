"""Prioritised replay (Schaul et al. 2016): drawing transitions in proportion to their TD errors.

The priorities are the leaves of a *sum tree*, so that a draw and a change take O(log N). The tree
is one array. Its root is entry 1, entry i is the sum of entries 2i and 2i + 1, and its second half
holds the leaves. A sum is always computed anew from its two parts, so the leaves decide all of it.
"""

from typing import Any, Self

import numpy as np
import torch

import acdq.kernels
from acdq.agents.settings import applied
from acdq.config import Config

_SMALLEST_ERROR = 1e-6  # added to each, so that every transition can be drawn


def set_leaves(tree: np.ndarray, leaves: np.ndarray, values: np.ndarray) -> None:
    """Give these leaves of a sum tree new values, and update the sums above them."""
    nodes = leaves + len(tree) // 2
    tree[nodes] = values
    pairs = tree.reshape(-1, 2)
    while nodes[0] > 1:
        nodes >>= 1
        parts = pairs.take(nodes, axis=0)
        tree[nodes] = parts[:, 0] + parts[:, 1]


def find_leaves(tree: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the leaves at which the running sum passes these shares of the total."""
    remaining = shares * tree[1]
    nodes = np.ones(len(shares), np.int64)
    pairs = tree.reshape(-1, 2)
    while nodes[0] < len(pairs):
        left, right = pairs.take(nodes, axis=0).T
        goes_right = (remaining >= left) & (right > 0)  # rounding must not lead to an empty leaf
        remaining -= left * goes_right
        nodes = 2 * nodes + goes_right
    return nodes - len(pairs)


class Priorities:
    """Holds the priority (|δ| + 10⁻⁶)^α of each row of a replay buffer."""

    def __init__(self, capacity: int, alpha: float, beta: float, kernels: bool) -> None:
        width = 2 ** (capacity - 1).bit_length()
        self._tree = np.zeros(2 * width)
        self._leaves = self._tree[width:]
        self._alpha = alpha
        self._beta = beta
        self._largest = 1.0  # the largest priority so far
        self._set = acdq.kernels.sum_tree.set_leaves if kernels else set_leaves
        self._find = acdq.kernels.sum_tree.find_leaves if kernels else find_leaves

    @classmethod
    def of(cls, config: Config, capacity: int) -> Self | None:
        """Return the priorities that a run asks for, or None if it draws uniformly."""
        alpha = applied(config.algo, "priority_exponent")
        beta = applied(config.algo, "importance_exponent")
        return cls(capacity, alpha, beta, config.kernels) if alpha else None

    def add(self, row: int) -> None:
        """Give a new transition the largest priority so far."""
        self._set(self._tree, np.array([row]), np.array([self._largest]))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return `size` rows, and their importance weights (N·P)^−β divided by the largest."""
        rows = self._find(self._tree, rng.random(size))
        priorities = self._leaves.take(rows)
        return rows, ((priorities.min() / priorities) ** self._beta).astype(np.float32)

    def update(self, rows: np.ndarray, errors: np.ndarray) -> None:
        """Set the priorities of these rows from their absolute TD errors."""
        priorities = (errors.astype(float) + _SMALLEST_ERROR) ** self._alpha
        self._largest = max(self._largest, float(priorities.max()))
        self._set(self._tree, rows, priorities)

    def state_dict(self, filled: int) -> dict[str, Any]:
        """Return the priorities of the first `filled` rows, and the largest priority so far."""
        return {"leaves": torch.from_numpy(self._leaves[:filled]), "largest": self._largest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the priorities, also those of a shorter run with a smaller buffer."""
        if len(leaves := state["leaves"].numpy()):
            self._set(self._tree, np.arange(len(leaves)), leaves.copy())
        self._largest = state["largest"]
