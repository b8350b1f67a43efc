"""What a swept key did to the target, the bias and the return, in sentences."""

from collections.abc import Iterator, Sequence

from acdq.report.load.catalogue import is_shared
from acdq.report.load.study import Setting, TaskResults
from acdq.report.load.sweeps import SweptKey, method_sweeps
from acdq.report.render.section import BULLET
from acdq.report.render.tables import texts
from acdq.report.sections import caveats, quantities, targets
from acdq.report.sections.quantities import CRITERIA, START_VALUE, SUCCESS, TARGET_LIFT, Quantity
from acdq.report.statistics import comparison
from acdq.report.statistics.comparison import ENOUGH_SEEDS, Sample
from acdq.report.text import counted, sentences

_MOST_TOLD = 4  # paragraphs of each kind, on one task


def effects(task: TaskResults) -> Iterator[str]:
    """Yield a paragraph for each line of each sweep, and for each K that was not swept."""
    sweeps = [sweep for sweep in method_sweeps(task).values() if not is_shared(sweep.key)]
    lines = [(sweep, line) for sweep in sweeps for line in sweep.lines]
    for sweep, line in lines[:_MOST_TOLD]:
        yield _paragraph(task, sweep, line)
    if untold := lines[_MOST_TOLD:]:
        yield f"The figures show {counted(len(untold), 'more sweep')}."
    swept = {s.method.kind for sweep in sweeps if sweep.key == "k" for s in sweep.settings}
    alone = [s for s in task.scored if "k" in s.method.pairs and s.method.kind not in swept]
    told = [f"{s.label}: {text}" for s in alone if (text := targets.moved_by_k([s]))]
    yield from told[:_MOST_TOLD]


def _paragraph(task: TaskResults, sweep: SweptKey, line: Sequence[Setting]) -> str:
    score = CRITERIA[task.family].performance
    failed = caveats.failures(line)
    judged = [s for s in line if len(s.results) * s.trials >= ENOUGH_SEEDS]
    line = judged if len(judged) > 1 else line
    span = f"from {sweep.pair(line[0])} to {sweep.pair(line[-1])}"
    bias = quantities.bias(task.family, line)
    points = [
        _on_target(task, sweep, line),
        _change(sweep, line, bias) if bias.is_comparable(line[0]) else "",
        _change(sweep, line, score),
        _change(sweep, line, SUCCESS),
        f"These figures leave out the failed runs: {failed}." if failed else "",
    ]
    heading = f"What {sweep.name} did to {sweep.label(line)}, {span}:"
    return BULLET.join([heading, *(list(filter(None, points)) or ["Its figures are withheld."])])


def _on_target(task: TaskResults, sweep: SweptKey, line: Sequence[Setting]) -> str:
    """Say what the key did to the target, but only if a logged lift measures that key."""
    if not CRITERIA[task.family].logs_lifts:
        return _change(sweep, line, START_VALUE) if sweep.key == "k" else ""
    if sweep.key == "k":
        unmeasured = "These runs don't show what K did to the target. `acdq probe` measures it."
        return targets.moved_by_k(line) or unmeasured
    if targets.is_measured_by_target_lift(sweep.key):
        size = targets.size_of_change(line[0], line[-1])
        return sentences(_change(sweep, line, TARGET_LIFT), size) if size else ""
    return ""


def _change(sweep: SweptKey, line: Sequence[Setting], quantity: Quantity) -> str:
    """Say how a score changed from a line's first setting to its last, or "" if either lacks it."""
    first, last = line[0].sample(quantity.key), line[-1].sample(quantity.key)
    if not (first and last):
        return ""
    start, end = comparison.matched(first, last)
    gap = comparison.difference(end, start)
    a, b = texts([comparison.mean(start).value, comparison.mean(end).value])
    (by,) = texts([gap.interval])
    subject = f"The {quantity.noun}"
    if (start, end) != (first, last):
        subject = f"On the {counted(gap.units, 'seed')} that both have, the {quantity.noun}"
    if gap.units < ENOUGH_SEEDS:
        return f"{subject} went from {a} to {b}, on too few seeds to tell."
    if comparison.is_clear(gap):
        text = f"{subject} {'rose' if gap.value > 0 else 'fell'} from {a} to {b}, a change of {by}."
    else:
        text = f"{subject} did not clearly change: from {a} to {b}, a change of {by}."
    between = {sweep.pair(s): sample for s in line[1:-1] if (sample := s.sample(quantity.key))}
    return sentences(text, *_turns(between, first, last))


def _turns(between: dict[str, Sample], first: Sample, last: Sample) -> Iterator[str]:
    """Name a value between the ends whose score is clearly above both, or clearly below."""
    if not between:
        return
    ranked = comparison.ranked(between)
    for turn, sign, word in ((ranked[0], 1, "highest"), (ranked[-1], -1, "lowest")):
        gaps = [comparison.difference(between[turn], end) for end in (first, last)]
        if not all(sign * gap.value > 0 and comparison.is_clear(gap) for gap in gaps):
            continue
        if comparison.have_same_seeds([first, between[turn], last]):
            (mean,) = texts([comparison.mean(between[turn]).value])
            yield f"It is {word} in between, at {turn} ({mean})."
        else:
            yield f"It is {word} in between, at {turn}."
