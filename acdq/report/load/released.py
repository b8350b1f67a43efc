"""Making up for what the runs of earlier releases did not record.

acdq 0.1 and 0.2 recorded no `user_files`, only one digest of their own source together with the
modules that a run's config names: `code` under `versions` in run.json.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from acdq.errors import AcdqError
from acdq.report.groups import grouped
from acdq.report.text import listed
from acdq.runs.folder import Data
from acdq.runs.warnings import RunWarning

if TYPE_CHECKING:
    from acdq.report.load.records import LoadedRun

# What the built-in agents of acdq 0.1 to 0.3 would have declared.
_FACTS: dict[str, Data] = {
    "actor_critic": {"unselected_k": 1},
    "sac": {"unselected_k": 1, "values_include_entropy": True},
    "deep_q": {"unselected_k": "all"},
}
_LIFTS_AT_SYNC = RunWarning(
    "lifts_at_sync",
    "acdq 0.2 may have measured the lifts just after a target sync, when they are always 0",
    ("eval/target_lift", "eval/candidate_lift", "eval/clip_rate"),
)
# The keys whose values may be of the form module:name.
_NAMING_MODULES = ("env.id", "algo.network", "algo.actor_network", "algo.critic_network")


def complete(run: LoadedRun, record: Data) -> None:
    """Add to an older run the facts and the warnings that the current acdq would have recorded."""
    run.facts = _FACTS.get(str(run.settings.get("algo.agent")), {}) | run.facts
    is_of_0_2 = "ignored" in record and "warnings" not in record
    has_copies = run.settings.get("algo.functions") == "online_and_snapshots"
    if is_of_0_2 and has_copies and "algo.functions" not in run.ignored:
        run.warnings.append(_LIFTS_AT_SYNC)


def asked_for_success(run: LoadedRun) -> bool:
    """Return whether the run's version of acdq logs `eval/success`, which 0.1 did not."""
    return not str(run.versions.get("acdq")).startswith("0.1.")


def changed_files(runs: Sequence[LoadedRun]) -> list[str]:
    """Return the user's files that changed between older runs, which don't list their files.

    Where the digests show only that one of several files changed, the entry is "a.py or b.py".
    """
    return [
        listed(files, "or")
        for members in grouped(runs, lambda run: run.release).values()
        for files, digests in digests_by_files(members).items()
        if files and len(digests) > 1
    ]


def unchecked_files(runs: Sequence[LoadedRun]) -> list[str]:
    """Return the user's files that can't be checked for changes, as acdq's version changed too."""
    older = [run for run in runs if "user_files" not in run.model_fields_set]
    if len(older) == len(runs) and len({run.release for run in runs}) < 2:
        return []
    return sorted({file for run in _distinct(older) for file in _named_files(run)})


def digests_by_files(runs: Sequence[LoadedRun]) -> dict[tuple[str, ...], set[str]]:
    """Return older runs' code digests by the user's files hashed into them, or {} if all agree."""
    runs = [run for run in runs if run.versions.get("code") and not run.user_files]
    if len({run.code for run in runs}) < 2:
        return {}
    by_files = grouped(_distinct(runs), _named_files)
    return {files: {run.code for run in members} for files, members in by_files.items()}


def _distinct(runs: Sequence[LoadedRun]) -> list[LoadedRun]:
    """Return one run for each setting and digest, since config.yaml is slow to read."""
    return [first for first, *_ in grouped(runs, lambda run: (run.group, run.code)).values()]


def _named_files(run: LoadedRun) -> tuple[str, ...]:
    """Return the files of the modules that a run's config names."""
    modules = {str(run.settings.get(key)).rpartition(":")[0] for key in _NAMING_MODULES}
    for wrapper in run.settings.get("env.wrappers") or ():
        names = wrapper if isinstance(wrapper, dict) else [wrapper]
        modules |= {str(name).rpartition(".")[0] for name in names}
    with suppress(AcdqError):
        sections = [each for each in run.folder.config().values() if isinstance(each, dict)]
        modules |= {str(section.get("plugin") or "") for section in sections}
    return tuple(sorted(f"{name.replace('.', '/')}.py" for name in modules - {""}))
