"""The state of a task and its wrappers, which can be saved and put back.

A layer that has `state_dict` and `load_state_dict` declares its state. Of any other layer we take
all the data that its attributes lead to. State is put back just before a reset, which then clears
whatever belongs to a single episode.
"""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import Enum
from types import MethodType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from acdq.envs.attributes import TooLargeError, assign, contents, decode, encode, generator_access
from acdq.envs.fingerprints import UNKNOWN, fingerprint, is_iterator, is_long, referred_to

Place = tuple[Any, ...]  # a layer's index, and the keys that lead from that layer to a value
State = dict[Place, tuple[str, bytes]]  # by place, a way to put a value back, and the value

# The ways to put a value back. Checkpoints hold these words.
DECLARED = "declared"  # through `load_state_dict`
GENERATOR = "generator"  # as the state of the random generator that is there
IN_PLACE = "in place"  # into the container that the layer was made with, which others may share
REBOUND = "rebound"  # as a new object

_PARTS = "state_dict()"  # in a place, what leads to the keys of a declared state
_DEEPEST = 8  # attributes that are followed, one within the other
_LONGEST = 1000  # objects in a container that is followed
_STATELESS = gymnasium.Space, EnvSpec, logging.Logger, np.ufunc, type, ModuleType
_ABSENT = object()


class Memory:
    """The state of `layers`, relative to what it was when they were made."""

    def __init__(self, layers: Sequence[Any]) -> None:
        self._layers = list(layers)
        self._originals: dict[Place, Any] = {}  # the containers that the layers were made with
        self._data_sets: set[Place] = set()  # too large to copy in every episode
        self._made: State = {}
        self._declared = [declared_state(layer) for layer in layers]
        self._attributes = [contents(layer) or {} for layer in layers]
        self._first_fingerprints = self.fingerprints()
        for place, value, _ in self._walk():
            is_tensor = hasattr(type(value), "requires_grad")
            if is_tensor or isinstance(value, np.ndarray | list | deque | dict):
                self._originals[place] = value
        self._made = self.read()
        for index, data in enumerate(self._declared):
            if data:
                self._made[index,] = DECLARED, data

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

    def was_unset(self, place: Place) -> bool:
        """Return whether a place held None at first, or did not exist."""
        return self.made(place) in (None, (REBOUND, encode(None)))

    def with_new_objects(self) -> set[int]:
        """Return the layers in which an attribute that was unset now holds more than plain data."""
        return {
            place[0]
            for place, _, entry in self._walk()
            if (len(place) > 2 or not entry)
            and place[1] != _PARTS
            and self._attributes[place[0]].get(place[1]) is None
        }

    def restore(self, changes: State) -> bool:
        """Go back to when `changes` was taken. Return whether every change found its place."""
        now = self.read()
        made = {place: self.made(place) for place in now if place not in changes}
        self._delete([place for place in made if len(place) == 2 and not made[place]])
        wanted = {place: entry for place, entry in made.items() if entry}
        self.write({place: entry for place, entry in wanted.items() if entry != now[place]})
        return self.write({place: e for place, e in changes.items() if e != now.get(place)})

    def _delete(self, places: list[Place]) -> None:
        """Delete attributes that a layer was made without, unless a new object may need them."""
        new = [(index, name) for index, name in places if name not in self._attributes[index]]
        spared = self.with_new_objects() if new else set()
        for index, name in new:
            if index not in spared:
                object.__delattr__(self._layers[index], name)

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
            layer = self._layers[place[0]]
            is_part = len(place) > 1
            layer.load_state_dict({**layer.state_dict(), place[-1]: value} if is_part else value)
        elif way == GENERATOR:
            _, set_state = generator_access(self.at(place)) or ()  # type: ignore[misc]
            set_state(value)
        else:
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
        try:
            data = None if place in self._data_sets else encode(value)
        except TooLargeError:
            self._data_sets.add(place)
            return None
        return (way, data) if data else None

    def _walk(self, only: int | None = None) -> Iterator[tuple[Place, Any, Any]]:
        """Yield each value with its place, and with its entry in the state if it can be saved."""
        seen = set(map(id, self._layers))
        for index, layer in enumerate(self._layers):
            if only not in (None, index):
                continue
            if data := declared_state(layer):
                yield from self._declared_parts(index, data)
                for key, value in (contents(layer) or {}).items():
                    if generator_access(value):
                        yield (index, key), value, self._entry((index, key), value)
                continue
            for key, value in (contents(layer) or {}).items():
                if not (key == "env" and isinstance(layer, gymnasium.Wrapper)):
                    yield from self._follow((index, key), value, seen)

    def _declared_parts(self, index: int, data: bytes) -> Iterator[tuple[Place, Any, Any]]:
        """Yield a declared state key by key, since only some keys may hold statistics.

        A state that is no dict, or whose keys come and go, is yielded whole.
        """
        state, first = decode(data), decode(self._declared[index] or data)
        is_dict = type(state) is type(first) is dict
        if self._declared[index] and is_dict and state and state.keys() == first.keys():
            for key, part in state.items():
                yield (index, _PARTS, key), None, (DECLARED, encode(part, any_size=True))
        else:
            yield (index,), None, (DECLARED, data)

    def _follow(self, place: Place, value: Any, seen: set[int]) -> Iterator[Any]:
        """Yield as `_walk` does, for one value and for all that it leads to."""
        owner = value.__self__ if isinstance(value, MethodType) else value
        if id(owner) in seen or isinstance(value, _STATELESS):
            return
        if not self._made and is_long(value):
            self._data_sets.add(place)
        entry = self._entry(place, value)
        stops = entry or place in self._data_sets or len(place) > _DEEPEST
        inside = None if stops or isinstance(value, Enum) else contents(value)
        if inside is None or len(inside) > _LONGEST:
            yield place, value, entry
            return
        seen.add(id(owner))
        found = [leaf for key in inside for leaf in self._follow((*place, key), inside[key], seen)]
        if isinstance(value, dict | list | tuple | deque):
            yield from [*found, (place, value, None)]  # its length may change
        elif any(len(at) == len(place) + 1 and _is_resource(item) for at, item, _ in found):
            # Numbers beside a socket or a simulator describe it, so they must not be written.
            yield from ((at, item, None) for at, item, _ in found)
        else:
            yield from found

    def iterators(self) -> list[str]:
        """Return the names of the iterators that the layers hold. None can be wound back."""
        return [self._name(place) for place, value, _ in self._walk() if is_iterator(value)]

    def _name(self, place: Place) -> str:
        return ".".join(map(str, [type(self._layers[place[0]]).__name__, *place[1:]]))

    def unsaved(self) -> dict[str, str]:
        """Return the fingerprints that have changed since the layers were made."""
        first = self._first_fingerprints
        now = self.fingerprints().items()
        return {name: text for name, text in now if text != first.get(name) or text == UNKNOWN}

    def fingerprints(self) -> dict[str, str]:
        """Return, by name, a fingerprint of each value that may be state but can't be put back."""
        # Counters can be put back, and are here as a check that they were.
        values = {p: value for p, value, entry in self._walk() if not entry or type(value) is int}
        for index, layer in enumerate(self._layers):
            for name, value in _outside(layer).items():
                found = self._follow((index, name), value, set(map(id, self._layers)))
                values |= {place: item for place, item, _ in found}
        fingerprints = {self._name(place): fingerprint(value) for place, value in values.items()}
        return {name: text for name, text in fingerprints.items() if text}


def declares_state(layer: Any) -> bool:
    return hasattr(type(layer), "state_dict") and hasattr(type(layer), "load_state_dict")


def declared_state(layer: Any) -> bytes | None:
    """Return the state that a layer declares, if it does so now and that is plain data."""
    with suppress(AttributeError):  # it may need a first reset
        return encode(layer.state_dict(), any_size=True) if declares_state(layer) else None
    return None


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


def _is_resource(value: Any) -> bool:
    """Return whether this is a thing such as a file, a lock or a simulator, and no mere value."""
    kind = type(value)
    is_value = kind.__eq__ is not object.__eq__ or kind.__module__ in ("torch", "builtins")
    return not (is_value or generator_access(value) or contents(value) is not None)


def _outside(layer: Any) -> dict[str, Any]:
    return {} if declares_state(layer) else referred_to(layer)


@contextmanager
def leaving_no_trace(layer: Any) -> Iterator[None]:
    """After the block, put back what a layer has changed in itself and in objects outside it."""
    memory = Memory([layer, SimpleNamespace(**_outside(layer))])
    try:
        yield
    finally:
        memory.restore({})
