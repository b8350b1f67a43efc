"""Tabular agents on one state, and on Gymnasium tasks that publish their transition table."""

import copy
import math

import gymnasium
import numpy as np
import pytest
import torch
from launching import config_of, finished, launch

from acdq.envs.finite import world_of
from acdq.training.trainers.tabular import TabularTrainer

# The start value after 2,000 steps and its error, from an independent Monte Carlo of 1,000 trials.
ONE_STATE = {
    "algo=q": (42.12, 0.28),
    "algo=double_q": (-43.56, 0.26),
    "algo=clipped_double_q": (-44.51, 0.24),
    "algo=ac_cdq k=2": (34.23, 0.34),
}
GYM = "env=gym env.id="


def trained(line, steps):
    task = TabularTrainer(config_of(line))
    for step in range(1, steps + 1):
        task.step(step)
    return task


@pytest.mark.slow
@pytest.mark.parametrize("line", ONE_STATE)
def test_one_state_results(line):
    rest = "env=one_state algo.initial_std=1 trials=200 steps=2000 eval.every=2000"
    summary = finished(f"{line} {rest}").record()["summary"]
    expected, error = ONE_STATE[line]
    within = 4 * math.hypot(error, summary["start_value_se"])
    assert summary["start_value"] == pytest.approx(expected, abs=within)
    assert summary["optimal_value"] == 0
    assert summary["reward_last_1000_se"] == pytest.approx(10 / math.sqrt(200_000), rel=0.3)


def test_tables_start_from_independent_normals():
    q = trained("algo=double_q algo.initial_std=3 trials=200", 0).agent.q
    assert (q.mean().item(), q.std().item()) == pytest.approx((0, 3), abs=0.05)
    assert (q[:, 0] - q[:, 1]).std().item() == pytest.approx(3 * math.sqrt(2), abs=0.1)


@pytest.mark.slow
def test_the_simultaneous_update_is_q_learning_only_where_the_tables_agree():
    """Both take one target, so a gap shrinks by 1 − α, and α is 1 at an action's first update."""

    def start_value(algo, std):
        line = f"algo={algo} env=one_state env.reward_std=0 algo.update=simultaneous trials=300"
        task = trained(f"{line} algo.initial_std={std} env.arms=400", 1)
        a, b = task.agent.q.unbind(1)
        tried = task.agent.updates[:, 0] > 0
        assert torch.allclose(a[tried], b[tried], atol=1e-5)
        assert (a != b)[~tried].all() == bool(std)
        return a[tried].mean().item() / 0.95

    assert start_value("ac_cdq", 0) == start_value("double_q", 0) == 0
    largest = 2.968  # the expected maximum of 400 standard normals, which is Q-learning's estimate
    assert start_value("double_q", 1) == pytest.approx(0, abs=0.2)
    assert largest - 0.4 < start_value("ac_cdq", 1) < largest - 0.1


@pytest.mark.parametrize(
    ("task", "expected"),
    [
        ("FrozenLake-v1 env.kwargs.is_slippery=false", 0.95**5),
        ("CliffWalking-v1", -(1 - 0.95**13) / 0.05),
        ("user_tasks:Coin-v0", pytest.approx(0.75 * 20 + 0.25 * 4, abs=0.15)),
    ],
)
def test_optimal_values_worked_by_hand(task, expected):
    value = world_of(config_of(f"algo=q {GYM}{task}").env).optimal_value(0.95)
    assert value == (pytest.approx(expected) if isinstance(expected, float) else expected)


TAXI = max(name for name in gymnasium.registry if name.startswith("Taxi-"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FrozenLake-v1", TAXI])
def test_the_optimal_value_is_that_of_policy_iteration(name):
    task = gymnasium.make(name).unwrapped
    states, actions = task.observation_space.n, task.action_space.n
    moves, pay = np.zeros((states, actions, states)), np.zeros((states, actions))
    for s, a in np.ndindex(states, actions):
        for chance, after, reward, ended in task.P[s][a]:
            moves[s, a, after] += chance * (not ended)
            pay[s, a] += chance * reward
    value = np.zeros(states)
    for _ in range(25):
        greedy = np.arange(states), (pay + 0.9 * moves @ value).argmax(1)
        value = np.linalg.solve(np.eye(states) - 0.9 * moves[greedy], pay[greedy])
    world = world_of(config_of(f"algo=q {GYM}{name}").env)
    assert world.optimal_value(0.9) == pytest.approx(task.initial_state_distrib @ value)


@pytest.mark.skipif(gymnasium.__version__ == "1.2.0", reason="its lake has no success_rate")
def test_outcomes_come_as_often_as_the_table_says():
    world = world_of(config_of(f"algo=q {GYM}FrozenLake-v1 env.kwargs.success_rate=0.6").env)
    reward, after, alive = world.step(np.full(9000, 14), np.full(9000, 2), np.random.default_rng(0))
    assert np.bincount(after)[[10, 14, 15]] / 9000 == pytest.approx([0.2, 0.2, 0.6], abs=0.02)
    assert np.array_equal(reward, after == 15)
    assert np.array_equal(alive, after != 15)


@pytest.mark.slow
def test_learning_bootstraps_through_the_time_limit_and_not_through_an_end():
    line = f"algo=q {GYM}user_tasks:Coin-v0 env.max_episode_steps=2 algo.gamma=0.5 trials=50"
    task = trained(line, 1500)
    best = task.agent.q.view(50, 2, 2).amax(-1).mean(0)
    assert best.tolist() == pytest.approx([2, 4], abs=0.1)
    visits = task.agent.visits.view(50, 2).sum(0)
    assert (visits[1] / visits.sum()).item() == pytest.approx(0.25 / (0.25 + 2 * 0.75), abs=0.01)
    assert task.evaluate(1500)["eval/bias"] == pytest.approx(0, abs=0.05)


@pytest.mark.slow
def test_taxis_start_value_is_the_mean_over_its_starts_and_survives_a_resume():
    line = f"algo=ac_cdq {GYM}{TAXI} algo.initial_std=1 trials=7 env.max_episode_steps=30"
    start = gymnasium.make(TAXI).unwrapped.initial_state_distrib
    task, resumed = trained(line, 0), trained(line, 0)
    for step in range(1, 101):
        for one in [task, resumed][: 1 + (step > 45)]:
            one.step(step)
        if step == 45:
            resumed.load_state_dict(copy.deepcopy(task.state_dict()))
        if step % 20 == 0:
            figures = task.evaluate(step)
            plain = (task.agent.q.view(7, 500, 2, 6).mean(2).amax(-1).numpy() @ start).mean()
            assert figures["eval/value_estimate"] == pytest.approx(plain)
            assert step < 45 or resumed.evaluate(step) == figures


REFUSED = {
    f"algo=q {GYM}CartPole-v1": "with no transition table (unwrapped.P). For it choose from: dqn",
    f"algo=td3 {GYM}FrozenLake-v1": "ac_cddqn, q, double_q",
    "algo=dqn env=one_state": "choose from: q, double_q",
    f"algo=ac_cdq k=7 {GYM}{TAXI}": "Use 1 to 6",
    "algo=ac_cdq k=41 env=one_state": "Use 1 to 40",
    f"algo=q {GYM}FrozenLake-v1 env.wrappers=[NormalizeReward]": "what NormalizeReward does",
    f"algo=q {GYM}FrozenLake-v1 env.kwargs.map_name=null": "transition table doesn't list",
    f"algo=q {GYM}FrozenLake-v1 algo.gamma=0.9999999": "up to algo.gamma=0.9999",
    f"algo=q {GYM}user_tasks:Coin-v0 env.kwargs.lies=true": "transition table doesn't list",
    f"algo=q {GYM}user_tasks:Coin-v0 env.kwargs.total=0.7": "don't add up to 1",
    f"algo=q {GYM}{TAXI} env.kwargs.fickle_passenger=true": "transition table doesn't list",
    f"algo=q {GYM}{TAXI} trials=1e8": "Lower trials",
    "algo=q algo.initial_std=-1": "greater than or equal to 0",
}


@pytest.mark.slow
@pytest.mark.parametrize("line", REFUSED)
def test_what_has_no_exact_value_is_refused(line, capsys, tmp_path):
    assert launch(f"{line} dry_run=list") == 2
    assert REFUSED[line] in capsys.readouterr().err
