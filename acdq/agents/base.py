"""What the training loop gives to a deep agent, and asks of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from acdq.estimators import Clock, Estimator

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor


class Batch(NamedTuple):
    state: Tensor
    action: Tensor
    reward: Tensor
    next_state: Tensor
    alive: Tensor  # 0 where the episode terminated, otherwise 1, also at a time limit


@dataclass(frozen=True)
class Context:
    observation_shape: tuple[int, ...]  # (size,), or (height, width, channels) for binary frames
    actions: int  # how many there are, or how many dimensions, each of them in [-1, 1]
    estimator: Estimator
    k: int
    rng: np.random.Generator  # the run's own; it is saved and restored for the agent
    device: str
    kernels: bool
    clock: Clock = field(default_factory=Clock)


class Agent(ABC):
    @abstractmethod
    def explore(self, state: np.ndarray) -> Any:
        """The action to take in one state during training."""

    @abstractmethod
    def act(self, states: np.ndarray) -> np.ndarray:
        """The greedy actions for a batch of states. It must change nothing, generators included."""

    @abstractmethod
    def value(self, states: np.ndarray) -> np.ndarray:
        """The agent's estimate of the discounted return from each state, under `act`."""

    @abstractmethod
    def update(self, sample: Callable[[], Batch]) -> dict[str, float]:
        """Learn once: `algo.utd` times a step. What it returns is logged under `train/`."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that changes, as tensors and Python's own numbers, strings, lists and dicts."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take what `state_dict` or `weights` gave."""

    def weights(self) -> dict[str, Any]:
        """The part of the state that a finished run keeps."""
        return self.state_dict()

    def soft_policy(self, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Only for an agent whose values count entropy, which is measured on the policy it values.

        Gives actions drawn with `rng`, their Q(s, a), and their bonuses −α·log π(a|s).
        """
        raise NotImplementedError
