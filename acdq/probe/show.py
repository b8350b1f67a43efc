"""A probe's table, figure and verdict."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from acdq.inference.stored import StoredRun
from acdq.probe.settings import Variant
from acdq.report.render import figures, palette
from acdq.report.render.tables import Cell, Table
from acdq.report.render.terminal import print_table
from acdq.report.statistics.estimates import Measured
from acdq.report.statistics.rules import next_to_nothing

Figures = dict[str, float]
_LIFTS = {"target_lift": "Target lift", "candidate_lift": "Candidate lift"}


def show(
    run: StoredRun, states: int, settings: Sequence[Variant], measured: Sequence[Figures], to: Path
) -> None:
    print_table(_table(run, states, settings, measured))
    if verdict := _verdict(run, settings, measured):
        print(verdict)
    with figures.look():
        png, *_ = figures.save(_chart(settings, measured), to)
    print(f"Figure: {png}")


def _verdict(run: StoredRun, settings: Sequence[Variant], measured: Sequence[Figures]) -> str:
    """Of the settings in which there are candidates to choose from, by the report's own rule."""
    gamma, pairs = run.config.settings["algo.gamma"], zip(settings, measured, strict=True)
    with_k = [(setting, its) for setting, its in pairs if setting.config.k is not None]

    def matters(its: Figures) -> bool:
        reach = abs(its["candidate_lift"]) + 2 * its["candidate_lift_se"]
        return not next_to_nothing(reach, its["target_lift"], its["estimate"], gamma)

    moved = [(setting, its) for setting, its in with_k if matters(its)]
    if not moved:
        return "On these networks K moves the target by next to nothing." if with_k else ""
    setting, its = max(moved, key=lambda pair: abs(pair[1]["candidate_lift"]))
    where = "".join(f" {key}={value}" for key, value in setting.given.items() if value is not None)
    lift = f"{its['candidate_lift']:+.3g} ± {its['candidate_lift_se']:.2g}"
    return (
        f"K may have a hold on the target in {len(moved)} of {len(with_k)} settings. "
        f"It moves it most, by {lift}, at{where or ' those of the run'}."
    )


def _table(
    run: StoredRun, states: int, settings: Sequence[Variant], measured: Sequence[Figures]
) -> Table:
    rows: list[list[Cell]] = [
        [
            *("–" if value is None else str(value) for value in setting.given.values()),
            its["estimate"],
            *(Measured(its[name], its[f"{name}_se"]) for name in _LIFTS),
            its["clip_rate"],
        ]
        for setting, its in zip(settings, measured, strict=True)
    ]
    source = "from its replay" if "task" in run.saved else "of new episodes"
    return Table(
        "probe",
        f"{run.folder.name} at step {run.saved['step']:,}",
        f"Means ± standard errors over {states:,} states {source}. The target lift is over the "
        "clipped double estimate, and the candidate lift is the part of it that is due to K.",
        [*settings[0].given, "Estimate", *_LIFTS.values(), "Clip rate"],
        rows,
    )


def _chart(settings: Sequence[Variant], measured: Sequence[Figures]) -> figures.Chart:
    """Along the key with the most values, with a line for each combination of the others."""
    given = [
        setting.given or {"estimator": setting.config.names["estimator"]} for setting in settings
    ]
    values = {key: list(dict.fromkeys(one[key] for one in given)) for key in given[0]}
    along = max(values, key=lambda key: len(values[key]))
    ticks = [value for value in values[along] if value is not None]
    lines: dict[str, list[tuple[Any, Figures]]] = defaultdict(list)
    for one, its in zip(given, measured, strict=True):
        others = [key for key in one if key != along and one[key] is not None and values[key][1:]]
        label = " ".join(f"{key.rpartition('.')[2]}={one[key]}" for key in others)
        lines[label] += [(x, its) for x in ticks if one[along] in (x, None)]

    figure, panels = figures.canvas(2, 1, height=3.4, sharex=True)
    for axes, (name, title) in zip(panels, _LIFTS.items(), strict=True):
        axes.axhline(0, color=palette.INK, linewidth=0.6)
        for (label, points), colour in zip(lines.items(), palette.ordered(len(lines)), strict=True):
            axes.errorbar(
                [ticks.index(x) for x, _ in points],
                [its[name] for _, its in points],
                [its[f"{name}_se"] for _, its in points],
                color=colour,
                marker="o",
                linestyle="" if along == "estimator" else "-",
                label=label if axes is panels[0] else None,
            )
        axes.set_ylabel(title)
    slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if along == "estimator" else {}
    panels[1].set_xticks(range(len(ticks)), map(str, ticks), **slant)
    panels[1].set_xlabel("K" if along == "k" else along)
    rows = [one | its for one, its in zip(given, measured, strict=True)]
    return figures.Chart("probe", figure, rows)
