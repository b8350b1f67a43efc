"""The results table and the figures across tasks, against direct computations."""

import shutil
import subprocess

import numpy as np
import pytest
import scipy.stats
from fake_runs import deep_run, grid_run
from pages import visible_text
from pytest import approx
from reported import reported

from acdq.errors import AcdqError
from acdq.runs.series import store_series

SCALES = {"ant": (-70.288, 3942), "hopper": (18.791, 3226), "walker2d": (2.791, 3946)}
LEVELS = {"td3": (2000, 3000, 1000), "sac": (3000, 3010, 500), "ddpg": (500, 900, 2000)}
NOISE = np.random.default_rng(0).normal(0, 100, (3, 3, 5))
RETURNS = np.array(list(LEVELS.values()))[:, :, None] + NOISE  # by algorithm, task and seed
BIASES = np.array([-20.0, 2, 50])[:, None, None] + NOISE / 100
LOW, HIGH = np.array(list(SCALES.values())).T[:, :, None]
NORMALISED = (RETURNS - LOW) / (HIGH - LOW)
LABELS = ["TD3", "SAC", "DDPG"]
DIVERGED = {"status": "failed", "failure": "diverged"}


def run(out, algo, env, seed=0, score=1.0, bias=1.0, k=None, **options):
    """Write a run whose figures grow in a straight line, to `score` and `bias` at step 10,000."""

    def evaluation(step):
        figures = {"return": score, "visited_bias": bias, "visited_bias_normalised": bias / 100}
        return {f"eval/{name}": value * step / 10_000 for name, value in figures.items()}

    late = {"visited_bias": bias}
    return deep_run(
        out, algo, env, k, seed, score=score, late=late, evaluation=evaluation, **options
    )


def write_sweep(out):
    for (a, t, seed), score in np.ndenumerate(RETURNS):
        run(out, list(LEVELS)[a], list(SCALES)[t], seed, float(score), float(BIASES[a, t, seed]))


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs")
    write_sweep(out)
    return reported(out)


def with_file(report, tmp_path, option, text, *filters):
    (tmp_path / "file.csv").write_text(text)
    return reported(report.out, *filters, to=tmp_path / "to", **{option: tmp_path / "file.csv"})


def part(table, suffix):
    return table[[label + suffix for label in LABELS]].to_numpy().T


def test_a_cell_is_the_mean_and_its_standard_deviation_and_the_last_row_is_normalised(report):
    table = report.csv("results")
    assert table["Task"].tolist() == ["Ant-v5", "Hopper-v5", "Walker2d-v5", "Normalised mean"]
    assert part(table[:3], "") == approx(RETURNS.mean(2))
    assert part(table[:3], " ±") == approx(RETURNS.std(2, ddof=1))
    assert part(table, "")[:, 3] == approx(NORMALISED.mean((1, 2)))
    assert "SimbaV2" in (report.page.parent / "results.tex").read_text()


def test_bold_marks_the_best_and_those_that_it_does_not_clearly_beat(report):
    expected = [
        [scipy.stats.ttest_rel(own, task[task.mean(1).argmax()]).pvalue for own in task]
        for task in RETURNS.transpose(1, 0, 2)
    ]
    best = part(report.csv("results")[:3], " best").T
    assert best.tolist() == (~(np.array(expected) < 0.05)).tolist() and best.sum() == 4
    rows = (report.page.parent / "results.tex").read_text().splitlines()[5:8]
    assert [[r"\textbf" in cell for cell in row.split("&")[1:]] for row in rows] == best.tolist()
    assert not part(
        reported(report.out, "seed=0-3", to=report.out / "few").csv("results"), " best"
    ).any()


def test_the_table_of_bias_favours_zero_and_ends_with_the_normalised_form(report):
    table = report.csv("results-bias")
    assert part(table, "") == approx(np.c_[BIASES.mean(2), BIASES.mean((1, 2)) / 100])
    assert part(table, " best").T.tolist() == [[False, True, False]] * 4


def test_a_style_chooses_the_spread(report, tmp_path):
    errors = scipy.stats.sem(RETURNS, axis=2)
    table = with_file(report, tmp_path, "style", "spread: SEM").csv("results")
    assert part(table[:3], " ±") == approx(errors)
    table = with_file(report, tmp_path, "style", "spread: interval").csv("results")
    assert part(table[:3], " high") == approx(
        RETURNS.mean(2) + scipy.stats.t.ppf(0.975, 4) * errors
    )


@pytest.mark.parametrize(("name", "scores"), [("return", NORMALISED), ("bias", BIASES / 100)])
def test_a_pooled_curve_is_the_interquartile_mean_over_tasks_and_seeds(report, name, scores):
    data = report.charts[f"pooled-{name}"].data
    curves = data.pivot(index="setting", columns="step", values="value").loc[LABELS]
    halfway = (RETURNS / 2 - LOW) / (HIGH - LOW) if name == "return" else scores / 2
    for step, expected in (5000, halfway), (10_000, scores):
        assert curves[step].tolist() == approx(
            scipy.stats.trim_mean(expected.reshape(3, -1), 0.25, 1)
        )
    assert (data["low"] < data["value"]).all() and (data["value"] < data["high"]).all()


def test_the_profile_is_the_share_of_runs_above_each_threshold(report):
    for label, scores in zip(LABELS, NORMALISED, strict=True):
        data = report.charts["pooled-profile"].data.query(f"setting == {label!r}")
        assert data["value"].tolist() == approx(
            [(scores > tau).mean() for tau in data["threshold"]]
        )
        assert data["low"].min() >= 0 and data["high"].max() <= 1


def test_a_scale_file_completes_the_known_scales_and_only_then_moves_the_verdict(report, tmp_path):
    low, high = RETURNS.min((0, 2))[:, None], RETURNS.max((0, 2))[:, None]
    assert report.csv("pooled")["Mean"].tolist() == approx(
        ((RETURNS - low) / (high - low)).mean((1, 2))
    )
    assert "worst run is 0" in report.charts["pooled"].caption
    scaled = with_file(report, tmp_path, "scale", "Game;Min;Max\nant;-0,5;1.000,5\nPong;0;1")
    expected = NORMALISED.copy()
    expected[:, 0] = (RETURNS[:, 0] + 0.5) / 1001
    assert scaled.csv("pooled")["Mean"].tolist() == approx(expected.mean((1, 2)))
    assert part(scaled.csv("results"), "")[:, 3] == approx(expected.mean((1, 2)))
    assert "the low in file.csv is 0" in scaled.charts["pooled-return"].caption
    assert "has scales for Pong, on which there are no runs" in scaled.printed


def test_the_page_says_where_its_two_scales_rank_the_settings_differently(tmp_path):
    """TD3 leads by 10 on two tasks and trails by 1,000 on the third."""
    for env, lead in zip(SCALES, (10, 10, -1000), strict=True):
        run(tmp_path, "td3", env, score=2000.0 + lead)
        run(tmp_path, "sac", env, score=2000.0)
    assert "the scale. TD3 is ahead of SAC here" in visible_text(reported(tmp_path).page)
    assert "depends on the scale" not in reported(tmp_path, "env=ant,hopper").printed
    (tmp_path / "scale.csv").write_text("task,low,high\nant,0,4000")
    assert "depends on the scale" not in reported(tmp_path, scale=tmp_path / "scale.csv").printed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("task,low\nant,1", "no column named high"),
        ("task,low,high\nant,5,5", "line 2: the high must be above the low"),
        ("task,low,high\nant,0,", "the high must be a number"),
        ("task,low,high\nant,0,1\nant,0,2", "line 3: each task must have one scale"),
        ("task,low,high\nant,0,1\nAnt-v4,0,2", "2 different scales for Ant-v5"),
        ("task,low,high\nPong,0,1", "as it is here: Ant-v5"),
    ],
)
def test_a_bad_scale_is_refused(tmp_path, text, message):
    run(tmp_path / "runs", "td3", "ant")
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(AcdqError, match=message):
        reported(tmp_path / "runs", scale=tmp_path / "a.csv")


def test_a_declared_range_is_a_fixed_scale_and_a_task_without_one_is_named(tmp_path):
    for task, score in ("cheetah-run", 200.0), ("walker-walk", 600.0):
        settings = {"env.id": f"dm_control/{task}-v0", "env.task": task}
        run(
            tmp_path,
            "sac",
            "dmc",
            score=score,
            settings=settings,
            facts={"return_range": [0, 1000]},
        )
    table = reported(tmp_path).csv("results").set_index("Task")["SAC"]
    assert table.to_dict() == approx(
        {"cheetah-run": 200, "walker-walk": 600, "Normalised mean": 0.4}
    )
    run(tmp_path, "sac", "ant", settings={"env.max_episode_steps": 10})
    caption = reported(tmp_path).charts["pooled-return"].caption
    assert "worst run is 0 and its best 1 (`--scale` can fix that of Ant-v5 max_" in caption


def test_published_results_count_where_they_reach_the_runs_length(report, tmp_path):
    rows = ["task,name,seed,step,return"]
    for task in SCALES:
        points = (5000, 100), (8000, 1000), (10_000, 2000), (20_000, 9999)
        rows += [f"{task},PPO,{seed},{x},{y + seed}" for seed in (0, 2) for x, y in points]
    published = with_file(report, tmp_path, "reference", "\n".join([*rows, "ant,A2C,0,9000,5"]))
    table = published.csv("results")
    assert table["PPO (published)"].tolist() == approx(
        [1501] * 3 + [np.mean((1501 - LOW) / (HIGH - LOW))]
    )
    assert "A2C (published)" not in table and not table["PPO (published) best"].any()
    assert list(published.legend("return-all")) == [*LABELS, "PPO (published)", "A2C (published)"]
    for name in ("pooled-return", "pooled-profile"):
        assert list(published.legend(name)) == [*LABELS, "PPO (published)"]
    last = published.charts["pooled-return"].data.iloc[-1]
    assert last["value"] == approx(
        scipy.stats.trim_mean(((9999 + np.array([0, 2]) - LOW) / (HIGH - LOW)).ravel(), 0.25)
    )


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    out = tmp_path_factory.mktemp("troubled")
    write_sweep(out)
    run(out, "sac", "ant", 5, **DIVERGED)
    run(out, "td3", "hopper", 5, status="running")
    run(out, "a&b_c", "ant", score=9000.0)
    run(out, "a&b_c", "hopper", **DIVERGED)
    return reported(out)


def test_pooling_hides_no_failed_or_missing_run(troubled):
    latex = (troubled.page.parent / "results.tex").read_text()
    marked = [
        [cell.count("dagger") for cell in row.split(" & ")[1:]] for row in latex.splitlines()[5:-2]
    ]
    assert marked == [[0, 1, 0, 1], [1, 0, 0, 1], [0, 0, 0, 0], [], [1, 1, 0, 0]]
    assert troubled.csv("results")["SAC left out"].tolist() == [1, 0, 0, 1]
    names = ("return-all", "visited-bias-all", "pooled-return", "pooled-bias", "pooled-profile")
    for text in (latex, *(troubled.charts[name].caption for name in names)):
        assert "On Ant-v5, 1 of 6 runs of SAC diverged." in text
        assert "without a final score" in text or "unfinished runs" in text
    assert "which leaves out a&b_c." in troubled.charts["pooled-return"].caption


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_tables_compile(troubled, tmp_path):
    inputs = "".join(rf"\input{{{path}}}\par" for path in troubled.page.parent.glob("*.tex"))
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "all.tex").write_text(start + inputs + r"\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], check=True, stdin=subprocess.DEVNULL)


def test_seeds_that_differ_never_get_an_interval_of_no_width(tmp_path):
    returns = {"td3": [[1, 4], [20, 25]], "sac": [[2, 3], [5, 9]]}
    for algo, by_task in returns.items():
        for (task, seed), score in np.ndenumerate(by_task):
            run(tmp_path, algo, ["ant", "hopper"][task], seed, float(score))
    report = reported(tmp_path)
    assert report.csv("pooled")["IQM low"].isna().tolist() == [False, True]
    assert "IQM of SAC has no interval" in (report.page.parent / "pooled.tex").read_text()
    curve, profile = report.charts["pooled-return"], report.charts["pooled-profile"]
    assert curve.data["low"].isna().all() and "IQM of TD3 and SAC has no" in curve.caption
    assert (profile.data["high"] - profile.data["low"]).min() > 0.4
    assert np.ptp(profile.figure.axes[0].get_xlim()) < 0.03  # the scores span 0.024 of the scale
    for seed, score in enumerate([0.0, 7, 7, 7]):
        run(tmp_path, "ddpg", "ant", seed, score)
    assert "IQM of DDPG has no" in (reported(tmp_path).page.parent / "scores.tex").read_text()


def test_a_pooled_curve_ends_with_the_shortest_run(tmp_path):
    run(tmp_path, "td3", "ant", lines=20)
    run(tmp_path, "td3", "hopper", lines=10)
    chart = reported(tmp_path).charts["pooled-return"]
    assert chart.data["step"].max() == 10_000 and "has 10k steps" in chart.caption


def test_a_spoiled_bias_is_pooled_in_no_form(tmp_path):
    warning = {"kind": "x", "text": "no truth", "figures": ["eval/visited_bias"]}
    for env in ("ant", "hopper"):
        run(tmp_path, "td3", env)
        run(tmp_path, "sac", env, warnings=[warning] if env == "ant" else [])
    report = reported(tmp_path)
    assert (
        list(report.legend("pooled-bias")) == list(report.legend("normalised-bias-ant")) == ["TD3"]
    )
    assert "withheld, for SAC" in report.charts["pooled-bias"].caption


def test_each_task_gets_a_panel_which_a_style_can_limit(report, tmp_path):
    (tmp_path / "style.yaml").write_text("limits: {return-*: {y: [0, 4000]}}")
    styled = reported(
        report.out, to=tmp_path / "to", style=tmp_path / "style.yaml", draw=["return-all"]
    )
    figure = styled.charts["return-all"].figure
    assert [(a.get_title(), a.get_ylim()) for a in figure.axes] == [
        (f"{env.capitalize()}-v5", (0, 4000)) for env in SCALES
    ]
    assert (len(figure.legends), figure.get_figwidth()) == (1, 6.8)
    last = (
        styled.csv("return-all")
        .query("step == 10_000")
        .pivot(index="setting", columns="task", values="value")
    )
    assert last.loc[LABELS].to_numpy() == approx(RETURNS.mean(2))


def test_tabular_tasks_get_the_table_too(tmp_path):
    for size in (3, 4):
        grid_run(tmp_path, "q", size, bias=1.0)
        grid_run(tmp_path, "double_q", size, bias=3.0)
    table = reported(tmp_path).csv("results")
    assert table["Q-learning"].tolist() == approx([-0.5, -0.5, 1])
    assert table["Q-learning ±"][0] == approx(0.01 * 10_000**0.5)
    run(tmp_path, "td3", "ant")
    assert reported(tmp_path).csv("results-tabular").equals(table)


def test_a_series_is_shown_in_its_order_with_each_change(tmp_path):
    steps = {
        "Plain": ("td3", None),
        "One": ("ac_td3", 1),
        "Lost": ("ac_td3", 8),
        "Many": ("ac_td3", 32),
    }
    groups = {}
    for place, (label, (algo, k)) in enumerate(steps.items()):
        for seed in range(5):
            score, record = 100.0 * place**2 + seed * (1 + place), DIVERGED if k == 8 else {}
            folder = run(tmp_path, algo, "ant", seed, score, bias=-10.0 * place, k=k, **record)
        groups[label] = [folder.record()["group"]]
    store_series(tmp_path, {"parts": groups})
    report = reported(tmp_path)
    table = report.csv("parts-ant")
    assert table["Step"].tolist() == list(steps)
    assert table["Change in return"].tolist() == approx([np.nan, 102, np.nan, np.nan], nan_ok=True)
    assert table["Change in bias"][1] == -10
    assert "One: The return rose from 2.00 to 104.00, a change of 102.0" in report.printed
    assert "5 of 5 runs of AC-TD3 K=8 diverged" in report.charts["parts-ant"].caption
    assert report.csv("scores")["Setting"].tolist()[:2] == ["TD3", "AC-TD3 K=1"]


def test_a_step_is_told_once_in_its_direction_and_few_seeds_are_explained(tmp_path):
    groups = {}
    for label, clip in ("Clipped", True), ("Unclipped", False):
        for seed in range(2):
            options = {"late": {"target_lift": 2.0 - clip}, "settings": {"estimator.clip": clip}}
            folder = deep_run(tmp_path, "td3", seed=seed, score=100.0 * clip + seed, **options)
        groups[label] = [folder.record()["group"]]
    store_series(tmp_path, {"parts": groups})
    printed = " ".join(reported(tmp_path).printed.split())
    assert printed.count("The return went") == 1 and "from clip=false" not in printed
    assert "from clip=true to clip=false" in printed and "lift went from 1.00 to 2.00" in printed
    assert "not judged, even where its interval leaves out zero" in printed


def test_captions_say_what_a_step_is_where_actions_are_repeated(tmp_path):
    for env, repeat in ("ant", 2), ("hopper", 1):
        run(tmp_path, "td3", env, facts={"action_repeat": repeat})
    charts = reported(tmp_path).charts
    for name in ("return-ant", "return-all", "pooled-return"):
        assert "each is 2 of the simulator's on Ant-v5." in charts[name].caption
    assert "simulator" not in charts["return-hopper"].caption
