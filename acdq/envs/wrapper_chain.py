"""Linking a task's layers, so that we can record the steps between them or ignore a time limit.

Gymnasium links each wrapper to the next by its `env` attribute. We do both by linking a wrapper of
our own in between. No layer is changed in any other way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

# The wrappers that `gymnasium.make` adds. They change no observation, action or reward.
BOOKKEEPING = OrderEnforcing, PassiveEnvChecker, TimeLimit
DEFAULT_LIMIT = 10_000  # for tasks that have no time limit, such as MinAtar's


class Transparent(gymnasium.Wrapper):
    """A wrapper that forwards every attribute that it lacks to the layer beneath."""

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "env"), name)


class Recorder(Transparent):
    """Collects the results of the steps that pass through it."""

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.steps: list[Any] = []

    def step(self, action: Any) -> Any:
        self.steps.append(self.env.step(action))
        return self.steps[-1]


class PastTheLimit(Transparent):
    """Wraps a `TimeLimit`, and returns each step's result without that limit's truncation."""

    def __init__(self, limit: gymnasium.Wrapper) -> None:
        super().__init__(limit)
        self._inside = limit.env = Recorder(limit.env)
        self.steps_truncated = 0

    def step(self, action: Any) -> Any:
        *_, truncated, _ = self.env.step(action)
        self.steps_truncated += bool(truncated)
        return self._inside.steps.pop()


@contextmanager
def beneath(wrapper: gymnasium.Wrapper, stand_in: Transparent) -> Iterator[None]:
    """Within the block, make `wrapper` wrap `stand_in` in place of the layer beneath it."""
    inner, wrapper.env = wrapper.env, stand_in
    try:
        yield
    finally:
        wrapper.env = inner


def layers_of(env: gymnasium.Env) -> list[Any]:
    """Return the bare task, and then its wrappers from the inside out."""
    return [*layers_of(env.env), env] if isinstance(env, gymnasium.Wrapper) else [env]


class WrapperChain:
    """Links a task's layers, either with their time limits or without them.

    `given` is `env.max_episode_steps`, and `gymnasium.make` gave the first `registered` layers.
    `frame_skip` is the index of the outermost frame skip, and `left_out` that of the innermost
    wrapper that is left out of the return.
    """

    recorder: Recorder | None = None  # beneath the wrappers that are left out of the return

    def __init__(
        self,
        layers: list[Any],
        given: int | None,
        registered: int,
        frame_skip: int,
        left_out: int | None,
    ) -> None:
        self._layers = layers
        self._frame_skip = frame_skip
        self._left_out = left_out
        self._limits: dict[int, int | None] = {
            index: layer.spec.max_episode_steps if layer.spec else None
            for index, layer in enumerate(layers)
            if type(layer) is TimeLimit
        }
        known_limits = [steps for steps in self._limits.values() if steps]
        self.limit: int = min(known_limits, default=given or DEFAULT_LIMIT)
        # A wrapper may hide a truncation, and even then an episode must end at some time.
        self.longest = given or max(DEFAULT_LIMIT, 100 * self.limit if self._limits else 0)

        # If no wrapper lies outside the time limit, an episode can simply go on past it.
        innermost_limit = min(self._limits, default=len(layers))
        is_wrapped = any(type(layer) not in BOOKKEEPING for layer in layers[innermost_limit:])
        self.limit_is_outermost = all(self._limits.values()) and not is_wrapped

        # `given` counts the agent's steps, but `gymnasium.make` has put it inside the wrappers.
        # Where it would count a frame skip's steps, it moves outside the frame skip.
        self._replaced: int | None = None
        self.moved_limit: list[TimeLimit] = []  # one or none
        own = [index for index in self._limits if index < registered]
        if given and own and own[-1] < frame_skip:
            self._replaced = own[-1]
            self.moved_limit = [TimeLimit(layers[0], given)]

    def link(self, limited: bool) -> gymnasium.Env:
        """Connect each wrapper to the layer beneath it, and return the outermost layer.

        Time limits end an episode only if `limited`. This may be called within an episode.
        """
        self.limited = limited
        self._passed: list[PastTheLimit] = []
        inner = self._layers[0]
        for index, layer in enumerate(self._layers[1:], 1):
            if index == self._left_out:
                inner = self.recorder = Recorder(inner)
            layer.env = inner
            inner = layer
            if index == self._replaced:
                inner = PastTheLimit(layer)
            elif index in self._limits and not limited:
                inner = PastTheLimit(layer)
                self._passed.append(inner)
            if index == self._frame_skip and self.moved_limit and limited:
                self.moved_limit[0].env = inner
                inner = self.moved_limit[0]
        return inner

    @property
    def overran(self) -> bool:
        """Whether the episode has taken a step after the one at which a limit would end it."""
        return any(past.steps_truncated > 1 for past in self._passed)
