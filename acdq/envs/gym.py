"""Any Gymnasium task, in the one form that agents see."""

import logging
import re
import warnings
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from acdq.envs.settings import Gym
from acdq.errors import AcdqError

DEFAULT_LIMIT = 10_000  # for tasks that never truncate, such as MinAtar's
_MUJOCO = (
    "Ant|HalfCheetah|Hopper|Humanoid|HumanoidStandup|InvertedDoublePendulum|InvertedPendulum|"
    "Pusher|Reacher|Swimmer|Walker2d"
)

log = logging.getLogger(__name__)
log.addHandler(logging.NullHandler())  # MuJoCo's warnings are for a run's log, not the terminal


def refuse_retired(env_id: str) -> None:
    old = re.fullmatch(f"({_MUJOCO})-v[0-3]|(Pusher)-v4", env_id, re.IGNORECASE)
    if old:
        current = f"{old[1] or old[2]}-v5"
        raise AcdqError(f"{env_id} doesn't load with today's MuJoCo. Use env=gym env.id={current}.")


def _make(settings: Gym, render_mode: str | None) -> tuple[gymnasium.Env, int | None]:
    """The task without its time limit, and that limit."""
    import mujoco

    mujoco.set_mju_user_warning(log.warning)  # or it writes MUJOCO_LOG.TXT where the user stands
    refuse_retired(settings.id)
    if settings.id.startswith("MinAtar/") and "MinAtar/Breakout-v0" not in gymnasium.registry:
        import minatar.gym  # slow, as it imports seaborn

        minatar.gym.register_envs()
    kwargs = settings.kwargs | ({"render_mode": render_mode} if render_mode else {})
    try:
        with warnings.catch_warnings():  # MinAtar's v0 is not older than v1: it has all six actions
            warnings.filterwarnings("ignore", ".*MinAtar.* is out of date")
            env = gymnasium.make(
                settings.id, max_episode_steps=-1, disable_env_checker=True, **kwargs
            )
        assert env.spec
        return env, gymnasium.spec(env.spec.id).max_episode_steps
    except Exception as error:
        reason = " ".join(str(error).split(" was raised from")[0].split())
        raise AcdqError(f"can't make env.id={settings.id}: {reason}") from error


class Env:
    """States are flat float32, or binary frames. Actions are 0 … n − 1, or a vector in [−1, 1].

    The time limit is the caller's to apply, since measuring the true value runs past it.
    """

    def __init__(self, settings: Gym, render_mode: str | None = None) -> None:
        self.gym, limit = _make(settings, render_mode)
        self.limit = settings.max_episode_steps or limit or DEFAULT_LIMIT
        self._is_minatar = type(self.gym.unwrapped).__module__ == "minatar.gym"
        self._describe_actions(settings.id)
        space = self._observation_space = self.gym.observation_space
        if not space.is_np_flattenable:
            raise AcdqError(f"{settings.id} observes a {type(space).__name__}, of no fixed size.")
        shape = space.shape or ()
        binary_image = space.dtype == bool and len(shape) == 3 and min(shape[:2]) >= 3
        self.frames = binary_image and not self.continuous
        self.observation_shape = tuple(shape) if self.frames else (int(spaces.flatdim(space)),)

    def _describe_actions(self, env_id: str) -> None:
        space = self._space = self.gym.action_space
        self.continuous = isinstance(space, spaces.Box)
        if isinstance(space, spaces.Discrete):
            self.actions = int(space.n)
        elif isinstance(space, spaces.Box) and space.is_bounded():
            self.actions = space.low.size
            low, high = space.low.astype(float), space.high.astype(float)
            self._middle, self._half_range = (high + low) / 2, (high - low) / 2
        else:
            raise AcdqError(
                f"{env_id} has actions {space}; acdq needs Discrete, or a Box with finite bounds."
            )

    def _state(self, observation: Any) -> np.ndarray:
        if self.frames:
            return np.array(observation, bool)
        return np.array(spaces.flatten(self._observation_space, observation), np.float32)

    def reset(self, seed: int) -> np.ndarray:
        """Start an episode that depends on `seed` alone."""
        if self._is_minatar:
            self.gym.unwrapped.game.last_action = 0  # type: ignore[attr-defined]  # outlives reset
        return self._state(self.gym.reset(seed=seed)[0])

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool]:
        """The next state, the reward, whether it terminated, and whether the task cut it short."""
        space: Any = self._space
        if self.continuous:
            action = self._middle + self._half_range * action.reshape(space.shape)
            if space.dtype.kind != "f":
                action = action.round()
            action = action.astype(space.dtype).clip(space.low, space.high)
        else:
            action = int(action + space.start)
        observation, reward, terminated, truncated, _ = self.gym.step(action)
        return self._state(observation), float(reward), bool(terminated), bool(truncated)

    def random_action(self, rng: np.random.Generator) -> Any:
        if self.continuous:
            return rng.uniform(-1, 1, self.actions).astype(np.float32)
        return int(rng.integers(self.actions))

    def transition_dtype(self) -> np.dtype:
        """One record of replay. A frame takes a byte a pixel."""
        state = (bool if self.frames else np.float32, self.observation_shape)
        action = (np.float32, (self.actions,)) if self.continuous else (np.int64, ())
        number = (np.float32, ())
        names = "state", "action", "reward", "next_state", "alive"
        kinds = zip(names, (state, action, number, state, number), strict=True)
        return np.dtype([(name, *kind) for name, kind in kinds], align=True)
