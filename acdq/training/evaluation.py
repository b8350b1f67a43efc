"""What the policy earns, against what the agent believes that it will."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from acdq.agents.base import Agent
from acdq.envs.gym import Env
from acdq.training.runlog import note
from acdq.training.task import Metrics

NEGLIGIBLE = 1e-3  # the discount at which a true return stops
VISITED = 300  # the states of an episode over which bias is measured
LEAST_SCALE = 10.0  # of a return, in the normalised bias, as in REDQ's code

# Actions, values and entropy bonuses, from a batch of states and whether its values are wanted.
Policy = Callable[[np.ndarray, bool], tuple[np.ndarray, ...]]


@dataclass
class Rollout:
    rewards: list[float] = field(default_factory=list)
    bonuses: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)  # of the visited states
    terminated: bool = False
    cut_short: bool = False  # the task truncated itself

    def true_values(self, gamma: float) -> np.ndarray:
        """G_t = r_t + γ·(bonus_{t+1} + G_{t+1}) for each visited state."""
        later = [*self.bonuses[1:], 0.0]
        gains = [reward + gamma * bonus for reward, bonus in zip(self.rewards, later, strict=True)]
        backwards = list(accumulate(reversed(gains), lambda rest, gain: gain + gamma * rest))
        return np.array(backwards[::-1][: len(self.values)])


def roll_out(
    policy: Policy, envs: Sequence[Env], seeds: Sequence[int], steps: int, visited: int
) -> list[Rollout]:
    """One episode in each environment, side by side, for `steps` whatever the time limit."""
    states = np.stack([env.reset(seed) for env, seed in zip(envs, seeds, strict=True)])
    rollouts, playing = [Rollout() for _ in envs], list(range(len(envs)))
    for t in range(steps):
        answers = policy(states[playing], t < visited)
        for i, action, value, bonus in zip(playing.copy(), *answers, strict=True):
            rollout = rollouts[i]
            states[i], reward, rollout.terminated, truncated = envs[i].step(action)
            rollout.rewards.append(reward)
            rollout.bonuses.append(float(bonus))
            if t < visited:
                rollout.values.append(float(value))
            if rollout.terminated or truncated:
                rollout.cut_short = not rollout.terminated
                playing.remove(i)
        if not playing:
            break
    return rollouts


def evaluate(agent: Agent, envs: Sequence[Env], seeds: Sequence[int], gamma: float) -> Metrics:
    """The return stops at the time limit. Values bootstrap through it, so true values roll on."""
    limit = envs[0].limit
    horizon = math.floor(math.log(NEGLIGIBLE, gamma)) + 1 if gamma else 1
    visited, rng = min(VISITED, limit), np.random.default_rng(list(seeds))
    needed = visited - 1 + horizon

    def greedy(states: np.ndarray, valued: bool) -> tuple[np.ndarray, ...]:
        zeros = np.zeros(len(states))
        return agent.act(states), agent.value(states) if valued else zeros, zeros

    if type(agent).soft_policy is Agent.soft_policy:
        played = own = roll_out(greedy, envs, seeds, max(limit, needed), visited)
    else:
        played = roll_out(greedy, envs, seeds, max(limit, horizon), visited=1)
        own = roll_out(
            lambda states, _: agent.soft_policy(states, rng), envs, seeds, needed, visited
        )
    if any(rollout.cut_short and len(rollout.rewards) < horizon for rollout in played):
        note("the task truncates itself, so eval/value_true is cut short and both biases are off")
    elif any(r.cut_short and len(r.rewards) < len(r.values) - 1 + horizon for r in own):
        note("the task truncates itself, so the true values in eval/visited_bias are cut short")
    return (
        _earnings(played, limit)
        | _start_bias(played, gamma, max(limit, horizon))
        | visited_bias(own, gamma)
    )


def _earnings(rollouts: Sequence[Rollout], limit: int) -> Metrics:
    returns = [sum(rollout.rewards[:limit]) for rollout in rollouts]
    ended = [rollout.terminated and len(rollout.rewards) <= limit for rollout in rollouts]
    return {
        "eval/return": float(np.mean(returns)),
        "eval/return_std": float(np.std(returns)),
        "eval/length": float(np.mean([min(len(rollout.rewards), limit) for rollout in rollouts])),
        "eval/truncated": 1 - sum(ended) / len(rollouts),
    }


def _start_bias(rollouts: Sequence[Rollout], gamma: float, steps: int) -> Metrics:
    """The paper's measure."""
    estimate = float(np.mean([rollout.values[0] for rollout in rollouts], dtype=np.float32))
    earned = [sum(gamma**t * r for t, r in enumerate(one.rewards[:steps])) for one in rollouts]
    true = float(np.mean(earned))
    return {"eval/value_estimate": estimate, "eval/value_true": true, "eval/bias": estimate - true}


def visited_bias(rollouts: Sequence[Rollout], gamma: float) -> Metrics:
    """value − G over all visited states, as in the TD3 and REDQ papers."""
    truths = [rollout.true_values(gamma) for rollout in rollouts]
    by_episode = [rollout.values - true for rollout, true in zip(rollouts, truths, strict=True)]
    errors, n = np.concatenate(by_episode), len(rollouts)
    # The states of an episode err together, so the episode is the unit of the standard error.
    surpluses = np.array([(episode - errors.mean()).sum() for episode in by_episode])
    error = math.sqrt(n / (n - 1) * surpluses @ surpluses) / len(errors) if n > 1 else 0.0
    scales = np.maximum(np.abs(np.concatenate(truths)), LEAST_SCALE)
    return {
        "eval/visited_bias": float(errors.mean()),
        "eval/visited_bias_se": error,
        "eval/visited_bias_std": float(errors.std()),
        "eval/visited_bias_normalised": float((errors / scales).mean()),
    }
