"""The manual's commands, shortened; its links; and the package as a stranger installs it."""

import re
import shlex
import shutil
import site
import subprocess
import sys
import tomllib
import venv
import zipfile
from contextlib import nullcontext
from pathlib import Path
from typing import get_args

import outcomes
import pytest
import yaml
from launching import ROOT
from wandb_server import serving

import acdq
from acdq import cli
from acdq.report.render import figures
from acdq.runs.faults import Failure
from acdq.runs.record import STATUSES
from acdq.sweep import expand

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
SHORT = (
    "steps=12 trials=5 algo.warmup=10 eval.episodes=1 seed=0 cluster.backend=local "
    "wandb.mode=disabled"
)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda page: page.name)
def test_the_commands_work(page, monkeypatch, tmp_path, capsys):
    def first_run_only(*arguments, whole=expand.expand):
        sweep = whole(*arguments)
        sweep.runs = dict([next(iter(sweep.runs.items()))])
        sweep.multirun = False  # so that it trains in this process, which starts no worker
        return sweep

    def first_figure_only(name, chart, style, save=figures.files):
        """Every figure is drawn, but saving is slow. The test of the wheel saves them all."""
        if not first_figure:
            first_figure.update(save("", chart, style))
        return {name + suffix: content for suffix, content in first_figure.items()}

    first_figure = {}
    monkeypatch.setattr(figures, "files", first_figure_only)
    monkeypatch.setattr(figures, "narrow_png", lambda chart: None)
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    Path("paper.csv").write_text("task,step,return\nant,0,1\nant,12,2\n")
    Path("logs/ppo").mkdir(parents=True)
    Path("logs/ppo/Ant-v4.csv").write_text("step,return\n0,1\n24,2\n")
    for text in blocks(page, "yaml") + blocks(page, "python"):
        if name := re.match(r"# (conf/\S+|\w+\.py)", text):
            Path(name[1]).parent.mkdir(exist_ok=True)
            Path(name[1]).write_text(text)
    lines = "".join(blocks(page, "sh")).replace("python launch.py", "acdq launch").splitlines()
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("acdq ")]
    assert commands
    online = page.name == "wandb.md"
    short = [*SHORT.split(), "wandb.mode=offline"] if online else SHORT.split()
    with serving(tmp_path / "home") if online else nullcontext():
        for words in commands:
            if "--cfg" in words:
                shown = subprocess.check_output([sys.executable, ROOT / "launch.py", *words[1:]])
                assert yaml.safe_load(shown)["algo"]["name"] == outcomes.settings_in(words)["algo"]
                continue
            if words[0] == "tensorboard" and "--to" not in words:  # or it would serve for ever
                words = [*words, "--to", "events"]
            capsys.readouterr()
            with monkeypatch.context() as launching:
                if words[0] == "launch":
                    launching.setattr(expand, "expand", first_run_only)
                    words = words + short
                assert cli.main(words) == 0, words
            getattr(outcomes, words[0])(words, capsys.readouterr().out)
    for code in blocks(page, "python"):
        if code.startswith("import"):  # the others are extracts from examples/
            exec(code, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in map(str.lower, slugs)


def test_every_key_and_public_name_is_in_the_manual():
    def keys(node):
        for key, value in node.items():
            if key not in ("defaults", "hydra", "name", "kind", "kwargs", "agent"):
                yield from keys(value) if value and isinstance(value, dict) else [key]

    files = [file for file in ROOT.glob("conf/**/*.yaml") if file.parent.name != "experiment"]
    names = {key for file in files for key in keys(yaml.safe_load(file.read_text()))}
    manual = "".join(page.read_text() for page in PAGES)
    assert [n for n in [*names, *acdq.__all__] if not re.search(rf"[`.]{n}`", manual)] == []
    assert all(getattr(acdq, name) for name in acdq.__all__)


def named_in(page, start, end):
    """The words in backticks in one part of a page."""
    part = (ROOT / "docs" / page).read_text().split(start)[1].split(end)[0]
    return set(re.findall(r"`(\w+)`", part))


def test_the_manual_lists_exactly_the_kinds_of_warning_that_the_code_gives():
    source = "".join(file.read_text() for file in ROOT.glob("acdq/**/*.py"))
    given = set(re.findall(r'\b(?:warn|RunWarning)\(\s*"(\w+)",', source))
    table = (ROOT / "docs/run-folder.md").read_text().split("| `kind` |")[1].split("\n## ")[0]
    first_cells = "".join(re.findall(r"^\|(.*?)\|", table, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_cells)) == given


def test_the_manuals_other_lists_are_the_codes():
    assert named_in("run-folder.md", "| `error`, `failure` |", "\n") == set(get_args(Failure))
    assert named_in("run-folder.md", "| `status` |", ".") == set(STATUSES)
    for group in "algo", "env":
        options = {file.stem for file in ROOT.glob(f"conf/{group}/*.yaml")}
        assert named_in("config.md", f"\n| `{group}` |", "\n") == options
    manual = "".join(page.read_text() for page in PAGES)
    commands = re.search(r"\{(.*?)\}", cli._parser().format_usage())[1].split(",")
    assert [name for name in commands if f"acdq {name}" not in manual] == []


def test_the_manual_names_this_version_and_only_one_page_speaks_of_others():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    naming = {page.name: re.findall(r"acdq (0\.\d+)", page.read_text()) for page in PAGES}
    assert {name: found for name, found in naming.items() if found} == {
        "upgrading.md": [version.rpartition(".")[0]]
    }


def test_the_wheel_works_in_an_empty_folder(tmp_path):
    """The new environment borrows this one's libraries, but not its editable acdq."""
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", "dist", ROOT], check=True
    )
    (wheel,) = Path("dist").glob("*.whl")
    assert {name.split("/")[0].split("-")[0] for name in zipfile.ZipFile(wheel).namelist()} == {
        "acdq"
    }
    venv.create("env")
    python = tmp_path / "env/bin/python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index"]
    subprocess.run([*pip, wheel], check=True)
    (packages,) = Path("env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))

    home = tmp_path / "études de biais"
    home.mkdir()
    for line in (f"launch -m algo=ac_td3 env=reacher k=1,32 {SHORT}", "report runs"):
        subprocess.run([python.with_name("acdq"), *line.split()], cwd=home, check=True)
    assert "data:image" in (home / "runs/report/index.html").read_text()
    where = subprocess.check_output([python, "-c", "import acdq; print(acdq.__file__)"], text=True)
    assert where.startswith(str(tmp_path))
