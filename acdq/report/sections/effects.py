"""What a swept key did to the target, the bias and the return, in sentences."""

from collections.abc import Iterator, Sequence

from acdq.report.load.catalogue import is_shared
from acdq.report.load.study import Setting, TaskResults
from acdq.report.load.sweeps import SweptKey, method_sweeps
from acdq.report.render.section import BULLET
from acdq.report.render.tables import texts, told_apart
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
    failed = caveats.failures_left_out([*line, *sweep.unscored_on(line)])
    judged = [s for s in line if len(s.results) * s.trials >= ENOUGH_SEEDS]
    line = judged if len(judged) > 1 else line
    bias = quantities.bias(task.family, line)
    points = [
        _on_target(task, sweep, line),
        _on_bias(sweep, line, bias),
        _change(sweep, line, score),
        _change(sweep, line, SUCCESS),
    ]
    points = list(filter(None, points)) or ["Its figures are withheld."]
    points += filter(None, [failed, caveats.changed_files(line)])
    heading = f"What {sweep.name} did to {sweep.label(line)}, {_span(sweep, line)}:"
    return BULLET.join([heading, *points])


def _span(sweep: SweptKey, line: Sequence[Setting]) -> str:
    return f"from {sweep.pair(line[0])} to {sweep.pair(line[-1])}"


def _on_target(task: TaskResults, sweep: SweptKey, line: Sequence[Setting]) -> str:
    """Say what the key did to the target, but only if a logged lift measures that key."""
    if not CRITERIA[task.family].logs_lifts:
        return _change(sweep, line, START_VALUE) if sweep.key == "k" else ""
    if sweep.key == "k":
        unmeasured = "These runs don't show what K did to the target. `acdq probe` measures it."
        return targets.moved_by_k(line) or unmeasured
    if targets.is_measured_by_target_lift(sweep.key):
        size = targets.size_of_change(line[0], line[-1], _span(sweep, line))
        return sentences(_change(sweep, line, TARGET_LIFT), size) if size else ""
    return ""


def _on_bias(sweep: SweptKey, line: Sequence[Setting], bias: Quantity) -> str:
    text = _change(sweep, line, bias)
    if text and sweep.key == "algo.gamma":
        return f"{text} The values themselves grow with the discount, and so does their bias."
    return text


def _change(sweep: SweptKey, line: Sequence[Setting], quantity: Quantity) -> str:
    """Say how a score changed from the first setting that has it to the last, or "" if few do."""
    samples = {sweep.pair(s): s.sample(quantity.key) for s in line if quantity.is_comparable(s)}
    known = [(pair, sample) for pair, sample in samples.items() if sample]
    if len(known) < 2:
        return ""
    (first_pair, first), *between, (last_pair, last) = known
    start, end = comparison.matched(first, last)
    gap = comparison.difference(end, start)
    a, b = told_apart(comparison.mean(start).value, comparison.mean(end).value)
    (by,) = texts([gap.interval])
    limits = []
    if (first_pair, last_pair) != (sweep.pair(line[0]), sweep.pair(line[-1])):
        limits.append(f"from {first_pair} to {last_pair}")
    if (start, end) != (first, last):
        limits.append(f"on the {counted(gap.units, 'seed')} that both have")
    subject = ", ".join([*limits, f"the {quantity.noun}"])
    subject = subject[0].upper() + subject[1:]
    if gap.units < ENOUGH_SEEDS:
        return f"{subject} went from {a} to {b}, on too few seeds to tell."
    if comparison.is_clear(gap):
        text = f"{subject} {'rose' if gap.value > 0 else 'fell'} from {a} to {b}, a change of {by}."
    else:
        text = f"{subject} did not clearly change: from {a} to {b}, a change of {by}."
    return sentences(text, *_turns(dict(between), first, last, sweep.is_ordered))


def _turns(between: dict[str, Sample], first: Sample, last: Sample, ordered: bool) -> Iterator[str]:
    """Name a value between the ends whose score is clearly above both, or clearly below."""
    if not between:
        return
    ranked = comparison.ranked(between)
    for turn, sign, word in ((ranked[0], 1, "highest"), (ranked[-1], -1, "lowest")):
        gaps = [comparison.difference(between[turn], end) for end in (first, last)]
        if not all(sign * gap.value > 0 and comparison.is_clear(gap) for gap in gaps):
            continue
        text = f"It is {word} in between, at {turn}" if ordered else f"It is {word} at {turn}"
        if comparison.have_same_seeds([first, between[turn], last]):
            text += f" ({texts([comparison.mean(between[turn]).value])[0]})"
        yield f"{text}."
