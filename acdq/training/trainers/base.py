"""What the loop asks of an agent and its environment, whatever their family."""

import math
from typing import Any, Protocol

import numpy as np

from acdq.runs.metrics import Metrics


class Trainer(Protocol):
    def step(self, step: int) -> None:
        """Take the run's `step`-th step, counting from 1."""

    def training_metrics(self) -> Metrics:
        """What happened since the last call."""

    def evaluate(self, step: int) -> Metrics: ...

    def summary(self, lines: list[Metrics]) -> Metrics:
        """The finished run's headline figures."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> str | None:
        """Restore it all; if that was not exact, say what differs."""

    def weights(self) -> dict[str, Any]:
        """What the finished run keeps."""

    def close(self) -> None:
        """Close its environments."""


def mean_and_error(name: str, trials: np.ndarray) -> Metrics:
    """The mean over trials as `name`, and its standard error, which is 0 for a single trial."""
    trials = trials.astype(float)
    spread = float(trials.std(ddof=1)) if len(trials) > 1 else 0.0
    return {name: float(trials.mean()), f"{name}_se": spread / math.sqrt(len(trials))}
