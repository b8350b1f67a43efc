"""Turning a section of the config into a dataclass, and back into the values that identify a run.

Dataclasses hold types and YAML holds values, so acdq's own fields have no defaults, except through
`added`.
"""

import dataclasses
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from acdq.errors import AcdqError, unknown

T = TypeVar("T")

# Names from CleanRL and Stable-Baselines3, each with our key and then any difference in meaning.
OTHER_LIBRARIES_KEYS = {
    "total_timesteps": "steps",
    "n_timesteps": "steps",
    "env_id": "env.id It goes with env=gym.",
    "env_kwargs": "env.kwargs",
    "env_wrapper": "env.wrappers",
    "learning_starts": "algo.warmup",
    "learning_rate": "algo.lr",
    "policy_lr": "algo.lr The actor and the critics share it.",
    "q_lr": "algo.lr The actor and the critics share it.",
    "buffer_size": "algo.replay_size",
    "net_arch": "algo.hidden",
    "policy_kwargs": "algo.hidden",
    "gradient_steps": "algo.utd",
    "train_freq": "algo.update_every",
    "train_frequency": "algo.update_every",
    "n_steps": "algo.n_step",
    "policy_frequency": "algo.policy_delay",
    "policy_noise": "algo.smoothing_noise",
    "target_policy_noise": "algo.smoothing_noise",
    "noise_clip": "algo.smoothing_clip",
    "target_noise_clip": "algo.smoothing_clip",
    "action_noise": "algo.exploration_noise",
    "noise_std": "algo.exploration_noise",
    "target_network_frequency": "algo.target_every It counts updates.",
    "target_update_interval": "algo.target_every It counts updates.",
    "start_e": "algo.epsilon_start",
    "exploration_initial_eps": "algo.epsilon_start",
    "end_e": "algo.epsilon_end",
    "exploration_final_eps": "algo.epsilon_end",
    "exploration_fraction": "algo.epsilon_steps It is a number of steps.",
    "ent_coef": "algo.initial_temperature The temperature is always learned.",
    "alpha": "algo.initial_temperature The temperature is always learned.",
    "n_critics": "estimator.n",
    "n_quantiles": "estimator.quantiles",
    "top_quantiles_to_drop_per_net": "estimator.drop",
    "eval_freq": "eval.every",
    "n_eval_episodes": "eval.episodes",
    "eval_episodes": "eval.episodes",
    "log_interval": "log.every It counts steps.",
    "cuda": "device",
    "track": "wandb.mode",
    "wandb_project_name": "wandb.project",
    "wandb_entity": "wandb.entity",
}


def whole_number(text: object) -> int | None:
    """Return a text such as 100000, 1e5, 100k or 0.1M as an int, or None if it is no integer."""
    digits = str(text).strip().lower()
    scale = {"k": 1_000, "m": 1_000_000}.get(digits[-1:], 1)
    with suppress(ArithmeticError):
        number = Decimal(digits if scale == 1 else digits[:-1]) * scale
        if abs(number) < 1e18 and number % 1 == 0:
            return int(number)
    return None


def _number(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


def _integer(value: object) -> object:
    number = whole_number(value) if isinstance(value, str) else None
    return _number(value) if number is None else number


Count = Annotated[int, Field(ge=1), BeforeValidator(_integer)]
Natural = Annotated[int, Field(ge=0), BeforeValidator(_integer)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_number)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)]
Rate = Annotated[float, Field(gt=0, le=1), BeforeValidator(_number)]
Discount = Annotated[float, Field(ge=0, lt=1), BeforeValidator(_number)]


def added(before: Any) -> Any:
    """Declare a dataclass field that was added after a release of acdq.

    `before` is the value that gives the earlier behaviour. At that value the field is no part of a
    run's identity, so existing runs keep their names.
    """
    return dataclasses.field(default=before, metadata={"before": before})


def added_keys(kind: type) -> dict[str, Any]:
    """Return the fields that a dataclass declares with `added`, each with its `before` value."""
    fields = dataclasses.fields(kind)
    return {f.name: f.metadata["before"] for f in fields if "before" in f.metadata}


def only_with_k() -> Any:
    """Declare a field that matters only under an estimator that takes `k`."""
    return dataclasses.field(metadata={"only_with_k": True})


def inert() -> Any:
    """Declare a field that never affects a result, and so is no part of a run's identity."""
    return dataclasses.field(default=None, metadata={"inert": True})


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def parse(kind: type[T], values: Any, section: str) -> T:
    """Return a section's `values` as the dataclass `kind`. An error names the key at fault."""
    prefix = f"{section}." if section else ""
    if not isinstance(values, dict):
        raise AcdqError(f"{section}={values}: this is a section, so set its keys, as {prefix}KEY=.")
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for key in values.keys() - names:
        raise unknown_key(f"{prefix}{key}", [prefix + name for name in names])
    return parse_value(kind, values, section)


def parse_value(kind: type[T], value: Any, key: str) -> T:
    """Return `value` converted to type `kind`. An error names `key` and says what is allowed."""
    try:
        return _adapter(kind).validate_python(value)  # type: ignore[arg-type]
    except ValidationError as error:
        fault = error.errors()[0]
        if fault["loc"]:
            key = f"{key}.{fault['loc'][0]}".removeprefix(".")
        if fault["type"] == "missing":
            raise AcdqError(f"{key} is missing from the config.") from None
        reason = fault["msg"].removeprefix("Value error, ")
        raise AcdqError(f"{key}={fault['input']}: {reason[0].lower()}{reason[1:]}.") from None


def unknown_key(key: str, choices: Iterable[str], elsewhere: Iterable[str] = ()) -> AcdqError:
    """Return the error for a config key that doesn't exist, with the likeliest one that does."""
    choices, elsewhere = list(choices), list(elsewhere)
    ending = key.rpartition(".")[2]
    exists_elsewhere = any(name.endswith(f".{ending}") for name in elsewhere)
    if not exists_elsewhere and (ours := OTHER_LIBRARIES_KEYS.get(ending.replace("-", "_"))):
        name, _, remark = ours.partition(" ")
        if name != key:
            return AcdqError(f"unknown key '{key}'. Did you mean '{name}'? {remark}".strip())
    return unknown("key", key, choices, elsewhere)


def deciding(settings: Any, takes_k: bool) -> dict[str, Any]:
    """Return the fields of a parsed section that go into a run's identity, as JSON values."""
    kind: Any = type(settings)
    values = _adapter(kind).dump_python(settings, mode="json")
    for field in dataclasses.fields(settings):
        marks = field.metadata
        as_before = "before" in marks and getattr(settings, field.name) == marks["before"]
        if as_before or "inert" in marks or ("only_with_k" in marks and not takes_k):
            del values[field.name]
    return values


def flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a config's values by their dotted keys. An empty section counts as a value."""
    leaves: dict[str, Any] = {}
    for key, value in config.items():
        is_section = value and isinstance(value, dict)
        leaves |= flat(value, f"{prefix}{key}.") if is_section else {f"{prefix}{key}": value}
    return leaves
