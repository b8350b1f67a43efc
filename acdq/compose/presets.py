"""The sweep that an experiment file defines, combined with the command line's overrides."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from acdq.compose.blowups import limiting_interpolations
from acdq.compose.composition import compose, split
from acdq.compose.overrides import GROUPS, Axis, key_of, read_axis, without_replaced
from acdq.compose.resolve import explaining
from acdq.compose.sources import files_read
from acdq.errors import AcdqError
from acdq.runs.folder import Data

Composed = tuple[DictConfig, dict[Path, str]]  # a config, and the user's files that went into it


class Composer:
    """Composes configs with Hydra, and caches the result for each list of overrides.

    A search keeps one composer throughout, so that an edited file reaches no later tuning trial.
    """

    def __init__(self, config_name: str) -> None:
        self._config_name = config_name
        self._done: dict[tuple[str, ...], Composed] = {}

    def __call__(self, axes: Sequence[Axis], values: Sequence[str]) -> Composed:
        overrides = tuple(axis.override(value) for axis, value in zip(axes, values, strict=True))
        if overrides not in self._done:
            with files_read() as files:
                self._done[overrides] = compose(self._config_name, overrides), dict(files)
        return self._done[overrides]

    def first(self, axes: Sequence[Axis]) -> DictConfig:
        """Return the config with the first value of each axis."""
        return self(axes, [axis.texts[0] for axis in axes])[0]


@dataclass(frozen=True)
class Grid:
    """A set of runs, one for each combination of the axes' values. A sweep has one grid or more."""

    axes: list[Axis]  # in the order in which they apply
    preset: DictConfig  # the config with only the experiment chosen
    variant: tuple[str, str] | None = None  # in a series: the experiment's name, and its label


def grids(composer: Composer, given: Sequence[Axis]) -> Iterator[Grid]:
    """Yield a grid for each chosen experiment, or for each variant of one that is a series."""
    typed = list(without_replaced(given))
    typed_keys = {axis.key for axis in typed if axis.is_group or axis.key not in GROUPS}
    for chosen, preset in _presets(composer, typed):
        # The experiment's value of an overridden key is not parsed: it may be a search's interval.
        kept = [text for text in _params(preset) if key_of(text) not in typed_keys]
        axes = [*map(read_axis, kept), *typed, *chosen]
        series = _series(preset)
        if not series:
            yield Grid(list(without_replaced(axes)), preset)
        for label, overrides in series.items():
            name = chosen[0].texts[0].rpartition("/")[2] if chosen else "series"
            for key in typed_keys.intersection(map(key_of, overrides)):
                raise AcdqError(f"the settings of {name} differ in {key}, so it can't be given.")
            own = [*axes, *map(read_axis, overrides)]
            yield Grid(list(without_replaced(own)), preset, (name, label))


def preset_overrides(composer: Composer, typed: dict[str, Axis]) -> list[str]:
    """Return the overrides in the chosen experiment's sweep, unparsed, for a search to read."""
    _, preset = next(_presets(composer, list(typed.values())))
    if _series(preset):
        raise AcdqError("an experiment with a series can't be searched. Name one of its settings.")
    return _params(preset)


def first_run(config_name: str, overrides: Sequence[str]) -> list[str]:
    """Return the overrides of a sweep's first run, including those of its experiment."""
    composer = Composer(config_name)
    axes = next(grids(composer, list(map(read_axis, overrides)))).axes
    used = composer.first([axis for axis in axes if axis.composed]).hydra.overrides
    listed: Any = OmegaConf.to_container(used)
    others = [axis.override(axis.texts[0]) for axis in axes if not axis.composed]
    return [*listed["hydra"], *listed["task"], *others]


def _presets(composer: Composer, typed: list[Axis]) -> Iterator[tuple[list[Axis], DictConfig]]:
    """Yield each chosen experiment as ([its axis], its config), or ([], config) if none is."""
    fixed = [axis for axis in typed if axis.composed and not axis.is_group]
    for axis in fixed:
        if len(axis.texts) > 1:
            raise AcdqError(f"{axis.key} is one setting for the whole sweep; give it one value.")
    experiments = [text for axis in typed if axis.key == "experiment" for text in axis.texts]
    for chosen in [[Axis("", "experiment", [name])] for name in experiments] or [[]]:
        yield chosen, composer.first(chosen + fixed)


def _params(preset: DictConfig) -> list[str]:
    """Return an experiment's `hydra.sweeper.params`, and any `seed` list or range, as overrides."""
    with explaining(), limiting_interpolations():
        params = dict(preset.hydra.sweeper.get("params") or {})
    seed = split(preset)[0].get("seed")
    if isinstance(seed, list) or (isinstance(seed, str) and "${" not in seed):
        params.setdefault("seed", ",".join(map(str, seed)) if isinstance(seed, list) else seed)
    # YAML allows a key once, so best.yaml puts a space after the key of a second mapping.
    return [f"{str(key).strip()}={value}" for key, value in params.items()]


def _series(preset: DictConfig) -> Data:
    """Return the overrides of each variant in an experiment's `series`, by its label."""
    plain: Any = OmegaConf.to_container(OmegaConf.masked_copy(preset, "series"))
    series = plain.get("series") or {}
    if not isinstance(series, dict) or not all(isinstance(v, list) for v in series.values()):
        raise AcdqError("series needs a list of overrides for each label, as in TD3: [algo=td3].")
    return {str(label): list(map(str, overrides)) for label, overrides in series.items()}
