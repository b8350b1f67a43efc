"""`acdq report`: a folder of runs in; a page, figures and tables out."""

from collections.abc import Sequence
from pathlib import Path

from acdq.report.load.filters import select
from acdq.report.load.records import read_runs
from acdq.report.load.study import arrange
from acdq.report.render import figures, output, page
from acdq.report.render.terminal import print_summary
from acdq.report.sections import inventory
from acdq.report.sections.bandit import bandit_sections
from acdq.report.sections.deep import deep_sections
from acdq.report.sections.tabular import grid_sections

_PAGE = "index.html"


def write_report(directory: Path, filters: Sequence[str] = (), to: Path | None = None) -> Path:
    """Write the report to `to` or `directory`/report, print its summary, and return the page."""
    runs, unreadable = read_runs(directory)
    runs = select(runs, filters)
    folder = to or directory / "report"
    output.claim(folder, [_PAGE])  # a folder that won't do is refused before the long part

    study = arrange(runs, unreadable)
    with figures.look():
        sections = [
            *inventory.left_out_sections(study),
            *deep_sections(study.tasks["deep"]),
            *grid_sections(study.tasks["tabular"]),
            *bandit_sections(study.tasks["bandit"]),
            *inventory.provenance_sections(study),
        ]
    census = inventory.census(study)

    files = {}
    for section in sections:
        for chart in section.charts:
            files[f"{chart.name}.png"] = chart.png
            files[f"{chart.name}.pdf"] = chart.pdf
        for table in section.tables:
            files[f"{table.name}.csv"] = table.csv().encode()
            files[f"{table.name}.tex"] = table.latex().encode()
    files[_PAGE] = page.html(directory.resolve().name, filters, census, sections)
    output.publish(folder, files)
    print_summary(sections, census, folder / _PAGE)
    return folder / _PAGE
