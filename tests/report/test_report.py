"""The written report: its numbers, figures, files and page."""

import os
import shutil

import numpy as np
import pytest
from fake_runs import BANDIT_BIASES, bandit_run, deep_run, grid_run
from pytest import approx
from reported import reported
from selenium import webdriver
from selenium.webdriver.common.by import By

from acdq.errors import AcdqError
from acdq.report.build import write_report
from acdq.report.load.dataframes import load_metrics, load_runs
from acdq.report.render import figures, palette
from acdq.report.render.tables import PValue, Table
from acdq.report.statistics.estimates import Interval, Measured

pytestmark = pytest.mark.slow  # they draw and save figures

ODD_NAME = r"=_<b>x</b> $\no$ & [red]"
# One figure of each kind, since saving them is slow.
SAVED = ["k-ant", "return-ant", "final-hopper", "bias-hopper", "pooled", "pooled-profile"]
SAVED += ["gridworld-3x3", "bandit-by-visitors-30-ads-max-rate-0p05"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """One report of every kind of run, with the matplotlib figures behind its files."""
    out = tmp_path_factory.mktemp("runs")
    for seed in range(5):
        for env, scale in (("ant", 1), ("hopper", 10)):
            deep_run(out, "ac_td3", env, 32, seed, score=scale * (200.0 + seed), bias=-8.0)
            deep_run(out, "td3", env, None, seed, score=scale * (100.0 + seed), bias=-20.0)
        deep_run(out, "ac_td3", "ant", 64, seed, score=300.0 + seed, bias=1.0)
    deep_run(out, "td3", "ant", None, 5, score=1e6, status="running")
    deep_run(out, "td3", "ant", None, 6, score=1e6, status="failed", error="<i>NaN</i>")
    deep_run(out, ODD_NAME, "hopper", notes=["The resume was not exact."])
    grid_run(out, "q", bias=4.0, seed=0)
    grid_run(out, "q", bias=6.0, seed=1)
    for estimator in BANDIT_BIASES:
        bandit_run(out, estimator)
        bandit_run(out, estimator, visitors=60_000, bias=-1e-3 if estimator == "double" else 2e-3)

    return reported(out, draw=SAVED, on_a_phone=["k-ant"])


def test_files(report):
    assert report.page == report.out / "report" / "index.html"
    kinds = (
        "return",
        "training-return",
        "value",
        "bias",
        "losses",
        "episodes",
        "training-episodes",
    )
    assert set(report.charts) == {
        *(f"{kind}-{env}" for kind in kinds for env in ("ant", "hopper")),
        *("k-ant", "final-ant", "final-hopper"),
        *("pooled", "pooled-return", "pooled-profile", "return-all"),
        *("gridworld-3x3", "bandit-by-visitors-30-ads-max-rate-0p05"),
    }
    for name in SAVED:
        assert (report.page.parent / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        pdf = (report.page.parent / f"{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
        assert len(report.csv(name)) > 1


def test_scores_hold_finished_runs_only(report):
    ant = report.csv("scores").query("Environment == 'Ant-v5'")
    assert ant[["Setting", "Seeds", "Mean", "IQM", "Bias"]].values.tolist() == [
        ["AC-TD3 K=32", 5, 202, 202, -8],
        ["AC-TD3 K=64", 5, 302, 302, 1],
        ["TD3", 5, 102, 102, -20],
    ]
    assert ant["Mean low"].tolist() == approx([200.0368, 300.0368, 100.0368], abs=1e-4)
    assert report.csv("left-out")["Status"].tolist() == ["failed", "running"]


def test_terminal(report):
    for words in (
        "302.0 [300.0, 304.0]",
        "Ant-v5: AC-TD3 K=64 is best",
        "; however, 1 of 7 runs of TD3 failed with an error. This leaves out 1 run",
        "AC-TD3 K=64 is the least biased: its bias at the start state is 1.00 from zero",
        "These runs don't show what K did to the target.",
        "Hopper-v5: AC-TD3 K=32 is best",
        f"Not judged, with fewer than 5 seeds: {ODD_NAME} (1).",
        "38 runs: 36 finished, 1 failed, 1 running.",
        ODD_NAME,
    ):
        assert words in report.printed
    assert report.printed.endswith(f"{report.page}\n")


def test_pooling_is_normalised_over_the_settings_run_everywhere(report):
    pooled = report.csv("pooled")
    assert pooled["Setting"].tolist() == ["AC-TD3 K=32", "TD3"]
    assert pooled["Mean"].tolist() == approx([102 / 104, 2 / 104])
    assert report.csv("pooled-comparisons").iloc[0, :3].tolist() == ["AC-TD3 K=32", "TD3", 1]


def test_table_1(report):
    table = report.csv("table-1").set_index(["Source", "Setting"])
    ours, paper = (
        table.loc["These runs (10k steps)"],
        table.loc["Paper (v2 environments, 1M steps)"],
    )
    assert ours.loc["TD3", ["Ant-v5", "Ant-v5 ±"]].tolist() == approx([102, 0.5**0.5])
    assert paper["Ant-v5"].tolist() == [4391, 3044.6, 3646.5, 1198.64]


def test_a_curve_is_the_mean_of_finished_seeds_with_its_standard_error(report):
    lines = load_metrics(report.out, "env=ant", "algo=td3", "status=finished")
    last = lines.query("step == 10_000")["eval/return"]
    (axes,) = report.charts["return-ant"].figure.axes
    *_, td3, unfinished = axes.lines
    assert td3.get_ydata()[-1] == approx(last.mean())
    band = axes.collections[2].get_paths()[0].vertices
    edges = np.unique(band[band[:, 0] == 10_000, 1])
    assert edges == approx([last.mean() - last.sem(), last.mean() + last.sem()])
    assert unfinished.get_xdata().tolist() == [5000]
    row = report.csv("return-ant").query("setting == 'TD3' and source == 'mean'").iloc[-1]
    assert [row["step"], row["low"], row["high"], row["seeds"]] == approx([10_000, *edges, 5])


def test_k_ablation(report):
    for axes, joined, baseline in zip(
        report.charts["k-ant"].figure.axes, ([202, 302], [-8, 1]), (102, -20), strict=True
    ):
        assert [label.get_text() for label in axes.get_xticklabels()] == ["32", "64"]
        assert joined in [list(line.get_ydata()) for line in axes.lines]
        dashed = [line.get_ydata()[0] for line in axes.lines if line.get_linestyle() == "--"]
        assert dashed == [baseline]


def test_colours_stay_with_a_setting_and_names_stay_text(report):
    colours = {}
    for name in ("return-ant", "bias-hopper"):
        (legend,) = report.charts[name].figure.legends
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
            assert colours.setdefault(text.get_text(), handle.get_color()) == handle.get_color()
    assert colours.keys() == {"AC-TD3 K=32", "AC-TD3 K=64", "TD3", ODD_NAME}
    assert "'" + ODD_NAME in report.csv("scores")["Setting"].tolist()
    assert "'" + ODD_NAME in report.csv("bias-hopper")["setting"].tolist()


def test_grid(report):
    (row,) = report.csv("grid").to_dict("records")
    assert (row["Bias"], row["Start value ±"]) == approx((5, 0.04 / 2**0.5))
    estimate, optimal = report.charts["gridworld-3x3"].figure.axes[1].lines
    assert optimal.get_ydata()[0] == approx(0.3627, abs=1e-4)
    assert estimate.get_ydata()[-1] == approx(5.3627, abs=1e-4)


def test_bandit(report):
    (axes,) = report.charts["bandit-by-visitors-30-ads-max-rate-0p05"].figure.axes
    assert axes.get_ylabel() == "Bias² (×10⁻⁵)"
    assert [bar.get_height() for bar in axes.patches] == approx(
        [0.9, 2.5, 1.6, 8.1, 0.4, 0.4, 0.1, 0.4]
    )
    assert "".join(text.get_text() for text in axes.texts) == "+−−+++−+"
    (row,) = report.csv("bandit-least-bias").to_dict("records")
    assert [row[key] for key in ("Settings", "AC-CDE", "Double", "Single")] == [2, 1, 1, 0]


def test_text_is_no_formula_and_no_latex():
    table = Table("t", "a\nb", "", ["@name", "x"], [["[1] 50%_$\\", -1.5], [" +1\t", None]])
    assert table.csv() == "'@name,x\n[1] 50%_$\\,-1.5\n' +1 ,\n"
    assert table.latex().startswith("% a b.")
    assert r"{[}1{]} 50\%\_\$\textbackslash{} & $-$1.50 \\" in table.latex()


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ([4391.04, -3.52, None], ["4391.0", "−3.5", ""]),
        ([Interval(-20.0, -21.0, -19.0), Interval(0.5)], ["−20.000 [−21.000, −19.000]", "0.500"]),
        ([Measured(1.5, 0.004), Measured(12.0, 0.1)], ["1.500 ± 0.004", "12.000 ± 0.100"]),
        ([2e-5, 3.1e-7], ["2.00e−05", "3.10e−07"]),
        ([PValue(0.5), PValue(1e-9)], ["0.500", "<0.001"]),
    ],
)
def test_a_column_has_one_precision(column, expected):
    table = Table("t", "", "", ["x"], [[cell] for cell in column])
    assert [text for (text,) in table.text()] == expected


def test_a_figure_outside_a_report_is_saved_with_its_numbers(tmp_path):
    with figures.fonts_and_lines():
        figure, (axes,) = figures.canvas(height=2)
        axes.plot([1, 2], [3, 4], color=palette.ordered(1)[0], label="K=1")
        png = figures.save("probe", figures.Chart(figure, [{"k": 1, "lift": 0.5}]), tmp_path / "a")
    assert set(png.parent.iterdir()) == {png, png.with_suffix(".pdf"), png.with_suffix(".csv")}
    assert png.with_suffix(".csv").read_text() == "k,lift\n1,0.5\n"
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["K=1"]


def test_a_rerun_removes_its_own_stale_files_and_no_others(tmp_path):
    bandit_run(tmp_path / "runs", "single", ads=10)
    bandit_run(tmp_path / "runs", "single", ads=20, status="queued")
    to = tmp_path / "paper"
    write_report(tmp_path / "runs", to=to)
    assert len(list(to.glob("bandit-by-*"))) == 3
    (to / "bandit-mine.png").write_text("mine")
    write_report(tmp_path / "runs", ["env.ads=20"], to)
    names = {path.name for path in to.glob("[!.]*")}
    assert names == {"index.html", "left-out.csv", "left-out.tex", "style.yaml", "bandit-mine.png"}

    (to / "bandit.csv").write_text("mine")
    with pytest.raises(AcdqError, match=r"bandit\.csv is not from an earlier report"):
        write_report(tmp_path / "runs", to=to)
    assert (to / "bandit.csv").read_text() == "mine"


def test_a_stopped_search_is_called_what_it_is(tmp_path):
    deep_run(tmp_path, status="interrupted", step=0)
    (tmp_path / "search.json").write_text("{}")
    printed = reported(tmp_path).printed
    assert "1 not started" in printed and "these are the runs of a search" in printed


def test_a_sweep_that_has_only_just_started(tmp_path, capsys):
    deep_run(tmp_path, status="queued")
    grid_run(tmp_path, status="running")
    assert (write_report(tmp_path).parent / "gridworld-3x3.png").exists()
    assert "Ant-v5: No run has finished." in capsys.readouterr().out


@pytest.mark.parametrize("columns", [80, 120])
def test_a_narrow_terminal_drops_minor_columns_and_breaks_no_number(
    tmp_path, monkeypatch, capsys, columns
):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", str(columns))
    bandit_run(tmp_path, "clipped_double")
    write_report(tmp_path)
    printed = capsys.readouterr().out
    assert "−0.00500 ± 0.00010" in printed
    assert ("MSE" in printed) == (columns == 120)


def test_reading_runs_runs_none_of_their_code(tmp_path, monkeypatch):
    trap = f"open({str(tmp_path / 'ran')!r}, 'w')"
    named = {"env.id": "trap:Task-v0", "env.wrappers": ["trap.Wrapper"], "algo.network": "trap:net"}
    for seed in range(3):
        settings = named | ({"algo.n_step": 3} if seed else {})  # so that config.yaml is read
        run = deep_run(
            tmp_path / "runs", seed=seed, settings=settings, versions={"code": str(seed)}
        )
        run.write_config({"algo": {"plugin": "trap", "_target_": "trap.Agent"}})
        run.checkpoint_file.write_bytes(f"cbuiltins\nexec\n(V{trap}\ntR.".encode())
        for folder in (run.path, run.path.parent):
            (folder / "trap.py").write_text(trap)
    run.config_file.write_text(f'algo: !!python/object/apply:exec ["{trap}"]')
    monkeypatch.syspath_prepend(tmp_path / "runs")
    assert "trap.py changed" in reported(tmp_path / "runs", draw=["return-*"]).printed
    assert len(load_runs(tmp_path / "runs")) == 3 and len(load_metrics(tmp_path / "runs")) == 30
    assert not (tmp_path / "ran").exists()


def test_wrong_folders(tmp_path):
    with pytest.raises(AcdqError, match="no runs in"):
        write_report(tmp_path)
    run = deep_run(tmp_path)
    with pytest.raises(AcdqError, match=r"can't write to .* --to"):
        write_report(tmp_path, to=run.record_file)
    assert list(tmp_path.iterdir()) == [run.path]


@pytest.fixture
def browser(tmp_path, monkeypatch):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        refuse = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        refuse("needs chromium and chromedriver on PATH")
    monkeypatch.setenv("SE_OFFLINE", "true")
    monkeypatch.setenv("SE_AVOID_STATS", "true")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --disable-dev-shm-usage"
    )
    for flag in [*flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def test_the_page_stands_alone_in_a_browser(report, browser, tmp_path):
    alone = tmp_path / "alone.html"
    shutil.copy(report.page, alone)
    browser.get(alone.as_uri())

    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(widths) == len(SAVED) and min(widths) > 1000
    assert browser.get_log("browser") == []
    links = browser.execute_script("return [...document.links].map(a => a.getAttribute('href'))")
    files = {path.name for path in report.page.parent.glob("[!.]*")} - {"index.html", "style.yaml"}
    assert {link for link in links if not link.startswith("#")} == files

    def visible():
        return browser.find_element(By.TAG_NAME, "body").text

    for words in (ODD_NAME, "<i>NaN</i>", "AC-TD3 K=64 is best", "The resume was not exact."):
        assert words in visible()
    assert browser.find_elements(By.CSS_SELECTOR, "b, i, script") == []
    shown = browser.find_elements(By.CSS_SELECTOR, "#env-ant > figure a")
    assert shown[0].get_dom_attribute("href") == "k-ant.png"
    assert len(browser.find_elements(By.CSS_SELECTOR, "#env-ant > .verdict > p")) == 2

    for fold, words in (
        ("findings-env-ant", "The return rose from 202.0 to 302.0, a change of 100.0 [100.0,"),
        ("figures-env-ant", "Return of the policy without exploration."),
        ("table-settings", "algo.gamma=0.99"),
    ):
        assert words not in visible()
        browser.find_element(By.CSS_SELECTOR, f"#{fold} > summary").click()
        assert words in visible()

    for width in (1200, 400):
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.refresh()
        cells = browser.find_elements(By.CSS_SELECTOR, "#table-scores td.number:not(:empty)")
        edges = [cell.rect["x"] + cell.rect["width"] for cell in cells]
        assert 0 < min(edges) <= max(edges) <= width
        assert browser.execute_script("return document.body.scrollWidth") <= width
        figure = browser.find_element(By.CSS_SELECTOR, "#env-ant > figure img").rect
        assert (figure["height"] > figure["width"]) == (width == 400)  # its panels are stacked
