"""`acdq report`: a folder of runs in; a page, figures and tables out."""

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2

from acdq.report import figures, inventory, output
from acdq.report.bandit import bandit_sections
from acdq.report.deep import deep_sections
from acdq.report.filters import select
from acdq.report.grid import grid_sections
from acdq.report.records import read_runs
from acdq.report.sections import Section
from acdq.report.study import arrange
from acdq.report.terminal import print_summary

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
    files[_PAGE] = _page(directory.resolve().name, filters, census, sections)
    output.publish(folder, files)
    print_summary(sections, census, folder / _PAGE)
    return folder / _PAGE


def _page(title: str, filters: Sequence[str], census: str, sections: Sequence[Section]) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("acdq.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.get_template("page.html")
    page = template.render(title=title, filters=filters, census=census, sections=sections)
    return page.encode(errors="replace")
