"""Reading the state of a task's layers as earlier releases saved it."""

from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from acdq.envs.attributes import assign, decode, encode
from acdq.envs.gym import Env
from acdq.envs.history import unsaved_state
from acdq.envs.layer_state import DECLARED, UNKNOWN, LayerData, Place, shared_by_copies

STATISTICS_0_2 = "acdq.wrappers"  # the key of the normalisers among a run's weights
_PART = "state_dict()"  # in a place of acdq 0.3, what leads to one key of a declared state


def upgraded_episode(env: Env, saved: dict[str, Any]) -> dict[str, Any]:
    """Convert a saved episode to today's `History` format. This may overwrite `env`'s state."""
    if env.stock or "saves_layers" in saved:
        return saved
    carried = [upgraded_state(env, state) for state in saved.get("carried", [{}, {}])]
    if "statistics" in saved:
        carried = [state_of_0_2(env, state) for state in saved["statistics"]]
    # acdq 0.3 had checksums of more things, which playing the episode again puts back.
    now = unsaved_state(env)
    shared = vars(shared_by_copies(env.layers))
    unsaved = {name: UNKNOWN for name, checksum in now.items() if checksum == UNKNOWN}
    for name, was in saved.get("unsaved", {}).items():
        if name in now or name in shared:
            unsaved.setdefault(name, was)
    if "unsaved" not in saved and env.traits.remembers and 0 not in env.traits.roles:
        unsaved[env.names[0]] = UNKNOWN  # of the bare task, acdq 0.2 saved only a normaliser
    return saved | {"carried": carried, "unsaved": unsaved}


def upgraded_state(env: Env, saved: LayerData) -> LayerData:
    """Join the parts of each layer's `state_dict`, which acdq 0.3 saved key by key."""
    parts = {place: entry for place, entry in saved.items() if place[1:2] == (_PART,)}
    state = {place: entry for place, entry in saved.items() if place not in parts}
    for index in {place[0] for place in parts}:
        changed = {key: decode(data) for (i, _, key), (_, data) in parts.items() if i == index}
        with suppress(AttributeError, IndexError):  # the wrapper has been edited since
            whole = env.layers[index].state_dict() | changed
            state[index,] = DECLARED, encode(whole, any_size=True) or b""
    return state


def state_of_0_2(env: Env, saved: dict[str, Any]) -> LayerData:
    """Convert the numbers and arrays that acdq 0.2 saved by "layer.attribute" to `LayerData`."""
    env.use_once()
    values: dict[Place, Any] = {}
    for path, value in saved.items():
        index, *keys = path.split(".")
        place: Place = (int(index), *keys)
        values[place] = np.array(*value)[()] if isinstance(value, list) else value
        with suppress(KeyError):
            values[place] = _like(env.layer_state.at(place), values[place])
    env.layer_state.restore({})
    for place, value in values.items():
        with suppress(KeyError):  # the wrapper has been edited since
            assign(env.layers, place, value)
    return env.layer_state.changes()


def _like(example: Any, value: Any) -> Any:
    """Convert a saved array to the type of `example`, if that is a list, a deque or a tensor."""
    if isinstance(example, list | deque) and np.ndim(value):
        items = value.tolist() if value.ndim == 1 else list(value)
        return deque(items, example.maxlen) if isinstance(example, deque) else items
    if hasattr(example, "new_tensor") and value is not None:
        return example.new_tensor(value)
    return value
