"""The tables of final scores: `scores`, `lifts`, `table-1` and `grid`."""

from collections.abc import Iterator, Sequence

from acdq.report.load.study import Setting, Task, methods_of, settings_of
from acdq.report.load.task_names import is_unchanged
from acdq.report.render.page import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.sections import caveats
from acdq.report.sections import quantities as q
from acdq.report.statistics import estimates
from acdq.report.statistics.estimates import Measured
from acdq.report.text import compact, sentences

_DEEP_COLUMNS = {"Success": q.SUCCESS, "Bias": q.START_BIAS, "Visited bias": q.VISITED_BIAS}
_MEANINGS = {
    "Bias": "Bias is the value estimate minus the true return, at the start state.",
    "Visited bias": "Visited bias is that difference over the states visited.",
}
_LIFTS = (q.TARGET_LIFT, q.CANDIDATE_LIFT, q.CLIP_RATE)
# Table 1 of Jiang, Xie and Yang (AAAI 2021).
_ALGOS = ("AC-TD3", "TD3", "SAC", "DDPG")
_TABLE_1: dict[str, tuple[Cell, ...]] = {
    "pusher": (Measured(-22.7, 0.39), -31.8, -76.7, -38.4),
    "reacher": (Measured(-3.5, 0.06), -3.6, -12.9, -8.9),
    "walker2d": (Measured(3800.3, 130.95), 3530.4, 1863.8, 1849.9),
    "hopper": (Measured(2827.2, 83.2), 2974.8, 3111.1, 2611.4),
    "swimmer": (Measured(116.2, 3.63), 63.2, 33.6, 30.2),
    "ant": (Measured(4391.0, 205.6), 3044.6, 3646.5, 1198.64),
}


def deep_section(tasks: Sequence[Task]) -> Section:
    """Return the section with the deep agents' returns, biases and lifts."""
    printed = [_returns(tasks), *_lifts(tasks)] if any(task.scored for task in tasks) else []
    return Section("scores", "Final scores", tables=[*printed, *_table_1(tasks)], printed=printed)


def tabular_section(tasks: Sequence[Task]) -> Section:
    """Return the section with the tabular agents' rewards and values."""
    rows = [_tabular_row(task, setting) for task in tasks for setting in task.scored]
    note = sentences(
        "Reward per step over the last 1,000 steps, and the final estimate of the start state's "
        "value; ± one standard error over trials. Bias is that estimate minus the optimal value "
        "V*.",
        caveats.withheld(settings_of(tasks), (q.REWARD.key, q.START_VALUE.key, q.TABULAR_BIAS.key)),
    )
    columns = ["Environment", "Setting", "Reward", "Start value", "V*", "Bias"]
    table = Table("grid", "Final reward and value", note, columns, rows, collapsed=False)
    tables = [table] if rows else []
    return Section("grid", "Tabular scores", tables=tables, printed=tables)


def _returns(tasks: Sequence[Task]) -> Table:
    """Return the table `scores`, with each setting's final return and biases."""
    scored = [setting for task in tasks for setting in task.scored]
    others = {name: each for name, each in _DEEP_COLUMNS.items() if each.among(scored)}
    columns = ["Environment", "Setting", "Seeds", "Mean", "IQM", *others]
    if any_failed := any(setting.failures for task in tasks for setting in task.settings):
        columns.append("Failed")
    rows: list[list[Cell]] = []
    bare = []  # the settings whose IQM lacks an interval
    for task in tasks:
        for setting in task.settings:
            returns = setting.scores(q.RETURN.key)
            iqm = estimates.interquartile_mean([returns]) if len(returns) else None
            bare += [setting.label] if iqm and iqm.low is None and len(returns) > 1 else []
            row: list[Cell] = [task.title, setting.label, len(setting.scored)]
            row += q.RETURN.interval(setting), iqm
            row += (each.interval(setting) for each in others.values())
            rows.append([*row, len(setting.failures)] if any_failed else row)
    note = sentences(
        "A run's score is its mean evaluation return over the last 30% of training. IQM is the "
        "interquartile mean, and brackets are 95% intervals across seeds.",
        caveats.no_iqm_interval(bare),
        *(meaning for column, meaning in _MEANINGS.items() if column in others),
        caveats.withheld(scored, [each.key for each in (q.RETURN, *_DEEP_COLUMNS.values())]),
        caveats.entropy(scored) if "Bias" in others else "",
    )
    return Table("scores", "Final return and bias", note, columns, rows, collapsed=False)


def _lifts(tasks: Sequence[Task]) -> Iterator[Table]:
    rows: list[list[Cell]] = [
        [task.title, setting.label, *(lift.interval(setting) for lift in _LIFTS)]
        for task in tasks
        for setting in task.scored
        if q.TARGET_LIFT.among([setting])
    ]
    if rows:
        note = (
            "On each run's own networks, over the last 30% of training. The target lift is the "
            "estimator's target minus the clipped double one, and the candidate lift is the part "
            "of it that is due to K. The clip rate is the share of states at which the clip binds."
        )
        columns = ["Environment", "Setting", *(lift.axis for lift in _LIFTS)]
        yield Table("lifts", "What the estimator did to the target", note, columns, rows)


def _tabular_row(task: Task, setting: Setting) -> list[Cell]:
    reward, value, bias = (e.estimate(setting) for e in (q.REWARD, q.START_VALUE, q.TABULAR_BIAS))
    return [
        task.title,
        setting.label,
        reward.measured if reward else None,
        value.measured if value else None,
        next(iter(setting.by_seed("optimal_value").values()), None),
        bias.value if bias else None,
    ]


def _table_1(tasks: Sequence[Task]) -> Iterator[Table]:
    """Yield the table `table-1`, if any of the paper's environments was run unchanged."""
    tasks = [task for task in tasks if q.RETURN.among(task.scored) and is_unchanged(task.values)]
    shown = [task for env in _TABLE_1 for task in tasks if task.values["env.name"] == env]
    if not shown:
        return
    scores = [
        {s.method: mean.measured for s in t.scored if (mean := q.RETURN.estimate(s))} for t in shown
    ]
    rows: list[list[Cell]] = []
    for method in methods_of(shown):
        settings = [s for t in shown for s in t.scored if s.method is method]
        if lengths := sorted({setting.values["steps"] for setting in settings}):
            source = f"These runs ({', '.join(map(compact, lengths))} steps)"
            rows.append([source, method.label, *(column.get(method) for column in scores)])
    for index, algo in enumerate(_ALGOS):
        figures = (_TABLE_1[task.values["env.name"]][index] for task in shown)
        rows.append(["Paper (v2 environments, 1M steps)", algo, *figures])
    note = (
        "Mean return over the last 30% of training, ± one standard error across seeds. The paper's "
        "figures are from the v2 environments, 1M steps, 10 seeds and K=32, and it does not say "
        "what its ± is. Returns differ between versions of an environment, so compare the order "
        "of the algorithms more than the numbers."
    )
    columns = ["Source", "Setting", *(task.title for task in shown)]
    yield Table("table-1", "Beside the paper's Table 1", note, columns, rows)
