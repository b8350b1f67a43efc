"""The name tables: what `estimator.name`, `algo.agent` and `env.kind` may say."""

import importlib
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

from acdq import estimators
from acdq.agents import built_in
from acdq.agents import settings as agents
from acdq.envs import settings as envs
from acdq.envs.generators import OwnGenerators
from acdq.errors import FAILURES, AcdqError, describe

ESTIMATORS: dict[str, type[estimators.Estimator]] = {
    "single": estimators.Single,
    "double": estimators.Double,
    "clipped_double": estimators.ClippedDouble,
    "action_candidate": estimators.ActionCandidate,
    "averaged": estimators.Averaged,
    "maxmin": estimators.Maxmin,
    "weighted_double": estimators.WeightedDouble,
    "action_intersection": estimators.ActionIntersection,
    "ensemble_double": estimators.EnsembleDouble,
    "order_statistic": estimators.OrderStatistic,
    "convex": estimators.Convex,
    "random_subset": estimators.RandomSubset,
    "truncated_quantiles": estimators.TruncatedQuantiles,
    "softmax_double": estimators.SoftmaxDouble,
}
AGENTS: dict[str, type[agents.Algorithm]] = {
    "bandit": agents.BanditSettings,
    "tabular": agents.TabularSettings,
    "deep_q": built_in.BuiltInDeepQ,
    "actor_critic": built_in.BuiltInActorCritic,
    "sac": built_in.BuiltInSac,
}
ENVS: dict[str, type[envs.EnvSettings]] = envs.KINDS

# For a built-in class, the user's of the same name, and the plugin whose import registered it.
_HIDING: dict[type, tuple[type, tuple[str, ...]]] = {}
_importing: list[str] = []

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
    if is_built_in(table.get(name)):
        _HIDING[table[name]] = kind, tuple(_importing)
    elif name in table and table[name].__module__ != kind.__module__:
        raise AcdqError(f"'{name}' is taken by {table[name].__module__}; register another name.")
    else:
        table[name] = kind
    return kind


def is_built_in(kind: type | None) -> bool:
    return kind is not None and kind.__module__.startswith("acdq.")


def look_up(table: dict[str, Any], name: str, plugins: Collection[str]) -> Any:
    """A user's class wins over a built-in one, in the runs whose workers will import it."""
    users, through = _HIDING.get(table[name], (None, ()))
    if users and (not through or {*through, users.__module__} & {*plugins}):
        return users
    return table[name]


def hides(table: dict[str, Any], name: str, settings: object) -> bool:
    """Whether `settings` is of a user's class that has the name of a built-in one."""
    return is_built_in(table[name]) and type(settings) is not table[name]


def import_plugin(module: str) -> None:
    """Import a user's module, which may be installed or lie in the working folder."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    _importing.append(module)
    try:
        if module not in sys.modules:
            with OwnGenerators(0):  # data that it draws as it loads is the same in every process
                importlib.import_module(module)
    except AcdqError:
        raise
    except FAILURES as error:
        raise AcdqError(f"can't import '{module}': {describe(error)}") from None
    finally:
        _importing.pop()
