"""What surrounds the steps, from start-up to checkpoints.

python -m benchmarks.overheads [start_up many_runs full_replay evaluation two_cores]
"""

import cProfile
import pstats
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from acdq.compose.sources import BUILT_IN, searching
from acdq.runs import checkpoints
from acdq.runs.folder import RunFolder, find_runs
from acdq.runs.ownership import this_process
from acdq.sweep.expand import expand
from acdq.sweep.plan import enqueue
from benchmarks.contender import acdq_task, stepper

ACDQ = str(Path(sys.executable).with_name("acdq"))
LOCAL = "wandb.mode=disabled cluster=local"


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def command(line: str) -> float:
    return seconds(lambda: subprocess.run([ACDQ, *line.split()], check=True, capture_output=True))


def start_up(out: Path) -> None:
    one_step = "env=ant steps=1 algo.warmup=0 eval.episodes=1 env.max_episode_steps=1 algo.gamma=0"
    launches = [command(f"launch {one_step} {LOCAL} out={out}/first seed={n}") for n in range(4)]
    print(f"--help: {median(command('launch --help') for _ in range(3)):.2f} s")
    print(f"a whole run of one AC-TD3 step, caches warm: {median(launches[1:]):.1f} s")


def many_runs(out: Path) -> None:
    line = f"env=ant k=32,64,128 seed=0-999 out={out}/many"

    def plan() -> None:
        (out / "many").mkdir()
        with searching(BUILT_IN):
            for name, run in expand("launch", line.split(), multirun=True).runs.items():
                enqueue(RunFolder(out / "many" / name), run, this_process())

    print(f"3,000 runs: expanding them and writing their folders {seconds(plan):.1f} s, ", end="")
    print(f"dry run {command(f'launch -m {line} dry_run=list'):.1f} s, ", end="")
    print(f"status {command(f'status {out}/many'):.1f} s")


def full_replay(out: Path) -> None:
    """Two copies of one agent take turns, with 100,000 and with 1,000,000 transitions."""
    tasks, steps = [], []
    for size in (100_000, 1_000_000):
        task = acdq_task("algo=td3", "env=ant", "algo.warmup=2000", f"algo.replay_size={size}")
        steps.append(stepper(task))
        steps[-1](2000)
        state = task.replay.state_dict()
        for first in range(2000, size, 2000):
            task.replay._bytes[first : first + 2000] = np.asarray(state["bytes"])
        task.replay._added = size
        tasks.append(task)
    turns = [[seconds(partial(step, 100)) for step in steps] for _ in range(9)]
    print(f"a step at tenfold replay: {median(full / small for small, full in turns):.2f} times")
    before = psutil.Process().memory_info().rss
    steps[1](2000)
    growth = psutil.Process().memory_info().rss - before
    print(f"memory over 2,000 more steps: {growth / 1e6:+.1f} MB")
    save = partial(checkpoints.save, RunFolder(out), tasks[1].state_dict())
    print(f"saving a full Ant buffer: {seconds(save):.1f} s")


def evaluation(out: Path) -> None:
    """Time an evaluation. An untrained Ant stands still, so its episodes run their full length."""
    task = acdq_task("algo=td3", "env=ant", "algo.warmup=1000", "eval.episodes=10")
    steps, profile = stepper(task), cProfile.Profile()
    steps(1000)
    length = profile.runcall(task.evaluate, 1000)["eval/length"]
    evaluating, training = seconds(partial(task.evaluate, 1000)), 10 * seconds(partial(steps, 500))
    calls = pstats.Stats(profile).get_stats_profile().func_profiles
    physics = sum(call.tottime for name, call in calls.items() if "mujoco._functions" in name)
    print(
        f"evaluating 10 episodes of {length:.0f} steps: {evaluating:.1f} s, of which MuJoCo "
        f"{physics:.1f} s and the networks {calls['predict'].cumtime:.1f} s; "
        f"5,000 steps of TD3: {training:.0f} s"
    )


def two_cores(out: Path) -> None:
    line = "-m algo=td3 env=ant steps=2000 algo.warmup=500 log.every=500 eval.episodes=1"
    speeds: dict[str, list[float]] = {"0": [], "0-1": []}
    for turn, seeds in enumerate(["0", "0-1"] * 3):
        command(f"launch {line} seed={seeds} {LOCAL} out={out}/{turn}")
        lines = [folder.metrics()[1:] for folder in find_runs(out / str(turn))]
        speeds[seeds].append(sum(median(m["time/steps_per_second"] for m in run) for run in lines))
    print(f"two runs on two cores: {median(speeds['0-1']) / median(speeds['0']):.2f} times one")


def main(*names: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        for measure in (start_up, many_runs, full_replay, evaluation, two_cores):
            if measure.__name__ in names or not names:
                measure(Path(out))


if __name__ == "__main__":
    main(*sys.argv[1:])
