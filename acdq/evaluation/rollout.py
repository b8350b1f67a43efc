"""Evaluation episodes: first the *ordinary* episode, up to its time limit, and then steps past it.

An agent's values look past the time limit, so its true values must too. Steps past the limit could
change the episodes that follow, so they are taken in a second copy of the task. That copy repeats
the episode without the limit, and goes on only if it agrees with the ordinary episode.
"""

import logging
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
from gymnasium import spaces

from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.errors import FAILURES, describe
from acdq.evaluation.eval_envs import EvalEnvs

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
    """The record of one evaluation episode, and of any steps past its time limit."""

    rewards: list[float] = field(default_factory=list)  # in the units that the agent learns
    bonuses: list[float] = field(default_factory=list)  # for entropy, in a soft agent's values
    values: list[float] = field(default_factory=list)  # of the visited states
    terminated: bool = False
    cut_short: str = ""  # the reason, if more steps were wanted and could not be had
    # The rest describes the ordinary episode alone.
    seed: int = 0
    actions: list[Any] = field(default_factory=list)
    task_rewards: list[float] = field(default_factory=list)  # as they count towards the return
    wrapped_return: float = 0.0  # in the units that the agent learns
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

    visited: int  # how many initial states get a value, unless the ordinary episode ends sooner
    horizon: int  # how many rewards are needed from the last valued state onwards
    whole: bool  # whether the ordinary episode is played to its end in any case


def roll_out(
    policy: Policy, copies: EvalEnvs, envs: Sequence[Env], seeds: Sequence[int], extent: Extent
) -> list[Rollout]:
    """Play an episode for each seed, as many at a time as there are `envs`."""
    rollouts: list[Rollout] = []
    second = _SecondCopy(copies, rollouts)
    for first in range(0, len(seeds), len(envs)):
        pairs = zip(envs, seeds[first:], strict=False)
        playing = players = [_Player(env, seed, extent, second) for env, seed in pairs]
        while playing:
            states = np.stack([player.state for player in playing])
            answers = policy(states, any(player.wants_a_value for player in playing))
            for player, *answer in zip(playing, *answers, strict=True):
                player.step(*answer)
            playing = [player for player in playing if not player.done]
        rollouts += [player.rollout for player in players]
    return rollouts


class _SecondCopy:
    """Provides the copy in which an episode is repeated, so as to go on past its time limit.

    `earlier` is the caller's list of finished rollouts, which grows.
    """

    def __init__(self, copies: EvalEnvs, earlier: list[Rollout]) -> None:
        self.relation = copies.relation
        self._copies = copies
        self._earlier = earlier
        self._env: Env | None = None
        self._differs = False

    def candidates(self) -> Iterator[Env]:
        """Yield the copy that was used last, then a new one that has replayed earlier episodes.

        The first suits a task that remembers nothing. If both fail, later calls yield nothing.
        """
        if self._differs:
            return
        if self._env:
            yield self._env
            self._copies.give_back(self._env)
        self._env = None
        self._env = self._copies.take()
        for rollout in self._earlier:
            Episode(self._env, rollout.seed).play(rollout.actions)
        yield self._env
        self._differs = True


class _Player:
    """Plays one rollout, a step at a time: its ordinary episode, and then the steps after it."""

    def __init__(self, env: Env, seed: int, extent: Extent, second: _SecondCopy) -> None:
        self._env = env
        self._extent = extent
        self._second = second
        self._limited = not env.chain.limit_is_outermost  # or else we count the steps ourselves
        self._trusted = env.familiarity.unmodified  # it may go on past its limit without checks
        self.state = env.reset(seed, self._limited)
        self._checksums = [zlib.crc32(self.state.tobytes())]  # of the ordinary episode's states
        self._states = [self.state]  # the states themselves, if they are vectors
        self._bounds: dict[str, Bounds] = {}  # by the reason to stop when a state leaves them
        self.rollout = Rollout(seed=seed)
        self.done = False

    @property
    def wants_a_value(self) -> bool:
        """Whether the present state is one of those whose bias is measured."""
        return not self.rollout.truncated and len(self.rollout.values) < self._extent.visited

    def _has_enough(self) -> bool:
        rollout, extent = self.rollout, self._extent
        if not rollout.truncated and (extent.whole or self.wants_a_value):
            return False
        return len(rollout.rewards) >= len(rollout.values) - 1 + extent.horizon

    def step(self, action: Any, value: float, bonus: float) -> None:
        """Take the policy's action, and record the state's value and the entropy bonus."""
        rollout = self.rollout
        if self.wants_a_value:
            rollout.values.append(float(value))
        if rollout.truncated:
            self._past_the_limit(self._step_on, action, float(bonus))
        else:
            self._ordinary_step(action, float(bonus))
        self.done = rollout.terminated or bool(rollout.cut_short) or self._has_enough()

    def _ordinary_step(self, action: Any, bonus: float) -> None:
        env, rollout = self._env, self.rollout
        self.state, reward, rollout.terminated, truncated = env.step(action)
        rollout.rewards.append(reward)
        rollout.bonuses.append(bonus)
        rollout.task_rewards.append(env.task_reward)
        rollout.wrapped_return += reward
        rollout.success = env.success
        checks_bounds = self.state.ndim == 1 and not self._trusted
        if checks_bounds:
            self._states.append(self.state)
        if self._limited or not self._trusted:
            self._checksums.append(zlib.crc32(self.state.tobytes()))
            rollout.actions.append(action)
        at_the_limit = not self._limited and len(rollout.rewards) == env.limit
        rollout.truncated = (truncated or at_the_limit) and not rollout.terminated
        if not rollout.truncated or self._has_enough():
            return
        if checks_bounds:
            states = np.array(self._states)
            self._bounds = {LEAVES_ITS_SPACE: _bounds_kept(env, states), SEES_TIME: _clocks(states)}
        if self._limited:
            self._past_the_limit(self._move_to_the_second_copy)
        elif truncated:
            rollout.cut_short = TRUNCATES
        elif self._second.relation == "apart" and not self._trusted:
            with suppress(*FAILURES):  # failing that, this copy goes on, as its limit is outermost
                self._move_to_the_second_copy()

    def _past_the_limit(self, play: Callable[..., str], *arguments: Any) -> None:
        """Call `play`, which returns why the episode must stop, or "". Store that in `cut_short`.

        An error is such a reason too, since a task's data may run out at its time limit.
        """
        try:
            self.rollout.cut_short = play(*arguments)
        except FAILURES as error:
            log.info("past its time limit the task failed with %s", describe(error))
            self.rollout.cut_short = FAILS

    def _move_to_the_second_copy(self) -> str:
        for env in self._second.candidates():
            if (reason := self._repeat_without_the_limit(env)) != DIFFERS:
                self._env = self._env if reason else env
                return reason
        return DIFFERS

    def _repeat_without_the_limit(self, env: Env) -> str:
        """Repeat the ordinary episode in `env`. Return why it can't go on there, or else ""."""
        rollout = self.rollout
        state = env.reset(rollout.seed, limited=False)
        for t, action in enumerate(rollout.actions):
            # The last state isn't compared: a wrapper that resets by itself showed another there.
            if zlib.crc32(state.tobytes()) != self._checksums[t]:
                return DIFFERS
            state, reward, terminated, truncated = env.step(action)
            if truncated and not terminated:
                return TRUNCATES
            if t + 1 == len(rollout.actions) and env.chain.overran:
                # The limit had cut this step of a frame skip short, and now it is whole.
                rollout.rewards[t] = reward
                rollout.terminated = terminated
            elif terminated or reward != rollout.rewards[t]:
                return DIFFERS
        self.state = state
        return SEES_TIME if env.traits.sees_time else ""

    def _step_on(self, action: Any, bonus: float) -> str:
        """Take a step past the time limit. Return why the episode can't go on, or "" if it can."""
        for reason, bounds in self._bounds.items():
            if not _within(bounds, self.state):
                return reason
        rollout = self.rollout
        self.state, reward, rollout.terminated, truncated = self._env.step(action)
        rollout.rewards.append(reward)
        rollout.bonuses.append(bonus)
        return TRUNCATES if truncated and not (rollout.terminated or self._has_enough()) else ""


def _bounds_kept(env: Env, states: np.ndarray) -> Bounds:
    """Return the observation space's bounds, or infinite ones if these states lie outside them."""
    space = spaces.flatten_space(env.observation_form.space)
    assert isinstance(space, spaces.Box)
    with np.errstate(over="ignore"):
        bounds = space.low.astype(np.float32), space.high.astype(np.float32)
    return bounds if _within(bounds, states) else (np.array(-np.inf), np.array(np.inf))


def _clocks(states: np.ndarray) -> Bounds:
    """Return bounds on the entries that ran evenly to 0 or 1 at the limit, as a time feature does.

    Such an entry may have been declared without bounds. All other entries get infinite ones.
    """
    moves = np.diff(states, axis=0)
    runs_evenly = np.isclose(moves, moves[0], atol=1e-6).all(0) & (np.abs(moves[0]) > 1e-5)
    runs_out = np.isclose(states[-1], moves[0] > 0, atol=1e-6)
    is_clock = runs_evenly & runs_out & (len(moves) >= 3)
    return np.where(is_clock, states.min(0), -np.inf), np.where(is_clock, states.max(0), np.inf)


def _within(bounds: Bounds, states: np.ndarray) -> bool:
    return bool(((bounds[0] <= states) & (states <= bounds[1])).all())
