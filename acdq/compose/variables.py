"""The environment variables that a run sets (`hydra.job.env_set`) and reads (`${oc.env:…}`)."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

from acdq.config import SECTIONS
from acdq.runs.folder import Data
from acdq.runs.secrets import possible_secrets, reveal, secret_variables
from acdq.schema import flat


def variables_in(data: Data) -> dict[str, str]:
    """Return the environment variables that a run's config sets, with `${oc.env:…}` filled in."""
    return reveal(stored_variables(data))


def stored_variables(data: Data) -> dict[str, str]:
    """Return the `env_set` of a run's config, which may refer to the user's own variables."""
    return data.get("hydra", {}).get("job", {}).get("env_set", {})


def variables_read(value: Any) -> set[str]:
    """Return the environment variables that a value's interpolations name."""
    return set(re.findall(r"\$\{\s*oc\.env:\s*(\w+)", str(value)))


def stored_texts(data: Data, env_set: Data) -> set[tuple[str, str]]:
    """Return the key and text of each unresolved setting where a user might put a secret."""
    values = flat({section: data.get(section) for section in SECTIONS})
    values |= flat(env_set, "hydra.job.env_set.")
    if isinstance(cluster := data.get("cluster"), dict):
        values["cluster.setup"] = cluster.get("setup")
    return {(key, str(value)) for key, value in values.items()}


def notes_on_stored_texts(texts: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Yield a note for each key that would store an environment variable's value in a run's files.

    The value may come from `${oc.env:…}`, or have been filled in by the user's shell.
    """
    concealed = set(secret_variables())
    suspects = {name: os.environ[name] for name in set(possible_secrets()) - concealed}
    for key, text in sorted(texts):
        names = {name for name, value in suspects.items() if value in text}
        if key.startswith("hydra."):
            advice = "write '${oc.env:NAME}' in its place"
        else:
            advice = "let your code read it from the environment"
            names |= {name for name in variables_read(text) - concealed if not _is_number(name)}
        for name in sorted(names):
            yield (
                f"{key} stores the value of ${name} with the run. If that is a secret, "
                f"{advice.replace('NAME', name)}."
            )


def _is_number(variable: str) -> bool:
    return bool(re.fullmatch(r"[-+.\de]*", os.environ.get(variable, "")))
