"""Making up for what acdq 0.1 and 0.2 did not record or upload."""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from acdq.runs.record import Record
from acdq.runs.released import known_ignored
from acdq.tracking.naming import SETTING_KEY, setting_id_of
from acdq.tracking.wandb_run import RunAddress

if TYPE_CHECKING:
    import wandb


def fill_in_ignored(records: Collection[Record]) -> None:
    """Fill in `ignored`, which acdq 0.1 did not record, from a newer run with the same settings."""
    ignored_by = known_ignored((record.settings, record.ignored) for record in records)
    for record in records:
        record.ignored = sorted(ignored_by(record.settings))


def add_setting_ids(api: "wandb.Api", entity: str, project: str, records: Iterable[Record]) -> None:
    """Put the id of its setting in the config of each W&B run that was uploaded without it."""
    for record in records:
        uploaded = api.run(RunAddress(entity, project, str(record.wandb_id)).path)
        if uploaded.config.get(SETTING_KEY) != setting_id_of(record):
            uploaded.config[SETTING_KEY] = setting_id_of(record)
            uploaded.update()
