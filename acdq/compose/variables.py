"""`hydra.job.env_set` and `${oc.env:…}`: what of the user's environment a run's files may hold."""

import os
import re
from collections.abc import Iterator
from typing import Any

from acdq.config import SECTIONS
from acdq.runs.folder import Data
from acdq.runs.secrets import conceal, secret_variables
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


def notes_on_stored_values(data: Data) -> Iterator[str]:
    """Yield a note for each setting that puts a text from the environment in the run's files."""
    for key, value in flat({section: data.get(section) for section in SECTIONS}).items():
        for name in sorted(variables_read(value)):
            is_number = re.fullmatch(r"[-+.\de]*", os.environ.get(name, ""))
            if not is_number and name not in secret_variables():
                yield (
                    f"{key} stores the value of ${name} with the run. If that is a secret, let "
                    "your code read it from the environment."
                )
