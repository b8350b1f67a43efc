"""Whether one setting is ahead of another, and how many seeds it would take to know."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, permutations, product
from statistics import fmean

import numpy as np
from scipy import special

from acdq.report.groups import grouped
from acdq.report.statistics import estimates
from acdq.report.statistics.estimates import SIGNIFICANCE, Estimate

ENOUGH_SEEDS = 5
POWER = 0.8
_MOST_GROWTH = 200  # `units_to_settle` tries up to this many times the present seeds

Seeds = Mapping[int, float]  # one environment's scores, by seed
# One setting's scores on each environment. Where a run holds many trials, their estimate instead.
Sample = Sequence[Seeds] | Estimate
Samples = Mapping[str, Sample]  # by the label of their setting
Algorithms = Mapping[str, str]  # the name of each setting's algorithm, by the setting's label


def strata(sample: Sequence[Seeds]) -> list[np.ndarray]:
    """Return a sample's scores as a list of arrays, one for each environment."""
    return [np.array(list(seeds.values())) for seeds in sample]


def mean(sample: Sample) -> Estimate:
    """Return the mean of a sample, in which each environment weighs the same."""
    if isinstance(sample, Estimate):
        return sample
    return estimates.average([estimates.over_seeds(scores) for scores in strata(sample)])


def units(sample: Sample) -> int:
    """Return the number of seeds or trials in a sample, on the environment with the fewest."""
    return sample.units if isinstance(sample, Estimate) else min(map(len, sample))


def pooled(samples: Sequence[Sample], ends: Sequence[tuple[float, float]]) -> Sample:
    """Join a setting's samples on several environments, each scaled so that `ends` are 0 and 1."""
    scaled: list[Seeds] = []
    means = []
    for sample, (low, high) in zip(samples, ends, strict=True):
        own, span = mean(sample), high - low
        means.append(replace(own, value=(own.value - low) / span, error=own.error / span))
        if not isinstance(sample, Estimate):
            scaled += [{seed: (x - low) / span for seed, x in seeds.items()} for seeds in sample]
    return scaled if len(scaled) == len(samples) else estimates.average(means)


def sizes(samples: Samples) -> dict[str, Sample]:
    """Return the samples with each score x as −|x|, so that more is better and ±50 don't cancel."""
    return {
        label: replace(sample, value=-abs(sample.value))
        if isinstance(sample, Estimate)
        else [{seed: -abs(score) for seed, score in seeds.items()} for seeds in sample]
        for label, sample in samples.items()
    }


def pairs(ours: Seeds, theirs: Seeds) -> list[int]:
    """Return the shared seeds for a paired test, or [] if too few are shared.

    Runs of one seed share their episodes and, where their networks match, their first weights.
    The choice ignores the scores, since otherwise the p-values would be too small.
    """
    shared = sorted(ours.keys() & theirs.keys())
    fewest = min(len(ours), len(theirs))
    return shared if len(shared) >= max(min(ENOUGH_SEEDS, fewest), fewest / 2) else []


def matched(ours: Sample, theirs: Sample) -> tuple[Sample, Sample]:
    """Return both samples cut down to their shared seeds, or whole where too few are shared."""
    if isinstance(ours, Estimate) or isinstance(theirs, Estimate):
        return ours, theirs
    kept_of_ours, kept_of_theirs = [], []
    for a, b in zip(ours, theirs, strict=True):
        seeds = pairs(a, b)
        kept_of_ours.append({seed: a[seed] for seed in seeds or a})
        kept_of_theirs.append({seed: b[seed] for seed in seeds or b})
    return kept_of_ours, kept_of_theirs


def have_same_seeds(samples: Sequence[Sample]) -> bool:
    """Return whether every comparison among these samples uses all of their seeds."""
    return all(matched(a, b) == (a, b) for a, b in combinations(samples, 2))


def difference(ours: Sample, theirs: Sample) -> Estimate:
    """Return the mean of `ours` minus that of `theirs`, with a paired error or else Welch's."""
    if isinstance(ours, Estimate) or isinstance(theirs, Estimate):
        return estimates.weighted_sum([mean(ours), mean(theirs)], [1, -1])
    gaps = []
    for a, b in zip(ours, theirs, strict=True):
        if seeds := pairs(a, b):
            gaps.append(estimates.over_seeds(np.array([a[seed] - b[seed] for seed in seeds])))
        else:
            gaps.append(difference(mean([a]), mean([b])))
    return estimates.average(gaps)


def is_clear(gap: Estimate, level: float = SIGNIFICANCE) -> bool:
    """Return whether a difference has at least ENOUGH_SEEDS seeds and a p-value below `level`."""
    return gap.units >= ENOUGH_SEEDS and gap.p is not None and gap.p < level


def units_to_settle(gap: Estimate) -> int | None:
    """Return the seeds or trials that detect this gap with 80% power; None if over 200× as many."""
    counts = np.unique(np.geomspace(gap.units + 1, _MOST_GROWTH * gap.units, 2000).round())
    freedom = gap.freedom * (counts - 1) / (gap.units - 1)
    needed = special.stdtrit(freedom, 1 - SIGNIFICANCE / 2) + special.stdtrit(freedom, POWER)
    enough = counts[gap.value > needed * gap.error * np.sqrt(gap.units / counts)]
    return int(enough[0]) if len(enough) else None


def is_ahead(ours: Sample, theirs: Sample) -> bool:
    """Return whether `ours` has the higher mean, significant or not, on the `matched` seeds."""
    ours, theirs = matched(ours, theirs)
    return _mean_value(ours) > _mean_value(theirs)


def ranked(samples: Samples) -> list[str]:
    """Return the labels in order of how many others each is ahead of, and then of their means.

    If all have the same seeds, this is simply the order of their means.
    """
    wins = Counter(a for a, b in permutations(samples, 2) if is_ahead(samples[a], samples[b]))
    return sorted(samples, key=lambda name: (-wins[name], -_mean_value(samples[name])))


def _mean_value(sample: Sample) -> float:
    """Return `mean(sample).value` by a faster route, since `ranked` needs it for every pair."""
    if isinstance(sample, Estimate):
        return sample.value
    return fmean(fmean(seeds.values()) for seeds in sample)


@dataclass(frozen=True)
class Standings:
    """How some settings compare. A winner is clearly ahead of each other setting.

    A winner must pass every one of those tests, so they need no correction for their number.
    """

    judged: list[str]  # the settings with enough seeds, best first
    too_few: list[str]
    close: dict[str, Estimate]  # the leader's lead over each that it doesn't clearly beat

    @property
    def winner(self) -> str | None:
        return self.judged[0] if len(self.judged) > 1 and not self.close else None


def standings(samples: Samples) -> Standings:
    """Rank the settings that have enough seeds, and test the leader against each of the others."""
    too_few = [name for name, sample in samples.items() if units(sample) < ENOUGH_SEEDS]
    judged = ranked({name: sample for name, sample in samples.items() if name not in too_few})
    leads = {name: difference(samples[judged[0]], samples[name]) for name in judged[1:]}
    close = {name: lead for name, lead in leads.items() if not (lead.value > 0 and is_clear(lead))}
    return Standings(judged, too_few, close)


def _averaged(samples: Sequence[Sample]) -> Sample | None:
    """Return each seed's mean over several settings, or None if they share no seed."""
    over_seeds = [sample for sample in samples if not isinstance(sample, Estimate)]
    if len(over_seeds) < len(samples):
        return estimates.average(list(map(mean, samples)))
    means = []
    for settings in zip(*over_seeds, strict=True):
        shared = [seed for seed in settings[0] if all(seed in scores for scores in settings)]
        means.append({seed: fmean(scores[seed] for scores in settings) for seed in shared})
    return means if all(means) else None


@dataclass(frozen=True)
class Settled:
    """A finding that each of the winners clearly beats each of the losers."""

    winners: list[str]
    losers: list[str]
    samples: Samples  # what was compared: single settings, or whole algorithms


def what_is_settled(samples: Samples, algorithms: Algorithms, level: float) -> Settled | None:
    """Return which of the highest-ranked settings clearly beat which others, or None if none do.

    If the leader's algorithm beats another as a whole, the finding is about whole algorithms.
    """
    judged = standings(samples).judged
    whole = {}
    for algorithm, own in grouped(judged, lambda label: algorithms.get(label, label)).items():
        name = own[0] if len(own) == 1 else f"{algorithm} (averaged over {len(own)} settings)"
        whole[name] = [samples[label] for label in own]
    single = {label: [samples[label]] for label in judged}
    if len(whole) in (1, len(single)):
        return _first_finding(single, level)
    level /= 2  # since there are two chances of a false finding
    of_algorithms = _first_finding(whole, level)
    if of_algorithms and next(iter(whole)) in of_algorithms.winners:
        return of_algorithms
    return _first_finding(single, level) or of_algorithms


def _first_finding(groups: Mapping[str, Sequence[Sample]], level: float) -> Settled | None:
    """Return which groups clearly beat which others, or None if no group beats another.

    The losers are those beaten by the first group that beats any. Each winner beats every loser.
    To beat another, a group's average must be clearly higher, and each of its samples ahead of each
    of the other's. Any pair could give a finding, so `level` is divided by the number of pairs.
    """
    level /= max(1, math.comb(len(groups), 2))
    means = {name: mean for name, samples in groups.items() if (mean := _averaged(samples))}
    beaten: dict[str, list[str]] = {}
    for ours, theirs in permutations(means, 2):
        if all(is_ahead(a, b) for a, b in product(groups[ours], groups[theirs])):
            gap = difference(means[ours], means[theirs])
            if gap.value > 0 and is_clear(gap, level):
                beaten.setdefault(ours, []).append(theirs)
    if not beaten:
        return None
    losers = next(iter(beaten.values()))
    return Settled([name for name in beaten if set(losers) <= set(beaten[name])], losers, means)
