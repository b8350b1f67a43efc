"""What a swept key did to the target, the bias and the return, in sentences."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from acdq.report.load import labels
from acdq.report.load.catalogue import is_shared
from acdq.report.load.study import Setting, TaskResults
from acdq.report.load.sweeps import SweptKey
from acdq.report.render.tables import texts
from acdq.report.sections import quantities
from acdq.report.sections.quantities import CANDIDATE_LIFT, START_VALUE, TARGET_LIFT, Quantity
from acdq.report.statistics import comparison, rules
from acdq.report.statistics.comparison import ENOUGH_SEEDS
from acdq.report.statistics.estimates import Estimate
from acdq.report.text import counted

_MOST_TOLD = 4  # lines of sweeps, on one task

_UNSELECTED = {"actor_critic": "K=1", "sac": "K=1", "deep_q": "K=all", "tabular": "K=all"}


def effects(task: TaskResults, sweeps: Sequence[SweptKey]) -> Iterator[str]:
    """A paragraph for each line of each sweep, and for a K that was not swept."""
    lines = [(sweep, line) for sweep in sweeps for line in sweep.lines]
    lines = [(sweep, line) for sweep, line in lines if not is_shared(sweep.key)]
    for sweep, line in lines[:_MOST_TOLD]:
        yield _paragraph(task, sweep, line)
    if untold := lines[_MOST_TOLD:]:
        yield f"The figures show {counted(len(untold), 'more sweep')}."
    swept = {s.method.kind for sweep in sweeps if sweep.key == "k" for s in sweep.settings}
    alone = [s for s in task.scored if "k" in s.method.pairs and s.method.kind not in swept]
    for setting in [s for s in alone if CANDIDATE_LIFT.among([s]) and _selects(s)][:_MOST_TOLD]:
        yield f"{setting.label}: {_k_on_target([setting])}"


def _paragraph(task: TaskResults, sweep: SweptKey, line: Sequence[Setting]) -> str:
    score = quantities.performance(task.family)
    sure = [s for s in line if (mean := score.estimate(s)) and mean.units >= ENOUGH_SEEDS]
    line = sure if len(sure) > 1 else line
    span = f"from {sweep.pair(line[0])} to {sweep.pair(line[-1])}"
    sentences = [
        f"What {sweep.name} did to {sweep.label(line)}, {span}:",
        _on_target(task, sweep, line),
        _change(sweep, line, quantities.bias(task.family, line)),
        _change(sweep, line, score),
        _change(sweep, line, quantities.SUCCESS),
    ]
    return "\n• ".join(filter(None, sentences))


def _on_target(task: TaskResults, sweep: SweptKey, line: Sequence[Setting]) -> str | None:
    if sweep.key == "k" and all(CANDIDATE_LIFT.among([setting]) for setting in line):
        return _k_on_target(line)
    if change := _change(sweep, line, TARGET_LIFT):
        if _all_alike(line, TARGET_LIFT):
            return f"{sweep.name} moved the target by next to nothing. {change}"
        return change
    if sweep.key != "k":
        return None
    if task.family == "deep":
        return "These runs didn't log what K did to the target. `acdq probe` measures it."
    change = _change(sweep, line, START_VALUE, "start state's value, an average of its targets,")
    if line[0].method.kind[1] == "action_candidate":
        return f"On the same tables, a larger K never raises the target. {change}"
    return change


def _k_on_target(line: Sequence[Setting]) -> str:
    """From the candidate lift, which compares K with no selection on one run's own networks."""
    lifts = {setting: lift for setting in line if (lift := CANDIDATE_LIFT.estimate(setting))}
    most = max(reversed(lifts), key=lambda s: (_selects(s), abs(lifts[s].value)))
    base = _unselected(most)
    (amount,) = texts([lifts[most].interval])
    most_k = labels.pair("k", most.values)
    against = f"on the same networks, {most_k} changes it by {amount} from {base}"
    whole = ""
    if lift := TARGET_LIFT.estimate(most):
        whole = (
            f" The whole rule's lift over the clipped double target is {texts([lift.value])[0]}."
        )
    if all(_negligible(lift, setting) for setting, lift in lifts.items()):
        return f"K moved the target by next to nothing: {against}.{whole}"
    if lifts[most].freedom and not comparison.is_clear(replace(lifts[most], units=ENOUGH_SEEDS)):
        return f"K did not clearly move the target: {against}.{whole}"
    text = f"K {'raised' if lifts[most].value > 0 else 'lowered'} the target: {against}.{whole}"
    if len(line) > 1 and _all_alike(line, CANDIDATE_LIFT):
        text += " From one of these K to another, it moved by next to nothing."
    return text


def _unselected(setting: Setting) -> str:
    """What its candidate lift is measured against."""
    return _UNSELECTED.get(setting.values.get("algo.agent", ""), "no selection")


def _selects(setting: Setting) -> bool:
    return labels.pair("k", setting.values) != _unselected(setting)


def _all_alike(line: Sequence[Setting], lift: Quantity) -> bool:
    gaps = [_gap(setting, line[0], lift) for setting in line[1:]]
    return all(gap and _negligible(gap, line[0]) for gap in gaps)


def _negligible(change: Estimate, setting: Setting) -> bool:
    """Whether even the far end of the change's interval is next to nothing."""
    lift = TARGET_LIFT.estimate(setting)
    values = [curve[1, -1] for curve in setting.curves("eval/value_estimate")]
    return rules.next_to_nothing(
        abs(change.value) + change.reach,
        lift.value if lift else 0,
        float(np.mean(values or [0])),
        setting.values.get("algo.gamma", 1),
    )


def _gap(ours: Setting, theirs: Setting, quantity: Quantity) -> Estimate | None:
    a, b = ours.sample(quantity.key), theirs.sample(quantity.key)
    return comparison.difference(a, b) if a and b else None


def _change(
    sweep: SweptKey, line: Sequence[Setting], quantity: Quantity, noun: str | None = None
) -> str | None:
    """From the line's first setting to its last, and any turn between them."""
    first, *between, last = line
    start, end, gap = quantity.estimate(first), quantity.estimate(last), _gap(last, first, quantity)
    if not (start and end and gap):
        return None
    subject = f"The {noun or quantity.noun}"
    a, b, by = *texts([start.value, end.value]), *texts([gap.interval])
    if gap.units < ENOUGH_SEEDS:
        return f"{subject} went from {a} to {b}, on too few seeds to tell."
    if comparison.is_clear(gap):
        text = f"{subject} {'rose' if gap.value > 0 else 'fell'} from {a} to {b}, a change of {by}."
    else:
        text = f"{subject} did not clearly change: from {a} to {b}, a change of {by}."
    means = {s: mean.value for s in between if (mean := quantity.estimate(s))}
    for sign, word in ((1, "highest"), (-1, "lowest")) if means else ():
        turn = max(means, key=lambda setting: sign * means[setting])
        gaps = [_gap(turn, other, quantity) for other in (first, last)]
        if all(gap and sign * gap.value > 0 and comparison.is_clear(gap) for gap in gaps):
            text += f" It is {word} in between, at {sweep.pair(turn)} ({texts([means[turn]])[0]})."
    return text
