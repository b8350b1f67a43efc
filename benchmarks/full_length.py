"""The full-length runs of docs/results.md, on a machine that can't hold them all at once.

    python -m benchmarks.full_length run OUT      go on with the runs that have no row yet
    python -m benchmarks.full_length record OUT   add each finished run's row and curve

Runs go task by task and seed by seed, so that whatever has finished is a balanced comparison.
"""

import argparse
import csv
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from acdq.runs.folder import Data, find_runs
from acdq.runs.signals import StopRequest
from acdq.sweep.expand import expand
from acdq.sweep.sources import BUILT_IN, add_user_folders, searching

PRESETS = "full_ant", "full_pusher", "full_breakout"
TABLE = Path(__file__).parents[1] / "docs/results/full-length.csv"
CURVES = TABLE.with_suffix("")
KEYS = "env", "algo", "k", "seed"


def _rows() -> list[Data]:
    return list(csv.DictReader(TABLE.read_text().splitlines())) if TABLE.exists() else []


def _key(row: Data) -> tuple[str, ...]:
    return tuple("" if row[key] is None else str(row[key]) for key in KEYS)


def _wanted() -> dict[str, tuple[str, Data]]:
    """By folder name and in the order to run them, each run's preset and what tells it apart."""
    add_user_folders(None)
    wanted = {}
    for preset in PRESETS:
        with searching(BUILT_IN):
            runs = expand("launch", [f"experiment={preset}"], multirun=True).runs.values()
        for config in sorted((run.config for run in runs), key=lambda config: config.seed):
            wanted[config.name] = preset, config.names | {"k": config.k, "seed": config.seed}
    return wanted


def run(out: Path, workers: int) -> None:
    """Ctrl-C makes the runs save and stop; the same command resumes them."""
    done = set(map(_key, _rows()))

    def launch(preset: str, row: Data) -> None:
        overrides = [f"{key}={row[key]}" for key in KEYS if row[key] is not None]
        where = [f"experiment={preset}", f"out={out}", "cluster=local", "wandb.mode=disabled"]
        if not stop and _key(row) not in done:
            subprocess.run(
                [Path(sys.executable).with_name("acdq"), "launch", "-m", *where, *overrides]
            )

    with StopRequest() as stop, ThreadPoolExecutor(workers) as pool:
        list(pool.map(launch, *zip(*_wanted().values(), strict=True)))


def _write(path: Path, rows: list[Data]) -> None:
    with path.open("w") as file:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.5g}" if isinstance(v, float) else v for k, v in row.items()})


def record(out: Path) -> None:
    rows, wanted = {_key(row): row for row in _rows()}, _wanted()
    for folder in find_runs(out):
        run = folder.record()
        if run["status"] != "finished" or folder.name not in wanted:
            continue
        rows[_key(run)] = {key: run[key] for key in (*KEYS, "steps")} | run["summary"]
        kept = "step", "eval/", "train/return", "time/"
        curve = [
            {key: value for key, value in line.items() if key.startswith(kept)}
            for line in folder.metrics()
            if "eval/return" in line
        ]
        CURVES.mkdir(exist_ok=True)
        _write(CURVES / f"{folder.name.rpartition('-')[0]}.csv", curve)
    if rows:
        _write(TABLE, [rows[key] for key in sorted(rows)])
    print(f"{len(rows)} of {len(wanted)} runs are in {TABLE}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["run", "record"])
    parser.add_argument("out", type=Path)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    run(args.out, args.workers) if args.action == "run" else record(args.out)
