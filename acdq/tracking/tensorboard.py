"""`acdq tensorboard`: live curves of a folder of runs, with no account."""

import shlex
import signal
import tempfile
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlencode

from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder, find_runs
from acdq.runs.ownership import lease
from acdq.runs.record import Record
from acdq.runs.wording import count_runs, describe_warnings

_POLL_SECONDS = 2
_LOCK_SECONDS = 600  # the longest wait for another command that writes to the same folder
_COLOUR_BY_SETTING = urlencode({"runColorGroup": "regex:(.*)/seed"})


def tensorboard(directory: Path, to: Path | None = None, port: int | None = None) -> None:
    """Serve the runs' curves until Ctrl-C, or write their event files into `to` and return."""
    if find_spec("tensorboard") is None:
        raise AcdqError(
            "this needs TensorBoard. Install it with `pip install tensorboard`, "
            "or install acdq with its extra, acdq[tensorboard]."
        )
    if to is None:
        _serve(directory, port)
    elif port is None:
        _export(directory, to)
    else:
        raise AcdqError("--to writes files and serves nothing, so it takes no --port.")


def _export(directory: Path, to: Path) -> None:
    from acdq.tracking.event_files import LogDir

    folders = find_runs(directory)
    if to.exists() and not to.is_dir():
        raise AcdqError(f"--to {to}: this is a file. Name a folder for the event files.")
    to.mkdir(parents=True, exist_ok=True)
    log_dir = LogDir(to)
    with lease(to / ".acdq.lock", _LOCK_SECONDS):  # or two commands delete each other's files
        records = log_dir.update(folders)
        if not records:
            raise AcdqError(f"no run in {directory} can be read.")
        log_dir.delete_earlier_files()
    for line in _warning_lines(records):
        print(line)
    command = f"tensorboard --logdir {shlex.quote(str(to))}"
    print(f"Wrote the curves of {count_runs(len(records))}. See them with: {command}")


def _serve(directory: Path, port: int | None) -> None:
    from acdq.tracking.event_files import LogDir

    if port is not None and not 0 <= port <= 65535:
        raise AcdqError(f"--port {port}: use a number from 1 to 65535, or 0 for any free port.")
    # An empty folder is accepted, since a sweep may be about to fill it.
    is_empty = directory.is_dir() and not any(directory.glob("[!.]*"))
    folders = [] if is_empty else find_runs(directory)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so the event files are deleted
    with (
        tempfile.TemporaryDirectory(prefix="acdq-tensorboard-") as scratch,
        suppress(KeyboardInterrupt),
    ):
        url = _start_server(Path(scratch), port)
        print(f"TensorBoard follows {directory} at {url} until you press Ctrl-C.")
        print(f"With one colour for each setting: {url}?{_COLOUR_BY_SETTING}", flush=True)
        if not folders:
            print("It holds no runs yet.", flush=True)
        log_dir = LogDir(Path(scratch))
        shown: set[str] = set()
        while True:
            started = time.monotonic()
            for line in _warning_lines(log_dir.update(folders)):
                if line not in shown:
                    shown.add(line)
                    print(line, flush=True)
            # Thousands of runs on a shared disk take long to look at, so look at them less often.
            time.sleep(max(_POLL_SECONDS, 4 * (time.monotonic() - started)))
            with suppress(AcdqError):  # there are none yet, or the disk has a passing fault
                folders = find_runs(directory)


def _start_server(log_dir: Path, port: int | None) -> str:
    """Start TensorBoard on loopback, in threads of this process, and return its URL."""
    from tensorboard.program import TensorBoard, TensorBoardServerException

    server = TensorBoard()
    server.configure(
        logdir=str(log_dir),
        host="127.0.0.1",
        port=port,  # None for the first free one from 6006
        reload_interval=_POLL_SECONDS,
        load_fast="false",  # the fast loader keeps the points that a resume or a redo discards
        samples_per_plugin={"scalars": 100_000},  # by default it draws a sample of 1,000 points
        window_title="acdq",
    )
    try:
        return server.launch()
    except TensorBoardServerException as error:
        raise AcdqError(f"{error.msg}. Choose another with --port.") from None


def _warning_lines(records: dict[RunFolder, Record]) -> list[str]:
    return describe_warnings({folder.name: record.warnings for folder, record in records.items()})
