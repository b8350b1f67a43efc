"""What may be searched, and how it is scored."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import config_of
from tuning import TABLE, space_of, tune

from acdq.errors import AcdqError
from acdq.tune.dimensions import Interval
from acdq.tune.settings import Objective, Tune


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("k=2", "nothing to search"),
        ("algo.lr_power=interval(1,0.1)", "is empty"),
        ("algo.lr_power=interval(0.5,0.5)", "is empty"),
        ("k=range(3,3)", "has no values"),
        ("algo.lr_power=interval(0,inf)", "must be finite"),
        ("algo.lr_power=tag(log,interval(0,1))", "both ends above 0"),
        ("algo.lr_power=tag(lgo,interval(0.1,1))", "the only tag is log"),
        ("algo.lr=interval(0.1,1)", "unknown key 'algo.lr'"),
        ("algo=q k=1,2", "k has no effect"),
        ("log.every=5,10", "log.every has no effect"),
        ("algo.gamma=interval(0.5,1)", "algo.gamma=1.0"),
        ("k=1,2,5", "more than the 4 actions"),
        ("algo.warmup=interval(1,9)", "int(interval(…))"),
        ("steps=50,90", "steps can't be searched"),
        ("env.size=2,3", "env.size can't be searched"),
        ("k=2,3 env.size=${k}", "env.size, which depends on k, can't be searched"),
        ("algo.gamma=0.5,0.9 tune.metric=start_value tune.goal=max", "algo.gamma can't be"),
        ("k=1,2 seed=interval(0,5)", "the same seeds"),
        ("k=1,2 tune.trials=0", "tune.trials=0"),
        ("k=1,2 tune.trails=3", "Did you mean 'tune.trials'"),
        ("k=1,2 tune.metric=return", "reward_last_1000"),
        ("k=1,2 tune.metric=start_value", "needs tune.goal"),
        ("algo={lr_power:0.5},{lr_power:1}", "one by one, as in algo.KEY=A,B"),
        ("k=1,2 redo=true", "not redone in place"),
    ],
)
def test_bad_input_is_refused_before_any_work(line, reason, capsys):
    assert tune(f"{TABLE} {line}") == 2
    assert reason in capsys.readouterr().err
    assert not Path("runs").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "override",
    ["env.kwargs.g=1,10", "env.max_episode_steps=20,200", "env.wrappers=[],[NormalizeReward]"],
)
def test_keys_of_the_task_are_refused(override):
    with pytest.raises(AcdqError, match=f"^{override.partition('=')[0]}.* can't be searched"):
        space_of(f"algo=td3 env=gym env.id=Pendulum-v1 {override}")


@given(st.floats(1e-9, 1e6), st.floats(1e-6, 1e3), st.floats(0, 1))
def test_a_rounded_value_stays_in_its_interval_and_near_its_place(low, width, share):
    interval = Interval("", "x", low, low * (1 + width), log=False, whole=False)
    span = interval.high - low
    value = float(interval.text(low + share * span))
    assert low <= value <= interval.high
    assert abs(value - low - share * span) <= span / 50


def test_the_rungs_divide_the_steps_after_the_warm_up():
    config = config_of("algo=ac_td3")
    assert Tune(rungs=3).lengths(config, warmup=10_000) == [120_000, 340_000, 1_000_000]
    assert Tune().lengths(config, warmup=10_000) == [1_000_000]
    assert Tune(rungs=3).lengths(config, warmup=2_000_000) == [1_000_000]
    assert Tune(rungs=3).lengths(config_of("algo=bandit"), warmup=0) == [1]


def test_seeds_on_either_side_of_zero_are_not_near_it():
    objective = Objective.of(Tune(metric="bias_last_30pct"), "deep")
    assert objective.loss([50, -50]) > objective.loss([3, 5])
