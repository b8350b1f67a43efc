"""Whether some runs were made with the same code: the user's files, and acdq itself.

acdq 0.1 and 0.2 recorded no `user_files`, only one digest of their own source together with the
modules that a run's config names: `code` under `versions` in run.json.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from acdq.errors import AcdqError
from acdq.report.load.records import LoadedRun
from acdq.report.text import listed, show
from acdq.runs.user_files import differing_files

# The keys whose values may be of the form module:name.
_NAMING_MODULES = ("env.id", "algo.network", "algo.actor_network", "algo.critic_network")


def changed_between(runs: Sequence[LoadedRun]) -> list[str]:
    """Return the names of the user's files that were not the same in all these runs.

    Where older runs show only that one of several files changed, a name is "a.py or b.py".
    """
    changed = differing_files(run.user_files for run in runs)
    by_release = defaultdict(list)
    for run in runs:
        if not run.user_files:
            by_release[_release(run)].append(run)
    for members in by_release.values():
        for files, digests in _digests_by_files(members).items():
            if files and len(digests) > 1:
                changed.append(listed(files, "or"))
    return list(dict.fromkeys(changed))


def unchecked_files(runs: Sequence[LoadedRun]) -> list[str]:
    """Return the user's files in which an upgrade of acdq could hide a change, in older runs."""
    older = [run for run in runs if "user_files" not in run.model_fields_set]
    if len(older) == len(runs) and len(set(map(_release, runs))) < 2:
        return []
    return sorted({file for files in _named_files(older) for file in files})


def versions_of_acdq(runs: Sequence[LoadedRun]) -> int:
    """Return how many versions of acdq made these runs, at the least."""
    stock = _digests_by_files([run for run in runs if not run.user_files]).get((), set())
    digests = defaultdict(set)  # among runs whose own files are the same, only acdq can differ
    for run in runs:
        if run.user_files:
            digests[show(run.user_files)].add(show(run.versions.get("code")))
    return max(len(set(map(_release, runs))), len(stock), *map(len, digests.values()))


def _release(run: LoadedRun) -> str:
    return show([run.versions.get("acdq"), run.versions.get("git")])


def _digests_by_files(runs: Sequence[LoadedRun]) -> dict[tuple[str, ...], set[str]]:
    """Return the runs' digests of code, by the user's files that went into them."""
    runs = [run for run in runs if run.versions.get("code")]
    if len({show(run.versions["code"]) for run in runs}) < 2:
        return {}
    digests = defaultdict(set)
    for run, files in zip(runs, _named_files(runs), strict=True):
        digests[files].add(show(run.versions["code"]))
    return digests


def _named_files(runs: Sequence[LoadedRun]) -> list[tuple[str, ...]]:
    """Return the files of the modules that each run's config names."""
    known: dict[str, tuple[str, ...]] = {}
    keys = [show([run.group, run.versions.get("code")]) for run in runs]
    for key, run in zip(keys, runs, strict=True):
        if key not in known:  # config.yaml is slow to read, and the same for every seed
            known[key] = tuple(sorted(f"{name.replace('.', '/')}.py" for name in _modules(run)))
    return [known[key] for key in keys]


def _modules(run: LoadedRun) -> set[str]:
    modules = {str(run.settings.get(key)).rpartition(":")[0] for key in _NAMING_MODULES}
    for wrapper in run.settings.get("env.wrappers") or ():
        names = wrapper if isinstance(wrapper, dict) else [wrapper]
        modules |= {str(name).rpartition(".")[0] for name in names}
    with suppress(AcdqError):
        sections = [each for each in run.folder.config().values() if isinstance(each, dict)]
        modules |= {str(section.get("plugin") or "") for section in sections}
    return modules - {""}
