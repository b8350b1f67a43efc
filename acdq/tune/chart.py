"""Draws the score of every trial against each searched key."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from acdq.report.load.labels import has_one_unit
from acdq.report.render import figures, palette
from acdq.report.render.key_axis import KeyAxis
from acdq.report.statistics import estimates
from acdq.report.statistics.estimates import Measured
from acdq.runs.folder import Data
from acdq.tune.dimensions import Dimension, Interval
from acdq.tune.ledger import Ledger, TuningTrial
from acdq.tune.search_space import Space

_MOST_COLUMNS = 3
_AXIS_LETTERS = 24  # that fit along one x axis
_MARGINS = 0.15, 0.15  # beyond the first and the last choice, as shares of their range


def measured_score(space: Space, trial: TuningTrial, rung: int) -> Measured:
    """Return a trial's score at a rung, with its standard error over the seeds."""
    return estimates.over_seeds(np.array(space.objective.seed_scores(trial.figures[rung]))).measured


def score_chart(space: Space, ledger: Ledger) -> figures.Chart:
    """Return a chart of score against each searched key, with a CSV row per trial and rung."""
    count = len(space.dimensions)
    columns = min(count, _MOST_COLUMNS)
    rows = math.ceil(count / columns)
    width = max(figures.COLUMN, 2.3 * columns)
    figure, panels = figures.canvas(rows, columns, height=2.2 * rows, width=width, sharey=True)
    for dimension, axes in zip(space.dimensions, panels, strict=False):
        _draw_scores(space, ledger, dimension, axes)
    for axes in panels[::columns]:
        axes.set_ylabel(f"{space.objective.name}\non the tuning seeds")
    for axes in panels[count:]:
        axes.set_visible(False)
    data = [
        {"trial": "defaults" if trial.number is None else trial.number, **trial.point}
        | {"steps": ledger.lengths[rung], "runs": " ".join(runs)}
        | _result(space, trial, rung)
        for trial in ledger.with_defaults(ledger.trials)
        for rung, runs in enumerate(trial.runs or [[]])
    ]
    return figures.Chart(figure, data)


def _result(space: Space, trial: TuningTrial, rung: int) -> Data:
    """Return the columns of the CSV file that hold a trial's score at a rung, or its failure."""
    if rung == len(trial.figures) or trial.untrusted:
        return {"score_on_tuning_seeds": None, "se": None, "failure": trial.failure}
    score = measured_score(space, trial, rung)
    return {"score_on_tuning_seeds": score.value, "se": score.error, "failure": None}


def _draw_scores(space: Space, ledger: Ledger, dimension: Dimension, axes: Axes) -> None:
    """Draw a dot for each score, a cross for each unranked trial, and a line for the defaults."""
    score, x_of = space.objective.score, _set_up_x_axis(dimension, axes)
    trusted = [trial for trial in ledger.trials if not trial.untrusted]
    for rung, colour in enumerate(palette.ordered(len(ledger.lengths))):
        if scored := [trial for trial in trusted if len(trial.figures) > rung]:
            places = list(map(x_of, scored))
            scores = [score(trial.figures[rung]) for trial in scored]
            axes.plot(places, scores, "o", color=colour, label=f"{ledger.lengths[rung]:,} steps")
    if failed := [x_of(trial) for trial in ledger.trials if trial.failure]:
        style: Any = {"color": palette.INK, "transform": axes.get_xaxis_transform()}
        axes.plot(failed, [0] * len(failed), "x", clip_on=False, label="not ranked", **style)
    if ledger.defaults and not ledger.defaults.failure:
        level = score(ledger.defaults.figures[-1])
        axes.axhline(level, color=palette.INK, linestyle="--", linewidth=0.6, label="the defaults")


def _set_up_x_axis(dimension: Dimension, axes: Axes) -> Callable[[TuningTrial], float]:
    """Label the x axis with a searched key, and return a function that gives a trial's x."""
    key = dimension.key
    axes.set_xlabel(key)
    if isinstance(dimension, Interval) and dimension.log:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("{x:g}" if dimension.high < 10 * dimension.low else "")
    if isinstance(dimension, Interval) or dimension.ordered:
        return lambda trial: float(trial.point[key])

    given = dict(zip(dimension.texts, dimension.values, strict=True))
    numbers = {text: value for text, value in given.items() if type(value) in (int, float)}
    values = dict(sorted(numbers.items(), key=lambda item: item[1])) | given  # numbers come first
    axis = KeyAxis(list(values.values()), to_scale=has_one_unit(key, values.values()))
    axis.apply(axes, list(values), _AXIS_LETTERS, _MARGINS)
    # Where x has no scale, the trials of one choice are spread out so that none hides another.
    width = 0 if axis.to_scale else 0.3 / len(values)
    return lambda t: axis.x(values[t.point[key]], width * ((t.number or 0) * 0.618 % 1 - 0.5))
