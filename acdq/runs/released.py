"""Reading the records of acdq 0.1 and 0.2, which lack some of today's keys.

They kept warnings and failures as text alone, and the texts below are all that they could write.
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from acdq.runs.setting import digest
from acdq.runs.warnings import START_BIAS, VISITED_BIAS, RunWarning

# A part of a note's text, the kind of warning that it becomes, and the metrics that it spoils.
_NOTES = (
    ("cut short and eval/bias off", "no_true_value", START_BIAS),
    ("both biases are off", "no_true_value", START_BIAS + VISITED_BIAS),
    ("true values in eval/visited_bias are cut short", "no_true_value", VISITED_BIAS),
    ("so near 1 that true values are cut short", "no_true_value", START_BIAS + VISITED_BIAS),
)
_DIVERGED = re.compile(
    r"(the agent's action|(train|eval|estimator)/.+) became .+ at step \d+", re.S
)


def warning_from_note(text: str) -> RunWarning:
    """Convert a note, which is how earlier releases stored a warning, to a `RunWarning`."""
    for part, kind, figures in _NOTES:
        if part in text:
            return RunWarning(kind, text, figures)
    return RunWarning("note", text)


def says_it_diverged(error: str) -> bool:
    """Return whether this error message says that a run's numbers became NaN or infinite."""
    return _DIVERGED.fullmatch(error) is not None


def known_ignored(
    runs: Iterable[tuple[Mapping[str, Any], Collection[str]]],
) -> Callable[[Mapping[str, Any]], frozenset[str]]:
    """Return a function that gives the keys that runs with given settings are known to ignore.

    `runs` holds (settings, ignored keys) pairs. acdq 0.1 recorded no ignored keys, so its runs
    borrow those of a later run with identical settings. Without such a run, no key is ignored.
    """
    known = {digest(settings): frozenset(ignored) for settings, ignored in runs if ignored}
    return lambda settings: known.get(digest(settings), frozenset())
