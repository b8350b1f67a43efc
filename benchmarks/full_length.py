"""The full-length runs of docs/results.md, on a machine that can't hold them all at once.

    python -m benchmarks.full_length run DIR      go on with the runs that have no row yet
    python -m benchmarks.full_length record DIR   add each finished run's row, curve and probes
    python -m benchmarks.full_length report DIR   write acdq's report of what has been recorded

Runs go task by task and seed by seed, so that whatever has finished is a balanced comparison.
"""

import argparse
import csv
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean, harmonic_mean
from tempfile import TemporaryDirectory

from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.config import Config
from acdq.report.build import write_report
from acdq.runs.folder import Data, RunFolder, find_runs
from acdq.runs.record import Record
from acdq.runs.signals import StopRequest
from acdq.sweep.expand import expand

ACDQ = Path(sys.executable).with_name("acdq")
PRESETS = "full_ant", "full_pusher", "full_breakout"
TABLE = Path(__file__).parents[1] / "docs/results/full-length.csv"
CURVES = TABLE.with_suffix("")
PROBES = TABLE.with_name("full-length-probes.csv")
KEYS = "env", "algo", "k", "seed"
FACTS = *KEYS, "steps", "hours", "code"  # a row's other columns are the run's summary
PROBED_STEPS = 100_000, 300_000  # and the last
PROBED = {
    "ac_td3": ("k=1,32,128", "algo.candidate_noise=0.025,0.05,0.1,0.2,0.5"),
    "ac_cddqn": ("k=1,2,3,4,6",),
}


def _wanted() -> list[tuple[str, Config]]:
    """Each run with its preset, in the order to run them."""
    add_user_folders(None)
    wanted = []
    for preset in PRESETS:
        with searching(BUILT_IN):
            runs = expand("launch", [f"experiment={preset}"], multirun=True).runs.values()
        wanted += [(preset, run.config) for run in sorted(runs, key=lambda run: run.config.seed)]
    return wanted


def _identity(config: Config) -> dict[str, str]:
    values = config.names | {"k": config.k or "", "seed": config.seed}
    return {key: str(values[key]) for key in KEYS}


def _read(path: Path) -> list[Data]:
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def _write(path: Path, rows: list[Data]) -> None:
    with path.open("w") as file:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.5g}" if isinstance(v, float) else v for k, v in row.items()})


def _add(path: Path, rows: list[Data]) -> None:
    _write(path, sorted(_read(path) + rows, key=lambda row: [row[key] for key in KEYS]))


def _row(config: Config) -> Data | None:
    return next((row for row in _read(TABLE) if _identity(config).items() <= row.items()), None)


def _curve_file(config: Config) -> Path:
    return CURVES / f"{config.name.rpartition('-')[0]}.csv"


def run(out: Path, workers: int) -> None:
    """Ctrl-C makes the runs save and stop; the same command resumes them."""

    def launch(preset: str, config: Config) -> None:
        overrides = [f"{key}={value}" for key, value in _identity(config).items() if value]
        where = [f"experiment={preset}", f"out={out}", "cluster=local", "wandb.mode=disabled"]
        if not (stop or _row(config)):
            subprocess.run([ACDQ, "launch", "-m", *where, *overrides])

    with StopRequest() as stop, ThreadPoolExecutor(workers) as pool:
        list(pool.map(launch, *zip(*_wanted(), strict=True)))


def _curve(folder: RunFolder) -> list[Data]:
    """A line for each evaluation, with the training return and speed since the one before."""
    curve, since = [], []
    for line in folder.metrics():
        since.append(line)
        if "eval/return" in line:
            point = {k: v for k, v in line.items() if k.startswith(("step", "eval/", "time/"))}
            for key, mean in ("time/steps_per_second", harmonic_mean), ("train/return", fmean):
                if values := [earlier[key] for earlier in since if key in earlier]:
                    point[key] = mean(values)
            curve.append(point)
            since = []
    return curve


def _probe(folder: RunFolder, config: Config, step: int) -> list[Data]:
    with TemporaryDirectory() as to:
        command = [str(folder.path), *PROBED[config.names["algo"]], f"--step={step}", f"--to={to}"]
        subprocess.run([ACDQ, "probe", *command], check=True, stdout=subprocess.DEVNULL)
        rows = _read(Path(to, "probe.csv"))
    return [
        _identity(config)
        | {"step": step, "probed_k": row.pop("k")}
        | {key: float(value) for key, value in row.items()}
        for row in rows
    ]


def record(out: Path) -> None:
    finished = {f.name: f for f in find_runs(out) if f.read().status == "finished"}
    wanted = [config for _, config in _wanted()]
    CURVES.mkdir(exist_ok=True)
    for config in wanted:
        if not (folder := finished.get(config.name)) or _row(config):
            continue
        if config.names["algo"] in PROBED:
            steps = *PROBED_STEPS, config.length
            _add(PROBES, [row for step in steps for row in _probe(folder, config, step)])
        curve, ended = _curve(folder), folder.read()
        _write(_curve_file(config), curve)
        seconds = sum(
            config.eval.every / line["time/steps_per_second"] + line["time/eval_seconds"]
            for line in curve
        )
        facts = {"steps": ended.steps, "hours": seconds / 3600, "code": ended.versions["code"]}
        _add(TABLE, [_identity(config) | facts | ended.summary])
    print(f"{len(_read(TABLE))} of {len(wanted)} runs are in {TABLE}.")


def _restore(config: Config, row: Data, folder: RunFolder) -> None:
    """As much of a run's folder as a report reads."""
    folder.path.mkdir()
    lines = [
        {k: json.loads(v) for k, v in line.items() if v} for line in _read(_curve_file(config))
    ]
    folder.metrics_file.write_text("".join(json.dumps(line) + "\n" for line in lines))
    ended = Record(
        status="finished",
        family=config.algo.family,
        algo=config.names["algo"],
        env=config.names["env"],
        estimator=config.names["estimator"],
        k=config.k,
        seed=config.seed,
        step=config.length,
        steps=config.length,
        summary={key: float(value) for key, value in row.items() if value and key not in FACTS},
        group=config.group,
        settings=config.settings,
        ignored=config.ignored,
        versions={"code": row["code"]},
    )
    folder.write(ended)


def report(to: Path) -> None:
    with TemporaryDirectory() as temporary:
        runs = Path(temporary, "full-length")
        runs.mkdir()
        for _, config in _wanted():
            if row := _row(config):
                _restore(config, row, RunFolder(runs / config.name))
        write_report(runs, to=to)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["run", "record", "report"])
    parser.add_argument("dir", type=Path)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    if args.action == "run":
        run(args.dir, args.workers)
    else:
        {"record": record, "report": report}[args.action](args.dir)
