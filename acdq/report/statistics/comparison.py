"""Whether one setting is ahead of another, and what it would take to know."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from acdq.report.statistics import estimates
from acdq.report.statistics.estimates import SIGNIFICANCE, Estimate

ENOUGH_SEEDS = 5
POWER = 0.8
_MOST_GROWTH = 200  # times the seeds at hand, beyond which nobody needs the number

Seeds = Mapping[int, float]  # one environment's scores, by seed
# One setting's scores on each environment. Where a run holds many trials, their estimate instead.
Sample = Sequence[Seeds] | Estimate


def strata(sample: Sequence[Seeds]) -> list[np.ndarray]:
    return [np.array(list(seeds.values())) for seeds in sample]


def mean(sample: Sample) -> Estimate:
    if isinstance(sample, Estimate):
        return sample
    return estimates.average([estimates.over_seeds(scores) for scores in strata(sample)])


def nearness_to_zero(sample: Sample) -> Sample:
    """Minus each seed's size, so that seeds at +50 and −50 don't pass for unbiased."""
    if isinstance(sample, Estimate):
        return replace(sample, value=-abs(sample.value))
    return [{seed: -abs(score) for seed, score in seeds.items()} for seeds in sample]


def pairs(ours: Seeds, theirs: Seeds) -> list[int]:
    """The seeds to compare one by one: those that both have, unless that wastes too many.

    Runs of one seed share their episodes and, where their networks match, their first weights.
    Which seeds were run decides this, and never their scores, or the test would lose its level.
    """
    shared, most = sorted(ours.keys() & theirs.keys()), max(len(ours), len(theirs))
    return shared if len(shared) >= max(min(ENOUGH_SEEDS, most), most / 2) else []


def difference(ours: Sample, theirs: Sample) -> Estimate:
    """Our mean less theirs: Student's paired estimate where there are pairs, otherwise Welch's."""
    if isinstance(ours, Estimate) or isinstance(theirs, Estimate):
        return estimates.weighted_sum([mean(ours), mean(theirs)], [1, -1])
    gaps = []
    for a, b in zip(ours, theirs, strict=True):
        if seeds := pairs(a, b):
            gaps.append(estimates.over_seeds(np.array([a[seed] - b[seed] for seed in seeds])))
        else:
            gaps.append(difference(mean([a]), mean([b])))
    return estimates.average(gaps)


def is_clear(gap: Estimate) -> bool:
    return gap.units >= ENOUGH_SEEDS and gap.p is not None and gap.p < SIGNIFICANCE


def units_to_settle(gap: Estimate) -> int | None:
    """The seeds or trials with which a true gap of this size is found four times in five."""
    units = np.unique(np.geomspace(gap.units + 1, _MOST_GROWTH * gap.units, 2000).round())
    freedom = gap.freedom * (units - 1) / (gap.units - 1)
    needed = special.stdtrit(freedom, 1 - SIGNIFICANCE / 2) + special.stdtrit(freedom, POWER)
    enough = units[gap.value > needed * gap.error * np.sqrt(gap.units / units)]
    return int(enough[0]) if len(enough) else None


@dataclass(frozen=True)
class Comparison:
    """A winner has the highest mean and is clearly ahead of each other setting.

    It must pass every one of those tests, so they need no correction for their number.
    """

    judged: list[str]  # the settings with enough seeds, best first
    too_few: list[str]
    close: dict[str, Estimate]  # the leader's lead over each that it doesn't clearly beat

    @property
    def winner(self) -> str | None:
        return self.judged[0] if len(self.judged) > 1 and not self.close else None


def ranked(samples: Mapping[str, Sample]) -> list[str]:
    return sorted(samples, key=lambda name: -mean(samples[name]).value)


def hold(samples: Mapping[str, Sample]) -> Comparison:
    too_few = [name for name, sample in samples.items() if mean(sample).units < ENOUGH_SEEDS]
    judged = [name for name in ranked(samples) if name not in too_few]
    leads = {name: difference(samples[judged[0]], samples[name]) for name in judged[1:]}
    close = {name: lead for name, lead in leads.items() if not (lead.value > 0 and is_clear(lead))}
    return Comparison(judged, too_few, close)
