"""A digest of a class from a script or notebook, which changes only when the class does.

A pickle won't do: it holds file names, line numbers and random ids, which differ between sessions.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# What Python and its libraries note on a class. None of it bears on what the class does.
_BOOKKEEPING = {
    "__annotations__",
    "__dataclass_params__",
    "__dict__",
    "__doc__",
    "__firstlineno__",
    "__match_args__",
    "__module__",
    "__slotnames__",
    "__weakref__",
    "_abc_impl",
}


@dataclasses.dataclass
class Parts:
    """What a value is made of, with all the code and variables of the script that it uses."""

    texts: set[str] = dataclasses.field(default_factory=set)
    definitions: list[type | FunctionType] = dataclasses.field(default_factory=list)


def fingerprint(value: object) -> str:
    """Return a digest of `value`, with all the code and variables of the script that it uses."""
    return hashlib.sha256(repr(_Describer(Parts()).describe(value)).encode()).hexdigest()[:16]


def parts_of(value: object) -> Parts:
    """Return the texts, and the script's classes and functions, that `value` leads to."""
    parts = Parts()
    _Describer(parts).describe(value)
    return parts


def is_importable(value: Any) -> bool:
    """Return whether another process gets this class or function by importing its name."""
    found = sys.modules.get(value.__module__) if value.__module__ != "__main__" else None
    for part in value.__qualname__.split("."):
        found = getattr(found, part, None)
    return found is value


class _Describer:
    """Turns objects into nested lists of plain values, and notes in `met` what it meets."""

    def __init__(self, met: Parts) -> None:
        self._met = met
        self._ancestors: list[int] = []  # the ids of the objects that are being described
        self._definitions: set[int] = set()  # and of the classes and functions described so far

    def describe(self, value: Any) -> Any:
        if isinstance(value, str | bytes):
            self._met.texts.add(os.fsdecode(value))
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return value
        if isinstance(value, ModuleType):
            return ["module", value.__name__]
        if value is os.environ:
            return "os.environ"
        if isinstance(value, type | FunctionType):
            return self._definition(value)
        if id(value) in self._ancestors:
            return ["cycle", self._ancestors.index(id(value))]
        self._ancestors.append(id(value))
        try:
            return [type(value).__name__, *map(self.describe, self._parts(value))]
        finally:
            self._ancestors.pop()

    def _definition(self, value: type | FunctionType) -> Any:
        if is_importable(value):
            return [value.__module__, value.__qualname__]
        if id(value) in self._definitions:
            return value.__qualname__
        self._definitions.add(id(value))
        self._met.definitions.append(value)
        if isinstance(value, type):
            return self.describe([value.__name__, value.__bases__, _own_members(value)])
        names = sorted(_global_names(value.__code__) & value.__globals__.keys())
        variables = {name: value.__globals__[name] for name in names}
        closure = list(map(_cell_contents, value.__closure__ or ()))
        defaults = value.__defaults__, value.__kwdefaults__
        return self.describe([value.__code__, defaults, closure, variables, vars(value)])

    def _parts(self, value: Any) -> Any:
        """Return what an object consists of."""
        if type(value) in (list, tuple):
            return value
        if isinstance(value, set | frozenset):  # whose order differs between processes
            return sorted(repr(_Describer(self._met).describe(item)) for item in value)
        if isinstance(value, Mapping):
            return [*value.items(), type(value)]
        if isinstance(value, CodeType):
            arguments = value.co_varnames, value.co_argcount, value.co_kwonlyargcount
            return value.co_code, value.co_consts, value.co_names, arguments
        if isinstance(value, dataclasses.Field):
            return value.name, str(value.type), value.default, value.default_factory
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return [value.func]
        if hasattr(type(value), "__array__") and hasattr(value, "tolist"):  # NumPy's and torch's
            return _array_parts(value)
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # as in a staticmethod
            return [getattr(value, "__wrapped__", wrapped)]
        try:
            reduced = value.__reduce_ex__(4)
        except TypeError:  # only cloudpickle can pickle it
            return []
        if isinstance(reduced, str):
            return [reduced]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _own_members(kind: type) -> dict[str, Any]:
    """Return what a class's own body defines.

    A dataclass also gets its bases' fields, and methods that are written from them. Those are left
    out, or an upgrade of acdq that adds a key would count as an edit.
    """
    members = {
        name: member
        for name, member in vars(kind).items()
        if name not in _BOOKKEEPING and not _is_written_by_dataclass(member)
    }
    if fields := members.get("__dataclass_fields__"):
        own = inspect.get_annotations(kind)
        members["__dataclass_fields__"] = [fields[name] for name in own if name in fields]
    return members


def _is_written_by_dataclass(member: object) -> bool:
    code = inspect.isfunction(member) and getattr(inspect.unwrap(member), "__code__", None)
    return isinstance(code, CodeType) and code.co_qualname.startswith("__create_fn__.")


def _array_parts(value: Any) -> list[Any]:
    array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    if array.dtype.hasobject:
        return [array.tolist()]
    return [array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).hexdigest()]


def _global_names(code: CodeType) -> set[str]:
    """Return the global variables that some code, or a function within it, reads or sets."""
    names = {each.argval for each in dis.get_instructions(code) if each.opname.endswith("_GLOBAL")}
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return names.union(*map(_global_names, inner))


def _cell_contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is still empty
        return None
