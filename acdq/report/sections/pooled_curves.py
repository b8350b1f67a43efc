"""The figures `pooled-return`, `pooled-bias` and `pooled-profile`, after Agarwal et al. 2021."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from acdq.report.groups import grouped
from acdq.report.load.scores import Curve, Smoothing, across_seeds
from acdq.report.load.study import Scale, Task, settings_of
from acdq.report.render import curves, figures
from acdq.report.render.curves import Panel, Trace
from acdq.report.render.figures import Chart
from acdq.report.render.page import Drawings
from acdq.report.sections import caveats
from acdq.report.sections.pools import Pool, pools
from acdq.report.sections.quantities import NORMALISED_BIAS, RETURN
from acdq.report.statistics import estimates
from acdq.report.text import compact, naming, sentences

_THRESHOLDS = 101  # at which a profile is computed
_PUBLISHED = (
    "A published result is dotted, and is drawn if it covers every task. Where its file has no "
    "seeds, each task's mean counts as one run."
)


class Runs(NamedTuple):
    """One algorithm's runs on one task: a setting's, or published ones."""

    curves: list[Curve]
    final_scores: np.ndarray


def pooled_curves(tasks: Sequence[Task], smoothing: Smoothing) -> Drawings:
    """Return a function that draws each pooled figure, by name. "auto" means no smoothing here."""
    window = 1 if smoothing == "auto" else smoothing
    drawings: Drawings = {}
    for pool in pools(tasks, RETURN):
        drawings[f"{pool.name}-return"] = partial(_over_training, pool, "eval/return", window)
        drawings[f"{pool.name}-profile"] = partial(_profile, pool)
    for pool in pools(tasks, NORMALISED_BIAS):
        metric = "eval/visited_bias_normalised"
        drawings[f"{pool.name}-bias"] = partial(_over_training, pool, metric, window)
    return drawings


def _lines(pool: Pool, metric: str) -> dict[Trace, list[Runs]]:
    """Map a trace for each method or published curve on all pooled tasks to its runs on each."""
    lines, key = {}, pool.quantity.key
    for method in pool.methods:
        trace = Trace(method.label, metric, curves.MEAN, figures.look_of(method), pd.DataFrame(), 0)
        lines[trace] = [Runs(s.curves(metric), s.scores(key)) for s in pool.settings(method)]
    by_task = curves.published(pool.tasks, settings_of(pool.tasks), metric)
    theirs = [(t, t.published, task) for task in by_task for t in by_task[task] if t.published]
    for own in grouped(theirs, lambda each: each[0].label).values():
        lines[own[0][0]] = [Runs(c.seeds, c.final_scores(task.length)) for _, c, task in own]
    return {trace: runs for trace, runs in lines.items() if len(runs) == len(pool.tasks)}


def _over_training(pool: Pool, metric: str, window: int) -> Chart:
    """Draw the interquartile mean of a metric over the pool's tasks and seeds, by step."""
    traces, bare = [], []
    for trace, by_task in _lines(pool, metric).items():
        if all(runs.curves for runs in by_task):
            smoothing = 1 if trace.published else window
            seeds = [across_seeds(runs.curves, smoothing)[0] for runs in by_task]
            points = _interquartile_means(list(map(Scale.of, pool.scales(), seeds)))
            count = sum(len(runs.curves) for runs in by_task)
            traces.append(replace(trace, points=points, seeds=count, window=smoothing))
            if points["low"].isna().any() and all(len(runs.curves) > 1 for runs in by_task):
                bare.append(trace.label)
    drawn = [trace for trace in traces if len(trace.points)]
    settings = [setting for method in pool.methods for setting in pool.settings(method)]
    noun = "bias" if pool.quantity.signed else "return"
    panel = Panel(drawn, settings, axis=f"Normalised {noun} (IQM)", signed=pool.quantity.signed)
    figure, cut = curves.over_training([panel], f"{len(pool.tasks)} tasks", height=2.3)
    shortest, *longer = sorted({setting.values["steps"] for setting in settings})
    ends = f"It ends with its shortest run, and the shortest here has {compact(shortest)} steps."
    caption = sentences(
        f"The {noun} on {pool.titles()}, {pool.scale_in_words()}. A line is the interquartile "
        "mean over tasks and seeds, and its band a 95% interval.",
        caveats.no_iqm_interval(bare),
        ends if longer else "",
        naming("The runs of {} share no steps.", [t.label for t in traces if t.points.empty]),
        curves.smoothing_note(traces),
        cut,
        caveats.repeated_actions(pool.tasks),
    )
    return _chart(pool, figure, traces, caption)


def _interquartile_means(seeds: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return the IQM of all runs by step, given a column for each seed on each task.

    It spans the steps that every run covers, so that no run's end shifts the curve.
    """
    runs = pd.concat(seeds, axis=1).sort_index().interpolate("index", limit_area="inside").dropna()
    ends = np.cumsum([frame.shape[1] for frame in seeds])[:-1]
    means = [estimates.interquartile_mean(np.split(row, ends)) for row in runs.to_numpy()]
    return pd.DataFrame(map(asdict, means), runs.index, ["value", "low", "high"], dtype=float)


def _profile(pool: Pool) -> Chart:
    """Draw the share of runs whose normalised final return is above each threshold."""
    strata = {
        trace: list(map(Scale.of, pool.scales(), (runs.final_scores for runs in by_task)))
        for trace, by_task in _lines(pool, "eval/return").items()
        if all(len(runs.final_scores) for runs in by_task)
    }
    everything = np.concatenate([scores for by_task in strata.values() for scores in by_task])
    margin = 0.05 * (np.ptp(everything) or 1)
    ends = everything.min() - margin, everything.max() + margin
    thresholds = pd.Index(np.linspace(*ends, _THRESHOLDS), name="threshold")
    traces = []
    for trace, own in strata.items():
        shares = [estimates.share_above(own, threshold) for threshold in thresholds]
        points = pd.DataFrame(map(asdict, shares), thresholds, dtype=float).clip(0, 1)
        traces.append(replace(trace, metric="share", points=points, seeds=sum(map(len, own))))
    figure, (axes,) = figures.canvas(height=2.3)
    curves.draw(axes, traces)
    axes.set(title=f"{len(pool.tasks)} tasks", xlim=ends)
    axes.set(xlabel="Normalised return τ", ylabel="Share of runs above τ")
    caption = (
        f"Performance profile: the share of runs whose final return is above τ, on {pool.titles()}"
        f", {pool.scale_in_words()}. Tasks weigh the same, and bands are 95% intervals."
    )
    return _chart(pool, figure, traces, caption)


def _chart(pool: Pool, figure: Figure, traces: Sequence[Trace], caption: str) -> Chart:
    """Finish a pooled figure with its legend, its data and its caveats."""
    is_published = pool.quantity is RETURN and any(task.published for task in pool.tasks)
    caption = sentences(caption, _PUBLISHED if is_published else "", pool.caveats())
    data = pd.concat([trace.rows() for trace in traces] or [pd.DataFrame()], ignore_index=True)
    return Chart(figure, data, caption, [figures.legend_entry(t.label, **t.look) for t in traces])
