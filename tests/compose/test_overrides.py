"""Overrides mean what they mean in Hydra, and secrets stay out of a run's files."""

import os
from pathlib import Path

import hydra
import pytest
from launching import config_of, finished, launch, sweep_of
from omegaconf import OmegaConf

from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.compose.variables import variables_in
from acdq.config import Config
from acdq.errors import AcdqError
from acdq.training.loop import TRAINERS


@pytest.fixture
def resolvers():
    OmegaConf.register_new_resolver("from_root", lambda *, _root_: _root_["se" + "ed"] * 10)
    OmegaConf.register_new_resolver("cached", lambda number: number + 1, use_cache=True)
    yield
    for name in "from_root", "cached":
        OmegaConf.clear_resolver(name)


def by_hydra(line):
    add_user_folders(None)
    with searching(BUILT_IN):
        return OmegaConf.to_container(hydra.compose("launch", line.split()), resolve=True)


@pytest.mark.slow
def test_a_value_follows_the_seed_however_it_is_spelt(resolvers):
    spellings = {
        "select": "${oc.select:seed,0}",
        "relative": "${...seed}",
        "root": "${from_root:}",
        "cached": "'${cached:${seed}}'",
        "indirect": "'${.${.which}}'",
        "which": "select",
        "nested": "[{path:'level${oc.select:seed}.txt'}]",
        "section": "${log}",
    }
    line = " ".join(f"++env.kwargs.{key}={text}" for key, text in spellings.items())
    line += " log.every='${cached:${oc.select:seed}}'"
    ours = [run.config.env.kwargs for run in sweep_of(f"seed=0-2 {line}").runs.values()]
    assert ours == [by_hydra(f"{line} seed={seed}")["env"]["kwargs"] for seed in range(3)]
    assert [kwargs["select"] for kwargs in ours] == [0, 1, 2]
    runs = sweep_of("seed=4,5 env.kwargs.typed=${hydra:overrides.task}").runs.values()
    assert [run.config.env.kwargs["typed"][0] for run in runs] == ["seed=4", "seed=5"]


def test_an_item_of_a_list_is_set_as_hydra_sets_it():
    wrappers = "env.wrappers=[{A:{x:1}},B]"
    for line in "algo.hidden.0=64", f"{wrappers} env.wrappers.0.A.x=2 env.wrappers.1=C":
        assert config_of(line) == Config.parse(by_hydra(line))
    runs = sweep_of("algo.hidden=[8,9] algo.hidden.1=1,2").runs.values()
    assert [run.data["algo"]["hidden"] for run in runs] == [[8, 1], [8, 2]]


def test_counts_may_be_given_in_thousands_and_millions():
    form = "steps={} eval.every={} algo.warmup={} algo.replay_size='${{product:${{steps}},2}}'"
    lines = form.format("0.1M", "2k", "1.5K"), form.format(100000, 2000, 1500)
    short, long = (list(sweep_of(f"{line} env.kwargs.size=4k").runs.values()) for line in lines)
    assert short == long
    assert short[0].config.env.kwargs["size"] == "4k"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("algo.hidden.2=64", "algo.hidden has no item 2"),
        ("steps=1.0005k", "valid integer"),
        ("total_timesteps=5", "Did you mean 'steps'"),
        ("+total_timesteps=5", "Did you mean 'steps'"),
        ("--total-timesteps 5", "as in steps=VALUE"),
        ("learning_starts=5", "Did you mean 'algo.warmup'"),
        ("+algo.buffer_size=5", "Did you mean 'algo.replay_size'"),
        ("algo.exploration_fraction=0.1", "'algo.epsilon_steps'? It is a number of steps"),
        ("accept_changes=perhaps", "accept_changes=perhaps: input should be a valid boolean"),
    ],
)
def test_a_mistake_gets_the_right_advice(line, message, capsys):
    assert launch(f"algo=td3 {line}") == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_no_secret_reaches_a_file(monkeypatch):
    for name in "LAB_TOKEN", "DB_PASSWORD", "LICENCE":
        monkeypatch.setenv(name, f"hush-{name}")
    variables = "{LICENCE:${oc.env:LICENCE}+,COPY:${oc.env:LICENCE},PASTED:hush-DB_PASSWORD}"
    Path("keyed.py").write_text(
        "import os, gymnasium\n"
        "def wrap(env, token):\n"
        "    seen = [token, *map(os.getenv, ['LICENCE', 'COPY', 'PASTED'])]\n"
        "    open('seen', 'w').write(' '.join(seen))\n"
        "    return env"
    )
    task = "env=gym env.id=FrozenLake-v1 env.wrappers=[{keyed.wrap:{token:${oc.env:LAB_TOKEN}}}]"
    agent = "algo=dqn algo.hidden=[4] algo.gamma=0.1 kernels=false steps=2 eval.episodes=1"
    folder = finished(f"{agent} {task} +hydra.job.env_set={variables}")
    seen = "hush-LAB_TOKEN hush-LICENCE+ hush-LICENCE hush-DB_PASSWORD"
    assert Path("seen").read_text() == seen
    files = filter(Path.is_file, Path("runs").rglob("*"))
    assert [file for file in files if b"hush" in file.read_bytes()] == []

    del os.environ["LICENCE"]
    with pytest.raises(AcdqError, match="needs the environment variable LICENCE"):
        variables_in(folder.config())


def test_a_setting_that_stores_another_variable_gets_a_note(monkeypatch):
    monkeypatch.setenv("LEVEL", "cellar")
    (note,) = sweep_of("env.kwargs.level=${oc.env:LEVEL}").notes
    assert "stores the value of $LEVEL" in note


def test_a_secret_in_a_job_script_gets_a_note(monkeypatch, capsys):
    monkeypatch.setenv("LAB_TOKEN", "hush-hush")
    monkeypatch.setattr("shutil.which", lambda name: name)  # a dry run calls no sbatch
    assert launch("algo=q cluster=slurm cluster.setup=[T${oc.env:LAB_TOKEN}] dry_run=list") == 0
    assert "cluster holds a secret" in capsys.readouterr().out


TINY = "env=gym env.max_episode_steps=4 algo.hidden=[8] algo.batch_size=4 algo.warmup=4 "
TINY += "algo.gamma=0.1 algo.lr=0.3 eval.episodes=1 kernels=false"
PENDULUM = f"{TINY} env.id=Pendulum-v1"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "key", "values"),
    [
        (f"algo=ac_td3 {PENDULUM} algo.candidate_noise=0", "k", (2, 7)),
        (f"algo=ac_td3 {PENDULUM} algo.candidate_noise=0", "algo.clamp_candidates", (True, False)),
        (f"algo=td3 {PENDULUM} algo.smoothing_clip=0", "algo.smoothing_noise", (0.1, 1)),
        (f"algo=ddpg {PENDULUM}", "algo.separate_pairs", (True, False)),
        (f"algo=td3 {PENDULUM} algo.n_step=3", "algo.replay_size", (12, 99)),
        (f"algo=td3 {PENDULUM}", "algo.replay_size", (5, 12)),
        (f"algo=ac_td3 {PENDULUM} algo.candidate_noise=0.5", "k", (2, 7)),
        ("algo=q trials=4", "algo.update", ("random", "simultaneous")),
        ("algo=double_q trials=4", "algo.update", ("random", "simultaneous")),
    ],
    ids=lambda value: "" if " " in str(value) else value,
)
def test_runs_count_as_one_exactly_if_they_log_the_same(line, key, values):
    def logged(config):
        trainer = TRAINERS[config.algo.family](config)
        for step in range(1, 13):
            trainer.step(step)
        return trainer.training_metrics(), trainer.evaluate(12)

    one, two = (config_of(f"{line} steps=12 {key}={value}") for value in values)
    assert (one.outcome == two.outcome) == (logged(one) == logged(two))
