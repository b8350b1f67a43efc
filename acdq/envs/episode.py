"""The episode in progress, which can be saved and restored exactly.

A simulator's state can't be copied in general: a pickled MuJoCo task forgets it, and its positions
and velocities alone give a wrong first reward. So an episode is its seed and its actions, played
again on restore, with a checksum of all that it observed to tell whether that was exact.
"""

import zlib
from typing import Any

import numpy as np

from acdq.envs.gym import Env


class Episode:
    def __init__(self, env: Env, seed: int) -> None:
        self._env, self._seed = env, seed
        self._actions: list[Any] = []
        self.state = env.reset(seed)
        self.total_reward, self.terminated, self.over = 0.0, False, False
        self._checksum = zlib.crc32(self.state.tobytes())

    def step(self, action: Any) -> float:
        self.state, reward, self.terminated, truncated = self._env.step(action)
        self._actions.append(action)
        self.total_reward += reward
        self.over = self.terminated or truncated or len(self._actions) >= self._env.limit
        # In float32, as replay has it: the last bits of MuJoCo's rewards differ between CPUs.
        observed = self.state.tobytes() + np.float32(reward).tobytes()
        self._checksum = zlib.crc32(observed, self._checksum)
        return reward

    def state_dict(self) -> dict[str, Any]:
        actions = np.array(self._actions).tolist()
        return {"seed": self._seed, "actions": actions, "checksum": self._checksum}

    @classmethod
    def restore(cls, env: Env, state: dict[str, Any]) -> "Episode | None":
        """The saved episode, or None if the task doesn't repeat itself."""
        episode = cls(env, state["seed"])
        for action in np.array(state["actions"], np.float32 if env.continuous else np.int64):
            episode.step(action)
            if episode.over:
                return None
        return episode if episode._checksum == state["checksum"] else None
