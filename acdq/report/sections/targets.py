"""What the logged lifts show about a key's effect on the target, in sentences.

A lift compares two rules on one run's own networks, so it measures only the keys that tell those
rules apart. Its size is given as the change of value that it can cause.
"""

from collections.abc import Sequence
from statistics import fmean

from acdq.report.load import labels
from acdq.report.load.study import Setting
from acdq.report.render.tables import texts
from acdq.report.sections.quantities import CANDIDATE_LIFT, TARGET_LIFT, Quantity
from acdq.report.statistics import comparison, rules
from acdq.report.statistics.comparison import Seeds
from acdq.report.statistics.estimates import SIGNIFICANCE, Estimate

# By agent, the K at which it selects nothing. The candidate lift is measured from there.
_UNSELECTED = {"actor_critic": "K=1", "sac": "K=1", "deep_q": "K=all"}
# An agent's keys that shape the candidates, and that the clipped double rule doesn't read.
_CANDIDATE_KEYS = ("algo.candidate_noise", "algo.clamp_candidates", "algo.actors")


def is_measured_by_target_lift(key: str) -> bool:
    """Return whether a key enters the run's rule, but not the clipped double one beside it.

    The smoothing noise enters both, so TD3's lift is 0 however far that noise moves its target.
    """
    return key.startswith("estimator.") or key in _CANDIDATE_KEYS


def moved_by_k(line: Sequence[Setting]) -> str:
    """Say what K did to the target in these settings, or "" if their lifts don't show it."""
    lifts = {s: lift for s in line if _selects(s) and (lift := CANDIDATE_LIFT.estimate(s))}
    unlogged = any(_selects(setting) and setting not in lifts for setting in line)
    if unlogged or not any(_is_informative(setting, CANDIDATE_LIFT) for setting in lifts):
        return ""
    most = max(reversed(lifts), key=lambda setting: abs(lifts[setting].value))
    lift = lifts[most]
    negligible = all(_is_negligible(lifts[s], s, s.by_seed(CANDIDATE_LIFT.key)) for s in lifts)
    if not lift.freedom:
        finding = "One seed can't settle what K does to the target"
    elif negligible:
        finding = "K moved the target by next to nothing"
    elif lift.p is not None and lift.p < SIGNIFICANCE:
        finding = "K moved the target"
    else:
        finding = "K did not clearly move the target"
    text = (
        f"{finding}: on the same networks, {labels.pair('k', most.values)} changes it by "
        f"{texts([lift.interval])[0]} from {_unselected(most)}, which "
        f"{_reach(lift, most, most.by_seed(CANDIDATE_LIFT.key))}."
    )
    if not negligible and _all_alike(line):
        text += " From one of these K to another, it moved by next to nothing."
    if whole := TARGET_LIFT.estimate(most):
        (amount,) = texts([whole.value])
        text += f" The whole rule's lift over the clipped double target is {amount}."
    return text


def size_of_change(first: Setting, last: Setting, span: str) -> str:
    """Say how far the change in target lift between two settings can move a value.

    `span` names the two, as in "from beta=0 to beta=1". Return "" if their lifts don't show it.
    """
    start, end = first.by_seed(TARGET_LIFT.key), last.by_seed(TARGET_LIFT.key)
    if not (start and end and any(_is_informative(s, TARGET_LIFT) for s in (first, last))):
        return ""
    gap = comparison.difference([end], [start])
    seeds = {seed: start[seed] for seed in comparison.pairs(start, end) or start}
    negligible = ", which is next to nothing" if _is_negligible(gap, first, seeds) else ""
    return f"Its change {span} {_reach(gap, first, seeds)}{negligible}."


def _all_alike(line: Sequence[Setting]) -> bool:
    """Return whether there are several settings, whose candidate lifts hardly differ."""
    first, *others = (setting.by_seed(CANDIDATE_LIFT.key) for setting in line)
    if not (first and others and all(others)):
        return False
    gaps = (comparison.difference([other], [first]) for other in others)
    return all(_is_negligible(gap, line[0], first) for gap in gaps)


def _unselected(setting: Setting) -> str:
    return _UNSELECTED.get(setting.values.get("algo.agent", ""), "no selection")


def _selects(setting: Setting) -> bool:
    return labels.pair("k", setting.values) != _unselected(setting)


def _is_informative(setting: Setting, lift: Quantity) -> bool:
    """Return whether a lift is ever other than 0. It never is between a network and its copy."""
    return any(setting.by_seed(lift.key).values())


def _start_value(setting: Setting, seeds: Seeds) -> float | None:
    """Return the last estimate of the start state's value, as a mean over these seeds."""
    curves = [r.curves.get("eval/value_estimate") for r in setting.results if r.run.seed in seeds]
    values = [curve[1, -1] for curve in curves if curve is not None]
    return fmean(values) if values else None


def _is_negligible(change: Estimate, setting: Setting, seeds: Seeds) -> bool:
    """Return whether even the far end of a change's interval is next to nothing."""
    value = _start_value(setting, seeds)
    if value is None or not change.freedom:
        return False
    far_end = abs(change.value) + change.reach
    return rules.is_negligible(far_end, value, rules.discount(setting.values))


def _reach(change: Estimate, setting: Setting, seeds: Seeds) -> str:
    """Return a clause such as "can move a value by 7.90 (7.9% of the start state's)"."""
    shift = rules.value_shift(change.value, rules.discount(setting.values))
    text = f"can move a value by {texts([shift])[0]}"
    if value := _start_value(setting, seeds):
        return f"{text} ({shift / abs(value):.1%} of the start state's)"
    return text
