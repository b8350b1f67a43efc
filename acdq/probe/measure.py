"""Each setting's lift, on the same networks, states and noise."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from acdq.agents.networks import NetworkAgent
from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.estimators.next_state import ContinuousNextState
from acdq.evaluation import lift
from acdq.inference.stored import StoredRun
from acdq.probe.settings import Variant
from acdq.training.replay import Replay

BATCHES = 20


def next_states(run: StoredRun, agent: NetworkAgent, env: Env) -> list[Tensor]:
    """Batches from the run's replay, or where that is gone, from new episodes as in training."""
    if "task" in run.saved:
        saved = run.saved["task"]["replay"]
        replay = Replay(env.transition_dtype(), len(saved["bytes"]), "cpu")
        replay.load_state_dict(saved)
        return [lift.next_states(replay.sample(lift.BATCH, agent.rng)) for _ in range(BATCHES)]
    states = np.stack(list(islice(_explored(agent, env), BATCHES * lift.BATCH)))
    return list(torch.from_numpy(states).split(lift.BATCH))


def _explored(agent: NetworkAgent, env: Env) -> Iterator[np.ndarray]:
    for seed in count():
        episode = Episode(env, seed)
        while not episode.over:
            yield episode.state
            episode.step(agent.explore(episode.state))


def measure(
    run: StoredRun, agent: NetworkAgent, batches: Sequence[Tensor], settings: Sequence[Variant]
) -> Iterator[dict[str, float]]:
    """States that follow each other are alike, so a batch is the unit of the standard errors."""
    most = max(setting.config.candidates(agent.actions) for setting in settings)
    for setting in settings:
        config, estimator = setting.config, copy.deepcopy(setting.config.estimator)
        if config.names["estimator"] == run.config.names["estimator"]:
            estimator.load_state_dict(agent.estimator.state_dict())
        variant: Any = copy.copy(agent)
        variant.settings, variant.k = config.algo, config.candidates(agent.actions)
        means = []
        for seed, states in enumerate(batches):
            torch.manual_seed(seed)  # for dropout
            after = variant.next_state(states, np.random.default_rng(seed))
            if isinstance(after, ContinuousNextState):  # a smaller k has the first of a larger's
                after = replace(after, drawn=most)
            means.append([figure.mean().item() for figure in lift.measure(estimator, after)])
        figures = dict(zip(lift.Lift._fields, np.transpose(means), strict=True))
        yield {name: float(values.mean()) for name, values in figures.items()} | {
            f"{name}_se": float(figures[name].std(ddof=1)) / math.sqrt(len(batches))
            for name in ("target_lift", "candidate_lift")
        }
