"""Converting observations, actions and rewards between the task's form and the agent's."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers

from acdq.envs.settings import Gym
from acdq.envs.traits import Traits
from acdq.errors import AcdqError, describe

# A bound this large counts as no bound: the smallest exploration noise would be in the millions.
LARGEST_BOUND = 1e8


def _without_size(space: gymnasium.Space, path: str = "") -> Iterator[str]:
    """Yield a phrase that names each part of an observation space that has no fixed size."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, part in parts:
            yield from _without_size(part, f"{path}[{key!r}]")
        return
    try:
        spaces.flatdim(space)
    except (NotImplementedError, ValueError):
        yield f"observation{path} is a {type(space).__name__}"


def _flat(space: gymnasium.Space, observation: Any) -> np.ndarray:
    """Flatten as `spaces.flatten` does, but keep the values that the declared dtype can't hold."""
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return np.asarray(observation).astype(np.float32).reshape(-1)
    if isinstance(space, spaces.Dict):
        return np.concatenate([_flat(part, observation[key]) for key, part in space.items()])
    if isinstance(space, spaces.Tuple):
        return np.concatenate([_flat(*pair) for pair in zip(space, observation, strict=True)])
    return np.array(spaces.flatten(space, observation), np.float32)


def numbers_in(value: Any) -> np.ndarray:
    """Return all the numbers in an observation or a reward, as one vector of float64."""
    if isinstance(value, Mapping | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
        return np.concatenate([numbers_in(part) for part in parts])
    array = np.asarray(value)
    return array.astype(float).reshape(-1) if array.dtype.kind in "biuf" else np.empty(0)


class Observations:
    """Turns observations into states: flat float32, or binary frames where actions are discrete.

    With `stacks`, a stack of binary frames becomes one frame with the channels of them all.
    """

    image_count = 0  # how many images one state holds, oldest first, if this is an `Images`

    def __init__(self, space: gymnasium.Space, task: str, discrete: bool, stacks: bool) -> None:
        self.space = space
        self._task = task
        for fault in _without_size(space):
            way_out = "Turn it into one with a wrapper in env.wrappers."
            if isinstance(space, spaces.Dict):
                keys = ",".join(key for key, part in space.items() if not any(_without_size(part)))
                keep = f"'env.wrappers=[{{FilterObservation:{{filter_keys:[{keys}]}}}}]'"
                way_out = f"Keep the rest with {keep}." if keys else way_out
            raise AcdqError(f"{task}'s {fault}, not a fixed number of numbers. {way_out}")
        shape = tuple(space.shape or ())
        binary = discrete and space.dtype == bool
        self.stacked = stacks and binary and len(shape) == 4 and min(shape[1:3]) >= 3
        if self.stacked:
            shape = (shape[1], shape[2], shape[0] * shape[3])
        self.frames = binary and len(shape) == 3 and min(shape[:2]) >= 3
        self.shape = shape if self.frames else (int(spaces.flatdim(space)),)
        self.dtype: type = bool if self.frames else np.float32

    @property
    def flattens_images(self) -> bool:
        """Whether the observations look like images, yet are flattened to vectors."""
        sides = sorted(self.space.shape or ())[-2:]
        least = 5 if self.space.dtype == np.uint8 else 32
        return self.dtype is np.float32 and len(sides) == 2 and sides[0] >= least

    def state(self, observation: Any) -> np.ndarray:
        """Return the state for an observation, or raise if it has the wrong shape or a NaN."""
        try:
            state = self._frame(observation) if self.frames else _flat(self.space, observation)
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

    def _frame(self, observation: Any) -> np.ndarray:
        frame = np.array(observation, bool)
        if np.asarray(observation).dtype.kind != "b" and (frame != observation).any():
            raise ValueError("it is declared as bool, and holds other values than 0 and 1")
        return np.concatenate(list(frame), axis=-1) if self.stacked else frame

    def _misfit(self, reason: str) -> AcdqError:
        return AcdqError(
            f"{self._task} gave an observation that doesn't fit its observation_space ({reason})"
        )


class Images(Observations):
    """Turns images, or stacks of them, into uint8 states of shape [channels, height, width]."""

    frames = stacked = False
    dtype = np.uint8

    def __init__(self, space: gymnasium.Space, task: str, discrete: bool, stacked: bool) -> None:
        self.space = space
        self._task = task
        shape = space.shape or ()
        if not discrete:
            raise AcdqError(f"env.images=true needs discrete actions, and {task} has continuous.")
        if space.dtype != np.uint8 or not 2 <= len(shape) <= 4:
            raise AcdqError(
                f"env.images=true needs uint8 images or stacks of them, and {task} gives "
                f"{space.dtype} of shape {shape}."
            )
        self._channels_last = len(shape) > 2 and shape[-1] < min(shape[-3:-1])
        self.shape = self._planes(np.empty(shape, np.uint8)).shape
        # Three planes that no wrapper has stacked are colours, and any others are grey frames.
        colours = 3 if self.shape[0] % 3 == 0 and not stacked else 1
        self.image_count = shape[0] if len(shape) == 4 else self.shape[0] // colours

    def _planes(self, image: np.ndarray) -> np.ndarray:
        image = np.moveaxis(image, -1, -3) if self._channels_last else image
        return image.copy().reshape(-1, *image.shape[-2:])

    def state(self, observation: Any) -> np.ndarray:
        image = np.asarray(observation)
        if image.shape != self.space.shape:
            raise self._misfit(f"its shape is {image.shape}, not {self.space.shape}")
        if image.dtype != np.uint8 and (image.astype(np.uint8) != image).any():
            raise self._misfit("it is declared as uint8, and holds other values than 0 … 255")
        return self._planes(image.astype(np.uint8, copy=False))


class Actions:
    """Turns an agent's actions, which are 0 … n − 1 or a vector in [−1, 1], into the task's."""

    def __init__(self, space: Any, task: str) -> None:
        self.space = space
        self.continuous = isinstance(space, spaces.Box)
        if isinstance(space, spaces.Discrete):
            self.count = int(space.n)
            return
        if not (self.continuous and space.is_bounded()):
            raise AcdqError(
                f"{task} has actions {space}; acdq needs Discrete, or a Box with finite bounds."
            )
        low, high = space.low.astype(float), space.high.astype(float)
        self.count = low.size
        self.largest = float(np.abs([low, high]).max())
        of_the_type = np.finfo(space.dtype).max if space.dtype.kind == "f" else math.inf
        if self.largest >= min(LARGEST_BOUND, float(of_the_type)):
            raise AcdqError(
                f"{task} has action bounds of {self.largest:.3g}, which is as good as none, and "
                "agents explore the whole range. acdq needs a Box with finite bounds, below "
                f"{LARGEST_BOUND:.0e}: give it those that the task really uses."
            )
        self._middle, self._half_range = (high + low) / 2, (high - low) / 2

    def to_task(self, action: Any) -> Any:
        """Return one of the agent's actions as the task's `step` takes it."""
        space = self.space
        if not self.continuous:
            return int(action + space.start)
        action = self._middle + self._half_range * action.reshape(space.shape)
        if space.dtype.kind != "f":
            action = action.round()
        return action.astype(space.dtype).clip(space.low, space.high)

    def random(self, rng: np.random.Generator) -> Any:
        """Draw one of the agent's actions uniformly."""
        if self.continuous:
            return rng.uniform(-1, 1, self.count).astype(np.float32)
        return int(rng.integers(self.count))


def read_spaces(layers: list[Any], settings: Gym, traits: Traits) -> tuple[Actions, Observations]:
    """Return a task's action and observation converters, or raise for an unsupported space."""
    task = settings.id
    try:
        observed, acted = layers[-1].observation_space, layers[-1].action_space
    except AttributeError as error:
        raise AcdqError(f"{task} must set its spaces when it is made: {error}.") from None
    for wrapper in layers[1:]:
        if isinstance(wrapper, wrappers.ClipAction) and acted is wrapper.action_space:
            acted = wrapper.env.action_space  # it declares no bounds, as it takes any action
    actions = Actions(acted, task)
    discrete = not actions.continuous
    if settings.images:
        stacked = any(isinstance(layer, wrappers.FrameStackObservation) for layer in layers)
        return actions, Images(observed, task, discrete, stacked)
    return actions, Observations(observed, task, discrete, traits.stacks_frames)


def as_reward(reward: Any, task: str) -> float:
    """Return a reward as a float, also from an array or a tensor that holds one number."""
    try:
        number = float(reward if isinstance(reward, float) else np.asarray(reward).item())
    except (TypeError, ValueError):
        shown = " ".join(repr(reward).split())[:80]
        raise AcdqError(f"{task} gave a reward that is not one number: {shown}") from None
    if not abs(number) < 3.4e38:  # replay holds float32
        raise AcdqError(f"{task} gave a reward of {number}")
    return number
