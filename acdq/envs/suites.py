"""Making the tasks of the DeepMind Control Suite and Atari, in their standard wrappers."""

import logging
import math
import warnings
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import gymnasium
from gymnasium import wrappers

from acdq.envs.settings import Atari, Dmc
from acdq.errors import AcdqError, describe, unknown

_CONTROL_STEPS = 1000  # of the simulator, in an episode of the Control Suite


def import_control_suite() -> None:
    """Import dm_control quietly, and let Shimmy register its tasks."""
    _require("dmc", "dm_control", "shimmy")
    handlers = list(logging.root.handlers)
    with warnings.catch_warnings(action="ignore"):  # it looks for a display, though none is needed
        try:
            import_module("shimmy")
        except Exception as error:  # such as from a renderer in MUJOCO_GL that can't be loaded
            raise AcdqError(f"can't import dm_control: {describe(error)}") from error
    logging.root.handlers[:] = handlers  # it adds one, which would echo a run's log on the terminal


def control_task(settings: Dmc, kwargs: dict[str, Any]) -> gymnasium.Env:
    """Return a Control Suite task, with a `TimeLimit` wrapper in place of its built-in limit."""
    from dm_control import suite

    tasks = ["-".join(names) for names in suite.ALL_TASKS]
    if settings.task not in tasks:
        raise unknown("env.task", settings.task, tasks)

    tracking_camera = 2 if settings.task.startswith("quadruped") else 0
    kwargs = {"render_kwargs": {"camera_id": tracking_camera}} | kwargs
    kwargs["task_kwargs"] = {"time_limit": math.inf} | kwargs.get("task_kwargs", {})
    task: Any = gymnasium.make(settings.id, disable_env_checker=True, **kwargs)
    env = wrappers.RepeatAction(wrappers.FlattenObservation(task), settings.action_repeat)
    fps = round(1 / (task.unwrapped.dt * settings.action_repeat))
    env.metadata = env.metadata | {"render_fps": fps}
    standard_limit = math.ceil(_CONTROL_STEPS / settings.action_repeat)
    return wrappers.TimeLimit(env, settings.max_episode_steps or standard_limit)


def atari_game(settings: Atari, kwargs: dict[str, Any]) -> gymnasium.Env:
    """Return an Atari game that shows a stack of four grey frames of 84 × 84."""
    _require("atari", "ale_py", "cv2")
    import ale_py

    ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)  # or it prints a banner
    games = [spec.name for spec in gymnasium.registry.values() if spec.namespace == "ALE"]
    if settings.game not in games:
        raise unknown("env.game", settings.game, games)

    # The wrappers skip the frames and end the episode, so the emulator must do neither.
    raw: dict[str, Any] = {
        "frameskip": 1,
        "max_num_frames_per_episode": None,
        "obs_type": "grayscale",
    }
    kwargs = raw | kwargs
    env = gymnasium.make(settings.id, disable_env_checker=True, **kwargs)
    env = wrappers.AtariPreprocessing(env, noop_max=0, frame_skip=settings.FRAME_SKIP)
    env = wrappers.FrameStackObservation(env, 4)
    env.metadata = env.metadata | {"render_fps": 60 // settings.FRAME_SKIP}
    if settings.clip_rewards:
        env = wrappers.ClipReward(env, -1, 1)
    limit = settings.max_episode_steps
    return wrappers.TimeLimit(env, limit) if limit else env


def _require(extra: str, *modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise AcdqError(f"env={extra} needs more packages. Install: pip install 'acdq[{extra}]'")
