"""Copies of an estimator or an agent, which can be asked for a value without changing the original.

Measurements call these copies, so that an estimator or agent that counts its calls is unaffected.
"""

import copy
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

E = TypeVar("E")  # an estimator or an agent

_COUNTERS = int, float, list, dict, set, deque


def user_classes(instance: object) -> list[type]:
    """Return the instance's class and its bases, leaving out `object` and acdq's own classes."""
    kinds = type(instance).__mro__[:-1]
    return [kind for kind in kinds if kind.__module__.partition(".")[0] != "acdq"]


def defines(instance: object, member: str) -> bool:
    """Return whether one of the instance's `user_classes` defines this member."""
    return any(member in vars(kind) for kind in user_classes(instance))


def counters(owners: list[Any]) -> list[tuple[Any, str, Any]]:
    """List (owner, name, value) for each number or container in these classes or modules."""
    return [
        (owner, name, value)
        for owner in owners
        for name, value in vars(owner).items()
        if isinstance(value, _COUNTERS) and not name.startswith("__")
    ]


@contextmanager
def scratch_copy(original: E, shared: Iterable[object] = ()) -> Iterator[E]:
    """Yield a `copy_of` the original, and afterwards restore its class and module variables."""
    classes = user_classes(original)
    modules = {sys.modules.get(kind.__module__) for kind in classes} - {None}
    kept = counters([*classes, *modules])
    for owner, name, value in kept:
        setattr(owner, name, copy.copy(value))
    try:
        yield copy_of(original, shared)
    finally:
        for owner, name, value in kept:
            setattr(owner, name, value)


def copy_of(original: E, shared: Iterable[object] = ()) -> E:
    """Deep-copy all but the `shared` parts. If that fails, deep-copy only `run_state`."""
    try:
        return copy.deepcopy(original, {id(part): part for part in shared})
    except (TypeError, RuntimeError):  # it holds an open file, say, or a tensor with a grad_fn
        twin = copy.copy(original)
        vars(twin)["run_state"] = copy.deepcopy(vars(original).get("run_state", {}))
        return twin
