"""The interface between the training loop and a deep agent."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from acdq.estimators import Clock, Estimator

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor


class Batch(NamedTuple):
    """Transitions from the replay buffer. The target is reward + γ·alive·value(next_state).

    With `algo.n_step`, a transition spans m ≤ n steps. `reward` is then their discounted sum,
    `next_state` is the state after them, and an `alive` that is not 0 is γ^(m − 1).
    """

    state: Tensor
    action: Tensor
    reward: Tensor
    next_state: Tensor
    alive: Tensor  # 0 where the episode terminated, otherwise 1, also at a time limit


class TrackedBatch(Batch):
    """A batch whose TD errors are wanted, for prioritised replay or by the estimator.

    It has a batch's five fields. A built-in agent weights each critic's loss by `weights`, and
    appends to `td_errors` the y − Q(s, a), [batch], of each critic that it trains on the batch.
    """

    weights: Tensor | None
    td_errors: list[Tensor]

    @classmethod
    def of(cls, batch: Batch, weights: Tensor | None = None) -> TrackedBatch:
        """Return the batch with these importance weights, [batch], and no TD errors yet."""
        tracked = cls(*batch)
        tracked.weights, tracked.td_errors = weights, []
        return tracked

    def _replace(self, **fields: Any) -> TrackedBatch:
        """Return a copy with these fields replaced. It shares `weights` and `td_errors`."""
        changed = super()._replace(**fields)
        vars(changed).update(vars(self))
        return changed


@dataclass(frozen=True)
class Context:
    """What an agent is built from, other than its own settings."""

    observation_shape: tuple[int, ...]  # (size,), or (height, width, channels) for binary frames
    actions: int  # the number of discrete actions, or of continuous dimensions, each in [-1, 1]
    estimator: Estimator
    k: int  # the number of candidates
    rng: np.random.Generator  # the run's generator, which acdq saves and restores
    device: str  # "cpu" or "cuda": batches arrive there, so keep the weights there too
    kernels: bool  # whether the tuned CPU kernels may be used
    clock: Clock = field(default_factory=Clock)
    images: bool = False  # whether states are uint8 pixels, shaped (channels, height, width)


class Agent(ABC):
    """A learner that acdq trains from a replay buffer, evaluates and saves."""

    @abstractmethod
    def explore(self, state: np.ndarray) -> Any:
        """Return the action to take in one state during training."""

    @abstractmethod
    def act(self, states: np.ndarray) -> np.ndarray:
        """Return the greedy actions for a batch of states, changing no state and no generator."""

    @abstractmethod
    def value(self, states: np.ndarray) -> np.ndarray:
        """Return the agent's estimate of the discounted return from each state, under `act`."""

    @abstractmethod
    def update(self, sample: Callable[[], Batch]) -> Mapping[str, float | Tensor]:
        """Learn once, from batches that `sample` draws, and return figures to log as `train/`.

        It is called `algo.utd` times for each environment step.
        """

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Return all that training changes, as tensors and plain Python values."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` or `weights` returned.

        The tensors arrive on the CPU, so copy them into your own, as torch's modules do.
        """

    def weights(self) -> dict[str, Any]:
        """Return the part of the state that a finished run keeps."""
        return self.state_dict()

    def soft_policy(self, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Return actions drawn with `rng`, their Q(s, a), and their bonuses −α·log π(a|s).

        Define it only if the agent's values include entropy. Its bias is then measured on this
        policy, since that is the one that the values are for.
        """
        raise NotImplementedError
