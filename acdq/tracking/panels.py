"""The sections and panels of a W&B workspace, for runs of one family on one environment."""

from collections.abc import Sequence
from dataclasses import dataclass

import wandb_workspaces.reports.v2 as wr
import wandb_workspaces.workspaces as ws

from acdq.runs.summary import SUMMARY_KEYS
from acdq.tracking.workspaces import averaging_up_to

MAX_GROUPS = 100  # the curves or bars in one panel

# The title of each metric's curve, by section.
_LEARNING = {
    "eval/return": "Return",
    "eval/reward": "Reward per step",
    "eval/success": "Success rate",
    "eval/visited_bias": "Bias over visited states",
    "eval/value_estimate": "Estimated and true value",
    "eval/bias": "Bias at the start state",
}
_ESTIMATOR = {
    "eval/target_lift": "Target lift over the clipped double target",
    "eval/candidate_lift": "Candidate lift, the part that is due to K",
    "eval/clip_rate": "Clip rate",
}
_NETWORKS = {
    "eval/critic_gap": "Gap between the critics",
    "eval/dormant_units": "Share of dormant units",
    "eval/weight_norm": "Norm of a critic's weights",
}
_THROUGHPUT = {"time/steps_per_second": "Training steps per second"}
_DRAWN_TOGETHER = {"eval/value_estimate": ["eval/value_estimate", "eval/value_true"]}


@dataclass(frozen=True)
class FamilyPanels:
    """The scores and curves that a W&B workspace shows for one family of agents."""

    scores: dict[str, str]  # the title of each final score, by its key in the summary
    expected: frozenset[str]  # the metrics that a run will log once it is first evaluated
    has_curves: bool = True
    suffix: str = ""  # added to a workspace's name if another family has the same task


FAMILIES = {
    "deep": FamilyPanels(
        scores={
            key: f"{(_LEARNING | _ESTIMATOR).get(metric, metric)}, last 30%"
            for metric, key in SUMMARY_KEYS.items()
        },
        expected=frozenset(SUMMARY_KEYS) - {"eval/success"} | {"eval/value_estimate"},
    ),
    "tabular": FamilyPanels(
        scores={"reward_last_1000": "Reward, last 1,000 steps", "start_value": "Start value"},
        expected=frozenset({"eval/reward", "eval/value_estimate", "eval/bias"}),
        suffix=" (tabular)",
    ),
    "bandit": FamilyPanels(
        scores={"bias": "Bias", "bias_squared": "Bias²", "mse": "Mean squared error"},
        expected=frozenset(),
        has_curves=False,  # a bandit run has only one step
    ),
}


def warnings_section(lines: Sequence[str]) -> ws.Section:
    """Return a section that lists the runs' warnings."""
    text = "\n".join(f"    {line}" for line in lines)  # a code block, so Markdown leaves it be
    return ws.Section(name="Warnings", panels=[wr.MarkdownPanel(markdown=text)], is_open=True)


def plot_sections(
    family: FamilyPanels, logged: set[str], axes: Sequence[str], runs: int
) -> list[ws.Section]:
    """Return the sections of plots: the curves, and each final score against each key in `axes`.

    `runs` is the number of runs that the plots must average. A plot is left out unless its metric
    is in `logged`, and so is a section without plots.
    """
    if not family.has_curves:
        return [_score_section(family.scores, axes, runs)]
    absent = {key for metric, key in SUMMARY_KEYS.items() if metric not in logged}
    scores = {key: title for key, title in family.scores.items() if key not in absent}
    own = {metric: metric for metric in sorted(logged) if metric.startswith("estimator/")}
    titled = {"step", "eval/value_true", *_LEARNING, *_ESTIMATOR, *own, *_NETWORKS, *_THROUGHPUT}
    others = {metric: metric for metric in sorted(logged - titled)}
    sections = [
        _curve_section("Learning", _LEARNING, logged, runs),
        _curve_section("What the estimator did", _ESTIMATOR | own, logged, runs),
        _curve_section("Networks", _NETWORKS, logged, runs),
        _score_section(scores, axes, runs),
        _curve_section("Throughput", _THROUGHPUT, set(_THROUGHPUT), runs),
        _curve_section("Other figures", others, logged, runs),
    ]
    return [section for section in sections if section.panels]


def _curve_section(name: str, titles: dict[str, str], logged: set[str], runs: int) -> ws.Section:
    curves = [
        wr.LinePlot(
            title=title,
            x="step",
            y=[*_DRAWN_TOGETHER.get(metric, [metric])],
            groupby_aggfunc="mean",
            groupby_rangefunc="stderr",
        )
        for metric, title in titles.items()
        if metric in logged
    ]
    panels = [averaging_up_to(runs, curve) for curve in curves]
    return ws.Section(name=name, panels=[*panels], is_open=True)


def _score_section(titles: dict[str, str], axes: Sequence[str], runs: int) -> ws.Section:
    bars = [
        wr.BarPlot(
            title=title,
            metrics=[key],
            groupby_aggfunc="mean",
            groupby_rangefunc="stderr",
            max_runs_to_show=max(runs, MAX_GROUPS),
            max_bars_to_show=MAX_GROUPS,
        )
        for key, title in titles.items()
    ]
    scatters = [
        wr.ScatterPlot(title=f"{title} against {axis}", x=wr.Config(axis), y=wr.SummaryMetric(key))
        for axis in axes
        for key, title in titles.items()
    ]
    panels = [averaging_up_to(runs, bar) for bar in bars]
    return ws.Section(name="Final scores", panels=[*panels, *scatters], is_open=True)
