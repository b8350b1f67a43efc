"""Any Gymnasium task, in the one form that agents see."""

import logging
import math
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from numbers import Number
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.wrappers import ClipAction, TimeAwareObservation

from acdq.envs.generators import OwnGenerators
from acdq.envs.make import BOOKKEEPING, layers_of, make, wrap
from acdq.envs.settings import Gym
from acdq.envs.spaces import Actions, Observations, as_reward
from acdq.envs.statistics import Statistics, Values
from acdq.envs.time_limits import TimeLimits
from acdq.errors import FAILURES, AcdqError, describe

_FIVE = "(observation, reward, terminated, truncated, info)"

log = logging.getLogger(__name__)


class Env:
    """States are flat float32, or binary frames. Actions are 0 … n − 1, or a vector in [−1, 1].

    The time limit is the caller's to apply, since measuring the true value runs past it. `seed` is
    for what the task draws from the global generators as it is made: a run's copies share it.
    """

    paid: float  # the last reward before any normaliser, in the task's own units
    success: bool | None  # what the episode's `info` last said of it, within the time limit
    cut: str  # why the episode can't go on, when `step` says that it was cut short

    def __init__(self, settings: Gym, render_mode: str | None = None, seed: int = 0) -> None:
        self.id, self.limit = settings.id, sys.maxsize
        self._frozen: Values | None = None
        self._generators: AbstractContextManager[None] = OwnGenerators(seed)
        with self._generators:
            self.gym = make(settings, render_mode)
        self.registered_layers = len(layers_of(self.gym))
        try:
            with self._generators:
                for wrapper in settings.wrappers:
                    self.gym = wrap(self.gym, wrapper)
            self._describe()
            if self._wrapped or self.statistics:
                self._rehearse()
            self.limit = self._time_limits.settle(settings.max_episode_steps)
        except BaseException:
            self.close()
            raise

    def _describe(self) -> None:
        task, *wrappers = self.layers = layers_of(self.gym)
        self._wrapped = any(type(wrapper) not in BOOKKEEPING for wrapper in wrappers)
        home = type(task).__module__
        # Such a task is known to keep its simulator and its random numbers to itself.
        self.stock = home.startswith(("gymnasium.envs.", "minatar.")) and not self._wrapped
        self._is_minatar = home == "minatar.gym"
        self._sees_time = any(isinstance(wrapper, TimeAwareObservation) for wrapper in wrappers)
        if self.stock:
            self._generators = nullcontext()
        try:
            observed, acted = self.gym.observation_space, self.gym.action_space
        except AttributeError as error:
            raise AcdqError(f"{self.id} must set its spaces when it is made: {error}.") from None
        for wrapper in wrappers:
            if isinstance(wrapper, ClipAction) and acted is wrapper.action_space:
                acted = wrapper.env.action_space  # it declares no bounds, as it takes any action
        self.action_form = Actions(acted, self.id)
        self.continuous, self.actions = self.action_form.continuous, self.action_form.count
        self.observation_form = Observations(observed, not self.continuous, self.id)
        self.frames, self.observation_shape = (
            self.observation_form.frames,
            self.observation_form.shape,
        )
        self.statistics = Statistics([] if self.stock else self.layers)
        self._time_limits = TimeLimits(wrappers)
        self._unscaled: list[Any] | None = None

    def _rehearse(self) -> None:
        """Find out what the wrappers do, from a few steps that leave no trace in them."""
        try:
            self.reset(0)
            first, rng = self.statistics.read(), np.random.default_rng(0)
            steps = self.statistics.steps_to_tell()
            while self._steps < min(steps, self._time_limits.steps()):
                if any(self.step(self.random_action(rng))[2:]):
                    break
            self.reset(0)
        except FAILURES as error:
            raise failed_trial(self.id, error) from error
        self.statistics.find_normalisers(first, self.statistics.read())
        if scaling := list(filter(self.statistics.scales_rewards, self.statistics.normalisers)):
            self._listen_to(self.layers[min(scaling) - 1])

    def _listen_to(self, layer: Any) -> None:
        """Collect the rewards that this layer hands to the normaliser around it."""
        step, rewards = layer.step, []

        def listening(action: Any) -> Any:
            outcome = step(action)
            rewards.append(as_reward(outcome[1], self.id))
            return outcome

        layer.step, self._unscaled = listening, rewards

    def freeze(self, statistics: Values) -> None:
        """Start every episode from another copy's `statistics.state()`, and learn no more."""
        self._frozen = statistics
        self.statistics.freeze(statistics)

    def reset(self, seed: int) -> np.ndarray:
        """Start an episode that depends on `seed` alone."""
        if self._is_minatar:
            self.gym.unwrapped.game.last_action = 0  # type: ignore[attr-defined]  # outlives reset
        if self._frozen is not None:
            self.statistics.freeze(self._frozen)
        if not self.stock:
            self._seed_the_rest(seed)
        with self._generators:
            outcome = self.gym.reset(seed=seed)
        is_pair = isinstance(outcome, tuple | list) and len(outcome) == 2
        # A wrapper takes a bare observation of two numbers for the pair.
        if not is_pair or isinstance(outcome[1], Number | np.ndarray):
            raise AcdqError(f"{self.id}'s reset must return (observation, info)")
        self.statistics.hold()
        self._steps, self.success = 0, None
        self._state = self.observation_form.state(outcome[0])
        return self._state

    def _seed_the_rest(self, seed: int) -> None:
        """The generators that tasks draw from, and that `reset(seed=…)` may not reach."""
        task = self.gym.unwrapped
        seeds = np.random.SeedSequence(seed).generate_state(3).tolist()
        self._generators = OwnGenerators(seeds[0])
        if isinstance(getattr(task, "_np_random", None), np.random.Generator | None):
            gymnasium.Env.reset(task, seed=seed)
        with suppress(Exception):  # a user's own kind of space
            task.observation_space.seed(seeds[1])
            task.action_space.seed(seeds[2])

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool]:
        """The next state, the reward, whether it terminated, and whether the task cut it short."""
        self._steps += 1
        try:
            return self._step(action)
        except FAILURES as error:
            if self._steps <= self.limit:
                raise
            log.info("past its time limit the task failed with %s", describe(error))
            self.paid, self.cut = 0.0, "the task can't go on past its time limit"
            return self._state, 0.0, False, True

    def _step(self, action: Any) -> tuple[np.ndarray, float, bool, bool]:
        if self._unscaled:
            self._unscaled.clear()
        self._time_limits.before_step()
        with self._generators:
            outcome = self.gym.step(self.action_form.to_task(action))
        if not (isinstance(outcome, tuple | list) and len(outcome) == 5):
            raise AcdqError(f"{self.id}'s step must return {_FIVE}")
        self.statistics.hold()
        observation, reward, terminated, truncated, info = outcome
        reward = as_reward(reward, self.id)
        self._state = self.observation_form.state(observation)
        self.paid = reward if self._unscaled is None else math.fsum(self._unscaled)
        if info and self._steps <= self.limit and isinstance(info, Mapping):
            said = info.get("is_success", info.get("success"))
            self.success = self.success if said is None else bool(np.all(said))
        truncated, self.cut = truncated and not self._time_limits.rang, "the task truncates itself"
        if self._sees_time and self._steps == self.limit:
            truncated, self.cut = True, "the task observes the time, which ends at its limit"
        return self._state, reward, bool(terminated), bool(truncated)

    def random_action(self, rng: np.random.Generator) -> Any:
        return self.action_form.random(rng)

    def transition_dtype(self) -> np.dtype:
        """One record of replay. A frame takes a byte a pixel."""
        state = (bool if self.frames else np.float32, self.observation_shape)
        action = (np.float32, (self.actions,)) if self.continuous else (np.int64, ())
        number = (np.float32, ())
        names = "state", "action", "reward", "next_state", "alive"
        kinds = zip(names, (state, action, number, state, number), strict=True)
        return np.dtype([(name, *kind) for name, kind in kinds], align=True)

    def close(self) -> None:
        """A task that fails to close costs no result."""
        try:
            self.gym.close()
        except FAILURES as error:
            log.warning("closing %s failed with %s", self.id, describe(error))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def failed_trial(task: str, error: BaseException) -> AcdqError:
    """Why a first reset and step failed. Gymnasium's wrappers meet the old API before we do."""
    reason = describe(error).rstrip(".")
    if isinstance(error, AcdqError):
        return AcdqError(f"{reason}.")
    if "values to unpack (expected 5" in reason:
        return AcdqError(f"{task}'s step must return {_FIVE}.")
    if "values to unpack (expected 2" in reason:
        reason += ". Its reset must return (observation, info)"
    if "unexpected keyword argument 'seed'" in reason or "argument 'options'" in reason:
        reason += ". Write it as reset(self, *, seed=None, options=None)"
    return AcdqError(f"{task} failed in its first reset and step with {reason}.")
