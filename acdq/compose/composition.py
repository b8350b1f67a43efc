"""Asking Hydra to compose a config, and noting the keys under `hydra` that have no effect."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from acdq.compose.blowups import limiting_interpolations
from acdq.compose.overrides import key_of, other_sweeper
from acdq.errors import AcdqError
from acdq.runs.folder import Data

_SET_BY_HYDRA = ("hydra.runtime.", "hydra.overrides.", "hydra.job.override_dirname")
_READ_LATER = (
    "env.algo_defaults",
    "hydra.mode",
    "hydra.sweeper._target_",
    "hydra.launcher._target_",
)
_BY_TASK = "base/acdq/by_task/"


def compose(config_name: str, overrides: Sequence[str]) -> DictConfig:
    """Compose the config, including any agent defaults that the task's `env.algo_defaults` names.

    These override only an agent's base file, so that any other file still wins over them. Hydra
    reads `algo` before it knows the task, so it has to compose a second time to include them.
    """
    composed = _compose(config_name, list(overrides))
    chosen = OmegaConf.select(composed, "env.algo_defaults")
    groups = [group for group in composed.hydra.runtime.choices if group.startswith(_BY_TASK)]
    if chosen and groups:
        return _compose(config_name, [*overrides, *(f"{group}={chosen}" for group in groups)])
    return composed


def _compose(config_name: str, overrides: list[str]) -> DictConfig:
    """Have Hydra compose the config, and turn its errors into one-line `AcdqError`s."""
    refusal = f"can't compose {' '.join(overrides) or config_name}"
    try:
        with limiting_interpolations():
            composed = hydra.compose(config_name, overrides, return_hydra_config=True)
            for key in _READ_LATER:  # so that a bad interpolation in one raises inside this block
                OmegaConf.select(composed, key)
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        reason = " ".join(f"{error} {error.__cause__ or ''}".partition("\n\n")[0].split())
        if "Could not find 'hydra/sweeper/" in reason:
            raise other_sweeper(reason.partition("'hydra/sweeper/")[2].partition("'")[0]) from None
        raise AcdqError(f"{refusal}: {reason}") from None
    except KeyError as error:
        raise AcdqError(f"hydra.job.env_copy names {error}, which is not set here.") from None
    except RecursionError:
        raise AcdqError(
            f"{refusal}: a file names itself in its defaults. A file that hides a built-in one "
            "can't build on it, so give yours another name."
        ) from None
    sweeper = str(OmegaConf.select(composed, "hydra.sweeper._target_"))
    if not sweeper.endswith("basic_sweeper.BasicSweeper"):
        raise other_sweeper(sweeper.rpartition(".")[2])
    return composed


def split(composed: DictConfig) -> tuple[Data, Data]:
    """Return the job's config and Hydra's own section, as plain data that is not yet resolved."""
    data: Any = OmegaConf.to_container(composed)
    data.pop("series", None)  # like algo_defaults, it only guides the composing
    if isinstance(data.get("env"), dict):
        data["env"].pop("algo_defaults", None)
    return data, data.pop("hydra")


@cache
def _default(group: str) -> Any:
    """Return the default config of one of Hydra's own groups."""
    loader: Any = GlobalHydra.instance().config_loader()
    return OmegaConf.to_container(loader.repository.load_config(f"hydra/{group}/default").config)


def unused_keys(section: Data, preset: DictConfig, multirun: bool) -> Iterator[str]:
    """Yield a note for each key that is set in a config's `hydra` section and has no effect.

    These keys do work: `mode`, `searchpath`, `launcher`, `sweeper.params`, `callbacks`, the help
    texts, and under `job` the `name`, `env_set`, `env_copy` and `config`.
    """
    job = section["job"]
    folders = _default("output")
    if any(section[key] != folders[key] for key in folders) or section["output_subdir"] != ".hydra":
        yield "Hydra's output folders are not used; runs go where out= says."
    if job["chdir"]:
        yield "hydra.job.chdir has no effect; runs work in the folder that you launch from."
    logs = [key for key in ("job_logging", "hydra_logging") if section[key] != _default(key)]
    if section["verbose"]:
        logs.append("verbose")
    for key in logs:
        yield f"hydra.{key} has no effect; each run logs to its run.log."
    if section["sweeper"].get("max_batch_size"):
        yield (
            "hydra.sweeper.max_batch_size has no effect; cluster.workers and cluster.max_jobs "
            "bound what runs at once."
        )
    sweeper: Any = OmegaConf.to_container(preset.hydra.sweeper)
    if section["sweeper"].get("params") != sweeper.get("params"):
        yield "hydra.sweeper.params has no effect outside of an experiment file."
    if not multirun and not str(section["launcher"].get("_target_")).endswith("BasicLauncher"):
        yield "hydra/launcher has no effect without -m."
    if multirun and section["mode"] == RunMode.RUN:
        yield "hydra.mode=RUN has no effect with -m."
    typed = [key_of(text) for text in section["overrides"]["hydra"]]
    fixed = [key for key in typed if key.startswith((*_SET_BY_HYDRA, "hydra.job.config_name"))]
    for key in fixed + [f"hydra.job.{key}" for key in ("id", "num") if job[key] != "???"]:
        yield f"{key} is filled in at launch, so setting it has no effect."
