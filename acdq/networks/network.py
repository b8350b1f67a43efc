"""What an agent may ask of a network."""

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
    """Centred, without momentum."""

    lr: float
    alpha: float
    eps: float


class Network(Protocol):
    """A function with its optimiser. Inputs and outputs are batches.

    The dropout of a built-in module is on everywhere but in `predict`, so also in targets, as DroQ
    has it. Any other module is in training mode only while it is traced or trained.
    """

    def __call__(self, x: Tensor) -> Tensor:
        """The output, with no gradient."""

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The output without dropout, for arrays, as environments give and take them."""

    def around(self, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
        """A critic's Q(state, centre + offset), [batch, k], for offsets [batch, actions, k]."""

    def fit(self, x: Tensor, target: Tensor) -> float:
        """One step on mean (f(x) − target)², for one output. Returns the loss."""

    def fit_actions(self, x: Tensor, action: Tensor, target: Tensor) -> float:
        """One step on the mean Huber loss of f(x)[action] − target. Returns the loss."""

    def fit_quantiles(self, x: Tensor, targets: Tensor) -> float:
        """One step on `quantile_huber` of f(x) against targets [batch, m]. Returns the loss."""

    def trace(self, x: Tensor) -> Tensor:
        """The output, differentiable until this network is next traced or trained."""

    def minimise(self, loss: Tensor) -> float:
        """One step of this network alone on a loss built from its trace. Returns the loss."""

    def frozen_copy(self) -> Self:
        """A target network: the same weights, and no optimiser."""

    def polyak_update(self, online: Self, tau: float = 1.0) -> None:
        """θ ← τ·θ_leader + (1 − τ)·θ, for a frozen copy."""

    def state_dict(self) -> dict[str, Any]:
        """`weights` and the optimiser's `means` and `squares`, by torch's names, and `updates`.

        Both implementations read and write the same form, so a run can move between them.
        """

    def load_state_dict(self, state: dict[str, Any]) -> None: ...
