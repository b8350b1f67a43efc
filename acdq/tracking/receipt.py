"""Recording in a run's wandb/receipt.json whether W&B has the run.

The launcher and `acdq status` read these receipts, so they need neither wandb nor a network.
"""

import json
import shlex
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from acdq.errors import AcdqError
from acdq.runs.faults import patiently
from acdq.runs.files import write_text
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import is_at_work, this_process
from acdq.runs.record import Process
from acdq.runs.wording import count_runs

UploadStatus = Literal[
    "uploading",
    "confirming",  # all has been sent; `read_receipt` turns this into uploading or unconfirmed
    "uploaded",  # the server has confirmed every row
    "unconfirmed",  # all was sent, but the server did not say so in time
    "failed",
    "offline",
    "disabled",
    "unknown",  # the run has W&B files, but no receipt that can be read
]
CUT_OFF = "the upload was cut off"  # the reason if an uploader has gone and given none


@dataclass(frozen=True)
class Receipt:
    """The status of one run's upload to W&B."""

    status: UploadStatus
    reason: str | None = None  # why the upload failed or is unconfirmed


def wandb_folder(folder: RunFolder) -> Path:
    """Return the folder of a run's W&B files. It exists only once the run has been mirrored."""
    return folder.path / "wandb"


def upload_lock(folder: RunFolder) -> Path:
    """Return the lease file that a process holds while it uploads the run."""
    return wandb_folder(folder) / ".lock"


def write_receipt(folder: RunFolder, status: UploadStatus, reason: str | None = None) -> None:
    """Record the run's upload status. A disk error is ignored, as it must not stop training."""
    receipt = {"status": status, "reason": reason, "process": asdict(this_process())}
    with suppress(OSError):
        wandb_folder(folder).mkdir(exist_ok=True)
        write_text(wandb_folder(folder) / "receipt.json", json.dumps(receipt), sync=False)


def read_receipt(folder: RunFolder) -> Receipt | None:
    """Return the status of the run's upload to W&B, or None if it has never been mirrored."""
    try:
        data = json.loads(patiently((wandb_folder(folder) / "receipt.json").read_bytes))
        receipt = Receipt(data["status"], data["reason"])
        writer = Process(**data["process"])
    except (OSError, AcdqError, ValueError, KeyError, TypeError):
        return _without_receipt(folder)
    if receipt.status not in ("uploading", "confirming"):
        return receipt
    if is_at_work(writer, upload_lock(folder)) or is_at_work(writer, folder.lock_file):
        return Receipt("uploading")
    if receipt.status == "confirming":
        return Receipt("unconfirmed", receipt.reason)
    return Receipt("failed", CUT_OFF)


def describe_missing(receipts: Sequence[Receipt], directory: Path) -> list[str]:
    """Return lines that say how many runs W&B lacks and how to upload them, or no lines."""
    counts = Counter(receipt.status for receipt in receipts)
    command = sync_command(directory)
    lines = []
    if missing := counts["failed"] + counts["offline"]:
        causes = {"failed to upload": counts["failed"], "logged offline": counts["offline"]}
        split = ", ".join(f"{count} {cause}" for cause, count in causes.items() if count)
        lines.append(f"W&B lacks {count_runs(missing)} ({split}). Upload with: {command}")
        lines += _commonest_cause(receipts, "failed")
    if doubtful := counts["unconfirmed"] + counts["unknown"]:
        runs = count_runs(doubtful)
        lines.append(f"The upload of {runs} to W&B is unconfirmed. Check it with: {command}")
        lines += _commonest_cause(receipts, "unconfirmed")
    return lines


def sync_command(directory: Path) -> str:
    """Return the command that uploads the runs in a folder."""
    return f"acdq sync {shlex.quote(str(directory))}"


def _commonest_cause(receipts: Sequence[Receipt], status: UploadStatus) -> list[str]:
    """Return, in a list, a line with the commonest reason for `status`, or [] if there is none."""
    reasons = Counter(each.reason for each in receipts if each.status == status and each.reason)
    return [f"  For {count_runs(n)}, the cause was: {text}" for text, n in reasons.most_common(1)]


def _without_receipt(folder: RunFolder) -> Receipt | None:
    """Return "unknown" or "disabled" for a run with no readable receipt; None if never mirrored."""
    with suppress(OSError, AcdqError, KeyError):
        if wandb_folder(folder).is_dir():
            disabled = folder.config()["wandb"]["mode"] == "disabled"
            return Receipt("disabled" if disabled else "unknown")
    return None
