"""Resolving a run's interpolations, `${hydra:…}` among them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from acdq.errors import AcdqError
from acdq.runs.folder import Data

_ABSENT = object()


def _hydra(path: str, *, _root_: DictConfig) -> Any:
    """Hydra's own resolver works only inside of one of its jobs."""
    value = OmegaConf.select(_root_, f"hydra.{path}", default=_ABSENT)
    if value is _ABSENT:
        raise AcdqError(
            f"${{hydra:{path}}} is not known before the run has its name. Choose from: "
            "runtime.cwd, runtime.choices.GROUP, job.name, job.override_dirname, overrides.task."
        )
    return value


def known_early(own: Data, overrides: Sequence[str]) -> Data:
    """The part of Hydra's `own` section that a run's settings may refer to."""
    job, form = own["job"], own["job"]["config"]["override_dirname"]
    shown = sorted(
        text
        for text in overrides
        if text.lstrip("+~").partition("=")[0] not in form["exclude_keys"]
    )
    dirname = form["item_sep"].join(text.replace("=", form["kv_sep"]) for text in shown)
    literal = [text.replace("${", "\\${") for text in (dirname, *overrides)]
    runtime = "cwd", "choices", "version", "version_base", "config_sources"
    return {
        "job": {"name": job["name"], "config_name": job["config_name"]}
        | {"override_dirname": literal[0]},
        "runtime": {key: own["runtime"][key] for key in runtime},
        "overrides": {"task": literal[1:]},
    }


def variables_of(own: Data) -> Data:
    """`hydra.job.env_set`. Hydra adds those of `env_copy`, which jobs inherit and no file gets."""
    job = own["job"]
    return {name: value for name, value in job["env_set"].items() if name not in job["env_copy"]}


class Resolver:
    """Resolves interpolations, with one `${now:…}` for the whole sweep."""

    def __init__(self) -> None:
        self._cache: dict[str, Any] | None = None
        OmegaConf.register_new_resolver("hydra", _hydra, replace=True)

    def __call__(self, data: Data, wanted: str | None = None) -> Any:
        """All of `data`, or only its `wanted` section."""
        try:
            config = OmegaConf.create(data)
            if self._cache:
                OmegaConf.set_cache(config, self._cache)
            part = config[wanted] if wanted else config
            resolved = OmegaConf.to_container(part, resolve=True, throw_on_missing=True)
        except MissingMandatoryValue as error:
            raise AcdqError(f"{error.full_key} has no default; give {error.full_key}=….") from None
        except OmegaConfBaseException as error:
            reason = str(error).partition("\n")[0]
            reason = reason.removeprefix("AcdqError raised while resolving interpolation: ")
            raise AcdqError(f"{error.full_key}: {reason}") from None
        self._cache = OmegaConf.get_cache(config)
        return resolved

    def variables(self, data: Data, early: Data, own: Data) -> dict[str, str]:
        """Those of `hydra.job.env_set` that can be known before the user's modules are imported."""
        found = {}
        for name, value in variables_of(own).items():
            try:
                found[name] = str(self(data | {"hydra": early, "_": [value]}, "_")[0])
            except AcdqError:
                continue  # `for_the_job` knows more, and reports a real fault
        return found

    def for_the_job(self, data: Data, early: Data, own: Data, name: str, number: int) -> Data:
        """The section that config.yaml carries to the run's own process."""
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
