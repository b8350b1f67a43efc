"""Writing a run folder to a `wandb.Run`, online or offline.

Line n of metrics.jsonl is W&B's row n. A resumed run repeats its lines exactly, so an upload that
starts at the server's row count leaves no gap and no repeat, however the last one ended.
"""

import threading
from contextlib import suppress
from typing import TYPE_CHECKING, Literal, NamedTuple

from acdq.errors import AcdqError
from acdq.runs.folder import Data, RunFolder
from acdq.runs.record import Record
from acdq.runs.secrets import mask
from acdq.tracking.mirror import GRACE_SECONDS
from acdq.tracking.naming import SETTING_KEY, setting_id_of

if TYPE_CHECKING:
    import wandb

_POLL_SECONDS = 2
# The parts of the config that decide a result. No other is sent, since it may hold a secret.
_SENT_KEYS = (
    *("algo", "env", "estimator", "k", "seed", "steps", "trials", "eval"),
    *("device", "threads", "kernels"),
)


class RunAddress(NamedTuple):
    """Where a run is on W&B. Without an entity, it is in the account's default team."""

    entity: str | None
    project: str
    id: str

    def __str__(self) -> str:
        return "/".join(map(str, self))

    @property
    def path(self) -> str:
        """The address for `wandb.Api.run`, which would drop /runs/ or /sweeps/ from a plain one."""
        return f"{self.entity}/{self.project}:{self.id}"


def address_of(folder: RunFolder) -> RunAddress:
    """Return the run's W&B entity and project, as in its config, and its W&B id."""
    target = folder.config()["wandb"]
    return RunAddress(target["entity"], target["project"], str(folder.read().wandb_id))


def open_run(
    folder: RunFolder, mode: Literal["online", "offline"], address: RunAddress
) -> "wandb.Run":
    """Create the W&B run or, online, continue the one that the server has."""
    import wandb

    record = folder.read()
    config = folder.config()
    sent = mask({key: config[key] for key in _SENT_KEYS if key in config})
    return wandb.init(
        mode=mode,
        dir=folder.path.absolute(),
        entity=address.entity,
        project=address.project,
        tags=config["wandb"]["tags"],
        id=address.id,
        group=record.group,
        name=folder.path.resolve().name,
        config=sent | {SETTING_KEY: setting_id_of(record)},
        resume="allow" if mode == "online" else None,
        reinit="create_new",
        settings=wandb.Settings(
            init_timeout=30,
            finish_timeout=3 * GRACE_SECONDS,  # for `acdq sync`; training stops waiting sooner
            finish_timeout_raises=True,
            symlink=False,
            # These would describe the uploader and not the run, and cost more than a bandit run.
            # wandb may change any x_ setting, so pyproject.toml bounds its version.
            console="off",
            disable_code=True,
            disable_git=True,
            x_disable_machine_info=True,
            x_disable_meta=True,
            x_disable_stats=True,
            x_save_requirements=False,
        ),
    )


def log_to_end(run: "wandb.Run", folder: RunFolder, ended: threading.Event) -> tuple[int, Data]:
    """Log the rows that `run` lacks until training has `ended`, and then finish `run`.

    Return how many rows the server should now have, and the outcome that it should show.
    """
    try:
        lines = _log_rows(run, folder, ended)
        last_step = lines[-1]["step"] if lines else 0
        record = folder.read()
        if record.status == "finished" and last_step < record.step:
            raise AcdqError(f"{folder.metrics_file} ends at step {last_step} of {record.step}.")
    except BaseException:
        with suppress(Exception):  # it must not count as finished without all its rows
            run.summary.update({"status": "incomplete"})
            run.finish(exit_code=1)
        raise
    outcome = outcome_of(record)
    run.summary.update(record.summary | outcome)
    if outcome["status"] == "interrupted":
        run.mark_preempting()
    run.finish(exit_code=0 if record.status == "finished" else 1)
    return len(lines), outcome


def outcome_of(record: Record) -> Data:
    """Return the entries of W&B's summary that say how training ended."""
    # The record of a killed run still says that it is running.
    status = record.status if record.status in ("finished", "failed") else "interrupted"
    return {
        "status": status,
        "error": mask(record.error),
        "failure": record.failure,
        "warnings": mask([warning.to_json() for warning in record.warnings]) or None,
    }


def _log_rows(run: "wandb.Run", folder: RunFolder, ended: threading.Event) -> list[Data]:
    """Log each line that `run` lacks as it appears, and return all the lines once `ended`."""
    run.define_metric("step")
    run.define_metric("*", step_metric="step")
    run.summary.update({"status": "running"})
    sent = run.step
    while True:
        last_look = ended.is_set()
        lines = folder.metrics()
        if len(lines) > sent:
            for row in range(sent, len(lines)):
                run.log(lines[row], step=row, commit=True)
            sent = len(lines)
            _show_warnings(run, folder)
        if last_look:
            return lines
        ended.wait(_POLL_SECONDS * (1 + len(lines) // 2000))  # a long file is read less often


def _show_warnings(run: "wandb.Run", folder: RunFolder) -> None:
    """Put the run's warnings so far in its summary, so that they show while it trains."""
    with suppress(AcdqError):  # a passing read error must not end the upload
        if warnings := outcome_of(folder.read())["warnings"]:
            run.summary.update({"warnings": warnings})
