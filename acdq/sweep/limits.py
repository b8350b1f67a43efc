"""The upper limits on a launch's settings, and the memory that a run needs.

Each limit is far above real use, and only turns a typo, such as 1e9 for 1e1, into a refusal. The
limits apply to new launches alone, so every existing run folder still opens.
"""

import math
from itertools import pairwise
from typing import Any

from acdq.agents.settings import AgentSettings, TabularSettings
from acdq.cluster.needs import process_bytes
from acdq.cluster.slurm.site import GB
from acdq.config import Config
from acdq.envs.finite import World
from acdq.envs.gym import Env
from acdq.envs.settings import Ads, Grid, Gym
from acdq.errors import AcdqError
from acdq.evaluation import MAX_EPISODES
from acdq.registry import is_built_in
from acdq.sweep.settings import Launch
from acdq.training.sizes import stacked_images, transition_bytes

Simulator = Env | World | None  # what a run acts in; the bandit has none

LIMITS = {
    "steps": 10**12,
    "trials": 10**8,
    "k": 10**6,
    "threads": 1024,
    "eval.episodes": MAX_EPISODES,
    "algo.batch_size": 10**6,
    "algo.utd": 1000,
    "estimator.n": 1000,
    "estimator.quantiles": 1000,
    "env.max_episode_steps": 10**9,
    "env.action_repeat": 1000,
    "env.size": 1000,
    "env.arms": 10**6,
    "env.ads": 10**6,
    "env.visitors": 10**15,
    "env.reward_std": 10**12,
    "algo.initial_std": 10**12,
}
MAX_SEED = 2**128
MAX_LAYERS = 100
MAX_WEIGHTS = 10**9  # of one network
MAX_TABLE_GAMMA = 0.9999  # value iteration takes about 20/(1 − γ) sweeps


def check_seed(config: Config) -> None:
    """Refuse a seed that is above the limit."""
    if config.seed > MAX_SEED:
        raise AcdqError(f"seed={config.seed} is above the limit of 2^128.")


def check_limits(config: Config) -> None:
    """Refuse a run if any of its settings, other than the seed, is above its limit."""
    values = config.settings | {"threads": config.threads}
    for key, most in LIMITS.items():
        section, _, name = key.rpartition(".")
        if section in ("algo", "estimator") and not _is_ours(getattr(config, section), name):
            continue
        if isinstance(values.get(key), int | float) and values[key] > most:
            raise AcdqError(f"{key}={values[key]:,} is above the limit of {most:,}. Lower {key}.")
    hidden = _hidden(config)
    if len(hidden) > MAX_LAYERS or _weights([1, *hidden, 1]) > MAX_WEIGHTS:
        raise AcdqError(
            f"algo.hidden has {len(hidden)} layers and {_weights([1, *hidden, 1]):,} weights, and "
            f"the limits are {MAX_LAYERS} and {MAX_WEIGHTS:,}. Lower algo.hidden."
        )
    tables_on_gym = isinstance(config.algo, TabularSettings) and isinstance(config.env, Gym)
    if tables_on_gym and values["algo.gamma"] > MAX_TABLE_GAMMA:
        raise AcdqError(f"V* is found only up to algo.gamma={MAX_TABLE_GAMMA}. Lower algo.gamma.")


def _is_ours(settings: Any, name: str) -> bool:
    """Return whether acdq declares this key. A user's key of that name may mean something else."""
    ours = filter(is_built_in, type(settings).__mro__)
    return any(name in getattr(kind, "__dataclass_fields__", ()) for kind in ours)


def _hidden(config: Config) -> list[int]:
    """Return the hidden layer sizes of the run's built-in networks, or [] if it has none."""
    used = _is_ours(config.algo, "hidden") and "algo.hidden" not in config.ignored
    return list(config.settings["algo.hidden"]) if used else []


def _weights(sizes: list[int]) -> int:
    """Return the number of weights in a network whose layers have these sizes."""
    return sum((inputs + 1) * outputs for inputs, outputs in pairwise(sizes))


def _features(env: Env) -> int:
    """Return the number of inputs of a built-in network's first dense layer."""
    if env.frames:  # a 3 × 3 convolution of 16 channels
        height, width, _ = env.observation_shape
        return 16 * (height - 2) * (width - 2)
    if stacked_images(env):  # the Nature CNN, which makes 64 channels of 7 × 7 from 84 × 84
        return 64 * math.prod(max(1, (side - 28) // 8) for side in env.observation_shape[1:])
    return math.prod(env.observation_shape)


def _deep_parts(config: Config, algo: AgentSettings, env: Env) -> dict[tuple[str, str], float]:
    """Return the bytes of each large part of a deep run, by (its name, the key that shrinks it).

    A weight takes 20 bytes with its target, its gradient and the optimiser's two moments. An
    activation takes 8 with its gradient.
    """
    stored = min(algo.replay_size, config.steps) * transition_bytes(config, env)
    hidden = _hidden(config)
    sizes = [_features(env), *hidden, env.actions]
    networks = config.estimator.functions + (2 if env.continuous else 0)  # at most two actors
    sample = 2 * env.transition_dtype().itemsize + 8 * networks * sum(sizes)
    k = config.k if env.continuous and isinstance(config.k, int) else 0
    return {
        ("replay buffer", "algo.replay_size"): stored,
        ("networks", "algo.hidden"): 20 * networks * _weights(sizes) if hidden else 0,
        ("batches", "algo.batch_size"): algo.batch_size * sample,
        ("candidates", "k"): 4 * algo.batch_size * (env.actions + 1) * k,
    }


def memory_parts(config: Config, task: Simulator) -> dict[tuple[str, str], float]:
    """Return the bytes of each large part of a run, by (its name, the key that shrinks it)."""
    functions = config.estimator.functions
    if isinstance(config.env, Ads):
        return {("samples", "trials"): config.trials * config.env.ads * (16 * functions + 64)}
    if isinstance(config.algo, AgentSettings):
        assert isinstance(task, Env)
        return _deep_parts(config, config.algo, task)
    assert not isinstance(task, Env | None)
    row = 8 * task.actions * functions + (4 if isinstance(config.env, Grid) else 8)
    return {("tables", "trials"): config.trials * (task.states * row + 100 * task.actions)}


def check_memory(config: Config, task: Simulator, launch: Launch) -> float:
    """Refuse a run that would not fit in memory. Return the bytes that its process needs."""
    parts = memory_parts(config, task)
    size = sum(parts.values())
    if size > launch.memory_limit:
        what, key = max(parts, key=parts.__getitem__)
        whose = "cluster.mem_gb" if launch.backend == "slurm" else "memory here"
        raise AcdqError(
            f"the {what} would take {size / GB:,.1f} GB, more than the "
            f"{launch.memory_limit / GB:.1f} GB of {whose}. Lower {key}."
        )
    return size + process_bytes(config, launch.has_gpu)
