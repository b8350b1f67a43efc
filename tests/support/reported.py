"""A report, with what it printed and the charts behind its files."""

import io
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from fnmatch import fnmatch
from types import SimpleNamespace

import pandas as pd
import pytest

from acdq.report import build
from acdq.report.load.arrange import arrange
from acdq.report.load.records import read_runs
from acdq.report.render import figures
from acdq.report.sections.each_task import task_section


def findings(out, *filters, at=None):
    """Return the section of the folder's one task, without drawing its figures."""
    (task,) = arrange(*read_runs(out), filters, at).all_tasks
    return task_section(task)


def said(out, *filters, at=None):
    """Return all the sentences on the folder's one task."""
    return "\n".join(findings(out, *filters, at=at).paragraphs)


class Charts(Mapping):
    """A report's charts by name. Each is drawn when it is first looked at."""

    def __init__(self):
        self.drawings, self.drawn = {}, {}

    def __getitem__(self, name):
        if name not in self.drawn:
            with figures.fonts_and_lines():
                self.drawn[name] = self.drawings[name]()
        return self.drawn[name]

    def __iter__(self):
        return iter(self.drawings)

    def __len__(self):
        return len(self.drawings)


def reported(out, *filters, draw=(), on_a_phone=(), **options):
    """Write a report. Only the figures that match `draw` are saved, which is the slow part.

    Only those named in `on_a_phone` also get their narrow form.
    """
    charts = Charts()
    render, save, narrow = build._render, figures.files, figures.narrow_png

    def render_some(section, *rest):
        charts.drawings |= section.drawings
        wanted = {n: d for n, d in section.drawings.items() if any(fnmatch(n, p) for p in draw)}
        return render(replace(section, drawings=wanted), *rest)

    def files(name, chart, style):
        charts.drawn[name] = chart
        return save(name, chart, style)

    def narrow_png(chart):
        is_wanted = any(chart is charts.drawn.get(name) for name in on_a_phone)
        return narrow(chart) if is_wanted else None

    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as text:
        patch.setattr(build, "_render", render_some)
        patch.setattr(figures, "files", files)
        patch.setattr(figures, "narrow_png", narrow_png)
        page = build.write_report(out, filters, **options)
    return SimpleNamespace(
        out=out,
        page=page,
        charts=charts,
        printed=text.getvalue(),
        csv=lambda name: pd.read_csv(page.parent / f"{name}.csv"),
        legend=lambda name: {label: key.get_color() for key, label in charts[name].legend},
    )
