"""Timing a setting for a dry run, by taking a few of its real steps without saving them."""

import io
import math
import resource
import sys
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import psutil
import torch

from acdq.agents.base import Agent
from acdq.agents.settings import AgentSettings, DeepQSettings, applied
from acdq.config import Config
from acdq.envs.gym import Env
from acdq.envs.settings import Gym
from acdq.evaluation.bias import NEGLIGIBLE, VISITED
from acdq.sweep.cost.work import Timing
from acdq.training.run import arithmetic
from acdq.training.sizes import transition_bytes
from acdq.training.trainers.bandit import BanditTrainer
from acdq.training.trainers.base import Trainer
from acdq.training.trainers.deep import DeepTrainer
from acdq.training.trainers.tabular import TabularTrainer

clock = time.perf_counter
_LONG_EPISODE = 1300  # steps of a trained agent's rollout, where the time limit is far beyond
_BANDIT_CELLS = 200_000  # trials × ads; more would take seconds, and the cost is in proportion


def measure(config: Config, seconds: float) -> Timing:
    """Return a setting's timing. Each part of a run is repeated for a share of `seconds`.

    `memory` is this process's peak, plus the extra that `_deep` or `_bandit` expects of a full run.
    """
    with arithmetic(config.threads):
        if config.family.has_networks:
            timing = _deep(config, seconds)
        elif config.family.takes_steps:
            timing = _tabular(config, seconds)
        else:
            timing = _bandit(config, seconds)
    return replace(timing, memory=timing.memory + _peak_bytes())


def _peak_bytes() -> int:
    """Return the most memory that this process has used so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Call `work`, and return its result and the seconds that it took."""
    started = clock()
    return work(), clock() - started


def _each(work: Callable[[], Any], seconds: float, multiple: int = 1) -> float:
    """Repeat `work` for `seconds`, `multiple` calls at a time. Return the mean seconds per call."""
    started = clock()
    times = 0
    while not times or clock() - started < seconds:
        for _ in range(multiple):
            work()
        times += multiple
    return (clock() - started) / times


def _bytes(state: Any) -> int:
    """Return the size in bytes that a state has in a checkpoint."""
    torch.save(state, file := io.BytesIO())
    return file.tell()


def _stepper(trainer: Trainer, first: int, stride: int = 1) -> Callable[[], None]:
    """Return a function that takes step `first`, and at each later call one `stride` further."""
    steps = count(first, stride)
    return lambda: trainer.step(next(steps))


def _bandit(config: Config, seconds: float) -> Timing:
    """Time a few of the bandit's trials, and scale the time and the memory up to all of them."""
    trials = min(config.trials, max(1, _BANDIT_CELLS // config.settings["env.ads"]))
    before = psutil.Process().memory_info().rss
    trainer = BanditTrainer(replace(config, trials=trials))
    _, first = _timed(lambda: trainer.step(1))
    each = _each(lambda: trainer.step(1), seconds / 8)
    scale = config.trials / trials
    memory = max(0, _peak_bytes() - before) * (scale - 1)
    return Timing(startup=max(0, first - each), learning=each * scale, memory=memory)


def _tabular(config: Config, seconds: float) -> Timing:
    trainer, startup = _timed(lambda: TabularTrainer(config))
    with closing(trainer):
        step = _stepper(trainer, 1)
        evaluations = count(1)
        return Timing(
            startup=startup + _timed(step)[1],
            learning=_each(step, seconds / 2),
            evaluation=_each(lambda: trainer.evaluate(next(evaluations)), seconds / 20),
            state=_bytes(trainer.state_dict() | {"final": None}),
            weights=_bytes(trainer.weights()),
            memory=0,
        )


def _deep(config: Config, seconds: float) -> Timing:
    algo = config.algo
    assert isinstance(algo, AgentSettings)
    if isinstance(algo, DeepQSettings):  # a greedy step costs more, so take the run's mean ε
        decay = min(1, algo.epsilon_steps / max(1, config.steps - algo.warmup))
        start, end = algo.epsilon_start, algo.epsilon_end
        mean = end + (start - end) * decay / 2 if decay < 1 else start
        config = replace(config, algo=replace(algo, epsilon_start=mean, epsilon_end=mean))
    trainer, startup = _timed(lambda: DeepTrainer(config))
    with closing(trainer):
        startup += _timed(lambda: trainer.step(0))[1]
        warmup = _each(lambda: trainer.step(0), seconds / 10)
        every = applied(algo, "update_every")
        first_update = every * (algo.warmup // every + 1)
        step = _stepper(trainer, first_update, every)
        # Two steps at a time, since some agents update their actor at every other one.
        first = 2 * _each(step, 0, multiple=2)
        _each(step, seconds / 4, multiple=2)  # until the allocator and the caches have settled
        updating = _each(step, seconds, multiple=2)
        acting = _each(_stepper(trainer, first_update + 1, every), seconds / 10) if every > 1 else 0
        training = Timing(
            startup=startup + max(0, first - 2 * updating),
            warmup=warmup,
            learning=(updating + (every - 1) * acting) / every,
            state=_bytes(trainer.state_dict() | {"replay": None}),
            weights=_bytes(trainer.weights()) + _bytes(trainer.for_probe()),
            memory=0,
        )
        return _with_evaluation(training, config, trainer, seconds)


def _with_evaluation(
    training: Timing, config: Config, trainer: DeepTrainer, seconds: float
) -> Timing:
    """Return `training` with an evaluation's cost added. A slow evaluation is extrapolated."""
    assert isinstance(config.algo, AgentSettings)
    assert isinstance(config.env, Gym)
    agent = trainer.agent
    episodes = config.eval.episodes
    gamma = config.algo.gamma
    task_settings = config.env
    before = psutil.Process().memory_info().rss
    env, making = _timed(lambda: Env(task_settings, seed=config.seed))
    with env:
        size = psutil.Process().memory_info().rss - before
        horizon = math.log(NEGLIGIBLE, gamma) if gamma else 1
        longest = max(env.limit, min(VISITED, env.limit) + horizon)
        length, stepping, state = _play(agent, env, longest, seconds / 4)
    states = np.repeat(state[None], episodes, axis=0)
    acting = _each(lambda: agent.act(states), seconds / 50)
    valuing = _each(lambda: agent.value(states), seconds / 50)
    rounds = 1 if type(agent).soft_policy is Agent.soft_policy else 2

    def cost(steps: float) -> float:
        return rounds * steps * (episodes * stepping + acting) + min(steps, VISITED) * valuing

    # A stock task's copies are made once, and any other's for each round of each evaluation.
    startup = making * episodes if env.stock else 0
    now = cost(length) + (0 if env.stock else rounds * making * episodes)
    memory = size * (episodes - 1)
    later = max(0, cost(min(longest, _LONG_EPISODE)) - cost(length))
    if 2 * now + startup < 2 * seconds:
        first, now = (_timed(lambda: trainer.evaluate(1))[1] for _ in range(2))
        startup = max(0, first - now)
        memory = 0  # the process's peak now includes it
    return replace(
        training,
        evaluation=now,
        longer_episodes=later,
        startup=training.startup + startup,
        memory=memory,
        transition=transition_bytes(config, env),
    )


def _play(
    agent: Agent, env: Env, longest: float, seconds: float
) -> tuple[float, float, np.ndarray]:
    """Play greedily. Return the mean episode length, the seconds per `env.step`, and a state."""
    started = clock()
    stepping = 0.0  # seconds spent in the task
    steps = length = 0
    lengths: list[int] = []
    state = env.reset(0, limited=False)
    while clock() - started < seconds or not steps:
        action = agent.act(state[None])[0]
        before = clock()
        state, _, terminated, truncated = env.step(action)
        stepping += clock() - before
        steps += 1
        length += 1
        if terminated or truncated or length >= longest:
            lengths.append(length)
            state = env.reset(len(lengths), limited=False)
            length = 0
    return sum(lengths) / len(lengths) if lengths else longest, stepping / steps, state
