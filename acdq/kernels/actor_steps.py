"""The tuned twins of the agents' `improve_actor`, which apply the chain rule by hand.

Autograd's bookkeeping would take a tenth of a training step. By hand, a critic's backward pass can
also leave out the state's gradient, and the rows where another critic gave the minimum.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from acdq.kernels.panels import Array
from acdq.kernels.policy import SquashedGaussian

# A `TunedNetwork`, which the agents know only as a `Network`.
Tuned = Any


def deterministic(actor: Tuned, critic: Tuned, state: Array) -> float:
    """Take one step on the mean of −Q(s, tanh μ(s)), and return that loss."""
    acted = actor.forward(state)
    action = np.tanh(acted.output())
    judged = critic.forward(np.concatenate([state, action], axis=1))
    q = judged.output()
    loss = -float(q.sum()) / q.size
    q.fill(-1 / q.size)  # now the loss's gradient
    d_action = critic.input_gradient(judged, q, first=state.shape[1])
    actor.descend(acted, d_action * (1 - action * action))
    return loss


def soft(
    actor: Tuned,
    critics: Sequence[Tuned],
    state: Array,
    noise: Array,
    limits: tuple[float, float],
    temperature: float,
    by_minimum: bool,
) -> tuple[float, float]:
    """Take one step on the mean of α·log π − Q, and return that loss and the policy's entropy.

    Q is the critics' minimum, or else their mean.
    """
    rows = len(state)
    acted = actor.forward(state)
    draw = SquashedGaussian(acted.output(), noise, limits)
    pairs = np.concatenate([state, draw.action], axis=1)
    passes = [critic.forward(pairs, lasting=i > 0) for i, critic in enumerate(critics)]
    outputs = np.array([work.output() for work in passes])  # [critics, batch, quantiles]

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
        d_action -= critic.input_gradient(work, weight, first=state.shape[1])
    actor.descend(acted, draw.output_gradient(d_action, temperature / rows))
    return loss, entropy


def shift(scalar: Tuned, gradient: float) -> None:
    """Take one step of a number that is kept as the bias of a one-unit network."""
    zero = np.zeros((1, 1), np.float32)
    scalar.descend(scalar.forward(zero), zero + gradient)
