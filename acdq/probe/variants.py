"""Turns the overrides of a probe into the variants of the run's config that it measures."""

import copy
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import hydra
from omegaconf import OmegaConf

from acdq.compose.overrides import Axis, read_axis
from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.config import Config
from acdq.errors import AcdqError, unknown
from acdq.runs.folder import Data
from acdq.schema import flat

MAX_VARIANTS = 1000
MAX_K = 10_000
# The keys under `algo` that change the target without needing other networks.
_NOISE_KEYS = "candidate_noise", "clamp_candidates", "smoothing_noise", "smoothing_clip"


@dataclass(frozen=True)
class Variant:
    """The run's config with one combination of the overrides applied."""

    given: dict[str, Any]  # the value of each override, or None if this variant ignores its key
    config: Config


def read_variants(stored: Data, overrides: Sequence[str], actions: int) -> list[Variant]:
    """Return each distinct combination of the overrides, applied to the run's `stored` config."""
    trained = Config.parse(stored)
    add_user_folders(None)
    with searching(BUILT_IN):
        typed = list(map(read_axis, overrides))
        _refuse_other_keys(typed, stored)
        axes = {axis.key: axis.values for axis in typed}
        if math.prod(map(len, axes.values())) > MAX_VARIANTS:
            raise AcdqError(f"that is more than the {MAX_VARIANTS:,} settings of one probe.")
        names = axes.get("estimator", [trained.names["estimator"]])
        bases = {name: _with_estimator(stored, trained, name) for name in names}

    known = {key for base in bases.values() for key in flat(base)}
    for key in axes.keys() - known - {"estimator"}:
        raise unknown("key", key, [name for name in known if name.startswith("estimator.")])
    variants: dict[str, Variant] = {}
    for values in product(*axes.values()):
        given = dict(zip(axes, values, strict=True))
        config = _with_values(bases[given.get("estimator", names[0])], given)
        _check(config, given, trained, actions)
        used = {"estimator", *config.settings}
        shown = {key: value if key in used else None for key, value in given.items()}
        variants.setdefault(config.name, Variant(shown, config))
    for key in axes:
        if all(variant.given[key] is None for variant in variants.values()):
            raise AcdqError(
                f"{key} has no effect under estimator={','.join(names)}. "
                "To see what candidates would do, add estimator=action_candidate."
            )
    return list(variants.values())


def _refuse_other_keys(axes: Iterable[Axis], stored: Data) -> None:
    """Refuse a key whose effect could only be seen by training other networks."""
    noise = [f"algo.{key}" for key in _NOISE_KEYS if key in stored["algo"]]
    for axis in axes:
        key = axis.key
        if axis.merges:
            raise AcdqError(f"{key}: a probe takes no mapping. Write it as {key}.KEY=VALUE.")
        if key not in noise and not re.fullmatch(r"k|estimator(\.(?!name$|plugin$)\w+)?", key):
            choices = ", ".join(["k", "estimator", "the estimator's keys", *noise])
            raise AcdqError(f"{key} can't be probed on this run. Choose from: {choices}.")


def _with_estimator(stored: Data, trained: Config, name: str) -> Data:
    """Return the config with estimator `name`. A run without K gets AC-TD3's or AC-CDDQN's K."""
    if name == trained.names["estimator"]:
        return stored
    algo = "ac_td3" if trained.algo.continuous else "ac_cddqn"
    composed = hydra.compose("launch", [f"algo={algo}", f"estimator={name}"])
    # An estimator's defaults may depend on the task.
    context = {"env": stored["env"], "estimator": composed.estimator}
    estimator = OmegaConf.to_container(OmegaConf.create(context).estimator, resolve=True)
    return stored | {"estimator": estimator, "k": stored["k"] or composed.k}


def _with_values(base: Data, given: dict[str, Any]) -> Config:
    """Return `base` as a Config with the `given` values set, skipping the keys that it lacks."""
    data = copy.deepcopy(base)
    for key, value in given.items():
        section, _, name = key.rpartition(".")
        if key == "k":
            data["k"] = value
        elif section and name in data[section]:
            data[section][name] = value
    return Config.parse(data)


def _check(config: Config, given: dict[str, Any], trained: Config, actions: int) -> None:
    """Raise an error if the variant's estimator or K can't be computed with the run's networks."""
    estimator = config.estimator
    name = config.names["estimator"]
    # A quantile critic can serve an estimator that only asks for its mean.
    reads_means = estimator.critic_outputs == 1 and not estimator.takes_k
    critics_fit = reads_means or estimator.critic_outputs == trained.estimator.critic_outputs
    if not (config.algo.accepts(estimator) and critics_fit):
        own = "".join(f" {key}={value}" for key, value in given.items() if "estimator." in key)
        algo = trained.names["algo"]
        raise AcdqError(f"estimator={name}{own} has no meaning on this {algo} run.")
    available = trained.estimator.functions
    if estimator.functions > available:
        raise AcdqError(
            f"estimator={name} reads {estimator.functions} value functions, and this run has "
            f"{available}. If it has the key, add estimator.n={available}."
        )
    if trained.algo.continuous:
        if not (config.k is None or (isinstance(config.k, int) and config.k <= MAX_K)):
            raise AcdqError(f"k={config.k}: among continuous actions use 1 to {MAX_K:,}.")
    elif config.candidates(actions) > actions:
        raise AcdqError(f"k={config.k} is more than the {actions} actions. Use fewer, or 'all'.")
