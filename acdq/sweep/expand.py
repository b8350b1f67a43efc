"""Turning a command's overrides into its list of runs.

Hydra composes once for each combination of config groups. That takes a tenth of a second, too long
to repeat for thousands of runs, so the other overrides are applied to its result.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from acdq import registry
from acdq.agents.settings import applied
from acdq.compose.assign import assigned
from acdq.compose.composition import split, unused_keys
from acdq.compose.hydra_section import HydraSection, env_set, known_before_naming
from acdq.compose.overrides import MAX_RUNS, Axis, read_axis, too_many
from acdq.compose.presets import Composer, Grid, grids
from acdq.compose.resolve import Resolver
from acdq.compose.sources import notes_on_hiding
from acdq.compose.variables import notes_on_stored_texts, stored_texts
from acdq.config import ARITHMETIC_KEYS, LAUNCH_KEYS, Config
from acdq.errors import AcdqError
from acdq.runs.folder import Data
from acdq.runs.initial_weights import source_run, weights_id
from acdq.runs.variables import extra_variables
from acdq.schema import whole_number
from acdq.sweep.counting import counting
from acdq.sweep.unused_overrides import KeyUse

Choice = tuple[int, ...]  # a combination: the index of one value of each axis


@dataclass(frozen=True)
class RunSpec:
    """One run of a sweep, before it has a folder."""

    config: Config
    data: Data  # the resolved config


@dataclass
class Sweep:
    """The runs that a command asks for, and the notes to print about them."""

    multirun: bool
    composed: DictConfig  # Hydra's config of the first run, whose `hydra` names the launcher
    runs: dict[str, RunSpec] = field(default_factory=dict)  # by folder name, so each comes once
    notes: list[str] = field(default_factory=list)
    command: Sequence[str] = ()  # the command line, which is stored with the sweep
    # For each experiment that is a series, the groups of its runs by their variant's label.
    series: dict[str, dict[str, set[str]]] = field(default_factory=dict)
    _outcomes: dict[str, RunSpec] = field(default_factory=dict)  # by `Config.outcome`

    def add(self, run: RunSpec, variant: tuple[str, str] | None = None) -> None:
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
        if variant:
            name, label = variant
            self.series.setdefault(name, {}).setdefault(label, set()).add(twin.config.group)

    def note(self, *texts: str) -> None:
        """Add these notes, each only once."""
        self.notes += [text for text in dict.fromkeys(texts) if text not in self.notes]


def expand(config_name: str, overrides: Sequence[str], multirun: bool | None) -> Sweep:
    """Return the runs of a command. If `multirun` is None, several runs imply it."""
    return expand_axes(Composer(config_name), map(read_axis, overrides), multirun)


def expand_axes(
    composer: Composer, given: Iterable[Axis], multirun: bool | None, lenient: bool = False
) -> Sweep:
    """Return the runs that are every combination of the values of these parsed overrides.

    With `lenient`, overriding a key that no run has is no error. A search over algos needs that.
    """
    typed = list(given)
    all_grids = list(grids(composer, typed))
    size = sum(math.prod(len(axis.texts) for axis in grid.axes) for grid in all_grids)
    if size > MAX_RUNS:
        raise too_many()
    sweep = _new_sweep(composer, all_grids[0], multirun, size)
    key_use = KeyUse()
    for _ in counting(_add_runs(sweep, composer, all_grids, key_use), size, "Working out the runs"):
        pass
    if not lenient:
        sweep.notes = key_use.explain(typed, [r.config for r in sweep.runs.values()], sweep.notes)
    return sweep


def _new_sweep(composer: Composer, grid: Grid, multirun: bool | None, size: int) -> Sweep:
    """Return a sweep without runs, or refuse several runs that were not asked for with -m."""
    first = composer.first([axis for axis in grid.axes if axis.composed])
    asked = size > 1 if multirun is None else multirun
    sweep = Sweep(asked or first.hydra.mode == RunMode.MULTIRUN, first)
    if size > 1 and not sweep.multirun:
        swept = next((axis.key for axis in grid.axes if len(axis.texts) > 1), "experiment")
        raise AcdqError(f"{swept} has several values, which makes a sweep. Add -m to run it.")
    return sweep


def _add_runs(
    sweep: Sweep, composer: Composer, all_grids: Iterable[Grid], key_use: KeyUse
) -> Iterator[None]:
    """Add each grid's runs to the sweep, and yield after each run so that progress can be shown."""
    resolver = Resolver()
    for grid in all_grids:
        groups = [axis for axis in grid.axes if axis.composed]
        for options in product(*(axis.texts for axis in groups)):
            composed, files = composer(groups, options)
            base, hydra = split(composed)
            if hydra["launcher"] != OmegaConf.to_container(sweep.composed.hydra.launcher):
                raise AcdqError("hydra/launcher can't be swept. Launch each one apart.")
            sweep.note(*unused_keys(hydra, grid.preset, sweep.multirun), *notes_on_hiding(files))
            key_use.saw(base)
            try:
                yield from _Template(base, hydra, grid, resolver).add_runs(sweep, key_use)
            except AcdqError as error:
                among = f" (With {', '.join(map(str, files))}.)" if files else ""
                raise AcdqError(f"{error}{among}") from None


class _Template:
    """One composed config. Each combination of a grid's other overrides makes a run of it."""

    def __init__(self, base: Data, hydra: Data, grid: Grid, resolver: Resolver) -> None:
        self._base = base
        self._hydra = hydra
        self._variant = grid.variant
        self._resolver = resolver
        self._axes = [axis for axis in grid.axes if not axis.composed]
        self._stores_hydra = bool(hydra["callbacks"] or env_set(hydra))  # in config.yaml
        # Whether a run may depend on its overrides' text and order, as by ${hydra:overrides.task}.
        self._uses_hydra = self._stores_hydra or "hydra" in repr([base, self._axes])
        if not self._uses_hydra:
            self._axes.sort(key=lambda axis: axis.key == "seed")  # which then varies fastest

    def add_runs(self, sweep: Sweep, key_use: KeyUse) -> Iterator[None]:
        """Add a run to the sweep for each combination of overrides, and yield after each."""
        first = (0,) * len(self._axes)
        data, fitted = self._assigned(first, addable=())
        # A run's classes may have keys that no file names.
        addable = () if all(fitted) else self._parsed(data, first, 0).config.added_keys
        texts = set()
        for choice in product(*(range(len(axis.texts)) for axis in self._axes)):
            data, fitted = self._assigned(choice, addable)
            sweep.add(self._parsed(data, choice, len(sweep.runs)), self._variant)
            key_use.applied(self._axes, fitted)
            texts |= stored_texts(data, env_set(self._hydra))
            yield
        sweep.note(*notes_on_stored_texts(texts))

    def _assigned(self, choice: Choice, addable: Collection[str]) -> tuple[Data, list[bool]]:
        """Return the config with the chosen values set, and whether it has each axis's key."""
        data = self._base
        fitted = []
        for axis, index in zip(self._axes, choice, strict=True):
            prefix = axis.prefix or ("+" if axis.key in addable else "")
            changed = assigned(data, prefix, axis.key, axis.values[index])
            data = changed or data
            fitted.append(changed is not None)
        return data, fitted

    def _parsed(self, unresolved: Data, choice: Choice, number: int) -> RunSpec:
        """Resolve and parse a config, and return its run. `number` is its `${hydra:job.num}`."""
        if steps := whole_number(unresolved.get("steps")):  # for the values computed from it
            unresolved = unresolved | {"steps": steps}
        known = {}
        if self._uses_hydra:
            pairs = zip(self._axes, choice, strict=True)
            typed = [f"{axis.prefix}{axis.key}={axis.texts[index]}" for axis, index in pairs]
            known = known_before_naming(self._hydra, typed)
        section = HydraSection(self._hydra, known, unresolved, self._resolver)
        with extra_variables(section.variables):
            data = registry.with_provided_plugins(self._resolver(unresolved, known))
            config = Config.parse(data)
            run = _with_initial_weights(RunSpec(config, _as_parsed(data, config)))
        if not self._stores_hydra:
            return run
        stored = section.stored(run.data, run.config.name, number)
        return RunSpec(run.config, run.data | {"hydra": stored})


def _as_parsed(data: Data, config: Config) -> Data:
    """Return `data` with numbers in place of spellings such as 5k, for config.yaml's readers."""
    data = data | {key: getattr(config, key) for key in ("seed", "steps", "trials", "k")}
    for section in "algo", "env", "estimator", "eval", "log", "checkpoint":
        texts = (key for key, value in data[section].items() if isinstance(value, str))
        parsed = {key: getattr(getattr(config, section), key, None) for key in texts}
        data[section] = data[section] | {k: v for k, v in parsed.items() if type(v) is int}
    return data


def _with_initial_weights(run: RunSpec) -> RunSpec:
    """Return the run, with the path and id of the weights that any `algo.init_from` names now."""
    if not (given := applied(run.config.algo, "init_from")):
        return run
    source = source_run(given)
    algo = run.data["algo"] | {"init_from": str(source.path)}
    data = run.data | {"algo": algo, "initial_weights": weights_id(source)}
    return RunSpec(Config.parse(data), data)
