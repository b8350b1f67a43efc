"""The bandit's section: the squared bias of each estimator, with the sign of the bias."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

from matplotlib.patches import Patch

from acdq.report.load.bandit_sweeps import AXES, BanditSweep, find_sweeps
from acdq.report.load.catalogue import Method
from acdq.report.load.study import Setting, Task, methods_of, settings_of
from acdq.report.load.sweeps import method_sweeps
from acdq.report.render import figures, palette
from acdq.report.render.figures import Chart
from acdq.report.render.key_axis import KeyAxis
from acdq.report.render.page import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.sections import caveats
from acdq.report.sections.by_key import by_key
from acdq.report.sections.quantities import BANDIT_BIAS
from acdq.report.sections.verdicts import Verdict
from acdq.report.statistics.estimates import Interval, Measured
from acdq.report.text import compact, counted, listed, naming

_SHORT_TABLE = 16  # rows; the page collapses a longer table
_BARS_IN_A_COLUMN = 20
_LETTERS_AN_INCH = 14  # of tick labels
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def bandit_section(tasks: Sequence[Task]) -> Section:
    """Return the one section that covers all the bandit's tasks."""
    settings = settings_of(tasks)
    more = _absences(tasks), caveats.not_ranked(settings, BANDIT_BIAS)
    verdict = caveats.qualified(Verdict(_claim(tasks)), settings, *more)
    section = Section("bandit", "Bandit", [verdict], list(caveats.run_warnings(settings)))
    if shown := [task for task in tasks if BANDIT_BIAS.among(task.scored)]:
        sweeps = find_sweeps(shown)
        section.drawings = {sweep.name: partial(_bars, sweep) for sweep in sweeps}
        for task in shown:
            for name, swept in method_sweeps(task).items():
                drawing = partial(by_key, task.title, swept, [BANDIT_BIAS], ())
                section.drawings[f"{name}-{task.slug}"] = drawing
        if _comparable(shown):
            section.tables.append(_least_bias(sweeps, shown))
        section.tables.append(_estimates(sweeps))
        opened = [table for table in section.tables if not table.collapsed]
        section.printed = opened or section.tables
    return section


def _biases(task: Task) -> dict[Setting, Measured]:
    """Return the bias of each of a task's settings that has one."""
    return {s: bias.measured for s in task.scored if (bias := BANDIT_BIAS.estimate(s))}


def _comparable(tasks: Sequence[Task]) -> list[Task]:
    """Return the tasks that have several estimators, all of them with a bias."""
    return [task for task in tasks if len(_biases(task)) == len(task.settings) > 1]


def _wins(tasks: Sequence[Task]) -> Counter[Method]:
    """Count the tasks on which each estimator has the smallest bias."""
    wins: Counter[Method] = Counter()
    for task in _comparable(tasks):
        sizes = {setting.method: abs(bias.value) for setting, bias in _biases(task).items()}
        wins.update(method for method, size in sizes.items() if size == min(sizes.values()))
    return wins


def _claim(tasks: Sequence[Task]) -> str:
    """Return a sentence, without its full stop, on how often each estimator is the least biased."""
    if counts := [f"{method.label} in {count}" for method, count in _wins(tasks).most_common()]:
        return f"Least bias² over {counted(len(_comparable(tasks)), 'setting')}: {listed(counts)}"
    if any(task.scored for task in tasks):
        return "No setting has a full set of estimators to compare"
    return "No run has finished"


def _absences(tasks: Sequence[Task]) -> str:
    """Return a sentence naming the estimators that ran on only some compared tasks, or ""."""
    compared = _comparable(tasks)
    entries = Counter(setting.label for task in compared for setting in task.settings)
    some = [f"{label} in {count}" for label, count in entries.items() if count < len(compared)]
    return naming("Some estimators ran in fewer of those settings: {}.", some)


def _least_bias(sweeps: Sequence[BanditSweep], tasks: Sequence[Task]) -> Table:
    """Return the table of how often each estimator has the least bias, by sweep."""
    methods = methods_of(tasks)
    groups = [(f"{AXES[sweep.axis]} ({sweep.fixed})", sweep.tasks) for sweep in sweeps]
    if len(sweeps) > 1:
        groups.append(("All, each setting once", list(tasks)))
    rows: list[list[Cell]] = []
    for title, members in groups:
        wins = _wins(members)
        present = methods_of(members)
        counts = (wins[method] if method in present else None for method in methods)
        rows.append([title, len(_comparable(members)), *counts])
    note = (
        "A setting counts once all its estimators have a result, and a tie counts for each. The "
        "counts ignore the standard errors, so a close call may go the other way with another seed."
    )
    columns = ["Sweep", "Settings", *(method.label for method in methods)]
    title = "Settings in which each estimator has the least bias²"
    return Table("bandit-least-bias", title, note, columns, rows, collapsed=False)


def _estimates(sweeps: Sequence[BanditSweep]) -> Table:
    """Return the table of each estimator's bias, variance and squared error on each task."""
    rows: list[list[Cell]] = []
    tasks = list(dict.fromkeys(task for sweep in sweeps for task in sweep.tasks))
    keys = sorted({key for task in tasks for key in task.values} - set(AXES))
    varying = [key for key in keys if len({repr(task.values.get(key)) for task in tasks}) > 1]
    for task in tasks:
        where = [task.values[key] for key in AXES]
        where += [str(task.values.get(key)) for key in varying]
        for setting, bias in _biases(task).items():
            spread = (float(setting.scores(key).mean()) for key in ("variance", "mse"))
            rows.append([*where, setting.method.label, bias, bias.value**2, *spread])
    note = "Against the true best rate; ± one standard error over trials."
    columns = ["Visitors", "Ads", "Max rate", *varying, "Estimator"]
    columns += ["Bias", "Bias²", "Variance", "MSE"]
    collapsed = len(rows) > _SHORT_TABLE
    return Table("bandit", "Bias and variance", note, columns, rows, collapsed=collapsed)


def _bars(sweep: BanditSweep) -> Chart:
    """Draw a bar of squared bias for each estimator, at each value along the sweep."""
    methods = methods_of(sweep.tasks)
    bars = [(t.values[sweep.axis], s.method, b) for t in sweep.tasks for s, b in _biases(t).items()]
    values = sorted({value for value, *_ in bars})
    axis = KeyAxis(values)
    power = math.floor(math.log10(max(bias.value**2 for *_, bias in bars) or 1))
    inches = figures.COLUMN * (1 if len(bars) <= _BARS_IN_A_COLUMN else 2)
    figure, (axes,) = figures.canvas(width=inches, height=2.1)
    width = 0.84 * axis.least_gap / len(methods)
    data = []
    for value, method, bias in bars:
        where = {sweep.axis: value, "setting": method.label, "bias": bias.value}
        data.append(where | {"standard_error": bias.error, "bias_squared": bias.value**2})
        offset = (methods.index(method) - (len(methods) - 1) / 2) * width
        left, x, right = (axis.x(value, offset + side * width) for side in (-0.5, 0, 0.5))
        error = bias.error or 0
        low, height, high = (
            max(0, abs(bias.value) + e) ** 2 / 10**power for e in (-error, 0, error)
        )
        axes.bar(left, height, right - left, align="edge", **_fill(method))
        figures.point(
            axes, x, Interval(height, low, high), color="#222222", linewidth=0.6, marker=""
        )
        sign = "+" if bias.value > 0 else "−" if bias.value < 0 else "0"
        axes.text(x, high, sign, ha="center", va="bottom", fontsize="small", in_layout=False)
    margin = 0.6 * axis.least_gap
    axis.apply(axes, list(map(compact, values)), _LETTERS_AN_INCH * inches, (margin, margin))
    axes.margins(y=0.1)
    axes.set(
        title=sweep.fixed,
        xlabel=AXES[sweep.axis],
        ylabel=f"Bias² (×10{str(power).translate(_SUPERSCRIPT)})",
    )
    caption = (
        "Squared bias of the estimate of the best click rate. + marks overestimation and − "
        "underestimation; whiskers span the bias ± one standard error over trials, squared."
    )
    if axis.is_log:
        caption += " The x axis has a log scale."
    legend: figures.Legend = [(Patch(**_fill(method)), method.label) for method in methods]
    return Chart(figure, data, caption, legend)


def _fill(method: Method) -> dict[str, Any]:
    colour, hatch = method.colour, palette.hatch(method.marker)
    return {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0.3}
