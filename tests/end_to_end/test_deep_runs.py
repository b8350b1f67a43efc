"""What is kept of the published deep runs is enough to report on them."""

import csv
from pathlib import Path

import pytest
from launching import FAMILIES, config_of, finished

from acdq.runs.folder import find_runs
from benchmarks import deep_runs


def reported(folder):
    """What a report reads of a run, as one flat mapping."""
    return folder.read().summary | {
        (line["step"], key): value
        for line in folder.metrics()
        for key, value in line.items()
        if key.startswith("eval/")
    }


def test_a_run_is_recorded_once_and_reported_from_its_record(monkeypatch):
    line = f"{FAMILIES['deep_q']} steps=400"
    folder, seen = finished(line), []
    for name, value in {
        "_wanted": lambda presets: [config_of(line)],
        "write_report": lambda runs, to: seen.extend(map(reported, find_runs(runs))),
        "TABLE": Path("table.csv"),
        "CURVES": Path("curves"),
    }.items():
        monkeypatch.setattr(deep_runs, name, value)

    deep_runs.record(Path("runs"), [])
    deep_runs.record(Path("runs"), [])
    deep_runs.report(Path("report"), [])

    (row,) = csv.DictReader(Path("table.csv").read_text().splitlines())
    assert config_of(" ".join(deep_runs._overrides(row))).name == row["run"] == folder.name
    assert seen == [pytest.approx(reported(folder), rel=1e-4)]
    assert (400, "eval/return") in seen[0]
