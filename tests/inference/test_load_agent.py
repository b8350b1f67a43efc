"""A trained agent in the user's own hands, and the weights that a run keeps along the way."""

import json
import random
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from launching import FAMILIES, ROOT, SMALL, finished

import acdq
from acdq import cli
from acdq.runs.folder import find_runs
from acdq.training.trainers import deep

pytestmark = pytest.mark.slow

# Pendulum's actions are in [−2, 2], and the agent's own in [−1, 1].
PENDULUM = (
    f"env=gym env.id=Pendulum-v1 {SMALL} algo.warmup=50 algo.gamma=0.5 env.max_episode_steps=20 "
    "eval.every=50"
)


@pytest.fixture
def last_seeds(monkeypatch):
    seeds, evaluate = [], deep.evaluate

    def watching(agent, envs, given, *rest):
        seeds[:] = given
        return evaluate(agent, envs, given, *rest)

    monkeypatch.setattr(deep, "evaluate", watching)
    return seeds


@pytest.mark.parametrize(
    "line",
    [
        f"algo=ac_td3 k=4 {PENDULUM}",
        f"algo=sac {PENDULUM} env.wrappers=[NormalizeObservation]",
        f"algo=ac_cddqn {PENDULUM} env.id=CartPole-v1 env.wrappers=[NormalizeObservation]",
    ],
)
def test_on_the_bare_task_it_earns_and_believes_what_the_run_logged(line, last_seeds):
    folder = finished(f"{line} steps=120")
    logged, env = folder.metrics()[-1], gymnasium.make(folder.config()["env"]["id"])
    with acdq.load_agent(str(folder.path)) as agent:
        observations, total = [env.reset(seed=last_seeds[0])[0]], 0.0
        for _ in range(20):
            (action,) = agent.act([observations[-1]])
            assert env.action_space.contains(action)
            observation, reward, terminated, *_ = env.step(action)
            observations.append(observation)
            total += reward
            if terminated:
                break
        values, actions = agent.value(observations), agent.act(observations)
        assert total == pytest.approx(logged["eval/return"], rel=1e-4)
        assert values[0] == pytest.approx(logged["eval/value_estimate"], rel=1e-4)
        np.testing.assert_allclose(agent.q(observations, actions), values, atol=1e-5)
        others = 1 - actions if actions.ndim == 1 else -np.sign(actions) * 2
        assert not np.allclose(agent.q(observations, others), values)
        assert agent.act([]).shape[0] == agent.value([]).shape[0] == 0


@pytest.mark.parametrize("run", sorted(ROOT.glob("tests/fixtures/format-1/[as][ac][c_]*")))
def test_runs_of_the_release_load_and_leave_the_callers_generators_alone(run):
    if "gridworld" in run.name:
        with pytest.raises(acdq.AcdqError, match="only for deep agents"):
            acdq.load_agent(run)
        return
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    agent = acdq.load_agent(run)
    assert torch.get_rng_state().equal(before[0])
    assert (np.random.get_state()[1] == before[1]).all()
    assert random.getstate() == before[2]
    env = gymnasium.make(find_runs(run)[0].config()["env"]["id"])
    observations = np.stack([env.reset(seed=seed)[0] for seed in range(3)])
    actions = agent.act(observations)
    assert all(map(env.action_space.contains, actions))
    assert agent.q(observations, actions).shape == agent.value(observations).shape == (3,)
    assert agent.step == find_runs(run)[0].read().checkpoint_step


def test_the_weights_of_a_step_are_those_of_a_run_that_ended_there(capsys):
    line = f"algo=ac_td3 k=4 {PENDULUM} env.wrappers=[NormalizeObservation]"
    long = finished(f"{line} steps=130 checkpoint.weights_every=40").path
    short = finished(f"{line} steps=80", "short").path
    observations = np.random.default_rng(0).uniform(-1, 1, (5, 3))
    values = [
        acdq.load_agent(*at).value(observations) for at in [(long, 80), (short,), (long, 130)]
    ]
    assert (values[0] == values[1]).all()
    assert (values[0] != values[2]).all()

    outputs = []
    for words in [long, "--step", "8e1"], [short]:
        capsys.readouterr()
        assert cli.main(["play", *map(str, words), "--episodes", "1"]) == 0
        outputs.append(capsys.readouterr().out.partition(" at step ")[2])
    assert outputs[0] == outputs[1]
    for command in "play", "probe":
        assert cli.main([command, str(long), "--step", "50"]) == 2
        assert "no weights at step 50. Choose from: 40, 80, 120, 130." in capsys.readouterr().err


def test_bad_input_is_refused_in_a_sentence():
    run = finished(f"algo=td3 {PENDULUM} steps=10").path
    tabular = finished(f"{FAMILIES['tabular']} steps=10", "tables").path
    Path("empty").mkdir()
    agent, fine = acdq.load_agent(run), np.zeros((2, 3))
    for attempt, reason in [
        (lambda: acdq.load_agent("nowhere"), "is not a folder"),
        (lambda: acdq.load_agent("empty"), "no runs in"),
        (lambda: acdq.load_agent(tabular), "only for deep agents"),
        (lambda: acdq.load_agent(run, step=5), "checkpoint.weights_every"),
        (lambda: acdq.load_agent(run, step=2.5), "give a whole number"),
        (lambda: agent.act(np.zeros(3)), "expected a batch of observations"),
        (lambda: agent.value(np.zeros((2, 4))), "expected a batch of observations"),
        (lambda: agent.q(fine, np.zeros(2)), "expected actions of shape"),
        (lambda: agent.q(fine, np.zeros((3, 1))), "2 observations and 3 actions"),
        (lambda: agent.q(fine, [[0], [7]]), "no action that the agent can take"),
    ]:
        with pytest.raises(acdq.AcdqError, match=reason):
            attempt()


def test_an_agent_of_the_users_own_acts_but_has_no_q_values():
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    run = finished("algo=linear_q env=corridor steps=10 algo.warmup=5 eval.episodes=1")
    env = gymnasium.make(run.config()["env"]["id"], **run.config()["env"]["kwargs"])
    agent, observations = acdq.load_agent(run.path), [env.reset(seed=0)[0]]
    assert env.action_space.contains(agent.act(observations)[0])
    with pytest.raises(acdq.AcdqError, match="an agent of your own"):
        agent.q(observations, [0])


UNTRAINED = f"env=gym {SMALL} steps=30 algo.warmup=30 algo.gamma=0.5 kernels=false"
WALK = f"algo=td3 {UNTRAINED} env.id=user_wrappers:Walk-v0"


@pytest.mark.filterwarnings("error::UserWarning")
def test_rows_of_a_batch_go_through_the_wrappers_alone():
    sticky = "{StickyAction:{repeat_action_probability:0.5}}"
    run = finished(f"{WALK} env.wrappers=[user_wrappers.Settle,user_wrappers.Tenfold,{sticky}]")
    observations = np.random.default_rng(0).normal(size=(30, 2))
    agent, outermost = acdq.load_agent(run.path), acdq.load_agent(run.path, wrapped=True)
    actions = agent.act(observations)
    np.testing.assert_allclose(actions, 10 * outermost.act(observations), rtol=1e-6)
    np.testing.assert_allclose(agent.q(observations, actions), agent.value(observations), atol=1e-5)
    assert len(np.unique(actions)) == 30


def test_it_says_when_it_speaks_in_other_units_than_the_tasks():
    run = finished(f"{WALK} env.wrappers=[user_wrappers.Delayed,NormalizeReward]")
    agent, observations = acdq.load_agent(run.path), np.ones((1, 2))
    with pytest.warns(UserWarning, match="actions are given as the outermost wrapper takes them"):
        assert agent.act(observations) != 0
    with pytest.warns(UserWarning, match="scaled units that the critic learned"):
        agent.value(observations)


def test_the_task_as_it_was_trained_gives_what_the_run_logged(last_seeds):
    stack = "{FrameStackObservation:{stack_size:3}}"
    run = finished(f"{WALK} env.wrappers=[user_wrappers.MinMax,NormalizeObservation,{stack}]")
    with pytest.raises(acdq.AcdqError, match="wrapped=True"):
        acdq.load_agent(run.path).make_env()
    with acdq.load_agent(run.path, wrapped=True) as agent, agent.make_env() as env:
        for _ in range(2):  # the first episode teaches the normalisers nothing
            observation, _ = env.reset(seed=last_seeds[0])
            value, total, truncated = agent.value([observation])[0], 0.0, False
            while not truncated:
                observation, reward, _, truncated, _ = env.step(agent.act([observation])[0])
                total += reward
            logged = run.metrics()[-1]
            assert (value, total) == (logged["eval/value_estimate"], logged["eval/return"])


def test_a_moved_project_finds_its_data_file(tmp_path, monkeypatch, capsys):
    Path("old/data").mkdir(parents=True)
    Path("old/data/pay.txt").write_text("7")
    monkeypatch.chdir("old")
    monkeypatch.setenv("PAY", "1")
    task = "env.id=user_tasks:Configured-v0 +env.kwargs.data=${hydra:runtime.cwd}/data/pay.txt"
    name = finished(f"algo=td3 {UNTRAINED} {task}").name
    monkeypatch.chdir(tmp_path)
    Path("old").rename("new")
    monkeypatch.chdir("new")
    assert cli.main(["play", "runs", "--episodes", "1"]) == 0
    assert "return 84 " in capsys.readouterr().out
    assert cli.main(["probe", "runs", "--json"]) == 0

    Path("data/pay.txt").write_text("8")
    with pytest.warns(UserWarning, match="data/pay.txt has changed"):
        acdq.load_agent("runs")
    record = Path("runs", name, "run.json")  # as acdq 0.2 wrote it, with no digests
    record.write_text(json.dumps(json.loads(record.read_text()) | {"user_files": {}}))
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="new/data/pay.txt is used in its place"):
        assert acdq.load_agent("new/runs").make_env().unwrapped.pay == 8
