"""What the loop asks of an agent and its environment, whatever their family."""

import math
from typing import Any, ClassVar, Protocol

import numpy as np

from acdq.errors import AcdqError
from acdq.runs.metrics import Metrics


class CannotGrowError(AcdqError):
    """Raised when a shorter run's state is missing, or isn't what the longer run would have had."""


class Trainer(Protocol):
    """An agent with its task. There is one kind of trainer for each family.

    A trainer that inherits from this class may leave out the methods that have a default.
    """

    # Whether `evaluate` plays episodes, which takes long and may be abandoned at any moment.
    plays_to_evaluate: ClassVar[bool] = False

    def facts(self) -> dict[str, Any]:
        """Return the properties of the agent and the task that run.json keeps under `facts`."""

    def step(self, step: int) -> None:
        """Take the run's `step`-th step, counting from 1."""

    def training_metrics(self) -> Metrics:
        """Return the mean of each `train/` figure since the last call."""
        return {}

    def evaluate(self, step: int) -> Metrics:
        """Evaluate the agent as it is after `step`, and return the figures to log."""

    def after_evaluation(self, metrics: Metrics) -> None:
        """Pass an evaluation's figures to the estimator's `after_evaluation`, if it defines one."""
        return

    def summary(self, lines: list[Metrics]) -> Metrics:
        """Return the finished run's headline figures, given all that it has logged."""

    def state_dict(self) -> dict[str, Any]:
        """Return all that a resume needs."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> str | None:
        """Restore a state. Return None if that was exact, or else a phrase on what differs."""
        return None

    def weights(self) -> dict[str, Any]:
        """Return what a finished run keeps of its agent."""
        return {}

    def for_probe(self) -> dict[str, Any]:
        """Return what `acdq probe` needs beside the weights, or {} if the run measures no lift."""
        return {}

    def close(self) -> None:
        """Close the tasks."""
        return


def mean_and_error(name: str, trials: np.ndarray) -> Metrics:
    """Return the mean over trials as `name`, with its standard error (0 for a single trial)."""
    trials = trials.astype(float)
    spread = float(trials.std(ddof=1)) if len(trials) > 1 else 0.0
    return {name: float(trials.mean()), f"{name}_se": spread / math.sqrt(len(trials))}
