"""Throw random disturbances at small runs, and compare each run with an undisturbed twin.

    python scripts/soak.py here 900     kills and signals, at workers forked from this process
    python scripts/soak.py slurm 100    also preemptions and time limits; needs scripts/slurm-local

The seed decides what is thrown and after how long; what a run is doing then is up to the machine.
Linux only. The exit code is 1 if any run differs, and its folder is then kept.
"""

import argparse
import ctypes
import gc
import io
import itertools
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from functools import cache
from multiprocessing.connection import Connection, wait
from pathlib import Path

import psutil
import torch

import acdq.cluster.preload  # noqa: F401
from acdq import cli
from acdq.cluster.local import run_here
from acdq.cluster.observe import State, observe
from acdq.cluster.slurm.squeue import ask, slurm
from acdq.cluster.workers import Pool
from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import this_process
from acdq.runs.record import Process
from acdq.runs.signals import StopRequest
from acdq.sweep.expand import RunSpec, expand
from acdq.sweep.plan import enqueue, make_plan
from acdq.training.loop import Loop

QUIET = "wandb.mode=disabled device=cpu"
DEEP = (
    "algo.hidden=[24,24] algo.batch_size=16 algo.replay_size=150 algo.warmup=50 algo.gamma=0.8 "
    "env.max_episode_steps=40 eval.episodes=2 eval.every=100 log.every=30 steps=300"
)
FAMILIES = {
    "actor-critic": f"algo=ac_td3 env=hopper k=4 {DEEP}",
    "deep Q": f"algo=ac_cddqn env=breakout algo.target_every=30 {DEEP}",
    "tabular": "algo=ac_cdq env.size=3 trials=20 eval.every=50 steps=800",
    "SAC": f"algo=sac env=reacher {DEEP}",
    "bandit": "algo=bandit trials=4000",
}
SIGNALS = [signal.SIGTERM, signal.SIGINT, signal.SIGUSR2, signal.SIGHUP]
MOST_A_RUN = 40  # after which it is left to finish
NO_ROOM = "Resources", "Priority"  # a pack keeps the core of a killed run, so a node may fill
FORK = multiprocessing.get_context("fork")

# A plugin that keeps a job's runs going, at no cost, until the file `slowly` is removed.
PACE = """
import os, time
if "SLURM_JOB_ID" in os.environ:
    from acdq.training.loop import Loop
    log = Loop._log
    def slowly(self):
        for _ in range(10 if self._step > 80 else 0):
            time.sleep(0.5 * (os.path.exists("slowly") and not self._stop))
        log(self)
    Loop._log = slowly
"""


@cache
def run_of(family: str, seed: int) -> RunSpec:
    add_user_folders(None)
    words = f"{FAMILIES[family]} {QUIET} seed={seed} checkpoint.every_seconds=0.25".split()
    with searching(BUILT_IN):
        (run,) = expand("launch", words, multirun=True).runs.values()
    return run


def results(folder: RunFolder) -> tuple[object, ...]:
    record = folder.read()
    if record.status != "finished":
        return record.status, record.error
    lines = [{k: v for k, v in m.items() if not k.startswith("time/")} for m in folder.metrics()]
    weights = torch.load(folder.checkpoint_file, weights_only=True)["weights"]
    return record.summary, record.notes, lines, _as_bytes(weights)


def _as_bytes(value: object) -> object:
    if isinstance(value, dict):
        return {key: _as_bytes(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_bytes(item) for item in value]
    return value.numpy().tobytes() if isinstance(value, torch.Tensor) else value


@cache
def twin(family: str, seed: int) -> tuple[object, ...]:
    """Run in this process, which also loads the kernels once for all workers."""
    with redirect_stdout(io.StringIO()):
        words = f"{FAMILIES[family]} {QUIET} seed={seed} cluster=local out=twins".split()
        if cli.main(["launch", *words]):
            sys.exit(f"the undisturbed {family} run failed")
    return results(RunFolder(Path("twins", run_of(family, seed).config.name)))


class Soak:
    def __init__(self, seed: int, wanted: int) -> None:
        self.rng, self.wanted = random.Random(seed), wanted
        self.thrown: Counter[tuple[str, str]] = Counter()
        self.compared: Counter[str] = Counter()
        self.faults: list[str] = []

    @property
    def left(self) -> int:
        return self.wanted - self.thrown.total()

    def count(self, what: str, runs: int) -> None:
        self.thrown[what, "packed" if runs > 1 else "single"] += 1

    def compare(self, out: Path, chosen: Sequence[tuple[str, int]]) -> None:
        before = len(self.faults)
        for family, seed in chosen:
            folder = RunFolder(out / run_of(family, seed).config.name)
            self.compared[family] += 1
            if results(folder) != twin(family, seed):
                self.faults.append(f"{folder.path.absolute()} differs from its twin")
        if len(self.faults) == before:
            shutil.rmtree(out)
        print(f"{self.thrown.total()} thrown, {len(self.faults)} faults", flush=True)

    def here(self, out: Path) -> None:
        """Launch one run, or a pack of two, again and again until it has finished."""
        every = [(family, seed) for family in FAMILIES for seed in (0, 1)]
        chosen = self.rng.sample(every, self.rng.choice([1, 1, 2]))
        runs = {run_of(*each).config.name: run_of(*each) for each in chosen}
        for each in chosen:
            twin(*each)
        out.mkdir()
        for attempt in range(MOST_A_RUN + 1):
            plan = make_plan(runs, out, redo=False)
            for folder, state in plan.resumed.items():
                if state.record and state.record.error and not state.record.retry:
                    self.faults.append(f"{folder.path.absolute()} failed: {state.reason}")
            if not plan.todo:
                break
            for folder, run in plan.todo.items():
                enqueue(folder, run, this_process())
            self._attempt(list(plan.todo), disturbed=attempt < MOST_A_RUN and self.left > 0)
        self.compare(out, chosen)

    def _attempt(self, folders: list[RunFolder], disturbed: bool) -> None:
        """Most disturbances come just after a random step, and the others during the start-up."""
        early = self.rng.random() < 0.2
        share, delay = self.rng.uniform(0, 0.15), self.rng.uniform(0, 0.5 if early else 0.03)
        number = signal.SIGKILL if self.rng.random() < 0.5 else self.rng.choice(SIGNALS)
        whom, (listening, telling) = self.rng.random(), FORK.Pipe(duplex=False)
        gc.freeze()  # or every fork would copy the pages that a collection visits
        child = FORK.Process(target=_work, args=(folders, share, telling))
        child.start()
        leader = psutil.Process(child.pid)
        os.setpgid(leader.pid, leader.pid)
        if not early:
            wait([listening, child.sentinel])
        time.sleep(delay)
        with suppress(psutil.Error, ProcessLookupError):
            unfinished = any(folder.read().status != "finished" for folder in folders)
            if disturbed and child.is_alive() and unfinished:
                if whom < 0.3 and (workers := leader.children()):
                    workers[0].send_signal(number)
                else:
                    os.killpg(leader.pid, number)
                self.count("kill" if number == signal.SIGKILL else "signal", len(folders))
        child.join()
        with suppress(ChildProcessError):
            while True:  # workers that were killed with their parent
                os.waitpid(-leader.pid, 0)

    def slurm(self, out: Path) -> None:
        """Waiting launchers, which must bring their runs through with no help."""
        Path("slowly").touch()
        Path("pace.py").write_text(PACE)
        families = self.rng.sample([family for family in FAMILIES if family != "bandit"], 4)
        lanes = [
            (families[0], [0], "main"),
            (families[1], [0], "dropped"),
            (families[2], [0], "both"),
            (families[3], [0, 1], "main"),
            (families[1], [1, 2], "both"),
        ]
        launchers = [_launcher(out, *lane) for lane in lanes]
        chosen = [(family, seed) for family, seeds, _ in lanes for seed in seeds]
        folders = [RunFolder(out / run_of(*each).config.name) for each in chosen]
        try:
            hit: set[Process | None] = set()
            for _ in range(6):
                if self.left > 0:
                    self._round(folders, hit)
            _jobs_under_way(folders, hit)
            Path("slowly").unlink()
            for launcher in launchers:
                if launcher.wait(timeout=1800):
                    self.faults.append(
                        f"a launcher gave up; see {Path('launchers.log').absolute()}"
                    )
        finally:
            for launcher in launchers:
                launcher.terminate()
            with redirect_stdout(io.StringIO()):
                cli.main(["cancel", str(out)])
        self.compare(out, chosen)

    def _round(self, folders: Sequence[RunFolder], hit: set[Process | None]) -> None:
        jobs = _jobs_under_way(folders, hit)
        time.sleep(self.rng.uniform(0, 3))
        on_first = ask("squeue", "-hr", "--nodelist=first", "--format=%i").split()
        victims = [workers for job, workers in jobs.items() if job in on_first]
        if self.rng.random() < 0.3 and len(victims) <= self.left:
            slurm("sbatch", "-p", "urgent", "-c", "8", "-o", "/dev/null", "--wrap", "sleep 8")
            for workers in victims:
                hit.update(workers)
                self.count("preemption", len(workers))
            return
        for job, workers in list(jobs.items())[: self.left]:
            what = self.rng.choice(["time limit", "time limit", "signal", "kill"])
            self.count(what, len(workers))
            if what == "time limit":
                slurm("scontrol", "update", f"JobId={job}", "TimeLimit=1")
            elif what == "signal":
                slurm("scancel", f"--signal={self.rng.choice(['TERM', 'USR2'])}", job)
            else:
                workers = [self.rng.choice(workers)]
                os.kill(workers[0].pid, signal.SIGKILL)
            hit.update(workers)


def _work(folders: list[RunFolder], share: float, telling: Connection) -> None:
    """Run them, and say when one has taken this `share` of its steps, or its last."""
    log, taken = Loop._log, itertools.count(1)

    def log_and_tell(self: Loop) -> None:
        length = self._config.length
        if next(taken) == 1 + int(share * length) or self._step == length:
            telling.send(None)
        log(self)

    Loop._log = log_and_tell  # type: ignore[method-assign]
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # no traceback if it comes before the handlers
    with redirect_stdout(io.StringIO()):
        if len(folders) == 1:
            run_here(folders[0])
            return
        with StopRequest() as stop:
            Pool(FORK, len(folders), []).run(folders, stop, _is_queued)


def _is_queued(folder: RunFolder) -> bool:
    return folder.read().status == "queued"


def _launcher(out: Path, family: str, seeds: list[int], partition: str) -> subprocess.Popen[bytes]:
    words = (
        f"-m {FAMILIES[family]} {QUIET} seed={','.join(map(str, seeds))} out={out} cluster=slurm "
        f"+algo.plugin=pace checkpoint.every_seconds=2 cluster.runs_per_job={len(seeds)} "
        f"cluster.partition={partition} cluster.timeout_min=60 cluster.max_resubmits=9"
    )
    launch = Path(__file__).parents[1] / "launch.py"
    with Path("launchers.log").open("ab") as log:
        return subprocess.Popen([sys.executable, launch, *words.split()], stdout=log, stderr=log)


def _jobs_under_way(
    folders: Sequence[RunFolder], hit: set[Process | None]
) -> dict[str, list[Process]]:
    """Wait until each run that has room trains in a worker not yet `hit`. Gives them by job."""
    deadline = time.monotonic() + 900
    while time.monotonic() < deadline:
        time.sleep(2)
        for job in ask("squeue", "-hr", "--states=PD", "--format=%i,%l").split():
            if job.endswith(",1:00"):  # a requeued job keeps the limit that we gave it
                with suppress(AcdqError):
                    slurm("scontrol", "update", f"JobId={job.split(',')[0]}", "TimeLimit=60")
        states = [s for s in observe(folders) if s.status != "finished" and s.reason not in NO_ROOM]
        if all(_trains(state) and state.process not in hit for state in states):
            jobs: dict[str, list[Process]] = {}
            for state in states:
                assert state.job and state.process
                jobs.setdefault(state.job, []).append(state.process)
            return jobs
    sys.exit(f"a run in {folders[0].path.absolute().parent} is stranded")


def _trains(state: State) -> bool:
    return state.status == "running" and bool(state.record and state.record.steps_per_second)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("where", choices=["here", "slurm"])
    parser.add_argument("disturbances", type=int)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.where == "slurm" and not os.environ.get("ACDQ_TEST_CLUSTER"):
        parser.error('it needs the test cluster: eval "$(scripts/slurm-local start /tmp/slurm)"')
    ctypes.CDLL(None).prctl(36, 1)  # PR_SET_CHILD_SUBREAPER: orphaned workers become ours to reap
    os.chdir(scratch := tempfile.mkdtemp(prefix="acdq-soak-"))
    print(f"Working in {scratch}", flush=True)
    soak, started = Soak(args.seed, args.disturbances), time.monotonic()
    batch: Callable[[Path], None] = getattr(soak, args.where)
    while soak.left > 0:
        batch(Path(f"runs-{soak.compared.total()}"))

    for (what, how), count in sorted(soak.thrown.items()):
        print(f"{count:6} {what}, {how}")
    print(", ".join(f"{count} {family}" for family, count in sorted(soak.compared.items())))
    print(*soak.faults, sep="\n")
    print(
        f"{soak.thrown.total()} disturbances, {soak.compared.total()} runs, "
        f"{len(soak.faults)} faults, in {(time.monotonic() - started) / 60:.0f} minutes"
    )
    if not soak.faults:
        shutil.rmtree(scratch)
    return int(bool(soak.faults))


if __name__ == "__main__":
    sys.exit(main())
