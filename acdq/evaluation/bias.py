"""What the policy earns, against what the agent believes that it will."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from acdq.agents.base import Agent
from acdq.envs.gym import Env
from acdq.runs.metrics import Metrics
from acdq.runs.warnings import START_BIAS, VISITED_BIAS, warn

NEGLIGIBLE = 1e-3  # the discount at which a true return stops
LONGEST_HORIZON = 100_000  # the steps that this takes at γ = 0.99993
VISITED = 300  # the states of an episode over which bias is measured
LEAST_SCALE = 10.0  # of a return, in the normalised bias, as in REDQ's code

# Actions, values and entropy bonuses, from a batch of states and whether its values are wanted.
Policy = Callable[[np.ndarray, bool], tuple[np.ndarray, ...]]


@dataclass
class Rollout:
    rewards: list[float] = field(default_factory=list)  # in the units that the agent learns
    bonuses: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)  # of the visited states
    paid: list[float] = field(default_factory=list)  # the rewards in the task's own units
    terminated: bool = False
    cut_short: str = ""  # the reason, if it could not go on although it had not terminated
    success: bool | None = None

    def true_values(self, gamma: float) -> np.ndarray:
        """G_t = r_t + γ·(bonus_{t+1} + G_{t+1}) for each visited state."""
        later = [*self.bonuses[1:], 0.0]
        gains = [reward + gamma * bonus for reward, bonus in zip(self.rewards, later, strict=True)]
        backwards = list(accumulate(reversed(gains), lambda rest, gain: gain + gamma * rest))
        return np.array(backwards[::-1][: len(self.values)])


def roll_out(
    policy: Policy, envs: Sequence[Env], seeds: Sequence[int], steps: int, visited: int
) -> list[Rollout]:
    """An episode for each seed, for `steps` whatever the time limit, `len(envs)` at a time."""
    waves = (seeds[first : first + len(envs)] for first in range(0, len(seeds), len(envs)))
    return [
        rollout
        for wave in waves
        for rollout in _side_by_side(policy, envs[: len(wave)], wave, steps, visited)
    ]


def _side_by_side(
    policy: Policy, envs: Sequence[Env], seeds: Sequence[int], steps: int, visited: int
) -> list[Rollout]:
    states = np.stack([env.reset(seed) for env, seed in zip(envs, seeds, strict=True)])
    rollouts, playing = [Rollout() for _ in envs], list(range(len(envs)))
    for t in range(steps):
        answers = policy(states[playing], t < visited)
        for i, action, value, bonus in zip(playing.copy(), *answers, strict=True):
            rollout, env = rollouts[i], envs[i]
            states[i], reward, rollout.terminated, truncated = env.step(action)
            rollout.rewards.append(reward)
            rollout.paid.append(env.paid)
            rollout.success = env.success
            rollout.bonuses.append(float(bonus))
            if t < visited:
                rollout.values.append(float(value))
            if rollout.terminated or truncated:
                rollout.cut_short = "" if rollout.terminated else env.cut
                playing.remove(i)
        if not playing:
            break
    return rollouts


def evaluate(agent: Agent, envs: Sequence[Env], seeds: Sequence[int], gamma: float) -> Metrics:
    """The return stops at the time limit. Values bootstrap through it, so true values roll on."""
    limit = envs[0].limit
    wanted = math.floor(math.log(NEGLIGIBLE, gamma)) + 1 if gamma else 1
    horizon = min(wanted, max(LONGEST_HORIZON, limit))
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
    if cut := [r.cut_short for r in played if r.cut_short and len(r.rewards) < horizon]:
        warn(
            "no_true_value",
            f"{cut[0]}, so eval/value_true is cut short and both biases are off",
            START_BIAS + VISITED_BIAS,
        )
    elif cut := [
        r.cut_short for r in own if r.cut_short and len(r.rewards) < len(r.values) - 1 + horizon
    ]:
        warn(
            "no_true_value",
            f"{cut[0]}, so the true values in eval/visited_bias are cut short",
            VISITED_BIAS,
        )
    elif horizon < wanted and not all(rollout.terminated for rollout in played):
        warn(
            "no_true_value",
            f"γ is so near 1 that true values are cut short, after {horizon:,} steps",
            START_BIAS + VISITED_BIAS,
        )
    return (
        _earnings(played, limit)
        | _start_bias(played, gamma, max(limit, horizon))
        | visited_bias(own, gamma)
    )


def _earnings(rollouts: Sequence[Rollout], limit: int) -> Metrics:
    returns = [sum(rollout.paid[:limit]) for rollout in rollouts]
    ended = [rollout.terminated and len(rollout.rewards) <= limit for rollout in rollouts]
    said = [rollout.success for rollout in rollouts if rollout.success is not None]
    success = {"eval/success": sum(said) / len(rollouts)} if said else {}
    return {
        "eval/return": float(np.mean(returns)),
        "eval/return_std": float(np.std(returns)),
        "eval/length": float(np.mean([min(len(rollout.rewards), limit) for rollout in rollouts])),
        "eval/truncated": 1 - sum(ended) / len(rollouts),
    } | success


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
