"""The tuned twins of the agents' `update_actor`, which apply the chain rule by hand.

Autograd's bookkeeping would take a tenth of a training step. By hand, a critic's backward pass can
also leave out the state's gradient, and the rows where another critic gave the minimum.
"""

from collections.abc import Sequence

import numpy as np

from acdq.kernels.policy import SquashedGaussian
from acdq.kernels.products import Array
from acdq.kernels.tuned import TunedNetwork
from acdq.networks.network import Network


def _tuned(network: Network) -> TunedNetwork:
    assert isinstance(network, TunedNetwork)
    return network


def deterministic(actor: Network, critic: Network, state: Array) -> float:
    """Take one step on the mean of −Q(s, tanh μ(s)), and return that loss."""
    actor, critic = _tuned(actor), _tuned(critic)
    acted = actor.forward(state)
    action = np.tanh(acted.output)
    judged = critic.forward(np.concatenate([state, action], axis=1))
    q = judged.output
    judged.set_gradient(-1 / q.size)
    d_action = critic.input_gradient(judged, first=state.shape[1])
    acted.set_gradient(d_action * (1 - action * action))
    actor.descend(acted)
    return -float(q.sum()) / q.size


def soft(
    actor: Network,
    critics: Sequence[Network],
    state: Array,
    noise: Array,
    limits: tuple[float, float],
    temperature: float,
    by_minimum: bool,
) -> tuple[float, float]:
    """Take one step on the mean of α·log π − Q, and return that loss and the policy's entropy.

    Q is the critics' minimum if `by_minimum`, and otherwise their mean.
    """
    actor, rows = _tuned(actor), len(state)
    acted = actor.forward(state)
    draw = SquashedGaussian(acted.output, noise, limits)
    pairs = np.concatenate([state, draw.action], axis=1)
    passes = [_tuned(critic).forward(pairs) for critic in critics]
    outputs = np.array([work.output for work in passes])  # [critics, batch, quantiles]

    # Each output's weight in the mean of Q.
    weights = np.zeros(outputs.shape, np.float32)
    if by_minimum:
        weights[outputs.sum(2).argmin(0), np.arange(rows)] = 1 / outputs[0].size
    else:
        weights.fill(1 / outputs.size)
    entropy = -float(draw.log_pi.sum()) / rows
    loss = -temperature * entropy - float((weights * outputs).sum())

    d_action = np.zeros_like(noise)
    for critic, work, weight in zip(critics, passes, weights, strict=True):
        work.set_gradient(weight)
        d_action -= _tuned(critic).input_gradient(work, first=state.shape[1])
    acted.set_gradient(draw.output_gradient(d_action, temperature / rows))
    actor.descend(acted)
    return loss, entropy


def shift(scalar: Network, gradient: float) -> None:
    """Take one optimiser step on a scalar that is kept as the bias of a one-unit network."""
    scalar = _tuned(scalar)
    work = scalar.forward(np.zeros((1, 1), np.float32))
    work.set_gradient(gradient)
    scalar.descend(work)
