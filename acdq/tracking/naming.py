"""Naming the tasks and the settings of some runs, for W&B and TensorBoard.

`acdq.runs.setting` defines what a setting is. This module only finds the keys to name it by.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Sequence

from acdq.report.load.task_names import names_within_file
from acdq.runs.record import Data, Record
from acdq.runs.setting import setting_id, setting_of
from acdq.schema import flat

# The key under which a run's config on W&B holds the id of its setting.
SETTING_KEY = "acdq_setting"


def setting_id_of(record: Record) -> str:
    """Return the id that the seeds of this run's setting share."""
    return setting_id(record.settings, record.ignored)


def task_names(records: Collection[Record]) -> list[str]:
    """Return the name of each run's task: the report's short name for it, or else its `env`."""
    names = names_within_file([record.settings | {"env.name": record.env} for record in records])
    return [name or record.env for name, record in zip(names, records, strict=True)]


def deciding_values(record: Record) -> Data:
    """Return a run's setting, with a dotted key for each entry of a mapping such as env.kwargs."""
    return _leaves(setting_of(record.settings, record.ignored))


def varying_keys(records: Sequence[Record]) -> list[str]:
    """Return the keys, besides algorithm and K, by which the settings of these runs differ."""
    keys = {key for record in records for key in deciding_values(record)} - {"algo.name", "k"}
    values_seen = defaultdict(set)
    for record in records:
        values = _leaves(record.settings)  # a key at its default may be absent
        for key in keys:
            values_seen[key, _peers(key, record)].add(json.dumps(values.get(key), sort_keys=True))
    return sorted({key for (key, _), seen in values_seen.items() if len(seen) > 1})


def _peers(key: str, record: Record) -> tuple[str, ...]:
    """Return a label for the group of runs among which this run's value of `key` is compared.

    Two algorithms differ in their own keys anyway, and their names already tell them apart.
    """
    if key == "estimator.name":
        return (record.algo,)
    if key.startswith(("algo.", "estimator.")):
        return record.algo, record.estimator
    return ()


def _leaves(settings: Data) -> Data:
    return {key: value for key, value in flat(settings).items() if value != {}}
