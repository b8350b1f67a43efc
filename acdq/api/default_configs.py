"""Config files for registered classes that have none, made from the defaults of their fields."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter

from acdq import registry
from acdq.agents import settings
from acdq.compose.sources import BUILT_IN
from acdq.runs.folder import Data

_REQUIRED = "???"  # OmegaConf's mark for a value that the user must give
# The `algo` whose values a subclass of each built-in agent's settings starts from.
_PARENTS: dict[type, str] = {
    settings.ActorCriticSettings: "td3",
    settings.SacSettings: "sac",
    settings.DeepQSettings: "dqn",
}


def write_default_configs(folder: Path) -> None:
    """Write a YAML file into `folder` for each estimator or agent that the user has registered."""
    folder.mkdir()
    for (section, name), registration in list(registry.REGISTRATIONS.items()):
        if Path(name).name == name:  # any other could not be typed as an option
            write = _agent_config if section == "algo" else _estimator_config
            (folder / section).mkdir(exist_ok=True)
            (folder / section / f"{name}.yaml").write_text(write(name, registration.kind))


def _estimator_config(name: str, kind: type) -> str:
    """Return an estimator's YAML. Fields with no default take those of a built-in namesake."""
    values = _defaults(kind, fallback=_built_in(f"estimator/{name}.yaml"))
    return yaml.safe_dump(values | {"name": name})


def _agent_config(name: str, kind: Any) -> str:
    """Return an agent's YAML: its defaults over its built-in parent's values, or a base file's."""
    if parent := next((base for base in kind.__mro__ if base in _PARENTS), None):
        config = _built_in(f"algo/{_PARENTS[parent]}.yaml")
        inherited = {field.name: field for field in dataclasses.fields(parent)}
        for key, value in _defaults(kind, fallback={}).items():
            is_redeclared = kind.__dataclass_fields__[key] is not inherited.get(key)
            if key not in inherited or (is_redeclared and value != _REQUIRED):
                config["algo"][key] = value
    else:
        base = _built_in("base/continuous.yaml" if kind.continuous else "base/deep_q.yaml")
        shared = {field.name for field in dataclasses.fields(settings.AgentSettings)}
        fallback = {key: value for key, value in base["algo"].items() if key in shared}
        task = "hopper" if kind.continuous else "breakout"
        choices = [{"override /estimator": "single"}, {"override /env": task}]
        config = {"defaults": choices, "algo": _defaults(kind, fallback), "k": base["k"]}
    config["algo"] |= {"name": name, "agent": name}
    return f"# @package _global_\n{yaml.safe_dump(config)}"


def _built_in(name: str) -> Data:
    file = BUILT_IN / name
    return yaml.safe_load(file.read_bytes()) if file.is_file() else {}


def _defaults(kind: type, fallback: Data) -> Data:
    """Return the default of each of a dataclass's fields, or else its value in `fallback`."""
    values = {}
    for field in dataclasses.fields(kind):
        if not field.init:
            continue
        if field.default_factory is not dataclasses.MISSING:
            value = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            value = field.default
        else:
            value = fallback.get(field.name, _REQUIRED)
        with suppress(ValueError):  # YAML can't hold it, so the class's own default applies
            plain = TypeAdapter(Any).dump_python(value, mode="json")
            values[field.name] = value if type(value) is float else plain  # JSON has no infinity
    return values
