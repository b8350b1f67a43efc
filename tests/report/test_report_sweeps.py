"""Swept keys: their figures, their sentences, and the colours of their settings."""

import numpy as np
import pytest
from fake_runs import bandit_run, deep_run, grid_run
from matplotlib.colors import to_rgb
from pytest import approx
from reported import reported, said

from acdq.report.load.arrange import arrange
from acdq.report.load.records import read_runs
from acdq.report.render import palette

NOISE = np.random.default_rng(0).normal(size=1000).tolist()


def sweep(out, algo="ac_td3", k=None, *, score=100.0, bias=0.0, lift=1.5, by_k=0.0, **options):
    """Five seeds, whose noise repeats for no setting."""
    first = len(list(out.iterdir()))
    for seed in range(5):
        noise = NOISE[first + seed]
        late = {"visited_bias": bias + noise, "target_lift": lift * (1 + noise / 100)}
        late |= {"candidate_lift": by_k * (1 + noise / 100), "clip_rate": 0.5}
        settings = {"algo.agent": "actor_critic"} | options.get("settings", {})
        rest = options | {"settings": settings, "late": late, "score": score + noise, "bias": 0.0}
        deep_run(out, algo, "ant", k, seed, **rest)


def drawn(report, name, score):
    rows = report.charts[name].data
    return {row["setting"]: row["value"] for row in rows if row["score"] == f"{score}_last_30pct"}


@pytest.mark.slow
def test_a_k_that_does_nothing_is_said_to(tmp_path):
    for k, by_k in ((1, 0.0), (32, 0.0002), (128, 0.0005)):
        sweep(tmp_path, k=k, by_k=by_k)
    sweep(tmp_path, "td3", lift=0.0)
    report = reported(tmp_path)
    for words in (
        "What K did to AC-TD3, from K=1 to K=128:",
        "K moved the target by next to nothing: on the same networks, K=128 changes it by 0.00",
        "The whole rule's lift over the clipped double target is 1.4",
        "The bias over visited states did not clearly change",
        "The return did not clearly change",
        "No setting is clearly the least biased",
    ):
        assert words in report.printed
    panels = report.charts["k-ant"].figure.axes
    assert [a.get_ylabel() for a in panels] == ["Final return", "Bias over visited states", "Lift"]
    assert list(drawn(report, "k-ant", "candidate_lift").values()) == approx([0, 2e-4, 5e-4], 0.02)
    assert drawn(report, "k-ant", "target_lift")["TD3"] == 0
    assert {"lift-ant", "visited-bias-ant"} < report.charts.keys()
    assert report.csv("lifts")["Target lift"].tolist() == approx([1.5, 1.5, 1.5, 0], 0.02)
    assert "climbing" not in report.printed


def test_a_k_that_matters_is_said_to(tmp_path):
    for k, size, score in ((1, 0, 100.0), (8, 1, 150.0), (64, 2, 80.0)):
        sweep(tmp_path, k=k, by_k=size / 2, bias=10.0 * size - 10, score=score)
    deep_run(tmp_path, k=256, settings={"algo.agent": "actor_critic"})  # an older, lone run
    printed = said(tmp_path)
    for words in (
        "from K=1 to K=64:",
        "K moved the target: on the same networks, K=64 changes it by 0.99",
        "The bias over visited states rose from −",
        "The return fell from ",
        "It is highest in between, at K=8 (1",
        "AC-TD3 K=8 is best",
        "Not judged, with fewer than 5 seeds: AC-TD3 K=256 (1).",
    ):
        assert words in printed
    assert "next to nothing" not in printed


def test_a_tabular_k_sweep_gets_its_figure_and_sentences(tmp_path):
    for k in (1, 2, 4):
        grid_run(tmp_path, "ac_cdq", k=k, bias=2.0 - k)
    grid_run(tmp_path, "q", bias=5.0)
    report = reported(tmp_path)
    for words in (
        "Grid world 3×3: AC-CDQ K=2 is best",
        "The value of the start state fell from 1.36 to −1.64",
        "The bias at the start state fell from 1.00 to −2.00, a change of −3.00 [−3.11, −2.89].",
        "It is highest in between, at K=2",
        "AC-CDQ K=2 is the least biased",
    ):
        assert words in report.printed
    biases = [
        row["value"] for row in report.charts["k-gridworld-3x3"].data if row["score"] == "bias"
    ]
    assert biases == approx([1, 0, -2, 5])


@pytest.mark.parametrize(
    ("algo", "key", "values"),
    [
        ("redq", "estimator.m", [1, 2, 10]),
        ("tqc", "estimator.drop", [0, 2]),
        ("sd3", "estimator.beta", [0.001, 0.1]),
        ("td3", "algo.hidden", [[64, 64], [256, 256]]),
    ],
)
def test_any_swept_key_gets_return_bias_and_lift_drawn_against_it(tmp_path, algo, key, values):
    for place, value in enumerate(values):
        sweep(tmp_path, algo, lift=1.0 - place, settings={key: value})
    report, name = reported(tmp_path), key.partition(".")[2]
    panels = report.charts[f"by-{name}-ant"].figure.axes
    ticks = [str(value).replace(" ", "") for value in values]
    assert [tick.get_text() for tick in panels[2].get_xticklabels()] == ticks
    lifts = drawn(report, f"by-{name}-ant", "target_lift")
    assert list(lifts.values()) == approx([1 - place for place in range(len(values))], 0.02)
    assert f"from {name}={ticks[0]} to {name}={ticks[-1]}:" in report.printed
    # The size of the networks is no part of the rule, so no lift measures it.
    assert ("The target lift fell" in report.printed) == key.startswith("estimator.")


def test_two_estimators_betas_share_no_axis(tmp_path):
    for algo, estimator in (("td3", "convex"), ("sd3", "softmax_double")):
        for beta in (0.1, 0.5):
            deep_run(tmp_path, algo, settings={"estimator.name": estimator, "estimator.beta": beta})
    assert {"by-convex-beta-ant", "by-softmax_double-beta-ant"} < reported(tmp_path).charts.keys()


@pytest.mark.slow
def test_keys_of_the_environment_and_of_the_bandit_are_swept_too(tmp_path):
    for size in (3, 4):
        grid_run(tmp_path, size=size, bias=float(size))
    for kwargs in ({}, {"g": 2.0}):
        deep_run(tmp_path, "td3", settings={"env.kwargs": kwargs})
    for k in (0.1, 0.5):
        bandit_run(tmp_path, "action_candidate", k=k, bias=-k)
    charts = reported(tmp_path).charts
    for name, key, expected in (
        ("by-size-gridworld", "env.size", ["3", "4"]),
        ("by-g-ant-v5", "env.kwargs.g", ["default", "2.0"]),
        ("k-ads", "k", ["0.1", "0.5"]),
    ):
        assert [row[key] for row in charts[name].data][:2] == expected


@pytest.mark.slow
def test_two_swept_keys_get_lines_a_map_and_a_panel_each(tmp_path):
    for row, lr in enumerate((1e-4, 1e-3)):
        for k in (1, 32, 128):
            deep_run(tmp_path, k=k, score=1000.0 * row + k, settings={"algo.lr": lr})
    deep_run(tmp_path, "td3")
    report = reported(tmp_path, draw=["map-*"])
    lines = report.legend("k-ant")
    assert list(lines) == ["AC-TD3 lr=0.0001", "AC-TD3 lr=0.001", "TD3"]
    assert len(set(lines.values())) == 3
    assert list(report.legend("by-lr-ant").items()) == list(report.legend("return-ant").items())
    assert list(report.legend("return-ant")) == ["AC-TD3 K=1", "AC-TD3 K=32", "AC-TD3 K=128", "TD3"]
    panels = report.charts["return-ant"].figure.axes
    assert [(a.get_title(), len(a.lines)) for a in panels] == [("lr=0.0001", 4), ("lr=0.001", 4)]
    cells = report.charts["map-k-lr-ant"].figure.axes[0].collections[0].get_array()
    assert cells.tolist() == [[1, 32, 128], [1001, 1032, 1128]]


def test_a_panels_title_is_true_of_what_it_names(tmp_path):
    for algo, k, clip in (
        ("td3", None, True),
        ("ac_td3", 1, True),
        ("ac_td3", 8, True),
        ("ac_td3", 8, False),
    ):
        deep_run(tmp_path, algo, k=k, settings={"estimator.clip": clip})
    assert len(reported(tmp_path).charts["return-ant"].figure.axes) == 1
    deep_run(tmp_path, k=1, settings={"estimator.clip": False})
    chart = reported(tmp_path).charts["return-ant"]
    assert chart.figure.axes[0].get_title() == "AC-TD3 with clip=false"
    assert "The other algorithms are the same in every panel." in chart.caption


@pytest.mark.parametrize(("true", "bias", "is_climbing"), [(0.1, -30.0, True), (60.0, 0.1, False)])
def test_a_soft_agent_climbs_towards_a_truth_with_entropy(tmp_path, true, bias, is_climbing):
    def figures(step):
        return {"eval/value_estimate": step / 2000, "eval/value_true": true}

    soft = {"values_include_entropy": True}
    sweep(tmp_path, "sac", bias=bias, evaluation=figures, lines=20, facts=soft)
    assert ("still climbing" in said(tmp_path)) == is_climbing


def test_estimates_that_are_still_climbing_are_not_ranked(tmp_path):
    def slow(step):
        return {"eval/value_estimate": -step / 2000, "eval/value_true": -60.0}

    for k in (1, 32):
        sweep(tmp_path, k=k, bias=50.0 + k, evaluation=slow, lines=20)
    printed = said(tmp_path)
    assert "the value estimates of every setting are still climbing" in printed
    assert "least biased" not in printed


@pytest.mark.parametrize("visited", [True, False])
def test_a_soft_agents_bias_is_ranked_over_visited_states_only(tmp_path, visited):
    for algo, bias in ("td3", -5.0), ("ddpg", 9.0), ("droq", 0.1):
        for seed in range(5):
            agent = {"algo.agent": "sac" if algo == "droq" else "actor_critic"}
            late = {"visited_bias": bias} if visited else {}
            deep_run(tmp_path, algo, seed=seed, bias=bias, late=late, settings=agent)
    report = reported(tmp_path)
    assert f"{'DroQ' if visited else 'TD3'} is the least biased" in report.printed
    assert ("This sets aside DroQ." in report.printed) != visited
    assert len(report.csv("comparisons-of-bias-ant")) == (3 if visited else 1)
    names = {"value-ant", "bias-ant", "final-ant", "return-ant", "visited-bias-ant"} & {
        *report.charts
    }
    cautioned = {name for name in names if "entropy" in report.charts[name].caption}
    assert cautioned == {"value-ant", "bias-ant", *["final-ant"] * (not visited)}


@pytest.mark.parametrize(("agent", "is_soft"), [("mine", True), ("sac", False)])
def test_what_a_run_declares_of_entropy_decides_and_not_its_agents_name(tmp_path, agent, is_soft):
    record = {"settings": {"algo.agent": agent}, "facts": {"values_include_entropy": is_soft}}
    for seed in range(5):
        deep_run(tmp_path, "td3", seed=seed, bias=-5.0)
        deep_run(tmp_path, "ddpg", seed=seed, bias=9.0)
        deep_run(tmp_path, "mine", seed=seed, bias=0.1, **record)
    assert f"{'TD3' if is_soft else 'mine'} is the least biased" in said(tmp_path)
    assert ("entropy bonus for mine" in said(tmp_path)) == is_soft


def test_an_agent_declares_the_k_at_which_it_selects_nothing(tmp_path):
    sweep(tmp_path, k=32, by_k=1.0, settings={"algo.agent": "mine"}, facts={"unselected_k": 1})
    assert "from K=1, which can move a value" in said(tmp_path)


def test_keys_that_cross_only_in_part_leave_the_stray_setting_off_the_map(tmp_path):
    for k, lr in ((1, 0.1), (1, 0.2), (2, 0.1), (2, 0.2), (3, 0.3), (4, 0.3)):
        deep_run(tmp_path, k=k, settings={"algo.lr": lr})
    cells = reported(tmp_path).charts["map-k-lr-ant"].figure.axes[0].collections[0].get_array()
    assert cells.shape == (2, 2)


def test_success_and_an_estimators_own_figures_are_drawn(tmp_path):
    deep_run(tmp_path, seed=0, late={"visited_bias": 0.0, "success": 1.0})
    never = {"visited_bias": 0.0}  # the task mentions success only when it happens
    deep_run(tmp_path, seed=1, late=never, evaluation=lambda step: {"estimator/beta": step / 1e4})
    report = reported(tmp_path)
    success = report.csv("scores")[["Success", "Success low", "Success high"]]
    assert success.values.tolist() == [[0.5, 0, 1]]
    assert report.charts["success-ant"].data["seeds"].tolist() == [2, 2]
    assert report.charts["estimator-beta-ant"].data["value"].tolist() == [0.5, 1]


def test_any_logged_figure_is_drawn_and_a_long_one_is_averaged_down(tmp_path):
    def own(step):
        return {"train/mine": step / 5000, "eval/dormant_units": 0.5, "train/word": "x"}

    deep_run(tmp_path, lines=2000, evaluation=own, facts={"left_out_of_return": ["ClipReward"]})
    (tmp_path / "style.yaml").write_text("smoothing: 1")
    report = reported(tmp_path, style=tmp_path / "style.yaml")
    mine = report.charts["train-mine-ant"]
    assert mine.data[["step", "value"]].values.tolist() == [
        [n * 5000, n - 0.5] for n in range(2, 401, 2)
    ]
    assert "averaged down" in mine.caption
    assert set(report.charts["diagnostics-ant"].data["value"]) == {0.5}
    assert "not in the units of the return" in report.printed


def test_a_reward_that_is_only_noise_gets_no_panel_against_k(tmp_path):
    for k in (1, 2):
        grid_run(tmp_path, "ac_cdq", k=k, settings={"env.name": "one_state", "env.arms": 40})
    (axes,) = reported(tmp_path).charts["k-one_state"].figure.axes
    assert axes.get_ylabel().startswith("Bias")


def test_the_untrained_start_does_not_set_the_y_axis(tmp_path):
    def returns(step):
        return {"eval/return": -900.0 if step <= 10_000 else -10 + step / 10_000}

    deep_run(tmp_path, lines=40, evaluation=returns, settings={"algo.warmup": 10_000})
    chart = reported(tmp_path).charts["return-ant"]
    low, high = chart.figure.axes[0].get_ylim()
    assert -9 < low < -8.5 and -6 < high < -5.5
    assert chart.data["value"].min() == -900 and "runs off the axis" in chart.caption


def looks(out, *filters):
    study = arrange(*read_runs(out), filters)
    palette.paint(study.all_methods["deep"])
    methods = [s.method for task in study.tasks["deep"] for s in task.settings]
    return {method.label: (method.colour, method.marker) for method in methods}


def test_a_setting_keeps_its_name_and_look_under_a_filter_and_beside_new_runs(tmp_path):
    for algo, k in (("ac_td3", 32), ("ac_td3", 128), ("td3", None)):
        deep_run(tmp_path, algo, k=k)
    before = looks(tmp_path)
    for k in (1, 64):
        deep_run(tmp_path, k=k)
    for algo in ("sac", "ddpg", "redq", "droq", "tqc", "mine", "yours"):
        deep_run(tmp_path, algo)
    for lr in (1e-4, 1e-3):
        deep_run(tmp_path, "sd3", settings={"algo.lr": lr})
    deep_run(tmp_path, "td3", lines=5)
    after = looks(tmp_path)
    assert before.items() < after.items()
    assert len(set(after.values())) == len(after) == 15
    for selection in ("k=128,none", "algo=yours", "algo.lr=1e-3"):
        assert looks(tmp_path, selection).items() < after.items()


@pytest.mark.parametrize(
    ("algo", "key", "values"),
    [
        ("ac_td3", "k", [1, 8, 32, 128]),
        ("ac_td3", "k", [30, 31, 32]),
        ("redq", "estimator.m", [1, 2, 10]),
    ],
)
def test_ordered_values_get_ever_darker_colours(tmp_path, algo, key, values):
    for value in values:
        deep_run(tmp_path, algo, settings={key: value})
    lights = [np.dot(to_rgb(colour), (0.3, 0.59, 0.11)) for colour, _ in looks(tmp_path).values()]
    assert len(lights) == len(values) and max(np.diff(lights)) < -0.05


def test_the_usual_baselines_differ_clearly_in_colour(tmp_path):
    for algo in ("td3", "sac"):
        deep_run(tmp_path, algo)
    td3, sac = (np.array(to_rgb(colour)) for colour, _ in looks(tmp_path).values())
    assert np.linalg.norm(td3 - sac) > 0.45
