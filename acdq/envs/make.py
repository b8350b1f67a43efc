"""Making a Gymnasium task and its wrappers from the keys under `env`."""

import inspect
import logging
import pkgutil
import re
import warnings
from contextlib import suppress
from typing import Any

import gymnasium

from acdq.envs import suites
from acdq.envs.settings import Atari, Dmc, Gym, Wrapper, name_and_arguments
from acdq.errors import FAILURES, AcdqError, describe, unknown, where

_MUJOCO = (
    "Ant|HalfCheetah|Hopper|Humanoid|HumanoidStandup|InvertedDoublePendulum|InvertedPendulum|"
    "Pusher|Reacher|Swimmer|Walker2d"
)

log = logging.getLogger(__name__)
log.addHandler(logging.NullHandler())  # MuJoCo's warnings are for a run's log, not the terminal


def refuse_retired(env_id: str) -> None:
    """Raise for an old version of a MuJoCo task, and name the version that works."""
    old = re.fullmatch(f"({_MUJOCO})-v[0-3]|(Pusher)-v4", env_id, re.IGNORECASE)
    if old:
        current = f"{old[1] or old[2]}-v5"
        raise AcdqError(f"{env_id} doesn't load with today's MuJoCo. Use env=gym env.id={current}.")


def registered_ids() -> dict[str, str]:
    """Return the newest id of each task that Gymnasium knows, by the task's name."""
    specs = sorted(gymnasium.registry.values(), key=lambda spec: spec.version or 0)
    return {spec.name: spec.id for spec in specs if spec.namespace is None}


def make(settings: Gym, render_mode: str | None = None) -> gymnasium.Env:
    """Return the task as it is registered, without `env.wrappers`."""
    import mujoco

    if isinstance(settings, Dmc):
        suites.import_control_suite()  # first, as it takes MuJoCo's warnings for itself
    mujoco.set_mju_user_warning(log.warning)  # or it writes MUJOCO_LOG.TXT where the user stands
    refuse_retired(settings.id)
    if settings.id.startswith("MinAtar/") and "MinAtar/Breakout-v0" not in gymnasium.registry:
        import minatar.gym  # slow, as it imports seaborn

        minatar.gym.register_envs()
    kwargs = settings.kwargs | ({"render_mode": render_mode} if render_mode else {})
    try:
        if isinstance(settings, Dmc):
            return suites.control_task(settings, kwargs)
        if isinstance(settings, Atari):
            return suites.atari_game(settings, kwargs)
        with warnings.catch_warnings():  # MinAtar's v0 is not older than v1: it has all six actions
            warnings.filterwarnings("ignore", ".*MinAtar.* is out of date")
            return gymnasium.make(
                settings.id, settings.max_episode_steps, disable_env_checker=True, **kwargs
            )
    except AcdqError:
        raise
    except FAILURES as error:
        reason = describe(error).split(" was raised from")[0] + where(error)
        if isinstance(error, gymnasium.error.UnregisteredEnv) and ":" not in settings.id:
            reason = f"{reason.rstrip('.')}. If a module registers it, use env.id=MODULE:ID."
        raise AcdqError(f"can't make env.id={settings.id}: {reason}") from error


def wrap(env: gymnasium.Env, wrapper: Wrapper) -> gymnasium.Env:
    """Apply one item of the config's `env.wrappers` to a task, and return the wrapped task."""
    name, arguments = name_and_arguments(wrapper)
    if "." not in name and not hasattr(gymnasium.wrappers, name):
        own = [choice for choice in gymnasium.wrappers.__all__ if choice[0].isupper()]
        raise AcdqError(f"{unknown('wrapper', name, own)} Name your own as module.Class.")
    try:
        factory = pkgutil.resolve_name(name if "." in name else f"gymnasium.wrappers:{name}")
        given = {key: _argument(factory, key, value) for key, value in arguments.items()}
        wrapped = factory(env, **given)
    except FAILURES as error:
        reason = describe(error) + where(error)
        raise AcdqError(f"env.wrappers: can't apply {name}: {reason}") from error
    if not isinstance(wrapped, gymnasium.Env):
        raise AcdqError(f"env.wrappers: {name} gave a {type(wrapped).__name__}, not a task.")
    return wrapped


def _argument(factory: Any, key: str, value: Any) -> Any:
    """Convert a wrapper's argument to the object, function or tuple that the wrapper expects."""
    if isinstance(value, dict) and "_target_" in value:
        from hydra.utils import instantiate

        return instantiate(value, _convert_="all")
    with suppress(KeyError, ValueError):
        wanted = str(inspect.signature(factory).parameters[key].annotation).lower()
        if isinstance(value, list) and "tuple" in wanted:
            return tuple(value)
        if isinstance(value, str) and "callable" in wanted:
            return pkgutil.resolve_name(value)
    return value
