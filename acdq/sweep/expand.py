"""From overrides to the list of runs.

Hydra composes once for each combination of config groups. It takes a tenth of a second, too long to
repeat for thousands of runs, so the other overrides are applied to its result.
"""

import copy
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, is_dataclass
from itertools import product
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from acdq.compose import presets
from acdq.compose.composition import split, unused_keys
from acdq.compose.overrides import FREE_FORM, GROUPS, MAX_RUNS, Axis, read_axis, too_many
from acdq.compose.presets import Composer
from acdq.compose.resolve import Resolver, known_early, variables_of
from acdq.compose.sources import hides_built_in
from acdq.config import ARITHMETIC_KEYS, LAUNCH_KEYS, Config, added_keys
from acdq.errors import AcdqError, unknown
from acdq.runs.folder import Data
from acdq.runs.variables import extra_variables
from acdq.schema import flat


@dataclass(frozen=True)
class RunSpec:
    config: Config
    data: Data  # the resolved config


@dataclass
class Sweep:
    multirun: bool
    hydra: DictConfig  # the config with Hydra's own section, which names the launcher
    runs: dict[str, RunSpec] = field(default_factory=dict)  # by folder name, so each comes once
    notes: list[str] = field(default_factory=list)
    _outcomes: dict[str, RunSpec] = field(default_factory=dict)

    def add(self, run: RunSpec) -> None:
        """A run that would give the same numbers as an earlier one is left out."""
        twin = self._outcomes.setdefault(run.config.outcome, run)
        self.runs.setdefault(twin.config.name, twin)
        first = next(iter(self.runs.values()))
        for other, keys in (first, LAUNCH_KEYS), (twin, ARITHMETIC_KEYS):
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


def _apply(data: Data, axis: Axis, value: Any) -> bool:
    """Set one key as Hydra would; False if this config doesn't have it."""
    *sections, last = axis.key.split(".")
    may_add = "+" in axis.prefix or axis.key.startswith(FREE_FORM)
    for depth, section in enumerate(sections):
        if may_add and ("+" in axis.prefix or depth > 1):
            data.setdefault(section, {})
        if not isinstance(data.get(section), dict):
            return False
        data = data[section]
    if last not in data and not may_add:
        return False
    if axis.prefix == "~":
        data.pop(last, None)
    elif isinstance(value, dict) and isinstance(data.get(last), dict):
        data[last] = OmegaConf.to_container(OmegaConf.merge(data[last], value))
    else:
        data[last] = value
    return True


class _Expansion:
    """Adds the runs of one composed config after another to a sweep."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self._resolve = sweep, Resolver()
        self.fits: dict[str, set[bool]] = {}  # for each key, whether the runs have had it

    def add(self, base: Data, own: Data, axes: list[Axis]) -> None:
        """Seeds are filled in after resolving, unless something may refer to the seed."""
        text = repr([base, *(axis.values for axis in axes)])
        hooked = bool(own["callbacks"] or variables_of(own))
        seeds = next((axis for axis in axes if axis.key == "seed"), None)
        if hooked or "seed}" in text or "${hydra" in text:
            seeds = None
        axes = [axis for axis in axes if axis is not seeds]
        for choice in product(*(zip(axis.texts, axis.values, strict=True) for axis in axes)):
            typed = [f"{a.prefix}{a.key}={text}" for a, (text, _) in zip(axes, choice, strict=True)]
            early = known_early(own, [*own["overrides"]["task"], *typed])
            settings = [(axis, value) for axis, (_, value) in zip(axes, choice, strict=True)]
            data = copy.deepcopy(base)
            lacking = [(axis, value) for axis, value in settings if not _apply(data, axis, value)]
            with extra_variables(self._resolve.variables(data, early, own)):
                early_if_used = early if "${hydra" in text else {}
                data, lacking = self._resolved(data, early_if_used, lacking)
                for seed in seeds.values if seeds else [data.get("seed")]:
                    config = Config.parse(data | {"seed": seed})
                    keys = "seed", "steps", "trials", "k"
                    final = data | {key: getattr(config, key) for key in keys}
                    if hooked:
                        number = len(self.sweep.runs)
                        job = self._resolve.for_the_job(final, early, own, config.name, number)
                        final["hydra"] = job
                    self.sweep.add(RunSpec(config, final))
            for axis in axes:
                self.fits.setdefault(axis.key, set()).add(all(axis is not a for a, _ in lacking))

    def _resolved(
        self, data: Data, early: Data, lacking: list[tuple[Axis, Any]]
    ) -> tuple[Data, list[tuple[Axis, Any]]]:
        """Also sets the keys that came after a release, which a user's older YAML lacks."""
        resolved = self._resolve(data | {"hydra": early})
        del resolved["hydra"]
        if not lacking:
            return resolved, []
        config, rest = Config.parse(resolved | {"seed": 0}), []
        for axis, value in lacking:
            section, _, key = axis.key.partition(".")
            kind = type(getattr(config, section, None))
            if is_dataclass(kind) and key in added_keys(kind) and axis.prefix != "~":
                data[section][key] = value
            else:
                rest.append((axis, value))
        return (self._resolved(data, early, [])[0] if rest != lacking else resolved), rest


def _ignored(typed: dict[str, Axis], sweep: Sweep) -> list[str]:
    """Overrides that could decide a result, but decide none of these, as `k` for TD3."""
    configs = {run.config.group: run.config for run in sweep.runs.values()}.values()
    used = {
        name
        for config in configs
        for name in flat(config.settings)
        if name not in config.ignored or name == "algo.replay_size"  # room to spare is no slip
    }
    for config, section in product(configs, ("algo", "estimator")):
        added = added_keys(type(settings := getattr(config, section)))
        used |= {f"{section}.{k}" for k, before in added.items() if getattr(settings, k) == before}
    return [
        key
        for key, axis in typed.items()
        if re.fullmatch(r"k|steps|trials|(algo|estimator|eval)\.(?!plugin$)\w+", key)
        and axis.prefix != "~"
        and not any(f"{name}.".startswith(f"{key}.") for name in used)
    ]


def expand(config_name: str, overrides: Sequence[str], multirun: bool) -> Sweep:
    return expand_axes(Composer(config_name), map(read_axis, overrides), multirun)


def expand_axes(
    composer: Composer, given: Iterable[Axis], multirun: bool, lenient: bool = False
) -> Sweep:
    """`lenient` lets a key pass that no run has, as in one trial of a search over algos."""
    typed = {axis.key: axis for axis in given}
    grids = list(presets.grids(composer, typed))
    size = sum(math.prod(len(axis.values) for axis in axes) for _, axes in grids)
    if size > MAX_RUNS:
        raise too_many()
    expansion, known = None, set[str]()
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
        _account_for(typed, expansion, known)
    return expansion.sweep


def _new_sweep(first: DictConfig, multirun: bool, size: int, axes: list[Axis]) -> Sweep:
    sweep = Sweep(multirun or first.hydra.mode == RunMode.MULTIRUN, first)
    if size > 1 and not sweep.multirun:
        swept = next((axis.key for axis in axes if len(axis.values) > 1), "experiment")
        raise AcdqError(f"{swept} has several values, which makes a sweep. Add -m to run it.")
    return sweep


def _account_for(typed: dict[str, Axis], expansion: _Expansion, known: set[str]) -> None:
    """Refuse a key that no run has, and note those that some lack or all ignore."""
    sweep = expansion.sweep
    for key, found in expansion.fits.items():
        if True not in found:
            section = key.rpartition(".")[0]
            siblings = {name for name in known if name.rpartition(".")[0] == section}
            raise unknown(
                "key", key, siblings | set(GROUPS) if not section else siblings or known, known
            )
        if False in found:
            sweep.note(f"{key} applies only to the runs that have such a key.")
    for key in _ignored(typed, sweep):
        sweep.notes = [note for note in sweep.notes if not note.startswith(f"{key} has no effect")]
        sweep.note(f"{key} has no effect on these runs.")
