"""`hydra.job.env_set` and `${oc.env:…}`: what of the user's environment a run's files may hold."""

import os
import re
from collections.abc import Iterator
from typing import Any

from acdq.config import SECTIONS
from acdq.runs.folder import Data
from acdq.runs.secrets import conceal, possible_secrets, secret_variables
from acdq.schema import flat


def variables_read(value: Any) -> set[str]:
    """Return the environment variables that a value's interpolations name."""
    return set(re.findall(r"\$\{\s*oc\.env:\s*(\w+)", str(value)))


def with_references(written: Data, early: dict[str, str], late: dict[str, str]) -> dict[str, str]:
    """Return the `env_set` to store, which refers to the user's variables and holds none of them.

    `written` is unresolved. `early` was resolved in the user's environment, where that was
    possible, and `late` with `early` set on top of it.
    """
    stored = {}
    for name, value in late.items():
        read = variables_read(written[name])
        if read & late.keys():  # as in PATH=${oc.env:PATH}:more, to which `late` has added twice
            value = early.get(name, value)
        stored[name] = conceal(value, read)
    return stored


def callbacks_with_references(written: Data, resolved: Data) -> Data:
    """Return the `hydra.callbacks` to store, without the possible secrets that they read."""
    return conceal(resolved, variables_read(written) & {*possible_secrets()})


def notes_on_stored_values(data: Data, env_set: Data) -> Iterator[str]:
    """Yield a note for each key that puts a text from the environment in the run's files.

    It may be read with `${oc.env:…}`, or have been filled in by the user's shell.
    """
    concealed = set(secret_variables())
    suspects = set(possible_secrets()) - concealed
    for key, value in flat(data).items():
        if key.partition(".")[0] not in SECTIONS and key != "cluster.setup":
            continue
        read = {name for name in variables_read(value) - concealed if not _is_number(name)}
        for name in sorted(read | _held_by(value, suspects)):
            yield (
                f"{key} stores the value of ${name} with the run. If that is a secret, let "
                "your code read it from the environment."
            )
    for key, value in env_set.items():
        for name in sorted(_held_by(value, suspects)):
            yield (
                f"hydra.job.env_set.{key} stores the value of ${name} with the run. If that is a "
                f"secret, write '${{oc.env:{name}}}' in its place."
            )


def _is_number(variable: str) -> bool:
    return bool(re.fullmatch(r"[-+.\de]*", os.environ.get(variable, "")))


def _held_by(value: Any, variables: set[str]) -> set[str]:
    """Return the variables whose values occur in a config's value."""
    text = str(value)
    return {name for name in variables if os.environ[name] in text}
