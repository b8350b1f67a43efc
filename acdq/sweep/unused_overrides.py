"""Explaining an override whose key some or all of a sweep's runs lack, or that changes no run."""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import fields

from acdq.agents.settings import NetworkSettings
from acdq.compose.overrides import GROUPS, Axis
from acdq.config import SECTIONS, Config
from acdq.errors import AcdqError
from acdq.runs.folder import Data
from acdq.schema import added_keys, flat, unknown_key

_LIST_INDEX = re.compile(r"\.-?\d+$")
_MAY_DECIDE = re.compile(r"k|steps|trials|(algo|estimator|eval)\.(?!plugin$)\w+")


class KeyUse:
    """Records which keys a sweep's configs have, and which runs had the key of each override."""

    def __init__(self) -> None:
        self._known: set[str] = set()
        self._fitted: dict[str, set[bool]] = defaultdict(set)  # by key

    def saw(self, config: Data) -> None:
        """Record the keys of a composed config."""
        self._known.update(flat(config))

    def applied(self, axes: Sequence[Axis], fitted: Sequence[bool]) -> None:
        """Record, for each axis, whether one run's config had the axis's key."""
        for axis, has_key in zip(axes, fitted, strict=True):
            self._fitted[axis.key].add(has_key)

    def explain(self, typed: Iterable[Axis], runs: Iterable[Config], notes: list[str]) -> list[str]:
        """Return `notes`, plus one for each overridden key that some runs lack or all runs ignore.

        A key that no run has is refused.
        """
        settings = list({config.group: config for config in runs}.values())
        for key, fitted in self._fitted.items():
            if True not in fitted:
                raise self._no_such_key(key, settings)
            if False in fitted:
                notes = [*notes, f"{key} applies only to the runs that have such a key."]
        used = set().union(*map(_deciding_keys, settings))
        for key in dict.fromkeys(_LIST_INDEX.sub("", a.key) for a in typed if a.prefix != "~"):
            if _MAY_DECIDE.fullmatch(key) and key not in used:
                others = (note for note in notes if not note.startswith(f"{key} has no effect"))
                notes = [*others, f"{key} has no effect on these runs."]
        return notes

    def _no_such_key(self, key: str, settings: list[Config]) -> AcdqError:
        """Return the error for a key that no run has, with its likeliest cause."""
        section, _, last = key.rpartition(".")
        known = self._known.union(*(config.added_keys for config in settings))
        if section in known and _LIST_INDEX.search(key):
            return AcdqError(f"{section} has no item {last}. The items of a list count from 0.")
        for kind in {type(getattr(config, section)) for config in settings if section in SECTIONS}:
            is_decorated = "__dataclass_fields__" in vars(kind)
            is_field = any(field.name == last for field in fields(kind))
            if last in inspect.get_annotations(kind) and not is_decorated and not is_field:
                return AcdqError(
                    f"{key} is no setting, because {kind.__name__} is not a dataclass. Put "
                    "@dataclass(frozen=True, kw_only=True) right above the class."
                )
        if section == "algo" and last in added_keys(NetworkSettings):
            algos = ",".join(sorted({config.names["algo"] for config in settings}))
            return AcdqError(
                f"unknown key '{key}' for algo={algos}, which can't honour it. It is for the "
                "built-in deep agents and their subclasses."
            )
        siblings = {name for name in known if name.rpartition(".")[0] == section}
        choices = siblings if section else siblings | set(GROUPS)
        return unknown_key(key, choices or known, known)


def _deciding_keys(config: Config) -> set[str]:
    """Return the keys that decide a run's result, or would at another value."""
    # A key that came after a release is left out of `settings` while it has its earlier value.
    keys = config.settings.keys() | config.added_keys
    return keys - (set(config.ignored) - {"algo.replay_size"})  # a large buffer is no mistake
