"""Sentences about many runs at once, for the launcher, `acdq status` and the dashboards."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from acdq.runs.warnings import RunWarning

# Texts that name a step may differ in every run, so only this many of each kind are shown.
_TEXTS_PER_KIND = 3


def count_runs(count: int) -> str:
    """Return "1 run" or "2 runs"."""
    return "1 run" if count == 1 else f"{count} runs"


def describe_warnings(warnings_by_run: Mapping[str, Iterable[RunWarning]]) -> list[str]:
    """Return a line for each distinct warning, however many of the named runs share it."""
    kinds: dict[tuple[str, tuple[str, ...]], dict[str, list[str]]] = defaultdict(dict)
    for run, warnings in warnings_by_run.items():
        for warning in warnings:
            kinds[warning.kind, warning.figures].setdefault(warning.text, []).append(run)

    lines = []
    for (kind, figures), runs_by_text in kinds.items():
        commonest_first = sorted(runs_by_text.items(), key=lambda item: -len(item[1]))
        for text, runs in commonest_first[:_TEXTS_PER_KIND]:
            subject = runs[0] if len(runs) == 1 else count_runs(len(runs))
            line = f"Warning ({kind}) on {subject}: {text}."
            if figures:
                line += f" Don't trust {', '.join(figures)}."
            lines.append(line)
        if others := {run for _, runs in commonest_first[_TEXTS_PER_KIND:] for run in runs}:
            rest = count_runs(len(others))
            lines.append(f"Warning ({kind}) on {rest} more: `acdq status --json` has the texts.")
    return lines
