"""Right figures, or a true refusal, on tasks as users write them."""

import copy
import random
import warnings
from functools import cache

import gymnasium
import launching
import numpy as np
import pytest
import torch
import user_tasks
from launching import finished, launch
from torch.testing import assert_close
from user_tasks import LIMIT, Slider

from acdq import AcdqError, cli
from acdq.envs.gym import Env
from acdq.evaluation.bias import evaluate
from acdq.evaluation.normalisers import statistics_of
from acdq.inference.conversion import Conversion
from acdq.inference.stored import StoredRun
from acdq.training.trainers.deep import DeepTrainer

pytestmark = pytest.mark.slow

config_of = cache(launching.config_of)  # composing takes longer than most of these tests

TINY = (
    "algo=td3 env=gym algo.hidden=[8] algo.batch_size=8 algo.warmup=20 algo.gamma=0.5 steps=40 "
    "eval.episodes=2 kernels=false"
)
SLIDER = f"{TINY} env.id=user_tasks:Slider-v0"
OBSERVATION_NORMALISERS = [
    f"{TINY} env.id=user_tasks:Normalised-v0",
    f"{SLIDER} env.wrappers=[NormalizeObservation]",
    f"{SLIDER} env.wrappers=[user_tasks.Standardise]",
]
REWARD_NORMALISERS = [
    f"{SLIDER} env.kwargs.pay=3 env.kwargs.cost=0 env.wrappers=[{name}]"
    for name in (
        "NormalizeReward",
        "user_tasks:ScaleRewards",
        "user_tasks.Whiten",
        "user_tasks.scaled_by_a_function",
    )
]
SOURCES = "numpy", "reseeding", "python", "torch", "space"
NOISY = [f"{SLIDER} env.kwargs.noise={source}" for source in SOURCES]


@pytest.fixture(autouse=True)
def _none_open():
    Slider.open_copies.clear()


def trained(config, steps, evaluating=(), task=None):
    task = task or DeepTrainer(config)
    for step in steps:
        task.step(step)
        if step in evaluating:
            task.evaluate(step)
    return task


def seen(task):
    return task.replay.state_dict()["bytes"]


@pytest.mark.parametrize(
    "line",
    [*OBSERVATION_NORMALISERS, *REWARD_NORMALISERS, *NOISY, f"{TINY} env.id=user_tasks:Shared-v0"],
    ids=lambda line: line.split()[-1],
)
def test_neither_evaluation_nor_a_resume_changes_training(line, tmp_path):
    config = config_of(line)
    whole = trained(config, range(1, 41))
    expected = whole.evaluate(40)
    np.random.seed(1), random.seed(1)
    torch.save(trained(config, range(1, 30), evaluating=(5, 17)).state_dict(), tmp_path / "saved")
    resumed = DeepTrainer(config)
    assert resumed.load_state_dict(torch.load(tmp_path / "saved", weights_only=True)) is None
    trained(config, range(30, 41), task=resumed)
    assert torch.equal(seen(resumed), seen(whole))
    assert resumed.evaluate(40) == expected


def test_a_users_agent_has_seeded_global_generators_that_the_task_leaves_alone():
    def draws(task, steps, evaluating=()):
        trained(None, steps, evaluating, task)
        return np.random.random(), random.random()

    line = f"{NOISY[1]} algo.network=user_tasks:linear"
    config = config_of(line)
    first = DeepTrainer(config)
    expected = draws(first, [])
    saved, later = copy.deepcopy(first.state_dict()), draws(first, [])
    assert draws(DeepTrainer(config), range(1, 15), evaluating=[7]) == expected
    assert draws(DeepTrainer(config_of(f"{line} seed=1")), []) != expected
    first.load_state_dict(saved)
    assert draws(first, []) == later


@pytest.mark.parametrize("algo", ["ac_td3", "sac"])
def test_a_built_in_agent_leaves_pythons_generator_to_the_task(algo):
    line = f"{SLIDER} algo={algo} env.kwargs.noise=python"
    ours = trained(config_of(line), range(1, 41), evaluating=[30])
    swapped = DeepTrainer(config_of(line))
    swapped._env.alone_in_random = False
    assert ours._env.alone_in_random
    assert torch.equal(seen(ours), seen(trained(None, range(1, 41), task=swapped)))


def test_copies_draw_alike_as_they_are_made():
    task = config_of(NOISY[0]).env
    one, two, other = (Env(task, seed=seed).gym.unwrapped.offset for seed in (3, 3, 4))
    assert one == two != other


@pytest.mark.parametrize("line", OBSERVATION_NORMALISERS, ids=lambda line: line.split()[-1])
def test_evaluation_play_and_a_loaded_agent_use_the_statistics_of_training(line, capsys):
    folder = finished(line)
    task = trained(config_of(line), range(1, 41))
    normaliser = task._env.gym.env.env if "Normalised" in line else task._env.gym
    if "Standardise" in line:
        mean, std, within = normaliser.mean, np.sqrt(normaliser.squares / normaliser.n), 0.2
    else:
        mean, std, within = normaliser.obs_rms.mean, np.sqrt(normaliser.obs_rms.var + 1e-8), 1e-5
    assert 40 < mean[0] < 60
    task.evaluate(40)
    for env in task._copies.take(), StoredRun.open(folder.path).env():
        env.reset(5)
        for _ in range(LIMIT):
            state = env.step(np.float32([0.1]))[0]
            raw = env.gym.unwrapped.observe()
            assert state[0] == pytest.approx((raw - mean)[0] / std[0], abs=within)
        assert np.array_equal(Conversion(env).states([raw, raw]), [state, state])
        assert statistics_of(env).items() >= statistics_of(task._env).items() != set()

    capsys.readouterr()
    assert cli.main(["play", "runs", "--episodes", "1", "--seed", "5"]) == 0
    estimate = task.agent.value(env.reset(5)[None])[0]
    assert f"value estimate {estimate:.5g}," in capsys.readouterr().out


def test_play_keeps_a_normaliser_frozen_in_copies_that_share_a_simulator(monkeypatch):
    finished(f"{TINY} env.id=user_tasks:Shared-v0 env.wrappers=[NormalizeObservation]")
    found = []

    def watching(agent, copies, *rest):
        with copies.evaluating(1) as (env,):
            found.extend([copies.relation, env.gym.update_running_mean])
        return evaluate(agent, copies, *rest)

    monkeypatch.setattr("acdq.inference.play.evaluate", watching)
    assert cli.main(["play", "runs", "--episodes", "1"]) == 0
    assert found == ["shared", False]


def test_a_run_without_saved_statistics_plays_with_a_warning():
    run = StoredRun.open(finished(OBSERVATION_NORMALISERS[0]).path)
    del run.saved["weights"]["acdq.statistics"]
    with pytest.warns(UserWarning, match="gathered afresh"):
        assert abs(run.env().reset(0)[0]) < 5


def test_statistics_outlive_an_episode_that_can_not_be_restored():
    config = config_of(f"{OBSERVATION_NORMALISERS[1]} env.kwargs.noise=entropy")
    first, second = trained(config, range(1, 31)), DeepTrainer(config)
    assert "could not be restored" in second.load_state_dict(first.state_dict())
    counts = [task._env.gym.obs_rms.count for task in (first, second)]
    assert counts[1] == pytest.approx(counts[0] + 1)  # the new episode's first observation


@pytest.mark.parametrize("line", REWARD_NORMALISERS, ids=lambda line: line.split()[-1])
def test_returns_are_in_the_tasks_units_and_values_in_the_critics(line):
    task = trained(config_of(line), range(1, 41))
    scale = 1 / 12 if "[user_tasks" in line else 1 / np.sqrt(task._env.gym.return_rms.var)
    figures = task.evaluate(40)
    assert figures["eval/return"] == task.training_metrics()["train/return"] == 3 * LIMIT
    assert figures["eval/value_true"] == pytest.approx(3 * scale / (1 - 0.5), rel=2e-3)


@pytest.mark.parametrize(("noise", "how"), [("null", "played again"), ("entropy", "given up")])
def test_copies_that_share_a_simulator_earn_what_one_does(noise, how):
    line = f"{TINY} env.kwargs.noise={noise} eval.every=13 log.every=13 steps=39 eval.episodes=3"
    folder = finished(f"{line} env.id=user_tasks:Shared-v0")
    assert {(m["eval/return"], m["train/return"]) for m in folder.metrics()} == {(45, 45)}
    (note,) = folder.record()["notes"]
    assert f"share a simulator, so the episode in training is {how}" in note
    notes = finished(f"{line} env.id=user_tasks:Unshared-v0", "apart").record()["notes"]
    assert [note[:31] for note in notes] == ["the task doesn't repeat itself "] * (noise != "null")


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("env.kwargs.quirk=data_ends", "can't go on past its time limit"),
        ("env.kwargs.quirk=data_runs_dry", "can't go on past its time limit"),
        ("env.id=user_tasks:Timed-v0", "observes the time"),
        ("env.wrappers=[TimeAwareObservation]", "observes the time"),
    ],
)
def test_a_task_that_ends_at_its_limit_has_its_biases_withheld(line, reason):
    folder = finished(f"{SLIDER} env.kwargs.pay=1 env.kwargs.cost=0 algo.gamma=0.9 {line}")
    last = folder.metrics()[-1]
    assert (last["eval/return"], last["eval/length"]) == (LIMIT, LIMIT)
    assert not [
        key for key in [*last, *folder.record()["summary"]] if "bias" in key or "true" in key
    ]
    (warning,) = folder.record()["warnings"]
    assert reason in warning["text"]
    assert warning["figures"] == ["eval/value_true", "eval/bias", "eval/visited_bias"]


@pytest.mark.parametrize(
    ("line", "length", "pay"),
    [
        ("env.id=user_tasks:Nested-v0", 7, 1),
        ("env.wrappers=[{TimeLimit:{max_episode_steps:5}}]", 5, 1),
        ("env.wrappers=[{user_tasks.Repeat:{times:3}}]", 4, 3),
        ("env.wrappers=[{user_tasks.Repeat:{times:3}}] env.max_episode_steps=6", 6, 3),
        ("env.wrappers=[{TransformReward:{func:user_tasks.halved}},ClipAction]", LIMIT, 0.5),
        ("env.wrappers=[{FrameStackObservation:{stack_size:3}}]", LIMIT, 1),
        ("env.wrappers=[{ReshapeObservation:{shape:[2,1]}}]", LIMIT, 1),
        ("env.kwargs.quirk=text env.wrappers=[{FilterObservation:{filter_keys:[x]}}]", LIMIT, 1),
        ("env.kwargs.quirk=array", LIMIT, 1),
        ("env.kwargs.quirk=tensor", LIMIT, 1),
    ],
)
def test_limits_and_rewards_through_wrappers(line, length, pay):
    paying = "env.kwargs.pay=1 env.kwargs.cost=0" * ("Nested" not in line)
    task = trained(config_of(f"{SLIDER} {paying} algo.gamma=0.8 {line}"), range(1, 14))
    figures = task.evaluate(13)
    assert figures["eval/length"] == length
    assert figures["eval/return"] == task.training_metrics()["train/return"] == length * pay
    assert figures["eval/value_true"] == pytest.approx(pay / 0.2, rel=1e-3)


def test_wrappers_are_told_of_the_time_limit():
    line = f"{SLIDER} env.kwargs.pay=1 env.kwargs.cost=0 algo.gamma=0.9 env.max_episode_steps=4"
    folder = finished(
        f"{line} env.wrappers=[{{user_tasks.Repeat:{{times:2}}}},user_tasks.EndAtTheLimit]"
    )
    last = folder.metrics()[-1]
    assert (last["eval/length"], last["eval/truncated"], last["train/truncated"]) == (4, 0, 0)
    assert last["eval/value_true"] == pytest.approx(2 * (1 - 0.9**4) / 0.1)
    assert folder.record()["notes"] == []


def test_wrappers_are_part_of_the_name_however_they_are_spelt():
    def name(wrappers):
        return config_of(f"{SLIDER} env.wrappers={wrappers}").name

    assert name("[]") == name("null") == config_of(SLIDER).name
    assert name("ClipAction") == name("[gymnasium.wrappers:ClipAction]") != name("[]")
    stack = "[{_target_:gymnasium.wrappers.FrameStackObservation,stack_size:2}]"
    assert name(stack) == name("[{FrameStackObservation:{stack_size:2}}]")
    assert name(stack) != name(stack.replace("2", "3"))
    assert name("[ClipAction,NormalizeReward]") != name("[NormalizeReward,ClipAction]")
    assert config_of("env=ant env.wrappers=[user_tasks.Standardise]").plugins == ("user_tasks",)


@pytest.mark.parametrize("key", ["is_success", "success"])
def test_success_is_the_share_of_episodes_that_report_it(key):
    line = f"{SLIDER} eval.episodes=20 algo.warmup=40 env.kwargs.bound=1e-9"
    folder = finished(f"{line} env.kwargs.success=[{key},{LIMIT},0]")
    seeds = DeepTrainer(config_of(line))._seeds(20, 3, 40)
    share = np.mean([gymnasium.utils.seeding.np_random(s)[0].uniform(-1, 1) > 0 for s in seeds])
    assert 0 < share < 1
    assert folder.metrics()[-1]["eval/success"] == share
    assert folder.record()["summary"]["success_last_30pct"] == share
    too_late = finished(f"{line} env.kwargs.success=[{key},{LIMIT + 1},-9]", "late")
    assert "success_last_30pct" not in too_late.record()["summary"]


REFUSED = {
    "env.kwargs.bound=1e30": "action bounds of 1e+30, which is as good as none",
    "env.kwargs.bound=1e9": "a Box with finite bounds",
    "env.kwargs.quirk=no_info": "reset must return (observation, info)",
    "env.kwargs.quirk=no_info env.wrappers=[NormalizeObservation]": "reset must return",
    "env.kwargs.quirk=old_step": "step must return (observation, reward, terminated, trunc",
    "env.kwargs.quirk=short": "doesn't fit its observation_space (its shape is (1,), not (2,))",
    "env.kwargs.quirk=vector": "a reward that is not one number: array([",
    "env.kwargs.quirk=none": "a reward that is not one number: None",
    "env.kwargs.pay=nan": "gave a reward of nan",
    "env.kwargs.quirk=text": "['goal'] is a Space, not a fixed number of numbers. Keep the rest "
    "with 'env.wrappers=[{FilterObservation:{filter_keys:[x]}}]'",
    "env.kwargs.quirk=mute": f"Slider-v0: NotImplementedError ({user_tasks.__file__}, line 37)",
    "env.kwargs.quirk=exits_when_made": "Slider-v0: SystemExit: no display",
    "env.kwargs.quirk=exits_at_1": "failed in its first reset and step with SystemExit",
    "env.kwargs.quirk=one_licence": "second copy of the task",
    "env.id=user_tasks:Single-v0": "hands out the same wrapper",
    "env.kwargs.noise=loud": "failed in its first reset and step with KeyError: 'loud'",
    "env.wrappers=[NormaliseObservation]": "Did you mean 'NormalizeObservation'",
    "env.wrappers=[FrameStackObservation]": "can't apply FrameStackObservation: TypeError",
    "env.wrappers=[user_tasks.Missing]": "has no attribute 'Missing'",
    "env.wrappers=[nowhere.Mine]": "can't import 'nowhere'",
    "env.wrappers=[builtins.str]": "gave a str, not a task",
    "env.wrappers=[3]": "Write each wrapper as Name",
}


@pytest.mark.parametrize("line", REFUSED)
def test_a_broken_task_is_refused_before_launch(line, capsys, tmp_path):
    assert launch(f"{SLIDER} {line}") == 2
    error = capsys.readouterr().err
    assert REFUSED[line] in error
    assert error.count("\n") == 1
    assert not list(tmp_path.iterdir())
    assert not Slider.open_copies


@pytest.mark.parametrize(
    ("quirk", "cause"),
    [("reward", "a reward of nan"), ("observation", "an observation with nan in entry 1")],
)
def test_a_nan_is_blamed_on_the_task_which_is_then_closed(quirk, cause, capsys):
    assert launch(f"{SLIDER} env.kwargs.quirk=nan_{quirk}") == 1
    assert f"Slider-v0 gave {cause} at step 5" in capsys.readouterr().err
    assert not Slider.open_copies


def test_a_task_that_exits_fails_its_run(capsys):
    assert launch(f"{SLIDER} env.kwargs.quirk=exits_at_5") == 1
    assert "SystemExit at step" in capsys.readouterr().err
    assert not Slider.open_copies


def test_a_module_that_exits_as_it_is_imported_is_refused(capsys, tmp_path):
    (tmp_path / "a_script.py").write_text("raise SystemExit(0)")
    assert launch(f"{TINY} env.id=a_script:Task-v0") == 2
    assert "can't import 'a_script': SystemExit: 0" in capsys.readouterr().err


def test_every_copy_is_closed():
    finished(SLIDER)
    assert cli.main(["play", "runs"]) == 0
    assert not Slider.open_copies


def test_more_episodes_than_copies_are_played_in_waves(monkeypatch):
    config = config_of(f"{TINY} env.id=Pendulum-v1 env.max_episode_steps=5 eval.episodes=5")
    expected = trained(config, [1]).evaluate(1)
    monkeypatch.setattr("acdq.evaluation.eval_envs.MOST_COPIES", 2)
    task = trained(config, [1])
    assert task.evaluate(1) == pytest.approx(expected, rel=1e-4)
    assert len(task._copies._spare) == 2


def test_a_discount_near_one_does_not_roll_on_for_ever(monkeypatch):
    monkeypatch.setattr("acdq.evaluation.bias.LONGEST_HORIZON", 50)
    (note,) = finished(f"{SLIDER} algo.gamma=0.999999999").record()["notes"]
    assert "true values need more than 50 steps" in note


def test_units_lead_through_the_wrappers_to_the_task_and_back():
    rescaled = "env.wrappers=[{RescaleAction:{min_action:0.0,max_action:1.0}},ClipAction]"
    units = Conversion(Env(config_of(f"{SLIDER} env.kwargs.bound=4 {rescaled}").env))
    assert_close(units.to_task(np.float32([[-1], [0.5]])), np.float64([[-4], [2]]))
    assert_close(units.from_task([[-4], [2]]), np.float32([[-1], [0.5]]))
    for wrong, cause in ([[5]], "no action that the agent can take"), ([1], r"shape \[batch, 1\]"):
        with pytest.raises(AcdqError, match=cause):
            units.from_task(wrong)
    with pytest.raises(AcdqError, match="expected a batch of observations"):
        units.states([1.0, 2.0])

    units = Conversion(Env(config_of("algo=dqn env=gym env.id=user_tasks:Coin-v0").env))
    assert (units.to_task([1, 0]).tolist(), units.from_task([6, 5]).tolist()) == ([6, 5], [1, 0])
    assert units.states([2]).tolist() == [[0, 1]]


def test_units_say_when_one_observation_is_not_enough():
    filtered = "env.kwargs.quirk=text env.wrappers=[{FilterObservation:{filter_keys:[x]}}]"
    with warnings.catch_warnings(action="error", category=UserWarning):
        units = Conversion(Env(config_of(f"{SLIDER} {filtered}").env))
        assert units.states({"x": [[1, 2]], "goal": ["any"]}).tolist() == [[1, 2]]
    stacked = Env(
        config_of(f"{SLIDER} env.wrappers=[{{FrameStackObservation:{{stack_size:2}}}}]").env
    )
    with pytest.warns(UserWarning, match="as the outermost wrapper gives them"):
        assert Conversion(stacked).states([[[1, 2], [3, 4]]]).tolist() == [[1, 2, 3, 4]]


def test_a_task_with_nothing_to_carry_adds_nothing_to_the_weights():
    task = trained(config_of(SLIDER), range(1, 5))
    assert task.weights().keys() == task.agent.weights().keys()
