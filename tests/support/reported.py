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


def reported(out, *filters, draw=(), **options):
    """Write a report. Only the figures that match `draw` are rendered, which is the slow part."""
    drawn = {}
    render, narrow = figures.files, figures.narrow_png

    def wanted(chart):
        return any(fnmatch(chart.name, pattern) for pattern in draw)

    def files(chart, style):
        drawn[chart.name] = chart
        return render(chart, style) if wanted(chart) else {f"{chart.name}.png": b""}

    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as text:
        patch.setattr(figures, "files", files)
        patch.setattr(figures, "narrow_png", lambda chart: narrow(chart) if wanted(chart) else None)
        page = write_report(out, filters, **options)
    return SimpleNamespace(
        out=out,
        page=page,
        charts=drawn,
        printed=text.getvalue(),
        csv=lambda name: pd.read_csv(page.parent / f"{name}.csv"),
        legend=lambda name: {label: key.get_color() for key, label in drawn[name].legend},
    )
