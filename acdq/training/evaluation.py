"""What the greedy policy earns, against what the agent believes that it will."""

import math
from collections.abc import Sequence

import numpy as np

from acdq.agents.base import Agent
from acdq.envs.gym import Env
from acdq.training.runlog import note

NEGLIGIBLE = 1e-3


def evaluate(
    agent: Agent, envs: Sequence[Env], seeds: Sequence[int], gamma: float
) -> dict[str, float]:
    """Play one episode in each environment, side by side.

    The return stops at the time limit. Values bootstrap through it, so the true value rolls on
    until γᵗ is negligible.
    """
    limit = envs[0].limit
    horizon = math.floor(math.log(NEGLIGIBLE, gamma)) + 1 if gamma else 1
    states = np.stack([env.reset(seed) for env, seed in zip(envs, seeds, strict=True)])
    estimate = float(agent.value(states).mean())
    returns, discounted, lengths = ([0.0] * len(envs) for _ in range(3))
    playing, terminations = list(range(len(envs))), 0
    for t in range(max(limit, horizon)):
        for i, action in zip(playing.copy(), agent.act(states[playing]), strict=True):
            states[i], reward, terminated, truncated = envs[i].step(action)
            discounted[i] += gamma**t * reward
            if t < limit:
                returns[i] += reward
                lengths[i] += 1
                terminations += terminated
            if terminated or truncated:
                playing.remove(i)
            if truncated and not terminated and t + 1 < horizon:
                note("the task truncates itself, so eval/value_true is cut short and eval/bias off")
        if not playing:
            break
    true = float(np.mean(discounted))
    return {
        "eval/return": float(np.mean(returns)),
        "eval/return_std": float(np.std(returns)),
        "eval/length": float(np.mean(lengths)),
        "eval/truncated": 1 - terminations / len(envs),
        "eval/value_estimate": estimate,
        "eval/value_true": true,
        "eval/bias": estimate - true,
    }
