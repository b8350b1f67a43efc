"""Reading the curves in one published file: a table, or Stable-Baselines3's Monitor files."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acdq.errors import AcdqError
from acdq.report.groups import grouped
from acdq.report.load import sheets
from acdq.report.load.scores import Curve, thinned
from acdq.report.load.sheets import Row
from acdq.report.text import folded, listed, plain, printable
from acdq.runs.folder import Data
from acdq.runs.summary import is_late

_HEADINGS = {
    "task": sheets.TASK_HEADINGS,
    "name": ("name", "algo algorithm method label agent", "algoname expname experiment"),
    "step": (
        "step",
        "steps timestep timesteps envsteps frame frames",
        "envstep globalstep totalsteps totaltimesteps",
    ),
    "return": (
        "return",
        "returns mean meanreturn returnmean score reward",
        "value avgreturn averagereturn evalreturn episodereturn episodereward meanreward",
    ),
    "seed": ("seed", "run"),
    "spread": (
        "spread",
        "std sd stdev stddev standarddeviation returnstd stdreturn se sem stderr standarderror "
        "error returnse ci",
    ),
    "metric": ("metric", "metricname tag"),
}
_MONITOR_HEADINGS = {"r": ("r",), "l": ("l",), "t": ("t",)}
# These tell from the name of a metric whether it is a return, and whether it is one of training.
_RETURN = re.compile(r"(?!.*(std|_se$|min|max|normali|discount)).*(return|rew|score)")
_OF_TRAINING = re.compile(r"(?!.*(eval|test)).*(train|rollout|episodic)")


@dataclass(frozen=True)
class PublishedCurve:
    """One algorithm's published curve on one task."""

    task: str  # as the file spells it
    name: str
    seeds: list[Curve]  # only one, if the file gives a mean
    spread: np.ndarray | None = None
    is_training: bool = False  # whether its returns are those of the training episodes

    def final_scores(self, length: int) -> np.ndarray:
        """Return each seed's final score at step `length`, or an empty array if any lacks one."""
        scores = []
        for steps, returns in self.seeds:
            late = returns[[is_late(step, length) and step <= length for step in steps]]
            if not len(late) or steps[-1] < length:
                return np.empty(0)
            scores.append(late.mean())
        return np.array(scores)


def read_table(
    path: Path, metric: str | None, is_wanted: Callable[[str], bool], notes: list[str]
) -> Iterator[PublishedCurve]:
    """Yield the curves of returns in a table, or those of one `metric`.

    A task or a name without a column is "". A curve whose task is not wanted has no seeds, so
    that no fault among its rows can stop the report.
    """
    table = sheets.read_sheet(path, _HEADINGS, notes, ("step", "return"), ("return", "spread"))

    def curve_of(row: Row) -> tuple[str, str, bool]:
        is_training = bool(_OF_TRAINING.match(folded(row.text("metric"))))
        task, name = (row.text(key, required=True) for key in ("task", "name"))
        return plain(task), folded(name), is_training

    for (*_, is_training), rows in grouped(_returns(table, metric), curve_of).items():
        task, name = rows[0].text("task"), rows[0].text("name")
        seeds = _seeds(rows) if is_wanted(task) else []
        has_spread = len(seeds) == 1 and not np.isnan(seeds[0][2]).all()
        spread = seeds[0][2] if has_spread else None
        yield PublishedCurve(task, name, [(x, y) for x, y, _ in seeds], spread, is_training)


def monitor_header(path: Path) -> Data:
    """Return the header of Stable-Baselines3's Monitor file, or {} for any other file."""
    line = sheets.read_text(path, []).lstrip().partition("\n")[0]
    try:
        header = json.loads(line.removeprefix("#"))
        return {"t_start": float(header["t_start"]), "env_id": header.get("env_id")}
    except (ValueError, KeyError, TypeError):
        return {}


def read_monitors(paths: Sequence[Path]) -> PublishedCurve:
    """Return one curve of the training returns in a run's Monitor files, in order of time."""
    episodes = []
    for path in paths:
        header = monitor_header(path)
        for row in sheets.read_sheet(path, _MONITOR_HEADINGS, [], ("r", "l", "t")):
            episodes.append((header["t_start"] + row.number("t"), row.number("l"), row.number("r")))
    _, lengths, returns = np.transpose(sorted(episodes, key=lambda episode: episode[0]))
    task = "" if header["env_id"] in (None, "None") else str(header["env_id"])
    curve = thinned(lengths.cumsum(), returns)
    return PublishedCurve(task, "", [curve], is_training=True)


def _returns(rows: Sequence[Row], chosen: str | None) -> list[Row]:
    """Return the rows of the `chosen` metric, or else those whose metric is a return."""
    metrics = list(dict.fromkeys(row.text("metric") for row in rows))
    if chosen:
        wanted = [metric for metric in metrics if plain(metric) == plain(chosen)]
    else:
        wanted = [metric for metric in metrics if not metric or _RETURN.match(folded(metric))]
    if not wanted:
        raise AcdqError(
            f"{rows[0].path} has no metric named {chosen or 'like a return'}. Add ,metric=NAME "
            f"after the file's name, with one of these: "
            f"{printable(listed(metrics, 'or', most=20))}."
        )
    return [row for row in rows if row.text("metric") in wanted]


def _seeds(rows: Sequence[Row]) -> list[np.ndarray]:
    """Return the steps, returns and spreads of each seed, from the rows of one curve."""
    first = rows[0]
    whose = printable(f"{first.text('name') or 'a run'} on {first.text('task') or 'a task'}")
    if len(metrics := list(dict.fromkeys(row.text("metric") for row in rows))) > 1:
        raise AcdqError(
            f"{first.path}: the column metric has {printable(listed(metrics))} for {whose}. "
            "To choose one, add ,metric=NAME after the file's name."
        )
    advice = "Keep one" if "seed" in first.cells else "Tell runs apart in a column named seed"
    seeds = []
    for own in grouped(rows, lambda row: folded(row.text("seed"))).values():
        points: dict[float, tuple[float, float]] = {}
        for row in own:
            step, value = _step(row), row.number("return")
            spread = row.number("spread") if row.text("spread") else np.nan
            if spread < 0:
                raise row.refusal("spread", "the spread must be a number of zero or more")
            if points.setdefault(step, (value, spread))[0] != value:
                raise row.error(f"a second return for {whose} at step {step:.0f}. {advice}")
        seeds.append(np.array([(step, *points[step]) for step in sorted(points)]).T)
    return seeds


def _step(row: Row) -> float:
    """Return a row's step. Steps are whole, so 5.000 and 5,000 are both five thousand."""
    text = row.text("step")
    thousands = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", text)
    for mark in ".,".replace(thousands[1], "") if thousands else row.decimal + ".,":
        if (step := sheets.number(text, mark)) is not None and step >= 0 and step % 1 == 0:
            return step
    raise row.refusal("step", "the step must be a whole number of environment steps")
