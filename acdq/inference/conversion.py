"""Converting batches between the task's own units and the agent's, for `acdq.load_agent`.

The task's own observations and actions are those of `gymnasium.make(env.id)`: beneath
`env.wrappers`, and beneath any wrapper that normalises observations. Each row of a batch goes
through the wrappers alone, as the start of a new episode. A few real episodes show whether that
gives what the wrappers give in play. If not, a warning says that the outermost units are used.
"""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from acdq.envs.episode import random_steps
from acdq.envs.gym import Env
from acdq.envs.wrapper_chain import Transparent, beneath
from acdq.errors import FAILURES, AcdqError, describe

_CHECKED_STEPS = 300, 30, 30  # the most that are played of each real episode
_WAY_OUT = "With load_agent(run, wrapped=True), make_env() gives a task in those units"


class _Feed(Transparent):
    """Lies beneath the wrappers, and records the actions that reach it.

    While it `is_live`, it plays the real task. Afterwards it answers every call with `observation`.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.is_live = True
        self.observation: Any = None
        self.actions: list[Any] = []

    def reset(self, **options: Any) -> Any:
        if self.is_live:
            self.observation, self._reset_info = self.env.reset(**options)
        return deepcopy(self.observation), dict(self._reset_info)

    def step(self, action: Any) -> Any:
        self.actions.append(deepcopy(action))
        outcome: list[Any] = [0.0, False, False]
        if self.is_live:
            self.observation, *outcome, self._step_info = self.env.step(action)
        return deepcopy(self.observation), *outcome, dict(self._step_info)


class _Example(NamedTuple):
    """A real step, as it was seen beneath the wrappers and above them."""

    observation: Any
    state: np.ndarray
    action: Any  # the agent's, and None at a reset
    received: Any  # the action as it reached the task


class _Wrappers:
    """The wrappers from the index `first` outwards, applied to one observation or action."""

    def __init__(self, env: Env, first: int) -> None:
        self._env = env
        self._first = env.layers[first]
        self.feed = _Feed(self._first.env)
        self._examples: list[_Example] = []
        before = env.layer_state.read()
        with beneath(self._first, self.feed):
            for seed, steps in enumerate(_CHECKED_STEPS):
                for action, state, *_ in random_steps(env, seed, steps):
                    received = None if action is None else self.feed.actions[0]
                    observation = deepcopy(self.feed.observation)
                    self._examples.append(_Example(observation, state, action, received))
                    self.feed.actions.clear()
        self.feed.is_live = False
        changed = before.items() - env.layer_state.read().items()
        self._fresh = {place: entry for place, entry in changed if place[0] >= first}
        env.layer_state.write(self._fresh)

    def state(self, observation: Any) -> np.ndarray:
        """Return the state that the wrappers make of an episode's first observation."""
        shape = self.feed.observation_space.shape
        if shape and np.shape(observation) != shape:  # or a normaliser would broadcast it
            raise ValueError(f"one has shape {np.shape(observation)}")
        self.feed.observation = np.asarray(observation) if shape else observation
        self._env.layer_state.write(self._fresh)
        with beneath(self._first, self.feed):
            seen, _ = self._env.gym.reset(seed=0)
        self._env.hold()
        return self._env.observation_form.state(seen)

    def action(self, action: Any) -> Any:
        """Return what the wrappers make of an episode's first action."""
        self.state(self._examples[0].observation)
        self.feed.actions.clear()
        with beneath(self._first, self.feed):
            self._env.step(action)
        return self.feed.actions[0]

    def convert_each_observation_alone(self) -> bool:
        """Return whether each recorded observation, converted alone, gives its state in play."""
        return all(
            np.allclose(self.state(example.observation), example.state, atol=1e-6)
            for example in self._examples
        )

    def convert_each_action_alone(self) -> bool:
        """Return whether each recorded action, converted alone, reaches the task as in play.

        A sticky action, which repeats the one before, is passed over, as it changes no units.
        """
        return all(
            example.action is None
            or np.array_equal(example.received, previous.received)
            or np.allclose(self.action(example.action), example.received)
            for previous, example in pairwise(self._examples)
        )


def _rows(batch: Any) -> list[Any]:
    """Return a batch's rows. Dict observations may be a list of dicts, or a dict of batches."""
    if isinstance(batch, Mapping):
        columns = map(_rows, batch.values())
        return [dict(zip(batch, row, strict=True)) for row in zip(*columns, strict=True)]
    return list(batch)


class Conversion:
    """Converts batches of a task's observations and actions to the agent's, and back.

    `env` is a frozen copy that plays no other episode. With `wrapped`, its wrappers are left out.
    """

    def __init__(self, env: Env, wrapped: bool = False) -> None:
        self._env = env
        self._wrapped = wrapped
        self._normalisers = env.traits.layers("observation_normaliser", "normaliser")

    @property
    def applies_wrappers(self) -> bool:
        """Whether this conversion applies wrappers, so its units may not be the outermost's."""
        env = self._env
        added = len(env.layers) > env.registered_layers
        return not self._wrapped and (added or bool(self._normalisers))

    def _checked(
        self, first: int, check: Callable[[_Wrappers], bool], fault: str
    ) -> _Wrappers | None:
        """Return the wrappers from `first` on, if any. If `check` fails, warn and return None."""
        if self._wrapped or first >= len(self._env.layers):
            return None
        with suppress(*FAILURES):
            if check(wrappers := _Wrappers(self._env, first)):
                return wrappers
        warnings.warn(f"the wrappers of {self._env.id} {fault}. {_WAY_OUT}.", stacklevel=6)
        return None

    @cached_property
    def _observing(self) -> _Wrappers | None:
        return self._checked(
            min([self._env.registered_layers, *self._normalisers]),
            _Wrappers.convert_each_observation_alone,
            "need more than one observation, as a frame stack does, so observations are taken as "
            "the outermost wrapper gives them",
        )

    @cached_property
    def _acting(self) -> _Wrappers | None:
        return self._checked(
            self._env.registered_layers,
            _Wrappers.convert_each_action_alone,
            "change an action by chance or by earlier steps, so actions are given as the outermost "
            "wrapper takes them",
        )

    def states(self, observations: Any) -> np.ndarray:
        """Return what the agent sees of a batch of the task's observations, [batch, …]."""
        wrappers, form = self._observing, self._env.observation_form
        try:
            states = [(wrappers or form).state(self._flat(row)) for row in _rows(observations)]
        except Exception as error:
            space = wrappers.feed.observation_space if wrappers else form.space
            raise AcdqError(
                f"expected a batch of observations from {space}, but: {describe(error)}"
            ) from error
        return np.array(states).reshape(-1, *form.shape)

    def _flat(self, observation: Any) -> Any:
        """Flatten a dict observation of the Control Suite, as its standard wrappers do."""
        is_suite = self._env.familiarity.standard_layers > 1
        if is_suite and isinstance(observation, Mapping) and not self._wrapped:
            return gymnasium.spaces.flatten(self._env.layers[0].observation_space, observation)
        return observation

    def to_task(self, actions: np.ndarray) -> np.ndarray:
        """Return a batch of the agent's actions as the task takes them."""
        convert = self._acting.action if self._acting else self._env.action_form.to_task
        return np.array([convert(action) for action in np.asarray(actions)])

    def from_task(self, actions: Any) -> np.ndarray:
        """Return a batch of the task's actions as the agent takes them. It inverts `to_task`."""
        env, given = self._env, np.asarray(actions)
        ends = np.array([[-1], [1]], np.float32).repeat(env.actions, 1)
        known = self.to_task(ends if env.continuous else np.arange(env.actions))
        if given.ndim != known.ndim or given.shape[1:] != known.shape[1:]:
            wanted = ", ".join(map(str, ["batch", *known.shape[1:]]))
            raise AcdqError(f"expected actions of shape [{wanted}], not {list(given.shape)}.")
        given, known = (x.reshape(len(x), known[0].size).astype(float) for x in (given, known))
        if env.continuous and known.shape[1] == env.actions:
            low, span = known[0], known[1] - known[0]
            own = (2 * (given - low) / np.where(span, span, 1) - 1).astype(np.float32)
            back = self.to_task(own).reshape(given.shape)
            fits = (np.abs(back - given) <= 1e-4 * np.abs(span) + 1e-6).all(1)
        else:
            matches = np.isclose(given[:, None], known).all(-1) & (not env.continuous)
            own, fits = matches.argmax(1), matches.any(1)
        if not fits.all():
            raise AcdqError(
                f"{given[fits.argmin()].tolist()} is no action that the agent can take."
            )
        return own
