"""acdq's SAC, TQC or CrossQ against Stable-Baselines3's, from the same weights, batches and noise.

    python -m benchmarks.second_soft sac|tqc|crossq .venv-peers/bin/python

This process records acdq's updates on Ant, and the peers' Python does them again with SB3.
It prints the losses' relative difference, and the weights' as a share of how far they have moved.
"""

import copy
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

UPDATES = (3, 12, 99)  # after which the two are compared; CrossQ's actor learns in every third

# These three are for CrossQ, in both libraries.
HIDDEN = [256, 256]
RENORM_WARMUP = 2  # so short that both kinds of normalisation are compared
ADAM_EPS = 1e-4  # normalising leaves some gradients at 0, whose rounding the usual ε would magnify

Weights = dict[str, Tensor]


def record(algo: str, path: Path) -> None:
    from acdq.networks import normal

    keys = {"hidden": HIDDEN, "renorm_warmup": RENORM_WARMUP, "adam_eps": ADAM_EPS}
    own = [f"algo.{key}={value}" for key, value in keys.items() if algo == "crossq"]
    task = acdq_task(f"algo={algo}", "env=ant", f"algo.warmup={WARMUP}", *own)
    stepper(task)(WARMUP)
    agent, updates = task.agent, []
    start = copy.deepcopy(agent.state_dict()["networks"])
    for done in range(1, max(UPDATES) + 1):
        batch, twin = task.replay.sample(256, agent.rng), copy.deepcopy(agent.rng)
        noise = {use: normal(twin, batch.action.shape, "cpu") for use in ("target", "actor")}
        metrics = agent.update(iter([batch]).__next__)
        networks = copy.deepcopy(agent.state_dict()["networks"]) if done in UPDATES else None
        updates.append((tuple(batch), noise, metrics, networks))
    torch.save((start, updates), path)


def _parameters(weights: Weights) -> list[Tensor]:
    """List a network's weights and biases in the order of its layers, each after its norm."""
    names = [name for name in weights if name.endswith((".weight", ".bias"))]
    return [weights[name] for name in sorted(names, key=lambda name: name.split(".")[1])]


def _statistics(weights: Weights) -> list[Tensor]:
    return [tensor for name, tensor in weights.items() if "running" in name]


def _pairs(model: Any, networks: dict[str, Any]) -> dict[str, list[tuple[Tensor, Tensor]]]:
    """Pair each of SB3's tensors with acdq's. Its actor has two output layers."""

    def ours(role: str, part: Any = _parameters) -> list[Tensor]:
        return [tensor for network in networks[role] for tensor in part(network["weights"])]

    *trunk, weight, bias = ours("actors")
    (mean, spread), (mean_bias, spread_bias) = weight.chunk(2), bias.chunk(2)
    parts = {
        "actor": (model.actor.parameters(), [*trunk, mean, mean_bias, spread, spread_bias]),
        "critics": (model.critic.parameters(), ours("critics")),
        "log α": ([model.log_ent_coef], ours("log_temperature")[1:]),
    }
    if networks["target_critics"]:
        parts["targets"] = model.critic_target.parameters(), ours("target_critics")
    else:
        running = [tensor for name, tensor in model.policy.named_buffers() if ".ra_" in name]
        parts["statistics"] = running, ours("actors", _statistics) + ours("critics", _statistics)
    return {name: list(zip(*both, strict=True)) for name, both in parts.items()}


def _exact_log_prob(policy: Any, action: Tensor, u: Tensor) -> Tensor:
    """SB3 adds 10⁻⁶ inside log(1 − a²), which matters where tanh saturates."""
    squash = torch.distributions.TanhTransform().log_abs_det_jacobian(u, action)
    return (policy.distribution.log_prob(u) - squash).sum(1)


def _model(algo: str) -> Any:
    from sb3_contrib import TQC, CrossQ
    from stable_baselines3 import SAC
    from stable_baselines3.common.logger import Logger

    kind, options = SAC if algo == "sac" else TQC, dict[str, Any]()
    if algo == "crossq":
        kind, options = CrossQ, {"net_arch": HIDDEN, "renorm_warmup_steps": RENORM_WARMUP}
    model = kind("MlpPolicy", ant(), buffer_size=1, device="cpu", policy_kwargs=options)
    model.set_logger(Logger(None, []))
    for network in (model.actor, model.critic) if algo == "crossq" else ():
        network.optimizer.param_groups[0]["eps"] = ADAM_EPS
    # It averages the two critics' losses, which halves their gradients. So ε is halved to match.
    model.critic.optimizer.param_groups[0]["eps"] /= 2
    return model


def repeat(algo: str, path: Path, exact: bool) -> None:
    start, updates = torch.load(path)
    model = _model(algo)
    first = _pairs(model, start)
    for pairs in first.values():
        for theirs, ours in pairs:
            theirs.data.copy_(ours)
    draws: list[Tensor] = []
    order = ("target", "actor") if algo == "crossq" else ("actor", "target")  # in which it draws
    torch.distributions.Normal.rsample = lambda self, *_: self.loc + self.scale * draws.pop(0)  # type: ignore[method-assign]
    if exact:
        model.actor.action_dist.log_prob = partial(_exact_log_prob, model.actor.action_dist)

    print(f"\nWith {'an exact' if exact else 'its own'} log π:\n")
    print(f"| updates | critic loss | actor loss | {' | '.join(first)} |")
    print("| --- " * 7 + "|")
    for done, (transitions, noise, metrics, networks) in enumerate(updates, 1):
        state, action, reward, after, alive = transitions
        batch = SimpleNamespace(observations=state, actions=action, next_observations=after)
        batch.rewards, batch.dones, batch.discounts = reward[:, None], 1 - alive[:, None], None
        model.replay_buffer.sample = lambda *_, batch=batch, **__: batch
        draws[:] = [noise[use] for use in order]
        model.train(gradient_steps=1, batch_size=len(state))
        if networks:
            logged = model.logger.name_to_value
            gaps = [
                abs(logged[f"train/{name}"] / metrics[name] - 1)
                for name in ("critic_loss", "actor_loss")
            ]
            for role, pairs in _pairs(model, networks).items():
                gaps.append(distance(pairs) / distance(first[role]))
            print(f"| {done} | {' | '.join(f'{gap:.0e}' for gap in gaps)} |")


def main(algo: str, python: str, recorded: str = "") -> None:
    torch.set_num_threads(1)
    if recorded:
        for exact in (False, True):
            repeat(algo, Path(recorded), exact)
        return
    with tempfile.TemporaryDirectory() as folder:
        record(algo, path := Path(folder, "updates.pt"))
        subprocess.run([python, "-m", "benchmarks.second_soft", algo, python, path], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
