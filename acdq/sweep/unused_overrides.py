"""Refusing an override that fits no run of a sweep, and noting one that changes no run."""

import inspect
import re
from collections.abc import Iterable, Iterator
from dataclasses import fields
from itertools import product

from acdq.compose.overrides import GROUPS, Axis
from acdq.config import SECTIONS, Config, added_keys
from acdq.errors import AcdqError
from acdq.schema import flat, unknown_key

_LIST_INDEX = re.compile(r"\.-?\d+$")
_MAY_DECIDE = re.compile(r"k|steps|trials|(algo|estimator|eval)\.(?!plugin$)\w+")


def no_such_key(key: str, known: set[str]) -> AcdqError:
    """Return the error for a key that no run has. `known` are the keys that some run has."""
    section, _, last = key.rpartition(".")
    if section in known and _LIST_INDEX.search(key):
        return AcdqError(f"{section} has no item {last}. The items of a list count from 0.")
    siblings = {name for name in known if name.rpartition(".")[0] == section}
    choices = siblings if section else siblings | set(GROUPS)
    return unknown_key(key, choices or known, known)


def refuse_undeclared_field(key: str, configs: Iterable[Config]) -> None:
    """Refuse a key that a user's class annotates, but lacks because the class is no dataclass."""
    section, _, name = key.partition(".")
    if section not in SECTIONS:
        return
    for kind in {type(getattr(config, section)) for config in configs}:
        is_decorated = "__dataclass_fields__" in vars(kind)
        is_field = any(field.name == name for field in fields(kind))
        if name in inspect.get_annotations(kind) and not is_decorated and not is_field:
            raise AcdqError(
                f"{key} is no setting, because {kind.__name__} is not a dataclass. Put "
                "@dataclass(frozen=True, kw_only=True) right above the class."
            )


def keys_without_effect(typed: Iterable[Axis], configs: Iterable[Config]) -> Iterator[str]:
    """Yield the overrides that could decide a result but decide none here, such as `k` for TD3."""
    used = _deciding_keys(configs)
    for axis in typed:
        key = _LIST_INDEX.sub("", axis.key)
        is_used = any(f"{name}.".startswith(f"{key}.") for name in used)
        if _MAY_DECIDE.fullmatch(key) and axis.prefix != "~" and not is_used:
            yield key


def _deciding_keys(configs: Iterable[Config]) -> set[str]:
    settings = {config.group: config for config in configs}.values()
    used = {
        name
        for config in settings
        for name in flat(config.settings)
        if name not in config.ignored or name == "algo.replay_size"  # spare room is no mistake
    }
    # A key that came after a release is left out of `settings` while it has its earlier value.
    for config, section in product(settings, ("algo", "estimator")):
        values = getattr(config, section)
        for key, before in added_keys(type(values)).items():
            if getattr(values, key) == before:
                used.add(f"{section}.{key}")
    return used
