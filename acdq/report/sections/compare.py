"""Which setting is best, and whether the difference is real."""

from collections.abc import Iterable, Mapping
from itertools import combinations

import numpy as np

from acdq.report.load.study import Setting
from acdq.report.render.tables import Cell, Table
from acdq.report.statistics import estimates
from acdq.report.statistics.estimates import ENOUGH_SEEDS, SIGNIFICANCE, Strata
from acdq.report.text import counted, listed

RETURN, BIAS = "return_last_30pct", "bias_last_30pct"

_ALL_PAIRS_AMONG = 6  # beyond the best few only the leader is compared, so the work stays linear
_MOST_NAMED = 4

# Scores by the label of their setting.
Scores = Mapping[str, Strata]


def caution(seeds: int) -> str:
    if seeds >= ENOUGH_SEEDS:
        return ""
    none = " One seed gives none." if seeds < 2 else ""
    return f"Caution: intervals from fewer than {ENOUGH_SEEDS} seeds are too narrow.{none}"


def entropy_caution(settings: Iterable[Setting]) -> str:
    if not any(setting.method.counts_entropy for setting in settings):
        return ""
    return " SAC's estimate includes its entropy bonus, so its bias isn't comparable with others'."


def fewest_seeds(scores: Scores) -> int:
    return min(len(seeds) for strata in scores.values() for seeds in strata)


def verdict(scores: Scores) -> str:
    """A winner has the highest mean, and beats each other setting in a rank test."""
    if len(scores) < 2:
        return "One setting, so nothing to compare."
    if (seeds := fewest_seeds(scores)) < ENOUGH_SEEDS:
        return (
            f"Too few seeds to name a winner: a setting has {counted(seeds, 'finished seed')}, "
            f"and each needs {ENOUGH_SEEDS}."
        )
    leader, *others = _ranked(scores)
    close = [other for other in others if not _beats(scores[leader], scores[other])]
    if not close:
        rivals = f"each of the {len(others)} others" if others[1:] else others[0]
        return f"{leader} is best: it beats {rivals} (p < {SIGNIFICANCE})."
    if len(close) > _MOST_NAMED:
        close[_MOST_NAMED - 1 :] = [f"{len(close) - _MOST_NAMED + 1} others"]
    return (
        f"No clear winner: {leader} has the highest mean, but these seeds don't show that it "
        f"beats {listed(close)}."
    )


def comparisons(name: str, scores: Scores) -> Table:
    ranked = _ranked(scores)
    pairs = [
        *combinations(ranked[:_ALL_PAIRS_AMONG], 2),
        *((ranked[0], other) for other in ranked[_ALL_PAIRS_AMONG:]),
    ]
    rows: list[list[Cell]] = [
        [
            a,
            b,
            estimates.probability_of_beating(scores[a], scores[b]),
            estimates.p_value(scores[a], scores[b]),
        ]
        for a, b in sorted(pairs, key=lambda pair: ranked.index(pair[0]))
    ]
    note = (
        "The chance that a run of A ends with a higher return than a run of B, with its 95% "
        "bootstrap interval; 0.5 means no difference. p is from a two-sided Mann-Whitney "
        "permutation test of that pair alone. "
    )
    if ranked[_ALL_PAIRS_AMONG:]:
        note += f"Settings beyond the best {_ALL_PAIRS_AMONG} are compared with the first only. "
    note += caution(fewest_seeds(scores))
    title = "Probability that one setting beats another"
    return Table(name, title, note, ["A", "B", "P(A beats B)", "p"], rows, folded=len(rows) > 15)


def _ranked(scores: Scores) -> list[str]:
    return sorted(scores, key=lambda label: -np.mean([seeds.mean() for seeds in scores[label]]))


def _beats(ours: Strata, theirs: Strata) -> bool:
    ahead = estimates.probability_of_beating(ours, theirs).value > 0.5
    return ahead and estimates.p_value(ours, theirs) < SIGNIFICANCE
