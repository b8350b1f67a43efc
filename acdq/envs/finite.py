"""Finite tasks other than the grid, for many trials at once. Each knows its optimal value."""

from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from acdq.envs.generators import OwnGenerators
from acdq.envs.grid import GridWorld
from acdq.envs.gym import Env
from acdq.envs.settings import EnvSettings, Grid, Gym, OneState
from acdq.envs.wrapper_chain import BOOKKEEPING
from acdq.errors import AcdqError, describe

_CHECKED_STEPS = 3000
_RESETS = 20_000


class World(Protocol):
    """A finite task that steps many trials at once. States, actions and rewards are [trials]."""

    states: int
    actions: int
    start: np.ndarray  # the chance of starting in each state
    limit: int | None  # the most steps in an episode; None where `step` itself restarts it

    def step(
        self, state: np.ndarray, action: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the reward, the next state, and whether the episode goes on."""

    def optimal_value(self, gamma: float) -> float:
        """Return V*, averaged over the start distribution."""


def world_of(settings: EnvSettings) -> World:
    """Return the finite task that these settings describe."""
    if isinstance(settings, Grid):
        return GridWorld(settings.size)
    if isinstance(settings, OneState):
        return OneStateWorld(settings)
    assert isinstance(settings, Gym)
    with Env(settings) as env:
        return TableWorld(env)


def starts(world: World, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the first states of `count` episodes. With only one start state, `rng` is not used."""
    possible = world.start.nonzero()[0]
    if len(possible) == 1:
        return possible.repeat(count)
    return rng.choice(possible, count, p=world.start[possible])


class OneStateWorld:
    """One state that never ends, whose actions all pay N(0, σ²) (Zhang et al. 2017). V* = 0."""

    def __init__(self, settings: OneState) -> None:
        self.states = 1
        self.actions = settings.arms
        self._std = settings.reward_std
        self.start = np.ones(1)
        self.limit: int | None = None

    def step(
        self, state: np.ndarray, action: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        reward = self._std * rng.standard_normal(len(state), np.float32)
        return reward, state, np.ones(len(state), bool)

    def optimal_value(self, gamma: float) -> float:
        return 0.0


def has_table(env: Env) -> bool:
    """Return whether a task is finite and publishes its transition table."""
    discrete = isinstance(env.gym.observation_space, spaces.Discrete) and not env.continuous
    return discrete and hasattr(env.gym.unwrapped, "P")


class TableWorld:
    """A Gymnasium task whose `P[s][a]` lists (probability, next state, reward, terminated)."""

    def __init__(self, env: Env) -> None:
        task: Any = env.gym.unwrapped
        for wrapper in env.layers[1:]:
            if type(wrapper) not in BOOKKEEPING:
                raise AcdqError(
                    f"a tabular agent reads {env.id}'s transition table, which doesn't show what "
                    f"{type(wrapper).__name__} does. Leave the wrapper out, or use algo=dqn."
                )
        self.states, self.actions = int(task.observation_space.n), env.actions
        self.limit: int | None = env.limit
        try:
            self._read(task)
            self.start = _start_of(env)
        except (LookupError, TypeError, ValueError) as error:
            raise AcdqError(
                f"can't read {env.id}'s transition table ({describe(error)}). P[s][a] must list "
                "(probability, next state, reward, terminated) for every state and action."
            ) from None

    def _read(self, task: Any) -> None:
        """Read the table into arrays [states × actions, outcomes], padded with zero chances."""
        first_state, first_action = int(task.observation_space.start), int(task.action_space.start)
        rows = [
            task.P[first_state + state][first_action + action]
            for state, action in np.ndindex(self.states, self.actions)
        ]
        table = np.zeros((len(rows), max(map(len, rows)), 4))
        table[..., 1] = first_state
        for cell, outcomes in zip(table, rows, strict=True):
            cell[: len(outcomes)] = outcomes
        chance, after, self._reward, ends = np.moveaxis(table, -1, 0).copy()
        self._after = after.astype(np.int64) - first_state
        self._alive = ends == 0
        if not (np.allclose(chance.sum(1), 1, atol=1e-4) and chance.min() >= 0):
            raise ValueError("the probabilities of an action don't add up to 1")
        if not (self._after.min() >= 0 and self._after.max() < self.states):
            raise ValueError("a next state is outside the observation space")
        if not np.isfinite(self._reward).all():
            raise ValueError("a reward is not finite")
        self._chance = chance / chance.sum(1, keepdims=True)
        cumulative = self._chance.cumsum(1)
        self._thresholds = (cumulative / cumulative[:, -1:])[:, :-1]

    def step(
        self, state: np.ndarray, action: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        row = state * self.actions + action
        outcome = row * self._chance.shape[1]
        if self._thresholds.size:
            outcome += (rng.random((len(row), 1)) >= self._thresholds.take(row, axis=0)).sum(1)
        reward = self._reward.take(outcome).astype(np.float32)
        return reward, self._after.take(outcome), self._alive.take(outcome)

    def optimal_value(self, gamma: float) -> float:
        """Return V* at the start, to nine digits, by value iteration: V ← max_a E[r + γ·V(s′)]."""
        mean_reward = (self._chance * self._reward).sum(1)
        discounted_chance = gamma * self._chance * self._alive
        value = np.zeros(self.states)
        while True:
            q = mean_reward + (discounted_chance * value[self._after]).sum(1)
            before, value = value, q.reshape(self.states, self.actions).max(1)
            if np.abs(value - before).max() <= 1e-9 * (1 - gamma) * np.abs(value).max():
                return float(self.start @ value)

    def verify(self, env: Env) -> None:
        """Play `env` at random, and raise if it makes a transition that this table doesn't list."""
        rng = np.random.default_rng(0)
        over = True
        for step in range(_CHECKED_STEPS):
            if over:
                state = int(env.reset(step).argmax())
            action = env.random_action(rng)
            observed, reward, terminated, truncated = env.step(action)
            row = state * self.actions + action
            after = int(observed.argmax())
            listed = (self._after[row] == after) & np.isclose(self._reward[row], reward)
            if not (listed & (self._alive[row] != terminated) & (self._chance[row] > 0)).any():
                raise AcdqError(
                    f"{env.id} went from state {state} by action {action} to {after} for a reward "
                    f"of {reward:g}, which its transition table doesn't list, so V* would be "
                    "wrong. Turn off what the table leaves out, fix a random map, or use algo=dqn."
                )
            state = after
            over = terminated or truncated


def _start_of(env: Env) -> np.ndarray:
    """Return the start distribution that the task publishes, or else estimate it from resets."""
    (states,) = env.observation_shape
    task = env.gym.unwrapped
    published = getattr(task, "initial_state_distrib", getattr(task, "isd", None))
    env.reset(0)
    with OwnGenerators(0):
        resets = [env.gym.reset()[0] for _ in range(_RESETS if published is None else 200)]
    first = env.observation_form.space.start  # type: ignore[attr-defined]
    seen = np.bincount(np.ravel(resets) - first, minlength=states).astype(float)
    start = seen if published is None else np.array(published, float).reshape(states)
    if not (start.min() >= 0 and start[seen > 0].all()):
        raise AcdqError(f"{env.id} starts in a state that its initial_state_distrib rules out.")
    return start / start.sum()
