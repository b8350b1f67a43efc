"""A task in its wrappers, and the ways in which we look between them.

Gymnasium links each wrapper to the next by its `env` attribute. We listen to a layer, or lead past
a `TimeLimit`, by linking a wrapper of our own in between. No layer is changed in any other way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium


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


def limit_of(layer: Any) -> int | None:
    """Return the steps after which a `TimeLimit` truncates, or None for any other layer."""
    spec = layer.spec if type(layer) is gymnasium.wrappers.TimeLimit else None
    return spec.max_episode_steps if spec else None
