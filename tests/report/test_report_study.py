"""From run folders to settings: filters, labels, panels and DataFrames."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from fake_runs import bandit_presets, bandit_run, deep_run
from launching import config_of

from acdq.errors import AcdqError
from acdq.report.load import labels
from acdq.report.load.arrange import arrange
from acdq.report.load.bandit_sweeps import find_sweeps
from acdq.report.load.dataframes import load_metrics, load_runs
from acdq.report.load.records import read_runs
from acdq.report.load.scores import across_seeds
from acdq.report.load.study import methods_of
from acdq.report.load.task_lookup import tasks_named
from acdq.report.render import figures
from acdq.report.sections.across_tasks import pooled_sections


def study(out):
    return arrange(*read_runs(out))


def labels_in(out):
    return [s.method.label for task in study(out).tasks["deep"] for s in task.settings]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    for env in ("ant", "hopper"):
        for seed in range(3):
            deep_run(out, "ac_td3", env, 32, seed, score=100.0 + seed)
            deep_run(out, "ac_td3", env, "all", seed)
            deep_run(out, "td3", env, None, seed, settings={"algo.hidden": [64, 64]})
    return out


@pytest.mark.parametrize(
    ("filters", "count"),
    [
        ("env=ant", 9),
        ("env=Ant K=32,all seed=0-1", 4),
        ("k=32,none", 12),
        ("algo=AC-TD3 seed=range(1,3)", 8),
        ("seed=0,2-5", 12),
        ("steps=1e4 steps=10_000 algo.gamma=0.990", 18),
        ("algo.hidden=[64,64],[8,8]", 6),
    ],
)
def test_filters(sweep, filters, count):
    assert len(load_runs(sweep, *filters.split())) == count


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ("evn=ant", "unknown filter key 'evn'. Did you mean 'env'?"),
        ("env=walker", "no run has env=walker. Choose env from: ant, hopper."),
        ("algo=td3 k=32", "no run with algo=td3 has k=32. Choose k from: none."),
        ("seed=2-0", "Choose seed from: 0, 1, 2."),
        ("ant", "'ant' is not a filter"),
    ],
)
def test_bad_filters(sweep, filters, message):
    with pytest.raises(AcdqError) as error:
        load_runs(sweep, *filters.split())
    assert message in str(error.value)


def test_frames(sweep):
    runs = load_runs(str(sweep), "env=ant", "k=32").sort_values("seed")
    assert runs["return_last_30pct"].tolist() == [100, 101, 102]
    metrics = load_metrics(sweep, "env=ant", "seed=1")
    assert metrics.groupby("algo.hidden").size().to_dict() == {"[256,256]": 20, "[64,64]": 10}
    evaluated = metrics.dropna(subset="eval/return").query("algo == 'td3'")
    assert evaluated["step"].tolist() == [5000, 10_000]
    assert metrics["step"].dtype == np.int64


def test_frames_own_up_to_unreadable_runs(tmp_path):
    deep_run(tmp_path, seed=0, status="queued")
    deep_run(tmp_path, seed=1).record_file.write_text("{")
    deep_run(tmp_path, seed=2).metrics_file.write_text("[1]\n")
    assert sorted(load_runs(tmp_path)["status"]) == ["finished", "queued", "unreadable"]
    with pytest.warns(UserWarning, match="left out a run") as caught:
        assert load_metrics(tmp_path).empty
    assert len(caught) == 2


def test_labels_name_only_what_varies_within_an_algo(tmp_path):
    deep_run(tmp_path, "sac")
    deep_run(tmp_path, "td3")
    deep_run(tmp_path, "td3", settings={"estimator.name": "single"})
    for k in (128, 32):
        deep_run(tmp_path, "ac_td3", k=k)
    for gamma in (0.9, 0.99):
        deep_run(tmp_path, "ddpg", settings={"algo.gamma": gamma})
    assert labels_in(tmp_path) == [
        *("AC-TD3 K=32", "AC-TD3 K=128", "TD3", "TD3 (single)", "SAC"),
        *("DDPG gamma=0.9", "DDPG gamma=0.99"),
    ]


def test_the_estimator_that_a_label_implies_is_the_algos_default():
    conf = Path(__file__).parents[2] / "conf" / "algo"
    for algo, (_, implied) in labels.ALGOS.items():
        defaults = yaml.safe_load((conf / f"{algo}.yaml").read_text())["defaults"]
        named = [v for d in defaults if isinstance(d, dict) for k, v in d.items() if "estim" in k]
        assert named == [implied], algo


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({}, {"algo.extra": None}),
        ({}, {"eval.episodes": 3}),
        ({}, {"steps": 20_000}),
        ({"algo.x": 1}, {"algo.x": "1"}),
        ({"algo.x": "a" * 50 + "1"}, {"algo.x": "a" * 50 + "2"}),
        ({"algo.x": 1, "estimator.x": 2}, {"algo.x": 2, "estimator.x": 1}),
    ],
)
def test_different_settings_never_share_a_label(tmp_path, one, other):
    deep_run(tmp_path, seed=0, settings=one)
    deep_run(tmp_path, seed=1, settings=other)
    assert len(set(labels_in(tmp_path))) == 2


def test_environments_are_told_apart(tmp_path):
    deep_run(tmp_path, env="ant", lines=20)
    for g in (9.8, 1.6):
        kwargs = {"g": g, "same": 1}
        deep_run(tmp_path, env="gym", settings={"env.id": "Pendulum-v1", "env.kwargs": kwargs})
    assert [(task.title, task.slug) for task in study(tmp_path).tasks["deep"]] == [
        ("Ant-v5", "ant"),
        ("Pendulum-v1 g=1.6 same=1", "pendulum-v1-g-1p6"),
        ("Pendulum-v1 g=9.8 same=1", "pendulum-v1-g-9p8"),
    ]
    assert labels_in(tmp_path) == ["AC-TD3"] * 3  # the steps go with the environment


def test_tasks_go_by_the_shortest_names_that_tell_them_apart(tmp_path):
    arguments = {"env.kwargs": {"task_kwargs": {"time_limit": 1e9}}, "env.max_episode_steps": 1000}
    for task in ("cartpole-swingup", "finger-spin"):
        deep_run(
            tmp_path, env="mine", settings={"env.id": f"shimmy:dm_control/{task}-v0"} | arguments
        )
    deep_run(tmp_path, env="gym", settings={"env.id": "lab:Aim-v0"} | arguments)
    deep_run(tmp_path, env="asterix", settings={"env.id": "MinAtar/Asterix-v0"})
    deep_run(tmp_path, env="atari", settings={"env.id": "ALE/Asterix-v5", "env.game": "Asterix"})
    names = {task.title: task.slug for task in study(tmp_path).all_tasks}
    assert names == {
        "MinAtar/Asterix-v0": "asterix",
        "Asterix": "atari-asterix",
        "Aim-v0 (modified)": "aim-v0",
        "cartpole-swingup": "cartpole-swingup",
        "finger-spin": "finger-spin",
    }
    assert set(load_runs(tmp_path)["task"]) == names.keys()
    assert set(load_metrics(tmp_path, "task=finger-spin")["task"]) == {"finger-spin"}


def test_a_subclass_that_keeps_its_parents_config_goes_by_its_own_name(tmp_path):
    for agent in ("actor_critic", "cautious"):
        deep_run(tmp_path, "td3", settings={"algo.agent": agent})
    assert labels_in(tmp_path) == ["TD3", "cautious"]


def run_of(out, line, **options):
    """Made-up numbers under the settings that a launch gives."""
    config = config_of(line)
    return deep_run(out, config.names["algo"], settings=config.settings, **options)


@pytest.mark.slow
def test_a_changed_task_does_not_go_by_its_bare_id(tmp_path):
    for line in ("env=ant", "env=hopper env.max_episode_steps=50", "env=pusher"):
        run_of(tmp_path, line)
    assert [(task.title, task.slug) for task in study(tmp_path).tasks["deep"]] == [
        ("Ant-v5 without contacts", "ant"),
        ("Hopper-v5 max_episode_steps=50", "hopper"),
        ("Pusher-v5", "pusher"),
    ]


@pytest.mark.slow
def test_the_suites_tasks_go_by_their_own_names(tmp_path):
    for line in ("algo=sac env=dmc env.task=cheetah-run", "algo=dqn env=atari env.game=Pong"):
        run_of(tmp_path, line)
    found = study(tmp_path)
    assert [(t.title, t.slug) for t in found.all_tasks] == [("Pong", "pong"), ("cheetah-run",) * 2]
    assert tasks_named(found, "ALE/Pong-v5") and tasks_named(found, "dm_control/cheetah-run-v0")


@pytest.mark.slow
def test_pushers_own_candidate_noise_makes_no_other_method(tmp_path):
    for line in ("env=ant", "env=pusher", "algo=td3 env=ant", "algo=td3 env=pusher"):
        run_of(tmp_path, line)
    tasks = study(tmp_path).tasks["deep"]
    ours, baseline = methods_of(tasks)
    assert (ours.label, baseline.label) == ("AC-TD3 K=32", "TD3")
    assert ours.values["algo.candidate_noise"] == {"Ant-v5": "0.05", "Pusher-v5": "0.025"}
    with figures.fonts_and_lines():
        assert [section.title for section in pooled_sections(tasks)] == ["Across 2 environments"]

    run_of(tmp_path, "env=pusher algo.candidate_noise=0.05")
    noises = [label.rpartition("=")[2] for label in labels_in(tmp_path) if label != "TD3"]
    assert noises == ["0.05", "0.025", "0.05"]


@pytest.mark.parametrize("algo", ["redq", "droq", "tqc", "sd3"])
@pytest.mark.slow
def test_a_rival_is_one_method_although_its_defaults_follow_the_task(tmp_path, algo):
    for env in ("hopper", "reacher"):
        run_of(tmp_path, f"algo={algo} env={env}")
    assert [method.label.lower() for method in methods_of(study(tmp_path).tasks["deep"])] == [algo]


def test_a_default_that_run_json_omits_is_read_from_the_config(tmp_path):
    deep_run(tmp_path, "td3").write_config({"algo": {"utd": 1}})
    deep_run(tmp_path, "td3", settings={"algo.utd": 5})
    assert labels_in(tmp_path) == ["TD3 utd=1", "TD3 utd=5"]


def test_an_ignored_key_makes_no_second_setting(tmp_path):
    factory = {"algo.network": "lab:net"}
    deep_run(tmp_path, "td3", settings=factory, ignored=["algo.hidden"])
    for seed in (0, 1):
        narrow = factory | {"algo.hidden": [8]}
        deep_run(tmp_path, "td3", seed=seed, settings=narrow, ignored=["algo.hidden"])
    deep_run(tmp_path, "td3", settings={"algo.network": None})
    found = study(tmp_path)
    assert {s.label: len(s.scored) for s in found.tasks["deep"][0].settings} == {
        "TD3 network=lab:net": 2,
        "TD3 network=none": 1,
    }
    assert found.left_out[0].reason.endswith("since both ignore algo.hidden")


def test_a_searchs_long_numbers_are_shortened(tmp_path):
    for lr in (0.00010989388423533011, 0.00025):
        deep_run(tmp_path, "td3", settings={"algo.lr": lr})
    assert labels_in(tmp_path) == ["TD3 lr=0.00010989", "TD3 lr=0.00025"]


def test_only_the_odd_one_out_is_labelled_with_its_length(tmp_path):
    for seed in range(2):
        deep_run(tmp_path, k=32, seed=seed, lines=20)
    deep_run(tmp_path, k=32)
    assert labels_in(tmp_path) == ["AC-TD3 K=32", "AC-TD3 K=32 steps=10k"]


def test_only_whole_finished_runs_are_scored(tmp_path):
    good = deep_run(tmp_path, seed=0, score=5.0)
    shutil.copytree(good.path, tmp_path / "z-copy")
    deep_run(tmp_path, seed=1, status="failed", error="NaN at step 3")
    with deep_run(tmp_path, seed=2, status="running").metrics_file.open("a") as file:
        file.write('{"step": 60')
    deep_run(tmp_path, seed=3, format=2)
    deep_run(tmp_path, seed=4, summary={})
    deep_run(tmp_path, seed=5, family="other")
    deep_run(tmp_path, seed=6).metrics_file.unlink()
    deep_run(tmp_path, seed=7).metrics_file.write_text('{"step": 10000, "eval/return": "x"}\n')
    deep_run(tmp_path, seed=8).record_file.unlink()

    found = study(tmp_path)
    (setting,) = found.tasks["deep"][0].settings
    assert setting.scores("return_last_30pct").tolist() == [5]
    assert (len(setting.scored), sum(bool(run.curves) for run in setting.left_out)) == (1, 1)
    why = {each.run[-1]: f"{each.status}: {each.reason}" for each in found.left_out}
    expected = {
        "y": f"duplicate: the same settings and seed as {good.name}",
        "1": "failed: NaN at step 3",
        "2": "running: at step 5,000 of 10,000",
        "3": "Upgrade acdq",
        "4": "no return_last_30pct",
        "5": "family",
        "6": "ends at step 0 of 10000",
        "7": "eval/return is not always a number",
        "8": "run.json",
    }
    assert why.keys() == expected.keys()
    for run, words in expected.items():
        assert words in why[run]


def test_seeds_are_aligned_without_inventing_their_ends():
    seeds, window = across_seeds([np.array([[1.0, 3], [10, 30]]), np.array([[2.0, 3], [5, 7]])])
    np.testing.assert_array_equal(seeds.to_numpy(), [[10, np.nan], [20, 5], [30, 7]])
    assert window == 1


def panels_of(out, points):
    for point in points:
        bandit_run(out, "single", *point)
    return [(panel.name, len(panel.tasks)) for panel in find_sweeps(study(out).tasks["bandit"])]


def test_the_five_bandit_sweeps_are_found_in_one_folder(tmp_path):
    assert sorted(panels_of(tmp_path, bandit_presets())) == [
        ("bandit-by-ads-10k-visitors-per-ad-max-rate-0p05", 10),
        ("bandit-by-ads-30k-visitors-max-rate-0p05", 10),
        ("bandit-by-max_rate-30-ads-300k-visitors", 8),
        ("bandit-by-max_rate-30-ads-30k-visitors", 8),
        ("bandit-by-visitors-30-ads-max-rate-0p05", 10),
    ]


def test_a_pair_and_a_lone_bandit_setting_get_panels(tmp_path):
    assert panels_of(tmp_path, [(10, 5000, 0.05), (20, 5000, 0.05), (7, 700, 0.5)]) == [
        ("bandit-by-visitors-7-ads-max-rate-0p5", 1),
        ("bandit-by-ads-5k-visitors-max-rate-0p05", 2),
    ]
