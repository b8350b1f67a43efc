"""Runs stored by a release open, whole."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from launching import ROOT, finished, timeless

from acdq import cli
from acdq.runs.folder import RunFolder

FORMAT_1 = ROOT / "tests/fixtures/format-1"
COMMANDS = json.loads((FORMAT_1 / "commands.json").read_text())


@pytest.fixture
def released_noise(monkeypatch):
    """The draws of 0.1.0, so that a new run is the twin of one that it began."""

    def normal(rng, shape, device, kernels):
        generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        return torch.randn(tuple(shape), generator=generator)

    def tie_orders(like, count, rng):
        return torch.from_numpy(rng.random((count, *like.shape), "float32"))

    for module in "agents.actor_critic", "agents.sac", "estimators.next_state":
        monkeypatch.setattr(f"acdq.{module}.normal", normal)
    monkeypatch.setattr("acdq.estimators.paper.tie_orders", tie_orders)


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
    assert cli.main(["report", "runs"]) == 0
    page = Path("runs/report/index.html").read_text()
    assert folder.record()["algo"] in page.lower().replace("-", "_")
