"""The deep agents over training: return, value estimate and bias."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from acdq.report.load.study import COLOURS, Setting, Task
from acdq.report.render import figures
from acdq.report.render.figures import Chart
from acdq.report.sections.compare import entropy_caution

_WINDOWS_PER_CURVE = 40
_TRUE = {"linestyle": (0, (3, 1.5)), "linewidth": 0.9, "markerfacecolor": "white"}

# File name, metric, axis label, caption.
_KINDS = (
    ("return", "eval/return", "Evaluation return", "Return of the policy without exploration."),
    ("training-return", "train/return", "Training return", "Return of the training episodes."),
    (
        "value",
        "eval/value_estimate",
        "Value of the start state",
        "The agent's estimate (solid) and the discounted return that it then earns (dashed).",
    ),
    (
        "bias",
        "eval/bias",
        "Bias (estimate − true)",
        "Estimate minus discounted return: above zero the agent overestimates.",
    ),
)


def learning_curves(task: Task) -> Iterator[Chart]:
    for name, metric, axis_label, caption in _KINDS:
        shown = [s for s in task.compared if any(metric in run for run in s.curves + s.under_way)]
        if not shown:
            continue
        crowded = len(shown) > len(COLOURS)
        width, height = (2 * figures.COLUMN, 3.2) if crowded else (figures.COLUMN, 2.3)
        figure, (axes,) = figures.canvas(width=width, height=height)
        legend = [figures.key(setting.method) for setting in shown]
        window = max(_draw(axes, setting, metric) for setting in shown)
        if name == "value":
            for setting in shown:
                _draw(axes, setting, "eval/value_true", **_TRUE)
            legend += [figures.grey_key("estimate"), figures.grey_key("true", linestyle="--")]
        if name == "bias":
            axes.axhline(0, color="#444444", linewidth=0.6, zorder=1)
        axes.set(title=figures.wrapped(task.title), ylabel=axis_label)
        figures.steps_axis(axes)
        caption = f"{caption} {_meaning(shown, window)}"
        if name in ("value", "bias"):
            caption += entropy_caution(shown)
        yield figures.chart(figure, f"{name}-{task.slug}", caption, legend)


def across_seeds(curves: Sequence[np.ndarray]) -> tuple[pd.DataFrame, int]:
    """A column a seed on common steps, each smoothed by a centred mean; and that mean's window.

    A line has a training return only if an episode has ended, so a seed's gaps are interpolated.
    """
    steps = np.unique(np.concatenate([curve[0] for curve in curves]))
    seeds = [np.interp(steps, x, y, left=np.nan, right=np.nan) for x, y in curves]
    frame = pd.DataFrame(np.transpose(seeds), index=steps)
    window = len(steps) // _WINDOWS_PER_CURVE | 1  # odd, so that it has a centre
    return frame.rolling(window, center=True, min_periods=1).mean().where(frame.notna()), window


def _draw(axes: Axes, setting: Setting, metric: str, **style: Any) -> int:
    """Draw the finished runs as one, and each unfinished run alone. Returns the widest window."""
    widest = 1
    groups = [(setting.curves, style)]
    groups += [([run], style | {"linewidth": 0.5, "alpha": 0.7}) for run in setting.under_way]
    for runs, line in groups:
        if curves := [run[metric] for run in runs if metric in run]:
            seeds, window = across_seeds(curves)
            mean, error = seeds.mean(axis=1).to_numpy(), seeds.sem(axis=1).to_numpy()
            figures.draw_curve(axes, setting.method, seeds.index.to_numpy(), mean, error, **line)
            widest = max(widest, window)
    return widest


def _meaning(shown: Sequence[Setting], window: int) -> str:
    seeds = sorted({len(setting.finished) for setting in shown} - {0})
    sentences = []
    if seeds == [1]:
        sentences.append("One seed, so no band.")
    elif seeds:
        count = f"{seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else seeds[0]
        sentences.append(f"Mean of {count} seeds; the band is ± one standard error across seeds.")
    if any(setting.under_way for setting in shown):
        sentences.append("Thin lines are unfinished runs, which are in no mean.")
    if window > 1:
        sentences.append(f"Smoothed by a moving average of up to {window} points.")
    return " ".join(sentences)
