"""Tasks and wrappers in the styles of public RL code, with figures that are worked by hand."""

import io
import itertools
from dataclasses import replace
from functools import cache

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from launching import config_of

from acdq.envs.check import notes_on_task
from acdq.envs.gym import Env
from acdq.evaluation.normalisers import statistics_of
from acdq.inference.conversion import Conversion
from acdq.runs.warnings import listening
from acdq.training.trainers.deep import DeepTrainer

LIMIT = 6


class Flat(gymnasium.Env):
    """Shows noise, pays `pay`, and never ends."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Discrete(2)
    pay = 1.0

    def observe(self):
        return np.float32([5 + self.np_random.normal()])

    def begin(self):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.begin()
        self.t = 0
        return self.observe(), {}

    def step(self, action):
        self.t += 1
        return self.observe(), self.pay, False, False, {}


class Promoting(Flat):
    """Pays 1 more after each episode that was begun."""

    t = None

    def begin(self):
        self.pay += self.t is not None


class Rotating(Flat):
    level = 2

    def begin(self):
        self.level = (self.level + 1) % 3
        self.pay = [1, 10, 100][self.level]


class LateCounter(Flat):
    def begin(self):
        self.pay = self.episodes = getattr(self, "episodes", 0) + 1


class Counting(Flat):
    def __init__(self):
        self.episodes = itertools.count()

    def begin(self):
        self.pay = 1 + next(self.episodes) // 100


class Wandering(Flat):
    """A robot that stays where the last episode left it."""

    position = 0.0

    def observe(self):
        self.position += self.np_random.normal()
        return np.float32([self.position])


class Filtering(Flat):
    smooth = 0.0

    def observe(self):
        self.smooth = 0.7 * self.smooth + 0.3 * super().observe()
        return np.float32(self.smooth)


class Composed(Flat):
    """Holds a normalised task as an attribute, and is no wrapper."""

    def __init__(self):
        self.inner = gymnasium.wrappers.NormalizeObservation(gymnasium.make("stacks/Flat-v0", -1))

    def reset(self, **options):
        return self.inner.reset(**options)

    def step(self, action):
        return self.inner.step(action)


class ScalingItself(Flat):
    largest = 0.0

    def step(self, action):
        observation, _, *rest = super().step(action)
        self.largest += 0.01 * (float(observation[0]) - self.largest)
        return observation, 1 / self.largest, *rest


class Gaussian(Flat):
    def observe(self):
        return np.float32([np.random.normal()])


class CountingDown(Flat):
    def observe(self):
        return np.float32([1 - self.t / LIMIT])


class CountingUp(Flat):
    def observe(self):
        return np.float32([self.t / LIMIT])


TASKS = (
    *(Flat, Promoting, Rotating, LateCounter, Counting, Wandering, Filtering, Composed),
    *(ScalingItself, Gaussian, CountingDown, CountingUp),
)
for task in TASKS:
    gymnasium.register(f"stacks/{task.__name__}-v0", task, max_episode_steps=LIMIT)


class LateNormaliser(gymnasium.ObservationWrapper):
    running = clip = None

    def observation(self, observation):
        if self.running is None:
            self.running = gymnasium.wrappers.utils.RunningMeanStd(shape=observation.shape)
            self.clip = 10
        self.running.update(observation[None])
        return np.clip(observation - self.running.mean, -self.clip, self.clip)


class ResetAtOnce(gymnasium.Wrapper):
    """Resets within the last step, as the vector tasks of Stable-Baselines3 do."""

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        if terminated or truncated:
            observation, _ = self.env.reset()
        return observation, reward, terminated, truncated, info


class OneLostLife(gymnasium.Wrapper):
    """Ends an episode at the game's step `at`, and goes on from there with an idle step."""

    def __init__(self, env, at):
        super().__init__(env)
        self.at, self.goes_on = at, False

    def reset(self, **options):
        if self.goes_on:
            observation, _, _, truncated, info = self.env.step(0)
            if not truncated:
                return observation, info
        return self.env.reset(**options)

    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        self.goes_on = self.unwrapped.t == self.at and not getattr(self, "lost", False)
        self.lost = self.goes_on or getattr(self, "lost", False)
        return observation, reward, self.goes_on, truncated, info


class Halfway(gymnasium.ObservationWrapper):
    """Adds 1 to the observations after an episode's 50th."""

    def reset(self, **options):
        self.seen = 0
        return super().reset(**options)

    def observation(self, observation):
        self.seen += 1
        return observation + (self.seen > 50)


@cache
def base():
    return config_of(
        "algo=dqn env=gym env.id=CartPole-v1 algo.hidden=[4] algo.warmup=100 algo.gamma=0.5 "
        "steps=100 eval.episodes=2 kernels=false"
    )


def config(task, *wrappers):
    return replace(base(), env=replace(base().env, id=f"stacks/{task}-v0", wrappers=wrappers))


def evaluated(run):
    """Train, evaluate, resume and evaluate again. Return the last figures and all warnings."""
    warned = []
    with listening(warned.append):
        trainer = DeepTrainer(run)
        for step in range(1, 16):
            trainer.step(step)
        first = trainer.evaluate(15)
        torch.save(trainer.state_dict(), file := io.BytesIO())
        trainer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        figures = trainer.evaluate(15)
    assert figures["eval/return"] == first["eval/return"]
    return figures, warned


@pytest.mark.parametrize(
    ("task", "wrappers", "pays"),
    [
        ("Promoting", [], (1, 2)),
        ("Rotating", [], (1, 10)),
        ("LateCounter", [], (1, 2)),
        ("Counting", [], (1, 1)),
        ("LateCounter", ["RecordEpisodeStatistics"], (1, 2)),
        ("Flat", [f"{__name__}.ResetAtOnce"], (1, 1)),
    ],
)
def test_evaluation_plays_the_first_episodes_of_a_new_task(task, wrappers, pays):
    figures, warned = evaluated(config(task, *wrappers))
    assert (figures["eval/return"], warned) == (LIMIT * np.mean(pays), [])
    assert figures["eval/value_true"] == pytest.approx(np.mean(pays) / 0.5, rel=2e-3)


@pytest.mark.parametrize(
    ("task", "wrappers", "normalises"),
    [
        ("Wandering", [], False),
        ("Filtering", [], False),
        ("Composed", [], True),
        ("Flat", [f"{__name__}.LateNormaliser"], True),
    ],
)
def test_evaluation_takes_a_normalisers_state_and_no_other(task, wrappers, normalises):
    trainer = DeepTrainer(config(task, *wrappers))
    for step in range(1, 30):
        trainer.step(step)
    trainer.evaluate(29)
    copy = trainer._copies.take()
    copy.reset(0)
    assert statistics_of(copy) == statistics_of(trainer._env)
    assert bool(statistics_of(copy)) == normalises


@pytest.mark.parametrize(
    ("task", "words"),
    [
        ("ScalingItself", "whether ScalingItself is a normaliser"),
        ("CountingDown", "observes the time"),
        ("CountingUp", "observes the time"),
    ],
)
def test_what_may_spoil_an_evaluation_is_named(task, words):
    (text,) = {warning.text for warning in evaluated(config(task))[1]}
    assert words in text


@pytest.mark.parametrize(("skip", "life"), [(1, 5), (2, 2)])
def test_a_life_that_meets_the_limit_has_a_true_value(skip, life):
    """The second life meets the limit in its idle step, or in the middle of a frame skip."""
    skips = [{"MaxAndSkipObservation": {"skip": skip}}] if skip > 1 else []
    figures, warned = evaluated(config("Flat", {f"{__name__}.OneLostLife": {"at": life}}, *skips))
    first = sum(skip * 0.5**t for t in range(life // skip))
    assert warned == []
    assert figures["eval/value_true"] == pytest.approx((first + skip / 0.5) / 2, rel=2e-3)


def test_normal_draws_from_the_global_generator_raise_no_alarm():
    assert not list(notes_on_task(config("Gaussian").env))


def test_a_loaded_agent_warns_of_a_wrapper_that_needs_the_past_only_late_in_an_episode():
    settings = replace(config("Flat", f"{__name__}.Halfway").env, max_episode_steps=100)
    with pytest.warns(UserWarning, match="need more than one observation"):
        Conversion(Env(settings)).states([[5.0]])
