"""From the overrides of a probe to the settings that it tries."""

import copy
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import hydra
from omegaconf import OmegaConf

from acdq.compose.overrides import read_axis
from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.config import Config
from acdq.errors import AcdqError, unknown
from acdq.runs.folder import Data
from acdq.schema import flat

MAX_SETTINGS = 1000
MAX_K = 10_000
# What shapes the target without needing other networks, besides the estimator's own keys.
_NOISE_KEYS = "candidate_noise", "clamp_candidates", "smoothing_noise", "smoothing_clip"


@dataclass(frozen=True)
class Variant:
    given: dict[str, Any]  # by typed key, with None for one that this setting ignores
    config: Config


def read_settings(own: Data, overrides: Sequence[str], actions: int) -> list[Variant]:
    """Every combination laid over the run's config `own`, each distinct one once."""
    run = Config.parse(own)
    add_user_folders(None)
    with searching(BUILT_IN):
        axes = {axis.key: axis.values for axis in map(read_axis, overrides)}
        noise = [f"algo.{key}" for key in _NOISE_KEYS if key in own["algo"]]
        for key in axes:
            if key not in noise and not re.fullmatch(r"k|estimator(\.(?!name$|plugin$)\w+)?", key):
                choices = ", ".join(["k", "estimator", "the estimator's keys", *noise])
                raise AcdqError(f"{key} can't be probed on this run. Choose from: {choices}.")
        if math.prod(map(len, axes.values())) > MAX_SETTINGS:
            raise AcdqError(f"that is more than the {MAX_SETTINGS:,} settings of one probe.")
        names = axes.get("estimator", [run.names["estimator"]])
        bases = {name: _with_estimator(own, run, name) for name in names}

    known = {key for base in bases.values() for key in flat(base)}
    for key in axes.keys() - known - {"estimator"}:
        raise unknown("key", key, [name for name in known if name.startswith("estimator.")])
    settings: dict[str, Variant] = {}
    for values in product(*axes.values()):
        given = dict(zip(axes, values, strict=True))
        config = _config(bases[given.get("estimator", names[0])], given)
        _check(config, run, actions)
        used = {"estimator", *config.settings}
        shown = {key: value if key in used else None for key, value in given.items()}
        settings.setdefault(config.name, Variant(shown, config))
    for key in axes:
        if all(setting.given[key] is None for setting in settings.values()):
            raise AcdqError(
                f"{key} has no effect under estimator={','.join(names)}. "
                "To see what candidates would do, add estimator=action_candidate."
            )
    return list(settings.values())


def _with_estimator(own: Data, run: Config, name: str) -> Data:
    """A run whose estimator ignores k has none, so it gets that of its family's agent."""
    if name == run.names["estimator"]:
        return own
    algo = "ac_td3" if run.algo.continuous else "ac_cddqn"
    composed = hydra.compose("launch", [f"algo={algo}", f"estimator={name}"])
    context = OmegaConf.create({"env": {"name": run.names["env"]}, "estimator": composed.estimator})
    estimator = OmegaConf.to_container(context.estimator, resolve=True)
    return own | {"estimator": estimator, "k": own["k"] or composed.k}


def _config(base: Data, given: dict[str, Any]) -> Config:
    data = copy.deepcopy(base)
    for key, value in given.items():
        section, _, name = key.rpartition(".")
        if key == "k":
            data["k"] = value
        elif section and name in data[section]:
            data[section][name] = value
    return Config.parse(data)


def _check(config: Config, run: Config, actions: int) -> None:
    estimator, trained, name = config.estimator, run.estimator, config.names["estimator"]
    as_means = estimator.critic_outputs == 1 and not estimator.takes_k
    same_critics = as_means or estimator.critic_outputs == trained.critic_outputs
    if not (config.algo.accepts(estimator) and same_critics):
        raise AcdqError(f"estimator={name} has no meaning on this {run.names['algo']} run.")
    if estimator.functions > trained.functions:
        raise AcdqError(
            f"estimator={name} reads {estimator.functions} value functions, and this run has "
            f"{trained.functions}. If it has the key, add estimator.n={trained.functions}."
        )
    if run.algo.continuous:
        if not (config.k is None or (isinstance(config.k, int) and config.k <= MAX_K)):
            raise AcdqError(f"k={config.k}: among continuous actions use 1 to {MAX_K:,}.")
    elif config.candidates(actions) > actions:
        raise AcdqError(f"k={config.k} is more than the {actions} actions. Use fewer, or 'all'.")
