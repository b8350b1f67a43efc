"""Giving tasks short names, for the report, `load_runs` and the dashboards.

A task is given here by its config values, under dotted keys such as "env.id".
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from acdq.report.groups import grouped
from acdq.report.load import labels
from acdq.report.text import printable, show, slug
from acdq.runs.folder import Data

_NO_CONTACTS = {  # as in env=ant
    "env.kwargs.include_cfrc_ext_in_observation": False,
    "env.kwargs.contact_cost_weight": 0,
}
_ATARI = {  # as in env=atari
    "env.kwargs.repeat_action_probability": 0.25,
    "env.kwargs.full_action_space": False,
    "env.max_episode_steps": 27_000,
}
_LONGEST_CHANGES = 32  # letters, beyond which a title says only that its task was modified


@dataclass(frozen=True, eq=False)
class TaskName:
    """What a task is called, and the keys of `env` that define it."""

    title: str = ""
    slug: str = ""  # in file names
    values: Data = field(default_factory=dict)


def name_tasks(runs: Sequence[tuple[Data, Data]]) -> list[TaskName]:
    """Return each run's TaskName. A run is given as its settings and the defaults they omit."""
    ids = [show(env_keys(settings)) for settings, _ in runs]
    by_id: dict[str, Data] = {}
    for which, (settings, omitted) in zip(ids, runs, strict=True):
        by_id.setdefault(which, env_keys(settings)).update(env_keys(omitted))
    names = dict(zip(by_id, _names(list(by_id.values())), strict=True))
    return [names[which] for which in ids]


def names_within_file(tasks: Sequence[Data]) -> list[str | None]:
    """Return, for each task, a name that distinguishes it from others of the same env file.

    That is its suite's name for it, or its id under env=gym. If another file was swept over ids,
    it is the shortest form that tells those apart. It is None where the file's own name will do.
    """
    files = grouped(tasks, lambda task: task["env.name"])
    short_ids = {name: _short_ids(of_file) for name, of_file in files.items()}
    return [
        task.get("env.task")
        or task.get("env.game")
        or short_ids[task["env.name"]].get(env_name(task))
        or (env_name(task) if task["env.name"] == "gym" else None)
        for task in tasks
    ]


def env_name(task: Data) -> str:
    """Return the environment's Gymnasium id, or its name if it has none."""
    return show(task.get("env.id") or task["env.name"])


def env_keys(values: Data) -> Data:
    """Return the values whose keys lie under `env`."""
    return {key: value for key, value in values.items() if key.startswith("env.")}


def is_unchanged(task: Data) -> bool:
    """Return whether a task has the arguments and time limit of Gymnasium's, or of `env=ant`."""
    return _changes(task) in ({}, _NO_CONTACTS)


def without_module(gym_id: str) -> str:
    """Return a Gymnasium id without the module that may precede it."""
    return gym_id.rpartition(":")[2]


def without_version(gym_id: str) -> str:
    """Return a Gymnasium id without an ending such as -v5."""
    return re.sub(r"(?i)[-_ ]v\d+$", "", gym_id)


def _names(tasks: Sequence[Data]) -> list[TaskName]:
    """Return a TaskName for each distinct task. A title is the environment plus what varies."""
    files = grouped(tasks, lambda task: task["env.name"])
    starts = dict(zip(map(id, tasks), map(_starts, tasks, names_within_file(tasks)), strict=True))

    def peers(task: Data, key: str) -> tuple[str, str]:
        """Compare a task's arguments within its env file only, as the name tells files apart."""
        return starts[id(task)][0], "" if key == "env.name" else task["env.name"]

    told = labels.tell_apart(tasks, [head for head, _ in starts.values()], peers)
    pairs = zip(starts.values(), told, strict=True)
    slugs = [slug(stem + title.removeprefix(head)) for (head, stem), title in pairs]
    titles, stems = [], []
    for task, title, own in zip(tasks, told, slugs, strict=True):
        # The slug "all" is reserved for figures of all tasks, such as return-all.
        is_taken = own == "all" or (slugs.count(own) > 1 and own != task["env.name"])
        stems.append(slug(f"{task['env.name']}-{own}") if is_taken else own)
        titles.append(_with_changes(title, task, files[task["env.name"]]))
    return list(map(TaskName, titles, labels.unique(stems, tasks, "-"), tasks))


def _starts(task: Data, name_within_file: str | None) -> tuple[str, str]:
    """Return the start of a task's title, and the start of its slug."""
    file = task["env.name"]
    if file == "gridworld" and (size := task.get("env.size")):
        return f"Grid world {size}×{size}", f"gridworld-{size}x{size}"
    if name_within_file:
        return without_module(name_within_file), without_module(name_within_file)
    return "One state" if file == "one_state" else without_module(env_name(task)), file


def _short_ids(of_one_file: Sequence[Data]) -> dict[str, str]:
    """Return a short form of each id if a file other than env=gym was swept over ids, else {}."""
    ids = set(map(env_name, of_one_file))
    if len(ids) < 2 or of_one_file[0]["env.name"] == "gym":
        return {}
    bare = {full: without_module(full).rpartition("/")[2] for full in ids}
    for short in {full: without_version(bare[full]) for full in ids}, bare:
        if len(set(short.values())) == len(ids):
            return short
    return {full: without_module(full) for full in ids}


def _with_changes(title: str, task: Data, of_its_file: Sequence[Data]) -> str:
    """Return the title plus the task's other changes from Gymnasium's, or "(modified)" if long.

    A value that an env file sets for all its ids doesn't count as a change.
    """
    changes = _changes(task)
    pairs = {key: labels.pair(key, task) for key in changes}
    unsaid = {key: text for key, text in pairs.items() if f" {text} " not in f"{title} "}
    if _short_ids(of_its_file):
        unsaid = {k: t for k, t in unsaid.items() if any(o.get(k) != task[k] for o in of_its_file)}
    if _NO_CONTACTS.items() <= changes.items() and _NO_CONTACTS.keys() <= unsaid.keys():
        unsaid = {key: text for key, text in unsaid.items() if key not in _NO_CONTACTS}
        title += " without contacts"
    rest = " ".join(unsaid.values())
    return printable(f"{title} {rest if len(rest) <= _LONGEST_CHANGES else '(modified)'}".strip())


def _changes(task: Data) -> Data:
    """Return the arguments and the time limit in which a task departs from its usual form."""
    usual = _ATARI if "env.game" in task else {}
    return {
        key: value
        for key, value in task.items()
        if key.startswith(("env.kwargs.", "env.max_episode_steps"))
        and value not in (None, usual.get(key))
    }
