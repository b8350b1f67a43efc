"""`acdq dashboard`: W&B workspaces for a folder of runs.

A workspace's filter applies to all of its panels, so each environment gets a workspace.
"""

import hashlib
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import wandb_workspaces.reports.v2 as wr
import wandb_workspaces.workspaces as ws

from acdq.errors import AcdqError
from acdq.runs.folder import Data, RunFolder, find_runs
from acdq.schema import flat
from acdq.tracking.login import connected, default_entity
from acdq.tracking.workspaces import save_as

_MAX_LINES = 100

# Titles and summary keys of each family's final scores.
_SCORES = {
    "deep": {
        "Return, last 30%": "return_last_30pct",
        "Success rate, last 30%": "success_last_30pct",
        "Bias over visited states, last 30%": "visited_bias_last_30pct",
        "Bias at the start state, last 30%": "bias_last_30pct",
        "Target lift, last 30%": "target_lift_last_30pct",
        "Candidate lift, last 30%": "candidate_lift_last_30pct",
    },
    "tabular": {"Reward, last 1,000 steps": "reward_last_1000", "Start value": "start_value"},
    "bandit": {"Bias": "bias", "Bias²": "bias_squared", "Mean squared error": "mse"},
}
# Titles and metrics of the curves, by section. A curve is left out if no run logs it.
_CURVES = {
    "Learning": {
        "Return": ["eval/return"],
        "Reward per step": ["eval/reward"],
        "Success rate": ["eval/success"],
        "Bias over visited states": ["eval/visited_bias"],
        "Estimated and true value": ["eval/value_estimate", "eval/value_true"],
        "Bias at the start state": ["eval/bias"],
    },
    "What the estimator did": {
        "Target lift: its target minus the clipped double one": ["eval/target_lift"],
        "Candidate lift: the part that is K's doing": ["eval/candidate_lift"],
        "Clip rate": ["eval/clip_rate"],
    },
}
# What a run logs that has not been evaluated yet.
_EXPECTED = {
    "deep": ("return", "visited_bias", "target_lift", "candidate_lift", "clip_rate"),
    "tabular": ("reward",),
}


class _Place(NamedTuple):
    entity: str | None
    project: str
    env: str
    family: str


class _Run(NamedTuple):
    folder: RunFolder
    record: Data


def build_dashboard(directory: Path, entity: str | None = None, project: str | None = None) -> str:
    """Create or update the workspace of each environment. Returns their URLs, one a line."""
    places = _read(directory, entity, project)
    urls = []
    with connected() as api:
        for place, runs in places.items():
            shared = sum(other[:3] == place[:3] for other in places) > 1 and place.family != "deep"
            name = f"acdq {place.env}" + f" ({place.family})" * shared
            workspace = _workspace(place.entity or default_entity(api), place.project, name, runs)
            try:
                next(iter(api.runs(f"{workspace.entity}/{place.project}", per_page=1)), None)
            except ValueError:
                raise AcdqError(
                    f"W&B has no project {workspace.entity}/{place.project}. `acdq sync "
                    f"{directory}` uploads the runs to the project that they were launched with."
                ) from None
            urls.append(_save(workspace, directory))
    return "\n".join(urls)


def _read(directory: Path, entity: str | None, project: str | None) -> dict[_Place, list[_Run]]:
    """The runs, by the workspace that they belong in."""
    places = defaultdict(list)
    for folder in find_runs(directory):
        try:
            record, target = folder.record(), folder.config()["wandb"]
        except AcdqError as error:
            print(f"Left out: {error}", file=sys.stderr)
            continue
        if target["mode"] != "disabled":
            env = record["settings"]["env.id"] if record["env"] == "gym" else record["env"]
            where = entity or target["entity"], project or target["project"]
            places[_Place(*where, env, record["family"])].append(_Run(folder, record))
    if not places:
        raise AcdqError(f"every run in {directory} is unreadable or has wandb.mode=disabled.")
    return dict(sorted(places.items(), key=lambda item: item[0][2:]))


def _workspace(entity: str, project: str, name: str, runs: list[_Run]) -> ws.Workspace:
    records = [run.record for run in runs]
    family, varying = records[0]["family"], _varying(records)
    if family == "bandit":  # which has one step, and so no curves
        sections = [_scores(_SCORES[family], records, varying)]
    else:
        logged = _logged(runs)
        scores = {
            title: key
            for title, key in _SCORES[family].items()
            if family != "deep" or f"eval/{key.removesuffix('_last_30pct')}" in logged
        }
        sections = [*_curves(logged), _scores(scores, records, varying), _throughput()]
    return ws.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=sections,
        settings=ws.WorkspaceSettings(x_axis="step", max_runs=_MAX_LINES),
        runset_settings=ws.RunsetSettings(
            # By id, since a group also holds runs that were redone, or are in another folder.
            filters=ws.And(ws.Metric("ID").isin([record["wandb_id"] for record in records])),
            groupby=[ws.Config(key) for key in ("algo.name", "k", *varying)],
        ),
    )


def _varying(records: list[Data]) -> list[str]:
    """The settings besides algorithm and K that tell runs apart, which no group may mix."""
    seen = defaultdict(set)
    everything = {key for record in records for key in record["settings"]}
    for record in records:
        for key in everything - set(record.get("ignored", ())):
            # Two algorithms differ in their own settings anyway, but should share a task.
            owner = None
            if key.startswith(("algo.", "estimator.")):
                owner = record["algo"], key == "estimator.name" or record["estimator"]
            seen[key, owner].add(repr(record["settings"].get(key)))  # newer keys may be unstated
    keys = {key for (key, _), values in seen.items() if len(values) > 1} - {"k"}
    # W&B has keys only for the entries of a mapping such as env.kwargs, not for the whole.
    parts = [flat({key: record["settings"].get(key, {}) for key in keys}) for record in records]
    return sorted({key for part in parts for key, value in part.items() if value != {}})


def _logged(runs: list[_Run]) -> set[str]:
    """The metrics that these runs have or will have, judged by each group's furthest run."""
    furthest = {run.record["group"]: run for run in sorted(runs, key=lambda r: r.record["step"])}
    logged = {"eval/value_estimate", "eval/bias"}
    for folder, record in furthest.values():
        own: set[str] = set()
        with suppress(AcdqError, TypeError):
            own = own.union(*folder.metrics())
        if "eval/bias" not in own:
            own |= {f"eval/{name}" for name in _EXPECTED[record["family"]]}
        logged |= own
    return logged


def _curves(logged: set[str]) -> list[ws.Section]:
    own = {metric: [metric] for metric in sorted(logged) if metric.startswith("estimator/")}
    sections = []
    for name, curves in _CURVES.items():
        curves = curves if name == "Learning" else curves | own
        if panels := [_curve(title, *ys) for title, ys in curves.items() if ys[0] in logged]:
            sections.append(ws.Section(name=name, panels=[*panels], is_open=True))
    return sections


def _scores(titles: dict[str, str], records: list[Data], varying: list[str]) -> ws.Section:
    scores = titles.items()
    axes = [key for key in ("k", *varying) if _is_number(key, records)]
    bars = [
        wr.BarPlot(
            title=title,
            metrics=[key],
            groupby_aggfunc="mean",
            groupby_rangefunc="stderr",
            max_runs_to_show=_MAX_LINES,
            max_bars_to_show=_MAX_LINES,
        )
        for title, key in scores
    ]
    scatters = [
        wr.ScatterPlot(title=f"{title} against {axis}", x=wr.Config(axis), y=wr.SummaryMetric(key))
        for axis in axes
        for title, key in scores
    ]
    return ws.Section(name="Final scores", panels=[*bars, *scatters], is_open=True)


def _throughput() -> ws.Section:
    panel = _curve("Training steps per second", "time/steps_per_second")
    return ws.Section(name="Throughput", panels=[panel], is_open=True)


def _curve(title: str, *metrics: str) -> wr.LinePlot:
    return wr.LinePlot(
        title=title, x="step", y=list(metrics), groupby_aggfunc="mean", groupby_rangefunc="stderr"
    )


def _is_number(key: str, records: list[Data]) -> bool:
    return any(type(flat(record["settings"]).get(key)) in (int, float) for record in records)


def _save(workspace: ws.Workspace, directory: Path) -> str:
    """Save under a name made from the folder and environment, so a second save replaces it."""
    name = hashlib.sha256(f"{directory.resolve()} {workspace.name}".encode()).hexdigest()[:11]
    return save_as(workspace, name)
