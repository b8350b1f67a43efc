"""The figures of metrics over training: a line for each setting, and a panel for each metric."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acdq.report.load import labels
from acdq.report.load.catalogue import is_shared
from acdq.report.load.reference import PublishedCurve
from acdq.report.load.study import Setting, TaskResults
from acdq.report.render import figures, palette
from acdq.report.render.figures import Chart, Legend
from acdq.report.sections import caveats, traces
from acdq.report.sections.quantities import entropy_caution
from acdq.report.sections.traces import Smoothing, Trace
from acdq.report.text import listed, printable, sentences, slug

_MANY_SETTINGS = 8  # settings, beyond which a figure is wide
_MOST_FACETS = 4


@dataclass(frozen=True)
class CurvePanel:
    """A panel that shows one metric over training."""

    metric: str
    axis: str
    signed: bool = False  # whether it gets a line at zero
    truth: str | None = None  # what the legend calls eval/value_true, if that is drawn too


@dataclass(frozen=True)
class CurveLayout:
    """The panels of one figure. `name` starts the names of its files."""

    name: str
    panels: Sequence[CurvePanel]
    caption: str


def _single(name: str, metric: str, axis: str, caption: str, **more: Any) -> CurveLayout:
    return CurveLayout(name, [CurvePanel(metric, axis, **more)], caption)


_PUBLISHED = ("eval/return", "eval/reward")  # the metrics that a reference is drawn beside
_DEEP = (
    _single(
        "return", "eval/return", "Evaluation return", "Return of the policy without exploration."
    ),
    _single("success", "eval/success", "Success rate", "The share of episodes that succeed."),
    _single(
        "training-return", "train/return", "Training return", "Return of the training episodes."
    ),
    _single(
        "visited-bias",
        "eval/visited_bias",
        "Bias over visited states",
        "The agent's estimate minus the discounted return that it then earns, averaged over the "
        "states that it visits. Above zero it overestimates.",
        signed=True,
    ),
    _single(
        "value",
        "eval/value_estimate",
        "Value of the start state",
        "The agent's estimate (solid) and the discounted return that it then earns (dashed).",
        truth="true",
    ),
    _single(
        "bias",
        "eval/bias",
        "Bias at the start state",
        "Estimate minus discounted return, at the start state. Above zero the agent overestimates.",
        signed=True,
    ),
    CurveLayout(
        "lift",
        [
            CurvePanel("eval/target_lift", "Target lift", signed=True),
            CurvePanel("eval/candidate_lift", "Candidate lift", signed=True),
            CurvePanel("eval/clip_rate", "Clip rate"),
        ],
        "How far the estimator's target lies above the clipped double one on the same networks, "
        "the part of it that is due to K, and the share of states at which the clip binds.",
    ),
)
_TABULAR = CurveLayout(
    "",
    [
        CurvePanel("eval/reward", "Mean reward per step"),
        CurvePanel("eval/value_estimate", "Value of the start state", truth="V*"),
    ],
    "Mean reward per step, and the largest action value at the start state against the optimal "
    "value V*.",
)


@dataclass(frozen=True)
class FamilyCurves:
    """How the curves of one family of agents are drawn."""

    layouts: Sequence[CurveLayout]
    true_value_look: dict[str, Any]
    auto_smoothing: Smoothing  # what `smoothing: auto` means
    stacks_panels: bool  # whether a figure's panels lie above one another, if few lines are drawn


_FAMILIES = {
    "deep": FamilyCurves(_DEEP, traces.TRUE, auto_smoothing="auto", stacks_panels=False),
    # A tabular curve is a mean of many trials, which is smooth already.
    "tabular": FamilyCurves([_TABULAR], traces.OPTIMAL, auto_smoothing=1, stacks_panels=True),
}


def learning_curves(
    task: TaskResults, smoothing: Smoothing = "auto", published: Sequence[PublishedCurve] = ()
) -> Iterator[Chart]:
    """Yield a figure for each metric, or group of metrics, that the task's runs have logged."""
    family = _FAMILIES[task.family]
    if smoothing == "auto":
        smoothing = family.auto_smoothing
    for layout in (*family.layouts, *_estimator_layouts(task)):
        if panels := [panel for panel in layout.panels if _settings_in(task, panel)]:
            yield _chart(task, replace(layout, panels=panels), smoothing, published)


def _estimator_layouts(task: TaskResults) -> Iterator[CurveLayout]:
    """Yield a layout for each metric that an estimator logs of its own."""
    runs = [run for s in task.compared for run in (*s.under_way, *(r.curves for r in s.results))]
    metrics = sorted({metric for run in runs for metric in run if metric.startswith("estimator/")})
    names = labels.unique([slug(metric) for metric in metrics], [{m: 0} for m in metrics], "-")
    for name, metric in zip(names, metrics, strict=True):
        yield _single(name, metric, printable(metric), "A figure that the estimator logs.")


def _settings_in(task: TaskResults, panel: CurvePanel) -> list[Setting]:
    """Return the settings to draw in a panel. Without a K, the candidate lift is always 0."""
    settings = [setting for setting in task.compared if setting.logs(panel.metric)]
    return [s for s in settings if "k" in s.values or panel.metric != "eval/candidate_lift"]


def _chart(
    task: TaskResults,
    layout: CurveLayout,
    smoothing: Smoothing,
    published: Sequence[PublishedCurve],
) -> Chart:
    shown = [s for s in task.compared if any(s in _settings_in(task, p) for p in layout.panels)]
    key, facets = _facets(shown)
    figure, grid = _canvas(task, len(layout.panels), len(facets), len(shown))
    cells = iter(grid)
    drawn: list[Trace] = []
    is_cut = False
    for panel in layout.panels:
        own = {s: _traces(task, s, panel, smoothing) for s in _settings_in(task, panel)}
        theirs = traces.published(published, shown) if panel.metric in _PUBLISHED else []
        row = [next(cells) for _ in facets]
        for axes, (title, members) in zip(row, facets.items(), strict=True):
            colours_suffice = key and len({s.method.colour for s in members}) == len(members)
            for trace in (trace for s in members for trace in own.get(s, ())):
                traces.draw(axes, trace, **({"marker": ""} if colours_suffice else {}))
            for trace in theirs:
                traces.draw(axes, trace)
            if panel.signed:
                axes.axhline(0, color=palette.INK, linewidth=0.6, zorder=1)
            axes.set_title(title if panel is layout.panels[0] else "")
        row[0].set_ylabel(panel.axis)
        in_panel = [*(trace for each in own.values() for trace in each), *theirs]
        untrained = max(s.values.get("algo.warmup", 0) for s in shown)
        is_cut |= traces.fit_to_trained(row[0], in_panel, untrained, panel.signed)
        drawn += in_panel
    _label(figure, grid, task.title)

    metrics = [panel.metric for panel in layout.panels]
    metrics += ["eval/value_true" for panel in layout.panels if panel.truth]
    caption = sentences(
        layout.caption,
        _explanation(shown, drawn),
        "The untrained start runs off the axis." if is_cut else "",
        caveats.failures_left_out(task.compared),
        caveats.withheld(task.compared, metrics),
        entropy_caution(shown) if layout.name in ("value", "bias") else "",
    )
    data = pd.concat([trace.frame() for trace in drawn], ignore_index=True)
    name = f"{layout.name}-{task.slug}".lstrip("-")
    return Chart(name, figure, data, caption, _legend(shown, key, layout, drawn))


def _traces(
    task: TaskResults, setting: Setting, panel: CurvePanel, smoothing: Smoothing
) -> list[Trace]:
    own = traces.of_setting(setting, panel.metric, smoothing)
    if panel.truth:
        look = _FAMILIES[task.family].true_value_look
        own += traces.of_setting(setting, "eval/value_true", smoothing, **look)
    return own


def _facets(settings: Sequence[Setting]) -> tuple[str | None, dict[str, list[Setting]]]:
    """If two keys are swept together, return the second and the settings for each of its values."""
    kinds = defaultdict(list)
    for setting in settings:
        kinds[setting.method.kind].append(setting.method)
    varying = {
        kind: [key for key in palette.varying_keys(methods) if not is_shared(key)]
        for kind, methods in kinds.items()
    }
    seconds = {key for keys in varying.values() for key in keys[1:]}
    if len(seconds) == 1:
        (key,) = seconds
        swept = [setting for setting in settings if key in varying[setting.method.kind]]
        swept.sort(key=lambda setting: labels.value_order(setting.values.get(key, ...)))
        titles = {setting: labels.pair(key, setting.values) for setting in swept}
        facets = {t: [s for s in settings if titles.get(s, t) == t] for t in titles.values()}
        if len(facets) <= _MOST_FACETS:
            return key, facets
    return None, {"": list(settings)}


def _canvas(
    task: TaskResults, panels: int, facets: int, settings: int
) -> tuple[Figure, list[Axes]]:
    wide = 2 * figures.COLUMN
    if facets > 1:
        height = 0.7 + 1.6 * panels
        return figures.canvas(panels, facets, width=wide, height=height, sharex=True, sharey="row")
    if panels > 1 and (settings > _MANY_SETTINGS or not _FAMILIES[task.family].stacks_panels):
        return figures.canvas(1, panels, width=wide, height=2.2, sharex=True)
    if settings > _MANY_SETTINGS:
        return figures.canvas(width=wide, height=3.2)
    return figures.canvas(panels, height=0.8 + 1.5 * panels, sharex=True)


def _label(figure: Figure, grid: Sequence[Axes], title: str) -> None:
    columns = len({axes.get_position().x0 for axes in grid})
    for axes in grid:
        figures.steps_axis(axes, 5 if columns < 3 else 3)
    for axes in grid[:-columns]:
        axes.set_xlabel("")
    if columns == 1:
        grid[0].set_title(title)
    else:
        figure.suptitle(title)
    figure.align_ylabels()


def _legend(
    shown: Sequence[Setting], key: str | None, layout: CurveLayout, drawn: Sequence[Trace]
) -> Legend:
    """Return the legend. If panels are titled by `key`, settings that look alike share an entry."""
    alike = defaultdict(list)
    for method in (setting.method for setting in shown):
        label = method.label_without(key) if key and not method.renamed else method.label
        alike[label].append(method)
    legend = []
    for label, methods in alike.items():
        if len(methods) > 1 and len({method.colour for method in methods}) == 1:
            legend.append(figures.key(methods[0], label, marker=""))
        else:
            legend += [figures.key(method) for method in methods]
    legend += [traces.key(trace) for trace in drawn if trace.source == traces.PUBLISHED]
    for panel in layout.panels:
        if panel.truth and any(trace.metric == "eval/value_true" for trace in drawn):
            legend.append(figures.grey_key(panel.truth, linestyle="--", linewidth=1))
    return legend


def _explanation(shown: Sequence[Setting], drawn: Sequence[Trace]) -> str:
    """Return the part of a caption that explains the lines and bands."""
    seeds = sorted({len(setting.results) for setting in shown} - {0})
    parts = []
    if shown[0].trials > 1:
        parts.append("Means over trials; the band is ± one standard error over trials.")
    elif seeds == [1]:
        parts.append("One seed, so no band.")
    elif seeds:
        count = f"{seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else seeds[0]
        parts.append(f"Mean of {count} seeds; the band is ± one standard error across seeds.")
    if any(setting.under_way for setting in shown):
        parts.append("Thin lines are unfinished runs, which are in no mean.")
    if tasks := sorted({trace.task for trace in drawn if trace.task}):
        parts.append(
            f"Dotted lines are published for {listed(tasks)}, with the spread that the file "
            "gives, or ± one standard error of its seeds."
        )
    if (window := max(trace.window for trace in drawn)) > 1:
        parts.append(f"The runs are smoothed by a moving average of up to {window} points.")
    return sentences(*parts)
