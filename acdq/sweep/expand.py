"""From overrides to the list of runs.

Hydra composes once for each combination of config groups. It takes a tenth of a second, too long to
repeat for thousands of runs, so the other overrides are applied to its result.
"""

import copy
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import hydra
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from acdq.config import ARITHMETIC_KEYS, LAUNCH_KEYS, Config
from acdq.errors import AcdqError, unknown
from acdq.runs.folder import Data
from acdq.schema import flat
from acdq.sweep.overrides import FREE_FORM, GROUPS, MAX_RUNS, Axis, read_axis, too_many
from acdq.sweep.sources import hides_built_in, user_files


@dataclass(frozen=True)
class Run:
    config: Config
    data: Data  # the resolved config


@dataclass
class Sweep:
    multirun: bool
    hydra: DictConfig  # the config with Hydra's own section, which names the launcher
    runs: dict[str, Run] = field(default_factory=dict)  # by folder name, so each comes once
    notes: list[str] = field(default_factory=list)

    def add(self, run: Run) -> None:
        twin = self.runs.setdefault(run.config.name, run)
        first = next(iter(self.runs.values()))
        for other, keys in (first, LAUNCH_KEYS), (twin, ARITHMETIC_KEYS):
            for key in keys:
                if other.data.get(key) != run.data.get(key):
                    raise AcdqError(
                        f"{key} can't be swept. Launch each value apart, into an out= of its own."
                    )


def _compose(config_name: str, axes: Sequence[Axis], values: Sequence[str]) -> DictConfig:
    overrides = [axis.override(value) for axis, value in zip(axes, values, strict=True)]
    try:
        return hydra.compose(config_name, overrides, return_hydra_config=True)
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        reason = " ".join(f"{error} {error.__cause__ or ''}".partition("\n\n")[0].split())
        raise AcdqError(f"can't compose {' '.join(overrides)}: {reason}") from None
    except RecursionError:
        raise AcdqError(
            f"can't compose {' '.join(overrides)}: a file names itself in its defaults. A file "
            "that hides a built-in one can't build on it, so give yours another name."
        ) from None


def _grids(config_name: str, typed: dict[str, Axis]) -> Iterator[tuple[DictConfig, list[Axis]]]:
    """For each experiment, its own sweep with the typed overrides laid over it."""
    fixed = [a for a in typed.values() if a.composed and a.key not in GROUPS]
    for axis in fixed:
        if len(axis.values) > 1:
            raise AcdqError(f"{axis.key} is one setting for the whole sweep; give it one value.")
    experiments = typed["experiment"].values if "experiment" in typed else [None]
    for experiment in experiments:
        chosen = [Axis("", "experiment", [experiment])] if experiment else []
        preset = _compose(config_name, chosen + fixed, [a.values[0] for a in chosen + fixed])
        params = dict(preset.hydra.sweeper.get("params") or {})
        seed = _plain(preset).get("seed")
        if isinstance(seed, list) or (isinstance(seed, str) and "${" not in seed):
            params.setdefault("seed", ",".join(map(str, seed)) if isinstance(seed, list) else seed)
        axes = [read_axis(f"{key}={value}") for key, value in params.items()]
        yield preset, list({a.key: a for a in [*axes, *typed.values(), *chosen]}.values())


def _plain(composed: DictConfig) -> Data:
    data: Any = OmegaConf.to_container(composed)
    del data["hydra"]
    return data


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


class _Resolver:
    """Resolves interpolations, with one `${now:…}` for the whole sweep."""

    def __init__(self) -> None:
        self._cache: dict[str, Any] | None = None

    def __call__(self, data: Data) -> Any:
        try:
            config = OmegaConf.create(data)
            if self._cache:
                OmegaConf.set_cache(config, self._cache)
            resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        except MissingMandatoryValue as error:
            raise AcdqError(f"{error.full_key} has no default; give {error.full_key}=….") from None
        except OmegaConfBaseException as error:
            raise AcdqError(f"{error.full_key}: {str(error).partition(chr(10))[0]}") from None
        self._cache = OmegaConf.get_cache(config)
        return resolved


def _runs(
    base: Data, axes: list[Axis], resolve: _Resolver, fits: dict[str, set[bool]]
) -> Iterator[Run]:
    """Seeds are filled in after resolving, unless something refers to the seed."""
    seeds = next((axis for axis in axes if axis.key == "seed"), None)
    if seeds and "seed}" in repr([base, *(axis.values for axis in axes)]):
        seeds = None
    axes = [axis for axis in axes if axis is not seeds]
    for values in product(*(axis.values for axis in axes)):
        data = copy.deepcopy(base)
        for axis, value in zip(axes, values, strict=True):
            fits.setdefault(axis.key, set()).add(_apply(data, axis, value))
        data = resolve(data)
        for seed in seeds.values if seeds else [data.get("seed")]:
            config = Config.parse(data | {"seed": seed})
            typed = {"seed": config.seed, "steps": config.steps, "trials": config.trials}
            yield Run(config, data | typed | {"k": config.k})


def _ignored(typed: dict[str, Axis], sweep: Sweep) -> list[str]:
    """Overrides that could decide a result, but decide none of these, as `k` for TD3."""
    used = {key for run in sweep.runs.values() for key in flat(run.config.settings)}
    return [
        key
        for key, axis in typed.items()
        if re.fullmatch(r"k|steps|trials|(algo|estimator|eval)\.(?!plugin$)\w+", key)
        and axis.prefix != "~"
        and not any(f"{name}.".startswith(f"{key}.") for name in used)
    ]


def first_run(config_name: str, overrides: Sequence[str]) -> list[str]:
    """The overrides of a sweep's first run, with those of its preset."""
    _, axes = next(_grids(config_name, {axis.key: axis for axis in map(read_axis, overrides)}))
    return [axis.override(axis.texts[0]) for axis in axes]


def expand(config_name: str, overrides: Sequence[str], multirun: bool) -> Sweep:
    typed = {axis.key: axis for axis in map(read_axis, overrides)}
    grids = list(_grids(config_name, typed))
    size = sum(math.prod(len(axis.values) for axis in axes) for _, axes in grids)
    if size > MAX_RUNS:
        raise too_many()
    sweep = Sweep(multirun or grids[0][0].hydra.mode == RunMode.MULTIRUN, grids[0][0])
    if size > 1 and not sweep.multirun:
        swept = next((axis.key for axis in grids[0][1] if len(axis.values) > 1), "experiment")
        raise AcdqError(f"{swept} has several values, which makes a sweep. Add -m to run it.")

    resolve, known = _Resolver(), set[str]()
    fits: dict[str, set[bool]] = {}
    for _, axes in grids:
        groups = [axis for axis in axes if axis.composed]
        for options in product(*(axis.values for axis in groups)):
            with user_files() as own:
                composed = _compose(config_name, groups, options)
            sweep.notes += [
                f"{path} hides the built-in {name}."
                for path, name in own.items()
                if hides_built_in(path, name)
            ]
            base = _plain(composed)
            known.update(flat(base))
            try:
                for run in _runs(base, [axis for axis in axes if not axis.composed], resolve, fits):
                    sweep.add(run)
            except AcdqError as error:
                files = f" (With {', '.join(map(str, own))}.)" if own else ""
                raise AcdqError(f"{error}{files}") from None
    for key, found in fits.items():
        if True not in found:
            section = key.rpartition(".")[0]
            siblings = {name for name in known if name.rpartition(".")[0] == section}
            raise unknown(
                "key", key, siblings | set(GROUPS) if not section else siblings or known, known
            )
        if False in found:
            sweep.notes.append(f"{key} applies only to the runs that have such a key.")
    sweep.notes += [f"{key} has no effect on these runs." for key in _ignored(typed, sweep)]
    sweep.notes = list(dict.fromkeys(sweep.notes))
    return sweep
