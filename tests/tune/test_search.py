"""`acdq tune` from its command line, on tables that take milliseconds."""

import json
import os
import shlex
import shutil
import signal
from collections import Counter
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import pytest
from launching import ROOT, assert_identical, config_of, finished
from tuning import TABLE, start_search, trials, tune

from acdq import cli
from acdq.runs.folder import RunFolder, find_runs
from acdq.runs.warnings import RunWarning
from acdq.training import loop
from acdq.training.trainers.tabular import TabularTrainer
from acdq.tune.settings import METRICS

pytestmark = pytest.mark.slow

RELEASED = ROOT / "tests/fixtures/release-0.2"
FRAGILE = (
    "algo=q env.size=2 trials=4 steps=90 eval.every=10 estimator.name=fragile "
    "+estimator.plugin=growers"
)


def test_a_search_from_its_command_to_the_test_of_its_winner(capsys):
    line = f"{TABLE} algo.lr_power=interval(0.1,1) k=1,2,4 seed=0-1 tune.trials=3 tune.rungs=2"
    assert tune(line) == 0
    output = capsys.readouterr().out
    runs = {folder.name: folder.read() for folder in find_runs(Path("runs"))}

    assert trials()[0]["group"] == config_of(TABLE).group
    assert all(record.grown_at == {30: 0, 90: 30}[record.steps] for record in runs.values())
    assert not list(Path("runs").glob("*/state.pt"))
    for trial in trials():
        scored = [[runs[name].summary["reward_last_1000"] for name in n] for n in trial["runs"]]
        assert trial["figures"] == scored

    winner = max(trials(), key=lambda trial: (len(trial["figures"]), sum(trial["figures"][-1])))
    Path("conf/experiment").mkdir(parents=True)
    shutil.copy("runs/best.yaml", "conf/experiment")
    straight = finished("experiment=best seed=1", "whole")
    assert straight.name == winner["runs"][-1][1]
    assert_identical(RunFolder(Path("runs", straight.name)), straight)

    assert "Score on tuning seeds" in output
    assert "on the tuning seeds (0, 1)" in Path("runs/best.yaml").read_text()
    assert "defaults" in Path("runs/best.yaml").read_text()
    assert 2 * len(pd.read_csv("runs/search/score-by-setting.csv")) == len(runs)
    assert Path("runs/search/score-by-setting.png").stat().st_size
    assert cli.main([*shlex.split(output.splitlines()[-1])[1:], "dry_run=list"]) == 0
    started = [row.split()[1] for row in capsys.readouterr().out.splitlines() if "start  " in row]
    best = "experiment=best seed={}"
    assert started == [config_of(best.format(seed)).name for seed in range(2, 7)]

    for change, named in [("k=1,2", "k"), ("env.size=3", "the fixed settings")]:
        assert tune(f"{line} {change}") == 2
        assert f"another search, which differs in {named}." in capsys.readouterr().err


def test_a_search_of_the_release_goes_on_as_it_was(capsys):
    line = json.loads((RELEASED / "commands.json").read_text())["search"]
    shutil.copytree(RELEASED / "search", "runs")
    before = trials()
    assert tune(line) == 0
    assert "Trial 1 is the best" in (output := capsys.readouterr().out)
    assert "The defaults were not run" in output
    assert len(find_runs(Path("runs"))) == 7

    assert tune(f"{line} tune.trials=5") == 0
    *old, new = trials()
    assert [(t["point"], t["figures"]) for t in old] == [(t["point"], t["figures"]) for t in before]
    assert RunFolder(Path("runs", new["runs"][0][0])).read().steps == 10


def test_a_spoiled_figure_is_not_ranked(capsys):
    line = f"{TABLE} k=1,2"

    def spoil(trial):
        folder = RunFolder(Path("runs", trial["runs"][0][0]))
        record = folder.read()
        record.add_warning(RunWarning("note", "the task misbehaved", ("eval/reward",)))
        folder.write(record)

    assert tune(line) == 0
    loser, winner = sorted(trials(), key=lambda trial: trial["figures"])
    spoil(winner)
    for stored in True, False:  # as a stored trial, and as one that is scored now
        if not stored:
            Path("runs/search.json").unlink()
        capsys.readouterr()
        assert tune(line) == 0
        output = " ".join(capsys.readouterr().out.split())
        assert f"Trial {loser['number']} is the best" in output
        assert "1 had no score that can be trusted" in output

    spoil(loser)
    Path("runs/search.json").unlink()
    assert tune(line) == 2
    assert "can't be trusted, since the task misbehaved" in capsys.readouterr().err


def test_trials_are_not_ranked_across_an_edit_of_the_users_code(capsys, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    helper = Path("tuned_shares.py")
    helper.write_text("SHARE = 1.0\n")
    Path("tuned_rule.py").write_text(
        "from dataclasses import dataclass\nimport acdq, tuned_shares\n"
        "@acdq.register_estimator('tuned_rule')\n@dataclass(frozen=True)\n"
        "class Rule(acdq.Estimator):\n    def __call__(self, values, ceiling, k, rng):\n"
        "        return tuned_shares.SHARE * ceiling\n"
    )
    line = (
        "algo=q env.size=2 trials=4 steps=30 estimator.name=tuned_rule "
        "+estimator.plugin=tuned_rule algo.lr_power=interval(0.1,1)"
    )
    assert tune(f"{line} tune.trials=1") == 0
    helper.write_text("SHARE = 0.01\n")
    for more in "tune.trials=1", "tune.trials=2":
        assert tune(f"{line} {more}") == 2
        assert "tuned_shares.py has changed since this search began" in capsys.readouterr().err
    assert len(find_runs(Path("runs"))) == 1

    assert tune(f"{line} tune.trials=2 accept_changes=true") == 0
    assert "tuned_shares.py has changed during the search" in Path("runs/best.yaml").read_text()
    helper.write_text("SHARE = 0.5\n")
    assert tune(f"{line} tune.trials=2") == 2
    assert tune(f"{line} tune.trials=1 redo=changed") == 0
    assert len(trials()) == 1
    assert "has changed" not in Path("runs/best.yaml").read_text()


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


def test_a_trial_is_never_blamed_for_its_surroundings(capsys, monkeypatch):
    line = f"{TABLE} algo.lr_power=0.3,0.8 cluster.setup=['LAB_TOKEN=hush-hush']"
    monkeypatch.setattr("acdq.cluster.local.forking", lambda *_: nullcontext(get_context("fork")))
    faults = {
        "the disk is full": lambda: os.write(os.open("/dev/full", os.O_WRONLY), b"x"),
        "MemoryError": lambda: bytes(2**60),
        "killed by signal 9": lambda: os.kill(os.getpid(), signal.SIGKILL),
    }
    for cause, fault in faults.items():

        def make(config, fault=fault):
            if config.algo.lr_power == 0.3:
                fault()
            return TabularTrainer(config)

        with monkeypatch.context() as patch:
            patch.setitem(loop.TRAINERS, "tabular", make)
            assert tune(line) == 2
        error = capsys.readouterr().err
        assert cause in error and "narrow the ranges and move runs/search.json away" in error
        assert not Path("runs/best.yaml").exists()
    assert tune(line) == 0
    whole = trials()
    assert [(trial["failure"], len(trial["figures"])) for trial in whole] == [(None, 1)] * 2
    files = filter(Path.is_file, Path("runs").rglob("*"))
    assert not [file for file in files if b"hush-hush" in file.read_bytes()]

    stored = json.loads(Path("runs/search.json").read_text())  # as acdq 0.3 would have left it
    stored["trials"][1] |= {"failure": "its process exited with code 1", "figures": []}
    Path("runs/search.json").write_text(json.dumps(stored))
    assert tune(line) == 0
    assert trials() == whole


def test_it_goes_on_after_ctrl_c_and_a_kill_as_if_nothing_had_happened():
    line = (
        f"{FRAGILE} +estimator.fault=none +estimator.at=20 +estimator.scale=interval(0,1) "
        "tune.trials=3 tune.batch=2 tune.rungs=2 cluster.workers=1"
    )
    for number, code in (signal.SIGINT, 1), (signal.SIGKILL, -signal.SIGKILL):
        with start_search(line) as search:
            Path("stop.pid").write_text(f"{search.pid} {number.value}")
            assert search.wait(240) == code
        assert not Path("runs/best.yaml").exists()
    assert tune(line) == tune(line, "whole") == 0
    assert trials() == trials("whole")


def test_groups_can_be_searched_from_a_preset_and_each_trial_has_only_its_own_keys():
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(
        "steps: 40\ntrials: 3\ntune: {trials: 4}\nhydra:\n  sweeper:\n    params:\n"
        "      algo: double_q\n      estimator: single,weighted_double\n"
        "      estimator.c: tag(log,interval(0.1,10))\n"
    )
    assert tune("experiment=mine") == 0
    tried = Counter(trial["point"]["estimator"] for trial in trials())
    assert tried == {"single": 1, "weighted_double": 3}
    defaults = json.loads(Path("runs/search.json").read_text())["defaults"]
    assert defaults["group"] == config_of("algo=double_q steps=40 trials=3").group
    assert defaults["figures"]
    shutil.copy("runs/best.yaml", "conf/experiment")
    best = max(trials(), key=lambda trial: trial["figures"])
    assert config_of("experiment=best").group == best["group"]


def test_mappings_add_up_as_in_a_launch_and_the_winner_keeps_them():
    fixed = (
        "algo=ac_cdq algo={gamma:0.5} env=gym env.id=FrozenLake-v1 trials=2 steps=20 "
        "env.kwargs={is_slippery:false,map_name:8x8} env.kwargs={map_name:4x4}"
    )
    assert tune(f"{fixed} k=1,2 tune.trials=1") == 0
    (record,) = (folder.read() for folder in find_runs(Path("runs")))
    assert record.summary["optimal_value"] == pytest.approx(0.5**5)  # the goal is six steps away
    Path("conf/experiment").mkdir(parents=True)
    shutil.copy("runs/best.yaml", "conf/experiment")
    assert config_of("experiment=best").group == config_of(fixed).group == record.group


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
    assert METRICS[record.family].keys() - {"success_last_30pct"} <= record.summary.keys()
