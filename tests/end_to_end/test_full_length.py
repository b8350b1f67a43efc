"""What is kept of the full-length runs is enough to report on them."""

from pathlib import Path

import pytest
from launching import FAMILIES, config_of, finished

from acdq.runs.folder import find_runs
from benchmarks import full_length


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
        "_wanted": lambda: [("", config_of(line))],
        "write_report": lambda runs, to: seen.extend(map(reported, find_runs(runs))),
        "PROBED": {},
        "TABLE": Path("table.csv"),
        "CURVES": Path("curves"),
    }.items():
        monkeypatch.setattr(full_length, name, value)

    full_length.record(Path("runs"))
    full_length.record(Path("runs"))
    full_length.report(Path("report"))

    assert len(Path("table.csv").read_text().splitlines()) == 2
    assert seen == [pytest.approx(reported(folder), rel=1e-4)]
    assert (400, "eval/return") in seen[0]
