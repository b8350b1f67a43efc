"""An estimator's input: a batch of next states, with the value functions or their values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from acdq.estimators.clock import Clock
from acdq.networks import Network, normal, stacked_outputs


def _mean_output(outputs: Tensor) -> Tensor:
    """Return a critic's value, [..., 1], which is its one output or the mean of its quantiles."""
    return outputs if outputs.shape[-1] == 1 else outputs.mean(-1, keepdim=True)


@dataclass(kw_only=True)
class _NextState:
    k: int
    rng: Generator  # the run's generator, which a resume restores
    clock: Clock

    @property
    def step(self) -> int:
        """The environment step that the run is taking, counted from 1."""
        return self.clock.step

    @property
    def progress(self) -> float:
        """The share of the run that is done, from 0 to 1."""
        return self.clock.progress


@dataclass(kw_only=True)
class DiscreteNextState(_NextState):
    """A batch of next states, as each value function's values of all actions."""

    values: Tensor  # [functions, batch, actions], selector first
    ceiling: Tensor  # [batch]: what a clipped estimate may not exceed
    random_ties: bool = True
    trials: bool = False  # whether the rows are separate trials, each with an update of its own


@dataclass(kw_only=True)
class ContinuousNextState(_NextState):
    """A batch of next states, with the target critics to ask about them, selector first.

    Actions are [batch, dimensions], in [−1, 1].
    """

    state: Tensor
    actions: Sequence[Tensor]  # of each target actor; for a soft agent, one draw from its policy
    critics: Sequence[Network]
    smoothing: Tensor | None = None  # TD3's target policy noise, already drawn and clipped
    spread: float = 0.0  # σ̄, the standard deviation of the candidates
    clamps: bool = False  # whether candidates are kept within [−1, 1]
    tuned: bool = False  # whether the kernels may draw the noise
    # Only measurements of the lift change these two.
    clips: bool = True  # False removes the ceiling
    drawn: int = 0  # draw this many candidates and use the first k, so every k gets the same noise

    @cached_property
    def smoothed(self) -> Tensor:
        """The action ã: the last of `actions`, with this batch's smoothing noise."""
        return self.smooth(self.actions[-1])

    def smooth(self, action: Tensor) -> Tensor:
        """Return an action with this batch's smoothing noise, within the bounds."""
        return action if self.smoothing is None else (action + self.smoothing).clamp(-1, 1)

    @cached_property
    def values(self) -> Tensor:
        """Every critic's value of ã, [functions, batch, 1]."""
        return _mean_output(stacked_outputs(self.critics, self._with_state(self.smoothed)))

    def _with_state(self, action: Tensor) -> Tensor:
        return torch.cat([self.state, action], dim=1)

    def q(self, critic: int, action: Tensor) -> Tensor:
        """Return one critic's Q(s′, action), [batch], averaged over its quantiles if it has any."""
        return _mean_output(self.critics[critic](self._with_state(action)))[:, 0]

    def q_each(self, actions: Sequence[Tensor]) -> Tensor:
        """Return the i-th critic's value of the i-th action, [functions, batch, 1]."""
        outputs = [self.critics[i](self._with_state(action)) for i, action in enumerate(actions)]
        return _mean_output(torch.stack(outputs))

    def q_around(self, critic: int, centre: Tensor, offsets: Tensor) -> Tensor:
        """Return Q(s′, centre + offset), [batch, k], far faster than k calls of `q` would."""
        return self.critics[critic].around(self.state, centre, offsets)

    def sorted_quantiles(self, action: Tensor) -> Tensor:
        """Return the outputs of all critics, smallest first, [functions × outputs, batch]."""
        pairs = self._with_state(action)
        pooled = torch.cat([critic(pairs) for critic in self.critics], dim=1)
        if pooled.is_cpu:  # numpy's vectorised sort is many times faster on short rows
            pooled.numpy().sort(axis=1)
            return pooled.T
        return pooled.sort(dim=1).values.T

    def normal(self, *shape: int) -> Tensor:
        """Draw standard Gaussian noise from the run's generator, on the states' device."""
        return normal(self.rng, shape, self.state.device.type, self.tuned)

    def offsets(self) -> Tensor:
        """Draw the steps from ã to k candidates, [batch, dimensions, k], each from N(0, σ̄)."""
        shape = *self.smoothed.shape, max(self.k, self.drawn)
        offsets = normal(self.rng, shape, self.state.device.type, self.tuned, self.spread)
        if self.drawn > self.k:
            offsets = offsets[..., : self.k]
        if self.clamps:
            return offsets.clamp(-1 - self.smoothed[..., None], 1 - self.smoothed[..., None])
        return offsets

    def best_offset(self, offsets: Tensor, scores: Tensor) -> Tensor:
        """Return each state's offset with the highest score, [batch, dimensions]."""
        if self.tuned and not (scores.requires_grad or offsets.requires_grad):  # NumPy is faster
            best = scores.numpy().argmax(1)
            return torch.from_numpy(offsets.numpy()[np.arange(len(best)), :, best])
        return offsets.take_along_dim(scores.argmax(1)[:, None, None], 2)[..., 0]

    def clip(self, estimate: Tensor, ceiling: Tensor) -> Tensor:
        """Return min(estimate, ceiling). `eval/clip_rate` counts how often that is the ceiling."""
        return estimate.minimum(ceiling if self.clips else ceiling + math.inf)
