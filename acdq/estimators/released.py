"""Keeping the names of the feedback methods free for estimators that were using them already.

Up to acdq 0.3 nothing called `choose_k`, `after_update`, `after_episode` or `after_evaluation`. So
a user's estimator may have a field of such a name, or a helper that it calls itself.
"""

import dataclasses
import inspect
import sys
from collections.abc import Collection, Iterator
from types import CodeType

from acdq.estimators.copies import user_classes


def keep_fields_required(kind: type, base: type, names: Collection[str]) -> None:
    """Keep `dataclass` from taking a method of `base` as the default of a field of that name."""
    for name in inspect.get_annotations(kind).keys() & names:
        if getattr(kind, name) is getattr(base, name):
            setattr(kind, name, dataclasses.field())


def is_feedback(estimator: object, name: str, feedback: Collection[str]) -> bool:
    """Return whether the member of this name is neither a field nor the estimator's own helper."""
    return _is_method(estimator, name) and not why_a_helper(estimator, name, feedback)


def _is_method(estimator: object, name: str) -> bool:
    member = inspect.getattr_static(estimator, name)
    is_field = name in getattr(estimator, "__dataclass_fields__", ())
    return not is_field and (callable(member) or isinstance(member, classmethod))


def why_a_helper(estimator: object, name: str, feedback: Collection[str]) -> str | None:
    """Return why a method of this name counts as the estimator's own helper, or else None."""
    if not _is_method(estimator, name):
        return None
    try:
        inspect.signature(getattr(estimator, name)).bind(None)
    except TypeError:
        return "it does not take exactly one argument"
    for kind in user_classes(estimator):
        for caller, member in vars(kind).items():
            if caller in (*feedback, "logged_figures") or not inspect.isfunction(member):
                continue
            if name in _names_in(inspect.unwrap(member).__code__):
                return f"the estimator calls it itself, in {caller}"
    return None


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the attributes and globals that a function names, also in its comprehensions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def is_called_in_module_of(kind: type, method: str) -> bool:
    """Return whether the source of the module that defines `kind` calls a method of this name."""
    try:
        return f".{method}(" in inspect.getsource(sys.modules[kind.__module__])
    except (KeyError, OSError, TypeError):
        return False
