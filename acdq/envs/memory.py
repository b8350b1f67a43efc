"""The state of a task and its wrappers, which can be saved and put back.

A layer that has `state_dict` and `load_state_dict` declares its state. Of any other layer we take
all the data that its attributes lead to. State is put back just before a reset, which then clears
whatever belongs to a single episode.
"""

import logging
import zlib
from collections import deque
from collections.abc import Iterator, Sequence, Sized
from contextlib import suppress
from enum import Enum
from io import IOBase
from pathlib import PurePath
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from acdq.envs.attributes import Key, assign, contents, decode, encode, generator_access

Place = tuple[Any, ...]  # a layer's index, and the keys that lead from that layer to a value
# By place, how a value is put back, and the value. The ways are these four.
State = dict[Place, tuple[str, bytes]]
DECLARED, GENERATOR, IN_PLACE, REBOUND = "declared", "generator", "in place", "rebound"

_DEEPEST, _LONGEST = 8, 1000  # limits on following objects, and on containers of objects
_STATELESS = (
    *(gymnasium.Space, EnvSpec, logging.Logger, PurePath, Enum, range, slice, np.dtype, np.ufunc),
    *(type, ModuleType, BuiltinFunctionType),
)
_ABSENT = object()


class Memory:
    """The state of `layers`, relative to what it was when they were made."""

    def __init__(self, layers: Sequence[Any]) -> None:
        self._layers = list(layers)
        self._originals: dict[Place, Any] = {}  # arrays that the layers were made with
        for place, value, _ in self._walk():
            if isinstance(value, np.ndarray | list | deque | dict) or hasattr(
                value, "requires_grad"
            ):
                self._originals[place] = value
        self._made = self.read()

    def read(self, layer: int | None = None) -> State:
        """Return all the state that can be saved, of every layer or of one."""
        return {place: entry for place, _, entry in self._walk(layer) if entry}

    def changes(self) -> State:
        """Return the part of the state that is not as it was made."""
        return {place: entry for place, entry in self.read().items() if entry != self.made(place)}

    def made(self, place: Place) -> tuple[str, bytes] | None:
        """Return what a place held at first. That may be a default in the layer's class."""
        if place in self._made or len(place) != 2:
            return self._made.get(place)
        return self._entry(place, getattr(type(self._layers[place[0]]), place[1], _ABSENT))

    def restore(self, changes: State) -> bool:
        """Go back to when `changes` was taken. Return whether every change found its place."""
        now = self.read()
        made = {place: self.made(place) for place in now if place not in changes}
        self.write({place: entry for place, entry in made.items() if entry and entry != now[place]})
        return self.write({place: e for place, e in changes.items() if e != now.get(place)})

    def write(self, state: State) -> bool:
        """Write these places, and no others. Return whether all of them could be written."""
        written = 0
        for place, (way, data) in state.items():
            with suppress(LookupError, AttributeError, TypeError, ValueError):
                self._write(place, way, decode(data))
                written += 1
        return written == len(state)

    def _write(self, place: Place, way: str, value: Any) -> None:
        original = self._originals.get(place) if way == IN_PLACE else None
        if way == DECLARED:
            self._layers[place[0]].load_state_dict(value)
        elif way == GENERATOR:
            _, set_state = generator_access(self.at(place)) or ()  # type: ignore[misc]
            set_state(value)
        else:  # other objects may share an original, as a view of a simulator's memory does
            assign(self._layers, place, value if original is None else _refilled(original, value))

    def at(self, place: Place) -> Any:
        """Return the object at a place, or raise KeyError."""
        value: Any = self._layers
        for key in place:
            value = (contents(value) or {})[key]
        return value

    def _entry(self, place: Place, value: Any) -> tuple[str, bytes] | None:
        if access := generator_access(value):
            way, value = GENERATOR, access[0]()
        else:
            way = IN_PLACE if self._originals.get(place, _ABSENT) is value else REBOUND
        return (way, data) if (data := encode(value)) else None

    def _walk(self, only: int | None = None) -> Iterator[tuple[Place, Any, Any]]:
        """Yield each value with its place, and with its entry in the state if it can be saved."""
        seen = set(map(id, self._layers))
        for index, layer in enumerate(self._layers):
            if only not in (None, index):
                continue
            if declares_state(layer) and (data := encode(layer.state_dict())):
                yield (index,), None, (DECLARED, data)
                for key, value in (contents(layer) or {}).items():
                    if generator_access(value):
                        yield (index, key), value, self._entry((index, key), value)
                continue
            for key, value in (contents(layer) or {}).items():
                if not (key == "env" and isinstance(layer, gymnasium.Wrapper)):
                    yield from self._follow((index, key), value, seen)

    def _follow(self, place: Place, value: Any, seen: set[int]) -> Iterator[Any]:
        if id(getattr(value, "__self__", value)) in seen or isinstance(value, _STATELESS):
            return
        entry = self._entry(place, value)
        inside = None if entry or len(place) > _DEEPEST else contents(value)
        if inside is None or len(inside) > _LONGEST:
            yield place, value, entry
            return
        seen.add(id(value))
        found = [leaf for key in inside for leaf in self._follow((*place, key), inside[key], seen)]
        # Numbers beside a socket or a simulator describe it, so they must not be written.
        is_handle = not isinstance(value, Sized | FunctionType) and any(
            not entry and len(leaf) == len(place) + 1 and not isinstance(item, Sized)
            for leaf, item, entry in found
        )
        yield from ((leaf, item, None if is_handle else entry) for leaf, item, entry in found)
        if isinstance(value, Sized) and not isinstance(value, gymnasium.Env):
            yield place, value, None  # its length may change

    def unsaved(self) -> dict[str, str]:
        """Return a fingerprint of each value that may be state, but that can't be put back."""
        values = {place: value for place, value, entry in self._walk() if not entry}
        for index, layer in enumerate(self._layers):
            for name, value in _outside(layer).items():
                found = self._follow((index, name), value, set(map(id, self._layers)))
                values |= {place: item for place, item, _ in found}
        return {
            ".".join(map(str, [type(self._layers[place[0]]).__name__, *place[1:]])): fingerprint
            for place, value in values.items()
            if (fingerprint := _fingerprint(value))
        }


def declares_state(layer: Any) -> bool:
    return hasattr(type(layer), "state_dict") and hasattr(type(layer), "load_state_dict")


def _refilled(original: Any, value: Any) -> Any:
    """Return `original` with the contents of `value`."""
    if isinstance(original, np.ndarray):
        original[...] = value
    elif isinstance(original, list | deque | dict):
        original.clear()
        (original.update if isinstance(original, dict) else original.extend)(value)
    else:
        original.data = value.to(original.device)  # a tensor
    return original


def _outside(layer: Any) -> dict[Key, Any]:
    """Return the class attributes and globals that the methods of a user's layer refer to."""
    found: dict[Key, Any] = {}
    own = [
        k for k in type(layer).__mro__ if not k.__module__.startswith(("gymnasium.", "minatar."))
    ]
    for kind in [] if declares_state(layer) else own:
        for name, method in vars(kind).items():
            if isinstance(method, FunctionType) and name not in ("__init__", "close"):
                scope = method.__globals__ | dict(vars(kind))
                found |= {used: scope[used] for used in method.__code__.co_names if used in scope}
    return {name: value for name, value in found.items() if not callable(value)}


def _fingerprint(value: Any) -> str | None:
    if isinstance(value, float):
        return f"{value:.9f}"
    if isinstance(value, np.ndarray) and value.dtype != object:
        return str(zlib.crc32(value.tobytes()))
    if data := encode(value):
        return str(zlib.crc32(data))
    if isinstance(value, Iterator) and not isinstance(value, IOBase):
        return repr(value)  # the position of a counter; for others an address, which never matches
    return str(len(value)) if isinstance(value, list | deque | dict | set) else None
