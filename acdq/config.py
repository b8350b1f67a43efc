"""One run's settings, typed, and the identity that follows from them."""

import re
from dataclasses import dataclass, fields
from fractions import Fraction
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from acdq import registry
from acdq.agents.families import FAMILIES, Family
from acdq.agents.settings import ActorCriticSettings, Algorithm, NetworkSettings, applied
from acdq.envs.settings import EnvSettings, dotted_arguments, wrapper_modules
from acdq.errors import AcdqError, unknown
from acdq.estimators import ActionCandidate, Estimator
from acdq.runs.code.modules import find_source, is_installed
from acdq.runs.secrets import reveal
from acdq.runs.setting import digest, setting_of
from acdq.runs.user_files import named_files
from acdq.schema import (
    Count,
    Natural,
    NonNegative,
    added,
    added_keys,
    deciding,
    parse,
    parse_value,
    unknown_key,
)

K = int | float | Literal["all"]


@dataclass(frozen=True)
class Eval:
    """The keys under `eval`."""

    every: Count
    episodes: Count


@dataclass(frozen=True)
class Log:
    """The keys under `log`."""

    every: Count


@dataclass(frozen=True)
class Checkpoint:
    """The keys under `checkpoint`."""

    every_seconds: NonNegative
    keep_state: bool = added(False)
    weights_every: Count | None = added(None)


@dataclass(frozen=True)
class Wandb:
    """The keys under `wandb`."""

    mode: Literal["auto", "online", "offline", "disabled"]
    project: Annotated[str, Field(pattern=r"^[^/\\#?%:]{1,128}$")]
    entity: str | None
    tags: list[Annotated[str, Field(min_length=1, max_length=64)]]


@dataclass(frozen=True)
class _Plain:
    """The top-level keys that are not sections."""

    seed: Natural
    steps: Count
    trials: Count
    device: Literal["auto", "cpu", "cuda"]
    threads: Count
    kernels: bool


SECTIONS = ("algo", "env", "estimator")  # the sections whose keys a registered class declares
# Keys that only the launcher reads.
LAUNCH_KEYS = ("out", "cluster", "redo", "dry_run", "tune")
# Keys that can change floating-point rounding, but are no part of a run's name or setting.
ARITHMETIC_KEYS = ("device", "threads", "kernels")

# Keys whose values may be of the form module:name.
_NAMING_MODULES = ("id", "network", "actor_network", "critic_network")


@dataclass(frozen=True)
class Config(_Plain):
    """One run's settings, checked and typed."""

    algo: Algorithm
    env: EnvSettings
    estimator: Estimator
    k: K | None  # None where the estimator ignores it
    eval: Eval
    log: Log
    checkpoint: Checkpoint
    wandb: Wandb
    names: dict[str, str]  # of algo, env and estimator, and the agent
    plugins: tuple[str, ...]  # the user's modules that the settings name
    accept_changes: bool = False  # whether to resume or grow although the user's files changed
    initial_weights: str | None = None  # the id of `algo.init_from`'s weights; set at launch

    @classmethod
    def parse(cls, data: dict[str, Any]) -> "Config":
        """Return the config for resolved `data`. This imports the user's modules that it names."""
        keys = [field.name for field in fields(cls) if field.name not in ("names", "plugins")]
        for key in data.keys() - {*keys, *LAUNCH_KEYS, "hydra"}:
            raise unknown_key(str(key), [*keys, *LAUNCH_KEYS])
        data = data | {name: reveal(data.get(name)) for name in SECTIONS}
        plugins = _plugins(data)
        for module in plugins:
            registry.import_plugin(module)
        plain = {field.name: data[field.name] for field in fields(_Plain) if field.name in data}
        estimator = _registered(data, "estimator", "name", registry.ESTIMATORS, plugins)
        k = _parse_k(data.get("k")) if estimator.takes_k or data.get("k") is not None else None
        return cls(
            **vars(parse(_Plain, plain, "")),
            algo=_registered(data, "algo", "agent", registry.AGENTS, plugins),
            env=_registered(data, "env", "kind", registry.ENVS, plugins),
            estimator=estimator,
            k=k if estimator.takes_k else None,
            eval=parse(Eval, data.get("eval"), "eval"),
            log=parse(Log, data.get("log"), "log"),
            checkpoint=parse(Checkpoint, data.get("checkpoint"), "checkpoint"),
            wandb=parse(Wandb, data.get("wandb"), "wandb"),
            names={section: str(data[section]["name"]) for section in SECTIONS}
            | {"agent": data["algo"]["agent"]},
            plugins=plugins,
            accept_changes=parse_value(bool, data.get("accept_changes", False), "accept_changes"),
            initial_weights=data.get("initial_weights"),
        )

    @property
    def family(self) -> Family:
        """The description of the run's family of agents: bandit, tabular or deep."""
        return FAMILIES[self.algo.family]

    @property
    def length(self) -> int:
        """The number of steps that the run takes. A bandit run does all its trials in one step."""
        return self.steps if self.family.takes_steps else 1

    @property
    def warmup(self) -> int:
        """The number of steps that a deep run takes before its first update; 0 for other runs."""
        return getattr(self.algo, "warmup", 0) if self.family.has_networks else 0

    def named_files(self) -> list[str]:
        """Return the data files that the settings name, spelt as in run.json's `user_files`."""
        return named_files(self.settings, self.plugins)

    def candidates(self, actions: int) -> int:
        """Return `k` as a number of candidates, for a task with this many discrete actions."""
        if self.k is None or self.k == "all":
            return actions
        return int(self.k) if self.k >= 1 else max(1, int(Fraction(str(self.k)) * actions))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The values, by dotted key, that a run's name hashes along with its seed.

        This includes the keys in `ignored`. `setting_of` drops those, to give the run's setting.
        """
        flat: dict[str, Any] = {"algo.agent": self.names["agent"]}
        for section in SECTIONS:
            takes_k = self.estimator.takes_k or (section == "algo" and self._is_subclassed)
            values = deciding(getattr(self, section), takes_k)
            flat[f"{section}.name"] = self.names[section]
            flat |= {f"{section}.{key}": value for key, value in values.items()}
        if self.k is not None:
            flat["k"] = self.k
        if applied(self.algo, "init_from"):  # identified by the weights, not by their path
            flat["algo.init_from"] = self.initial_weights
        return flat | {key: attrgetter(key)(self) for key in self.family.deciding_keys}

    @cached_property
    def ignored(self) -> list[str]:
        """The keys of `settings` that have no effect on this run. Its name still hashes them."""
        algo, estimator = self.algo, self.estimator
        keys = []
        if not self._is_subclassed:
            keys += [f"algo.{key}" for key in algo.ignored_keys(estimator)]
        if getattr(algo, "replay_size", 0) >= self.steps:
            keys.append("algo.replay_size")
        without_spread = isinstance(algo, ActorCriticSettings) and not algo.candidate_noise
        if without_spread and type(estimator) is ActionCandidate and not self._is_subclassed:
            keys.append("k")  # which a subclass of either might still read
        return [key for key in keys if key in self.settings]

    @property
    def _is_subclassed(self) -> bool:
        """Whether the agent is a user's subclass of a built-in one, which may read any key."""
        return isinstance(self.algo, NetworkSettings) and not registry.is_built_in(type(self.algo))

    @cached_property
    def outcome(self) -> str:
        """A hash that two runs share if they would give the same numbers, whatever their names."""
        return digest(setting_of(self.settings, self.ignored) | {"seed": self.seed})

    @property
    def added_keys(self) -> set[str]:
        """The keys added since a release, which an override may set even if no YAML has them."""
        kinds = {section: type(getattr(self, section)) for section in (*SECTIONS, "checkpoint")}
        keys = {f"{section}.{key}" for section in kinds for key in added_keys(kinds[section])}
        return keys | {"accept_changes"}

    @property
    def hidden_names(self) -> list[str]:
        """The choices, such as "algo.agent=darc", where a user's class replaces a built-in one."""
        hidden = []
        if registry.hides(registry.ESTIMATORS, self.names["estimator"], self.estimator):
            hidden.append(f"estimator.name={self.names['estimator']}")
        if registry.hides(registry.AGENTS, self.names["agent"], self.algo):
            hidden.append(f"algo.agent={self.names['agent']}")
        return hidden

    @property
    def label(self) -> str:
        """The readable start of the run's name, such as ac_td3-ant-action_candidate-k32."""
        parts = [self.names["algo"], self.env.label(self.names["env"]), self.names["estimator"]]
        if self.k is not None:
            parts.append(f"k{self.k}")
        return "-".join(re.sub(r"[^\w.]+", "_", part, flags=re.ASCII)[:40] for part in parts)

    @cached_property
    def group(self) -> str:
        """The name shared by runs that differ only in seed: `label` and a hash of `settings`."""
        return f"{self.label}-{digest(self.settings)}"

    @cached_property
    def name(self) -> str:
        """The name of the run's folder."""
        return f"{self.label}-seed{self.seed}-{digest(self.settings | {'seed': self.seed})}"


def _parse_k(k: object) -> K:
    if k == "all":
        return "all"
    if isinstance(k, float) and k == 1:
        raise AcdqError("k=1.0 could mean one action or all of them. Use k=1 or k=all.")
    if isinstance(k, int | float) and not isinstance(k, bool):
        if 0 < k < 1:
            return float(k)
        if k >= 1 and k % 1 == 0:
            return int(k)
    raise AcdqError(f"k={k}: use a positive integer, 'all', or a fraction below 1 of the actions.")


def _plugins(data: dict[str, Any]) -> tuple[str, ...]:
    """Return the user's modules that a config names."""
    modules = set()
    for section in SECTIONS:
        if isinstance(values := data.get(section), dict):
            modules.add(str(values.get("plugin") or ""))
            modules |= {str(values.get(key)).rpartition(":")[0] for key in _NAMING_MODULES}
            wrappers = values.get("wrappers") if section == "env" else None
            modules |= {*wrapper_modules(wrappers), *map(_own_module, dotted_arguments(wrappers))}
    return tuple(sorted(modules - {""}))


def _own_module(name: str) -> str:
    """Return the user's module that a name such as `rewards.shape` lies in, or "" for none."""
    module = "" if Path(name).exists() else name.rpartition(".")[0]  # prices.csv is no function
    while module and not (file := find_source(module)):
        module = module.rpartition(".")[0]
    return module if module and file and not is_installed(file) else ""


def _registered(
    data: dict[str, Any], section: str, key: str, table: dict[str, Any], plugins: tuple[str, ...]
) -> Any:
    """Parse a section of the config as the class in `table` that the section's `key` names."""
    values = data.get(section)
    if not isinstance(values, dict):
        raise AcdqError(f"{section}={values}: choose it in the defaults list or with {section}=.")
    for required in ("name", key):
        if values.get(required) is None:
            raise AcdqError(f"{section}.{required} is missing from the config.")
    if str(values[key]) not in table:
        raise unknown(f"{section}.{key}", str(values[key]), table)
    own = {name: value for name, value in values.items() if name not in ("name", key, "plugin")}
    kind = registry.look_up(table, str(values[key]), plugins)
    if not registry.is_built_in(kind):
        # A user's YAML may build on one of ours, which may have gained keys that their class lacks.
        for name in own.keys() - {field.name for field in fields(kind)}:
            if any((name, own[name]) in added_keys(other).items() for other in table.values()):
                del own[name]
    return parse(kind, own, section)
