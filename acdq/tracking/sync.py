"""`acdq sync`: upload run folders to W&B."""

import re
import threading
from collections import Counter
from pathlib import Path

from acdq.config import Wandb
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder, find_runs
from acdq.runs.ownership import lease_is_fresh
from acdq.schema import parse
from acdq.tracking.login import TIMEOUTS, connected, retry_when_busy
from acdq.tracking.upload import Upload


def sync(directory: Path, project: str | None = None, entity: str | None = None) -> int:
    """Send W&B whatever it lacks of the runs in `directory`, and return the exit code."""
    folders = find_runs(directory)
    if project is not None:
        parse(Wandb, {"mode": "online", "project": project, "entity": entity, "tags": []}, "wandb")
    if entity is not None and not re.fullmatch(r"[^/\s]+", entity):
        raise AcdqError(f"--entity '{entity}': name a W&B team or user, without a project.")
    retry_when_busy(_log_in, TIMEOUTS)  # a bad login is one error, not one for each run
    counts: Counter[str] = Counter()
    for folder in folders:
        try:
            outcome, reason = _sync(folder, project, entity)
        except (AcdqError, OSError) as error:
            outcome = "failed"
            reason = str(error)
        counts[outcome] += 1
        print(f"{folder.path}: {outcome}" + (f" ({reason})" if reason else ""), flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return 1 if counts["failed"] or counts["unconfirmed"] else 0


def _log_in() -> None:
    with connected():
        pass


def _sync(folder: RunFolder, project: str | None, entity: str | None) -> tuple[str, str]:
    """Upload one run. Return the outcome, and why it was skipped or is unconfirmed (else "")."""
    status = folder.read().status  # a killed run stays "running", but its lease lapses
    if status == "queued" or (status == "running" and lease_is_fresh(folder.lock_file)):
        return "skipped", f"still {status}"
    if folder.config().get("wandb", {}).get("mode") == "disabled":
        return "skipped", "wandb.mode=disabled"
    ended = threading.Event()
    ended.set()
    upload = Upload(folder, ended, project, entity)
    upload.run(TIMEOUTS)
    if upload.doubt:
        return "unconfirmed", f"it was sent, but {upload.doubt}; sync again later"
    return "uploaded" if upload.sent_anything else "up to date", ""
