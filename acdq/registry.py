"""The classes that a config can name, as `estimator.name`, `algo.agent` and `env.kind`."""

import importlib
import inspect
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from acdq import estimators
from acdq.agents import built_in
from acdq.agents import settings as agents
from acdq.agents.base import Agent
from acdq.envs import settings as envs
from acdq.envs.generators import OwnGenerators
from acdq.errors import FAILURES, AcdqError, describe, where
from acdq.runs.code.modules import SCRIPT_MODULE, dotted, users_modules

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
    "double_actors": estimators.DoubleActors,
}
AGENTS: dict[str, type[agents.Algorithm]] = dict(built_in.AGENTS)
ENVS: dict[str, type[envs.EnvSettings]] = envs.KINDS

# The key by which each section of the config chooses what is registered.
_CHOOSING_KEY = {"estimator": "name", "algo": "agent", "env": "id"}


@dataclass(frozen=True)
class Registration:
    """A class that the user has registered."""

    kind: type
    module: str | None  # whose import registers it; None if a script, notebook or function did


# Both dicts are keyed by (config section, registered name).
REGISTRATIONS: dict[tuple[str, str], Registration] = {}
PROVIDED_PLUGINS: dict[tuple[str, str], str] = {}  # the modules that `acdq.launch` hands over

# For each built-in class whose name a user has registered: their class, and the plugins that were
# being imported at the time.
_HIDING: dict[type, tuple[type, tuple[str, ...]]] = {}
_importing: list[str] = []

E = TypeVar("E", bound=type[estimators.Estimator])
A = TypeVar("A", bound=type[agents.AgentSettings])
T = TypeVar("T", bound=type)


def register_estimator(name: str) -> Callable[[E], E]:
    """Return a class decorator that lets a config say `estimator.name: <name>`."""
    return lambda kind: _register(ESTIMATORS, "estimator", name, kind)


def register_agent(name: str) -> Callable[[A], A]:
    """Return a class decorator that lets a config say `algo.agent: <name>`."""
    return lambda kind: _register(AGENTS, "algo", name, kind)


def _register(table: dict, section: str, name: str, kind: T) -> T:
    if Agent in getattr(kind, "__mro__", ()):
        raise AcdqError(f"{kind.__name__} is an agent. Register its settings, which build it.")
    if is_built_in(table.get(name)):
        _HIDING[table[name]] = kind, tuple(_importing)
    elif name in table and table[name].__module__ != kind.__module__:
        raise AcdqError(f"'{name}' is taken by {table[name].__module__}; register another name.")
    else:
        table[name] = kind
    REGISTRATIONS[section, name] = Registration(kind, _module_being_imported())
    return kind


def _module_being_imported() -> str | None:
    """Return the module whose top-level code has led to this call, unless that is the script."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    spec = frame.f_globals.get("__spec__") if frame else None
    is_imported = frame and spec and spec.name == frame.f_globals.get("__name__") != "__main__"
    return spec.name if spec and is_imported and spec.name in sys.modules else None


def is_built_in(kind: type | None) -> bool:
    """Return whether a class is one of acdq's, and not a user's subclass of one."""
    return kind is not None and kind.__module__.startswith("acdq.")


def look_up(table: dict[str, Any], name: str, plugins: Collection[str]) -> Any:
    """Return the class that `name` means in `table`, for a run that imports these plugins.

    A user's class wins over a built-in one, but only in the runs whose workers will import it.
    """
    users, importers = _HIDING.get(table[name], (None, ()))
    if not users:
        return table[name]
    is_named = not importers or {*importers, users.__module__} & {*plugins}
    is_imported = is_named or users.__module__ in map(dotted, users_modules(plugins))
    return users if is_imported else table[name]


def hides(table: dict[str, Any], name: str, settings: object) -> bool:
    """Return whether `settings` is an instance of a user's class that hides the built-in `name`."""
    return is_built_in(table[name]) and type(settings) is not table[name]


def with_provided_plugins(data: dict[str, Any]) -> dict[str, Any]:
    """Return the config with `plugin` set for each class that `acdq.launch`'s caller registered."""
    for section, key in _CHOOSING_KEY.items():
        values = data.get(section)
        if isinstance(values, dict) and values.get("plugin") in (None, "__main__"):
            plugin = PROVIDED_PLUGINS.get((section, str(values.get(key))))
            data = data | {section: values | {"plugin": plugin}} if plugin else data
    return data


def plugin_being_imported() -> str | None:
    """Return the name of the plugin that is being imported right now, or None."""
    return _importing[-1] if _importing else None


def import_plugin(module: str) -> None:
    """Import a user's module, which may be installed or lie in the working folder."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    if module.startswith(SCRIPT_MODULE) and module not in sys.modules and not find_spec(module):
        _require_registered(module)
        return
    _importing.append(module)
    try:
        if module not in sys.modules:
            with OwnGenerators(0):  # data that it draws as it loads is the same in every process
                importlib.import_module(module)
    except AcdqError:
        raise
    except FAILURES as error:
        message = f"can't import '{module}': {describe(error)}{where(error)}"
        if isinstance(error, ModuleNotFoundError) and error.name == module.partition(".")[0]:
            message += ". Install it, or put it in the working folder or on PYTHONPATH."
        raise AcdqError(message) from None
    finally:
        _importing.pop()


def script_module(section: str, name: str) -> str:
    """Return the name of the generated module for a class or task that a script has registered."""
    plain = "".join(
        c if c.isascii() and (c.isalnum() or c in "_-") else f"_{ord(c):x}" for c in name
    )
    return f"{SCRIPT_MODULE}{section}_{plain}"


def _require_registered(module: str) -> None:
    """Refuse a run whose class came from a script, unless this process has registered it too."""
    tasks = getattr(sys.modules.get("gymnasium"), "registry", ())
    registered = [*REGISTRATIONS, *(("env", name) for name in tasks)]
    if module not in (script_module(*each) for each in registered):
        section, _, name = module.removeprefix(SCRIPT_MODULE).partition("_")
        raise AcdqError(
            f"this run's {section}, '{name}', was registered in a script or notebook. In "
            "Python, register it again before you open the run."
        )
