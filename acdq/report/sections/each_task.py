"""The section of one task: its verdicts, the tables that support them, and its figures."""

from collections.abc import Iterator, Sequence
from functools import partial

from acdq.report.groups import grouped
from acdq.report.load.scores import Smoothing
from acdq.report.load.study import Setting, Task, algorithms_of
from acdq.report.load.sweeps import task_sweeps
from acdq.report.load.task_names import env_name
from acdq.report.render.page import Section
from acdq.report.sections import caveats, comparisons, quantities, verdicts
from acdq.report.sections.by_key import by_key
from acdq.report.sections.final_scores import final_scores
from acdq.report.sections.learning_curves import learning_curves
from acdq.report.sections.quantities import CRITERIA, START_BIAS, Quantity
from acdq.report.sections.sweep_effects import Steps, effects
from acdq.report.sections.verdicts import Verdict
from acdq.report.text import naming, sentences


def task_section(task: Task, smoothing: Smoothing = "auto", steps: Steps = ()) -> Section:
    """Return a task's section, without the comparisons in `steps`, which a series already shows."""
    section = Section(f"env-{task.slug}", task.title)
    if task.scored:
        _judge_performance(task, section)
        _judge_bias(task, section)
        section.details += effects(task, steps)
        section.details += filter(None, [caveats.unchecked_files(task.scored)])
    else:
        failed = caveats.failures(task.settings)
        is_filtered = any(setting.filtered_out for setting in task.settings)
        claim = "No selected run has finished" if is_filtered else "No run has finished"
        section.verdict = [f"{claim}: {failed}." if failed else f"{claim}."]
    cautions = (
        caveats.still_climbing(task),
        caveats.other_units([task]),
        caveats.own_k(task.settings),
    )
    section.cautions += filter(None, cautions)
    section.cautions += caveats.run_warnings(task.settings)
    section.drawings = final_scores(task) | learning_curves(task, smoothing)
    return section


def sweeps_of_tasks(family: str, tasks: Sequence[Task]) -> Iterator[Section]:
    """Yield a section that plots final scores against each swept env key, such as env.size."""
    for name, sweep in task_sweeps(tasks).items():
        values = sweep.settings[0].values
        if "env.id" in values:  # any family can learn a task of Gymnasium's
            name += CRITERIA[family].suffix
        if shown := quantities.headline(family, sweep.settings):
            section = Section(name, f"{env_name(values)} by {sweep.name}")
            section.drawings[name] = partial(by_key, env_name(values), sweep, shown, ())
            section.cautions += filter(None, [caveats.changed_files(sweep.settings)])
            yield section


def ranked_by_bias(task: Task, bias: Quantity) -> list[Setting]:
    """Return the settings with a comparable bias, one discount and estimates no longer climbing."""
    return _of_one_discount(_past_climbing(task, bias))


def _judge_performance(task: Task, section: Section) -> None:
    """Add to the section the verdict on which setting is best, with its tables."""
    score = CRITERIA[task.family].performance
    samples = score.samples(task.scored)
    unscored = [setting.label for setting in task.settings if not setting.scored]
    spoiled = caveats.not_ranked(task.scored, score)
    if spoiled and len(samples) < 2:
        verdict = Verdict("No winner can be named")
    else:
        verdict = verdicts.best(samples, score.noun, unscored, algorithms_of(task.scored))
    section.verdict.append(caveats.qualified(verdict, task.settings, spoiled))
    if verdict.doubt:
        section.details.append(f"{score.noun.capitalize()}: {verdict.doubt}")
    if len(samples) > 1:
        section.tables.append(
            comparisons.of_return(f"comparisons-{task.slug}", samples, score.noun)
        )
    section.tables += comparisons.evidence(f"settled-{task.slug}", verdict, comparisons.of_return)


def _judge_bias(task: Task, section: Section) -> None:
    """Add to the section the verdict on which setting is the least biased, with its tables."""
    bias = quantities.bias(task.family, task.scored)
    steady = _past_climbing(task, bias)
    ranked = _of_one_discount(steady)
    other_discount = naming(
        "Values and their bias grow with the discount, so this sets aside {}."
        if len(ranked) > 1
        else "Values and their bias grow with the discount, so biases under different discounts "
        "are not ranked.",
        [setting.label for setting in steady if setting not in ranked],
    )
    spoiled = caveats.not_ranked(task.scored, bias)
    if len(samples := bias.samples(filter(bias.is_comparable, task.scored))) > 1:
        name = f"comparisons-of-bias-{task.slug}"
        section.tables.append(comparisons.of_bias(name, samples, bias.noun))

    measures = (bias, *CRITERIA[task.family].biases)
    biases = {each.noun: each.samples(filter(each.is_comparable, ranked)) for each in measures}
    if verdict := verdicts.least_biased(biases, algorithms_of(ranked)):
        aside = [s.label for s in task.scored if s not in steady and bias.key not in s.spoiled]
        paragraph = sentences(
            caveats.with_failures(verdict.claim, task.settings),
            caveats.changed_files(ranked),
            spoiled,
            other_discount,
            verdict.unjudged,
            caveats.partly_measured(ranked, bias),
            naming("This sets aside {}.", aside),
            caveats.entropy(task.scored) if bias is START_BIAS else "",
        )
        section.verdict.append(paragraph)
        if verdict.doubt:
            section.details.append(f"Size of the {bias.noun}: {verdict.doubt}")
        name = f"settled-of-bias-{task.slug}"
        section.tables += comparisons.evidence(name, verdict, comparisons.of_bias)
    elif spoiled or other_discount:
        section.verdict.append(sentences(spoiled, other_discount))


def _past_climbing(task: Task, bias: Quantity) -> list[Setting]:
    """Return the settings that have a comparable bias, and whose estimates no longer climb."""
    climbing = quantities.climbing(task)
    return [s for s in task.scored if bias.is_comparable(s) and s not in climbing]


def _of_one_discount(settings: Sequence[Setting]) -> list[Setting]:
    """Return the settings that use the most common discount, counted by scored runs."""
    groups = grouped(settings, lambda setting: setting.values.get("algo.gamma", 0))
    sizes = [(sum(len(s.scored) for s in members), gamma) for gamma, members in groups.items()]
    return groups[max(sizes)[1]] if groups else []
