"""`acdq sync`, with the real client, on run folders written here."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path

import pytest
from mirrored_runs import LINES, PATH, end, new_run, rewind, rows
from wandb_server import serving

from acdq.errors import AcdqError
from acdq.tracking import upload
from acdq.tracking.receipt import read_receipt
from acdq.tracking.sync import sync

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def server(tmp_path):
    with serving(tmp_path / "home") as server:
        yield server


def test_sync_uploads_what_is_missing_and_accounts_for_every_run(server, capsys):
    resumed = new_run(mode="offline", status="interrupted", lines=LINES[:3])
    new_run("disabled", "disabled", "finished", LINES)
    new_run("running", lines=LINES).lock_file.touch()
    new_run("killed", lines=LINES)
    new_run("damaged").record_file.write_text("{")
    new_run("empty", status="failed").metrics_file.unlink()
    environment = dict(os.environ)
    assert sync(Path("runs")) == 1
    damaged, *others = capsys.readouterr().out.splitlines()
    assert damaged.startswith("runs/damaged: failed (can't read runs/damaged/run.json")
    assert others == [
        "runs/disabled: skipped (wandb.mode=disabled)",
        "runs/empty: uploaded",
        "runs/killed: uploaded",
        "runs/run: uploaded",
        "runs/running: skipped (still running)",
        "1 failed, 2 skipped, 3 uploaded",
    ]
    assert {path: run.state for path, run in server.runs.items()} == {
        "ada/bias/id-empty": "failed",
        "ada/bias/id-killed": "preempted",
        PATH: "preempted",
    }
    assert dict(os.environ) == environment

    rewind(resumed, LINES)
    end(resumed, "finished")
    assert sync(resumed.path) == sync(resumed.path) == 0
    assert capsys.readouterr().out.splitlines()[1::2] == ["1 uploaded", "1 up to date"]
    assert (rows(server), server.runs[PATH].openings) == (LINES, 2)


def test_sync_reports_rows_that_the_server_refused(server, capsys, monkeypatch):
    monkeypatch.setattr("acdq.tracking.upload._CONFIRMATION_PAUSES", [0])
    new_run("refused", status="finished", lines=LINES)
    new_run(status="finished", lines=LINES)
    server.refuses_rows_of = {"ada/bias/id-refused"}
    assert sync(Path("runs")) == 1
    assert (
        "refused: unconfirmed (it was sent, but W&B counts 0 of 6 rows" in capsys.readouterr().out
    )
    assert rows(server) == LINES
    assert server.runs["ada/bias/id-refused"].state != "finished"


@pytest.mark.parametrize("fault", ["slow to count", "502", "lost rows"])
def test_an_unconfirmed_run_is_left_as_it_was_sent_until_a_sync_confirms_it(
    server, monkeypatch, fault
):
    monkeypatch.setattr(upload, "_CONFIRMATION_PAUSES", [0])
    folder = new_run(status="finished", lines=LINES)
    end(folder, "finished", summary={"return_last_30pct": 1.375})
    server.counts_rows = fault != "slow to count"
    server.loses_rows = fault == "lost rows"
    server.fails = lambda request: fault == "502" and "query Run(" in request
    monkeypatch.setenv("WANDB__GRAPHQL_RETRY_MAX", "1")
    assert sync(folder.path) == 1
    run = server.runs[PATH]
    assert (run.state, run.summary["status"], run.openings) == ("finished", "finished", 1)
    assert (run.summary["return_last_30pct"], run.summary["eval/return"]) == (1.375, 1.5)
    assert read_receipt(folder).status == "unconfirmed"
    assert ("502" if fault == "502" else "counts 0 of 6 rows") in read_receipt(folder).reason

    server.counts_rows, server.loses_rows, server.fails = True, False, lambda request: False
    assert sync(folder.path) == 0
    assert (run.state, run.summary["status"], run.lines) == ("finished", "finished", LINES)
    assert read_receipt(folder).status == "uploaded"


def test_an_error_in_asking_the_server_is_given_as_the_cause(monkeypatch, capsys):
    monkeypatch.setattr(upload, "_CONFIRMATION_PAUSES", [0])
    monkeypatch.delattr("wandb.Api.run")  # as if a new wandb had renamed it
    assert sync(new_run(status="finished", lines=LINES).path) == 1
    assert "failed with AttributeError: 'Api' object has no" in capsys.readouterr().out


def test_run_is_not_finished_on_the_server_after_an_error_on_our_side(server, monkeypatch):
    cut_short = new_run(status="finished", lines=LINES[:3])
    end(cut_short, "finished", step=600)
    assert sync(cut_short.path) == 1
    assert server.runs[PATH].state == "failed"
    assert read_receipt(cut_short).reason.endswith("metrics.jsonl ends at step 300 of 600.")

    monkeypatch.delattr("wandb.Run.step")  # as if a new wandb had dropped a name that we use
    assert sync(new_run("other", status="finished", lines=LINES).path) == 1
    assert server.runs["ada/bias/id-other"].state == "failed"


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_sync_needs_no_flock_and_outlives_a_killed_uploader(server, monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    folder = new_run(status="finished", lines=LINES)
    dies_holding_it = (
        "import os, pathlib; from acdq.runs.folder import RunFolder\n"
        "from acdq.tracking.upload import _only_uploader\n"
        "with _only_uploader(RunFolder(pathlib.Path('runs/run'))): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", dies_holding_it], check=True)
    assert list(folder.path.glob("wandb/.lock"))
    monkeypatch.setattr(fcntl, "flock", flock)
    assert sync(folder.path) == 0
    assert rows(server) == LINES


def test_a_run_that_was_deleted_on_the_server_is_synced_under_a_new_id(server, capsys):
    folder = new_run(status="finished", lines=LINES)
    for server.deleted_status in (409, 410):  # of older and newer servers
        server.deleted.add(f"ada/bias/{folder.read().wandb_id}")
        server.runs.clear()
        assert sync(folder.path) == sync(folder.path) == 0
        ((path, run),) = server.runs.items()
        assert (path, run.lines) == (f"ada/bias/{folder.read().wandb_id}", LINES)
        assert capsys.readouterr().out.endswith("1 up to date\n")


def test_sync_sits_out_a_rate_limit_at_every_stage(server, monkeypatch):
    monkeypatch.setattr(upload, "_CONFIRMATION_PAUSES", [0, 0])
    stages = ["Viewer", "query Run(", "RunResumeStatus", "UpsertBucket", "file_stream"]
    left = server.limit_each(stages, 4)  # more than wandb's own tries
    assert sync(new_run(status="finished", lines=LINES).path) == 0
    assert rows(server) == LINES
    assert not any(left.values())


@pytest.mark.parametrize(("entity", "project"), [("lab", "runs"), ("runs", "sweeps")])
def test_sync_to_any_project_and_entity_and_without_secrets(server, monkeypatch, entity, project):
    monkeypatch.setenv("DATA_TOKEN", "hush-123")
    folder = new_run(status="finished", lines=LINES)
    end(folder, "failed", error="no access with hush-123")
    unsent = {"hydra": {"job": {"env_set": {"A": "hush"}}}, "cluster": {"setup": ["export B=hush"]}}
    folder.write_config(folder.config() | unsent)
    for bad in ({"project": "a/b"}, {"entity": "a/b"}):
        with pytest.raises(AcdqError, match="a/b"):
            sync(folder.path, **bad)
    assert sync(folder.path, project, entity) == 0
    ((path, run),) = server.runs.items()
    assert (path, run.lines) == (f"{entity}/{project}/id-run", LINES)
    assert run.summary["error"].startswith("no access with ")
    assert "hush" not in repr(run)


def test_sync_says_how_to_log_in_and_what_is_no_folder_of_runs(server, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    with pytest.raises(AcdqError, match="no runs in home"):
        sync(Path("home"))
    with pytest.raises(AcdqError, match=r"not logged in.*`wandb login`"):
        sync(new_run(status="finished").path)
    assert server.paths == []
