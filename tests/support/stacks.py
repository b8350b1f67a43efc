"""Ways to train, resume and evaluate a stack of wrappers, and the plain loop that is the oracle."""

import io
from contextlib import closing
from dataclasses import replace
from functools import cache, partial

import gymnasium
import numpy as np
import torch
import user_wrappers
from launching import config_of

import acdq
from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.envs.rehearsal import rehearse
from acdq.evaluation.bias import evaluate
from acdq.evaluation.eval_envs import EvalEnvs
from acdq.runs.warnings import listening
from acdq.training.trainers.deep import DeepTrainer

TINY = (
    "algo=td3 env=gym algo.hidden=[8] algo.batch_size=8 algo.warmup=1000 algo.gamma=0.5 steps=200 "
    "eval.episodes=3 kernels=false"
)
BIAS = {"eval/value_true", "eval/bias", "eval/visited_bias"}


@cache
def base():
    return config_of(f"{TINY} env.id=user_wrappers:Walk-v0")


def config(task, *wrappers, limit=None, roles=None, **kwargs):
    """Each wrapper is a name, or a name and its arguments."""
    pairs = [(wrapper, {}) if isinstance(wrapper, str) else wrapper for wrapper in wrappers]
    named = [
        {f"user_wrappers.{name}" if hasattr(user_wrappers, name) else name: arguments}
        for name, arguments in pairs
    ]
    env = replace(
        base().env, id=task, kwargs=kwargs, wrappers=tuple(named), max_episode_steps=limit
    )
    return replace(base(), env=replace(env, roles=roles))


def plain_task(task, *wrappers, limit=None, **kwargs):
    env = gymnasium.make(task, limit, disable_env_checker=True, **kwargs)
    for name, arguments in [(w, {}) if isinstance(w, str) else w for w in wrappers]:
        kind = getattr(user_wrappers, name, None) or getattr(gymnasium.wrappers, name)
        env = kind(env, **arguments)
    return env


def plain_loop(env, seeds, policy, steps=10**6):
    """The oracle. It returns the transitions, and each finished episode's return and length."""
    transitions, episodes = [], []
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        rewards, over = [], False
        while not over:
            if len(transitions) == steps:
                return transitions, episodes
            state = np.float32(observation).ravel()
            observation, reward, terminated, truncated, _ = env.step(policy(state))
            transitions.append((state, reward, np.float32(observation).ravel(), not terminated))
            rewards.append(reward)
            over = terminated or truncated
        episodes.append((sum(rewards), len(rewards)))
    return transitions, episodes


class Steering(acdq.Agent):
    explore = update = state_dict = load_state_dict = None

    def act(self, states):
        return np.float32(np.sin(3 * states[:, :1]))

    def value(self, states):
        return np.zeros(len(states))


def steer(state):
    return Steering().act(state[None])[0]


def evaluated(run, seeds=(7, 8, 9), gamma=0.5):
    """Return an evaluation's figures and warnings."""
    warned = []
    with closing(EvalEnvs(partial(Env, run.env, traits=rehearse(run.env)))) as copies:
        copies.statistics = {}
        with listening(warned.append):
            return evaluate(Steering(), copies, seeds, gamma), warned


def trained(run, steps, trainer=None, evaluating=()):
    trainer = trainer or DeepTrainer(run)
    for step in steps:
        trainer.step(step)
        if step in evaluating:
            with listening(lambda warning: None):
                trainer.evaluate(step)
    return trainer


def resumed(run, trainer):
    """Return a new trainer that goes on from a checkpoint, and why that is not exact."""
    torch.save(trainer.state_dict(), file := io.BytesIO())
    other = DeepTrainer(run)
    return other, other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


def records(trainer):
    return trainer.replay.state_dict()["bytes"].numpy().view(trainer._env.transition_dtype())[:, 0]


def assert_forgets(settings, steps=25):
    """After other episodes, a stock task plays as a new copy does."""

    def checksum(env, seed):
        episode, rng = Episode(env, seed), np.random.default_rng(seed)
        episode.play(env.random_action(rng) for _ in range(steps))
        return episode.checksum

    with Env(settings) as used, Env(settings) as new:
        assert used.stock
        assert [checksum(used, seed) for seed in range(4)][-1] == checksum(new, 3)
