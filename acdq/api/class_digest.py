"""The digest of a class from a script or notebook: of its source, and of the variables it uses.

A pickle can't be hashed, as it holds file names, line numbers and ids that differ between sessions.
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

from acdq.api.class_source import bytecode, code_within, source

# The attributes that Python adds to a class. None affects what the class does.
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


def is_importable(value: Any) -> bool:
    """Return whether another process gets this class or function by importing its name."""
    found = sys.modules.get(value.__module__) if value.__module__ != "__main__" else None
    for part in value.__qualname__.split("."):
        found = getattr(found, part, None)
    return found is value


class Contents:
    """Hashes a value, with the script's code and variables that it uses. The hash is `digest`."""

    def __init__(self, value: object) -> None:
        self.texts: set[str] = set()  # every string and path that was met
        self.definitions: list[Any] = []  # the script's classes and functions
        self._ancestors: list[int] = []  # the ids of the objects that are being described
        self.description = repr(self._describe(value))
        self.digest = hashlib.sha256(self.description.encode()).hexdigest()[:16]

    def _describe(self, value: Any) -> Any:
        """Return an object as nested lists of plain values."""
        if isinstance(value, str | bytes | os.PathLike):
            self.texts.add(os.fsdecode(value))
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return value
        if isinstance(value, ModuleType):
            return ["module", value.__name__]
        if value is os.environ:
            return "os.environ"
        if isinstance(value, type | FunctionType):
            if is_importable(value):
                return [value.__module__, value.__qualname__]
            if value in self.definitions:
                return value.__qualname__
            self.definitions.append(value)
            return self._describe(_class(value) if isinstance(value, type) else _function(value))
        if id(value) in self._ancestors:
            return ["cycle", self._ancestors.index(id(value))]
        self._ancestors.append(id(value))
        parts = [self._describe(part) for part in self.parts(value)]
        self._ancestors.pop()
        return [type(value).__name__, *parts]

    def parts(self, value: Any) -> Any:
        """Return the values that an object is made of, which are hashed instead of the object."""
        if type(value) in (list, tuple):
            return value
        if isinstance(value, set | frozenset):  # whose order differs between processes
            items = list(map(type(self), value))
            self.texts.update(*(item.texts for item in items))
            return sorted(item.description for item in items)
        if isinstance(value, Mapping):
            return [*value.items(), type(value)]
        if isinstance(value, CodeType):
            return [text] if (text := source(value)) else bytecode(value)
        if isinstance(value, dataclasses.Field):
            return value.name, str(value.type), value.default, value.default_factory
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return [value.func]
        if hasattr(type(value), "__array__") and hasattr(value, "tolist"):  # NumPy's and torch's
            return _array(value)
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # as in a staticmethod
            return [getattr(value, "__wrapped__", wrapped)]
        try:
            reduced = value.__reduce_ex__(4)
        except TypeError:  # only cloudpickle can pickle it
            return []
        if isinstance(reduced, str):
            return [reduced]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _class(kind: type) -> list[Any]:
    """Return a class's name, its bases, and what its own body defines.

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
    return [kind.__name__, kind.__bases__, members]


def _is_written_by_dataclass(member: object) -> bool:
    code = inspect.isfunction(member) and getattr(inspect.unwrap(member), "__code__", None)
    return isinstance(code, CodeType) and code.co_qualname.startswith("__create_fn__.")


def _function(function: FunctionType) -> list[Any]:
    """Return a function's code, and the values of the variables that it takes from outside."""
    steps = (step for code in code_within(function.__code__) for step in dis.Bytecode(code))
    names = {step.argval for step in steps if step.opname.endswith("_GLOBAL")}
    variables = {
        name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())
    }
    closure = list(map(_cell_contents, function.__closure__ or ()))
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, defaults, closure, variables, vars(function)]


def _cell_contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is still empty
        return None


def _array(value: Any) -> list[Any]:
    """Return the shape, the type and a hash of an array or a tensor."""
    array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    if array.dtype.hasobject:
        return [array.tolist()]
    return [array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).hexdigest()]
