"""Inputs on which a report could easily state something false, and what it must say instead."""

import os
import subprocess
import sys

import numpy as np
import pytest
from fake_runs import bandit_run, deep_run, grid_run
from pytest import approx
from reported import findings, reported, said

from acdq.report.load.arrange import arrange
from acdq.report.load.dataframes import load_metrics, load_runs
from acdq.report.load.records import read_runs
from acdq.report.load.task_lookup import tasks_named
from acdq.report.render.key_axis import KeyAxis
from acdq.report.sections import run_lists

NOISE = np.random.default_rng(0).normal(size=40).tolist()
NO_TRUE_VALUE = {
    "kind": "no_true_value",
    "text": "the task can't go on past its time limit",
    "figures": ["eval/value_true", "eval/bias", "eval/visited_bias"],
}


def seeds_of(out, algo, seeds=range(5), *, score=100.0, bias=1.0, late=None, **options):
    """Write runs whose values have settled at 100, with a little noise in their scores."""
    for seed in seeds:
        noise = NOISE[(seed + int(score)) % 40] / 10
        deep_run(
            out,
            algo,
            seed=seed,
            score=score + noise,
            bias=bias + noise,
            late={"visited_bias": bias + noise} | (late or {}),
            evaluation=lambda step: {"eval/value_estimate": 100.0, "eval/value_true": 100.0},
            **options,
        )


def seeds_by_label(out, at=None):
    study = arrange(*read_runs(out), at=at)
    return {setting.label: len(setting.scored) for setting in study.settings}


def test_a_key_that_one_setting_ignores_and_another_uses_tells_them_apart(tmp_path):
    seeds_of(tmp_path, "td3", settings={"algo.replay_size": 20}, ignored=[])
    roomy = {"algo.replay_size": 1_000_000}
    seeds_of(tmp_path, "td3", score=700, settings=roomy, ignored=["algo.replay_size"])
    assert seeds_by_label(tmp_path) == {"TD3 replay_size=20": 5, "TD3 replay_size=1M": 5}
    assert "from replay_size=20 to replay_size=1M" in said(tmp_path)


def test_a_run_without_a_list_of_ignored_keys_joins_only_identical_settings(tmp_path):
    for seed, size, ignored in ((0, 50_000, True), (1, 50_000, False), (2, 60_000, False)):
        record = {"ignored": ["algo.replay_size"]} if ignored else {}
        deep_run(tmp_path, "td3", seed=seed, settings={"algo.replay_size": size}, **record)
    assert seeds_by_label(tmp_path) == {"TD3 replay_size=50k": 2, "TD3 replay_size=60k": 1}


def test_a_value_that_makes_another_key_idle_stays_in_its_sweep(tmp_path):
    for noise in (0, 0.5, 1):
        settings = {"algo.smoothing_noise": noise, "algo.smoothing_clip": 0.5}
        deep_run(
            tmp_path, "td3", settings=settings, ignored=[] if noise else ["algo.smoothing_clip"]
        )
    assert "from smoothing_noise=0 to smoothing_noise=1:" in said(tmp_path)


def test_at_a_step_a_shorter_run_vouches_for_no_longer_one(tmp_path):
    for seed, lines, size in ((0, 10, 10_000), (1, 40, 10_000), (2, 20, 30_000), (3, 40, 30_000)):
        ignored = ["algo.replay_size"] if size >= 1000 * lines else []
        settings = {"algo.replay_size": size}
        deep_run(tmp_path, "td3", seed=seed, lines=lines, settings=settings, ignored=ignored)
    expected = {"TD3 replay_size=10k": 1, "TD3 replay_size=30k": 2}
    assert seeds_by_label(tmp_path, at=20_000) == expected


def test_at_a_step_runs_whose_schedule_follows_their_length_stay_apart(tmp_path):
    for lines in (20, 40):
        deep_run(tmp_path, "td3", lines=lines, cannot_grow="it reads `progress`")
    expected = {"TD3 planned_steps=20k": 1, "TD3 planned_steps=40k": 1}
    assert seeds_by_label(tmp_path, at=10_000) == expected


def test_a_changed_file_is_named_in_the_verdict(tmp_path):
    seeds_of(tmp_path, "td3", user_files={"lab.py": "a", "rewards.py": "a"})
    seeds_of(tmp_path, "ddpg", score=200, user_files={"lab.py": "a", "rewards.py": "b"})
    verdict = findings(tmp_path).verdict[0]
    assert "DDPG is best" in verdict and "rewards.py changed between these runs" in verdict
    assert "lab.py" not in verdict and "rewards.py" not in said(tmp_path, "algo=td3")


@pytest.mark.parametrize(
    ("wrappers", "second", "in_verdict", "versions"),
    [
        (["rewards.Shaped"], {"acdq": "0.2.0", "code": "b"}, True, 1),
        (["rewards.Shaped"], {"acdq": "0.1.0", "code": "b"}, False, 2),
        (["ClipAction"], {"acdq": "0.2.0", "code": "b"}, False, 2),
    ],
)
def test_older_runs_show_a_changed_module_by_their_digest_of_the_code(
    tmp_path, wrappers, second, in_verdict, versions
):
    for seed, made_by in enumerate(({"acdq": "0.2.0", "code": "a"}, second)):
        deep_run(tmp_path, seed=seed, settings={"env.wrappers": wrappers}, versions=made_by)
    assert ("rewards.py changed" in findings(tmp_path).verdict[0]) == in_verdict
    assert ("a change in rewards.py would not show" in said(tmp_path)) == ("0.1.0" in str(second))
    notes = run_lists.version_notes(arrange(*read_runs(tmp_path)))
    assert notes == ([] if versions == 1 else ["The scored runs come from 2 versions of acdq."])


def test_a_plugin_beside_stock_runs_is_no_change_of_code(tmp_path):
    deep_run(tmp_path, "td3", versions={"code": "a"})
    deep_run(tmp_path, "mine", versions={"code": "b"}).write_config({"algo": {"plugin": "lab"}})
    assert "changed" not in said(tmp_path)
    assert run_lists.version_notes(arrange(*read_runs(tmp_path))) == []


def test_failures_are_counted_in_each_sentence_that_names_a_winner(tmp_path):
    for env in ("ant", "hopper"):
        seeds_of(tmp_path, "td3", range(10), bias=9, env=env)
        seeds_of(tmp_path, "ddpg", score=200, env=env)
    error = "train/critic_loss became inf at step 9"  # as a release wrote it, with no kind
    seeds_of(tmp_path, "ddpg", range(5, 10), status="failed", error=error)
    seeds_of(tmp_path, "td3", [10], status="failed", failure="out_of_memory", error="x")
    report = reported(tmp_path)
    failed = "however, 1 of {} runs of TD3 ran out of memory and 5 of {} runs of DDPG diverged."
    for claim, counts in (
        ("Across 2 environments: DDPG is best: it beats TD3", (21, 15)),
        ("Ant-v5: DDPG is best: it beats TD3", (11, 10)),
        ("nearer than that of TD3", (11, 10)),
    ):
        assert f"{claim} (p < 0.05); {failed.format(*counts)}" in report.printed
    assert report.csv("scores")["Failed"].tolist() == [1, 5, 0, 0]
    kinds = load_runs(tmp_path, "status=failed")["failure"]
    assert kinds.value_counts().to_dict() == {"diverged": 5, "out_of_memory": 1}


def test_the_bandits_verdict_counts_failures_too(tmp_path):
    for estimator in ("single", "double"):
        bandit_run(tmp_path, estimator)
    bandit_run(tmp_path, "double", seed=1, status="failed", failure="killed")
    assert "Double in 1; however, 1 of 2 runs of Double got killed." in reported(tmp_path).printed


@pytest.mark.parametrize("withheld", [False, True])
def test_a_spoiled_bias_is_neither_ranked_nor_shown(tmp_path, withheld):
    seeds_of(tmp_path, "td3", bias=9)
    seeds_of(tmp_path, "ddpg", bias=5)
    seeds_of(tmp_path, "sd3", range(5), bias=0)
    seeds_of(tmp_path, "sd3", [5], bias=0, warnings=[NO_TRUE_VALUE])
    for run in read_runs(tmp_path)[0] if withheld else ():
        if run.warnings:
            run.folder.write_record(run.folder.record() | {"summary": {"return_last_30pct": 100}})
    report = reported(tmp_path)
    for words in (
        "DDPG is the least biased",
        "The bias over visited states of SD3 is not ranked",
        "Warning from 1 run of SD3: the task can't go on past its time limit.",
    ):
        assert words in report.printed
    assert report.csv("scores")["Visited bias"].isna().tolist() == [False, False, True]
    assert "SD3" not in report.csv("comparisons-of-bias-ant").to_csv()
    assert list(report.legend("bias-ant")) == ["TD3", "DDPG"]
    assert "withheld, for SD3" in report.charts["bias-ant"].caption
    row = load_runs(tmp_path, "seed=5").iloc[0]
    assert row["warnings"] == "no_true_value: the task can't go on past its time limit"
    assert row["spoiled"] == "eval/bias,eval/value_true,eval/visited_bias"
    with pytest.warns(UserWarning, match="eval/visited_bias can't be trusted"):
        load_metrics(tmp_path, "seed=5")


def test_a_released_note_that_both_biases_are_off_leaves_no_bias_in_the_report(tmp_path):
    note = "the task ends at its limit, so eval/value_true is cut short and both biases are off"
    for k in (1, 32):
        seeds_of(tmp_path, "ac_td3", k=k, bias=k, notes=[note])
    report = reported(tmp_path)
    assert "is not ranked" in report.printed and "least biased" not in report.printed
    assert "The bias over visited states rose" not in report.printed
    assert [axes.get_ylabel() for axes in report.charts["k-ant"].figure.axes] == ["Final return"]


@pytest.mark.parametrize("write", [deep_run, grid_run, bandit_run])
def test_runs_with_every_figure_spoiled_still_get_a_report(tmp_path, write):
    metrics = ["eval/return", "eval/reward", "eval/bias", "eval/value_estimate", "eval/value_true"]
    warning = {"kind": "wrong", "text": "all is lost", "figures": metrics}
    algo = {deep_run: "ac_td3", grid_run: "ac_cdq", bandit_run: "action_candidate"}[write]
    for k in (1, 2):
        write(tmp_path, algo, k=k, warnings=[warning])
    printed = reported(tmp_path).printed
    assert "is not ranked" in printed and "all is lost" in printed and "is best" not in printed


@pytest.mark.parametrize("count", [10, 20])
def test_ends_change_and_leader_come_from_the_same_seeds(tmp_path, count):
    for seed, luck in enumerate(np.linspace(-600, 600, count)):
        deep_run(tmp_path, k=32, seed=seed, score=3000 + luck)
        if seed < 5:
            deep_run(tmp_path, k=128, seed=seed, score=3150 + luck + seed - 2)
    start = 3000 + np.linspace(-600, 600, count)[:5].mean()
    text = said(tmp_path)
    assert text.startswith("AC-TD3 K=128 is best")
    ends = f"from {start:.1f} to {start + 150:.1f}, a change of 150.0"
    assert f"On the 5 seeds that both have, the return rose {ends}" in text
    (row,) = findings(tmp_path).tables[0].rows
    assert row[-3:] == approx([start + 150, start, 5])


@pytest.mark.parametrize("key", ["algo.smoothing_noise", "algo.lr", "algo.tau"])
def test_nothing_is_said_of_the_target_where_no_lift_measures_the_key(tmp_path, key):
    for value, lift in ((0.01, 0.0), (2, 0.3)):
        seeds_of(tmp_path, "td3", settings={key: value}, late={"target_lift": lift})
    assert "The return did not" in said(tmp_path) and "target" not in said(tmp_path)


def test_a_lift_is_given_as_the_change_of_value_that_it_can_cause(tmp_path):
    seeds_of(tmp_path, "ac_td3", k=32, late={"candidate_lift": 0.079, "target_lift": 1.8})
    assert "K moved the target: " in said(tmp_path)
    assert "can move a value by 7.90 (7.9% of the start state's)" in said(tmp_path)
    seeds_of(tmp_path, "ac_td3", k=64, late={"candidate_lift": 0.08, "target_lift": 1.8})
    assert "From one of these K to another, it moved by next to nothing." in said(tmp_path)
    for beta, lift in ((0.5, 1.8), (0.6, 1.805)):
        seeds_of(tmp_path, "sd3", settings={"estimator.beta": beta}, late={"target_lift": lift})
    assert "by 0.500 (0.5% of the start state's), which is next to nothing" in said(tmp_path)


@pytest.mark.parametrize(("lift", "record"), [(0.0, {"warnings": []}), (1e-5, {})])
def test_lifts_between_a_network_and_its_copy_say_nothing_of_k(tmp_path, lift, record):
    settings = {"algo.functions": "online_and_snapshots", "algo.agent": "deep_q"}
    for k in (1, 2):
        late = {"candidate_lift": lift, "target_lift": lift}
        seeds_of(tmp_path, "ddqn", k=k, settings=settings, late=late, ignored=[], **record)
    assert "These runs don't show what K did to the target" in said(tmp_path)


def test_a_published_curve_is_neither_smoothed_nor_cut_off(tmp_path):
    deep_run(tmp_path / "runs", lines=40, score=2800.0)
    rows = ["task,name,step,return,spread", "ant,X,0,-9000,1", "ant,X,5,2800,9", "ant,X,9,2800,2"]
    (tmp_path / "paper.csv").write_text("\n".join(rows))
    (tmp_path / "style.yaml").write_text("smoothing: 5")
    options = {"style": tmp_path / "style.yaml", "reference": tmp_path / "paper.csv"}
    chart = reported(tmp_path / "runs", **options).charts["return-ant"]
    drawn = chart.data.query("source == 'published'")
    assert drawn[["value", "high"]].values.tolist() == [[-9000, -8999], [2800, 2809], [2800, 2802]]
    assert chart.figure.axes[0].get_ylim()[0] < -9000


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("Breakout", "MinAtar/Breakout-v0"),
        ("MinAtar/Breakout-v1", "MinAtar/Breakout-v0"),
        ("ALE/Breakout-v5", None),
        ("Breakout-v4", None),
        ("ALE/Pong-v5", "Pong"),
        ("cheetah_run", "cheetah-run"),
        ("Hopper-v4", "Hopper-v4"),
        ("phys2d/Pendulum-v0", None),
        ("Pendulum-v0", "Pendulum-v1 g=none"),
        ("Pendulum-v1 g=1.6", "Pendulum-v1 g=1.6"),
        ("Reacher-v5", None),
        ("gridworld", None),
        ("gridworld-4x4", "Grid world 4×4"),
    ],
)
def test_a_published_curve_is_drawn_on_its_own_task_only(tmp_path, name, title):
    deep_run(tmp_path, env="breakout", settings={"env.id": "MinAtar/Breakout-v0"})
    deep_run(tmp_path, env="reacher", settings={"env.max_episode_steps": 10})
    deep_run(tmp_path, env="hopper")
    deep_run(tmp_path, env="atari", settings={"env.id": "ALE/Pong-v5", "env.game": "Pong"})
    deep_run(tmp_path, env="dmc", settings={"env.task": "cheetah-run"})
    deep_run(tmp_path, env="gym", settings={"env.id": "Hopper-v4"})
    for g in (None, 1.6):
        deep_run(tmp_path, env="gym", settings={"env.id": "Pendulum-v1", "env.kwargs": {"g": g}})
    for size in (3, 4):
        grid_run(tmp_path, size=size)
    found = tasks_named(arrange(*read_runs(tmp_path)), name)
    assert [task.title for task in found] == ([title] if title else [])


def test_the_papers_table_stands_beside_no_changed_task(tmp_path):
    deep_run(tmp_path, env="hopper", settings={"env.max_episode_steps": 10})
    deep_run(tmp_path, env="reacher")
    assert reported(tmp_path).csv("table-1").columns[2::2].tolist() == ["Reacher-v5"]


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([0, 0.5, 1, 2], "linear"),
        ([10, 20, 50], "linear"),
        ([1e-5, 1e-4, 1e-2], "log"),
        ([0, 1e-4, 1e-2], "symlog"),
    ],
)
def test_numbers_are_drawn_at_their_values(tmp_path, values, scale):
    for value in values:
        deep_run(tmp_path, "td3", score=100.0 * value, settings={"algo.x": value})
    axes = reported(tmp_path).charts["by-x-ant"].figure.axes[0]
    assert (axes.get_xscale(), axes.get_xticks().tolist()) == (scale, values)
    assert axes.lines[-1].get_xydata().tolist() == [[value, 100.0 * value] for value in values]


def test_a_word_lies_beyond_the_numbers_and_off_their_line():
    scale = KeyAxis([1, 2, 4, "all"])
    assert scale.x("all") > scale.x(4) == 4 and not scale.joins("all")
    assert [KeyAxis(["a", "b"]).x(word) for word in "ab"] == [0, 1]


def test_the_bandits_bars_stand_at_their_values(tmp_path):
    for ads in (10, 20, 50):
        bandit_run(tmp_path, "single", ads=ads)
    (chart,) = reported(tmp_path).charts.values()
    assert [bar.get_center()[0] for bar in chart.figure.axes[0].patches] == approx([10, 20, 50])


@pytest.mark.slow
def test_a_report_is_whole_under_an_ascii_locale(tmp_path):
    out = tmp_path / "résumé"
    grid_run(out, bias=-2.0, notes=["γ is near 1"], settings={"algo.name": "méthode"})
    (tmp_path / "style.yaml").write_bytes("figures: []\nnames: {méthode: Méthode}".encode())
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    words = ["report", str(out), "algo=méthode", "--style", "style.yaml"]
    code = "import sys, acdq.cli; sys.exit(acdq.cli.main())"
    printed = subprocess.check_output(
        [sys.executable, "-c", code, *words], env=os.environ | ascii_only
    ).decode()
    for words in ("Grid world 3x3", "-1.64 +/- 0.04", "Methode", "gamma is", f"{out}/report/"):
        assert words in printed
    page = (out / "report/index.html").read_bytes().decode()
    assert "<h1>résumé</h1>" in page and "Méthode" in page and "± 0.04" in page
    assert "Méthode" in (out / "report/grid.csv").read_bytes().decode()
