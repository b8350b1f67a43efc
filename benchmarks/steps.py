"""Whole training steps of acdq, its plain path and its peers, in turn on one core: make bench

The contenders take short turns, round after round, so that a drifting clock speed or a busy
neighbour falls on all alike. Each figure is the median over the rounds.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.contender import saved_state

TURN_SECONDS = 0.3
ANT, BREAKOUT = "env=ant", "env=breakout algo.epsilon_start=0.1"
PEERS = {"sb3": "td3 sac dqn tqc", "sbx": "td3 sac droq tqc", "rltools": "td3 sac"}
COMPILED = f"algo=td3 {ANT} algo.network=benchmarks.contender:compiled"

# What holds numba, torch, MKL and XLA to AVX2 on a CPU that has more.
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
}


class Work(NamedTuple):
    overrides: str
    algo: str = ""  # the peers'
    targets: tuple[tuple[str, float], ...] = ()  # shares of a library's time, or of another work's


WORK = {
    "TD3": Work(f"algo=td3 {ANT}", "td3", (("sb3", 0.4),)),
    "SAC": Work(f"algo=sac {ANT}", "sac", (("sb3", 0.37),)),
    "AC-TD3 k=32": Work(f"algo=ac_td3 k=32 {ANT}", "td3", (("sb3", 0.68),)),
    "AC-TD3 k=64": Work(f"algo=ac_td3 k=64 {ANT}", "td3"),
    "AC-TD3 k=128": Work(f"algo=ac_td3 k=128 {ANT}", "td3", (("sb3", 0.75), ("sbx", 1))),
    "DQN": Work(f"algo=dqn {BREAKOUT}", "dqn", (("sb3", 0.1),)),
    "AC-CDDQN": Work(f"algo=ac_cddqn {BREAKOUT}", "dqn", (("sb3", 0.22),)),
    "TQC": Work(f"algo=tqc {ANT}", "tqc", (("sb3", 0.6), ("sbx", 0.6))),
    "DroQ": Work(f"algo=droq {ANT}", "droq", (("sbx", 0.6),)),
    "REDQ": Work(f"algo=redq {ANT}"),
    "SD3": Work(f"algo=sd3 {ANT}"),
    "TD3, LayerNorm": Work(f"algo=td3 algo.layer_norm=true {ANT}", "", (("TD3", 1.25),)),
    "AC-TD3 k=128, LayerNorm": Work(f"algo=ac_td3 k=128 algo.layer_norm=true {ANT}"),
}
Entry = tuple[str, str]  # a library, and the words that name one of its agents


class Library:
    def __init__(self, python: str, name: str, cpu_time: bool) -> None:
        command, pipe = [python, "-m", "benchmarks.contender", name], subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1)
        self._counts: dict[str, int] = {}
        self._column = 2 if cpu_time else 1

    def _seconds(self, count: int, words: str) -> float:
        assert self._process.stdin and self._process.stdout
        print(count, words, file=self._process.stdin)
        for line in self._process.stdout:
            if line.startswith("seconds"):
                return float(line.split()[self._column])
        sys.exit(f"{self._process.args!r} ended while it ran {words}.")

    def turn(self, words: str) -> float:
        """Milliseconds a step. The count is even, as TD3's actor learns at every other step."""
        count = self._counts.get(words, 2)
        each = self._seconds(count, words) / count
        self._counts[words] = 2 * max(1, round(TURN_SECONDS / each / 2))
        return 1000 * each


def entries(work: Work) -> dict[str, Entry]:
    """Return the contenders for one kind of work, by the table's columns."""
    ours = {"acdq": ("acdq", work.overrides), "plain": ("acdq", f"kernels=false {work.overrides}")}
    return ours | {name: (name, work.algo) for name in PEERS if work.algo in PEERS[name].split()}


def print_table(works: dict[str, Work], ms: dict[Entry, float]) -> None:
    print("| work | acdq | plain path | SB3 | SBX | RLtools | ratio (target) |")
    print("| --- " * 7 + "|")
    for name, work in works.items():
        times = {column: ms[entry] for column, entry in entries(work).items() if entry in ms}
        cells = [f"{times[c]:.2f}" if c in times else "" for c in ("acdq", "plain", *PEERS)]
        times |= {other: ms["acdq", works[other].overrides] for other in works}
        ratios = [
            f"{ratio:.2f} of {other.upper()} ({limit:g}{', missed' * (ratio > limit)})"
            for other, limit in work.targets
            if other in times and (ratio := times["acdq"] / times[other])
        ]
        print(f"| {name} | {' | '.join(cells)} | {', '.join(ratios)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="a Python with benchmarks/peers.txt")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--run", type=Path, help="add rows that go on from this AC-TD3 run on Ant")
    parser.add_argument("--only", default="", help="the rows whose names match this pattern")
    parser.add_argument("--without", nargs="+", default=[], choices=["plain", *PEERS])
    parser.add_argument("--avx2", action="store_true", help="hold the code generators to AVX2")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that isn't idle")
    parser.add_argument("--compile", action="store_true", help="add TD3 under torch.compile")
    args = parser.parse_args()

    works = dict(WORK)
    if args.run:
        step = saved_state(args.run)["step"]
        for k in (32, 128):
            name = f"AC-TD3 k={k}"
            works[f"{name}, from step {step:,}"] = WORK[name]._replace(
                overrides=f"k={k} run={args.run}"
            )
    if args.compile:
        works["TD3, torch.compile"] = Work(COMPILED)
    works = {name: work for name, work in works.items() if re.search(args.only, name)}
    wanted = {
        entry: None
        for name, work in works.items()
        for column, entry in entries(work).items()
        if column not in args.without and (column != "plain" or name in WORK)
    }

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ |= {"OMP_NUM_THREADS": "1", "PYTHONWARNINGS": "ignore"} | (AVX2 if args.avx2 else {})
    libraries = {
        name: Library(args.peers if name in PEERS else sys.executable, name, args.cpu_time)
        for name in {name for name, _ in wanted}
    }
    rounds, started = [], time.monotonic()
    for done in range(args.rounds + 1):  # the first starts each agent, and doesn't count
        rounds.append({(name, words): libraries[name].turn(words) for name, words in wanted})
        print(f"round {done} of {args.rounds}, {time.monotonic() - started:.0f} s", file=sys.stderr)
    print("Times are ms a step.\n")
    print_table(works, {entry: median(times[entry] for times in rounds[1:]) for entry in wanted})


if __name__ == "__main__":
    main()
