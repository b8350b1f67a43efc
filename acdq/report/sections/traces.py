"""Computing and drawing one line of a figure over training, with its band."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from acdq.report.load.reference import PublishedCurve
from acdq.report.load.study import Setting
from acdq.report.render import palette

Smoothing = Literal["auto"] | int  # the points in a moving average

MEAN, UNFINISHED, PUBLISHED = "mean", "unfinished", "published"
TRUE: dict[str, Any] = {"linestyle": (0, (3, 1.5)), "linewidth": 0.9, "markerfacecolor": "white"}
OPTIMAL: dict[str, Any] = {"linestyle": "--", "linewidth": 1, "color": palette.INK, "marker": ""}
_THIN: dict[str, Any] = {"linewidth": 0.5, "alpha": 0.7}
_DOTTED: dict[str, Any] = {"linestyle": (0, (1, 1.2)), "linewidth": 1.3}
_WINDOWS_PER_CURVE = 40
_MOST_STRETCH = 1.5  # by which untrained points may widen the y axis


@dataclass(frozen=True)
class Trace:
    """One line with its band: a mean of seeds, an unfinished run or a published curve."""

    label: str
    metric: str
    source: str
    look: dict[str, Any]
    steps: np.ndarray
    values: np.ndarray
    errors: np.ndarray  # NaN where there is no band
    seeds: int
    window: int  # the points in its moving average
    task: str = ""  # of a published curve, as its file has it

    def frame(self) -> pd.DataFrame:
        """Return its rows of the figure's CSV file."""
        names = {"setting": self.label, "metric": self.metric, "source": self.source}
        numbers = {"step": self.steps.astype(int), "value": self.values}
        band = {"low": self.values - self.errors, "high": self.values + self.errors}
        return pd.DataFrame(names | numbers | band | {"seeds": self.seeds})


def across_seeds(
    curves: Sequence[np.ndarray], smoothing: Smoothing = "auto"
) -> tuple[pd.DataFrame, int]:
    """Return a column for each seed, smoothed by a centred moving average, and its window.

    A training return is logged only when an episode has ended, so a seed's gaps are interpolated.
    """
    steps = np.unique(np.concatenate([curve[0] for curve in curves]))
    seeds = [np.interp(steps, x, y, left=np.nan, right=np.nan) for x, y in curves]
    frame = pd.DataFrame(np.transpose(seeds), index=steps)
    # The automatic window is odd, so that it has a centre.
    window = len(steps) // _WINDOWS_PER_CURVE | 1 if smoothing == "auto" else smoothing
    if window > 1:
        frame = frame.rolling(window, center=True, min_periods=1).mean().where(frame.notna())
    return frame, window


def of_setting(setting: Setting, metric: str, smoothing: Smoothing, **look: Any) -> list[Trace]:
    """Return one trace for the mean of the scored runs, and one for each unfinished run."""
    method = setting.method
    found = []
    look = {"color": method.colour, "marker": palette.marker(method.marker)} | look
    if curves := setting.curves(metric):
        trace = _mean(setting.label, metric, MEAN, look, curves, smoothing)
        if setting.trials > 1 and len(errors := setting.curves(f"{metric}_se")) == len(curves):
            each = across_seeds(errors, smoothing)[0].to_numpy()
            trace = replace(trace, errors=np.linalg.norm(each, axis=1) / len(errors))
        found.append(trace)
    for run in setting.under_way:
        if metric in run:
            found.append(
                _mean(setting.label, metric, UNFINISHED, look | _THIN, [run[metric]], smoothing)
            )
    return found


def published(curves: Sequence[PublishedCurve], beside: Sequence[Setting]) -> list[Trace]:
    """Return the published curves, unsmoothed. One that is named as a setting takes its colour."""
    ours = {s.method.head.casefold(): s.method.colour for s in reversed(beside)}
    ours |= {s.label.casefold(): s.method.colour for s in beside}
    taken = {setting.method.colour for setting in beside}
    uses = Counter(curve.name.casefold() for curve in curves)
    found = []
    for curve in curves:
        name = curve.name.casefold()
        colour = ours.pop(name, None) or palette.for_name(curve.name, taken)
        taken.add(colour)
        label = f"{curve.name} ({'published' if uses[name] == 1 else curve.task})"
        look = {"color": colour, "marker": ""} | _DOTTED
        trace = _mean(label, "return", PUBLISHED, look, curve.seeds, smoothing=1)
        if curve.spread is not None:
            trace = replace(trace, errors=curve.spread)
        found.append(replace(trace, task=curve.task))
    return found


def draw(axes: Axes, trace: Trace, **look: Any) -> None:
    """Draw a trace and its band. `look` overrides the properties of its line."""
    look = trace.look | look
    is_one_point = len(trace.steps) == 1
    if is_one_point and not look["marker"]:
        look["marker"] = "o"
    axes.plot(trace.steps, trace.values, markevery=max(1, len(trace.steps) // 8), **look)
    if np.any(trace.errors > 0):
        low, high = trace.values - trace.errors, trace.values + trace.errors
        alpha = 0.08 if trace.source == PUBLISHED else 0.16
        edge = 3 if is_one_point else 0  # a band of no width shows only as its edge
        axes.fill_between(trace.steps, low, high, color=look["color"], alpha=alpha, lw=edge)


def key(trace: Trace) -> tuple[Artist, str]:
    """Return a trace's entry in a legend."""
    return Line2D([], [], **trace.look), trace.label


def fit_to_trained(axes: Axes, traces: Sequence[Trace], warmup: int, with_zero: bool) -> bool:
    """Leave the first point and the warm-up off the y axis if they would squash the rest.

    Return whether it did. A published curve is never cut.
    """
    zero = [0.0] if with_zero else []
    everything, trained = [zero], [zero]
    for trace in traces:
        errors = np.nan_to_num(trace.errors)
        edges = np.array([trace.values - errors, trace.values + errors])
        later = trace.steps > max(warmup, trace.steps[0])
        everything.append(edges.ravel().tolist())
        if trace.source == UNFINISHED or (trace.source == MEAN and later.sum() >= 2):
            edges = edges[:, later]
        trained.append(edges.ravel().tolist())
    kept = np.concatenate(trained)
    if not len(kept) or not 0 < _MOST_STRETCH * np.ptp(kept) < np.ptp(np.concatenate(everything)):
        return False
    axes.set_ylim(kept.min() - 0.08 * np.ptp(kept), kept.max() + 0.08 * np.ptp(kept))
    return True


def _mean(
    label: str,
    metric: str,
    source: str,
    look: dict[str, Any],
    curves: Sequence[np.ndarray],
    smoothing: Smoothing,
) -> Trace:
    seeds, window = across_seeds(curves, smoothing)
    mean, error = seeds.mean(axis=1).to_numpy(), seeds.sem(axis=1).to_numpy()
    steps = seeds.index.to_numpy()
    return Trace(label, metric, source, look, steps, mean, error, len(curves), window)
