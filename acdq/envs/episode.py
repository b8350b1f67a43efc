"""The episode in progress, which can be saved and restored exactly.

A simulator's state can't be copied in general: a pickled MuJoCo task forgets it, and its positions
and velocities alone give a wrong first reward. So an episode is the state that it started from, its
seed and its actions. Restoring plays it again, and a checksum tells whether that was exact.
"""

import zlib
from typing import Any

import numpy as np

from acdq.envs.fingerprints import UNKNOWN
from acdq.envs.gym import Env
from acdq.envs.memory import State
from acdq.envs.released import converted
from acdq.errors import FAILURES


class Episode:
    """An episode of `env`, which is reset with `seed` at once."""

    def __init__(self, env: Env, seed: int) -> None:
        self._env = env
        self._seed = seed
        self._actions: list[Any] = []
        self._carried = env.memory.changes()  # from earlier episodes
        self.state = env.reset(seed)
        self.total_reward = 0.0  # before any normaliser
        self.terminated = self.over = False
        self.checksum = zlib.crc32(self.state.tobytes())

    @property
    def length(self) -> int:
        return len(self._actions)

    def step(self, action: Any) -> float:
        """Take an action, and return the reward to learn from."""
        self.state, reward, self.terminated, truncated = self._env.step(action)
        self._actions.append(action)
        self.total_reward += self._env.task_reward
        self.over = self.terminated or truncated
        # In float32, as replay has it: the last bits of MuJoCo's rewards differ between CPUs.
        observed = self.state.tobytes() + np.float32(reward).tobytes()
        self.checksum = zlib.crc32(observed, self.checksum)
        return reward

    def state_dict(self) -> dict[str, Any]:
        actions = np.array(self._actions).tolist()
        state = {"seed": self._seed, "actions": actions, "checksum": self.checksum}
        if not self._env.stock:
            state["carried"] = [self._carried, self._env.memory.changes()]
            state["unsaved"] = self._env.memory.unsaved()
        return state

    @classmethod
    def restore(cls, env: Env, saved: dict[str, Any]) -> "Episode | None":
        """Return the saved episode, or None if playing it again gives another.

        Either way the task and its wrappers get back the state that could be saved.
        """
        at_the_start, latest = carried_in(env, saved)
        try:
            complete = env.restore(at_the_start)
            episode = cls(env, saved["seed"])
            for action in np.array(saved["actions"], np.float32 if env.continuous else np.int64):
                if not episode.over:
                    episode.step(action)
            if complete and not episode.over and episode.checksum == saved["checksum"]:
                return episode
        except FAILURES:  # the saved state may name a resource of the process that saved it
            latest = {place: entry for place, entry in latest.items() if place[0] > 0}  # wrappers
        env.restore(latest)
        return None


def carried_in(env: Env, saved: dict[str, Any]) -> list[State]:
    """Return the state of the task and its wrappers when a saved episode began, and when saved."""
    if "statistics" in saved:
        return [converted(env, state) for state in saved["statistics"]]
    return saved.get("carried", [{}, {}])


def lost_state(env: Env, saved: dict[str, Any]) -> list[str]:
    """Return the names of what is not as it was, once a saved episode has been restored."""
    if "unsaved" not in saved:  # of the bare task, acdq 0.2 saved only a normaliser's state
        normalises = any(place[0] == 0 for place in env.traits.statistics)
        return [type(env.layers[0]).__name__] if env.traits.remembers and not normalises else []
    now = env.memory.fingerprints()
    return [
        name for name, was in saved["unsaved"].items() if was == UNKNOWN or was != now.get(name)
    ]
