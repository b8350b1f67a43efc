"""Runs as pandas DataFrames, for notebooks."""

import warnings
from pathlib import Path

import pandas as pd

from acdq.errors import AcdqError
from acdq.report.load.filters import select
from acdq.report.load.records import LoadedRun, read_lines, read_runs
from acdq.report.text import show
from acdq.runs.folder import Data


def load_runs(directory: str | Path, *filters: str) -> pd.DataFrame:
    """One row a run: its status, settings and, once it has finished, its summary.

    Filters are those of `acdq report`: `load_runs("runs", "env=ant", "seed=0-4")`.
    A run whose run.json can't be read has the status "unreadable", and the reason in `error`.
    """
    runs, unreadable = read_runs(Path(directory).expanduser())
    rows = [
        _columns(run)
        | {"step": run.step, "error": run.error}
        | (run.summary if run.status == "finished" else {})
        for run in select(runs, filters)
    ]
    rows += [{"run": u.folder.name, "status": u.status, "error": u.reason} for u in unreadable]
    return pd.DataFrame(rows)


def load_metrics(directory: str | Path, *filters: str) -> pd.DataFrame:
    """One row a logged line, with its run's status and settings; NaN where a line lacks a metric.

    Unfinished runs are included unless you pass "status=finished". Unreadable ones give a warning.
    """
    runs, unreadable = read_runs(Path(directory).expanduser())
    runs = select(runs, filters)
    problems = [each.reason for each in unreadable]
    logs = [pd.DataFrame({"run": pd.Series(dtype=str), "step": pd.Series(dtype=int)})]
    for run in runs:
        try:
            if lines := read_lines(run):
                logs.append(pd.DataFrame(lines).assign(run=run.folder.name))
        except AcdqError as error:
            problems.append(str(error))
    for problem in problems:
        warnings.warn(f"left out a run: {problem}", stacklevel=2)
    metrics = pd.concat(logs, ignore_index=True)
    return metrics.merge(pd.DataFrame(map(_columns, runs)), on="run") if runs else metrics


def _columns(run: LoadedRun) -> Data:
    """Lists become text, so that every column can be grouped by."""
    return {"run": run.folder.name} | {
        key: show(value) if isinstance(value, list | dict) else value
        for key, value in run.fields.items()
    }
