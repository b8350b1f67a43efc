"""Ways to drive acdq from tests."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from acdq import cli
from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.runs.folder import find_runs
from acdq.sweep.expand import expand

ROOT = Path(__file__).parents[2]
SUPPORT = ROOT / "tests/support"
QUIET = ["wandb.mode=disabled", "cluster=local"]

# A small run of each family, long enough to wrap its replay and to be interrupted.
SMALL = "algo.hidden=[24,24] algo.batch_size=16 algo.replay_size=300 eval.episodes=1 log.every=50"
CLOCK = f"env=gym env.id=toys:Clock-v0 {SMALL} algo.warmup=20 algo.gamma=0.5"
FAMILIES = {
    "actor_critic": f"algo=ac_td3 env=ant k=4 {SMALL} algo.warmup=50 env.max_episode_steps=70 "
    "algo.gamma=0.8 eval.every=200",
    "deep_q": f"algo=ac_cddqn env=seaquest {SMALL} algo.warmup=50 algo.target_every=30 "
    "env.max_episode_steps=70 algo.gamma=0.8 eval.every=200",
    "tabular": "algo=ac_cdq env.size=3 trials=20 eval.every=50",
}


def sweep_of(line):
    add_user_folders(None)
    with searching(BUILT_IN):
        return expand("launch", line.split(), multirun=True)


def config_of(line):
    (run,) = sweep_of(line).runs.values()
    return run.config


def save(name, content):
    """Write a config file into ./conf."""
    path = Path("conf", name).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def launch(line, out="runs"):
    """Launch from this process, and give the exit code."""
    return cli.main(["launch", *QUIET, f"out={out}", *line.split()])


def finished(line, out="runs"):
    """Launch one run, and give its folder."""
    assert launch(line, out) == 0
    (folder,) = find_runs(Path(out))
    return folder


def start(line, out="runs", **options):
    command = [sys.executable, ROOT / "launch.py", *QUIET, f"out={out}", *line.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, **pipes | options)


def wait_for(condition, seconds=180):
    """Return the first true result. A costly condition, such as a call of squeue, is tried less."""
    deadline = time.monotonic() + seconds
    while (asked := time.monotonic()) < deadline:
        if result := condition():
            return result
        time.sleep(min(0.5, 0.02 + 10 * (time.monotonic() - asked)))
    pytest.fail("gave up waiting")


def lines_logged(out="runs"):
    return sum(file.read_bytes().count(b"\n") for file in Path(out).glob("*/metrics.jsonl"))


def timeless(folder):
    lines = folder.metrics()
    return [{k: v for k, v in line.items() if not k.startswith("time/")} for line in lines]


def weights(folder):
    return torch.load(folder.checkpoint_file, weights_only=True)["weights"]


def assert_identical(folder, other):
    assert folder.record()["status"] == "finished"
    assert timeless(folder) == timeless(other)
    assert folder.record()["summary"] == other.record()["summary"]
    assert_close(weights(folder), weights(other), rtol=0, atol=0)


def require(available, reason):
    """Skip where something optional is missing, except in CI, which has everything."""
    if not available:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
