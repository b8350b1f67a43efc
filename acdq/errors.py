"""The error that users see without a traceback."""

import difflib
from collections.abc import Iterable


class AcdqError(Exception):
    """A fault whose message says all: the cause, and what to do about it."""


def unknown(kind: str, given: str, choices: Iterable[str]) -> AcdqError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    valid = sorted(choices)
    nearest = difflib.get_close_matches(given.lower(), valid, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return AcdqError(f"unknown {kind} '{given}'.{hint} Choose from: {', '.join(valid)}.")
