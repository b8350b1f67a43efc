"""Scoring candidates on a trained Ant critic, collapsed and dense: python -m benchmarks.scoring"""

import timeit
from functools import partial

import numpy as np
import torch

from acdq.networks.plain import score_densely
from benchmarks.contender import acdq_task, stepper


def main() -> None:
    task = acdq_task("algo=ac_td3", "env=ant", "algo.warmup=1000")
    stepper(task)(6000)
    critic, state = (
        task.agent.target_critics[0],
        task.replay.sample(256, np.random.default_rng(0)).state,
    )
    centre = task.agent.target_actors[1](state).tanh()
    print(
        "| k | σ̄ | default, ms | dense, ms | same pick | largest difference |\n"
        + "| --- " * 6
        + "|"
    )
    for k, spread in [(32, 0.05), (128, 0.05), (32, 0.2), (128, 0.2), (32, 1.0), (128, 1.0)]:
        batch = state, centre, spread * torch.randn(256, 8, k)
        ways = partial(critic.around, *batch), partial(score_densely, critic, *batch)
        ms = [1000 * min(timeit.repeat(way, number=1, repeat=5)) for way in ways]
        ours, dense = (way() for way in ways)
        same, gap = (ours.argmax(1) == dense.argmax(1)).sum(), (ours - dense).abs().max()
        print(f"| {k} | {spread} | {ms[0]:.1f} | {ms[1]:.1f} | {same}/256 | {gap:.0e} |")


if __name__ == "__main__":
    main()
