"""From overrides to the list of runs.

Hydra composes once for each combination of config groups. That takes a tenth of a second, too long
to repeat for thousands of runs, so the other overrides are applied to its result.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, is_dataclass
from itertools import product
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from acdq import registry
from acdq.compose import presets
from acdq.compose.assign import assign
from acdq.compose.composition import split, unused_keys
from acdq.compose.overrides import MAX_RUNS, Axis, read_axis, too_many
from acdq.compose.presets import Composer
from acdq.compose.resolve import ConfigTemplate, Resolver, known_early, variables_of
from acdq.compose.sources import hides_built_in
from acdq.compose.variables import (
    callbacks_with_references,
    notes_on_stored_values,
    with_references,
)
from acdq.config import ARITHMETIC_KEYS, LAUNCH_KEYS, Config, added_keys
from acdq.errors import AcdqError
from acdq.runs.folder import Data
from acdq.runs.variables import extra_variables
from acdq.schema import flat, whole_number
from acdq.sweep.unused_overrides import keys_without_effect, no_such_key, refuse_undeclared_field

Choice = tuple[Axis, str, Any]  # an axis, with one of its values as typed and as parsed
_RECENT_TEMPLATES = 64


@dataclass(frozen=True)
class RunSpec:
    """One run of a sweep, before it has a folder."""

    config: Config
    data: Data  # the resolved config


@dataclass
class Sweep:
    """The runs that a command asks for, and the notes to print about them."""

    multirun: bool
    hydra: DictConfig  # the config with Hydra's own section, which names the launcher
    runs: dict[str, RunSpec] = field(default_factory=dict)  # by folder name, so each comes once
    notes: list[str] = field(default_factory=list)
    _outcomes: dict[str, RunSpec] = field(default_factory=dict)

    def add(self, run: RunSpec) -> None:
        """Add a run, unless it would give the same numbers as an earlier one."""
        twin = self._outcomes.setdefault(run.config.outcome, run)
        self.runs.setdefault(twin.config.name, twin)
        first = next(iter(self.runs.values()))
        for other, keys in (first, (*LAUNCH_KEYS, "accept_changes")), (twin, ARITHMETIC_KEYS):
            for key in keys:
                if other.data.get(key) != run.data.get(key):
                    raise AcdqError(
                        f"{key} can't be swept. Launch each value apart, into an out= of its own."
                    )
        ours, theirs = run.config.settings, twin.config.settings
        for key in (key for key in ours | theirs if ours.get(key) != theirs.get(key)):
            self.note(f"{key} has no effect on some runs, so these are run only once.")
        for name in run.config.hidden_names:
            self.note(f"{name} is your own, which hides the built-in one.")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


class _Expansion:
    """Adds the runs of one composed config after another to a sweep."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.fits: dict[str, set[bool]] = defaultdict(set)  # for each key, whether runs have had it
        self._resolver = Resolver()
        self._recent: dict[str, ConfigTemplate] = {}

    def add(self, base: Data, own: Data, axes: list[Axis]) -> None:
        """Add a run for each combination of `axes`. `own` is Hydra's section of the config."""
        self._recent.clear()  # a template also holds parts of `own`
        templates: dict[tuple[str, ...], tuple[Data, ConfigTemplate]] = {}
        # The seed varies fastest, unless the runs can see their numbers in Hydra's order.
        for choices in _combinations(axes if _has_job_section(own) else sorted(axes, key=_is_seed)):
            typed = {axis.key: f"{axis.prefix}{axis.key}={text}" for axis, text, _ in choices}
            early = known_early(own, [*own["overrides"]["task"], *(typed[a.key] for a in axes)])
            seed = {axis.key: value for axis, _, value in choices if _is_seed(axis)}
            others = [choice for choice in choices if not _is_seed(choice[0])]
            texts = tuple(text for _, text, _ in others)
            if texts not in templates:  # seeds that follow each other share one
                templates = {texts: self._template(base, own, early, others, seed)}
            data, template = templates[texts]
            self._add_run(data | seed, template, own, early)

    def _template(
        self, base: Data, own: Data, early: Data, choices: list[Choice], seed: Data
    ) -> tuple[Data, ConfigTemplate]:
        """Return the config with these values set, as plain data and ready to be resolved."""
        data = copy.deepcopy(base) | seed
        lacking = [(axis, value) for axis, _, value in choices if not assign(data, axis, value)]
        if lacking:
            with extra_variables(self._resolver.variables(data, early, own)):
                resolved = self._template_of(data, early).resolve(data, early)
                config = Config.parse(registry.with_provided_plugins(resolved))
            lacking = [pair for pair in lacking if not _assign_added_key(data, config, *pair)]
        for axis, _, _ in choices:
            self.fits[axis.key].add(all(axis is not other for other, _ in lacking))
        if steps := whole_number(data.get("steps")):  # for the values that are computed from it
            data["steps"] = steps
        for note in notes_on_stored_values(data, variables_of(own)):
            self.sweep.note(note)
        return data, self._template_of(data, early)

    def _template_of(self, data: Data, early: Data) -> ConfigTemplate:
        """Return a template of `data`. A swept key that a config lacks makes the same one recur."""
        key = repr(data)
        if key not in self._recent:
            if len(self._recent) == _RECENT_TEMPLATES:
                self._recent.clear()
            self._recent[key] = ConfigTemplate(data, early, self._resolver)
        return self._recent[key]

    def _add_run(self, unresolved: Data, template: ConfigTemplate, own: Data, early: Data) -> None:
        variables = self._resolver.variables(unresolved, early, own)
        with extra_variables(variables):
            data = registry.with_provided_plugins(template.resolve(unresolved, early))
            config = Config.parse(data)
            data = _as_parsed(data, config)
            if _has_job_section(own):
                number = len(self.sweep.runs)
                data["hydra"] = self._resolver.for_the_job(data, early, own, config.name, number)
        if "hydra" in data:
            job = data["hydra"]["job"]
            job["env_set"] = with_references(variables_of(own), variables, job["env_set"])
        if own["callbacks"]:
            section = data["hydra"]
            section["callbacks"] = callbacks_with_references(own["callbacks"], section["callbacks"])
        self.sweep.add(RunSpec(config, data))


def _combinations(axes: Sequence[Axis]) -> Iterable[tuple[Choice, ...]]:
    return product(
        *([(axis, *pair) for pair in zip(axis.texts, axis.values, strict=True)] for axis in axes)
    )


def _is_seed(axis: Axis) -> bool:
    return axis.key == "seed" and axis.prefix != "~"


def _has_job_section(own: Data) -> bool:
    """Return whether config.yaml needs a `hydra` section, for callbacks or variables."""
    return bool(own["callbacks"] or variables_of(own))


def _assign_added_key(data: Data, config: Config, axis: Axis, value: Any) -> bool:
    """Set a key that came after a release, which a user's older YAML lacks, if this is one."""
    section, _, key = axis.key.partition(".")
    if axis.key == "accept_changes":
        data[axis.key] = value
        return True
    kind = type(getattr(config, section, None))
    is_added = is_dataclass(kind) and key in added_keys(kind) and axis.prefix != "~"
    if is_added:
        data[section][key] = value
    return is_added


def _as_parsed(data: Data, config: Config) -> Data:
    """Return `data` with numbers in place of spellings such as 5k, for config.yaml's readers."""
    data = data | {key: getattr(config, key) for key in ("seed", "steps", "trials", "k")}
    for section in "algo", "env", "estimator", "eval", "log", "checkpoint":
        texts = (key for key, value in data[section].items() if isinstance(value, str))
        parsed = {key: getattr(getattr(config, section), key, None) for key in texts}
        data[section] = data[section] | {k: v for k, v in parsed.items() if type(v) is int}
    return data


def expand(config_name: str, overrides: Sequence[str], multirun: bool | None) -> Sweep:
    """Return the runs of a command. If `multirun` is None, several runs imply it."""
    return expand_axes(Composer(config_name), map(read_axis, overrides), multirun)


def expand_axes(
    composer: Composer, given: Iterable[Axis], multirun: bool | None, lenient: bool = False
) -> Sweep:
    """Return the runs of these axes.

    `lenient` lets a key pass that no run has, as in one tuning trial of a search over algos.
    """
    typed = {axis.key: axis for axis in given}
    grids = list(presets.grids(composer, typed))
    size = sum(math.prod(len(axis.values) for axis in axes) for _, axes in grids)
    if size > MAX_RUNS:
        raise too_many()
    expansion = None
    known: set[str] = set()
    for preset, axes in grids:
        groups = [axis for axis in axes if axis.composed]
        for options in product(*(axis.values for axis in groups)):
            composed, files = composer(groups, options)
            base, own = split(composed)
            known.update(flat(base))
            expansion = expansion or _Expansion(_new_sweep(composed, multirun, size, axes))
            sweep = expansion.sweep
            if own["launcher"] != OmegaConf.to_container(sweep.hydra.hydra.launcher):
                raise AcdqError("hydra/launcher can't be swept. Launch each one apart.")
            for note in unused_keys(own, split(preset)[1], sweep.multirun):
                sweep.note(note)
            for path in (path for path, name in files.items() if hides_built_in(path, name)):
                sweep.note(f"{path} hides the built-in {files[path]}.")
            try:
                expansion.add(base, own, [axis for axis in axes if not axis.composed])
            except AcdqError as error:
                among = f" (With {', '.join(map(str, files))}.)" if files else ""
                raise AcdqError(f"{error}{among}") from None
    assert expansion
    if not lenient:
        _account_for(typed.values(), expansion, known)
    return expansion.sweep


def _new_sweep(first: DictConfig, multirun: bool | None, size: int, axes: list[Axis]) -> Sweep:
    asked = size > 1 if multirun is None else multirun
    sweep = Sweep(asked or first.hydra.mode == RunMode.MULTIRUN, first)
    if size > 1 and not sweep.multirun:
        swept = next((axis.key for axis in axes if len(axis.values) > 1), "experiment")
        raise AcdqError(f"{swept} has several values, which makes a sweep. Add -m to run it.")
    return sweep


def _account_for(typed: Iterable[Axis], expansion: _Expansion, known: set[str]) -> None:
    """Refuse a key that no run has, and note those that some runs lack or all ignore."""
    sweep = expansion.sweep
    for key, found in expansion.fits.items():
        if True not in found:
            refuse_undeclared_field(key, (run.config for run in sweep.runs.values()))
            algos = {type(run.config.algo) for run in sweep.runs.values()}
            in_no_file = {f"algo.{name}" for algo in algos for name in added_keys(algo)}
            raise no_such_key(key, known | in_no_file)
        if False in found:
            sweep.note(f"{key} applies only to the runs that have such a key.")
    for key in keys_without_effect(typed, (run.config for run in sweep.runs.values())):
        sweep.notes = [note for note in sweep.notes if not note.startswith(f"{key} has no effect")]
        sweep.note(f"{key} has no effect on these runs.")
