"""Sweeps on the real SLURM of scripts/slurm-local, with its preemptions and time limits."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from launching import CLOCK, FAMILIES, ROOT, assert_identical, finished, launch, start, wait_for
from slurm_support import (  # noqa: F401
    HELD,
    SLOWLY,
    SLURM,
    all_under_way,
    assert_as_if_never_stopped,
    cluster,
    on_slurm,
    preempt,
    queue,
    run,
    said,
    slurm_log,
    status,
)

from acdq import cli
from acdq.runs.folder import find_runs

pytestmark = on_slurm


def test_a_large_sweep_is_split_and_submitted_once(capsys, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "5ec2e7" * 7)
    Path("conf/cluster").mkdir(parents=True)
    Path("conf/cluster/site.yaml").write_text(
        "partition: main\naccount: lab\ntimeout_min: 7\nmem_gb: 2\ncpus_per_task: 3\n"
        "array_parallelism: 6\nsetup: [echo ready]\nwait: false\n"
    )
    line = f"-m algo=bandit seed=0-9 cluster=site {HELD}"
    assert launch(line) == launch(line) == 0
    output = capsys.readouterr().out
    assert output.count("Submitted job") == 3
    assert "10 already queued or running" in output
    assert queue("%P %a %l %m %c") == ["main lab 7:00 2G 3"] * 10
    assert {(s["status"], s["reason"]) for s in status(capsys)} == {("queued", "JobHeldUser")}
    written = b"".join(path.read_bytes() for path in Path("runs").rglob("*") if path.is_file())
    assert b"--array=0-3%2" in written
    assert b"echo ready\n" in written
    assert b"5ec2e7" not in written

    shutil.copytree("runs", "copy")
    assert cli.main(["cancel", "copy"]) == 0
    assert len(queue()) == 10

    assert cli.main(["cancel", "runs"]) == 0
    assert not queue()
    assert {folder.record()["status"] for folder in find_runs(Path("runs"))} == {"interrupted"}


def test_a_refusal_is_shown_and_the_runs_are_submitted_later(capsys):
    line = f"{SLURM} algo=bandit seed=0-4 cluster.wait=false {HELD}"
    assert launch(f"{line} cluster.partition=nowhere") == 2
    assert "invalid partition specified: nowhere" in capsys.readouterr().err
    assert launch(line) == 0
    assert len(queue()) == 5


def test_edits_after_submission_do_not_reach_jobs_nor_do_odd_paths_matter():
    checkout = Path("mon dépôt").absolute()
    for name in ("acdq", "conf"):
        shutil.copytree(ROOT / name, checkout / name)
    shutil.copy(ROOT / "launch.py", checkout)
    (checkout / "mine.py").write_text("import its_helper")
    (checkout / "its_helper.py").write_text("")
    words = f"{SLURM} algo=bandit +algo.plugin=mine seed=0-1 wandb.mode=disabled {HELD}".split()
    command = [sys.executable, "launch.py", *words, "out=mes résultats"]
    with subprocess.Popen(command, cwd=checkout, stdout=subprocess.PIPE, text=True) as launcher:
        next(line for line in launcher.stdout if "Submitted" in line)
        launcher.send_signal(signal.SIGHUP)  # the terminal is closed
    for name in ("acdq/config.py", "mine.py", "its_helper.py"):
        (checkout / name).write_text("raise SystemExit('edited')")
    (checkout / "conf/env/ads.yaml").write_text("edited")
    run("scontrol", "release", ",".join(queue()))
    wait_for(lambda: not queue())
    assert_identical(find_runs(checkout / "mes résultats")[0], finished("algo=bandit"))


def test_the_stock_launchers_keys_work_and_a_crash_shows_as_failed(capsys):
    stock = (
        "hydra/launcher=submitit_slurm hydra.launcher.timeout_min=9 hydra.launcher.partition=main"
    )
    faults = "env.kwargs.fault=raise,kill,null cluster.max_resubmits=1"
    assert launch(f"-m {stock} algo=td3 {CLOCK} steps=30 {faults}") == 1
    output, errors = capsys.readouterr()
    assert output.count("has lost its job") == 1  # the killed one, and only as often as allowed
    assert "the toy broke" in errors
    assert "died without a word" in errors
    runs = {f.config()["env"]["kwargs"]["fault"]: f for f in find_runs(Path("runs"))}
    assert runs[None].record()["status"] == "finished"
    assert "Traceback" in runs["raise"].log_file.read_text()
    wait_for(lambda: not queue())
    name = runs["raise"].record()["job"]["name"]
    ended = run("squeue", "-h", "--states=all", f"--name={name}", "--format=%K %T %l").splitlines()
    assert sorted(ended) == ["0 FAILED 9:00", "1 FAILED 9:00", "2 COMPLETED 9:00"]


def test_a_failing_set_up_line_is_noticed(capsys):
    assert (
        cli.main(
            ["launch", *SLURM.split(), "algo=bandit", "cluster.setup=['echo no module; exit 1']"]
        )
        == 1
    )
    assert "no module" in capsys.readouterr().err


def test_preemption_sigterm_and_cancel_lose_nothing(capsys):
    Path("slowly").touch()
    lines = [f"{line} steps=900" for line in FAMILIES.values()]
    launchers = [start(f"{SLURM} {SLOWLY} {line}") for line in lines]
    runs = all_under_way(3)

    def all_resumed(times):
        """Whether all runs take steps again. One that is stopped sooner has nothing to save."""
        counts = {
            (said(f, "saved at"), said(f, "resuming from"), said(f, "taking steps")) for f in runs
        }
        return counts == {(times, times, times + 1)}

    preempt()
    wait_for(lambda: all_resumed(1))
    run("scancel", "--signal=TERM", *queue())  # as sites do that send nothing else
    wait_for(lambda: all_resumed(2))
    assert [launcher.poll() for launcher in launchers] == [None] * 3

    assert cli.main(["cancel", "runs"]) == 0
    assert all("1 interrupted" in launcher.communicate()[0] for launcher in launchers)
    assert not queue()
    assert all(said(folder, "saved at") == 3 for folder in runs)

    launchers = [start(f"{SLURM} {SLOWLY} {line}") for line in lines]
    wait_for(lambda: all_resumed(3))
    preempt()
    wait_for(lambda: all(said(folder, "saved at") == 4 for folder in runs))
    Path("slowly").unlink()
    assert all("1 finished" in launcher.communicate()[0] for launcher in launchers)
    assert [launcher.returncode for launcher in launchers] == [0] * 3
    assert_as_if_never_stopped(lines)


def test_a_time_limit_loses_nothing():
    """With SLURM's warning, and at a site that sends only SIGTERM, which SIGCONT stands in for."""
    Path("slowly").touch()
    lines = [f"{line} steps=900" for line in FAMILIES.values()]
    unwarned = "cluster.additional_parameters.signal=CONT@1"
    packed = f"{lines[2]} seed=2,3 cluster.runs_per_job=2"
    for line, extra in [
        *((line, "") for line in lines[:2]),
        (packed, ""),
        (f"{lines[2]} seed=1", unwarned),
    ]:
        assert (
            launch(f"{SLURM} {SLOWLY} {line} cluster.wait=false cluster.timeout_min=10 {extra}")
            == 0
        )
    runs = all_under_way(5)
    for job in queue():
        run("scontrol", "update", f"JobId={job}", "TimeLimit=1")

    def all_resumed():
        for job, limit, state in map(str.split, queue("%i %l %T")):
            if (limit, state) == ("1:00", "PENDING"):  # or a busy machine would never get on
                run("scontrol", "update", f"JobId={job}", "TimeLimit=10")
        time.sleep(0.5)
        return all("resuming from" in folder.log_file.read_text() for folder in runs)

    wait_for(all_resumed)
    Path("slowly").unlink()
    wait_for(lambda: not queue())
    assert all("Requeued job" in slurm_log(folder) for folder in runs)
    (sigterm_only,) = (folder for folder in runs if folder.read().seed == 1)
    assert "DUE TO TIME LIMIT" in slurm_log(sigterm_only)
    assert any("on SIGUSR2" in folder.log_file.read_text() for folder in runs)
    assert_as_if_never_stopped([*lines[:2], *(f"{lines[2]} seed={seed}" for seed in (1, 2, 3))])
