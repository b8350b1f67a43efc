"""The section "Results": a paper's main table, with its figures across tasks."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from acdq.report.load.study import Setting, Task, methods_of, settings_of
from acdq.report.load.style import Style
from acdq.report.render import curves
from acdq.report.render.page import Section
from acdq.report.render.tables import Cell, Result, Table
from acdq.report.sections import caveats, quantities
from acdq.report.sections.each_task import ranked_by_bias
from acdq.report.sections.learning_curves import all_tasks_curves
from acdq.report.sections.pooled_curves import pooled_curves
from acdq.report.sections.pools import Pool, pools
from acdq.report.sections.quantities import CRITERIA, NORMALISED_BIAS, VISITED_BIAS, Quantity
from acdq.report.statistics import comparison, estimates
from acdq.report.statistics.comparison import ENOUGH_SEEDS, Samples
from acdq.report.statistics.estimates import SIGNIFICANCE, Estimate, Interval, Measured
from acdq.report.text import naming, sentences

_SPREADS = {
    "sd": "± is the standard deviation",
    "se": "± is the standard error",
    "interval": "Brackets are 95% intervals",
}
_PUBLISHED = (
    "A published result is its mean over the last 30% of these runs' length. It is given only "
    "where it reaches that length, and is not judged."
)
_CLIMBING = "On {}, some estimates are still climbing, and are not judged."
_LEFT_OUT, _UNJUDGED = "†", "‡"

Row = dict[str, Result]  # by the label of its column


def results_section(tasks: Sequence[Task], style: Style, suffix: str) -> Section:
    """Return the section of one family's tasks. `suffix` ends its file names."""
    family = tasks[0].family
    scored = [setting for task in tasks for setting in task.scored]
    section = Section(f"results{suffix}", f"{suffix.strip('-')} results".strip().capitalize())
    if (score := CRITERIA[family].performance).among(scored):
        section.tables.append(_of_return(f"results{suffix}", tasks, score, style.spread))
    if (bias := quantities.bias(family, scored)).among(scored):
        section.tables.append(_of_bias(f"results-bias{suffix}", tasks, bias, style.spread))
    if len(tasks) > 1:
        drawings = all_tasks_curves(tasks, style.smoothing) | pooled_curves(tasks, style.smoothing)
        section.drawings = {name + suffix: drawing for name, drawing in drawings.items()}
    return section


def _of_return(name: str, tasks: Sequence[Task], score: Quantity, spread: str) -> Table:
    """Return the table of a score by task and setting, with a column per published result too."""
    rows = []
    published: dict[str, dict[Task, np.ndarray]] = {}  # the final scores of each curve on each task
    by_task = curves.published(tasks, settings_of(tasks), "eval/return")
    for task in tasks:
        samples = score.samples(task.scored)
        row = _row([[setting] for setting in task.settings], samples, samples, spread)
        for trace in by_task[task]:
            if trace.published and len(finals := trace.published.final_scores(task.length)):
                published.setdefault(trace.label, {})[task] = finals
                row[trace.label] = Result(_shown(estimates.over_seeds(finals), spread), len(finals))
        rows.append((task.title, row))
    notes = [_PUBLISHED] if any(by_task.values()) else []
    for pool in pools(tasks, score)[:1]:
        scales, samples = pool.scales(), pool.samples()
        row = _row(_of_all_tasks(pool), samples, samples, "interval")
        for label, own in published.items():
            if own.keys() >= set(pool.tasks):
                strata = [s.of(own[task]) for task, s in zip(pool.tasks, scales, strict=True)]
                row[label] = Result(estimates.mean(strata), min(map(len, strata)))
        rows.append((_last_title(pool), row))
        notes += _last_note(pool)
    return _table(name, tasks, score, spread, rows, notes)


def _of_bias(name: str, tasks: Sequence[Task], bias: Quantity, spread: str) -> Table:
    rows = []
    ranked = {task: ranked_by_bias(task, bias) for task in tasks}
    for task in tasks:
        sizes = comparison.sizes(bias.samples(ranked[task]))
        columns = [[setting] for setting in task.settings]
        rows.append((task.title, _row(columns, bias.samples(task.scored), sizes, spread)))
    climbing = [task.title for task in tasks if caveats.still_climbing(task)]
    notes = [caveats.other_units(tasks), naming(_CLIMBING, climbing)]
    for pool in pools(tasks, NORMALISED_BIAS)[:1] if bias is VISITED_BIAS else ():
        samples = pool.samples()
        judged = set.intersection(*({s.label for s in ranked[task]} for task in pool.tasks))
        sizes = comparison.sizes({label: samples[label] for label in samples if label in judged})
        rows.append((_last_title(pool), _row(_of_all_tasks(pool), samples, sizes, "interval")))
        notes += _last_note(pool)
    return _table(name, tasks, bias, spread, rows, notes)


def _of_all_tasks(pool: Pool) -> list[list[Setting]]:
    """Return each pooled method's settings, also on the tasks that the pool leaves out."""
    return [pool.settings(m) + [s for s in pool.elsewhere if s.method is m] for m in pool.methods]


def _last_title(pool: Pool) -> str:
    return f"Normalised mean of {len(pool.tasks)} tasks" if pool.other_tasks else "Normalised mean"


def _last_note(pool: Pool) -> list[str]:
    tasks = pool.titles() if pool.other_tasks else "the tasks"
    mean = f"The last row is the mean over {tasks}, {pool.scale_in_words()}, with a 95% interval."
    return [mean, pool.omissions()]


def _row(
    columns: Sequence[Sequence[Setting]], samples: Samples, merits: Samples, spread: str
) -> Row:
    """Return a row of results, by column label. `columns` has the settings of each column.

    The means of `samples` are shown. `merits` are the scores, higher being better, that set bold.
    """
    found = comparison.standings(merits)
    best = [found.judged[0], *found.close] if len(found.judged) > 1 else []
    row = {}
    for settings in columns:
        label = settings[0].label
        left_out = sum(
            len(s.left_out) + sum(bool(r.failure) for r in s.filtered_out) for s in settings
        )
        mean = comparison.mean(samples[label]) if label in samples else None
        marks = _LEFT_OUT if left_out else ""
        marks += _UNJUDGED if mean and best and label not in found.judged else ""
        shown, seeds = (_shown(mean, spread), mean.units) if mean else (None, 0)
        row[label] = Result(shown, seeds, left_out, label in best, marks)
    return row


def _shown(mean: Estimate, spread: str) -> Interval | Measured:
    """Return a mean with the spread that the style asks for: sd, se or interval."""
    if spread == "interval":
        return mean.interval
    error = mean.error * math.sqrt(mean.units) if spread == "sd" else mean.error
    return Measured(mean.value, error if mean.freedom else None)


def _table(
    name: str,
    tasks: Sequence[Task],
    quantity: Quantity,
    spread: str,
    rows: Sequence[tuple[str, Mapping[str, Result]]],
    notes: Sequence[str],
) -> Table:
    """Return a table of results, with a note that explains its marks and gives its caveats."""
    labels = [method.label for method in methods_of(tasks)]
    cells = [cell for _, row in rows for label, cell in row.items() if label in labels]
    labels = list(dict.fromkeys([*labels, *(label for _, row in rows for label in row)]))
    unit = "trials" if any(setting.trials > 1 for setting in settings_of(tasks)) else "seeds"
    counts = sorted({cell.seeds for cell in cells} - {0})
    count = f"{counts[0]:,} to {counts[-1]:,}" if len(counts) > 1 else f"{counts[0]:,}"
    best = "the bias nearest zero" if quantity.signed else "the best"
    marks = "".join(cell.marks for cell in cells)
    note = sentences(
        f"The mean {quantity.noun}, {CRITERIA[tasks[0].family].period}.",
        "One seed, so no spread."
        if counts == [1]
        else f"{_SPREADS[spread]} across {count} {unit}.",
        f"Bold marks {best} and those that it doesn't clearly beat (p < {SIGNIFICANCE}), in the "
        f"rows where at least two settings have {ENOUGH_SEEDS} {unit}.",
        f"{_UNJUDGED} is not judged." if _UNJUDGED in marks else "",
        f"{_LEFT_OUT} leaves out runs that have no score." if _LEFT_OUT in marks else "",
        *notes,
        caveats.across_tasks(tasks, [quantity.key]),
        caveats.partly_measured(settings_of(tasks), quantity),
        caveats.entropy(settings_of(tasks)) if quantity is quantities.START_BIAS else "",
    )
    table: list[list[Cell]] = [[title, *map(row.get, labels)] for title, row in rows]
    title, columns = f"{quantity.axis} by task", ["Task", *labels]
    is_collapsed = quantity.signed  # the page opens only the table of returns
    return Table(name, title, note, columns, table, is_collapsed, rule_before=len(tasks))
