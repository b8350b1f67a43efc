"""The section "Across 6 environments": which setting is best when the tasks are pooled."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from acdq.report.load.catalogue import SET_BY_ENV
from acdq.report.load.study import Task, algorithms_of, settings_of
from acdq.report.render.page import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.sections import caveats, comparisons, verdicts
from acdq.report.sections.final_scores import side_by_side
from acdq.report.sections.pools import Pool, pools
from acdq.report.sections.quantities import RETURN
from acdq.report.statistics import comparison, estimates
from acdq.report.statistics.comparison import Samples
from acdq.report.statistics.estimates import Estimate
from acdq.report.text import naming, sentences


def pooled_sections(tasks: Sequence[Task], fixed_scale: bool = False) -> Iterator[Section]:
    """Yield a section for each group of tasks on all of which several methods have a score.

    Each task is scaled by its worst and best run, unless `fixed_scale` asks for the fixed scales.
    """
    for pool in pools(tasks, RETURN):
        if len(pool.methods) > 1:
            yield _section(replace(pool, wants_fixed_scale=fixed_scale))


def _section(pool: Pool) -> Section:
    scores = pool.samples()
    strata = [comparison.strata(s) for s in scores.values() if not isinstance(s, Estimate)]
    means, iqms = ([f(s) for s in strata] for f in (estimates.mean, estimates.interquartile_mean))
    rows: list[list[Cell]] = [
        [label, sum(map(len, seeds)), mean, iqm]
        for label, seeds, mean, iqm in zip(scores, strata, means, iqms, strict=True)
    ]
    bare = [
        label
        for label, a, b in zip(scores, means, iqms, strict=True)
        if b.low is None and a.low is not None
    ]
    note = sentences(
        f"Final return on {pool.titles()}, {pool.scale_in_words()}, for the settings "
        "that have a score on each, with 95% intervals across the seeds of each environment.",
        caveats.no_iqm_interval(bare),
    )
    panels = {"Mean normalised return": means, "Interquartile mean": iqms}
    settings = settings_of(pool.tasks)
    verdict = verdicts.best(scores, algorithms=algorithms_of(settings))
    more = caveats.not_ranked(settings, RETURN), pool.omissions()
    details = [verdict.doubt]
    for key in SET_BY_ENV:
        varying = [m.label for m in pool.methods if isinstance(m.values.get(key), dict)]
        details.append(naming(f"For {{}}, {key} has its own value on each environment.", varying))
    columns = ["Setting", "Runs", "Mean", "IQM"]
    table = Table(pool.name, "Normalised final return", note, columns, rows)
    return Section(
        pool.name,
        f"Across {len(pool.tasks)} environments",
        verdict=[caveats.qualified(verdict, settings, *more, elsewhere=pool.elsewhere)],
        cautions=_on_the_fixed_scale(pool),
        details=list(filter(None, details)),
        drawings={pool.name: partial(side_by_side, note, pool.methods, panels, sharex=True)},
        tables=[
            table,
            comparisons.of_return(f"{pool.name}-comparisons", scores),
            *comparisons.evidence(f"{pool.name}-settled", verdict, comparisons.of_return),
        ],
    )


def _on_the_fixed_scale(pool: Pool) -> list[str]:
    """Return a list with a caution if fixed scales would reorder the pooled means, or else []."""

    def best_first(samples: Samples) -> list[str]:
        return sorted(samples, key=lambda label: -comparison.mean(samples[label]).value)

    fixed = replace(pool, wants_fixed_scale=True)
    for here, there in zip(best_first(pool.samples()), best_first(fixed.samples()), strict=True):
        if here != there:
            return [
                f"Caution: the order depends on the scale. {here} is ahead of {there} here, where "
                "each environment is scaled by its worst and best run, but behind it on the fixed "
                "scale of the results below. With `--scale`, this section uses the fixed one too."
            ]
    return []
