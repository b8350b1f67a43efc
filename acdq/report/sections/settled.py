"""What is settled among some settings when none of them beats all the others."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from acdq.report.statistics import comparison
from acdq.report.statistics.comparison import Sample, Samples
from acdq.report.statistics.estimates import SIGNIFICANCE
from acdq.report.text import listed

_MOST_NAMED = 4

Algorithms = Mapping[str, str]  # the name of each setting's algorithm, by the setting's label


@dataclass(frozen=True)
class Settled:
    """A finding that each of the winners clearly beats each of the losers."""

    winners: list[str]
    losers: list[str]
    samples: Samples  # what was compared: single settings, or whole algorithms

    def clause(self, singular: str, plural: str) -> str:
        """Return the finding in words, with a verb such as "beats" or "each beat"."""
        winners, losers = (listed(names, most=_MOST_NAMED) for names in (self.winners, self.losers))
        verb = plural if len(self.winners) > 1 else singular
        return f"{winners} {verb} {losers} (p < {SIGNIFICANCE})"


def what_is_settled(
    samples: Samples, algorithms: Algorithms, level: float = SIGNIFICANCE
) -> Settled | None:
    """Return the clear finding about the highest-ranked settings, or None if there is none.

    It is about whole algorithms if the leader's beats another, and otherwise about single settings.
    """
    judged = comparison.standings(samples).judged
    labels = defaultdict(list)
    for label in judged:
        labels[algorithms.get(label, label)].append(label)
    whole: dict[str, list[Sample]] = {}
    for algorithm, own in labels.items():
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


def _first_finding(groups: Mapping[str, list[Sample]], level: float) -> Settled | None:
    """Return what the first group to beat any other beats, with all the groups that do as well."""
    if not (beaten := comparison.clear_wins(groups, level)):
        return None
    losers = next(iter(beaten.values()))
    winners = [name for name in beaten if set(losers) <= set(beaten[name])]
    means = {name: mean for name in groups if (mean := comparison.averaged(groups[name]))}
    return Settled(winners, losers, means)
