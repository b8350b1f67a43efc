"""acdq plays any stack of wrappers as a plain Gymnasium loop does, or says which figure is lost."""

import io
import pickle
import random
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
import user_wrappers
from launching import ROOT, config_of, finished, launch, timeless

import acdq
from acdq.envs.attributes import decode
from acdq.envs.check import compare_with_a_plain_loop
from acdq.envs.gym import Env
from acdq.envs.make import registered_ids
from acdq.envs.rehearsal import rehearse
from acdq.evaluation.bias import evaluate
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


def config(task, *wrappers, limit=None, **kwargs):
    """Each wrapper is a name, or a name and its arguments."""
    pairs = [(wrapper, {}) if isinstance(wrapper, str) else wrapper for wrapper in wrappers]
    named = [
        {f"user_wrappers.{name}" if hasattr(user_wrappers, name) else name: arguments}
        for name, arguments in pairs
    ]
    env = replace(base().env, id=task, kwargs=kwargs, wrappers=named, max_episode_steps=limit)
    return replace(base(), env=env)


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
    with Env(run.env, traits=rehearse(run.env)) as env, listening(warned.append):
        env.freeze({})
        return evaluate(Steering(), [env], seeds, gamma), warned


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


PLAIN = [
    *("Settle", "RandomSkip", "Lives", "Annealed", "Promoted", "Smoothed", "Delayed", "Fined"),
    *("OwnClock", "Curious", "Autoreset", "RecordEpisodeStatistics", "FlattenObservation"),
    ("TimeLimit", {"max_episode_steps": 9}),
    ("MaxAndSkipObservation", {"skip": 3}),
    ("StickyAction", {"repeat_action_probability": 0.3}),
    ("FrameStackObservation", {"stack_size": 2}),
    ("DelayObservation", {"delay": 1}),
    ("ClipReward", {"min_reward": 0.0, "max_reward": 1.5}),
]
NORMALISERS = ["NormalizeObservation", "NormalizeReward", "Slotted", "closed_over"]


def random_stack(seed, choices):
    rng = random.Random(seed)
    kwargs = {"life": rng.choice([3, 5, 1000]), "gives_up": rng.choice([None, None, None, 11])}
    return rng.sample(choices, rng.randint(1, 4)), kwargs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_random_stack_trains_on_the_transitions_of_a_plain_loop(seed):
    """An evaluation and a resume come in between."""
    wrappers, kwargs = random_stack(seed, PLAIN + NORMALISERS)
    run = config("Walk-v0", *wrappers, **kwargs)
    trainer, inexact = resumed(run, trained(run, range(1, 38), evaluating=[20]))
    assert inexact is None
    ours = records(trained(run, range(38, 61), trainer))
    actions = iter(ours["action"])
    seeds = (trainer._seeds(1, 2, episode)[0] for episode in range(61))
    env = plain_task("Walk-v0", *wrappers, **kwargs)
    transitions, episodes = plain_loop(env, seeds, lambda _: next(actions), steps=60)
    for index, name in enumerate(["state", "reward", "next_state", "alive"]):
        column = [transition[index] for transition in transitions]
        np.testing.assert_array_equal(ours[name], np.float32(column), name)
    figures = trainer.training_metrics()
    assert figures["train/episodes"] == len(episodes)
    if not any(wrapper in NORMALISERS[1:] for wrapper in wrappers):
        assert figures["train/return"] == pytest.approx(np.mean(episodes, 0)[0])


@pytest.mark.parametrize("seed", range(100, 130))
def test_a_random_stack_is_evaluated_as_in_a_plain_loop(seed):
    wrappers, kwargs = random_stack(seed, PLAIN)
    run = config("Walk-v0", *wrappers, **kwargs)
    _, episodes = plain_loop(plain_task("Walk-v0", *wrappers, **kwargs), (7, 8, 9), steer)
    figures, _ = evaluated(run)
    assert [figures["eval/return"], figures["eval/length"]] == pytest.approx(np.mean(episodes, 0))

    figures, warned = evaluated(run, [7], gamma=0.8)
    assert BIAS - figures.keys() == {figure for warning in warned for figure in warning.figures}
    if "eval/value_true" in figures:
        unlimited = [wrapper for wrapper in wrappers if wrapper[0] != "TimeLimit"]
        env = plain_task("Walk-v0", *unlimited, limit=-1, **kwargs)
        transitions, _ = plain_loop(env, [7], steer, steps=31)  # 0.8³¹ < 0.001
        true = sum(0.8**t * reward for t, (_, reward, *_) in enumerate(transitions))
        assert figures["eval/value_true"] == pytest.approx(true, rel=1e-5)
        assert len(transitions) == 31 or not transitions[-1][-1]
    else:  # only a wrapper or task that acts on the time may cost the true value
        assert kwargs["gives_up"] or {"OwnClock", "Fined"} & {*map(str, wrappers)}


@pytest.mark.parametrize(
    ("wrappers", "limit", "length", "pay"),
    [
        (["Settle"], None, 10, 1),
        (["Settle"], 8, 8, 1),
        (["Autoreset"], None, 14, 1),
        ([("MaxAndSkipObservation", {"skip": 4})], None, 4, 4),
        (
            [("MaxAndSkipObservation", {"skip": 4}), ("TimeLimit", {"max_episode_steps": 2})],
            9,
            2,
            4,
        ),
    ],
)
def test_the_true_value_is_that_of_the_task_without_its_limit(wrappers, limit, length, pay):
    figures, warned = evaluated(config("Steady-v0", *wrappers, limit=limit), gamma=0.9)
    assert (figures["eval/length"], warned) == (length, [])
    assert figures["eval/value_true"] == pytest.approx(pay / 0.1, rel=1e-3)


@pytest.mark.parametrize(
    ("wrapper", "reason"),
    [
        ("TimeLeft", "observes the time"),
        ("TimeAwareObservation", "observes the time"),
        (("TimeLeft", {"length": 14}), "leaves its observation_space"),
        ("OwnClock", "truncates itself"),
        ("Fined", "plays differently"),
    ],
)
def test_a_true_value_that_can_not_be_had_is_withheld(wrapper, reason):
    figures, (warning,) = evaluated(config("Steady-v0", wrapper), gamma=0.9)
    assert not [key for key in figures if "bias" in key or "true" in key]
    assert (warning.kind, set(warning.figures)) == ("no_true_value", BIAS)
    assert reason in warning.text


def test_a_start_value_that_is_known_is_kept_when_later_values_are_not():
    figures, (warning,) = evaluated(config("Steady-v0", "OwnClock"), gamma=0.1)
    assert figures["eval/value_true"] == pytest.approx(1 / 0.9, rel=1e-3)
    assert warning.figures == ("eval/visited_bias",)
    assert "eval/visited_bias" not in figures


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        *((name, 30) for name in ("Slotted", "Nested", "Windowed", "closed_over", "Declared")),
        ("by_a_method", 30),
        ("Patient", 60),
    ],
)
def test_a_normaliser_is_found_whatever_it_calls_its_state(name, steps):
    run = config("Steady-v0", name)
    trainer, inexact = resumed(run, trained(run, range(1, steps)))
    figures = trainer.evaluate(steps)
    assert inexact is None
    assert figures["eval/return"] == trainer.training_metrics()["train/return"] == 14
    assert figures["eval/value_true"] == pytest.approx(0.25 / 0.5, rel=2e-3)


@pytest.mark.parametrize(
    ("task", "wrappers", "expected"),
    [
        ("School-v0", [], 14),
        ("DeclaredSchool-v0", [], 14),
        ("Steady-v0", ["Annealed"], 14 + 0.01 * 14 * 21.5),  # the mean of steps 1 to 42
        ("Steady-v0", ["CentredAndAnnealed"], 14 + 0.01 * 14 * 21.5),
        ("Steady-v0", ["Promoted"], (14 + 7 + 3.5) / 3),
    ],
)
def test_evaluation_takes_no_curriculum_from_training_or_from_itself(task, wrappers, expected):
    trainer = trained(config(task, *wrappers), range(1, 100), evaluating=[30, 60])
    assert trainer.evaluate(100)["eval/return"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("task", "wrappers", "names"),
    [
        ("Walk-v0", ["CentredAndAnnealed"], {"total", "seen"}),
        ("SelfScaling-v0", [], {"centre", "k"}),
        ("Walk-v0", ["Smoothed", "Delayed", "Promoted", "Lives", "Curious", "Jitter"], set()),
        ("SelfScaling-v0", ["Settle"], {"centre", "k"}),
        ("Walk-v0", ["Unending"], set()),
        ("Walk-v0", ["Rounds"], set()),
        ("Walk-v0", [("Patient", {"wait": 20_000})], {"k", "mu"}),
        ("Walk-v0", ["Calibrated"], {"k", "mu"}),
        ("Walk-v0", ["MinMax"], {"lo", "hi"}),
        ("Walk-v0", ["Both"], {"mean", "var", "count"}),
    ],
)
def test_only_a_normalisers_statistics_count_as_statistics(task, wrappers, names):
    traits = rehearse(config(task, *wrappers).env)
    assert ({place[-1] for place in traits.statistics}, traits.untested) == (names, ())


@pytest.mark.parametrize(
    ("task", "kwargs"),
    [("School-v0", {}), ("School-v0", {"count": "nested"}), ("DeclaredSchool-v0", {})],
)
@pytest.mark.parametrize("stop", [5, 50])
def test_a_curriculum_goes_on_after_a_resume(task, kwargs, stop):
    run = config(task, **kwargs)
    trainer, inexact = resumed(run, trained(run, range(1, stop)))
    assert inexact is None
    rewards = records(trained(run, range(stop, 161), trainer))["reward"]
    assert rewards.tolist() == [1] * 70 + [2] * 70 + [3] * 20


@pytest.mark.parametrize(
    ("task", "kwargs", "name"),
    [("School-v0", {"count": "iterator"}, "School.counter"), ("GlobalSchool-v0", {}, "TERM")],
)
def test_state_that_can_not_be_restored_is_named(task, kwargs, name):
    run = config(task, **kwargs)
    assert name in resumed(run, trained(run, range(1, 50)))[1]


def test_state_that_evaluation_shares_with_training_is_named():
    warned = []
    with listening(warned.append):
        trained(config("GlobalSchool-v0"), [1]).evaluate(1)
    assert [(w.kind, "GlobalSchool.TERM" in w.text) for w in warned] == [("shared_state", True)]


def test_neither_made_up_data_nor_evaluation_reaches_an_object_that_all_copies_hold(monkeypatch):
    monkeypatch.setattr(user_wrappers, "SHARED", {"a": 0, "b": 0.0})
    trainer = trained(config("Steady-v0", "SharedScale"), range(1, 5))
    before = dict(user_wrappers.SHARED)
    assert trainer.evaluate(4)["eval/return"] == 14
    assert before == user_wrappers.SHARED
    assert before["b"] == 1


def test_a_generator_that_nobody_seeds_costs_neither_the_true_value_nor_a_resume():
    run = config("Walk-v0", "Jitter")
    assert evaluated(run, gamma=0.8)[1] == []
    assert resumed(run, trained(run, range(1, 20)))[1] is None


def test_a_simulator_that_starts_at_the_first_reset_is_not_started_again():
    run = config("Connected-v0", "Autoreset")
    trainer = trained(run, range(1, 20), evaluating=[5])
    started = user_wrappers.Engine.started
    assert trainer.evaluate(19)["eval/value_true"] == pytest.approx(2, rel=1e-3)
    assert user_wrappers.Engine.started == started
    assert resumed(run, trainer)[1] is None


def test_a_wrapper_with_state_that_can_not_be_tested_is_named():
    with pytest.warns(UserWarning, match="can't tell whether Fussy is a normaliser"):
        DeepTrainer(config("Walk-v0", "Fussy"))


def test_a_checkpoint_can_not_make_acdq_run_code():
    with pytest.raises(pickle.UnpicklingError, match="is not data"):
        decode(pickle.dumps(Path("anywhere")))


def test_a_curriculum_that_acdq_0_2_did_not_save_makes_a_resume_inexact():
    run = config("School-v0")
    state = trained(run, range(1, 20)).state_dict()
    del state["episode"]["carried"], state["episode"]["unsaved"]
    assert "state in School could not be restored" in DeepTrainer(run).load_state_dict(state)


def test_values_survive_a_declared_dtype_that_can_not_hold_them():
    env = Env(config("Lamp-v0", "Over255").env)
    assert sorted(env.reset(0)) == pytest.approx([0, 0, 200 / 255, 200 / 255])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        (
            "algo=dqn env.id=user_wrappers:Slots-v0",
            2,
            "is full. It gives an action mask, but masks",
        ),
        (f"algo=dqn env.id={registered_ids()['Taxi']}", 0, "masks are not supported"),
        ("env.id=user_wrappers:Timestamped-v0", 0, "don't survive in float32"),
        ("env.id=user_tasks:Slider-v0 env.kwargs.noise=entropy", 0, "played differently"),
    ],
)
def test_the_check_before_launch_says_what_is_amiss(line, code, words, capsys):
    assert launch(f"{TINY} {line} dry_run=list") == code
    assert words in "".join(capsys.readouterr())


@pytest.mark.parametrize("wrappers", [["RandomSkip", "Slotted"], ["Settle", "Lives"], ["Over255"]])
def test_the_check_before_launch_finds_nothing_in_a_sound_stack(wrappers):
    assert not list(compare_with_a_plain_loop(config("Walk-v0", *wrappers, limit=3, life=2).env))


@pytest.mark.slow
def test_a_task_that_resets_logging_loses_neither_the_log_nor_a_warning():
    folder = finished(f"{TINY} env.id=user_wrappers:Noisy-v0 steps=5")
    (warning,) = folder.record()["warnings"]
    assert "truncates itself" in warning["text"]
    assert warning["text"] in folder.log_file.read_text()
    assert "finished:" in folder.log_file.read_text()


@pytest.mark.slow
def test_a_function_in_a_wrappers_arguments_may_lie_in_the_working_folder():
    Path("my_rewards.py").write_text("def shape(reward):\n    return 3 * reward\n")
    line = f"{TINY} env.id=user_wrappers:Steady-v0 steps=5 "
    line += "env.wrappers=[{TransformReward:{func:my_rewards.shape}}]"
    assert "my_rewards" in config_of(line).plugins
    assert finished(line).metrics()[-1]["eval/return"] == 42


@pytest.mark.slow
def test_a_frame_stack_on_minatar_keeps_the_convolution_and_the_compact_replay():
    line = f"{TINY} algo=dqn env=breakout algo.warmup=3"
    run = config_of(f"{line} env.wrappers=[{{FrameStackObservation:{{stack_size:4}}}}]")
    trainer = trained(run, range(1, 6))
    assert trainer._env.transition_dtype().itemsize < 2 * 1600 + 24
    assert "conv" in str(trainer.weights())
    env = gymnasium.wrappers.FrameStackObservation(gymnasium.make(run.env.id), 4)
    env.reset(seed=trainer._seeds(1, 2, 0)[0])
    for record in records(trainer)[:3]:
        frames = env.step(record["action"])[0]
        assert np.array_equal(record["next_state"], np.dstack(list(frames)))

    trainer.close()
    trainer._build(replace(trainer._env.traits, stacks_frames=False))  # as acdq 0.2 trained it
    with pytest.warns(UserWarning, match="no convolution"):
        later, inexact = resumed(run, trained(run, range(1, 6), trainer))
    assert (later._env.observation_shape, inexact) == ((1600,), None)


@pytest.mark.slow
def test_normalisers_of_acdq_0_2_are_loaded_and_grow_exactly():
    (stored,) = ROOT.glob("tests/fixtures/release-0.2/runs/td3-Pendulum*")
    with acdq.load_agent(stored, wrapped=True) as agent, agent.make_env() as env:
        assert env.get_wrapper_attr("obs_rms").mean == pytest.approx(
            [-0.52814, -0.06794, 0.07376], abs=1e-5
        )
        assert env.get_wrapper_attr("return_rms").var == pytest.approx(13205.2215)
    shutil.copytree(stored, Path("runs", stored.name))
    line = (
        "algo=td3 env=gym env.id=Pendulum-v1 env.wrappers=[NormalizeObservation,NormalizeReward] "
        "algo.hidden=[8,8] algo.batch_size=8 algo.warmup=20 algo.gamma=0.8 eval.every=50 "
        "eval.episodes=1 env.max_episode_steps=40 log.every=50 steps=150"
    )
    assert launch(line) == 0
    whole = finished(line, "whole")
    grown = type(whole)(Path("runs", whole.name))
    assert grown.record()["grown_at"] == 100
    assert "inexact_resume" not in [warning["kind"] for warning in grown.record()["warnings"]]
    for ours, expected in zip(timeless(grown), timeless(whole), strict=True):
        assert ours["eval/return"] == pytest.approx(expected["eval/return"], rel=1e-3)
        assert ours["eval/bias"] == pytest.approx(expected["eval/bias"], rel=1e-2)
