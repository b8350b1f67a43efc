"""The sentences that qualify a conclusion: on failed runs, changed files and the runs' warnings.

Each function returns its sentence, or "" if there is nothing to say.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence

from acdq.report.groups import grouped
from acdq.report.load import released
from acdq.report.load.records import LoadedRun
from acdq.report.load.study import Setting, Task, settings_of
from acdq.report.sections.quantities import START_BIAS, Quantity, climbing
from acdq.report.sections.verdicts import Verdict
from acdq.report.statistics import comparison
from acdq.report.text import counted, listed, naming, sentences
from acdq.runs.user_files import differing_files

_HOW_IT_FAILED = {
    "diverged": "diverged",
    "out_of_memory": "ran out of memory",
    "disk_full": "ran out of disk space",
    "disk_error": "met a fault of the disk",
    "killed": "got killed",
}


def qualified(
    verdict: Verdict, settings: Sequence[Setting], *more: str, elsewhere: Sequence[Setting] = ()
) -> str:
    """Return a verdict on these settings as a paragraph, with all that qualifies it.

    `elsewhere` has the same methods on tasks that the verdict leaves out. Their failures count.
    """
    return sentences(
        with_failures(verdict.claim, [*settings, *elsewhere]),
        changed_files(settings),
        *more,
        verdict.unjudged,
        unfinished(settings),
    )


def failures(settings: Sequence[Setting], with_later: bool = True) -> str:
    """Return a clause such as "5 of 10 runs of DDPG diverged".

    The runs of one method on several tasks are counted together. `with_later` includes the runs
    that have a score at the step of `--at`, and failed after it.
    """
    clauses = []
    for label, own in grouped(settings, lambda setting: setting.label).items():
        runs = counted(
            sum(len(s.scored) + len(s.left_out) + len(s.filtered_out) for s in own), "run"
        )
        ways: Counter[str] = Counter()
        for setting in own:
            ways.update(map(_how_it_failed, setting.failures))
            later = (result.run.failure for result in setting.scored if with_later)
            ways.update(f"{_how_it_failed(kind)} later" for kind in later if kind)
        clauses += [f"{count:,} of {runs} of {label} {how}" for how, count in ways.most_common()]
    return listed(clauses)


def with_failures(claim: str, settings: Sequence[Setting]) -> str:
    """Finish a sentence about these settings with the count of their failed runs."""
    failed = failures(settings)
    return f"{claim}; however, {failed}." if failed else f"{claim}."


def failures_left_out(settings: Sequence[Setting]) -> str:
    """Count the failed runs, which a figure of these settings' scores leaves out."""
    failed = failures(settings, with_later=False)
    return f"These figures leave out the failed runs: {failed}." if failed else ""


def unfinished(settings: Sequence[Setting]) -> str:
    """Count the runs that have no score although they haven't failed."""
    runs = sum(each.status != "failed" for setting in settings for each in setting.left_out)
    return f"This leaves out {counted(runs, 'run')} without a final score." if runs else ""


def partly_measured(settings: Sequence[Setting], quantity: Quantity) -> str:
    """Name the settings in which only some of the scored runs have this quantity."""
    counts = [
        f"{have} of the {len(setting.scored)} scored runs of {setting.label}"
        for setting in settings
        if 0 < (have := len(setting.by_seed(quantity.key))) < len(setting.scored)
    ]
    return naming(f"The {quantity.noun} is known for only {{}}.", counts)


def no_iqm_interval(labels: Iterable[str]) -> str:
    """Name the settings whose interquartile mean lacks an interval despite several seeds."""
    template = (
        "Where the IQM of {} has no interval, the runs that it keeps are too few or too alike to "
        "show the spread between seeds."
    )
    return naming(template, labels)


def changed_files(settings: Sequence[Setting]) -> str:
    """Name the user's files that changed between these settings' runs."""
    runs = _scored_runs(settings)
    files = differing_files(run.user_files for run in runs) + released.changed_files(runs)
    return naming("Caution: {} changed between these runs, so they aren't comparable.", files, None)


def unchecked_files(settings: Sequence[Setting]) -> str:
    """Name the user's files whose change would not show, since older runs didn't record them."""
    template = (
        "Some of these runs come from an older acdq, which kept no record of your files, so a "
        "change in {} would not show."
    )
    return naming(template, released.unchecked_files(_scored_runs(settings)), None, joint="or")


def withheld(settings: Sequence[Setting], names: Collection[str]) -> str:
    """Name the settings for which a figure or table withholds one of these metrics or scores."""
    labels = [setting.label for setting in settings if setting.spoiled.intersection(names)]
    return naming("What the runs' warnings spoil is withheld, for {}.", labels)


def not_ranked(settings: Sequence[Setting], quantity: Quantity) -> str:
    """Name the settings whose warnings spoil a score."""
    template = f"The {quantity.noun} of {{}} is not ranked, because the runs' warnings spoil it."
    return naming(template, [s.label for s in settings if quantity.key in s.spoiled])


def entropy(settings: Iterable[Setting]) -> str:
    """Name the agents whose value of the start state includes an entropy bonus."""
    template = (
        "The value of the start state includes an entropy bonus for {}, so that bias isn't "
        "comparable with the others'."
    )
    soft = [setting.method.head for setting in settings if setting.fact("values_include_entropy")]
    return naming(template, soft, most=None)


def still_climbing(task: Task) -> str:
    """Name the settings whose value estimates have yet to reach the true value."""
    template = (
        "Caution: the value estimates of {} are still climbing from their start at zero towards "
        "the true value. That bias may only show that learning is unfinished, so it is not ranked. "
        "A longer run would tell."
    )
    whose = [setting.label for setting in climbing(task)]
    return naming(template, ["every setting"] if len(whose) == len(task.scored) > 1 else whose)


def other_units(tasks: Sequence[Task]) -> str:
    """Name the tasks on which the agent learns from other rewards than those of the return."""
    template = (
        "On {}, values and bias are in the clipped or scaled rewards that the agent learns from, "
        "and not in the units of the return."
    )
    return naming(template, [task.title for task in tasks if task.fact("left_out_of_return")])


def repeated_actions(tasks: Sequence[Task]) -> str:
    """Say what a step is on the tasks that hold each action for several of the simulator's."""
    by_repeat = grouped(tasks, lambda task: task.fact("action_repeat") or 1)
    clauses = [
        naming(f"{repeat} of the simulator's on {{}}", (task.title for task in own))
        for repeat, own in by_repeat.items()
        if repeat > 1
    ]
    return naming("Steps are the agent's: each is {}. Papers often count the simulator's.", clauses)


def own_k(settings: Sequence[Setting]) -> str:
    """Name the settings whose estimator chooses its K."""
    template = "The estimator of {} chooses its own K, so the K of a label is only its first."
    return naming(template, [setting.label for setting in settings if setting.fact("chooses_k")])


def across_tasks(tasks: Sequence[Task], names: Collection[str]) -> str:
    """Return all that a reader must know beside some metrics or scores on several tasks."""
    settings = settings_of(tasks)
    return sentences(
        *(f"On {t.title}, {failed}." for t in tasks if (failed := failures(t.settings))),
        unfinished(settings),
        changed_files(settings),
        withheld(settings, names),
    )


def beside_scores(settings: Sequence[Setting], quantities: Sequence[Quantity]) -> str:
    """Return all that a reader must know beside a figure of these settings' final scores."""
    samples = [sample for s in settings if (sample := s.sample(quantities[0].key))]
    unequal = (
        "Each mean is over all of a setting's seeds. Those differ here, so the verdict compares "
        "settings on the seeds that they share."
    )
    return sentences(
        "" if comparison.have_same_seeds(samples) else unequal,
        failures_left_out(settings),
        changed_files(settings),
        withheld(settings, [quantity.key for quantity in quantities]),
        entropy(settings) if START_BIAS in quantities else "",
    )


def run_warnings(settings: Sequence[Setting]) -> Iterator[str]:
    """Yield a sentence for each kind of warning that the runs gave, those that spoil figures first.

    Texts of one kind may differ in a step or a name, so the first stands for the others.
    """
    given = [(w, s.label, run.folder) for s in settings for run in s.runs for w in run.warnings]
    kinds = grouped(
        given, lambda g: (g[0].text if g[0].kind == "note" else g[0].kind, g[0].figures)
    )
    for kind in sorted(kinds, key=lambda kind: not kind[1]):
        warnings, labels, folders = zip(*kinds[kind], strict=True)
        whose = f"{counted(len(set(folders)), 'run')} of {naming('{}', labels)}"
        example = ", for example" if len({warning.text for warning in warnings}) > 1 else ""
        yield f"Warning from {whose}{example}: {warnings[0].text.rstrip('.')}."


def _how_it_failed(kind: str) -> str:
    return _HOW_IT_FAILED.get(kind, "failed with an error")


def _scored_runs(settings: Sequence[Setting]) -> list[LoadedRun]:
    return [result.run for setting in settings for result in setting.scored]
