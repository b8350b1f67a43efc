"""A task in its wrappers, and the ways in which we look between them.

Gymnasium links each wrapper to the next by its `env` attribute. We listen to a layer, or lead past
a `TimeLimit`, by linking a wrapper of our own in between. No layer is changed in any other way.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
from gymnasium.wrappers import TimeLimit

from acdq.envs.make import BOOKKEEPING

DEFAULT_LIMIT = 10_000  # for tasks that have no time limit, such as MinAtar's


class Transparent(gymnasium.Wrapper):
    """A wrapper through which the next one still reaches every attribute of the layer beneath."""

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "env"), name)


class RewardListener(Transparent):
    """Collects the rewards that pass through it."""

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.heard: list[Any] = []

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self.heard.append(outcome[1])
        return outcome


class PastTheLimit(Transparent):
    """Takes the place of a `TimeLimit`, and steps the layer beneath it."""

    env: Any
    steps_taken = 0

    def reset(self, **options: Any) -> Any:
        self.steps_taken = 0
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        self.steps_taken += 1
        return self.env.env.step(action)


@contextmanager
def beneath(wrapper: gymnasium.Wrapper, stand_in: Transparent) -> Iterator[None]:
    """Within the block, let `wrapper` wrap `stand_in`."""
    inner, wrapper.env = wrapper.env, stand_in
    try:
        yield
    finally:
        wrapper.env = inner


def layers_of(env: gymnasium.Env) -> list[Any]:
    """Return the bare task, and then its wrappers from the inside out."""
    return [*layers_of(env.env), env] if isinstance(env, gymnasium.Wrapper) else [env]


class Stack:
    """Links a task's layers, either with their time limits or without them.

    `given` is `env.max_episode_steps`, and `gymnasium.make` gave the first `registered` layers.
    `uneven` is the index of the outermost frame skip, and `scaling` that of a reward normaliser.
    """

    listener: RewardListener | None = None  # beneath the reward normaliser

    def __init__(
        self,
        layers: list[Any],
        given: int | None,
        registered: int,
        uneven: int,
        scaling: int | None,
    ) -> None:
        self._layers, self._uneven, self._scaling = layers, uneven, scaling
        self._limits: dict[int, int | None] = {
            index: layer.spec.max_episode_steps if layer.spec else None
            for index, layer in enumerate(layers)
            if type(layer) is TimeLimit
        }
        self.limit: int = min(filter(None, self._limits.values()), default=given or DEFAULT_LIMIT)
        # A wrapper may hide a truncation, and even then an episode must end at some time.
        self.longest = given or max(DEFAULT_LIMIT, 100 * self.limit if self._limits else 0)
        outside = layers[min(self._limits, default=len(layers)) :]
        # Whether no wrapper is told of the time limit, so that an episode can simply go on.
        self.limit_is_outermost = all(self._limits.values()) and all(
            type(layer) in BOOKKEEPING for layer in outside
        )
        # `given` counts the agent's steps, but `gymnasium.make` has put it inside the wrappers.
        # Where it would count a frame skip's steps, it moves outside the frame skip.
        own = [index for index, n in self._limits.items() if index < registered and n == given]
        moves = given and own and own[-1] < uneven
        self._replaced = own[-1] if moves else None
        self.moved_limit = [TimeLimit(layers[0], self.longest)] if moves else []

    def link(self, limited: bool) -> gymnasium.Env:
        """Link the layers anew, and return the outermost."""
        self.limited = limited
        self._passed: dict[int, PastTheLimit] = {}
        inner = self._layers[0]
        for index, layer in enumerate(self._layers[1:], 1):
            if index == self._scaling:
                inner = self.listener = RewardListener(inner)
            layer.env = inner
            inner = layer
            if index == self._replaced:
                inner = PastTheLimit(layer)
            elif index in self._limits and not limited:
                inner = self._passed[index] = PastTheLimit(layer)
            if index == self._uneven and self.moved_limit and limited:
                self.moved_limit[0].env = inner
                inner = self.moved_limit[0]
        return inner

    @property
    def overran(self) -> bool:
        """Whether the episode has taken steps that a time limit would have prevented."""
        passed = self._passed.items()
        return any(past.steps_taken > (self._limits[i] or math.inf) for i, past in passed)
