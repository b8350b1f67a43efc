"""`acdq report`: turning a folder of runs into a page, figures and tables."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from acdq.report.load.arrange import arrange
from acdq.report.load.records import read_runs
from acdq.report.load.reference import add_published
from acdq.report.load.scales import add_scales
from acdq.report.load.scores import parse_step
from acdq.report.load.study import Study
from acdq.report.load.style import Style, read_style
from acdq.report.render import figures, output, page, palette, starter_style
from acdq.report.render.page import Picture, Section
from acdq.report.render.terminal import print_summary
from acdq.report.sections import each_task, run_lists, score_tables
from acdq.report.sections.across_tasks import pooled_sections
from acdq.report.sections.bandit import bandit_section
from acdq.report.sections.quantities import CRITERIA
from acdq.report.sections.results import results_section
from acdq.report.sections.series import Series, put_in_order, series_sections, steps_of
from acdq.runs.series import read_series

_PAGE = "index.html"
# By family, the function that makes the section with the scores on all its tasks.
_FAMILY_SECTIONS = {
    "bandit": bandit_section,
    "deep": score_tables.deep_section,
    "tabular": score_tables.tabular_section,
}


def write_report(
    directory: Path,
    filters: Sequence[str] = (),
    to: Path | None = None,
    at: str | int | None = None,
    style: Path | None = None,
    reference: str | Path | Sequence[str | Path] | None = None,
    scale: Path | None = None,
) -> Path:
    """Write the report to `to` or `directory`/report, print a summary, and return the page's path.

    `at` is the step at which to score every run, `style` a YAML file of names, colours and sizes,
    `reference` one or more CSV files of published curves, and `scale` a CSV file of fixed scales.
    """
    notes = run_lists.search_notes(directory)
    step = None if at is None else parse_step(at)
    styling = read_style(Path(style), notes) if style else Style()

    study = arrange(*read_runs(directory), filters, step)
    references = [reference] if isinstance(reference, str | Path) else reference or []
    add_published(references, study, notes)
    add_scales(Path(scale) if scale else None, study, notes)
    series = read_series(directory)
    put_in_order(series, study)
    notes += run_lists.version_notes(study)
    for methods in study.all_methods.values():
        palette.paint(methods)
    names = _names(study)
    starter_text = starter_style.as_yaml(study, styling)
    styling.apply(study)
    folder = to or directory / "report"
    output.claim(folder, [_PAGE])  # refuse an unusable folder before the slow drawing

    sections = list(_sections(study, styling, series, fixed_scale=bool(scale)))
    files: dict[str, bytes] = {}
    for section in sections:
        names += _render(section, styling, files)
    notes += styling.unmatched(names, [name for section in sections for name in section.drawings])
    sections = [each for each in sections if each.paragraphs or each.pictures or each.tables]
    census = run_lists.census(study)
    title = directory.resolve().name
    files[_PAGE] = page.html(sections, title=title, filters=filters, census=census, notes=notes)
    output.publish(folder, files)
    notes += starter_style.write(folder, starter_text, Path(style) if style else None)
    print_summary(sections, [*notes, census], folder / _PAGE)
    return folder / _PAGE


def _names(study: Study) -> list[str]:
    """Return the names of the tasks, settings and algorithms, which a style can change."""
    methods = [method for family in study.all_methods.values() for method in family]
    titles = [task.title for task in study.all_tasks]
    return [*titles, *(name for method in methods for name in (method.label, method.head))]


def _sections(study: Study, style: Style, series: Series, fixed_scale: bool) -> Iterator[Section]:
    """Yield the sections in the page's order: the conclusions, and then the tables behind them."""
    yield from pooled_sections(study.tasks["deep"], fixed_scale)
    families = [family for family in CRITERIA if study.tasks[family]]
    for family in families:
        tasks = study.tasks[family]
        results = results_section(tasks, style, CRITERIA[family].suffix if families[1:] else "")
        if len(tasks) > 1:
            yield results
        for task in tasks:
            yield from series_sections(series, task)
            yield each_task.task_section(task, style.smoothing, steps_of(series, task))
        if len(tasks) == 1:
            yield results
        yield from each_task.sweeps_of_tasks(family, tasks)
    for family, section_of in _FAMILY_SECTIONS.items():
        if study.tasks[family]:
            yield section_of(study.tasks[family])
    yield run_lists.left_out_section(study)
    yield run_lists.runs_section(study)


def _render(section: Section, style: Style, files: dict[str, bytes]) -> list[str]:
    """Add a section's figures and tables to `files`, and return the figures' titles and labels.

    A figure and a table of one name share the table's CSV.
    """
    texts = []
    for name in filter(style.draws, section.drawings):
        with figures.fonts_and_lines(style.size.font):
            chart = section.drawings[name]()
            texts += [text.get_text() for text in figures.texts(chart)]
            files |= figures.files(name, chart, style)
            narrow = None if section.pictures else figures.narrow_png(chart)
        png = files[f"{name}.png"]
        section.pictures.append(Picture(name, chart.caption, chart.wide, png, narrow))
    for table in section.tables:
        files[f"{table.name}.csv"] = table.csv().encode()
        files[f"{table.name}.tex"] = table.latex().encode()
    return texts
