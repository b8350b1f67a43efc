"""The lists of what went into the report and what did not: `runs`, `settings`, `left-out`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from acdq.report.groups import grouped
from acdq.report.load import released
from acdq.report.load.study import Study, methods_of
from acdq.report.render.page import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.text import counted, show
from acdq.runs.folder import Data

_SHORT_TABLE = 12  # rows; the page collapses a longer table


def census(study: Study) -> str:
    """Return a sentence that counts all the runs by status."""
    statuses = Counter(each.status for each in study.left_out)
    used = f"scored as if they had ended at step {study.at:,}" if study.at else "finished"
    counts = [f"{len(study.used):,} {used}", *(f"{n:,} {name}" for name, n in statuses.items())]
    return f"{counted(len(study.used) + len(study.left_out), 'run')}: {', '.join(counts)}."


def search_notes(directory: Path) -> list[str]:
    """Return a list with a caution if the folder is a search, whose best scores are biased up."""
    if not (directory / "search.json").exists():
        return []
    return [
        "Caution: these are the runs of a search. The best scores were chosen on these seeds, so "
        "they are too high. best.yaml has the command that tests the winner on new seeds."
    ]


def version_notes(study: Study) -> list[str]:
    """Return a list with a note if the scored runs come from several versions of acdq, or []."""
    runs = study.used
    # Among runs whose own files are the same, only acdq can make the digests of code differ.
    alike = grouped((run for run in runs if run.user_files), lambda run: show(run.user_files))
    versions = max(
        len({run.release for run in runs}),
        len(released.digests_by_files(runs).get((), ())),
        *(len({run.code for run in members}) for members in alike.values()),
    )
    return [f"The scored runs come from {versions} versions of acdq."] if versions > 1 else []


def left_out_section(study: Study) -> Section:
    """Return the section that lists the runs without a score. It is empty if there are none."""
    rows = study.left_out
    title = f"{counted(len(rows), 'run')} left out"
    note = "None of these is in a final score, a mean or a comparison."
    table = Table("left-out", title, note, ["Run", "Status", "Why"], rows, len(rows) > _SHORT_TABLE)
    tables = [table] if rows else []
    return Section("left-out", "Left out", tables=tables, printed=tables)


def runs_section(study: Study) -> Section:
    """Return the section that spells out each label, and lists the runs and their warnings."""
    tables = [_settings(study), _runs(study)] if study.used else []
    return Section("runs", "Runs and settings", tables=[*tables, *_warnings(study)])


def _warnings(study: Study) -> Iterator[Table]:
    rows = [
        [run.folder.name, warning.text, warning.kind, " ".join(warning.figures)]
        for setting in study.settings
        for run in setting.runs
        for warning in run.warnings
    ]
    if rows:
        note = "A figure that a warning spoils is withheld for all the seeds of that setting."
        columns = ["Run", "Note", "Kind", "Spoils"]
        collapsed = len(rows) > _SHORT_TABLE
        yield Table("notes", "The runs' warnings", note, columns, rows, collapsed=collapsed)


def _settings(study: Study) -> Table:
    """Return the table of the config values that each method's label and task's title denote."""

    def spelt(settings: Data) -> str:
        return " ".join(f"{key}={show(value)}" for key, value in sorted(settings.items()))

    rows = []
    for tasks in study.tasks.values():
        rows += [[method.label, spelt(method.values)] for method in methods_of(tasks)]
        rows += [[task.title, spelt(task.values)] for task in tasks]
    note = "A label shows only what tells it from the others."
    return Table("settings", "What each label means", note, ["Label", "Settings"], rows)


def _runs(study: Study) -> Table:
    rows: list[list[Cell]] = [
        [run.folder.name, task.title, s.method.label, run.seed, run.code]
        for task in study.all_tasks
        for s in task.settings
        for run in (result.run for result in s.scored)
    ]
    columns = ["Run", "Environment", "Setting", "Seed", "Code"]
    return Table("runs", counted(len(rows), "scored run"), "", columns, rows)
