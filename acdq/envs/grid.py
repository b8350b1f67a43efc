"""The grid world, for many trials at once. Cell 0 is the start and the last cell is the goal."""

import numpy as np

MOVES = ((1, 0), (-1, 0), (0, 1), (0, -1))


class GridWorld:
    """A move pays −6 or 4, and any action in the goal pays −30 or 40, with equal chances."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.states = size * size
        self.actions = len(MOVES)
        self.goal = self.states - 1
        self.start = np.eye(1, self.states)[0]
        self.limit: int | None = None
        y, x = np.divmod(np.arange(size * size), size)
        after = [(x + dx).clip(0, size - 1) + size * (y + dy).clip(0, size - 1) for dx, dy in MOVES]
        self._after = np.stack(after, axis=1)
        self._after[self.goal] = 0
        self._rewards = np.tile(np.array([-6, 4], np.float32), (size * size, 1))
        self._rewards[self.goal] = -30, 40

    def step(
        self, state: np.ndarray, action: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the reward, the next state and whether the episode goes on. The goal ends it."""
        reward = self._rewards.take(2 * state + rng.integers(2, size=len(state)))
        return reward, self._after.take(len(MOVES) * state + action), state != self.goal

    def optimal_value(self, gamma: float) -> float:
        """Return V*(start): the shortest path at a mean reward of −1 a move, then 5 in the goal."""
        moves = 2 * (self.size - 1)
        return 5 * gamma**moves - sum(gamma**i for i in range(moves))
