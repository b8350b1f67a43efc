"""Small agents, each with float64 twins of its networks for a transcription to work on."""

from functools import cache

import numpy as np
import torch
from launching import config_of
from torch.distributions import Normal, TanhTransform
from torch.testing import assert_close

from acdq import Batch, Context, networks
from acdq.networks import FrameNet, Mlp

STATES, ACTIONS, ROWS, LR = 5, 3, 12, 0.01
FRAME = (4, 5, 2)

_config_of = cache(config_of)  # composing takes longer than most tests, which run on both paths


def make(line, kernels, shape=(STATES,)):
    """An agent whose networks all differ, targets included, so that a mix-up shows."""
    config = _config_of(f"{line} algo.hidden=[9,7] algo.lr={LR}")
    torch.manual_seed(1)
    k, rng = config.candidates(ACTIONS), np.random.default_rng(2)
    agent = config.algo.build(Context(shape, ACTIONS, config.estimator, k, rng, "cpu", kernels))
    state, modules = agent.state_dict(), {}
    for role, group in state["networks"].items():
        for saved in group:
            saved["weights"] = {
                n: w + 0.3 * torch.randn_like(w) for n, w in saved["weights"].items()
            }
            layers = [w for name, w in saved["weights"].items() if w.ndim == 2]
            widths = [layers[0].shape[1], *(len(w) for w in layers)]
            extras = (config.algo.layer_norm, config.algo.dropout) if "critic" in role else ()
            module = FrameNet(shape, widths[1:]) if len(shape) == 3 else Mlp(widths, *extras)
            module.load_state_dict(saved["weights"])
            modules.setdefault(role, []).append(module.double())
    agent.load_state_dict(state)
    return agent, modules


def assert_same_weights(agent, modules):
    for role, group in agent.state_dict()["networks"].items():
        for saved, module in zip(group, modules[role], strict=True):
            assert_close(
                saved["weights"], module.state_dict(), check_dtype=False, atol=5e-5, rtol=0
            )


def transitions(frames=False):
    alive, reward = (torch.arange(ROWS) % 4 > 0).float(), torch.randn(ROWS)
    if frames:
        state, after = torch.rand(2, ROWS, *FRAME) < 0.3
        return Batch(state, torch.randint(ACTIONS, (ROWS,)), reward, after, alive)
    state, after = torch.randn(2, ROWS, STATES)
    return Batch(state, 2 * torch.rand(ROWS, ACTIONS) - 1, reward, after, alive)


def doubled(batch):
    return Batch(*(field if field.dtype == torch.int64 else field.double() for field in batch))


def normal(rng, *shape):
    return networks.normal(rng, shape, "cpu").double()


def q(critic, state, action):
    return critic(torch.cat([state, action], -1))[..., 0]


def descend(optimiser, loss):
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


def adams(modules):
    return [torch.optim.Adam(module.parameters(), LR) for module in modules]


@torch.no_grad()
def blend(targets, sources, tau):
    for target, source in zip(targets, sources, strict=True):
        for old, new in zip(target.parameters(), source.parameters(), strict=True):
            old.copy_(tau * new + (1 - tau) * old)


def soft_draw(actor, state, rng):
    """a ~ π(·|s) and log π(a|s), by torch's own distributions."""
    mean, log_std = actor(state).chunk(2, -1)
    gaussian = Normal(mean, log_std.clamp(-20, 2).exp())
    u = mean + gaussian.scale * normal(rng, len(state), ACTIONS)
    return u.tanh(), (gaussian.log_prob(u) - TanhTransform().log_abs_det_jacobian(u, None)).sum(1)
