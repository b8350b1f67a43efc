"""Reading the wrappers' state as acdq 0.2 saved it: numbers and arrays by "layer.attribute"."""

from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from acdq.envs.attributes import assign
from acdq.envs.gym import Env
from acdq.envs.memory import Place, State


def converted(env: Env, saved: dict[str, Any]) -> State:
    """Return the state in today's form. That overwrites the state of `env`."""
    env.use_once()
    values: dict[Place, Any] = {}
    for path, value in saved.items():
        index, *keys = path.split(".")
        place: Place = (int(index), *keys)
        values[place] = np.array(*value)[()] if isinstance(value, list) else value
        with suppress(KeyError):
            values[place] = _like(env.memory.at(place), values[place])
    used = env.memory.changes()
    env.restore({place: used[place] for place in used if not env.memory.made(place)})
    for place, value in values.items():
        with suppress(KeyError):  # the wrapper has been edited since
            assign(env.layers, place, value)
    return env.memory.changes()


def _like(example: Any, value: Any) -> Any:
    """Return a saved array as the list, deque or tensor that its wrapper keeps."""
    if isinstance(example, list | deque) and np.ndim(value):
        items = value.tolist() if value.ndim == 1 else list(value)
        return deque(items, example.maxlen) if isinstance(example, deque) else items
    if hasattr(example, "new_tensor") and value is not None:
        return example.new_tensor(value)
    return value
