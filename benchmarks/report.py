"""Time `acdq report` on 300 and on 3,000 full-length runs: python benchmarks/report.py"""

import importlib
import itertools
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
fake_runs = importlib.import_module("fake_runs")

ENVS = ("ant", "hopper", "pusher", "reacher", "swimmer", "walker2d")
METHODS = (("ac_td3", 32), ("ac_td3", 64), ("ac_td3", 128), ("td3", None), ("sac", None))
SEEDS = 10

_REPORT = (
    "import pathlib, sys; from acdq.report.build import write_report; "
    "write_report(pathlib.Path(sys.argv[1]))"
)


def write_runs(out: Path, variants: int) -> int:
    """Write 300 runs for each of `variants` discounts, and return how many there are."""
    rng = np.random.default_rng(0)
    runs = list(itertools.product(range(variants), ENVS, METHODS, range(SEEDS)))
    for variant, env, (algo, k), seed in runs:
        score, bias = rng.normal(3000, 500), rng.normal(-10, 10)
        settings = {"algo.gamma": (99 - variant) / 100}
        late = {"visited_bias": bias, "target_lift": 1.5, "candidate_lift": 0.01, "clip_rate": 0.6}
        options = {"score": score, "bias": bias, "lines": 1000, "late": late, "settings": settings}
        fake_runs.deep_run(out, algo, env, k, seed, **options)
    return len(runs)


def time_report(out: Path) -> tuple[float, float]:
    """Return the wall and CPU seconds of a report in a new process, imports included."""

    def cpu() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    wall_before, cpu_before = time.perf_counter(), cpu()
    subprocess.run([sys.executable, "-c", _REPORT, out], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - wall_before, cpu() - cpu_before


def main() -> None:
    times = []
    for variants in (1, 10):
        with tempfile.TemporaryDirectory() as out:
            runs = write_runs(Path(out), variants)
            wall, cpu = time_report(Path(out))
        print(f"{runs:>5,} runs: {wall:6.1f} s wall, {cpu:6.1f} s CPU", flush=True)
        times.append((wall, cpu))
    wall, cpu = np.divide(times[1], times[0])
    print(f"     ratio: {wall:6.1f}   wall, {cpu:6.1f}   CPU")


if __name__ == "__main__":
    main()
