"""What wrappers carry from one episode to the next, such as a normaliser's running mean.

Wrappers have no way to give their state, so it is read from their attributes: every number and
array that has changed since they were made. It is always put back just before a reset, which then
clears whatever belongs to one episode.
"""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from types import FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium
import numpy as np

Values = dict[str, Any]  # numbers and arrays, by "layer.attribute.field"

_LARGEST = 1_000_000  # an array of more numbers is the task's data
_NOT_STATE = "_np_random", "_np_random_seed", "_saved_kwargs", "_cached_spec", "_metadata", "step"
_FLAG = "update_running_mean"  # Gymnasium's switch for freezing a normaliser
# Gymnasium's wrappers that apply a user's function, which may have state.
_APPLYING = gymnasium.wrappers.TransformObservation, gymnasium.wrappers.TransformReward
_MOMENTS = re.compile("norm|mean|var|std|rms", re.IGNORECASE)
_TALLY = re.compile(r"count|seen|samples|\.n$", re.IGNORECASE)
_REWARDS = re.compile("rew|ret", re.IGNORECASE)


def _is_tensor(value: Any) -> bool:
    return hasattr(type(value), "new_tensor")


def _plain(value: Any) -> bool:
    if isinstance(value, list | deque):
        alike = all(isinstance(v, int | float | np.generic | np.ndarray) for v in value)
        alike = alike and len({np.shape(item) for item in value}) <= 1
        return alike and _plain(np.array(value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf" and value.size <= _LARGEST
    if _is_tensor(value):
        return value.numel() <= _LARGEST
    return isinstance(value, int | float | None)


def _fields(value: Any, depth: int) -> dict[Any, Any] | None:
    """The contents of a dict, or of an object that holds only data, unlike a simulator or a file.

    A method stands for its object, and a function for what it closes over.
    """
    if isinstance(value, dict):
        return value
    if isinstance(value, FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        with suppress(ValueError):  # a cell that is still empty
            return {name: c.cell_contents for name, c in cells if not _plain(c.cell_contents)}
    value = value.__self__ if isinstance(value, MethodType) else value
    if not depth or isinstance(value, gymnasium.Env | gymnasium.Space | type | ModuleType):
        return None
    fields = getattr(value, "__dict__", None)
    others = (f for f in (fields or {}).values() if not (_plain(f) or isinstance(f, str | tuple)))
    return fields if all(_fields(other, depth - 1) is not None for other in others) else None


def _leaves(holder: dict[Any, Any], path: str, depth: int = 3) -> Iterator[tuple[str, Any, str]]:
    """Where each number or array is kept: its path, the dict that holds it, and its key."""
    for key, value in holder.items():
        if not isinstance(key, str) or key in _NOT_STATE:
            continue
        if _plain(value):
            yield f"{path}.{key}", holder, key
        elif depth and (fields := _fields(value, depth)):
            yield from _leaves(fields, f"{path}.{key}", depth - 1)


def _copy(value: Any) -> Any:
    if _is_tensor(value):
        value = value.detach().cpu().numpy()
    return np.array(value) if isinstance(value, list | deque | np.ndarray | np.generic) else value


def _differing(values: Values, others: Values) -> Values:
    def same(a: Any, b: Any) -> bool:
        return a is b if a is None or b is None else np.array_equal(a, b, equal_nan=True)

    return {k: v for k, v in values.items() if k not in others or not same(v, others[k])}


class Statistics:
    """Of the user's own wrappers, of Gymnasium's normalisers, and of one built into the task."""

    def __init__(self, layers: Sequence[Any]) -> None:
        self._layers = {
            index: layer
            for index, layer in enumerate(layers)
            if hasattr(layer, _FLAG)
            or type(layer) in _APPLYING
            or not type(layer).__module__.startswith("gymnasium.")
        }
        self._of_the_task: set[str] | None = None  # the bare task's attributes that count
        self._initial, self._held = self.read(), Values()
        if not any(_MOMENTS.search(path) for path in self._initial if path.startswith("0.")):
            self._layers.pop(0, None)
        self.normalisers: dict[int, list[str]] = {}  # what each carries, by its layer

    def __bool__(self) -> bool:
        return bool(self._layers)

    def _places(self) -> Iterator[tuple[str, Any, str]]:
        for index, layer in self._layers.items():
            for path, holder, key in _leaves(vars(layer), str(index)):
                if index or self._of_the_task is None or path in self._of_the_task:
                    yield path, holder, key

    def read(self) -> Values:
        return {path: _copy(holder[key]) for path, holder, key in self._places()}

    def _write(self, values: Values) -> None:
        for path, holder, key in list(self._places()):
            if path in values:
                value, now = _copy(values[path]), holder[key]
                if isinstance(now, list | deque) and np.ndim(value):
                    now.clear()
                    now.extend(value.tolist() if value.ndim == 1 else value)
                elif _is_tensor(now) and value is not None:
                    holder[key] = now.new_tensor(value)
                else:
                    holder[key] = value[()] if isinstance(value, np.ndarray) else value

    def steps_to_tell(self) -> int:
        """How long to rehearse. A user's normaliser may learn only when an episode ends."""
        own = {i: layer for i, layer in self._layers.items() if i and not hasattr(layer, _FLAG)}
        names = [path for path in self._initial if int(path.partition(".")[0]) in own]
        names += [type(layer).__name__ for layer in own.values()]
        return 2000 if any(map(_MOMENTS.search, names)) else 3

    def find_normalisers(self, first: Values, second: Values) -> None:
        """From what was read after two resets with one seed: what differs outlives an episode."""
        carried = list(_differing(second, first))
        for index, layer in self._layers.items():
            paths = [path for path in carried if path.startswith(f"{index}.")]
            names = [*paths, type(layer).__name__] if index else paths
            counts = index or any(map(_TALLY.search, paths))
            if paths and counts and any(map(_MOMENTS.search, names)):
                self.normalisers[index] = paths
        self._of_the_task = set(self.normalisers.get(0, ()))
        self.load({})

    def scales_rewards(self, index: int) -> bool:
        """Whether the normaliser in this layer is one of rewards."""
        layer = self._layers[index]
        names = [*self.normalisers[index], type(layer).__name__]
        if not index or isinstance(layer, gymnasium.ObservationWrapper):
            return False
        return isinstance(layer, gymnasium.RewardWrapper) or any(map(_REWARDS.search, names))

    def state(self) -> Values:
        return _differing(self.read(), self._initial)

    def load(self, state: Values) -> None:
        self._write(_differing(self._initial | state, self.read()))

    def freeze(self, state: Values) -> None:
        """Load `state`, and keep the normalisers to it, by their switch or else by `hold`."""
        self.load(state)
        now, self._held = self.read(), {}
        for index, layer in self._layers.items():
            if hasattr(layer, _FLAG):
                setattr(layer, _FLAG, False)
            else:
                self._held |= {p: now[p] for p in self.normalisers.get(index, ()) if p in now}

    def hold(self) -> None:
        """Undo what frozen normalisers that have no switch have just learned."""
        if self._held:
            self._write(self._held)


def packed(values: Values) -> dict[str, Any]:
    """In a form that a checkpoint can hold."""
    return {
        path: [value.tolist(), value.dtype.str] if isinstance(value, np.ndarray) else value
        for path, value in values.items()
    }


def unpacked(saved: dict[str, Any]) -> Values:
    return {path: np.array(*v) if isinstance(v, list) else v for path, v in saved.items()}
