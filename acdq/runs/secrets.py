"""Keeping the values of environment variables out of a run's files.

A file holds the reference `${oc.env:NAME}` in place of the value, and the process that reads the
file looks the value up in its own environment.
"""

import os
import re
from collections.abc import Callable, Iterable
from typing import Any

from acdq.errors import AcdqError
from acdq.runs.setting import digest

_REFERENCE = re.compile(r"\$\{oc\.env:(\w+)\}")
_SECRET_NAME = re.compile(
    r"SECRET|PASSWORD|PASSWD|CREDENTIAL|(TOKEN|APIKEY|(^|_)(KEY|PASS|PAT|AUTH))$", re.IGNORECASE
)
_SHORTEST_SECRET = 6  # a shorter value would be found in texts that have nothing to do with it
_HARMLESS = re.compile(r"[A-Za-z]{1,15}|[-+.\de]{1,15}")  # a word or a number


def secret_variables() -> list[str]:
    """Return the names of the environment variables that are named like secrets."""
    names = filter(_SECRET_NAME.search, os.environ)
    return [name for name in names if len(os.environ[name]) >= _SHORTEST_SECRET]


def possible_secrets() -> list[str]:
    """Return those variables, and all others whose value is not short, a word, a number or a path.

    Most of these are harmless. So they are never kept out of a run's settings, which say what was
    run, but only out of what else a sweep stores.
    """
    others = (
        name
        for name, value in os.environ.items()
        if len(value) >= _SHORTEST_SECRET and not _HARMLESS.fullmatch(value) and not _is_path(value)
    )
    return sorted({*secret_variables(), *others})


def _is_path(value: str) -> bool:
    """Return whether a value is an existing absolute path, or a list that has one, as PATH is."""
    parts = value.split(os.pathsep)
    return any(part.startswith(os.sep) and os.access(part, os.F_OK) for part in parts)


def conceal(data: Any, variables: Iterable[str] | None = None) -> Any:
    """Return `data` with references in place of these variables' values, by default the secrets."""
    names = secret_variables() if variables is None else variables
    return _replacing_values(data, names, lambda name: f"${{oc.env:{name}}}")


def mask(data: Any) -> Any:
    """Return `data` with a hash in place of each secret, so that two values stay distinct."""

    def hashed(name: str) -> str:
        return f"<{name} {digest({name: os.environ[name]})[:6]}>"

    return _replacing_values(data, secret_variables(), hashed)


def reveal(data: Any) -> Any:
    """Return `data` with this environment's values in place of the references."""

    def value(reference: re.Match[str]) -> str:
        if reference[1] not in os.environ:
            raise AcdqError(
                f"the run needs the environment variable {reference[1]}, whose value is not "
                "stored with it. Set it and try again."
            )
        return os.environ[reference[1]]

    return each_text(data, lambda text: _REFERENCE.sub(value, text))


def _replacing_values(data: Any, variables: Iterable[str], stand_in: Callable[[str], str]) -> Any:
    names = {os.environ[name]: name for name in sorted(variables) if os.environ.get(name)}
    if not names:
        return data
    values = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(f"{_REFERENCE.pattern}|{values}")  # a reference is passed over whole

    def replacement(found: re.Match[str]) -> str:
        return stand_in(names[found[0]]) if found[0] in names else found[0]

    return each_text(data, lambda text: pattern.sub(replacement, text))


def each_text(data: Any, change: Callable[[str], str]) -> Any:
    """Return nested dicts and lists with `change` applied to each text value."""
    if isinstance(data, dict):
        return {key: each_text(value, change) for key, value in data.items()}
    if isinstance(data, list):
        return [each_text(item, change) for item in data]
    return change(data) if isinstance(data, str) else data
