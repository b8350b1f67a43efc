"""The checks before launch, which find what is wrong with a sweep before any run starts."""

import json
import math
import os
import pkgutil
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from acdq import registry
from acdq.agents.settings import AgentSettings, NetworkSettings, TabularSettings, own_keys, refusal
from acdq.compose.callbacks import JobCallbacks, has_callbacks
from acdq.compose.overrides import near_misses
from acdq.compose.sources import BUILT_IN, user_options
from acdq.compose.variables import variables_in
from acdq.compose.yaml_text import read_yaml
from acdq.config import Config
from acdq.envs.check import notes_on_task, try_out
from acdq.envs.finite import TableWorld, has_table, world_of
from acdq.envs.gym import Env
from acdq.envs.settings import Ads, Gym
from acdq.errors import AcdqError
from acdq.estimators import Estimator
from acdq.runs.variables import extra_variables
from acdq.schema import parse
from acdq.sweep.counting import counting
from acdq.sweep.expand import RunSpec, Sweep
from acdq.sweep.limits import Simulator, check_limits, check_memory, check_seed
from acdq.sweep.settings import Launch
from acdq.tracking.login import logged_in
from acdq.training.auto_device import device_note
from acdq.training.checks import check_learning, notes_on_learning

_ALGOS = {
    "bandit": "bandit",
    "tabular": "q, double_q, clipped_double_q, ac_cdq",
    "discrete": "dqn, ddqn, averaged_dqn, maxmin_dqn, cddqn, ac_cddqn",
    "continuous": "ddpg, td3, sac, ac_td3, redq, droq, tqc, sd3, darc, crossq",
}


def check(runs: Iterable[RunSpec], launch: Launch) -> float:
    """Refuse runs that can't work, and return the bytes of memory that the largest one needs."""
    settings: dict[str, RunSpec] = {}  # one run of each setting
    for run in runs:
        check_seed(run.config)
        settings[run.config.group] = run
    tasks: dict[str, Simulator] = {}
    say = cache(lambda note: print(f"Note: {note}"))  # each only once
    largest = 0.0
    for run in counting(settings.values(), len(settings), "Checking the settings"):
        config, variables = run.config, variables_in(run.data)
        check_limits(config)
        use = config.names["env"], config.env, config.family.name, config.algo.continuous
        if (kind := repr([use, variables])) not in tasks:
            _check_env_name(config)
            with extra_variables(variables):
                tasks[kind] = _tried_task(config, say)
        _check_estimator(config)
        _check_networks(config, tasks[kind])
        _check_k(config, tasks[kind])
        with extra_variables(variables):
            check_learning(config, tasks[kind])
        _check_services(run, launch)
        if has_callbacks(run.data):
            JobCallbacks(run.data)
        largest = max(largest, check_memory(config, tasks[kind], launch))
    _check_destination(launch)
    return largest


def cautions(sweep: Sweep, launch: Launch) -> Iterator[str]:
    """Yield a note for each thing that is allowed, but that the user may not have meant."""
    settings = {run.config.group: run.config for run in sweep.runs.values()}.values()
    yield from dict.fromkeys(note for config in settings for note in _cautions_about(config))
    if launch.has_gpu:
        notes = (device_note(config, launch.backend == "slurm") for config in settings)
        yield from filter(None, dict.fromkeys(notes))
    yield from near_misses(sweep.composed.hydra.runtime.choices.items())
    options = launch.site.options
    if launch.backend == "here" and (options["partition"] or options["account"]):
        yield "without -m the run stays in this process; add -m to send it to SLURM."


def _cautions_about(config: Config) -> Iterator[str]:
    algo = config.algo
    if isinstance(algo, TabularSettings) and algo.update == "simultaneous" and not algo.initial_std:
        yield (
            "algo.update=simultaneous keeps equal tables equal, so every agent is Q-learning. "
            "algo.initial_std=1 keeps them apart until each action has been tried."
        )
    if isinstance(algo, AgentSettings) and config.steps <= algo.warmup:
        yield "steps is within algo.warmup, so nothing will be learned."
    for key in own_keys(algo) if isinstance(algo, NetworkSettings) else ():
        yield (
            f"{type(algo).__name__} declares algo.{key} itself, so acdq leaves it to your agent. "
            "To have acdq apply it, set it in the YAML or on the command line instead."
        )
    yield from notes_on_learning(config)


def _tried_task(config: Config, say: Callable[[str], None]) -> Simulator:
    """Try the run's task, refuse it if it doesn't suit the agent, and return it (bandit: None)."""
    algo, settings = config.algo, config.env
    if not isinstance(settings, Gym):
        if algo.family != settings.family:
            raise _mismatch(config, config.names["env"], settings.family, _ALGOS[settings.family])
        return None if isinstance(settings, Ads) else world_of(settings)
    env = try_out(settings, copies=config.family.has_networks)
    if config.family.has_networks and env.continuous == algo.continuous:
        for note in notes_on_task(settings):
            say(note)
        return env
    needs_table = isinstance(algo, TabularSettings)
    if needs_table and has_table(env):
        world = world_of(settings)
        assert isinstance(world, TableWorld)
        with Env(settings) as other:
            world.verify(other)
        return world
    kind = "continuous" if env.continuous else "discrete"
    choices = f"{_ALGOS[kind]}, {_ALGOS['tabular']}" if has_table(env) else _ALGOS[kind]
    lacks = " with no transition table (unwrapped.P)" if needs_table else ""
    raise _mismatch(config, settings.id, kind, choices, lacks)


def _mismatch(config: Config, task: str, kind: str, choices: str, lacks: str = "") -> AcdqError:
    return AcdqError(
        f"algo={config.names['algo']} can't learn {task}, which is a {kind} task{lacks}. "
        f"For it choose from: {choices}."
    )


def _check_env_name(config: Config) -> None:
    """Refuse a built-in `env` with another task's `env.id`, which reports would mislabel."""
    preset = BUILT_IN / f"env/{config.names['env']}.yaml"
    if isinstance(config.env, Gym) and preset.is_file() and preset.stem not in user_options("env"):
        task = yaml.safe_load(read_yaml(preset)).get("id", "").rpartition("-v")[0]
        if task and not config.env.id.startswith(f"{task}-"):
            raise AcdqError(f"env.id={config.env.id} is not env={preset.stem}. Add env=gym.")


def _built_in_estimators() -> Iterator[tuple[str, Estimator]]:
    """Yield each built-in option of `estimator`, with its estimator at the default settings."""
    for file in BUILT_IN.glob("estimator/*.yaml"):
        with suppress(AcdqError, KeyError, ValueError):  # in a checkout it may be a user's
            config = OmegaConf.create({"env": {"name": ""}, "_": OmegaConf.create(read_yaml(file))})
            values: Any = OmegaConf.to_container(config._, resolve=True)
            yield file.stem, parse(registry.ESTIMATORS[values.pop("name")], values, "")


def _check_estimator(config: Config) -> None:
    """Refuse an estimator that the agent can't use, or that has too few samples in the bandit."""
    algo, estimator, names = config.algo, config.estimator, config.names
    if not algo.accepts(estimator):
        usable = [name for name, other in _built_in_estimators() if algo.accepts(other)]
        options = " ".join(f"{f.name}={getattr(estimator, f.name)}" for f in fields(estimator))
        named = f"{names['estimator']} ({options})" if options else names["estimator"]
        sentences = (
            f"algo={names['algo']} can't use estimator={named}.",
            refusal(algo, estimator),
            f"Choose from: {', '.join(sorted(usable))}, none of them symmetric.",
        )
        raise AcdqError(" ".join(filter(None, sentences)))
    if isinstance(config.env, Ads):
        least = max(2, estimator.functions)
        if config.env.visitors < least * config.env.ads:
            raise AcdqError(
                f"env.visitors={config.env.visitors} gives an ad fewer than {least} samples. "
                f"For {config.env.ads} ads use {least * config.env.ads} or more."
            )


def _check_networks(config: Config, task: Simulator) -> None:
    """Refuse a user's network that can't be imported, and an unreachable `algo.target_entropy`."""
    if not (isinstance(config.algo, NetworkSettings) and task):
        return
    for key in "network", "actor_network", "critic_network":
        try:
            if factory := getattr(config.algo, key, None):
                pkgutil.resolve_name(factory)
        except (AttributeError, ImportError, ValueError) as error:
            raise AcdqError(f"algo.{key}={factory}: {error}. Use module:function.") from None
    entropy = getattr(config.algo, "target_entropy", None)
    most = task.actions * math.log(2)
    if entropy is not None and entropy >= most:
        raise AcdqError(
            f"algo.target_entropy={entropy} must be below {most:.3g}, the most that a policy on "
            f"{task.actions} action dimensions can have."
        )


def _check_k(config: Config, task: Simulator) -> None:
    if config.algo.continuous:
        if not isinstance(config.k, int | None):
            raise AcdqError(f"k={config.k}: among continuous actions k is a positive integer.")
        return
    actions = task.actions if task else config.settings["env.ads"]
    if config.candidates(actions) > actions:
        raise AcdqError(
            f"k={config.k} is more than the {actions} actions of env={config.names['env']}. "
            f"Use 1 to {actions}, 'all', or a fraction below 1."
        )


def _check_services(run: RunSpec, launch: Launch) -> None:
    """Refuse a run that lacks the GPU or W&B login it needs, or whose config holds an API key."""
    if run.config.device == "cuda" and not launch.has_gpu:
        if launch.backend == "slurm":
            raise AcdqError("device=cuda, but no GPU is asked for. Add cluster.gpus_per_node=1.")
        raise AcdqError("device=cuda, but there is no usable GPU here. Use device=cpu or auto.")
    if run.config.wandb.mode == "online" and not logged_in():
        raise AcdqError("wandb.mode=online needs `wandb login` first. Or use wandb.mode=offline.")
    written = json.dumps([run.data, launch.site.options], default=str)
    key = os.getenv("WANDB_API_KEY")
    if (key and key in written) or re.search(r"WANDB_API_KEY=[\\\"']*\w", written):
        raise AcdqError(
            "the config holds your W&B API key, which would be written to disk. Take it out: "
            "jobs inherit your environment and your `wandb login`."
        )


def _check_destination(launch: Launch) -> None:
    """Refuse an `out` that can't hold the runs, and a SLURM launch without sbatch and srun."""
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
