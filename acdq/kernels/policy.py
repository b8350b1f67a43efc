"""The tuned twin of `acdq.agents.sac.squashed_gaussian`, and its derivative.

Its 40 or so tensor operations, forward and back, cost more to dispatch than to compute.
"""

import math

import numpy as np
from numpy import float32

from acdq.kernels.elementary import exp, log
from acdq.kernels.jit import kernel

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


@kernel("(F2, f4, f4, F3, F2, f4, F2)")
def _backward(
    output: Array,
    low: float32,
    high: float32,
    parts: Array,
    d_action: Array,
    d_log_pi: float32,
    slope: Array,
) -> None:
    """Write to `slope` the gradient at the actor's output, from those at a and at log π."""
    rows, actions = d_action.shape
    for row in range(rows):
        for i in range(actions):
            a, free = parts[0, row, i], low <= output[row, actions + i] <= high
            du = d_action[row, i] * (float32(1) - a * a) + d_log_pi * (a + a)
            slope[row, i] = du
            slope[row, actions + i] = du * parts[1, row, i] - d_log_pi if free else 0


class SquashedGaussian:
    """A draw `action` = tanh(μ + σ·noise) and its `log_pi`, with log σ clamped to `limits`."""

    def __init__(self, output: Array, noise: Array, limits: tuple[float, float]) -> None:
        if output.shape != (len(noise), 2 * noise.shape[1]):
            raise ValueError(
                f"an actor's output of shape {output.shape} doesn't fit {noise.shape} actions"
            )
        self._output = np.ascontiguousarray(output)
        self._limits = limits
        self._parts = np.empty((3, *noise.shape), float32)
        self.action = self._parts[0]
        self.log_pi = np.empty(len(noise), float32)
        _forward(self._output, noise, *limits, self._parts, self.log_pi)

    def output_gradient(self, d_action: Array, d_log_pi: float) -> Array:
        """Return a loss's gradient at the actor's output, given those at a and at each log π."""
        gradient = np.empty_like(self._output)
        _backward(self._output, *self._limits, self._parts, d_action, d_log_pi, gradient)
        return gradient
