"""What `acdq tune` finds, against random search at full length: python -m benchmarks.search

Each way searches the same space several times. Its winners are scored on a seed that no search saw.
"""

import argparse
import io
import json
import math
import tempfile
from collections import defaultdict
from contextlib import redirect_stdout
from pathlib import Path
from statistics import fmean, stdev

from acdq import cli
from acdq.runs.folder import Data, find_runs

STEPS, TRIALS = 900, 27
TASK = f"algo=ac_cdq trials=100 steps={STEPS} eval.every=100"
SPACE = (
    "algo.lr_power=interval(0.1,1.5) algo.epsilon_power=tag(log,interval(0.05,2)) "
    "algo.gamma=interval(0.5,0.99) k=1,2,3,4"
)
AT_RANDOM = "tune.sampler=random tune.rungs=1"
QUIET = "cluster=local wandb.mode=disabled"
TEST = "seed=1000 trials=400"


def acdq(command: str, line: str) -> None:
    with redirect_stdout(io.StringIO()):
        assert cli.main(f"{command} {TASK} {QUIET} {line}".split()) == 0, line


def search(out: Path, seed: int, options: str) -> list[Data]:
    acdq("tune", f"{SPACE} seed={seed} tune.seed={seed} tune.trials={TRIALS} out={out} {options}")
    return json.loads((out / "search.json").read_text())["trials"]


def steps_taken(out: Path) -> int:
    records = (folder.read() for folder in find_runs(out))
    return sum(record.steps - record.grown_at for record in records)


def winner(trials: list[Data]) -> dict[str, str]:
    return max(trials, key=lambda t: (len(t["figures"]), t["figures"][-1]))["point"]


def tested(point: dict[str, str], home: Path, grid: str) -> float:
    words = [f"{key}={value}" for key, value in point.items()]
    out = home / "-".join(["test", *point.values()])
    acdq("launch -m", f"{' '.join(words)} {grid} {TEST} out={out}")
    return fmean(folder.read().summary["reward_last_1000"] for folder in find_runs(out))


def mean_and_error(values: list[float]) -> str:
    return f"{fmean(values):.3f} ± {stdev(values) / math.sqrt(len(values)):.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--searches", type=int, default=8)
    parser.add_argument("--size", type=int, default=2, help="of the grid")
    args = parser.parse_args()
    grid = f"env.size={args.size}"
    scores, costs = defaultdict(list), defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        for seed in range(args.searches):
            halved = search(home / f"tune-{seed}", seed, grid)
            cost = steps_taken(home / f"tune-{seed}") / STEPS
            whole = search(home / f"random-{seed}", seed, f"{grid} {AT_RANDOM}")
            for way, trials, runs in [
                ("acdq tune", halved, cost),
                ("random, at the same cost", whole[: math.ceil(cost)], math.ceil(cost)),
                ("random, as many trials", whole, TRIALS),
            ]:
                scores[way].append(tested(winner(trials), home, grid))
                costs[way].append(runs)
            print(f"search {seed}:", *(f"{each[-1]:.3f}" for each in scores.values()), flush=True)
        print(f"the defaults: {tested({}, home, grid):.3f}")
    print("| search | cost in full runs | reward on a new seed | worst | acdq tune's lead |")
    for way, each in scores.items():
        leads = [ours - theirs for ours, theirs in zip(scores["acdq tune"], each, strict=True)]
        row = [way, f"{fmean(costs[way]):.1f}", mean_and_error(each), f"{min(each):.3f}"]
        print("|", " | ".join([*row, mean_and_error(leads)]), "|")


if __name__ == "__main__":
    main()
