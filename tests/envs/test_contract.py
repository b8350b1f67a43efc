"""acdq plays any stack of wrappers as a plain Gymnasium loop does, or says which figure is lost."""

import pickle
import random
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import user_wrappers
from launching import config_of, finished, launch
from stacks import (
    BIAS,
    TINY,
    config,
    evaluated,
    plain_loop,
    plain_task,
    records,
    resumed,
    steer,
    trained,
)

import acdq
from acdq.envs.attributes import decode
from acdq.envs.check import notes_on_task
from acdq.envs.episode import random_steps
from acdq.envs.gym import Env
from acdq.envs.make import registered_ids
from acdq.envs.rehearsal import rehearse
from acdq.runs.warnings import listening
from acdq.training.trainers.deep import DeepTrainer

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
@pytest.mark.parametrize("seed", range(12))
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


@pytest.mark.parametrize("seed", range(100, 124))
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
        ("Steady-v0", ["Promoted"], (14 + 7 + 3.5) / 3),
    ],
)
def test_evaluation_takes_no_curriculum_from_training_or_from_itself(task, wrappers, expected):
    trainer = trained(config(task, *wrappers), range(1, 100), evaluating=[30, 60])
    assert trainer.evaluate(100)["eval/return"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("task", "wrappers", "roles"),
    [
        ("SelfScaling-v0", ["Settle"], ["observation_normaliser"]),
        ("Walk-v0", ["Smoothed", "Delayed", "Promoted", "Lives", "Curious", "Jitter"], []),
        ("Walk-v0", ["Unending"], []),
        ("Walk-v0", ["Rounds"], []),
        ("Walk-v0", [("Patient", {"wait": 20_000})], ["reward_normaliser"]),
        ("Walk-v0", ["Calibrated"], ["reward_normaliser"]),
        ("Walk-v0", ["MinMax"], ["observation_normaliser"]),
        ("Walk-v0", ["Both"], ["normaliser"]),
    ],
)
def test_an_undeclared_normaliser_is_guessed_and_nothing_else_is(task, wrappers, roles):
    traits = rehearse(config(task, *wrappers).env)
    assert ([traits.roles[index] for index in traits.guessed], traits.untested) == (roles, [])


def test_a_guess_about_the_task_itself_is_announced_by_its_run():
    with pytest.warns(UserWarning, match=r"\+env.roles.SelfScaling=task"):
        DeepTrainer(config("SelfScaling-v0"))
    assert not rehearse(config("SelfScaling-v0", roles={"SelfScaling": "task"}).env).guessed


def test_a_guess_is_announced_loses_no_return_and_can_be_corrected():
    _, episodes = plain_loop(plain_task("Steady-v0", "Slotted"), [0, 1], steer)
    run = config("Steady-v0", "Slotted")
    (note,) = notes_on_task(run.env)
    assert "guesses that Slotted has the role reward_normaliser" in note
    trainer = trained(run, range(1, 29))
    figures = trainer.training_metrics() | trainer.evaluate(28)
    assert figures["train/wrapped_return"] == figures["eval/wrapped_return"] == episodes[0][0]
    assert trainer.facts()["left_out_of_return"] == ["Slotted"]

    override = note.split()[-1].rstrip(".")
    line = f"{TINY} env.id=user_wrappers:Steady-v0 env.wrappers=[user_wrappers.Slotted]"
    corrected = config_of(f"{line} {override}")
    assert not list(notes_on_task(corrected.env))
    figures = trained(corrected, range(1, 29)).training_metrics()
    assert (figures["train/return"], "train/wrapped_return" in figures) == (episodes[0][0], False)


@pytest.mark.parametrize(
    ("wrapper", "roles"),
    [("Batched", None), ("Unswitched", {"Unswitched": "observation_normaliser"})],
)
def test_evaluation_takes_the_whole_state_of_a_declared_normaliser(wrapper, roles):
    trainer = trained(config("Walk-v0", wrapper, roles=roles), range(1, 70))
    trainer.evaluate(69)
    copy, mean = trainer._copies.take(), trainer._env.gym.mean
    assert 5 < mean[1] < 6
    for seed in range(6):  # enough for it to refit, if it went on learning
        for _, state, *_ in random_steps(copy, seed, 14):
            assert state == pytest.approx(copy.layers[0].observe() - mean)


def test_evaluation_takes_the_whole_state_of_a_task_that_is_declared_a_normaliser():
    run = config("Refitting-v0", roles={"Refitting": "observation_normaliser"})
    trainer = trained(run, range(1, 70), evaluating=[69])
    copy, mean = trainer._copies.take(), trainer._env.layers[0].mean
    assert 5 < mean[1] < 6
    for seed in range(6):
        for _, state, *_ in random_steps(copy, seed, 14):
            assert state == pytest.approx(user_wrappers.Walk.observe(copy.layers[0]) - mean)


def test_a_task_whose_statistics_can_not_be_told_from_its_episode_is_refused():
    run = config("Unbounded-v0", "Tenfold", roles={"Unbounded": "observation_normaliser"})
    with pytest.raises(acdq.AcdqError, match="update_running_mean"):
        rehearse(run.env)


@pytest.mark.parametrize("wrapper", ["Late", "Locked"])
def test_a_normaliser_that_can_not_be_copied_whole_is_warned_of(wrapper):
    with pytest.warns(UserWarning, match="could not all be copied"):
        trained(config("Walk-v0", wrapper), range(1, 20)).evaluate(19)


@pytest.mark.filterwarnings("ignore:the task truncates itself")
def test_a_frozen_normaliser_keeps_what_it_needs_within_an_episode():
    figures = trained(config("Steady-v0", "ScaledAndClocked"), range(1, 20)).evaluate(19)
    assert (figures["eval/length"], figures["eval/wrapped_return"]) == (6, 6 / 4)


def test_a_wrapper_that_is_for_learning_only_is_left_out_of_the_return():
    clip = "ClipReward", {"min_reward": 0.0, "max_reward": 0.25}
    trainer = trained(
        config("Steady-v0", clip, roles={"ClipReward": "learning_only"}), range(1, 15)
    )
    figures = trainer.training_metrics() | trainer.evaluate(14)
    assert figures["train/return"] == figures["eval/return"] == 14
    assert set(records(trainer)["reward"]) == {0.25}
    assert figures["eval/value_true"] == pytest.approx(0.25 / 0.5, rel=2e-3)


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        ({"Sloted": "task"}, "Did you mean 'Slotted'"),
        ({"Walk": "learning_only"}, "the task itself"),
    ],
)
def test_a_role_that_can_not_apply_is_refused(roles, words):
    with pytest.raises(acdq.AcdqError, match=words):
        rehearse(config("Walk-v0", "Slotted", roles=roles).env)


def test_steps_past_the_limit_do_not_reach_the_episodes_that_follow():
    """The task counts its episodes in an iterator, which can't be wound back."""
    stack = "School-v0", "RecordEpisodeStatistics"
    figures, warned = evaluated(config(*stack, count="iterator"), seeds=range(7))
    assert (figures["eval/return"], warned) == (14 * np.mean([1] * 5 + [2] * 2), [])
    assert figures["eval/value_true"] == pytest.approx(figures["eval/return"] / 7, rel=2e-3)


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


def test_a_simulator_that_starts_at_the_first_reset_is_evaluated_and_resumed():
    run = config("Connected-v0", "Autoreset")
    trainer = trained(run, range(1, 20))
    assert trainer.evaluate(19)["eval/value_true"] == pytest.approx(2, rel=1e-3)
    assert resumed(run, trainer)[1] is None


def test_a_wrapper_with_state_that_can_not_be_tested_is_named():
    with pytest.warns(UserWarning, match="can't tell whether Fussy is a normaliser"):
        DeepTrainer(config("Walk-v0", "Fussy"))


def test_a_checkpoint_can_not_make_acdq_run_code():
    with pytest.raises(pickle.UnpicklingError, match="is not data"):
        decode(pickle.dumps(Path("anywhere")))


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
            "). It gives an action mask, but masks",
        ),
        (f"algo=dqn env.id={registered_ids()['Taxi']}", 0, "masks are not supported"),
        ("env.id=user_wrappers:Timestamped-v0", 0, "don't survive in float32"),
        ("env.id=user_tasks:Slider-v0 env.kwargs.noise=entropy", 0, "played differently"),
    ],
)
def test_the_check_before_launch_says_what_is_amiss(line, code, words, capsys):
    assert launch(f"{TINY} {line} dry_run=list") == code
    assert words in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    "wrappers", [["RandomSkip", "NormalizeReward"], ["Settle", "Lives"], ["Over255"]]
)
def test_the_check_before_launch_finds_nothing_in_a_sound_stack(wrappers):
    assert not list(notes_on_task(config("Walk-v0", *wrappers, limit=3, life=2).env))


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
