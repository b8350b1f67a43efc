"""An unfinished run of TD3 on Ant, against Gymnasium's Ant-v4 and Stable-Baselines3's update.

    python -m benchmarks.second_td3 .venv-peers/bin/python RUN

This process makes more updates from the run's checkpoint, and writes nothing to the run. The peers'
Python plays their transitions again in Ant-v4, and repeats the updates from the same weights, Adam
state, batches and noise. A difference between weights is a share of how far they have moved.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import gymnasium
import numpy as np
import torch

from benchmarks.contender import distance, restored_trainer
from benchmarks.peers import ant

UPDATES = (2, 10, 100)  # after which the two are compared
POSITIONS = 13  # an observation has these, without x and y, and then the velocities


def record(run: Path, path: Path) -> None:
    from acdq.networks import normal

    task = restored_trainer(run, algo="td3")
    agent, updates = task.agent, []
    start, count = agent.state_dict()["networks"], agent.updates
    for done in range(1, max(UPDATES) + 1):
        batch, before = task.replay.sample(256, agent.rng), agent.rng.bit_generator.state
        noise = normal(agent.rng, batch.action.shape, "cpu")
        agent.rng.bit_generator.state = before
        agent.update(iter([batch]).__next__)
        networks = agent.state_dict()["networks"] if done in UPDATES else None
        updates.append((tuple(batch), noise, networks))
    torch.save((start, count, updates), path)


def play_again(updates: list[Any]) -> None:
    env: Any = gymnasium.make("Ant-v4").unwrapped
    rows = []
    for batch, _, _ in updates:
        for state, action, reward, after, alive in zip(*(f.numpy() for f in batch), strict=True):
            env.reset()
            env.set_state(np.r_[0, 0, state[:POSITIONS]], state[POSITIONS:])
            seen, paid, ended, *_ = env.step(action)
            rows.append((abs(seen - after).max(), paid - reward, ended, not alive))
    states, rewards, theirs, ours = map(np.array, zip(*rows, strict=True))
    print(f"Of {len(rows):,} transitions {ours.sum()} end an episode.")
    print(f"Ant-v4 disagrees about the end in {(theirs != ours).sum()}.")
    print(f"Its next state differs by a median of {np.median(states):.0e}.")
    print(f"It pays a mean of {rewards[~ours].mean():+.0e} more in the others,", end=" ")
    print(f"and {rewards[ours].mean():+.2f} more in those.\n")


def _pairs(model: Any, networks: dict[str, Any], part: str = "weights") -> dict[str, list[Any]]:
    """Pair each of Stable-Baselines3's parameters with acdq's, by role."""
    roles = {
        "actors": model.actor,
        "critics": model.critic,
        "target_actors": model.actor_target,
        "target_critics": model.critic_target,
    }
    ours = {role: [w for n in networks[role] for w in n.get(part, {}).values()] for role in roles}
    return {r: list(zip(roles[r].parameters(), w, strict=True)) for r, w in ours.items() if w}


def update_again(start: dict[str, Any], count: int, updates: list[Any]) -> None:
    from stable_baselines3 import TD3
    from stable_baselines3.common.logger import Logger

    sizes = {"net_arch": [256, 256]}
    model = TD3("MlpPolicy", ant(), 3e-4, buffer_size=1, policy_kwargs=sizes, device="cpu")
    model.set_logger(Logger(None, []))
    model._n_updates = count
    first = _pairs(model, start)
    for pairs in first.values():
        for theirs, ours in pairs:
            theirs.data.copy_(ours)
    means, squares = _pairs(model, start, "means"), _pairs(model, start, "squares")
    for role, network in ("actors", model.actor), ("critics", model.critic):
        for (weight, mean), (_, square) in zip(means[role], squares[role], strict=True):
            step = torch.tensor(float(start[role][0]["updates"]))
            network.optimizer.state[weight] = {"step": step, "exp_avg": mean, "exp_avg_sq": square}

    print(f"| updates | {' | '.join(first)} |\n" + "| --- " * 5 + "|")
    for done, ((state, action, reward, after, alive), noise, networks) in enumerate(updates, 1):
        batch = SimpleNamespace(observations=state, actions=action, next_observations=after)
        batch.rewards, batch.dones, batch.discounts = reward[:, None], 1 - alive[:, None], None
        model.replay_buffer.sample = lambda *_, batch=batch, **__: batch
        with patch.object(torch.Tensor, "normal_", lambda _, mean, std, z=noise: mean + std * z):
            model.train(gradient_steps=1, batch_size=len(state))
        if networks:
            gaps = [distance(p) / distance(first[r]) for r, p in _pairs(model, networks).items()]
            print(f"| {done} | {' | '.join(f'{gap:.0e}' for gap in gaps)} |")


def main(python: str, run: str, recorded: str = "") -> None:
    torch.set_num_threads(1)
    if recorded:
        start, count, updates = torch.load(recorded)
        play_again(updates)
        update_again(start, count, updates)
        return
    with tempfile.TemporaryDirectory() as folder:
        record(Path(run), path := Path(folder, "updates.pt"))
        subprocess.run([python, "-m", "benchmarks.second_td3", python, run, path], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
