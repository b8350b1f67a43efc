"""Real runs, from the command line to W&B's files, history and dashboard."""

import functools
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from wandb_server import KEY, config_value, offline_records, serving

from acdq import cli
from acdq.runs.folder import find_runs
from acdq.runs.setting import setting_id
from acdq.tracking.dashboard import build_dashboard
from acdq.tracking.sync import sync

LAUNCH = [sys.executable, Path(__file__).parents[2] / "launch.py"]
DEEP = "algo=ac_td3 env=reacher k=4 steps=300 algo.warmup=280 eval.episodes=1 log.every=100"
TABULAR = "algo=ac_cdq env=gridworld steps=100 trials=10"
BANDIT = "algo=bandit env=ads trials=10"


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path / "home") as server:
        yield server


@pytest.mark.parametrize("overrides", [DEEP, TABULAR, BANDIT], ids=["deep", "tabular", "bandit"])
def test_offline_run_syncs_and_every_panel_has_its_data(server, overrides, capsys):
    assert cli.main(["launch", *overrides.split(), "wandb.mode=offline", "cluster=local"]) == 0
    lacks = "W&B lacks 1 run (1 logged offline). Upload with: acdq sync runs"
    assert lacks in capsys.readouterr().out
    (folder,) = find_runs(Path("runs"))
    record, offline = folder.record(), offline_records(folder.path)
    assert offline["lines"] == folder.metrics() != []
    added = {"_wandb": {}, "acdq_setting": setting_id(record["settings"], record["ignored"])}
    sent = offline["run"][0]["config"]["update"]
    assert sent == {key: (folder.config() | added)[key] for key in sent}
    assert {"seed", *added} <= sent.keys()
    assert not {"cluster", "out", "wandb", "hydra"} & sent.keys()
    assert offline["run"][0]["run_id"] == record["wandb_id"]
    assert offline["run"][0]["run_group"] == record["group"]
    assert server.paths == []

    assert sync(Path("runs")) == 0
    build_dashboard(Path("runs"))
    assert cli.main(["status"]) == 0
    assert "W&B" not in "".join(capsys.readouterr())
    (run,), (workspace,) = server.runs.values(), server.workspaces()
    assert run.lines == folder.metrics()
    assert workspace.ids == [path.rpartition("/")[2] for path in server.runs]
    drawn = sorted(metric for _, metrics in workspace.curves for metric in metrics)
    logged = {metric for line in run.lines for metric in line} - {"step"}
    assert drawn == ([] if overrides == BANDIT else sorted(logged))
    for x, metrics in workspace.curves:
        assert any({x, *metrics} <= line.keys() for line in run.lines), metrics
    assert len(workspace.bars) == len(workspace.scatters) >= 2
    for key in workspace.bars:
        assert run.summary[key] == record["summary"][key]
    for x, y in workspace.scatters:
        assert config_value(run.config, x.removeprefix("config:")) == record["k"]
        assert y.removeprefix("summary:") in run.summary
    assert [config_value(run.config, key) for key in workspace.grouping] == [
        record["algo"],
        record["k"],
    ]
    # Whatever varies in a sweep becomes a key to group by.
    for key, value in record["settings"].items():
        if value != {}:  # which W&B leaves out
            assert functools.reduce(dict.__getitem__, key.split("."), run.config) == value


def test_interrupted_and_killed_run_is_one_unbroken_run(server):
    command = [*LAUNCH, "algo=q", "env=gridworld", "trials=10", "steps=4000"]

    def rows():
        return [line for run in server.runs.values() for line in run.lines]

    def written():
        return sum(path.read_text().count("\n") for path in Path().glob("runs/*/metrics.jsonl"))

    def interrupt(number):
        before = written()
        with subprocess.Popen(command) as training:
            while written() <= before + 1 and training.poll() is None:
                time.sleep(0.02)
            training.send_signal(signal.SIGSTOP)  # or it might finish before W&B has started
            try:
                server.wait_for(lambda: len(rows()) > before)
            finally:
                training.send_signal(number)
                training.send_signal(signal.SIGCONT)
        server.wait_for(lambda: [run.state for run in server.runs.values()] == ["preempted"])

    interrupt(signal.SIGTERM)
    interrupt(signal.SIGKILL)
    (folder,), (run,) = find_runs(Path("runs")), server.runs.values()
    assert folder.record()["checkpoint_step"] < rows()[-1]["step"]  # W&B is ahead of the resume
    assert cli.main(["launch", *command[len(LAUNCH) :]]) == 0

    def untimed(lines):
        return [{k: v for k, v in line.items() if not k.startswith("time/")} for line in lines]

    assert untimed(rows()) == untimed(folder.metrics())
    assert (run.state, run.openings, rows()[-1]["step"]) == ("finished", 3, 4000)
    files = [path for path in Path("runs").rglob("*") if path.is_file()]
    assert [path for path in files if KEY.encode() in path.read_bytes()] == []
