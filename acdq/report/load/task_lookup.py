"""Finding the task that a name means in a file of `--reference` or `--scale`."""

from collections.abc import Iterable

from acdq.errors import AcdqError
from acdq.report.load.scores import SCORING
from acdq.report.load.study import Study, Task
from acdq.report.load.task_names import (
    env_keys,
    env_name,
    is_unchanged,
    without_module,
    without_version,
)
from acdq.report.text import folded, listed, plain, show


def tasks_named(study: Study, name: str) -> list[Task]:
    """Return the tasks that match a name in a user's file, or [] if none do or it is ambiguous.

    A task matches its title. An unmodified Gymnasium task also matches its name and its id.
    """
    tasks = _tasks_with_curves(study)
    if titled := [task for task in tasks if plain(name) in _own_names(task)]:
        return titled
    found = [task for task in tasks if is_version_of(name, task)]
    found = [task for task in found if plain(without_module(name)) == plain(_id(task))] or found
    found = [task for task in found if not task.values.get("env.wrappers")] or found
    return found if len(set(map(_all_but_version, found))) == 1 else []


def find_tasks(
    study: Study, names: Iterable[str], subject: str, notes: list[str]
) -> dict[str, list[Task]]:
    """Return the tasks that match each name in a file. Raise if no name matches a task.

    The unmatched names get a note, which starts with `subject`, as in "a.csv has curves".
    """
    named = {name: tasks_named(study, name) for name in names}
    if unused := sorted(name for name, tasks in named.items() if not tasks):
        titles = list(dict.fromkeys(task.title for task in _tasks_with_curves(study)))
        message = (
            f"{subject} for {listed(unused, most=12)}, on which there are no runs. To use one for "
            f"a task of these runs, name it as it is here: {listed(titles or ['none'])}."
        )
        if len(unused) == len(named):
            raise AcdqError(message)
        notes.append(message)
    return named


def is_version_of(name: str, task: Task) -> bool:
    """Return whether `name` names the task's environment in any version, and it is unmodified.

    An id must have the same namespace: Breakout-v4 and ALE/Breakout-v5 are not MinAtar's game.
    """
    theirs, ours = folded(without_version(without_module(name))), without_version(_id(task))
    is_bare = theirs == folded(name) and "/" not in name
    bare_names = map(plain, (task.values["env.name"], ours.rpartition("/")[2]))
    is_same = plain(theirs) == plain(ours) or (is_bare and plain(name) in bare_names)
    return is_same and is_unchanged(task.values)


def _tasks_with_curves(study: Study) -> list[Task]:
    return [task for task in study.all_tasks if SCORING[task.family].at_step]


def _own_names(task: Task) -> set[str]:
    """Return the names that mean this very task, and not its environment in general."""
    general = {plain(task.values["env.name"]), plain(_id(task))}
    return {plain(task.title)} | ({plain(task.slug)} - general)


def _all_but_version(task: Task) -> str:
    """Return a text that two tasks share if they differ in no more than their version."""
    versionless = {"env.name": "", "env.id": folded(without_version(_id(task)))}
    return show(env_keys(task.values) | versionless)


def _id(task: Task) -> str:
    return without_module(env_name(task.values))
