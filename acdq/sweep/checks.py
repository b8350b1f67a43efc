"""Everything that can be found wrong before any run starts."""

import json
import os
import pkgutil
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import yaml

from acdq import registry
from acdq.agents.settings import AgentSettings, NetworkSettings
from acdq.cluster import machine
from acdq.config import Config
from acdq.envs.grid import MOVES
from acdq.envs.gym import Env
from acdq.envs.settings import Ads, Grid, Gym
from acdq.errors import AcdqError
from acdq.estimators import Estimator
from acdq.schema import parse
from acdq.sweep.expand import Run, Sweep
from acdq.sweep.settings import Launch
from acdq.sweep.sources import BUILT_IN, is_hidden
from acdq.sweep.yaml_text import read_yaml
from acdq.tracking.login import logged_in

GB = 2**30
_PROCESS_BYTES = 0.7 * GB  # Python with torch, numba and a simulator, and the W&B mirror
_ALGOS = {
    "bandit": "bandit",
    "tabular": "q, double_q, clipped_double_q, ac_cdq",
    "discrete": "dqn, ddqn, averaged_dqn, maxmin_dqn, cddqn, ac_cddqn",
    "continuous": "ddpg, td3, sac, ac_td3",
}


def check(runs: Iterable[Run], launch: Launch) -> float:
    """Raise for the first fault; otherwise give the bytes that the largest run needs."""
    envs: dict[str, Env] = {}
    largest = 0.0
    for run in {run.config.group: run for run in runs}.values():
        config, env = run.config, None
        if isinstance(config.env, Gym):
            if repr(config.env) not in envs:
                envs[repr(config.env)] = _probe(config.env)
            env = envs[repr(config.env)]
        _check_env_name(config)
        _check_pairing(config, env)
        _check_k(config, env)
        _check_services(run, launch)
        largest = max(largest, _check_memory(config, env, launch))
    _check_destination(launch)
    return largest


def cautions(sweep: Sweep, launch: Launch) -> Iterator[str]:
    """What is allowed, but may not be meant."""
    configs = [run.config for run in sweep.runs.values()]
    if any(config.settings.get("algo.update") == "simultaneous" for config in configs):
        yield "algo.update=simultaneous keeps the tables equal, so every agent is Q-learning."
    deep = [config for config in configs if config.algo.family == "deep"]
    if any(config.steps <= getattr(config.algo, "warmup", 0) for config in deep):
        yield "steps is within algo.warmup, so nothing will be learned."
    if launch.backend == "here" and (launch.slurm["partition"] or launch.slurm["account"]):
        yield "without -m the run stays in this process; add -m to send it to SLURM."
    if any(re.match(r"hydra\.(run|sweep)\.", text) for text in sweep.hydra.hydra.overrides.hydra):
        yield "Hydra's output folders are not used; runs go where out= says."


def _probe(settings: Gym) -> Env:
    env = Env(settings)
    env.gym.close()
    return env


def _check_env_name(config: Config) -> None:
    """Another task under a built-in name would be filed, and reported, as the wrong one."""
    name = f"env/{config.names['env']}.yaml"
    preset = BUILT_IN / name
    if isinstance(config.env, Gym) and preset.is_file() and not is_hidden(name):
        task = yaml.safe_load(read_yaml(preset)).get("id", "").rpartition("-v")[0]
        if task and not config.env.id.startswith(f"{task}-"):
            raise AcdqError(f"env.id={config.env.id} is not env={preset.stem}. Add env=gym.")


def _built_in_estimators() -> Iterator[tuple[str, Estimator]]:
    for file in BUILT_IN.glob("estimator/*.yaml"):
        with suppress(AcdqError, KeyError):  # a user's file or class has that name
            values = yaml.safe_load(read_yaml(file))
            yield file.stem, parse(registry.ESTIMATORS[values.pop("name")], values, "")


def _check_pairing(config: Config, env: Env | None) -> None:
    algo, estimator, names = config.algo, config.estimator, config.names
    if algo.family != config.env.family or (env and env.continuous != algo.continuous):
        kind = ("continuous" if env.continuous else "discrete") if env else config.env.family
        task = config.env.id if isinstance(config.env, Gym) else names["env"]
        raise AcdqError(
            f"algo={names['algo']} can't learn {task}, which is a {kind} task. "
            f"For it choose from: {_ALGOS[kind]}."
        )
    if not algo.accepts(estimator):
        usable = [name for name, other in _built_in_estimators() if algo.accepts(other)]
        options = "".join(f" {f.name}={getattr(estimator, f.name)}" for f in fields(estimator))
        raise AcdqError(
            f"algo={names['algo']} can't use estimator={names['estimator']} ({options.strip()}). "
            f"Choose from: {', '.join(sorted(usable))}, none of them symmetric."
        )
    if isinstance(config.env, Ads):
        least = max(2, estimator.functions)
        if config.env.visitors < least * config.env.ads:
            raise AcdqError(
                f"env.visitors={config.env.visitors} gives an ad fewer than {least} samples. "
                f"For {config.env.ads} ads use {least * config.env.ads} or more."
            )
    if isinstance(algo, NetworkSettings) and algo.network:
        try:
            pkgutil.resolve_name(algo.network)
        except (AttributeError, ValueError) as error:
            raise AcdqError(f"algo.network={algo.network}: {error}. Use module:function.") from None


def _check_k(config: Config, env: Env | None) -> None:
    if config.algo.continuous:
        if not isinstance(config.k, int | None):
            raise AcdqError(f"k={config.k}: among continuous actions k is a positive integer.")
        return
    actions = env.actions if env else config.env.ads if isinstance(config.env, Ads) else len(MOVES)
    if config.candidates(actions) > actions:
        raise AcdqError(
            f"k={config.k} is more than the {actions} actions of env={config.names['env']}. "
            f"Use 1 to {actions}, 'all', or a fraction below 1."
        )


def _check_services(run: Run, launch: Launch) -> None:
    if run.config.device == "cuda" and launch.backend == "slurm":
        asked = launch.slurm | launch.slurm["additional_parameters"]
        if not any(value and key.startswith(("gpus", "gres")) for key, value in asked.items()):
            raise AcdqError("device=cuda, but no GPU is asked for. Add cluster.gpus_per_node=1.")
    elif run.config.device == "cuda" and not machine.has_gpu():
        raise AcdqError("device=cuda, but there is no usable GPU here. Use device=cpu or auto.")
    if run.config.wandb.mode == "online" and not logged_in():
        raise AcdqError("wandb.mode=online needs `wandb login` first. Or use wandb.mode=offline.")
    written, key = json.dumps([run.data, launch.slurm], default=str), os.getenv("WANDB_API_KEY")
    if (key and key in written) or re.search(r"WANDB_API_KEY=[\\\"']*\w", written):
        raise AcdqError(
            "the config holds your W&B API key, which would be written to disk. Take it out: "
            "jobs inherit your environment and your `wandb login`."
        )


def _check_memory(config: Config, env: Env | None, launch: Launch) -> float:
    functions = config.estimator.functions
    if env and isinstance(config.algo, AgentSettings):
        what, key = "replay buffer", "algo.replay_size"
        size = min(config.algo.replay_size, config.steps) * env.transition_dtype().itemsize
        k = config.k if env.continuous and isinstance(config.k, int) else 0
        if (candidates := 4 * config.algo.batch_size * (env.actions + 1) * k) > size:
            what, key = "candidates", "k"
        size += candidates
    elif isinstance(config.env, Grid):
        what, key = "tables", "trials"
        size = config.trials * (config.env.size**2 * (32 * functions + 4) + 400)
    else:
        assert isinstance(config.env, Ads)
        what, key = "samples", "trials"
        size = config.trials * config.env.ads * (16 * functions + 64)
    room: float
    if launch.backend != "slurm":
        room, whose = machine.memory(free=False), "of memory here"
    else:  # without a figure of the user's we ask for what is needed, and sbatch is the judge
        room, whose = (launch.slurm["mem_gb"] or float("inf")) * GB, "of cluster.mem_gb"
    if size > room:
        raise AcdqError(
            f"the {what} would take {size / GB:,.1f} GB, more than the {room / GB:.1f} GB {whose}. "
            f"Lower {key}."
        )
    return size + _PROCESS_BYTES


def _check_destination(launch: Launch) -> None:
    out = launch.out.absolute()
    try:
        nearest = next(folder for folder in [out, *out.parents] if folder.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise AcdqError(f"out={launch.out} can't be written: {error.strerror}.") from None
    if Path(out, "run.json").exists():
        raise AcdqError(f"out={launch.out} is itself a run. Name the folder that holds runs.")
    if launch.backend == "slurm":
        if not (shutil.which("sbatch") and shutil.which("srun")):
            raise AcdqError("there is no sbatch here to reach SLURM with. Use cluster=local.")
        if odd := re.search(r"[%\\'\":]", str(out)):
            raise AcdqError(f"a SLURM job can't use the {odd[0]} in {out}. Choose another out.")
