"""However a run is interrupted, it ends with the same numbers."""

import errno
import itertools
import multiprocessing
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch
from launching import (
    CLOCK,
    FAMILIES,
    SMALL,
    assert_identical,
    finished,
    launch,
    lines_logged,
    wait_for,
)

from acdq import cli
from acdq.runs import checkpoints, ownership
from acdq.runs.folder import find_runs
from acdq.training import loop, run
from acdq.training.trainers.deep import DeepTrainer

pytestmark = pytest.mark.slow

# Saving works alike for all deep agents, so one of them stands for the rest.
each_family = pytest.mark.parametrize("family", ["deep_q", "tabular"])
PENDULUM = f"env=gym env.id=Pendulum-v1 {SMALL} algo.warmup=50 algo.gamma=0.5"


def only_run():
    (folder,) = find_runs(Path("runs"))
    return folder


def interrupt(line, at, number=signal.SIGTERM):
    """Launch in this process, with a real signal arriving during step `at`."""
    log = loop.Loop._log

    def signalling(self):
        if self._step == at:
            signal.raise_signal(number)
        log(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop.Loop, "_log", signalling)
        assert launch(line) == 1
    record = only_run().record()
    assert (record["status"], record["checkpoint_step"]) == ("interrupted", at)


def forked(line, prepare=lambda: None):
    """Launch in a copy of this process, which needn't import anything again."""

    def child():
        prepare()
        sys.exit(launch(line))

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    return process


def flip_a_bit(path):
    """In the middle of the largest tensor, which torch.load alone would accept."""
    largest = max(zipfile.ZipFile(path).infolist(), key=lambda entry: entry.file_size)
    content = bytearray(path.read_bytes())
    content[largest.header_offset + 200 + largest.file_size // 2] ^= 1
    path.write_bytes(content)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.path.iterdir()}


@pytest.mark.parametrize(
    "line",
    [
        *FAMILIES.values(),
        f"{FAMILIES['actor_critic']} kernels=false",
        f"{FAMILIES['deep_q']} algo=averaged_dqn kernels=false",
        *(f"algo={algo} {PENDULUM}" for algo in ("sac", "tqc", "sd3")),
        f"algo=redq {PENDULUM} algo.utd=2 estimator.n=3",
        f"algo=droq {PENDULUM} algo.utd=2 algo.dropout=0.1",
        f"algo=td3 {PENDULUM} algo.network=toys:dropout_network",
    ],
)
def test_signals_save_and_the_run_goes_on_exactly(line):
    line += " steps=130 eval.every=70" + (" algo.replay_size=90" if "algo.hidden" in line else "")
    for at, number in [(31, signal.SIGINT), (70, signal.SIGUSR2), (113, signal.SIGTERM)]:
        interrupt(line, at, number)
    assert_identical(finished(line), finished(line, "whole"))
    assert only_run().record()["notes"] == []
    assert set(contents(only_run())) == set(contents(find_runs(Path("whole"))[0]))


@each_family
def test_sigkill_at_a_random_moment_and_within_a_checkpoint(family):
    line, rng = f"{FAMILIES[family]} steps=400", random.Random(0)
    for attempt in range(2):
        before, process = lines_logged(), forked(f"{line} checkpoint.every_seconds=0")
        wait_for(lambda before=before: lines_logged() > before)
        time.sleep(0.1 * rng.random())
        while attempt == 1:  # freeze it until it is caught with a checkpoint half written
            os.kill(process.pid, signal.SIGSTOP)
            time.sleep(0.01)
            if list(only_run().path.glob(".checkpoint.pt.*.partial")):
                break
            os.kill(process.pid, signal.SIGCONT)
            time.sleep(0.003 * rng.random())
            assert process.is_alive()
        process.kill()
        process.join()
        assert only_run().record()["step"] >= checkpoints.whole_state(only_run())["step"]
    with only_run().metrics_file.open("a") as metrics:
        metrics.write('{"step": 9')
    assert only_run().record()["status"] == "running"
    assert_identical(finished(line), finished(line, "whole"))
    assert "resuming from step" in only_run().log_file.read_text()
    assert not list(only_run().path.glob(".*"))


def test_the_record_keeps_up_with_each_checkpoint(monkeypatch):
    save, recorded = checkpoints.save, []

    def watching(folder, state):
        recorded.append((folder.read().step, folder.read().checkpoint_step))
        save(folder, state)

    monkeypatch.setattr(checkpoints, "save", watching)
    finished("algo=q trials=2 steps=3 checkpoint.every_seconds=0")
    assert recorded == [(1, 0), (2, 1), (3, 2)]


@pytest.mark.parametrize("at", [20, 40])
def test_a_stop_does_not_wait_for_an_evaluation(at, monkeypatch):
    line = f"algo=td3 {CLOCK} algo.network=toys:dropout_network steps=40 eval.every=20 log.every=10"
    evaluate = DeepTrainer.evaluate

    def endless(self, step):
        if step == at:
            torch.rand(1)  # what it has drawn so far must not reach the checkpoint
            signal.raise_signal(signal.SIGTERM)
            pytest.fail("the evaluation went on")
        return evaluate(self, step)

    with monkeypatch.context() as patch:
        patch.setattr(DeepTrainer, "evaluate", endless)
        for _ in range(2):  # the second time, as the resumed run does it again
            assert launch(line) == 1
            record = only_run().read()
            assert (record.status, record.checkpoint_step) == ("interrupted", at)
            assert only_run().metrics()[-1]["step"] == at - 10
    assert_identical(finished(line), finished(line, "whole"))


def test_a_stop_that_breaks_the_start_up_is_no_failure(monkeypatch):
    """GLFW, which MuJoCo imports, starts a process that the signal reaches too."""
    line = f"algo=td3 {CLOCK} steps=40"
    interrupt(line, 25)

    def broken(self, config):
        signal.raise_signal(signal.SIGTERM)
        raise ImportError("Failed to load GLFW3 shared library.")

    with monkeypatch.context() as patch:
        patch.setattr(DeepTrainer, "__init__", broken)
        assert launch(line) == 1
    assert (only_run().read().status, only_run().read().checkpoint_step) == ("interrupted", 25)
    assert_identical(finished(line), finished(line, "whole"))


def test_notes_of_progress_are_not_synced(monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", synced.append)
    monkeypatch.setattr(loop, "REPORT_SECONDS", (0, 0))  # a note at every step
    finished("algo=q trials=2 steps=10", "short")
    few = len(synced)
    finished("algo=q trials=2 steps=100", "long")
    assert len(synced) == 2 * few


@pytest.mark.parametrize(
    ("name", "failing"), [("run.json", range(2, 50)), ("run.json", [1]), ("metrics.jsonl", [2, 3])]
)
def test_an_error_in_writing_progress_costs_nothing(name, failing, monkeypatch):
    line, real, writes = f"{FAMILIES['tabular']} steps=200", Path.open, itertools.count()

    def flaky(path, mode="r", *args, **options):
        if name in path.name and "r" not in mode and next(writes) in failing:
            raise OSError(errno.EIO, "Input/output error")
        return real(path, mode, *args, **options)

    monkeypatch.setattr(loop, "REPORT_SECONDS", (0, 0))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", flaky)
        folder = finished(line)
    assert next(writes) > max(failing)
    assert_identical(folder, finished(line, "whole"))


def test_a_note_that_a_crashed_node_left_empty_costs_nothing():
    line = f"{FAMILIES['tabular']} steps=200"
    interrupt(line, 60)
    only_run().note_progress(only_run().read())
    only_run().record_file.write_bytes(b"")
    assert_identical(finished(line), finished(line, "whole"))
    assert not list(only_run().path.glob(".*"))


def test_a_record_keeps_keys_that_it_does_not_know():
    line = f"{FAMILIES['tabular']} steps=100"
    interrupt(line, 60)
    only_run().write_record(only_run().record() | {"mine": [1]})
    assert finished(line).record()["mine"] == [1]


def test_a_kill_between_the_last_checkpoint_and_the_record():
    folder = finished("algo=q trials=2 steps=50")
    whole = folder.record()
    folder.write_record(whole | {"status": "interrupted", "summary": {}})
    assert finished("algo=q trials=2 steps=50").record()["summary"] == whole["summary"]


def test_a_full_disk_leaves_the_last_checkpoint(capfd):
    line = f"{FAMILIES['deep_q']} steps=150"
    interrupt(line, 100)
    sound = only_run().checkpoint_file.read_bytes()
    limit = (len(sound) // 2,) * 2
    process = forked(
        f"{line} checkpoint.every_seconds=0",
        lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit),
    )
    process.join()
    output = "".join(capfd.readouterr())
    assert process.exitcode == 1
    assert "the disk is full at step 101" in output
    assert "Traceback" not in output
    assert only_run().checkpoint_file.read_bytes() == sound
    assert_identical(finished(line), finished(line, "whole"))


@each_family
def test_a_damaged_checkpoint_falls_back(family):
    line = f"{FAMILIES[family]} steps=200"
    interrupt(line, 70)
    interrupt(line, 160)
    whole = finished(line, "whole")
    Path("runs").rename("interrupted")
    for damage in flip_a_bit, lambda path: path.write_bytes(b"PK"), Path.unlink:
        shutil.copytree("interrupted", "runs")
        damage(only_run().checkpoint_file)
        assert_identical(finished(line), whole)
        assert "resuming from step 70" in only_run().log_file.read_text().split("going on from")[1]
        shutil.rmtree("runs")


@pytest.mark.parametrize(("damage", "word"), [(flip_a_bit, "damaged"), (Path.unlink, "missing")])
def test_with_nothing_to_fall_back_on_it_refuses_by_name(damage, word, capsys):
    line = f"{FAMILIES['tabular']} steps=200"
    interrupt(line, 160)
    damage(only_run().checkpoint_file)
    metrics = only_run().metrics()
    for _ in range(2):
        assert launch(line) == 1
        assert f"{only_run().checkpoint_file} is {word}" in capsys.readouterr().err
    assert only_run().metrics() == metrics


def test_a_newer_format_is_refused_untouched(capsys):
    line = f"{FAMILIES['tabular']} steps=200"
    interrupt(line, 60)
    folder = only_run()
    folder.write_record(folder.record() | {"format": 2})
    before = contents(folder)
    for command in (line, f"{line} redo=true"):
        assert launch(command) == 2
        assert "Upgrade acdq" in capsys.readouterr().err
    assert cli.main(["cancel", "runs"]) == 0
    assert contents(folder) == before


def test_a_task_that_does_not_repeat_itself_resumes_at_an_episodes_start(capsys):
    line = f"algo=td3 {CLOCK} env.kwargs.repeatable=false steps=50"
    interrupt(line, 25)
    assert finished(line).metrics()[-1]["train/episodes"] == 5
    assert "could not be restored exactly" in capsys.readouterr().out


@pytest.mark.parametrize(("error", "restored"), [(1e-15, True), (1e-6, False)])
def test_an_episode_survives_rounding_that_the_agent_cannot_see(error, restored, monkeypatch):
    line = f"algo=td3 {CLOCK} steps=50"
    interrupt(line, 25)
    monkeypatch.setattr("toys.Clock.reward_error", error)
    assert (finished(line).record()["notes"] == []) == restored


def test_a_resume_with_other_arithmetic_is_noted():
    line = f"algo=sac {PENDULUM} steps=80"
    interrupt(line, 60)
    notes = finished(f"{line} kernels=false").record()["notes"]
    assert notes == ["the first 60 steps ran with kernels=True"]


def test_a_resume_on_other_hardware_is_noted():
    line = f"algo=td3 {CLOCK} steps=40"
    interrupt(line, 30)
    only_run().write_record(only_run().record() | {"hardware": "an abacus"})
    record = finished(line).record()
    assert record["notes"] == ["the first 30 steps ran with an abacus"]
    assert record["hardware"] != "an abacus"


HOLD = """
import socket, sys, time
from contextlib import ExitStack
from pathlib import Path
socket.gethostname = lambda: "another-node"
from acdq.runs import ownership
ownership.LEASE_SECONDS = 3
with ownership.lease(Path(sys.argv[1]), 0):
    print(flush=True)
    time.sleep(200)
"""


def test_a_holder_on_another_host_keeps_others_out_only_while_it_lives(monkeypatch, capsys):
    line = f"{FAMILIES['tabular']} steps=200"
    interrupt(line, 60)
    for module in (ownership, run):
        monkeypatch.setattr(module, "LEASE_SECONDS", 3)
    command = [sys.executable, "-c", HOLD, only_run().lock_file]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            launch(line)
        finally:
            holder.kill()
    assert "on another-node is already working" in capsys.readouterr().out
    assert only_run().record()["step"] == 60
    assert_identical(finished(line), finished(line, "whole"))


def test_a_process_that_has_lost_the_run_writes_no_more(monkeypatch):
    log, steps = loop.Loop._log, itertools.count(1)

    def robbed(self):
        if next(steps) == 70:
            only_run().lock_file.unlink()
            rival.enter_context(ownership.lease(only_run().lock_file, 0))
        log(self)

    monkeypatch.setattr(loop.Loop, "_log", robbed)
    with ExitStack() as rival:
        launch(f"{FAMILIES['tabular']} steps=200")
    assert [line["step"] for line in only_run().metrics()] == [50]


def test_two_launches_at_once_share_one_run(capfd):
    line = f"{FAMILIES['tabular']} steps=600"
    for process in [forked(line), forked(line)]:
        process.join()
    assert capfd.readouterr().out.count("1 to start") == 1
    assert only_run().log_file.read_text().count("finished:") == 1
    assert_identical(only_run(), finished(line, "whole"))
