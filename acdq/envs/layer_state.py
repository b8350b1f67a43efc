"""Saving the whole state of a task's layers, and putting it back.

A layer that has `state_dict` and `load_state_dict` declares its state. Of any other layer we take
all the data that its attributes lead to. A saved state is put back just before a reset.
"""

import logging
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum
from io import IOBase
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from acdq.envs.attributes import (
    TooLargeError,
    assign,
    contents,
    decode,
    encode,
    generator_access,
    module_of,
)

Place = tuple[Any, ...]  # a layer's index, and the keys that lead from that layer to a value
Entry = tuple[str, bytes]  # a way to put a value back, and the encoded value
LayerData = dict[Place, Entry]

# The ways to put a value back. Checkpoints hold these words.
DECLARED = "declared"  # through `load_state_dict`
GENERATOR = "generator"  # as the state of the random generator that is there
IN_PLACE = "in place"  # into the container that the layer was made with, which others may share
REBOUND = "rebound"  # as a new object

UNKNOWN = "unknown"  # in place of the checksum of an iterator, whose position can't be read

_DEEPEST = 8  # the most attributes that are followed, one within the other
_LONGEST = 1000  # the most objects that are followed in one container
_DATA_SET = 10_000  # a container that a layer is made with is not saved if it has more items
_STATELESS = gymnasium.Space, EnvSpec, logging.Logger, np.ufunc, type, ModuleType
_ABSENT = object()


class LayerState:
    """Reads and writes the state of a task's `layers`, and remembers their initial state."""

    def __init__(self, layers: Sequence[Any]) -> None:
        self._layers = list(layers)
        self._data_sets: set[Place] = set()  # too large to copy
        self._made: LayerData = {}
        self._containers: dict[Place, Any] = {}  # those that the layers were made with
        for place, value, _ in self._walk():
            is_tensor = hasattr(type(value), "requires_grad")
            if is_tensor or isinstance(value, np.ndarray | list | deque | dict):
                self._containers[place] = value
        self._made = self.read()

    def read(self, layer: int | None = None) -> LayerData:
        """Return all the state that can be saved, of every layer or of one."""
        return {place: entry for place, _, entry in self._walk(layer) if entry}

    def changes(self, layer: int | None = None) -> LayerData:
        """Return the state that has changed since the layers were made.

        Declared states and generators always count, as a new copy may start with other ones.
        """
        return {
            place: entry
            for place, entry in self.read(layer).items()
            if entry != self.made(place) or entry[0] in (DECLARED, GENERATOR)
        }

    def made(self, place: Place) -> Entry | None:
        """Return a place's initial entry, or else the default in its layer's class, or None."""
        if place in self._made or len(place) != 2:
            return self._made.get(place)
        return self._entry(place, getattr(type(self._layers[place[0]]), place[1], _ABSENT))

    def restore(self, changes: LayerData) -> bool:
        """Write `changes`, and undo all other changes. Return whether all could be written."""
        now = self.read()
        made = {place: entry for place in now if (entry := self.made(place))}
        wanted = made | changes
        return self.write({place: e for place, e in wanted.items() if e != now.get(place)})

    def write(self, state: LayerData) -> bool:
        """Write only the places that `state` holds. Return whether all could be written."""
        written = 0
        for place, (way, data) in state.items():
            with suppress(LookupError, AttributeError, TypeError, ValueError):
                self._write(place, way, decode(data))
                written += 1
        return written == len(state)

    def _write(self, place: Place, way: str, value: Any) -> None:
        if way == DECLARED:
            self._layers[place[0]].load_state_dict(value)
        elif way == GENERATOR:
            _, set_state = generator_access(self.at(place)) or ()  # type: ignore[misc]
            set_state(value)
        elif way == IN_PLACE and place in self._containers:
            assign(self._layers, place, _refilled(self._containers[place], value))
        else:
            assign(self._layers, place, value)

    def at(self, place: Place) -> Any:
        """Return the object that a layer's index and a path of keys lead to, or raise KeyError."""
        value: Any = self._layers
        for key in place:
            value = (contents(value) or {})[key]
        return value

    def misses_numbers(self, layer: int) -> bool:
        """Return whether a layer holds numbers that `read` leaves out, as it does large arrays."""
        unsaved = (value for _, value, entry in self._walk(layer) if not entry)
        return any(isinstance(value, int | float | np.ndarray | list | deque) for value in unsaved)

    def unsaved(self) -> dict[str, str]:
        """Return, by name, a checksum of each unsaved array, and `UNKNOWN` for each iterator."""
        checksums = {}
        for (index, *keys), value, entry in self._walk():
            name = ".".join(map(str, [type(self._layers[index]).__name__, *keys]))
            if isinstance(value, Iterator) and not isinstance(value, IOBase):
                checksums[name] = UNKNOWN
            elif isinstance(value, np.ndarray) and value.dtype != object and not entry:
                checksums[name] = str(zlib.crc32(value.tobytes()))
        return checksums

    def _entry(self, place: Place, value: Any) -> Entry | None:
        """Return (how to restore it, bytes) for a value; None if too large or not plain data."""
        if access := generator_access(value):
            way, value = GENERATOR, access[0]()
        else:
            way = IN_PLACE if self._containers.get(place, _ABSENT) is value else REBOUND
        try:
            data = None if place in self._data_sets else encode(value)
        except TooLargeError:
            self._data_sets.add(place)
            return None
        return (way, data) if data else None

    def _walk(self, only: int | None = None) -> Iterator[tuple[Place, Any, Entry | None]]:
        """Yield each value with its place, and with its entry in the state if it can be saved."""
        seen = set(map(id, self._layers))
        for index, layer in enumerate(self._layers):
            if only not in (None, index):
                continue
            if declared := declared_state(layer):
                yield (index,), None, (DECLARED, declared)
            for key, value in (contents(layer) or {}).items():
                is_link = key == "env" and isinstance(layer, gymnasium.Wrapper)
                if generator_access(value) or not (declared or is_link):
                    yield from self._follow((index, key), value, seen)

    def _follow(self, place: Place, value: Any, seen: set[int]) -> Iterator[Any]:
        """Yield (place, value, entry) for a value, or else for each value nested inside it."""
        owner = value.__self__ if isinstance(value, MethodType) else value
        if id(owner) in seen or isinstance(value, _STATELESS):
            return
        if not self._made and isinstance(value, list | tuple | dict) and len(value) > _DATA_SET:
            self._data_sets.add(place)
        entry = self._entry(place, value)
        stops = entry or place in self._data_sets or len(place) > _DEEPEST
        inside = None if stops or isinstance(value, Enum) else contents(value)
        if inside is None or len(inside) > _LONGEST:
            yield place, value, entry
            return
        seen.add(id(owner))
        found = [leaf for key in inside for leaf in self._follow((*place, key), inside[key], seen)]
        is_container = isinstance(value, dict | list | tuple | deque)
        if not is_container and any(map(_is_resource, inside.values())):
            # Numbers beside a socket or a simulator describe it, so they must not be written.
            found = [(at, item, None) for at, item, _ in found]
        yield from found


def declares_state(layer: Any) -> bool:
    """Return whether a layer has its own methods to save and load its state."""
    return hasattr(type(layer), "state_dict") and hasattr(type(layer), "load_state_dict")


def declared_state(layer: Any) -> bytes | None:
    """Return a layer's `state_dict` as bytes, or None if it has none that is plain data."""
    with suppress(AttributeError):  # it may need a first reset
        return encode(layer.state_dict(), any_size=True) if declares_state(layer) else None
    return None


def without_generators(state: LayerData) -> LayerData:
    """Return the saved data of everything but random generators."""
    return {place: entry for place, entry in state.items() if entry[0] != GENERATOR}


def only_generators(state: LayerData) -> LayerData:
    """Return the saved data of the random generators."""
    return {place: entry for place, entry in state.items() if entry[0] == GENERATOR}


def shared_by_copies(layers: Sequence[Any]) -> SimpleNamespace:
    """Return the globals and class attributes that the user's code in these layers refers to."""
    found: dict[str, Any] = {}
    for layer in layers:
        for owner in [] if declares_state(layer) else [layer, *type(layer).__mro__]:
            for name, function in vars(owner).items():
                if not isinstance(function, FunctionType) or name in ("__init__", "close"):
                    continue
                if not str(function.__module__).startswith(("gymnasium.", "minatar.")):
                    scope = function.__globals__ | ({} if owner is layer else dict(vars(owner)))
                    used = scope.keys() & function.__code__.co_names
                    found |= {f"{type(layer).__name__}.{key}": scope[key] for key in used}
    return SimpleNamespace(**{k: v for k, v in found.items() if not isinstance(v, FunctionType)})


def _refilled(container: Any, value: Any) -> Any:
    """Overwrite the contents of `container` with those of `value`, in place, and return it."""
    if isinstance(container, np.ndarray):
        container[...] = value
    elif isinstance(container, list | deque | dict):
        container.clear()
        (container.update if isinstance(container, dict) else container.extend)(value)
    else:
        container.data = value.to(container.device)  # a tensor
    return container


def _is_resource(value: Any) -> bool:
    """Return whether this is an opaque object, such as a file, a lock or a simulator."""
    is_value = type(value).__eq__ is not object.__eq__ or module_of(value) in ("torch", "builtins")
    is_known = isinstance(value, (*_STATELESS, gymnasium.Env)) or generator_access(value)
    return not (is_value or is_known or contents(value) is not None)
