"""Batches in the task's own units, for using a trained agent outside of acdq.

The task's own observations and actions are those of `gymnasium.make(env.id)`: beneath
`env.wrappers`, and beneath any wrapper that normalises observations by running statistics.
"""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np

from acdq.envs.gym import Env
from acdq.errors import AcdqError, describe


def _rows(batch: Any) -> list[Any]:
    """A batch of Dict observations may be a list of dicts, or a dict of batches."""
    if isinstance(batch, Mapping):
        columns = map(_rows, batch.values())
        return [dict(zip(batch, row, strict=True)) for row in zip(*columns, strict=True)]
    return list(batch)


class Units:
    """`env` is a copy that is frozen to the run's statistics, and that plays no episode."""

    def __init__(self, env: Env) -> None:
        self._env, statistics = env, env.statistics
        observing = [i for i in statistics.normalisers if i and not statistics.scales_rewards(i)]
        self._first = min([env.registered_layers, *observing])  # the first wrapper that we apply
        added = env.layers[env.registered_layers :]
        self._acting = [w for w in reversed(added) if isinstance(w, gymnasium.ActionWrapper)]

    def states(self, observations: Any) -> np.ndarray:
        """What the agent sees, [batch, …], of a batch of the task's observations."""
        wrappers = self._observing
        try:
            states = [self._state(row, wrappers) for row in _rows(observations)]
        except Exception as error:
            inner = wrappers[0].env if wrappers else self._env.gym
            raise AcdqError(
                f"expected a batch of observations from {inner.observation_space}, but: "
                f"{describe(error)}"
            ) from error
        return np.array(states).reshape(-1, *self._env.observation_shape)

    def _state(self, observation: Any, wrappers: list[Any]) -> np.ndarray:
        for wrapper in wrappers:
            shape = wrapper.env.observation_space.shape
            if shape and np.shape(observation) != shape:  # or a normaliser would broadcast it
                raise ValueError(f"one has shape {np.shape(observation)}")
            observation = wrapper.observation(np.asarray(observation) if shape else observation)
        self._env.statistics.hold()
        return self._env.observation_form.state(observation)

    @cached_property
    def _observing(self) -> list[Any]:
        """The wrappers to apply, once a few steps have shown that they need nothing else."""
        env, outer = self._env, self._env.layers[self._first :]
        wrappers = [w for w in outer if isinstance(w, gymnasium.ObservationWrapper)]
        if outer and not all(
            self._gives(state, observation, wrappers) for observation, state in self._examples()
        ):
            warnings.warn(
                f"the wrappers of {env.id} need more than one observation, as a frame stack does, "
                "so observations are taken as the outermost wrapper gives them",
                stacklevel=2,
            )
            return []
        return wrappers

    def _gives(self, state: np.ndarray, observation: Any, wrappers: list[Any]) -> bool:
        try:
            return np.allclose(self._state(observation, wrappers), state, atol=1e-6)
        except Exception:
            return False

    def _examples(self) -> list[tuple[Any, np.ndarray]]:
        """A few of the task's observations, each with the state that the wrappers made of it."""
        env, inner = self._env, self._env.layers[self._first - 1]
        step, seen, examples = inner.step, [], []

        def listening(action: Any) -> Any:
            outcome = step(action)
            seen.append(deepcopy(outcome[0]))
            return outcome

        inner.step, rng = listening, np.random.default_rng(0)
        env.reset(0)
        for _ in range(min(5, env.limit)):
            state, _, terminated, truncated = env.step(env.random_action(rng))
            examples.append((seen[-1], state))
            if terminated or truncated:
                break
        inner.step = step
        env.reset(1)
        return examples

    def to_task(self, actions: np.ndarray) -> np.ndarray:
        """A batch of the agent's actions, as the task takes them."""
        rows = [self._env.action_form.to_task(action) for action in np.asarray(actions)]
        for wrapper in self._acting:
            rows = [wrapper.action(row) for row in rows]
        return np.array(rows)

    def from_task(self, actions: Any) -> np.ndarray:
        """A batch of the task's actions, as the agent takes them: the inverse of `to_task`."""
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
