"""Building a deep run's agent, and giving it the weights that `algo.init_from` names."""

from pathlib import Path

import numpy as np

from acdq.agents.base import Agent, Context
from acdq.agents.networks import NetworkAgent
from acdq.agents.settings import AgentSettings, applied
from acdq.config import Config
from acdq.envs.gym import Env
from acdq.envs.released import STATISTICS_0_2
from acdq.errors import AcdqError
from acdq.evaluation.normalisers import STATISTICS
from acdq.runs import checkpoints
from acdq.runs.folder import RunFolder
from acdq.runs.initial_weights import weights_id
from acdq.runs.warnings import warn
from acdq.training.estimator_state import EstimatorState


def build_agent(
    config: Config, env: Env, rng: np.random.Generator, device: str, estimator_state: EstimatorState
) -> Agent:
    """Return a new agent of the run's algorithm, for the task's observations and actions."""
    assert isinstance(config.algo, AgentSettings)
    k = config.candidates(env.actions)
    shape = env.observation_shape
    estimator, clock = estimator_state.estimator, estimator_state.clock
    agent = config.algo.build(
        Context(shape, env.actions, estimator, k, rng, device, config.kernels, clock, env.images)
    )
    for key in "reset_every", "init_from", "final_lr":
        if applied(config.algo, key) is not None and not isinstance(agent, NetworkAgent):
            raise AcdqError(f"algo.{key} needs a built-in agent, or a subclass of one.")
    return agent


def start_from_source(agent: NetworkAgent, config: Config) -> None:
    """Give the agent the weights of `algo.init_from`, or raise if they changed or don't fit."""
    source = RunFolder(Path(applied(config.algo, "init_from")))
    named = f"algo.init_from={source.path}"
    try:
        unchanged = weights_id(source) == config.initial_weights
        weights = checkpoints.read(source.checkpoint_file).get("weights", {})
    except AcdqError as error:
        raise AcdqError(f"{named}: {error}") from None
    if not unchanged:
        raise AcdqError(f"{named}: its weights have changed since this launch. Launch again.")
    if "networks" not in weights:
        raise AcdqError(f"{named} is not a run of a built-in deep agent, or of a subclass.")
    agent.start_from(weights)
    if weights.keys() & {STATISTICS, STATISTICS_0_2}:
        warn(
            "no_statistics",
            f"the networks of {source.name} learned behind normalisers whose statistics start "
            "afresh here, so at first they may do worse than they did",
        )
