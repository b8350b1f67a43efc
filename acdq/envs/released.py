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
    env.restore({})
    for path, value in saved.items():
        index, *keys = path.split(".")
        place: Place = (int(index), *keys)
        now: Any = None
        with suppress(KeyError):
            now = env.memory.at(place)
        if isinstance(value, list):
            value = np.array(*value)[()]
        if isinstance(now, list | deque) and np.ndim(value):
            items = value.tolist() if value.ndim == 1 else list(value)
            value = deque(items, now.maxlen) if isinstance(now, deque) else items
        elif hasattr(now, "new_tensor") and value is not None:
            value = now.new_tensor(value)
        with suppress(KeyError):  # the wrapper has been edited since
            assign(env.layers, place, value)
    return env.memory.changes()
