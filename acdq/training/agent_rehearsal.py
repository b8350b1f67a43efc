"""Trying a user's agent on made-up transitions, to see whether it can honour the run's keys."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from acdq.agents.base import Agent
from acdq.agents.networks import NetworkAgent
from acdq.agents.settings import AgentSettings, NetworkSettings, applied
from acdq.config import Config
from acdq.envs.generators import OwnGenerators, seed_globals
from acdq.envs.gym import Env
from acdq.errors import AcdqError, describe
from acdq.registry import is_built_in
from acdq.runs.warnings import listening, warn
from acdq.training.building import build_agent, start_from_source
from acdq.training.checks import wants_td_errors
from acdq.training.estimator_state import EstimatorState
from acdq.training.priorities import Priorities
from acdq.training.replay import Replay
from acdq.training.sampler import TrackingSampler

_TRANSITIONS = 64
_UPDATES = 10  # an agent that starts at zero has no value to discount in its first update


def check_before_launch(config: Config, env: Env) -> None:
    """Raise if the agent doesn't fit `algo.init_from`, or mishandles `n_step` or TD errors."""
    config = replace(config, kernels=False)  # which compiles nothing
    as_notes = listening(lambda warning: print(f"Note: {warning.text}."))
    with OwnGenerators(0), as_notes:
        check_n_step(config, env, "cpu")
        if not isinstance(config.algo, NetworkSettings):  # the keys below are the built-ins' alone
            return
        agent, rng = _new_agent(config, env, "cpu")
        if isinstance(agent, NetworkAgent) and applied(config.algo, "init_from"):
            start_from_source(agent, config)
        if wants_td_errors(config) and not is_built_in(type(config.algo)):
            _check_td_errors(config, agent, _made_up_replay(env, 1, "cpu", rng), rng)


def _new_agent(config: Config, env: Env, device: str) -> tuple[Agent, np.random.Generator]:
    """Return a new agent from seed 0, with its generator. This reseeds the global generators."""
    torch.manual_seed(0)
    seed_globals(0)
    rng = np.random.default_rng(0)
    return build_agent(config, env, rng, device, EstimatorState(config, device)), rng


def _check_td_errors(
    config: Config, agent: Agent, replay: Replay, rng: np.random.Generator
) -> None:
    """Raise if a trial update of the agent doesn't report a TD error for each transition."""
    assert isinstance(config.algo, AgentSettings)
    priorities = Priorities.of(config, _TRANSITIONS)
    if priorities:
        priorities.update(np.arange(_TRANSITIONS), np.ones(_TRANSITIONS))
    sample = TrackingSampler(replay, priorities, config.algo.batch_size, rng)
    try:
        agent.update(sample)
        sample.end_update()
    except AcdqError as error:
        raise AcdqError(f"algo={config.names['algo']}: {error}") from None
    except Exception:  # made-up states are no reason to refuse a run, which checks this again
        return


def check_n_step(config: Config, env: Env, device: str) -> None:
    """Refuse a user's agent that would drop the discount of n steps, or warn if that is unknown.

    The extra discount is in `Batch.alive`. An agent that reads `alive` as a flag would lose it, and
    learn wrong values with no error. So copies of the agent learn from batches that differ only in
    `alive`, which shows whether a value between 0 and 1 makes a difference.
    """
    algo = config.algo
    assert isinstance(algo, AgentSettings)
    if applied(algo, "n_step") == 1 or is_built_in(type(algo)):
        return

    def learned(alive: float) -> str:
        """Return, as text, a new agent's figures and values from training with this `alive`."""
        agent, rng = _new_agent(config, env, device)
        sample = partial(_made_up_replay(env, alive, device, rng).sample, algo.batch_size, rng)
        updates = [dict(agent.update(sample)).values() for _ in range(_UPDATES)]
        values = np.asarray(agent.value(sample().state.cpu().numpy()))
        return repr([values.tolist(), [[*map(float, figures)] for figures in updates]])

    try:
        ended, between, going_on = learned(0), learned(0.999), learned(1)
    except Exception as error:  # made-up states are no reason to fail a run
        _warn_unchecked(f"it failed on made-up transitions ({describe(error)})")
        return
    if ended == going_on:
        _warn_unchecked(f"`alive` made no difference to its first {_UPDATES} updates")
    elif between in (ended, going_on):
        raise AcdqError(
            f"algo={config.names['algo']} reads `batch.alive` as a flag, so it would lose the "
            f"discount of algo.n_step={algo.n_step}. Write its target as "
            "reward + gamma * alive * value, or use algo.n_step=1."
        )


def _made_up_replay(env: Env, alive: float, device: str, rng: np.random.Generator) -> Replay:
    record = env.transition_dtype()
    replay = Replay(record, _TRANSITIONS, device)
    shape = record["state"].shape
    for _ in range(_TRANSITIONS):
        # Small values keep a linear agent stable. Frames store them as lit and unlit pixels.
        state, next_state = rng.integers(2, size=(2, *shape)) / np.sqrt(np.prod(shape))
        replay.add(state, 0, rng.normal(0.5, 1), next_state, alive)
    return replay


def _warn_unchecked(reason: str) -> None:
    warn(
        "unchecked_n_step",
        "algo.n_step is right only if the agent multiplies the next state's value by "
        f"`batch.alive`, which acdq could not check: {reason}",
    )
