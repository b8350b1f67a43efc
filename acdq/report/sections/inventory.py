"""What went into the report, and what did not."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from acdq.report.load.study import Study, methods_of
from acdq.report.render.section import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.text import counted, show
from acdq.runs.folder import Data

_SHORT_TABLE = 12  # rows


def census(study: Study) -> str:
    statuses = Counter(each.status for each in study.left_out)
    used = f"scored as if they had ended at step {study.at:,}" if study.at else "finished"
    counts = [f"{len(study.used):,} {used}", *(f"{n:,} {name}" for name, n in statuses.items())]
    return f"{counted(len(study.used) + len(study.left_out), 'run')}: {', '.join(counts)}."


def cautions(directory: Path) -> list[str]:
    if not (directory / "search.json").exists():
        return []
    return [
        "Caution: these are the runs of a search. The best scores were chosen on these seeds, so "
        "they are too high. best.yaml has the command that tests the winner on new seeds."
    ]


def left_out_sections(study: Study) -> Iterator[Section]:
    if rows := [[each.folder.name, each.status, each.reason] for each in study.left_out]:
        note = "None of these is in a final score, a mean or a comparison."
        title, columns = f"{counted(len(rows), 'run')} left out", ["Run", "Status", "Why"]
        table = Table("left-out", title, note, columns, rows, len(rows) > _SHORT_TABLE)
        yield Section("left-out", "Left out", parts=[table], printed=[table])


def provenance_sections(study: Study) -> Iterator[Section]:
    if not study.used:
        return
    section = Section("runs", "Runs and settings", parts=[_settings(study), _runs(study)])
    versions = {show(run.versions.get("code")) for run in study.used}
    if len(versions) > 1:
        section.findings = [f"The scored runs come from {len(versions)} versions of the code."]
    if notes := [[run.folder.name, note] for run in study.used for note in run.notes]:
        folded = len(notes) > _SHORT_TABLE
        section.parts.append(
            Table("notes", "Notes by the runs", "", ["Run", "Note"], notes, folded)
        )
    yield section


def _settings(study: Study) -> Table:
    def spelt(settings: Data) -> str:
        return " ".join(f"{key}={show(value)}" for key, value in sorted(settings.items()))

    rows = []
    for tasks in study.tasks.values():
        rows += [[method.label, spelt(method.settings)] for method in methods_of(tasks)]
        rows += [[task.title, spelt(task.settings)] for task in tasks]
    note = "A label shows only what tells it from the others."
    return Table("settings", "What each label means", note, ["Label", "Settings"], rows, True)


def _runs(study: Study) -> Table:
    rows: list[list[Cell]] = [
        [run.folder.name, task.title, s.method.label, run.seed, show(run.versions.get("code"))]
        for tasks in study.tasks.values()
        for task in tasks
        for s in task.compared
        for run in (result.run for result in s.results)
    ]
    columns = ["Run", "Environment", "Setting", "Seed", "Code"]
    return Table("runs", counted(len(rows), "scored run"), "", columns, rows, True)
