"""Copies a run folder to its W&B run. As a program, it is the child that `mirrored` starts.

Line n of metrics.jsonl is W&B's row n. A resumed run repeats its lines exactly, so an upload that
starts at the server's row count leaves no gap and no repeat, however the last one ended.
"""

import atexit
import gc
import itertools
import json
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from filelock import FileLock

from acdq.errors import AcdqError
from acdq.runs.folder import Data, RunFolder
from acdq.runs.record import Record
from acdq.tracking.login import connected, default_entity, session
from acdq.tracking.mirror import PATIENCE

if TYPE_CHECKING:
    import wandb

_Mode = Literal["online", "offline"]

_POLL_SECONDS = 2
_RETRY_SECONDS = 300
_CONFIRMATION_PAUSES = (1, 2, 4, 0)


def upload(
    folder: RunFolder, ended: threading.Event, project: str | None = None, entity: str | None = None
) -> bool:
    """Bring the W&B server up to date until `ended` is set. False if it was so already."""
    with _lock(folder), connected() as api:
        target = folder.config()["wandb"]
        project = project or target["project"]
        entity = entity or target["entity"] or default_entity(api)
        path = f"{entity}/{project}/{folder.read().wandb_id}"
        if ended.is_set() and _has(api, path, len(folder.metrics()), _outcome(folder.read())):
            return False
        rows, outcome = _log(_open(folder, "online", project, entity), folder, ended)
        # wandb drops what the server refuses and finishes as if all were well.
        for pause in _CONFIRMATION_PAUSES:
            if _has(api, path, rows, outcome):
                return True
            time.sleep(pause)
        raise AcdqError(f"W&B has not confirmed all of {path}; see {folder.path / 'wandb'}.")


def write_offline(folder: RunFolder, ended: threading.Event) -> None:
    """Once training has ended, write the whole run as one offline run in place of any earlier."""
    ended.wait()  # before wandb is imported, so it takes no memory from training
    with _lock(folder):
        earlier = list(folder.path.glob("wandb/offline-run-*"))
        with session():
            target = folder.config()["wandb"]
            _log(_open(folder, "offline", target["project"], target["entity"]), folder, ended)
        for directory in earlier:
            shutil.rmtree(directory)


def _lock(folder: RunFolder) -> FileLock:
    """The uploader of a killed run may still be at work when the run resumes."""
    return FileLock(folder.path / "wandb" / "upload.lock")


def _log(run: "wandb.Run", folder: RunFolder, ended: threading.Event) -> tuple[int, Data]:
    """Log the run to its end. Returns the number of rows that it then has, and its outcome."""
    run.define_metric("step")
    run.define_metric("*", step_metric="step")
    run.summary.update({"status": "running"})
    rows = run.starting_step
    for line in itertools.islice(_lines(folder.metrics_file, ended), rows, None):
        run.log(line, step=rows, commit=True)
        rows += 1
    record = folder.read()
    outcome = _outcome(record)
    run.summary.update(record.summary | outcome)
    if outcome["status"] == "interrupted":
        run.mark_preempting()
    run.finish(exit_code=int(record.status != "finished"))
    return rows, outcome


def _open(folder: RunFolder, mode: _Mode, project: str, entity: str | None) -> "wandb.Run":
    import wandb

    record, config = folder.read(), folder.config()
    return wandb.init(
        mode=mode,
        dir=folder.path.absolute(),
        entity=entity,
        project=project,
        tags=config["wandb"]["tags"],
        id=record.wandb_id,
        group=record.group,
        name=folder.path.resolve().name,
        config=config,
        resume="allow" if mode == "online" else None,
        reinit="create_new",
        settings=wandb.Settings(
            init_timeout=30,
            finish_timeout=PATIENCE,
            finish_timeout_raises=True,
            symlink=False,
            # These would describe the uploader, not the run, and cost more than a bandit run.
            console="off",
            disable_code=True,
            disable_git=True,
            x_disable_machine_info=True,
            x_disable_meta=True,
            x_disable_stats=True,
            x_save_requirements=False,
        ),
    )


def _lines(path: Path, ended: threading.Event) -> Iterator[Data]:
    """The whole lines of a growing file."""
    offset = 0
    while True:
        last_look = ended.is_set()
        with suppress(FileNotFoundError), path.open("rb") as file:
            file.seek(offset)
            while (line := file.readline()).endswith(b"\n"):
                offset += len(line)
                yield json.loads(line)
        if last_look:
            return
        ended.wait(_POLL_SECONDS)


def _outcome(record: Record) -> Data:
    """How training ended. The record of a killed run still says that it is running."""
    status = record.status if record.status in ("finished", "failed") else "interrupted"
    return {"status": status, "error": record.error}


def _has(api: "wandb.Api", path: str, rows: int, outcome: Data) -> bool:
    from wandb.errors import CommError

    api.flush()
    try:
        run = api.run(path)
    except CommError:  # which is also how a missing run shows
        return False
    has_outcome = all(run.summary_metrics.get(key) == outcome[key] for key in outcome)
    return has_outcome and run.history_line_count >= rows


def _watch_training(ended: threading.Event) -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    ended.set()
    time.sleep(PATIENCE + 5)  # only outlived when training was killed, and can't end this process
    os._exit(1)  # wandb-core follows


def _economise() -> None:
    """Nearly halve the cost of starting and ending wandb, which is all that a short run costs."""
    for unneeded in ("numpy", "pandas"):  # which wandb imports if it can
        sys.modules[unneeded] = None  # type: ignore[assignment]
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _main(folder: RunFolder, mode: str) -> int:
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)  # SLURM signals every process of a job
    _economise()
    ended = threading.Event()
    threading.Thread(target=_watch_training, args=[ended], daemon=True).start()
    copy = upload if mode == "online" else write_offline
    while True:
        last_try = ended.is_set()
        try:
            copy(folder, ended)
            return 0
        except Exception as error:
            print(f"W&B mirror: {error}", flush=True)
        if last_try:
            return 1
        ended.wait(_RETRY_SECONDS)


if __name__ == "__main__":
    sys.exit(_main(RunFolder(Path(sys.argv[1])), sys.argv[2]))
