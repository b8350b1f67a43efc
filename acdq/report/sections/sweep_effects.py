"""The paragraphs "What K did to AC-TD3": a swept key's effect on the target, bias and return.

A lift compares two rules on one run's own networks, so it measures only the keys that tell those
rules apart. Its size is given as the change of value that it can cause.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean

from acdq.report.load import labels
from acdq.report.load.catalogue import is_shared
from acdq.report.load.study import Setting, Task
from acdq.report.load.sweeps import SweptKey, method_sweeps
from acdq.report.render.page import BULLET
from acdq.report.render.tables import texts, told_apart
from acdq.report.sections import caveats
from acdq.report.sections import quantities as q
from acdq.report.statistics import comparison, thresholds
from acdq.report.statistics.comparison import ENOUGH_SEEDS, Sample, Seeds
from acdq.report.statistics.estimates import SIGNIFICANCE, Estimate
from acdq.report.text import counted, sentences

_MOST_TOLD = 4  # paragraphs of each kind, on one task
# An agent's keys that shape the candidates, and that the clipped double rule doesn't read. The
# smoothing noise enters both rules, so TD3's lift is 0 however far that noise moves its target.
_CANDIDATE_KEYS = ("algo.candidate_noise", "algo.clamp_candidates", "algo.actors")
_UNORDERED = (
    "These K mix shares of the actions with counts, and the runs don't record the number of "
    "actions, so no trend is given."
)

Steps = Sequence[tuple[Setting, Setting]]  # of a series: the settings before and after each


def effects(task: Task, steps: Steps = ()) -> Iterator[str]:
    """Yield a paragraph on each swept key's effects, and one on the lift of each unswept K."""
    sweeps = [sweep for sweep in method_sweeps(task).values() if not is_shared(sweep.key)]
    lines = [(sweep, line) for sweep in sweeps for line in sweep.lines]
    for sweep, line in lines[:_MOST_TOLD]:
        if step := next((step for step in steps if set(step) == set(line)), None):
            yield from _of_step(task, sweep, step)
        elif sweep.actions or replace(sweep, lines=[line]).has_one_unit:
            yield _paragraph(task, sweep, line)
        else:
            yield sentences(f"{sweep.label(line)}: {_UNORDERED}", _moved_by_k(line))
    if untold := lines[_MOST_TOLD:]:
        yield f"The figures show {counted(len(untold), 'more sweep')}."
    swept = {s.method.kind for sweep in sweeps if sweep.key == "k" for s in sweep.settings}
    alone = [s for s in task.scored if "k" in s.method.pairs and s.method.kind not in swept]
    yield from [f"{s.label}: {text}" for s in alone if (text := _moved_by_k([s]))][:_MOST_TOLD]


def _of_step(task: Task, sweep: SweptKey, step: Sequence[Setting]) -> Iterator[str]:
    """Yield a paragraph on a key's effect on target and success, which a series doesn't show."""
    span = f"from {sweep.pair(step[0])} to {sweep.pair(step[1])}"
    points = [_on_target(task, sweep, step, span), _change(sweep, step, q.SUCCESS)]
    if any(points):
        heading = f"What {sweep.name} did to {sweep.label(step)}, {span}:"
        yield BULLET.join([heading, *filter(None, points)])


def _paragraph(task: Task, sweep: SweptKey, line: Sequence[Setting]) -> str:
    """Return a bulleted paragraph on how the key changed the target, the bias and the return."""
    unscored = [setting for setting in sweep.unscored if sweep.is_on(setting, line)]
    failed = caveats.failures_left_out([*line, *unscored])
    judged = [s for s in line if len(s.scored) * s.trials >= ENOUGH_SEEDS]
    line = judged if len(judged) > 1 else line
    span = f"from {sweep.pair(line[0])} to {sweep.pair(line[-1])}"
    on_bias = _change(sweep, line, q.bias(task.family, line))
    if on_bias and sweep.key == "algo.gamma":
        on_bias += " The values themselves grow with the discount, and so does their bias."
    points = [
        _on_target(task, sweep, line, span),
        on_bias,
        _change(sweep, line, q.CRITERIA[task.family].performance),
        _change(sweep, line, q.SUCCESS),
    ]
    points = list(filter(None, points)) or ["Its figures are withheld."]
    points += filter(None, [failed, caveats.changed_files(line)])
    return BULLET.join([f"What {sweep.name} did to {sweep.label(line)}, {span}:", *points])


def change(first: Sample, last: Sample, quantity: q.Quantity, span: str = "") -> str:
    """Return a sentence on how a score changed from `first` to `last`. `span` opens it."""
    start, end = comparison.matched(first, last)
    gap = comparison.difference(end, start)
    a, b = told_apart(comparison.mean(start).value, comparison.mean(end).value)
    (by,) = texts([gap.interval])
    if gap.units < ENOUGH_SEEDS:
        text = f"the {quantity.noun} went from {a} to {b}, on too few seeds to tell."
    elif not comparison.is_clear(gap):
        text = f"the {quantity.noun} did not clearly change: from {a} to {b}, a change of {by}."
    elif gap.value > 0:
        text = f"the {quantity.noun} rose from {a} to {b}, a change of {by}."
    else:
        text = f"the {quantity.noun} fell from {a} to {b}, a change of {by}."
    if (start, end) != (first, last):
        text = f"on the {counted(gap.units, 'seed')} that both have, {text}"
    text = f"{span}, {text}" if span else text
    return text[0].upper() + text[1:]


def _change(sweep: SweptKey, line: Sequence[Setting], quantity: q.Quantity) -> str:
    """Return sentences on how a score changed along the line, or "" unless two settings have it."""
    samples = {sweep.pair(s): s.sample(quantity.key) for s in line if quantity.is_comparable(s)}
    known = [(pair, sample) for pair, sample in samples.items() if sample]
    if len(known) < 2:
        return ""
    (first_pair, first), *between, (last_pair, last) = known
    is_whole = (first_pair, last_pair) == (sweep.pair(line[0]), sweep.pair(line[-1]))
    text = change(first, last, quantity, "" if is_whole else f"from {first_pair} to {last_pair}")
    return sentences(text, *_turns(dict(between), first, last, sweep))


def _turns(
    between: dict[str, Sample], first: Sample, last: Sample, sweep: SweptKey
) -> Iterator[str]:
    """Yield a sentence if an inner setting scores clearly above both ends, and one if below."""
    if not (ranked := comparison.ranked(between)):
        return
    for turn, sign, word in ((ranked[0], 1, "highest"), (ranked[-1], -1, "lowest")):
        gaps = [comparison.difference(between[turn], end) for end in (first, last)]
        if all(sign * gap.value > 0 and comparison.is_clear(gap) for gap in gaps):
            text = f"It is {word} in between, at" if sweep.is_ordered else f"It is {word} at"
            (mean,) = texts([comparison.mean(between[turn]).value])
            same_seeds = comparison.have_same_seeds([first, between[turn], last])
            yield f"{text} {turn} ({mean})." if same_seeds else f"{text} {turn}."


def _on_target(task: Task, sweep: SweptKey, line: Sequence[Setting], span: str) -> str:
    """Return sentences on how the key moved the target, or "" if nothing logged measures that."""
    if not q.CRITERIA[task.family].logs_lifts:
        return _change(sweep, line, q.START_VALUE) if sweep.key == "k" else ""
    if sweep.key == "k":
        unmeasured = "These runs don't show what K did to the target. `acdq probe` measures it."
        return _moved_by_k(line) or unmeasured
    start, end = (setting.by_seed(q.TARGET_LIFT.key) for setting in (line[0], line[-1]))
    is_measured = sweep.key.startswith("estimator.") or sweep.key in _CANDIDATE_KEYS
    # A lift that is always 0, as between a network and its own copy, says nothing.
    if not (is_measured and start and end and any([*start.values(), *end.values()])):
        return ""
    gap = comparison.difference([end], [start])
    seeds = {seed: start[seed] for seed in comparison.pairs(start, end) or start}
    negligible = ", which is next to nothing" if _is_negligible(gap, line[0], seeds) else ""
    size = f"Its change {span} can move a value by {_value_shift(gap, line[0], seeds)}{negligible}."
    return sentences(_change(sweep, line, q.TARGET_LIFT), size)


def _moved_by_k(line: Sequence[Setting]) -> str:
    """Return sentences on how far K moved the target, or "" if lifts are missing or all 0."""
    seeds = {setting: setting.by_seed(q.CANDIDATE_LIFT.key) for setting in line}
    selecting = [s for s in line if labels.pair("k", s.values) != _unselected(s)]
    if not all(seeds[s] for s in selecting) or not any(any(seeds[s].values()) for s in selecting):
        return ""
    lifts = {setting: comparison.mean([seeds[setting]]) for setting in selecting}
    most = max(reversed(lifts), key=lambda setting: abs(lifts[setting].value))
    lift = lifts[most]
    negligible = all(_is_negligible(lifts[s], s, seeds[s]) for s in lifts)
    if lift.p is None:
        finding = "One seed can't settle what K does to the target"
    elif negligible:
        finding = "K moved the target by next to nothing"
    elif lift.p < SIGNIFICANCE:
        finding = "K moved the target"
    else:
        finding = "K did not clearly move the target"
    text = (
        f"{finding}: on the same networks, {labels.pair('k', most.values)} changes it by "
        f"{texts([lift.interval])[0]} from {_unselected(most)}, which can move a value by "
        f"{_value_shift(lift, most, seeds[most])}."
    )
    first, *others = seeds.values()
    if not negligible and first and others and all(others):
        gaps = (comparison.difference([other], [first]) for other in others)
        if all(_is_negligible(gap, line[0], first) for gap in gaps):
            text += " From one of these K to another, it moved by next to nothing."
    if whole := q.TARGET_LIFT.estimate(most):
        (amount,) = texts([whole.value])
        text += f" The whole rule's lift over the clipped double target is {amount}."
    return text


def _unselected(setting: Setting) -> str:
    """Return a text such as "K=1" for the K without selection, the candidate lift's baseline."""
    k = setting.fact("unselected_k")
    return f"K={k}" if k else "no selection"


def _start_value(setting: Setting, seeds: Seeds) -> float | None:
    """Return the last estimate of the start state's value, as a mean over these seeds."""
    curves = [r.curves.get("eval/value_estimate") for r in setting.scored if r.run.seed in seeds]
    values = [curve[1][-1] for curve in curves if curve is not None]
    return fmean(values) if values else None


def _is_negligible(change: Estimate, setting: Setting, seeds: Seeds) -> bool:
    """Return whether the far end of a change's interval moves the start value by at most 1%."""
    value = _start_value(setting, seeds)
    if value is None or not change.freedom:
        return False
    return thresholds.is_negligible(change.largest_size, value, thresholds.discount(setting.values))


def _value_shift(change: Estimate, setting: Setting, seeds: Seeds) -> str:
    """Return how far a lift can move a value, as in "7.90 (7.9% of the start state's)"."""
    shift = thresholds.value_shift(change.value, thresholds.discount(setting.values))
    (text,), value = texts([shift]), _start_value(setting, seeds)
    return f"{text} ({shift / abs(value):.1%} of the start state's)" if value else text
