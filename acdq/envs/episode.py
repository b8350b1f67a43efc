"""The episode in progress, which can be saved and restored exactly.

A simulator's state can't be copied in general: a pickled MuJoCo task forgets it, and its positions
and velocities alone give a wrong first reward. So an episode is its seed and its actions, played
again on restore, with a checksum of all that it observed to tell whether that was exact.
"""

import zlib
from typing import Any

import numpy as np

from acdq.envs.gym import Env
from acdq.envs.statistics import packed, unpacked


class Episode:
    def __init__(self, env: Env, seed: int) -> None:
        self._env, self._seed = env, seed
        self._actions: list[Any] = []
        self._statistics = env.statistics.state()  # the wrappers', before this episode adds to them
        self.state = env.reset(seed)
        self.total_reward, self.terminated, self.over = 0.0, False, False
        self.checksum = zlib.crc32(self.state.tobytes())

    @property
    def length(self) -> int:
        return len(self._actions)

    def step(self, action: Any) -> float:
        """Gives the reward to learn from. `total_reward` is in the task's own units."""
        self.state, reward, self.terminated, truncated = self._env.step(action)
        self._actions.append(action)
        self.total_reward += self._env.paid
        self.over = self.terminated or truncated or len(self._actions) >= self._env.limit
        # In float32, as replay has it: the last bits of MuJoCo's rewards differ between CPUs.
        observed = self.state.tobytes() + np.float32(reward).tobytes()
        self.checksum = zlib.crc32(observed, self.checksum)
        return reward

    def state_dict(self) -> dict[str, Any]:
        actions = np.array(self._actions).tolist()
        state = {"seed": self._seed, "actions": actions, "checksum": self.checksum}
        if self._env.statistics:
            state["statistics"] = [packed(self._statistics), packed(self._env.statistics.state())]
        return state

    @classmethod
    def restore(cls, env: Env, state: dict[str, Any]) -> "Episode | None":
        """The saved episode, or None if the task doesn't repeat itself.

        Either way the wrappers' statistics are as they were saved.
        """
        at_the_start, latest = map(unpacked, state.get("statistics", [{}, {}]))
        env.statistics.load(at_the_start)
        episode = cls(env, state["seed"])
        for action in np.array(state["actions"], np.float32 if env.continuous else np.int64):
            episode.step(action)
            if episode.over:
                break
        if not episode.over and episode.checksum == state["checksum"]:
            return episode
        if "statistics" in state:
            env.statistics.load(latest)
        return None
