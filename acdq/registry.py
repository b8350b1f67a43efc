"""The name tables: what `estimator.name`, `algo.agent` and `env.kind` may say."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from acdq import estimators
from acdq.agents import settings as agents
from acdq.envs import settings as envs
from acdq.errors import AcdqError

ESTIMATORS: dict[str, type[estimators.Estimator]] = {
    "single": estimators.Single,
    "double": estimators.Double,
    "clipped_double": estimators.ClippedDouble,
    "action_candidate": estimators.ActionCandidate,
    "averaged": estimators.Averaged,
    "maxmin": estimators.Maxmin,
    "weighted_double": estimators.WeightedDouble,
}
AGENTS: dict[str, type[agents.Algorithm]] = {
    "bandit": agents.BanditSettings,
    "tabular": agents.TabularSettings,
    "deep_q": agents.DeepQSettings,
    "actor_critic": agents.ActorCriticSettings,
    "sac": agents.SacSettings,
}
ENVS: dict[str, type[envs.EnvSettings]] = {"ads": envs.Ads, "grid": envs.Grid, "gym": envs.Gym}

E = TypeVar("E", bound=type[estimators.Estimator])
A = TypeVar("A", bound=type[agents.AgentSettings])
T = TypeVar("T", bound=type)


def register_estimator(name: str) -> Callable[[E], E]:
    """A class decorator that lets a config say `estimator.name: <name>`."""
    return lambda kind: _register(ESTIMATORS, name, kind)


def register_agent(name: str) -> Callable[[A], A]:
    """A class decorator that lets a config say `algo.agent: <name>`."""
    return lambda kind: _register(AGENTS, name, kind)


def _register(table: dict, name: str, kind: T) -> T:
    if name in table and table[name].__module__ != kind.__module__:
        raise AcdqError(f"'{name}' is taken by {table[name].__module__}; register another name.")
    table[name] = kind
    return kind


def import_plugin(module: str) -> None:
    """Import a user's module, which may be installed or lie in the working folder."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        importlib.import_module(module)
    except AcdqError:
        raise
    except Exception as error:
        raise AcdqError(f"can't import '{module}': {error!r}") from None
