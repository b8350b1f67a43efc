from importlib.metadata import version

import gymnasium
import numpy as np
import pytest
from launching import CLOCK, config_of, finished
from packaging.version import Version
from stacks import assert_forgets

from acdq.envs.familiarity import STOCK_TASKS
from acdq.envs.gym import Env
from acdq.envs.make import registered_ids
from acdq.envs.settings import Gym

MUJOCO = ["ant", "halfcheetah", "hopper", "humanoid", "pusher", "reacher", "swimmer", "walker2d"]
MINATAR = ["asterix", "breakout", "freeway", "seaquest", "space_invaders"]


def make(line):
    return Env(config_of(line).env)


def stock_tasks():
    yield from MUJOCO + MINATAR
    for task in registered_ids().values():
        home = str(gymnasium.spec(task).entry_point)
        if home.startswith(STOCK_TASKS) and task.partition("-")[0].lower() not in MUJOCO:
            yield task


@pytest.mark.slow
@pytest.mark.parametrize("name", list(stock_tasks()))
def test_a_stock_task_remembers_nothing(name):
    plain = Gym(id=name, kwargs={}, max_episode_steps=None)
    assert_forgets(config_of(f"env={name}").env if name.islower() else plain)


@pytest.mark.slow
def test_minatar_forgets_its_sticky_action():
    env = make("env=breakout env.kwargs.sticky_action_prob=1")
    env.gym.unwrapped.game.last_action = 1
    env.reset(0)
    env.step(3)
    assert env.gym.unwrapped.game.env.pos == 4


@pytest.mark.slow
def test_minatar_is_capped_and_stored_as_bytes():
    env = make("env=seaquest")
    assert (env.actions, env.limit, env.observation_shape) == (6, 10_000, (10, 10, 10))
    assert env.transition_dtype().itemsize < 2 * 1000 + 24
    line = "algo=dqn env=freeway env.max_episode_steps=5 steps=20 eval.episodes=1 algo.gamma=0.5"
    (last,) = finished(line).metrics()
    assert (last["train/truncated"], last["eval/truncated"], last["eval/length"]) == (1, 1, 5)


@pytest.mark.slow
def test_ant_is_as_in_v4_and_full_ant_is_an_override_away():
    assert make("env=ant").observation_shape == (27,)
    assert make("env=ant").gym.unwrapped._contact_cost_weight == 0
    assert make("env=ant env.kwargs.include_cfrc_ext_in_observation=true").observation_shape == (
        105,
    )


def test_actions_are_scaled_by_dimension():
    env = make(CLOCK)
    env.reset(0)
    for action, expected in [([-1, -1], [0, -0.4]), ([1, 1], [1, 0.4]), ([0, 0.5], [0.5, 0.2])]:
        env.step(np.float32(action))
        assert env.gym.unwrapped.action == pytest.approx(np.array([expected]))
    env = make(f"{CLOCK} env.kwargs.actions=shifted")
    env.reset(0)
    env.step(0)
    assert env.gym.unwrapped.action == -1


@pytest.mark.slow
def test_pushers_candidates_are_as_close_as_the_authors():
    assert config_of("env=pusher").algo.candidate_noise == 0.025
    assert config_of("env=ant").algo.candidate_noise == 0.05


@pytest.mark.slow
@pytest.mark.skipif(Version(version("mujoco")) < Version("4.2"), reason="it has nothing to warn of")
def test_mujoco_warns_in_the_runs_log(tmp_path):
    folder = finished("algo=td3 env=halfcheetah steps=2 eval.episodes=1")
    assert "settotalmass" in folder.log_file.read_text()
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]
