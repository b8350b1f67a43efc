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
    """Return a paragraph: the verdict's claim, then `more` and the caveats on these settings.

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
    """Return a clause such as "5 of 10 runs of DDPG diverged", or "" if no run failed.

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
    """Return `claim` as a sentence, ending in "however, …" if any of the settings' runs failed."""
    failed = failures(settings)
    return f"{claim}; however, {failed}." if failed else f"{claim}."


def failures_left_out(settings: Sequence[Setting]) -> str:
    """Return a sentence counting the failed runs that the settings' scores leave out, or ""."""
    failed = failures(settings, with_later=False)
    return f"These figures leave out the failed runs: {failed}." if failed else ""


def unfinished(settings: Sequence[Setting]) -> str:
    """Return a sentence counting the runs that have no score but haven't failed, or ""."""
    runs = sum(each.status != "failed" for setting in settings for each in setting.left_out)
    return f"This leaves out {counted(runs, 'run')} without a final score." if runs else ""


def partly_measured(settings: Sequence[Setting], quantity: Quantity) -> str:
    """Return a sentence naming the settings where only some scored runs have `quantity`, or ""."""
    counts = [
        f"{have} of the {len(setting.scored)} scored runs of {setting.label}"
        for setting in settings
        if 0 < (have := len(setting.by_seed(quantity.key))) < len(setting.scored)
    ]
    return naming(f"The {quantity.noun} is known for only {{}}.", counts)


def no_iqm_interval(labels: Iterable[str]) -> str:
    """Return a sentence on why these settings' interquartile means lack an interval, or ""."""
    template = (
        "Where the IQM of {} has no interval, the runs that it keeps are too few or too alike to "
        "show the spread between seeds."
    )
    return naming(template, labels)


def changed_files(settings: Sequence[Setting]) -> str:
    """Return a caution naming the user's files that changed between the settings' runs, or ""."""
    runs = _scored_runs(settings)
    files = differing_files(run.user_files for run in runs) + released.changed_files(runs)
    return naming("Caution: {} changed between these runs, so they aren't comparable.", files, None)


def unchecked_files(settings: Sequence[Setting]) -> str:
    """Return a sentence naming the user's files that older runs kept no record of, or ""."""
    template = (
        "Some of these runs come from an older acdq, which kept no record of your files, so a "
        "change in {} would not show."
    )
    return naming(template, released.unchecked_files(_scored_runs(settings)), None, joint="or")


def withheld(settings: Sequence[Setting], names: Collection[str]) -> str:
    """Return a sentence naming the settings whose warnings hide a metric in `names`, or ""."""
    labels = [setting.label for setting in settings if setting.spoiled.intersection(names)]
    return naming("What the runs' warnings spoil is withheld, for {}.", labels)


def not_ranked(settings: Sequence[Setting], quantity: Quantity) -> str:
    """Return a sentence naming the settings whose warnings make `quantity` unreliable, or ""."""
    template = f"The {quantity.noun} of {{}} is not ranked, because the runs' warnings spoil it."
    return naming(template, [s.label for s in settings if quantity.key in s.spoiled])


def entropy(settings: Iterable[Setting]) -> str:
    """Return a sentence naming the algorithms whose values include an entropy bonus, or ""."""
    template = (
        "The value of the start state includes an entropy bonus for {}, so that bias isn't "
        "comparable with the others'."
    )
    soft = [setting.method.head for setting in settings if setting.fact("values_include_entropy")]
    return naming(template, soft, most=None)


def still_climbing(task: Task) -> str:
    """Return a caution naming the settings whose estimates have not yet converged, or ""."""
    template = (
        "Caution: the value estimates of {} are still climbing from their start at zero towards "
        "the true value. That bias may only show that learning is unfinished, so it is not ranked. "
        "A longer run would tell."
    )
    whose = [setting.label for setting in climbing(task)]
    return naming(template, ["every setting"] if len(whose) == len(task.scored) > 1 else whose)


def other_units(tasks: Sequence[Task]) -> str:
    """Return a sentence naming the tasks whose training rewards are clipped or scaled, or ""."""
    template = (
        "On {}, values and bias are in the clipped or scaled rewards that the agent learns from, "
        "and not in the units of the return."
    )
    return naming(template, [task.title for task in tasks if task.fact("left_out_of_return")])


def repeated_actions(tasks: Sequence[Task]) -> str:
    """Return a sentence giving the action repeat of the tasks that have one, or ""."""
    by_repeat = grouped(tasks, lambda task: task.fact("action_repeat") or 1)
    clauses = [
        naming(f"{repeat} of the simulator's on {{}}", (task.title for task in own))
        for repeat, own in by_repeat.items()
        if repeat > 1
    ]
    return naming("Steps are the agent's: each is {}. Papers often count the simulator's.", clauses)


def own_k(settings: Sequence[Setting]) -> str:
    """Return a sentence naming the settings whose estimator chooses its own K, or ""."""
    template = "The estimator of {} chooses its own K, so the K of a label is only its first."
    return naming(template, [setting.label for setting in settings if setting.fact("chooses_k")])


def across_tasks(tasks: Sequence[Task], names: Collection[str]) -> str:
    """Return the caveats for the metrics or scores `names` on several tasks, as one text or ""."""
    settings = settings_of(tasks)
    return sentences(
        *(f"On {t.title}, {failed}." for t in tasks if (failed := failures(t.settings))),
        unfinished(settings),
        changed_files(settings),
        withheld(settings, names),
    )


def beside_scores(settings: Sequence[Setting], quantities: Sequence[Quantity]) -> str:
    """Return the caveats for a figure of these settings' final scores, as one text or ""."""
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
    """Yield a sentence per kind of run warning, starting with those that invalidate metrics.

    Texts of one kind may differ in a step or a name, so only the first is quoted.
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
