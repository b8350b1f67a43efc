"""Comparing a run with its repetition, and listing what may explain a difference."""

from collections.abc import Iterator

from acdq.config import ARITHMETIC_KEYS
from acdq.runs.folder import Data, RunFolder
from acdq.runs.record import Record
from acdq.runs.user_files import differing_files
from acdq.runs.versions import differing_versions

# The warnings that say a run is not what one attempt with one program would have given.
_UNREPEATABLE = ("inexact_resume", "mixed_versions", "mixed_arithmetic", "changed_files")


def print_verdict(original: RunFolder, repeat: RunFolder) -> bool:
    """Print whether the two runs logged the same metrics, and return that."""
    before, now = original.read(), repeat.read()
    fails_alike = now.status == before.status == "failed" and now.error == before.error
    if now.status != "finished" and not fails_alike:
        print(f"The rerun did not finish: {now.error or now.status}\n  log: {repeat.log_file}")
        if now.status != "failed":
            print("The same command resumes it.")
            return False
    theirs, ours = _values(original), _values(repeat)
    # Another release may log other metrics, and only those that both have can be compared.
    shared = {name for _, name in theirs} & {name for _, name in ours}
    compared = [place for place in theirs if place[1] in shared]
    unequal = [place for place in compared if theirs[place] != ours.get(place)]
    matched = bool(compared) and not unequal and (now.status == "finished" or fails_alike)

    if matched:
        print(f"The metrics matched exactly: {len(compared)} values, to step {compared[-1][0]}.")
    elif unequal:
        step, name = unequal[0]
        print(
            f"The metrics differ in {len(unequal)} of {len(compared)} values. The first is {name} "
            f"at step {step}: it was {theirs[step, name]}, and is now {ours.get((step, name))}."
        )
    if missing := sorted({name for _, name in theirs} - shared):
        print(f"Not compared, since the rerun has not logged them: {', '.join(missing)}.")
    if differences := [*_differences(before, now), *_config_differences(original, repeat)]:
        print("What differs, to no effect:" if matched else "What differs:")
        print(*(f"  {line}" for line in differences), sep="\n")
    elif not matched:
        print(
            "The CPU, the versions and the recorded files are the same. The code may draw numbers "
            "that no seed controls, or read a file or variable that the settings don't name."
        )
    print(f"The rerun is in {repeat.path}")
    return matched


def _values(folder: RunFolder) -> dict[tuple[int, str], Data]:
    """Return each logged value by its step and name. Those under time/ never repeat."""
    return {
        (line["step"], name): value
        for line in folder.metrics()
        for name, value in line.items()
        if name != "step" and not name.startswith("time/")
    }


def _differences(before: Record, now: Record) -> Iterator[str]:
    for name in differing_files([before.user_files, now.user_files]):
        yield f"the file {name} has changed"
    digests_now = set(now.user_files.values())  # a file that has moved may have another name
    for name, digest in before.user_files.items():
        if name not in now.user_files and digest not in digests_now:
            yield f"the file {name} has changed, or was not used"
    if now.user_files and not before.user_files:
        yield f"the run has no record of {', '.join(now.user_files)}, which may have changed"
    if before.hardware != now.hardware:
        yield f"the CPU or GPU was {before.hardware}, and is {now.hardware}"
    for name in differing_versions(before.versions, now.versions):
        if name == "code":
            yield f"the code was {_code(before)}, and is {_code(now)}"
        else:
            yield f"{name} was {before.versions.get(name)}, and is {now.versions[name]}"
    for warning in before.warnings:
        if warning.kind in _UNREPEATABLE:
            yield f"the run has a warning: {warning.text}"


def _code(record: Record) -> str:
    commit = record.versions.get("git")
    return f"{record.versions.get('code')}" + (f" (acdq's commit {commit})" if commit else "")


def _config_differences(original: RunFolder, repeat: RunFolder) -> Iterator[str]:
    before, now = original.config(), repeat.config()
    for key in ARITHMETIC_KEYS:
        if before.get(key) != now.get(key):
            yield f"{key} was {before.get(key)}, and is {now.get(key)}"
