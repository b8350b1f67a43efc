"""`acdq tune`, on tables that take milliseconds."""

import shlex
import shutil
import signal
from collections import Counter
from itertools import islice
from pathlib import Path
from statistics import fmean, median

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import assert_identical, config_of, finished
from tuning import TABLE, start_search, trials, tune, words

from acdq import cli
from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.runs.folder import RunFolder, find_runs
from acdq.tune.dimensions import NumericRange
from acdq.tune.ledger import TuningTrial
from acdq.tune.sampling import proposals
from acdq.tune.settings import FIGURES, Objective, Tune
from acdq.tune.space import Space

RANGES = "algo.lr_power=interval(0.1,1) k=1,2,4"
FRAGILE = (
    "algo=q env.size=2 trials=4 steps=90 eval.every=10 estimator.name=fragile "
    "+estimator.plugin=growers"
)


def test_a_search_from_its_command_to_the_test_of_its_winner(capsys):
    line = f"{TABLE} {RANGES} seed=0-1 tune.trials=7 tune.batch=4"
    assert tune(line) == 0
    output, runs = capsys.readouterr().out, {f.name: f.read() for f in find_runs(Path("runs"))}

    # 7, 3 and 1 trials of two seeds, and no step is taken twice.
    assert Counter(record.steps for record in runs.values()) == {10: 14, 30: 6, 90: 2}
    assert all(r.grown_at == {10: 0, 30: 10, 90: 30}[r.steps] for r in runs.values())
    assert not list(Path("runs").glob("*/state.pt"))
    for trial in trials():
        scored = [[runs[name].summary["reward_last_1000"] for name in n] for n in trial["runs"]]
        assert trial["figures"] == scored
    for rung in 0, 1:
        there = [trial for trial in trials() if len(trial["figures"]) > rung]
        went_on = [fmean(t["figures"][rung]) for t in there if len(t["figures"]) > rung + 1]
        stayed = [fmean(t["figures"][rung]) for t in there if len(t["figures"]) == rung + 1]
        assert min(went_on) >= max(stayed)

    (winner,) = (trial for trial in trials() if len(trial["figures"]) == 3)
    Path("conf/experiment").mkdir(parents=True)
    shutil.copy("runs/best.yaml", "conf/experiment")
    straight = finished("experiment=best seed=1", "whole")
    assert straight.name == winner["runs"][-1][1]
    assert_identical(RunFolder(Path("runs", straight.name)), straight)

    assert "Score on tuning seeds" in output
    assert "on the tuning seeds (0, 1)" in Path("runs/best.yaml").read_text()
    assert len(pd.read_csv("runs/search/score-by-setting.csv")) == 7 + 3 + 1
    assert Path("runs/search/score-by-setting.png").stat().st_size
    assert cli.main(shlex.split(output.splitlines()[-1])[1:]) == 0
    tested = [folder.read() for folder in find_runs(Path("runs/test"))]
    assert sorted(record.seed for record in tested) == [2, 3, 4, 5, 6]
    assert {record.group for record in tested} == {winner["group"]}

    before = trials()
    assert tune(f"{line} tune.trials=8") == 0
    assert [trial["point"] for trial in trials()][:-1] == [trial["point"] for trial in before]
    capsys.readouterr()
    for change, named in [("k=1,2", "k"), ("env.size=3", "the fixed settings")]:
        assert tune(f"{line} {change}") == 2
        assert f"another search, which differs in {named}." in capsys.readouterr().err


def test_trials_that_diverge_or_fail_are_bad_ones(capsys):
    line = f"{FRAGILE} +estimator.fault=diverge,raise,none +estimator.at=5,60 +estimator.scale=1.0"
    assert tune(f"{line} tune.rungs=2") == 0
    assert "They are all that the space holds" in " ".join(capsys.readouterr().out.split())
    assert len(trials()) == 6
    for trial in trials():
        fault, at = trial["point"]["estimator.fault"], int(trial["point"]["estimator.at"])
        ran_into_it = fault != "none" and (at == 5 or len(trial["runs"]) == 2)
        assert bool(trial["failure"]) == ran_into_it
        assert trial["diverged"] == (ran_into_it and fault == "diverge")
    assert "fault: none" in Path("runs/best.yaml").read_text()


def test_a_fault_that_every_run_has_stops_the_search(capsys):
    line = f"{FRAGILE} +estimator.fault=raise +estimator.at=1 +estimator.scale=interval(0,1)"
    assert tune(f"{line} tune.batch=2") == 2
    assert "the estimator broke" in capsys.readouterr().err
    assert [trial["failure"] for trial in trials()] == [None, None]


def test_it_goes_on_after_ctrl_c_and_a_kill_as_if_nothing_had_happened():
    line = (
        f"{FRAGILE} +estimator.fault=none +estimator.at=20 +estimator.scale=interval(0,1) "
        "tune.trials=4 tune.batch=2 cluster.workers=1"
    )
    for number, code in (signal.SIGINT, 1), (signal.SIGKILL, -signal.SIGKILL):
        with start_search(line) as search:
            Path("stop.pid").write_text(f"{search.pid} {number.value}")
            assert search.wait(240) == code
        assert not Path("runs/best.yaml").exists()
    assert tune(line) == tune(line, "whole") == 0
    assert trials() == trials("whole")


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
        ("k=1,2 seed=interval(0,5)", "the same seeds"),
        ("k=1,2 tune.trials=0", "tune.trials=0"),
        ("k=1,2 tune.trails=3", "Did you mean 'tune.trials'"),
        ("k=1,2 tune.metric=return", "reward_last_1000"),
        ("k=1,2 tune.metric=start_value", "needs tune.goal"),
        ("k=1,2 redo=true", "not redone in place"),
    ],
)
def test_bad_input_is_refused_before_any_work(line, reason, capsys):
    assert tune(f"{TABLE} {line}") == 2
    assert reason in capsys.readouterr().err
    assert not Path("runs").exists()


def test_groups_can_be_searched_from_a_preset_and_each_trial_has_only_its_own_keys():
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(
        "steps: 40\ntrials: 3\ntune: {trials: 4, rungs: 1}\nhydra:\n  sweeper:\n    params:\n"
        "      algo: double_q\n      estimator: single,weighted_double\n"
        "      estimator.c: tag(log,interval(0.1,10))\n"
    )
    assert tune("experiment=mine") == 0
    tried = Counter(trial["point"]["estimator"] for trial in trials())
    assert tried == {"single": 1, "weighted_double": 3}
    shutil.copy("runs/best.yaml", "conf/experiment")
    best = max(trials(), key=lambda trial: trial["figures"])
    assert config_of("experiment=best").group == best["group"]


@pytest.mark.parametrize(("goal", "best"), [("max", 0.7), ("min", 0.0)])
def test_optuna_is_told_the_scores_and_the_failures(goal, best):
    """The score is x itself, and whatever lies above 0.7 diverges."""
    add_user_folders(None)
    with searching(BUILT_IN):
        space = Space("launch", words(f"{TABLE} algo.lr_power=interval(0,1) tune.goal={goal}")[1:])
    done = [
        TuningTrial(i, {"algo.lr_power": str(x)}, figures=[[x]], failure="nan" if x > 0.7 else None)
        for i, x in enumerate(i / 40 for i in range(41))
    ]
    proposed = [float(point["algo.lr_power"]) for point in islice(proposals(space, done), 7)]
    assert abs(median(proposed) - best) < 0.15


@given(st.floats(1e-9, 1e6), st.floats(1e-6, 1e3), st.floats(0, 1))
def test_a_rounded_value_stays_in_its_interval_and_near_its_place(low, width, share):
    interval = NumericRange("", "x", low, low * (1 + width), log=False, whole=False)
    span = interval.high - low
    value = float(interval.text(low + share * span))
    assert low <= value <= interval.high
    assert abs(value - low - share * span) <= span / 50


def test_the_rungs_divide_the_steps_after_the_warm_up():
    config = config_of("algo=ac_td3")
    assert Tune().lengths(config, warmup=10_000) == [120_000, 340_000, 1_000_000]
    assert Tune(rungs=1).lengths(config, warmup=10_000) == [1_000_000]
    assert Tune().lengths(config, warmup=2_000_000) == [1_000_000]
    assert Tune().lengths(config_of("algo=bandit"), warmup=0) == [1]


def test_seeds_on_either_side_of_zero_are_not_near_it():
    objective = Objective.of(Tune(metric="bias_last_30pct"), "deep")
    assert objective.loss([50, -50]) > objective.loss([3, 5])


@pytest.mark.parametrize(
    "line",
    [
        "algo=bandit trials=5",
        TABLE,
        "algo=ac_td3 k=2 env=gym env.id=toys:Clock-v0 steps=5 eval.episodes=1 algo.gamma=0.5",
    ],
)
def test_every_figure_that_can_be_asked_for_is_in_the_summary(line):
    record = finished(line).read()
    assert FIGURES[record.family].keys() - {"success_last_30pct"} <= record.summary.keys()
