"""Whole training steps of acdq, its plain path and its peers, in turn on one core: make bench

The contenders take short turns, round after round, so that a drifting clock speed or a busy
neighbour falls on all alike. Each figure is the median over the rounds.
"""

import argparse
import os
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path
from statistics import median

import torch

from benchmarks.contender import WARMUP

TURN_SECONDS = 0.5
TRAINED = 5000
ANT, BREAKOUT = "env=ant", "env=breakout algo.epsilon_start=0.1"


def _flops(rows: int, *widths: int) -> int:
    return 2 * rows * sum(a * b for a, b in pairwise(widths))


# The dense arithmetic of a step, counting a backward pass with weight gradients as two forward.
_ACTOR, _CRITIC = _flops(256, 27, 256, 256, 8), _flops(256, 35, 256, 256, 1)
_FRAMES = _flops(32 * 64, 36, 16) + _flops(32, 1024, 128, 6)
_AC_TD3 = 5 * _ACTOR + 10 * _CRITIC

# Name: overrides, the peers' algorithm, the target as a share of SB3's time, and the arithmetic.
WORK = {
    "TD3": (f"algo=td3 {ANT}", "td3", 0.6, 2.5 * _ACTOR + 9 * _CRITIC),
    "SAC": (f"algo=sac {ANT}", "sac", 0.6, 4 * _ACTOR + 12 * _CRITIC),
    "AC-TD3 k=32": (f"algo=ac_td3 k=32 {ANT}", "td3", 1.1, _AC_TD3 + 32 * _CRITIC),
    "AC-TD3 k=64": (f"algo=ac_td3 k=64 {ANT}", "td3", 1.3, _AC_TD3 + 64 * _CRITIC),
    "AC-TD3 k=128": (f"algo=ac_td3 k=128 {ANT}", "td3", 1.7, _AC_TD3 + 128 * _CRITIC),
    "DQN": (f"algo=dqn {BREAKOUT}", "dqn", 0.35, 4 * _FRAMES),
    "AC-CDDQN": (f"algo=ac_cddqn {BREAKOUT}", "dqn", 0.6, 10 * _FRAMES),
}


class Contender:
    def __init__(self, python: str, words: str, first_steps: int = WARMUP + 10) -> None:
        command = [python, str(Path(__file__).with_name("contender.py")), *words.split()]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1)
        self.start_up = self._time(first_steps)
        self._count = max(4, 2 * round(TURN_SECONDS / self._time(10) * 5))

    def _time(self, count: int, k: str = "") -> float:
        assert self._process.stdin and self._process.stdout
        print(count, k, file=self._process.stdin)
        answers = (line for line in self._process.stdout if line.startswith("seconds"))
        return float(next(answers).split()[1])

    def turn(self, k: str = "") -> float:
        """Milliseconds a step."""
        return 1000 * self._time(self._count, k) / self._count


def gigaflops() -> float:
    a, b, out = torch.randn(3, 256, 256)
    started = time.perf_counter()
    for _ in range(300):
        torch.mm(a, b, out=out)
    return 300 * 2 * 256**3 / (time.perf_counter() - started) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="a Python with benchmarks/peers.txt")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--compile", action="store_true", help="add TD3 under torch.compile")
    args = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ |= {"OMP_NUM_THREADS": "1", "PYTHONWARNINGS": "ignore"}
    torch.set_num_threads(1)

    peers = "sb3 td3", "sb3 sac", "sb3 dqn", "sbx td3", "sbx sac"
    contenders = {words: Contender(args.peers, words) for words in peers}
    for name, (line, *_) in WORK.items():
        contenders[name] = Contender(sys.executable, f"acdq {line}")
        contenders[f"plain {name}"] = Contender(sys.executable, f"acdq {line} kernels=false")
    if args.compile:
        line = f"acdq {WORK['TD3'][0]} algo.network=benchmarks.contender:compiled"
        contenders["compiled"] = Contender(sys.executable, line)
    trained = Contender(sys.executable, f"acdq algo=ac_td3 {ANT}", WARMUP + TRAINED)

    rounds = [
        {name: contender.turn() for name, contender in contenders.items()}
        | {f"AC-TD3 k={k}, trained": trained.turn(k) for k in ("32", "64", "128")}
        | {"rate": gigaflops()}
        for _ in range(args.rounds)
    ]
    ms = {name: median(figures[name] for figures in rounds) for name in rounds[0]}

    def cell(name: str) -> str:
        return f"{ms[name]:.2f}" if name in ms else ""

    print(f"float32 matrix multiply: {ms['rate']:.0f} GFLOP/s. Times are ms a step.\n")
    print(
        "| work | acdq | plain path | SB3 | SBX | acdq / SB3 | target | dense arithmetic / acdq |"
    )
    print("| --- " * 8 + "|")
    for name in [*WORK, *(name for name in ms if name.endswith("trained"))]:
        _, algo, target, flops = WORK[name.removesuffix(", trained")]
        times = map(cell, [name, f"plain {name}", f"sb3 {algo}", f"sbx {algo}"])
        ratio, floor = ms[name] / ms[f"sb3 {algo}"], flops / ms["rate"] / 1e6
        verdict = f"≤ {target}" + " (missed)" * (ratio > target)
        print(
            f"| {name} | {' | '.join(times)} | {ratio:.2f} | {verdict} | {floor / ms[name]:.2f} |"
        )
    if args.compile:
        wait = contenders["compiled"].start_up
        print(f"\nTD3 under torch.compile: {cell('compiled')} ms, after {wait:.0f} s of start-up.")


if __name__ == "__main__":
    main()
