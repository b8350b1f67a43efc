"""The tuned twin of `acdq.agents.sac.squashed_gaussian`.

Its 40 or so tensor operations, forward and back, cost more to dispatch than to compute.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from acdq.kernels.jit import kernel
from acdq.kernels.series import exp, log

Array = np.ndarray


@kernel("(F2, F2, f4, f4, F3, F)", fastmath={"contract"})
def _forward(
    output: Array, noise: Array, low: float32, high: float32, parts: Array, log_pi: Array
) -> None:
    """Write log π, and to `parts` a = tanh u, du/d(log σ) and each dimension's log density."""
    rows, actions = noise.shape
    for row in range(rows):
        for i in range(actions):
            parts[0, row, i], parts[1, row, i] = output[row, i], output[row, actions + i]
    draws, action, step, density = (
        noise.ravel(),
        parts[0].ravel(),
        parts[1].ravel(),
        parts[2].ravel(),
    )
    one, two = float32(1), float32(2)
    for i in range(len(draws)):
        log_std = low if step[i] < low else high if step[i] > high else step[i]
        step[i] = exp(log_std) * draws[i]
        u = action[i] + step[i]
        small = exp(float32(-80) if abs(u) > float32(40) else -two * abs(u))
        action[i] = np.copysign((one - small) / (one + small), u)
        constant = draws[i] * draws[i] / two + float32(math.log(4 * math.sqrt(2 * math.pi)))
        density[i] = two * (abs(u) + log(one + small)) - log_std - constant
    for row in range(rows):
        log_pi[row] = 0
        for i in range(actions):
            log_pi[row] += parts[2, row, i]


@kernel("(F2, f4, f4, F3, f4[:, :], f4[:], F2)")
def _backward(
    output: Array,
    low: float32,
    high: float32,
    parts: Array,
    d_action: Array,
    d_log_pi: Array,
    slope: Array,
) -> None:
    """Write to `slope` the gradient at the actor's output, from those at a and at log π."""
    rows, actions = d_action.shape
    for row in range(rows):
        for i in range(actions):
            a, free = parts[0, row, i], low <= output[row, actions + i] <= high
            du = d_action[row, i] * (float32(1) - a * a) + d_log_pi[row] * (a + a)
            slope[row, i] = du
            slope[row, actions + i] = du * parts[1, row, i] - d_log_pi[row] if free else 0


def _draw(output: Array, noise: Array, limits: tuple[float, float]) -> tuple[Array, Tensor, Tensor]:
    if output.shape != (len(noise), 2 * noise.shape[1]):
        raise ValueError(
            f"an actor's output of shape {output.shape} doesn't fit {noise.shape} actions"
        )
    parts, log_pi = np.empty((3, *noise.shape), float32), np.empty(len(noise), float32)
    _forward(np.ascontiguousarray(output), noise, *limits, parts, log_pi)
    return parts, torch.from_numpy(parts[0]), torch.from_numpy(log_pi)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, output: Tensor, noise: Array, limits: Any) -> tuple[Tensor, Tensor]:
        array = np.ascontiguousarray(output.detach().numpy())
        parts, action, log_pi = _draw(array, noise, limits)
        context.saved = array, *limits, parts
        return action, log_pi

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor, None, None]:
        slope = np.empty_like(context.saved[0])
        _backward(*context.saved, slopes[0].numpy(), slopes[1].numpy(), slope)
        return torch.from_numpy(slope), None, None


def squashed_gaussian(
    output: Tensor, noise: Tensor, limits: tuple[float, float]
) -> tuple[Tensor, Tensor]:
    """Return the action and its log π, with log σ clamped to `limits`."""
    if output.requires_grad:
        return _Differentiable.apply(output, noise.numpy(), limits)
    return _draw(output.numpy(), noise.numpy(), limits)[1:]
