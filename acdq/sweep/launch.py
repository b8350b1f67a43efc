"""A launch from end to end: check, plan, start, wait, and say how it went."""

import secrets
import shlex
import sys
import time
from collections.abc import Sequence

from acdq.cluster import local, machine
from acdq.cluster.cancel import mark_interrupted
from acdq.cluster.progress import Progress
from acdq.cluster.squeue import job_folder, max_array_size
from acdq.cluster.states import observe
from acdq.cluster.status import tally
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import LEASE_SECONDS, lease, this_process
from acdq.runs.record import JobName
from acdq.sweep.checks import GB, cautions, check
from acdq.sweep.expand import Sweep
from acdq.sweep.other_launchers import hand_to_hydra
from acdq.sweep.plan import Plan, enqueue, make_plan, set_aside
from acdq.sweep.settings import Launch


def launch(sweep: Sweep) -> int:
    settings = Launch.of(sweep)
    memory = check(sweep.runs.values(), settings)
    configs = [run.config for run in sweep.runs.values()]
    threads, me = max(config.threads for config in configs), this_process()
    for note in [*sweep.notes, *cautions(sweep, settings)]:
        print(f"Note: {note}")
    if settings.dry_run:
        _list(make_plan(sweep.runs, settings.out, settings.redo), settings)
        return 0

    settings.out.mkdir(parents=True, exist_ok=True)
    with lease(settings.out / ".lock", wait=5 * LEASE_SECONDS):  # one launcher plans at a time
        plan = make_plan(sweep.runs, settings.out, settings.redo)
        print(plan.describe(settings.redo), flush=True)
        if settings.redo:
            set_aside(plan.earlier)
        if settings.backend == "slurm":
            _submit(plan, settings, memory / GB, threads)
        else:
            for folder, run in plan.todo.items():
                enqueue(folder, run, me)

    todo, out = list(plan.todo), shlex.quote(str(settings.out))
    if settings.backend == "slurm":
        jobs = todo + [state.folder for state in plan.active]
        if jobs and not (settings.wait and _wait(jobs)):
            print(f"The jobs go on. Follow them with `acdq status {out}`, then: acdq report {out}")
            return 0
    elif todo and settings.backend == "here":
        local.run_here(todo[0])
    elif todo and settings.backend == "hydra":
        hand_to_hydra(sweep.hydra, todo, job_folder(settings.out, f"hydra-{_token()}"))
    elif todo:
        room = min(machine.cores() // threads, int(machine.memory(free=True) // memory))
        kernels = any(config.kernels and config.algo.family == "deep" for config in configs)
        local.run_in_processes(todo, settings.workers or max(1, room), kernels)
    return _conclude([RunFolder(settings.out / name) for name in sweep.runs], settings)


def _list(plan: Plan, settings: Launch) -> None:
    again = "redo" if settings.redo else "resume"
    for folder in plan.todo:
        print(f"{again if folder in plan.earlier else 'start':9}{folder.name}")
    for state in plan.active + plan.finished:
        print(f"{state.status:9}{state.folder.name}")
    print(f"Dry run of {plan.describe(settings.redo)}")


def _token() -> str:
    return f"{time.strftime('%Y%m%d')}-{secrets.token_hex(3)}"


def _submit(plan: Plan, settings: Launch, memory_gb: float, threads: int) -> None:
    from acdq.cluster.slurm import launcher

    todo, me = list(plan.todo), this_process()
    try:
        size = max_array_size() if todo else 1
    except AcdqError as error:
        reason = str(error).splitlines()[-1]
        raise AcdqError(f"SLURM can't be reached ({reason}). cluster=local runs here.") from None
    arrays = [todo[first : first + size] for first in range(0, len(todo), size)]
    for submitted, folders in enumerate(arrays):
        name = f"{settings.slurm.get('name', 'acdq')}-{_token()}"
        for index, folder in enumerate(folders):
            enqueue(folder, plan.todo[folder], me)
            record = folder.read()
            record.queue(me, JobName(name, index))
            folder.write(record)
        array = launcher(settings.out, name, settings.slurm, memory_gb, threads, len(arrays))
        try:
            job = array.submit(folders)
        except AcdqError as refusal:
            for folder in folders:
                mark_interrupted(folder, "queued")
            count = f"{submitted * size} of {len(todo)} runs were submitted"
            raise AcdqError(f"{refusal}\n{count}; {settings.again} submits the rest.") from None
        print(f"Submitted job {job}: {len(folders)} of {len(todo)} runs.", flush=True)


def _wait(folders: Sequence[RunFolder]) -> bool:
    """Judge by the run folders, not by the jobs' exits: a preempted job fails, and then goes on."""
    started = time.monotonic()
    try:
        with Progress(folders) as progress:
            while progress.active:
                time.sleep(min(30, 1 + (time.monotonic() - started) / 30))  # spare the controller
                progress.refresh()
    except KeyboardInterrupt:
        return False
    return True


def _conclude(folders: Sequence[RunFolder], settings: Launch) -> int:
    me = this_process()
    for state in observe(folders):
        if (
            state.status == "queued"
            and state.record
            and state.record.process == me
            and not state.job
        ):
            mark_interrupted(state.folder, "queued")
    states = observe(folders)
    for state in states:
        for note in state.record.notes if state.record else []:
            print(f"Note on {state.folder.name}: {note}.")
    if len(states) == 1 and states[0].status == "finished" and states[0].record:
        figures = ", ".join(f"{k} {v:.5g}" for k, v in states[0].record.summary.items())
        print(f"{states[0].folder.path}: {figures}")
    print(f"{tally(states)}.", flush=True)
    failed = [state for state in states if state.status in ("failed", "unreadable")]
    for state in failed:
        print(f"FAILED {state.folder.name}: {state.reason}\n  log: {state.log}", file=sys.stderr)
    stopped = any(state.status == "interrupted" for state in states)
    if stopped:
        print(f"To resume what was interrupted, give {settings.again}.")
    print(f"See the results with: acdq report {shlex.quote(str(settings.out))}")
    return 1 if failed or stopped else 0
