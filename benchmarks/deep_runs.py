"""The deep runs of docs/results.md, on a machine that can't hold them all at once.

    python -m benchmarks.deep_runs run DIR      go on with the runs that have no row yet
    python -m benchmarks.deep_runs record DIR   add each finished run's row and curve
    python -m benchmarks.deep_runs report DIR   write acdq's report of what has been recorded

Runs go preset by preset and seed by seed, so that whatever has finished is a balanced comparison.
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
from acdq.runs.summary import SUMMARY_KEYS
from acdq.sweep.expand import expand

PRESETS = (
    "short_hopper_sac",
    "short_hopper_sac_public",
    "short_asterix",
    "short_ant_warmup",
    "short_ant_k",
)
TABLE = Path(__file__).parents[1] / "docs/results/deep-runs.csv"
CURVES = TABLE.with_suffix("")
MAIN_KEYS = "env", "algo", "k", "seed", "steps"


def _configs(overrides: list[str]) -> list[Config]:
    add_user_folders(None)
    with searching(BUILT_IN):
        return [run.config for run in expand("launch", overrides, multirun=True).runs.values()]


def _wanted(presets: list[str]) -> list[Config]:
    """Return the presets' runs, in the order to run them."""
    by_preset = (_configs([f"experiment={preset}"]) for preset in presets)
    ordered = (config for each in by_preset for config in sorted(each, key=lambda run: run.seed))
    return list({config.name: config for config in ordered}.values())  # presets may share a run


def _identity(config: Config) -> Data:
    """Return the columns that say which run a row is. `set` has the keys not at their default."""
    values = config.names | {"k": config.k or "", "seed": config.seed, "steps": config.steps}
    main = {key: values[key] for key in MAIN_KEYS}
    (plain,) = _configs(_overrides(main | {"set": ""}))
    changed = [
        f"{key}={json.dumps(value, separators=(',', ':'))}"
        for key, value in config.settings.items()
        if plain.settings.get(key) != value
    ]
    return main | {"set": " ".join(changed), "run": config.name}


def _overrides(row: Data) -> list[str]:
    """Return the overrides that make a row's run."""
    return [f"{key}={row[key]}" for key in MAIN_KEYS if row[key] != ""] + row["set"].split()


def _read(path: Path) -> list[Data]:
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def _write(path: Path, rows: list[Data]) -> None:
    with path.open("w") as file:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.5g}" if isinstance(v, float) else v for k, v in row.items()})


def _missing(presets: list[str]) -> list[Config]:
    recorded = {row["run"] for row in _read(TABLE)}
    return [config for config in _wanted(presets) if config.name not in recorded]


def run(out: Path, presets: list[str], workers: int, acdq: Path) -> None:
    """Train the missing runs. Ctrl-C makes them save and stop; the same command resumes them."""
    command = [str(acdq), "launch", f"out={out}", "cluster=local", "wandb.mode=disabled"]
    missing = [_overrides(_identity(config)) for config in _missing(presets)]

    def launch(overrides: list[str]) -> None:
        if not stop:
            subprocess.run(command + overrides)

    with StopRequest() as stop, ThreadPoolExecutor(workers) as pool:
        list(pool.map(launch, missing))


def _curve(folder: RunFolder) -> list[Data]:
    """Return a line for each evaluation, with the training return and speed since the last."""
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


def record(out: Path, presets: list[str]) -> None:
    """Add the row and the curve of each run in `out` that has finished and has none yet."""
    finished = {f.name: f for f in find_runs(out) if f.read().status == "finished"}
    CURVES.mkdir(exist_ok=True)
    rows = _read(TABLE)
    for config in _missing(presets):
        if folder := finished.get(config.name):
            _write(CURVES / f"{config.name}.csv", _curve(folder))
            ended = folder.read()
            rows.append(_identity(config) | {"code": ended.versions["code"]} | ended.summary)
    order = "env", "steps", "algo", "k", "set", "seed"
    _write(TABLE, sorted(rows, key=lambda row: [str(row[key]) for key in order]))
    print(f"{len(_missing(presets))} runs are still missing from {TABLE}.")


def _restore(config: Config, row: Data, folder: RunFolder) -> None:
    """Write as much of a run's folder as a report reads."""
    folder.path.mkdir()
    curve = _read(CURVES / f"{config.name}.csv")
    lines = [{key: json.loads(text) for key, text in line.items() if text} for line in curve]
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
        summary={key: float(row[key]) for key in SUMMARY_KEYS.values() if row.get(key)},
        group=config.group,
        settings=config.settings,
        ignored=config.ignored,
        versions={"code": row["code"]},
    )
    folder.write(ended)


def report(to: Path, presets: list[str]) -> None:
    """Write the report of the presets' recorded runs."""
    rows = {row["run"]: row for row in _read(TABLE)}
    with TemporaryDirectory() as temporary:
        runs = Path(temporary, "deep-runs")
        runs.mkdir()
        for config in _wanted(presets):
            if config.name in rows:
                _restore(config, rows[config.name], RunFolder(runs / config.name))
        write_report(runs, to=to)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["run", "record", "report"])
    parser.add_argument("dir", type=Path)
    parser.add_argument("--presets", nargs="+", default=PRESETS)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--acdq",
        type=Path,
        default=Path(sys.executable).with_name("acdq"),
        help="the command that trains, such as that of an installed wheel, which edits can't reach",
    )
    args = parser.parse_args()
    if args.action == "run":
        run(args.dir, args.presets, args.workers, args.acdq)
    elif args.action == "record":
        record(args.dir, args.presets)
    else:
        report(args.dir, args.presets)
