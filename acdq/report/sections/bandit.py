"""The bandit: bias² of each estimator, with the sign of the bias."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.patches import Patch

from acdq.report.load.catalogue import Method
from acdq.report.load.study import Setting, TaskResults, methods_of
from acdq.report.load.sweeps import method_sweeps
from acdq.report.render import figures, palette
from acdq.report.render.figures import Chart
from acdq.report.render.section import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.sections.ablation import ablation
from acdq.report.sections.panels import AXES, Panel, find_panels
from acdq.report.sections.quantities import BANDIT_BIAS
from acdq.report.statistics.estimates import Measured
from acdq.report.text import compact, counted, listed

_SHORT_TABLE = 16  # rows
_BARS_IN_A_COLUMN = 20
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def bandit_sections(tasks: Sequence[TaskResults]) -> Iterator[Section]:
    if not tasks:
        return
    section = Section("bandit", "Bandit", ["No run has finished."])
    if scored := [task for task in tasks if task.scored]:
        panels = find_panels(scored)
        section.findings = _findings(scored)
        section.parts += map(_bars, panels)
        for task in scored:
            for name, sweep in method_sweeps(task).items():
                section.parts.append(
                    ablation(f"{name}-{task.slug}", task.title, sweep, [BANDIT_BIAS])
                )
        errors = _estimates(panels)
        if section.findings:
            section.parts.append(_least_bias(panels, scored))
        section.parts.append(errors)
        section.printed = [table for table in section.tables if not table.folded] or [errors]
    yield section


def _bias(setting: Setting) -> Measured:
    bias = BANDIT_BIAS.estimate(setting)
    assert bias
    return bias.measured


def _contests(tasks: Sequence[TaskResults]) -> list[TaskResults]:
    """The tasks with several estimators, all of which have a result."""
    return [task for task in tasks if len(task.scored) == len(task.compared) > 1]


def _wins(tasks: Sequence[TaskResults]) -> Counter[Method]:
    wins: Counter[Method] = Counter()
    for task in _contests(tasks):
        sizes = {setting.method: abs(_bias(setting).value) for setting in task.scored}
        wins.update(method for method, size in sizes.items() if size == min(sizes.values()))
    return wins


def _findings(tasks: Sequence[TaskResults]) -> list[str]:
    counts = [f"{method.label} in {count}" for method, count in _wins(tasks).most_common()]
    settings = counted(len(_contests(tasks)), "setting")
    return [f"Least bias² over {settings}: {listed(counts)}."] if counts else []


def _least_bias(panels: Sequence[Panel], tasks: Sequence[TaskResults]) -> Table:
    methods = methods_of(tasks)
    groups = [(f"{AXES[panel.axis]} ({panel.fixed})", panel.tasks) for panel in panels]
    if len(panels) > 1:
        groups.append(("All, each setting once", list(tasks)))
    rows: list[list[Cell]] = []
    for title, members in groups:
        wins, present = _wins(members), methods_of(members)
        counts = (wins[method] if method in present else None for method in methods)
        rows.append([title, len(_contests(members)), *counts])
    note = (
        "A setting counts once all its estimators have a result, and a tie counts for each. The "
        "counts ignore the standard errors, so a close call may go the other way with another seed."
    )
    columns = ["Sweep", "Settings", *(method.label for method in methods)]
    title = "Settings in which each estimator has the least bias²"
    return Table("bandit-least-bias", title, note, columns, rows)


def _estimates(panels: Sequence[Panel]) -> Table:
    rows: list[list[Cell]] = []
    tasks = list(dict.fromkeys(task for panel in panels for task in panel.tasks))
    keys = sorted({key for task in tasks for key in task.settings} - set(AXES))
    varying = [key for key in keys if len({repr(task.settings.get(key)) for task in tasks}) > 1]
    for task in tasks:
        where = [task.settings[key] for key in AXES]
        where += [str(task.settings.get(key)) for key in varying]
        for setting in task.scored:
            bias = _bias(setting)
            spread = (float(setting.scores(key).mean()) for key in ("variance", "mse"))
            rows.append([*where, setting.method.label, bias, bias.value**2, *spread])
    note = "Against the true best rate; ± one standard error over trials."
    columns = ["Visitors", "Ads", "Max rate", *varying, "Estimator"]
    columns += ["Bias", "Bias²", "Variance", "MSE"]
    return Table("bandit", "Bias and variance", note, columns, rows, len(rows) > _SHORT_TABLE)


def _bars(panel: Panel) -> Chart:
    methods = methods_of(panel.tasks)
    bars = [(x, s.method, _bias(s)) for x, task in enumerate(panel.tasks) for s in task.scored]
    power = math.floor(math.log10(max(bias.value**2 for *_, bias in bars) or 1))
    inches = figures.COLUMN * (1 if len(bars) <= _BARS_IN_A_COLUMN else 2)
    figure, (axes,) = figures.canvas(width=inches, height=2.1)
    width = 0.84 / len(methods)
    for place, method, bias in bars:
        x = place + (methods.index(method) - (len(methods) - 1) / 2) * width
        size, error = abs(bias.value), bias.error or 0
        low, height, high = (max(0, size + e) ** 2 / 10**power for e in (-error, 0, error))
        axes.bar(x, height, width, **_fill(method))
        axes.plot([x, x], [low, high], color="#222222", linewidth=0.6)
        sign = "+" if bias.value > 0 else "−" if bias.value < 0 else "0"
        axes.text(x, high, sign, ha="center", va="bottom", fontsize="small", in_layout=False)
    ticks = [compact(task.settings[panel.axis]) for task in panel.tasks]
    axes.set_xticks(range(len(ticks)), ticks)
    axes.margins(y=0.1)
    axes.set(
        title=panel.fixed,
        xlabel=AXES[panel.axis],
        ylabel=f"Bias² (×10{str(power).translate(_SUPERSCRIPT)})",
        xlim=(-0.6, len(ticks) - 0.4),
    )
    caption = (
        "Squared bias of the estimate of the best click rate. + marks overestimation and − "
        "underestimation; whiskers span the bias ± one standard error over trials, squared."
    )
    legend = [(Patch(**_fill(method)), method.label) for method in methods]
    data = [
        {
            panel.axis: panel.tasks[place].settings[panel.axis],
            "setting": method.label,
            "bias": bias.value,
            "standard_error": bias.error,
            "bias_squared": bias.value**2,
        }
        for place, method, bias in bars
    ]
    return Chart(panel.name, figure, data, caption, legend)


def _fill(method: Method) -> dict[str, Any]:
    colour, hatch = method.colour, palette.hatch(method.marker)
    return {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0.3}
