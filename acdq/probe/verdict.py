"""Says in sentences how far each probed key moves the target, and what that can do to a value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from acdq.probe.measure import BEST_PICK, Measurement
from acdq.probe.snapshot import Snapshot
from acdq.report.statistics import estimates, thresholds
from acdq.report.statistics.estimates import Estimate


@dataclass(frozen=True)
class _Shift:
    """A change of the target that one key causes, on the same states and with the same noise."""

    amount: Estimate
    between: str  # what was compared, such as "from k=1 to k=32"
    value: float  # the mean value estimate, for scale


def verdicts(snapshot: Snapshot, measurements: Sequence[Measurement]) -> Iterator[str]:
    """Yield sentences on how far K and each other key move the target, where that was measured."""
    gamma = thresholds.discount(measurements[0].variant.config.settings)
    keys = measurements[0].variant.given
    measurements = [each for each in measurements if not each.lacks_state]
    if shifts := list(_shifts_by_k(measurements, snapshot.agent.actions)):
        yield _sentence("K", shifts, gamma)
        yield from _on_the_best_pick(measurements)
    for key in keys:
        readers = [each for each in measurements if each.variant.given[key] is not None]
        if key == "k" or not (shifts := list(_shifts_by(key, measurements))):
            continue
        is_estimators = key.startswith("estimator.")
        if is_estimators and any(each.keeps_state for each in readers):
            yield f"The probe can't judge {key}, which may act through the estimator's state."
        elif is_estimators and not any(s.amount.value or s.amount.error for s in shifts):
            yield (
                f"At this step, {key} doesn't change the estimate at all. It may still act at "
                "another step, as a schedule does, or on something other than the target."
            )
        else:
            yield _sentence("the estimator" if key == "estimator" else key, shifts, gamma)
    scheduled = [m.variant.config.names["estimator"] for m in measurements if m.follows_schedule]
    for name in dict.fromkeys(scheduled):
        yield f"estimator={name} follows a schedule, so its figures hold only at this step."


def _shifts_by_k(measurements: Sequence[Measurement], actions: int) -> Iterator[_Shift]:
    """Yield each variant's candidate lift, except at k=1 (continuous) or k=all, where it is 0."""
    for measurement in measurements:
        config = measurement.variant.config
        no_selection = 1 if config.algo.continuous else actions
        if config.k is None or measurement.k == no_selection:
            continue
        base = "k=1" if config.algo.continuous else "k=all"
        chosen = measurement.k != config.candidates(actions)
        k = f"the k={measurement.k} that the estimator chose" if chosen else f"k={config.k}"
        yield _Shift(
            measurement.over_batches("candidate_lift"),
            f"from {base} to {k}{_other_keys(measurement, 'k')}",
            measurement.mean("estimate"),
        )


def _on_the_best_pick(measurements: Sequence[Measurement]) -> Iterator[str]:
    """Yield a sentence on the most lift that any candidate could give, if that was measured."""
    measured = [each for each in measurements if BEST_PICK in each.batch_means and each.k > 1]
    if best := max(measured, key=lambda each: each.mean(BEST_PICK), default=None):
        yield (
            f"No pick among the candidates could lift it by more than {best.mean(BEST_PICK):.3g} "
            f"(k={best.k}{_other_keys(best, 'k')}). There the selector's pick lifts it by "
            f"{best.mean('candidate_lift'):.3g}."
        )


def _shifts_by(key: str, measurements: Sequence[Measurement]) -> Iterator[_Shift]:
    """Yield the difference in the estimate of every two variants that differ in `key` alone.

    Lifts aren't compared, as the clipped double estimate that they subtract may move with the key.
    """
    for first, second in combinations(measurements, 2):
        ours, theirs = first.variant.given, second.variant.given
        read_by_both = [name for name in ours if None not in (ours[name], theirs[name])]
        if [name for name in read_by_both if ours[name] != theirs[name]] == [key]:
            differences = second.batch_means["estimate"] - first.batch_means["estimate"]
            yield _Shift(
                estimates.over_seeds(differences),
                f"from {ours[key]} to {theirs[key]}{_other_keys(first, key, second)}",
                first.mean("estimate"),
            )


def _other_keys(measurement: Measurement, key: str, *more: Measurement) -> str:
    """Return a phrase such as " with k=32", for the keys other than `key` that were given."""
    given = {
        name: value
        for each in (measurement, *more)
        for name, value in each.variant.given.items()
        if name != key and value is not None
    }
    pairs = " ".join(f"{name}={value}" for name, value in given.items())
    return f" with {pairs}" if pairs else ""


def _sentence(subject: str, shifts: Sequence[_Shift], gamma: float) -> str:
    """Return sentences on whether a key moves the target, and how far that can move a value."""
    largest = max(shifts, key=lambda shift: abs(shift.amount.value))
    if all(thresholds.is_negligible(s.amount.largest_size, s.value, gamma) for s in shifts):
        claim = "moves the target by next to nothing"
    elif abs(largest.amount.value) > largest.amount.half_width:
        claim = "moves the target"
    else:
        claim = "does not clearly move the target"
    change = "Its largest change" if len(shifts) > 1 else "The change"
    return (
        f"On these networks, {subject} {claim}. {change}, {largest.between}, is "
        f"{largest.amount.value:+.3g} ± {largest.amount.error:.2g}. Repeated at every update, that "
        f"can move a value by up to {thresholds.value_shift(largest.amount.value, gamma):.3g}, "
        f"where values average {largest.value:.3g}."
    )
