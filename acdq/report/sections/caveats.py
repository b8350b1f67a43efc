"""What a conclusion must own up to: failed runs, changed files and the runs' warnings."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

from acdq.report.load import code
from acdq.report.load.records import LoadedRun
from acdq.report.load.study import Setting
from acdq.report.text import counted, listed
from acdq.runs.warnings import RunWarning

_HOW_IT_FAILED = {
    "diverged": "diverged",
    "out_of_memory": "ran out of memory",
    "disk_full": "ran out of disk space",
    "killed": "got killed",
}
_MOST_NAMED = 4


def failures(settings: Sequence[Setting], with_later: bool = True) -> str:
    """Return a clause such as "5 of 10 runs of DDPG diverged", or "" if no run failed.

    The runs of one method on several tasks are counted together. `with_later` includes the runs
    that have a score at the step of `--at`, and failed after it.
    """
    runs: Counter[str] = Counter()
    kinds: dict[str, Counter[str]] = defaultdict(Counter)
    for setting in settings:
        runs[setting.label] += len(setting.results) + len(setting.left_out)
        runs[setting.label] += len(setting.of_other_status)
        kinds[setting.label].update(map(_how_it_failed, setting.failures))
        later = (result.run.failure for result in setting.results if with_later)
        kinds[setting.label].update(f"{_how_it_failed(kind)} later" for kind in later if kind)
    clauses = [
        f"{count:,} of {counted(runs[label], 'run')} of {label} {how}"
        for label, counts in kinds.items()
        for how, count in counts.most_common()
    ]
    return listed(clauses) if clauses else ""


def with_failures(claim: str, settings: Sequence[Setting]) -> str:
    """Finish a sentence about these settings with the count of their failed runs."""
    failed = failures(settings)
    return f"{claim}; however, {failed}." if failed else f"{claim}."


def failures_left_out(settings: Sequence[Setting]) -> str:
    """Return a sentence to go beside these settings' scores if any run failed, or else ""."""
    failed = failures(settings, with_later=False)
    return f"These figures leave out the failed runs: {failed}." if failed else ""


def partly_measured(settings: Sequence[Setting], key: str, noun: str) -> str:
    """Return a sentence on the settings in which only some scored runs have a score, or ""."""
    counts = [
        f"{have} of the {len(setting.results)} scored runs of {setting.label}"
        for setting in settings
        if 0 < (have := len(setting.by_seed(key))) < len(setting.results)
    ]
    return f"The {noun} is known for only {listed(counts, most=_MOST_NAMED)}." if counts else ""


def unfinished(settings: Sequence[Setting]) -> str:
    """Return a sentence on the runs that have no score although they haven't failed, or ""."""
    runs = sum(not each.failure for setting in settings for each in setting.left_out)
    return f"This leaves out {counted(runs, 'run')} without a final score." if runs else ""


def changed_files(settings: Sequence[Setting]) -> str:
    """Return a sentence that names the user's files that changed between these runs, or ""."""
    if not (files := code.changed_between(_scored_runs(settings))):
        return ""
    return f"Caution: {listed(files)} changed between these runs, so they aren't comparable."


def unchecked_files(settings: Sequence[Setting]) -> str:
    """Return a sentence on the user's files that older runs can't vouch for, or ""."""
    if not (files := code.unchecked_files(_scored_runs(settings))):
        return ""
    return (
        "Some of these runs come from an older acdq, which kept no record of your files, so a "
        f"change in {listed(files, 'or')} would not show."
    )


def withheld(settings: Sequence[Setting], names: Collection[str]) -> str:
    """Return a sentence for a figure or table of these metrics or scores, if any is withheld."""
    labels = list(dict.fromkeys(s.label for s in settings if s.spoiled.intersection(names)))
    if not labels:
        return ""
    return f"What the runs' warnings spoil is withheld, for {listed(labels, most=_MOST_NAMED)}."


def run_warnings(settings: Sequence[Setting]) -> Iterator[str]:
    """Yield a sentence for each kind of warning that the runs gave, those that spoil figures first.

    Texts of one kind may differ in a step or a name, so the first stands for the others.
    """
    given: dict[tuple[str, ...], list[tuple[str, LoadedRun, RunWarning]]] = defaultdict(list)
    for setting in settings:
        for run in setting.runs:
            for warning in run.warnings:
                kind = warning.text if warning.kind == "note" else warning.kind
                given[kind, *warning.figures].append((setting.label, run, warning))
    for alike in sorted(given.values(), key=lambda alike: not alike[0][2].figures):
        labels, runs, warnings = zip(*alike, strict=True)
        count = counted(len({run.folder for run in runs}), "run")
        whose = listed(list(dict.fromkeys(labels)), most=_MOST_NAMED)
        example = ", for example" if len({warning.text for warning in warnings}) > 1 else ""
        yield f"Warning from {count} of {whose}{example}: {warnings[0].text.rstrip('.')}."


def _how_it_failed(kind: str) -> str:
    return _HOW_IT_FAILED.get(kind, "failed with an error")


def _scored_runs(settings: Sequence[Setting]) -> list[LoadedRun]:
    return [result.run for setting in settings for result in setting.results]
