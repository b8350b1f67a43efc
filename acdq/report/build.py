"""`acdq report`: a folder of runs in; a page, figures and tables out."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from acdq.report.load.records import read_runs
from acdq.report.load.reference import PublishedCurve, match, read_reference
from acdq.report.load.scores import parse_step
from acdq.report.load.study import Study, TaskResults, arrange
from acdq.report.load.style import Style, read_style
from acdq.report.render import figures, output, page, palette, starter
from acdq.report.render.section import Section
from acdq.report.render.terminal import print_summary
from acdq.report.sections import inventory, scores, tasks
from acdq.report.sections.bandit import bandit_sections
from acdq.report.sections.pooled import pooled_sections

_PAGE = "index.html"


def write_report(
    directory: Path,
    filters: Sequence[str] = (),
    to: Path | None = None,
    at: str | int | None = None,
    style: Path | None = None,
    reference: Path | None = None,
) -> Path:
    """Write the report to `to` or `directory`/report, print its summary, and return the page.

    `at` is the step at which to score every run, `style` a YAML file of names, colours and sizes,
    and `reference` a CSV file of published curves.
    """
    notes = inventory.cautions(directory)
    step = None if at is None else parse_step(at)
    look = read_style(Path(style), notes) if style else Style()
    published = read_reference(Path(reference), notes) if reference else []

    study = arrange(*read_runs(directory), filters, step)
    beside = match(published, study, Path(reference), notes) if reference else {}
    notes += inventory.version_notes(study)
    for methods in study.all_methods.values():
        palette.paint(methods)
    names = _names(study)
    starter_text = starter.starter(study, look)
    look.apply(study)
    folder = to or directory / "report"
    output.claim(folder, [_PAGE])  # a folder that won't do is refused before the long part

    with figures.look(look.size.font):
        sections = list(_sections(study, look, beside))
        charts = [chart for section in sections for chart in section.charts]
        names += [text.get_text() for chart in charts for text in figures.texts(chart)]
        notes += look.unmatched(names, [chart.name for chart in charts])
        for section in sections:
            section.charts = [chart for chart in section.charts if look.draws(chart.name)]
        files = _files(sections, look)
        leading = [section.charts[0] for section in sections if section.charts]
        narrow = {chart.name: png for chart in leading if (png := figures.narrow_png(chart))}
    sections = [each for each in sections if each.paragraphs or each.charts or each.tables]
    census = inventory.census(study)
    title = directory.resolve().name
    files[_PAGE] = page.html(title, filters, census, notes, sections, files, narrow)
    output.publish(folder, files)
    notes += starter.write(folder, starter_text, Path(style) if style else None)
    print_summary(sections, [*notes, census], folder / _PAGE)
    return folder / _PAGE


def _names(study: Study) -> list[str]:
    """Return the names of the tasks, settings and algorithms, which a style can change."""
    methods = [method for family in study.all_methods.values() for method in family]
    titles = [task.title for task in study.all_tasks]
    return [*titles, *(name for method in methods for name in (method.label, method.head))]


def _sections(
    study: Study, style: Style, published: Mapping[TaskResults, Sequence[PublishedCurve]]
) -> Iterator[Section]:
    """Yield the sections in the page's order: the conclusions, and then the tables behind them."""
    yield from pooled_sections(study.tasks["deep"])
    for family in ("deep", "tabular"):
        for task in study.tasks[family]:
            yield tasks.task_section(task, style.smoothing, published.get(task, ()))
        yield from tasks.sweeps_of_tasks(family, study.tasks[family])
    yield from bandit_sections(study.tasks["bandit"])
    yield from scores.deep_scores(study.tasks["deep"])
    yield from scores.tabular_scores(study.tasks["tabular"])
    yield from inventory.left_out_sections(study)
    yield from inventory.provenance_sections(study)


def _files(sections: Sequence[Section], style: Style) -> dict[str, bytes]:
    """Return the figures' and tables' files. A figure and a table of one name share its CSV."""
    files: dict[str, bytes] = {}
    for section in sections:
        for chart in section.charts:
            files |= figures.files(chart, style)
        for table in section.tables:
            files[f"{table.name}.csv"] = table.csv().encode()
            files[f"{table.name}.tex"] = table.latex().encode()
    return files
