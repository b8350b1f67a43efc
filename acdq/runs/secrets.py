"""Keeping secrets out of a run's files.

A secret is the value of an environment variable whose name says so, such as HF_TOKEN. A config
holds the reference `${oc.env:NAME}` in its place, which the process that reads the config looks
up in its own environment. Text that is only for people, such as an error, is masked.
"""

import os
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any

from acdq.errors import AcdqError
from acdq.runs.setting import digest

_REFERENCE = re.compile(r"\$\{oc\.env:(\w+)\}")
_SECRET_NAME = re.compile(
    r"SECRET|PASSWORD|PASSWD|CREDENTIAL|(TOKEN|(API|ACCESS|PRIVATE)_?KEY|(^|_)(PASS|PAT|AUTH))$"
)
_ASSIGNMENT = re.compile(r"""\b([A-Z][A-Z\d_]*)\\?=["']?([^\s"'<$,;\]}]+)""")
_URL_PASSWORD = re.compile(r"://[^\s/:@]*:([^\s/@<$]+)@")


def _is_secret(name: str, value: str) -> bool:
    """Return whether a variable holds a secret, going by its name."""
    if len(value) < 6:  # it would be found in texts that have nothing to do with it
        return False
    if name.upper().rpartition("_")[2] == "KEY" and not _SECRET_NAME.search(name.upper()):
        # Such a key may be a dictionary's, as in GOAL_KEY=desired_goal. A secret one is generated.
        return len(value) > 24 or sum(map(str.isdigit, value)) > 3
    return bool(_SECRET_NAME.search(name.upper()) or _URL_PASSWORD.search(value))


def secret_variables() -> list[str]:
    """Return the names of the environment variables that hold secrets."""
    return [name for name, value in os.environ.items() if _is_secret(name, value)]


def possible_secrets() -> list[str]:
    """Return the names of secret variables, and of all with a long value of letters and digits.

    Most of these are harmless, so a run's settings and its command are never rewritten for them.
    """
    user_names = os.environ.get("USER"), os.environ.get("LOGNAME")
    others = (
        name
        for name, value in os.environ.items()
        if len(value) >= 8 and re.search(r"\d", value) and re.search("[A-Za-z]{2}", value)
        if not value.startswith(os.sep) and value not in user_names
    )
    return sorted({*secret_variables(), *others})


def variable_held(pickled: bytes, texts: Collection[str], spelt_out: str) -> str | None:
    """Return the name of a possibly secret variable whose value a pickled class holds, or None.

    A value that is only a possible secret counts if it is among the class's `texts`, unless it is
    `spelt_out` in the source, or is part of a path, as the name of a user or a host often is.
    """
    paths = [text for text in texts if os.sep in text and "://" not in text]
    for name in possible_secrets():
        value = os.environ[name]
        if _is_secret(name, value) and os.fsencode(value) in pickled:
            return name
        in_a_path = any(value in path and value != path for path in paths)
        if any(value in text for text in texts) and value not in spelt_out and not in_a_path:
            return name
    return None


def conceal(data: Any, variables: Iterable[str] | None = None) -> Any:
    """Return `data` with `${oc.env:NAME}` for the values of `variables`, by default the secrets."""
    names = secret_variables() if variables is None else variables
    return _replacing_values(data, names, lambda name: f"${{oc.env:{name}}}")


def reveal(data: Any) -> Any:
    """Return `data` with each `${oc.env:NAME}` replaced by its value. Raise if one is unset."""

    def value(reference: re.Match[str]) -> str:
        if reference[1] not in os.environ:
            raise AcdqError(
                f"the run needs the environment variable {reference[1]}, whose value is not "
                "stored with it. Set it and try again."
            )
        return os.environ[reference[1]]

    return each_text(data, lambda text: _REFERENCE.sub(value, text))


def mask(data: Any) -> Any:
    """Return a text, or nested texts, with a label such as `<HF_TOKEN 1a2b3c>` for each secret.

    That includes secrets which this process's environment lacks but the text gives away, as
    `export HF_TOKEN=…` and a URL with a password do. The label's hash keeps two values distinct.
    """
    masked = _replacing_values(data, secret_variables(), lambda n: _label(n, os.environ[n]))
    return each_text(masked, _mask_spelt_out_secrets)


def _mask_spelt_out_secrets(text: str) -> str:
    found = [pair for pair in _ASSIGNMENT.findall(text) if _is_secret(*pair)]
    for name, value in found:
        text = text.replace(value, _label(name, value))
    for password in _URL_PASSWORD.findall(text):
        text = text.replace(f":{password}@", f":{_label('password', password)}@")
    return text


def _label(name: str, value: str) -> str:
    return f"<{name} {digest({name: value})[:6]}>"


def _replacing_values(data: Any, variables: Iterable[str], stand_in: Callable[[str], str]) -> Any:
    names = {os.environ[name]: name for name in sorted(variables) if os.environ.get(name)}
    if not names:
        return data
    values = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(f"{_REFERENCE.pattern}|{values}")  # a reference is passed over whole

    def replacement(found: re.Match[str]) -> str:
        return stand_in(names[found[0]]) if found[0] in names else found[0]

    return each_text(data, lambda text: pattern.sub(replacement, text))


def each_text(data: Any, change: Callable[[str], Any]) -> Any:
    """Return nested dicts and lists with `change` applied to each text value."""
    if isinstance(data, dict):
        return {key: each_text(value, change) for key, value in data.items()}
    if isinstance(data, list):
        return [each_text(item, change) for item in data]
    return change(data) if isinstance(data, str) else data
