"""Resolving a run's interpolations, `${hydra:…}` among them."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from operator import getitem
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from acdq.compose.blowups import limiting_interpolations
from acdq.errors import AcdqError
from acdq.runs.folder import Data

_ABSENT = object()
# Hydra and acdq register these in every process that composes.
_STANDARD_RESOLVERS = re.compile(r"oc\..*|now|hydra|python_version|product|by_name|by_task")

KeyPath = tuple[Any, ...]  # the keys and list indices that lead to a value


def _hydra(path: str, *, _root_: DictConfig) -> Any:
    """Resolve `${hydra:path}`. Hydra's own resolver works only inside one of Hydra's jobs."""
    value = OmegaConf.select(_root_, f"hydra.{path}", default=_ABSENT)
    if value is _ABSENT:
        raise AcdqError(
            f"${{hydra:{path}}} is not known before the run has its name. Choose from: "
            "runtime.cwd, runtime.choices.GROUP, job.name, job.override_dirname, overrides.task."
        )
    return value


def _by_task(table: Data, default: Any, *, _root_: DictConfig) -> Any:
    """Return `table`'s entry for the task's short id (`ant` for Ant-v5) or name, else `default`."""
    task = _root_.env.get("id") or _root_.env.name
    return table.get(re.sub(r".*:|-v\d+$", "", task).lower(), default)


def register_resolvers() -> None:
    """Register the resolvers that acdq's own config files use."""
    register = partial(OmegaConf.register_new_resolver, replace=True)
    register("product", lambda *factors: math.prod(factors))
    register("by_name", lambda name, table, default: table.get(name, default))
    register("by_task", _by_task)


def custom_resolvers() -> dict[str, Callable[..., Any]]:
    """Return the resolvers that the user has registered. OmegaConf has no public list of them."""
    registered = BaseContainer._resolvers.items()
    return {name: each for name, each in registered if not _STANDARD_RESOLVERS.fullmatch(name)}


def restore_resolver(name: str, resolver: Callable[..., Any]) -> None:
    """Register a resolver that `custom_resolvers` has returned in another process."""
    BaseContainer._resolvers[name] = resolver


class Resolver:
    """Resolves the configs of a sweep's runs, one after another.

    Building an OmegaConf config takes ten milliseconds, too long to repeat for thousands of runs.
    So one is kept, and only the values that differ from the last run's are set in it.
    """

    def __init__(self) -> None:
        self._config = OmegaConf.create()
        self._held: Data = {}  # what `_config` holds, as plain data
        self._now: dict[Any, str] = {}  # OmegaConf's cache of `${now:…}`, which all runs share
        OmegaConf.register_new_resolver("hydra", _hydra, replace=True)

    def __call__(self, data: Data, hydra: Data) -> Data:
        """Return a run's resolved settings. `hydra` holds what their `${hydra:…}` can refer to."""
        return self._resolve(data | {"hydra": hydra}, data, ())

    def value_at(self, config: Data, *keys: str) -> Any:
        """Return the resolved value at the path `keys`. Other values need not be resolvable."""
        return self._resolve(config, reduce(getitem, keys, config), keys)

    def _resolve(self, whole: Data, part: Any, path: KeyPath) -> Any:
        """Return the `part` of a config that lies at `path`, resolved."""
        if not _needs_resolving(part):
            return part
        with explaining(), limiting_interpolations():
            held, self._held = self._held, {}  # after an error, the config is built anew
            if _has_same_keys(held, whole):
                _update(self._config, held, whole)
            else:
                self._config = OmegaConf.create(whole)
            self._held = whole
            OmegaConf.get_cache(self._config).clear()  # it may hold the last run's values
            OmegaConf.get_cache(self._config)["now"] = self._now
            return _resolved(part, path, self._config)


def _needs_resolving(value: Any) -> bool:
    """Return whether a value may hold an interpolation, or the mark of a missing value."""
    text = repr(value)
    return "${" in text or "???" in text


def _has_same_keys(one: Any, other: Any) -> bool:
    return isinstance(one, dict) and isinstance(other, dict) and list(one) == list(other)


def _update(config: DictConfig, before: Data, after: Data) -> None:
    """Change `config` in place from the values `before` to `after`, which have the same keys."""
    for key, value in after.items():
        if value is before[key]:
            continue
        if _has_same_keys(before[key], value):
            _update(config[key], before[key], value)
        else:
            config[key] = value


def _resolved(value: Any, path: KeyPath, config: DictConfig) -> Any:
    """Return the value at `path`, with each interpolation in it read from `config`."""
    if not _needs_resolving(value):
        return value
    if isinstance(value, dict):
        return {key: _resolved(item, (*path, key), config) for key, item in value.items()}
    if isinstance(value, list):
        return [_resolved(item, (*path, i), config) for i, item in enumerate(value)]
    found: Any = config
    for key in path:
        found = found[key]
    if OmegaConf.is_config(found):
        return OmegaConf.to_container(found, resolve=True, throw_on_missing=True)
    return found


@contextmanager
def explaining() -> Iterator[None]:
    """Turn an OmegaConf error in the block into a one-line `AcdqError` that names the key."""
    try:
        yield
    except MissingMandatoryValue as error:
        raise AcdqError(f"{error.full_key} has no default; give {error.full_key}=….") from None
    except OmegaConfBaseException as error:
        reason = str(error).partition("\n")[0]
        reason = reason.removeprefix("AcdqError raised while resolving interpolation: ")
        raise AcdqError(f"{error.full_key}: {reason}") from None
