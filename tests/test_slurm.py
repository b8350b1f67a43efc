"""Against a real one-node cluster: eval "$(scripts/slurm-local start /tmp/slurm)"."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import (
    CLOCK,
    FAMILIES,
    ROOT,
    assert_identical,
    finished,
    launch,
    require,
    start,
    wait_for,
)

from acdq import cli
from acdq.cluster.squeue import job_log
from acdq.runs.folder import find_runs

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]
SLURM = "-m cluster=auto"
HELD = "cluster.additional_parameters.hold=true"
# Keeps a small run going until the test removes the file `slowly`.
SLOWLY = "+algo.plugin=slowly"


def run(*command):
    return subprocess.check_output(command, text=True)


def queue(fields="%i"):
    return run("squeue", "--noheader", "--array", f"--format={fields}").splitlines()


def status(capsys, out="runs"):
    capsys.readouterr()
    assert cli.main(["status", out, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def all_under_way(count):
    runs = wait_for(
        lambda: len(list(Path("runs").glob("*/run.json"))) == count and find_runs(Path("runs"))
    )
    wait_for(lambda: all(folder.metrics() for folder in runs))
    return runs


def slurm_log(folder):
    return job_log(folder, folder.record()["job"]).read_text()


@pytest.fixture(autouse=True)
def _cluster():
    require(os.environ.get("ACDQ_TEST_CLUSTER"), "no test cluster; see scripts/slurm-local")
    yield
    if jobs := queue():
        subprocess.run(["scancel", *jobs], check=False)
    wait_for(lambda: not queue())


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

    assert cli.main(["cancel", "runs"]) == 0
    assert not queue()
    assert {folder.record()["status"] for folder in find_runs(Path("runs"))} == {"interrupted"}


def test_a_refusal_is_shown_and_the_rest_is_submitted_later(capsys, monkeypatch, tmp_path):
    assert launch(f"{SLURM} algo=bandit cluster.partition=nowhere") == 2
    assert "invalid partition specified: nowhere" in capsys.readouterr().err

    # A site's limit on submitted jobs: the real sbatch, until the queue holds any.
    sbatch = tmp_path / "bin/sbatch"
    sbatch.parent.mkdir()
    refuse = 'echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1'
    sbatch.write_text(
        f'#!/bin/sh\n[ -z "$(squeue -h)" ] || {{ {refuse}; }}\nexec {shutil.which("sbatch")} "$@"'
    )
    sbatch.chmod(0o755)
    line = f"{SLURM} algo=bandit seed=0-8 cluster.wait=false {HELD}"
    with monkeypatch.context() as patch:
        patch.setenv("PATH", f"{sbatch.parent}:{os.environ['PATH']}")
        assert launch(line) == 2
    assert "QOSMaxSubmitJobPerUserLimit\n4 of 9 runs" in capsys.readouterr().err
    assert launch(line) == 0
    assert len(queue()) == 9


def test_edits_after_submission_do_not_reach_jobs_nor_do_odd_paths_matter():
    checkout = Path("mon dépôt").absolute()
    for name in ("acdq", "conf"):
        shutil.copytree(ROOT / name, checkout / name)
    shutil.copy(ROOT / "launch.py", checkout)
    words = f"{SLURM} algo=bandit seed=0-1 wandb.mode=disabled {HELD}".split()
    command = [sys.executable, "launch.py", *words, "out=mes résultats"]
    with subprocess.Popen(command, cwd=checkout, stdout=subprocess.PIPE, text=True) as launcher:
        next(line for line in launcher.stdout if "Submitted" in line)
        launcher.send_signal(signal.SIGHUP)  # the terminal is closed
    (checkout / "acdq/estimators.py").write_text("raise SystemExit('edited')")
    (checkout / "conf/env/ads.yaml").write_text("edited")
    run("scontrol", "release", ",".join(queue()))
    wait_for(lambda: not queue())
    assert_identical(find_runs(checkout / "mes résultats")[0], finished("algo=bandit"))


def test_the_stock_launchers_keys_work_and_a_crash_shows_as_failed(capsys):
    stock = (
        "hydra/launcher=submitit_slurm hydra.launcher.timeout_min=9 hydra.launcher.partition=main"
    )
    assert launch(f"-m {stock} algo=td3 {CLOCK} steps=30 env.kwargs.fault=raise,kill,null") == 1
    errors = capsys.readouterr().err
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
        logs = (folder.log_file.read_text() for folder in runs)
        return all(log.count("resuming from") == log.count("saved at") == times for log in logs)

    run("sbatch", "-p", "urgent", "-c", "8", "-o", "/dev/null", "--wrap", "sleep 1")
    wait_for(lambda: all_resumed(1))
    run("scancel", "--signal=TERM", *queue())  # as sites do that send nothing else
    wait_for(lambda: all_resumed(2))
    assert [launcher.poll() for launcher in launchers] == [None] * 3

    assert cli.main(["cancel", "runs"]) == 0
    assert all("1 interrupted" in launcher.communicate()[0] for launcher in launchers)
    assert not queue()
    assert all(folder.log_file.read_text().count("saved at") == 3 for folder in runs)

    launchers = [start(f"{SLURM} {SLOWLY} {line}") for line in lines]
    wait_for(lambda: all_resumed(3))
    run("sbatch", "-p", "urgent", "-c", "8", "-o", "/dev/null", "--wrap", "sleep 1")
    wait_for(lambda: all(f.log_file.read_text().count("saved at") == 4 for f in runs))
    Path("slowly").unlink()
    assert all("1 finished" in launcher.communicate()[0] for launcher in launchers)
    assert [launcher.returncode for launcher in launchers] == [0] * 3
    assert_as_if_never_stopped(lines)


def test_a_time_limit_loses_nothing():
    """With SLURM's warning, and at a site that sends only SIGTERM, which SIGCONT stands in for."""
    Path("slowly").touch()
    lines = [f"{line} steps=1200" for line in FAMILIES.values()]
    unwarned = "cluster.additional_parameters.signal=CONT@1"
    for line, extra in [*((line, "") for line in lines), (f"{lines[2]} seed=1", unwarned)]:
        assert (
            launch(f"{SLURM} {SLOWLY} {line} cluster.wait=false cluster.timeout_min=10 {extra}")
            == 0
        )
    runs = all_under_way(4)
    for job in queue():
        run("scontrol", "update", f"JobId={job}", "TimeLimit=1")
    wait_for(lambda: all("resuming from" in folder.log_file.read_text() for folder in runs))
    Path("slowly").unlink()
    wait_for(lambda: not queue())
    assert all("Requeued job" in slurm_log(folder) for folder in runs)
    assert sum("DUE TO TIME LIMIT" in slurm_log(folder) for folder in runs) == 1
    assert_as_if_never_stopped([*lines, f"{lines[2]} seed=1"])


def assert_as_if_never_stopped(lines):
    for number, line in enumerate(lines):
        whole = finished(line, f"whole-{number}")
        (resumed,) = find_runs(Path("runs", whole.name))
        assert_identical(resumed, whole)
