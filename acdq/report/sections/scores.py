"""The tables of final scores, for the deep agents and for the tabular ones."""

from collections.abc import Iterator, Sequence

from acdq.report.load.study import Setting, TaskResults
from acdq.report.render.section import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.sections import caveats
from acdq.report.sections import quantities as q
from acdq.report.sections.paper import table_1
from acdq.report.statistics import estimates
from acdq.report.text import sentences

_DEEP_COLUMNS = {"Success": q.SUCCESS, "Bias": q.START_BIAS, "Visited bias": q.VISITED_BIAS}
_LIFTS = (q.TARGET_LIFT, q.CANDIDATE_LIFT, q.CLIP_RATE)


def deep_scores(tasks: Sequence[TaskResults]) -> Iterator[Section]:
    """Yield the section with the deep agents' returns, biases and lifts, if any run is scored."""
    if any(task.scored for task in tasks):
        printed = [_returns(tasks), *_lifts(tasks)]
        yield Section("scores", "Final scores", tables=[*printed, *table_1(tasks)], printed=printed)


def tabular_scores(tasks: Sequence[TaskResults]) -> Iterator[Section]:
    """Yield the section with the tabular agents' rewards and values, if any run is scored."""
    if rows := [_tabular_row(task, setting) for task in tasks for setting in task.scored]:
        shown = (q.REWARD.key, q.START_VALUE.key, q.TABULAR_BIAS.key)
        note = sentences(
            "Reward per step over the last 1,000 steps, and the final estimate of the start "
            "state's value; ± one standard error over trials. Bias is that estimate minus the "
            "optimal value V*.",
            caveats.withheld([setting for task in tasks for setting in task.scored], shown),
        )
        columns = ["Environment", "Setting", "Reward", "Start value", "V*", "Bias"]
        table = Table("grid", "Final reward and value", note, columns, rows, folded=False)
        yield Section("grid", "Tabular scores", tables=[table], printed=[table])


def _returns(tasks: Sequence[TaskResults]) -> Table:
    scored = [setting for task in tasks for setting in task.scored]
    others = {name: each for name, each in _DEEP_COLUMNS.items() if each.among(scored)}
    columns = ["Environment", "Setting", "Seeds", "Mean", "IQM", *others]
    rows: list[list[Cell]] = []
    failed = []
    for task in tasks:
        for setting in task.compared:
            returns = setting.scores(q.RETURN.key)
            iqm = estimates.interquartile_mean([returns]) if len(returns) else None
            row: list[Cell] = [task.title, setting.label, len(setting.results)]
            row += [q.RETURN.interval(setting), iqm]
            rows.append([*row, *(each.interval(setting) for each in others.values())])
            failed.append(len(setting.failures))
    if any(failed):
        columns.append("Failed")
        rows = [[*row, count] for row, count in zip(rows, failed, strict=True)]
    note = sentences(
        "A run's score is its mean evaluation return over the last 30% of training. IQM is the "
        "interquartile mean, and brackets are 95% intervals across seeds.",
        "Bias is the value estimate minus the true return, at the start state."
        if "Bias" in others
        else "",
        "Visited bias is that difference over the states visited."
        if "Visited bias" in others
        else "",
        caveats.withheld(scored, [each.key for each in (q.RETURN, *_DEEP_COLUMNS.values())]),
        q.entropy_caution(scored) if "Bias" in others else "",
    )
    return Table("scores", "Final return and bias", note, columns, rows, folded=False)


def _lifts(tasks: Sequence[TaskResults]) -> Iterator[Table]:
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


def _tabular_row(task: TaskResults, setting: Setting) -> list[Cell]:
    reward, value, bias = (e.estimate(setting) for e in (q.REWARD, q.START_VALUE, q.TABULAR_BIAS))
    return [
        task.title,
        setting.label,
        reward.measured if reward else None,
        value.measured if value else None,
        next(iter(setting.by_seed("optimal_value").values()), None),
        bias.value if bias else None,
    ]
