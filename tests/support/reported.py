"""A report, with what it printed and the charts behind its files."""

import io
from contextlib import redirect_stdout
from fnmatch import fnmatch
from types import SimpleNamespace

import pandas as pd
import pytest

from acdq.report.build import write_report
from acdq.report.load.records import read_runs
from acdq.report.load.study import arrange
from acdq.report.render import figures
from acdq.report.sections.findings import task_findings


def findings(out, *filters, at=None):
    """Return the section of the folder's one task, with its sentences and tables but no figures."""
    (task,) = arrange(*read_runs(out), filters, at).all_tasks
    return task_findings(task)


def said(out, *filters, at=None):
    """Return all the sentences on the folder's one task."""
    return "\n".join(findings(out, *filters, at=at).paragraphs)


def reported(out, *filters, draw=(), on_a_phone=(), **options):
    """Write a report. Only the figures that match `draw` are rendered, which is the slow part.

    Only those named in `on_a_phone` also get their narrow form.
    """
    drawn = {}
    render, narrow = figures.files, figures.narrow_png

    def files(chart, style):
        drawn[chart.name] = chart
        if any(fnmatch(chart.name, pattern) for pattern in draw):
            return render(chart, style)
        return {f"{chart.name}.png": b""}

    def narrow_png(chart):
        return narrow(chart) if chart.name in on_a_phone else None

    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as text:
        patch.setattr(figures, "files", files)
        patch.setattr(figures, "narrow_png", narrow_png)
        page = write_report(out, filters, **options)
    return SimpleNamespace(
        out=out,
        page=page,
        charts=drawn,
        printed=text.getvalue(),
        csv=lambda name: pd.read_csv(page.parent / f"{name}.csv"),
        legend=lambda name: {label: key.get_color() for key, label in drawn[name].legend},
    )
