"""Shows a probe's result as a table, a verdict and a figure."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from acdq.errors import AcdqError
from acdq.evaluation.lift_monitor import sync_interval
from acdq.inference.stored import StoredRun
from acdq.probe.measure import BEST_PICK, Measurement
from acdq.probe.snapshot import Snapshot
from acdq.probe.verdict import verdicts
from acdq.report.load.labels import has_one_unit
from acdq.report.render import figures, palette
from acdq.report.render.key_axis import KeyAxis
from acdq.report.render.tables import Cell, Table
from acdq.report.render.terminal import print_table

_LIFTS = {"target_lift": "Target lift", "candidate_lift": "Candidate lift"}
_PANELS = {"estimate": "Estimate"} | _LIFTS
_AXIS_LETTERS = 40  # about how many letters fit along the figure's x axis


def show(run: StoredRun, snapshot: Snapshot, measurements: Sequence[Measurement], to: Path) -> None:
    """Print the table and the verdict, and write the figure into the folder `to`."""
    print_table(_table(run, snapshot, measurements))
    if snapshot.warnings:
        print("No conclusion is drawn, since these are not the figures that training saw.")
    else:
        for sentence in verdicts(snapshot, measurements):
            print(sentence)
    try:
        with figures.fonts_and_lines():
            png = figures.save("probe", _chart(measurements), to)
    except OSError as error:
        raise AcdqError(
            f"can't write the figure into {to}: {error.strerror}. "
            "Name a folder of your own with --to, or use --json, which writes nothing."
        ) from None
    print(f"Figure: {png}")


def _table(run: StoredRun, snapshot: Snapshot, measurements: Sequence[Measurement]) -> Table:
    lifts = dict(_LIFTS)
    if any(BEST_PICK in each.batch_means for each in measurements):
        lifts[BEST_PICK] = "Best pick's lift"

    def lift(each: Measurement, name: str) -> Cell:
        return each.over_batches(name).measured if name in each.batch_means else "–"

    rows: list[list[Cell]] = [
        [
            *("–" if value is None else str(value) for value in each.variant.given.values()),
            each.mean("estimate"),
            *(lift(each, name) for name in lifts),
            each.mean("clip_rate"),
        ]
        for each in measurements
    ]
    states = sum(len(batch.next_state) for batch in snapshot.batches)
    source = "drawn from its replay" if snapshot.from_replay else "of new episodes"
    note = (
        f"Means ± standard errors over {states:,} states {source}. The "
        "target lift is over the clipped double estimate, and the candidate lift is the part of it "
        "that is due to K."
    )
    if BEST_PICK in lifts:
        note += " The best pick's lift is the most that any choice among the candidates could give."
    if interval := sync_interval(snapshot.agent):
        updates = snapshot.agent.updates
        note += (
            f" The networks are those of update {updates:,}, when {updates % interval:,} of the "
            f"{interval:,} updates between two target syncs had passed."
        )
    columns = [*measurements[0].variant.given, "Estimate", *lifts.values(), "Clip rate"]
    return Table("probe", f"{run.folder.name} at step {run.saved['step']:,}", note, columns, rows)


def _chart(measurements: Sequence[Measurement]) -> figures.Chart:
    """Plot against the key with the most values, with a line per combination of the other keys."""
    givens = [
        each.variant.given or {"estimator": each.variant.config.names["estimator"]}
        for each in measurements
    ]
    values = {key: list(dict.fromkeys(given[key] for given in givens)) for key in givens[0]}
    along = max(values, key=lambda key: len(values[key]))
    ticks = [value for value in values[along] if value is not None]
    ticks.sort(key=lambda tick: tick if type(tick) in (int, float) else math.inf)
    axis = KeyAxis(ticks, to_scale=has_one_unit(along, ticks))

    lines: dict[str, list[tuple[float, Measurement]]] = defaultdict(list)
    varied = [key for key in values if key != along and len(values[key]) > 1]
    for given, measurement in zip(givens, measurements, strict=True):
        label = " ".join(
            f"{key.rpartition('.')[2]}={given[key]}" for key in varied if given[key] is not None
        )
        for tick in ticks:
            if given[along] in (tick, None):  # a variant that ignores the key is a level line
                lines[label].append((axis.x(tick), measurement))

    figure, panels = figures.canvas(len(_PANELS), 1, height=4.6, sharex=True)
    for (label, points), colour in zip(lines.items(), palette.ordered(len(lines)), strict=True):
        points.sort(key=lambda point: point[0])
        for axes, name in zip(panels, _PANELS, strict=True):
            axes.errorbar(
                [place for place, _ in points],
                [each.mean(name) for _, each in points],
                [each.over_batches(name).error for _, each in points] if name in _LIFTS else None,
                color=colour,
                marker="o",
                linestyle="-" if axis.to_scale else "",
                label=label if axes is panels[0] else None,
            )
    for axes, (name, title) in zip(panels, _PANELS.items(), strict=True):
        axes.set_ylabel(title)
        if name in _LIFTS:
            axes.axhline(0, color=palette.INK, linewidth=0.6)
    axis.apply(panels[-1], list(map(str, ticks)), _AXIS_LETTERS, margins=(0.05, 0.05))
    panels[-1].set_xlabel("K" if along == "k" else along)
    rows = [given | each.figures() for given, each in zip(givens, measurements, strict=True)]
    return figures.Chart(figure, rows)
