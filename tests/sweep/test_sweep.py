"""Local sweeps, status and cancel."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from launching import (
    CLOCK,
    FAMILIES,
    QUIET,
    ROOT,
    assert_identical,
    finished,
    launch,
    lines_logged,
    start,
    wait_for,
)

from acdq import cli
from acdq.cluster import machine
from acdq.cluster.workers import Pool
from acdq.runs.folder import find_runs
from acdq.sweep import plan

pytestmark = pytest.mark.slow

ENDLESS = "-m algo=q trials=2 steps=1e9 seed=0-2 cluster.workers=2"


def states(capsys, out="runs"):
    capsys.readouterr()
    assert cli.main(["status", out, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_seed_gives_the_same_numbers_alone_and_in_a_sweep(capsys):
    line = f"{FAMILIES['actor_critic']} steps=120"
    assert launch(f"-m {line} seed=1-2 cluster.workers=1") == 0
    assert "acdq report runs" in capsys.readouterr().out
    alone = finished(f"{line} seed=2", "alone")
    runs = find_runs(Path("runs"))
    assert_identical(runs[1], alone)
    assert runs[0].record()["summary"] != alone.record()["summary"]


def test_finished_runs_are_skipped_even_by_other_code_and_redo_keeps_them(capsys, monkeypatch):
    folder = finished("algo=bandit")
    before = folder.record_file.read_bytes()
    monkeypatch.setattr(plan, "code_digest", lambda plugins: "edited")
    assert launch("algo=bandit") == 0
    assert "1 already finished, 1 of them with other code" in capsys.readouterr().out
    assert launch("-m algo=bandit seed=0-1 redo=true dry_run=list") == 0
    assert "1 to start, 1 to redo" in capsys.readouterr().out
    assert folder.record_file.read_bytes() == before

    assert launch("algo=bandit redo=true") == 0
    (kept,) = Path("runs/.replaced").glob("*/*/run.json")
    assert kept.read_bytes() == before
    assert folder.record()["wandb_id"] != json.loads(before)["wandb_id"]


def test_failures_stop_no_other_run_and_are_all_listed(capsys):
    faults = "env.kwargs.fault=raise,kill,null"
    assert launch(f"-m algo=td3 {CLOCK} steps=30 kernels=false {faults}") == 1
    output = "".join(capsys.readouterr())
    assert "2 failed, 1 finished" in output
    assert "ZeroDivisionError at step 7: the toy broke" in output
    assert "killed by signal 9" in output
    for folder in find_runs(Path("runs")):
        fault = folder.config()["env"]["kwargs"]["fault"]
        assert folder.record()["status"] == ("failed" if fault else "finished")
        assert (str(folder.log_file) in output) == bool(fault)
        assert ("Traceback" in folder.log_file.read_text()) == (fault == "raise")


@pytest.mark.parametrize("how", ["cancel", "ctrl-c"])
def test_a_sweep_keeps_to_its_workers_and_stops_resumably(how, capsys):
    sweep = start(ENDLESS)
    try:
        wait_for(lines_logged)
        wait_for(lambda: sum(bool(state["seconds_left"]) for state in states(capsys)) == 2)
        assert [state["status"] for state in states(capsys)] == ["running", "running", "queued"]
        assert launch(f"{ENDLESS} cluster.wait=false") == 0
        assert "3 already queued or running" in capsys.readouterr().out
        assert launch(f"{ENDLESS} redo=true") == 2
        shutil.copytree("runs", "copy", ignore=shutil.ignore_patterns("*.partial"))
        Path("link").symlink_to("runs")
        assert {state["status"] for state in states(capsys, "copy")} == {"interrupted"}
        assert cli.main(["cancel", "copy"]) == 0
        assert [s["status"] for s in states(capsys, "link")] == ["running", "running", "queued"]
        if how == "cancel":
            assert cli.main(["cancel", "runs"]) == 0
        else:
            sweep.send_signal(signal.SIGINT)
        assert "2 interrupted, 1 not started" in sweep.communicate(timeout=60)[0]
    finally:
        sweep.terminate()
    records = [folder.record() for folder in find_runs(Path("runs"))]
    assert [record["status"] for record in records] == ["interrupted"] * 3
    assert [r["checkpoint_step"] == r["step"] > 0 for r in records] == [True, True, False]


@pytest.mark.parametrize("line", ["algo=q trials=2 steps=1e9", ENDLESS])
def test_cancel_while_the_workers_are_still_starting(line):
    sweep = start(line)
    try:
        wait_for(lambda: len(list(Path("runs").glob("*/run.json"))) == (3 if "-m" in line else 1))
        assert cli.main(["cancel", "runs"]) == 0
        assert "To resume" in sweep.communicate(timeout=60)[0]
    finally:
        sweep.terminate()


def test_edits_during_a_local_sweep_reach_no_run():
    for name in ("acdq", "conf"):
        shutil.copytree(ROOT / name, name)
    shutil.copy(ROOT / "launch.py", ".")
    words = f"-m algo=td3 {CLOCK} steps=50 seed=0-1 kernels=false cluster.workers=1".split()
    with subprocess.Popen([sys.executable, "launch.py", *QUIET, *words]) as sweep:
        wait_for(lambda: list(Path("runs").glob("*/run.log")))
        Path("acdq/agents/actor_critic.py").write_text("raise SystemExit('edited')")
    assert sweep.returncode == 0
    assert len({f.record()["versions"]["code"] for f in find_runs(Path("runs"))}) == 1


def test_status_notices_a_silent_death(capsys):
    run = start("algo=q trials=2 steps=1e9")
    wait_for(lines_logged)
    run.kill()
    run.communicate()
    (state,) = states(capsys)
    assert state["status"] == "failed"
    assert "died without a word" in state["reason"]


def test_another_hydra_launcher():
    sweep = start("-m algo=bandit seed=0-1 hydra/launcher=submitit_local")
    assert "2 finished" in sweep.communicate()[0]
    assert len(list(Path("runs/.sweeps").rglob("*_result.pkl"))) == 2


@pytest.mark.parametrize(
    ("cores", "gigabytes", "threads", "gpus", "workers"),
    [(8, 99, 1, 0, 8), (8, 99, 4, 0, 2), (8, 3, 1, 0, 3), (64, 99, 1, 2, 8), (2, 99, 1, 2, 2)],
)
def test_workers_fit_cores_memory_and_gpus(cores, gigabytes, threads, gpus, workers, monkeypatch):
    asked = []
    monkeypatch.setattr(machine, "cores", lambda: cores)
    monkeypatch.setattr(machine, "memory", lambda free: gigabytes * 2**30)
    monkeypatch.setattr(machine, "torch_has_cuda", lambda: False)
    monkeypatch.setattr(machine, "has_gpu", lambda: bool(gpus))
    monkeypatch.setattr(machine, "usable_gpus", lambda: ["0", "1"][:gpus])
    monkeypatch.setattr(Pool, "run", lambda self, *_: asked.append(self._size))
    launch(f"-m env=ant threads={threads} kernels=false")  # with kernels, no run takes a GPU
    assert asked == [workers]


@pytest.mark.parametrize("command", ["status", "cancel", "report", "dashboard", "sync", "play"])
@pytest.mark.parametrize("folder", [".", "missing"])
def test_an_empty_or_wrong_folder_gets_one_line(command, folder, capsys):
    assert cli.main([command, folder]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "Name the folder of runs" in line
