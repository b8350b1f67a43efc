"""Decides which trials a search has, and which of them run next. It runs nothing itself.

A *point* is a value for each searched key. The defaults come first, then points that are spread
over the space, and then the sampler's.

A *rung* is a length of run. With several, the best trials of each go on to the next, which is known
as successive halving.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from acdq.errors import AcdqError
from acdq.runs.secrets import mask
from acdq.tune.ledger import Ledger, TuningTrial
from acdq.tune.sampling import proposals, spread_points
from acdq.tune.search_space import Point, Space

_FEWEST_SPREAD = 6  # trials, however small a batch is
_MOST_DUPLICATES = 30  # the space counts as used up after so many points whose setting was tried


class TrialBatch(NamedTuple):
    """Trials that run side by side to the length of one rung."""

    rung: int
    trials: list[TuningTrial]


def next_batch(space: Space, ledger: Ledger) -> TrialBatch | None:
    """Return the trials to run next, or None at the end. New trials are added to the ledger."""
    if not ledger.trials:
        _begin(space, ledger)
    while not ledger.due(0) and len(ledger.trials) < ledger.size:
        _fill(space, ledger, min(len(ledger.trials) + space.tune.batch, ledger.size))
    for rung in range(len(ledger.lengths)):
        if trials := ledger.due(rung):
            return TrialBatch(rung, trials)
    return None


def _begin(space: Space, ledger: Ledger) -> None:
    """Add the first batch of trials to the ledger, starting with the defaults."""
    if space.tune.sampler == "tpe":
        ledger.spread = min(max(space.tune.batch, _FEWEST_SPREAD), ledger.size)
    if defaults := space.defaults():
        point, inside = defaults
        ledger.defaults = _new_trial(space, 0 if inside else None, point)
        if inside:
            ledger.trials.append(ledger.defaults)
    _fill(space, ledger, min(space.tune.batch, ledger.size))


def _fill(space: Space, ledger: Ledger, wanted: int) -> None:
    """Add trials until there are `wanted`, or the space is used up. No setting comes twice."""
    trials = ledger.trials
    scored = [trial for trial in trials if trial.figures or trial.failure]
    points = chain(_spread(space, ledger), proposals(space, scored))
    duplicates = 0
    while len(trials) < wanted and duplicates < _MOST_DUPLICATES and (point := next(points, None)):
        if any(point == other.point for other in trials):
            continue
        trial = _new_trial(space, len(trials), point)
        if trial.outcome and any(trial.outcome == other.outcome for other in trials):
            duplicates += 1
        else:
            trials.append(trial)
    ledger.exhausted = len(trials) < wanted


def _spread(space: Space, ledger: Ledger) -> Iterator[dict[str, str]]:
    """Yield the points of a Latin hypercube, until the search has `ledger.spread` trials."""
    taken_by_defaults = 1 if ledger.defaults in ledger.trials else 0
    for point in spread_points(space, max(0, ledger.spread - taken_by_defaults)):
        if len(ledger.trials) < ledger.spread:
            yield point


def _new_trial(space: Space, number: int | None, point: Point) -> TuningTrial:
    """Return a new trial for a point, marked as failed if a launch would refuse its settings."""
    try:
        config = space.runs(point).config
    except AcdqError as error:
        return TuningTrial(number, dict(point), failure=mask(f"refused: {error}"))
    return TuningTrial(number, dict(point), config.group, config.outcome)
