"""Copies a run folder to its W&B run. As a program, it is the child that `mirrored` starts.

Line n of metrics.jsonl is W&B's row n. A resumed run repeats its lines exactly, so an upload that
starts at the server's row count leaves no gap and no repeat, however the last one ended.
"""

import atexit
import gc
import itertools
import json
import os
import re
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from acdq.errors import AcdqError
from acdq.runs.folder import Data, RunFolder
from acdq.runs.ownership import LEASE_SECONDS, BusyError, amending, lease
from acdq.runs.record import Record
from acdq.tracking.login import connected, default_entity, is_rate_limit, patiently, session
from acdq.tracking.mirror import PATIENCE

if TYPE_CHECKING:
    import wandb

_Mode = Literal["online", "offline"]

_POLL_SECONDS = 2
_RETRY_SECONDS = 300
_CONFIRMATION_PAUSES = (1, 2, 4, 0)
_DELETED = re.compile("previously created and deleted|Duplicate entry")
_MOST_DELETIONS = 20


class _Address(NamedTuple):
    entity: str | None
    project: str
    id: str

    def __str__(self) -> str:
        return "/".join(map(str, self))


class Upload:
    """Brings the W&B server up to date with a run, until `ended` is set."""

    def __init__(
        self,
        folder: RunFolder,
        ended: threading.Event,
        project: str | None = None,
        entity: str | None = None,
    ) -> None:
        self._folder, self._ended, own = folder, ended, _address(folder)
        self._address = _Address(entity or own.entity, project or own.project, own.id)
        self._deletions = 0
        self.sent = False  # anything; not if the server had it all already

    def run(self, timeouts: int = 0) -> None:
        with _lock(self._folder):
            while not patiently(self._attempt, timeouts):
                print(f"{self._address} was deleted on W&B, so it gets a new id.", flush=True)
                # W&B never frees such an id. Every uploader comes to the same next one.
                self._address = self._address._replace(id=f"{self._address.id}x")
                self._deletions += 1
        if self._deletions:
            with suppress(BusyError), amending(self._folder) as record:  # or the next sync does it
                record.wandb_id = self._address.id

    def _attempt(self) -> bool:
        """False if the run is deleted. A new session, as one can't always open a run twice."""
        with connected() as api:
            self._address = self._address._replace(
                entity=self._address.entity or default_entity(api)
            )
            try:
                self._send(api)
            except Exception as error:
                if _DELETED.search(str(error)) and self._deletions < _MOST_DELETIONS:
                    return False
                raise
        return True

    def _send(self, api: "wandb.Api") -> None:
        folder, address = self._folder, self._address
        if self._ended.is_set() and _has(
            api, address, len(folder.metrics()), _outcome(folder.read())
        ):
            return
        self.sent = True
        rows, outcome = _log(_open(folder, "online", address), folder, self._ended)
        # wandb drops what the server refuses and finishes as if all were well.
        for pause in _CONFIRMATION_PAUSES:
            if _has(api, address, rows, outcome):
                return
            time.sleep(pause)
        raise AcdqError(f"W&B has not confirmed all of {address}; see {folder.path / 'wandb'}.")


def write_offline(folder: RunFolder, ended: threading.Event) -> None:
    """Once training has ended, write the whole run as one offline run in place of any earlier."""
    ended.wait()  # before wandb is imported, so it takes no memory from training
    with _lock(folder):
        earlier = list(folder.path.glob("wandb/offline-run-*"))
        with session():
            _log(_open(folder, "offline", _address(folder)), folder, ended)
        for directory in earlier:
            shutil.rmtree(directory)


def _address(folder: RunFolder) -> _Address:
    target = folder.config()["wandb"]
    return _Address(target["entity"], target["project"], str(folder.read().wandb_id))


@contextmanager
def _lock(folder: RunFolder) -> Iterator[None]:
    """The uploader of a killed run may still be at work when the run resumes."""
    path = folder.path / "wandb" / ".lock"
    with ExitStack() as held:
        try:
            held.enter_context(lease(path, wait=1))
        except BusyError as busy:
            print(f"Waiting: {busy}.", flush=True)
            held.enter_context(lease(path, wait=PATIENCE + 1.5 * LEASE_SECONDS))
        yield


def _log(run: "wandb.Run", folder: RunFolder, ended: threading.Event) -> tuple[int, Data]:
    """Log the run to its end. Returns the number of rows that it then has, and its outcome."""
    run.define_metric("step")
    run.define_metric("*", step_metric="step")
    run.summary.update({"status": "running"})
    rows = run.step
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


def _open(folder: RunFolder, mode: _Mode, address: _Address) -> "wandb.Run":
    import wandb

    record, config = folder.read(), folder.config()
    return wandb.init(
        mode=mode,
        dir=folder.path.absolute(),
        entity=address.entity,
        project=address.project,
        tags=config["wandb"]["tags"],
        id=address.id,
        group=record.group,
        name=folder.path.resolve().name,
        config={key: config[key] for key in config if key != "hydra"},  # env_set may hold secrets
        resume="allow" if mode == "online" else None,
        reinit="create_new",
        settings=wandb.Settings(
            init_timeout=30,
            finish_timeout=3 * PATIENCE,  # which only `acdq sync` lives to see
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


def _has(api: "wandb.Api", address: _Address, rows: int, outcome: Data) -> bool:
    from wandb.errors import CommError

    api.flush()
    try:
        run = api.run(str(address))
    except CommError as error:  # which is also how a missing run shows
        if is_rate_limit(error):
            raise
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
    while True:
        last_try = ended.is_set()
        try:
            if mode == "online":
                Upload(folder, ended).run()
            else:
                write_offline(folder, ended)
            return 0
        except Exception as error:
            print(f"W&B mirror: {error}", flush=True)
        if last_try:
            return 1
        ended.wait(_RETRY_SECONDS)


if __name__ == "__main__":
    sys.exit(_main(RunFolder(Path(sys.argv[1])), sys.argv[2]))
