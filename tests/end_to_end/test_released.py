"""Runs stored by a release open, whole."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from launching import ROOT, finished, launch, timeless
from pages import visible_text
from reported import reported

import acdq
from acdq import cli
from acdq.estimators import ActionCandidate, ClippedDouble
from acdq.runs.folder import RunFolder, find_runs

FORMAT_1 = ROOT / "tests/fixtures/format-1"
COMMANDS = json.loads((FORMAT_1 / "commands.json").read_text())
RELEASE_2 = ROOT / "tests/fixtures/release-0.2"
COMMANDS_2 = json.loads((RELEASE_2 / "commands.json").read_text())["runs"]
LABELS = {"ac_td3": "AC-TD3", "sac": "SAC", "ac_cddqn": "AC-CDDQN", "ac_cdq": "AC-CDQ"}


@pytest.fixture
def released_noise(monkeypatch):
    """The draws of 0.1.0, so that a new run is the twin of one that it began."""

    def normal(rng, shape, device, kernels, std=1.0):
        generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        return std * torch.randn(tuple(shape), generator=generator)

    def tie_orders(like, count, rng):
        return torch.from_numpy(rng.random((count, *like.shape), "float32"))

    for module in "agents.actor_critic", "agents.sac", "estimators.next_state":
        monkeypatch.setattr(f"acdq.{module}.normal", normal)
    monkeypatch.setattr("acdq.estimators.paper.tie_orders", tie_orders)
    # These then took the general path, which drew an order for ties that it never had.
    for estimator in ClippedDouble, ActionCandidate:
        monkeypatch.setattr(estimator, "continuous_value", acdq.Estimator.continuous_value)


def report_text(**options):
    """Report on `runs`. Every figure is drawn, but none is saved, which is the slow part."""
    report = reported(Path("runs"), **options)
    assert list(report.charts.values())
    return visible_text(report.page)


@pytest.mark.parametrize(("name", "line"), COMMANDS.items(), ids=list(COMMANDS))
def test_runs_of_format_1_are_resumed_and_reported(name, line, released_noise):
    stored = RunFolder(FORMAT_1 / name)
    shutil.copytree(stored.path, Path("runs", name))
    folder = finished(line)
    assert folder.name == name
    assert folder.metrics()[: len(stored.metrics())] == stored.metrics()
    assert [m["step"] for m in timeless(folder)] == [50, 100]
    assert "could not be restored" not in str(folder.record()["notes"])
    # Sums in another order, or on another kind of CPU, round differently.
    old, new = timeless(folder)[-1], timeless(finished(line, "new"))[-1]
    assert old == pytest.approx({key: new[key] for key in old}, rel=0.02, abs=0.01)
    text = report_text()
    assert re.search(rf"\b{LABELS[folder.record()['algo']]}\b", text)
    scores = pd.concat(map(pd.read_csv, Path("runs/report").rglob("*.csv"))).select_dtypes("number")
    summary = folder.record()["summary"]
    headline = summary.get("return_last_30pct", summary.get("reward_last_1000"))
    assert np.isclose(scores, headline).any()


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def test_finished_runs_of_0_2_count_as_done_and_open_unchanged(capsys):
    shutil.copytree(RELEASE_2 / "runs", "runs")
    before = contents("runs")
    for line in COMMANDS_2.values():
        assert launch(line) == 0
        assert "1 already finished" in capsys.readouterr().out
    table = acdq.load_runs("runs").set_index("run")
    for folder in find_runs(Path("runs")):
        stored = json.loads(folder.record_file.read_text())["summary"]
        assert {key: table.loc[folder.name, key] for key in stored} == stored
    text = report_text(to=Path("report"))
    assert all(task in text for task in ("Reacher", "CartPole", "Pendulum", "Grid world"))
    assert contents("runs").items() >= before.items()


@pytest.mark.parametrize("name", [name for name in COMMANDS_2 if "keep_state" in COMMANDS_2[name]])
def test_a_longer_run_grows_from_a_state_that_0_2_kept(name):
    shutil.copytree(RELEASE_2 / "runs" / name, Path("runs", name))
    line = COMMANDS_2[name].replace("steps=100", "steps=150")
    assert launch(line) == 0
    (grown,) = (folder for folder in find_runs(Path("runs")) if folder.name != name)
    assert (grown.read().grown_from, grown.read().grown_at) == (name, 100)
    assert "inexact_resume" not in [warning.kind for warning in grown.read().warnings]
    # Another kind of CPU rounds differently.
    straight = timeless(finished(line, "straight"))[-1]
    assert timeless(grown)[-1] == pytest.approx(straight, rel=0.02, abs=0.01)


@pytest.mark.parametrize(
    "name", [name for name in COMMANDS_2 if "weights_every" in COMMANDS_2[name]]
)
def test_the_weights_that_0_2_kept_are_played(name, capsys):
    outputs = []
    for step in "50", "100":
        run = RELEASE_2 / "runs" / name
        assert cli.main(["play", str(run), "--step", step, "--episodes", "1"]) == 0
        outputs.append(capsys.readouterr().out)
    assert "step 50" in outputs[0]
    assert outputs[0].replace("step 50", "step 100") != outputs[1]
