"""A section for each task of the deep and the tabular agents: what it shows, and the evidence."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from acdq.report.load.reference import Published
from acdq.report.load.study import Setting, TaskResults
from acdq.report.load.sweeps import SweptKey, env_name, method_sweeps, task_sweeps
from acdq.report.render.figures import Chart
from acdq.report.render.section import Section
from acdq.report.sections import compare, quantities
from acdq.report.sections.ablation import ablation, heat_maps
from acdq.report.sections.curves import learning_curves
from acdq.report.sections.effects import effects
from acdq.report.sections.intervals import intervals
from acdq.report.sections.quantities import START_BIAS, Quantity
from acdq.report.sections.traces import Smoothing, across_seeds
from acdq.report.statistics import rules
from acdq.report.text import listed

_MOST_BASELINES = 3  # from sweeps of their own; settings that stand alone are always drawn


def task_section(
    task: TaskResults, smoothing: Smoothing = "auto", published: Sequence[Published] = ()
) -> Section:
    section = Section(f"env-{task.slug}", task.title, ["No run has finished."])
    curves = list(learning_curves(task, smoothing, published))
    if not task.scored:
        section.parts += curves
        return section
    sweeps = method_sweeps(task)
    score, bias = quantities.performance(task.family), quantities.bias(task.family, task.scored)
    scores = score.samples(task.scored)
    comparable = [s for s in task.scored if not (bias is START_BIAS and s.method.counts_entropy)]

    verdict = compare.verdict(scores, [s.label for s in task.compared if not s.results])
    section.findings = [
        verdict + compare.leaving_out(sum(setting.left_out for setting in task.compared)),
        *effects(task, list(sweeps.values())),
        *_on_bias(task, comparable, bias),
    ]
    section.parts += [*_final_figures(task, sweeps), *curves]
    if len(scores) > 1:
        section.parts.append(compare.comparisons(f"comparisons-{task.slug}", scores, score.noun))
    if len(biases := bias.samples(comparable)) > 1:
        name = f"comparisons-of-bias-{task.slug}"
        section.parts.append(compare.bias_comparisons(name, biases, bias.noun))
    return section


def sweeps_of_tasks(family: str, tasks: Sequence[TaskResults]) -> Iterator[Section]:
    """The figures against a key of the environment, whose values are tasks of their own."""
    for name, sweep in task_sweeps(tasks).items():
        name += "-tabular" * (family == "tabular" and "env.id" in sweep.settings[0].values)
        title = env_name(sweep.settings[0].values)
        chart = ablation(name, title, sweep, quantities.headline(family, sweep.settings))
        yield Section(name, f"{title} by {sweep.name}", parts=[chart])


def _is_climbing(setting: Setting) -> bool:
    curves = [setting.curves(f"eval/value_{which}") for which in ("estimate", "true")]
    if not all(curves):
        return False
    estimate, true = (across_seeds(each, 1)[0].mean(axis=1) for each in curves)
    steps = estimate.index.to_numpy()
    return rules.still_climbing(steps, estimate.to_numpy(), np.interp(steps, true.index, true))


def _on_bias(task: TaskResults, comparable: Sequence[Setting], bias: Quantity) -> Iterator[str]:
    climbing = [setting for setting in task.scored if _is_climbing(setting)]
    if task.family == "tabular" and len(climbing) < len(task.scored):
        climbing = []  # others got there in as many steps, so the lag is the estimator's bias
    settled = [setting for setting in comparable if setting not in climbing]
    if text := compare.least_biased(bias.samples(settled), bias.noun):
        if aside := [setting.label for setting in task.scored if setting not in settled]:
            text += f" This sets aside {listed(aside, most=4)}."
        yield text + quantities.entropy_caution(task.scored) * (bias is START_BIAS)
    if climbing:
        everyone = len(climbing) == len(task.scored) > 1
        whose = "every setting" if everyone else listed([s.label for s in climbing], most=4)
        yield (
            f"Caution: the value estimates of {whose} are still climbing from their start at zero "
            "towards the true value. That bias may only show that learning is unfinished, so it is "
            "not ranked. A longer run would tell."
        )


def _final_figures(task: TaskResults, sweeps: dict[str, SweptKey]) -> Iterator[Chart]:
    shown = quantities.headline(task.family, task.scored)
    for name, sweep in sweeps.items():
        own = quantities.headline(task.family, sweep.settings)
        yield ablation(f"{name}-{task.slug}", task.title, sweep, own, _baselines(task, sweep))
    yield from heat_maps(task.slug, task.title, list(sweeps.values()), shown)
    in_one_sweep = any(len(sweep.settings) == len(task.scored) for sweep in sweeps.values())
    if len(task.scored) > 1 and not in_one_sweep:
        caption = "Final scores of every setting: means with 95% intervals."
        caption += quantities.entropy_caution(task.scored) * (START_BIAS in shown)
        yield intervals(
            f"final-{task.slug}",
            task.title,
            caption,
            [setting.method for setting in task.scored],
            {each.axis: [each.interval(setting) for setting in task.scored] for each in shown},
            signed=[each.axis for each in shown if each.signed],
        )


def _baselines(task: TaskResults, sweep: SweptKey) -> list[Setting]:
    swept = {setting.method.kind for setting in sweep.settings}
    others = [setting for setting in task.scored if setting.method.kind not in swept]
    if len(others) <= _MOST_BASELINES:
        return others
    settings = Counter(setting.method.kind for setting in others)
    return [setting for setting in others if settings[setting.method.kind] == 1]
