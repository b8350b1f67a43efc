"""Noticing changes in state that can't be put back, so that a warning can name it."""

import itertools
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from enum import Enum
from io import IOBase
from types import FunctionType
from typing import Any

import numpy as np

from acdq.envs.attributes import TooLargeError, encode, generator_access

UNKNOWN = "unknown"  # the fingerprint of an iterator, whose position can't be read
_DATA_SET = 10_000  # items


def is_iterator(value: Any) -> bool:
    return isinstance(value, Iterator) and not isinstance(value, IOBase)


def is_long(value: Any) -> bool:
    """Return whether a container has so many items that it is taken for a data set."""
    return isinstance(value, list | tuple | dict) and len(value) > _DATA_SET


def fingerprint(value: Any) -> str | None:
    """Return a text that changes when `value` does, or None if nothing can be seen of it."""
    if access := generator_access(value):
        get_state, _ = access
        value = get_state()
    if isinstance(value, float):
        return f"{value:.9f}"
    if isinstance(value, np.ndarray) and value.dtype != object:
        return str(zlib.crc32(value.tobytes()))
    with suppress(TooLargeError):
        if not is_long(value) and (data := encode(value)):
            return str(zlib.crc32(data))
    if isinstance(value, itertools.count | date | Enum):
        return repr(value)
    if is_iterator(value):
        return UNKNOWN
    return str(len(value)) if isinstance(value, list | deque | dict | set) else None


def referred_to(layer: Any) -> dict[str, Any]:
    """Return the globals and class attributes that a user's layer, or its function, refers to."""
    found: dict[str, Any] = {}
    for owner in [layer, *type(layer).__mro__]:
        class_attributes = {} if owner is layer else dict(vars(owner))
        for name, function in vars(owner).items():
            if not isinstance(function, FunctionType) or name in ("__init__", "close"):
                continue
            if not str(function.__module__).startswith(("gymnasium.", "minatar.")):
                scope = function.__globals__ | class_attributes
                found |= {used: scope[used] for used in function.__code__.co_names if used in scope}
    return {name: value for name, value in found.items() if not isinstance(value, FunctionType)}
