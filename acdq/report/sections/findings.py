"""All that the report says of one task, and the tables that bear it out. Nothing is drawn here."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from acdq.report.load.study import Setting, TaskResults
from acdq.report.render.section import Section
from acdq.report.sections import caveats, compare, quantities, verdicts
from acdq.report.sections.effects import effects
from acdq.report.sections.quantities import CRITERIA, START_BIAS, Quantity
from acdq.report.sections.traces import across_seeds
from acdq.report.sections.verdicts import Verdict
from acdq.report.statistics import rules
from acdq.report.text import listed, sentences

_MOST_NAMED = 4


def task_findings(task: TaskResults) -> Section:
    """Return a task's section, with its sentences and tables but without its figures."""
    section = Section(f"env-{task.slug}", task.title)
    if task.scored:
        _judge_performance(task, section)
        _judge_bias(task, section)
        section.details += effects(task)
        section.details += filter(None, [caveats.unchecked_files(task.scored)])
    else:
        failed = caveats.failures(task.compared)
        is_filtered = any(setting.of_other_status for setting in task.compared)
        claim = f"No {'selected run' if is_filtered else 'run'} has finished"
        section.verdict = [f"{claim}: {failed}." if failed else f"{claim}."]
    section.cautions += caveats.run_warnings(task.compared)
    return section


def with_caveats(
    verdict: Verdict, settings: Sequence[Setting], *more: str, elsewhere: Sequence[Setting] = ()
) -> str:
    """Return a verdict on these settings as a paragraph, with all that qualifies it.

    `elsewhere` has the same methods on tasks that the verdict leaves out. Their failures count.
    """
    return sentences(
        caveats.with_failures(verdict.claim, [*settings, *elsewhere]),
        caveats.changed_files(settings),
        *more,
        verdict.unjudged,
        caveats.unfinished(settings),
    )


def algorithms_of(settings: Sequence[Setting]) -> dict[str, str]:
    """Return the name of each setting's algorithm, by the setting's label."""
    return {setting.label: setting.method.head for setting in settings}


def not_ranked(settings: Sequence[Setting], quantity: Quantity) -> str:
    """Return a sentence on the settings whose warnings spoil a score, or "" if there are none."""
    if not (labels := list(dict.fromkeys(s.label for s in settings if quantity.key in s.spoiled))):
        return ""
    whose = listed(labels, most=_MOST_NAMED)
    return f"The {quantity.noun} of {whose} is not ranked, because the runs' warnings spoil it."


def _judge_performance(task: TaskResults, section: Section) -> None:
    score = CRITERIA[task.family].performance
    samples = score.samples(task.scored)
    unscored = [setting.label for setting in task.compared if not setting.results]
    spoiled = not_ranked(task.scored, score)
    if spoiled and len(samples) < 2:
        verdict = Verdict("No winner can be named")
    else:
        verdict = verdicts.best(samples, score.noun, unscored, algorithms_of(task.scored))
    section.verdict.append(with_caveats(verdict, task.compared, spoiled))
    if verdict.doubt:
        section.details.append(f"{score.noun.capitalize()}: {verdict.doubt}")
    if len(samples) > 1:
        section.tables.append(compare.comparisons(f"comparisons-{task.slug}", samples, score.noun))
    for noun, compared in verdict.evidence.items():
        table = compare.comparisons(f"settled-{task.slug}", compared, noun)
        section.tables.append(compare.as_evidence(table))


def _judge_bias(task: TaskResults, section: Section) -> None:
    bias = quantities.bias(task.family, task.scored)
    comparable = [setting for setting in task.scored if bias.is_comparable(setting)]
    climbing = [setting for setting in task.scored if _is_climbing(setting)]
    if CRITERIA[task.family].lag_is_bias and len(climbing) < len(task.scored):
        climbing = []
    settled = [setting for setting in comparable if setting not in climbing]
    ranked = _of_one_discount(settled)
    other_discount = _discount_note(settled, ranked)
    spoiled = not_ranked(task.scored, bias)
    if len(samples := bias.samples(comparable)) > 1:
        name = f"comparisons-of-bias-{task.slug}"
        section.tables.append(compare.bias_comparisons(name, samples, bias.noun))

    measures = (bias, *CRITERIA[task.family].biases)
    biases = {each.noun: each.samples(filter(each.is_comparable, ranked)) for each in measures}
    if verdict := verdicts.least_biased(biases, algorithms_of(ranked)):
        aside = [s.label for s in task.scored if s not in settled and bias.key not in s.spoiled]
        paragraph = sentences(
            caveats.with_failures(verdict.claim, task.compared),
            caveats.changed_files(ranked),
            spoiled,
            other_discount,
            verdict.unjudged,
            caveats.partly_measured(ranked, bias.key, bias.noun),
            f"This sets aside {listed(aside, most=_MOST_NAMED)}." if aside else "",
            quantities.entropy_caution(task.scored) if bias is START_BIAS else "",
        )
        section.verdict.append(paragraph)
        if verdict.doubt:
            section.details.append(f"Size of the {bias.noun}: {verdict.doubt}")
        for noun, compared in verdict.evidence.items():
            table = compare.bias_comparisons(f"settled-of-bias-{task.slug}", compared, noun)
            section.tables.append(compare.as_evidence(table))
    elif spoiled or other_discount:
        section.verdict.append(sentences(spoiled, other_discount))
    if climbing:
        section.cautions.append(_climbing_caution(climbing, task))


def _of_one_discount(settings: Sequence[Setting]) -> list[Setting]:
    """Return the largest group of these settings that share a discount, by their runs."""
    by_discount = defaultdict(list)
    for setting in settings:
        by_discount[setting.values.get("algo.gamma", 0)].append(setting)

    def size(gamma: float) -> tuple[int, float]:
        return sum(len(setting.results) for setting in by_discount[gamma]), gamma

    return by_discount[max(by_discount, key=size, default=0)]


def _discount_note(settings: Sequence[Setting], ranked: Sequence[Setting]) -> str:
    """Return a sentence on the settings whose discount is not that of the `ranked` ones, or ""."""
    if not (others := [setting.label for setting in settings if setting not in ranked]):
        return ""
    reason = "Values and their bias grow with the discount, so"
    if len(ranked) < 2:
        return f"{reason} biases under different discounts are not ranked."
    return f"{reason} this sets aside {listed(others, most=_MOST_NAMED)}."


def _is_climbing(setting: Setting) -> bool:
    curves = [setting.curves(f"eval/value_{which}") for which in ("estimate", "true")]
    if not all(curves):
        return False
    estimate, true = (across_seeds(each, 1)[0].mean(axis=1) for each in curves)
    steps = estimate.index.to_numpy()
    return rules.still_climbing(steps, estimate.to_numpy(), np.interp(steps, true.index, true))


def _climbing_caution(climbing: Sequence[Setting], task: TaskResults) -> str:
    whose = listed([setting.label for setting in climbing], most=_MOST_NAMED)
    if len(climbing) == len(task.scored) > 1:
        whose = "every setting"
    return (
        f"Caution: the value estimates of {whose} are still climbing from their start at zero "
        "towards the true value. That bias may only show that learning is unfinished, so it is "
        "not ranked. A longer run would tell."
    )
