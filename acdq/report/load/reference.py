"""`--reference FILE[,KEY=VALUE]`: giving each published curve its name and its task."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from acdq.errors import AcdqError
from acdq.report.groups import grouped
from acdq.report.load import published, sheets
from acdq.report.load.published import PublishedCurve
from acdq.report.load.study import Study
from acdq.report.load.task_lookup import find_tasks, tasks_named
from acdq.report.text import folded, naming, plain, printable

_OPTION = re.compile(r",(name|task|metric|repeat)=")
# What a file or a folder may be called without naming a task or an algorithm.
_UNINFORMATIVE = re.compile(r"(?i)(seed|run|monitor|progress|eval|results?|logs?|csv|[\W\d_])*")


def add_published(arguments: Sequence[str | Path], study: Study, notes: list[str]) -> None:
    """Give each task its published curves. What the user should know is appended to `notes`.

    The curves that several files have for one name and task become seeds of one curve.
    """
    curves = [curve for argument in arguments for curve in _read(str(argument), study, notes)]
    alike = grouped(curves, lambda c: (plain(c.task), folded(c.name), c.is_training))
    for first, *others in alike.values():
        seeds = [seed for curve in (first, *others) for seed in curve.seeds]
        curve = replace(first, seeds=seeds, spread=None if others else first.spread)
        for task in tasks_named(study, curve.task):
            task.published.append(curve)


def _read(argument: str, study: Study, notes: list[str]) -> list[PublishedCurve]:
    """Return the curves of one `--reference`, with their steps divided by its `repeat` option."""
    typed, *words = _OPTION.split(argument)
    path, options = Path(typed).expanduser(), dict(zip(words[::2], words[1::2], strict=True))
    repeat = sheets.number(options.get("repeat", "1"), ".")
    if not repeat or repeat < 0:
        raise AcdqError(f"--reference {argument}: repeat must be a number above zero.")
    if "=" in typed and not path.exists():
        raise AcdqError(f"--reference {argument}: the options are name, task, metric and repeat.")
    if not (files := sorted(path.rglob("*.csv")) if path.is_dir() else [path]):
        raise AcdqError(f"{path} holds no CSV file.")

    curves, guessed = [], []
    # As in Stable-Baselines3, the Monitor files of one folder are one run.
    for run in grouped(files, lambda f: f.parent if published.monitor_header(f) else f).values():
        task, name = _named_by_path(run[0], study)
        for curve in _curves_in(run, options, task or run[0].stem, study, notes):
            if not (curve.task or task or path.is_dir()):
                raise AcdqError(f"{path} names no task of these runs. Add ,task=NAME after it.")
            if not (curve.name or name):
                raise AcdqError(f"{run[0]} names no algorithm. Add ,name=NAME after {path}.")
            guessed += [] if curve.name else [name]
            seeds = [(steps / repeat, returns) for steps, returns in curve.seeds]
            own = curve.task or task or run[0].stem
            curves.append(replace(curve, task=own, name=printable(curve.name or name), seeds=seeds))

    named = find_tasks(study, {curve.task for curve in curves}, f"{path} has curves", notes)
    repeating = [t.title for tasks in named.values() for t in tasks if t.fact("action_repeat")]
    if guessed:
        notes.append(
            f"The curves in {path} are called {naming('{}', guessed)}, after its path. "
            "To change that, add ,name=NAME."
        )
    if repeating and "repeat" not in options:
        notes.append(
            f"The steps in {path} were taken as those of the agent, which repeats its actions on "
            f"{naming('{}', sorted(repeating))}. If they count the simulator's, add ,repeat=N "
            "after the file's name."
        )
    return curves


def _curves_in(
    files: Sequence[Path], options: dict[str, str], task: str, study: Study, notes: list[str]
) -> list[PublishedCurve]:
    """Return the curves in a table or a run's Monitor files, with `task=` and `name=` applied.

    `task` is the default for rows that name no task.
    """

    def has_runs(named: str) -> bool:
        return bool(tasks_named(study, options.get("task") or named or task))

    if published.monitor_header(files[0]):
        curves = [published.read_monitors(files)]
    else:
        curves = list(published.read_table(files[0], options.get("metric"), has_runs, notes))
    for key in ("task", "name"):
        if key in options and len({plain(getattr(curve, key)) for curve in curves}) > 1:
            raise AcdqError(f"{files[0]} has more than one {key}, so {key}= can't stand for all.")
    return [
        replace(c, task=options.get("task", c.task), name=options.get("name", c.name))
        for c in curves
    ]


def _named_by_path(file: Path, study: Study) -> tuple[str, str]:
    """Return the task and the algorithm in a path such as sac/Hopper-v4.csv. Either may be ""."""
    parts = [file.stem, *(parent.name for parent in file.absolute().parents[:3])]
    words = [word.strip("_-. ") for part in parts for word in re.split(r"([^\W_]+-v\d+)", part)]
    words = [word for word in words if not _UNINFORMATIVE.fullmatch(word)]
    tasks = [word for word in words if tasks_named(study, word) or re.search(r"-v\d+$", word)]
    return next(iter(tasks), ""), next((word for word in words if word not in tasks), "")
