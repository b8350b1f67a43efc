"""A launch from end to end: check, plan, start, wait, and say how it went."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from acdq.cluster import local
from acdq.cluster.needs import Needs
from acdq.cluster.observe import observe, recorded
from acdq.cluster.progress import wait_for
from acdq.cluster.slurm.arrays import job_folder, unique_name
from acdq.cluster.slurm.feeder import Feeder
from acdq.compose.launchers import hand_to_hydra
from acdq.errors import AcdqError
from acdq.runs.code.store import Store
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import mark_interrupted, planning, this_process
from acdq.runs.secrets import mask
from acdq.runs.series import store_series
from acdq.sweep.callbacks import launching
from acdq.sweep.checks import cautions, check
from acdq.sweep.conclusion import conclude
from acdq.sweep.cost.estimate import print_estimate, warn_of_the_disk
from acdq.sweep.expand import Sweep
from acdq.sweep.plan import Plan, enqueue, make_plan, set_aside
from acdq.sweep.settings import Launch

# All runs have come to an end, the user stopped them, or their jobs were left going.
Ending = Literal["ended", "stopped", "left"]


def launch(sweep: Sweep) -> int:
    """Check and run a sweep, or in a dry run only estimate its cost. Return the exit code."""
    settings = Launch.of(sweep)
    memory = check(sweep.runs.values(), settings)
    for note in [*sweep.notes, *cautions(sweep, settings)]:
        print(f"Note: {note}")
    if settings.backend == "slurm" and mask(settings.site.options) != settings.site.options:
        print(
            "Note: cluster holds a secret, which the job scripts in "
            f"{settings.out}/.sweeps will store. Jobs inherit your environment without that."
        )
    if settings.dry_run:
        _dry_run(make_plan(sweep.runs, settings.out, settings.redo), settings, memory)
        return 0
    with launching(sweep):
        if carry_out(sweep, settings, memory) == "left":
            out = shlex.quote(str(settings.out))
            print(f"The jobs go on. Follow them with `acdq status {out}`, then: acdq report {out}")
            return 1 if settings.wait else 0  # the wait was interrupted, or there was to be none
        return conclude([RunFolder(settings.out / name) for name in sweep.runs], settings)


def carry_out(sweep: Sweep, settings: Launch, memory: float) -> Ending:
    """Start the runs that are still to do, wait for them if asked to, and return how that ended."""
    needs = Needs.of([run.config for run in sweep.runs.values()], memory)
    settings.out.mkdir(parents=True, exist_ok=True)
    with planning(settings.out):
        plan = make_plan(sweep.runs, settings.out, settings.redo)
        print(plan.describe(), *plan.notes(), sep="\nNote: ", flush=True)
        warn_of_the_disk(plan.works(), settings, needs)
        feeder = None
        if settings.backend == "slurm" and (plan.todo or plan.active):
            feeder = Feeder(settings.out, settings.site, needs)  # which may find SLURM out of reach
        set_aside(plan.redone, settings.out)
        launch_id = _store_the_launch(sweep.command, settings.out, plan)
        with suppress(OSError):  # in a shared folder, a colleague may own the place for it
            store_series(settings.out, sweep.series)
        me = this_process()
        for folder, run in plan.todo.items():
            folder.set_cancelled(False)
            enqueue(folder, run, me, plan.origins.get(folder), launch_id)

    todo = list(plan.todo)
    stopped = False
    if feeder:
        return "ended" if _on_slurm(feeder, plan, settings) else "left"
    if todo and settings.backend == "here":
        stopped = local.run_here(todo[0])
    elif todo and settings.backend == "hydra":
        logs = job_folder(settings.out, unique_name("hydra"))
        hand_to_hydra(sweep.composed, local.run_as_hydra_job, todo, logs)
    elif todo:
        stopped = local.run_in_processes(todo, needs, settings.workers)
    for state in map(recorded, todo):
        if state.status == "queued" and state.process == me:  # a stop came before its turn
            mark_interrupted(state.folder, "queued")
    if settings.wait and not stopped:
        stopped = _wait_for_others([*todo, *(state.folder for state in plan.active)])
    return "stopped" if stopped else "ended"


def _wait_for_others(folders: list[RunFolder]) -> bool:
    """Wait for the runs that another launch has started. Return whether the user interrupted."""
    me = this_process()
    try:
        active = [state for state in observe(folders) if state.active]
        if theirs := [state.folder for state in active if state.job or state.process != me]:
            wait_for(theirs)
    except KeyboardInterrupt:
        return True
    return False


def _store_the_launch(command: Sequence[str], out: Path, plan: Plan) -> str | None:
    """Store the command and the user's code, for workers and reruns. Return their id, or None."""
    plugins = {module for run in plan.todo.values() for module in run.config.plugins}
    try:
        return Store(out).add_launch(command, plugins) if plan.todo else None
    except OSError as error:  # in a shared folder, a colleague may own the place for it
        print(
            f"Note: {out} can't store the command or your code ({error.strerror}), so a later "
            "edit may reach the runs."
        )
        return None


def _on_slurm(feeder: Feeder, plan: Plan, settings: Launch) -> bool:
    """Submit the plan's runs, and wait if asked to. Return whether all of them have ended."""
    total = len(plan.todo)
    try:
        feeder.start(list(plan.todo), plan.active + plan.finished)
        if settings.wait and not feeder.stuck:
            if feeder.held:
                print(f"{len(feeder.held)} runs will follow as jobs end, while this command waits.")
            with suppress(KeyboardInterrupt):
                feeder.wait([*plan.todo, *(state.folder for state in plan.active)])
                return True
            feeder.refusal = None  # the user has interrupted, so SLURM's refusal is no error
    finally:
        stuck = feeder.stuck
        left = feeder.release()
    if left:
        rest = f"{total - left} of {total} runs were submitted, and {left} were not"
        if stuck:
            raise AcdqError(f"{feeder.refusal}\n{rest}; {settings.again} tries them again.")
        rest += f"; once jobs have ended, {settings.again} submits as many more as fit."
        if not settings.wait:
            rest += " With cluster.wait=true it feeds them all in."
        if feeder.refusal:
            raise AcdqError(f"{feeder.refusal}\n{rest}")
        print(rest)
    return False


def _dry_run(plan: Plan, settings: Launch, memory: float) -> None:
    for folder in plan.todo:
        print(f"{plan.verb(folder):9}{folder.name}")
    for state in plan.active + plan.finished:
        print(f"{state.status:9}{state.folder.name}")
    print(f"Dry run of {plan.describe()}", *plan.notes(), sep="\nNote: ", flush=True)
    if settings.dry_run != "list":
        print_estimate([plan.works()], settings, memory)
