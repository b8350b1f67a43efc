"""A report, with what it printed and the charts behind its files."""

import io
from contextlib import redirect_stdout
from fnmatch import fnmatch
from types import SimpleNamespace

import pandas as pd
import pytest

from acdq.report.build import write_report
from acdq.report.render import figures


def reported(out, *filters, draw=(), **options):
    """Write a report. Only the figures that match `draw` are rendered, which is the slow part."""
    drawn, render = {}, figures.files

    def files(chart, style):
        drawn[chart.name] = chart
        if any(fnmatch(chart.name, pattern) for pattern in draw):
            return render(chart, style)
        return {f"{chart.name}.png": b""}

    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as text:
        patch.setattr(figures, "files", files)
        page = write_report(out, filters, **options)
    return SimpleNamespace(
        out=out,
        page=page,
        charts=drawn,
        printed=text.getvalue(),
        csv=lambda name: pd.read_csv(page.parent / f"{name}.csv"),
        legend=lambda name: {label: key.get_color() for key, label in drawn[name].legend},
    )
