"""A user's own YAML and Python, from their own folder."""

import codecs
import shutil
import sys
from pathlib import Path

import gymnasium
import hydra
import pytest
from launching import ROOT, config_of, launch, save, sweep_of
from projects import own_registrations  # noqa: F401

from acdq import cli
from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.runs.folder import find_runs
from acdq.sweep.settings import Launch

pytestmark = pytest.mark.slow

EXPERIMENT = """# @package _global_
# Étude à deux graines
defaults:
  - override /algo: td3
steps: 1e3
seed: 0-1
hydra:
  sweeper:
    params:
      env: ant,hopper
"""
SAVED_AS = {
    "plain": EXPERIMENT.encode(),
    "bom": EXPERIMENT.encode("utf-8-sig"),
    "crlf": EXPERIMENT.replace("\n", "\r\n").encode(),
    "cr": EXPERIMENT.replace("\n", "\r").encode(),
    "utf-16": EXPERIMENT.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": codecs.BOM_UTF16_BE + EXPERIMENT.encode("utf-16-be"),
    "utf-16-le, unmarked": EXPERIMENT.encode("utf-16-le"),
    "utf-32": EXPERIMENT.encode("utf-32"),
    "no header": EXPERIMENT.partition("\n")[2].encode(),
    "document marks": f"---\n{EXPERIMENT}...".encode(),
    "lists": EXPERIMENT.replace("0-1", "[0, 1]").replace("ant,hopper", "[ant, hopper]").encode(),
    "spaces": EXPERIMENT.replace("ant,hopper", "Ant, Hopper").encode(),
}
UNREADABLE = {
    "neither UTF-8 nor UTF-16": EXPERIMENT.encode("cp1252"),
    "line 4: found character '\\t'": EXPERIMENT.replace("  - ", "\t- ").encode(),
    "duplicate key steps": f"{EXPERIMENT}steps: 5\n".encode(),
    "key: value": b"",
    "4:00:00 in base 60": f"{EXPERIMENT}cluster:\n  timeout_min: 4:00:00\n".encode(),
    "Did you mean 'steps'": EXPERIMENT.replace("steps", "setps").encode(),
    "steps=1,000": EXPERIMENT.replace("1e3", "1,000").encode(),
    "more than 30 deep": b"k: " + b"[" * 5000 + b"]" * 5000,
    "nested more than 30": b"a0: &a0 [0]\n"
    + b"".join(b"a%d: &a%d [*a%d]\n" % (i + 1, i + 1, i) for i in range(40)),
    "larger than 1,000,000 bytes": b"k: [" + b"1, " * 2_000_000 + b"]",
    "more than 20,000 keys and values": b"a0: &a0 [0]\n"
    + b"".join(b"a%d: &a%d [*a%d, *a%d]\n" % (i + 1, i + 1, i, i) for i in range(25)),
    "*k is used inside itself": b"k: &k [*k]",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_an_experiment_however_it_was_saved(form):
    expected = sweep_of("algo=td3 env=ant,hopper steps=1000 seed=0,1").runs
    save("experiment/mine.yaml", SAVED_AS[form])
    assert sweep_of("experiment=mine").runs.keys() == expected.keys()


@pytest.mark.parametrize("cause", UNREADABLE)
def test_a_fault_names_the_file_and_the_cause(cause, capsys):
    path = save("experiment/mine.yaml", UNREADABLE[cause])
    assert launch("-m experiment=mine") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert str(path) in line
    assert cause in line


def test_a_file_that_hydra_would_pass_over_is_refused(capsys):
    save("env/cart.yml", b"name: cart\n")
    assert launch("env=cart") == 2
    assert "cart.yml must be named cart.yaml" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "change", "line", "setting"),
    [
        ("env/ant", ("Ant-v5", "Pendulum-v1"), "env=ant env.kwargs.g=9", ("env.id", "Pendulum-v1")),
        ("env/gym", ("null", "7"), "env=reacher", ("env.max_episode_steps", 7)),
        ("estimator/maxmin", ("n: 2", "n: 7"), "algo=q estimator=maxmin", ("estimator.n", 7)),
        ("algo/q", ("single", "double"), "algo=Q", ("estimator.name", "double")),
        ("base/tabular", ("0.95", "0.7"), "algo=q", ("algo.gamma", 0.7)),
        ("experiment/gridworld", ("3,4,5,6", "7"), "experiment=gridworld algo=q", ("env.size", 7)),
        ("launch", ("1_000_000", "70_000"), "env=reacher", ("steps", 70_000)),
    ],
)
def test_a_users_file_hides_the_built_in_one_with_a_note(name, change, line, setting, capsys):
    text = (BUILT_IN / f"{name}.yaml").read_text().partition("kwargs: #")[0]
    path = save(f"{name}.yaml", text.replace(*change).encode())
    assert {run.config.settings[setting[0]] for run in sweep_of(line).runs.values()} == {setting[1]}
    assert launch(f"-m {line} dry_run=list") == 0
    assert capsys.readouterr().out.count(f"Note: {path} hides the built-in {name}.yaml.") == 1


def test_a_users_task_may_have_the_name_of_a_built_in_one_of_another_kind():
    save("env/gridworld.yaml", b"defaults: [gym, _self_]\nname: gridworld\nid: CartPole-v1")
    save("env/mine.yaml", b"defaults: [gym, _self_]\nname: ads\nid: CartPole-v1")
    assert launch("-m algo=dqn env=gridworld,mine dry_run=list") == 0


def test_only_a_file_that_is_used_and_differs_hides_anything(monkeypatch):
    save("env/hopper.yaml", b"name: unused")
    save("env/ant.yaml", (BUILT_IN / "env/ant.yaml").read_bytes())
    assert sweep_of("env=ant").notes == []
    monkeypatch.chdir(ROOT)  # a checkout, whose ./conf is the built-in folder
    assert sweep_of("env=ant").notes == []


def test_a_loose_spelling_means_the_users_file_first(capsys):
    save("env/spaceinvaders.yaml", b"defaults: [gym, _self_]\nname: mine\nid: CartPole-v1")
    assert config_of("algo=dqn env=SpaceInvaders").names["env"] == "mine"
    save("env/Ant.yaml", b"name: mine")
    assert launch("env=ant dry_run=list") == 0
    assert "env=ant is the built-in one. For your own, use env=Ant." in capsys.readouterr().out


def test_a_file_that_builds_on_the_one_it_hides_is_refused(capsys):
    save("env/ant.yaml", b"defaults: [ant, _self_]")
    assert launch("env=ant") == 2
    assert "give yours another name" in capsys.readouterr().err


def test_a_key_that_came_later_can_be_set_on_a_file_that_lacks_it():
    save("env/old.yaml", b"{name: old, kind: gym, id: Ant-v5, kwargs: {}, max_episode_steps: 9}")
    sweep = sweep_of("env=old,gridworld env.wrappers=[ClipAction]")
    assert [run.config.settings.get("env.wrappers") for run in sweep.runs.values()] == [
        ["ClipAction"],
        None,
    ]
    assert sweep.notes == ["env.wrappers applies only to the runs that have such a key."]


def test_a_sites_time_limit_survives_the_stock_launcher():
    save("cluster/site.yaml", b"timeout_min: 720\n")
    stock = "cluster=site hydra/launcher=submitit_slurm"
    for typed, minutes in ("", 720), ("hydra.launcher.timeout_min=60", 60):
        assert Launch.of(sweep_of(f"{stock} {typed}")).site.options["timeout_min"] == minutes


def test_config_dir(capsys):
    text = "defaults: [gym, _self_]\r\nname: swing\r\nid: Pendulum-v1\r\n"
    save("env/swing.yaml", text.encode("utf-16"))
    name = config_of("env=swing").name
    Path("conf").rename("mes réglages")
    assert cli.main(["launch", "--config-dir", "mes réglages", "env=swing", "dry_run=list"]) == 0
    assert name in capsys.readouterr().out


@pytest.fixture
def examples(own_registrations, monkeypatch):  # noqa: F811
    """Copy examples/ into the working folder, and keep this copy of my_lab.py to this test."""
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "my_lab", raising=False)
    monkeypatch.delitem(gymnasium.registry, "Corridor-v0", raising=False)
    yield
    sys.modules.pop("my_lab", None)
    gymnasium.registry.pop("Corridor-v0", None)


def edit_the_example(old, new):
    for file in Path("my_lab.py"), *Path("conf").glob("*/*.yaml"):
        file.write_text(file.read_text().replace(old, new))


def test_the_example_estimator_agent_and_environment_work_in_sweep_workers(examples, capsys):
    line = "-m algo=linear_q env=corridor estimator=softmax,action_candidate kernels=false"
    assert launch(line) == 0
    assert "2 finished" in capsys.readouterr().out
    for folder in find_runs(Path("runs")):
        last = folder.metrics()[-1]
        assert last["eval/value_true"] == pytest.approx(0.9**2)
        assert last["eval/value_estimate"] == pytest.approx(0.9**2, abs=0.01)


def test_an_edited_plugin_is_named_and_its_keys_keep_their_case(examples, capsys):
    line = "algo=bandit estimator=softmax estimator.Temp=0.1 trials=5"
    edit_the_example("temperature", "Temp")
    assert launch(line) == launch(line) == 0
    assert "1 already finished (skipped" in capsys.readouterr().out
    edit_the_example("softmax(-1)", "softmax(0)")
    assert launch(line) == 2
    assert "my_lab.py has changed" in capsys.readouterr().err


def test_a_state_that_could_not_be_loaded_is_not_saved(examples, capsys):
    edit_the_example('{"w": self.w}', '{"w": self.w, "epsilon": np.exp(-1)}')
    assert launch("algo=linear_q env=corridor checkpoint.every_seconds=0") == 1
    assert "the agent's state holds numpy" in capsys.readouterr().err
    (folder,) = find_runs(Path("runs"))
    assert (folder.record()["step"], folder.checkpoint_file.exists()) == (1, False)


def test_an_algo_without_a_length_gets_that_of_the_continuous_agents():
    own = "algo: {name: mine, agent: deep_q}\ndefaults: [{override /estimator: single}]"
    save("algo/mine.yaml", own.encode())
    add_user_folders(None)
    with searching(BUILT_IN):
        config = hydra.compose("launch", ["algo=mine"])
    assert (config.steps, config.eval) == (1_000_000, {"every": 5_000, "episodes": 10})
