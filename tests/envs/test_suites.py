"""The Control Suite, Atari and other images, against plain loops over the libraries themselves."""

import logging
import math
from dataclasses import replace
from functools import cache
from pathlib import Path

import gymnasium
import launching
import numpy as np
import pytest
from launching import assert_identical, finished, launch
from stacks import assert_forgets, trained

import acdq
from acdq import AcdqError, cli
from acdq.envs.check import notes_on_task, try_out
from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.envs.rehearsal import rehearse
from acdq.runs import checkpoints
from acdq.runs.folder import RunFolder
from acdq.runs.warnings import listening
from acdq.training.seeds import Stream, seeds

pytestmark = pytest.mark.slow

config_of = cache(launching.config_of)

TINY = "algo.hidden=[8] algo.batch_size=4 algo.gamma=0.5 eval.episodes=1 kernels=false steps=100"
DMC = f"algo=td3 env=dmc env.task=cartpole-swingup {TINY} algo.warmup=20"
ATARI = f"algo=ddqn env=atari env.game=Asterix {TINY} algo.warmup=20"
SCREEN = f"algo=dqn env=gym env.id=user_wrappers:Screen-v0 {TINY}"


def test_a_control_task_is_dm_controls_with_each_action_held_for_two_steps():
    handlers = list(logging.root.handlers)
    episode, rng = Episode(Env(config_of(DMC).env), 3), np.random.default_rng(0)
    assert logging.root.handlers == handlers
    from dm_control import suite

    task = suite.load("cartpole", "swingup", {"random": 3})
    now, total = task.reset(), 0.0
    while not now.last():
        state = np.concatenate([now.observation["position"], now.observation["velocity"]])
        assert np.array_equal(episode.state, np.float32(state))
        action = np.float32(rng.uniform(-1, 1, 1))
        first, now = task.step(action), task.step(action)
        assert episode.step(action) == first.reward + now.reward
        total += first.reward + now.reward
    assert (episode.over, episode.terminated, len(episode.actions)) == (True, False, 500)
    assert episode.task_return == total


def test_the_true_value_of_a_control_task_looks_past_its_time_limit():
    run = config_of(DMC)
    trainer = trained(replace(run, algo=replace(run.algo, gamma=0.99)), [1])
    figures = trainer.evaluate(1)
    from dm_control import suite

    (seed,) = trainer._seeds(1, 3, 1)
    task = suite.load("cartpole", "swingup", {"random": seed, "time_limit": math.inf})
    now, rewards = task.reset(), []
    for _ in range(688):  # 0.99⁶⁸⁸ < 0.001
        (action,) = trainer.agent.act(np.float32([np.concatenate([*now.observation.values()])]))
        first, now = task.step(action), task.step(action)
        rewards.append(first.reward + now.reward)
    assert figures["eval/return"] == pytest.approx(sum(rewards[:500]))
    assert figures["eval/value_true"] == pytest.approx(np.polyval(rewards[::-1], 0.99))
    assert trainer.facts().items() >= {"task": "cartpole-swingup", "action_repeat": 2}.items()


def test_a_control_task_by_shimmys_id_is_told_how_to_get_a_bias():
    line = f"algo=td3 env=gym env.id=shimmy:dm_control/cartpole-swingup-v0 {TINY} algo.gamma=0.99"
    with listening((warned := []).append):
        trained(config_of(f"{line} +env.kwargs.task_kwargs.time_limit=0.1"), [1]).evaluate(1)
    assert ["env=dmc" in warning.text for warning in warned] == [True]


def test_a_game_is_ales_with_the_standard_preprocessing_and_its_own_score():
    settings = config_of(ATARI).env
    episode = Episode(Env(settings, traits=rehearse(settings)), 3)
    import ale_py
    import cv2

    ale = ale_py.ALEInterface()
    ale.setInt("random_seed", np.int32(np.random.SeedSequence(3).generate_state(2)[1]))
    ale.setFloat("repeat_action_probability", 0.25)
    ale.loadROM(ale_py.roms.get_rom_path("asterix"))
    ale.reset_game()
    actions, rng, score = ale.getMinimalActionSet(), np.random.default_rng(0), 0

    def small(screen):
        return cv2.resize(screen, (84, 84), interpolation=cv2.INTER_AREA)

    frames = [small(ale.getScreenGrayscale())] * 4
    while not ale.game_over():
        assert episode.state.dtype == np.uint8
        assert np.array_equal(episode.state, frames[-4:])
        action = rng.integers(len(actions))
        outcomes = [(ale.act(actions[action]), ale.getScreenGrayscale()) for _ in range(4)]
        rewards, screens = zip(*outcomes, strict=True)
        frames.append(small(np.maximum(*screens[-2:])))
        score += sum(rewards)
        assert episode.step(action) == np.clip(sum(rewards), -1, 1)
    assert episode.terminated
    assert episode.task_return == score >= 50 * episode.wrapped_return > 0


@pytest.mark.parametrize("task", ["finger-turn_hard", "point_mass-hard", "walker-walk"])
def test_a_control_task_remembers_nothing(task):
    assert_forgets(replace(config_of(DMC).env, task=task))


def test_a_game_remembers_nothing():
    assert_forgets(config_of(ATARI).env, steps=60)


@pytest.mark.parametrize("line", [DMC, ATARI], ids=["dmc", "atari"])
def test_a_run_grows_exactly_and_can_be_probed_and_loaded(line, monkeypatch):
    monkeypatch.setattr("acdq.evaluation.lift.BATCH", 4)
    line += " env.max_episode_steps=12 checkpoint.keep_state=true"
    short, whole = finished(f"{line} steps=30"), finished(f"{line} steps=44", "whole")
    assert checkpoints.whole_state(short)["task"]["episode"].keys() == {
        "seed",
        "actions",
        "checksum",
    }
    assert launch(f"{line} steps=44") == 0
    grown = RunFolder(Path("runs", whole.name))
    assert (grown.record()["grown_at"], grown.record()["notes"]) == (30, whole.record()["notes"])
    assert_identical(grown, whole)
    last = whole.metrics()[-1]
    assert last.keys() >= {"eval/bias", "eval/visited_bias", "eval/target_lift"}
    assert cli.main(["probe", "whole", "--json"]) == 0

    (seed,) = seeds(1, 0, Stream.EVALUATION, 44)
    with acdq.load_agent("whole", wrapped=True) as agent, agent.make_env() as env:
        observation, _ = env.reset(seed=seed)
        assert agent.value([observation])[0] == pytest.approx(last["eval/value_estimate"])
        action = agent.act([observation])
    if "dmc" in line:
        observation, _ = gymnasium.make(whole.record()["settings"]["env.id"]).reset(seed=seed)
    assert np.array_equal(acdq.load_agent("whole").act([observation]), action)


@pytest.mark.parametrize(
    ("line", "change", "words"),
    [
        (DMC, {"task": "cheetah_run"}, "Did you mean 'cheetah-run'"),
        (ATARI, {"game": "pong"}, "Did you mean 'Pong'"),
        (DMC, {"images": True}, "needs discrete actions"),
        (SCREEN, {"images": True, "id": "CartPole-v1"}, "gives float32 of shape"),
    ],
)
def test_a_task_that_can_not_be_had_is_refused(line, change, words):
    with pytest.raises(AcdqError, match=words):
        try_out(replace(config_of(line).env, **change))


@pytest.mark.parametrize(("line", "extra"), [(DMC, "dmc"), (ATARI, "atari")], ids=["dmc", "atari"])
def test_a_missing_extra_is_refused_with_the_command_that_installs_it(line, extra, monkeypatch):
    monkeypatch.setattr("acdq.envs.suites.find_spec", lambda name: None)
    with pytest.raises(AcdqError, match=rf"pip install 'acdq\[{extra}\]'"):
        try_out(config_of(line).env)


@pytest.mark.parametrize(
    ("wrappers", "planes", "stack"),
    [
        ([], 3, 1),
        (["GrayscaleObservation"], 1, 1),
        ([{"FrameStackObservation": {"stack_size": 2}}], 6, 2),
        (["GrayscaleObservation", {"FrameStackObservation": {"stack_size": 3}}], 3, 3),
    ],
)
def test_images_become_planes_with_the_newest_frame_last(wrappers, planes, stack):
    env = Env(replace(config_of(SCREEN).env, images=True, wrappers=wrappers))
    assert (env.observation_shape, env.observation_form.image_count) == ((planes, 36, 40), stack)
    env.reset(0)
    for _ in range(4):
        state = env.step(0)[0]
        assert (state[-1, :, 20:].min() > 190) == env.layers[0].side


def test_an_agent_learns_from_images():
    """Naming the lit side pays 1 at each of 14 steps, so a blind agent earns 7."""
    line = f"{SCREEN} env.images=true algo.hidden=[32] algo.batch_size=16 algo.warmup=30 steps=130"
    run = config_of(f"{line} algo.optimiser=adam algo.lr=1e-3 eval.episodes=5")
    trainer = trained(run, range(1, 131))
    assert trainer.evaluate(130)["eval/return"] == 14


def test_flattened_images_get_a_notice():
    (note,) = notes_on_task(config_of(SCREEN).env)
    assert "flattened to 4,320 numbers" in note
    assert "env.images=true" in note
    assert not list(notes_on_task(replace(config_of(SCREEN).env, images=True)))
