"""The table that puts these runs beside Table 1 of Jiang, Xie and Yang (AAAI 2021)."""

from collections.abc import Iterator, Sequence

from acdq.report.load.labels import is_stock
from acdq.report.load.study import TaskResults, methods_of
from acdq.report.render.tables import Cell, Table
from acdq.report.sections.quantities import RETURN
from acdq.report.statistics.estimates import Measured
from acdq.report.text import compact

_ALGOS = ("AC-TD3", "TD3", "SAC", "DDPG")
_TABLE_1: dict[str, tuple[Cell, ...]] = {
    "pusher": (Measured(-22.7, 0.39), -31.8, -76.7, -38.4),
    "reacher": (Measured(-3.5, 0.06), -3.6, -12.9, -8.9),
    "walker2d": (Measured(3800.3, 130.95), 3530.4, 1863.8, 1849.9),
    "hopper": (Measured(2827.2, 83.2), 2974.8, 3111.1, 2611.4),
    "swimmer": (Measured(116.2, 3.63), 63.2, 33.6, 30.2),
    "ant": (Measured(4391.0, 205.6), 3044.6, 3646.5, 1198.64),
}


def table_1(tasks: Sequence[TaskResults]) -> Iterator[Table]:
    """Yield one table if any of the paper's environments, unchanged, has a final return."""
    tasks = [task for task in tasks if RETURN.among(task.scored) and is_stock(task.settings)]
    shown = [task for env in _TABLE_1 for task in tasks if task.settings["env.name"] == env]
    if not shown:
        return
    scores = [
        {s.method: mean.measured for s in t.scored if (mean := RETURN.estimate(s))} for t in shown
    ]
    rows: list[list[Cell]] = []
    for method in methods_of(shown):
        settings = [s for t in shown for s in t.scored if s.method is method]
        if lengths := sorted({setting.values["steps"] for setting in settings}):
            source = f"These runs ({', '.join(map(compact, lengths))} steps)"
            rows.append([source, method.label, *(column.get(method) for column in scores)])
    for index, algo in enumerate(_ALGOS):
        figures = (_TABLE_1[task.settings["env.name"]][index] for task in shown)
        rows.append(["Paper (v2 environments, 1M steps)", algo, *figures])
    note = (
        "Mean return over the last 30% of training, ± one standard error across seeds. The paper's "
        "figures are from the v2 environments, 1M steps, 10 seeds and K=32, and it does not say "
        "what its ± is. Returns differ between versions of an environment, so compare the order "
        "of the algorithms more than the numbers."
    )
    columns = ["Source", "Setting", *(task.title for task in shown)]
    yield Table("table-1", "Beside the paper's Table 1", note, columns, rows)
