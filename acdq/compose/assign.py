"""Applying one override to a config that is plain data, as Hydra would apply it.

Where Hydra insists on the right one of `key=`, `+key=` and `++key=`, this is more forgiving.
"""

import copy
import re
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from acdq.compose.overrides import FREE_FORM
from acdq.errors import AcdqError, describe
from acdq.runs.folder import Data


def assigned(data: Data, prefix: str, key: str, value: Any) -> Data | None:
    """Return `data` with a dotted key set or deleted, or None if it lacks the key and can't add it.

    `data` itself stays as it is, and the result shares the sections that didn't change.
    """
    *parents, last = key.split(".")
    result = copy.copy(data)
    node: Any = result
    for depth, part in enumerate(parents):
        index = _index_in(node, part)
        if index is not None and isinstance(node[index], dict | list):
            child = copy.copy(node[index])
        elif _may_add(prefix, key, depth) and (index is not None or isinstance(node, dict)):
            child = {}
        else:
            return None
        node[part if index is None else index] = child
        node = child

    index = _index_in(node, last)
    if index is None:
        if not (isinstance(node, dict) and _may_add(prefix, key, len(parents))):
            return None
        if prefix == "~":
            return data
        node[last] = value
    elif prefix == "~":
        if value not in (None, node[index]) and "${" not in str(node[index]):
            raise AcdqError(f"~{key}={value}: its value is {node[index]}. Use ~{key} to delete it.")
        del node[index]
    elif isinstance(value, dict) and isinstance(node[index], dict):
        node[index] = _merged(node[index], value, key)
    else:
        node[index] = value
    return result


def _may_add(prefix: str, key: str, depth: int) -> bool:
    """Return whether an override may create the part of its dotted key at this depth."""
    return "+" in prefix or (key.startswith(FREE_FORM) and depth > 1)


def _index_in(node: Any, part: str) -> Any:
    """Return the key or list index that a part of a dotted key means, or None if there is none."""
    if isinstance(node, dict):
        return part if part in node else None
    if re.fullmatch(r"-?\d+", part) and -len(node) <= int(part) < len(node):
        return int(part)
    return None


def _merged(before: Data, given: Data, key: str) -> Any:
    try:
        return OmegaConf.to_container(OmegaConf.merge(before, given))
    except (OmegaConfBaseException, TypeError) as error:
        raise AcdqError(f"can't merge {given} into {key}: {describe(error)}") from None
