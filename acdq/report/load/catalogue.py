"""Splitting each run's settings into a task (the environment) and a method (everything else).

A method has one name and colour on all tasks. The catalogue is made from every run in the folder,
so that no filter changes them. Its tables have a row for each run and a column for each key.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from acdq.report.groups import grouped
from acdq.report.load import labels
from acdq.report.load.records import LoadedRun
from acdq.report.load.task_names import env_name
from acdq.report.text import show
from acdq.runs.folder import Data, RunFolder
from acdq.runs.released import known_ignored
from acdq.runs.setting import digest, setting_id

# The keys whose default depends on the environment.
SET_BY_ENV = ("algo.candidate_noise", "algo.target_entropy", "estimator.beta")
_KIND = ["algo.name", "estimator.name"]


@dataclass(eq=False)
class Method:
    """An algorithm with all its settings, but without a task."""

    values: Data  # by dotted key
    unnamed: frozenset[str]  # the keys that it ignores, and that no label needs
    head: str  # the start of its label, such as "AC-TD3"
    pairs: dict[str, str]  # the rest of its label by key, such as "K=32"
    label: str
    place: int  # its position in legends and tables
    colour: str = "black"  # until `palette.paint` sets it
    hue: str = "black"  # the colour of its algorithm as a whole
    marker: int = 0  # the index of the marker or hatch that sets it apart within its colour

    @property
    def kind(self) -> tuple[str, str]:
        """The names of the method's algorithm and of its estimator."""
        return self.values["algo.name"], self.values["estimator.name"]

    def label_without(self, key: str | None) -> str:
        """Return the method's unstyled label without the part for `key`, such as "K=32"."""
        return " ".join([self.head, *(pair for k, pair in self.pairs.items() if k != key)])


def catalogue(runs: Sequence[LoadedRun]) -> pd.DataFrame:
    """Return a table with a row for each of one family's runs.

    The columns are `run`, `task`, `ignored`, `method` and `usual`. `usual` has the task's majority
    value of each shared key, such as `steps`. A label shows such a key only where it differs.
    """
    table = pd.DataFrame({"run": pd.Series(runs), "task": [run.task for run in runs]})
    settings, table["ignored"] = _used_settings(runs)

    # A method is what remains of a run's settings without `env` and its task's usual values.
    shared = settings[list(filter(is_shared, settings.columns))]
    usual = shared.groupby(table["task"], sort=False).transform(_majority)
    own = settings.drop(columns=settings.filter(regex=r"^env\.").columns)
    own = own.mask(own == usual.reindex(columns=own.columns))
    own = _with_values_by_env(own, pd.Series([env_name(run.settings) for run in runs]))
    ids = own.groupby(list(own.columns), dropna=False).ngroup()

    # run.json omits a newer key at its default. Fill that in where the algorithm varies the key.
    peers_have = own.notna().groupby([own[key] for key in _KIND]).transform("any")
    omitted = _as_json(run.omitted for run in runs).reindex(columns=own.columns)
    own = own.mask(own.isna() & peers_have, omitted.drop(columns=shared.columns))

    ignored = table["ignored"].groupby(ids).agg(lambda keys: frozenset.intersection(*keys))
    methods = _named_methods(_from_json(own.groupby(ids).last()), list(ignored))
    return table.assign(method=[methods[each] for each in ids], usual=_from_json(usual))


def is_shared(key: str) -> bool:
    """Return whether a key is one that all algorithms and tasks have, such as `steps`."""
    return key.split(".")[0] not in ("algo", "estimator", "k", "env")


def as_if_ending_at(runs: Sequence[LoadedRun], step: int) -> list[LoadedRun]:
    """Return copies of the runs with `steps` set to `step`, so that their lengths don't matter.

    Some runs depend on their planned length, as under a falling learning rate. These keep that
    length as the key `planned_steps`, so that they stay apart.
    """
    follows_length = {digest(run.settings | {"steps": step}) for run in runs if run.cannot_grow}
    changed = []
    for run in runs:
        settings = run.settings | {"steps": step}
        if digest(settings) in follows_length:
            settings["planned_steps"] = run.steps
        # A replay buffer that a shorter run never fills may well be full by `step`.
        ignored = run.ignored if run.steps >= step else []
        changed.append(run.model_copy(update={"settings": settings, "ignored": ignored}))
    return changed


def _used_settings(runs: Sequence[LoadedRun]) -> tuple[pd.DataFrame, list[frozenset[str]]]:
    """Return the table of the runs' settings, and the keys that each run ignores.

    Runs that differ only in ignored keys get the same row. A key that every run of an algorithm
    ignores is left empty, so that it splits no method.
    """
    ignored_by = known_ignored((run.settings, run.ignored) for run in runs)
    chosen: dict[RunFolder, tuple[Data, frozenset[str]]] = {}
    for seeds in grouped(runs, lambda r: setting_id(r.settings, ignored_by(r.settings))).values():
        first = min((run.settings for run in seeds), key=labels.settings_order)
        chosen |= dict.fromkeys(
            (run.folder for run in seeds), (labels.with_own_name(first), ignored_by(first))
        )
    rows, ignored = zip(*(chosen[run.folder] for run in runs), strict=True)
    settings = _as_json(rows)
    is_ignored = pd.DataFrame({key: [key in keys for keys in ignored] for key in settings})
    is_used = (settings.notna() & ~is_ignored).groupby(settings["algo.name"]).transform("any")
    return settings.where(is_used), list(ignored)


def _majority(values: pd.Series) -> str | None:
    """Return the value that over half of the runs share.

    Return None if there is no such value, or if any run lacks a value.
    """
    counts = values.value_counts()
    return counts.idxmax() if values.notna().all() and 2 * counts.max() > len(values) else None


def _with_values_by_env(own: pd.DataFrame, envs: pd.Series) -> pd.DataFrame:
    """Replace each value that merely follows the environment by a mapping from environments.

    Such a key has one value on each environment, but not the same on all. With the
    mapping in its place, the runs on all those environments count as one method.
    """
    own = own.copy()
    for key in own.columns.intersection(SET_BY_ENV):
        for _, values in own[key].fillna("null").groupby([own[name] for name in _KIND]):
            by_env = values.groupby(envs)
            if values.nunique() > 1 and by_env.nunique().max() == 1:
                texts = {env: show(json.loads(text)) for env, text in by_env.first().items()}
                own.loc[values.index, key] = json.dumps(texts)
    return own


def _named_methods(settings: Sequence[Data], ignored: Sequence[frozenset[str]]) -> list[Method]:
    """Return a labelled method for each of the `settings`, given the keys that each ignores."""

    def unnamed(ours: Data, idle: frozenset[str]) -> frozenset[str]:
        """Return the ignored keys that every method with the same used values ignores too."""
        used = {key: value for key, value in ours.items() if key not in idle}
        others = zip(settings, ignored, strict=True)
        return idle.intersection(
            *(keys for theirs, keys in others if used.items() <= theirs.items())
        )

    hidden = list(map(unnamed, settings, ignored))
    names = labels.method_names(settings, hidden)
    methods = [Method(settings[n], hidden[n], *names[n], place=0) for n in range(len(settings))]
    for place, method in enumerate(sorted(methods, key=lambda m: labels.method_order(m.values))):
        method.place = place
    return methods


def _as_json(rows: Iterable[Data]) -> pd.DataFrame:
    """Return a table whose cells are JSON texts, so that pandas can group by lists too."""
    texts = [{key: json.dumps(value, sort_keys=True) for key, value in row.items()} for row in rows]
    return pd.DataFrame(texts, dtype=object)


def _from_json(table: pd.DataFrame) -> list[Data]:
    rows = table.to_dict("index").values()
    return [{str(k): json.loads(text) for k, text in row.items() if pd.notna(text)} for row in rows]
