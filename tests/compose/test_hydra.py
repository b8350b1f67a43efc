"""Each key under `hydra` works, or gets a note or a refusal."""

import json
import os
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from hydra.conf import HydraConf, JobConf
from launching import ROOT, config_of, finished, launch, save, sweep_of

from acdq import cli
from acdq.runs.folder import find_runs
from acdq.sweep.settings import Launch

pytestmark = pytest.mark.slow

TINY = "algo=td3 env=gym algo.hidden=[8] steps=13 eval.episodes=1 algo.gamma=0.5 kernels=false"
PAID = f"{TINY} env.id=user_tasks:Configured-v0"
DIARY = "+hydra.callbacks.diary={_target_:user_tasks.Diary,file:diary}"

NOTED = {
    "hydra.run.dir=x": "output folders",
    "hydra.sweep.subdir=x": "output folders",
    "hydra.output_subdir=null": "output folders",
    "hydra.job.chdir=true": "hydra.job.chdir",
    "hydra.job.id=7": "hydra.job.id",
    "hydra.job.num=7": "hydra.job.num",
    "hydra.job.override_dirname=x": "hydra.job.override_dirname",
    "hydra.job.config_name=x": "hydra.job.config_name",
    "hydra.runtime.cwd=x": "hydra.runtime.cwd",
    "hydra.overrides.task=[]": "hydra.overrides.task",
    "hydra.job_logging.root.level=DEBUG": "hydra.job_logging",
    "hydra/hydra_logging=none": "hydra.hydra_logging",
    "hydra.verbose=true": "hydra.verbose",
    "hydra.sweeper.max_batch_size=2": "hydra.sweeper.max_batch_size",
    "hydra.mode=RUN": "hydra.mode=RUN",
}
WORKING = (
    "searchpath launcher callbacks help hydra_help job.name job.env_set job.env_copy job.config"
)


def test_no_key_of_hydras_is_passed_over():
    keys = {f.name for f in fields(HydraConf)} | {f"job.{f.name}" for f in fields(JobConf)}
    covered = [*WORKING.split(), *(text[6:].partition("=")[0] for text in NOTED)]
    assert {k for k in keys if not any(f"{c}.".startswith(f"{k}.") for c in covered)} == {
        "defaults"
    }
    assert sweep_of("algo=q hydra.job.name=mine hydra.help.app_name=mine").notes == []


@pytest.mark.parametrize("line", NOTED)
def test_a_key_without_effect_gets_a_note(line):
    (note,) = sweep_of(f"algo=bandit {line}").notes
    assert NOTED[line] in note


def test_keys_count_in_any_file(capsys):
    save("cluster/site.yaml", b"# @package _global_\ndefaults:\n- override /hydra/launcher: "
         b"submitit_slurm\nhydra: {run: {dir: x}, sweeper: {params: {k: '1,2'}}}")  # fmt: skip
    assert Launch.of(sweep_of("algo=q cluster=site")).backend == "slurm"
    assert launch("algo=q cluster=site dry_run=list") == 0
    output = capsys.readouterr().out
    for note in "output folders", "params has no effect", "launcher has no effect without -m":
        assert note in output
    assert launch("-m algo=q cluster=site,local dry_run=list") == 2


REFUSED = {
    "-m hydra/sweeper=optuna": "use `acdq tune`",
    "-m hydra.sweeper._target_=my.Annealer": "the sweeper Annealer is not supported",
    "-m algo.lr=interval(0,1)": "use `acdq tune`",
    "hydra.job.env_copy=[NO_SUCH_VARIABLE]": "names 'NO_SUCH_VARIABLE', which is not set",
    "+hydra.job.env_set.A=${nothing}": "'nothing' not found",
    "algo=q +hydra.callbacks.c={file:x}": "needs a _target_",
    "algo=q +hydra.callbacks.c={_target_:user_tasks.Diary}": "can't make hydra.callbacks",
    "env.kwargs.data=${hydra:runtime.output_dir}": "not known before the run has its name",
    "hydra.searchpath=[file://nowhere]": "is not a folder",
    "--experimental-rerun x": "the same command resumes",
    "--resolve": "go with --cfg",
}


@pytest.mark.parametrize("line", REFUSED)
def test_what_is_not_honoured_is_refused(line, capsys, tmp_path):
    assert launch(line) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert REFUSED[line] in error
    assert not list(tmp_path.iterdir())


def test_a_sweeper_in_a_file_is_refused_before_its_ranges_are_read(capsys):
    save("experiment/a.yaml", b"defaults:\n- override /hydra/sweeper: optuna")
    save("hydra/sweeper/mine.yaml", b"_target_: my.Search\nparams: {algo.lr: 'interval(0,1)'}")
    assert launch("-m experiment=a") == launch("-m hydra/sweeper=mine") == 2
    assert capsys.readouterr().err.count("is not supported") == 2


def test_the_searchpath_holds_users_files(capsys):
    save("env/gridworld.yaml", b"name: mine\nkind: grid\nsize: 2")
    save("env/large.yaml", b"name: large\nkind: grid\nsize: 9")
    Path("conf").rename("shared")
    assert (
        launch("-m algo=q env=gridworld,large hydra.searchpath=[file://shared] dry_run=list") == 0
    )
    output = capsys.readouterr().out
    assert all(text in output for text in ("q-mine-", "q-large-", "hides the built-in"))


def test_hydras_interpolations(tmp_path):
    Path("data").write_text("3")
    line = f"{PAID} env.kwargs.data=${{hydra:runtime.cwd}}/data +hydra.job.env_set.PAY=2"
    folder = finished(line)
    assert folder.config()["env"]["kwargs"]["data"] == str(tmp_path / "data")
    assert folder.metrics()[-1]["eval/return"] == 2 * 3 * 12
    assert "PAY" not in os.environ
    assert cli.main(["play", "runs"]) == 0

    tags = "wandb.tags=[${hydra:job.name},${hydra:runtime.choices.env}]"
    assert config_of(f"algo=q {tags}").wandb.tags == ["acdq", "gridworld"]
    form = "hydra.job.config.override_dirname.exclude_keys=[wandb.entity]"
    runs = sweep_of(f"algo=q seed=0-1 {form} wandb.entity=${{hydra:job.override_dirname}}").runs
    assert [run.config.wandb.entity for run in runs.values()] == ["algo=q,seed=0", "algo=q,seed=1"]


def test_variables_are_no_part_of_the_name_and_copied_ones_reach_no_file(monkeypatch):
    monkeypatch.setenv("TOKEN", "secret")
    line = "algo=q hydra.job.env_copy=[TOKEN] +hydra.job.env_set.N=7 trials=${oc.env:N}"
    (run,) = sweep_of(line).runs.values()
    assert run.config.name == config_of("algo=q trials=7").name
    assert "secret" not in repr(run.data)


def diary():
    return [json.loads(line) for line in Path("diary").read_text().splitlines()]


def test_callbacks_and_variables_reach_the_workers(tmp_path):
    variables = "+hydra.job.env_set={PAY:${seed},RANK:${hydra:job.num}}"
    assert launch(f"-m {PAID} seed=4,5 cluster.workers=1 {DIARY} {variables}") == 0
    folders = find_runs(tmp_path / "runs")
    assert [folder.metrics()[-1]["eval/return"] for folder in folders] == [4 * 12, 5 * 12]
    jobs = [
        entry
        for number, folder in enumerate(folders)
        for entry in (
            ["job_start", 4 + number, number, str(folder.path), str(number)],
            ["job_end", "COMPLETED", str(folder.record()["summary"])],
        )
    ]
    assert diary() == [["multirun_start", str(tmp_path / "runs")], *jobs, ["multirun_end"]]


def test_callbacks_hear_of_a_failure_and_nothing_of_a_dry_run():
    line = f"{TINY} env.id=user_tasks:Slider-v0 env.kwargs.quirk=nan_reward {DIARY}"
    assert (launch(f"{line} dry_run=list"), Path("diary").exists()) == (0, False)
    assert launch(line) == 1
    start, _, job_end, end = diary()
    assert (start, job_end[1], end) == (["run_start"], "FAILED", ["run_end", "FAILED"])
    assert "reward of nan" in job_end[2]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("acdq launch algo=ac_t", ["algo=ac_td3"]),
        ("python launch.py -m algo=td3,ac_t", ["algo=td3,ac_td3"]),
        ("acdq launch --dry-run K=3,4 seed=0-9 algo=Q,td3 algo.ini", ["algo.initial_std="]),
        ("acdq launch algo=nothing env=min", ["env=mine"]),
        ("acdq launch exp", ["experiment="]),
        ("acdq report ru", []),
    ],
)
def test_completions(line, expected, capsys, monkeypatch):
    save("env/mine.yaml", b"name: mine")
    monkeypatch.setenv("COMP_LINE", line)
    assert cli.main(["launch", "-sc", "query=bash"]) == 0
    assert capsys.readouterr().out.split() == expected


def test_completion_in_bash():
    Path("other.py").write_text("open('ran', 'w')")
    script = f"""
    eval "$(python {ROOT}/launch.py -sc install=bash)"
    tab() {{ COMPREPLY=(); COMP_LINE=$1; $(complete -p ${{1%% *}} | grep -o '_acdq\\w*'); }}
    for line in 'acdq launch env=hu' 'python {ROOT}/launch.py env=wa' 'python other.py env='; do
        tab "$line"; echo "${{COMPREPLY[*]}}"
    done"""
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    output = subprocess.check_output(["bash", "-c", script], env=os.environ | path, text=True)
    assert output.splitlines() == ["env=humanoid", "env=walker2d", ""]
    assert not Path("ran").exists()
