"""Evaluating an agent: its return, and its bias, which is its value estimate minus the truth."""

import math
from collections.abc import Sequence

import numpy as np

from acdq.agents.base import Agent
from acdq.envs.gym import Env
from acdq.envs.settings import LEFT_OUT
from acdq.evaluation.eval_envs import EvalEnvs
from acdq.evaluation.rollout import TRUNCATES, Extent, Rollout, roll_out
from acdq.runs.metrics import Metrics
from acdq.runs.warnings import START_BIAS, VISITED_BIAS, warn

NEGLIGIBLE = 1e-3  # a true return is summed until γ^t falls below this
LONGEST_HORIZON = 100_000  # the most steps in that sum, which is reached at γ = 0.99993
VISITED = 300  # the states of an episode over which bias is measured
LEAST_SCALE = 10.0  # the least that the normalised bias is divided by, as in REDQ's code


def evaluate(
    agent: Agent, copies: EvalEnvs, seeds: Sequence[int], gamma: float, epsilon: float = 0.0
) -> Metrics:
    """Play an episode per seed, and return the `eval/` metrics, without any unmeasurable bias.

    With the chance `epsilon`, a discrete action is random. True values are those of that policy.
    """
    wanted = math.floor(math.log(NEGLIGIBLE, gamma)) + 1 if gamma else 1
    rng = np.random.default_rng(list(seeds))

    def greedy(states: np.ndarray, valued: bool) -> tuple[np.ndarray, ...]:
        actions, zeros = agent.act(states), np.zeros(len(states))
        if epsilon:
            random = rng.integers(env.actions, size=len(states))
            actions = np.where(rng.random(len(states)) < epsilon, random, actions)
        return actions, agent.value(states) if valued else zeros, zeros

    def stochastic(states: np.ndarray, _: bool) -> tuple[np.ndarray, ...]:
        return agent.soft_policy(states, rng)

    # The visited bias is measured on the policy that the agent's values are about.
    is_soft = type(agent).soft_policy is not Agent.soft_policy
    with copies.evaluating(len(seeds)) as envs:
        env = envs[0]
        horizon = min(wanted, max(LONGEST_HORIZON, env.limit))
        extent = Extent(1 if is_soft else VISITED, horizon, whole=True)
        played = valued = roll_out(greedy, copies, envs, seeds, extent)
    if is_soft:
        with copies.evaluating(len(seeds)) as envs:
            extent = Extent(VISITED, horizon, whole=False)
            valued = roll_out(stochastic, copies, envs, seeds, extent)

    start_faults = [one.cut_short for one in played if one.cut_short and len(one.rewards) < horizon]
    if horizon < wanted and not all(rollout.terminated for rollout in played):
        start_faults.append(f"γ is so near 1 that true values need more than {horizon:,} steps")
    visited_faults = [rollout.cut_short for rollout in valued if rollout.cut_short]

    estimate = float(np.mean([rollout.values[0] for rollout in played], dtype=np.float32))
    metrics = _earnings(played) | {"eval/value_estimate": estimate}
    if env.traits.layers(*LEFT_OUT):
        metrics["eval/wrapped_return"] = float(np.mean([one.wrapped_return for one in played]))
    if start_faults:
        _withhold(env, start_faults[0], "eval/value_true and both biases are", START_BIAS)
        return metrics
    true = _true_start_value(played, gamma, horizon)
    metrics |= {"eval/value_true": true, "eval/bias": estimate - true}
    if visited_faults:
        _withhold(env, visited_faults[0], "eval/visited_bias is", ())
        return metrics
    return metrics | visited_bias(valued, gamma)


def _withhold(env: Env, reason: str, what: str, figures: tuple[str, ...]) -> None:
    """Warn that the visited bias and the metrics in `figures` aren't logged, with any remedy."""
    advice = ""
    if reason == TRUNCATES and "dm_control/" in env.id:
        advice = "; env=dmc env.task=DOMAIN-TASK measures them"
    elif reason == TRUNCATES:
        advice = "; to measure bias, leave the time limit to env.max_episode_steps"
    warn("no_true_value", f"{reason}, so {what} withheld{advice}", figures + VISITED_BIAS)


def _earnings(rollouts: Sequence[Rollout]) -> Metrics:
    """Return the metrics of return, length, truncation and success, up to the time limit."""
    returns = [sum(rollout.task_rewards) for rollout in rollouts]
    ended = [not rollout.truncated for rollout in rollouts]
    said = [rollout.success for rollout in rollouts if rollout.success is not None]
    success = {"eval/success": sum(said) / len(rollouts)} if said else {}
    return {
        "eval/return": float(np.mean(returns)),
        "eval/return_std": float(np.std(returns)),
        "eval/length": float(np.mean([len(rollout.task_rewards) for rollout in rollouts])),
        "eval/truncated": 1 - sum(ended) / len(rollouts),
    } | success


def _true_start_value(rollouts: Sequence[Rollout], gamma: float, horizon: int) -> float:
    """Return the mean discounted return from the first state, which is the paper's true value."""
    counted = [one.rewards[: max(len(one.task_rewards), horizon)] for one in rollouts]
    return float(np.mean([sum(gamma**t * r for t, r in enumerate(each)) for each in counted]))


def visited_bias(rollouts: Sequence[Rollout], gamma: float) -> Metrics:
    """Return metrics of the bias, value − G, over visited states, as in the TD3 and REDQ papers."""
    truths = [rollout.true_values(gamma) for rollout in rollouts]
    by_episode = [rollout.values - true for rollout, true in zip(rollouts, truths, strict=True)]
    errors = np.concatenate(by_episode)
    n = len(rollouts)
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
