"""The interface between an agent and its networks, and the optimisers' settings."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Adam:
    lr: float
    betas: tuple[float, float] = (0.9, 0.999)
    eps: float = 1e-8


@dataclass(frozen=True)
class RmsProp:
    """The settings of centred RMSprop without momentum."""

    lr: float
    alpha: float
    eps: float


class Network(Protocol):
    """A neural network together with its optimiser. Inputs and outputs are batches.

    A built-in module applies its dropout everywhere but in `predict`. That includes targets, as in
    DroQ. A user's module is in training mode only while it is traced or trained.
    """

    def __call__(self, x: Tensor) -> Tensor:
        """Return the output, with no gradient."""

    def predict(self, x: np.ndarray) -> np.ndarray:
        """Return the output without dropout. This takes and gives arrays, as environments do."""

    def around(self, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
        """Return a critic's Q(state, centre + offset) as [batch, k].

        `offsets` is [batch, action dimensions, k].
        """

    def fit(self, x: Tensor, target: Tensor) -> float:
        """Take one step on the mean of (f(x) − target)², for one output, and return the loss."""

    def fit_actions(self, x: Tensor, action: Tensor, target: Tensor) -> float:
        """Take one step on the mean Huber loss of f(x)[action] − target, and return the loss."""

    def fit_quantiles(self, x: Tensor, targets: Tensor) -> float:
        """Take one step on `quantile_huber` against targets [batch, m], and return the loss."""

    def trace(self, x: Tensor) -> Tensor:
        """Return the output with a gradient, valid until the next trace or step of this network."""

    def minimise(self, loss: Tensor) -> float:
        """Take one step of this network alone on a loss made from its trace, and return it."""

    def frozen_copy(self) -> Self:
        """Return a target network, which has the same weights and no optimiser."""

    def polyak_update(self, online: Self, tau: float = 1.0) -> None:
        """Move a target network towards the online one: θ ← τ·θ_online + (1 − τ)·θ."""

    def state_dict(self) -> dict[str, Any]:
        """Return the `weights`, the optimiser's `means` and `squares`, and the `updates` so far.

        Both implementations read and write the same form, so a run can move between them.
        """

    def load_state_dict(self, state: dict[str, Any]) -> None: ...
