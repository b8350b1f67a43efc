"""Converting batches between the task's own units and the agent's, for `acdq.load_agent`.

The task's own observations and actions are those of `gymnasium.make(env.id)`: beneath
`env.wrappers`, and beneath any wrapper that normalises observations. Each row of a batch goes
through the wrappers alone, as the start of a new episode. A short real episode shows whether that
gives what the wrappers give in play. If not, a warning says that the outermost units are used.
"""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np

from acdq.envs.gym import Env
from acdq.envs.rehearsal import random_steps
from acdq.envs.stack import Transparent, beneath
from acdq.errors import FAILURES, AcdqError, describe

_CHECKED_EPISODES, _CHECKED_STEPS = 3, 30
_WAY_OUT = "With load_agent(run, wrapped=True), make_env() gives a task in those units"


class _Feed(Transparent):
    """Records what passes through it. Once it has an `observation`, it answers with that alone."""

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.observation: Any = None
        self.actions: list[Any] = []

    def reset(self, **options: Any) -> Any:
        if self.observation is None:
            self.last, self._reset_info = deepcopy(outcome := self.env.reset(**options))
            return outcome
        return deepcopy((self.observation, self._reset_info))

    def step(self, action: Any) -> Any:
        self.actions.append(deepcopy(action))
        if self.observation is None:
            outcome = self.env.step(action)
            self.last, self._step_info = deepcopy(outcome[0]), outcome[4]
            return outcome
        return deepcopy(self.observation), 0.0, False, False, dict(self._step_info)


class _Wrappers:
    """The wrappers from the index `first` outwards, applied to one observation or action."""

    def __init__(self, env: Env, first: int) -> None:
        self._env, self._first = env, env.layers[first]
        self.feed = _Feed(self._first.env)
        self._fresh = {p: entry for p, entry in env.memory.read().items() if p[0] >= first}
        # Of real steps: the observation beneath, the state, the action, and the action beneath.
        self.examples: list[tuple[Any, ...]] = []
        with beneath(self._first, self.feed):
            for seed in range(_CHECKED_EPISODES):
                for action, state, *_ in random_steps(env, seed, _CHECKED_STEPS):
                    received = None if action is None else self.feed.actions[0]
                    self.examples.append((self.feed.last, state, action, received))
                    self.feed.actions.clear()

    def state(self, observation: Any) -> np.ndarray:
        shape = self.feed.observation_space.shape
        if shape and np.shape(observation) != shape:  # or a normaliser would broadcast it
            raise ValueError(f"one has shape {np.shape(observation)}")
        self.feed.observation = np.asarray(observation) if shape else observation
        self._env.memory.write(self._fresh)
        with beneath(self._first, self.feed):
            return self._env.reset(0)

    def action(self, action: Any) -> Any:
        self.state(self.examples[0][0])
        self.feed.actions.clear()
        with beneath(self._first, self.feed):
            self._env.step(action)
        return self.feed.actions[0]


def _rows(batch: Any) -> list[Any]:
    """Return a batch's rows. Dict observations may be a list of dicts, or a dict of batches."""
    if isinstance(batch, Mapping):
        columns = map(_rows, batch.values())
        return [dict(zip(batch, row, strict=True)) for row in zip(*columns, strict=True)]
    return list(batch)


class Units:
    """`env` is a frozen copy that plays no other episode. If `wrapped`, no wrapper is applied."""

    def __init__(self, env: Env, wrapped: bool = False) -> None:
        self._env, self._wrapped = env, wrapped
        self._statistics = env.statistics()

    @property
    def applies_wrappers(self) -> bool:
        """Whether its units may differ from those of the outermost wrapper."""
        env = self._env
        added = len(env.layers) > env.registered_layers
        return not self._wrapped and (added or any(env.traits.observation_normalisers))

    def _wrappers_from(self, first: int) -> _Wrappers | None:
        if self._wrapped or first >= len(self._env.layers):
            return None
        self._env.freeze(self._statistics)
        return _Wrappers(self._env, first)

    @cached_property
    def _observing(self) -> _Wrappers | None:
        """The wrappers to apply to observations, if one observation is all that they need."""
        env = self._env
        first = min([env.registered_layers, *filter(None, env.traits.observation_normalisers)])
        if not (wrappers := self._wrappers_from(first)):
            return None
        try:
            if all(np.allclose(wrappers.state(e[0]), e[1], atol=1e-6) for e in wrappers.examples):
                return wrappers
        except FAILURES:
            pass
        warnings.warn(
            f"the wrappers of {env.id} need more than one observation, as a frame stack does, so "
            f"observations are taken as the outermost wrapper gives them. {_WAY_OUT}.",
            stacklevel=2,
        )
        return None

    @cached_property
    def _acting(self) -> _Wrappers | None:
        """The wrappers to apply to actions, if one action is all that they need."""
        if not (wrappers := self._wrappers_from(self._env.registered_layers)):
            return None
        previous: Any = None
        try:
            for _, _, action, received in wrappers.examples:
                stuck = np.array_equal(received, previous)  # a sticky action changes no units
                if not (action is None or stuck or np.allclose(wrappers.action(action), received)):
                    break
                previous = received
            else:
                return wrappers
        except FAILURES:
            pass
        warnings.warn(
            f"what the wrappers of {self._env.id} make of an action depends on chance or on "
            f"earlier steps, so actions are those of the outermost wrapper. {_WAY_OUT}.",
            stacklevel=2,
        )
        return None

    def states(self, observations: Any) -> np.ndarray:
        """Return what the agent sees of a batch of the task's observations, [batch, …]."""
        wrappers, form = self._observing, self._env.observation_form
        try:
            states = [(wrappers or form).state(row) for row in _rows(observations)]
        except Exception as error:
            space = wrappers.feed.observation_space if wrappers else form.space
            raise AcdqError(
                f"expected a batch of observations from {space}, but: {describe(error)}"
            ) from error
        return np.array(states).reshape(-1, *form.shape)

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
