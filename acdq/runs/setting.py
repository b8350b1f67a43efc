"""Deciding which runs differ only in their seed, for the launcher, the report, W&B and the search.

A setting is the values of the keys that decide a run's result, other than its seed. Only a run's
own record says which of its keys decided nothing.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from typing import Any


def setting_of(settings: Mapping[str, Any], ignored: Collection[str]) -> dict[str, Any]:
    """Return a run's `settings` without the `ignored` keys, which had no effect on its result."""
    return {key: value for key, value in settings.items() if key not in ignored}


def setting_id(settings: Mapping[str, Any], ignored: Collection[str]) -> str:
    """Return a hash of `settings` without the `ignored` keys. All seeds of a setting share it."""
    return digest(setting_of(settings, ignored))


def digest(values: Mapping[str, Any]) -> str:
    """Return a hash of `values` in ten hex digits. Existing run folders' names depend on it."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:10]
