"""Which setting is best and which is least biased, in words and in a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from acdq.report.render.tables import Cell, PValue, Table, texts
from acdq.report.statistics import comparison, estimates
from acdq.report.statistics.comparison import ENOUGH_SEEDS, Comparison, Sample
from acdq.report.statistics.estimates import SIGNIFICANCE, Estimate
from acdq.report.text import counted, listed

_ALL_PAIRS_AMONG = 6  # beyond the best few only the leader is compared, so the table stays short
_MOST_NAMED = 4
_SHORT_TABLE = 15  # rows

Samples = Mapping[str, Sample]  # by the label of their setting


def verdict(samples: Samples, unscored: Sequence[str] = ()) -> str:
    """On a score of which more is better. `unscored` names the settings that have none yet."""
    if len(samples) + len(unscored) < 2:
        return "One setting, so nothing to compare."
    found, unit = comparison.hold(samples), _unit(samples)
    short = [f"{name} ({comparison.mean(samples[name]).units})" for name in found.too_few]
    few = listed([*short, *(f"{name} (0)" for name in unscored)] or [""], most=2 * _MOST_NAMED)
    too_few = f"Too few {unit} to name a winner. A setting needs {ENOUGH_SEEDS}"
    if not found.judged:
        most = max(comparison.mean(sample).units for sample in samples.values())
        return f"{too_few}, and none has more than {most}."
    if len(found.judged) < 2:
        return f"{too_few}, and these have fewer: {few}."
    if found.winner:
        text = f"{found.winner} is best: it beats {_rivals(found)} (p < {SIGNIFICANCE})."
    else:
        text = (
            f"No clear winner: {found.judged[0]} has the highest mean, but these {unit} don't show "
            f"that it beats {listed(list(found.close), 'or', _MOST_NAMED)}. {_doubt(found, unit)}"
        )
    return text + (f" Not judged, with fewer than {ENOUGH_SEEDS} {unit}: {few}." if few else "")


def least_biased(samples: Samples, noun: str) -> str | None:
    """On signed biases. None if fewer than two settings have enough seeds."""
    sizes = {name: comparison.nearness_to_zero(sample) for name, sample in samples.items()}
    found, unit = comparison.hold(sizes), _unit(samples)
    if len(found.judged) < 2:
        return None
    leader = found.judged[0]
    (size,) = texts([abs(comparison.mean(sizes[leader]).value)])
    if found.winner:
        return (
            f"{leader} is the least biased: its {noun} is {size} from zero on average, nearer "
            f"than that of {_rivals(found)} (p < {SIGNIFICANCE})."
        )
    return (
        f"No setting is clearly the least biased: {leader} has the {noun} nearest zero ({size} "
        f"away on average), but these {unit} don't tell it from "
        f"{listed(list(found.close), 'or', _MOST_NAMED)}. {_doubt(found, unit)}"
    )


def leaving_out(runs: int) -> str:
    return f" This leaves out {counted(runs, 'run')} without a final score." if runs else ""


def comparisons(name: str, samples: Samples, noun: str = "return") -> Table:
    note = f"A's mean {noun} less B's, and the chance that a run of A ends above a run of B. "
    return _table(name, f"Differences in {noun}", note, samples, "Difference", "P(A beats B)")


def bias_comparisons(name: str, samples: Samples, noun: str) -> Table:
    sizes = {label: comparison.nearness_to_zero(sample) for label, sample in samples.items()}
    note = f"How much nearer zero the {noun} is under A than under B, and the chance that it is. "
    return _table(
        name, "Differences in the size of the bias", note, sizes, "Nearer by", "P(A nearer)"
    )


def _table(name: str, title: str, note: str, samples: Samples, gap: str, chance: str) -> Table:
    ranked = comparison.ranked(samples)
    pairs = [
        *combinations(ranked[:_ALL_PAIRS_AMONG], 2),
        *((ranked[0], other) for other in ranked[_ALL_PAIRS_AMONG:]),
    ]
    pairs.sort(key=lambda pair: ranked.index(pair[0]))
    rows: list[list[Cell]] = [[a, b, *_row(samples[a], samples[b])] for a, b in pairs]
    columns = ["A", "B", chance, "p", gap, "Test"]
    if all(row[2] is None for row in rows):
        note = note.partition(", and the chance")[0] + ". "
        rows, columns = [[*row[:2], *row[3:]] for row in rows], [*columns[:2], *columns[3:]]
    note += (
        "Brackets are 95% intervals, and p is from a two-sided t-test of that pair alone, which "
        "is paired by seed where both ran the same seeds."
    )
    if ranked[_ALL_PAIRS_AMONG:]:
        note += f" Settings beyond the best {_ALL_PAIRS_AMONG} are compared with the first only."
    return Table(name, title, note, columns, rows, folded=len(rows) > _SHORT_TABLE)


def _row(ours: Sample, theirs: Sample) -> list[Cell]:
    gap = comparison.difference(ours, theirs)
    chance, paired = None, [False]
    if not (isinstance(ours, Estimate) or isinstance(theirs, Estimate)):
        chance = estimates.probability_of_beating(
            comparison.strata(ours), comparison.strata(theirs)
        )
        paired = [bool(comparison.pairs(a, b)) for a, b in zip(ours, theirs, strict=True)]
    if gap.p is None:
        return [chance, None, gap.interval, "none"]
    test = "paired" if all(paired) else "partly paired" if any(paired) else "unpaired"
    return [chance, PValue(gap.p), gap.interval, test]


def _unit(samples: Samples) -> str:
    return "trials" if any(isinstance(sample, Estimate) for sample in samples.values()) else "seeds"


def _rivals(found: Comparison) -> str:
    _, *others = found.judged
    return f"each of the {len(others)} others" if others[1:] else others[0]


def _doubt(found: Comparison, unit: str) -> str:
    """What the data do rule out, and what would settle the rest."""
    leads = list(found.close.values())
    if not any(lead.value or lead.error for lead in leads):
        return "Their scores are identical."
    widest = max(leads, key=lambda lead: abs(lead.value) + lead.reach)
    bound = abs(widest.value) + widest.reach
    text = f"They rule out a difference of more than {texts([bound])[0]}."
    needs = [need for lead in leads if (need := comparison.units_to_settle(lead))]
    if len(needs) == len(leads):
        gaps = "gaps are" if leads[1:] else "gap is"
        return f"{text} If the {gaps} real, about {_about(max(needs))} {unit} each would settle it."
    need = comparison.units_to_settle(replace(widest, value=bound / 2))
    assert need
    return (
        f"{text} About {_about(need)} {unit} each would find one of half that size; the lead seen "
        "here is too small to settle."
    )


def _about(count: int) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
