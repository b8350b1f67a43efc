"""The tables that compare settings in pairs, which hold the evidence for a verdict."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations

from acdq.report.render.tables import Cell, PValue, Table
from acdq.report.sections.verdicts import Verdict
from acdq.report.statistics import comparison, estimates
from acdq.report.statistics.comparison import Sample, Samples
from acdq.report.statistics.estimates import Estimate

_ALL_PAIRS_AMONG = 6  # beyond the best few only the leader is compared, so the table stays short


def of_return(name: str, samples: Samples, noun: str = "return") -> Table:
    """Return a table of the settings' pairwise differences in a score where more is better."""
    note = f"A's mean {noun} less B's, and the chance that a run of A ends above a run of B."
    columns = ["P(A beats B)", "p", "Difference", "Test", "Mean of A", "Mean of B"]
    return _table(name, f"Differences in {noun}", note, columns, samples, sign=1)


def of_bias(name: str, samples: Samples, noun: str) -> Table:
    """Return a table of the settings' pairwise differences in absolute bias."""
    sizes = comparison.sizes(samples)
    note = f"How much nearer zero the {noun} is under A than under B, and the chance that it is."
    columns = ["P(A nearer)", "p", "Nearer by", "Test", "Size under A", "Size under B"]
    return _table(name, f"Differences in the size of the {noun}", note, columns, sizes, sign=-1)


def evidence(
    name: str, verdict: Verdict, tabulate: Callable[[str, Samples, str], Table]
) -> Iterator[Table]:
    """Yield a table of each comparison in `verdict.evidence`, which no other table shows."""
    for noun, samples in verdict.evidence.items():
        table = tabulate(name, samples, noun)
        yield replace(table, title=f"Behind the verdict: {table.title[0].lower()}{table.title[1:]}")


def _table(
    name: str, title: str, note: str, columns: list[str], samples: Samples, sign: int
) -> Table:
    """Return a table with a row for each pair of settings. Their means are shown times `sign`."""
    found = comparison.standings(samples)
    ranked = found.judged + comparison.ranked({label: samples[label] for label in found.too_few})
    pairs = [
        *combinations(ranked[:_ALL_PAIRS_AMONG], 2),
        *((ranked[0], other) for other in ranked[_ALL_PAIRS_AMONG:]),
    ]
    pairs.sort(key=lambda pair: ranked.index(pair[0]))
    rows: list[list[Cell]] = [[a, b, *_row(samples[a], samples[b], sign)] for a, b in pairs]
    if all(row[2] is None for row in rows):  # single trials aren't stored, so they give no chance
        note = note.partition(", and the chance")[0] + "."
        columns, rows = ["A", "B", *columns[1:], "Trials"], [row[:2] + row[3:] for row in rows]
    else:
        columns = ["A", "B", *columns, "Seeds"]
    note += (
        " Brackets are 95% intervals, and p is from a two-sided t-test of that pair alone. "
        "In a paired row, every number is from the seeds that both settings have."
    )
    if len(ranked) > _ALL_PAIRS_AMONG:
        note += f" Settings beyond the best {_ALL_PAIRS_AMONG} are compared with the first only."
    return Table(name, title, note, columns, rows)


def _row(ours: Sample, theirs: Sample, sign: int) -> list[Cell]:
    """Return the cells that compare two samples, in the order of a table's columns."""
    ours, theirs = comparison.matched(ours, theirs)
    gap = comparison.difference(ours, theirs)
    means = [sign * comparison.mean(sample).value for sample in (ours, theirs)]
    chance, test = None, "unpaired"
    if not (isinstance(ours, Estimate) or isinstance(theirs, Estimate)):
        chance = estimates.probability_of_beating(
            comparison.strata(ours), comparison.strata(theirs)
        )
        paired = [a.keys() == b.keys() for a, b in zip(ours, theirs, strict=True)]
        if any(paired):
            test = "paired" if all(paired) else "partly paired"
    p, test = (None, "none") if gap.p is None else (PValue(gap.p), test)
    return [chance, p, gap.interval, test, *means, gap.units]
