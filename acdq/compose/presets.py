"""The sweep that an experiment file defines, with the typed overrides laid over it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from omegaconf import DictConfig

from acdq.compose.composition import compose, split
from acdq.compose.overrides import GROUPS, Axis, read_axis
from acdq.compose.sources import files_read
from acdq.errors import AcdqError
from acdq.runs.folder import Data

Composed = tuple[DictConfig, dict[Path, str]]  # and the user's files that went into it


class Composer:
    """Composes each combination once. A search keeps one, so edits reach no later tuning trial."""

    def __init__(self, config_name: str) -> None:
        self._config_name = config_name
        self._done: dict[tuple[str, ...], Composed] = {}

    def __call__(self, axes: Sequence[Axis], values: Sequence[str]) -> Composed:
        key = tuple(axis.override(value) for axis, value in zip(axes, values, strict=True))
        if key not in self._done:
            with files_read() as files:
                self._done[key] = compose(self._config_name, axes, values), dict(files)
        return self._done[key]


def grids(composer: Composer, typed: dict[str, Axis]) -> Iterator[tuple[DictConfig, list[Axis]]]:
    """Yield each experiment's config, with the axes of its sweep."""
    for chosen, preset in _presets(composer, typed):
        # A typed key replaces the experiment's unread, since that may be an interval for a search.
        given = {key.lstrip("+~"): f"{key}={value}" for key, value in _params(preset).items()}
        axes = [typed.get(key) or read_axis(text) for key, text in given.items()]
        yield preset, list({a.key: a for a in [*axes, *typed.values(), *chosen]}.values())


def preset_overrides(composer: Composer, typed: dict[str, Axis]) -> list[str]:
    """Return the first experiment's sweep, as overrides that are not yet parsed."""
    _, preset = next(_presets(composer, typed))
    return [f"{key}={value}" for key, value in _params(preset).items()]


def first_run(config_name: str, overrides: Sequence[str]) -> list[str]:
    """Return the overrides of a sweep's first run, including those of its experiment."""
    typed = {axis.key: axis for axis in map(read_axis, overrides)}
    _, axes = next(grids(Composer(config_name), typed))
    return [axis.override(axis.texts[0]) for axis in axes]


def _presets(composer: Composer, typed: dict[str, Axis]) -> Iterator[tuple[list[Axis], DictConfig]]:
    """Yield each chosen experiment's override, if there is one, and its composed config."""
    fixed = [a for a in typed.values() if a.composed and a.key not in GROUPS]
    for axis in fixed:
        if len(axis.values) > 1:
            raise AcdqError(f"{axis.key} is one setting for the whole sweep; give it one value.")
    for experiment in typed["experiment"].values if "experiment" in typed else [None]:
        chosen = [Axis("", "experiment", [experiment])] if experiment else []
        yield chosen, composer(chosen + fixed, [axis.values[0] for axis in chosen + fixed])[0]


def _params(preset: DictConfig) -> Data:
    """Return an experiment's `hydra.sweeper.params`. A list or range under `seed` counts too."""
    params = dict(preset.hydra.sweeper.get("params") or {})
    seed = split(preset)[0].get("seed")
    if isinstance(seed, list) or (isinstance(seed, str) and "${" not in seed):
        params.setdefault("seed", ",".join(map(str, seed)) if isinstance(seed, list) else seed)
    return params
