"""What a search ends in: the winner as a file and as a command, a table and a figure."""

import math
import shlex
from collections.abc import Sequence
from contextlib import suppress
from statistics import stdev
from typing import Any

import yaml
from matplotlib.axes import Axes

from acdq.compose.overrides import FREE_FORM, GROUPS, Axis
from acdq.config import LAUNCH_KEYS
from acdq.report.render import figures, palette
from acdq.report.render.tables import Table
from acdq.report.render.terminal import print_table
from acdq.report.statistics.estimates import Measured
from acdq.runs.files import write_text
from acdq.runs.folder import Data
from acdq.schema import flat
from acdq.tune.dimensions import Choice, Dimension
from acdq.tune.ledger import Ledger, TuningTrial
from acdq.tune.space import Space

_ROWS = 10
_TEST_SEEDS = 5  # at least; the report draws conclusions from no fewer
_COLUMNS = 3


def conclude(space: Space, ledger: Ledger, flags: Sequence[str]) -> int:
    """Write and print it all. Gives the exit code."""
    out, last = space.launch.out, len(space.lengths) - 1
    standing: list[TuningTrial] = []
    for rung in reversed(range(len(space.lengths))):
        standing += [t for t in ledger.ranked(rung, ledger.trials) if len(t.figures) == rung + 1]
    with figures.look():
        figure = figures.save(_chart(space, ledger.trials), out / "search")[0]
    print()
    if standing:
        print_table(_table(space, ledger, standing))
    print(f"Score against each setting: {figure}, with a PDF, and every trial in a CSV.")
    if not (standing and len(standing[0].figures) > last):
        print("No trial reached the full length, so there is no winner. Try other ranges.")
        return 1
    winner = _overrides(space, standing[0])
    command = _test_command(space, winner, flags)
    write_text(out / "best.yaml", _best_yaml(space, standing[0], winner, command))
    print(
        f"Trial {standing[0].number} is the best on the tuning seeds: {out / 'best.yaml'}"
        f"\nIts score is flattered by being chosen. To test it on seeds that the search never saw:"
        f"\n  {command}"
    )
    return 0


def _overrides(space: Space, trial: TuningTrial) -> list[Axis]:
    """Without the keys that its runs don't have, which a search over algos or estimators meets."""
    keys = flat(next(iter(space.sweep(trial.point)[0].runs.values())).data)
    return [
        axis
        for axis in sorted(space.axes(trial.point), key=lambda axis: axis.key not in GROUPS)
        if axis.key.partition(".")[0] not in ("seed", "out", "tune", "dry_run", "redo")
        and (
            axis.composed
            or axis.prefix
            or axis.key.startswith(FREE_FORM)
            or any(f"{key}.".startswith(f"{axis.key}.") for key in keys)
        )
    ]


def _test_seeds(space: Space) -> str:
    first = max(space.seeds) + 1
    return f"{first}-{first + max(_TEST_SEEDS, len(space.seeds)) - 1}"


def _test_command(space: Space, winner: list[Axis], flags: Sequence[str]) -> str:
    words = [f"~{a.key}" if a.prefix == "~" else f"{a.prefix}{a.key}={a.texts[0]}" for a in winner]
    rest = [f"seed={_test_seeds(space)}", f"out={space.launch.out / 'test'}"]
    return shlex.join(["acdq", "launch", "-m", *flags, *words, *rest])


def _best_yaml(space: Space, trial: TuningTrial, winner: list[Axis], command: str) -> str:
    content: Data = {}
    params: Data = {}
    for axis in winner:
        if axis.key == "experiment":
            content["defaults"] = [axis.texts[0], "_self_"]
        elif axis.key.partition(".")[0].partition("/")[0] not in (*LAUNCH_KEYS, "wandb", "hydra"):
            params[axis.prefix + axis.key] = _as_yaml(axis.texts[0])
    if "seed" in space.preset:
        params["seed"] = _test_seeds(space)
    content["hydra"] = {"sweeper": {"params": params}}
    score = space.objective.score(trial.figures[-1])
    return (
        "# @package _global_\n"
        f"# The winner of a search: trial {trial.number}, with {space.objective.name} {score:.5g} "
        f"on the tuning seeds ({_seeds(space)}).\n"
        "# Copy this file to conf/experiment/ to launch it as experiment=best. On new seeds:\n"
        f"#   {' '.join(command.splitlines())}\n"
    ) + yaml.safe_dump(content, sort_keys=False, allow_unicode=True)


def _as_yaml(text: str) -> Any:
    """A number stays one. An interpolation waits for the run, as it does on the command line."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text.replace("${", "\\${")


def _seeds(space: Space) -> str:
    return ", ".join(map(str, space.seeds))


def _measured(space: Space, trial: TuningTrial, rung: int) -> Measured:
    each = space.objective.each(trial.figures[rung])
    error = stdev(each) / math.sqrt(len(each)) if len(each) > 1 else None
    return Measured(space.objective.score(each), error)


def _table(space: Space, ledger: Ledger, standing: list[TuningTrial]) -> Table:
    keys, trials = [dimension.key for dimension in space.dimensions], ledger.trials
    rows: list[Any] = [
        [t.number, *t.point.values(), space.lengths[len(t.figures) - 1], _measured(space, t, -1)]
        for t in standing[:_ROWS]
    ]
    diverged, failed = sum(t.diverged for t in trials), sum(bool(t.failure) for t in trials)
    used = sum(space.lengths[len(t.runs) - 1] for t in trials if t.runs) / space.lengths[-1]
    note = (
        f"{space.objective.name} is the mean ± its standard error over the tuning seeds "
        f"({_seeds(space)}); {'higher' if space.objective.goal == 'max' else 'lower'} is better. "
        f"The {len(trials)} trials took {'at most ' * bool(failed)}the steps of {used:.3g} at full "
        "length."
        + " They are all that the space holds." * ledger.exhausted
        + f" {diverged} diverged." * bool(diverged)
        + f" {failed - diverged} failed or were refused." * (failed > diverged)
    )
    columns = ["Trial", *keys, "Steps", "Score on tuning seeds"]
    return Table("search", "The best trials", note, columns, rows)


def _chart(space: Space, trials: list[TuningTrial]) -> figures.Chart:
    count = len(space.dimensions)
    columns = min(count, _COLUMNS)
    rows, width = math.ceil(count / columns), max(figures.COLUMN, 2.3 * columns)
    figure, panels = figures.canvas(rows, columns, height=2.2 * rows, width=width, sharey=True)
    for dimension, axes in zip(space.dimensions, panels, strict=False):
        _draw(space, trials, dimension, axes)
    for axes in panels[::columns]:
        axes.set_ylabel(f"{space.objective.name}\non the tuning seeds")
    for axes in panels[count:]:
        axes.set_visible(False)
    data = [
        {"trial": trial.number, **trial.point, "steps": space.lengths[rung], "runs": " ".join(runs)}
        | _outcome(space, trial, rung)
        for trial in trials
        for rung, runs in enumerate(trial.runs or [[]])
    ]
    return figures.Chart("score-by-setting", figure, data)


def _outcome(space: Space, trial: TuningTrial, rung: int) -> Data:
    if rung == len(trial.figures):
        return {"score_on_tuning_seeds": None, "se": None, "failure": trial.failure}
    score = _measured(space, trial, rung)
    return {"score_on_tuning_seeds": score.value, "se": score.error, "failure": None}


def _draw(space: Space, trials: list[TuningTrial], dimension: Dimension, axes: Axes) -> None:
    """A dot for each trial at each rung that it reached, and a cross below for each failure."""
    named = isinstance(dimension, Choice) and not dimension.ordered

    def place(trial: TuningTrial) -> float:
        text = trial.point[dimension.key]
        if isinstance(dimension, Choice) and named:  # spread out, so that no dot hides another
            return dimension.texts.index(text) + 0.4 * (trial.number * 0.618 % 1 - 0.5)
        return float(text)

    for rung, colour in enumerate(palette.ordered(len(space.lengths))):
        if scored := [trial for trial in trials if len(trial.figures) > rung]:
            scores = [space.objective.score(trial.figures[rung]) for trial in scored]
            label = f"{space.lengths[rung]:,} steps"
            axes.plot(list(map(place, scored)), scores, "o", color=colour, label=label)
    if failed := [place(trial) for trial in trials if trial.failure]:
        style: Any = {"color": palette.INK, "transform": axes.get_xaxis_transform()}
        axes.plot(failed, [0] * len(failed), "x", clip_on=False, label="failed", **style)
    axes.set_xlabel(dimension.key)
    if isinstance(dimension, Choice) and named:
        long = sum(map(len, dimension.texts)) > 24
        tilt: Any = {"rotation": 30, "ha": "right"} if long else {}
        axes.set_xticks(range(len(dimension.texts)), dimension.texts, **tilt)
        axes.set_xlim(-0.5, len(dimension.texts) - 0.5)
    elif getattr(dimension, "log", False):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        narrow = float(dimension.examples[2]) < 10 * float(dimension.examples[1])
        axes.xaxis.set_minor_formatter("{x:g}" if narrow else "")
