"""Applying one override to a config that is plain data, as Hydra would apply it."""

import copy
import re
from typing import Any

from omegaconf import OmegaConf

from acdq.compose.overrides import FREE_FORM, Axis
from acdq.runs.folder import Data


def assign(data: Data, axis: Axis, value: Any) -> bool:
    """Set or delete the axis's key in `data`. Return False if this config has no such key."""
    *parents, last = axis.key.split(".")
    node: Any = data
    for depth, part in enumerate(parents):
        if isinstance(node, dict) and _may_add(axis, depth):
            node.setdefault(part, {})
        if (key := _key_in(node, part)) is None:
            return False
        node = node[key]

    key = _key_in(node, last)
    if key is None:
        if not (isinstance(node, dict) and _may_add(axis, len(parents))):
            return False
        if axis.prefix != "~":
            node[last] = copy.deepcopy(value)
    elif axis.prefix == "~":
        del node[key]
    elif isinstance(value, dict) and isinstance(node[key], dict):
        node[key] = OmegaConf.to_container(OmegaConf.merge(node[key], value))
    else:
        node[key] = copy.deepcopy(value)  # a later override may change an item of it
    return True


def _may_add(axis: Axis, depth: int) -> bool:
    """Return whether the part of the key at this depth is made where it is missing."""
    return "+" in axis.prefix or (axis.key.startswith(FREE_FORM) and depth > 1)


def _key_in(node: Any, part: str) -> str | int | None:
    """Return the key or list index that a part of a dotted key means, if `node` has it."""
    if isinstance(node, dict):
        return part if part in node else None
    if isinstance(node, list) and re.fullmatch(r"-?\d+", part):
        return int(part) if -len(node) <= int(part) < len(node) else None
    return None
