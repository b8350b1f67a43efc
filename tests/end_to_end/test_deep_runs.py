"""What is kept of the published deep runs is enough to report on them."""

import csv
import re
from pathlib import Path
from statistics import fmean

import pytest
from launching import FAMILIES, ROOT, config_of, finished
from scipy import stats

from acdq.runs.folder import find_runs
from benchmarks import deep_runs


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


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

    (row,) = rows_of(Path("table.csv"))
    assert config_of(" ".join(deep_runs._overrides(row))).name == row["run"] == folder.name
    assert seen == [pytest.approx(reported(folder), rel=1e-4)]
    assert (400, "eval/return") in seen[0]


def test_each_published_row_sums_up_a_curve_that_reaches_the_end_of_its_run():
    rows = rows_of(deep_runs.TABLE)
    curves = {path.stem: rows_of(path) for path in deep_runs.CURVES.glob("*.csv")}
    assert sorted(row["run"] for row in rows) == sorted(curves) != []
    for row in rows:
        curve = curves[row["run"]]
        assert curve[-1]["step"] == row["steps"]
        late = curve[-len(curve) * 3 // 10 :]
        for name in "return", "bias", "visited_bias", "target_lift", "candidate_lift":
            if summary := row[f"{name}_last_30pct"]:
                mean = fmean(float(line[f"eval/{name}"]) for line in late)
                assert float(summary) == pytest.approx(mean, rel=1e-3, abs=1e-4), row["run"]


ANT = {"env": "ant", "steps": "300000", "set": "algo.warmup=25000"}
ASTERIX = {"env": "asterix", "steps": "1000000"}


@pytest.mark.parametrize(
    ("heading", "label", "which"),
    [
        ("K on Ant", "TD3", ANT | {"algo": "td3"}),
        ("K on Ant", "AC-TD3, K=1", ANT | {"k": "1"}),
        ("K on Ant", "AC-TD3, K=128", ANT | {"k": "128"}),
        ("Asterix", "DQN", ASTERIX | {"algo": "dqn"}),
        ("Asterix", "CDDQN", ASTERIX | {"algo": "cddqn"}),
        ("Asterix", "AC-CDDQN, K=2", ASTERIX | {"k": "2"}),
        ("Asterix", "AC-CDDQN, K=3", ASTERIX | {"k": "3"}),
    ],
)
def test_the_results_page_gives_the_return_and_bias_of_every_recorded_seed(heading, label, which):
    runs = [row for row in rows_of(deep_runs.TABLE) if which.items() <= row.items()]
    section = (ROOT / "docs/results.md").read_text().split(f"### {heading}\n")[1]
    line = next(line for line in section.splitlines() if line.startswith(f"| {label} |"))
    for name, cell in zip(("return", "visited_bias"), line.split("|")[2:4], strict=True):
        values = [float(run[f"{name}_last_30pct"]) for run in runs]
        if "[" in cell:  # a mean and its interval, in place of each seed
            interval = stats.ttest_1samp(values, 0).confidence_interval()
            values = [fmean(values), interval.low, interval.high]
        printed = re.findall(r"-?[\d.]+", cell.replace("−", "-").replace(",", ""))
        for text, value in zip(printed, values, strict=True):
            half_a_digit = 0.5 * 10 ** -len(text.partition(".")[2])
            assert float(text) == pytest.approx(value, abs=half_a_digit)
