"""Reading and writing the data in a user's objects: attributes, container items and closures."""

import io
import pickle
import random
import sys
from collections import deque
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
from gymnasium.wrappers import PassiveEnvChecker

Key = str | int

_LARGEST = 2**23  # bytes
# All that stored data may refer to, so that loading a checkpoint can run nobody's code.
_SAFE = {
    "builtins": "int float list dict set",
    "collections": "deque defaultdict Counter OrderedDict",
    "numpy": "dtype ndarray",
    "numpy._core.multiarray": "_reconstruct scalar",
    __name__: "_tensor",
}


def _tensor(array: np.ndarray) -> Any:
    """Rebuild a tensor. Checkpoints name this function, so it must not move."""
    import torch

    return torch.from_numpy(array)


def _is_safe(module: str, name: str) -> bool:
    return name in _SAFE.get(module, "").split()


class _DataPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor):
            return _tensor, (value.detach().cpu().numpy(),)
        named = value if callable(value) else type(value)
        if isinstance(value, np.generic | np.dtype) or _is_safe(named.__module__, named.__name__):
            return NotImplemented
        raise pickle.PicklingError("this is not data")


class _DataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if not _is_safe(module, name):
            raise pickle.UnpicklingError(f"{module}.{name} is not data")
        return super().find_class(module, name)


class TooLargeError(Exception):
    """The value is so large that it is taken for a data set."""


class _SmallFile(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + len(data) > _LARGEST:
            raise TooLargeError
        return super().write(data)


def encode(value: Any, any_size: bool = False) -> bytes | None:
    """Pickle numbers, text, arrays, tensors and containers of them. Return None for all else.

    Unless `any_size` is allowed, a value of over 8 MB raises `TooLargeError`.
    """
    if not any_size and isinstance(value, np.ndarray) and value.nbytes > _LARGEST:
        raise TooLargeError
    pickler = _DataPickler(file := io.BytesIO() if any_size else _SmallFile(), protocol=4)
    pickler.fast = True  # so that equal values give equal bytes
    with suppress(pickle.PicklingError, AttributeError, RecursionError, TypeError, ValueError):
        pickler.dump(value)
        return file.getvalue()
    return None


def decode(data: bytes) -> Any:
    """Return the value that `encode` turned into these bytes."""
    return _DataUnpickler(io.BytesIO(data)).load()


def generator_access(value: Any) -> tuple[Any, Any] | None:
    """Return the getter and setter of a random generator's state, or None for any other value."""
    if isinstance(value, np.random.Generator):
        bits = value.bit_generator
        return lambda: bits.state, partial(setattr, bits, "state")
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return value.getstate, value.setstate
    torch_generator = getattr(sys.modules.get("torch"), "Generator", ())
    if isinstance(value, (np.random.RandomState, torch_generator)):
        return value.get_state, value.set_state
    return None


def module_of(value: Any) -> str:
    """Return the name of the module of a value's class. Some classes made in C lack one."""
    return getattr(type(value), "__module__", "builtins")


def contents(holder: Any) -> dict[Key, Any] | None:
    """Return a container's items, an object's attributes or what a function closes over.

    The result is None for an object that Python can't look into, such as a file or a simulator.
    """
    if isinstance(holder, dict):
        return {key: item for key, item in holder.items() if isinstance(key, Key)}
    if isinstance(holder, list | tuple | deque):
        return dict(enumerate(holder))
    if isinstance(holder, FunctionType):
        found: dict[Key, Any] = {**vars(holder)}  # type: ignore[dict-item]
        for name, cell in _cells(holder).items():
            with suppress(ValueError):  # the cell is still empty
                found[name] = cell.cell_contents
        return found
    if isinstance(holder, MethodType):
        return contents(holder.__self__)
    if isinstance(holder, partial):
        return {"func": holder.func, "args": holder.args, "keywords": holder.keywords}
    if isinstance(holder, PassiveEnvChecker):  # which checks it has made is no state of the task
        return {"env": holder.env}
    package = module_of(holder).partition(".")[0]
    if package in sys.stdlib_module_names and type(holder) is not SimpleNamespace:
        return None
    state = object.__getstate__(holder)  # its `__dict__`, or that and its `__slots__`
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    return (attributes or {}) | slots or None


def assign(holder: Any, keys: tuple[Key, ...], value: Any) -> Any:
    """Set the item that `keys` lead to in `holder`. Return `holder`, rebuilt if it is a tuple."""
    key, *rest = keys
    if rest:
        child = (contents(holder) or {})[key]
        if (value := assign(child, tuple(rest), value)) is child:
            return holder
    if isinstance(holder, tuple):
        items = [value if index == key else item for index, item in enumerate(holder)]
        return getattr(holder, "_make", tuple)(items)
    if isinstance(holder, dict | list | deque):
        holder[key] = value  # type: ignore[index]
    elif isinstance(holder, FunctionType) and key in _cells(holder):
        _cells(holder)[key].cell_contents = value
    else:
        owner = holder.__self__ if isinstance(holder, MethodType) else holder
        object.__setattr__(owner, str(key), value)  # which works on a frozen dataclass too
    return holder


def _cells(function: FunctionType) -> dict[Key, Any]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
