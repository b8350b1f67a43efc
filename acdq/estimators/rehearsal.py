"""Asking an estimator for a value without changing the state that it keeps."""

import copy
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from acdq.estimators.base import Estimator

_COUNTERS = int, float, list, dict, set, deque


def user_classes(estimator: Estimator) -> list[type]:
    kinds = type(estimator).__mro__[:-1]
    return [kind for kind in kinds if kind.__module__.partition(".")[0] != "acdq"]


def counters(owners: list[Any]) -> list[tuple[Any, str, Any]]:
    """The attributes of these classes or modules in which a user might keep count."""
    return [
        (owner, name, value)
        for owner in owners
        for name, value in vars(owner).items()
        if isinstance(value, _COUNTERS) and not name.startswith("__")
    ]


@contextmanager
def rehearsal(estimator: Estimator) -> Iterator[Estimator]:
    """A copy to ask, after which all is as it was, even what its class or module keeps."""
    classes = user_classes(estimator)
    modules = {sys.modules.get(kind.__module__) for kind in classes} - {None}
    kept = counters([*classes, *modules])
    for owner, name, value in kept:
        setattr(owner, name, copy.copy(value))
    try:
        yield copy_of(estimator)
    finally:
        for owner, name, value in kept:
            setattr(owner, name, value)


def copy_of(estimator: Estimator) -> Estimator:
    try:
        return copy.deepcopy(estimator)
    except (TypeError, RuntimeError):  # it holds an open file, say, or a tensor in mid-gradient
        twin = copy.copy(estimator)
        vars(twin)["run_state"] = copy.deepcopy(estimator.run_state)
        return twin
