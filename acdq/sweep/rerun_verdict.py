"""Comparing a run with its repetition, and listing what may explain a difference."""

from collections.abc import Iterator

from acdq.config import ARITHMETIC_KEYS
from acdq.runs.folder import Data, RunFolder
from acdq.runs.versions import differing_versions

# The warnings that mean a run may differ from an uninterrupted one with unchanged code.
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
    if differences := list(_differences(original, repeat)):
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
    """Return each logged value by (step, name), except those under time/, which never repeat."""
    return {
        (line["step"], name): value
        for line in folder.metrics()
        for name, value in line.items()
        if name != "step" and not name.startswith("time/")
    }


def _differences(original: RunFolder, repeat: RunFolder) -> Iterator[str]:
    """Yield a phrase for each recorded fact that may explain why the two runs' metrics differ."""
    before, now = original.read(), repeat.read()
    for name, digest in before.user_files.items():
        if digest not in now.user_files.values():  # a file that has moved may have another name
            yield f"the file {name} has changed, or was not used"
    if now.user_files and not before.user_files:
        yield f"the run has no record of {', '.join(now.user_files)}, which may have changed"
    theirs, ours = _circumstances(original), _circumstances(repeat)
    for name in differing_versions(theirs, ours):
        yield f"{name} was {theirs[name]}, and is {ours[name]}"
    for warning in before.warnings:
        if warning.kind in _UNREPEATABLE:
            yield f"the run has a warning: {warning.text}"


def _circumstances(folder: RunFolder) -> Data:
    """Return a run's versions, hardware, `device`, `threads` and `kernels`, by readable names."""
    record, config = folder.read(), folder.config()
    facts = record.versions | {key: config.get(key) for key in ARITHMETIC_KEYS}
    code, commit = facts.pop("code", None), facts.pop("git", None)
    return facts | {"the code": code, "acdq's commit": commit, "the CPU or GPU": record.hardware}
