"""`acdq dashboard`: W&B workspaces for a folder of runs.

A workspace's filter applies to all of its panels, so each environment gets a workspace.
"""

import hashlib
import json
import sys
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import wandb
import wandb_workspaces.workspaces as ws

from acdq.errors import AcdqError
from acdq.runs.folder import Data, RunFolder, find_runs
from acdq.runs.record import Record
from acdq.runs.secrets import mask
from acdq.runs.user_files import differing_files
from acdq.runs.wording import count_runs, describe_warnings
from acdq.schema import flat
from acdq.tracking import released
from acdq.tracking.login import TIMEOUTS, connected, default_entity, retry_when_busy
from acdq.tracking.naming import SETTING_KEY, setting_id_of, task_names, varying_keys
from acdq.tracking.panels import FAMILIES, MAX_GROUPS, plot_sections, warnings_section
from acdq.tracking.receipt import sync_command
from acdq.tracking.workspaces import save_as


class _Target(NamedTuple):
    """A workspace's W&B entity and project, and the task and the family whose runs it shows."""

    entity: str | None
    project: str
    task: str
    family: str


class _LocalRun(NamedTuple):
    """A run as its folder has it, whether or not W&B has it too."""

    folder: RunFolder
    record: Record
    config: Data  # under dotted keys


def build_dashboard(directory: Path, entity: str | None = None, project: str | None = None) -> str:
    """Create or update the workspace of each environment, and return their URLs, one a line."""
    targets = _read(directory, entity, project)
    urls = []
    for target, runs in targets.items():
        name = _workspace_name(target, list(targets))
        released.fill_in_ignored([run.record for run in runs])
        save = partial(_save_workspace, name, target, _without_repeats(runs, name), directory)
        urls.append(retry_when_busy(save, TIMEOUTS))
    return "\n".join(urls)


def _save_workspace(name: str, target: _Target, runs: list[_LocalRun], directory: Path) -> str:
    """Create or replace one workspace, and return its URL."""
    keys = _grouping_keys(runs)
    with connected() as api:
        team = target.entity or default_entity(api)
        rows = _rows_on_server(api, f"{team}/{target.project}", runs, directory)
        if SETTING_KEY in keys:
            uploaded = [run.record for run in runs if run.record.wandb_id in rows]
            released.add_setting_ids(api, team, target.project, uploaded)
        workspace = ws.Workspace(
            entity=team,
            project=target.project,
            name=name,
            sections=_sections(runs, target.family),
            settings=ws.WorkspaceSettings(x_axis="step", max_runs=MAX_GROUPS),
            runset_settings=ws.RunsetSettings(
                # By id, since a W&B group also holds runs that were redone or lie elsewhere.
                filters=ws.And(ws.Metric("ID").isin([run.record.wandb_id for run in runs])),
                groupby=[ws.Config(key) for key in keys],
            ),
        )
        view_id = hashlib.sha256(f"{directory.resolve()} {name}".encode()).hexdigest()[:11]
        url = save_as(workspace, view_id)
    _warn_of_missing(runs, rows, name, directory)
    return url


def _read(
    directory: Path, entity: str | None, project: str | None
) -> dict[_Target, list[_LocalRun]]:
    """Return the runs in `directory`, by the workspace that they belong in."""
    runs = []
    for folder in find_runs(directory):
        try:
            runs.append(_LocalRun(folder, folder.read(), flat(folder.config())))
        except AcdqError as error:
            print(f"Left out: {error}", file=sys.stderr)
    if not (runs := [run for run in runs if run.config["wandb.mode"] != "disabled"]):
        raise AcdqError(f"every run in {directory} is unreadable or has wandb.mode=disabled.")
    targets = defaultdict(list)
    for run, task in zip(runs, task_names([run.record for run in runs]), strict=True):
        place = entity or run.config["wandb.entity"], project or run.config["wandb.project"]
        targets[_Target(*place, task, str(run.record.family))].append(run)
    return dict(sorted(targets.items(), key=lambda item: (item[0].task, item[0].family)))


def _workspace_name(target: _Target, targets: Sequence[_Target]) -> str:
    """Name a workspace after its task, and after its family too if the task has several."""
    families = {other.family for other in targets if other._replace(family=target.family) == target}
    return f"acdq {target.task}{FAMILIES[target.family].suffix if len(families) > 1 else ''}"


def _without_repeats(runs: list[_LocalRun], name: str) -> list[_LocalRun]:
    """Keep the furthest of the runs that share a setting and a seed, so no seed counts twice."""
    by_progress = sorted(runs, key=lambda run: (run.record.step, str(run.record.group)))
    kept = {(setting_id_of(run.record), run.record.seed): run for run in by_progress}
    if repeats := len(runs) - len(kept):
        text = f"{name}: left out {count_runs(repeats)} with the same setting and seed as another."
        print(text, file=sys.stderr)
    return sorted(kept.values(), key=lambda run: run.folder.name)


def _grouping_keys(runs: list[_LocalRun]) -> list[str]:
    """Return the config keys to group by on W&B, so that each group is exactly one setting.

    The keys that vary make a readable legend. But a key is left out if it differs among the seeds
    of a setting that ignores it. If the other keys are then too few, the setting's id is added.
    """

    def count_groups(keys: Sequence[str], within_settings: bool) -> int:
        """Count the runs' distinct values of `keys`, per setting if `within_settings`."""
        groups = set()
        for run in runs:
            values = json.dumps([run.config.get(key) for key in keys], sort_keys=True)
            groups.add((values, setting_id_of(run.record) if within_settings else None))
        return len(groups)

    settings = count_groups([], within_settings=True)
    varying = ["algo.name", "k", *varying_keys([run.record for run in runs])]
    keys = [key for key in varying if count_groups([key], within_settings=True) == settings]
    if count_groups(keys, within_settings=False) < settings:
        keys.append(SETTING_KEY)
    return keys


def _rows_on_server(
    api: wandb.Api, path: str, runs: list[_LocalRun], directory: Path
) -> dict[str | None, int]:
    """Return the row count, by W&B id, of each of these runs that the project at `path` has."""
    ids = [run.record.wandb_id for run in runs]
    try:
        found = api.runs(path, filters={"name": {"$in": ids}}, per_page=500)
        return {run.id: run.history_line_count for run in found}
    except ValueError:
        raise AcdqError(
            f"W&B has no project {path}, and so none of the runs. `{sync_command(directory)}` "
            "uploads them to the wandb.project that they were launched with."
        ) from None


def _warn_of_missing(
    runs: list[_LocalRun], rows: dict[str | None, int], name: str, directory: Path
) -> None:
    """Say on stderr if the server lacks any run, or any row of a run that has ended."""
    absent = [run for run in runs if run.record.wandb_id not in rows]
    ended = [run for run in runs if run.record.wandb_id in rows and not run.record.unended]
    cut_short = [run for run in ended if rows[run.record.wandb_id] < len(_lines(run))]
    if not absent and not cut_short:
        return
    text = f"{name}: W&B has {len(rows) or 'none'} of its {count_runs(len(runs))}"
    if queued := sum(run.record.status == "queued" for run in absent):
        text += f" ({queued} still queued)"
    if cut_short:
        text += f", and lacks rows of {len(cut_short)}"
    if len(absent) + len(cut_short) > queued:
        text += f". Upload with: {sync_command(directory)}"
    print(text, file=sys.stderr)


def _sections(runs: list[_LocalRun], family: str) -> list[ws.Section]:
    records = [run.record for run in runs]
    axes = [key for key in ("k", *varying_keys(records)) if _is_number(key, records)]
    plots = plot_sections(FAMILIES[family], _logged_metrics(runs, family), axes, len(runs))
    warnings = describe_warnings({run.folder.name: run.record.warnings for run in runs})
    if changed := differing_files(record.user_files for record in records):
        warnings.append(f"Warning: these runs used different versions of {', '.join(changed)}.")
    return [warnings_section(mask(warnings)), *plots] if warnings else plots


def _logged_metrics(runs: list[_LocalRun], family: str) -> set[str]:
    """Return the names of the runs' metrics, with those expected of runs not yet evaluated."""
    by_progress = sorted(runs, key=lambda run: run.record.step)
    furthest = {setting_id_of(run.record): run for run in by_progress}
    logged: set[str] = set()
    for run in furthest.values():
        own = {metric for line in _lines(run) for metric in line}
        was_evaluated = any(metric.startswith("eval/") for metric in own)
        logged |= own if was_evaluated else own | FAMILIES[family].expected
    return logged


def _lines(run: _LocalRun) -> list[Data]:
    """Return the run's lines of metrics, or [] if the file is damaged."""
    with suppress(AcdqError):
        return run.folder.metrics()
    return []


def _is_number(key: str, records: list[Record]) -> bool:
    return any(type(flat(record.settings).get(key)) in (int, float) for record in records)
