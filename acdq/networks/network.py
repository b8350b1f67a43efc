"""The interface between an agent and its networks, and the optimisers' settings."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, Self

import numpy as np
from torch import Tensor, nn

# A number to log, such as a loss. On a GPU it is a tensor, as reading it would wait for the card.
Figure = float | Tensor


@dataclass(frozen=True)
class Optimiser:
    """The settings that all optimisers share."""

    lr: float
    _: KW_ONLY
    weight_decay: float = 0.0  # decoupled from the gradient, as in AdamW
    max_grad_norm: float | None = None  # as in torch's `clip_grad_norm_`


@dataclass(frozen=True)
class Adam(Optimiser):
    """The settings of Adam."""

    betas: tuple[float, float] = (0.9, 0.999)
    eps: float = 1e-8


@dataclass(frozen=True)
class RmsProp(Optimiser):
    """The settings of centred RMSprop without momentum."""

    alpha: float
    eps: float


class Network(Protocol):
    """A neural network together with its optimiser. Inputs and outputs are batches.

    A module is in training mode only for its own update, which is `trace` or a `fit`. The exception
    is `algo.dropout`, which applies everywhere but in `predict`, as in DroQ.

    A step returns its loss: a float on a CPU, and a tensor of one number on a GPU.
    """

    lr: float  # the learning rate of the next step. It may be set, and is saved with the network.

    @property
    def errors(self) -> Tensor:
        """The target minus the output for each row of the last `fit`, before its step, [batch].

        For quantiles, it is the difference of their means.
        """

    def __call__(self, x: Tensor) -> Tensor:
        """Return the output. A gradient passes through to x, as from a critic to its actor."""

    def predict(self, x: np.ndarray) -> np.ndarray:
        """Return the output without dropout. This takes and gives arrays, as environments do."""

    def around(self, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
        """Return a critic's Q(state, centre + offset) as [batch, k].

        `offsets` is [batch, action dimensions, k].
        """

    def fit(self, x: Tensor, target: Tensor, weights: Tensor | None = None) -> Figure:
        """Take one step on the mean of (f(x) − target)², for a network with one output.

        In each `fit`, the `weights`, [batch], multiply the rows' losses before the mean is taken.
        """

    def fit_actions(
        self, x: Tensor, action: Tensor, target: Tensor, weights: Tensor | None = None
    ) -> Figure:
        """Take one step on the mean Huber loss of f(x)[action] − target."""

    def fit_quantiles(self, x: Tensor, targets: Tensor, weights: Tensor | None = None) -> Figure:
        """Take one step on TQC's quantile Huber loss against the targets, [batch, samples]."""

    def trace(self, x: Tensor) -> Tensor:
        """Return the output with a gradient to the weights, to make a loss for `minimise`.

        If x requires a gradient, this is another network's update, so the mode is as in `__call__`.
        """

    def minimise(self, loss: Tensor) -> Figure:
        """Take one step of this network alone, on a loss that is made from one or more traces.

        Several networks may minimise the same loss, one after the other.
        """

    def restart(self, weights: dict[str, Tensor]) -> None:
        """Load these weights, which are a module's `state_dict`, and start the optimiser afresh."""

    def module(self) -> nn.Module:
        """Return a copy of the torch module, with the present weights and in evaluation mode."""

    def frozen_copy(self) -> Self:
        """Return a target network, which has the same weights and no optimiser."""

    def polyak_update(self, online: Self, tau: float = 1.0) -> None:
        """Move a target network towards the online one: θ ← τ·θ_online + (1 − τ)·θ."""

    def state_dict(self) -> dict[str, Any]:
        """Return the `weights`, the `updates` so far, and the optimiser's `lr`, `means`, `squares`.

        Both implementations read and write the same form, so a run can move between them.
        """

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` returned. Optimiser state that `state` lacks is unchanged."""


FROZEN = "a target network has no optimiser, so it can't be trained"
UNTRACED = "this loss doesn't depend on the network's weights. Make it from network.trace(x)."


def check_shape(tensor: Tensor | np.ndarray, shape: tuple[int, ...]) -> None:
    """Raise unless `tensor` has `shape`. torch would broadcast another, and a kernel misread it."""
    if tensor.shape != shape:
        raise ValueError(
            f"a tensor of shape {tuple(tensor.shape)} doesn't fit the batch, which needs {shape}"
        )
