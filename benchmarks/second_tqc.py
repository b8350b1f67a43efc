"""acdq's TQC against sb3-contrib's own update, from the same weights, batches and noise.

    python -m benchmarks.second_tqc .venv-peers/bin/python

This process records acdq's updates on Ant, and the peers' Python does them again with sb3-contrib.
It prints the losses' relative difference, and the weights' as a share of how far they have moved.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from benchmarks.contender import acdq_task, distance, stepper
from benchmarks.peers import WARMUP, ant

UPDATES = (1, 10, 100)  # after which the two are compared


def record(path: Path) -> None:
    from acdq.networks import normal

    task = acdq_task("algo=tqc", "env=ant", f"algo.warmup={WARMUP}")
    stepper(task)(WARMUP)
    agent, updates = task.agent, []
    start = agent.state_dict()["networks"]
    for done in range(1, max(UPDATES) + 1):
        batch, before = task.replay.sample(256, agent.rng), agent.rng.bit_generator.state
        noise = [normal(agent.rng, batch.action.shape, "cpu") for _ in ("target", "actor")]
        agent.rng.bit_generator.state = before
        metrics = agent.update(iter([batch]).__next__)
        networks = agent.state_dict()["networks"] if done in UPDATES else None
        updates.append((tuple(batch), noise, metrics, networks))
    torch.save((start, updates), path)


def _pairs(model: Any, networks: dict[str, Any]) -> dict[str, list[tuple[Tensor, Tensor]]]:
    """Pair each of sb3-contrib's parameters with acdq's. Its actor has two output layers."""
    ours = {
        role: [w for n in group for w in n["weights"].values()] for role, group in networks.items()
    }
    *trunk, weight, bias = ours["actors"]
    (mean, spread), (mean_bias, spread_bias) = weight.chunk(2), bias.chunk(2)
    return {
        role: list(zip(theirs, mine, strict=True))
        for role, theirs, mine in [
            ("actor", model.actor.parameters(), [*trunk, mean, mean_bias, spread, spread_bias]),
            ("critics", model.critic.parameters(), ours["critics"]),
            ("targets", model.critic_target.parameters(), ours["target_critics"]),
            ("log α", [model.log_ent_coef], ours["log_temperature"][1:]),
        ]
    }


def _exact_log_prob(policy: Any, action: Tensor, u: Tensor) -> Tensor:
    """sb3-contrib adds 10⁻⁶ inside log(1 − a²), which matters where tanh saturates."""
    squash = torch.distributions.TanhTransform().log_abs_det_jacobian(u, action)
    return (policy.distribution.log_prob(u) - squash).sum(1)


def repeat(path: Path, exact: bool) -> None:
    from sb3_contrib import TQC
    from stable_baselines3.common.logger import Logger

    start, updates = torch.load(path)
    model = TQC("MlpPolicy", ant(), buffer_size=1, device="cpu")
    model.set_logger(Logger(None, []))
    # It averages the two critics' losses, which halves their gradients. So ε is halved to match.
    model.critic.optimizer.param_groups[0]["eps"] /= 2
    for pairs in _pairs(model, start).values():
        for theirs, ours in pairs:
            theirs.data.copy_(ours)
    draws: list[Tensor] = []  # it draws for the actor first, and acdq for the target
    torch.distributions.Normal.rsample = lambda self, *_: self.loc + self.scale * draws.pop()  # type: ignore[method-assign]

    if exact:
        model.actor.action_dist.log_prob = partial(_exact_log_prob, model.actor.action_dist)

    print(f"\nWith {'an exact' if exact else 'its own'} log π:\n")
    print("| updates | critic loss | actor loss | actor | critics | targets | log α |")
    print("| --- " * 7 + "|")
    for done, ((state, action, reward, after, alive), noise, metrics, networks) in enumerate(
        updates, 1
    ):
        batch = SimpleNamespace(observations=state, actions=action, next_observations=after)
        batch.rewards, batch.dones, batch.discounts = reward[:, None], 1 - alive[:, None], None
        model.replay_buffer.sample = lambda *_, batch=batch, **__: batch
        draws += noise
        model.train(gradient_steps=1, batch_size=len(state))
        if networks:
            logged, first = model.logger.name_to_value, _pairs(model, start)
            gaps = [
                abs(logged[f"train/{name}"] / metrics[name] - 1)
                for name in ("critic_loss", "actor_loss")
            ]
            for role, pairs in _pairs(model, networks).items():
                gaps.append(distance(pairs) / distance(first[role]))
            print(f"| {done} | {' | '.join(f'{gap:.0e}' for gap in gaps)} |")


def main(python: str, recorded: str = "") -> None:
    torch.set_num_threads(1)
    if recorded:
        for exact in (False, True):
            repeat(Path(recorded), exact)
        return
    with tempfile.TemporaryDirectory() as folder:
        record(path := Path(folder, "updates.pt"))
        subprocess.run([python, "-m", "benchmarks.second_tqc", python, path], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
