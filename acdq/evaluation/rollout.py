"""Evaluation episodes: first as a plain loop plays them, and then on past their time limit.

An agent's values look past the time limit, so its true values must too. Where no wrapper is told of
the limit, the episode simply goes on. Otherwise it is played again without the limit, and it goes
on only if that agrees with the ordinary episode.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
from gymnasium import spaces

from acdq.envs.gym import Env
from acdq.envs.memory import State
from acdq.errors import FAILURES, describe

# Actions, values and entropy bonuses, from a batch of states and whether its values are wanted.
Policy = Callable[[np.ndarray, bool], tuple[np.ndarray, ...]]
Bounds = tuple[np.ndarray, np.ndarray]  # the lowest and the highest of each entry of a state

# The reasons why an episode can't go on.
TRUNCATES = "the task truncates itself"
FAILS = "the task can't go on past its time limit"
SEES_TIME = "the task observes the time, which ends at its limit"
LEAVES_ITS_SPACE = "past its time limit the task leaves its observation_space"
DIFFERS = "the task plays differently when its episode is repeated without the time limit"

log = logging.getLogger(__name__)


@dataclass
class Rollout:
    """One episode, and the steps that followed it."""

    rewards: list[float] = field(default_factory=list)  # in the units that the agent learns
    bonuses: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)  # of the visited states
    terminated: bool = False
    cut_short: str = ""  # the reason, if more steps were wanted and could not be had
    # The rest describes the ordinary episode alone.
    task_rewards: list[float] = field(default_factory=list)  # before any normaliser
    truncated: bool = False
    success: bool | None = None

    def true_values(self, gamma: float) -> np.ndarray:
        """Return G_t = r_t + γ·(bonus_{t+1} + G_{t+1}) for each visited state."""
        later = [*self.bonuses[1:], 0.0]
        gains = [reward + gamma * bonus for reward, bonus in zip(self.rewards, later, strict=True)]
        backwards = list(accumulate(reversed(gains), lambda rest, gain: gain + gamma * rest))
        return np.array(backwards[::-1][: len(self.values)])


@dataclass(frozen=True)
class Extent:
    """How far an episode is played."""

    visited: int  # the first so many states get a value, unless the ordinary episode ends sooner
    horizon: int  # the steps that follow the last of those
    whole: bool  # whether the ordinary episode is played to its end in any case


def roll_out(
    policy: Policy, envs: Sequence[Env], seeds: Sequence[int], extent: Extent
) -> list[Rollout]:
    """Play an episode for each seed, as many side by side as there are `envs`."""
    rollouts = []
    for first in range(0, len(seeds), len(envs)):
        playing = [_Player(*pair, extent) for pair in zip(envs, seeds[first:], strict=False)]
        rollouts += [player.rollout for player in playing]
        while playing:
            states = np.stack([player.state for player in playing])
            answers = policy(states, any(player.wants_a_value for player in playing))
            for player, *answer in zip(playing, *answers, strict=True):
                player.step(*answer)
            playing = [player for player in playing if not player.done]
    return rollouts


class _Player:
    """Plays one rollout in one copy of the task."""

    def __init__(self, env: Env, seed: int, extent: Extent) -> None:
        self._env = env
        self._seed = seed
        self._extent = extent
        self._repeats = not env.stack.limit_is_outermost
        self._before = env.memory.changes() if self._repeats else {}
        self.state = env.reset(seed, limited=self._repeats)
        self._states = [self.state]  # of the ordinary episode
        self._actions: list[Any] = []
        self._after: State = {}  # the task's state when the ordinary episode ended
        self._bounds: dict[str, Bounds] = {}  # by the reason to stop when a state leaves them
        self.rollout = Rollout()
        self.done = False

    @property
    def wants_a_value(self) -> bool:
        return not self.rollout.truncated and len(self.rollout.values) < self._extent.visited

    def _has_enough(self) -> bool:
        rollout, extent = self.rollout, self._extent
        if not rollout.truncated and (extent.whole or self.wants_a_value):
            return False
        return len(rollout.rewards) >= len(rollout.values) - 1 + extent.horizon

    def step(self, action: Any, value: float, bonus: float) -> None:
        rollout = self.rollout
        if self.wants_a_value:
            rollout.values.append(float(value))
        if rollout.truncated:
            self._past_the_limit(self._step_on, action, float(bonus))
        else:
            self._ordinary_step(action, float(bonus))
        self.done = rollout.terminated or bool(rollout.cut_short) or self._has_enough()
        if self.done and rollout.truncated and not self._env.stock:
            self._env.memory.restore(self._after)  # the next episode follows the ordinary one

    def _ordinary_step(self, action: Any, bonus: float) -> None:
        env, rollout = self._env, self.rollout
        self.state, reward, rollout.terminated, truncated = env.step(action)
        rollout.rewards.append(reward)
        rollout.bonuses.append(bonus)
        rollout.task_rewards.append(env.task_reward)
        rollout.success = env.success
        if not env.stock:
            self._states.append(self.state)
            self._actions.append(action)
        at_the_limit = not self._repeats and len(rollout.rewards) == env.limit
        rollout.truncated = (truncated or at_the_limit) and not rollout.terminated
        if not rollout.truncated:
            return
        self._after = env.memory.changes()
        if not (env.stock or env.frames):
            states = np.array(self._states)
            self._bounds = {LEAVES_ITS_SPACE: _bounds_kept(env, states), SEES_TIME: _clocks(states)}
        if self._has_enough():
            return
        if self._repeats:
            self._past_the_limit(self._repeat_without_the_limit)
        elif truncated:
            rollout.cut_short = TRUNCATES

    def _past_the_limit(self, play: Callable[..., str], *arguments: Any) -> None:
        """Call `play`, which returns why the episode can't go on. It may fail, as data runs out."""
        try:
            self.rollout.cut_short = play(*arguments)
        except FAILURES as error:
            log.info("past its time limit the task failed with %s", describe(error))
            self.rollout.cut_short = FAILS

    def _repeat_without_the_limit(self) -> str:
        env, rollout = self._env, self.rollout
        env.memory.restore(self._before)
        if not np.array_equal(env.reset(self._seed, limited=False), self._states[0]):
            return DIFFERS
        for t, action in enumerate(self._actions):
            self.state, reward, terminated, truncated = env.step(action)
            if truncated and not terminated:
                return TRUNCATES
            is_last = t + 1 == len(self._actions)
            # At the limit, a wrapper that resets by itself showed the next episode's first state.
            looks_the_same = is_last or np.array_equal(self.state, self._states[t + 1])
            if is_last and env.stack.overran:
                # The limit had cut this step of a frame skip short, and now it is whole.
                rollout.rewards[t] = reward
                rollout.terminated = terminated
            elif terminated or reward != rollout.rewards[t] or not looks_the_same:
                return DIFFERS
        return SEES_TIME if env.traits.sees_time else ""

    def _step_on(self, action: Any, bonus: float) -> str:
        for reason, bounds in self._bounds.items():
            if not _within(bounds, self.state):
                return reason
        rollout = self.rollout
        self.state, reward, rollout.terminated, truncated = self._env.step(action)
        rollout.rewards.append(reward)
        rollout.bonuses.append(bonus)
        return TRUNCATES if truncated and not (rollout.terminated or self._has_enough()) else ""


def _bounds_kept(env: Env, states: np.ndarray) -> Bounds:
    """Return the bounds of the observation space, or none if these states have left them."""
    space = spaces.flatten_space(env.observation_form.space)
    assert isinstance(space, spaces.Box)
    with np.errstate(over="ignore"):
        bounds = space.low.astype(np.float32), space.high.astype(np.float32)
    return bounds if _within(bounds, states) else (np.array(-np.inf), np.array(np.inf))


def _clocks(states: np.ndarray) -> Bounds:
    """Return bounds on the entries that ran evenly to 0 or 1 at the limit, as a time feature does.

    Such an entry may have been declared without bounds. All other entries get none.
    """
    moves = np.diff(states, axis=0)
    runs_evenly = np.isclose(moves, moves[0], atol=1e-6).all(0) & (np.abs(moves[0]) > 1e-5)
    runs_out = np.isclose(states[-1], moves[0] > 0, atol=1e-6)
    is_clock = runs_evenly & runs_out & (len(moves) >= 3)
    return np.where(is_clock, states.min(0), -np.inf), np.where(is_clock, states.max(0), np.inf)


def _within(bounds: Bounds, states: np.ndarray) -> bool:
    return bool(((bounds[0] <= states) & (states <= bounds[1])).all())
