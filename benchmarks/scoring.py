"""Scoring candidates on trained Ant critics, together and one by one.

    python -m benchmarks.scoring [RUN]

The critics follow 2,000 updates. Given an AC-TD3 run, the one without LayerNorm is that run's.
"""

import sys
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from acdq.networks import normal
from acdq.networks.plain import score_densely
from benchmarks.contender import acdq_task, restored_trainer, stepper


def briefly_trained(layer_norm: bool) -> Any:
    task = acdq_task("algo=ac_td3", "env=ant", "algo.warmup=1000", f"algo.layer_norm={layer_norm}")
    stepper(task)(3000)
    return task


def compare(name: str, task: Any) -> None:
    critic, rng = task.agent.target_critics[0], np.random.default_rng(0)
    state = task.replay.sample(256, rng).state
    centre = task.agent.target_actors[1](state).tanh()
    for k, spread in [(32, 0.05), (128, 0.05), (128, 0.2)]:
        batch = state, centre, spread * normal(rng, (256, 8, k), "cpu")
        ways = partial(critic.around, *batch), partial(score_densely, critic, *batch)
        ms = [1000 * min(timeit.repeat(way, number=1, repeat=7)) for way in ways]
        ours, dense = (way() for way in ways)
        same, gap = (ours.argmax(1) == dense.argmax(1)).sum(), (ours - dense).abs().max()
        print(f"| {name} | {k} | {spread} | {ms[0]:.1f} | {ms[1]:.1f} | {same}/256 | {gap:.0e} |")


def main(run: str = "") -> None:
    print("| critic | k | σ̄ | together, ms | one by one, ms | same pick | largest difference |")
    print("| --- " * 7 + "|")
    compare("usual", restored_trainer(Path(run)) if run else briefly_trained(layer_norm=False))
    compare("LayerNorm", briefly_trained(layer_norm=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
