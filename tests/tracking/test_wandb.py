"""The W&B mirror and `acdq sync`, with the real client, on run folders written here."""

import errno
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from wandb_server import KEY, offline_records, serving

import acdq
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.tracking import login, mirror
from acdq.tracking.login import logged_in
from acdq.tracking.mirror import mirrored
from acdq.tracking.sync import sync

LINES = [{"step": 100 * n, "eval/return": n / 4} for n in range(1, 7)]
PATH = "ada/bias/id-run"


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with serving(tmp_path / "home") as server:
        yield server


def new_run(name="run", mode="auto", status="running", lines=()):
    folder = RunFolder(Path("runs", name))
    folder.path.mkdir(parents=True)
    folder.write_record(
        {"format": 1, "status": status, "algo": "ac_td3", "env": "ant", "estimator": "e", "k": 32}
        | {"seed": 0, "step": 0, "steps": 600, "settings": {}, "summary": {}, "error": None}
        | {"group": "setting", "wandb_id": f"id-{name}"}
    )
    target = {"mode": mode, "project": "bias", "entity": None, "tags": ["trial"]}
    folder.write_config({"algo": {"name": "ac_td3", "hidden": [8, 8]}, "k": 32, "wandb": target})
    rewind(folder, lines)
    return folder


def text(lines):
    return "".join(json.dumps(line) + "\n" for line in lines)


def rewind(folder, lines):
    folder.metrics_file.write_text(text(lines))


def append(folder, piece):
    with folder.metrics_file.open("a") as file:
        file.write(piece)


def end(folder, status, **more):
    folder.write_record(folder.record() | {"status": status, "error": None} | more)


def train(folder, lines, status="finished", **more):
    with mirrored(folder):
        append(folder, text(lines))
        end(folder, status, **more)


def rows(server):
    return server.runs[PATH].lines if PATH in server.runs else []


def uploaders(folder):
    """This test's processes for `folder`, with their wandb-cores."""
    children = psutil.Process().children(recursive=True)
    found = [child for child in children if str(folder.path.absolute()) in child.cmdline()]
    return found + [core for uploader in found for core in uploader.children()]


def assert_ended(processes):
    def runs(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE  # a container may not reap orphans

    for _ in range(600):
        if not any(map(runs, processes)):
            return
        time.sleep(0.1)
    pytest.fail(f"still running: {processes}")


def test_online_run_is_mirrored_while_it_trains(server, tmp_path):
    folder = new_run()
    with mirrored(folder):
        append(folder, text(LINES)[:20])  # a line that is still being written
        server.wait_for(lambda: PATH in server.runs)
        append(folder, text(LINES)[20:])
        server.wait_for(lambda: rows(server) == LINES)
        end(folder, "finished", summary={"return_last_30pct": 1.375})

    (run,) = server.runs.values()
    config = run.config
    assert config.pop("_wandb")["m"] == [
        {"1": "step", "6": [3], "7": []},
        {"2": "*", "5": 1, "6": [1], "7": []},  # field 5: plot against the first of these
    ]
    assert config == folder.config()
    assert run.lines == LINES
    assert (run.fields["displayName"], run.fields["groupName"]) == ("run", "setting")
    assert run.fields["tags"] == ["trial"]
    assert (run.state, run.summary["return_last_30pct"]) == ("finished", 1.375)
    assert folder.log_file.read_text() == ""
    assert {path.split("/")[1] for path in server.paths} == {"graphql", "files", "put"}
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path for path in files if not path.is_relative_to(folder.path.absolute())] == []
    assert [path for path in files if KEY.encode() in path.read_bytes()] == []


def test_failed_run_is_marked_and_continues_when_it_is_tried_again(server):
    folder = new_run()
    with pytest.raises(FloatingPointError), mirrored(folder):
        append(folder, text(LINES[:1]))
        end(folder, "failed", error="the loss is NaN at step 150")
        raise FloatingPointError
    run = server.runs[PATH]
    assert (run.state, run.summary["error"]) == ("failed", "the loss is NaN at step 150")

    train(folder, LINES[1:])
    assert (run.state, run.summary.get("error"), run.lines) == ("finished", None, LINES)


def test_sigkill_of_training_leaves_no_gap_repeat_or_process(server):
    folder = new_run(lines=LINES[:4])
    script = (
        "import pathlib, sys; from acdq.runs import folder\n"
        "from acdq.tracking import login, mirror\n"
        "with mirror.mirrored(folder.RunFolder(pathlib.Path('runs/run'))): sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as training:
        server.wait_for(lambda: PATH in server.runs)
        orphans = uploaders(folder)
        training.kill()
    assert len(orphans) == 2
    assert_ended(orphans)
    assert (server.runs[PATH].state, rows(server)) == ("preempted", LINES[:4])

    rewind(folder, LINES[:2])
    train(folder, LINES[2:])
    assert (server.runs[PATH].state, rows(server)) == ("finished", LINES)
    assert [row["_step"] for row in server.runs[PATH].history] == [0, 1, 2, 3, 4, 5]


def test_sigterm_to_every_process_as_slurm_sends_it(server, monkeypatch):
    monkeypatch.setattr(mirror, "PATIENCE_WHEN_INTERRUPTED", 60)
    folder = new_run(lines=LINES[:2])
    with mirrored(folder):
        server.wait_for(lambda: rows(server) == LINES[:2])
        for process in uploaders(folder):
            process.send_signal(signal.SIGTERM)
        append(folder, text(LINES[2:4]))
        end(folder, "interrupted")
    assert (server.runs[PATH].state, rows(server)) == ("preempted", LINES[:4])
    assert "acdq sync" not in folder.log_file.read_text()


def test_hanging_server_is_left_behind_and_sync_makes_up_for_it(server, monkeypatch):
    monkeypatch.setattr(mirror, "PATIENCE", 0.1)
    server.hangs = True
    folder = new_run()
    with mirrored(folder):
        server.wait_for(lambda: server.paths)
        processes = uploaders(folder)
        append(folder, text(LINES))
        end(folder, "finished")
    assert len(processes) == 2
    assert_ended(processes)
    assert folder.log_file.read_text() == (
        "The W&B mirror did not finish within 0.1 s. "
        "Nothing is lost: `acdq sync runs/run` uploads the run.\n"
    )

    server.hangs = False
    assert sync(folder.path) == 0
    assert rows(server) == LINES


def test_refused_key_is_a_note_in_the_log(server, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY[::-1])
    folder = new_run()
    train(folder, LINES)
    log = folder.log_file.read_text()
    assert "wandb login --relogin" in log and "`acdq sync runs/run`" in log
    assert "Traceback" not in log and KEY[::-1] not in log
    with pytest.raises(AcdqError, match="can't log in to W&B"):
        sync(folder.path)
    assert server.runs == {}


def test_offline_files_hold_a_resumed_run_once(server, monkeypatch):
    monkeypatch.setattr(mirror, "PATIENCE_WHEN_INTERRUPTED", 60)
    monkeypatch.setenv("WANDB_MODE", "offline")
    folder = new_run()
    train(folder, LINES[:4], "interrupted")
    assert offline_records(folder.path)["lines"] == LINES[:4]
    rewind(folder, LINES[:3])
    train(folder, LINES[3:], summary={"return_last_30pct": 1.375})

    records = offline_records(folder.path)
    assert records["lines"] == LINES
    assert records["run"][0]["run_id"] == "id-run"
    assert [
        (metric.get("glob_name"), metric.get("step_metric")) for metric in records["metric"]
    ] == [
        (None, None),
        ("*", "step"),
    ]
    assert any(item["update"].get("return_last_30pct") == 1.375 for item in records["summary"])
    assert records["exit"][0]["exit_code"] == 0
    assert server.paths == []
    files = [path for path in folder.path.rglob("*") if path.is_file()]
    assert [path for path in files if KEY.encode() in path.read_bytes()] == []


@pytest.mark.parametrize(("mode", "variable"), [("disabled", "online"), ("auto", "disabled")])
def test_disabled_leaves_no_trace(server, monkeypatch, mode, variable):
    monkeypatch.setenv("WANDB_MODE", variable)
    folder = new_run(mode=mode)
    train(folder, LINES)
    assert {path.name for path in folder.path.iterdir()} == {
        "run.json",
        "config.yaml",
        "metrics.jsonl",
    }
    assert server.paths == []


def test_uploader_is_of_the_frozen_copy_and_training_never_imports_wandb(tmp_path):
    shutil.copytree(Path(acdq.__file__).parent, "frozen/acdq")
    Path("frozen/acdq/tracking/upload.py").write_text("print('frozen')")
    Path("acdq").mkdir()
    Path("acdq/__init__.py").write_text("print('edited since')")
    folder = new_run()
    script = (
        "import pathlib, sys; sys.path.insert(0, 'frozen'); from acdq.runs import folder\n"
        "from acdq.tracking import login, mirror\n"
        "with mirror.mirrored(folder.RunFolder(pathlib.Path('runs/run'))): pass\n"
        "assert 'wandb' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert folder.log_file.read_text() == "frozen\n"


def test_logged_in_looks_where_wandb_does(server, monkeypatch):
    assert logged_in()
    monkeypatch.delenv("WANDB_API_KEY")
    assert not logged_in()
    netrc = Path.home() / ".netrc"
    netrc.write_text(f"machine elsewhere.invalid login user password {KEY}\n")
    assert not logged_in()
    netrc.write_text("not a netrc\n")
    assert not logged_in()

    # What `wandb login --host` writes is found without any variable.
    netrc.unlink()
    subprocess.run([sys.executable, "-m", "wandb", "login", "--host", server.url, KEY], check=True)
    monkeypatch.delenv("WANDB_BASE_URL")
    assert logged_in()


def test_logged_in_knows_both_names_of_the_hosted_service(monkeypatch):
    from wandb.sdk.lib import urls

    monkeypatch.delenv("WANDB_API_KEY")
    monkeypatch.delenv("WANDB_BASE_URL")  # only a file is read
    for url in (urls.DEFAULT_BASE_URL, urls.forge_upstream_url(urls.DEFAULT_BASE_URL)):
        host = url.removeprefix("https://")
        (Path.home() / ".netrc").write_text(f"machine {host} login user password {KEY}\n")
        assert logged_in()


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
    assert "runs/refused: failed (W&B has not confirmed" in capsys.readouterr().out
    assert rows(server) == LINES


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_sync_needs_no_flock_and_outlives_a_killed_uploader(server, monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    folder = new_run(status="finished", lines=LINES)
    dies_holding_it = (
        "import os, pathlib; from acdq.runs.folder import RunFolder\n"
        "from acdq.tracking.upload import _lock\n"
        "with _lock(RunFolder(pathlib.Path('runs/run'))): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", dies_holding_it], check=True)
    assert list(folder.path.glob("wandb/.lock"))
    monkeypatch.setattr(fcntl, "flock", flock)
    assert sync(folder.path) == 0
    assert rows(server) == LINES


@pytest.fixture
def _quick_retries(monkeypatch):
    monkeypatch.setattr(login, "_RATE_LIMIT_PAUSES", [0] * 20)
    for kind in ("GRAPHQL", "FILE_STREAM"):
        monkeypatch.setenv(f"WANDB__{kind}_RETRY_WAIT_MIN_SECONDS", "0.01")
        monkeypatch.setenv(f"WANDB__{kind}_RETRY_WAIT_MAX_SECONDS", "0.01")


@pytest.mark.usefixtures("_quick_retries")
def test_a_run_that_was_deleted_on_the_server_is_synced_under_a_new_id(server, capsys):
    folder = new_run(status="finished", lines=LINES)
    for server.deleted_status in (409, 410):  # of older and newer servers
        server.deleted.add(f"ada/bias/{folder.read().wandb_id}")
        server.runs.clear()
        assert sync(folder.path) == sync(folder.path) == 0
        ((path, run),) = server.runs.items()
        assert (path, run.lines) == (f"ada/bias/{folder.read().wandb_id}", LINES)
        assert capsys.readouterr().out.endswith("1 up to date\n")


@pytest.mark.usefixtures("_quick_retries")
def test_sync_sits_out_a_rate_limit_at_every_stage(server):
    stages = "Viewer", "query Run(", "RunResumeStatus", "UpsertBucket", "file_stream"
    left = dict.fromkeys(stages, 4)  # more than wandb's own tries

    def limits(request):
        for stage in stages:
            if stage in request and left[stage]:
                left[stage] -= 1
                return True
        return False

    server.limits = limits
    assert sync(new_run(status="finished", lines=LINES).path) == 0
    assert rows(server) == LINES
    assert not any(left.values())


def test_sync_to_another_project_and_entity_and_without_hydras_secrets(server):
    folder = new_run(status="finished", lines=LINES)
    folder.write_config(folder.config() | {"hydra": {"job": {"env_set": {"TOKEN": "hush"}}}})
    for bad in ({"project": "a/b"}, {"entity": "a/b"}):
        with pytest.raises(AcdqError, match="a/b"):
            sync(folder.path, **bad)
    assert sync(folder.path, project="paper", entity="lab") == 0
    assert {path: run.lines for path, run in server.runs.items()} == {"lab/paper/id-run": LINES}
    assert "hush" not in server.runs["lab/paper/id-run"].fields["config"]


def test_sync_says_how_to_log_in_and_what_is_no_folder_of_runs(server, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    with pytest.raises(AcdqError, match="no runs in home"):
        sync(Path("home"))
    with pytest.raises(AcdqError, match=r"not logged in.*`wandb login`"):
        sync(new_run(status="finished").path)
    assert server.paths == []
