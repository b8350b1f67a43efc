"""The time left, from how a run times its steps to the forecast for a sweep."""

from pathlib import Path

import pytest
from launching import config_of

from acdq.cluster.forecast import Forecast, makespan
from acdq.cluster.observe import State
from acdq.runs.folder import RunFolder
from acdq.runs.record import Record
from acdq.training.throughput import Throughput


def test_makespan():
    assert makespan([5, 1, 1, 4], slots=2) == 6
    assert makespan([5, 1], slots=9) == 5
    assert makespan([], slots=2) == 0


@pytest.mark.parametrize(("line", "warmup"), [("algo=td3 algo.warmup=500", 500), ("algo=q", 0)])
@pytest.mark.parametrize("slow_steps", [{1}, {1, 2}, {40}])
def test_loading_code_is_never_taken_for_the_pace(line, warmup, slow_steps):
    """Warm-up steps take 1 ms and others 5 ms. An evaluation adds 1 ms to each step."""
    throughput = Throughput(config_of(f"{line} eval.every=20"))
    throughput.begin()
    for step in range(1, warmup + 500):
        loads = step in slow_steps or step - warmup in slow_steps
        throughput.stepped(step, 9 if loads else 0.005 if step > warmup else 0.001)
        if step % 20 == 0:
            throughput.evaluated(9 if step == 20 else 0.02)
        pace = throughput.figures()
        assert pace.get("warmup", 0.002) == pytest.approx(0.002)
        assert pace.get("learning", 0.006) == pytest.approx(0.006)
    assert ("warmup" in pace, "learning" in pace) == (warmup > 0, True)
    assert pace["startup"] >= 9


def test_a_run_of_one_step_is_timed_by_it():
    throughput = Throughput(config_of("algo=bandit"))
    throughput.begin()
    throughput.stepped(1, 7)
    assert throughput.figures()["learning"] == 7


def moment(number, now):
    """The run's state in a sweep of 8 on 2 workers: 4 s between runs, 1 s of warm-up, then 25 s."""
    record = Record(
        status="queued", family="deep", algo="td3", env="ant", estimator="single", k=None,
        seed=number, step=0, steps=6000, settings={"algo.warmup": 1000}, group="one",
    )  # fmt: skip
    began = 30 * (number // 2) + 4
    age = min(26, 2 * ((now - began) // 2))  # a note every two seconds
    if age >= -2:  # its process is there for the last half of the gap
        record.status, record.updated = "finished" if age == 26 else "running", began + age
    if age > 0:
        record.step = 1000 + 200 * (age - 1)
        record.pace = {"began": began, "startup": 2, "warmup": 0.001, "learning": 0.005}
    return State(RunFolder(Path(str(number))), record, record.status)


def test_the_time_left_is_right_while_workers_are_between_runs():
    forecast = Forecast(now=0)
    told = {t: forecast.seconds_left([moment(i, t) for i in range(8)], t) for t in range(119)}
    assert all(told[t] is None for t in range(6))  # nothing has learned yet
    assert all(abs(told[t] - (120 - t)) <= 8 for t in range(6, 119))
    assert all(abs(told[t] - (120 - t)) <= 6 for t in range(36, 119))  # until a first note


def test_there_is_no_estimate_until_each_deep_algo_has_been_timed():
    running, queued = moment(0, now=10), moment(2, now=10)
    queued.record.algo, queued.record.group = "tqc", "another"
    assert Forecast(now=0).seconds_left([running, queued], now=10) is None


@pytest.mark.parametrize(("env", "left"), [("ant", 4000 * 0.005 + 2 + 6000 * 0.005), ("gym", None)])
def test_a_tabular_algo_is_a_guide_to_the_others_on_its_task(env, left):
    running, queued = moment(0, now=10), moment(2, now=10)
    running.record.family = queued.record.family = "tabular"
    queued.record.algo, queued.record.env, queued.record.group = "ac_cdq", env, "another"
    assert Forecast(now=0).seconds_left([running, queued], now=10) == pytest.approx(left)


@pytest.mark.parametrize("size", [{"trials": 10}, {"algo.hidden": [2048]}, {"env.size": 99}])
def test_a_run_of_another_size_is_no_guide(size):
    running, queued = moment(0, now=10), moment(2, now=10)
    queued.record.settings |= size
    queued.record.group = "another"
    assert Forecast(now=0).seconds_left([running, queued], now=10) is None


def test_a_queued_run_is_priced_by_its_own_number_of_updates():
    running, queued = moment(0, now=10), moment(2, now=10)  # with 4,000 and 5,000 steps to learn
    running.record.settings["algo.utd"], queued.record.group = 20, "another"
    left = Forecast(now=0).seconds_left([running, queued], now=10)
    assert left == pytest.approx(4000 * 0.005 + 2 + 1 + 5000 * 0.005 / 20)
