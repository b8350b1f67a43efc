"""The grid world, for many trials at once. Cell 0 is the start and the last cell is the goal."""

import numpy as np

MOVES = ((1, 0), (-1, 0), (0, 1), (0, -1))


class GridWorld:
    def __init__(self, size: int) -> None:
        self.size, self.goal = size, size * size - 1
        self.states, self.actions = size * size, len(MOVES)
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
        """Reward, next state, and whether the episode goes on. Acting in the goal ends it."""
        reward = self._rewards.take(2 * state + rng.integers(2, size=len(state)))
        return reward, self._after.take(len(MOVES) * state + action), state != self.goal

    def optimal_value(self, gamma: float) -> float:
        """V*(start): the shortest way at −1 a move, then 5 in the goal."""
        moves = 2 * (self.size - 1)
        return 5 * gamma**moves - sum(gamma**i for i in range(moves))
