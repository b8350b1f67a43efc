"""The error that users see without a traceback, and ways to word it."""

import difflib
import traceback
from collections.abc import Iterable
from pathlib import Path

# What to catch around a user's code. Its sys.exit() must not look like a successful launch.
FAILURES = Exception, SystemExit


class AcdqError(Exception):
    """An error whose message names the cause and what to do about it."""


class DivergedError(AcdqError):
    """The agent's numbers stopped being finite."""


def unknown(
    kind: str, given: str, choices: Iterable[str], elsewhere: Iterable[str] = ()
) -> AcdqError:
    """Return the error for an unknown name. It suggests the nearest in `choices` or `elsewhere`."""
    valid = sorted(choices)
    names = sorted({*valid, *elsewhere})
    same_ending = [name for name in names if name.rpartition(".")[2] == given.rpartition(".")[2]]
    nearest = same_ending or difflib.get_close_matches(given.lower(), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return AcdqError(f"unknown {kind} '{given}'.{hint} Choose from: {', '.join(valid)}.")


def describe(error: BaseException) -> str:
    """Return an exception in one line: its text, after its type unless it is an `AcdqError`."""
    text = " ".join(str(error).split())
    if isinstance(error, AcdqError):
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def where(error: BaseException) -> str:
    """Return " (FILE, line N)" for the place in a task's or agent's code that led to an error.

    That is the innermost call in the user's own files, or else in a library other than Gymnasium.
    The result is "" if there is no such call.
    """
    python = Path(traceback.__file__).parent
    users, libraries = [], []
    for frame in traceback.extract_tb(error.__traceback__):
        file = Path(frame.filename)
        if file.is_relative_to(Path(__file__).parent) or frame.filename.startswith("<frozen"):
            continue
        if "site-packages" in file.parts:
            libraries += [] if "gymnasium" in file.parts else [frame]
        elif not file.is_relative_to(python):
            users.append(frame)
    if found := users or libraries:
        return f" ({found[-1].filename}, line {found[-1].lineno})"
    return where(error.__context__) if error.__context__ else ""
