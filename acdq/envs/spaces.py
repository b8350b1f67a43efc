"""Observations, actions and rewards, between the task's forms and the one that agents see."""

import math
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from acdq.errors import AcdqError, describe

# A bound this large stands for "none": the smallest exploration noise would be in the millions.
LARGEST_BOUND = 1e8


def _without_size(space: gymnasium.Space, path: str = "") -> Iterator[str]:
    """The parts of an observation that are not a fixed number of numbers."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, part in parts:
            yield from _without_size(part, f"{path}[{key!r}]")
        return
    try:
        spaces.flatdim(space)
    except (NotImplementedError, ValueError):
        yield f"observation{path} is a {type(space).__name__}"


class Observations:
    """States are flat float32, or binary frames for an agent with discrete actions."""

    def __init__(self, space: gymnasium.Space, discrete: bool, task: str) -> None:
        self.space, self._task = space, task
        for fault in _without_size(space):
            way_out = "Turn it into one with a wrapper in env.wrappers."
            if isinstance(space, spaces.Dict):
                keys = ",".join(key for key, part in space.items() if not any(_without_size(part)))
                keep = f"'env.wrappers=[{{FilterObservation:{{filter_keys:[{keys}]}}}}]'"
                way_out = f"Keep the rest with {keep}." if keys else way_out
            raise AcdqError(f"{task}'s {fault}, not a fixed number of numbers. {way_out}")
        shape = space.shape or ()
        self.frames = discrete and space.dtype == bool and len(shape) == 3 and min(shape[:2]) >= 3
        self.shape = tuple(shape) if self.frames else (int(spaces.flatdim(space)),)

    def state(self, observation: Any) -> np.ndarray:
        try:
            if self.frames:
                state = np.array(observation, bool)
            else:
                state = np.array(spaces.flatten(self.space, observation), np.float32)
        except Exception as error:
            raise self._misfit(describe(error)) from error
        if state.shape != self.shape:
            raise self._misfit(f"its shape is {state.shape}, not {self.shape}")
        if not (self.frames or np.isfinite(state).all()):
            entry = int(np.isfinite(state).argmin())
            raise AcdqError(
                f"{self._task} gave an observation with {state[entry]} in entry {entry}"
            )
        return state

    def _misfit(self, reason: str) -> AcdqError:
        return AcdqError(
            f"{self._task} gave an observation that doesn't fit its observation_space ({reason})"
        )


class Actions:
    """An agent's actions are 0 … n − 1, or a vector in [−1, 1]."""

    def __init__(self, space: Any, task: str) -> None:
        self.space, self.continuous = space, isinstance(space, spaces.Box)
        if isinstance(space, spaces.Discrete):
            self.count = int(space.n)
            return
        if not (self.continuous and space.is_bounded()):
            raise AcdqError(
                f"{task} has actions {space}; acdq needs Discrete, or a Box with finite bounds."
            )
        low, high = space.low.astype(float), space.high.astype(float)
        self.count, self.largest = low.size, float(np.abs([low, high]).max())
        of_the_type = np.finfo(space.dtype).max if space.dtype.kind == "f" else math.inf
        if self.largest >= min(LARGEST_BOUND, float(of_the_type)):
            raise AcdqError(
                f"{task} has action bounds of {self.largest:.3g}, which is as good as none, and "
                "agents explore the whole range. acdq needs a Box with finite bounds, below "
                f"{LARGEST_BOUND:.0e}: give it those that the task really uses."
            )
        self._middle, self._half_range = (high + low) / 2, (high - low) / 2

    def to_task(self, action: Any) -> Any:
        space = self.space
        if not self.continuous:
            return int(action + space.start)
        action = self._middle + self._half_range * action.reshape(space.shape)
        if space.dtype.kind != "f":
            action = action.round()
        return action.astype(space.dtype).clip(space.low, space.high)

    def random(self, rng: np.random.Generator) -> Any:
        if self.continuous:
            return rng.uniform(-1, 1, self.count).astype(np.float32)
        return int(rng.integers(self.count))


def as_reward(reward: Any, task: str) -> float:
    """A number, also from an array or a tensor that holds one."""
    try:
        number = float(reward if isinstance(reward, float) else np.asarray(reward).item())
    except (TypeError, ValueError):
        shown = " ".join(repr(reward).split())[:80]
        raise AcdqError(f"{task} gave a reward that is not one number: {shown}") from None
    if not abs(number) < 3.4e38:  # replay holds float32
        raise AcdqError(f"{task} gave a reward of {number}")
    return number
