"""Resolving a run's interpolations, `${hydra:…}` among them."""

import copy
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from acdq.errors import AcdqError
from acdq.runs.folder import Data

_ABSENT = object()
# Hydra and acdq register these in every process that composes.
_STANDARD_RESOLVERS = re.compile(r"oc\..*|now|hydra|python_version|product|by_name|acdq\..*")

KeyPath = tuple[Any, ...]  # the keys and list indices that lead to a value


def _hydra(path: str, *, _root_: DictConfig) -> Any:
    """Stand in for Hydra's own resolver, which works only inside one of Hydra's jobs."""
    value = OmegaConf.select(_root_, f"hydra.{path}", default=_ABSENT)
    if value is _ABSENT:
        raise AcdqError(
            f"${{hydra:{path}}} is not known before the run has its name. Choose from: "
            "runtime.cwd, runtime.choices.GROUP, job.name, job.override_dirname, overrides.task."
        )
    return value


def _of_this_run(path: str, *, _root_: DictConfig) -> Any:
    """Look up a value of Hydra's section that differs between the seeds of one `ConfigTemplate`."""
    return OmegaConf.select(OmegaConf.create(OmegaConf.get_cache(_root_)["early"]), path)


def custom_resolvers() -> dict[str, Callable[..., Any]]:
    """Return the resolvers that the user has registered. OmegaConf has no public list of them."""
    registered = BaseContainer._resolvers.items()
    return {name: each for name, each in registered if not _STANDARD_RESOLVERS.fullmatch(name)}


def restore_resolver(name: str, resolver: Callable[..., Any]) -> None:
    """Register what `custom_resolvers` returned in another process."""
    BaseContainer._resolvers[name] = resolver


def known_early(own: Data, overrides: Sequence[str]) -> Data:
    """Return the part of Hydra's `own` section that a run's settings may refer to."""
    job = own["job"]
    form = job["config"]["override_dirname"]
    shown = sorted(
        text
        for text in overrides
        if text.lstrip("+~").partition("=")[0] not in form["exclude_keys"]
    )
    dirname = form["item_sep"].join(text.replace("=", form["kv_sep"]) for text in shown)
    runtime = "cwd", "choices", "version", "version_base", "config_sources"
    return {
        "job": {
            "name": job["name"],
            "config_name": job["config_name"],
            "override_dirname": _escaped(dirname),
        },
        "runtime": {key: own["runtime"][key] for key in runtime},
        "overrides": {"task": [_escaped(text) for text in overrides]},
    }


def _escaped(text: str) -> str:
    return text.replace("${", "\\${")


def variables_of(own: Data) -> Data:
    """Return `hydra.job.env_set` without the variables of `env_copy`, which no file may get."""
    job = own["job"]
    return {name: value for name, value in job["env_set"].items() if name not in job["env_copy"]}


class Resolver:
    """Resolves interpolations, with one `${now:…}` for the whole sweep."""

    def __init__(self) -> None:
        self._now: dict[Any, str] = {}  # OmegaConf's cache for that resolver
        OmegaConf.register_new_resolver("hydra", _hydra, replace=True)
        OmegaConf.register_new_resolver("acdq.this_run", _of_this_run, replace=True)

    def __call__(self, data: Data, section: str) -> Any:
        """Return one section of `data`, resolved."""
        with _explaining():
            config = OmegaConf.create(data)
            self.reset_cache(config)
            return OmegaConf.to_container(config[section], resolve=True, throw_on_missing=True)

    def reset_cache(self, config: DictConfig) -> None:
        """Empty the resolvers' cache for the next run, since it may hold another seed's values."""
        cache = OmegaConf.get_cache(config)
        cache.clear()
        cache["now"] = self._now

    def variables(self, data: Data, early: Data, own: Data) -> dict[str, str]:
        """Return those of `hydra.job.env_set` that can be known before the run has its name."""
        found = {}
        for name, value in variables_of(own).items():
            try:
                found[name] = str(self(data | {"hydra": early, "_": [value]}, "_")[0])
            except AcdqError:
                continue  # `for_the_job` knows more, and reports a real fault
        return found

    def for_the_job(self, data: Data, early: Data, own: Data, name: str, number: int) -> Data:
        """Return the `hydra` section that config.yaml carries to the run's own process."""
        out = Path(str(data.get("out"))).expanduser().absolute()
        job = {"num": number, "id": str(number), "env_set": variables_of(own)}
        whole = early | {
            "job": early["job"] | job,
            "runtime": early["runtime"] | {"output_dir": str(out / name)},
            "run": {"dir": str(out / name)},
            "sweep": {"dir": str(out), "subdir": name},
            "output_subdir": own["output_subdir"],
            "callbacks": own["callbacks"],
        }
        section = self(data | {"hydra": whole}, "hydra")
        variables = {name: str(value) for name, value in section["job"]["env_set"].items()}
        for variable, value in variables.items():
            if not variable or "=" in variable or "\0" in variable + value:
                raise AcdqError(f"hydra.job.env_set: '{variable}' can't be set in an environment.")
        if not own["callbacks"]:
            return {"job": {"env_set": variables}}
        return section | {"job": section["job"] | {"env_set": variables}}


class ConfigTemplate:
    """One combination of a sweep's values, which is resolved again for each seed.

    Building an OmegaConf config takes milliseconds, too long to repeat for thousands of seeds. So
    it is built once, and only the values that are interpolations are read from it for each seed.
    """

    def __init__(self, data: Data, early: Data, resolver: Resolver) -> None:
        self._resolver = resolver
        self._paths = list(_unresolved(data | {"seed": None}))
        # The overrides include the seed. They are looked up only if a value refers to them.
        job = early["job"] | {"override_dirname": "${acdq.this_run:job.override_dirname}"}
        own = early | {"job": job, "overrides": "${acdq.this_run:overrides}"}
        with _explaining():
            self._config = OmegaConf.create(data | {"hydra": own})

    def resolve(self, data: Data, early: Data) -> Data:
        """Return `data` resolved. It differs from the template's own in the seed at most."""
        paths = [*self._paths, *_unresolved(data.get("seed"), ("seed",))]
        if not paths:
            return data
        resolved = dict(data)
        config = self._config
        self._resolver.reset_cache(config)
        OmegaConf.get_cache(config)["early"] = early
        with _explaining():
            config.seed = data.get("seed")
            for *parents, last in paths:
                source, target = config, resolved
                for key in parents:
                    target[key] = copy.copy(target[key])  # `data` itself stays unresolved
                    source, target = source[key], target[key]
                target[last] = _plain(source[last])
        return resolved


def _unresolved(value: Any, path: KeyPath = ()) -> Iterator[KeyPath]:
    """Yield the path of each interpolation and each missing value."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _unresolved(item, (*path, key))
    elif isinstance(value, str) and ("${" in value or value == "???"):
        yield path


def _plain(value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


@contextmanager
def _explaining() -> Iterator[None]:
    """Turn OmegaConf's errors into one line that names the key."""
    try:
        yield
    except MissingMandatoryValue as error:
        raise AcdqError(f"{error.full_key} has no default; give {error.full_key}=….") from None
    except OmegaConfBaseException as error:
        reason = str(error).partition("\n")[0]
        reason = reason.removeprefix("AcdqError raised while resolving interpolation: ")
        raise AcdqError(f"{error.full_key}: {reason}") from None
