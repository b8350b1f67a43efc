"""Warnings about a run's results, as data: `warnings` in run.json."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

# The logged figures that rest on a true value, at the start state and over the visited states.
START_BIAS = ("eval/value_true", "eval/bias")
VISITED_BIAS = ("eval/visited_bias",)


@dataclass(frozen=True)
class RunWarning:
    """Something that whoever reads a run's results should know."""

    kind: str  # for programs, such as "inexact_resume"; docs/run-folder.md lists them
    text: str  # for people: one sentence, without its full stop
    figures: tuple[str, ...] = ()  # the metrics that can't be trusted, such as "eval/bias"

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, "text": self.text, "figures": list(self.figures)}


Listener = Callable[[RunWarning], None]
_listeners: list[Listener] = []


def warn(kind: str, text: str, figures: Iterable[str] = ()) -> None:
    """Pass a warning to the innermost `listening` block, or else issue a Python warning.

    It bypasses `logging`, because a user's task may reconfigure that.
    """
    if _listeners:
        _listeners[-1](RunWarning(kind, text, tuple(figures)))
    else:
        warnings.warn(text, stacklevel=2)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Pass every warning that is given within the block to `listener`."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.pop()


def spoiled_figures(run_warnings: Iterable[RunWarning]) -> set[str]:
    """Return the metrics that any of these warnings says can't be trusted."""
    return {figure for warning in run_warnings for figure in warning.figures}
